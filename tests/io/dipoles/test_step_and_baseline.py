"""The step that the signal asks for, and the noise model that a short baseline or step allows."""

import mne
import numpy as np
import pytest
from scipy import linalg, signal

import seqmc as sq
from seqmc.io._dipoles.noise import adapted_noise, fit_noise

pytestmark = pytest.mark.usefixtures("quiet_mne")


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead("biosemi32", spacing=0.02)


def bump(latency, width):
    return lambda times: np.exp(-0.5 * ((times - latency) / width) ** 2)


def simulate(head, waveform, seed=0, **options):
    place = head.centre + np.array([0.03, 0, 0.05])
    dipoles = [sq.SimulatedDipole(place, [0, 5e-8, 0], waveform=waveform)] if waveform else []
    options = {"sfreq": 1000, "noise": "realistic", "noise_level": 0.5} | options
    return sq.simulate_evoked(dipoles, head, random_seed=seed, **options)[:3]


@pytest.mark.parametrize("latency", [0.02, 0.0225, 0.025])
def test_a_brief_wave_gets_short_steps_wherever_the_bins_fall(head, latency):
    recording = sq.prepare_evoked(*simulate(head, bump(latency, 0.0025)), tmin=0)
    assert 0.001 <= recording.step <= 0.003
    assert recording._noise.order == 4
    assert f"the step is {1e3 * recording.step:.0f} ms" in " ".join(recording.notes)


@pytest.mark.parametrize("waveform", [None, bump(0.05, 0.015), lambda times: 1.0 * (times > 0.033)])
def test_noise_a_slow_wave_and_a_plateau_keep_the_usual_step(head, waveform):
    for seed in range(4):
        assert sq.prepare_evoked(*simulate(head, waveform, seed), tmin=0).step == 0.01


def test_the_step_does_not_depend_on_the_noise_model_and_can_be_shared(head):
    data = simulate(head, bump(0.02, 0.0025))
    first, *others = (
        sq.prepare_evoked(*data, tmin=0, **options)
        for options in ({}, {"noise": "white"}, {"noise_order": 1})
    )
    for other in others:
        np.testing.assert_array_equal(other.y, first.y)
    silent = sq.prepare_evoked(*simulate(head, None), tmin=0, step=first.step)
    np.testing.assert_array_equal(silent.times, first.times)


def test_a_long_window_limits_the_step_and_says_so(head):
    recording = sq.prepare_evoked(*simulate(head, bump(0.02, 0.0015), duration=0.7), tmin=0)
    assert recording.step == 0.005
    assert "Shorten the window" in " ".join(recording.notes)


def test_samples_outside_the_window_are_not_read(head):
    evoked, *rest = simulate(head, bump(0.02, 0.0025))
    evoked.data[:, (evoked.times > 0.0005) & (evoked.times < 0.0045)] = np.nan
    recording = sq.prepare_evoked(evoked, *rest, tmin=0.005, tmax=0.045)
    assert recording.step < 0.01
    assert np.isfinite(recording.y).all()


def slow_and_white(components, samples):
    """Return noise at 1 kHz, a third of whose variance has a memory of 30 ms."""
    shocks = np.random.default_rng(0).normal(size=(2, components, samples + 300))
    kept = np.exp(-1 / 30)
    return (shocks[0] + signal.lfilter([np.sqrt((1 - kept**2) / 2)], [1, -kept], shocks[1]))[
        :, 300:
    ]


def chi_square(noise, later):
    """Return the mean chi-square, in noise alone, of a wave that lasts about 50 ms."""
    times = np.linspace(-2.5, 2.5, len(later))
    wave = noise.standardise(np.exp(-(times**2) / 2)[:, None] * np.ones(later.shape[1]))
    return np.mean((wave * noise.standardise(later)).sum(axis=0) ** 2 / (wave**2).sum(axis=0))


@pytest.mark.parametrize("baseline", [30, 50, 200])
@pytest.mark.parametrize(("width", "order"), [(10, 2), (3, 4), (1, 4), (1, 2)])
def test_slow_noise_is_not_underrated(baseline, width, order):
    series = slow_and_white(400, baseline + 120)
    series -= series[:, :baseline].mean(axis=1, keepdims=True)
    later = series[:, baseline:].reshape(len(series), -1, width).mean(axis=2).T
    noise = adapted_noise(series[:, :baseline], None, 1000.0, width / 1000, order)
    # The mean of 400 has a standard error of 0.07.
    assert 0.15 < chi_square(noise, later) < 1.2
    if width == 1 and baseline == 200:
        assert chi_square(fit_noise(series[:, :baseline], 1.0, order), later) > 1.5


def test_the_autocovariance_is_that_which_the_filters_whiten():
    noise = fit_noise(slow_and_white(1, 500), 1.0, 3)
    operator = noise.standardise(np.eye(9)[:, :, None])[..., 0].T
    covariance = linalg.toeplitz(noise.autocovariance(9)[:, 0])
    np.testing.assert_allclose(operator @ covariance @ operator.T, np.eye(9), atol=1e-10)


def test_a_short_baseline_is_noted_and_without_a_covariance_warned_of(head):
    data = simulate(head, None, baseline=0.03)
    assert "does not show the slow noise" in " ".join(sq.prepare_evoked(*data, tmin=0).notes)
    with pytest.warns(sq.SamplingWarning, match="pass noise_cov"):
        sq.prepare_evoked(*data[:2], tmin=0)


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
@pytest.mark.parametrize(("seconds", "step"), [(0.03, "auto"), (0.05, None)])
def test_real_noise_after_a_short_baseline_has_no_dipole(data_dir, seconds, step):
    cov, forward = mne.read_cov(data_dir / "meg/sample-cov.fif"), None
    for evoked in mne.read_evokeds(data_dir / "meg/sample-ave.fif.gz"):
        evoked.info["bads"], end = ["MEG 2443"], evoked.times[0] + seconds
        options = {"baseline": (None, end), "step": step, "picks": "meg", "spacing": 0.015}
        recording = sq.prepare_evoked(evoked, forward, cov, tmin=end, tmax=-0.005, **options)
        model, forward = sq.models.static_dipoles(recording), recording.forward
        options = {"particles": 200, "draws": 50, "chains": 1, "progressbar": False}
        fit = sq.sample(model, recording.data, params=model.params, random_seed=0, **options)
        assert sq.estimate_dipoles(model, fit).tracks.empty
