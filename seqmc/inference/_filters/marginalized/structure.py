"""Find the states that are linear and Gaussian once the others are given.

The graph of every draw is cut at each variable, so that a variable is a formula in its parents and
its own noise. A set of variables can be marginalised if

- every state that depends on them is affine in them, and any noise of its own has a Gaussian part;
- every observed variable that depends on them is affine in them and in its own Gaussian noise.

The search starts from all continuous variables and removes whichever breaks a rule, until none
does. Where two are multiplied it tries removing each.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._compiler.scalars.affine import (
    NotAffineError,
    affine,
    formula,
    gaussian_noises,
    require_affine,
)
from seqmc.models._compiler.scalars.graph import Node, Tensor
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.missing import has_children
from seqmc.models._program.summary import describe

#: Sets that the search examines before it stops trying both sides of a product.
_TRIALS = 200
_Names = frozenset[str]


@dataclass(frozen=True)
class Definition:
    """One variable as a formula in the symbols of its parents."""

    name: str
    symbols: Tensor
    value: Tensor
    #: The standard normal draws that no other variable uses.
    noises: list[Node]
    #: Every node that its distribution depends on, operands first.
    nodes: list[Node]


@dataclass(frozen=True)
class Relation:
    """``variable = slope @ parents + loading @ noises + offset``, for marginalised parents."""

    parents: list[Node]
    slope: Tensor
    loading: Tensor
    offset: Tensor


@dataclass(frozen=True)
class Stage:
    """One model function, cut at its variables."""

    block: Block
    definitions: list[Definition]
    #: By name, for the variables that are marginalised or depend on those that are.
    relations: dict[str, Relation]


@dataclass(frozen=True)
class Structure:
    """A model split into marginalised and sampled variables."""

    #: The symbols that stand for the arguments of the functions.
    scope: Values
    #: The marginalised states, and with them the marginalised variables local to a step.
    states: Layout
    linear: _Names
    initial: Stage
    transition: Stage
    observation: Stage


class _BrokenError(Exception):
    """A set cannot be marginalised. Each of ``remedies`` is a part whose removal mends this."""

    def __init__(self, reason: str, *remedies: Iterable[str]) -> None:
        super().__init__(reason)
        self.remedies = [frozenset(each) for each in remedies]


def _cut(block: Block, scope: Values, states: Any) -> list[Definition]:
    formulas: Values = {}

    def cut(variable: Variable, value: Tensor) -> Tensor:
        if not variable.random and variable.name not in states:
            return value
        formulas[variable.name] = value
        return block.layout([variable.name]).symbols()[variable.name]

    values = block.draw(scope, revise=cut)
    uses = Counter(noise for value in formulas.values() for noise in gaussian_noises(value.flat))
    definitions = []
    for name, value in formulas.items():
        nodes = traversal.walk(value.flat)
        noises = [node for node in nodes if uses[node] == 1]
        if queries.why_undrawable(nodes):
            # Only its density shows what such a variable depends on.
            nodes += traversal.walk(block.log_density_terms(name, scope, values).flat)
        definitions.append(Definition(name, values[name], value, noises, nodes))
    return definitions


def _is_affine(value: Tensor, unknowns: list[Node]) -> bool:
    try:
        require_affine(value.flat, unknowns)
    except NotAffineError:
        return False
    return True


def _factors(node: Node) -> list[tuple[Any, ...]]:
    """List the groups of operands, any of which would leave a node affine if it were given."""
    if node.op == "mul":
        return [node.args[:1], node.args[1:]]
    if node.op in ("div", "check"):
        return [node.args[1:]]
    return [node.args[:1] if node.op == "select" else node.args]


class _Analysis:
    """A model's cut graphs, and what is known of each set of variables that has been tried."""

    def __init__(self, binding: Binding) -> None:
        program = binding.program
        self.binding, self.states = binding, program.states
        parameters = program.priors.layout(program.priors.variables)
        self.scope = binding.data.symbols() | parameters.symbols() | binding.states.symbols()
        self.blocks = program.initial, program.transition, program.observation
        self.cuts = [_cut(block, self.scope, self.states) for block in self.blocks]
        local = [k for k, v in program.transition.random.items() if not v.discrete]
        self.local = frozenset(local) - set(self.states)
        self.continuous = frozenset(k for k, v in self.states.items() if not v.discrete)

    def _relate(self, block: Block, each: Definition, owners: dict[Any, _Names]) -> Relation:
        parents = [node for node in dict.fromkeys(each.nodes) if node in owners]
        observed = block is self.binding.program.observation
        where = f"{describe(block, each.name)} in {block.name}()"

        def behind(scalars: Iterable[Any]) -> _Names:
            return frozenset(k for node in traversal.walk(scalars) for k in owners.get(node, ()))

        draws = {node for node in each.nodes if graph.is_draw(node)}
        try:
            require_affine(each.value.flat, parents)
        except NotAffineError as error:
            remedies = [behind(group) for group in _factors(error.node)]
            names = quoted(sorted(frozenset().union(*remedies)))
            if error.node.op == "check":
                cause = f"it needs {error.node.attr}, which depends on {names}"
            elif queries.is_loop(error.node):
                cause = "this filter does not see into sub-steps or a long scan"
            else:
                cause = f"of {formula(error.node)}"
            reason = f"{where} is not linear and Gaussian in {names}, because {cause}"
            raise _BrokenError(reason, *remedies) from None
        noises = each.noises
        if not _is_affine(each.value, parents + noises):
            noises = []
            for noise in each.noises:
                if _is_affine(each.value, [*parents, *noises, noise]):
                    noises.append(noise)
        own = behind(each.symbols.flat)
        if observed and draws - set(noises):
            names = quoted(sorted(behind(parents)))
            raise _BrokenError(f"{where} depends on {names} and is not Gaussian", behind(parents))
        if draws and not noises and (parents or block is self.binding.program.transition):
            raise _BrokenError(f"{where} is not Gaussian", own or behind(parents))
        matrix, offset = affine(each.value.flat, parents + noises)
        return Relation(parents, matrix[:, : len(parents)], matrix[:, len(parents) :], offset)

    def split(self, linear: _Names) -> Structure:
        """Return the structure in which exactly these variables are marginalised."""
        names = [name for name in self.states if name in linear]
        stages, sources = [], {name: set[str]() for name in linear}
        uncertain = set()
        for block, definitions in zip(self.blocks, self.cuts, strict=True):
            owners = {s: frozenset([name]) for name in names for s in self.scope[name].flat}
            relations = {}
            for each in definitions:
                if each.name in linear:
                    owners |= dict.fromkeys(each.symbols.flat, frozenset([each.name]))
                elif not any(node in owners for node in each.nodes):
                    continue
                relation = relations[each.name] = self._relate(block, each, owners)
                behind = frozenset(k for node in relation.parents for k in owners[node])
                if each.name in linear:
                    sources[each.name] |= behind
                    uncertain |= {each.name} if relation.loading.size else set()
                elif is_latent(self.binding, each.name):
                    owners |= dict.fromkeys(each.symbols.flat, behind)
            stages.append(Stage(block, definitions, relations))
        for _ in linear:
            uncertain |= {name for name in linear if sources[name] & uncertain}
        if known := linear - uncertain:
            reason = f"no Gaussian noise is left to integrate out of {quoted(sorted(known))}"
            raise _BrokenError(reason, known)
        layout = Layout({name: self.states[name].shape for name in names})
        return Structure(self.scope, layout, linear, *stages)

    def search(self, states: _Names, required: _Names) -> Structure | list[str]:
        """Return the best structure within ``states``, or the reasons why there is none."""
        tried: dict[_Names, Structure | list[str]] = {}

        def best(linear: _Names) -> Structure | list[str]:
            if linear not in tried:
                tried[linear] = attempt(linear) if linear & states else []
            return tried[linear]

        def attempt(linear: _Names) -> Structure | list[str]:
            try:
                return self.split(linear)
            except _BrokenError as error:
                reason, remedies = str(error), [k for k in error.remedies if not k & required]
            results: list[Structure | list[str]] = []
            for remedy in remedies:
                if len(tried) < _TRIALS or not results:
                    results.append(best(linear - remedy))
            if found := [each for each in results if isinstance(each, Structure)]:
                return max(found, key=_merit)
            later = next((each for each in results if isinstance(each, list)), [])
            local = bool(remedies) and remedies[0] <= self.local
            return later if local and later else [reason, *later]

        return best(states | self.local)


def _merit(structure: Structure) -> tuple[int, int]:
    """Prefer more marginalised components, and then more that the data see directly."""
    seen = {node for each in structure.observation.relations.values() for node in each.parents}
    return structure.states.width, len(seen)


def is_latent(binding: Binding, name: str) -> bool:
    """Tell whether an observed variable is missing somewhere while others depend on it."""
    return name in binding.gaps and has_children(binding.program.observation, name)


def _find(binding: Binding, states: tuple[str, ...] | None) -> Structure | str:
    analysis: _Analysis = binding.cached("marginalized graphs", lambda: _Analysis(binding))
    for name in states or ():
        if name not in analysis.states:
            return (
                f"states= has {name!r}, which is not a state.{suggest(name, analysis.states)} "
                f"The states are {quoted(analysis.states)}."
            )
    named = frozenset(states or ())
    found: Structure | list[str]
    if discrete := named - analysis.continuous:
        found = [f"{quoted(sorted(discrete))} is discrete"]
    else:
        found = analysis.search(named or analysis.continuous, named)
    if isinstance(found, Structure):
        return found
    possible = linear_states(binding) if states else ()
    advice = "Use method='bootstrap', which fits every model."
    if possible:
        advice = f"Use states={list(possible)}, or leave states= out."
    subject = f"{quoted(states)} cannot" if states else "No state can"
    reasons = "; ".join(found[:4]) or "every state is discrete"
    return f"{subject} be marginalized: {reasons}. {advice}"


def find_structure(binding: Binding, states: tuple[str, ...] | None = None) -> Structure:
    """Split a model at the named states, by default at as many as can be marginalised."""
    found = binding.cached(("marginalized structure", states), lambda: _find(binding, states))
    if isinstance(found, str):
        raise ModelError(found)
    structure: Structure = found
    return structure


def linear_states(binding: Binding) -> tuple[str, ...]:
    """Name the states that can be marginalised, if any."""
    try:
        return tuple(find_structure(binding).states.shapes)
    except ModelError:
        return ()


def step_size(binding: Binding) -> int:
    """Estimate the operations in a Kalman step with dense matrices, without building it.

    It is 0 if no state is linear. Keeping a history makes a step up to four times as large.
    """
    if not linear_states(binding):
        return 0
    structure = find_structure(binding)
    size = structure.states.width
    outputs = sum(math.prod(binding.observed.shapes[k]) for k in structure.observation.relations)
    return 6 * size**3 + outputs * (8 * size**2 + 20)
