"""Reading evidence estimates from results, with their errors."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtri

from seqmc._compat import WHOLE_DATA, Result, groups_of
from seqmc._errors import DataError, quoted
from seqmc.evaluation._base.genealogy import FAMILIES, SingleRun, single_run
from seqmc.inference._base.replicates import pool, pool_replicates, widening
from seqmc.inference._panel.results import Cutter, is_panel

Array = NDArray[np.float64]

#: Beyond this standard deviation of log Z, in nats, the mean of Z rests on rare large estimates
#: that a few chains seldom contain.
TRUSTED_SPREAD = 1.0
#: The warnings that bear on the evidence, in a result that does not list its doubts.
_DOUBT = re.compile(
    r"weights collapsed|evidence (are unreliable|(is )?probably too low|may be too)"
)


def group(fit: Result, name: str, label: str = "The fit") -> xr.Dataset:
    """Return one group of a result, or say why there is none. The data come with their gaps."""
    if not (hasattr(fit, "children") or callable(getattr(fit, "groups", None))):
        raise DataError(
            f"{label} must be a result of seqmc.sample or seqmc.load, not {type(fit).__name__}."
        )
    groups = groups_of(fit)
    if name not in groups:
        raise DataError(f"{label} has no {name!r} group; its groups are {quoted(groups)}.")
    return groups.get(WHOLE_DATA, groups[name]) if name == "observed_data" else groups[name]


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


def doubts_of(fit: Result) -> list[str]:
    """Return the reasons to doubt the evidence that the run itself found."""
    if "doubts" in fit.attrs:
        return list(json.loads(fit.attrs["doubts"]))
    return [each for each in json.loads(fit.attrs.get("warnings", "[]")) if _DOUBT.search(each)]


def effort_of(fit: Result) -> tuple[str, int]:
    """Return the option that sets the precision of a fit's evidence, and its value."""
    options = json.loads(fit.attrs.get("method_options", "{}"))
    if "evidence_draws" in options:
        return "evidence_draws", options["evidence_draws"]
    return "particles", fit.attrs.get("n_particles", 0)


@dataclass(frozen=True)
class Evidence:
    """A log evidence, or the part of it after some step, with what is known of its error."""

    #: Each chain's estimate.
    chains: Array
    value: float
    mcse: float
    single: SingleRun | None = None
    #: How many replicates it is the mean of, if its error comes from those.
    replicates: int = 0
    #: Those of a panel's units by their names, if it is their sum.
    units: Mapping[str, Evidence] = field(default_factory=dict)

    @property
    def spread(self) -> float:
        """The standard deviation between the chains' estimates; 0 for one chain."""
        if self.units:
            return max(each.spread for each in self.units.values())
        if np.isinf(self.chains).any():
            return np.inf
        return float(self.chains.std(ddof=1)) if len(self.chains) > 1 else 0.0

    @property
    def sd(self) -> float:
        """The larger of the two estimates of one chain's standard deviation."""
        if self.units:
            return max(each.sd for each in self.units.values())
        return max(self.spread, self.single.sd if self.single else 0.0)


def is_sum(fit: Result) -> bool:
    """Tell whether a log evidence is the sum of independent units', as at fixed parameters."""
    return is_panel(fit) and not json.loads(fit.attrs["free_params"])


def _total(units: Mapping[str, Evidence]) -> Evidence:
    """Add the units' pooled evidences, whose variances add too.

    The mean over chains of the units' product would be far noisier. The chains of many units also
    tell the error well, so it is widened only for their joint degrees of freedom (Satterthwaite's).
    """
    parts = list(units.values())
    count, known, between, within = len(parts[0].chains), 0.0, [], 0.0
    for each in parts:
        if each.replicates or count == 1 or not each.mcse > 0:
            known += each.mcse**2
        else:
            between.append(float(pool(each.chains)[1] / widening(count)) ** 2)
            within += each.single.sd**2 / count if each.single else 0.0
    variance = sum(between)
    if 0 < variance < np.inf:
        degrees = (count - 1) * variance**2 / sum(each**2 for each in between)
        variance *= widening(round(degrees) + 1) ** 2
    mcse = float(np.sqrt(known + max(variance, within)))
    is_replicated = all(each.replicates or each.mcse == 0 for each in parts)
    replicates = sum(each.replicates for each in parts) if is_replicated else 0
    chains = np.sum([each.chains for each in parts], axis=0)
    return Evidence(chains, sum(each.value for each in parts), mcse, None, replicates, units)


def evidence_of(fit: Result, label: str = "The fit") -> Evidence:
    """Pool a fit's chains, or say why it has no evidence."""
    if "condition" in fit.attrs:
        raise DataError(
            f"{label} is the condition {fit.attrs['condition']!r} of a joint fit, and has no "
            "evidence of its own. Use the whole fit, or fit that condition by itself."
        )
    if fit.attrs.get("evidence") == "none":
        raise DataError(
            f"{label} has no evidence: method {fit.attrs.get('method')!r} was run without "
            "estimating one. Fit it again with proper priors, and with evidence_draws above 0 or "
            "method='smc2'."
        )
    if is_sum(fit):
        cutter = Cutter(fit, ("sample_stats", "particles"))
        names = map(cutter.units.name, range(len(cutter)))
        return _total({k: evidence_of(cutter[i], f"{label}, in {k},") for i, k in enumerate(names)})
    chains = statistic(fit, "log_marginal_likelihood", label)
    if chains.ndim != 1 or not np.isfinite(chains.max()):
        raise DataError(
            f"{label} has no usable evidence: log_marginal_likelihood must be one number per "
            f"chain, and is {np.array2string(chains, threshold=8)}. Run it again, or leave it out."
        )
    value, between = map(float, pool(chains))
    if is_deterministic(fit):
        return Evidence(chains, value, 0.0)
    if "log_evidence_replicates" in group(fit, "sample_stats", label):
        replicates = statistic(fit, "log_evidence_replicates")
        return Evidence(chains, value, pool_replicates(replicates)[1], replicates=replicates.size)
    single = None if is_panel(fit) else single_run(fit)
    return Evidence(chains, value, _combine(between, len(chains), single), single)


def predictive_score(fit: Result, start: int, label: str) -> Evidence:
    """Return the log-probability of the data from step ``start``, given those before it.

    That is a ratio of two evidences. Each is unbiased and their ratio within a chain is not, so
    they are pooled apart and divided last.
    """
    if is_sum(fit):
        cutter, scores = Cutter(fit, ("sample_stats", "particles")), {}
        first = group(fit, "sample_stats").indexes["time"][start:]
        for unit in range(len(cutter)):
            scored = group(own := cutter[unit], "sample_stats").indexes["time"].isin(first)
            if scored.any():
                scores[cutter.units.name(unit)] = predictive_score(own, int(scored.argmax()), label)
        return _total(scores)
    terms = statistic(fit, "log_predictive", label)
    whole, early, count = terms.sum(axis=1), terms[:, :start].sum(axis=1), len(terms)
    chains = terms[:, start:].sum(axis=1)
    top, bottom = (float(pool(each)[0]) for each in (whole, early))
    if is_deterministic(fit):
        return Evidence(chains, top - bottom, 0.0)
    is_joined = "log_evidence_replicates" in group(fit, "sample_stats", label)
    if is_joined and not start:
        return evidence_of(fit, label)
    between, single = np.nan, None if is_joined else single_run(fit, start)
    if count > 1:
        influence = np.exp(whole - top) - np.exp(early - bottom)
        spread = np.fmax(influence.std(ddof=1), chains.std(ddof=1))
        between = float(spread / np.sqrt(count) * widening(count))
    if is_joined:
        # Only the total is precise. What the steps lacked of it was shared among them by a guess.
        shift = abs(fit.attrs.get("log_predictive_shift", 0.0))
        floor = max(evidence_of(fit, label).mcse, shift / 2)
        return Evidence(chains, top - bottom, float(np.maximum(between, floor)))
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
        return float(within * widening(FAMILIES))
    plain = between / widening(chains)
    is_consistent = (chains - 1) * plain**2 <= chdtri(chains - 1, 0.05) * within**2
    return float(max(plain if is_consistent else between, within * widening(FAMILIES)))
