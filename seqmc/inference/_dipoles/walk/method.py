"""``precision=`` for random-walk dipoles: a filter for the course over time, and then annealing."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._dipoles.tuned import STIFFEST
from seqmc.inference._dipoles.walk.evidence import AnnealedWalks
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._precision.precise import Precise
from seqmc.models._dipoles.grid import GridDipoles


@dataclass(frozen=True, kw_only=True)
class PreciseWalk(Precise):
    """Runs as its filter does. The evidence and the posterior then come from `AnnealedWalks`."""

    @property
    def _is_rescue(self) -> bool:
        return True  # The filter's paths share a few ancestors, however good its evidence.

    def _estimator(self, problem: Problem, request: Request) -> AnnealedWalks:
        assert isinstance(problem.model, GridDipoles)
        return AnnealedWalks(problem.model._original, problem, request)

    def _refined(
        self, problem: Problem, found: Findings, request: Request, spent: float
    ) -> Findings:
        replaceable = dataclasses.replace(found, path_steps=None)
        refined = super()._refined(problem, replaceable, request, spent)
        return dataclasses.replace(refined, path_steps=found.path_steps)


def precise_walk(method: Method, problem: Problem, request: Request) -> Method | None:
    """Return what reaches a precision for walking dipoles, where annealing can."""
    model = problem.model
    if request.precision is None or problem.binding.free.width:
        return None
    if not isinstance(model, GridDipoles) or not model._implemented or model._general:
        return None
    prior = model._dynamics
    is_gaussian = prior.anisotropy == 1 and prior.step_sd >= STIFFEST
    if prior.jumps is None or not is_gaussian or prior.penalty.any():
        return None
    # A checkpoint may hold replicates that are filters.
    tunings = [state["tuning"] for state in request.checkpoint.loops.values() if "tuning" in state]
    return None if any("particles" in each for each in tunings) else PreciseWalk(method=method)
