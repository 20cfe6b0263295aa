"""Pooling independent estimates of one evidence, and the error of the pool.

A filter estimates the likelihood Z without bias, but not log Z. Estimates are therefore averaged
as Z, and the logarithm is taken last.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtri, stdtrit

Array = NDArray[np.float64]

#: ``log_evidence +- Z_95 * mcse`` is a 95% interval.
Z_95 = float(ndtri(0.975))


def pool(log_estimates: Array, *, deterministic: bool = False) -> tuple[Array, Array]:
    """Return the log of the chains' mean likelihood, and its Monte Carlo error.

    With C chains, the delta method gives ``sd(Z_c / mean(Z)) / sqrt(C)``. That cannot exceed 1,
    however far apart the chains are, so ``sd(log Z_c) / sqrt(C)`` is used where it is larger; the
    two agree for close chains. A standard deviation of few values is often too small, so the error
    is widened by the ratio of the 97.5% points of Student's t (C - 1 degrees) and the normal.

    Parameters
    ----------
    log_estimates : ndarray, shape (chain, ...)
    deterministic : bool
        The estimates have no Monte Carlo error.
    """
    chains = len(log_estimates)
    pooled = np.asarray(logsumexp(log_estimates, axis=0) - np.log(chains))
    if deterministic:
        return pooled, np.zeros_like(pooled)
    if chains == 1:
        return pooled, np.full_like(pooled, np.nan)
    with np.errstate(invalid="ignore"):  # a chain may estimate a likelihood of zero
        centred = log_estimates - pooled
        spread = np.fmax(np.exp(centred).std(axis=0, ddof=1), centred.std(axis=0, ddof=1))
    return pooled, spread / np.sqrt(chains) * widening(chains)


def widening(count: int) -> float:
    """Return the factor by which an error from so many values makes a true 95% interval."""
    return float(stdtrit(count - 1, 0.975) / Z_95)


def relative_variance(log_estimates: Array) -> float:
    """Return one replicate's variance over the squared evidence: infinite if all are zero."""
    if not np.isfinite(log_estimates.max()):
        return np.inf
    estimates = np.exp(log_estimates - log_estimates.max())
    return float(estimates.var(ddof=1) / estimates.mean() ** 2)


def pool_replicates(log_estimates: Array) -> tuple[float, float]:
    """Return the log of the mean of independent replicates, of any shape, and its error.

    This is the ``mcse`` of a result that has replicates. They are many, and one may be zero, so the
    error is the delta method's alone, widened for the few that carry the mean.
    """
    logs = log_estimates.ravel()
    pooled = float(logsumexp(logs) - np.log(len(logs)))
    if len(logs) == 1 or not np.isfinite(pooled):
        return pooled, np.nan
    ratios = np.exp(logs - pooled)
    carrying = len(logs) / np.mean(ratios**2)
    return pooled, float(
        ratios.std(ddof=1) / np.sqrt(len(logs)) * widening(max(round(carrying), 2))
    )
