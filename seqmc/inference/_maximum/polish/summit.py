"""From the ends of the climbs to the summit."""

from __future__ import annotations

import math

import numpy as np

from seqmc._errors import CollapseError
from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._maximum.found import Climb, Summit
from seqmc.inference._maximum.polish.ascent import Aim, Ascent, Top, round_points, size_for_rounds
from seqmc.inference._maximum.polish.axes import Coordinates
from seqmc.inference._maximum.polish.filters import Filters
from seqmc.inference._maximum.polish.height import final_height, rough_heights
from seqmc.inference._maximum.polish.information import information_at
from seqmc.inference._maximum.work import Work
from seqmc.inference._method.fitting import Floats

#: For a maximum with its curvature, and for a height alone, such as that of a profile's point.
_AIMS = {True: Aim(0.015, 0.1, 1e9, 3), False: Aim(0.04, math.inf, 1.5e8, 2)}
#: The error that is wanted of the height, in those two cases, and its share of the work.
_PRECISIONS, _HEIGHT_SHARE = {True: 0.02, False: 0.05}, 0.3
#: The share that may go to measuring ridges.
_RIDGE_SHARE = 0.2
#: The filters at each end.
_AT_ENDS = 4
#: A filter is chosen again if the best end is so many nats above the one that it was chosen at.
_ELSEWHERE = 5.0
#: An end may be on a higher hill if it is within so many nats of the best, and half a nat for each
#: coordinate. At most so many are climbed.
_RIVAL, _RIVALS = 3.0, 2
#: The expected shortfall, in nats, that is warned of.
_SHORT = 0.5
#: The largest that is quoted.
_FAR = 20.0
#: The curvature's relative error that is warned of.
_BLURRED = 0.2


def _last_height(climb: Climb) -> float:
    last = climb.heights[-3:]
    return float(last.mean()) if len(last) and np.isfinite(last).all() else -math.inf


def _over_the_valley(filters: Filters, top: Top, places: Floats, heights: Floats) -> list[Floats]:
    """Return the high ends that seem to be on other hills than the top, the highest first."""
    order = np.argsort(-heights, kind="stable")[1:]
    order = order[heights[order] > heights.max() - _RIVAL - len(top.point) / 2]
    if not len(order) or top.fit is None:
        return []
    halfway = (places[order] + top.fit.region.centre) / 2
    between, errors = rough_heights(filters, "looking between the ends", halfway, _AT_ENDS)
    return list(places[order[between + 2 * np.nan_to_num(errors) < heights[order]]])


def _highest(
    filters: Filters, coordinates: Coordinates, aim: Aim, places: Floats, heights: Floats
) -> Top:
    """Climb from the best end. An end is below its own top, so other hills may yet be higher."""
    top = Ascent(filters, coordinates, aim).run(places[np.argmax(heights)])
    quick = _AIMS[False]._replace(budget=aim.budget / 6)
    size_for_rounds(filters, coordinates, quick)
    if filters.spent + 8 * round_points(coordinates) * filters.cost > 1.5 * aim.budget:
        return top
    for place in _over_the_valley(filters, top, places, heights)[:_RIVALS]:
        size_for_rounds(filters, coordinates, quick)
        rival = Ascent(filters, coordinates, quick).run(place)
        both = np.array([top.point, rival.point])
        (ours, theirs), errors = rough_heights(filters, "comparing tops", both, 4 * _AT_ENDS)
        if theirs - ours > max(math.hypot(*errors), aim.shortfall):
            size_for_rounds(filters, coordinates, aim)
            top = Ascent(filters, coordinates, aim).run(rival.point)
    return top


def _doubts(top: Top, particles: int) -> list[str]:
    remedy = f"Start again from the estimate with starts=, or try particles={4 * particles}."
    if top.fit is None:
        return [
            "The filters collapsed around the best start's end, so the last stage could not climb "
            f"from there, and there are no standard errors. {remedy}"
        ]
    if top.shortfall <= _SHORT:
        return []
    # Far from where it was fitted, the surface says only that the top is far.
    more = "" if top.arrived and top.shortfall < _FAR else " or more"
    return [
        f"The last stage ran out of work while the estimate was expected to lie about "
        f"{min(top.shortfall, _FAR):.2g} nats{more} below the maximum. {remedy}"
    ]


def finish(work: Work, climbs: list[Climb], curvature: bool = True) -> Summit:
    """Measure where the climbs ended, go on from the best to the top, and measure that afresh."""
    with one_blas_thread():
        return _finish(work, climbs, curvature)


def _finish(work: Work, climbs: list[Climb], curvature: bool) -> Summit:
    surface, aim = work.surface, _AIMS[curvature]
    aim = aim._replace(budget=aim.budget * math.sqrt(len(surface.problems)))
    alive = np.flatnonzero([each.collapsed is None for each in climbs])
    places, size = np.array([climbs[k].points[-1] for k in alive]), surface.chart.size
    best = int(np.argmax([_last_height(climbs[k]) for k in alive]))
    coordinates = Coordinates.of(surface, places[best], work.rng("coordinates"))
    ends, errors = np.full(len(climbs), -np.inf), np.zeros(len(climbs))
    runs = 0
    for _ in range(2):
        filters, chosen_at = Filters.at(work, places[best]), best
        filters.runs = runs
        size_for_rounds(filters, coordinates, aim)
        heights, errors[alive] = rough_heights(filters, "measuring the ends", places, _AT_ENDS)
        ends[alive], best, runs = heights, int(np.argmax(heights)), filters.runs
        if not heights[best] > heights[chosen_at] + _ELSEWHERE:
            break

    top = Top(places[best], np.zeros(size, np.int64), None, 0.0, True, 0)
    if coordinates.read.any():
        top = _highest(filters, coordinates, aim, places, heights)
    doubts = _doubts(top, max(filters.particles)) if top.rounds else []
    height = final_height(filters, top.point, _PRECISIONS[curvature], _HEIGHT_SHARE * aim.budget)
    if not np.isfinite(height.by_unit).all():
        unit, step = surface.collapse(top.point, max(filters.particles)) or (0, 0)
        where = "" if surface.panel is None else f" of {surface.panel.named.name(unit)}"
        raise CollapseError(
            f"Every filter collapsed at the best parameters that were found, one of them at step "
            f"{step}{where}. Check that observation, or try more particles.",
            step,
        )
    attrs = {"replicates": height.replicates, "shortfall": top.shortfall, "rounds": top.rounds}
    summit = Summit(
        top.point,
        float(height.by_unit.sum()),
        height.mcse,
        height.by_unit,
        top.bounds,
        ends,
        np.nan_to_num(errors),
        warnings=[*doubts, *height.warnings],
        attrs=filters.attrs | attrs,
    )
    if curvature and top.fit is not None:
        found = information_at(filters, top.fit, top.bounds, _RIDGE_SHARE * aim.budget)
        summit.information, summit.information_error = found
        if top.fit.blur > _BLURRED or not top.arrived:
            summit.warnings.append(
                "The standard errors are rough: the curvature was measured "
                + (f"only to about {top.fit.blur:.0%}" if top.arrived else "below the top")
                + ", since the likelihood is noisy, dear or far from a parabola. Use sq.profile "
                "for an interval."
            )
    elif curvature and not top.rounds:
        summit.information = np.zeros((size, size))
    return summit
