"""Tell a coordinate that the data say nothing of from one whose scale is larger than expected.

Both leave the swarm spreading until its perturbations reach their limit. But far enough away the
likelihood of the second changes on both sides, whereas a plateau has at most one edge.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from seqmc.inference._loop.view import Floats, Indices
from seqmc.inference._maximum.iterated.swarm import Swarm
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.space import Points

#: The factor between the distances that are tried, and how many are.
_FURTHER, _DISTANCES = 6.0, 14
#: A change counts if it is so many nats beyond the filters' noise.
_CHANGE = 2.0
_SIDES = np.array([[1.0], [-1.0]])
#: The places on the way to a plateau's edge that are tried.
_SHARES = np.linspace(0, 1, 13)[1:, None]


def _groups(reads: Floats, coordinates: Indices) -> Indices:
    """Put coordinates in groups that no unit reads two of, and that one filter can try."""
    used: list[Floats] = []
    groups = np.zeros(len(coordinates), dtype=np.int64)
    for i, column in enumerate(reads[:, coordinates].T):
        groups[i] = next((k for k, units in enumerate(used) if not units @ column), len(used))
        if groups[i] == len(used):
            used.append(np.zeros(len(column)))
        used[groups[i]] += column
    return groups


class _Probe:
    """Filters about a point, which tell where the likelihood differs from that at the point."""

    def __init__(
        self, swarm: Swarm, surface: Surface, point: Points, particles: int, rng: Generator
    ) -> None:
        self.surface, self.point, self.particles, self.rng = surface, point, particles, rng
        self.reads = np.zeros((len(swarm.units), len(point)))
        for row, unit in zip(self.reads, swarm.units, strict=True):
            row[unit.coordinates] = 1
        here = self._heights(np.tile(point, (6, 1)))
        self.here, self.noise = here.mean(axis=0), np.nan_to_num(here.var(axis=0, ddof=1))

    def _heights(self, points: Points) -> Floats:
        found = self.surface.evaluate(points, self.particles, new_keys(len(points), self.rng))
        return np.where(np.isfinite(found), found, np.nan)

    def changes(self, coordinates: Indices, moves: Floats) -> Floats:
        """Tell by 1, -1 or 0 what each of the moves (move, coordinate) does, made alone."""
        if not coordinates.size:
            return moves
        groups, own = _groups(self.reads, coordinates), self.reads[:, coordinates].T
        shifts = np.zeros((len(moves), groups.max() + 1, len(self.point)))
        shifts[:, groups, coordinates] = moves
        gaps = self._heights(self.point + np.vstack(list(shifts))) - self.here
        gaps = np.where(own > 0, gaps.reshape(*shifts.shape[:2], -1)[:, groups], 0).sum(axis=2)
        return np.where(np.abs(gaps) > _CHANGE + 4 * np.sqrt(own @ self.noise), np.sign(gaps), 0)


def review_limits(
    swarm: Swarm, surface: Surface, point: Points, particles: int, rng: Generator
) -> tuple[Points, bool]:
    """Raise the limits that hold a coordinate back, and bring one on a plateau to its edge.

    Return the point as moved, and whether the climb has new ground to cover.
    """
    left, moved, promising = np.flatnonzero(swarm.limited), point.copy(), False
    if not left.size:
        return point, False
    probe = _Probe(swarm, surface, point, particles, rng)
    for power in range(1, _DISTANCES + 1):
        distances = swarm.limits[left] * _FURTHER**power
        signs = probe.changes(left, _SIDES * distances)
        felt = np.count_nonzero(signs, axis=0) > 0
        found, signs, distances, left = left[felt], signs[:, felt], distances[felt], left[~felt]
        higher = signs.max(axis=0, initial=0) > 0
        far = higher | (power > 1)
        found, signs, distances, higher = found[far], signs[:, far], distances[far], higher[far]
        hill = probe.changes(found, 3 * _SIDES * distances).all(axis=0)
        swarm.stretch(found[hill & higher], _FURTHER**power)
        swarm.stretch(found[hill & ~higher], _FURTHER ** (power - 1))
        # A hot walk can stand in for the model's own noise, and drive that to zero. Far out on
        # such a plateau, the cooler swarm would find no slope to lead it back.
        found, signs, distances = found[~hill], signs[:, ~hill], distances[~hill]
        moves = _SHARES * distances * np.where(signs[0] != 0, 1, -1)
        signs = probe.changes(found, moves)
        harmless = np.cumprod(signs == 0, axis=0).sum(axis=0)
        chosen = np.where((signs > 0).any(axis=0), signs.argmax(axis=0) + 1, harmless)
        moved[found] += np.vstack([0 * distances, moves])[chosen, np.arange(len(found))]
        promising = promising or bool(hill.any() or (signs > 0).any())
        if not left.size:
            break
    swarm.points += (moved - point)[:, None]
    return moved, promising
