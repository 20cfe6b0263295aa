"""Refusing at once what would exhaust the memory later."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError

#: Smaller requests are not worth the time that asking the system takes.
_SMALL = 2**26
_CGROUP = Path("/sys/fs/cgroup")


def in_units(size: float) -> str:
    """Return a number of bytes as people read it."""
    power = min(max((int(size).bit_length() - 1) // 10, 2), 5)
    return f"{size / 1024**power:,.1f} {'MGTP'[power - 2]}iB"


def aligned_zeros(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return zeros that begin on a cache line, so that no vector of a row lies across two."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _container_limits() -> list[int]:
    """Return the caps of this process's control group and of those above it."""
    files = [_CGROUP / "memory" / "memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/"))
        files += [_CGROUP / folder / "memory.max" for folder in (own, *own.parents)]
    limits = []
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits


def available() -> int:
    """Return the bytes that this process can still take: within the machine, a cap or a ulimit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    room += [limit - used.rss for limit in _container_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return int(max(min(room), 0))


def require(*needs: tuple[float, str, str], error: type[Exception] = ModelError) -> None:
    """Raise unless all needs fit together. Each is its bytes, what it is, and how to lessen it."""
    total = sum(size for size, _, _ in needs)
    if total > _SMALL and total > (room := available()):
        size, what, remedy = max(needs)
        rest = f" ({in_units(total)} in all)" if total > 1.1 * size else ""
        raise error(
            f"There is no room for {what}: that needs {in_units(size)} of memory{rest}, and "
            f"{in_units(room)} is free. {remedy}"
        )
