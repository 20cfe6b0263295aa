"""Simulated heads that the repeats of a study share, so that a process builds each one once."""

from __future__ import annotations

import functools
import threading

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
