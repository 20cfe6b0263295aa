"""A model as a finite Markov chain: its joint values, its transitions and their kernels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._finite import recursion
from seqmc.inference._finite.listing import Listing, UnboundedError, list_states
from seqmc.inference._finite.structure import NotFiniteError, Structure, find_structure, leaves
from seqmc.inference._method.fitting import Floats
from seqmc.models._compiler.backends.intervals import Bounds, Interval
from seqmc.models._compiler.backends.kernel import LANES, Kernel, padded
from seqmc.models._compiler.frontend import densities, tails
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, apply, select
from seqmc.models._program.batch import compile_for

#: A lane is a transition or a joint value. The carried states are the same in all.
LANE, CARRIED = Buffer(frame.PREVIOUS), Buffer(recursion.CARRIED, shared=True)
#: How many times dearer a transition is if its probability must be computed at every step.
VARYING = 16
Box = Mapping[Node, Interval]


def _as_lanes(rows: Floats) -> Floats:
    """Pad to whole vectors with copies of the last lane, which are valid."""
    if not rows.size:
        return np.zeros((len(rows), LANES))
    width = rows.shape[1]
    return np.ascontiguousarray(rows[:, np.minimum(np.arange(padded(width)), width - 1)])


def _poison(scalars: list[Scalar]) -> Scalar:
    """Return 0, or NaN if a scalar is not finite."""
    return graph.total(apply("sub", each, each) for each in scalars)


class Chain:
    """The listed chain of a model whose parameters are all fixed.

    It holds for parameters and inputs within ``box``, which ``by_data`` is that of one series.
    """

    def __init__(
        self, binding: Binding, structure: Structure, listing: Listing, box: Box, by_data: bool
    ) -> None:
        self.by_data = by_data
        self.binding, self.structure, self.listing, self.box = binding, structure, listing, box
        self.size = listing.values.shape[1]
        self.transitions = len(listing.edges[1].source)
        self._carried = {
            structure.previous[row]: graph.load(CARRIED, k)
            for k, row in enumerate(structure.carried)
        }
        #: The log-probability of an edge, for each stage.
        self.log_weights = [self._log_weight(stage) for stage in range(2)]
        loads = (node.attr[0] for node in leaves(self.log_weights[1:]))
        self.varies = any(each not in (LANE, frame.PARAMETERS) for each in loads)

    @property
    def cost(self) -> int:
        """The work of a step, in constant transitions."""
        return self.transitions * (VARYING if self.varies else 1)

    def _log_tail(self, index: int, draw: int) -> Scalar:
        """Return the log-probability that a count is at least its value."""
        stage = self.structure.stages[index]
        block, name = stage.block, stage.draws[draw].name
        try:
            with densities.corrected():
                upper = tails.tails(block.conditional(name), block.placeholders[name] - 1)[1]
            found: Scalar = block.lowering_at(stage.scope, stage.values)[upper].item()
        except NotImplementedError:
            raise NotFiniteError(f"{name!r} in {block.name}() has no bound") from None
        return found

    def _log_weight(self, index: int) -> Scalar:
        structure, edges = self.structure, self.listing.edges[index]
        stage, outcome = structure.stages[index], structure.outcome(index)
        unknowns = [*(structure.previous[row] for row in structure.listed), *stage.symbols]
        total: Scalar = 0.0
        for k, draw in enumerate(stage.draws):
            term = graph.total(draw.terms)
            if k == edges.tail:
                term = select(graph.load(LANE, len(unknowns)), self._log_tail(index, k), term)
            # After an impossible value, what later variables make of it does not count.
            total = select(apply("eq", total, -math.inf), total, total + term)
        total = select(apply("eq", total, -math.inf), total, total + _poison(outcome))
        for k, entry in enumerate(np.flatnonzero(edges.uncertain), len(unknowns) + 1):
            differs = apply("lt", 0.0, apply("abs", outcome[entry] - graph.load(LANE, k)))
            total = select(differs, -math.inf, total)
        for node in (node for node in leaves([total, *outcome]) if node in self.box):
            low, high = self.box[node]
            outside = apply("or", apply("lt", node, low), apply("lt", high, node))
            need = (
                f"inputs from {low:g} to {high:g}, for which its states were listed. In a stream "
                "whose inputs bound the states, use method='auto'"
            )
            total = graph.check(total, apply("not", outside), need)
        lanes = {node: graph.load(LANE, row) for row, node in enumerate(unknowns)}
        return traversal.substitute([total], lanes | self._carried)[0]

    def carried(self, index: int) -> list[Scalar]:
        """Return the carried states after a stage, from those before it."""
        states = self.structure.stages[index].states
        return traversal.substitute([states[row] for row in self.structure.carried], self._carried)

    @cached_property
    def states(self) -> list[Scalar]:
        """Every component of the states, for the joint value in a lane.

        The carried states of this step are followed in memory by those of the step before.
        """
        structure, count = self.structure, len(self._carried)
        found: dict[int, Scalar] = {
            row: graph.load(LANE, k) for k, row in enumerate(structure.listed)
        }
        found |= dict(zip(structure.carried, self._carried.values(), strict=True))
        earlier = {node: graph.load(CARRIED, count + k) for k, node in enumerate(self._carried)}
        both = []
        for stage, keys in zip(structure.stages, structure.keys, strict=True):
            lanes = {key: graph.load(LANE, k) for k, key in enumerate(keys, len(structure.listed))}
            derived = [stage.states[row] for row in structure.derived]
            both.append(traversal.substitute(derived, lanes | earlier))
        is_first = apply("eq", self.binding.row()["t"][()], 0.0)
        for row, first, later in zip(structure.derived, *both, strict=True):
            found[row] = select(is_first, first, later)
        return [found[row] for row in range(len(found))]

    @cached_property
    def log_likelihood(self) -> Scalar:
        """The log-density of a step's data, for the joint value in a lane."""
        binding = self.binding
        states = binding.states.split(graph.tensor(self.states))
        poison = _poison([self.states[row] for row in self.structure.derived])
        return binding.log_likelihood(binding.row() | binding.parameters() | states) + poison

    def compile(self, scalars: list[Scalar]) -> Kernel | None:
        """Return the kernel that writes scalars to the rows of its output, if there are any."""
        stores = [(frame.CHILD, row, each) for row, each in enumerate(scalars)]
        return compile_for(self.binding.program, stores) if stores else None

    @cached_property
    def kernels(self) -> list[Kernel | None]:
        """The kernels, in the order that `recursion.Tables` gives."""
        logs = (*self.log_weights, self.log_likelihood)
        outputs = [[each, apply("exp", each)] for each in logs]
        outputs += [self.carried(0), self.carried(1)]
        outputs.append([self.states[row] for row in self.structure.derived])
        return [self.compile(each) for each in outputs]

    @cached_property
    def tables(self) -> recursion.Tables:
        """What the recursions read."""
        values, edges = self.listing
        starts = [np.searchsorted(each.target, np.arange(self.size + 1)) for each in edges]
        lanes = [np.vstack([each.lanes, values[each.uncertain][:, each.target]]) for each in edges]
        return recursion.Tables(
            np.array([each.address if each else 0 for each in self.kernels], dtype=np.int64),
            np.array(starts, dtype=np.uint32),
            np.array(edges[1].source, dtype=np.uint32),
            _as_lanes(lanes[0]),
            _as_lanes(lanes[1]),
            _as_lanes(values),
            self.varies,
        )

    def scratch(self) -> recursion.Scratch:
        """Allocate the working memory of one thread."""
        edges = max(len(each.source) for each in self.listing.edges)
        structure, stride = self.structure, padded(self.size)
        return recursion.Scratch(
            np.zeros((frame.SLOTS, 2), dtype=np.int64),
            np.zeros((2, padded(edges))),
            np.zeros((2 + len(structure.derived), stride)),
            np.zeros((3, stride)),
            np.zeros((len(structure.carried), LANES)),
            np.zeros(2 * len(structure.carried)),
        )

    def raise_error(self) -> None:
        """Raise the exception of a kernel that runs through Python, if one has failed."""
        for kernel in filter(None, self.kernels):
            kernel.raise_error()


def _ends(scalars: Any) -> list[Interval]:
    """Bound scalars whatever their leaves are."""
    return list(map(tuple, Bounds(scalars.flat, [], {})(np.zeros((0, 1)))[:, :, 0].T.tolist()))


def _declared_box(binding: Binding) -> dict[Node, Interval]:
    """Bound the discrete parameters by their priors, and earlier data by their distribution."""
    program, given, row = binding.program, binding.parameters(), binding.row()
    box: dict[Node, Interval] = {}
    drawn = program.priors.draw({}) | program.observation.draw(
        row | given | binding.states.symbols()
    )
    for name in filter(program.is_discrete, program.priors.random):
        box |= zip(given[name].flat, _ends(drawn[name]), strict=True)
    for name, lagged in program.lagged.items():
        if lagged.observed in drawn and program.is_discrete(lagged.observed):
            ends = _ends(np.broadcast_to(drawn[lagged.observed], lagged.shape))
            # Before the start they are 0.
            box |= zip(row[name].flat, ((min(a, 0), max(b, 0)) for a, b in ends), strict=True)
    return {node: ends for node, ends in box.items() if np.isfinite(ends).all()}


def _input_box(problem: Problem) -> dict[Node, Interval]:
    """Bound the inputs that are whole numbers by their values."""
    box, row = {}, problem.binding.row()
    for name, values in problem.series.inputs.items():
        columns = np.asarray(values, dtype=float).reshape(len(values), -1)
        for node, column in zip(row[name].flat, columns.T, strict=True):
            if len(seen := column[~np.isnan(column)]) and not (seen % 1).any():
                box[node] = float(seen.min()), float(seen.max())
    return box


def find_chain(problem: Problem, most_values: int, most_edges: int) -> Chain | NotFiniteError:
    """Return the chain of a problem whose parameters are all fixed, or why it has none."""
    binding = problem.binding

    def remembered(key: Any, build: Any) -> Any:
        def attempt() -> Any:
            try:
                return build()
            except NotFiniteError as error:
                return error.with_traceback(None)

        return binding.cached(key, attempt)

    structure = remembered("finite structure", lambda: find_structure(binding))
    if isinstance(structure, NotFiniteError):
        return structure

    def within(box: Box, by_data: bool = False) -> Chain | NotFiniteError:
        def build() -> Chain:
            listing = list_states(structure, box, most_values, most_edges)
            # Other limits give the same chain, whose kernels need not be compiled again.
            chain: Chain = remembered(key, lambda: Chain(binding, structure, listing, box, by_data))
            return chain

        box = {node: box[node] for node in structure.bounding if node in box}
        key = ("finite chain", *box.items())
        found: Chain | NotFiniteError = remembered((key, most_values, most_edges), build)
        return found

    found = within({})
    if not isinstance(found, UnboundedError) or not structure.bounding:
        return found
    declared = binding.cached("declared bounds", lambda: _declared_box(binding))
    found = within(declared)
    if isinstance(found, UnboundedError):
        return within(_input_box(problem) | declared, by_data=True)
    return found
