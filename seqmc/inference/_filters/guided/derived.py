"""The best proposal that a model's graph allows.

The locally optimal proposal is ``p(x_t | x_{t-1}, y_t)``. Its weight is the predictive density
``p(y_t | x_{t-1})``, whatever it draws (Doucet, Godsill and Andrieu, 2000).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import accumulate, product
from typing import Any, NamedTuple

from seqmc._errors import ModelError
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding
from seqmc.inference._filters.guided.noise import Laplace, condition, movable
from seqmc.inference._filters.guided.regimes import (
    MOST_VALUES,
    in_turn,
    jointly,
    regimes_of,
    supports,
    unknowns_of,
)
from seqmc.models._compiler.scalars import graph, queries, stable, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select
from seqmc.models._program import missing
from seqmc.models._program.layout import Layout, Values

#: Graphs are unrolled, so a proposal may take only about this many operations.
_BUDGET = 100_000


class Derived(NamedTuple):
    """One step of a particle, as graphs."""

    #: "optimal", "conditionally optimal", "laplace", "summed" or "model".
    kind: str
    #: The new states, beside what they were drawn from.
    values: Values
    log_weight: Scalar
    #: The log predictive density if the kind is "optimal"; else an estimate, which may have draws.
    log_predictive: Scalar
    #: The nats by which the probability of an improbable regime was raised.
    boost: Scalar = 0.0


def _flat(values: Values) -> list[Any]:
    return [scalar for each in values.values() for scalar in each.flat]


def _replaced(values: Values, replacements: Mapping[Node, Any]) -> Values:
    layout = Layout({name: each.shape for name, each in values.items()})
    return layout.split(graph.tensor(traversal.substitute(_flat(values), replacements)))


class _Step:
    """The ways to make one step, each of which gives None where it does not fit the model."""

    def __init__(self, binding: Binding, first: bool) -> None:
        self.binding = binding
        self.block, self.scope = step_scope(binding, first)
        self.known = set(traversal.walk(_flat(self.scope)))

    def _draws(self, outputs: Iterable[Any]) -> list[Node]:
        return [n for n in traversal.walk(outputs) if graph.is_draw(n) and n not in self.known]

    def _kind(self, log_weight: Scalar, otherwise: str) -> str:
        return otherwise if self._draws([log_weight]) else "optimal"

    def plain(self, given: Values) -> Derived:
        """Draw from the model. That is optimal if the data say nothing about what is drawn."""
        values = self.scope | self.block.draw(self.scope, given)
        log_weight = self.binding.log_likelihood(values)
        return Derived(self._kind(log_weight, "model"), values, log_weight, log_weight)

    def gaussian(self, values: Values) -> Derived | None:
        """Condition as much of the noise on the data as they are affine in."""
        block, observed = self.binding.program.observation, self.binding.observed
        if any(v.family not in ("normal", "multivariate_normal") for v in block.random.values()):
            return None
        simulated = graph.tensor(observed.scalars(block.draw(values)))
        before = set(traversal.walk(_flat(values)))
        errors = [node for node in self._draws(simulated) if node not in before]
        if any(queries.family(node) != "normal" for node in errors):
            return None
        seen = set(traversal.walk(simulated))
        candidates = [node for node in movable(_flat(values), self.known) if node in seen]
        if len(simulated) * len(candidates) ** 2 > _BUDGET:
            return None

        def fits(noise: list[Node]) -> bool:
            try:
                affine(simulated, [*noise, *errors])
            except NotAffineError:
                return False
            return True

        noise = candidates
        if not fits(noise):
            noise = []
            for node in reversed(candidates):
                if fits([node, *noise]):
                    noise.insert(0, node)
        if not noise:
            return None
        new = condition(graph.tensor(observed.scalars(values)), simulated, noise, errors)
        values = _replaced(values, dict(zip(noise, new.values, strict=True)))
        kind = self._kind(new.log_factor, "conditionally optimal")
        return Derived(kind, values, new.log_factor, new.log_factor)

    def enumerated(self) -> Derived | None:
        """Weigh every value of the finite states, if the rest of the step is then exact."""
        names: list[str] = []
        ranges: list[range] = []
        for name in self.block.random:
            found = supports(self.block, self.scope, name)
            if found and self.block.parents(name) & self.block.random.keys() <= set(names):
                names.append(name)
                ranges += found
        if not names or math.prod(map(len, ranges)) > MOST_VALUES:
            return None
        given = self.block.layout(names).symbols()
        rest: Derived | None = self.plain(given)
        if rest and rest.kind != "optimal":
            rest = self.gaussian(rest.values)
        if not rest or rest.kind != "optimal":
            return None
        log_prior = self.block.log_density(self.scope, given, names)
        score = select(apply("eq", log_prior, -math.inf), -math.inf, log_prior + rest.log_weight)
        unknowns, options = _flat(given), list(product(*ranges))
        if len(options) * len(traversal.dependents([score], unknowns)) > _BUDGET:
            return None
        pairs = [
            traversal.substitute([log_prior, score], dict(zip(unknowns, option, strict=True)))
            for option in options
        ]
        log_predictive = stable.logsumexp([score for _, score in pairs])
        # A particle that cannot explain the data has weight zero, but still needs valid states.
        alive = apply("lt", -math.inf, log_predictive)
        shift = select(alive, log_predictive, 0.0)
        *edges, whole = accumulate(
            stable.exp(select(alive, score, prior) - shift) for prior, score in pairs
        )
        point = graph.uniform() * whole
        chosen: list[Any] = list(options[0])
        for edge, option in zip(edges, options[1:], strict=True):
            past = apply("lt", edge, point)
            chosen = [select(past, new, old) for new, old in zip(option, chosen, strict=True)]
        invalid = whole - whole
        replacements = {k: v + invalid for k, v in zip(unknowns, chosen, strict=True)}
        values = _replaced(rest.values, replacements)
        return Derived("optimal", values, log_predictive, log_predictive)

    def laplace(self, values: Values) -> Derived | None:
        """Fit a Gaussian to the noise that the likelihood depends on."""
        block, gaps = self.binding.program.observation, self.binding.gaps
        terms = _flat(missing.log_likelihood_terms(block, values, values, gaps))
        shared = set(traversal.walk(terms)) & set(traversal.walk(_flat(values)))
        noise = [node for node in movable([*_flat(values), *terms], self.known) if node in shared]
        cost = len(noise) ** 2
        for term in terms:
            if cost > _BUDGET:
                return None
            used = set(traversal.walk([term])).intersection(noise)
            cost += 3 * (1 + len(used) + len(used) ** 2) * len(traversal.dependents([term], used))
        if not noise or cost > _BUDGET:
            return None
        fit = Laplace(terms, noise)
        new = fit.draw()
        replacements = dict(zip(noise, new.values, strict=True))
        log_likelihood = traversal.substitute([graph.total(terms)], replacements)[0]
        log_weight = log_likelihood + new.log_factor
        return Derived("laplace", _replaced(values, replacements), log_weight, fit.log_predictive)


def _derive(binding: Binding, first: bool) -> Derived:
    step = _Step(binding, first)
    plain = step.plain({})
    if plain.kind == "optimal":
        return plain
    try:
        enumerated = step.enumerated()
    except ModelError:  # A state without a log-density can still be drawn.
        enumerated = None
    return enumerated or step.gaussian(plain.values) or step.laplace(plain.values) or plain


def derive(binding: Binding, first: bool) -> Derived:
    """Return the best proposal for the first step, or for the later ones."""
    derived: Derived = binding.cached(("derived proposal", first), lambda: _derive(binding, first))
    return derived


def _derive_summed(binding: Binding, first: bool) -> Derived:
    regimes, step = regimes_of(binding, first), _Step(binding, first)
    if not regimes:
        return derive(binding, first)
    block, given = step.block, step.block.layout(regimes).symbols()
    plain = step.plain(given)
    best = plain
    if plain.kind != "optimal":
        best = step.gaussian(plain.values) or step.laplace(plain.values) or plain
    # A guided parent depends on the regimes that follow it, so those must be drawn jointly.
    has_parents = any(block.parents(name) & (block.random.keys() - regimes) for name in regimes)
    for rest in (best, plain):
        terms = (block.log_density_terms(name, step.scope, rest.values) for name in regimes)
        unknowns = unknowns_of(regimes, given, terms)
        # Newton steps for each joint value would cost more than they gain.
        is_dear = rest.kind == "laplace" and not has_parents
        summed = None if is_dear else jointly(unknowns, rest.log_weight)
        if not summed and (rest is plain or not has_parents):
            summed = in_turn(unknowns, rest.log_weight)
        if summed:
            break
    assert summed is not None
    kind = rest.kind
    if kind == "model" or (kind == "optimal" and not summed.joint):
        kind = "summed"
    values = _replaced(rest.values, summed.replacements)
    return Derived(kind, values, summed.log_weight, summed.log_weight, summed.boost)


def derive_summed(binding: Binding, first: bool) -> Derived:
    """Return the best proposal that also draws improbable regimes; see `regimes`."""
    derived: Derived = binding.cached(("summed", first), lambda: _derive_summed(binding, first))
    return derived
