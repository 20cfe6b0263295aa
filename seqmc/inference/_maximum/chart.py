"""The parameters that a likelihood is maximized over, as one unconstrained vector.

Priors give only the support, by PyMC's transforms, and points to start from. A parameter that the
likelihood never sees, such as the centre of a hierarchy, has no coordinates: it is *idle*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base.result import Arrays
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.scalars import calculus, gradients, graph, queries, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._program import transforms
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.program import Program

#: The name under which a chart's graph takes its point.
POINT = "/point"
_TYPICAL_DRAWS = 255
#: The spread of the coordinates whose prior cannot be drawn from.
_FLAT_SPREAD = 2.0


def element_names(name: str, variable: Variable, coords: Mapping[str, Any]) -> list[str]:
    """Name each element of a variable by its labels, as in ``level[London]``."""
    axes = [
        coords[dim] if len(coords.get(dim, ())) == length else range(length)
        for dim, length in zip(variable.dims, variable.shape, strict=True)
    ]
    return [
        f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]"
        if index
        else name
        for index in np.ndindex(variable.shape)
    ]


def derivatives(values: Sequence[Scalar], unknown: Node) -> list[Scalar]:
    """Differentiate graphs by a coordinate: exactly, unless they run Python code."""
    try:
        return gradients.push_forward(values, [{unknown: 1.0}])[0]
    except gradients.NoDerivativeError:
        return calculus.derivatives(values, unknown)


def _within_support(priors: Block, name: str, values: Values, value: Tensor) -> Tensor:
    """Make a value NaN where its prior rules it out, since it has no transform to prevent that."""
    own = Layout({name: value.shape}).symbols()
    try:
        density = graph.total(priors.log_density_terms(name, {}, values | own).flat)
    except ModelError:
        return value
    if not any(x.op in graph.LOGICAL for x in traversal.dependents([density], own[name].flat)):
        return value
    [density] = traversal.substitute([density], dict(zip(own[name].flat, value.flat, strict=True)))
    inside = graph.apply("lt", -math.inf, density)
    return graph.elementwise(lambda x: graph.select(inside, x, math.nan), value)


def _constrained(priors: Block, given: Values, names: Collection[str]) -> Values:
    """Return all variables, given the coordinates of the named ones and the values of the rest."""
    values: Values = {}

    def constrain(variable: Variable, value: Tensor) -> Tensor:
        name = variable.name
        if name in names and variable.transform is None:
            value = _within_support(priors, name, values, value)
        elif name in names:
            value = transforms.from_unconstrained(priors, name, {}, values, value)[0]
        values[name] = value
        return value

    return priors.draw({}, given, constrain)


class _Structure:
    """What a chart's graphs depend on: which parameters are fixed, moved and idle."""

    def __init__(self, program: Program, held: tuple[str, ...], taken: Collection[str]) -> None:
        self.priors = priors = program.priors
        free = [name for name in priors.random if name not in held]
        self.free = Layout({k: transforms.unconstrained_shape(priors, k) for k in free})
        unknowns = self.free.symbols()
        values = _constrained(priors, priors.layout(held).symbols() | unknowns, free)
        reached = set(traversal.walk(s for k in taken if k in values for s in values[k].flat))
        for name in (k for k in taken if k in values):
            if any(map(graph.is_draw, traversal.walk(values[name].flat))):
                raise ModelError(
                    f"{name!r} in priors() depends on an unnamed random variable (a .dist()). "
                    "Declare that variable by name."
                )
        moved = [name for name in free if not reached.isdisjoint(unknowns[name].flat)]
        self.layout = Layout({name: self.free.shapes[name] for name in moved})
        self.idle = [name for name in free if name not in moved]
        known = set(traversal.walk(s for k in moved for s in unknowns[k].flat))
        idle = {s for name in self.idle for s in unknowns[name].flat}
        below = {k: set(traversal.walk(v.flat)) for k, v in values.items()}
        self.estimated = [k for k, v in below.items() if v & known and not v & idle]
        shapes = priors.layout(held).shapes | self.free.shapes
        self.drawn = BatchFunction(program, shapes, self._drawn)

    def _drawn(self, given: Values) -> Values:
        """Draw all free parameters. One that cannot be drawn takes its coordinates from given."""
        priors, values = self.priors, Values()

        def settle(variable: Variable, value: Tensor) -> Tensor:
            name = variable.name
            if name in self.free.shapes and queries.why_undrawable(value.flat):
                value = transforms.from_unconstrained(priors, name, {}, values, given[name])[0]
            values[name] = value
            return value

        priors.draw({}, {k: v for k, v in given.items() if k not in self.free.shapes}, settle)
        return {k: values[k] for k in self.idle} | {POINT: self.coordinates(values)}

    def coordinates(self, values: Values) -> Tensor:
        """Return the point at which the moved parameters have these values."""
        parts = {
            k: transforms.to_unconstrained(self.priors, k, {}, values) for k in self.layout.shapes
        }
        return graph.tensor(self.layout.scalars(parts))


class Chart:
    """Maps between points, which have the coordinates on their last axis, and parameters.

    A subclass that overrides `graph` gives itself another ``key``, ``size``, ``names`` and
    ``fixed``, and its own `draw` and `points`.

    Attributes
    ----------
    program : Program
        Whose priors these are.
    key : hashable
        Equal for charts with the same `graph`, so that compiled code can be kept under it.
    fixed : dict
        The arrays that `graph` reads beside the point: the fixed parameters, and the idle ones at
        typical values.
    layout : Layout
        Where each moved parameter's coordinates are in a point of the whole chart.
    estimated : list of str
        The variables of the priors, Deterministics too, that the point moves and determines.
    """

    def __init__(self, program: Program, fixed: Arrays, taken: Collection[str]) -> None:
        held = tuple(name for name in program.priors.random if name in fixed)
        self._structure: _Structure = program.cached(
            ("chart", held, frozenset(taken)), lambda: _Structure(program, held, taken)
        )
        self.program, self.priors = program, program.priors
        self.key: Any = self._structure
        self.layout, self.idle = self._structure.layout, self._structure.idle
        self.estimated, self.size = self._structure.estimated, self.layout.width
        self.fixed = self._held = {name: fixed[name] for name in held}
        if self.idle:
            drawn = self._drawn(_TYPICAL_DRAWS, np.random.default_rng(0))
            self.fixed = self._held | {name: _typical(drawn[name]) for name in self.idle}

    @cached_property
    def names(self) -> list[str]:
        """A label for each coordinate."""
        names: list[str] = []
        for name, shape in self.layout.shapes.items():
            variable = self.priors.variables[name]
            # A simplex has a coordinate less than it has elements, and none is one element's.
            own = element_names(name, variable, self.program.coords)
            names += own if shape == variable.shape else [name] * math.prod(shape)
        return names

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of all that `graph` takes."""
        return {k: np.shape(v) for k, v in self.fixed.items()} | {POINT: (self.size,)}

    def graph(self, given: Values) -> Values:
        """Return all variables of the priors, from ``fixed`` and the `POINT`."""
        return _constrained(
            self.priors, given | self.layout.split(given[POINT]), self.layout.shapes
        )

    def function(self, key: Any, build: Callable[[Values], Values]) -> Callable[[Points], Arrays]:
        """Compile what ``build`` makes of the arguments of `graph`, once for each ``key``."""
        function = self.program.cached(
            (self.key, key), lambda: BatchFunction(self.program, self.shapes, build)
        )
        return lambda points: function(self.fixed | {POINT: points})

    def slopes(self, given: Values, outputs: Callable[[Values], Values]) -> Values:
        """Differentiate ``outputs(variables)`` by the point, whose axis comes last."""
        unknowns = Layout({POINT: (self.size,)}).symbols()
        values = outputs(self.graph(given | unknowns))
        layout = Layout({name: value.shape for name, value in values.items()})
        scalars = layout.scalars(values)
        columns = [s for u in unknowns[POINT] for s in derivatives(scalars, u)]
        placed = dict(zip(unknowns[POINT], given[POINT], strict=True))
        table = graph.tensor(traversal.substitute(columns, placed), (self.size, layout.width))
        return {k: np.moveaxis(v, 0, -1) for k, v in layout.split(table).items()}

    def values(self, points: Points) -> Arrays:
        """Return all variables of the priors at points. Outside the support they are NaN."""
        return self.function("values", self.graph)(points)

    def jacobians(self, points: Points) -> Arrays:
        """Return the derivatives (..., *shape, size) of the ``estimated`` variables."""

        def build(given: Values) -> Values:
            return self.slopes(given, lambda values: {k: values[k] for k in self.estimated})

        return self.function("jacobians", build)(points)

    def _drawn(self, count: int, rng: np.random.Generator) -> Arrays:
        free = self._structure.free
        noise = free.split(_FLAT_SPREAD * rng.standard_normal((count, free.width)))
        return self._structure.drawn(self._held | noise, (count,), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points from the prior, or about zero where that cannot be."""
        points = np.array(self._drawn(count, rng)[POINT])
        # A draw can round onto the edge of its support, or ignore an order that is imposed on it.
        for column in np.flatnonzero(~np.isfinite(points).all(axis=0)):
            good = np.isfinite(points[:, column])
            stock = points[good, column] if good.any() else rng.standard_normal(count)
            points[~good, column] = rng.choice(stock, np.count_nonzero(~good))
        return points

    def points(self, values: Arrays) -> Points:
        """Return the points of the moved parameters. Those outside the support are not finite."""
        structure = self._structure

        def build(given: Values) -> Values:
            return {POINT: structure.coordinates(self.priors.draw({}, given))}

        function = self.program.cached(
            (structure, "points"),
            lambda: BatchFunction(self.program, self.priors.layout().shapes, build),
        )
        return np.array(function(self.fixed | values)[POINT])

    @cached_property
    def _quartiles(self) -> Floats:
        def find() -> Floats:
            points = np.sort(self.draw(_TYPICAL_DRAWS, np.random.default_rng(0)), axis=0)
            return points[_TYPICAL_DRAWS // 4 :: _TYPICAL_DRAWS // 4 + 1]

        return find() if self.fixed else self.program.cached((self.key, "quartiles"), find)

    @property
    def centre(self) -> Points:
        """The prior's median of each coordinate."""
        return np.array(self._quartiles[1])

    @property
    def scales(self) -> Floats:
        """The prior's spread of each coordinate, as the sd of a normal with its quartiles."""
        spread = (self._quartiles[2] - self._quartiles[0]) / 1.349
        return np.where(spread > 0, spread, 1.0)


def _typical(draws: Floats) -> Floats:
    """Return the draw that is nearest to the median. The median itself may be no valid value."""
    flat = draws.reshape(len(draws), -1)
    distances = np.abs(flat - np.median(flat, axis=0)).sum(axis=1)
    return np.array(draws[np.argmin(np.nan_to_num(distances, nan=np.inf))])
