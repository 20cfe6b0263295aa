"""From a profile's points to its curve, and to the values that lie above the cut-off."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from seqmc.inference._maximum.profiles import placing
from seqmc.inference._maximum.profiles.points import Point
from seqmc.inference._maximum.profiles.scale import Scale
from seqmc.inference._maximum.profiles.smoothing import FEWEST, Adjusted, Smooth, plain_cutoff
from seqmc.inference._method.fitting import Floats

#: How a piece ends: at the cut-off, at a bound of the target, nowhere that was looked at, or where
#: the likelihood fails or leaps down.
CLOSED, BOUND, OPEN, BROKEN = "closed", "bound", "open", "broken"
#: The places at which a curve is drawn between two exact points.
_BETWEEN = 12


@dataclass(frozen=True)
class Reading:
    """A profile's curve, and what follows from it."""

    values: Floats
    heights: Floats
    #: Where the profile is highest, and the curve's greatest height.
    estimate: float
    height: float
    cutoff: float
    #: The ends of each piece above the cut-off, and how each comes about.
    pieces: list[tuple[float, float]]
    ends: list[tuple[str, str]]
    #: The scale of the smoothing, and the errors that it gives.
    scale: str
    se_stat: float
    se_mc: float


def _pieces(
    points: list[Point],
    values: Floats,
    depths: Floats,
    cut: float,
    scale: Scale,
    limits: tuple[float, float],
) -> tuple[list[tuple[float, float]], list[tuple[str, str]]]:
    places = np.clip(scale.place(values), *limits)
    unattained = {each.value for each in points if not each.attained}
    shares, found = placing.relative_gaps(places, depths), []

    def outermost(side: int, bound: float) -> list[tuple[float, str]]:
        reached = math.isclose(places[side], limits[side], rel_tol=1e-4) and math.isfinite(bound)
        return [(bound, BOUND if reached else OPEN)] * bool(depths[side] <= cut)

    for at in placing.brackets(depths, cut):
        inner, outer = (at, at + 1) if depths[at] <= cut else (at + 1, at)
        narrow = shares[at] <= 1e-6
        if values[outer] in unattained:
            found.append((float(values[inner]), BOUND))
        elif math.isinf(depths[outer]) or (narrow and depths[outer] - depths[inner] > 0.1):
            found.append((float(values[outer]), BROKEN))
        else:
            found.append((float(scale.value(placing.crossing(places, depths, at, cut))), CLOSED))
    found = [*outermost(0, scale.low), *found, *outermost(-1, scale.high)]
    pairs = list(zip(found[::2], found[1::2], strict=True))
    return [(a[0], b[0]) for a, b in pairs], [(a[1], b[1]) for a, b in pairs]


def _through(places: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Draw a curve through exact points. The depth, signed by the side of the top, is smoothest."""
    top = int(np.argmax(heights))
    grid = np.unique(np.linspace(places[:-1], places[1:], _BETWEEN)) if len(places) > 1 else places
    signed = placing.depths_of(heights[top] - heights) * np.sign(np.arange(len(places)) - top)
    alive = np.isfinite(signed)
    if alive.sum() < 2:
        return places, heights
    curve = heights[top] - PchipInterpolator(places[alive], signed[alive])(grid) ** 2 / 2
    return grid, np.where(np.interp(grid, places, ~alive) > 0, -np.inf, curve)


def _smoothed(
    values: Floats, heights: Floats, mcse: Floats, scale: Scale, level: float
) -> tuple[Floats, Floats, Adjusted, Scale]:
    """Smooth each stretch between deep valleys by itself, and join them by the other points."""
    plain = plain_cutoff(level)
    cut, depths = math.sqrt(2 * plain), placing.depths_of((heights - mcse).max() - heights)
    runs = placing.stretches(depths, cut + math.sqrt(np.median(mcse)))
    runs = [run for run in runs if run.stop - run.start >= FEWEST]
    smooths = [Smooth.fit(values[run], heights[run], mcse[run], scale) for run in runs]
    rough = np.ones(len(values), bool)
    for run in runs:
        rough[run] = False
    best = max(smooths, key=lambda each: each.curve[1].max(), default=None)
    if best is None or best.curve[1].max() < heights[rough].max(initial=-np.inf):
        # The top is too thinly covered to be smoothed, so its points' errors count in full.
        error = math.sqrt(2) * mcse[depths < cut + placing.BEYOND].max()
        adjusted = Adjusted(values[np.argmax(heights)], plain + 2 * error)
    else:
        adjusted, scale = best.adjusted(level), best.scale
    table = np.hstack([np.array([values, heights])[:, rough], *(each.curve for each in smooths)])
    values, heights = table[:, np.unique(table[0], return_index=True)[1]]
    return values, heights, adjusted, scale


def read(
    points: list[Point], scale: Scale, limits: tuple[float, float], level: float, exact: bool
) -> Reading:
    """Interpolate exact points, or smooth noisy ones."""
    values, heights, mcse = np.array([(x.value, x.height, x.mcse) for x in points]).T
    adjusted, used = Adjusted(values[np.argmax(heights)], plain_cutoff(level), se_mc=0.0), scale
    if not exact:
        values, heights, adjusted, used = _smoothed(values, heights, mcse, scale, level)
    (estimate, cutoff, se_stat, se_mc), top = map(float, adjusted), float(heights.max())
    depths = placing.depths_of(top - heights)
    pieces, ends = _pieces(points, values, depths, math.sqrt(2 * cutoff), scale, limits)
    if exact:
        places, heights = _through(np.clip(scale.place(values), *limits), heights)
        values = scale.value(places)
    return Reading(values, heights, estimate, top, cutoff, pieces, ends, used.name, se_stat, se_mc)
