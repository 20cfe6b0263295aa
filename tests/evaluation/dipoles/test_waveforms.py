"""Waveforms, onsets and peaks of sources that are known."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg

import seqmc as sq
from seqmc.evaluation._dipoles.latencies import ONSET, find_latencies
from seqmc.evaluation._dipoles.waveforms import Reading, samples_of

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
QUICK = {"particles": 200, "draws": 100, "chains": 2, "cores": 1, "progressbar": False}


def bump(times, width):
    return np.exp(-0.5 * (times / width) ** 2)


def biphasic(times):
    return bump(times - 0.025, 0.0025) - bump(times - 0.035, 0.0025)


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.02)


def dipole(head, near, waveform):
    place = head.positions[np.linalg.norm(head.positions - near, axis=1).argmin()]
    moment = np.cross(place - head.centre, [0, 1, 0])
    return sq.SimulatedDipole(place, 3e-8 * moment / np.linalg.norm(moment), waveform=waveform)


@pytest.mark.parametrize(
    "options", [{}, {"step": 0.01}, {"model": "random_walk"}], ids=["auto", "bins", "walk"]
)
def test_a_brief_wave_keeps_its_height_sign_and_time(head, options):
    source = dipole(head, [-0.04, 0, 0.09], biphasic)
    data = sq.simulate_evoked([source], head, duration=0.06, sfreq=600, random_seed=0)
    found = sq.fit_dipoles(*data[:3], tmin=0.005, tmax=0.05, random_seed=1, **QUICK, **options)
    track = found.tracks.loc[found.tracks["amplitude_nAm"].idxmax()]
    wave = found.waveforms.sel(dipole=track.name)
    np.testing.assert_allclose(np.diff(wave["time"]), 1 / 600, rtol=1e-6)
    assert wave["orientation"].values @ source.moment > 0.99 * 3e-8
    np.testing.assert_allclose(wave["signed_nAm"], 30 * biphasic(wave["time"].values), atol=2)
    assert track["amplitude_nAm"] == pytest.approx(30, abs=1.5)
    assert track["signed_nAm"] == pytest.approx(30 * biphasic(track["peak_s"]), abs=1.5)
    assert track["onset_s"] == pytest.approx(0.0205, abs=0.001)
    assert track["start_s"] >= 0.019
    assert wave["across_nAm"].isnull().all()
    rows = found.table[found.table["dipole"] == track.name]
    assert rows["time_s"][rows["signed_nAm"].idxmax()] < rows["time_s"][rows["signed_nAm"].idxmin()]
    assert (rows["signed_low_nAm"] <= rows["signed_nAm"]).all()


def test_neighbours_do_not_leak_into_each_other_and_intervals_cover(head):
    shapes = [lambda times, at=at: bump(times - at, 0.012) for at in (0.04, 0.06)]
    near = [[-0.05, 0.02, 0.08], [-0.05, -0.02, 0.08]]
    sources = [dipole(head, *each) for each in zip(near, shapes, strict=True)]
    inside = []
    for seed in range(4):
        data = sq.simulate_evoked(sources, head, noise="realistic", random_seed=seed)
        found = sq.fit_dipoles(*data[:3], tmin=0, random_seed=seed, **QUICK)
        for source, shape in zip(sources, shapes, strict=True):
            offsets = found.tracks[["x_mm", "y_mm", "z_mm"]] - 1e3 * source.position
            wave = found.waveforms.isel(dipole=np.linalg.norm(offsets, axis=1).argmin())
            truth = shape(wave["time"].values) * 1e9 * (wave["orientation"].values @ source.moment)
            inside.append((wave["signed_low_nAm"] <= truth) & (truth <= wave["signed_high_nAm"]))
            assert np.sqrt(np.mean((wave["signed_nAm"].values - truth) ** 2)) < 3
    assert 0.85 < np.mean(inside) < 0.995


def test_a_source_that_turns_has_a_second_waveform_and_the_earlier_onset(head):
    late = dipole(head, [-0.05, 0, 0.08], lambda times: bump(times - 0.07, 0.01))
    moment = np.cross(late.position - head.centre, late.moment)
    moment *= 2e-8 / np.linalg.norm(moment)
    early = sq.SimulatedDipole(late.position, moment, waveform=lambda t: bump(t - 0.03, 0.01))
    data = sq.simulate_evoked([early, late], head, random_seed=0)
    found = sq.fit_dipoles(*data[:3], tmin=0, random_seed=0, **QUICK)
    (track,), wave = found.tracks.itertuples(), found.waveforms.isel(dipole=0)
    assert (track.onset_s, track.peak_s) == pytest.approx((0.012, 0.07), abs=0.003)
    np.testing.assert_allclose(wave["across_nAm"], 20 * bump(wave["time"] - 0.03, 0.01), atol=2)


def test_with_no_track_the_tables_are_empty_but_whole(head):
    data = sq.simulate_evoked([], head, random_seed=0)
    found = sq.fit_dipoles(*data[:3], tmin=0, random_seed=0, **QUICK)
    assert found.waveforms["signed_nAm"].shape == (0, len(found.recording._samples.times))
    assert {"onset_low_s", "peak_high_s", "signed_nAm"} <= set(found.tracks)

    # Samples that are no longer those of the data must not be read.
    other = dataclasses.replace(found.recording, y=found.recording.y[::-1])
    np.testing.assert_array_equal(samples_of(other).y, other.y)


TIMES = np.arange(60) / 500
SHAPES = {
    "bump": lambda times: bump(times, 0.01),
    "triangle": lambda times: np.maximum(1 - np.abs(times) / 0.015, 0),
    "plateau": lambda times: np.clip(1 + times / 0.02, 0, 1),
}


@pytest.mark.parametrize("name", SHAPES)
def test_latencies_cover_and_the_peak_is_not_the_highest_noise(name):
    rng, shape = np.random.default_rng(0), SHAPES[name]
    memory = 0.6 * (TIMES == 0) + 0.4 * np.exp(-TIMES / 0.02)
    root, fine = linalg.cholesky(linalg.toeplitz(memory)), np.linspace(-0.05, 0.05, 2001)
    lead, rows = fine[np.argmax(shape(fine) >= ONSET)], []
    for at in rng.uniform(0.05, 0.06, 100):
        wave = 8 * shape(TIMES - at) + rng.normal(size=len(TIMES)) @ root
        found = find_latencies(Reading(TIMES, wave[None], np.ones(len(TIMES)), memory), 0, 1)
        onset, peak = found.onset[1:] - at - lead, found.peak[1:] - at
        heights = np.array([found.height, wave.max()]) / shape(TIMES - at).max()
        rows.append([onset.prod() <= 0, peak.prod() <= 0, *heights])
    onset, peak, height, highest = np.mean(rows, axis=0)
    # Shares of 100 have a standard error of 0.03, and the mean height one of 0.1.
    assert 0.81 < onset < 0.99
    assert height == pytest.approx(8, abs=0.5)
    assert highest > 9 if name == "plateau" else peak > 0.81
