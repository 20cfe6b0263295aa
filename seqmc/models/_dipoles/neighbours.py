"""Which sources of a grid lie next to which."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from seqmc.models._dipoles.recording import Recording

#: Sources within this distance are neighbours, unless the grid is so coarse that few would be.
RADIUS = 0.01
_MOST_JUMPS = 300


@dataclass(frozen=True, eq=False)
class Jumps:
    """A random walk on the grid: each source's targets, and their probabilities, padded with 0."""

    targets: NDArray[np.int64]
    probabilities: NDArray[np.float64]


def _spacing(tree: KDTree) -> float:
    return float(np.median(tree.query(tree.data[:: max(1, tree.n // 500)], k=2)[0][:, 1]))


def spacing_of(recording: Recording) -> float:
    """Return the typical distance from a source to the nearest other."""
    return _spacing(source_tree(recording)[0])


def source_tree(recording: Recording) -> tuple[KDTree, float]:
    """Return a search tree of the sources, and the radius of a neighbourhood."""
    if "tree" not in recording._cache:
        tree = KDTree(recording.positions)
        # The margin keeps rounding from deciding about points that lie exactly at the radius.
        recording._cache["tree"] = tree, 1.0001 * max(RADIUS, 1.5 * _spacing(tree))
    found: tuple[KDTree, float] = recording._cache["tree"]
    return found


def neighbours_of(recording: Recording) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return ``starts`` and ``sources``: those next to v are ``sources[starts[v]:starts[v + 1]]``.

    The relation is symmetric, and no source is its own neighbour.
    """
    if "neighbours" not in recording._cache:
        tree, radius = source_tree(recording)
        pairs = tree.query_pairs(radius, output_type="ndarray")
        one, other = np.concatenate([pairs, pairs[:, ::-1]]).T
        starts = np.concatenate([[0], np.cumsum(np.bincount(one, minlength=tree.n))])
        recording._cache["neighbours"] = starts, np.sort(one * tree.n + other) % tree.n
    found: tuple[NDArray[np.int64], NDArray[np.int64]] = recording._cache["neighbours"]
    return found


def jumps_of(recording: Recording, sd: float, places: NDArray[np.float64]) -> Jumps:
    """Return a walk with weights ``exp(-d**2 / (2 sd**2))``, within two sd or among neighbours.

    Each is multiplied by the square root of its target's prior probability. The walk then keeps to
    the sources that ``places`` allows, and in the long run visits them about as often as that says.
    """
    tree, radius = source_tree(recording)
    radius = max(radius, 2.0002 * sd)
    most = min(int(tree.query_ball_point(tree.data, radius, return_length=True).max()), _MOST_JUMPS)
    distances, targets = tree.query(tree.data, k=range(1, most + 1), distance_upper_bound=radius)
    weights = np.exp(-0.5 * (distances / sd) ** 2)
    targets = np.where(weights > 0, targets, 0)
    if places.min() < places.max():
        weights *= np.sqrt(places)[targets]
        weights[~weights.any(axis=1), 0] = 1.0  # No dipole is ever at such a source.
        order = np.argsort(weights == 0, axis=1, kind="stable")
        weights, targets = (np.take_along_axis(each, order, 1) for each in (weights, targets))
    return Jumps(np.where(weights > 0, targets, 0), weights / weights.sum(axis=1, keepdims=True))
