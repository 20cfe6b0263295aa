"""The Kalman filter, for models whose declared graph is linear and Gaussian."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import history as _history
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._kalman.batch import GaussianBatch
from seqmc.inference._kalman.forms import (
    Form,
    is_linear_gaussian,
    linear_form,
    obstacles,
    stages_of,
)
from seqmc.inference._kalman.run import GaussianRun
from seqmc.inference._kalman.score import gaussian_score
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.fitting import Score
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.request import Request
from seqmc.models._program import flat


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(FilterMethod):
    """A method that runs the recursion of the Kalman family."""

    _deterministic = True
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.FREE_PARAMETERS: "the states are Gaussian only given the parameters",
        Feature.STORE: NO_PARTICLES,
        Feature.FIXED_LAG: "its smoother uses all the data exactly, so a lag could only lose some",
    }

    def _linearise(self, binding: Binding) -> tuple[list[Form], list[str]]:
        """Compile the model's three functions, and say what to warn of."""
        raise NotImplementedError

    def _start(self, problem: Problem, request: Request) -> GaussianRun:
        binding = problem.binding
        if binding.free.width:
            raise ModelError(
                f"method={self._name!r} needs a value for {quoted(binding.free.shapes)} in "
                f"params=: {self._refusals[Feature.FREE_PARAMETERS]}. To integrate over their "
                f"priors, use sq.SMC2(inner={self._name!r}) or method='auto'."
            )
        if not is_linear_gaussian(binding) and flat.variables(binding.program.initial):
            raise ModelError(
                f"method={self._name!r} can start from pm.Flat only in a linear-Gaussian model, "
                f"but {next(filter(None, obstacles(binding)))}. Give the states in initial() a "
                "proper prior, such as pm.Normal."
            )
        forms, cautions = binding.cached(self, lambda: self._linearise(binding))
        size = 8 * request.chains * request.draws * binding.states.width
        history, notices = _history.read_history(request.history, len(problem.series), size)
        evidence = "exact" if is_linear_gaussian(binding) else "approximate"
        return GaussianRun(problem, forms, history, evidence, request, notices + cautions)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> GaussianBatch:
        request = Request(1, 1, 1, 1, history, seed=0, progressbar=False)
        return GaussianBatch(partial(self._start, problem, request), count, cores)


@dataclass(frozen=True, kw_only=True)
class Kalman(GaussianMethod):
    """The Kalman filter and smoother: exact for a linear-Gaussian model with fixed parameters.

    All chains have the same moments and evidence. ``posterior`` holds independent draws of whole
    paths, and ``smoothing`` the smoothed moments. States may start from ``pm.Flat``.
    """

    _name = "kalman"

    def _is_exact(self, problem: Problem) -> bool:
        return is_linear_gaussian(problem.binding)

    def _score(self, problem: Problem, names: Collection[str]) -> Score | None:
        forms, _ = problem.binding.cached(self, lambda: self._linearise(problem.binding))
        return gaussian_score(problem, forms, names)

    def _linearise(self, binding: Binding) -> tuple[list[Form], list[str]]:
        for reason in filter(None, obstacles(binding)):
            raise ModelError(
                f"The Kalman filter does not fit: {reason}. Use method='bootstrap', or 'ekf' or "
                "'ukf' if all the noise is Gaussian or von Mises."
            )
        return [linear_form(binding, *stage) for stage in stages_of(binding)], []
