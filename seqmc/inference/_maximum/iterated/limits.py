"""Tell a coordinate that the data say nothing of from one whose scale is larger than expected.

Both leave the swarm spreading until its perturbations reach their limit. But far enough away the
likelihood of the second rises, or falls on both sides, whereas a plateau has at most one edge.
"""

from __future__ import annotations

import numpy as np

from seqmc.inference._loop.view import Floats, Indices
from seqmc.inference._maximum.iterated.swarm import Swarm
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.space import Points

#: The factor between the distances that are tried, and how many are.
_FURTHER, _DISTANCES = 6.0, 14
#: A change counts if it is so many nats beyond the filters' noise.
_CHANGE = 2.0


def _groups(reads: Floats, coordinates: Indices) -> Indices:
    """Number groups of coordinates that no unit reads two of, and that one filter can try."""
    used: list[Floats] = []
    groups = np.zeros(len(coordinates), dtype=np.int64)
    for i, column in enumerate(reads[:, coordinates].T):
        groups[i] = next((k for k, units in enumerate(used) if not units @ column), len(used))
        if groups[i] == len(used):
            used.append(np.zeros(len(column)))
        used[groups[i]] += column
    return groups


def widen(
    swarm: Swarm, surface: Surface, point: Points, particles: int, rng: np.random.Generator
) -> bool:
    """Raise the limits that hold a coordinate back, and tell whether there were any."""
    left = np.flatnonzero(swarm.limited)
    if not left.size:
        return False
    reads = np.zeros((len(swarm.units), len(point)))
    for row, unit in zip(reads, swarm.units, strict=True):
        row[unit.coordinates] = 1

    def heights(points: Points) -> Floats:
        found = surface.evaluate(points, particles, new_keys(len(points), rng))
        return np.where(np.isfinite(found), found, np.nan)

    def changed(coordinates: Indices, distances: Floats) -> Floats:
        """Tell by 1, -1 or 0 how the likelihood differs so far away, as (side, coordinate)."""
        groups = _groups(reads, coordinates)
        shifts = np.zeros((groups.max() + 1, len(point)))
        shifts[groups, coordinates] = distances
        gaps = heights(point + np.vstack([shifts, -shifts])) - here.mean(axis=0)
        own = reads[:, coordinates].T
        gaps = np.where(own > 0, gaps.reshape(2, len(shifts), -1)[:, groups], 0).sum(axis=2)
        return np.where(np.abs(gaps) > _CHANGE + 4 * np.sqrt(own @ noise), np.sign(gaps), 0)

    here = heights(np.tile(point, (6, 1)))
    noise, widened = np.nan_to_num(here.var(axis=0, ddof=1)), False
    for power in range(1, _DISTANCES + 1):
        distances = swarm.limits[left] * _FURTHER**power
        signs = changed(left, distances)
        felt, higher = signs.any(axis=0), (signs > 0).any(axis=0)
        lower = felt & ~higher & (power > 1)
        if lower.any():
            lower[lower] = changed(left[lower], 3 * distances[lower]).all(axis=0)
        swarm.stretch(left[higher], _FURTHER**power)
        swarm.stretch(left[lower], _FURTHER ** (power - 1))
        widened = widened or bool((higher | lower).any())
        if not (left := left[~felt]).size:
            break
    return widened
