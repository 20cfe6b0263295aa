"""From starts to a maximum: choose the route, and say what is doubtful."""

from __future__ import annotations

import math

import numpy as np

from seqmc._errors import CollapseError, quoted
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.discrete import combinations, free_discrete
from seqmc.inference._maximum.found import Climb, Found, Summit
from seqmc.inference._maximum.starts import starting_points
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

#: Ends that are closer than this, in nats, are at one height: exact ones, and those of particles.
_SAME_EXACT, _SAME_PARTICLE = 0.01, 2.0


def place_of(surface: Surface, unit: int, step: int) -> str:
    """Name a step by its time and unit."""
    time, panel = surface.problems[unit].series.time, surface.panel
    place = f"step {step}" + (f" (time {time[step]})" if str(time[step]) != str(step) else "")
    return place if panel is None else f"{place} of {panel.named.name(unit)}"


def _all_collapsed(surface: Surface, climbs: list[Climb]) -> CollapseError:
    places = sorted(each.collapsed for each in climbs if each.collapsed)
    which = f"all {len(climbs)} starts" if len(climbs) > 1 else "the only start"
    where = f"at {place_of(surface, *places[-1])}"
    if places[0] != places[-1]:
        where = f"{where} at the latest"
    remedy = "" if surface.deterministic else ", or more particles"
    return CollapseError(
        f"The filter collapsed from {which}, {where}: the data there are impossible under the "
        "model, or a parameter is invalid. Check that observation and the supports of the priors, "
        f"or give other starts{remedy}.",
        places[-1][1],
    )


def _doubts_of_starts(surface: Surface, climbs: list[Climb], summit: Summit) -> list[str]:
    doubts, dead = [], [each.collapsed for each in climbs if each.collapsed]
    if dead:
        doubts.append(
            f"{len(dead)} of {len(climbs)} starts were dropped, since the filter collapsed there "
            f"(the first at {place_of(surface, *dead[0])})."
        )
    alive = np.array([each.collapsed is None for each in climbs])
    ends, errors = summit.ends[alive], np.nan_to_num(summit.ends_mcse[alive])
    best = np.argmax(ends)
    same = _SAME_EXACT if surface.deterministic else _SAME_PARTICLE
    with np.errstate(invalid="ignore"):
        lower = ends[best] - ends > same + 3 * np.hypot(errors, errors[best])
    reached = len(ends) - int(lower.sum())
    summit.attrs |= {"starts": len(climbs), "starts_dropped": len(dead), "starts_agreeing": reached}
    # The starts that ran up a spike have been warned of.
    if lower.any() and "unbounded" not in summit.attrs:
        gaps = ends[best] - ends[lower]
        span = f"{gaps.min():.3g}" + (f" to {gaps.max():.3g}" if np.ptp(gaps) > same else "")
        risk = "may well be" if reached == 1 else "could be"
        stopped = np.array([not each.converged for each in climbs])[alive] & lower
        early = f" ({stopped.sum()} had not converged)" if stopped.any() else ""
        doubts.append(
            f"The starts ended at different heights: {reached} of {len(ends)} reached the best, "
            f"and the others are {span} nats lower{early}. There {risk} a higher maximum that "
            f"none found. Look at sq.plot_starts, and try starts={4 * len(climbs)}."
        )
    return doubts


def search(work: Work, starts: Points, curvature: bool = True) -> tuple[list[Climb], Summit]:
    """Climb from each start, and finish the best. Without ``curvature``, only its height counts."""
    surface = work.surface
    if surface.deterministic:
        from seqmc.inference._maximum.newton import climb, finish
    else:
        from seqmc.inference._maximum.iterated import climb
        from seqmc.inference._maximum.polish import finish
    climbs = climb(work, starts)
    if all(each.collapsed for each in climbs):
        raise _all_collapsed(surface, climbs)
    summit = finish(work, climbs, curvature)
    summit.warnings = [*_doubts_of_starts(surface, climbs, summit), *summit.warnings]
    if curvature:
        from seqmc.inference._maximum.curvature import judge

        judge(surface, summit)
    return climbs, summit


def _height(work: Work, item: tuple[Arrays, int | list[Arrays] | None]) -> Tree:
    """Return the maximum at some values of the discrete parameters."""
    work = work.holding(item[0])
    work.starts = item[1]
    try:
        summit = search(work, starting_points(work), curvature=False)[1]
    except CollapseError:
        return {"height": -math.inf, "mcse": 0.0, "point": np.empty(0)}
    return {"height": summit.log_likelihood, "mcse": summit.mcse, "point": summit.point}


def _in_words(values: Arrays) -> str:
    return ", ".join(f"{name} = {value.astype(int).tolist()}" for name, value in values.items())


def _enumerated(work: Work) -> Found:
    surface = work.surface
    listed = combinations(surface.subject, surface.chart, surface.deterministic)
    tops = work.map("discrete values", _height, [(each, work.starts) for each in listed])
    order = np.argsort([-top["height"] for top in tops], kind="stable")
    best, held = tops[order[0]], work.holding(listed[order[0]])
    starts = starting_points(held)
    if len(best["point"]):
        starts[-1] = best["point"]
    found = Found(held.surface, *search(held, starts), work.call.seed, held.held)
    found.tried = [(x, top["height"], top["mcse"]) for x, top in zip(listed, tops, strict=True)]
    for second in order[1:2]:
        gap = best["height"] - tops[second]["height"]
        if gap <= max(2 * math.hypot(best["mcse"], tops[second]["mcse"]), 1e-6):
            found.summit.warnings.append(
                f"{_in_words(held.held)} cannot be told from {_in_words(listed[second])}: their "
                f"maxima are {gap:.2g} nats apart, which is within their error."
            )
    return found


def find_maximum(work: Work) -> Found:
    """Search from the call's starts."""
    chart = work.surface.chart
    if free_discrete(chart):
        found = _enumerated(work)
    else:
        found = Found(work.surface, *search(work, starting_points(work)), work.call.seed)
    if chart.idle:
        found.summit.warnings.append(
            f"The likelihood does not depend on {quoted(chart.idle)}, which are therefore not "
            "estimated. Priors give only the support here, so a hierarchy pools nothing: each "
            "parameter below it is estimated freely. To pool, use sq.sample."
        )
    return found
