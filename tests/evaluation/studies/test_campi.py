"""How the study of Campi et al. scores estimates and credible regions."""

import numpy as np
from numpy.testing import assert_allclose

from seqmc.evaluation._dipoles.sensors import CENTRE
from seqmc.evaluation._studies.campi import regions, simulation
from seqmc.evaluation._studies.campi.simulation import MOMENTS, POSITIONS, SCORED

TRUTH = np.concatenate([np.broadcast_to(POSITIONS, MOMENTS.shape), MOMENTS], axis=-1)


def scores(estimates):
    return simulation.scores(simulation.paired(list(estimates), 2)[None])


def test_labels_and_radial_moments_do_not_count():
    radial = (POSITIONS - CENTRE) / np.linalg.norm(POSITIONS - CENTRE, axis=1, keepdims=True)
    moved = [0.003, 0.005] * radial.T
    estimates = np.concatenate([TRUTH[..., :3] + moved.T, 1.1 * MOMENTS + 1e-8 * radial], axis=-1)
    found = scores(estimates[:, ::-1])
    assert_allclose(found["position (mm)"], [[3, 5]])
    assert_allclose(found["orientation (rad)"], 0, atol=1e-7)
    assert_allclose(found["amplitude (%)"], 10)


def test_one_estimate_cannot_stand_for_two_sources():
    stronger = simulation.AMPLITUDES.argmax(axis=1)
    found = scores(TRUTH[np.arange(len(TRUTH)), stronger, None])
    missed = (SCORED & (stronger[:, None] != [0, 1])).sum(axis=0) / SCORED.sum(axis=0)
    assert missed.min() > 0
    assert_allclose(found["steps missed (%)"], [100 * missed])
    assert (found["amplitude (%)"] > 10).all()


def test_exact_regions_cover_and_narrow_ones_do_not():
    rng = np.random.default_rng(0)
    draws, truths = np.split(np.eye(2, 6) + 0.01 * rng.normal(size=(2400, 2, 6)), [2000])
    for width, expected in ((1, [90, 90]), (0.5, [33.2, 58.9])):
        parts = np.split(np.eye(2, 6) + width * (draws - np.eye(2, 6)), 2, axis=-1)
        found = np.array([regions.covered(*parts, truth[::-1]) for truth in truths])[:, ::2]
        assert (np.abs(found.mean(axis=0) - expected) < 4 * found.std(axis=0) / 20).all()


def test_the_noise_is_what_the_filters_assume():
    recording, other = (simulation.recording_of(1, 0.02, seed) for seed in (0, 1))
    variance = 3 * 15e-15**2
    assert_allclose(variance * recording.whitener @ recording.whitener.T, np.eye(102), atol=1e-9)
    assert_allclose(recording._noise.filters, 1)
    assert abs((recording.y - other.y).var() / 2 - 1) < 4 * np.sqrt(2 / recording.y.size)
