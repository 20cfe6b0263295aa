"""Particle filters under ``a_t <= phi(x_t) <= b_t`` (Ebinger, 2015, chapter 3).

Particles are drawn from the transition and weighed by the likelihood, and then::

    reject   w = p(y | x) if x is feasible, else 0
    pdt      x <- its projection on the feasible set,  w = p(y | x)
    mdt      if phi(sum W x) is infeasible, m particles are placed so that it is not (3.7); of the
             places that will do, they take the one where their own likelihood is highest
    imdt     the same with m = 1, 2, ... until there is such a place

The thesis leaves open which particles to place. Here they are those that pull the mean out most,
by weight times distance: under a sharp likelihood no other choice could outweigh them.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from seqmc._errors import ModelError, check_choice, quoted
from seqmc.inference import _constrained_step as step
from seqmc.inference import _frame
from seqmc.inference._constraint_kernels import DRAFT, FLAGS, Step, judge
from seqmc.inference._constraints import Region
from seqmc.inference._options import check_count
from seqmc.inference._plan import Arrays, Plan
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._run import Run
from seqmc.inference._sampler import ParticleMethod, Request
from seqmc.inference._weights import weigh
from seqmc.io._checkpoints import Tree
from seqmc.models._constraint import Constraint, read_limits
from seqmc.models._model import StateSpaceModel
from seqmc.models._trace import arguments_of

_STRATEGIES = ("reject", "pdt", "mdt", "imdt")


@dataclass(eq=False, kw_only=True)
class _ConstrainedPlan(Plan):
    region: Region
    strategy: str
    setup: Any
    #: Each filter's frame for trying positions.
    trials: Any = None
    _tallies: Any = None
    _memory: list[Any] = field(default_factory=list)

    def attach(self, run: Run) -> None:
        order = self.setup[0, step.ORDER]
        if order > run.particles:
            raise ModelError(
                f"order={order} is more than the {run.particles} particles. Lower it, or use "
                "more particles."
            )
        frames, width = run.filters.frame, self.setup[:, step.WIDTH].max()
        count, table = len(frames), self.region.table()
        tallies = np.zeros((count, len(run.settings.data), 3), dtype=np.int64)
        if self._tallies is not None:
            done = min(tallies.shape[1], self._tallies.shape[1])
            tallies[:, :done] = self._tallies[:, :done]
        self._tallies, self._memory = tallies, [table]

        def share(frames: Any, slot: int, array: Any) -> None:
            self._memory.append(array)
            frames[:, slot, 0] = array.ctypes.data + array.strides[0] * np.arange(count)
            frames[:, slot, 1] = array.shape[-1]

        frames[:, step.SETUP, 0] = self.setup.ctypes.data
        frames[:, step.TABLE] = table.ctypes.data, table.shape[1]
        share(frames, step.TALLIES, tallies)
        rows = {DRAFT: width, FLAGS: 3}
        for slot, height in rows.items():
            share(frames, slot, np.zeros((count, height, run.stride)))
        trials = self.trials = np.zeros_like(frames)
        share(frames, step.TRIAL, trials)
        rows |= {_frame.CURRENT: self.layout.width, _frame.INCREMENT: 1, _frame.ANCESTORS: 1}
        for slot, height in rows.items():
            share(trials, slot, np.zeros((count, height, step.TRIALS)))

    def state(self, run: Run) -> Tree:
        return {"tallies": self._tallies}

    def moments(self, means: Any, variances: Any) -> tuple[Arrays, Arrays]:
        named, spreads = super().moments(means, variances)
        if not self.setup[0, step.ORDER]:
            # Every particle is inside, but the sum of many on a bound may round past it.
            for name, (lower, upper) in self.region.boxes.items():
                named[name] = np.clip(named[name], lower, upper)
        return named, spreads

    def statistics(self, run: Run) -> Arrays:
        tallies = self._tallies[:, : run.steps]
        found = {"n_constrained": tallies[..., step.COUNT].copy()}
        if self.strategy in ("mdt", "imdt"):
            fallback = found["constraint_fallback"] = tallies[..., step.FALLBACK].copy()
            if self.strategy == "imdt":
                fallback[fallback == step.ESCALATED] = 0
        return found

    def explain(self, run: Run, chain: int, status: int) -> str | None:
        cause = self._tallies[chain, run.filters.step[chain], step.CAUSE]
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
        advice = "use more particles or strategy='pdt'"
        if self.strategy != "reject":
            advice = "widen them: a particle can move only along this step's random variables"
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
        ``"reject"`` gives infeasible particles no weight; its evidence is unbiased for the joint
        probability of the data and of a feasible path. ``"pdt"`` projects them on the boundary.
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

    def _plan(self, problem: Problem) -> Plan:
        binding = problem.binding
        region = Region(binding, self.bounds or {}, self._constraints)
        moves, on_mean = self.strategy != "reject", self.strategy in ("mdt", "imdt")
        if moves:
            region.check_movable(self.strategy)
        # Equal graphs are the same nodes, so equal conditions find their kernels again.
        rows, helpers = tuple(region.rows), []
        setup = np.zeros((2, step.ENTRIES), dtype=np.int64)
        for entries, first in zip(setup, (True, False), strict=True):
            maker = binding.cached(
                ("constrained", rows, first), partial(Step, binding, rows, first)
            )
            kernels = {
                step.DRAW: binding.kernel((maker, "draw"), maker.draw),
                step.WEIGH: binding.kernel(
                    (maker, moves, on_mean), partial(maker.weigh, moves, not on_mean)
                ),
            }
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
        setup[:, step.STEPS] = min(region.lengths.values(), default=0)
        hooks = (_frame.INITIAL, _frame.PROPOSE)
        return _ConstrainedPlan(
            binding.latent,
            dict.fromkeys(hooks, step.constrained_step),
            whole=frozenset(hooks),
            helpers=list(helpers),
            evidence="approximate" if moves else "constrained",
            region=region,
            strategy=self.strategy,
            setup=setup,
        )
