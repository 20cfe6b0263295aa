"""The samplers of static and random-walk dipoles."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from seqmc._errors import ModelError, check_choice
from seqmc.inference._base import history as _history
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import Generators, choose
from seqmc.inference._dipoles.batch import Indices
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._dipoles.grid.plan import GridPlan
from seqmc.inference._dipoles.tuned import TunedSampler
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.method import Method
from seqmc.inference._method.particles import ParticleMethod, read_run, smoothing_refusals
from seqmc.inference._method.request import Request
from seqmc.models._dipoles.base import DipoleModel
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
class DipoleSampler(TunedSampler):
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
    _refusals: ClassVar[Mapping[Feature, str]] = smoothing_refusals(Genealogy.INDIRECT)
    _fits = GridDipoles, "static_dipoles and random_walk_dipoles"
    _least_history = _history.NONE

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

    def _kernels(self, model: DipoleModel, problem: Problem) -> Plan:
        assert isinstance(model, GridDipoles)
        if self.proposal == "marginalized" and model._dynamics.anisotropy != 1:
            raise ModelError(
                "Moments with anisotropic steps are not Gaussian, so they cannot be integrated "
                "out. Use anisotropy=1, or method='resample_move'."
            )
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

    def _paths(self, run: Run, filters: Indices, rng: np.random.Generator) -> Arrays:
        weights, counts = run.final_weights(), np.bincount(filters)
        parts = [
            run.plan.paths(run.only(k), choose(weights[k : k + 1], count, rng), rng)
            for k, count in enumerate(counts.tolist())
            if count
        ]
        order = np.argsort(np.argsort(filters, kind="stable"))
        return {name: np.concatenate([part[name][0] for part in parts])[order] for name in parts[0]}

    def _lead_fields(self, model: DipoleModel, paths: Arrays) -> tuple[Indices, Floats]:
        return paths["source"].astype(np.int64), model.recording.leadfield

    def _filtered(self, run: Run, rng: Generators) -> Arrays:
        assert isinstance(run.plan, GridPlan)
        return run.plan.filtered_draws(run, rng)

    def _read(self, run: Run, request: Request) -> Findings:
        found = read_run(run, request)
        found.remedy = (
            "That is common where a strong source sets in. Judge the evidence by its mcse in "
            "sq.compare, and the sources by the chains' agreement; more particles improve both."
        )
        found.path_steps = np.arange(run.steps)
        if self.filtered_draws:
            found.filtered = self._filtered(run, request.generators())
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
