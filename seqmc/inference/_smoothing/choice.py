"""Choose how a run's paths are drawn, and say when they rest on too few particles."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted, suggest
from seqmc._jit import jit
from seqmc.inference._base.history import History, describe
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import Generators
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._smoothing.backward import sample_backwards
from seqmc.inference._smoothing.density import backward_obstacle
from seqmc.inference._smoothing.fixed_lag import NOT_LAGGED, FixedLag, LagRecorder
from seqmc.models._inputs.columns import label

_NAMES = ("auto", "backward", "ancestry")
#: Paths have collapsed below this many particles, or a tenth of those at the last step if fewer.
_FEW = 10


@dataclass
class Smoothed:
    """The paths of a run, and what a result should say about them."""

    paths: Arrays
    statistics: Arrays
    attrs: dict[str, Any]
    #: As in `Findings`.
    checks: list[Callable[[Problem, Findings], list[str]]] = field(default_factory=list)
    diagnostics: Arrays = field(default_factory=dict)
    #: Smoothed means and variances.
    moments: tuple[Arrays, Arrays] | None = None


def check_smoother(smoother: Any) -> None:
    """Refuse anything but a smoother's name or a `FixedLag`."""
    if not isinstance(smoother, FixedLag) and not (
        isinstance(smoother, str) and smoother in _NAMES
    ):
        raise ModelError(
            f"smoother must be one of {quoted(_NAMES)} or sq.FixedLag(lag); got {smoother!r}."
            f"{suggest(smoother, _NAMES)}"
        )


def _obstacle(binding: Binding, plan: Plan, history: History) -> str | None:
    if history.last != 1 and (reason := backward_obstacle(binding, plan)):
        return reason
    if history.last == 1 or history.every > 1:
        return (
            f"it needs consecutive steps, and the history is {describe(history)!r}. Pass "
            "history='full' or a number of last steps"
        )
    return None


def check_possible(
    smoother: str | FixedLag, binding: Binding, plan: Plan, history: History
) -> None:
    """Refuse, before the run, a smoother that cannot serve it."""
    if plan.genealogy is Genealogy.UPDATED:
        return
    if smoother == "backward" and (reason := _obstacle(binding, plan, history)):
        raise ModelError(
            f"Cannot use smoother='backward': {reason}. With smoother='auto', paths follow the "
            "particles' ancestry instead."
        )
    if isinstance(smoother, FixedLag) and (reason := NOT_LAGGED.get(plan.genealogy)):
        raise ModelError(
            f"Cannot use smoother=sq.{smoother}: {reason}. With smoother='auto', the posterior "
            "has paths given all the data."
        )


@jit()
def _count_ancestors(ancestors: Any, slots: Any, index: Any, marks: Any, out: Any) -> None:
    """Count the ancestors of the particles ``index`` at each kept step, dropping duplicates."""
    for chain in range(out.shape[0]):
        alive, count = index[chain], index.shape[1]
        for kept in range(slots.size - 1, -1, -1):
            parents, stamp, found = ancestors[chain, slots[kept]], chain * slots.size + kept + 1, 0
            for m in range(count):
                particle = alive[m]
                alive[found] = parents[particle]
                found += marks[particle] != stamp
                marks[particle] = stamp
            out[chain, kept] = count = found
        for m in range(count, index.shape[1]):
            alive[m] = alive[0]  # So that a further call can go on from here.


def distinct_values(paths: Arrays) -> NDArray[Any]:
    """Count, as (chain, kept), the values of the state component that has most."""
    counts = []
    for values in paths.values():
        ordered = np.sort(np.moveaxis(values.reshape(*values.shape[:3], -1), 1, -1))
        counts.append(1 + (ordered[..., 1:] != ordered[..., :-1]).sum(axis=-1).max(axis=-1))
    most: NDArray[Any] = np.max(counts, axis=0)
    return most


def _collapse(
    names: list[str], obstacle: str | None, can_lag: bool, problem: Problem, found: Findings
) -> list[str]:
    """Warn if, in half the chains, the paths pass through few particles."""
    kept, how = found.kept, found.attrs["smoother"]
    counts = found.statistics["distinct_draws"][:, kept]
    if counts.min() >= _FEW:
        return []
    usual = np.median(counts, axis=0)
    few = min(_FEW, usual[-1] / 10)
    collapsed = usual < few
    if how == "backward":
        # Where the weights themselves are on few particles, backward sampling is not at fault.
        collapsed &= np.median(found.statistics["ess"][:, kept], axis=0) >= 3 * few
    if not names or not collapsed.any():
        return []
    last = np.flatnonzero(collapsed)[-1]
    where, least = label(problem.series.time, kept[last]), usual[collapsed].min()
    if how == "backward":
        extent = f"at {collapsed.sum()} step(s), the last being {where}"
        advice = "Backward sampling rarely finds another parent, as the transition is narrow."
        if problem.binding.free.width:
            advice = (
                "A path can take another's past only if their free parameters are equal, and few "
                "values of those are left. method='smc2' renews them."
            )
    else:
        extent = f"from {where} back"
        advice = "smoother='backward' would help."
        if obstacle:
            advice = f"Backward sampling is not possible: {obstacle}."
    lagged = "smoother=sq.FixedLag(lag)" if can_lag else "method='bootstrap' or 'guided'"
    return [
        f"The posterior paths of {quoted(names)} have collapsed {extent}: they pass through fewer "
        f"than {few:.0f} distinct ancestors per chain (down to {least:.0f}), so their spread there "
        f"is too small. The evidence and the filtered moments do not rest on them. {advice} "
        f"Otherwise use more particles, or {lagged}."
    ]


def _lag_too_long(problem: Problem, found: Findings) -> list[str]:
    usual = np.median(found.diagnostics["lagged_ess"], axis=0)
    ess = np.median(found.statistics["ess"], axis=0)
    if not len(steps := np.flatnonzero(usual < np.minimum(_FEW, ess / 10))):
        return []
    return [
        f"The fixed-lag moments rest on as few as {usual[steps].min():.1f} effective ancestors "
        f"at {len(steps)} step(s), the first being {label(problem.series.time, steps[0])}, so "
        "their standard deviations are too small. Use a lag shorter than "
        f"{found.attrs['fixed_lag']}, or more particles."
    ]


def _with_lag(run: Run, found: Smoothed) -> Smoothed:
    if not isinstance(recorder := run.recorder, LagRecorder):
        return found
    states, (means, variances, effective) = run.problem.binding.states, recorder.lagged(run)
    found.moments, found.attrs["fixed_lag"] = (
        (states.split(means), states.split(variances)),
        recorder.lag,
    )
    found.diagnostics["lagged_ess"] = effective
    found.checks.append(_lag_too_long)
    return found


def smooth(
    run: Run, final: NDArray[np.int64], rng: Generators, smoother: str | FixedLag
) -> Smoothed:
    """Draw the paths that end in the particles ``final``, with shape (chain, draw)."""
    plan, binding, (kept, slots) = run.plan, run.problem.binding, run.kept()
    if plan.genealogy is Genealogy.UPDATED:
        paths, moments = plan.smoothed(run, final, rng)
        return _with_lag(run, Smoothed(paths, {}, {"smoother": "backward"}, moments=moments))
    ancestors, alive = np.zeros((len(final), len(kept))), final.copy()
    for part in run.stretches(rows=False):
        marks = np.zeros(run.stride, dtype=np.int64)
        _count_ancestors(run.slots().ancestors, slots[part], alive, marks, ancestors[:, part])
    counts, names = {"distinct_ancestors": ancestors}, list(binding.states.shapes)

    obstacle = _obstacle(binding, plan, run.history)
    # After moves a backward step costs a pass over the particles for each draw, so it is asked for.
    cheap = smoother != "ancestry" and plan.genealogy is Genealogy.DRAWN
    if (cheap or smoother == "backward") and not obstacle:
        rows, counts["distinct_draws"] = sample_backwards(run, final)
        how, paths = "backward", binding.latent.split(rows)
    else:
        how, paths = "ancestry", plan.paths(run, final, rng)
        integrated = json.loads(plan.attrs.get("marginalized_states", "[]"))
        names = [name for name in names if name not in integrated]
        if plan.genealogy is Genealogy.REWRITTEN:
            # Moves have parted draws that share an ancestor.
            values = distinct_values({name: paths[name] for name in names})
            counts["distinct_draws"] = np.maximum(ancestors, values)
        elif names and plan.genealogy is not Genealogy.INDIRECT:
            counts["distinct_draws"] = ancestors

    statistics = {name: np.full((len(final), run.steps), np.nan) for name in counts}
    for name, count in counts.items():
        statistics[name][:, kept] = count
    found = Smoothed(paths, statistics, {"smoother": how})
    if "distinct_draws" in counts:
        found.checks.append(partial(_collapse, names, obstacle, plan.genealogy not in NOT_LAGGED))
    return _with_lag(run, found)
