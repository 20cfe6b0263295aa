"""The ratio of another prior to the fitted one, at each posterior draw.

Both densities are normalised. A prior is widened by an affine map of the unconstrained parameter,
whose Jacobian is known, so this works for any continuous family.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from seqmc._compat import Result
from seqmc._errors import ModelError, quoted
from seqmc.evaluation._base.evidence import Array, group
from seqmc.inference._calls.recovered import problem_of
from seqmc.inference._panel.fitted import fitted_priors
from seqmc.inference._panel.results import is_panel
from seqmc.models._compiler.scalars import graph, queries
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import transforms
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values
from seqmc.models._program.trace import trace_block

#: So far out on the unconstrained scale, a parameter is at the edge of its support.
_EDGE = 20.0
_SUPPORT_DRAWS = 10_000
_DENSITY = "/density"


class FittedPrior:
    """A model's priors, with the posterior draws of its parameters."""

    def __init__(self, model: StateSpaceModel, fit: Result) -> None:
        if is_panel(fit):
            self.program, self.fixed = fitted_priors(model, fit)
        else:
            problem = problem_of(model, fit)
            self.program, self.fixed = problem.program, problem.fixed
        self.priors, posterior = self.program.priors, group(fit, "posterior")
        self.free = [name for name in self.priors.random if name not in self.fixed]
        self.size = (posterior.sizes["chain"], posterior.sizes["draw"])
        self.values = self.fixed | {name: posterior[name].to_numpy() for name in self.free}
        self.shapes = self.priors.layout().shapes
        #: The parameters whose priors have a width to change.
        self.stretchable = [
            name
            for name in self.free
            if not self.priors.variables[name].discrete
            and not transforms.is_circular(self.priors, name)
        ]

    def stretched(self, name: str, factor: float) -> Array:
        """Return the log ratio (chain, draw) for a prior ``factor`` times as wide."""
        from pymc.distributions.distribution import support_point

        priors, shape = self.priors, transforms.unconstrained_shape(self.priors, name)

        def locate(given: Values) -> Values:
            values = priors.draw({}, given)
            centre = priors.lowering_at({}, values)[support_point(priors.conditional(name))]
            return {
                key: transforms.to_unconstrained(priors, name, {}, values | {name: value})
                for key, value in (("point", values[name]), ("centre", centre))
            }

        def evaluate(given: Values) -> Values:
            values = priors.draw({}, given)
            value, jacobian = transforms.from_unconstrained(priors, name, {}, values, given["/u"])
            density = priors.log_density({}, values | {name: value}, [name])
            terms = {"plain": density, "free": density + jacobian}
            return {"value": value} | {k: graph.tensor([term], ()) for k, term in terms.items()}

        place, function = self.program.cached(
            ("stretch", name),
            lambda: (
                BatchFunction(self.program, self.shapes, locate),
                BatchFunction(self.program, self.shapes | {"/u": shape}, evaluate),
            ),
        )
        located = place(self.values, self.size)
        point, centre = located["point"], located["centre"]

        def at(u: Any) -> dict[str, Array]:
            return dict(function(self.values | {"/u": np.broadcast_to(u, point.shape)}))

        middle, low, high = at(centre), at(centre - _EDGE), at(centre + _EDGE)
        below, above = (np.abs(end["value"] - middle["value"]) for end in (low, high))
        if (above > 1e6 * below).all() and (low["plain"] >= middle["plain"]).all():
            # Its peak is at its one bound, as for a half-normal: scale the distance from there.
            density = at(point - np.log(factor))["free"]
        else:
            density = at(centre + (point - centre) / factor)["free"]
            density = density - np.prod(shape) * np.log(factor)
        return density - at(point)["free"]

    def trace(self, priors: Callable[..., Any]) -> Block:
        """Trace another ``priors`` function."""
        return trace_block("priors", priors, {}, dict(self.program.coords))

    def replaced(self, other: Block) -> tuple[Array, float]:
        """Return the log ratio (chain, draw) for the free parameters that ``other`` declares.

        Also return the share of the new prior that lies where the old one is zero.
        """
        names = [name for name in self.free if name in other.variables]
        derived = [
            k for k in other.variables if k in self.priors.variables and k not in self.shapes
        ]
        self._check(other, names, derived)

        def at_draws(block: Block) -> BatchFunction:
            def build(given: Values) -> Values:
                values = block.draw({}, given)
                density = graph.tensor([block.log_density({}, values, names)], ())
                return {_DENSITY: density} | {name: values[name] for name in derived}

            return BatchFunction(self.program, self.shapes, build)

        def draw(given: Values) -> Values:
            values = other.draw({}, given)
            for name in names:
                if queries.why_undrawable(values[name].flat):
                    raise ModelError(
                        f"The new prior of {name!r} cannot be drawn from, so it may be improper, "
                        "which would leave the evidence undefined. Give a proper prior."
                    )
            return {name: values[name] for name in names}

        held = {name: self.shapes[name] for name in self.fixed}
        repeats = -(-_SUPPORT_DRAWS // int(np.prod(self.size)))
        drawn = BatchFunction(self.program, held, draw)(
            self.fixed, (repeats, *self.size), np.random.default_rng(0)
        )
        fitted = at_draws(self.priors)
        old, new = fitted(self.values), at_draws(other)(self.values)
        for name in derived:
            if not np.allclose(old[name], new[name], rtol=1e-9, atol=0):
                raise ModelError(
                    f"The new priors compute {name!r} differently, which changes the likelihood. "
                    "Fit model.replace(priors=...) instead."
                )
        outside = np.mean(~(fitted(self.values | drawn)[_DENSITY] > -np.inf))
        return new[_DENSITY] - old[_DENSITY], float(outside)

    def _check(self, other: Block, names: list[str], derived: list[str]) -> None:
        for name in names + derived:
            old, new = self.priors.variables[name], other.variables[name]
            if (old.shape, old.discrete, old.random) != (new.shape, new.discrete, new.random):
                raise ModelError(
                    f"The new priors give {name!r} another shape or kind (discrete, continuous or "
                    "deterministic) than it had in the fit. Fit model.replace(priors=...) instead."
                )
            if strays := (other.parents(name) & other.random.keys()) - self.shapes.keys():
                raise ModelError(
                    f"The new prior of {name!r} depends on {quoted(sorted(strays))}, of which the "
                    "fit has no draws. Fit model.replace(priors=...) instead."
                )
