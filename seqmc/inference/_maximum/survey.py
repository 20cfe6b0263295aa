"""Examine the place where a climber has stopped: whether it is a top, or which way is up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._maximum.ascent import TOLERANCE
from seqmc.inference._maximum.curvature import echelon
from seqmc.inference._maximum.objective import Objective
from seqmc.inference._maximum.probes import Line, feel, retreat, roughness
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: A direction is flat if its curvature is this much less than that of the coordinates in it.
FLAT = 1e-3
#: How far such a direction is followed: beyond where its exponential is zero.
_OBLIQUE_REACH = 2000.0
#: The share of the usual curvature below which a metric does not trust it.
_LEAST_CURVATURE = 1e-10


class Survey(NamedTuple):
    """The surface about a point."""

    point: Points
    height: float
    gradient: Floats
    #: Minus the Hessian.
    information: Floats
    #: The distances in which the height falls by half a nat, and within which it is a parabola.
    widths: Floats
    spans: Floats
    #: Whether it falls alike on both sides of each coordinate.
    even: NDArray[np.bool_]
    #: For each coordinate, the side on which the surface stays level, or on which it ends at once.
    level: NDArray[np.int64]
    walls: NDArray[np.int64]
    #: (coordinate that is level, size): a step the other way, to where the height has fallen.
    inward: Floats
    #: Whether each coordinate has no effect.
    idle: NDArray[np.bool_]

    @property
    def held(self) -> NDArray[np.bool_]:
        """The coordinates that a climber should leave alone."""
        return np.asarray((self.level != 0) | (self.walls != 0) | self.idle)

    def spectrum(self) -> tuple[Floats, Floats]:
        """Return the curvatures of the other coordinates, in widths, and their directions."""
        free = np.flatnonzero(~self.held)
        widths = self.widths[free]
        values, vectors = np.linalg.eigh(self.information[free][:, free] * np.outer(widths, widths))
        directions = np.zeros((len(free), len(self.point)))
        directions[:, free] = vectors.T * widths
        return values, directions

    def metric(self, least: float = _LEAST_CURVATURE) -> Floats:
        """Return the inverse of the information, made positive so that its steps lead up."""
        values, directions = self.spectrum()
        return np.asarray(directions.T / np.maximum(np.abs(values), least) @ directions)


def step_of(objective: Objective) -> float:
    """Return the step of a difference of gradients, in spans."""
    return 1e-4 if objective.is_exact else 5e-3


def measure(objective: Objective, around: Survey, point: Points, step: float = 0.0) -> Survey:
    """Take the gradient and the information at a point near an earlier survey.

    ``step`` is that of the differences, in spans. By default it is as short as rounding allows.
    """
    size, widths = len(point), around.spans
    steps = (
        point + np.maximum((step or step_of(objective)) * widths, 1e-15 * np.abs(point))
    ) - point
    points = np.concatenate([point[None], point - np.diag(steps), point + np.diag(steps)])
    heights, gradients = objective(points, widths)
    valid = (heights[1:] > -np.inf).reshape(2, size)
    sides = np.where(valid[..., None], gradients[1:].reshape(2, size, size), gradients[0])
    with np.errstate(all="ignore"):
        bends = (sides[0] - sides[1]) / (np.maximum(valid.sum(axis=0), 1) * steps)[:, None]
    bends[~np.isfinite(bends) | around.idle | around.idle[:, None]] = 0.0
    uphill = np.where(gradients[0] > 0, 1, -1)
    walls = np.where(np.where(uphill > 0, valid[1], valid[0]) | around.idle, 0, uphill)
    return around._replace(
        point=point,
        height=float(heights[0]),
        gradient=gradients[0],
        information=(bends + bends.T) / 2,
        walls=np.where(around.level != 0, 0, walls),
    )


def _higher(objective: Objective, point: Points, directions: Floats, lines: list[Line]) -> Points:
    """Return the highest point that the lines have found, unless it owes that to rounding."""
    rises, distances = np.array([line.rise for line in lines]).reshape(-1, 2).T
    order = [k for k in np.argsort(-rises, kind="stable") if rises[k] > 10 * TOLERANCE]
    steps = [(distances[k] * directions[k], rises[k]) for k in order]
    if len(steps) > 1:
        # The units of a panel can all move at once.
        every = np.sum([step for step, _ in steps], axis=0)
        rise = np.diff(objective.heights(np.array([point, point + every]))).item()
        steps = [(every, rise), *steps] if rise > steps[0][1] else steps
    for step, rise in steps:
        if roughness(objective, point + step, step) < 0.01 * rise:
            return np.asarray(point + step)
    return point


def _off_saddle(
    objective: Objective, point: Points, directions: Floats, lines: list[Line]
) -> Points:
    """Do as `_higher`, also at shorter distances: a saddle's rise may be over before a fall."""
    shares = 0.5 ** np.arange(1, 9)
    distances = np.outer([line.distance for line in lines], shares).ravel()
    again = np.repeat(directions, len(shares), axis=0)
    steps = distances[:, None] * again
    heights = objective.heights(np.concatenate([point[None], point - steps, point + steps]))
    changes = (heights[1:] - heights[0]).reshape(2, -1).T.tolist()
    nearer = [Line(d, (a, b)) for d, (a, b) in zip(distances.tolist(), changes, strict=True)]
    return _higher(objective, point, np.vstack([directions, again]), lines + nearer)


def _oblique(objective: Objective, found: Survey) -> Survey:
    """Follow the directions that are flat or bend up, though no coordinate by itself does.

    A probability in a simplex goes to zero along such a one, and another leads off a saddle.
    """
    values, directions = found.spectrum()
    if not (values < FLAT).any():
        return found
    flat, pivots = echelon(directions[np.abs(values) < FLAT], found.widths)
    directions = np.vstack([flat, directions[values <= -FLAT]])
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    guesses = (found.widths / np.maximum(np.abs(directions), 1e-100)).min(axis=1)
    lines = feel(objective, found.point, directions, guesses, _OBLIQUE_REACH)
    look = _off_saddle if len(directions) > len(flat) else _higher
    point = look(objective, found.point, directions, lines)
    if point is not found.point:
        return measure(objective, found, point)
    return _with_levels(objective, found, directions, lines, pivots)


def _with_levels(
    objective: Objective, found: Survey, directions: Floats, lines: list[Line], owners: list[int]
) -> Survey:
    """Note the lines that stay level on one side, each under the coordinate that owns it."""
    chosen = [k for k, line in enumerate(lines[: len(owners)]) if line.level]
    if not chosen:
        return found
    level, inward = found.level.copy(), found.inward.copy()
    # A likelihood that is a staircase is level too, but not for long.
    steps = [lines[k].level * 2 * max(lines[k].distance, 1.0) * directions[k] for k in chosen]
    heights = objective.heights(found.point + np.array([0 * found.point, *steps]))
    for k, step, fall in zip(chosen, steps, heights[0] - heights[1:], strict=True):
        if not 0.01 < fall < np.inf or roughness(objective, found.point + step, step) > 1e-3 * fall:
            level[owners[k]] = lines[k].level
            inward[owners[k]] = -lines[k].level * lines[k].distance * directions[k]
    return found._replace(level=level, inward=inward)


def _together(objective: Objective, point: Points, idle: NDArray[np.bool_]) -> Points:
    """Move idle coordinates jointly. Two that enter by their product are both idle at zero."""
    signs = np.where(np.cumsum(idle) % 2, 1.0, -1.0)
    directions = np.array([1.0 * idle, signs * idle])
    lines = feel(objective, point, directions, np.ones(2), _OBLIQUE_REACH)
    return _off_saddle(objective, point, directions, lines)


def survey(objective: Objective, asked: Points, guesses: Floats) -> Survey:
    """Survey a point, or a better one if the probes find that. ``guesses`` are of the widths."""
    size = len(asked)
    axes, zeros = np.eye(size), np.zeros(size, dtype=np.int64)
    point, closed = retreat(objective, asked)
    lines = feel(objective, point, axes, guesses, closed=closed)
    widths, spans, idle, even = (
        np.array(column)
        for column in zip(*((x.width, x.span, x.is_idle, x.is_even) for x in lines), strict=True)
    )
    point = _higher(objective, point, axes, lines)
    if np.count_nonzero(idle) > 1:
        point = _together(objective, point, idle)
    found = Survey(point, np.nan, point, axes, widths, spans, even, zeros, zeros, 0 * axes, idle)
    found = _with_levels(objective, found, axes, lines, list(range(size)))
    found = measure(objective, found, point)
    return _oblique(objective, found) if (point == asked).all() else found
