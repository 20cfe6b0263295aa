"""From a call to a profile: find the maximum, trace, and say what is doubtful."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import Chart
from seqmc.inference._maximum.discrete import free_discrete
from seqmc.inference._maximum.found import Found
from seqmc.inference._maximum.profiles.placing import BEYOND
from seqmc.inference._maximum.profiles.points import SAME, Point, margin, search_near
from seqmc.inference._maximum.profiles.reading import BOUND, BROKEN, OPEN, Reading
from seqmc.inference._maximum.profiles.route import find_route
from seqmc.inference._maximum.profiles.smoothing import FEWEST, plain_cutoff
from seqmc.inference._maximum.profiles.target import Target, read_target
from seqmc.inference._maximum.profiles.tracing import Tracing
from seqmc.inference._maximum.search import find_maximum, search
from seqmc.inference._maximum.starts import starting_points
from seqmc.inference._maximum.work import Work
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: A cut-off that is so many times the plain one is warned of.
_WIDENED = 1.5
#: The coordinates that stand for values which have rounded onto the edges of their support.
_EDGE = 30.0


class Earlier(NamedTuple):
    """A maximum that the user has: its parameters, then those where its starts ended."""

    values: list[Arrays]
    heights: Floats
    mcse: Floats


@dataclass(frozen=True)
class Profiled:
    """A profile's points, what they give, and the maximum at its top."""

    target: Target
    points: list[Point]
    #: The variables of the priors at each point.
    values: list[Arrays]
    reading: Reading
    found: Found
    warnings: list[str]


def _placed(chart: Chart, values: Arrays) -> Points:
    moved = {name: values[name] for name in chart.layout.shapes}
    return np.nan_to_num(chart.points(moved), posinf=_EDGE, neginf=-_EDGE)


def _maximum(work: Work, earlier: Earlier | None) -> Found:
    """Find the maximum. An earlier one is measured afresh, in case it is of another likelihood."""
    surface = work.surface
    if free_discrete(surface.chart) or (surface.deterministic and not earlier):
        return find_maximum(work)
    if earlier:
        climbs, summit = search_near(work, _placed(surface.chart, earlier.values[0])[None])
    else:
        # With particles, the curvature would cost as much as many of the profile's points.
        climbs, summit = search(work, starting_points(work), curvature=False)
    return Found(surface, climbs, summit, work.call.seed)


def _check_values(work: Work, target: Target, values: Floats) -> None:
    chart = work.surface.chart
    scale = find_route(chart, target, chart.centre).scale
    if len(outside := values[(values < scale.low) | (values > scale.high)]):
        raise ModelError(
            f"values has {outside[0]:g}, but {target.label!r} lies between {scale.low:g} and "
            f"{scale.high:g} under the priors. Leave that value out, or widen the priors."
        )
    if not work.surface.deterministic and len(values) < FEWEST:
        raise ModelError(
            f"values has {len(values)} numbers, but a profile with Monte Carlo error is smoothed, "
            f"which takes at least {FEWEST}. Give about 20, or leave values out."
        )


def _doubts_of_ends(tracing: Tracing, reading: Reading, own: bool) -> list[str]:
    label, doubts = tracing.route.target.label, []
    what = f"The {100 * tracing.level:g}% interval for {label!r}"
    if len(reading.pieces) > 1:
        pieces = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in reading.pieces)
        doubts.append(
            f"{what} is in {len(reading.pieces)} pieces: {pieces}. The likelihood has several "
            "hills. The attribute interval spans them all, and pieces lists them."
        )
    for piece, kinds in zip(reading.pieces, reading.ends, strict=True):
        for side, end, kind in zip((0, -1), piece, kinds, strict=True):
            way, last = ("below", "above")[side], tracing.points[side].value
            if kind == BOUND:
                doubts.append(
                    f"{what} runs into the {('lower', 'upper')[side]} bound {end:.6g}: the data do "
                    "not rule out that bound of the support. The level is only approximate there."
                )
            elif kind == OPEN:
                why = (
                    "Extend values, or leave it out."
                    if own
                    else "The data set no limit on that side; fix another parameter, or add data."
                )
                doubts.append(
                    f"{what} does not close {way}: at {last:.4g} the profile is still above the "
                    f"cut-off, so that end is given as {end:g}. {why}"
                )
            elif kind == BROKEN:
                doubts.append(
                    f"{what} ends at {end:.4g} because the likelihood fails or leaps down there, "
                    "without passing through the cut-off. Unless the model rules out what lies "
                    f"{way}, the interval is too short. Look at sq.plot_profile."
                )
    return doubts


def _doubts_of_points(tracing: Tracing, reading: Reading, earlier: Earlier | None) -> list[str]:
    top, first, label, doubts = tracing.top, tracing.first, tracing.route.target.label, []
    before = (earlier.heights[0], earlier.mcse[0]) if earlier else (first.height, first.mcse)
    gain, error = top.height - before[0], 10 * SAME + margin(top.mcse, before[1])
    if gain > error:
        where = "best=" if earlier else "the one that the starts had found"
        doubts.append(
            f"The profile found a maximum {gain:.3g} nats higher than {where}, at {label} = "
            f"{top.value:.4g}, and is measured from there. Give its params to sq.maximize as "
            "starts=."
        )
    if earlier and before[0] - first.height > 10 * SAME + margin(first.mcse, before[1]):
        doubts.append(
            f"best has the log-likelihood {before[0]:.2f}, but its parameters reach only "
            f"{first.height:.2f} here, so it served only as a start. Is it of another model, other "
            "data or another filter?"
        )
    near = [x for x in tracing.points if x.height > tracing.floor]
    if stopped := [x for x in near if not x.converged]:
        more = "iterations" if tracing.exact else "particles"
        doubts.append(
            f"At {len(stopped)} of {len(near)} points the search did not converge, so the profile "
            f"may be too low there, and the interval too short. Raise {more}=."
        )
    plain = plain_cutoff(tracing.level)
    if reading.cutoff > _WIDENED * plain:
        doubts.append(
            f"Monte Carlo error widens the cut-off from {plain:.3g} to {reading.cutoff:.3g} nats. "
            "More particles= or more values= would shorten the interval."
        )
    return doubts


def _shown(tracing: Tracing) -> list[Point]:
    """Leave out the scouts that found nothing: deep points that have only deep neighbours."""
    if not tracing.exact:
        return tracing.points
    kept = np.convolve(tracing.depths < tracing.cut + BEYOND, [1, 1, 1])[1:-1] > 0
    return [each for each, keep in zip(tracing.points, kept, strict=True) if keep]


def find_profile(
    work: Work, name: str, level: float, values: Floats | None, earlier: Earlier | None
) -> Profiled:
    """Profile the named quantity, at the given values or at those that it takes."""
    chart = work.surface.chart
    target = read_target(chart, name)
    if values is not None:
        _check_values(work, target, values)
    found = _maximum(work, earlier)
    chart, summit = found.surface.chart, found.summit
    ends = [
        (climb.points[-1], height, mcse)
        for climb, height, mcse in zip(found.climbs, summit.ends, summit.ends_mcse, strict=True)
    ]
    if earlier:
        places = [_placed(chart, each) for each in earlier.values]
        ends += zip(places, earlier.heights, earlier.mcse, strict=True)
    tracing = Tracing(work, found, target, level)
    reading = tracing.trace(
        values,
        [
            Point(value, height, float(np.nan_to_num(mcse)), point)
            for point, height, mcse in ends
            if height > -math.inf and math.isfinite(value := float(target.at(chart, point)))
        ],
    )
    if values is None:
        tracing.points = _shown(tracing)
        reading = tracing.read()
    points, top = tracing.points, tracing.top
    surfaces = {
        number: work.holding(held).surface if held else found.surface
        for number in {each.setting for each in [*points, top]}
        for held in [tracing.settings[number].held]
    }
    doubts = _doubts_of_ends(tracing, reading, values is not None)
    doubts += _doubts_of_points(tracing, reading, earlier)
    if top is tracing.first:
        doubts += [f"At the maximum: {each}" for each in summit.warnings]
    summit = dataclasses.replace(summit, point=top.point, log_likelihood=top.height, mcse=top.mcse)
    found = dataclasses.replace(
        found,
        surface=surfaces[top.setting],
        summit=summit,
        discrete=tracing.settings[top.setting].held,
    )
    at_points = [surfaces[each.setting].chart.values(each.point) for each in points]
    return Profiled(target, points, at_points, reading, found, doubts)
