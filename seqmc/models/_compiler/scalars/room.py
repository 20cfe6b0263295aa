"""The memory that graphs take: refusing what cannot fit, and keeping the collector away."""

from __future__ import annotations

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager

from seqmc import _memory

#: What the graphs of the simplest model take for each number of its state, as measured.
_BYTES_PER_NUMBER = 4096


def require_room(shape: tuple[int, ...]) -> None:
    """Refuse a tensor whose graphs would exhaust the memory."""
    size = math.prod(shape)
    what = f"compiling a variable of {size:,} numbers (shape {shape})"
    _memory.require((size * _BYTES_PER_NUMBER, what, "Give it a smaller shape."))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off Python's search for cycles, which takes half the time of building a large graph."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
