"""Signs that an ensemble has lost the truth, or is being kept in bounds by force.

While it is on track, a step's squared innovations sum to about chi-squared. Page's cumulative sum
of their surprise finds a stretch where they do not. With thousands of components even a harmless
excess would be a surprise, so some is allowed.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from seqmc._errors import Doubt
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._loop.view import Floats
from seqmc.models._inputs.columns import label

#: The harmless factor on the variance; a step's most surprise, its allowance, and the alarm.
_HARMLESS, _CAP, _ALLOWED, _ALARM = 1.25, 20.0, 3.0, 35.0
#: The observations that an ensemble may take to find the truth from a wide start.
_SPIN_UP = 30
#: The share of the observations, past those, at which an ensemble may need a rescue.
_RESCUES = 0.1
#: The share of bounded values that may have to be put back.
_OUTSIDE = 0.05


def _lost_stretch(squares: Floats, counts: Floats) -> tuple[int, float] | None:
    """Return where one filter's first bad stretch begins, and its typical innovation."""
    seen = np.flatnonzero(counts)
    tails = chdtrc(counts[seen], squares[seen] / _HARMLESS)
    total = np.append(0, np.cumsum(-np.log(np.maximum(tails, np.exp(-_CAP))) - _ALLOWED))
    alarm = np.argmax(total - np.minimum.accumulate(total) > _ALARM)
    if not alarm:
        return None
    stretch = seen[np.argmin(total[:alarm]) : alarm]
    return int(stretch[0]), float(np.sqrt(squares[stretch].sum() / counts[stretch].sum()))


def inspect(problem: Problem, statistics: Arrays, remedy: str, least: float = 0.0) -> list[str]:
    """Warn from statistics (filter, time), if more than the share ``least`` have diverged."""
    squares, messages = statistics["squared_innovation"], list[str]()
    y = problem.binding.observed.join(problem.series.observed, (len(problem.series),))
    counts = (~np.isnan(y[: squares.shape[1]])).sum(axis=1)
    lost = [stretch for row in squares if (stretch := _lost_stretch(row, counts))]
    rest = counts * (np.cumsum(counts > 0) > _SPIN_UP)
    later = [stretch for row in squares if (stretch := _lost_stretch(row, rest))]
    if np.count_nonzero(rest) >= _SPIN_UP and len(later) <= least * len(squares) < len(lost):
        message = (
            f"The ensemble was slow to find the data, in {len(lost)} of {len(squares)} runs. The "
            f"states before {label(problem.series.time, int(np.argmax(rest > 0)))} are less "
            f"certain than they look, and the evidence is too low. {remedy}"
        )
        messages.append(Doubt(message))
    elif len(lost) > least * len(squares):
        step, size = min(lost)
        message = (
            f"The ensemble has probably diverged, in {len(lost)} of {len(squares)} runs: from "
            f"{label(problem.series.time, step)} the data lie about {size:.1f} standard deviations "
            f"from its predictions, so the states and the evidence are unreliable. {remedy} If "
            "that predicts no better, the model or its parameters do not fit the data."
        )
        messages.append(Doubt(message))
    rescues = np.median(statistics["rescued"][:, rest > 0].sum(axis=1))
    if rescues > _RESCUES * max(int(np.count_nonzero(rest)), _SPIN_UP):
        message = (
            f"At {rescues:.0f} steps the ensemble had to be widened to keep up with the data. "
            "Inflation is then standing in for noise that the model lacks, and the evidence is "
            f"not that of the model. Give the transition more noise, or check its parameters. "
            f"{remedy}"
        )
        messages.append(Doubt(message))
    bounded = statistics.get("out_of_bounds")
    if bounded is not None and bounded.mean() > _OUTSIDE:
        message = (
            f"{bounded.mean():.0%} of the members' bounded values had to be put back in bounds "
            "after an update, so the states and the evidence are biased. Declare such a state on "
            "an unbounded scale, such as its logarithm, or use a particle filter."
        )
        messages.append(Doubt(message))
    return messages
