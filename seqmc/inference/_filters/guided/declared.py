"""A proposal that the user declares, and the ways in which it can be wrong."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.scalars import graph, stable
from seqmc.models._compiler.scalars.graph import Scalar, Tensor, apply, select
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Spec
from seqmc.models._program.summary import describe
from seqmc.models._program.trace import trace_block

#: What became of a particle's proposal. One OUTSIDE the model's support only has weight zero.
SOUND, OUTSIDE, INVALID, NARROW = range(4)
#: Distributions that cover every support, so that none can be NARROW.
_UNBOUNDED = ("normal", "multivariate_normal", "t", "multivariate_studentt", "cauchy", "laplace")
#: A proposal's density may round to zero where the log-likelihood is this far below its draw's.
_NEGLIGIBLE = 30.0


def trace_with_data(binding: Binding, role: str, function: Any, first: bool = False) -> Block:
    """Trace a function that may take what a step of the model takes, and that step's data."""
    program = binding.program
    variables = program.priors.variables | program.observation.random
    available = {name: Spec(each.shape, each.discrete) for name, each in variables.items()}
    available |= {**program.inputs, **({} if first else program.states), "t": Spec((), True)}
    return trace_block(role, function, available, dict(program.coords))


def fill_missing(binding: Binding, block: Block, scope: Values) -> tuple[Scalar, Values]:
    """Tell whether data that a block takes are missing, and put harmless numbers in their place."""
    data = {name: scope[name] for name in block.arguments if name in binding.observed.shapes}
    missing: Scalar = 0.0
    for each in data.values():
        missing = reduce(lambda a, b: apply("or", a, graph.is_nan(b)), each.flat, missing)
    return missing, scope | {k: graph.elementwise(select, missing, 1.0, y) for k, y in data.items()}


def _check(proposal: Block, model: Block) -> None:
    ours, theirs = f"{proposal.name}()", f"{model.name}()"
    for name, variable in proposal.variables.items():
        target = model.variables.get(name)
        if not variable.random:
            if name in model.random:
                raise ModelError(
                    f"{name!r} is deterministic in {ours} and random in {theirs}, so the proposal "
                    "misses its support. Give it a distribution, or leave it out."
                )
        elif target is None:
            raise ModelError(
                f"{ours} declares {name!r}, which {theirs} does not.{suggest(name, model.random)} "
                f"It can declare {quoted(model.random)}."
            )
        elif not target.random:
            raise ModelError(
                f"{ours} draws {name!r}, which {theirs} computes. Leave it out: it is recomputed."
            )
        elif variable.shape != target.shape:
            raise ModelError(
                f"{name!r} has shape {variable.shape} in {ours} and shape {target.shape} in "
                f"{theirs}. They must be equal."
            )
        elif variable.discrete != target.discrete:
            kinds = ("continuous", "discrete")
            raise ModelError(
                f"{name!r} is {kinds[variable.discrete]} in {ours} and {kinds[target.discrete]} in "
                f"{theirs}, so the proposal misses its support. Use a {kinds[target.discrete]} "
                "distribution."
            )
        elif proposal.has_point_masses(name) or model.has_point_masses(name):
            raise ModelError(
                f"{name!r} has point masses in {ours} or {theirs}, so their densities cannot be "
                "compared. Leave it out of the proposal, or propose the variable before censoring."
            )
    if not proposal.random:
        raise ModelError(
            f"{ours} declares no random variable. Create one or more of {quoted(model.random)}."
        )


def _finite(value: Scalar) -> Scalar:
    return apply("lt", apply("abs", value), math.inf)


class Declared:
    """One step of a particle under a declared proposal, as graphs.

    The states that the proposal leaves out are drawn from the model, so they cancel in the weight.
    ``verdict`` is `SOUND` or what went wrong; an error's weight is NaN, which stops the run.
    """

    def __init__(self, binding: Binding, function: Callable[..., Any], first: bool) -> None:
        self._binding = binding
        self._model, scope = model, _ = step_scope(binding, first)
        role = "initial_proposal" if first else "proposal"
        stepping = binding.program.stepping
        if stepping and (stepping.started if first else stepping.room > 1):
            binding.program.require_density(f"The weight of {role}()")
        self._proposal = proposal = trace_with_data(binding, role, function, first)
        _check(proposal, model)
        missing, filled = fill_missing(binding, proposal, scope)
        proposed = proposal.draw(filled)
        log_proposal = proposal.log_density(filled, proposed)
        states: Values = {}
        log_priors: list[Scalar] = []

        def revise(variable: Variable, drawn: Tensor) -> Tensor:
            name = variable.name
            if name in proposal.random:
                terms = model.log_density_terms(name, scope, states | {name: proposed[name]})
                log_priors.append(graph.total(terms.flat))
                # Outside the support the weight is zero, and later densities need a valid value.
                inside = select(missing, 0.0, apply("lt", -math.inf, log_priors[-1]))
                drawn = graph.elementwise(select, inside, proposed[name], drawn)
            states[name] = drawn
            return drawn

        self.values = scope | model.draw(scope, revise=revise)
        log_prior, log_likelihood = graph.total(log_priors), binding.log_likelihood(self.values)
        #: The proposal's draws and density, whose failed checks say why it was INVALID.
        self.outputs = [*(s for k in proposal.random for s in proposed[k].flat), log_proposal]
        verdict = select(apply("eq", log_prior, -math.inf), OUTSIDE, SOUND)
        verdict = select(self._misses(scope, filled, log_likelihood), NARROW, verdict)
        verdict = select(stable.all_of(map(_finite, self.outputs)), verdict, INVALID)
        self.verdict = select(missing, SOUND, verdict)
        log_weight = log_likelihood + select(missing, 0.0, log_prior - log_proposal)
        self.log_weight = select(apply("le", INVALID, self.verdict), math.nan, log_weight)

    def _misses(self, scope: Values, filled: Values, log_likelihood: Scalar) -> Scalar:
        """Tell whether the proposal rules out a draw from the model that the data allow."""
        model, proposal = self._model, self._proposal
        if all(each.family in _UNBOUNDED for each in proposal.random.values()):
            return 0.0
        probe = model.draw(scope)
        rival = self._binding.log_likelihood(scope | probe)
        return stable.all_of(
            [
                apply("eq", proposal.log_density(filled, probe), -math.inf),
                _finite(model.log_density(scope, probe, proposal.random)),
                apply("lt", log_likelihood - _NEGLIGIBLE, rival),
            ]
        )

    def message(self, verdict: int, why: str = "") -> str:
        """Put a verdict into words."""
        ours, theirs = (
            f"{block.name}() ({'; '.join(describe(block, k) for k in self._proposal.random)})"
            for block in (self._proposal, self._model)
        )
        if verdict == INVALID:
            return f"{ours} gave a draw or density that is not finite: {why}"
        if verdict == OUTSIDE:
            return f"every draw of {ours} is outside the support of {theirs}. Give it that support"
        return (
            f"{ours} misses the support of {theirs}: it has density zero at a state that the model "
            "drew and the data allow, which would bias the result. Use a distribution that covers "
            "the model's, or leave the proposal out to have one derived"
        )
