"""A chart of the points at which the target has one value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import POINT, Chart
from seqmc.inference._maximum.profiles import roots
from seqmc.inference._maximum.profiles.route import Route
from seqmc.inference._maximum.profiles.target import TARGET
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Scalar, Tensor, apply
from seqmc.models._program.layout import Layout, Values

_VALUE, _ANCHOR, _DIRECTION = "/held value", "/anchor", "/direction"


class Held(Chart):
    """A chart with one coordinate, the *pivot*, eliminated.

    A point of the whole chart is one of this, with the ``anchor`` as its pivot, moved along a line
    until the target has the value. All three are among ``fixed``, so new values compile nothing.

    Parameters
    ----------
    whole : Chart
    route : Route
    value : float
    anchor : ndarray
        A point of the whole chart at which the target has that value.
    """

    def __init__(self, whole: Chart, route: Route, value: float, anchor: Points) -> None:
        vars(self).update({k: v for k, v in vars(whole).items() if not hasattr(Chart, k)})
        self.whole, self.route = whole, route
        self._direction = direction = route.direction_at(whole, anchor)
        moving = route.columns if route.direction is None else np.flatnonzero(direction).tolist()
        self._moving = list(moving)
        self._pivot = max(moving, key=lambda column: abs(direction[column]) / whole.scales[column])
        self._anchor = float(anchor[self._pivot])
        constants = route.scale, route.spread, route.direction is None
        self.key = (whole.key, route.target, constants, self._pivot, tuple(moving))
        self.size = whole.size - 1
        self.names = [name for column, name in enumerate(whole.names) if column != self._pivot]
        own = {_VALUE: value, _ANCHOR: self._anchor, _DIRECTION: direction[self._moving]}
        self.fixed = whole.fixed | {name: np.array(each) for name, each in own.items()}

    def _along(self, given: Values, distance: Scalar) -> Values:
        """Return the arguments of the whole chart, at a distance from the anchor."""
        point = list(given[POINT])
        point.insert(self._pivot, given[_ANCHOR].item())
        for column, step in zip(self._moving, given[_DIRECTION], strict=True):
            point[column] = apply("add", point[column], apply("mul", distance, step))
        return given | {POINT: graph.tensor(point)}

    def _lifted(self, given: Values) -> Values:
        """Return the arguments of the whole chart, where the target has the value."""
        route, wanted = self.route, given[_VALUE].item()
        if len(route.columns) == 1:
            return self._along(given, 0.0)
        unknown = graph.symbol("distance")
        target = route.target.of(self.whole.graph(self._along(given, unknown)))[TARGET].item()
        if route.direction is None:
            miss = apply("sub", target, wanted)
        elif (distance := roots.inverted(target, unknown, wanted)) is not None:
            return self._along(given, distance)
        else:
            # Newton's method is slow on an exponential, and fast on its logarithm.
            miss = apply("sub", self._place(target), self._place(wanted))
        logarithmic = route.direction is not None and route.scale.bounds
        small = 1e-3 if logarithmic else 1e-6 * apply("max", apply("abs", wanted), route.spread)
        distance = roots.root(lambda at: traversal.substitute([miss], {unknown: at})[0], small)
        return self._along(given, distance)

    def _place(self, value: Scalar) -> Scalar:
        low, high = self.route.scale.low, self.route.scale.high
        gaps = [(1.0, low, apply("sub", value, low)), (-1.0, high, apply("sub", high, value))]
        logs = [sign * apply("log", apply("max", x, 0.0)) for sign, b, x in gaps if np.isfinite(b)]
        return graph.total(logs) if logs else value

    def graph(self, given: Values) -> Values:
        """Return all variables of the priors, from ``fixed`` and the `POINT`."""

        def build() -> tuple[Values, Values]:
            symbols = Layout(self.shapes).symbols()
            return symbols, self.whole.graph(self._lifted(symbols))

        # Every point's search asks for this, and lowering the priors takes longer than a filter.
        symbols, values = self.program.cached((self.key, "graph"), build)
        inputs, outputs = Layout(self.shapes), Layout({k: v.shape for k, v in values.items()})
        placed = dict(zip(inputs.scalars(symbols), inputs.scalars(given), strict=True))
        scalars = traversal.substitute(outputs.scalars(values), placed)  # type: ignore[arg-type]
        return outputs.split(graph.tensor(scalars))

    def slopes(self, given: Values, outputs: Callable[[Values], Values]) -> Values:
        """Differentiate by the implicit function theorem, and so not through the iterations."""
        target = self.route.target
        found = self.whole.slopes(self._lifted(given), lambda x: outputs(x) | target.of(x))
        gradient = found.pop(TARGET)

        def ahead(slopes: Tensor) -> Tensor:
            return np.asarray(slopes[..., self._moving] @ given[_DIRECTION], object)[..., None]

        shifts = np.zeros(self.whole.size, object)
        for column in set(self.route.columns) - {self._pivot}:
            shifts[column] = apply("div", gradient[column], ahead(gradient).item())
        kept = np.delete(np.arange(self.whole.size), self._pivot)
        return {k: v[..., kept] - ahead(v) * shifts[kept] for k, v in found.items()}

    def lifted(self, points: Points) -> Points:
        """Return the points of the whole chart that these stand for."""
        function = self.function("lifted", lambda given: {POINT: self._lifted(given)[POINT]})
        return np.array(function(points)[POINT])

    def lowered(self, points: Points) -> Points:
        """Return the points of this chart that those of the whole are moved to."""
        if len(self._moving) > 1:
            distances = (points[..., self._pivot] - self._anchor) / self._direction[self._pivot]
            points = points - distances[..., None] * self._direction
        return np.delete(points, self._pivot, axis=-1)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points from the prior, and move them to the value."""
        return self.lowered(self.whole.draw(count, rng))

    def points(self, values: Arrays) -> Points:
        """Return the points that the moved parameters are moved to."""
        return self.lowered(self.whole.points(values))
