"""Simulated heads that the repeats of a study share, so that a process builds each one once."""

from __future__ import annotations

import functools
import threading

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from seqmc.evaluation._dipoles.sensors import SimulatedHead

_lock = threading.Lock()


@functools.lru_cache(maxsize=4)
def _build(spacing: float, sensors: str, conductor: str) -> SimulatedHead:
    return SimulatedHead(sensors, conductor=conductor, spacing=spacing)


def shared_head(
    spacing: float, sensors: str = "neuromag", conductor: str = "sphere"
) -> SimulatedHead:
    """Return a head with its forward model computed. Do not change it."""
    with _lock:
        head = _build(spacing, sensors, conductor)
        head.forward  # noqa: B018
    return head


def scattered_sources(
    head: SimulatedHead, count: int, rng: np.random.Generator, apart: float = 0.03
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Draw grid points that are ``apart`` metres from each other, and tangential unit moments."""
    positions = rng.choice(head.positions, count)
    while pdist(positions).min(initial=np.inf) < apart:
        positions = rng.choice(head.positions, count)
    directions = np.cross(positions - head.centre, rng.standard_normal((count, 3)))
    return positions, directions / np.linalg.norm(directions, axis=1, keepdims=True)
