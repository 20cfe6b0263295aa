"""The guided particle filter (Doucet, Godsill and Andrieu, 2000).

Each particle is drawn from a proposal that may look at the step's data::

    x_t ~ q(x_t | x_{t-1}, y_t)        w_t = p(x_t | x_{t-1}) p(y_t | x_t) / q(x_t | x_{t-1}, y_t)

The proposal is the user's (`_proposals_declared`) or is read from the model (`_proposals_derived`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference import _frame
from seqmc.inference._plan import Plan
from seqmc.inference._problem import Binding, Problem, weighted
from seqmc.inference._proposals_declared import INVALID, NARROW, OUTSIDE, SOUND, Declared
from seqmc.inference._proposals_derived import MOST_VALUES, derive
from seqmc.inference._run import Run
from seqmc.inference._sampler import ParticleMethod
from seqmc.models._compiler import interpreter
from seqmc.models._compiler.graph import Node, Scalar
from seqmc.models._layout import Layout, Store

#: A particle's last row under a declared proposal. No variable can have this name.
_VERDICT = "/verdict"
_UNGUIDED = (
    "No proposal could be derived, so particles were drawn from the model's own transition. One is "
    "derived where the data depend on Gaussian noise of modest dimension, or on discrete states "
    f"with at most {MOST_VALUES} joint values. Declare one with proposal=, or use "
    "method='bootstrap'."
)


def check_function(name: str, value: Any) -> None:
    """Refuse anything but a function or None."""
    if value is not None and not callable(value):
        raise ModelError(f"{name} must be a function or None; got {value!r}.")


def parent_leaves(run: Run, chain: int) -> Callable[[Node], Any]:
    """Return what the graphs of a chain's failed step read, for the interpreter."""
    step = run.filters.step[chain]
    buffers = {
        _frame.PREVIOUS: run.filters.particles[chain, 1 - (step & 1), :, : run.particles],
        _frame.DATA: run.settings.data[step],
        _frame.FIXED: run.filters.fixed[chain],
    }
    return lambda node: buffers[node.attr[0].slot][node.attr[1]]


def _why(outputs: Sequence[Scalar], run: Run, chain: int) -> str:
    leaves, rng = parent_leaves(run, chain), np.random.default_rng(0)
    if failed := interpreter.failed_checks(outputs, leaves, run.particles, rng):
        return f"its distribution needs {' and '.join(failed[:2])}"
    return "look for an overflow, a division by zero, or the log or root of a negative number"


@dataclass(eq=False)
class GuidedPlan(Plan):
    """A plan that knows when a failure is the proposal's."""

    declared: dict[int, Declared] = field(default_factory=dict)

    def explain(self, run: Run, chain: int, status: int) -> str | None:
        """Read the verdicts that the failed step left in its particles."""
        step = run.filters.step[chain]
        declared = self.declared.get(_frame.PROPOSE if step else _frame.INITIAL)
        if declared is None:
            return None
        verdicts = run.filters.particles[chain, step & 1, -1, : run.particles]
        if (verdicts == INVALID).any():
            return declared.message(INVALID, _why(declared.outputs, run, chain))
        if (verdicts == NARROW).any():
            return declared.message(NARROW)
        return declared.message(OUTSIDE) if (verdicts == OUTSIDE).all() else None


def _stores(binding: Binding, first: bool, declared: Declared | None, judged: bool) -> list[Store]:
    step = declared or derive(binding, first)
    stores = weighted(binding.latent, step.values, step.log_weight)
    if judged:
        stores.append((_frame.CHILD, binding.latent.width, declared.verdict if declared else SOUND))
    return stores


@dataclass(frozen=True, kw_only=True)
class Guided(ParticleMethod):
    """A particle filter whose proposal looks at the data. Its evidence is unbiased.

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
        return self._propose(problem.binding, GuidedPlan(problem.binding.latent, {}))

    def _propose(self, binding: Binding, plan: GuidedPlan) -> GuidedPlan:
        """Give a plan the pieces that make the first step and the later ones."""
        judged = self.proposal is not None or self.initial_proposal is not None
        if judged:
            plan.layout = Layout(binding.latent.shapes | {_VERDICT: ()})
            plan.summarised = plan.recorded = binding.latent.width
        for hook, role in ((_frame.INITIAL, "initial_proposal"), (_frame.PROPOSE, "proposal")):
            function, first = getattr(self, role), hook == _frame.INITIAL
            if function is not None:
                trace = partial(Declared, binding, function, first)
                plan.declared[hook] = binding.cached((role, function), trace)
            build = partial(_stores, binding, first, plan.declared.get(hook), judged)
            plan.pieces[hook] = binding.kernel(("guided", role, function, judged), build)
            plan.attrs[role] = derive(binding, first).kind if function is None else "declared"
        if plan.attrs["proposal"] == "model":
            plan.warnings.append(_UNGUIDED)
        return plan
