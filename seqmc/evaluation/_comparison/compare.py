"""Ranking models by their evidence (marginal likelihood)."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from seqmc._compat import Result
from seqmc._errors import DataError, quoted
from seqmc.evaluation._base.evidence import (
    TRUSTED_SPREAD,
    Array,
    Evidence,
    doubts_of,
    effort_of,
    evidence_of,
    group,
    predictive_score,
)
from seqmc.evaluation._comparison import aic, flat_starts
from seqmc.evaluation._comparison.comparable import check_comparable, check_names
from seqmc.inference._base.replicates import Z_95

#: A log Bayes factor, in nats, that is too small to be worth settling.
_NO_DIFFERENCE = 0.01


@dataclass(frozen=True)
class _Estimate:
    """One model's evidence."""

    name: str
    fit: Result
    evidence: Evidence

    def repeats(self, other: _Estimate) -> bool:
        """Tell whether both seem to come from one run."""
        return np.array_equal(self.evidence.chains, other.evidence.chains) and (
            self.fit.attrs.get("created_at") == other.fit.attrs.get("created_at")
        )


def compare(
    fits: Mapping[str, Result], *, prior: Mapping[str, float] | None = None, learning: Any = None
) -> pd.DataFrame:
    """Rank models of the same data by their evidence, or their maxima by AIC.

    Parameters
    ----------
    fits : dict of str to InferenceData, DataTree, DipoleEstimates or Maximum
        Results of `sample` or `fit_dipoles`, or else all of `maximize`, by the names to show.
        Their inputs may differ.
    prior : dict of str to float, optional
        Each model's prior probability, or a weight in proportion to it. By default they are equal.
    learning : int or time label, optional
        A period that only trains the models; the data after it are then scored too. An integer
        below the series' length counts steps. Anything else is the time of the period's last step.

    Returns
    -------
    DataFrame
        A row per model, highest evidence first, with the columns

        ``log_evidence``
            The log of the chains' mean likelihood estimate, in nats. For a panel at fixed
            parameters, the sum of that over its units.
        ``mcse``
            Its Monte Carlo error, from the replicates if the fit has any, and otherwise from the
            spread between chains and the particles' genealogy:
            ``log_evidence +- 1.96 * mcse`` is a 95% interval. It is 0 for a method that draws
            nothing, and NaN for a single chain without a full history.
        ``log_bayes_factor``
            The log evidence less that of the best model: 0, then negative.
        ``probability``
            The posterior probability among these models.
        ``predictive_score``, ``predictive_mcse``
            Only with ``learning``: the sum of the one-step-ahead log predictive densities after
            that period, and its Monte Carlo error.
        ``warning``
            Reasons to doubt the row, the gravest first, or an empty string. They include every
            doubt that sampling raised, and for a tie the ``precision`` that would settle it.

        Maxima come lowest AIC first, and take no ``prior`` or ``learning``. Their columns are
        ``log_likelihood``, ``mcse``, ``n_params``, ``aic``, ``warning`` and

        ``delta_aic``, ``delta_mcse``
            The AIC less that of the best model, and the Monte Carlo error of that difference.
        ``weight``
            Akaike's weight, in proportion to ``exp(-delta_aic / 2)``.

    Raises
    ------
    DataError
        If the fits differ in their observed variables, units, lengths, values or gaps, or if
        one has no evidence. Also if they start from ``pm.Flat`` in different states, or only some
        do, unless ``learning`` covers the diffuse steps: the rows are then in order of
        ``predictive_score``, and have no Bayes factors or probabilities. Also if only some of
        the fits are maxima.

    See Also
    --------
    plot_bayes_factor : When the data decided.
    prior_sensitivity : How much the parameters' priors matter.
    diagnose : Whether one run can be trusted.
    """
    if aic.are_maxima(fits):
        if prior is not None or learning is not None:
            raise DataError(
                f"{'learning' if prior is None else 'prior'} applies to evidences, and maxima are "
                "compared by AIC. Leave it out, or fit the models with sq.sample."
            )
        return aic.compare_maxima(fits)
    fits = check_comparable(fits)
    estimates = [
        _Estimate(name, fit, evidence_of(fit, f"Fit {name!r}")) for name, fit in fits.items()
    ]
    start = None if learning is None else _learning_steps(learning, fits)
    flat_starts.check_starts(fits, start)
    estimates.sort(key=lambda estimate: -estimate.evidence.value)
    names = [estimate.name for estimate in estimates]
    log_evidence = np.array([estimate.evidence.value for estimate in estimates])
    columns: dict[str, Any] = {
        "log_evidence": log_evidence,
        "mcse": [estimate.evidence.mcse for estimate in estimates],
        "log_bayes_factor": log_evidence - log_evidence[0],
        "probability": softmax(log_evidence + _log_prior(prior, {k: fits[k] for k in names})),
    }
    if start is not None:
        scores = [predictive_score(fits[name], start, f"Fit {name!r}") for name in names]
        columns["predictive_score"] = [score.value for score in scores]
        columns["predictive_mcse"] = [score.mcse for score in scores]
    groups, columns["warning"] = flat_starts.alike(fits), []
    for estimate in estimates:
        own = next(each for each in groups if estimate.name in each)
        rivals = [other for other in estimates if other.name in own]
        notes = [flat_starts.caution(estimate.name, fits), *_warnings(estimate, rivals)]
        columns["warning"].append("; ".join(filter(None, notes)))
    table = pd.DataFrame(columns, index=pd.Index(names, name="model"))
    if len(groups) > 1:
        table[["log_bayes_factor", "probability"]] = np.nan
        return table.sort_values("predictive_score", ascending=False, kind="stable")
    return table


def format_comparison(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the numbers of a `compare` table as text, and its warnings as a line per model."""
    formats = {
        "log_evidence": ".2f",
        "log_likelihood": ".2f",
        "mcse": ".3f",
        "n_params": "d",
        "aic": ".2f",
        "delta_aic": ".2f",
        "delta_mcse": ".3f",
        "weight": "#.3g",
        "log_bayes_factor": ".2f",
        "probability": "#.3g",
        "predictive_score": ".2f",
        "predictive_mcse": ".3f",
    }
    cells = {
        column: ["unknown" if np.isnan(value) else format(value, spec) for value in table[column]]
        for column, spec in formats.items()
        if column in table
    }
    notes = [f"{name}: {warning}" for name, warning in table["warning"].items() if warning]
    return pd.DataFrame({"model": [str(name) for name in table.index], **cells}), notes


def _log_prior(prior: Mapping[str, float] | None, fits: Mapping[str, Result]) -> Array:
    if prior is None:
        return np.zeros(len(fits))
    check_names("prior", prior, fits)
    try:
        weights = np.array([float(prior[name]) for name in fits])
    except (TypeError, ValueError):
        weights = np.zeros(1)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError(f"prior must hold probabilities, not negative or all 0; got {prior!r}.")
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _learning_steps(learning: Any, fits: Mapping[str, Result]) -> int:
    """Return the length of the learning period."""
    indexes = [group(fit, "observed_data")["time"].to_index() for fit in fits.values()]
    steps, found = len(indexes[0]), set()
    if pd.api.types.is_integer(learning) and 0 <= learning < steps:
        return int(learning)
    if pd.api.types.is_scalar(learning) and not pd.api.types.is_bool(learning):
        for index in indexes:
            if learning in index:  # a partial date, such as a year, matches several steps
                matches = np.atleast_1d(np.arange(steps)[index.get_loc(learning)])
                found |= set((matches[-1:] + 1).tolist())
    if len(found) > 1:
        raise DataError(f"The fits have {learning!r} at different steps. Give a number of steps.")
    if not found or steps in found:
        raise DataError(
            f"learning must leave data to score: give from 0 to {steps - 1} steps, or a time of "
            f"the series from {indexes[0][0]} and before {indexes[0][-1]}; got {learning!r}."
        )
    return int(found.pop())


def _doubts_of_error(evidence: Evidence, fit: Result) -> Iterator[str]:
    remedy = "and the evidence is probably too low: " + (
        "raise budget"
        if "precision" in fit.attrs
        else f"pass precision= or use more {effort_of(fit)[0]}"
    )
    if evidence.replicates and evidence.mcse <= fit.attrs.get("precision", 0):
        return  # The replicates have passed stricter tests than the spread of their chains.
    if rough := [name for name, each in evidence.units.items() if each.sd > TRUSTED_SPREAD]:
        where = rough[0] + f" and {len(rough) - 1} more" * (len(rough) > 1)
        yield f"unreliable, a chain's error is up to {evidence.sd:.1f} nats in {where} {remedy}"
    elif evidence.units and evidence.mcse > TRUSTED_SPREAD:
        yield f"unreliable, the units' errors add up to {evidence.mcse:.1f} nats {remedy}"
    elif evidence.spread > TRUSTED_SPREAD:
        yield f"unreliable, chains differ by {np.ptp(evidence.chains):.1f} nats {remedy}"
    elif evidence.sd > TRUSTED_SPREAD:
        yield f"unreliable, the weights show an error of {evidence.sd:.1f} nats per chain {remedy}"
    if np.isnan(evidence.mcse):
        crude = f" (crudely {evidence.single.sd:.2g} or more)" if evidence.single else ""
        yield f"Monte Carlo error unknown with one chain and no full history{crude}: run several"


def _to_settle(estimate: _Estimate, close: list[_Estimate]) -> str:
    """Say what would put three standard errors between a model and the nearest of its rivals."""
    rival = min(close, key=lambda other: abs(other.evidence.value - estimate.evidence.value))
    gap = max(abs(rival.evidence.value - estimate.evidence.value), _NO_DIFFERENCE)
    errors = np.nan_to_num([estimate.evidence.mcse, rival.evidence.mcse])
    needed = min(gap / 3 / math.sqrt(np.count_nonzero(errors)), errors.max() / 1.5)
    unit = 10 ** math.floor(math.log10(needed))
    precision = math.floor(needed / unit) * unit
    factor = float(f"{min(errors.max() / precision, 1e6) ** 2:.2g}")
    return (
        f"if the gap holds, precision={precision:.1g} would settle it, with about {factor:,.13g} "
        "times the work on the evidence"
    )


def _warnings(estimate: _Estimate, estimates: list[_Estimate]) -> Iterator[str]:
    attrs, evidence = estimate.fit.attrs, estimate.evidence
    others = [other for other in estimates if other is not estimate]

    yield from _doubts_of_error(evidence, estimate.fit)
    for doubt in doubts_of(estimate.fit):
        yield ("particles collapsed: " if " collapsed " in doubt else "") + doubt.removesuffix(".")

    # An unknown error counts as none here, so that the other model's error can still warn.
    close = [
        other
        for other in others
        if not estimate.repeats(other)
        and abs(evidence.value - other.evidence.value)
        < Z_95 * np.hypot(*np.nan_to_num([evidence.mcse, other.evidence.mcse]))
    ]
    if close:
        names = quoted(other.name for other in close)
        remedy = _to_settle(estimate, close)
        yield f"Monte Carlo error could change the order with {names}: {remedy}"
    if copies := [other.name for other in others if estimate.repeats(other)]:
        yield f"identical to {quoted(copies)}: one model given twice has its probability split"
    if attrs.get("evidence") == "constrained":
        yield "evidence includes the prior probability that the constraints hold"
    elif attrs.get("evidence") not in ("exact", "unbiased"):
        yield f"approximate evidence (method {attrs.get('method', 'unknown')})"
    if fixed := json.loads(attrs.get("fixed_params", "{}")):
        yield f"conditional on fixed parameters ({', '.join(fixed)})"
