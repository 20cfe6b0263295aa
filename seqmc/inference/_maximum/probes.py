"""Feel the surface along lines through a point, by heights alone.

A gradient cannot tell a top from a plateau. As a variance goes to zero its coordinate ceases to
matter, whether or not the likelihood would rise with it. So each line is followed both ways to
where the height first changes, at whatever distance that is. That finds a rise beyond a plateau, a
top at the edge of a support, and the line's own scale.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from seqmc.inference._maximum.objective import Objective
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: A change of height, in nats, that is noticed, and one that is too large to give a scale.
NOTICED, _LARGE = 1e-3, 4.0
#: A side that falls by less than this is level.
_LEVEL = 2e-5
_MOST_PROBES = 80


class Line(NamedTuple):
    """What was found along a line."""

    distance: float
    #: The changes of height at that distance, backwards and forwards. NaN marks an invalid side.
    changes: tuple[float, float]
    #: The side, -1 or 1, that stays level although the other falls; or 0.
    level: int = 0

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
    def width(self) -> float:
        """About the distance in which the height changes by half a nat."""
        return 1.0 if self.is_idle else self.distance / math.sqrt(2 * min(self.change, 1e6))


def _follow(distance: float, least: float, most: float) -> Generator[float, list[float], Line]:
    """Yield distances, and take the changes there, until one is noticed but not large."""
    near, far, ended = 0.0, math.inf, [math.inf, math.inf]
    for _ in range(_MOST_PROBES):
        changes = yield distance
        changes = [x if distance < end else math.nan for x, end in zip(changes, ended, strict=True)]
        line = Line(distance, (changes[0], changes[1]))
        # The logarithm of a variance has no features finer than this.
        is_close = distance - near <= max(1.0, 1e-3 * near)
        if is_close and changes.count(-math.inf) == 1 and math.isfinite(max(changes)):
            ended[changes.index(-math.inf)], far = distance, math.inf
            line = Line(distance, tuple(x if x > -math.inf else math.nan for x in changes))  # type: ignore[arg-type]
        if line.is_idle:
            near = distance
            if near >= most:
                break
        else:
            far = distance
            # A fall on one side alone may lie beyond a rise that was stepped over.
            is_even = abs(changes[0] - changes[1]) < 0.5 * line.change
            is_clear = is_close or is_even or line.rise[0] > NOTICED
            if (line.change < _LARGE and is_clear) or far <= max(least, 1.001 * near):
                break
        if far == math.inf:
            distance = min(distance * (3 if distance < 100 else 30), most)
        elif near == 0:
            distance = max(least, distance * max(min(0.3 / line.change, 0.25) ** 0.5, 1e-3))
        else:
            distance = math.sqrt(near * far) if far > 4 * near else (near + far) / 2
    if line.change == math.inf:
        return Line(distance, tuple(x if x > -math.inf else math.nan for x in line.changes))  # type: ignore[arg-type]
    for side, (own, other) in enumerate((line.changes, line.changes[::-1])):
        if other <= -NOTICED and (abs(own + _LEVEL - NOTICED) < NOTICED or ended[side] < distance):
            return line._replace(level=2 * side - 1)
    return line


def feel(
    objective: Objective, point: Points, directions: Floats, guesses: Floats, most: float = 1e18
) -> list[Line]:
    """Follow the ``directions`` (line, size), first by about the distances in ``guesses``."""
    least = np.maximum(1e-15 * np.abs(directions * point).max(axis=1), 1e-150)
    first = np.maximum(np.minimum(guesses, 1.0), least)
    followers = [_follow(*each, most) for each in zip(first.tolist(), least.tolist(), strict=True)]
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
    heights = objective.heights(point + 1e-4 * np.arange(-4, 5)[:, None] * step)
    return float(np.abs(np.diff(heights, 3)).max()) if np.isfinite(heights).all() else math.inf
