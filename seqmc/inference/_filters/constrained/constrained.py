"""Particle filters under ``a_t <= phi(x_t) <= b_t`` (Ebinger, 2015, chapter 3).

Particles are drawn from the transition and weighed by the likelihood, and then::

    reject   w = p(y | x) if x is feasible, else 0; drawn inside where that can be done (`proposal`)
    pdt      x <- its projection on the feasible set,  w = p(y | x)
    mdt      if phi(sum W x) is infeasible, m particles are placed so that it is not (3.7); of the
             places that will do, they take the one where their own likelihood is highest
    imdt     the same with m = 1, 2, ... until there is such a place

The thesis leaves open which particles to place. Here they are those that pull the mean out most,
by weight times distance: under a sharp likelihood no other choice could outweigh them.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from seqmc._errors import ModelError, check_choice, quoted
from seqmc.inference._base import frame
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._filters.constrained import step
from seqmc.inference._filters.constrained.constraints import Region, Row
from seqmc.inference._filters.constrained.foresight import (
    Confined,
    Foresight,
    confined,
    needs_foresight,
)
from seqmc.inference._filters.constrained.kernels import DRAFT, FLAGS, Step, judge
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._loop.weights import weigh
from seqmc.inference._method.fitting import Fitting
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._constraint import Constraint, read_limits
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.trace import arguments_of

_STRATEGIES = ("reject", "pdt", "mdt", "imdt")
#: A result records a limit of up to this many numbers.
_MOST_RECORDED = 1000


@dataclass(eq=False, kw_only=True)
class _ConstrainedPlan(Plan):
    region: Region
    strategy: str
    setup: Any
    #: The step of the series at which the run begins.
    first: int = 0
    #: Each filter's frame for trying positions.
    trials: Any = None
    _tallies: Any = None
    _memory: list[Any] = field(default_factory=list)

    def attach(self, run: RunView) -> None:
        order = self.setup[0, step.ORDER]
        if order > run.particles:
            raise ModelError(
                f"order={order} is more than the {run.particles} particles. Lower it, or use "
                "more particles."
            )
        width = self.setup[:, step.WIDTH].max()
        count, table = run.count, self.region.table()
        table = table[self.first :] if self.region.lengths else table
        tallies = np.zeros((count, len(run.data), 3), dtype=np.int64)
        if self._tallies is not None:
            done = min(tallies.shape[1], self._tallies.shape[1])
            tallies[:, :done] = self._tallies[:, :done]
        self._tallies, self._memory = tallies, [table]

        run.point(step.SETUP, self.setup)
        run.point(step.TABLE, table, table.shape[1])
        trials = self.trials = np.zeros((count, frame.SLOTS, 2), dtype=np.int64)
        rows = {DRAFT: width, FLAGS: 3}
        own = {slot: np.zeros((count, height, run.stride)) for slot, height in rows.items()}
        for slot, array in {step.TALLIES: tallies, step.TRIAL: trials, **own}.items():
            self._memory.append(array)
            run.point_each(slot, array, array.shape[-1])
        rows |= {frame.CURRENT: self.layout.width, frame.INCREMENT: 1, frame.ANCESTORS: 1}
        for slot, height in rows.items():
            self._memory.append(array := np.zeros((count, height, step.TRIALS)))
            trials[:, slot, 0], trials[:, slot, 1] = frame.addresses(array), step.TRIALS

    def state(self, run: RunView) -> Tree:
        return {"tallies": self._tallies}

    def moments(self, means: Any, variances: Any) -> tuple[Arrays, Arrays]:
        named, spreads = super().moments(means, variances)
        if not self.setup[0, step.ORDER]:
            # Every particle is inside, but the sum of many on a bound may round past it.
            for name, (lower, upper) in self.region.boxes.items():
                named[name] = np.clip(named[name], lower, upper)
        return named, spreads

    def statistics(self, run: RunView) -> Arrays:
        tallies = self._tallies[:, : run.steps]
        found = {"n_constrained": tallies[..., step.COUNT].copy()}
        if self.strategy in ("mdt", "imdt"):
            fallback = found["constraint_fallback"] = tallies[..., step.FALLBACK].copy()
            if self.strategy == "imdt":
                fallback[fallback == step.ESCALATED] = 0
        return found

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        cause = self._tallies[chain, run.steps_done[chain], step.CAUSE]
        if cause > 0:
            label = self.region.rows[cause - 1].label
            return f"the limits of {label} are NaN or reversed. They need lower <= upper"
        if cause == step.EXHAUSTED:
            return (
                f"the limits of {quoted(self.region.lengths)} have run out. Give longer arrays, "
                "or functions of t or of an input"
            )
        if cause != step.INFEASIBLE:
            return None
        labels = " and ".join(dict.fromkeys(row.label for row in self.region.rows))
        advice = "widen them: a particle can move only along this step's random variables"
        if self.strategy == "reject":
            advice = "use more particles, so that some parent is within one step's reach of them"
        return (
            f"no particle satisfies {labels}. Check that they can hold together, within the "
            f"support of the states; if so, {advice}"
        )


@dataclass(frozen=True, kw_only=True)
class Constrained(ParticleMethod):
    """A particle filter whose states, or their filtered mean, keep to constraints.

    Parameters
    ----------
    bounds : mapping of str to (lower, upper), optional
        Limits of states. Each is None, a number, an array that broadcasts to the state, an array
        with one more axis in front for time, or a function of ``t``, inputs and parameters.
    constraints : Constraint or sequence of Constraint, optional
        Limits of functions of the states.
    strategy : {"reject", "pdt", "mdt", "imdt"}, default "reject"
        ``"reject"`` gives infeasible paths no weight; its evidence is unbiased for the joint
        probability of the data and of a feasible path. It draws inside the feasible set, and looks
        at later data and limits where those surprise an ordinary filter, as `Twisted` does.
        ``"pdt"`` projects infeasible particles on the boundary.
        ``"mdt"`` and ``"imdt"`` constrain only the filtered mean, by moving a few particles. The
        evidence of those three is approximate.
    order : int, default 1
        How many particles ``"mdt"`` moves. It moves more where these cannot make the mean
        feasible, and records that in ``sample_stats["constraint_fallback"]``.
    resampling, ess_threshold, smoother
        As for `Bootstrap`.
    """

    bounds: Mapping[str, tuple[Any, Any]] | None = None
    constraints: Constraint | Sequence[Constraint] | None = None
    strategy: str = "reject"
    order: int = 1

    _name = "constrained"
    _whole_series = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("strategy", self.strategy, _STRATEGIES)
        if check_count("order", self.order) != 1 and self.strategy != "mdt":
            raise ModelError(f"order is for strategy='mdt'; leave it out for {self.strategy!r}.")
        if not isinstance(self.bounds, Mapping | None):
            raise ModelError(
                f"bounds must map states to limits, as in {{'x': (-5, 5)}}; got {self.bounds!r}."
            )
        for name, pair in (self.bounds or {}).items():
            if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
                raise ModelError(f"bounds[{name!r}] must be a pair (lower, upper); got {pair!r}.")
            read_limits(f"bounds[{name!r}]", *pair)
        for each in self._constraints:
            if not isinstance(each, Constraint):
                raise ModelError(
                    f"constraints takes sq.Constraint(function, lower, upper); got {each!r}."
                )
        if not self.bounds and not self._constraints:
            raise ModelError(
                "The constrained filter needs bounds or constraints. Pass them as in "
                "method=sq.Constrained(bounds={'x': (-5, 5)})."
            )

    @property
    def _constraints(self) -> tuple[Constraint, ...]:
        given = () if self.constraints is None else self.constraints
        return tuple(given) if isinstance(given, Sequence) else (given,)

    @property
    def _attrs(self) -> dict[str, str]:
        def written(limit: Any) -> Any:
            return (
                "not recorded" if callable(limit) or limit.size > _MOST_RECORDED else limit.tolist()
            )

        bounds = {k: list(map(written, read_limits(k, *v))) for k, v in (self.bounds or {}).items()}
        options = {"bounds": bounds, "constraints": len(self._constraints)}
        return {
            "constraints": json.dumps(
                options | {"strategy": self.strategy, "order": int(self.order)}
            )
        }

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        parts = [limit for pair in (self.bounds or {}).values() for limit in pair]
        parts += [x for each in self._constraints for x in (each.function, each.lower, each.upper)]
        return model._taking({name for x in parts if callable(x) for name in arguments_of(x)})

    def _find(self, problem: Problem, request: Request) -> Findings:
        if not self._whole_series:
            return super()._find(problem, request)
        region = Region(problem.binding, self.bounds or {}, self._constraints)
        for label, length in region.lengths.items():
            if length != len(problem.series):
                raise ModelError(
                    f"A limit of {label} has {length} steps on its first axis, but the data have "
                    f"{len(problem.series)}. Give one for each step, or drop that axis."
                )
        # A run that collapses is fitted again on the steps before, which the limits outlast.
        checked = copy.copy(self)
        object.__setattr__(checked, "_whole_series", False)
        return checked._find(problem, request)

    def _looks_ahead(self, problem: Problem) -> bool:
        return self.strategy == "reject" and needs_foresight(self, problem)

    def _separable(self, problem: Problem) -> bool:
        # All chains together decide whether a policy is to be believed.
        return not self._looks_ahead(problem)

    def _is_as_batch(self, problem: Problem) -> bool:
        return not self._looks_ahead(problem)

    def _start(self, problem: Problem, request: Request) -> Fitting:  # type: ignore[override]
        if isinstance(problem, Confined) or not self._looks_ahead(problem):
            return super()._start(problem, request)
        with BUILDING:
            region = Region(problem.binding, self.bounds or {}, self._constraints)
            problem = confined(problem, region)
        return Foresight(self, problem, request)

    def _plan(self, problem: Problem, first: int = 0, inside: bool = True) -> Plan:
        """Plan a run. One whose ``first`` step is above 0 goes on from given particles.

        Unless it is to propose ``inside`` the feasible set, rejection draws from the model.
        """
        hooks, foregone = (frame.INITIAL, frame.PROPOSE), tuple[Row, ...]()
        pieces: dict[int, Piece] = dict.fromkeys(hooks, step.constrained_step)
        if isinstance(problem, Confined):
            if foregone := tuple(problem.twist.foregone):
                pieces[frame.LOOK_AHEAD] = problem.binding.kernel("viable", problem.look_ahead)
            problem = problem.original
        binding = problem.binding
        region = Region(binding, self.bounds or {}, self._constraints)
        for label, length in region.lengths.items():
            if first and length < (steps := first + len(problem.series)):
                raise ModelError(
                    f"A limit of {label} has {length} steps, but the data and the forecast have "
                    f"{steps}. Pass method=sq.Constrained(...) with limits for all of them, or "
                    "method='unconstrained' for the model as declared."
                )
        moves, on_mean = self.strategy != "reject", self.strategy in ("mdt", "imdt")
        if moves:
            region.check_movable(self.strategy)
        inside = inside and not moves
        # Equal graphs are the same nodes, so equal conditions find their kernels again.
        rows, helpers = tuple(region.rows), []
        setup = np.zeros((2, step.ENTRIES), dtype=np.int64)
        for entries, initial in zip(setup, (not first, False), strict=True):
            maker = binding.cached(
                ("constrained", rows, initial), partial(Step, binding, rows, initial)
            )
            kernels = {
                step.DRAW: binding.kernel(
                    (maker, "draw", inside, foregone), partial(maker.draw, inside, foregone)
                ),
                step.WEIGH: binding.kernel(
                    (maker, moves, on_mean), partial(maker.weigh, moves, not on_mean)
                ),
            }
            if inside:
                kernels[step.INSIDE] = binding.kernel(
                    (maker, "inside", foregone), partial(maker.propose, foregone)
                )
            if moves:
                kernels[step.PROJECT] = binding.kernel((maker, "project"), maker.project)
            if on_mean:
                kernels[step.JUDGE] = binding.kernel(("judge", rows), partial(judge, rows))
                kernels[step.SUM], entries[step.ORDER] = weigh(), self.order
            for entry, kernel in kernels.items():
                entries[entry] = kernel.address
            helpers += list(kernels.values())
            entries[step.WIDTH], entries[step.VARIABLES] = maker.width, maker.layout.width
        setup[:, step.LATENT] = binding.latent.width
        setup[:, step.STEPS] = min(region.lengths.values(), default=first) - first
        return _ConstrainedPlan(
            binding.latent,
            pieces,
            whole=frozenset(hooks),
            helpers=list(helpers),
            evidence="approximate" if moves else "constrained",
            region=region,
            strategy=self.strategy,
            setup=setup,
            first=first,
            attrs=self._attrs,
        )
