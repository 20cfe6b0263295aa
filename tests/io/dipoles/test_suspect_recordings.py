"""Bad channels that nobody marked, and heads that nobody located."""

import warnings

import mne
import numpy as np
import pytest

import seqmc as sq


@pytest.fixture(scope="module")
def simulated():
    strong = sq.SimulatedDipole((0.06, 0.002, 0.078), (0, 5e-7, 0), waveform="bell")
    return sq.simulate_evoked([strong], sq.SimulatedHead(spacing=0.025), random_seed=1)[:3]


def said(evoked, *others, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sq.prepare_evoked(evoked, *others, tmin=0, tmax=0.09, **options)
    return " ".join(str(x.message) for x in caught if x.category is sq.SamplingWarning)


def test_a_strong_source_is_no_bad_channel(simulated):
    assert said(*simulated) == ""


@pytest.mark.parametrize("fault", ["in the covariance too", "in the window alone", "new", "flat"])
def test_a_bad_channel_is_named(simulated, fault):
    evoked, forward, cov = simulated[0].copy(), simulated[1], simulated[2].copy()
    name, usual = evoked.ch_names[7], evoked.data[:, evoked.times < 0].std()
    noise = np.random.default_rng(0).normal(0, 30 * usual, len(evoked.times))
    if fault == "in the covariance too":
        variances = cov.data if cov["diag"] else np.einsum("ii->i", cov.data)
        variances[7] += evoked.nave * noise.var()
    if fault == "in the window alone":
        noise *= 30 * (evoked.times > 0.01)
    evoked.data[7] = 0 if fault == "flat" else evoked.data[7] + noise
    assert repr(name) in said(evoked, forward, cov)
    evoked.info["bads"] = [name]
    assert said(evoked, forward, cov) == ""


@pytest.mark.parametrize("transform", [None, mne.Transform("meg", "head")], ids=["none", "eye"])
def test_a_head_that_was_not_located_is_pointed_out(simulated, transform):
    evoked = simulated[0].copy()
    evoked.info["dev_head_t"] = transform
    assert "no coregistration: its device-to-head" in said(evoked, *simulated[1:])


def test_a_head_without_a_shape_is_pointed_out(simulated):
    assert "no coregistration" in said(simulated[0], None, simulated[2], spacing=0.025)


def test_the_bad_gradiometer_of_a_real_recording_is_the_only_one_named(data_dir):
    folder = data_dir / "meg"
    cov = mne.read_cov(folder / "sample-cov.fif", verbose="error")
    for evoked in mne.read_evokeds(folder / "sample-ave.fif.gz", verbose="error")[::3]:
        assert "not marked: 'MEG 2443', with" in said(evoked, None, cov, spacing=0.03)
