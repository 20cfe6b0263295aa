"""The log-likelihood at a place, from filters that took no part in choosing it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from seqmc._errors import Doubt
from seqmc.inference._base.replicates import pool, pool_replicates
from seqmc.inference._maximum.polish.filters import Filters
from seqmc.inference._method.fitting import Floats
from seqmc.inference._precision import stopping

#: The variance of a filter that is wanted, at which the mean of a few is near normal, and the most.
_STEADY, _TOLERABLE = 0.25, 1.5
#: The replicates that are wanted, the fewest, and the most.
_USUAL, _FEWEST, _MOST = 16, 8, 1024
#: The standard deviation of one filter beyond which the mean of so few may be far too low.
_ROUGH = 2.0


class Height(NamedTuple):
    """Each unit's log-likelihood, the error of their sum, and what is doubtful in them."""

    by_unit: Floats
    mcse: float
    replicates: int
    warnings: list[str]


def rough_heights(
    filters: Filters, stage: str, points: Floats, count: int
) -> tuple[Floats, Floats]:
    """Return the log-likelihood at each point from a few filters, and its error."""
    pooled, errors = pool(filters.logs(stage, points, count).swapaxes(0, 1))
    return pooled.sum(axis=1), np.sqrt((errors**2).sum(axis=1))


def _pooled(logs: Floats, precision: float) -> tuple[float, float]:
    pooled, error = pool_replicates(logs)
    if np.isfinite(logs).all() and stopping.tail_shortfall(logs, precision) > 1:
        # These may lack the rare large replicates, which the spread of their logs still shows.
        error = max(error, float(pool(logs)[1]))
    return pooled, error


def final_height(filters: Filters, point: Floats, precision: float, budget: float) -> Height:
    """Run replicates at a point until their error is ``precision``, or the work is spent."""
    units = len(filters.units)
    each = precision / math.sqrt(units)
    # A few large filters are as precise as many small ones, and their errors are nearer to normal.
    filters.resize(min(_STEADY, 2 * _USUAL * each**2), budget / (2 * _USUAL), _TOLERABLE)
    most = int(np.clip(budget / filters.cost, _FEWEST, _MOST))
    relative = float(np.expm1(np.minimum(filters.variances, 5.0)).sum())
    count = min(stopping.first_count(relative, precision, _USUAL), most)
    logs, invalid = np.empty((0, units)), 0
    while count > len(logs):
        logs = np.vstack([logs, filters.logs("log-likelihood", point[None], count - len(logs))[0]])
        invalid += filters.invalid
        noisy = (own for own in logs.T if own.min() < own.max())
        counts = [stopping.next_count(own, each) for own in noisy]
        count = min(math.ceil(np.mean(counts or [0])), most)
    by_unit, errors = np.array([_pooled(own, each) for own in logs.T]).T
    warnings = [*filters.warnings, *_doubts(logs, invalid, max(filters.particles))]
    return Height(by_unit, math.sqrt((errors**2).sum()), len(logs), warnings)


def _doubts(logs: Floats, invalid: int, particles: int) -> list[str]:
    remedy = f"Try particles={4 * particles}."
    dead, doubts = ~np.isfinite(logs), list[str]()
    if invalid:
        doubts.append(
            Doubt(
                f"{invalid} of the {logs.size} filters at the estimate met an invalid value, and "
                "were counted as a likelihood of zero. sq.sample at these parameters names it."
            )
        )
    alive = (own[np.isfinite(own)] for own in logs.T)
    spread = max((float(own.std()) for own in alive if len(own)), default=0.0)
    if dead.mean(axis=0).max() > 0.5:
        doubts.append(
            Doubt(
                f"{dead.sum(axis=0).max()} of {len(logs)} filters collapsed at the estimate, so "
                f"its log-likelihood is unreliable. {remedy}"
            )
        )
    elif spread > _ROUGH:
        doubts.append(
            Doubt(
                f"Filters at the estimate differ by {spread:.2g} nats (sd), so its log-likelihood "
                f"may be too low by more than its mcse. {remedy}"
            )
        )
    return doubts
