"""States large enough for BLAS, beside statsmodels."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import checks
import oracles
import seqmc as sq
from seqmc import _memory


@pytest.mark.parametrize(
    ("d", "p", "rank", "steps"),
    [(101, 70, 101, 12), (70, 1, 5, 80), (10, 1, 1, 80), (3, 67, 3, 12)],
)
def test_dense_matrices_with_gaps(d, p, rank, steps):
    """Under noise of low rank, the covariance becomes singular by degrees."""
    rng = np.random.default_rng(d)
    a, c = 0.5 * np.eye(d) + 0.4 * rng.normal(size=(d, d)) / d**0.5, rng.normal(size=(p, d))
    g, h = rng.normal(size=(d, rank)) / rank**0.5, rng.normal(size=(p, 2 * p)) / p**0.5
    q, r = g @ g.T, h @ h.T
    model = sq.models.linear_gaussian(a, c, transition_cov=q, observation_cov=r, initial_cov=1)
    y = sq.simulate(model, steps, random_seed=1)["y"].values.reshape(steps, p)
    y[3], y[6, ::3] = np.nan, np.nan
    fit = sq.sample(model, y, chains=1, draws=500, random_seed=1, progressbar=False)
    exact = oracles.kalman(y, {"x": slice(d)}, A=a, Q=q, C=c, R=r, m0=0, P0=np.eye(d))
    assert fit.attrs["method"] == "kalman"
    assert_allclose(fit.sample_stats["log_predictive"][0], exact.log_predictive, atol=1e-8)
    for found, moments in ((fit.filtering, exact.filtered), (fit.smoothing, exact.smoothed)):
        tolerance = 1e-7 if rank == d else 1e-5
        assert_allclose(found["x_mean"][0], moments["x"].mean, atol=tolerance)
        assert_allclose(found["x_sd"][0], moments["x"].sd, rtol=tolerance)
    z = (fit.posterior["x"].values[0] - moments["x"].mean) / moments["x"].sd
    checks.assert_zero_mean(z, "mean of paths", precision=0.06)
    checks.assert_zero_mean(z**2 - 1, "variance of paths", precision=0.09)


def test_a_state_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1, shape=3000),
        transition=lambda x: pm.Normal("x", 0.9 * x, 1),
        observation=lambda x: pm.Normal("y", x[0], 1),
    )
    monkeypatch.setattr(_memory, "available", lambda: 2**30)
    with pytest.raises(sq.ModelError, match=r"3,000 states.*2\.1 GiB.*enkf"):
        sq.sample(model, np.zeros(3), progressbar=False)
