"""BFGS from several points at once (Nocedal and Wright, 2006, chapter 6).

With ``g`` the gradient and ``M`` the *metric*, an estimate of the inverse of minus the Hessian, a
climber steps along ``M g``. After a step ``s``, over which the gradient fell by ``y``::

    M <- (I - s y' / s'y) M (I - y s' / s'y) + s s' / s'y

Each climber asks for one point at a time, and all are answered by one call of the objective. What
one does never depends on the others.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._maximum.objective import Objective
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: A climber stops when it expects to gain less than this, in nats.
TOLERANCE = 1e-6
#: A step that gains more than this is far from the top, where the surface is not quadratic.
_FAR = 5.0
#: The rows of a climber's vectors. A point is followed by its gradient.
_HERE, _BEST, _TRIAL, _DIRECTION, _STEP, _FALL, _IMAGE, _REACH, _WIDTH = 0, 2, 4, 5, 6, 7, 8, 9, 10
#: Its numbers: the heights here and at the best trial, the slope along the direction, the trial's
#: length, the trials that were too long, the longest step in reaches, and whether the metric's size
#: is only a guess.
_HEIGHT, _BEST_HEIGHT, _SLOPE, _LENGTH, _RETREATS, _RADIUS, _GUESSED = range(7)


class _Climbers(NamedTuple):
    """The climbers' memory, with a climber on each first axis."""

    vectors: Any  # (row, size)
    numbers: Any  # (7,)
    metrics: Any  # (size, size)
    trail: Any  # (iteration, size + 1): the points and their heights
    steps: Any  # (), how much of the trail is written


class Leg(NamedTuple):
    """A stretch of one climb."""

    points: Points
    heights: Floats
    #: For each coordinate, about the distance in which the height falls by half a nat.
    widths: Floats


@jit()
def _dot(a: Any, b: Any) -> float:
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@jit()
def _learn(metric: Any, v: Any, numbers: Any, gain: float) -> None:
    """Update the metric by the step from here to the best trial."""
    step, fall, image = v[_STEP], v[_FALL], v[_IMAGE]
    for j in range(step.size):
        step[j], fall[j] = v[_BEST, j] - v[_HERE, j], v[_HERE + 1, j] - v[_BEST + 1, j]
    for j in range(step.size):
        image[j] = _dot(metric[j], fall)
    bend, expected = _dot(step, fall), _dot(fall, image)
    if not (bend > 0 and 0 < expected < np.inf):
        return
    # BFGS is slow to correct a metric that is too small, as one learnt on a steep flank is.
    scale = bend / expected if numbers[_GUESSED] or (gain > 0.1 and bend > expected) else 1.0
    numbers[_GUESSED], outer = 0.0, 1 + scale * expected / bend
    for i in range(step.size):
        for j in range(step.size):
            cross = scale * (step[i] * image[j] + image[i] * step[j])
            metric[i, j] = scale * metric[i, j] + (outer * step[i] * step[j] - cross) / bend
        if metric[i, i] > 0:
            v[_WIDTH, i] = min(math.sqrt(metric[i, i]), v[_REACH, i], 1 + abs(v[_BEST, i]))


@jit()
def _aim(metric: Any, v: Any, numbers: Any, gain: float) -> bool:
    """Choose a direction and a first length. Tell whether there is anything left to gain."""
    longest = 0.0
    for j in range(len(metric)):
        v[_DIRECTION, j] = _dot(metric[j], v[_HERE + 1])
        longest = max(longest, abs(v[_DIRECTION, j]) / v[_REACH, j])
    slope = numbers[_SLOPE] = _dot(v[_DIRECTION], v[_HERE + 1])
    numbers[_LENGTH], numbers[_RETREATS] = min(1.0, numbers[_RADIUS] / longest), 0.0
    return bool(0 < slope < np.inf and (slope > 2 * TOLERANCE or gain > 100 * TOLERANCE))


@jit()
def _is_settled(v: Any, numbers: Any, height: float, gradient: Any) -> bool:
    """Judge a trial of the line search. Unless the search ends with it, choose the next length."""
    length, gain = numbers[_LENGTH], height - numbers[_HEIGHT]
    promised = length * numbers[_SLOPE]
    # On a very steep flank, most of the promise is empty however good the step is.
    if gain > min(1e-4 * promised, _FAR) and height > numbers[_BEST_HEIGHT]:
        numbers[_BEST_HEIGHT] = height
        for j in range(gradient.size):
            v[_BEST, j], v[_BEST + 1, j] = v[_TRIAL, j], gradient[j]
        left = _dot(gradient, v[_DIRECTION]) / numbers[_SLOPE]
        numbers[_LENGTH] *= 3.0
        return bool(numbers[_RETREATS] or not left > (0.35 if gain > 20 * _FAR else 0.8))
    if numbers[_BEST_HEIGHT] > numbers[_HEIGHT]:
        return True
    # The top of the parabola through both ends.
    share = promised / (2 * (promised - gain))
    numbers[_LENGTH] *= min(share, 0.5) if share > 0.1 else 0.1 if gain > -np.inf else 0.25
    numbers[_RETREATS] += 1
    return bool(numbers[_RETREATS] > 40 or promised < 1e-3 * TOLERANCE)


@jit()
def _advance(state: _Climbers, active: Any, heights: Any, gradients: Any, asked: Any) -> int:
    """Answer the ``active`` climbers. List those that go on, and their next points and widths."""
    going, size = 0, gradients.shape[1]
    for place in range(len(heights)):
        k = active[place]
        v, numbers, metric = state.vectors[k], state.numbers[k], state.metrics[k]
        is_first = state.steps[k] == 0
        if is_first:
            numbers[_BEST_HEIGHT] = heights[place]
            for j in range(size):
                v[_BEST, j], v[_BEST + 1, j] = v[_TRIAL, j], gradients[place, j]
        if is_first or _is_settled(v, numbers, heights[place], gradients[place]):
            gain, moved = numbers[_BEST_HEIGHT] - numbers[_HEIGHT], 0.0
            if not is_first:
                if not gain > 0:
                    continue
                _learn(metric, v, numbers, gain)
            for j in range(size):
                moved = max(moved, abs(v[_BEST, j] - v[_HERE, j]) / v[_REACH, j])
                v[_HERE, j], v[_HERE + 1, j] = v[_BEST, j], v[_BEST + 1, j]
                state.trail[k, state.steps[k], j] = v[_HERE, j]
            numbers[_HEIGHT] = state.trail[k, state.steps[k], size] = numbers[_BEST_HEIGHT]
            numbers[_RADIUS] = max(1.0, 2 * moved)
            state.steps[k] += 1
            if state.steps[k] == state.trail.shape[1] or not _aim(metric, v, numbers, gain):
                continue
        for j in range(size):
            v[_TRIAL, j] = v[_HERE, j] + numbers[_LENGTH] * v[_DIRECTION, j]
            asked[0, going, j], asked[1, going, j] = v[_TRIAL, j], v[_WIDTH, j]
        active[going] = k
        going += 1
    return going


def ascend(
    objective: Objective,
    points: Points,
    reaches: Floats,
    widths: Floats,
    metrics: Floats | None,
    iterations: int,
) -> list[Leg]:
    """Climb from each point, until there seems nothing to gain or the iterations are used up.

    ``reaches`` (point, size) bound a first step, and stand in for ``metrics`` that are not known.
    A coordinate whose row of the metric is zero stays where it is.
    """
    count, size = points.shape
    state = _Climbers(
        np.zeros((count, _WIDTH + 1, size)),
        np.zeros((count, _GUESSED + 1)),
        np.eye(size) * reaches[:, None] ** 2 if metrics is None else np.array(metrics, order="C"),
        np.empty((count, iterations + 1, size + 1)),
        np.zeros(count, dtype=np.int64),
    )
    state.vectors[:, _HERE] = state.vectors[:, _TRIAL] = points
    state.vectors[:, _REACH], state.vectors[:, _WIDTH] = reaches, widths
    state.numbers[:, _HEIGHT], state.numbers[:, _GUESSED] = -np.inf, metrics is None
    active, asked = np.arange(count), np.array([points, widths], order="C")
    while count:
        count = _advance(state, active, *objective(asked[0, :count], asked[1, :count]), asked)
    return [
        Leg(trail[:steps, :-1].copy(), trail[:steps, -1].copy(), v[_WIDTH].copy())
        for trail, steps, v in zip(state.trail, state.steps, state.vectors, strict=True)
    ]
