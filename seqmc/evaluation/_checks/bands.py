"""A test of uniformity that holds along the whole distribution function.

The count of ``n`` uniform values below a point is binomial. The statistic is the least two-sided
binomial p-value over a grid of points, and a band holds the counts whose p-value exceeds a bound.
The chance of staying in a band is exact: counts are a Poisson process, given that it ends at ``n``.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from seqmc.evaluation._base.evidence import Array

Counts = NDArray[np.intp]

_CELLS = 20
POINTS = np.arange(1, _CELLS) / _CELLS


def counts_below(values: Array) -> Counts:
    """Count the values below each of POINTS."""
    return np.asarray(np.searchsorted(np.sort(values), POINTS))


@lru_cache(maxsize=4)
def _pointwise(n: int) -> Array:
    """Return the p-value of each count at each point, as (point, count)."""
    counts, points = np.arange(n + 1), POINTS[:, None]
    tails = stats.binom.cdf(counts, n, points), stats.binom.sf(counts - 1, n, points)
    return np.asarray(2 * np.minimum(*tails))


def _chance_of_leaving(n: int, bound: float) -> float:
    rate = n / _CELLS
    step = stats.poisson.pmf(np.arange(int(rate + 12 * rate**0.5 + 20)), rate)
    chances = step
    # Mirrored points have equal p-values but for rounding.
    for inside in _pointwise(n) > bound * (1 + 1e-9):
        chances = np.convolve(chances[: n + 1] * inside[: len(chances)], step)
    return float(np.clip(1 - chances[n] / stats.poisson.pmf(n, n), 0, 1))


def p_value(values: Array) -> float:
    """Test that values are uniform on (0, 1)."""
    least = float(_pointwise(len(values))[np.arange(len(POINTS)), counts_below(values)].min())
    # The union bound takes over where the exact chance is lost in rounding.
    return least * len(POINTS) if least < 1e-10 else _chance_of_leaving(len(values), least)


def band(n: int, level: float) -> tuple[Counts, Counts]:
    """Return the least and greatest counts at POINTS that the test accepts at this level."""
    low, high = level / len(POINTS), 1.0
    for _ in range(25):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if _chance_of_leaving(n, middle) <= level else (low, middle)
    inside = _pointwise(n) > low * (1 + 1e-9)
    return inside.argmax(axis=1), n - inside[:, ::-1].argmax(axis=1)
