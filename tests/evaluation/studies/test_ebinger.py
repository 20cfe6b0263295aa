"""The logic of Ebinger's study that no figure would show to be wrong."""

import mne
import numpy as np
import pytest

import seqmc as sq
from seqmc.evaluation._dipoles.sensors import CENTRE
from seqmc.evaluation._studies.ebinger import benchmark, filters, tracking, visual

RUNS, STEPS, SD = 20_000, 4, 10**0.5


def drift(x, k):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)


def plain_paths(reading, rng):
    """Follow each reading to the letter, with no grid."""
    from scipy.stats import truncnorm

    count = 50 * RUNS if reading == "conditioned" else RUNS
    mean, sd, path = np.zeros(count), 2**0.5, []
    for k in range(STEPS):
        if reading == "redrawn":
            x = truncnorm.rvs((-5 - mean) / sd, (5 - mean) / sd, mean, sd, random_state=rng)
        else:
            x = rng.normal(mean, sd)
        path.append(x.clip(-5, 5) if reading == "clipped" else x)
        mean, sd = drift(path[-1], k), SD
    return np.transpose(path)[(np.abs(path) <= 5).all(axis=0)]


@pytest.mark.parametrize("reading", benchmark.READINGS)
def test_paths_on_the_grid_follow_their_reading(reading):
    rng = np.random.default_rng(1)
    ours, _ = benchmark.simulate(benchmark.kernels(reading, SD**2, STEPS), 1.0, RUNS, rng)
    plain = plain_paths(reading, rng)
    for a, b in ((ours, plain), (ours**2, plain**2)):
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) < 4 * error).all()


def test_the_exact_filter_has_errors_orthogonal_to_the_data():
    chain = benchmark.kernels("redrawn", SD**2, STEPS)
    x, y = benchmark.simulate(chain, 9.0, 5000, np.random.default_rng(2))
    errors = (benchmark.exact_means(chain, 9.0, y) - x)[:, -1:]
    products = errors * np.column_stack([np.ones(len(y)), y])
    assert (np.abs(products.mean(axis=0)) < 4 * products.std(axis=0) / len(y) ** 0.5).all()


def test_the_declared_model_keeps_time_with_the_grid():
    params = {"sigma_x": 1e-9, "sigma_y": 1.0}
    x = sq.simulate(benchmark.declare(), STEPS, params=params, random_seed=1)["x"].to_numpy()
    np.testing.assert_allclose(x[1:], drift(x[:-1], np.arange(STEPS - 1)), atol=1e-6)


def test_a_moment_follows_its_position_when_paired():
    true = np.array([[[0, 0, 0], [50, 0, 0]]] * 2, float)
    found = np.array([true[0], true[1, ::-1]]) + 1
    positions, moments = tracking.paired(found, -found, true)
    np.testing.assert_array_equal(positions, true + 1)
    np.testing.assert_array_equal(moments, -true - 1)


def test_electrodes_go_by_name_and_then_by_place():
    info = sq.SimulatedHead("biosemi64", spacing=0.05).info
    names = {name: f"E{k}" for k, name in enumerate(info.ch_names)} | {"POz": "OZ"}
    mne.rename_channels(info, names)
    expected = {name: names[name] for name in filters.ELECTRODES} | {"Oz": "OZ"}
    assert visual.nearest_electrodes(info, CENTRE) == expected


@pytest.mark.parametrize(("kind", "count"), [("mag", 20), ("eeg", 15)])
def test_too_few_electrodes_are_refused(kind, count):
    evoked = mne.EvokedArray(np.ones((count, 100)), mne.create_info(count, 250, kind), tmin=-0.1)
    with pytest.raises(sq.DataError, match="needs 16 good EEG channels"):
        sq.run_study("ebinger", evoked=evoked)
