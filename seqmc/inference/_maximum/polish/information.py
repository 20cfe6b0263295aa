"""The information at the top, with what is only noise or the bend of a ridge taken out.

A straight line leaves a ridge that bends, so the likelihood falls along it even if the ridge is
level. That fall is quartic, and a surface fitted in many directions takes some of it for a
curvature. The weakest directions are therefore measured again by themselves, at several distances.
"""

from __future__ import annotations

import math

import numpy as np

from seqmc.inference._maximum.polish.filters import Filters
from seqmc.inference._maximum.polish.height import rough_heights
from seqmc.inference._maximum.polish.region import Fit, Indices
from seqmc.inference._method.fitting import Floats

#: A curvature within so many errors of zero is none.
_ERRORS = 2.5
#: Below this eigenvalue, with a diagonal of 1, a direction is a ridge. So many are measured again.
_RIDGE, _RIDGES = 0.3, 3
#: Where a line is measured, in widths of the design, and with how many filters at each place.
_PLACES, _REPEATS = np.array([-2.4, -1.6, -0.9, -0.2, 0.0, 0.2, 0.9, 1.6, 2.4]), 16
#: The share of a false curvature that is left because the point is not quite on the ridge's crest.
_OFF_CREST = 0.15


def _along(filters: Filters, centre: Floats, way: Floats) -> tuple[float, float]:
    """Return the curvature at the centre of a line, beside its higher terms, and the error."""
    heights, errors = rough_heights(
        filters, "following a ridge", centre + np.outer(_PLACES, way), _REPEATS
    )
    if not np.isfinite(heights).all():
        return math.nan, math.inf
    errors = np.hypot(np.maximum(errors, np.median(errors)), 0.01 * (heights.max() - heights))
    solver = np.linalg.pinv(np.vander(_PLACES, 5, increasing=True) / errors[:, None])[2]
    return float(-2 * solver @ ((heights - heights.max()) / errors)), 2 * math.hypot(*solver)


def information_at(
    filters: Filters, fit: Fit, bounds: Indices, budget: float
) -> tuple[Floats, float]:
    """Return the information, and the error of its least eigenvalues once its diagonal is 1."""
    information, errors = fit.information()
    # Scaled to 1, a diagonal that is only noise would pass for a curvature.
    noise = np.abs(information.diagonal()) < _ERRORS * errors.std(axis=0).diagonal()
    information = np.where(noise | noise[:, None], 0.0, information)
    kept = np.flatnonzero(~noise & (bounds == 0))
    if not len(kept):
        return information, fit.blur
    block, scales = np.ix_(kept, kept), np.sqrt(np.abs(information.diagonal()[kept]))
    values, vectors = np.linalg.eigh(information[block] / np.outer(scales, scales))
    ways = np.zeros((len(bounds), len(kept)))
    ways[kept] = vectors / scales[:, None]
    each = ((errors @ ways) * ways).sum(axis=1).std(axis=0)

    ridges = np.flatnonzero((values < _RIDGE) & (values > _ERRORS * each))[:_RIDGES]
    affordable = budget / (max(len(ridges), 1) * len(_PLACES) * _REPEATS)
    filters.resize(0.01 / len(filters.units), affordable, math.inf)
    # A line is no use unless it is about as precise as the fit.
    for k in ridges if filters.cost <= affordable and filters.variances.sum() < 1 else ():
        width = 1 / np.linalg.norm(np.linalg.solve(fit.region.axes, ways[:, k]))
        width = max(width, min(math.sqrt(0.2 / values[k]), 3 * width))
        found, error = np.divide(_along(filters, fit.region.centre, width * ways[:, k]), width**2)
        if found < values[k] - 2 * error:
            lost, found = values[k] - max(found, 0), max(found, 0)
            information[block] -= lost * np.outer(vectors[:, k] * scales, vectors[:, k] * scales)
            values[k], each[k] = found, math.hypot(error, _OFF_CREST * lost)
    flat = values < _ERRORS * each
    return information, float(each[flat].max() if flat.any() else each[np.argmin(values)])
