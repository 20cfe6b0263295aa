"""Probes along single coordinates: how wide the top is, and whether it lies at the end of a range.

Coordinates that no unit reads together are probed by the same filters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmc.inference._base.replicates import pool
from seqmc.inference._maximum.polish.filters import Filters
from seqmc.inference._maximum.polish.region import Indices
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._method.fitting import Flags, Floats

#: The widest design on the scale of a logarithm or a logit, over which a polynomial will do.
WIDEST = 0.7
#: The most times that a width is tried, and the factor within which it is then right.
_TRIES, _NEAR = 8, 3.0
#: A scan looks so many of the widest designs away. The last is counted from the prior's centre too.
_RUNGS = (2.5, 6.0, 12.0)
#: It also looks so many from the prior's centre.
_BACK = (0.0, 1.5, 3.0, 4.5)
#: Heights within so many nats are level. Beyond this error, none are compared.
_LEVEL, _UNSURE = 0.03, 0.35


class Coordinates(NamedTuple):
    """How a chart's coordinates reach the filters."""

    #: (unit, coordinate): whether the unit reads it.
    read: Flags
    #: Whether it goes through a transform, and so has a natural scale of 1.
    curved: Flags

    @classmethod
    def of(cls, surface: Surface, point: Floats, rng: np.random.Generator) -> Coordinates:
        """Find out from the derivatives at some points."""
        shifts = np.minimum(surface.chart.scales, 1) * rng.normal(0, 0.1, (3, len(point)))
        slopes = surface.row_jacobians(np.vstack([point, point + shifts]))
        valid = np.isfinite(slopes)
        first, slopes = slopes[:, :1], np.where(valid, slopes, slopes[:, :1])
        curved = ~np.isclose(slopes, first, rtol=1e-9, atol=0, equal_nan=True)
        return cls((slopes != 0).any(axis=(1, 2)), np.asarray(curved.any(axis=(0, 1, 2))))

    @property
    def reads(self) -> list[Indices]:
        """The coordinates that each unit reads."""
        return [np.flatnonzero(each) for each in self.read]

    def colours(self, which: Sequence[int]) -> list[list[int]]:
        """Sort coordinates into groups within which no two have a unit in common."""
        groups: list[list[int]] = []
        for j in which:
            free = (each for each in groups if not self.read[self.read[:, j]][:, each].any())
            if (group := next(free, None)) is None:
                groups.append([j])
            else:
                group.append(j)
        return groups


def _moved(point: Floats, groups: list[list[int]], targets: Floats) -> Floats:
    """Return points (group * target, size) at which a group's coordinates are at their targets."""
    points = np.tile(point, (len(groups), len(targets), 1))
    for own, group in zip(points, groups, strict=True):
        own[:, group] = targets[:, group]
    return points.reshape(-1, len(point))


def _fall(centre: Floats, sides: Floats) -> float:
    """Estimate a unit's curvature times the squared width, from the terms of 2 + 2 filters."""
    if not np.isfinite(sides).all():
        return math.inf
    if not np.isfinite(centre).all():
        return 0.0
    # The steps' squared scores show curvature long before the total's second difference does.
    scores = (((sides[0] - sides[1]) ** 2).sum() - 1.5 * ((centre[0] - centre[1]) ** 2).sum()) / 4
    noise = math.sqrt(((centre[0] - centre[1]) ** 2).sum())
    return max(float(scores), abs(float(centre.sum() - sides.sum())) - 2 * noise, 0.0)


def widths(
    filters: Filters, coordinates: Coordinates, point: Floats, depth: float, budget: float
) -> tuple[Floats, Floats]:
    """Return for each coordinate the width at which its curvature is ``depth``, and its widest."""
    scales, curved = filters.work.surface.chart.scales, coordinates.curved
    widest = np.where(curved, WIDEST, 100 * scales)
    width = np.minimum(0.1 * np.minimum(scales, np.maximum(np.abs(point), 1)), widest)
    left, limit = list(range(len(point))), filters.spent + budget
    shrunk = np.zeros(len(point), bool)
    for _ in range(_TRIES):
        groups = coordinates.colours(left)
        sides = _moved(point, groups, np.array([point - width, point + width]))
        terms = filters.terms("sizing the top", np.vstack([point, point, sides]), 1)
        for k, group in enumerate(groups, 1):
            for j in group:
                units = (terms[u][:, 0] for u in np.flatnonzero(coordinates.read[:, j]))
                fall = sum(_fall(own[:2], own[2 * k : 2 * k + 2]) for own in units)
                factor = float(np.clip(math.sqrt(depth / max(fall, 1e-300)), 0.1, 2 * _NEAR))
                # Between a width that is level and one that falls off a cliff, keep the first.
                is_stuck = shrunk[j] and factor > _NEAR
                width[j] = min(width[j] * (1 if is_stuck else factor), widest[j])
                shrunk[j] |= factor < 1
                if is_stuck or 1 / _NEAR <= factor <= _NEAR or width[j] == widest[j]:
                    left.remove(j)
        if not left or filters.spent > limit:
            break
    return width, np.where(curved, WIDEST, np.maximum(scales, 3 * width))


class Scan(NamedTuple):
    """What lies along the weak coordinates."""

    bounds: Indices
    #: The point with its bounded coordinates at their ends, where those are no lower.
    point: Floats
    #: A place that is clearly higher, if one was seen.
    higher: Floats | None = None


def _level_side(places: Floats, level: Flags, alive: Flags, here: float, widest: float) -> int:
    """Return the one side, -1 or 1, on which a coordinate's scan is level to its end; or else 0.

    Far out, a density may overflow. So places without a height are passed over if they lie beyond
    a long level stretch, which may also be on the way there.
    """
    found = 0
    for side in (-1, 1):
        ahead = side * (places - here) / widest
        end = ahead[alive & (ahead > 0)].max(initial=0)
        stretch = end - ahead[level].min(initial=0)
        if level[(ahead > 0) & (ahead <= end)].all() and stretch >= 0.99 * _RUNGS[1]:
            found += side
    return found


def scan(
    filters: Filters,
    coordinates: Coordinates,
    point: Floats,
    weak: Flags,
    widest: Floats,
    budget: float,
) -> Scan:
    """Look far along each weak coordinate: for a level way to its end, or for higher ground."""
    surface, bounds = filters.work.surface, np.zeros(len(point), np.int64)
    groups, middle = coordinates.colours(np.flatnonzero(weak).tolist()), surface.chart.centre
    near, far, farthest = (np.outer([-1, 1], rung * widest) for rung in _RUNGS)
    farthest += [np.minimum(point, middle), np.maximum(point, middle)]
    # From a plateau, the way back shows only shortly before the top, which is likeliest here.
    back = middle + np.outer(_BACK, np.where(point < middle, -widest, widest))
    targets = np.vstack([farthest, point + far, point + near, (point + middle) / 2, back])
    variances = filters.variances @ coordinates.read
    affordable = int(budget / filters.cost / (len(groups) * len(targets) + 2))
    count = min(max(math.ceil(variances[weak].max(initial=0) / _LEVEL**2), 8), affordable, 32)
    if not groups or count < 2 or 1.5 * variances[weak].min() / count > _UNSURE**2:
        return Scan(bounds, point)
    points = np.vstack([point, point, _moved(point, groups, targets)])
    logs = filters.logs("looking at the bounds", points, count)
    here = pool(logs[:2].reshape(2 * count, -1))[0]
    there = logs[2:].reshape(len(groups), len(targets), count, -1)
    with np.errstate(invalid="ignore"):
        gains, noises = pool(np.moveaxis(there, 2, 0))[0] - here, there.var(axis=2, ddof=1) / count
    ended, higher, best = point.copy(), None, 0.0
    for own, noise, group in zip(gains, noises, groups, strict=True):
        for j in group:
            gain = np.nan_to_num(own[:, coordinates.read[:, j]].sum(axis=1), nan=-np.inf)
            error = math.sqrt(1.5 * variances[j] / count)
            if error > _UNSURE:
                continue
            # A filter may be far noisier there than here.
            sure = gain - 3 * np.fmax(error, np.sqrt(noise[:, coordinates.read[:, j]].sum(axis=1)))
            if sure.max() > max(2 * _LEVEL, best):
                best, higher = sure.max(), point.copy()
                # Of places that are about as high, a near one leaves the way back open.
                high = targets[sure >= best - _LEVEL, j]
                higher[j] = high[np.argmin(np.abs(high - point[j]))]
            level = gain > -_LEVEL - 3 * error
            bounds[j] = _level_side(targets[:, j], level, np.isfinite(gain), point[j], widest[j])
            end = 2 + int(bounds[j] > 0)
            if bounds[j] and gain[end] > 0 and abs(point[j] - middle[j]) < _RUNGS[2] * widest[j]:
                ended[j] = targets[end, j]
    return Scan(bounds, ended, higher)


def walls(surface: Surface, point: Floats, margins: Floats) -> Indices:
    """Return -1 or 1 for each untransformed coordinate whose support ends within its margin."""
    steps = np.diag(margins)
    rows = surface.rows(np.vstack([point - steps, point + steps]))
    below, above = ~np.isfinite(rows).all(axis=(0, 2)).reshape(2, -1)
    return np.asarray(above.astype(np.int64) - below)
