"""How to move a point so that the target takes a given value.

Best is one direction along which the target rises through its whole range from every point. Then
each choice of the other coordinates meets each value exactly once, and the search has no walls. One
coordinate does for a parameter or a ratio; a sum of positive parameters needs all of them at once.
A target without such a direction, such as a square, is followed along its gradient from each start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from seqmc._errors import ModelError
from seqmc.inference._maximum.chart import Chart
from seqmc.inference._maximum.profiles.scale import Scale
from seqmc.inference._maximum.profiles.target import Target
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

_OUTWARD = 2.0 ** np.concatenate([np.arange(-4, 10, 0.5), np.arange(10, 63, 4)])
#: The distances at which the target is read along a line.
_LINE = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])
_DRAWS, _LINES, _SINGLES = 256, 16, 8
_QUANTILES = [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98]


@dataclass(frozen=True)
class Route:
    """A target, its range, and the way to its values."""

    target: Target
    #: The coordinates that it depends on.
    columns: tuple[int, ...]
    #: The direction that serves everywhere, if there is one.
    direction: Floats | None
    scale: Scale
    #: Some of its quantiles under the priors, symmetric about the median.
    quantiles: Floats

    @property
    def spread(self) -> float:
        """Its interquartile range under the priors."""
        return float(self.quantiles[4] - self.quantiles[2]) or float(np.ptp(self.quantiles)) or 1.0

    def direction_at(self, chart: Chart, point: Points) -> Floats:
        """Return a direction in which the target rises at a point."""
        if self.direction is not None:
            return self.direction
        gradient = self.target.gradient(chart, point) * chart.scales
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(chart.scales * gradient / np.linalg.norm(gradient))

    def moved(self, chart: Chart, point: Points, value: float) -> Points | None:
        """Return a point near this one at which the target has the value, if one is found."""
        for _ in range(1 if self.direction is not None else 30):
            direction = self.direction_at(chart, point)
            distance, met = self._distance(chart, point, direction, value)
            point = point + distance * direction
            if met or not distance:
                return point if met else None
        return None

    def _distance(
        self, chart: Chart, point: Points, direction: Floats, value: float
    ) -> tuple[float, bool]:
        """Return the way along a line to the nearest root, or else to the nearest miss."""
        line = _LINE if self.direction is not None else _LINE[np.abs(_LINE) < 100]
        for _ in range(14):
            misses = self.target.at(chart, point + line[:, None] * direction) - value
            rising = np.flatnonzero((misses[:-1] <= 0) & (misses[1:] >= 0))
            gaps = np.nan_to_num(np.abs(misses), nan=np.inf)
            best = int(np.lexsort([np.abs(line), gaps])[0])
            distance, gap = float(line[best]), gaps[best]
            if len(rising):
                first = rising[np.argmin(np.abs(line[rising] + line[rising + 1]))]
                line = np.linspace(line[first], line[first + 1], 33)
            else:
                line = np.linspace(line[max(best - 1, 0)], line[min(best + 1, len(line) - 1)], 33)
        # A jump over the value is no root.
        return distance, bool(gap <= 1e-10 * max(abs(value), self.spread))


def _directions(chart: Chart, gradients: Floats, columns: list[int]) -> Iterator[Floats]:
    """Yield single coordinates, the most telling first, and then combinations."""
    scales, usual = chart.scales, np.median(gradients, axis=0)
    telling = np.abs(gradients[0]) * np.minimum(scales, 1) + 1e-3 * np.abs(usual)
    for column in sorted(columns, key=lambda each: -telling[each])[:_SINGLES]:
        yield np.sign(usual) * scales * (np.arange(chart.size) == column)
    for gradient in (usual, *gradients[:2]):
        signs = np.sign(gradient) * (np.abs(gradient) > 1e-12 * np.abs(gradient).max())
        yield from (signs, signs * scales)


def _limit(line: Floats, spread: float) -> float:
    """Return where the values along a line tend to."""
    before, last = line[~np.isnan(line)][-2:]
    settled = math.isfinite(last) and abs(last - before) <= 1e-12 * spread
    return float(last) if settled else math.copysign(math.inf, last - line[len(line) // 2])


def _whole_range(lines: Floats, spread: float) -> Scale | None:
    """Return the range, if every line rises through the same one."""
    if (np.count_nonzero(~np.isnan(lines), axis=1) < 3).any():
        return None
    if (np.diff(lines) < -1e-9 * np.minimum(np.abs(lines[:, 1:]), 1e300)).any():
        return None
    limits = np.array([[_limit(line[::-1], spread), _limit(line, spread)] for line in lines])
    if not np.allclose(limits, limits[0], 1e-12, 1e-12 * spread) or limits[0, 0] >= limits[0, 1]:
        return None
    return Scale(*limits[0].tolist())


def _least(
    chart: Chart, target: Target, columns: list[int], points: Points, sign: int, spread: float
) -> float:
    """Search for the least value of ``sign`` times the target, from the best of some points."""
    values = np.nan_to_num(sign * target.at(chart, points), nan=np.inf)
    point = points[np.argmin(values)].copy()

    def objective(own: Floats) -> float:
        point[columns] = own
        return float(np.nan_to_num(sign * target.at(chart, point) / spread, nan=np.inf))

    least = values.min() / spread
    if least > -1e12:
        options = {"xatol": 1e-12, "fatol": 1e-12, "maxfev": 1000}
        least = optimize.minimize(
            objective, point[columns], method="Nelder-Mead", options=options
        ).fun
    digits = 8 - math.floor(math.log10(spread))
    return round(float(least * spread), digits) if least > -1e12 else -math.inf


@np.errstate(all="ignore")
def find_route(chart: Chart, target: Target, top: Points) -> Route:
    """Try directions on lines through the maximum and through draws from the prior."""
    columns = target.sources(chart)[0]
    points = np.vstack([top, np.zeros(chart.size), chart.draw(_DRAWS, np.random.default_rng(0))])
    values, gradients = target.at(chart, points), target.gradient(chart, points)
    usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    if not usable.any() or not gradients[usable].any():
        raise ModelError(
            f"Cannot profile {target.label!r}: it does not change smoothly with the parameters. "
            "Profile a quantity that it is computed from."
        )
    # Without the maximum, these are the same for all data, and so is the code that is compiled.
    drawn = values[1:][usable[1:]] if usable[1:].any() else values[:1]
    points, quantiles = points[usable], np.quantile(drawn, _QUANTILES)
    spread = float(quantiles[4] - quantiles[2]) or float(np.ptp(values[usable])) or 1.0
    seen = [points]
    for direction in _directions(chart, gradients[usable], columns):
        lines = points[:_LINES, None] + _LINE[:, None] * direction
        if scale := _whole_range(target.at(chart, lines), spread):
            return Route(target, tuple(columns), direction, scale, quantiles)
        seen.append(lines[:4].reshape(-1, chart.size))
    low, high = (s * _least(chart, target, columns, np.vstack(seen), s, spread) for s in (1, -1))
    return Route(target, tuple(columns), None, Scale(low + 0.0, high + 0.0), quantiles)
