"""The likelihood of two tracks near each other, with the moments of both integrated out.

Such tracks have much the same fields, so that each one's moments pin the other's down, and moves of
one track alone can hardly change how they share a source. Their dipoles are listed in order of
time, which keeps the precision of all their moments banded.

A pair is its paths (2, step) and its lifetimes (2, 2). A buffer's row holds the matrix entries from
the diagonal leftwards, and then the linear term.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid.workspace import gaussian
from seqmc.inference._dipoles.walk import chain as ch
from seqmc.inference._dipoles.walk.chain import Chain

Table = NDArray[np.int64]

#: Tracks are near if they come within this many metres, at steps at most `_SLACK` apart.
_NEAR, _SLACK = 0.035, 2


def buffer_shape(steps: int, order: int) -> tuple[int, int, int]:
    """Return the shape of the two buffers."""
    return 2, 6 * steps, 6 * max(order, 1) + 7


@jit(allocates=True)
def _buffer(chain: Chain, buffer: int) -> NDArray[np.float64]:
    shape = (2, 6 * chain.end, 6 * max(chain.order, 1) + 7)
    return array_at(chain.pair_bands, shape, np.float64)[buffer]


@jit()
def are_near(chain: Chain, paths: Table, lives: Table) -> bool:
    """Tell whether two tracks are to be moved together."""
    positions = array_at(chain.positions, (chain.sources, 3), np.float64)
    first, last = max(lives[0, 0], lives[1, 0]), min(lives[0, 1], lives[1, 1])
    if first >= last + _SLACK:
        return False
    for step in range(min(first, last - 1), max(last, first + 1)):
        one = positions[paths[0, min(max(step, lives[0, 0]), lives[0, 1] - 1)]]
        other = positions[paths[1, min(max(step, lives[1, 0]), lives[1, 1] - 1)]]
        x, y, z = one[0] - other[0], one[1] - other[1], one[2] - other[2]
        if x * x + y * y + z * z < _NEAR**2:
            return True
    return False


@jit()
def _assemble(chain: Chain, band: NDArray[np.float64], paths: Table, lives: Table) -> int:
    """Fill in the tempered likelihood and the prior of the moments. Return the rows used."""
    stiffness, row = 1 / chain.step_sd**2, np.int64(0)
    for step in range(min(lives[0, 0], lives[1, 0]), max(lives[0, 1], lives[1, 1])):
        for k in range(2):
            if not lives[k, 0] <= step < lives[k, 1]:
                continue
            source = paths[k, step]
            ch.begin_rows(chain, band, row, source, step)
            own = stiffness if step > lives[k, 0] else 1.0
            own += (step + 1 < lives[k, 1]) * chain.kept**2 * stiffness
            gap = 0
            for slot in range(2 * step + k - 1, 2 * (step - max(chain.order, 1)) - 1, -1):
                before, j = slot >> 1, slot & 1
                if lives[j, 0] <= before < lives[j, 1]:
                    gap += 3
                    if step - before <= chain.order:
                        ch.couple(chain, band, row, gap, source, step, paths[j, before], before)
                    for a in range(3 * (j == k and before == step - 1)):
                        band[row + a, gap] -= chain.kept * stiffness
            for a in range(3):
                band[row + a, 0] += own
            row += 3
    return int(row)


@jit(fastmath=ch.FAST)
def score(chain: Chain, buffer: int, paths: Table, lives: Table) -> float:
    """Return the tempered gain of a pair that ``g`` lacks, leaving the Cholesky factor."""
    band = _buffer(chain, buffer)
    rows, last = _assemble(chain, band, paths, lives), band.shape[1] - 1
    total, volume = -2 * (rows - 6) * math.log(chain.step_sd), 1.0
    for row in range(rows):
        own, widest = band[row], min(last - 1, row)
        while widest > 0 and own[widest] == 0:
            widest -= 1
        pivot, rest = own[0], own[last]
        for gap in range(widest, 0, -1):
            entry, other = own[gap], band[row - gap]
            for further in range(np.uint64(1), np.uint64(widest + 1 - gap)):
                entry -= own[np.uint64(gap) + further] * other[further]
            # The diagonal holds reciprocals.
            entry = own[gap] = entry * other[0]
            pivot, rest = pivot - entry * entry, rest - entry * other[last]
        own[0] = 1 / math.sqrt(pivot)
        own[last] = rest * own[0]
        total, volume = total + own[last] ** 2, volume * pivot
        if not 1e-200 < volume < 1e200:
            total, volume = total - math.log(volume), 1.0
    return 0.5 * (total - math.log(volume))


@jit()
def redraw(chain: Chain, buffer: int, lives: Table, one: int, other: int) -> None:
    """After `score`, give the two tracks new moments from their posterior."""
    band, moments = _buffer(chain, buffer), ch.moments_of(chain)
    last, rows = band.shape[1] - 1, 3 * (lives[0, 1] - lives[0, 0] + lives[1, 1] - lives[1, 0])
    row = rows
    for slot in range(
        2 * max(lives[0, 1], lives[1, 1]) - 1, 2 * min(lives[0, 0], lives[1, 0]) - 1, -1
    ):
        step, k = slot >> 1, slot & 1
        for axis in range(2 if lives[k, 0] <= step < lives[k, 1] else -1, -1, -1):
            row -= 1
            value = band[row, last] + gaussian(chain)
            for gap in range(1, min(last, rows - row)):
                value -= band[row + gap, gap] * band[row + gap, last]
            band[row, last] = moments[other if k else one, step, axis] = value * band[row, 0]
