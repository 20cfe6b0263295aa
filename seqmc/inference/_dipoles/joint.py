"""The likelihood of one static dipole's place, with every moment of its lifetime integrated out.

Dipoles that are active together share out the field, so one cannot leave a wrong place while the
others' moments are held. Here the unknowns are the moments of all dipoles at the steps where this
one lives, ordered by step. As in `lifetime`, their precision ``A`` is banded, and the integral is
``h' A^-1 h / 2 - log|A| / 2`` plus terms that do not depend on the place.

A row of a band holds the entries of ``A`` up to the diagonal, and then that of ``h``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles import tracks as tr
from seqmc.inference._dipoles.products import block, field, pair, times
from seqmc.inference._dipoles.workspace import gaussian

_FAST = {"reassoc", "contract"}


@jit(allocates=True)
def unknowns(w: Any, own: int) -> tuple[Any, Any]:
    """Return the first row of each (step of the lifetime, track) or -1, and two empty bands."""
    tracks, size, most = tr.tracks_of(w), 0, 0
    birth, end = tracks[own, tr.BIRTH], tracks[own, tr.END]
    rows = np.empty((end - birth, w.track_count), np.int64)
    for step in range(birth, end):
        first = size
        for j in range(w.track_count):
            alive = tracks[j, tr.BIRTH] <= step < tracks[j, tr.END]
            rows[step - birth, j], size = size if alive else -1, size + 3 * alive
        most = max(most, size - first)
    return rows, np.empty((2, size, most * (max(w.order, 1) + 1) + 1))


@jit()
def _row(rows: Any, place: int, j: int) -> int:
    return int(rows[place, j]) if 0 <= place < len(rows) else -1


@jit(fastmath=_FAST)
def _add_pair(w: Any, rows: Any, birth: int, i: int, j: int, band: Any) -> None:
    """Add what the field of track ``j`` does to the unknown moments of track ``i``."""
    tracks, pool, h, entry = tr.tracks_of(w), tr.pool_of(w), band.shape[1] - 1, 0
    one, other = tracks[i], tracks[j]
    start = max(birth, one[tr.BIRTH], other[tr.BIRTH])
    stop = min(min(birth + len(rows), one[tr.END], other[tr.END]) + w.order, w.end)
    for u in range(start, stop):
        stage = min(u, w.order)
        if u == start or u <= w.order:
            entry = pair(w, one[tr.SOURCE], other[tr.SOURCE], stage, (w.order + 1) ** 2)
        for k in range(stage + 1):
            row = _row(rows, u - k - birth, i)
            first, last = max(u - other[tr.END] + 1, 0), min(stage, u - other[tr.BIRTH])
            for lag in range(first, last + 1 if row >= 0 else 0):
                column, matrix = _row(rows, u - lag - birth, j), block(w, entry, k, lag)
                if column < 0:
                    q = pool[other[tr.OFFSET] + u - lag]
                    for a, value in enumerate(times(matrix, q[0], q[1], q[2])):
                        band[row + a, h] -= w.gram_unit * value
                elif column <= row:
                    c = array_at(matrix, (3, 3), np.float64)
                    for a in range(3):
                        for b in range(3 if column < row else a + 1):
                            band[row + a, h - 1 + column + b - row - a] += w.gram_unit * c[a, b]


@jit(fastmath=_FAST)
def _add_own(w: Any, rows: Any, birth: int, j: int, band: Any) -> None:
    """Add the data's pull on the unknown moments of track ``j``, and their prior."""
    track, pool, h = tr.tracks_of(w)[j], tr.pool_of(w), band.shape[1] - 1
    precision = 1 / w.step_sd**2
    link = w.kept * precision
    for step in range(max(birth, track[tr.BIRTH]), min(birth + len(rows), track[tr.END])):
        row, newborn = rows[step - birth, j], step == track[tr.BIRTH]
        for k in range(min(w.order + 1, w.end - step)):
            b = array_at(field(w, track[tr.SOURCE], step + k), (w.order + 1, 3), np.float64)
            for a in range(3):
                band[row + a, h] += w.field_unit * b[k, a]
        for a in range(3):
            band[row + a, h - 1] += 1.0 if newborn else precision
            if not newborn and step > birth:
                band[row + a, h - 1 + rows[step - 1 - birth, j] - row] -= link
            elif not newborn:
                band[row + a, h] += link * pool[track[tr.OFFSET] + step - 1, a]
            if step + 1 < track[tr.END]:
                band[row + a, h - 1] += w.kept * link
                if step + 1 == birth + len(rows):
                    band[row + a, h] += link * pool[track[tr.OFFSET] + step + 1, a]


@jit(fastmath=_FAST)
def integrate(w: Any, rows: Any, birth: int, band: Any) -> float:
    """Return the log-likelihood of the tracks' places, and leave the factor of ``A`` in a band."""
    h, total = band.shape[1] - 1, 0.0
    for row in range(len(band)):
        for column in range(h + 1):
            band[row, column] = 0.0
    for i in range(w.track_count):
        _add_own(w, rows, birth, i, band)
        for j in range(w.track_count):
            _add_pair(w, rows, birth, i, j, band)
    for row in range(len(band)):
        line, first = band[row], max(h - 1 - row, 0)
        pivot, rest = line[h - 1], line[h]
        for at in range(first, h - 1):
            earlier, gap, entry = band[row - (h - 1 - at)], h - 1 - at, line[at]
            for k in range(first, at):
                entry -= line[np.uint64(k)] * earlier[np.uint64(k + gap)]
            # The diagonal holds reciprocals.
            entry = line[at] = entry * earlier[h - 1]
            pivot, rest = pivot - entry * entry, rest - entry * earlier[h]
        line[h - 1] = 1 / math.sqrt(pivot)
        line[h] = rest * line[h - 1]
        total += 0.5 * line[h] ** 2 + math.log(line[h - 1])
    return total


@jit()
def redraw(w: Any, rows: Any, birth: int, band: Any) -> None:
    """After `integrate`, draw all the unknown moments from their posterior."""
    tracks, pool, h = tr.tracks_of(w), tr.pool_of(w), band.shape[1] - 1
    for row in range(len(band) - 1, -1, -1):
        value = band[row, h] + gaussian(w)
        for gap in range(1, min(h, len(band) - row)):
            value -= band[row + gap, h - 1 - gap] * band[row + gap, h]
        band[row, h] = value * band[row, h - 1]
    for place in range(len(rows)):
        for j in range(w.track_count):
            for a in range(3 if rows[place, j] >= 0 else 0):
                pool[tracks[j, tr.OFFSET] + birth + place, a] = band[rows[place, j] + a, h]
