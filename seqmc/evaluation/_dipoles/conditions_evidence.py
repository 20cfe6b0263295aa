"""Shared sources against separate ones and none, on the same prepared data.

Separate conditions are independent, so their log evidences add, and so do the variances of those.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from seqmc._compat import Result
from seqmc.evaluation._base.evidence import TRUSTED_SPREAD, doubts_of, evidence_of
from seqmc.inference._base.replicates import Z_95
from seqmc.models._dipoles.recording import Recording

HYPOTHESES = ("shared", "separate", "none")
#: A log Bayes factor of this size is strong evidence (Kass and Raftery, 1995).
_STRONG = 3.0


def noise_evidence(recordings: Iterable[Recording], noise_scale: float) -> float:
    """Return the log-density of the data if they hold no dipole."""
    total = 0.0
    for each in recordings:
        noise, stages = each._noise, np.minimum(np.arange(len(each.y)), each._noise.order)
        total += np.log(noise.filters[stages, 0] / (noise_scale * math.sqrt(2 * math.pi))).sum()
        total -= (noise.standardise(each.y / noise_scale) ** 2).sum() / 2
    return float(total)


def evidence_table(shared: Result, separate: Iterable[Result], none: float) -> pd.DataFrame:
    """Return a row for each hypothesis."""
    joint, parts = evidence_of(shared), [evidence_of(each) for each in separate]
    values = np.array([joint.value, sum(each.value for each in parts), none])
    errors = np.array([joint.mcse, math.hypot(*(each.mcse for each in parts)), 0.0])
    columns = {
        "log_evidence": values,
        "mcse": errors,
        "log_bayes_factor": values - values[0],
        "log_bayes_factor_mcse": np.append(0.0, np.hypot(errors[1:], errors[0])),
        "probability": softmax(values),
    }
    return pd.DataFrame(columns, pd.Index(HYPOTHESES, name="sources"))


def verdict(evidence: pd.DataFrame) -> str:
    """Say in a sentence what the evidence favours."""
    factor, error = evidence.loc["separate", ["log_bayes_factor", "log_bayes_factor_mcse"]]
    if evidence["log_evidence"].iloc[:2].max() < evidence.loc["none", "log_evidence"] + _STRONG:
        return "The evidence shows no clear source in any condition."
    size = f"a log Bayes factor of {abs(factor):.1f} ± {error:.1f}"
    if not abs(factor) >= max(_STRONG, Z_95 * error):
        return f"The evidence does not decide between shared and separate sources, with {size}."
    best, other = ("separate", "shared") if factor > 0 else ("shared", "separate")
    return f"The evidence favours {best} sources over {other} ones, by {size}."


def evidence_doubts(evidence: pd.DataFrame, separate: Mapping[str, Result]) -> list[str]:
    """Return reasons to doubt the Bayes factor, or the shared model."""
    doubts = [
        f"In the separate fit of {name!r}: {doubt}"
        for name, fit in separate.items()
        for doubt in doubts_of(fit)
    ]
    factor, error = evidence.loc["separate", ["log_bayes_factor", "log_bayes_factor_mcse"]]
    if not (error <= TRUSTED_SPREAD or abs(factor) > 2 * Z_95 * error):
        doubts.append(
            f"The log Bayes factor of separate against shared sources, {factor:.1f}, has a Monte "
            f"Carlo error of {error:.1f}. Pass precision=0.3, or raise budget."
        )
    if factor > max(_STRONG, Z_95 * error):
        doubts.append(
            f"The evidence favours separate sources, by {factor:.1f} nats: the conditions differ "
            "in where or when their dipoles are active. A track may be silent in one condition, "
            "and a source that has moved may show as a change of amplitude. Compare the places "
            "that each condition gives when it is fitted by itself."
        )
    return doubts
