"""Signs, in a run's own innovations, that an extended or unscented filter has gone wrong.

While a filter is on track, a step's squared standardised innovation is about chi-squared, so that
minus the log of its tail probability, its *surprise*, is exponential with mean 1. A filter that has
diverged is surprised step after step. Page's cumulative sum finds such a stretch anywhere in a
series, and a cap on each step's surprise keeps one or two outliers from counting as one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from seqmc.inference._base.problem import Problem
from seqmc.models._inputs.columns import label

#: The most surprise that a step counts for, what each is allowed, and the excess that is too much.
#: A filter on track gets there less than once in 1e14 steps, which leaves room for heavier tails.
_CAP, _ALLOWED, _ALARM = 20.0, 3.0, 35.0
#: The variance above which a Gaussian on a line puts more than 0.2% beyond half a turn.
_WIDE = 1.0


def divergence(problem: Problem, distances: NDArray[np.float64], bearing: bool) -> list[str]:
    """Warn of a stretch of large squared innovations. ``bearing``: data may be unmarked angles."""
    y = problem.binding.observed.join(problem.series.observed, (len(problem.series),))
    counts = (~np.isnan(y[: len(distances)])).sum(axis=1)
    seen = np.flatnonzero(counts)
    surprise = -np.log(np.maximum(chdtrc(counts[seen], distances[seen]), np.exp(-_CAP)))
    total = np.concatenate([[0.0], np.cumsum(surprise - _ALLOWED)])
    alarms = np.flatnonzero(total - np.minimum.accumulate(total) > _ALARM)
    if not len(alarms):
        return []
    stretch = seen[np.argmin(total[: alarms[0]]) : alarms[0]]
    size = np.sqrt(distances[stretch].sum() / counts[stretch].sum())
    remedy = (
        "If the data are angles that cross pi, declare them with pm.VonMises(name, mu=angle, "
        "kappa=1 / sigma**2). Otherwise use"
        if bearing
        else "Use"
    )
    return [
        f"The filter has probably diverged: from {label(problem.series.time, int(stretch[0]))} "
        f"the data lie about {size:.1f} standard deviations from its predictions, so the states "
        f"and the evidence are unreliable. {remedy} a particle filter, such as method='bootstrap'. "
        "If that predicts no better, the model or its parameters do not fit the data."
    ]


def wide_angles(problem: Problem, variances: NDArray[np.float64]) -> list[str]:
    """Warn if an angle is too uncertain for a Gaussian, given each step's largest variance."""
    wide = np.flatnonzero(variances > _WIDE)
    if not len(wide):
        return []
    return [
        f"At {label(problem.series.time, int(wide[0]))} an angle is predicted with a standard "
        f"deviation of {np.sqrt(variances[wide[0]]):.1f} radians. A Gaussian that wide does not "
        "describe a circle, so the evidence and the states may be off. Use method='bootstrap'."
    ]
