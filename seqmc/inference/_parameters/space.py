"""The free parameters of a problem as one unconstrained vector, and proposals on it.

A continuous parameter goes through PyMC's transform. A discrete one is the floor of its coordinate,
which makes its prior a density too, so one kind of proposal serves both.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from seqmc._errors import ModelError, quoted
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Arrays
from seqmc.models._compiler.scalars import graph, queries
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._program import transforms
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.block import Variable
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.summary import describe

Points = NDArray[np.float64]
#: For each variable, the scalars that add up to its share of a log-density.
Terms = dict[str, list[Scalar]]
_LOG_PRIOR = "/log prior"
_DEGREES = 6


def why_improper(binding: Binding) -> str | None:
    """Say why the free parameters have no evidence, if they cannot be drawn from their priors."""
    priors, drawn = binding.program.priors, binding.parameters()
    for name in binding.free.shapes:
        if reason := queries.why_undrawable(drawn[name].flat):
            return (
                f"The prior {describe(priors, name)} cannot be drawn from ({reason}) An "
                "evidence is the likelihood averaged over the prior, and an improper prior "
                "leaves it undefined. Give a proper prior, or fix the parameter in params="
            )
    return None


class ParameterSpace:
    """Maps between free parameters and points, which have the coordinates on their last axis."""

    def __init__(self, problem: Problem, method: str) -> None:
        binding, self.fixed = problem.binding, problem.fixed
        if not binding.free.width:
            raise ModelError(
                f"method={method!r} learns free parameters, but there are none. Leave some out of "
                "params=, or use method='auto'."
            )
        self.binding, self.priors = binding, binding.program.priors
        self.layout = Layout(
            {
                name: shape
                if self._plain(name)
                else transforms.unconstrained_shape(self.priors, name)
                for name, shape in binding.free.shapes.items()
            }
        )
        self.size = self.layout.width
        self.discrete = self.layout.join(
            {k: self.priors.variables[k].discrete for k in self.layout.shapes}
        )
        program, held = binding.program, binding.fixed.shapes
        self._draw, self._values = binding.cached(
            "parameter space",
            lambda: (
                BatchFunction(program, held, self.points_graph),
                BatchFunction(program, held | self.layout.shapes, self._values_graph),
            ),
        )

    def _plain(self, name: str) -> bool:
        # A circular transform repeats the density for ever, so an angle keeps its own scale.
        return self.priors.variables[name].discrete or transforms.is_circular(self.priors, name)

    def points_graph(self, given: Values) -> Values:
        """Return the coordinates of the free parameters, of which those not given are drawn."""
        values = self.priors.draw({}, given)
        return {
            name: values[name]
            if self._plain(name)
            else transforms.to_unconstrained(self.priors, name, {}, values)
            for name in self.layout.shapes
        }

    def _constrained(self, given: Values, names: Collection[str]) -> tuple[Values, Terms]:
        """Return all variables at the coordinates of some, and the terms of their log Jacobians."""
        values: Values = {}
        jacobians: Terms = {name: [] for name in names}

        def constrain(variable: Variable, value: Tensor) -> Tensor:
            name = variable.name
            if name in names and variable.discrete:
                value = graph.elementwise(lambda u: graph.apply("floor", u), value)
            elif name in names and not self._plain(name):
                value, jacobians[name] = transforms.from_unconstrained_terms(
                    self.priors, name, {}, values, value
                )
            values[name] = value
            return value

        self.priors.draw({}, given, constrain)
        return values, jacobians

    def terms_graph(self, given: Values, names: Any = None) -> tuple[Values, Terms]:
        """Return all variables at some coordinates, and the terms of each one's log prior there."""
        values, jacobians = self._constrained(given, self.layout.shapes if names is None else names)
        return values, {
            name: [*self.priors.log_density_terms(name, {}, values).flat, *jacobian]
            for name, jacobian in jacobians.items()
        }

    def _values_graph(self, given: Values) -> Values:
        values, jacobians = self._constrained(given, self.layout.shapes)
        jacobian = graph.total(map(graph.total, jacobians.values()))
        density = self.priors.log_density({}, values, self.layout.shapes) + jacobian
        return {k: values[k] for k in self.layout.shapes} | {
            _LOG_PRIOR: graph.tensor([density], ())
        }

    def require_proper(self) -> None:
        """Refuse priors under which there is no evidence."""
        if reason := why_improper(self.binding):
            raise ModelError(reason + ".")

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points from the prior."""
        drawn = self._draw(self.fixed, (count,), rng)
        if broken := [name for name, value in drawn.items() if np.isnan(value).any()]:
            raise ModelError(
                f"Draws from the prior of {quoted(broken)} are NaN or break its transform. Check "
                "its arguments. For an ordered prior, sum positive increments instead."
            )
        return self.joined(drawn, (count,), rng)

    def points(self, values: Arrays, rng: np.random.Generator) -> Points:
        """Return the points (point, size) of parameters with axes (chain, draw, ...)."""
        binding = self.binding
        shapes = binding.fixed.shapes | binding.free.shapes
        function = binding.cached(
            "points", lambda: BatchFunction(binding.program, shapes, self.points_graph)
        )
        leading = next(iter(values.values())).shape[:2]
        return self.joined(function(self.fixed | values), leading, rng).reshape(-1, self.size)

    def joined(self, parts: Arrays, leading: tuple[int, ...], rng: np.random.Generator) -> Points:
        """Make points of what `points_graph` has computed."""
        # A value can round onto the edge of its support.
        points = np.nan_to_num(self.layout.join(parts, leading), posinf=36.0, neginf=-700.0)
        return points + self.discrete * rng.random(points.shape)

    def values(self, points: Points) -> tuple[Arrays, NDArray[np.float64]]:
        """Return the parameters at points, and the points' log prior density."""
        values = dict(self._values(self.fixed | self.layout.split(points)))
        density = values.pop(_LOG_PRIOR)
        return values, np.where(np.isfinite(density), density, -np.inf)


@dataclass(frozen=True)
class Ellipse:
    """A location and a scale matrix, from which Student-t and random-walk proposals are made."""

    centre: Points
    root: NDArray[np.float64]

    @classmethod
    def fit(cls, points: Points, weights: Any = None, floor: Any = 0.0) -> Ellipse:
        """Match the moments of points, adding ``floor`` to the variances."""
        centre = np.average(points, axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        ridge = 1e-6 * np.diag(covariance) + 1e-18 * (1 + centre**2) + floor
        return cls(centre, np.linalg.cholesky(covariance + np.diag(ridge)))

    def step(self, count: int, rng: np.random.Generator) -> Points:
        """Draw Gaussian steps of the length that suits a random walk in this many dimensions."""
        size = len(self.centre)
        return rng.standard_normal((count, size)) @ self.root.T * (2.38 / math.sqrt(size))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw from the Student-t distribution, whose tails cover those of most posteriors."""
        noise = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + noise * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))

    def propose(
        self, points: Points, lengths: float | NDArray[np.float64] | None, rng: np.random.Generator
    ) -> tuple[Points, NDArray[np.float64]]:
        """Walk from points by so many `step`, or with None `draw` afresh.

        Also return the log of the reverse proposal's density over that of this one.
        """
        if lengths is not None:
            return points + lengths * self.step(len(points), rng), np.zeros(len(points))
        drawn = self.draw(len(points), rng)
        return drawn, self.log_density(points) - self.log_density(drawn)

    @cached_property
    def _whitener(self) -> NDArray[np.float64]:
        return np.asarray(linalg.lapack.dtrtri(self.root, lower=True)[0].T)

    def log_density(self, points: Points) -> NDArray[np.float64]:
        """Return the log-density of `draw`."""
        size, shape = len(self.centre), (_DEGREES + len(self.centre)) / 2
        white = (points - self.centre) @ self._whitener
        constant = math.lgamma(shape) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi) + np.log(self.root.diagonal()).sum()
        squares = np.einsum("ij,ij->i", white, white)
        return np.asarray(constant - shape * np.log1p(squares / _DEGREES))
