"""Where a profile's next points go, given those so far.

All is judged by the *depth* ``sqrt(2 * fall)``, where the fall is from the maximum. For a quadratic
profile that is the distance in standard errors, so it is nearly linear, and easy to extrapolate.
Places increase, and are on the `Scale` that has no bounds.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from seqmc.inference._maximum.profiles.scale import Scale
from seqmc.inference._method.fitting import Floats

#: How far beyond the cut-off's depth a profile is followed, and how far its points still count.
BEYOND, DEEP = 0.8, 2.4
#: A crossing is found when a point is this close to it in depth.
CLOSE = 2e-4
#: The most that a step grows over the one before.
_GROWTH = 3.0


def depths_of(falls: Floats) -> Floats:
    """Return the depths of falls from the maximum."""
    return np.sqrt(2 * np.maximum(falls, 0))


def relative_gaps(places: Floats, depths: Floats) -> Floats:
    """Return each gap as a share of its distance from the top, or of the top's own width."""
    distances = np.abs(places - places[np.argmin(depths)])
    # One side may be a cliff, and the other endless.
    width = distances[(depths > 0.5) & np.isfinite(depths)].min(initial=distances.max())
    width = min(width, distances[np.isfinite(depths)].max())
    sizes = np.maximum(np.maximum(distances[:-1], distances[1:]), width)
    return np.asarray(np.diff(places) / np.maximum(sizes, 1e-300))


def _ahead(
    places: Floats, depths: Floats, at: int, side: int, stride: float, step: float
) -> tuple[float, bool]:
    """Return the distance at which the depth should have grown by a stride, and if that is sure."""
    behind = at - side
    if not 0 <= behind < len(places):
        return step, False
    gap, gain = abs(places[at] - places[behind]), depths[at] - depths[behind]
    most = max(_GROWTH * gap, step)
    if gain * most <= stride * gap:
        return most, False
    return max(stride * gap / gain, min(gap, step) / _GROWTH), True


def outward(
    places: Floats,
    depths: Floats,
    limits: tuple[float, float],
    far: float,
    stride: float,
    step: float,
    halve: bool,
) -> list[float]:
    """Return places that follow the profile down to the depth ``far``, a ``stride`` at a time.

    ``step`` is a first guess at a stride's length. Gaps that are too deep are cut where the depth
    should have grown by a stride, or with ``halve`` in the middle.
    """
    found: dict[int, list[float]] = {}
    shares = relative_gaps(places, depths)
    for at in np.flatnonzero(depths < far)[np.argsort(depths[depths < far], kind="stable")]:
        for side in (-1, 1):
            length, sure = _ahead(places, depths, at, side, stride, step)
            here, other, gap = places[at], at + side, at + (side > 0)
            if not 0 <= other < len(places):
                count = 2 if sure and depths[at] + stride < far else 1
                ahead = np.clip(here + side * length * np.arange(1, count + 1), *limits)
                found[gap] = [
                    each for each in np.unique(ahead) if side * (each - here) > 1e-9 * step
                ]
                continue
            width, gain = abs(places[other] - here), depths[other] - depths[at]
            if gap in found or shares[gap - 1] < 0.01 or width < 1e-8 * step:
                continue
            if width > 2 * length and (sure or depths[other] >= far):
                found[gap] = [here + side * length]
            elif gain > 1.8 * stride:
                share = 0.5 if halve or math.isinf(gain) else max(stride / gain, 1e-3)
                found[gap] = [here + side * width * min(share, 0.5)]
    return [float(place) for each in found.values() for place in each]


def cliffs(places: Floats, depths: Floats, cut: float) -> list[int]:
    """Return each point after which the depth changes far faster than a parabola's would."""
    upper, shares = np.minimum(depths[:-1], depths[1:]), relative_gaps(places, depths)
    with np.errstate(invalid="ignore"):
        steep = np.abs(np.diff(depths)) > 0.05 + 4 * cut * shares
    return np.flatnonzero(steep & (shares < 0.3) & (upper < cut + BEYOND)).tolist()


def brackets(depths: Floats, cut: float) -> list[int]:
    """Return each point after which the profile crosses the cut-off."""
    inside = depths <= cut
    return np.flatnonzero(inside[:-1] != inside[1:]).tolist()


def crossing(places: Floats, depths: Floats, at: int, cut: float) -> float:
    """Interpolate the place of the crossing after a point, with the neighbours that agree."""
    if not np.isfinite(depths[at : at + 2]).all():
        return float(places[at : at + 2].mean())
    sign = np.sign(depths[at + 1] - depths[at])
    used = [at, at + 1]
    for outer, inner, side in ((at - 1, at, -1), (at + 2, at + 1, 1)):
        if 0 <= outer < len(places) and 0 < side * sign * (depths[outer] - depths[inner]) < np.inf:
            used.append(outer)
    used.sort(key=lambda each: depths[each])
    return float(PchipInterpolator(depths[used], places[used])(cut))


def closer(places: Floats, depths: Floats, cut: float, halve: bool) -> list[float]:
    """Return a better place for each crossing that is not yet precise."""
    found, shares = [], relative_gaps(places, depths)
    for at in brackets(depths, cut):
        left, right = places[at : at + 2]
        if np.abs(depths[at : at + 2] - cut).min() > CLOSE and shares[at] > 1e-6:
            place = (left + right) / 2 if halve else crossing(places, depths, at, cut)
            found += [float(place)] * bool(left < place < right)
    return found


def stretches(depths: Floats, cut: float) -> list[slice]:
    """Return the runs of points that are not deep, and that come near the cut-off or above it."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], depths < cut + DEEP, [0]])))
    runs = [slice(first, last) for first, last in edges.reshape(-1, 2).tolist()]
    return [run for run in runs if depths[run].min() < cut + BEYOND]


def filling(values: Floats, depths: Floats, scale: Scale, count: int) -> list[float]:
    """Return values that bring a stretch to ``count`` points, evenly along its curve.

    That is on the scale on which it is most nearly a parabola.
    """

    def misfit(each: Scale) -> float:
        places = each.place(values)
        if not np.isfinite(places).all():
            return math.inf
        design = np.vander((places - places.mean()) / np.ptp(places), 3)
        return float(np.linalg.norm(design @ np.linalg.lstsq(design, depths**2)[0] - depths**2))

    if len(values) < 2:
        return []
    scale = min(scale.relatives(), key=misfit)
    places = scale.place(values)
    lengths = np.hypot(np.diff(places) / np.ptp(places), np.diff(depths) / (2 * depths.max() + 1))
    parts = np.ones(len(lengths), int)
    # Points that crowd at a bound count as one.
    for _ in range(count - 1 - np.count_nonzero(np.diff(places) > 2e-3 * np.ptp(places))):
        parts[np.argmax(lengths / parts)] += 1
    new = [np.linspace(places[at], places[at + 1], n + 1)[1:-1] for at, n in enumerate(parts)]
    return list(map(float, scale.value(np.concatenate(new))))
