"""Hold a result to an exact answer.

A particle filter's moments have a bias of order 1/particles, which many chains would expose. But
its evidence times any such moment is unbiased at every particle count. So each check weighs a chain
by its estimate of the evidence, and the only tolerance is the standard error over chains.
"""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

from seqmc._compat import groups_of

#: The suite makes some ten thousand comparisons; a normal error passes 5 once in two million.
STANDARD_ERRORS = 5.0


def assert_zero_mean(errors, what, precision):
    """Check independent errors along the first axis, and that they are precise enough to tell."""
    mean = errors.mean(axis=0)
    standard_error = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    assert np.all(standard_error < precision), f"{what}: too noisy to judge ({standard_error})"
    assert np.all(np.abs(mean) <= STANDARD_ERRORS * standard_error + 1e-9), (
        f"{what}: off by {mean}, with standard error {standard_error}"
    )


def weigh(ratio, errors):
    return np.expand_dims(ratio, tuple(range(ratio.ndim, errors.ndim))) * errors


def assert_unbiased_filter(fit, exact):
    """Check the evidence after every step, and the filtered means and standard deviations."""
    log_predictive = fit.sample_stats["log_predictive"].values
    assert_allclose(log_predictive.sum(axis=1), fit.sample_stats["log_marginal_likelihood"])
    ratio = np.exp(np.cumsum(log_predictive - exact.log_predictive, axis=1))
    assert_zero_mean(ratio - 1, "evidence", precision=0.02)
    for name, truth in exact.filtered.items():
        error = (fit.filtering[f"{name}_mean"].values - truth.mean) / truth.sd
        square = (fit.filtering[f"{name}_sd"].values / truth.sd) ** 2 + error**2
        assert_zero_mean(weigh(ratio, error), f"filtered mean of {name}", precision=0.03)
        assert_zero_mean(weigh(ratio, square - 1), f"filtered sd of {name}", precision=0.05)


def assert_exact_filter(fit, exact, tolerance=1e-8):
    """Check that every chain has the exact evidence and filtered moments."""

    def check(found, truth):
        assert_allclose(found, np.broadcast_to(truth, found.shape), rtol=0, atol=tolerance)

    check(fit.sample_stats["log_marginal_likelihood"].values, exact.log_evidence)
    check(fit.sample_stats["log_predictive"].values, exact.log_predictive)
    for name, truth in exact.filtered.items():
        check(fit.filtering[f"{name}_mean"].values, truth.mean)
        check(fit.filtering[f"{name}_sd"].values, truth.sd)


def assert_posterior(fit, exact):
    """Check the draws of paths and parameters: means, variances and covariance across a step."""
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - exact.log_evidence)

    def check(errors, what):
        assert_zero_mean(weigh(ratio, errors.mean(axis=1)), f"posterior {what}", precision=0.05)

    for name, truth in {**exact.smoothed, **exact.parameters}.items():
        z = (fit.posterior[name].values - truth.mean) / truth.sd
        check(z, f"mean of {name}")
        check(z**2 - 1, f"sd of {name}")
        if name in exact.lag_products:
            covariance = exact.lag_products[name] - truth.mean[:-1] * truth.mean[1:]
            correlation = covariance / (truth.sd[:-1] * truth.sd[1:])
            check(z[:, :, :-1] * z[:, :, 1:] - correlation, f"autocorrelation of {name}")


def assert_same(one, other):
    one, other = groups_of(one), groups_of(other)
    assert one.keys() == other.keys()
    for name in one:
        xr.testing.assert_equal(one[name], other[name])
