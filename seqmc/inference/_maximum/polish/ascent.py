"""The last few nats: rounds of measuring a region, fitting it, and moving to the top of the fit.

While the top lies outside the region, rounds are small and the region travels. Once it lies inside,
rounds grow until the expected shortfall and the curvature's error are small, or the work is spent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmc.inference._maximum.polish.axes import Coordinates, scan, walls, widths
from seqmc.inference._maximum.polish.filters import Filters
from seqmc.inference._maximum.polish.region import Fit, Indices, Region, fit_region
from seqmc.inference._maximum.polish.response import Heights, filter_variance, paired
from seqmc.inference._method.fitting import Flags, Floats

#: The most rounds, and the most points in one.
_ROUNDS, _POINTS = 30, 128
#: The radii of the design that a step may go: at first, at most, and with the top still inside.
_REACH, _FARTHEST, _INSIDE = 1.5, 4.0, 0.8
#: The variance of a filter that is wanted at first, and the most that saving work may lead to.
_STEADY, _TOLERABLE = 0.25, 4.0
#: Until this share of the work is spent, the aims are so many times as strict.
_CHEAP, _EAGER = 0.12, 4.0
#: Beyond this share, no more is spent for the curvature alone: a surface with steps has none.
_FOR_CURVATURE = 0.3
#: While so many nats are expected to be left, so many times the work may be spent on top.
_FAR_BELOW, _OVERTIME = 1.5, 2.5
#: The narrowest that roughness can make a region, relative to what its noise asks for.
_NARROWEST = 0.2


class Aim(NamedTuple):
    """When to stop."""

    #: The expected shortfall in nats, and the curvature's relative error.
    shortfall: float
    blur: float
    #: The work that may be spent, unless even the fewest rounds take more.
    budget: float
    fewest_rounds: int


class Top(NamedTuple):
    """Where an ascent ended."""

    point: Floats
    bounds: Indices
    #: The last fit, and the nats by which it expects the point to be too low.
    fit: Fit | None
    shortfall: float
    #: Whether the fit's top lay inside the region, without which that is only a lower limit.
    arrived: bool
    rounds: int


def round_points(coordinates: Coordinates) -> int:
    """Return the points of a first round."""
    size = int(coordinates.read.sum(axis=1).max(initial=0))
    return max(min(4 * size + 6, size + 16), 3 * size // 2 + 4)


def size_for_rounds(filters: Filters, coordinates: Coordinates, aim: Aim) -> None:
    """Give the filters the size at which an ascent begins."""
    runs = 4 * (aim.fewest_rounds + 1) * round_points(coordinates)
    filters.resize(_STEADY / math.sqrt(len(filters.units)), aim.budget / runs, _TOLERABLE)


@dataclass
class Ascent:
    """An ascent from one place."""

    filters: Filters
    coordinates: Coordinates
    aim: Aim

    def __post_init__(self) -> None:
        self._surface, self._count = self.filters.work.surface, round_points(self.coordinates)
        self._heights: list[Heights] = []
        self._rng = self.filters.work.rng("ascent", self.filters.runs)
        self._narrowing, self._reach, self._rounds = 1.0, _REACH, 0

    @property
    def _noise(self) -> float:
        """The standard deviation of a typical unit's height."""
        return math.sqrt(self.filters.variances.mean() / 2)

    @property
    def _depth(self) -> float:
        # A wide design drowns the noise, and a narrow one the terms that are not fitted.
        return float(np.clip(3 * self._noise, 0.3, 1.5)) * self._narrowing**2

    @property
    def _left(self) -> float:
        return self._limit - self.filters.spent

    def run(self, point: Floats) -> Top:
        """Climb from a point, and again from any higher ground that is seen from the top."""
        filters = self.filters
        self._start = start = filters.spent
        least = 2 * self.aim.fewest_rounds * self._count * filters.cost
        budget = max(self.aim.budget, least)
        self._overtime = _OVERTIME * budget
        for _ in range(3):
            width, self._widest = widths(filters, self.coordinates, point, self._depth, budget / 4)
            self._limit = max(start + budget, filters.spent + least)
            top = self._rise(Region(point, np.diag(width), self._depth, self.coordinates.reads))
            if top.fit is None:
                return top
            weak, spare = self._weak(top.fit), self.aim.budget / 4
            seen = scan(filters, self.coordinates, top.point, weak, self._widest, spare)
            if seen.higher is None:
                break
            point, self._heights = seen.higher, []
        else:
            return top._replace(point=point, arrived=False)
        margins = 0.3 * np.linalg.norm(top.fit.region.axes, axis=1)
        bounds = np.where(seen.bounds, seen.bounds, walls(self._surface, top.point, margins))
        return top._replace(point=seen.point, bounds=bounds)

    def _weak(self, fit: Fit) -> Flags:
        """Flag the coordinates along which the likelihood may level off."""
        information, errors = fit.information()
        least = information.diagonal() - 2 * errors.diagonal(axis1=1, axis2=2).std(axis=0)
        return np.asarray(least * self._widest**2 < 0.5)

    def _measure(self, region: Region) -> float:
        """Add a round's heights. Return their median, which is -inf if the centre is dead."""
        points = self._design(region)
        terms = self.filters.terms("polishing", points, 2)
        new = [paired(points, *each) for each in zip(terms, self.filters.particles, strict=True)]
        pairs = zip(self._heights, new, strict=False)
        self._heights = [old.joined(own) for old, own in pairs] or new
        self._rounds += 1
        logs = np.array([each.sum(axis=2) for each in terms])
        totals = logs.max(axis=2).sum(axis=0)
        alive = np.isfinite(totals)
        if alive.mean() < (0.3 if alive[0] else 0.8):
            return -math.inf
        for unit, own in enumerate(logs):
            self.filters.observe(unit, filter_variance(own))
        return float(np.median(totals[alive]))

    def _step(self, fit: Fit) -> tuple[Fit, Floats, bool]:
        """Go to the fit's top, and fit again about that, where the cubic terms have their say."""
        origin = fit.region
        for turn in range(3):
            fit, point, free = self._supported_step(fit, origin)
            if turn == 2 or not free or fit.region.distance(point) < 0.05:
                break
            if (again := fit_region(origin.at(point), self._heights, self._rng)) is None:
                break
            fit = again
        return fit, point, free

    def _is_valid(self, points: Floats) -> Flags:
        return np.asarray(np.isfinite(self._surface.rows(points)).all(axis=(0, 2)))

    def _last_valid(self, start: Floats, end: Floats) -> Floats:
        points = start + np.outer(np.linspace(1, 0, 65), end - start)
        return np.asarray(points[np.argmax(self._is_valid(points))])

    def _supported_step(self, fit: Fit, origin: Region) -> tuple[Fit, Floats, bool]:
        """Step within the supports that have no transform, holding coordinates at their ends."""
        start = edge = fit.region.centre
        while True:
            point, free = fit.step(origin, self._reach)
            point = np.where(np.isin(np.arange(len(start)), fit.held), edge, point)
            if self._is_valid(point[None])[0]:
                return fit, point, free
            leaving = np.flatnonzero(~self._is_valid(start + np.diag(point - start)))
            if not (new := [j for j in leaving.tolist() if j not in fit.held]):
                return fit, self._last_valid(start, point), False
            fit, edge = fit._replace(held=(*fit.held, *new)), edge.copy()
            for j in new:
                edge[j] = self._last_valid(start, start + np.diag(point - start)[j])[j]

    def _design(self, region: Region) -> Floats:
        """Return a round's points, the centre first. Those outside a support are mirrored."""
        shifts = region.design(self._count - 1, self._rng) - region.centre
        shifts[~self._is_valid(region.centre + shifts)] *= -1
        if (outside := ~self._is_valid(region.centre + shifts)).any():
            sides = walls(self._surface, region.centre, np.abs(shifts).max(axis=0))
            shifts[outside] *= np.where(shifts[outside] * sides > 0, -1, 1)
        return np.vstack([region.centre, region.centre + shifts])

    def _rise(self, region: Region) -> Top:
        zeros = np.zeros(len(region.centre), np.int64)
        top, last, level = Top(region.centre, zeros, None, math.nan, False, 0), region, -math.inf
        for turn in range(_ROUNDS):
            median = self._measure(region)
            slack = region.depth * len(zeros) + 3 * math.sqrt(self.filters.variances.sum()) + 1
            is_lower = median == -math.inf or median < level - slack
            fit = None if is_lower else fit_region(region, self._heights, self._rng)
            if fit is None:
                # The step or the design has gone too far, so go back and be more modest.
                self._reach = max(self._reach / 2, _INSIDE)
                self._narrowing = max(self._narrowing * 0.7, _NARROWEST)
                region = last = last.scaled(0.7)
                top, level = top._replace(point=last.centre, arrived=False), -math.inf
            else:
                fit, point, free = self._step(fit)
                inside = free and region.distance(point) <= _INSIDE
                top = Top(point, zeros, fit, fit.shortfall(point), inside, self._rounds)
                need = self._need(top.shortfall, fit.blur)
                if inside and turn + 1 >= self.aim.fewest_rounds and need <= 1:
                    break
                if inside and turn:
                    self._grow(need)
                wider = not free and median > level > -math.inf
                self._reach = min(1.5 * self._reach, _FARTHEST) if wider else _REACH
                self._adapt(fit)
                last, level = region, median
                region = fit.reshaped(self._widest * self._narrowing, self._depth).at(point)
            overtime = self._overtime if top.shortfall > _FAR_BELOW else 0.0
            affordable = round((self._left + overtime) / self.filters.cost / 2)
            if affordable < round_points(self.coordinates):
                break
            # Overtime is spent a little at a time, since it ends as soon as the top is near.
            usual = max(round(self._left / self.filters.cost / 2), round_points(self.coordinates))
            self._count = min(self._count, usual)
        if top.fit is not None and not top.arrived and last.distance(top.point) > _INSIDE:
            # No filter has been that far.
            share = _INSIDE / last.distance(top.point)
            point = last.centre + share * (top.point - last.centre)
            top = top._replace(point=point, shortfall=top.fit.shortfall(point))
        return top._replace(rounds=self._rounds)

    def _need(self, shortfall: float, blur: float) -> float:
        """Return the factor by which the aims ask for more heights than there are."""
        spent = (self.filters.spent - self._start) / self.aim.budget
        sharper = (blur / self.aim.blur) ** 2 if spent < _FOR_CURVATURE else 0.0
        return max(shortfall / self.aim.shortfall, sharper) * (_EAGER if spent < _CHEAP else 1)

    def _adapt(self, fit: Fit) -> None:
        """Narrow the region while it is rougher than it is noisy, and widen it again after."""
        spread = fit.region.depth * math.sqrt(max(map(len, fit.region.reads)))
        if fit.roughness > max(1.5 * self._noise, 0.4 * spread):
            self._narrowing = max(self._narrowing * 0.7, _NARROWEST)
        elif fit.roughness < 0.5 * self._noise:
            self._narrowing = min(self._narrowing / 0.8, 1.0)

    def _grow(self, need: float) -> None:
        """Make the next round larger: by particles while filters are noisy, and else by points."""
        filters = self.filters
        is_steady = filters.variances.mean() < _STEADY / 8
        if need > 2 and (not is_steady or self._count >= _POINTS):
            before, room = filters.particles, self._left / (6 * self._count)
            filters.resize(filters.variances.mean() / 3, min(4 * filters.cost, room), math.inf)
            filters.particles = list(map(max, before, filters.particles))
            if filters.particles != before:
                return
        self._count = max(min(int(self._count * min(max(need, 1), 2)), _POINTS), self._count)
