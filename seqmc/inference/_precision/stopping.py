"""How many replicates an evidence needs, judged by those that it has.

Stopping as soon as the error is small enough would favour samples that lack the rare large
replicates: their mean is too low, and their error too small. So the count is set beforehand from
the pilots, is looked at again only in long strides, and has to pass two tests of the upper tail.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri, softmax

from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._method.fitting import Floats

#: The effective replicates below which an error means little.
_FEW = 12
#: Skewness may call for this many times the replicates that their variance does. Quantiles mislead
#: where the logs are far from normal, so the square of this, in effective ones, is always enough.
_CAUTION = 5.0
#: Replicates for each unit of their squared skewness, with which their mean is near normal.
_FOR_SKEW = 10
#: A replicate this many times the mean is an outlier, if it also makes most of the variance.
_OUTLIER = 4.0
#: It does not matter to a precision this many times its share of the mean, or at least of a tenth.
_COARSE, _MINOR = 4.0, 0.1
#: Each look aims this far beyond what seems to be needed, and multiplies the count within limits.
_SPARE, _LEAST_GROWTH, _MOST_GROWTH = 1.2, 1.25, 4.0


def variance_of(precision: float) -> float:
    """Square a precision, within limits that keep the work that it implies in floating point."""
    return min(max(precision, 1e-100), 1e3) ** 2


def first_count(relative_variance: float, precision: float, fewest: int) -> int:
    """Return the replicates to make before the first look."""
    return math.ceil(min(max(relative_variance / variance_of(precision), fewest), 8 * fewest))


def effective_count(logs: Floats) -> float:
    """Return how many equal replicates these are worth."""
    return float(1 / (softmax(logs) ** 2).sum()) if np.isfinite(logs.max()) else 0.0


def tail_shortfall(logs: Floats, precision: float) -> float:
    """Return the factor by which the replicates are too few for their error to be believed."""
    effective = effective_count(logs)
    if effective < _FEW:
        return _FEW / max(effective, 1.0)
    ratios = softmax(logs) * len(logs)
    is_lone = ratios.max() > _OUTLIER and (ratios.max() - 1) ** 2 > ((ratios - 1) ** 2).sum() / 2
    is_lone &= precision < _COARSE * max(ratios.max() / len(logs), _MINOR)
    # The upper quantiles of a log-normal show its variance long before its sample variance does.
    middle, high = np.quantile(logs, [0.5, 0.9], method="higher")
    sd = min((high - middle) / ndtri(0.9), 10.0) if np.isfinite(middle) else 0.0
    variance, wanted = math.expm1(sd**2), variance_of(precision)
    cautious = _CAUTION * max(1 / wanted, _FEW)
    needed = variance * max(1 / wanted, min(_FOR_SKEW * (variance + 3) ** 2, cautious))
    most = _CAUTION * cautious / effective
    return min(max(needed / len(logs), 2.0 * is_lone), most)


def shortfall(logs: Floats, precision: float) -> float:
    """Return the replicates needed over those made: at most 1 if they are enough."""
    error = pool_replicates(logs)[1]
    by_error = min(error / precision, 1e100) ** 2 if np.isfinite(error) else _MOST_GROWTH
    return max(by_error, tail_shortfall(logs, precision))


def next_count(logs: Floats, precision: float) -> int:
    """Return the replicates to have at the next look, which are no more if these are enough."""
    if (factor := shortfall(logs, precision)) <= 1:
        return len(logs)
    return math.ceil(len(logs) * min(max(_SPARE * factor, _LEAST_GROWTH), _MOST_GROWTH))
