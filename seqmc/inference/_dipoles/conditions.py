"""The fit of dipoles that several conditions share: the sampler of the whole window, alone.

No filter has a moment for each condition, so nothing is said of the data up to each step.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from seqmc._compat import Result
from seqmc._errors import DataError, ModelError, quoted
from seqmc.inference._base.digests import declared_digest
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool
from seqmc.inference._base.result import Findings
from seqmc.inference._dipoles.batch import are_scales, scales_at
from seqmc.inference._dipoles.tuned import LONGEST, STIFFEST
from seqmc.inference._dipoles.window.annealing import Window
from seqmc.inference._dipoles.window.evidence import NAME, WindowEvidence, fixed_scales
from seqmc.inference._dipoles.window.method import _USUAL, _FirstReplicates
from seqmc.inference._method.driver import complete
from seqmc.inference._method.features import Feature
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._precision.precise import Precise
from seqmc.models._dipoles.conditions import ConditionDipoles


def _estimator(problem: Problem, request: Request) -> WindowEvidence:
    model, y = problem.model, problem.series.observed["y"]
    assert isinstance(model, ConditionDipoles)
    if free := problem.binding.free.shapes:
        raise ModelError(
            f"With several conditions {quoted(free)} must be fixed: pass model.params."
        )
    if np.isnan(y).any():
        raise DataError("The dipole samplers take no missing values, but 'y' has NaN.")
    if not are_scales(scales := scales_at(problem.program, problem.fixed, 1)).all():
        raise ModelError(f"The scales must be positive, but params gives {scales[0].tolist()}.")
    # The data may be others than the recordings'. A copy shares its neighbours.
    recordings = [copy.copy(each) for each in model.conditions.values()]
    ends = np.cumsum([each.y.shape[1] for each in recordings])
    for each, own in zip(recordings, np.split(y, ends[:-1], axis=1), strict=True):
        object.__setattr__(each, "y", own)
    window, point = Window(recordings, model._dynamics), fixed_scales(scales[0], len(recordings))
    return WindowEvidence(window, point, request.seed, request.particles / _USUAL)


@dataclass(frozen=True, kw_only=True)
class SharedWindow(Method):
    """The pilot, the first replicates and the draws."""

    _name = NAME
    _refusals: ClassVar[Mapping[Feature, str]] = dict.fromkeys(
        Feature, "conditions are fitted over the whole window at once. Fit each by itself"
    )

    def _find(self, problem: Problem, request: Request) -> Findings:
        if getattr(request.history, "store", None):
            self._require(Feature.STORE)
        estimator, chains = _estimator(problem, request), request.chains
        fitting = _FirstReplicates(problem, estimator, request)
        complete(fitting, request, "whole window", lambda _: None)
        found = fitting.read()
        assert found.replicates is not None
        indices = np.arange(found.replicates.size).reshape(-1, chains).T
        states = estimator.states(indices, request.draws, request.cores)[0]
        states["moment"] = np.moveaxis(states["moment"], 1, 3)
        for name in ("count", "source", "birth", "moment"):
            found.paths[name] = states[name].reshape(chains, -1, *states[name].shape[1:])
        found.log_evidence = np.array([pool(each)[0] for each in found.replicates])
        found.path_steps, found.tuning = np.arange(len(problem.series)), estimator.state()
        found.attrs = estimator.attrs | {
            "n_particles": request.particles,
            "replicates": found.replicates.size,
            "model_digest": declared_digest(problem),
        }
        found.doubts = list(estimator.doubts)
        if request.precision is None:
            found.doubts += estimator.too_few(found.replicates)
        return found


@dataclass(frozen=True, kw_only=True)
class PreciseConditions(Precise):
    """Goes on with further replicates of the same pilot, if a precision is asked for."""

    def _estimator(self, problem: Problem, request: Request) -> WindowEvidence:
        return _estimator(problem, request)

    def _finish(
        self, problem: Problem, found: Findings, request: Request, spent: float = 0.0
    ) -> Result:
        if request.precision is None:
            return self.method._finish(problem, found, request)
        return super()._finish(problem, found, request, spent)


def condition_method(method: str | Method, model: ConditionDipoles) -> Method:
    """Return the one tuned sampler that this model has."""
    if method != "auto":
        raise ModelError(
            "Several conditions are fitted over the whole window at once, so method must be "
            f"'auto'; got {method!r}."
        )
    if (steps := len(model.recording.times)) > LONGEST:
        raise ModelError(
            f"Several conditions can have up to {LONGEST} steps; these have {steps}. Shorten the "
            "window with tmin and tmax, or lengthen step."
        )
    if model._dynamics.step_sd < STIFFEST:
        raise ModelError(
            "With several conditions, moments must change more. Raise moment_diffusion."
        )
    return SharedWindow()
