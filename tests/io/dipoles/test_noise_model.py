"""The noise model against processes whose covariance is known."""

import numpy as np
import pytest
from scipy import linalg, signal

from seqmc.io._dipoles import bins
from seqmc.io._dipoles.noise import _noise_of, _variance_of_mean, fit_noise


def autoregression(rng, components, samples, kept=0.9):
    shocks = rng.normal(size=(components, samples + 500)) * np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], shocks)[:, 500:]


def test_filters_whiten_a_stationary_process_from_its_first_step():
    lags = np.arange(5)
    covariance = linalg.toeplitz(2 * 0.8**lags * np.cos(0.6 * lags))
    noise = _noise_of(covariance[None])
    operator = noise.standardise(np.eye(5)[:, :, None])[..., 0].T
    np.testing.assert_allclose(operator @ covariance @ operator.T, np.eye(5), atol=1e-12)


def test_variance_of_the_mean_is_that_of_the_process():
    covariance = linalg.toeplitz(3 * 0.7 ** np.arange(20))
    found = _variance_of_mean(covariance[None, :3, :3], 20)
    np.testing.assert_allclose(found, covariance.mean())


def test_later_noise_is_standard_although_the_baseline_mean_was_removed():
    series = autoregression(np.random.default_rng(0), 1500, 360)
    series -= series[:, :120].mean(axis=1, keepdims=True)
    noise = fit_noise(series[:, :120], 6.0, 2, drift=0)
    later = series[:, 180:].reshape(len(series), -1, 6).mean(axis=2).T
    standard = noise.standardise(later)
    # The first step's variance has a standard error of sqrt(2 / 1500), or 0.037.
    assert np.mean(standard[0] ** 2) == pytest.approx(1, abs=0.12)
    assert np.mean(standard**2) == pytest.approx(1, abs=0.05)
    assert abs(np.mean(standard[1:] * standard[:-1])) < 0.05


def test_components_get_their_own_noise():
    rng = np.random.default_rng(1)
    series = np.concatenate([3 * autoregression(rng, 40, 4000), rng.normal(size=(260, 4000))])
    filters = fit_noise(series - series.mean(axis=1, keepdims=True), 1.0, 1).filters
    np.testing.assert_allclose(1 / filters[0, 0, [5, -1]], [3, 1], rtol=0.05)
    np.testing.assert_allclose(-(filters[1, 1] / filters[1, 0])[[5, -1]], [0.9, 0], atol=0.02)


@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("shape", [lambda t: t, np.sin, lambda t: (-1.0) ** t])
def test_a_drift_or_a_pure_tone_gives_a_stable_model(shape, order):
    series = shape(np.arange(60.0))[None]
    filters = fit_noise(series - series.mean(), 1.0, order).filters
    assert np.isfinite(filters).all()
    assert (np.abs(np.roots(filters[-1, :, 0])) < 1).all()


def test_a_sample_counts_by_how_much_of_it_a_span_covers():
    found = bins.weights(np.array([0.5, 3.0]), 2.0, 5)
    np.testing.assert_allclose(found, [[0.25, 0.5, 0.25, 0, 0], [0, 0, 0, 0.5, 0.5]])
