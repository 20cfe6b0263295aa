"""A deterministic surface as a function with a gradient, at little cost for each call."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame
from seqmc.inference._finite.forward import Forward
from seqmc.inference._maximum.chart import POINT, derivatives
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._method.fitting import Batch, Floats, Score
from seqmc.inference._parameters.likelihood import Likelihood
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.backends.kernel import padded
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar
from seqmc.models._program.batch import compile_for
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Layout

_FIXED, _POINTS, _OUTPUT = Buffer(0, shared=True), Buffer(1), Buffer(2)
#: The step of a difference of heights, as a share of the distance over which they bend.
_STEP = 1e-4
#: The points of one call have at most about so many parameters in all.
_NUMBERS = 2**22
#: Below so many operations, unwanted gradients cost less than calling a batch of filters.
_BATCH = 1e5


class _Lift:
    """The kernel of `Surface.rows`, and of those `Surface.row_jacobians` that are not zero.

    In a panel nearly all are zero. ``entries`` has the unit, column and coordinate of the others.
    """

    def __init__(self, surface: Surface) -> None:
        chart = surface.chart
        self.layout = Layout({k: v for k, v in chart.shapes.items() if k != POINT})
        point = Layout({POINT: (chart.size,)}).load(_POINTS)
        rows = surface.row_graph(chart.graph(self.layout.load(_FIXED) | point))["rows"]
        self.shape, values = rows.shape, list(rows.flat)

        def join(node: Node, found: dict[Any, set[int]]) -> set[int]:
            return set().union(*(found.get(arg, ()) for arg in node.args))

        reads = traversal.fold(values, {x: {k} for k, x in enumerate(point[POINT])}, join)
        readers: list[list[int]] = [[] for _ in range(chart.size)]
        for place, value in enumerate(values):
            for k in reads.get(value, ()):
                readers[k].append(place)
        slopes: list[Scalar] = []
        for x, places in zip(point[POINT], readers, strict=True):
            slopes += derivatives([values[place] for place in places], x)
        entries = [(*divmod(at, rows.shape[1]), k) for k, own in enumerate(readers) for at in own]
        self.entries = np.array(entries, dtype=np.int64).reshape(-1, 3)
        stores = [(_OUTPUT, row, x) for row, x in enumerate(graph.as_scalars(values + slopes))]
        self.kernel = compile_for(chart.program, stores)


@jit()
def _lift(address: int, fixed: Any, points: Any, lanes: Any, out: Any, rows: Any, at: Any) -> int:
    """Run the kernel, and write ``rows`` (unit, point, column). ``at`` is room for its frame."""
    for k in range(len(points)):
        for j in range(points.shape[1]):
            lanes[j, k] = points[k, j]
    at[0, 0], at[1, 0], at[2, 0] = fixed.ctypes.data, lanes.ctypes.data, out.ctypes.data
    at[1, 1] = at[2, 1] = out.shape[1]
    status = call_kernel(address, at.ctypes.data, 0, len(points), 0)
    units, count, width = rows.shape
    for unit in range(units):
        for k in range(count):
            for column in range(width):
                rows[unit, k, column] = out[unit * width + column, k]
    return int(status)


@jit()
def _chain(entries: Any, out: Any, scores: Any, heights: Any, gradients: Any) -> int:
    """Apply the chain rule. Count the valid points whose gradient is not finite."""
    first, broken = len(out) - len(entries), 0
    for k in range(len(heights)):
        poison = 0.0
        for row in range(first):
            poison += out[row, k] - out[row, k]
        if not abs(heights[k] + poison) < np.inf:
            heights[k] = -np.inf
            continue
        for e in range(len(entries)):
            # At the very edge of a support, an infinite score meets a slope of zero.
            if out[first + e, k] != 0:
                term = scores[entries[e, 0], k, entries[e, 1]] * out[first + e, k]
                gradients[k, entries[e, 2]] += term
                poison += term - term
        broken += poison != 0
    return broken


class _Unit:
    """One unit's likelihood, with the workspaces that its calls reuse."""

    def __init__(self, likelihood: Likelihood, names: tuple[str, ...]) -> None:
        self.likelihood, self._names = likelihood, names
        self._batches: dict[int, Batch] = {}
        problem = likelihood.problem
        step = 50 + problem.binding.states.width**3 / 4 + 2000 * problem.program.has_sub_steps
        if isinstance(likelihood.method, Forward):
            step += likelihood.method._chain(problem).cost
        #: Roughly, the work of one filter.
        self.operations = len(problem.series) * step

    @cached_property
    def score(self) -> Score | None:
        with BUILDING:
            return self.likelihood.method._score(self.likelihood.problem, self._names)

    def run(self, rows: Floats) -> Batch:
        """Run a filter for each row, as the first of a batch."""
        count, room = len(rows), max(8, 1 << (len(rows) - 1).bit_length())
        if room not in self._batches:
            self._batches[room] = self.likelihood.batch(room, 1)
        batch, filled = self._batches[room], np.full((room, rows.shape[1]), np.nan)
        filled[:count] = rows
        batch.start(filled, np.zeros(room, np.uint64), np.isfinite(filled).all(axis=1))
        batch.advance(len(self.likelihood.problem.series))
        return batch

    def heights(self, rows: Floats) -> Floats:
        if len(rows) * self.operations < _BATCH and self.score is not None:
            heights = self.score(rows)[0]
            return np.where(np.isfinite(rows).all(axis=1) & np.isfinite(heights), heights, -np.inf)
        batch, count = self.run(rows), len(rows)
        with np.errstate(all="ignore"):
            totals = batch.log_predictive[:count, : len(self.likelihood.problem.series)].sum(axis=1)
        usable = (batch.statuses[:count] == frame.DONE) & np.isfinite(totals)
        return np.where(usable, totals, -np.inf)


class Objective:
    """The log-likelihood at points (point, size); -inf where it is zero or invalid.

    A unit is run only at the points where its parameters are not those of the first point. So in a
    panel, a step along each coordinate costs no more than one along each of a unit's. It has
    workspaces, and so serves one thread.
    """

    def __init__(self, surface: Surface) -> None:
        self.surface, chart = surface, surface.chart
        with BUILDING:
            self._lift: _Lift = chart.program.cached((chart.key, "lift"), lambda: _Lift(surface))
        self._fixed, self._frame = self._lift.layout.join(chart.fixed), np.zeros((3, 2), np.int64)
        self._outputs = len(self._lift.entries) + self._lift.shape[0] * self._lift.shape[1]
        self._most = max(_NUMBERS // max(self._outputs, 1), 1)
        self.units = [
            _Unit(likelihood, tuple(problem.binding.free.shapes))
            for likelihood, problem in zip(surface.likelihoods, surface.problems, strict=True)
        ]

    @cached_property
    def is_exact(self) -> bool:
        """Whether the gradient is exact, and not a difference."""
        return all(unit.score is not None for unit in self.units)

    @property
    def operations(self) -> float:
        """Roughly, the work of one gradient."""
        free = max(problem.binding.free.width for problem in self.surface.problems)
        return sum(_BATCH / 2 + unit.operations * (1 + free) for unit in self.units)

    def _rows(self, points: Points) -> tuple[Floats, Floats]:
        """Return the units' rows, and all that the kernel wrote."""
        (count, size), (units, width) = points.shape, self._lift.shape
        lanes, out = np.zeros((size, padded(count))), np.empty((self._outputs, padded(count)))
        rows, kernel = np.empty((units, count, width)), self._lift.kernel
        points = np.ascontiguousarray(points)
        if _lift(kernel.address, self._fixed, points, lanes, out, rows, self._frame):
            kernel.raise_error()
            raise MemoryError("a kernel found no room for its intermediate values")
        return rows, out

    def _needed(self, rows: Floats) -> NDArray[np.bool_]:
        needed = (rows != rows[:, :1]).any(axis=2)
        needed[:, 0] = True
        return np.asarray(needed)

    def _parts(self, points: Points) -> list[Points]:
        return [points[k : k + self._most] for k in range(0, len(points), self._most)]

    def by_unit(self, points: Points) -> Floats:
        """Return each unit's log-likelihood (unit, point)."""
        if len(points) > self._most:
            return np.hstack(list(map(self.by_unit, self._parts(points))))
        rows = self._rows(points)[0]
        if len(rows) == 1:
            return self.units[0].heights(rows[0])[None]
        found = np.empty(rows.shape[:2])
        for unit, own, needed, out in zip(self.units, rows, self._needed(rows), found, strict=True):
            heights = unit.heights(own[needed])
            out[:], out[needed] = heights[0], heights
        return found

    def heights(self, points: Points) -> Floats:
        """Return the log-likelihoods."""
        return _total(self.by_unit(points))

    def terms(self, point: Points) -> list[Floats]:
        """Return each unit's log predictive densities at one point."""
        runs = map(_Unit.run, self.units, self._rows(point[None])[0])
        lengths = (len(problem.series) for problem in self.surface.problems)
        return [run.log_predictive[0, :n].copy() for run, n in zip(runs, lengths, strict=True)]

    def __call__(self, points: Points, widths: Floats) -> tuple[Floats, Floats]:
        """Return the heights and the gradients.

        ``widths`` (size,) or (point, size) are distances within which the surface bends little.
        They set the steps, where differences are needed.
        """
        if not self.is_exact:
            return self._differences(points, widths)
        heights, gradients, broken = self._exact(points)
        if broken:
            # Such as the slope of a square root at zero, times a tangent of zero.
            which = ~np.isfinite(gradients).all(axis=1)
            own = np.broadcast_to(widths, points.shape)[which]
            gradients[which] = self._differences(points[which], own)[1]
        return heights, gradients

    def _exact(self, points: Points) -> tuple[Floats, Floats, int]:
        if len(points) > self._most:
            parts = zip(*map(self._exact, self._parts(points)), strict=True)
            return np.concatenate(next(parts)), np.concatenate(next(parts)), sum(next(parts))
        (rows, out), scores = self._rows(points), [unit.score for unit in self.units]
        if len(rows) == 1:
            heights, slopes = scores[0](rows[0])  # type: ignore[misc]
            slopes = slopes[None]
        else:
            terms, slopes = np.empty(rows.shape[:2]), np.empty(rows.shape)
            for unit, needed in enumerate(self._needed(rows)):
                own, slope = scores[unit](rows[unit, needed])  # type: ignore[misc]
                terms[unit], slopes[unit] = own[0], slope[0]
                terms[unit, needed], slopes[unit, needed] = own, slope
            heights = _total(terms)
        gradients, heights = np.zeros(points.shape), np.array(heights)
        slopes = np.ascontiguousarray(slopes)
        return heights, gradients, _chain(self._lift.entries, out, slopes, heights, gradients)

    def _differences(self, points: Points, widths: Floats) -> tuple[Floats, Floats]:
        """Take central differences, or one-sided ones beside a place that is not valid."""
        count, size = points.shape
        steps = (points + np.maximum(_STEP * widths, 1e-14 * np.abs(points))) - points
        signs = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        if len(self.units) == 1:
            around = points[:, None] + signs * steps[:, None]
            found = self.heights(around.reshape(count * len(signs), size)).reshape(count, -1)
        else:
            pairs = zip(points, steps, strict=True)
            found = np.array([self.heights(point + signs * step) for point, step in pairs])
        heights = found[:, 0].copy()
        with np.errstate(all="ignore"):
            slopes = (found[:, 1:] - found[:, :1]).reshape(count, 2, size) / steps[:, None]
        valid = np.isfinite(slopes)
        slopes = np.where(valid, slopes, 0.0)
        return heights, (slopes[:, 0] - slopes[:, 1]) / np.maximum(valid.sum(axis=1), 1)


def _total(terms: Floats) -> Floats:
    """Sum over the first axis, in an order that does not depend on the length of the second."""
    return terms[0] if len(terms) == 1 else np.cumsum(terms, axis=0)[-1]
