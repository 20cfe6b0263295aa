"""What all methods have in common."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from seqmc._compat import Result
from seqmc._errors import ModelError
from seqmc.inference._base.digests import declared_digest
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings, assemble
from seqmc.inference._loop import faults
from seqmc.inference._method.driver import complete
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Batch, Fitting, Score
from seqmc.inference._method.request import Request
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.batch import BatchFunction


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.size <= 16 else f"array of shape {value.shape}"
    return getattr(value, "__name__", None) or repr(value)


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way of fitting a model, with its options."""

    _name: ClassVar[str]
    #: The features that it cannot have, each with the reason and a remedy.
    _refusals: ClassVar[Mapping[Feature, str]] = {}

    def _require(self, feature: Feature) -> None:
        if reason := self._refusals.get(feature):
            raise ModelError(f"method={self._name!r} cannot {feature.value}: {reason}.")

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        """Return the model to trace, which may take inputs that only this method reads."""
        return model

    def _separable(self, problem: Problem) -> bool:
        """Tell whether `_find` heeds ``request.only``, and gives that chain as it is among all."""
        return False

    def _start(self, problem: Problem, request: Request) -> Fitting:
        """Return a fit that has done no work: a `Filtering`, unless streams are refused."""
        raise NotImplementedError

    def _find(self, problem: Problem, request: Request) -> Findings:
        if getattr(request.history, "store", None):
            self._require(Feature.STORE)
        fitting = self._start(problem, request)
        try:
            complete(fitting, request, self._name, partial(self._fit_head, problem, request))
            return fitting.read()
        except BaseException:
            if not request.checkpoint.resumable:
                fitting.abandon()
            raise

    def _fit_head(self, problem: Problem, request: Request, steps: int) -> Result:
        """Fit the steps before one that failed. The same seed takes all chains that far."""
        head = dataclasses.replace(problem, series=problem.series.head(steps))
        return self._fit(head, request.aside())

    def _fit(self, problem: Problem, request: Request) -> Result:
        return self._finish(problem, self._find(problem, request), request)

    def _finish(self, problem: Problem, found: Findings, request: Request) -> Result:
        options = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        found.attrs = {
            "method": self._name,
            "method_options": json.dumps(options, default=_plain),
            **found.attrs,
        }
        # Without every state a fit is never used with a model, so a large one need not be lowered.
        if found.paths.keys() >= problem.program.states.keys():
            found.attrs["model_digest"] = declared_digest(problem)
        for check in (*found.checks, faults.unreliable_steps):
            found.warnings += check(problem, found)
        found.parameters |= derived_parameters(problem, found.parameters, request.seed)
        result = assemble(problem, found, request.seed, request.doubts)
        return found.publish(result) if found.publish else result


@dataclass(frozen=True, kw_only=True)
class FilterMethod(Method):
    """A filter, which gives the likelihood at fixed parameters."""

    #: Whether its likelihood is free of Monte Carlo error, so that one particle is enough.
    _deterministic: ClassVar[bool] = False

    def _is_exact(self, problem: Problem) -> bool:
        """Tell whether it would give the exact likelihood, once every parameter is fixed."""
        return False

    @property
    def _attrs(self) -> dict[str, str]:
        """What a result needs to know of this filter, also where it is an inner one."""
        return {}

    def _is_as_batch(self, problem: Problem) -> bool:
        """Tell whether the filters of a `_batch` estimate the evidence as well as a fit does."""
        return True

    def _inner_sizes(self, problem: Problem) -> tuple[int, int] | None:
        """Return the fewest and the most particles that an outer method may choose, if it cares."""
        return None

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> Batch:
        """Allocate filters for a problem whose parameters are all fixed."""
        raise NotImplementedError

    def _score(self, problem: Problem, names: Collection[str]) -> Score | None:
        """Return the exact gradient of a deterministic likelihood by the named parameters.

        All parameters of the problem are fixed. None means that differences must do.
        """
        return None

    def _filter_bytes(self, problem: Problem, particles: int, kept: int, steps: int) -> int:
        """Return about what one filter of a batch takes, with so many of its steps kept."""
        return 64 * steps * problem.binding.states.width


def derived_parameters(problem: Problem, draws: Arrays, seed: int) -> Arrays:
    """Compute the deterministic parameters that depend on free ones."""
    priors = problem.program.priors
    names = [
        k for k in priors.variables if k not in priors.random and priors.parents(k) & set(draws)
    ]
    if not names:
        return {}
    function = problem.binding.cached(
        "derived",
        lambda: BatchFunction(
            problem.program,
            priors.layout().shapes,
            lambda given: {k: v for k, v in priors.draw({}, given).items() if k in names},
        ),
    )
    return dict(function(problem.fixed | draws, rng=np.random.default_rng(seed)))
