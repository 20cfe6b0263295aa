"""What a model of a voxel declares, as far as the collapsed method depends on it.

That method implements the builder's ``initial``, ``transition`` and ``observation``, and noise that
falls into the classes of `seqmc.models._bold.noise`. The priors may be any that lead to those.
"""

from __future__ import annotations

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference._base.digests import function_digest
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._bold.noise import Array, log_sum
from seqmc.inference._parameters.space import ParameterSpace, why_improper
from seqmc.models._bold.base import BoldModel
from seqmc.models._bold.noise import COLOURS, DRIFTS
from seqmc.models._compiler.scalars import graph
from seqmc.models._program.batch import BatchFunction

CLASS_COUNTS = {"drift_class": len(DRIFTS), "colour_class": len(COLOURS)}
NOISE = ("noise_variance", *CLASS_COUNTS)
_PROBES = 512


class Declaration:
    """A problem whose model is a `BoldModel`, beside the model that its builder made."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.model, BoldModel)
        self.problem, self.model, self.original = problem, problem.model, problem.model._original
        self.priors, self.built = problem.program.priors, self.original._program({})
        self.free = problem.binding.free.shapes
        self.pooled = self.model._options.get("efficacy", "pooled") == "pooled"
        #: The parameters that the response takes.
        self.shaping = [k for k in self.built.initial.arguments if k in self.built.priors.random]

    def parameters(self, values: Arrays, count: int) -> Arrays:
        """Return every parameter (draw, ...), fixed and derived ones too, given the free ones."""
        program, layout = self.problem.program, self.priors.layout()
        derive = program.cached(
            "all parameters",
            lambda: BatchFunction(program, layout.shapes, lambda at: program.priors.draw({}, at)),
        )
        return derive(layout.split(layout.join(self.problem.fixed | values, (count,))))

    def space(self, held: Arrays) -> ParameterSpace | None:
        """Return the space of the free parameters that are not held, if there are any."""
        fixed = held | self.problem.fixed
        binding = bind(self.problem.program, fixed)
        problem = Problem(self.model, binding, self.problem.series, fixed)
        return ParameterSpace(problem, "auto") if binding.free.width else None

    def _stands_alone(self, name: str) -> bool:
        """Tell whether no other prior, and nothing that shapes the response, involves one."""
        others = {*self.free, *self.shaping} - {name}
        return not self.priors.parents(name) & self.free.keys() and not any(
            name in self.priors.parents(other) for other in others
        )

    def keeps_priors(self, names: list[str]) -> bool:
        """Tell whether parameters and the noise's are free, with the builder's priors."""
        names = [*names, *NOISE]
        if not all(name in self.free for name in names):
            return False
        if self.model.priors is self.original.priors:
            return True
        symbols = self.built.priors.layout().symbols() | self.priors.layout().symbols()

        def same(name: str) -> bool:
            # Equal graphs are the same node.
            ours, theirs = (
                block.log_density({}, symbols, [name]) for block in (self.priors, self.built.priors)
            )
            return self._stands_alone(name) and ours is theirs

        drawn = self._probes()
        tied = np.allclose(drawn["noise_sd"] ** 2, drawn["noise_variance"], rtol=1e-12, atol=0)
        return tied and all(same(name) for name in names)

    def class_log_prior(self) -> Array:
        """Return the log prior probability of each class of noise."""
        program, shapes, parts = self.problem.program, self.priors.layout().shapes, []
        for name, count in CLASS_COUNTS.items():
            if name not in self.free:
                own = self._probes()[name]
                parts.append(np.where((own[:, None] == np.arange(count)).all(axis=0), 0, -np.inf))
                continue

            def density(at: Arrays, name: str = name) -> Arrays:
                return {name: graph.tensor([program.priors.log_density({}, at, [name])], ())}

            anywhere = {k: np.ones(shape) for k, shape in shapes.items()} | self.problem.fixed
            function = BatchFunction(program, shapes, density)
            function = program.cached(("prior of", name), lambda made=function: made)  # type: ignore[misc]
            parts.append(function(anywhere | {name: np.arange(count, dtype=float)})[name])
        return np.asarray(np.add.outer(*parts).ravel())

    def _probes(self) -> Arrays:
        """Return draws of all parameters from their priors."""
        space = self.space({})
        assert space is not None
        values, _ = space.values(space.draw(_PROBES, np.random.default_rng(0)))
        return self.parameters(values, _PROBES)

    def _changed_function(self) -> str | None:
        program, built = self.problem.program, self.built
        for role in ("initial", "transition", "observation"):
            ours, theirs = getattr(program, role), getattr(built, role)
            layout = theirs.argument_layout()
            if ours.argument_layout().shapes != layout.shapes:
                return role
            if getattr(self.model, role) is not getattr(self.original, role):
                scope = layout.symbols()
                digests = {
                    function_digest(block, sorted(block.variables), scope, {})
                    for block in (ours, theirs)
                }
                if len(digests) > 1:
                    return role
        return None

    def obstacle(self) -> str | None:
        """Say what keeps the collapsed method from this variant, if anything does."""
        if self.model is self.original and not self.problem.fixed:
            return None
        if role := self._changed_function():
            return f"its {role}() is not the one that this method implements"
        if why_improper(self.problem.binding):
            return "it has a prior that cannot be drawn from"
        if absent := [name for name in CLASS_COUNTS if name not in self.priors.variables]:
            return f"its priors() does not declare {quoted(absent)}"
        for name in CLASS_COUNTS.keys() & self.free.keys():
            if not (self.priors.variables[name].discrete and self._stands_alone(name)):
                return f"{name!r} is not a discrete parameter that is independent of the others"
        try:
            with np.errstate(invalid="ignore"):
                whole = abs(log_sum(self.class_log_prior())) < 1e-9
        except ModelError:
            whole = False
        if not whole:
            return "its classes of noise have no prior of their own within the builder's classes"
        drawn = self._probes()
        drift, colour = (drawn[name].astype(int) for name in CLASS_COUNTS)
        expected = {
            "drift_sd": drawn["noise_sd"] * DRIFTS[drift],
            "correlation": COLOURS[colour, 0],
            "correlated_share": COLOURS[colour, 1],
        }
        for name, values in expected.items():
            if not np.allclose(drawn[name], values, rtol=1e-12, atol=0):
                return f"{name!r} does not follow from the classes of noise as the builder has it"
        if self.priors.parents("noise_sd") & CLASS_COUNTS.keys() & self.free.keys():
            return "'noise_sd' depends on the classes of noise"
        return None
