"""Order particles so that neighbours in the order are neighbours in space.

Each coordinate is standardised, squeezed into (0, 1) and cut into cells. The cells are numbered
along a Hilbert curve (Skilling, 2004), and sorted by two passes of counting, in linear time.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit

MOST_DIMENSIONS = 10


@jit(fastmath={"reassoc"})
def _fill_cells(values: Any, bits: int, cells: Any) -> None:
    centre = spread = 0.0
    for i in range(cells.size):
        centre += values[i]
    centre /= cells.size
    for i in range(cells.size):
        spread += abs(values[i] - centre)
    spread, half = 2 * spread / cells.size, 2.0 ** (bits - 1)
    if not (0 < spread < math.inf):
        centre, spread, half = 0.0, 1.0, 0.0
    for i in range(cells.size):
        gap = values[i] - centre
        cells[i] = np.int32(min(half + half * gap / (spread + abs(gap)), 2.0**bits - 1))


@jit()
def hilbert_keys(cells: Any, bits: int, keys: Any) -> None:
    """Fill in the places on the curve of ``cells`` (axis, particle), which are overwritten."""
    axes, n = cells.shape
    first = cells[0]
    for bit in range(bits - 1, 0, -1):
        below = np.int32((1 << bit) - 1)
        for i in range(n):
            first[i] ^= below if (first[i] >> bit) & 1 else 0
        for axis in range(1, axes):
            row = cells[axis]
            for i in range(n):
                high = (row[i] >> bit) & 1
                swapped = 0 if high else (first[i] ^ row[i]) & below
                first[i] ^= below if high else swapped
                row[i] ^= swapped
    for i in range(n):
        keys[i] = 0
    # Interleave the bits, and undo the Gray code on the way.
    for bit in range(bits - 1, -1, -1):
        for axis in range(axes):
            row = cells[axis]
            for i in range(n):
                keys[i] = (keys[i] << 1) | (((row[i] >> bit) ^ keys[i]) & 1)


@jit(allocates=True)
def _sorted_by(keys: Any, order: Any, shift: int, bits: int) -> Any:
    starts, mask = np.zeros((1 << bits) + 1, np.uint32), (1 << bits) - 1
    for key in keys:
        starts[np.uint64(((key >> shift) & mask) + 1)] += 1
    for digit in range(1 << bits):
        starts[digit + 1] += starts[digit]
    out = np.empty_like(order)
    for i in order:
        own = np.uint64((keys[i] >> shift) & mask)
        out[starts[own]] = i
        starts[own] += 1
    return out


@jit(allocates=True)
def spatial_order(rows: Any, n: int) -> Any:
    """Return the order of the first ``n`` columns of ``rows``."""
    axes = len(rows)
    # About 64 cells a particle leave few ties.
    bits = min(-(-(int(math.log2(n)) + 6) // axes), 30 // axes)
    cells = np.empty((axes, n), np.int32)
    for axis in range(axes):
        _fill_cells(rows[axis], bits, cells[axis])
    keys, half = cells[0], (axes * bits + 1) // 2
    if axes > 1:
        keys = np.empty(n, np.int32)
        hilbert_keys(cells, bits, keys)
    return _sorted_by(
        keys, _sorted_by(keys, np.arange(n, dtype=np.uint32), half - half, half), half, half
    )
