"""Ranking models by their evidence (marginal likelihood)."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._compat import Result
from .._errors import DataError, quoted
from ._evidence import Z_95, Array, check_comparable, is_deterministic, pool, statistic

# Beyond this standard deviation of log Z, in nats, the mean of Z rests on rare large estimates
# that a few chains seldom contain.
_TRUSTED_SPREAD = 1.0
# A collapse of the weights or the parameters harms the evidence; one of the ancestry does not.
_COLLAPSE = re.compile(r"weights collapsed|collapsed.*evidence", re.IGNORECASE)


@dataclass(frozen=True)
class _Estimate:
    """One model's evidence."""

    name: str
    fit: Result
    chains: Array
    log_evidence: float
    mcse: float

    def repeats(self, other: _Estimate) -> bool:
        """Tell whether both seem to come from one run."""
        return np.array_equal(self.chains, other.chains) and (
            self.fit.attrs.get("created_at") == other.fit.attrs.get("created_at")
        )


def compare(fits: Mapping[str, Result]) -> pd.DataFrame:
    """Rank models of the same data by their evidence.

    Parameters
    ----------
    fits : dict of str to InferenceData, DataTree or DipoleEstimates
        Results of `sample` or `fit_dipoles`, by the names to show. Their inputs may differ.

    Returns
    -------
    DataFrame
        A row per model, best first, with the columns

        ``log_evidence``
            The log of the chains' mean likelihood estimate, in nats.
        ``mcse``
            Its Monte Carlo error, from the spread between chains, widened when they are few so
            that ``log_evidence +- 1.96 * mcse`` is a 95% interval. It is 0 for a method that
            draws nothing, and NaN for a single chain.
        ``log_bayes_factor``
            The log evidence less that of the best model: 0, then negative.
        ``probability``
            The posterior probability among these models, given equal prior probabilities.
        ``warning``
            Reasons to doubt the row, the gravest first, or an empty string.

    Raises
    ------
    DataError
        If the fits differ in their observed variables, lengths, values or missing values, or if
        one has no evidence.

    See Also
    --------
    plot_bayes_factor : When the data decided.
    """
    fits = check_comparable(fits)
    estimates = [_estimate(name, fit) for name, fit in fits.items()]
    estimates.sort(key=lambda estimate: -estimate.log_evidence)
    log_evidence = np.array([estimate.log_evidence for estimate in estimates])
    return pd.DataFrame(
        {
            "log_evidence": log_evidence,
            "mcse": [estimate.mcse for estimate in estimates],
            "log_bayes_factor": log_evidence - log_evidence[0],
            "probability": softmax(log_evidence),
            "warning": ["; ".join(_warnings(estimate, estimates)) for estimate in estimates],
        },
        index=pd.Index([estimate.name for estimate in estimates], name="model"),
    )


def format_comparison(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the numbers of a `compare` table as text, and its warnings as a line per model."""
    formats = {
        "log_evidence": ".2f",
        "mcse": ".3f",
        "log_bayes_factor": ".2f",
        "probability": "#.3g",
    }
    cells = {
        column: ["unknown" if np.isnan(value) else format(value, spec) for value in table[column]]
        for column, spec in formats.items()
    }
    notes = [f"{name}: {warning}" for name, warning in table["warning"].items() if warning]
    return pd.DataFrame({"model": [str(name) for name in table.index], **cells}), notes


def _estimate(name: str, fit: Result) -> _Estimate:
    chains = statistic(fit, "log_marginal_likelihood", f"Fit {name!r}")
    if chains.ndim != 1 or not np.isfinite(chains.max()):
        raise DataError(
            f"Fit {name!r} has no usable evidence: log_marginal_likelihood must be one number per "
            f"chain, and is {np.array2string(chains, threshold=8)}. Run it again, or leave it out."
        )
    log_evidence, mcse = pool(chains, deterministic=is_deterministic(fit))
    return _Estimate(name, fit, chains, float(log_evidence), float(mcse))


def _warnings(estimate: _Estimate, estimates: list[_Estimate]) -> Iterator[str]:
    attrs, chains = estimate.fit.attrs, estimate.chains
    others = [other for other in estimates if other is not estimate]

    if not is_deterministic(estimate.fit):
        if len(chains) == 1:
            yield "Monte Carlo error unknown with one chain: run several"
        elif np.isinf(chains).any() or chains.std(ddof=1) > _TRUSTED_SPREAD:
            yield (
                f"unreliable, chains differ by {np.ptp(chains):.1f} nats and the evidence is "
                "probably too low: use more particles"
            )
    if any(_COLLAPSE.search(message) for message in json.loads(attrs.get("warnings", "[]"))):
        yield "particles collapsed during the run, so the evidence may be too low"

    # An unknown error counts as none here, so that the other model's error can still warn.
    close = [
        other.name
        for other in others
        if not estimate.repeats(other)
        and abs(estimate.log_evidence - other.log_evidence)
        < Z_95 * np.hypot(*np.nan_to_num([estimate.mcse, other.mcse]))
    ]
    if close:
        yield f"Monte Carlo error could change the order with {quoted(close)}"
    if copies := [other.name for other in others if estimate.repeats(other)]:
        yield f"identical to {quoted(copies)}: one model given twice has its probability split"
    if attrs.get("evidence") == "constrained":
        yield "evidence includes the prior probability that the constraints hold"
    elif attrs.get("evidence") not in ("exact", "unbiased"):
        yield f"approximate evidence (method {attrs.get('method', 'unknown')})"
    if fixed := json.loads(attrs.get("fixed_params", "{}")):
        yield f"conditional on fixed parameters ({', '.join(fixed)})"
