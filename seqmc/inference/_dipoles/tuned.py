"""What the tuned samplers of grid and moving dipoles share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from seqmc._errors import DataError, ModelError, quoted
from seqmc.inference._base.digests import declared_digest
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._dipoles.batch import DipoleBatch, are_scales, scales_at
from seqmc.inference._dipoles.scales import ScaleSampler, integrate_scales
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.request import Request
from seqmc.models._dipoles.base import SCALES, DipoleModel
from seqmc.models._program.guards import BUILDING

#: The whole window is sampled up to so many steps, as it has tables of all lifetimes, and down to
#: this sd of a moment's step, as rounding would swamp the precision of a stiffer one.
LONGEST, STIFFEST = 1000, 1e-4


@dataclass(frozen=True, kw_only=True)
class TunedSampler(ScaleSampler):
    """A sampler whose kernels implement the functions of a dipole model, under any priors."""

    #: The models that it fits, and the names of their builders.
    _fits: ClassVar[tuple[type[DipoleModel], str]]

    def _original(self, problem: Problem) -> DipoleModel:
        """Return the model that the kernels implement, if the problem's is still that."""
        model, (kind, builders) = problem.model, self._fits
        if not isinstance(model, kind) or model._changed:
            raise ModelError(
                f"sq.{type(self).__name__} fits sq.models.{builders}, with the initial, transition "
                "and observation that they are built with. For any other model use method='auto'."
            )
        if np.isnan(problem.series.observed["y"]).any():
            raise DataError("The dipole samplers take no missing values, but 'y' has NaN.")
        return model._original

    def _plan(self, problem: Problem) -> Plan:
        model = self._original(problem)
        if free := problem.binding.free.shapes:
            raise ModelError(
                f"This filter cannot learn {quoted(free)} step by step. Here the scales need "
                "values, for instance from params=model.params; or use method=sq.SMC2(inner="
                f"sq.{type(self).__name__}())."
            )
        return self._kernels(model, problem)

    def _kernels(self, model: DipoleModel, problem: Problem) -> Plan:
        raise NotImplementedError

    def _run(
        self,
        problem: Problem,
        plan: Plan,
        keys: Keys,
        particles: int,
        history: History,
        cores: int,
        fixed: Floats | None = None,
    ) -> Run:
        if fixed is None:
            fixed = scales_at(problem.program, problem.fixed, len(keys))
            if not are_scales(fixed).all():
                given = dict(zip(SCALES, fixed[0].tolist(), strict=True))
                raise ModelError(f"The scales must be positive, but params gives {given}.")
        return super()._run(problem, plan, keys, particles, history, cores, fixed)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> DipoleBatch:
        def make(keys: Keys, scales: Floats | None) -> Run:
            with BUILDING:
                plan = self._plan(problem)
            return self._run(problem, plan, keys, particles, history, cores, scales)

        return DipoleBatch(problem.binding, make, count, self.smoother)

    def _find(self, problem: Problem, request: Request) -> Findings:
        model = self._original(problem)
        if problem.binding.free.width:
            found = integrate_scales(self, model, problem, request)
        else:
            found = super()._find(problem, request)
        # The model supplies the states that the paths lack, so the fit can be used with it.
        found.attrs["model_digest"] = declared_digest(problem)
        return found
