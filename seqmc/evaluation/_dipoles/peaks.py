"""Point estimates at one step (Sorrentino et al., 2013, section 4.1.2).

The paper takes the mode ``n`` of the count and the ``n`` highest peaks of the intensity. A thousand
draws give a ragged intensity, in which one broad source has many peaks. So here:

1. A peak is the place with most mass in its neighbourhood. Each draw then gives up its dipole
   nearest to that peak before the next is sought, so a source is found once however broad it is.
2. Each draw's dipoles are matched to the peaks one to one, nearest pairs first.
3. A peak moves to the mean of its matched dipoles that are within reach.
4. Peaks that end up side by side are one source, whose moment is the sum of theirs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.draws import Cloud

#: A dipole within this distance of an estimate is "there", unless the grid is coarser.
REACH = 0.02
#: Grid dipoles nearer to one another than this are reported as one.
RESOLUTION = 0.0101
LEVEL = 0.9
#: Nine tenths of a cubic cell lie within this many spacings of its centre.
CELL_RADIUS = 0.7
# Golden-ratio fractions pick candidates evenly, and never fall in step with the slots.
_CANDIDATES = np.arange(48) * (np.sqrt(5) - 1) / 2 % 1


@dataclass(frozen=True)
class Peak:
    """One estimated dipole, in SI units."""

    position: Array
    source: int
    radius: float
    #: The probability of a dipole within reach: pooled, and in each chain.
    probability: float
    by_chain: Array
    moment: Array
    #: The ends (2, 4) of the intervals of the amplitude and the three components.
    intervals: Array
    #: Each draw's weight, whether it has the dipole within reach, and its moment (draw, 3) there
    weight: Array
    there: NDArray[np.bool_]
    moments: Array
    #: Each draw's source and place (draw, 3), if it was found at this step alone; else -1 and NaN
    sources: NDArray[np.int64] | None = None
    positions: Array | None = None


def candidates_of(weight: Array) -> NDArray[np.int64]:
    """Return a few indices, spread evenly over the weight."""
    cumulative = np.cumsum(weight)
    return np.searchsorted(cumulative, _CANDIDATES * cumulative[-1], "right")


def quantiles(values: Array, weight: Array, levels: list[float]) -> Array:
    """Return weighted quantiles, as the smallest values with that much weight at or below them."""
    order = np.argsort(values)
    cumulative = np.cumsum(weight[order])
    return np.asarray(values[order[np.searchsorted(cumulative / cumulative[-1] + 1e-12, levels)]])


def _distances(points: Array, centre: Array) -> Array:
    offsets = points - centre
    return np.asarray(np.sqrt(np.einsum("...a,...a->...", offsets, offsets)))


def _highest(cloud: Cloud, count: int, reach: float) -> Array:
    left = cloud.used & (cloud.used.sum(axis=1) >= count)[:, None]
    centres = np.empty((count, 3))
    for centre in centres:
        points, weight = cloud.position[left], cloud.weight[np.nonzero(left)[0]]
        candidates = points[candidates_of(weight)]
        squares = (candidates**2).sum(1)[:, None] + (points**2).sum(1) - 2 * candidates @ points.T
        centre[:] = candidates[np.argmax(np.maximum(reach**2 - squares, 0) @ weight)]
        distance = np.where(left, _distances(cloud.position, centre), np.inf)
        left[np.arange(len(left)), distance.argmin(axis=1)] = False
    return centres


def _match(cloud: Cloud, centres: Array) -> NDArray[np.int64]:
    """Return the slot (draw, centre) that each centre gets, or -1."""
    distance = _distances(cloud.position[:, :, None], centres)
    distance[~cloud.used] = np.inf
    rows, slots = np.arange(len(distance)), np.full((len(distance), len(centres)), -1)
    for _ in centres:
        slot, centre = np.divmod(distance.reshape(len(rows), -1).argmin(axis=1), len(centres))
        found = np.isfinite(distance[rows, slot, centre])
        slots[rows[found], centre[found]] = slot[found]
        distance[rows, slot] = distance[rows, :, centre] = np.inf
    return slots


def _centred(cloud: Cloud, centres: Array, reach: float) -> Array:
    slots = _match(cloud, centres)
    points = cloud.position[np.arange(len(slots))[:, None], slots]
    weight = cloud.weight[:, None] * ((slots >= 0) & (_distances(points, centres) <= reach))
    total = weight.sum(axis=0)[:, None]
    means = np.einsum("dk,dka->ka", weight, points) / np.maximum(total, 1e-300)
    return np.where(total > 0, means, centres)


def _summarise(
    cloud: Cloud, slots: NDArray[np.int64], centre: Array, reach: float, chains: int
) -> Peak | None:
    """Describe the source made of the dipoles ``slots`` (draw, member)."""
    rows = np.arange(len(slots))[:, None]
    distance = np.where(slots >= 0, _distances(cloud.position[rows, slots], centre), np.inf)
    nearest = distance.min(axis=1)
    there, matched = (nearest <= reach) & (cloud.weight > 0), np.isfinite(nearest)
    if not there.any():
        return None
    moments = (cloud.moment[rows, slots] * (distance <= reach)[..., None]).sum(axis=1)
    source = int(cloud.source[rows, slots].flat[distance.argmin()])
    radius = float(quantiles(nearest[matched], cloud.weight[matched], [LEVEL])[0])
    own = rows[:, 0], slots[rows[:, 0], distance.argmin(axis=1)]
    return replace(
        describe(centre, source, radius, cloud.weight, there, moments, chains),
        sources=np.where(matched, cloud.source[own], -1),
        positions=np.where(matched[:, None], cloud.position[own], np.nan),
    )


def describe(
    centre: Array,
    source: int,
    radius: float,
    weight: Array,
    there: NDArray[np.bool_],
    moments: Array,
    chains: int,
) -> Peak:
    """Summarise the moments (draw, 3) of the draws that have a dipole there."""
    every, weight, present = weight, weight[there], moments[there]
    moment = weight @ present / weight.sum()
    ends = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    columns = (np.linalg.norm(present, axis=1), *present.T)
    intervals = np.column_stack([quantiles(column, weight, ends) for column in columns])
    # A moment of uncertain direction has a mean that is shorter than nearly all of its draws.
    intervals[0, 0] = min(intervals[0, 0], np.linalg.norm(moment))
    return Peak(
        position=centre,
        source=source,
        radius=radius,
        probability=min(float(weight.sum()), 1.0),
        by_chain=there.reshape(chains, -1).mean(axis=1),
        moment=moment,
        intervals=intervals,
        weight=every,
        there=there,
        moments=moments,
    )


def find_peaks(cloud: Cloud, count: int, chains: int, reach: float, spacing: float) -> list[Peak]:
    """Return up to ``count`` estimates. ``spacing`` is the grid's, or 0 if there is none."""
    if not count:
        return []
    centres = _highest(cloud, count, reach)
    for _ in range(2):
        centres = _centred(cloud, centres, reach)
    slots, labels = _match(cloud, centres), np.arange(count)
    if spacing:
        close = _distances(centres[:, None], centres) < RESOLUTION
        for one, other in np.argwhere(np.triu(close, 1)):
            labels[labels == labels[other]] = labels[one]
    peaks = (
        _summarise(cloud, slots[:, members], centres[members].mean(axis=0), reach, chains)
        for members in labels == np.unique(labels)[:, None]
    )
    least = CELL_RADIUS * spacing
    return [replace(peak, radius=max(peak.radius, least)) for peak in peaks if peak is not None]
