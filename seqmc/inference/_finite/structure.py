"""Split a model's states by what decides them.

Each component of the states is one of three kinds:

- *carried*: no random variable reaches it, so it has one value at each step, like a GARCH variance;
- *listed*: its values can be listed, and the joint values of these are the states of the chain;
- *derived*: a continuous function of listed values and of known ones, such as a regime's level.
  The values that it reads are listed too. No later step may read it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from seqmc._errors import ModelError
from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values
from seqmc.models._program.summary import describe


class NotFiniteError(ModelError):
    """The states cannot be listed. The message completes "... does not fit: "."""


@dataclass(frozen=True)
class Draw:
    """A random variable of a step, given those before it."""

    name: str
    #: Its components, as unknowns and as the model draws them.
    symbols: list[Node]
    drawn: list[Scalar]
    #: Its log-probability: a term for each component if they are independent.
    terms: list[Scalar]


@dataclass(frozen=True)
class Stage:
    """``initial`` or ``transition``, as graphs of the previous states and the step's variables."""

    block: Block
    scope: Values
    values: Values
    draws: list[Draw]
    #: Every component of the new states.
    states: list[Scalar]

    @property
    def symbols(self) -> list[Node]:
        """The components of all its random variables."""
        return [symbol for draw in self.draws for symbol in draw.symbols]

    @property
    def terms(self) -> list[Scalar]:
        """The terms of their joint log-probability."""
        return [term for draw in self.draws for term in draw.terms]


@dataclass(frozen=True)
class Structure:
    """A model's two stages, and the rows of its states by kind."""

    stages: tuple[Stage, Stage]
    #: The unknowns that stand for the previous states.
    previous: list[Node]
    carried: list[int]
    listed: list[int]
    derived: list[int]
    #: Whether each row holds whole numbers.
    whole: list[bool]
    #: For each stage, the unknowns that derived states read.
    keys: tuple[list[Node], list[Node]]

    @cached_property
    def bounding(self) -> list[Node]:
        """The parameters and inputs that the range of a variable or a listed state may rest on."""
        used = [*self.outcome(0), *self.outcome(1)]
        used += [each for stage in self.stages for draw in stage.draws for each in draw.drawn]
        return [node for node in leaves(used) if node.op == "load"]

    def outcome(self, stage: int) -> list[Scalar]:
        """Return what identifies a joint value: the listed states, and then the keys."""
        keys: list[Scalar] = [*self.keys[stage]]
        padding = [0.0] * (max(map(len, self.keys)) - len(keys))
        return [self.stages[stage].states[row] for row in self.listed] + keys + padding


def leaves(scalars: Iterable[Any]) -> list[Node]:
    """List the unknowns, loads and plain draws that scalars depend on."""
    return [node for node in traversal.walk(scalars) if not node.args]


def _stage(binding: Binding, block: Block, scope: Values) -> Stage:
    states = binding.states.shapes
    needed = set(states).union(*map(block.parents, states))
    names = [name for name in block.random if name in needed]
    for name in names:
        if not block.variables[name].discrete:
            raise NotFiniteError(f"{describe(block, name)} in {block.name}() is continuous")
    given = block.layout(names).symbols()
    values = block.draw(scope, given)
    for name in states:
        if binding.program.sub_step and queries.draws_in_loop(values[name].flat):
            raise NotFiniteError(
                f"{name!r} is drawn in several sub-steps, so its transition has no density"
            )
        if any(map(graph.is_draw, traversal.walk(values[name].flat))):
            raise NotFiniteError(
                f"{name!r} in {block.name}() depends on a random variable without a name"
            )
    draws = []
    for name in names:
        drawn = block.draw(scope, {k: v for k, v in given.items() if k != name})[name]
        try:
            terms = block.log_density_terms(name, scope, values)
        except ModelError:
            raise NotFiniteError(f"{name!r} in {block.name}() has no log-density") from None
        draws.append(Draw(name, list(given[name].flat), list(drawn.flat), list(terms.flat)))
    return Stage(block, scope, values, draws, binding.states.scalars(values))


def _reached(start: set[int], reads: list[set[Node]], previous: list[Node]) -> set[int]:
    """Add to some rows those that depend on them, after any number of steps."""
    while True:
        sources = {previous[row] for row in start}
        wider = start | {row for row, each in enumerate(reads) if each & sources}
        if wider == start:
            return start
        start = wider


def find_structure(binding: Binding) -> Structure:
    """Sort the states of a model whose parameters are all fixed, or raise `NotFiniteError`."""
    program, layout = binding.program, binding.states
    symbols = layout.symbols()
    scope = binding.row() | binding.parameters() | symbols
    stages = _stage(binding, program.initial, scope), _stage(binding, program.transition, scope)
    if any(map(graph.is_draw, traversal.walk([binding.log_likelihood(scope)]))):
        raise NotFiniteError("an observed variable is missing where others depend on it")
    previous: list[Any] = layout.scalars(symbols)
    rows = range(layout.width)
    reads = [set(leaves(stage.states[row] for stage in stages)) for row in rows]
    variables = {symbol for stage in stages for symbol in stage.symbols}
    random = _reached({row for row in rows if reads[row] & variables}, reads, previous)
    unknown = variables | {previous[row] for row in random}
    whole = [program.states[k].discrete for k, at in layout.rows.items() for _ in rows[at]]
    derived = [row for row in sorted(random) if not whole[row] and reads[row] - unknown]
    used = set(leaves([*stages[1].states, *stages[1].terms]))
    for row in derived:
        if previous[row] in used:
            raise NotFiniteError(
                f"{layout.labels()[row]!r} is continuous, depends on random variables and is "
                "read by transition(), so it may take a new value on each of their paths"
            )
    first, later = (
        [node for node in leaves(stage.states[row] for row in derived) if node in unknown]
        for stage in stages
    )
    carried = [row for row in rows if row not in random]
    listed = sorted(random - set(derived))
    return Structure(stages, previous, carried, listed, derived, whole, (first, later))
