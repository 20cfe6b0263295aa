"""Following a profile outward from the maximum, in rounds of searches.

Each point starts from its neighbours, which keeps it on their ridge, and some also start afresh,
which finds higher ridges. A point that has leapt to one hands it on to its neighbours.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from seqmc.inference._maximum.found import Found
from seqmc.inference._maximum.profiles import placing
from seqmc.inference._maximum.profiles.points import SAME, Order, Point, Setting, margin, solve
from seqmc.inference._maximum.profiles.reading import Reading, read
from seqmc.inference._maximum.profiles.route import find_route
from seqmc.inference._maximum.profiles.smoothing import plain_cutoff
from seqmc.inference._maximum.profiles.target import Target
from seqmc.inference._maximum.work import Work
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: The growth in depth from one point to the next, for exact heights and for noisy ones.
_EXACT_STRIDE, _NOISY_STRIDE = 0.7, 1.0
#: The points of a noisy profile's stretch, and one in how many outward ones also starts afresh.
_SMOOTHED, _FRESH_EVERY = 18, 3
#: The most rounds of one stage, and the most times that all stages are gone through.
_ROUNDS, _PASSES = 40, 4


class Tracing:
    """The points of a profile so far, and the ways to add to them.

    Attributes
    ----------
    points : list of Point
        By increasing value.
    first, top : Point
        The maximum that it began at, and the highest that is known now.
    """

    def __init__(self, work: Work, found: Found, target: Target, level: float) -> None:
        self.work, self.found, self.level = work, found, level
        self.chart, self.exact = found.surface.chart, found.surface.deterministic
        summit = found.summit
        self.route = route = find_route(self.chart, target, summit.point)
        tried = sorted(found.tried, key=lambda each: -each[1]) or [({}, math.inf, 0.0)]
        self.settings = [Setting(held, height + margin(mcse, mcse)) for held, height, mcse in tried]
        value = float(target.at(self.chart, summit.point))
        self.first = self.top = Point(value, summit.log_likelihood, summit.mcse, summit.point)
        self.points = [self.top]
        self.limits = route.scale.limits(float(np.median(route.quantiles)), route.spread, value)
        self.cutoff = plain_cutoff(level)
        self.stride = _EXACT_STRIDE if self.exact else _NOISY_STRIDE
        self.step = self._first_step()
        #: Whether the heights of deep points are wanted too.
        self._deep = False
        #: The values from which the target has been let go, or at which that has ended.
        self._released = {value}
        self._mended: set[float] = set()
        self._orders = 0

    def _first_step(self) -> float:
        """Guess the length of a stride from the curvature, but trust no long one."""
        route, summit = self.route, self.found.summit
        longest = 0.5 if route.scale.bounds else route.spread / 2
        if summit.information is None or not np.isfinite(summit.information).all():
            return longest / 3
        gradient = route.target.gradient(self.chart, summit.point)
        variance = gradient @ np.linalg.pinv(summit.information, hermitian=True) @ gradient
        gaps = np.array([self.top.value - route.scale.low, route.scale.high - self.top.value])
        if not (variance > 0 and gaps.min() > 0) or summit.bounds[list(route.columns)].any():
            return longest / 3
        slope = (1 / gaps).sum() if route.scale.bounds else 1.0
        return float(np.clip(self.stride * slope * math.sqrt(variance), 1e-6 * longest, longest))

    def place(self, values: float | Iterable[float]) -> Floats:
        """Return the places of values. Those beyond the limits count as on them."""
        return np.clip(self.route.scale.place(values), *self.limits)

    @property
    def places(self) -> Floats:
        """The place of each point."""
        return self.place([each.value for each in self.points])

    @property
    def depths(self) -> Floats:
        """The depth of each point. The luckiest of noisy heights would exaggerate them."""
        ceiling = max(each.height - each.mcse for each in self.points)
        return placing.depths_of(ceiling - np.array([each.height for each in self.points]))

    @property
    def cut(self) -> float:
        """The depth of the cut-off."""
        return math.sqrt(2 * self.cutoff)

    @property
    def floor(self) -> float:
        """The height below which a point has no bearing on the interval."""
        return self.top.height - (self.cut + placing.DEEP) ** 2 / 2

    def _starts(self, value: float) -> Points:
        """Return starts at the neighbours, and on the line through them, which follows a ridge."""
        alive = [each for each in self.points if each.height > -math.inf]
        offsets = self.place([each.value for each in alive]) - self.place(value)
        at = int(np.searchsorted(offsets, 0))
        first = min(max(at - 1, 0), max(len(alive) - 2, 0))
        pair = sorted(range(len(alive))[first : first + 2], key=lambda each: abs(offsets[each]))
        near, other = alive[pair[0]].point, alive[pair[-1]].point
        if len(pair) == 1:
            return near[None]
        share = np.clip(offsets[pair[0]] / (offsets[pair[0]] - offsets[pair[1]]), -10, 1)
        on_line = near + share * (other - near)
        if share <= 0:
            return np.array([near, on_line])
        return np.array([near, other] if self.exact else [near, other, on_line])

    def _order(self, value: float | None, starts: Points, fresh: int) -> Order:
        floor = -math.inf if self._deep else self.floor
        settings = {i: x for i, x in enumerate(self.settings) if not i or x.ceiling > floor}
        return Order(self.route, value, starts, fresh, settings)

    def _run(self, stage: str, orders: list[Order]) -> list[Point]:
        return [Point(**each) for each in self.work.map(stage, solve, orders)]

    def _keep(self, new: Point) -> bool:
        """Add a point. Where there is one already, it must be higher. Tell whether it was kept."""
        same = np.flatnonzero(np.abs(self.places - self.place(new.value)) <= 1e-9 * self.step)
        if len(same) and not new.tops(self.points[same[0]]):
            return False
        others = [each for at, each in enumerate(self.points) if at not in same]
        self.points = sorted([*others, new], key=lambda each: each.value)
        return True

    def _hand_on(self, leapt: list[Point]) -> None:
        """Search again beside each of these points, from it, and so on while that helps."""
        for _ in range(_ROUNDS):
            orders = [
                self._order(self.points[other].value, each.point[None], 0)
                for at, each in enumerate(self.points)
                if any(each is one for one in leapt)
                for other in (at - 1, at + 1)
                if 0 <= other < len(self.points)
            ]
            if not orders:
                return
            leapt = [each for each in self._run("other ridges", orders) if self._keep(each)]

    def add(self, stage: str, values: Iterable[float], fresh: bool = True) -> None:
        """Search at some values."""
        orders = []
        for value in values:
            self._orders += 1
            count = fresh and (self.exact or not self._orders % _FRESH_EVERY)
            orders.append(self._order(float(value), self._starts(value), int(count)))
        self._hand_on([x for x in self._run(stage, orders) if self._keep(x) and x.leapt])

    def _repeat(self, stage: str, plan: Callable[[int], list[float]], fresh: bool = True) -> None:
        for turn in range(_ROUNDS):
            if not (places := plan(turn)):
                return
            self.add(stage, self.route.scale.value(places), fresh)
            self._mend()

    def _mend(self) -> None:
        """Search again at the foot of each cliff, from its top. It may be a search that failed."""
        orders = []
        for at in placing.cliffs(self.places, self.depths, self.cut):
            foot, top = sorted(self.points[at : at + 2], key=lambda each: each.height)
            if top.tops(foot) and foot.attained and foot.value not in self._mended:
                self._mended.add(foot.value)
                orders.append(self._order(foot.value, top.point[None], 1))
        self._hand_on([each for each in self._run("cliffs", orders) if self._keep(each)])

    def walk(self) -> None:
        """Follow the profile down from each of its heights."""

        def plan(turn: int) -> list[float]:
            sizes = self.cut + placing.BEYOND, self.stride, self.step
            return placing.outward(self.places, self.depths, self.limits, *sizes, turn % 2 == 0)

        self._repeat("points", plan)

    def visit(self, values: Floats) -> None:
        """Search at the user's values, outward from the maximum."""
        self._deep = True
        sides = values[values < self.top.value][::-1], values[values >= self.top.value]
        for first in range(0, max(map(len, sides)), 3):
            self.add("points", [value for side in sides for value in side[first : first + 3]])
        self._mend()

    def scout(self, ends: list[Point]) -> None:
        """Look for other pieces: where climbs have ended, and across the prior if that is cheap."""
        orders = [
            Order(self.route, None, self.top.point[None], 2, {number: setting})
            for number, setting in enumerate(self.settings)
            if number and setting.ceiling > self.floor
        ]
        ends = [*ends, *self._run("discrete values", orders)]
        for end in sorted(ends, key=lambda each: -each.height):
            heights = np.maximum([each.height for each in self.points], self.floor)
            known = np.interp(self.place(end.value), self.places, heights, self.floor, self.floor)
            # A chord lies below the curve, by up to this much.
            if end.height > known + self.stride**2 / 2 + margin(end.mcse, self.top.mcse):
                [new] = self._run("other hills", [self._order(end.value, end.point[None], 0)])
                self._hand_on([new] * self._keep(new))
        if self.exact:
            places, (first, last) = self.place(self.route.quantiles), self.places[[0, -1]]
            outside = places[(places < first - self.step) | (places > last + self.step)]
            self.add("far points", self.route.scale.value(np.unique(outside)))

    def release(self) -> bool:
        """Let go of the target where the profile has a new peak. Tell whether any was found."""
        points, edge = self.points, dataclasses.replace(self.top, height=-math.inf)
        highest = max(points, key=lambda each: each.height)
        peaks = [highest] * highest.tops(self.top)
        if self.exact:
            beside = zip([edge, *points], points, [*points[1:], edge], strict=False)
            peaks += [b for a, b, c in beside if b.tops(a) and b.tops(c) and b is not highest]
        peaks = [each for each in peaks if each.value not in self._released]
        orders = [
            Order(self.route, None, x.point[None], 0, {x.setting: self.settings[x.setting]})
            for x in peaks
        ]
        changed = False
        for peak, new in zip(peaks, self._run("climbing again", orders), strict=True):
            self._released |= {peak.value, new.value}
            best = peak if peak.tops(new) else new
            if best.tops(self.top):
                self.top, changed = best, True
                # The bound was that of a lower hill.
                self.settings = [x._replace(ceiling=math.inf) for x in self.settings]
            if best is new and new.height > self.floor and self._is_news(new) and self._keep(new):
                self._hand_on([new])
                changed = True
        return changed

    def _is_news(self, peak: Point) -> bool:
        """Tell whether a peak is higher than the point nearest to it."""
        nearest = self.points[np.argmin(np.abs(self.places - self.place(peak.value)))]
        return peak.height > nearest.height + SAME / 10

    def sharpen(self) -> None:
        """Close in on the crossings of an exact profile."""

        def plan(turn: int) -> list[float]:
            return placing.closer(self.places, self.depths, self.cut, turn > 2 and turn % 3 != 1)

        self._repeat("crossings", plan, fresh=False)

    def fill(self) -> None:
        """Give each stretch of a noisy profile enough points to smooth."""
        values, depths = np.array([each.value for each in self.points]), self.depths
        runs, scale = placing.stretches(depths, self.cut), self.route.scale
        new = [x for at in runs for x in placing.filling(values[at], depths[at], scale, _SMOOTHED)]
        self.add("points", new, fresh=False)
        self._mend()

    def read(self) -> Reading:
        """Return the interval that the points give."""
        return read(self.points, self.route.scale, self.limits, self.level, self.exact)

    def trace(self, values: Floats | None, ends: list[Point]) -> Reading:
        """Add points until the interval is known, or else the user's, and return it."""
        if values is not None:
            self.visit(values)
        else:
            self.walk()
            self.scout(ends)
        for _ in range(_PASSES):
            moved = self.release()
            if values is None:
                self.walk()
            if self.exact:
                self.sharpen()
            elif values is None:
                self.fill()
            reading = self.read()
            # Noise may have moved the cut-off beyond the points.
            widened = math.sqrt(2 * reading.cutoff) > self.cut + placing.BEYOND / 2
            self.cutoff = max(self.cutoff, reading.cutoff) if widened else self.cutoff
            if not (moved or widened or any(each.tops(self.top) for each in self.points)):
                break
        return reading
