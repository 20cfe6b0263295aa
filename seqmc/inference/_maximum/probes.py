"""Feel the surface along lines through a point, by heights alone.

A gradient cannot tell a top from a plateau. As a variance goes to zero its coordinate ceases to
matter, whether or not the likelihood would rise with it. So each line is followed both ways to
where the height first changes, at whatever distance that is. That finds a rise beyond a plateau, a
top at the edge of a support, and the line's own scale.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping
from typing import NamedTuple

import numpy as np

from seqmc.inference._maximum.objective import Objective
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: A change of height, in nats, that is noticed, and one that is too large to give a scale.
NOTICED, _LARGE = 1e-3, 4.0
#: A side that falls by less than this is level.
_LEVEL = 2e-5
_MOST_PROBES = 100
#: How far out a coordinate must be for rounding to be suspected, and the error that confirms it.
_FAR_OUT, _ROUNDING = 10.0, 1e-7


class Line(NamedTuple):
    """What was found along a line."""

    distance: float
    #: The changes of height at that distance, backwards and forwards. NaN marks an invalid side.
    changes: tuple[float, float]
    #: The side, -1 or 1, that stays level although the other falls; or 0.
    level: int = 0
    #: How far the height was seen to stay as it is.
    plateau: float = 0.0

    @property
    def change(self) -> float:
        """The larger change, without its sign."""
        return max((abs(each) for each in self.changes if each == each), default=0.0)

    @property
    def rise(self) -> tuple[float, float]:
        """The change on the higher side, and the step to there."""
        back, ahead = (each if each == each else -math.inf for each in self.changes)
        return (ahead, self.distance) if ahead > back else (back, -self.distance)

    @property
    def is_idle(self) -> bool:
        """Whether the height is the same all along it."""
        return self.change < NOTICED

    @property
    def is_even(self) -> bool:
        """Whether both sides fall about alike, as they do about a smooth top."""
        return abs(self.changes[0] - self.changes[1]) < 0.5 * self.change

    @property
    def width(self) -> float:
        """About the distance in which the height changes by half a nat."""
        return 1.0 if self.is_idle else self._run / math.sqrt(2 * min(self.change, 1e6))

    @property
    def span(self) -> float:
        """The distance within which it is a parabola, which is shorter beside a plateau."""
        return self.width if self.is_even else min(self.width, self._run / 4)

    @property
    def _run(self) -> float:
        return (
            self.distance
            if self.is_even
            else min(self.distance, max(self.distance - self.plateau, 1.0))
        )


def _valid(distance: float, changes: list[float]) -> Line:
    back, ahead = (each if each > -math.inf else math.nan for each in changes)
    return Line(distance, (back, ahead))


def _next_distance(near: float, far: float, change: float) -> float:
    """Choose a distance between one that was too short to notice, and one that was not."""
    if far == math.inf:
        return near * (3 if near < 100 else 30)
    if near == 0:
        return far * max(math.sqrt(min(0.3 / change, 0.25)), 1e-3)
    return math.sqrt(near * far) if far > 4 * near else (near + far) / 2


def _follow(
    distance: float, least: float, most: float, closed: int
) -> Generator[float, list[float], Line]:
    """Yield distances, and take the changes there, until one is noticed but not large."""
    near, far, change = 0.0, math.inf, math.inf
    ended = [0.0 if closed == side else math.inf for side in (-1, 1)]
    for _ in range(_MOST_PROBES):
        changes = yield distance
        changes = [x if distance < end else math.nan for x, end in zip(changes, ended, strict=True)]
        line = Line(distance, (changes[0], changes[1]))
        # The logarithm of a variance has no features finer than this.
        is_close = distance - near <= max(1.0, 1e-9 * near)
        if is_close and -math.inf in changes and any(map(math.isfinite, changes)):
            ended[changes.index(-math.inf)], far = distance, math.inf
            line = _valid(distance, changes)
        if line.is_idle:
            near = distance
        else:
            far, change = distance, line.change
            # A fall on one side alone may lie beyond a rise that was stepped over.
            if change < _LARGE and (is_close or line.is_even or line.rise[0] > NOTICED):
                break
            if far - near <= max(least, 1e-10 * near):
                break
        if near >= most:
            break
        distance = min(max(_next_distance(near, far, change), least), most)
    line = _valid(line.distance, changes)._replace(plateau=near)
    for side, (own, other) in enumerate((line.changes, line.changes[::-1])):
        if other <= -NOTICED and (-_LEVEL < own < NOTICED or ended[side] < line.distance):
            return line._replace(level=2 * side - 1)
    return line


def feel(
    objective: Objective,
    point: Points,
    directions: Floats,
    guesses: Floats,
    most: float = 1e18,
    closed: Mapping[int, int] | None = None,
) -> list[Line]:
    """Follow the ``directions`` (line, size), first by about the distances in ``guesses``.

    ``closed`` gives some lines a side, -1 or 1, whose heights are not to be trusted.
    """
    least = np.maximum(1e-15 * np.abs(directions * point).max(axis=1), 1e-150)
    first = np.maximum(np.minimum(guesses, 1.0), least)
    followers = [
        _follow(*each, most, (closed or {}).get(k, 0))
        for k, each in enumerate(zip(first.tolist(), least.tolist(), strict=True))
    ]
    asked, lines = dict(enumerate(map(next, followers))), {}
    while asked:
        steps = directions[list(asked)] * np.array(list(asked.values()))[:, None]
        heights = objective.heights(np.concatenate([point[None], point - steps, point + steps]))
        changes = (heights[1:] - heights[0]).reshape(2, -1).T.tolist()
        for k, change in zip(list(asked), changes, strict=True):
            try:
                asked[k] = followers[k].send(change)
            except StopIteration as stop:
                lines[k] = stop.value
                del asked[k]
    return [lines[k] for k in range(len(directions))]


def roughness(objective: Objective, point: Points, step: Points) -> float:
    """Return the rounding error of heights near a point, from a few short steps along ``step``.

    Far out, as at 1e14 degrees of freedom, it can be many nats, and would pass for a rise.
    """
    heights = objective.heights(point + 1e-5 * np.arange(-4, 5)[:, None] * np.clip(step, -1, 1))
    return float(np.abs(np.diff(heights, 3)).max()) if np.isfinite(heights).all() else math.inf


def retreat(objective: Objective, point: Points) -> tuple[Points, dict[int, int]]:
    """Bring back the coordinates that have climbed rounding errors on their way to infinity.

    Return the point that is surest to be high, and for each such coordinate its untrusted side.
    """
    closed: dict[int, int] = {}
    far = np.abs(point) > _FAR_OUT
    if not far.any() or roughness(objective, point, far * point) < _ROUNDING:
        return point, closed
    for k in np.flatnonzero(far).tolist():
        outward = np.sign(point) * (np.arange(len(point)) == k)
        if not _ROUNDING < roughness(objective, point, outward) < math.inf:
            continue
        places = point - np.arange(min(int(abs(point[k])) - 3, 40))[:, None] * outward
        errors = np.array([roughness(objective, place, outward) for place in places])
        # Rounding grows steadily on the way out, where a kink or a peak is in one place.
        if not errors.min() < errors[0] / 100 < errors[1:3].max():
            continue
        sure = objective.heights(places) - 2 * errors
        best = int(np.argmax(sure)) if sure.max() > sure[0] + 0.1 * NOTICED else 0
        point = places[best]
        if errors[best] > _ROUNDING:
            closed[k] = int(outward[k])
    return point, closed
