"""Standard errors by the delta method, and Wald intervals that stay within the support.

At the top ``u`` of a chart, with covariance ``V``, a quantity ``g(u)`` with gradient ``a`` has the
standard error ``sqrt(a' V a)``. Its interval is symmetric on an unconstrained scale:

* If one coordinate moves it, that coordinate's.
* Otherwise its own, which is the logit if its range has two ends, the logarithm if one, and else
  the identity. The chart's would not do: a coordinate that is barely determined, such as the
  logarithm of a small variance, would distort the interval of any sum that holds it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from seqmc.evaluation._maximum.parts import LEVELS, Array, Estimates, deviations
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import Chart, element_names
from seqmc.inference._maximum.curvature import spread_of
from seqmc.inference._maximum.found import Found, Summit

#: The most numbers that one call of a chart returns, and the halvings that find an edge.
_BLOCK, _HALVINGS = 2**22, 40
#: How far the ends of a range are sought, in the coordinates' spreads, and in how many directions.
_RADII, _DIRECTIONS = 2.0 ** np.arange(-8, 8), 32
#: A slope towards a boundary is none if its square is below this share of the variance.
_VANISHED = 1e-4
_STEPS = np.outer([-1, 1], deviations(LEVELS))
Rows = NDArray[np.intp]


def labels_of(chart: Chart, names: Sequence[str]) -> list[str]:
    """Label every number of some variables."""
    variables, coords = chart.priors.variables, chart.program.coords
    return [label for name in names for label in element_names(name, variables[name], coords)]


def side_by_side(values: Arrays, names: Sequence[str], count: int) -> Array:
    """Lay the variables at so many points out as (point, number)."""
    columns = [values[name].reshape(count, -1) for name in names]
    return np.concatenate([np.empty((count, 0)), *columns], axis=1)


class _Around:
    """The numbers of some variables, along lines through a point."""

    def __init__(self, chart: Chart, names: Sequence[str], point: Array) -> None:
        self.chart, self.names, self.point = chart, names, point
        self.width = chart.priors.layout(chart.priors.variables).width + chart.size

    def at(self, shifts: Array) -> Array:
        """Return all numbers (..., row) at shifts (..., coordinate)."""
        shape, values = shifts.shape[:-1], self.chart.values(self.point + shifts)
        return side_by_side(values, self.names, math.prod(shape)).reshape(*shape, -1)

    def own(self, rows: Rows, lines: Array, steps: Array) -> Array:
        """Return each row's number at its steps (row, step) along its own line."""
        found, count = np.empty(steps.shape), max(1, _BLOCK // (steps.shape[1] * self.width))
        for part in (slice(k, k + count) for k in range(0, len(rows), count)):
            values = self.at(steps[part, :, None] * lines[part, None])
            found[part] = np.take_along_axis(values, rows[part, None, None], axis=2)[..., 0]
        return found

    def along(self, rows: Rows, lines: Array) -> Array:
        """Return the ends (row, side, level) on lines. One that leaves the support stops there."""
        steps = np.tile(_STEPS.ravel(), (len(rows), 1))
        values = self.own(rows, lines, steps)
        if (cut := np.isnan(values).any(axis=1)).any():
            rows, lines, far = rows[cut], lines[cut], steps[cut]
            near = np.where(np.isnan(values[cut]), 0.0, far)
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                inside = ~np.isnan(self.own(rows, lines, middle))
                near, far = np.where(inside, middle, near), np.where(inside, far, middle)
            values[cut] = self.own(rows, lines, near)
        return values.reshape(-1, *_STEPS.shape)

    def room(self, rows: Rows, slopes: Array, value: Array, scales: Array) -> Array:
        """Return how far (row, side) each number can fall and rise; NaN if that cannot be told.

        A range has an end where going eight times as far finds hardly any more of it.
        """
        signed = np.outer([-1, 1], _RADII).ravel()
        steps, steepest = np.tile(signed, (len(rows), 1)), slopes * scales
        steepest /= np.abs(steepest).max(axis=1, keepdims=True)
        probes = [self.own(rows, each * scales, steps) for each in (np.sign(slopes), steepest)]
        directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, len(scales)))
        probes += [self.at(np.outer(signed, each * scales))[:, rows].T for each in directions]
        gaps = (np.stack(probes, axis=1) - value[:, None, None]).reshape(len(rows), -1, len(_RADII))
        sides = np.fmax.reduce(np.stack([-gaps, gaps], axis=1), axis=2)
        near, far = np.fmax.reduce(sides[..., :-3], axis=2), np.fmax.reduce(sides, axis=2)
        room = np.where((far > 0) & (near > 0.95 * far), far, np.inf)
        # An edge that no transform keeps away ends a line early, long before any overflow does.
        room[np.isnan(gaps[..., _RADII <= 2]).any(axis=(1, 2))] = np.nan
        return room


def _linked(value: Array, se: Array, room: Array) -> Array:
    """Return the ends (row, side, level) of intervals on the scale that has no bounds."""
    below, above = room.T[..., None, None]
    shift = se[:, None, None] * _STEPS
    with np.errstate(all="ignore"):
        logit = np.log(below / above) + shift * (1 / below + 1 / above)
        ends = np.select(
            [np.isfinite(below + above), np.isfinite(below), np.isfinite(above)],
            [
                (below + above) * expit(logit) - below,
                below * np.expm1(shift / below),
                -above * np.expm1(-shift / above),
            ],
            shift,
        )
    return np.asarray(value[:, None, None] + ends)


def _judged(summit: Summit, slopes: Array) -> tuple[Array, NDArray[np.str_]]:
    """Return each row's covariance with the coordinates, and why it has no standard error."""
    if summit.information is None or not slopes.size:
        return np.zeros_like(slopes), np.full(len(slopes), "no curvature")
    spread = spread_of(summit)
    slopes = np.where(np.isfinite(slopes).all(axis=1, keepdims=True), slopes, 0.0)
    lines = slopes @ spread.inverse
    variance = np.einsum("ij,ij->i", lines, slopes)
    # A sum is not on a boundary because one of its terms has vanished.
    slopes = np.where(spread.edges & (slopes**2 < _VANISHED * variance[:, None]), 0.0, slopes)
    causes = {
        "on a boundary": spread.is_on_edge(slopes),
        "not identified": spread.is_unidentified(slopes),
        "no slope": ~(variance > 0),
    }
    return lines, np.select(list(causes.values()), list(causes), "")


def estimates_of(found: Found) -> Estimates:
    """Return rows for the parameters, continuous and then discrete, and then the Deterministics."""
    chart, summit = found.surface.chart, found.summit
    names = [k for k in chart.priors.random if k in chart.layout.shapes]
    count = len(labels_of(chart, names))
    names += [*found.discrete, *(k for k in chart.estimated if k not in names)]
    labels = labels_of(chart, names)
    value = side_by_side(chart.values(summit.point), names, 1)[0]
    slopes = np.zeros((len(labels), chart.size))
    if chart.size:
        known = {k: np.zeros((v.size, chart.size)) for k, v in found.discrete.items()}
        known |= chart.jacobians(summit.point)
        slopes = np.concatenate([known[name].reshape(-1, chart.size) for name in names])
    lines, causes = _judged(summit, slopes)
    se = np.sqrt(np.where(causes == "", np.einsum("ij,ij->i", lines, slopes), np.nan))

    ends, rows = np.full((len(labels), 2, len(LEVELS)), np.nan), np.flatnonzero(se > 0)
    around = _Around(chart, names, summit.point)
    if len(mixed := rows[np.count_nonzero(slopes[rows], axis=1) > 1]):
        scales = np.fmax(np.maximum(chart.scales, 1), np.abs(summit.point))
        room = around.room(mixed, slopes[mixed], value[mixed], scales)
        ends[mixed] = _linked(value[mixed], se[mixed], room)
        rows = np.setdiff1d(rows, mixed[~np.isnan(room[:, 0])])
    ends[rows] = around.along(rows, lines[rows] / se[rows, None])
    # A quantity may turn along its line, as a square does at zero.
    lower = np.minimum.accumulate(np.minimum(ends.min(axis=1), value[:, None]), axis=1)
    upper = np.maximum.accumulate(np.maximum(ends.max(axis=1), value[:, None]), axis=1)

    notes, held = causes.tolist(), len(labels_of(chart, list(found.discrete)))
    notes[count : count + held] = ["discrete"] * held
    blank = np.isnan(se[:count])
    joint = np.where(blank | blank[:, None], np.nan, lines[:count] @ slopes[:count].T)
    texts = np.array(labels, str)
    return Estimates(
        texts, value, se, np.array(notes, str), LEVELS, lower, upper, texts[:count], joint
    )
