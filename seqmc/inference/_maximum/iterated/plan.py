"""The filter of IF2: a bootstrap filter whose particles each carry a point of the chart.

At every step the point ``z`` makes a random walk, and the parameters follow from it::

    z_t = z_{t-1} + L e_t     x_t ~ p(x_t | x_{t-1}, theta(z_t))     w_t = p(y_t | x_t, theta(z_t))

A unit's particles carry only the coordinates that it reads, so units that are alike share kernels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._loop.plan import Genealogy, Piece, Plan
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.inference._maximum.chart import POINT
from seqmc.inference._maximum.surface import Surface
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Layout, Store, Values

#: Beyond so many coordinates their perturbations are independent, which costs far less.
MOST_CORRELATED = 48
_ROOT, _CONSTANTS = Buffer(frame.OWN, shared=True), Buffer(frame.OWN + 1, shared=True)


class Reader(NamedTuple):
    """What one unit reads of the chart, and the pieces of its filter."""

    problem: Problem
    #: Its coordinates. The first ``walking`` are read at every step, the others only at the first.
    coordinates: Indices
    walking: int
    #: The numbers of `Chart.fixed` that its pieces read.
    constants: Floats
    pieces: dict[int, Piece]


@dataclass(eq=False, kw_only=True)
class Perturbed(Plan):
    """Rows of a particle: its coordinates, a label that its children inherit, and the states."""

    #: ``L``, the lower Cholesky factor of one step's perturbation.
    root: Floats
    constants: Floats

    def attach(self, run: RunView) -> None:
        run.point(_ROOT.slot, self.root)
        run.point(_CONSTANTS.slot, self.constants)


def perturbed(reader: Reader, root: Floats) -> Perturbed:
    """Return the plan of a unit's filter, with perturbations ``root @ normal`` at each step."""
    return Perturbed(
        _rows(reader.problem.binding, len(reader.coordinates)),
        reader.pieces,
        summarised=0,
        recorded=0,
        evidence="approximate",
        genealogy=Genealogy.JITTERED,
        root=np.ascontiguousarray(root),
        constants=reader.constants,
    )


def _rows(binding: Binding, size: int) -> Layout:
    return Layout({"/point": (size,), "/label": (), **binding.states.shapes})


def _model_step(binding: Binding, first: bool, given: Values) -> tuple[Values, Scalar]:
    """Draw the states and weigh them, from the free parameters and the parent in ``given``."""
    block = step_scope(binding, first)[0]
    scope = binding.row() | given | binding.parameters(given)
    states = {k: v for k, v in block.draw(scope).items() if k in binding.program.states}
    return states, binding.log_likelihood(scope | states)


def _read_later(binding: Binding) -> list[bool]:
    """Tell for each number of the free parameters whether steps after the first depend on it."""
    free = binding.free.symbols()
    states, log_weight = _model_step(binding, False, binding.states.symbols() | free)
    reached = set(traversal.walk([*binding.states.scalars(states), log_weight]))
    return [each in reached for each in binding.free.scalars(free)]


def _step(
    binding: Binding, parameters: tuple[Scalar, ...], size: int, walking: int, first: bool
) -> list[Store]:
    """Return a step's stores. ``parameters`` are the free ones at the parent's point."""
    layout = _rows(binding, size)
    parent = layout.load(frame.PARENT)
    point, noise = parent["/point"].copy(), [graph.normal() for _ in range(walking)]
    for i in range(0 if first else walking):
        columns = range(i + 1) if walking <= MOST_CORRELATED else [i]
        point[i] += graph.total(graph.load(_ROOT, i * walking + j) * noise[j] for j in columns)
    moved = traversal.substitute(parameters, dict(zip(parent["/point"], point, strict=True)))
    given = {} if first else {name: parent[name] for name in binding.states.shapes}
    states, log_weight = _model_step(
        binding, first, given | binding.free.split(graph.tensor(moved))
    )
    # A walk may reach parameters that the model cannot take. Only that particle is lost.
    poison = graph.total(
        graph.apply("sub", each, each) for each in [*binding.states.scalars(states), log_weight]
    )
    log_weight = graph.select(graph.is_nan(poison), -np.inf, log_weight)
    child = parent | states | {"/point": point}
    return [*layout.store(frame.CHILD, child), (frame.WEIGHT, 0, log_weight)]


def _reader(
    problem: Problem, taken: Values, columns: dict[Node, int], known: dict[Node, float]
) -> Reader:
    binding = problem.binding
    scalars = binding.free.scalars({name: np.asarray(each) for name, each in taken.items()})
    later = binding.cached("read after the first step", lambda: _read_later(binding))
    lasting = set(traversal.walk(s for s, read in zip(scalars, later, strict=True) if read))
    nodes = traversal.walk(scalars)
    coordinates = sorted((x for x in nodes if x in columns), key=lambda x: x not in lasting)
    constants = [x for x in nodes if x in known]
    loads = {x: graph.load(frame.PARENT, row) for row, x in enumerate(coordinates)}
    loads |= {x: graph.load(_CONSTANTS, row) for row, x in enumerate(constants)}
    # Equal expressions are one node, so these are a key that units and profile points share.
    parameters = tuple(traversal.substitute(scalars, loads))
    size, walking = len(coordinates), sum(x in lasting for x in coordinates)

    def piece(first: bool) -> Piece:
        key = ("iterated", parameters, size, walking, first)
        return binding.kernel(key, lambda: _step(binding, parameters, size, walking, first))

    return Reader(
        problem,
        np.array([columns[x] for x in coordinates], dtype=np.int64),
        walking,
        np.array([known[x] for x in constants], dtype=float),
        {frame.INITIAL: piece(True), frame.PROPOSE: piece(False)},
    )


def readers(surface: Surface) -> list[Reader]:
    """Find what each unit reads, and compile its filter."""
    chart = surface.chart
    fixed = Layout({name: np.shape(value) for name, value in chart.fixed.items()})
    with BUILDING:
        given = fixed.symbols() | Layout({POINT: (chart.size,)}).symbols()
        known = dict(zip(fixed.scalars(given), fixed.join(chart.fixed), strict=True))
        columns = {symbol: column for column, symbol in enumerate(given[POINT])}
        values = chart.graph(given)
        return [
            _reader(problem, surface.taken(values, unit), columns, known)  # type: ignore[arg-type]
            for unit, problem in enumerate(surface.problems)
        ]
