"""The auxiliary particle filter (Pitt and Shephard, 1999).

Parents are resampled with a factor ``eta`` that foresees how well their children will fit the data,
and the children's weights are divided by it::

    a ~ W_{t-1} eta(x_{t-1}, y_t)        w_t = (the guided filter's weight) / eta(x_{t-1}^a, y_t)

The loop does both, with the same stored factor, so the evidence is unbiased for any ``eta`` that is
positive wherever ``p(y_t | x_{t-1})`` is. With that density as ``eta`` and the optimal proposal,
the filter is fully adapted: all weights are equal after resampling.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from seqmc._errors import ModelError
from seqmc._jit import array_at, call_kernel
from seqmc.inference._base import frame as _frame
from seqmc.inference._base.model_step import plain_draws, step_scope
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._filters.guided.declared import fill_missing, trace_with_data
from seqmc.inference._filters.guided.derived import derive
from seqmc.inference._filters.guided.guided import Guided, GuidedPlan, check_function
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.view import RunView
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.scalars import queries, stable, traversal
from seqmc.models._compiler.scalars.graph import Scalar, apply, select

#: The share of parents that an approximate look-ahead leaves to the weights alone.
_DEFENSIVE = 0.5
_POINTS = 5


def _declared(binding: Binding, function: Callable[..., Any]) -> Scalar:
    """Return the user's log factor, which is 0 where data that it takes are missing."""

    @functools.wraps(function)
    def declare(**arguments: Any) -> None:
        result = function(**arguments)
        if result is not None:
            pm.Deterministic("log_factor", pt.as_tensor_variable(result).astype("float64"))

    block = trace_with_data(binding, "look_ahead", declare)
    if block.random or "log_factor" not in block.variables:
        raise ModelError(
            "look_ahead() must return a log factor and declare no random variable, as in "
            "`return pm.logp(pm.Normal.dist(x, 2), y)`."
        )
    shape = block.variables["log_factor"].shape
    if math.prod(shape) != 1:
        raise ModelError(f"look_ahead() must return one number, not shape {shape}. Sum its terms.")
    missing, scope = fill_missing(binding, block, step_scope(binding, False)[1])
    return select(missing, 0.0, block.draw(scope)["log_factor"].item())


def _predictive(binding: Binding) -> Scalar:
    """Return the log predictive density, or an estimate of it up to a constant."""
    derived = derive(binding, False)
    estimate = derived.log_predictive
    if draws := plain_draws([estimate]):
        # Average over a fixed Latin hypercube. Other draws stay random, which biases nothing.
        rng = np.random.default_rng(0)
        levels = [(rng.permutation(_POINTS) + 0.5) / _POINTS for _ in draws]
        points = [
            {
                node: NormalDist().inv_cdf(level) if queries.family(node) == "normal" else level
                for node, level in zip(draws, row, strict=True)
            }
            for row in np.transpose(levels)
        ]
        estimate = stable.logsumexp([traversal.substitute([estimate], each)[0] for each in points])
    # What makes it NaN is left for the proposal to meet, where the error can name the cause.
    neutral = 0.0 if derived.kind == "optimal" else -math.inf
    return select(apply("lt", estimate, math.inf), estimate, neutral)


@NumbaPiece
def _defended(address: int, start: int, stop: int, seed: Any) -> int:
    """Mix the estimates with their weighted mean, so that no factor is far below the average."""
    frame = frame_at(address)
    status = call_kernel(frame[_frame.OWN, 0], address, start, stop, seed)
    if status:
        return int(status)
    factors = array_at(frame[_frame.INCREMENT, 0], (stop,), np.float64)
    log_weights = array_at(frame[_frame.LOG_WEIGHTS, 0], (stop,), np.float64)
    peak = heaviest = -np.inf
    for i in range(stop):
        peak, heaviest = max(peak, log_weights[i] + factors[i]), max(heaviest, log_weights[i])
    tilted = total = 0.0
    for i in range(stop):
        tilted += math.exp(log_weights[i] + factors[i] - peak)
        total += math.exp(log_weights[i] - heaviest)
    floor = peak - heaviest + math.log(tilted / total * _DEFENSIVE / (1 - _DEFENSIVE))
    for i in range(stop):
        gap = factors[i] - floor if peak > -np.inf else 0.0
        factors[i] = max(gap, 0.0) + math.log1p(math.exp(-abs(gap)))
    return _frame.DONE


@dataclass(eq=False)
class _AuxiliaryPlan(GuidedPlan):
    #: The user's log factor, if there is one.
    log_factor: Scalar | None = None

    def attach(self, run: RunView) -> None:
        if self.helpers:
            run.point(_frame.OWN, self.helpers[0].address)

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        if self.log_factor is not None and run.steps_done[chain]:
            leaves, rng = run.failed_step(chain).leaf, np.random.default_rng(0)
            factors = interpreter.evaluate([self.log_factor], leaves, run.particles, rng)[0]
            if len(bad := factors[~np.isfinite(factors)]):
                return (
                    f"look_ahead() returned {'NaN' if np.isnan(bad[0]) else bad[0]} for a "
                    "particle. It must be finite, since a parent that can never be chosen biases "
                    "the evidence. Use a wider density, or bound it with pm.math.maximum"
                )
        return super().explain(run, chain, status)


@dataclass(frozen=True, kw_only=True)
class Auxiliary(Guided):
    """A guided filter that also resamples with an eye on the next data. Its evidence is unbiased.

    Parameters
    ----------
    look_ahead : callable, optional
        Takes previous states, parameters, inputs, ``t`` and this step's observed variables by
        name, and returns a finite log factor, ideally near ``log p(y_t | x_{t-1})``. By default
        that density where it is exact, and otherwise an estimate of it mixed with a constant;
        ``attrs["look_ahead"]`` records which.
    proposal, initial_proposal : callable, optional
        As in `Guided`.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How ancestors are chosen.
    ess_threshold : float, default 0.5
        Resample when the effective sample size of the weights times the look-ahead is below this
        fraction of the particles. At a step that does not resample, the look-ahead has no effect.
    smoother : str or FixedLag, default "auto"
        As for `Bootstrap`.
    """

    _name = "auxiliary"

    look_ahead: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_function("look_ahead", self.look_ahead)

    def _plan(self, problem: Problem) -> Plan:
        binding, function = problem.binding, self.look_ahead
        plan = _AuxiliaryPlan(binding.latent, {})
        self._propose(binding, plan)
        if function is not None:
            factor = binding.cached(("log factor", function), lambda: _declared(binding, function))
            # Subtracting it from itself turns an infinite factor into NaN, which stops the run.
            stores = [(_frame.WEIGHT, 0, factor + (factor - factor))]
            kernel = binding.kernel(("look ahead", function), lambda: stores)
            plan.log_factor, plan.attrs["look_ahead"] = factor, "declared"
            plan.warnings.clear()  # The transition with one's own look-ahead is the classic filter.
        else:
            kernel = binding.kernel(
                "look ahead", lambda: [(_frame.WEIGHT, 0, _predictive(binding))]
            )
            exact = derive(binding, False).kind == "optimal"
            plan.attrs["look_ahead"] = "exact" if exact else "approximate"
        plan.pieces[_frame.LOOK_AHEAD] = kernel
        if plan.attrs["look_ahead"] == "approximate":
            plan.pieces[_frame.LOOK_AHEAD], plan.helpers = _defended, [kernel]
            plan.whole = frozenset({_frame.LOOK_AHEAD})
        return plan
