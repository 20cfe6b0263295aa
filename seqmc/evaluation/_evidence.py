"""Reading evidence estimates from results, and pooling them over chains.

A particle filter estimates the likelihood Z without bias, but not log Z. Chains are therefore
averaged as Z, and the logarithm is taken last.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtri, logsumexp, ndtri, stdtrit

from .._compat import Result, groups_of
from .._errors import DataError, quoted
from ..io._results import result_of
from ._diagnose_variance import FAMILIES, SingleRun, single_run

Array = NDArray[np.float64]

#: ``log_evidence +- Z_95 * mcse`` is a 95% interval.
Z_95 = float(ndtri(0.975))
#: Beyond this standard deviation of log Z, in nats, the mean of Z rests on rare large estimates
#: that a few chains seldom contain.
TRUSTED_SPREAD = 1.0


def group(fit: Result, name: str, label: str = "The fit") -> xr.Dataset:
    """Return one group of a result, or say why there is none."""
    if not (hasattr(fit, "children") or callable(getattr(fit, "groups", None))):
        raise DataError(
            f"{label} must be a result of seqmc.sample or seqmc.load, not {type(fit).__name__}."
        )
    groups = groups_of(fit)
    if name not in groups:
        raise DataError(f"{label} has no {name!r} group; its groups are {quoted(groups)}.")
    return groups[name]


def statistic(fit: Result, name: str, label: str = "The fit") -> Array:
    """Return a variable of ``sample_stats`` with the chains on the first axis."""
    stats = group(fit, "sample_stats", label)
    if name not in stats:
        raise DataError(
            f"{label} has no {name!r} in sample_stats. Run seqmc.sample with a method that "
            "estimates it, such as 'bootstrap' or 'smc2'."
        )
    return np.asarray(stats[name].transpose("chain", ...), dtype=float)


def is_deterministic(fit: Result) -> bool:
    """Tell whether a fit's evidence was computed without random numbers."""
    evidence = fit.attrs.get("evidence")
    return bool(
        evidence == "exact" or (evidence == "approximate" and fit.attrs.get("n_particles") == 0)
    )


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
    return pooled, spread / np.sqrt(chains) * _widening(chains)


def _widening(count: int) -> float:
    return float(stdtrit(count - 1, 0.975) / Z_95)


@dataclass(frozen=True)
class Evidence:
    """A log evidence, or the part of it after some step, with what is known of its error."""

    #: Each chain's estimate.
    chains: Array
    value: float
    mcse: float
    single: SingleRun | None = None

    @property
    def spread(self) -> float:
        """The standard deviation between the chains' estimates; 0 for one chain."""
        if np.isinf(self.chains).any():
            return np.inf
        return float(self.chains.std(ddof=1)) if len(self.chains) > 1 else 0.0

    @property
    def sd(self) -> float:
        """The larger of the two estimates of one chain's standard deviation."""
        return max(self.spread, self.single.sd if self.single else 0.0)


def evidence_of(fit: Result, label: str = "The fit") -> Evidence:
    """Pool a fit's chains, or say why it has no evidence."""
    if fit.attrs.get("evidence") == "none":
        raise DataError(
            f"{label} has no evidence: method {fit.attrs.get('method')!r} was run without "
            "estimating one. Fit it again with proper priors, and with evidence_draws above 0 or "
            "method='smc2'."
        )
    chains = statistic(fit, "log_marginal_likelihood", label)
    if chains.ndim != 1 or not np.isfinite(chains.max()):
        raise DataError(
            f"{label} has no usable evidence: log_marginal_likelihood must be one number per "
            f"chain, and is {np.array2string(chains, threshold=8)}. Run it again, or leave it out."
        )
    value, between = map(float, pool(chains))
    if is_deterministic(fit):
        return Evidence(chains, value, 0.0)
    single = single_run(fit)
    return Evidence(chains, value, _combine(between, len(chains), single), single)


def predictive_score(fit: Result, start: int, label: str) -> Evidence:
    """Return the log-probability of the data from step ``start``, given those before it.

    That is a ratio of two evidences. Each is unbiased and their ratio within a chain is not, so
    they are pooled apart and divided last.
    """
    terms = statistic(fit, "log_predictive", label)
    whole, early, count = terms.sum(axis=1), terms[:, :start].sum(axis=1), len(terms)
    chains = terms[:, start:].sum(axis=1)
    top, bottom = (float(pool(each)[0]) for each in (whole, early))
    if is_deterministic(fit):
        return Evidence(chains, top - bottom, 0.0)
    between, single = np.nan, single_run(fit, start)
    if count > 1:
        influence = np.exp(whole - top) - np.exp(early - bottom)
        spread = np.fmax(influence.std(ddof=1), chains.std(ddof=1))
        between = float(spread / np.sqrt(count) * _widening(count))
    return Evidence(chains, top - bottom, _combine(between, count, single), single)


def _combine(between: float, chains: int, single: SingleRun | None) -> float:
    """Join the widened error between chains with the one from inside them.

    The genealogy's estimate is much the steadier, so chains that are consistent with it need no
    widening. Chains that differ by more show that it missed something. A crude one is only a floor.
    """
    if single is None:
        return between
    within = single.sd / np.sqrt(chains)
    if single.crude:
        return float(np.maximum(between, within))
    if chains == 1:
        return float(within * _widening(FAMILIES))
    plain = between / _widening(chains)
    is_consistent = (chains - 1) * plain**2 <= chdtri(chains - 1, 0.05) * within**2
    return float(max(plain if is_consistent else between, within * _widening(FAMILIES)))


def check_names(argument: str, given: Any, fits: Mapping[Any, Result]) -> None:
    """Refuse anything but a dict with an entry for each fit."""
    if not isinstance(given, Mapping) or set(given) != set(fits):
        found = quoted(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise DataError(
            f"{argument} must be a dict with the names of the fits, {quoted(fits)}; got {found}."
        )


def check_comparable(fits: Mapping[Any, Result]) -> dict[Any, Result]:
    """Return the named results, having checked that all describe the same observations."""
    if not isinstance(fits, Mapping) or hasattr(fits, "attrs"):
        raise DataError(
            "fits must be a dict of results by name, such as {'gaussian': fit, 'student': other}, "
            f"not {type(fits).__name__}."
        )
    if not fits:
        raise DataError("fits is empty. Give a dict of results by name.")
    fits = {name: result_of(fit) for name, fit in fits.items()}
    data = {name: group(fit, "observed_data", f"Fit {name!r}") for name, fit in fits.items()}
    first, *others = data
    for name in others:
        if difference := _difference(data[first], data[name]):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data: {difference}. "
                "Evidences can be compared only for the same observations."
            )
    return fits


def _difference(left: xr.Dataset, right: xr.Dataset) -> str:
    """Describe the first difference between two sets of observations, ignoring their labels."""
    if set(left) != set(right):
        return f"one observes {quoted(left)} and the other {quoted(right)}"
    for name in left:
        a, b = (np.asarray(data[name].transpose("time", ...), float) for data in (left, right))
        if len(a) != len(b):
            return f"{name!r} has {len(a)} steps in one and {len(b)} in the other"
        if a.squeeze().shape != b.squeeze().shape:
            return f"{name!r} has shape {a.shape} in one and {b.shape} in the other"
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        # The tolerance admits only the rounding of a trip through a text file.
        unequal = np.argwhere(~np.isclose(a, b, rtol=1e-13, atol=0, equal_nan=True))
        if len(unequal):
            at = tuple(unequal[0])
            one, other = ("missing" if np.isnan(x[at]) else repr(float(x[at])) for x in (a, b))
            return f"at step {at[0]}, {name!r} is {one} in one and {other} in the other"
    return ""
