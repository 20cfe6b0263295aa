"""The guided particle filter (Doucet, Godsill and Andrieu, 2000).

Each particle is drawn from a proposal that may look at the step's data::

    x_t ~ q(x_t | x_{t-1}, y_t)        w_t = p(x_t | x_{t-1}) p(y_t | x_t) / q(x_t | x_{t-1}, y_t)

The proposal is the user's (`declared`) or is read from the model (`derived`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding, Problem, weighted
from seqmc.inference._filters.guided import regimes
from seqmc.inference._filters.guided.declared import INVALID, NARROW, OUTSIDE, SOUND, Declared
from seqmc.inference._filters.guided.derived import derive, derive_summed
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._program.layout import Layout, Store

#: A particle's last row under a declared proposal. No variable can have this name.
_VERDICT = "/verdict"
_ROLES = ((frame.INITIAL, "initial_proposal"), (frame.PROPOSE, "proposal"))
_UNGUIDED = (
    "No proposal could be derived, so particles were drawn from the model's own transition. One is "
    "derived where the data depend on Gaussian noise of modest dimension, or on discrete states "
    f"with at most {regimes.MOST_VALUES} joint values. Declare one with proposal=, or use "
    "method='bootstrap'."
)


def check_function(name: str, value: Any) -> None:
    """Refuse anything but a function or None."""
    if value is not None and not callable(value):
        raise ModelError(f"{name} must be a function or None; got {value!r}.")


def _why(outputs: Sequence[Scalar], run: RunView, chain: int) -> str:
    leaves, rng = run.failed_step(chain).leaf, np.random.default_rng(0)
    if failed := interpreter.failed_checks(outputs, leaves, run.particles, rng):
        return f"its distribution needs {' and '.join(failed[:2])}"
    return "look for an overflow, a division by zero, or the log or root of a negative number"


@dataclass(eq=False)
class GuidedPlan(Plan):
    """A plan that knows when a failure is the proposal's."""

    declared: dict[int, Declared] = field(default_factory=dict)

    def attach(self, run: RunView) -> None:
        regimes.attach(self, run)

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        """Read the verdicts that the failed step left in its particles."""
        failed = run.failed_step(chain)
        declared = self.declared.get(frame.PROPOSE if failed.t else frame.INITIAL)
        if declared is None:
            return None
        verdicts = failed.children[-1]
        if (verdicts == INVALID).any():
            return declared.message(INVALID, _why(declared.outputs, run, chain))
        if (verdicts == NARROW).any():
            return declared.message(NARROW)
        return declared.message(OUTSIDE) if (verdicts == OUTSIDE).all() else None


def _stores(binding: Binding, first: bool, declared: Declared | None, judged: bool) -> list[Store]:
    step = declared or derive(binding, first)
    stores = weighted(binding.latent, step.values, step.log_weight)
    if judged:
        stores.append((frame.CHILD, binding.latent.width, declared.verdict if declared else SOUND))
    return stores


def _summed_stores(binding: Binding, first: bool, layout: Layout) -> list[Store]:
    step = derive_summed(binding, first)
    values = step.values | regimes.marks(binding, layout, first, step.values, step.boost)
    return [
        *layout.store(frame.CHILD, values),
        weighted(binding.latent, values, step.log_weight)[-1],
    ]


def _summed_plan(binding: Binding) -> GuidedPlan:
    """Return the plan of a model with regimes, which keeps the improbable ones alive."""
    layout, width = Layout(binding.latent.shapes | regimes.MARKS), binding.latent.width
    plan = GuidedPlan(layout, {}, summarised=width, recorded=width)
    for hook, role in _ROLES:
        first = hook == frame.INITIAL
        build = partial(_summed_stores, binding, first, layout)
        plan.pieces[hook] = binding.kernel(("guided and summed", role), build)
        plan.attrs[role] = derive_summed(binding, first).kind
    regimes.stratify(plan, binding)
    return plan


@dataclass(frozen=True, kw_only=True)
class Guided(ParticleMethod):
    """A particle filter whose proposal looks at the data. Its evidence is unbiased.

    A derived proposal sums over discrete variables with few values, and keeps improbable regimes
    alive through resampling, in case later data favour them.

    Parameters
    ----------
    proposal : callable, optional
        Declared like ``transition``, and may also take this step's observed variables by name.
        States that it leaves out come from the model, as all do where data that it takes are
        missing. By default the locally optimal proposal is derived, or else an approximation to
        it; ``attrs["proposal"]`` records which.
    initial_proposal : callable, optional
        The same for ``initial``.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How ancestors are chosen.
    ess_threshold : float, default 0.5
        Resample when the effective sample size is below this fraction of the particles.
    smoother : str or FixedLag, default "auto"
        As for `Bootstrap`.
    """

    _name = "guided"

    proposal: Callable[..., Any] | None = None
    initial_proposal: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_function("proposal", self.proposal)
        check_function("initial_proposal", self.initial_proposal)

    def _plan(self, problem: Problem) -> Plan:
        is_derived = self.proposal is None and self.initial_proposal is None
        if is_derived and regimes.has_regimes(problem.binding):
            return _summed_plan(problem.binding)
        return self._propose(problem.binding, GuidedPlan(problem.binding.latent, {}))

    def _propose(self, binding: Binding, plan: GuidedPlan) -> GuidedPlan:
        """Give a plan the pieces that make the first step and the later ones."""
        judged = self.proposal is not None or self.initial_proposal is not None
        if judged:
            plan.layout = Layout(binding.latent.shapes | {_VERDICT: ()})
            plan.summarised = plan.recorded = binding.latent.width
        for hook, role in _ROLES:
            function, first = getattr(self, role), hook == frame.INITIAL
            if function is not None:
                trace = partial(Declared, binding, function, first)
                plan.declared[hook] = binding.cached((role, function), trace)
            build = partial(_stores, binding, first, plan.declared.get(hook), judged)
            plan.pieces[hook] = binding.kernel(("guided", role, function, judged), build)
            plan.attrs[role] = derive(binding, first).kind if function is None else "declared"
        if plan.attrs["proposal"] == "model":
            plan.warnings.append(_UNGUIDED)
        return plan
