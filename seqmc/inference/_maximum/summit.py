"""From the climbs of a deterministic likelihood to its summit, and what is doubtful about it."""

from __future__ import annotations

import numpy as np

from seqmc._errors import quoted
from seqmc.inference._maximum.ascent import TOLERANCE, ascend
from seqmc.inference._maximum.found import Climb, Summit
from seqmc.inference._maximum.objective import Objective
from seqmc.inference._maximum.survey import FLAT, Survey, measure, step_of, survey
from seqmc.inference._parameters.space import Points

#: A density has become a spike when it is this many nats above that of the data's own size: for a
#: single number, and more for each further one. Only rounding stops it from growing further.
_SPIKE, _SPIKE_EACH = 27.0, 5.0
_NEWTON_STEPS = 6


def _spike(objective: Objective, point: Points) -> tuple[int, int] | None:
    """Return a unit and a step whose data the model fits exactly, with no variance left."""
    pairs = zip(objective.surface.problems, objective.terms(point), strict=True)
    for unit, (problem, terms) in enumerate(pairs):
        limits = np.full(len(terms), _SPIKE - _SPIKE_EACH)
        for name, values in problem.series.observed.items():
            columns = np.abs(values.reshape(len(terms), -1))
            if not problem.program.is_discrete(name):
                seen = ~np.isnan(columns)
                sizes = np.where(seen, columns, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
                limits += seen @ (_SPIKE_EACH - np.log(np.where(sizes > 0, sizes, 1.0)))
        if (terms > limits).any():
            return unit, int(np.argmax(terms - limits))
    return None


def _is_ordinary(found: Survey | None) -> bool:
    """Tell whether a top is round and of moderate size, so that no spike need be looked for."""
    if found is None or found.held.any():
        return False
    return bool((found.even & (np.abs(found.point) < 10) & (found.widths > 1e-6)).all())


def _off_false_edges(objective: Objective, found: Survey) -> Survey:
    """Move inside if other coordinates can make up for leaving an edge: it is a ridge's end.

    Of two variances that count only by their sum, one may have ended near zero.
    """
    for _ in range(np.count_nonzero(found.level)):
        points = found.point + found.inward[found.level != 0]
        (heights, gradients), metric = objective(points, found.widths), found.metric(FLAT)
        regained = ((gradients @ metric) * gradients).sum(axis=1) / 2
        for point in points[regained > 0.9 * (found.height - heights)]:
            widths = found.widths[None]
            [leg] = ascend(objective, point[None], 10 * widths, widths, metric[None], 50)
            if leg.heights[-1] > found.height - 10 * TOLERANCE:
                found = survey(objective, leg.points[-1], found.widths)
                break
        else:
            break
        if not found.level.any():
            break
    return found


def _polished(objective: Objective, found: Survey) -> Survey:
    """Take Newton's steps. They need no heights, so they go on where those are equal."""
    for _ in range(_NEWTON_STEPS):
        values, directions = found.spectrum()
        slopes = directions @ found.gradient
        lengths = slopes / np.maximum(np.abs(values), 1e-7)
        promised = float(slopes @ lengths / 2)
        # Beside a curved ridge, the curvature along it is only as near zero as the gradient is.
        if promised < (1e-20 if (values < FLAT).any() else 1e-10):
            break
        nearer = measure(objective, found, found.point + lengths @ directions)
        if not nearer.height > found.height - 1e-13 * (100 + abs(found.height)):
            break
        found = nearer
    return found


def _record_information(objective: Objective, found: Survey, summit: Summit) -> None:
    """Give the summit its information, and the error of that where it could matter."""
    summit.information, free = found.information, ~found.held
    bends = found.information.diagonal() * found.widths**2
    # At a kink the curvature is nothing like the fall that the probes have seen.
    kinked = free & ((bends > 10) | (found.even & (bends < 0.05)))
    if kinked.any():
        summit.information = measure(objective, found, found.point, 1.0).information
        names = dict.fromkeys(objective.surface.chart.names[k] for k in np.flatnonzero(kinked))
        summit.warnings.append(
            f"The log-likelihood is not smooth in {quoted(names)} at its maximum. So the standard "
            "errors are rough: they come from its curvature over about their own length. Use "
            "sq.profile for intervals."
        )
        return
    values, directions = found.spectrum()
    if (values < FLAT).any():
        weak = directions[values < FLAT]
        change = measure(objective, found, found.point, 2 * step_of(objective)).information
        errors = np.abs((weak @ (change - found.information) * weak).sum(axis=1))
        summit.information_error = float(np.max(errors / (weak**2 @ np.abs(change.diagonal()))))


def _place(objective: Objective, spike: tuple[int, int]) -> str:
    panel = objective.surface.panel
    return f"step {spike[1]}" + ("" if panel is None else f" of {panel.named.name(spike[0])}")


def _choose(objective: Objective, climbs: list[Climb], summit: Summit) -> tuple[Climb, bool]:
    """Return the highest climb that has not run up a spike, if any, and whether there is one."""
    order = [k for k in np.argsort(-summit.ends, kind="stable") if climbs[k].collapsed is None]
    spikes = []
    for k in order:
        is_ordinary = _is_ordinary(climbs[k].hints.get("survey"))
        if is_ordinary or (spike := _spike(objective, climbs[k].points[-1])) is None:
            break
        spikes.append(spike)
    if not spikes:
        return climbs[order[0]], True
    is_proper = len(spikes) < len(order)
    outcome = (
        f"{len(spikes)} of {len(climbs)} starts went that way, and the estimate is the best local "
        "maximum of the others"
        if is_proper
        else "There is no maximum, and the log-likelihood and the estimates mean nothing"
    )
    summit.warnings.append(
        "The likelihood is unbounded: it grows without limit as a variance goes to zero and the "
        f"model fits the data at {_place(objective, spikes[0])} exactly. {outcome}. Give that "
        "variance a prior with a lower bound, fix it in params=, or use sq.sample."
    )
    summit.attrs["unbounded"] = len(spikes)
    return climbs[order[len(spikes) if is_proper else 0]], is_proper


def _doubts(names: list[str], best: Climb, found: Survey) -> list[str]:
    if not best.converged:
        return [
            f"The best climb had not converged after {len(best.heights) - 1} iterations, so the "
            "maximum may be higher. Give more iterations=, or pass this result as starts=."
        ]
    if np.count_nonzero(found.walls) > 1:
        walled = quoted(dict.fromkeys(names[k] for k in np.flatnonzero(found.walls)))
        return [
            f"The climb ended where the likelihood ceases to be valid, at a limit on {walled} "
            "that the priors do not declare. It may be higher elsewhere along that limit. Choose "
            "parameters whose priors have only valid values."
        ]
    return []


def summit_of(objective: Objective, climbs: list[Climb], curvature: bool) -> Summit:
    """Finish the best climb."""
    chart, ends = objective.surface.chart, np.array([each.heights[-1] for each in climbs])
    point, bounds = climbs[0].points[-1], np.zeros(chart.size, dtype=np.int64)
    summit = Summit(point, 0.0, 0.0, np.empty(0), bounds, ends, np.zeros(len(ends)))
    if chart.size:
        best, is_proper = _choose(objective, climbs, summit)
        summit.point = best.points[-1]
        if is_proper:
            found = best.hints.get("survey") or survey(objective, summit.point, chart.scales)
            if curvature and best.converged:
                found = _polished(objective, _off_false_edges(objective, found))
            summit.point, summit.bounds = found.point, found.level + found.walls
            if curvature:
                _record_information(objective, found, summit)
            summit.warnings += _doubts(chart.names, best, found)
        summit.attrs["converged"] = int(best.converged and is_proper)
        summit.attrs["gradient"] = "exact" if objective.is_exact else "differences"
    elif curvature:
        summit.information = np.empty((0, 0))
    summit.by_unit = objective.by_unit(summit.point[None])[:, 0]
    summit.log_likelihood = float(summit.by_unit.sum())
    return summit
