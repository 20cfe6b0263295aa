"""The samplers of moving dipoles (Campi et al., 2008; Ebinger, 2015, chapter 4).

The bootstrap filter samples positions and moments. The marginalized filter samples positions only,
and gives each particle a Kalman filter for the moments (`moving_kalman`). Both draw from the prior,
which seldom comes near several dipoles at once. So by default positions are proposed from the data
(`moving_start`, `moving_places`), and Metropolis moves shift stretches of path (`moving_paths`).
A second pass, which looks ahead to the later data, then gives the evidence and paths (`hindsight`).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from seqmc._errors import ModelError, check_choice
from seqmc.inference._base import history as _history
from seqmc.inference._base.options import check_between, check_count
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import choose
from seqmc.inference._dipoles.batch import Indices
from seqmc.inference._dipoles.moving.fields import Setup, lead_fields
from seqmc.inference._dipoles.moving.hindsight import SecondPass, can_look_ahead
from seqmc.inference._dipoles.moving.plan import MovingPlan
from seqmc.inference._dipoles.tuned import TunedSampler
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._method.driver import complete
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.method import Method
from seqmc.inference._method.particles import ParticleMethod, read_run, smoothing_refusals
from seqmc.inference._method.request import Request
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.moving import EDGE, MovingDipoles
from seqmc.models._program.layout import Values
from seqmc.models._program.trace import arguments_of

#: What the general methods' names mean for these models.
_EQUIVALENTS: dict[str, dict[str, Any]] = {
    "bootstrap": {"marginalize": False, "start": "prior", "moves": 0},
    "marginalized": {"start": "prior", "moves": 0},
}


class _PriorBinding(Binding):
    """A binding whose graphs leave the likelihood to the tuned kernels."""

    def log_likelihood(self, scope: Values, names: Any = None) -> Scalar:
        return 0.0


def _limited_states(method: Constrained) -> set[str]:
    taken = (name for each in method._constraints for name in arguments_of(each.function))
    return {*(method.bounds or {}), *taken}


@dataclass(frozen=True, kw_only=True)
class MovingDipoleSampler(TunedSampler):
    """The tuned sampler of `moving_dipoles`. Without constraints, its evidence is unbiased.

    Parameters
    ----------
    marginalize : bool, default True
        Whether to integrate the moments out, or to sample them.
    start : {"scan", "prior"}, default "scan"
        Where positions are proposed, at the start and after it: around the best fits to each
        step's data, or from their prior. With ``"scan"`` and ``marginalize``, the evidence and the
        posterior come from a second pass, whose proposals know the whole window.
    moves : float, default 0.2
        The mean number of Metropolis moves per particle and step. They need ``marginalize``, and
        no constraint other than ``model.inside_head`` by rejection; otherwise none are made.
    window : int, default 8
        A move shifts between this many of the last steps and twice as many.
    constrained : Constrained, optional
        Constraints to keep to, and their strategy.
    filtered_draws : int, default 250
        Draws per chain and step in the result's ``filtered`` group; 0 for none.
    resampling, ess_threshold
        As for `Bootstrap`.
    smoother : {"auto", "ancestry"}, default "auto"
        Both follow the particles' ancestry. Other smoothers are refused.
    """

    _name = "moving_dipole_sampler"
    _refusals: ClassVar[Mapping[Feature, str]] = smoothing_refusals(Genealogy.INDIRECT)
    _fits = MovingDipoles, "moving_dipoles"
    _least_history = _history.History(last=1)

    marginalize: bool = True
    start: str = "scan"
    moves: float = 0.2
    window: int = 8
    constrained: Constrained | None = None
    filtered_draws: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("start", self.start, ("scan", "prior"))
        check_between("moves", self.moves, 0, 1000)
        check_count("window", self.window)
        check_count("filtered_draws", self.filtered_draws, least=0)
        if not isinstance(self.marginalize, bool | np.bool_):
            raise ModelError(f"marginalize must be True or False; got {self.marginalize!r}.")
        if not isinstance(self.constrained, Constrained | None):
            raise ModelError(f"constrained takes sq.Constrained(...); got {self.constrained!r}.")
        if self.constrained and self.marginalize and "moment" in _limited_states(self.constrained):
            raise ModelError("Constrained moments cannot be integrated out. Use marginalize=False.")

    def _kernels(self, model: DipoleModel, problem: Problem) -> Plan:
        assert isinstance(model, MovingDipoles)
        limits, y = self.constrained, problem.series.observed["y"]
        strategy = limits.strategy if limits else None
        in_head = limits and not limits.bounds and limits._constraints == (model.inside_head,)
        # Staying in the head by rejection is built in, so that moves can keep to it as well.
        built_in = not limits or (in_head and strategy == "reject")
        # Other constraints may tell the dipoles apart, and a constrained mean depends on labels.
        symmetric = bool(built_in or (in_head and strategy == "pdt"))
        moves = self.moves if self.marginalize and built_in else 0
        plan = MovingPlan(
            model,
            y[0] if self.start == "scan" else None,
            relabel=symmetric and model._motion.exchangeable,
            marginalize=self.marginalize,
            moves=moves,
            window=self.window if moves else 0,
            draws=self.filtered_draws,
            limit=model._head.radius - EDGE if limits and built_in else math.inf,
        )
        plan.attrs["moves"] = moves
        if limits and built_in:
            plan.evidence = "constrained"
        elif limits:
            binding = problem.binding.cached(
                ("prior", self.marginalize),
                lambda: _PriorBinding(
                    model._without_fields(not self.marginalize)._program({}), (), frozenset()
                ),
            )
            # The tuned kernels replace the first drafts, so those cannot bring a weight.
            prior = dataclasses.replace(problem, binding=binding)
            plan.constrain(limits._plan(prior, inside=False))
        return plan

    def _separable(self, problem: Problem) -> bool:
        # Every chain's dipoles are labelled after those of the first.
        return False

    def _paths(self, run: Run, filters: Indices, rng: np.random.Generator) -> Arrays:
        # The dipoles get common labels only if all filters are read together.
        counts, order = np.bincount(filters), np.argsort(np.argsort(filters, kind="stable"))
        paths = run.plan.paths(run, choose(run.final_weights(), int(counts.max()), rng), rng)
        within = order - (counts.cumsum() - counts)[filters]
        return {name: values[filters, within] for name, values in paths.items()}

    def _lead_fields(self, model: DipoleModel, paths: Arrays) -> tuple[Indices, Floats]:
        assert isinstance(model, MovingDipoles)
        places, rows = np.unique(paths["position"].reshape(-1, 3), axis=0, return_inverse=True)
        return rows.reshape(paths["position"].shape[:-1]), lead_fields(Setup(model), places)

    def _filtered(self, run: Run, rng: np.random.Generator) -> Arrays:
        assert isinstance(run.plan, MovingPlan)
        return run.plan.filtered_draws(run, rng)

    def _keeps_to_model(self, run: Run) -> bool:
        # A constraint's own strategy may change the moments' law.
        return isinstance(run.plan, MovingPlan) and run.plan.constraints is None

    def _is_as_batch(self, problem: Problem) -> bool:
        return not self._looks_ahead

    @property
    def _looks_ahead(self) -> bool:
        return self.marginalize and self.start == "scan"

    def _read(self, run: Run, request: Request) -> Findings:
        found = self._read_filter(run, request)
        if not (self._looks_ahead and self._keeps_to_model(run) and can_look_ahead(run)):
            return found
        model = self._original(run.problem)
        assert isinstance(model, MovingDipoles)

        def afresh(chains: int) -> Findings:
            seed = int(np.random.default_rng([request.seed, 5]).integers(2**63))
            history = self._least_history if found.path_steps is not None else "none"
            other = request.aside(seed=seed, chains=chains, history=history)
            fresh = self._start(run.problem, other)
            complete(fresh, other, self._name, partial(self._fit_head, run.problem, other))
            return self._read_filter(fresh.run, other)

        second = SecondPass(model, run, request, found, afresh)
        complete(second, request, "looking ahead", lambda _: None)
        return second.read()

    def _read_filter(self, run: Run, request: Request) -> Findings:
        found, plan = read_run(run, request), run.plan
        # The general advice for a large state would name filters that cannot find dipoles.
        found.remedy = "Use more particles."
        if isinstance(plan, MovingPlan):
            if plan.whole_paths:
                found.path_steps = np.arange(run.steps)
            if self.filtered_draws:
                found.filtered = plan.filtered_draws(run, request.rng())
        return found


def moving_method(method: str | Method) -> Method | None:
    """Return the tuned equivalent of a general method, if there is one."""
    if method == "auto":
        return MovingDipoleSampler()
    name = method if isinstance(method, str) else method._name
    if isinstance(method, Constrained):
        options = {"constrained": method, "marginalize": "moment" not in _limited_states(method)}
    elif name in _EQUIVALENTS:
        options = dict(_EQUIVALENTS[name])
        if getattr(method, "states", None) not in (None, ("moment",)):
            return None
    else:
        return None
    if isinstance(method, ParticleMethod):
        options |= {k: getattr(method, k) for k in ("resampling", "ess_threshold", "smoother")}
    tuned = MovingDipoleSampler(**options)  # type: ignore[arg-type]
    object.__setattr__(tuned, "_name", name)
    return tuned
