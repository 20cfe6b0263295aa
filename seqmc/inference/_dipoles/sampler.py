"""The samplers of static and random-walk dipoles."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._compat import Result
from seqmc._errors import DataError, ModelError, check_choice, quoted
from seqmc.inference._dipoles import workspace as ws
from seqmc.inference._dipoles.plan import GridPlan
from seqmc.inference._dipoles.scales import integrate_scales
from seqmc.inference._options import check_count
from seqmc.inference._plan import Plan
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._run import Run
from seqmc.inference._sampler import Method, ParticleMethod, Request, read_run
from seqmc.models._dipoles.grid import GridDipoles

_PROPOSALS = {"prior": ws.PRIOR, "guided": ws.GUIDED, "marginalized": ws.MARGINALIZED}
_BIRTHS = {"uniform": ws.UNIFORM, "tikhonov": ws.TIKHONOV, "residual": ws.RESIDUAL}
#: What the general methods' names mean for these models.
_EQUIVALENTS: dict[str, dict[str, Any]] = {
    "bootstrap": {"proposal": "prior", "births": "uniform", "moves": 0},
    "guided": {"proposal": "guided", "births": "tikhonov", "moves": 0},
    "resample_move": {"proposal": "guided", "births": "tikhonov", "moves": 1, "sweeps": 0},
    "marginalized": {"moves": 0},
}


@dataclass(frozen=True, kw_only=True)
class DipoleSampler(ParticleMethod):
    """The tuned sampler of `static_dipoles` and `random_walk_dipoles`. Its evidence is unbiased.

    Parameters
    ----------
    proposal : {"marginalized", "guided", "prior"}, default "marginalized"
        How a step is made: with its moments integrated out, as in Sorrentino et al. (2013), or
        from the model. With ``"marginalized"``, moves integrate the moments out too.
    births : {"residual", "tikhonov", "uniform"}, default "residual"
        Where births are proposed: from what the current dipoles leave unexplained, from a
        minimum-norm estimate, or anywhere.
    moves : int, default 3
        Metropolis-Hastings proposals for each static dipole after each resampling.
    window : int, default 64
        A dipole older than this many steps is no longer moved while filtering.
    sweeps : int, default 5
        Sweeps of the moves over each whole posterior draw, at the end.
    filtered_draws : int, default 250
        Draws per chain and step in the result's ``filtered`` group; 0 for none.
    resampling, ess_threshold
        As for `Bootstrap`.
    smoother : {"auto", "ancestry"}, default "auto"
        Both follow the particles' ancestry. Other smoothers are refused.
    """

    _name = "dipole_sampler"

    proposal: str = "marginalized"
    births: str = "residual"
    moves: int = 3
    window: int = 64
    sweeps: int = 5
    filtered_draws: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("proposal", self.proposal, _PROPOSALS)
        check_choice("births", self.births, _BIRTHS)
        check_count("window", self.window)
        for name in ("moves", "sweeps", "filtered_draws"):
            check_count(name, getattr(self, name), least=0)

    def _plan(self, problem: Problem) -> Plan:
        model = problem.model
        if not isinstance(model, GridDipoles):
            raise ModelError(
                "sq.DipoleSampler fits sq.models.static_dipoles and random_walk_dipoles, as they "
                "are built. For any other model use method='auto'."
            )
        if free := problem.binding.free.shapes:
            raise ModelError(
                f"Only sq.sample integrates over {quoted(free)}. Here the scales need values, for "
                "instance from params=model.params."
            )
        if self.proposal == "marginalized" and model._dynamics.anisotropy != 1:
            raise ModelError(
                "Moments with anisotropic steps are not Gaussian, so they cannot be integrated "
                "out. Use anisotropy=1, or method='resample_move'."
            )
        if np.isnan(problem.series.observed["y"]).any():
            raise DataError("The dipole samplers take no missing values, but 'y' has NaN.")
        return GridPlan(
            model,
            self.sweeps,
            proposal=_PROPOSALS[self.proposal],
            births=_BIRTHS[self.births],
            moves=self.moves if model._dynamics.jumps is None else 0,
            window=self.window,
            draws=self.filtered_draws,
        )

    def _separable(self, problem: Problem) -> bool:
        return not problem.binding.free.width

    def _fit(self, problem: Problem, request: Request) -> Result:
        if problem.binding.free.width and isinstance(problem.model, GridDipoles):
            return integrate_scales(self, problem, request)
        return super()._fit(problem, request)

    def _read(self, run: Run, request: Request) -> Findings:
        found = read_run(run, request)
        found.remedy = (
            "That is common where a strong source sets in. Judge the evidence by its mcse in "
            "sq.compare, and the sources by the chains' agreement; more particles improve both."
        )
        found.path_steps = np.arange(run.steps)
        if self.filtered_draws and isinstance(run.plan, GridPlan):
            found.filtered = run.plan.filtered_draws(run, request.generators())
        return found


def grid_method(method: str | Method, model: GridDipoles) -> Method | None:
    """Return the tuned equivalent of a general method, if there is one."""
    if method == "auto":
        isotropic = model._dynamics.anisotropy == 1
        return DipoleSampler() if isotropic else DipoleSampler(proposal="guided")
    name = method if isinstance(method, str) else method._name
    if name not in _EQUIVALENTS:
        return None
    options = dict(_EQUIVALENTS[name])
    if isinstance(method, ParticleMethod):
        general = {k: getattr(method, k) for k in ("resampling", "ess_threshold", "smoother")}
        if method != dataclasses.replace(type(method)(), **general):
            return None
        options |= general
    tuned = DipoleSampler(**options)
    object.__setattr__(tuned, "_name", name)
    return tuned
