"""The likelihood of one static dipole over its whole lifetime, given all the others.

As a function of the dipole's moments ``q``, stacked over its steps, the log-likelihood relative to
having no such dipole is ``q . h - q . G . q / 2``. ``G`` is banded, as the noise remembers only
a few steps, and so is the prior's precision. One banded Cholesky factorisation therefore integrates
the whole path of moments out, in time linear in the lifetime.

There are two buffers, for the current state and a proposal. A row holds the matrix entries from the
diagonal leftwards, and then the entry of ``h``.

A move that keeps the moments needs no buffer, only sums of their outer products: see `relocated`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.products import block, field, pair, times
from seqmc.inference._dipoles.grid.workspace import Workspace, gaussian

_FAST = {"reassoc", "contract"}


def band_width(order: int) -> int:
    """Return the length of a buffer's row."""
    return max(3 * order + 3, 4) + 1


@jit(allocates=True)
def buffer_of(work: Workspace, buffer: int) -> NDArray[np.float64]:
    """Return one of the two buffers."""
    return array_at(work.bands, (2, 3 * work.span, max(3 * work.order + 3, 4) + 1), np.float64)[
        buffer
    ]


@jit(fastmath=_FAST)
def assemble(work: Workspace, buffer: int, own: int, source: int, birth: int, end: int) -> None:
    """Fill a buffer for a dipole at ``source``, given all tracks but ``own``."""
    band, tracks, pool = buffer_of(work, buffer), tr.tracks_of(work), tr.pool_of(work)
    h, order, unit = band.shape[1] - 1, work.order, work.gram_unit
    reach = min(end + order, work.end)
    for row in range(3 * (end - birth)):
        for column in range(h + 1):
            band[row, column] = 0.0
    entry = 0
    for step in range(birth, reach):
        stage = min(step, order)
        if step == birth or step <= order:
            entry = pair(work, source, source, stage, (order + 1) ** 2)
        b = array_at(field(work, source, step), (order + 1, 3), np.float64)
        for k in range(max(step - end + 1, 0), min(stage, step - birth) + 1):
            first = 3 * (step - k - birth)
            for a in range(3):
                band[first + a, h] += work.field_unit * b[k, a]
            for earlier in range(k, min(stage, step - birth) + 1):
                c, gap = (
                    array_at(block(work, entry, k, earlier), (3, 3), np.float64),
                    3 * (earlier - k),
                )
                for a in range(3):
                    for column in range(3 if gap else a + 1):
                        band[first + a, gap + a - column] += unit * c[a, column]
    for j in range(work.track_count):
        born, ended, offset = tracks[j, tr.BIRTH], tracks[j, tr.END], tracks[j, tr.OFFSET]
        start = max(birth, born)
        for step in range(start, min(reach, ended + order) if j != own else start):
            stage = min(step, order)
            if step == start or step <= order:
                entry = pair(work, source, tracks[j, tr.SOURCE], stage, (order + 1) ** 2)
            for k in range(max(step - end + 1, 0), min(stage, step - birth) + 1):
                x = y = z = 0.0
                for lag in range(max(step - ended + 1, 0), min(stage, step - born) + 1):
                    at = offset + step - lag
                    dx, dy, dz = times(
                        block(work, entry, k, lag), pool[at, 0], pool[at, 1], pool[at, 2]
                    )
                    x, y, z = x + dx, y + dy, z + dz
                first = 3 * (step - k - birth)
                band[first, h] -= unit * x
                band[first + 1, h] -= unit * y
                band[first + 2, h] -= unit * z


@jit(fastmath=_FAST)
def _overlap(work: Workspace, own: int, partner: int, source: int, stage: int) -> float:
    """Return how the product of two tracks' fields, within a stage, grows if ``own`` moves."""
    tracks, pool, total = tr.tracks_of(work), tr.pool_of(work), 0.0
    mine, other, last = tracks[own], tracks[partner], stage + 1 if stage < work.order else work.end
    sums, used = work.factor, False
    for k in range(stage + 1):
        for lag in range(stage + 1):
            start = max(stage, mine[tr.BIRTH] + k, other[tr.BIRTH] + lag)
            stop = min(last, mine[tr.END] + k, other[tr.END] + lag)
            used |= start < stop
            xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
            for step in range(start, stop):
                i, m = (
                    np.uint64(mine[tr.OFFSET] + step - k),
                    np.uint64(other[tr.OFFSET] + step - lag),
                )
                x, y, z = pool[i, 0], pool[i, 1], pool[i, 2]
                a, b, c = pool[m, 0], pool[m, 1], pool[m, 2]
                xx, xy, xz = xx + x * a, xy + x * b, xz + x * c
                yx, yy, yz = yx + y * a, yy + y * b, yz + y * c
                zx, zy, zz = zx + z * a, zy + z * b, zz + z * c
            for entry, value in enumerate((xx, xy, xz, yx, yy, yz, zx, zy, zz)):
                sums[k, 9 * lag + entry] = value
    if not used:
        return 0.0
    for sign, place in ((1.0, source), (-1.0, mine[tr.SOURCE])):
        address = pair(
            work, place, place if partner == own else other[tr.SOURCE], stage, (work.order + 1) ** 2
        )
        products = array_at(address, (work.order + 1, 9 * (work.order + 1)), np.float64)
        for k in range(stage + 1):
            for entry in range(9 * (stage + 1)):
                total += sign * products[k, entry] * sums[k, entry]
    return total


@jit(fastmath=_FAST)
def relocated(work: Workspace, own: int, source: int) -> float:
    """Return the gain in log-likelihood if a track goes to ``source`` and keeps its moments."""
    track, pool, total = tr.tracks_of(work)[own], tr.pool_of(work), 0.0
    birth, end = track[tr.BIRTH], track[tr.END]
    for sign, place in ((work.field_unit, source), (-work.field_unit, track[tr.SOURCE])):
        for step in range(birth, min(end + work.order, work.end)):
            b = array_at(field(work, place, step), (work.order + 1, 3), np.float64)
            for k in range(max(step - end + 1, 0), min(work.order, step - birth) + 1):
                q = pool[track[tr.OFFSET] + step - k]
                total += sign * (b[k, 0] * q[0] + b[k, 1] * q[1] + b[k, 2] * q[2])
    for j in range(work.track_count):
        for stage in range(min(birth, work.order), work.order + 1):
            total -= (
                (0.5 if j == own else 1.0) * work.gram_unit * _overlap(work, own, j, source, stage)
            )
    return total


@jit()
def integrate(work: Workspace, buffer: int, length: int) -> float:
    """Return the log-likelihood with the moments integrated out, leaving the factor in place."""
    band, precision = buffer_of(work, buffer), 1 / work.step_sd**2
    h, total, volume = band.shape[1] - 1, 0.0, 1.0
    for row in range(3 * length):
        own = precision if row >= 3 else 1.0
        pivot = band[row, 0] + own + (work.kept**2 * precision if row < 3 * length - 3 else 0.0)
        band[row, 3] -= work.kept * precision
        rest, widest = band[row, h], min(h - 1, row)
        for gap in range(widest, 0, -1):
            entry, column = band[row, gap], row - gap
            for further in range(gap + 1, widest + 1):
                entry -= band[row, further] * band[column, further - gap]
            # The diagonal holds reciprocals.
            entry = band[row, gap] = entry * band[column, 0]
            pivot, rest = pivot - entry * entry, rest - entry * band[column, h]
        band[row, 0] = 1 / math.sqrt(pivot)
        band[row, h] = rest * band[row, 0]
        total += band[row, h] ** 2
        volume *= own / pivot
        if not 1e-200 < volume < 1e200:
            total, volume = total + math.log(volume), 1.0
    return 0.5 * (total + math.log(volume))


@jit()
def redraw(work: Workspace, buffer: int, own: int) -> None:
    """After `integrate`, give track ``own`` new moments from their posterior, in fresh rows."""
    band, track = buffer_of(work, buffer), tr.tracks_of(work)[own]
    h, size = band.shape[1] - 1, 3 * (track[tr.END] - track[tr.BIRTH])
    q = array_at(work.pool + 24 * work.pool_used, size, np.float64)
    track[tr.OFFSET] = work.pool_used - track[tr.BIRTH]
    work.pool_used += size // 3
    for row in range(size - 1, -1, -1):
        value = band[row, h] + gaussian(work)
        for gap in range(1, min(h, size - row)):
            value -= band[row + gap, gap] * q[row + gap]
        q[row] = value * band[row, 0]
