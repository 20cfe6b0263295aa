"""The pass of `adjoint` for the steps that `factored` makes.

For a vector ``centre + M e``, let the later data have the derivative ``r`` by the centre. By the
column ``M_j`` they then have ``r e_j - W_j``, where ``e_j`` is at its smoothed mean. For a normal
column ``W_j = N M_j``, but it is carried as it is, since ``N`` has no digits left along a long
column and none at all along a flat one.

Rotating the columns rotates ``e`` and ``W`` with them. If a row of the data lies wholly in the
column ``M_p``, with the entry ``s``, then conditioning on it gives for that row::

    r = -(mean of e_p + r' M_p) / s        W_p = 1 / s        W_j = -W_j' M_p / s
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc._memory import require
from seqmc.inference._base import frame as f
from seqmc.inference._kalman import factored
from seqmc.inference._kalman.chain_rule import Sums, wants
from seqmc.inference._kalman.columns import NORMAL, SAVED, Columns
from seqmc.inference._kalman.matrices import TURNED, multiply, padded_zeros, sparse_dot
from seqmc.inference._kalman.recursion import DONE, FACTORED, STEADY, Track
from seqmc.inference._kalman.stage import SLOPE, Stage


class Head(NamedTuple):
    """The first steps of a filter, each with the vector as it left it, and room to go back."""

    vector: Columns
    entries: Any  # (steps, columns, rows), and so on as in `Columns`
    means: Any
    centres: Any
    fates: Any
    factors: Any  # (steps, ...), and so on as in `Track`
    flats: Any
    #: ``W`` with ``e`` beside it and ``r`` below: as a step ended, as it began, and for a factor.
    ended: Any
    began: Any
    stored: Any
    smoothed: Any  # (states,)


def allocate(stages: tuple[Stage, ...], steps: int) -> Head:
    """Make room for so many steps."""
    vector, d = factored.allocate(stages, traced=True), len(stages[0].value)
    factor = np.zeros((stages[0].diffuse + d + 1, d + 1))
    tables = (vector.entries, vector.means, vector.centre, vector.fates, factor, np.int64(0))
    what = f"the gradient of {steps:,} steps from a flat or very wide start"
    require((steps * sum(x.nbytes for x in tables), what, "Narrow the priors in initial()."))
    shape = (len(vector.kinds) + 1, d + len(stages[2].value) + 1)
    kept = (np.zeros((steps, *x.shape), x.dtype) for x in tables)
    room = (padded_zeros(*shape), padded_zeros(*shape), np.zeros_like(factor), np.zeros(d))
    return Head._make((vector, *kept, *room))


@jit()
def advance(stages: Any, track: Track, data: Any, frame: Any, work: Any, head: Head) -> int:
    """As `factored.advance`, and keep each step. Return CANCELLED if there is no room for one."""
    track.step[STEADY], one = 0, head.vector
    while track.step[DONE] < min(len(data), track.step[FACTORED]):
        t = track.step[DONE]
        if t == len(head.flats):
            return f.CANCELLED
        frame[f.DATA, 0], y = data[t].ctypes.data, data[t][1 : 1 + stages[2].value.size]
        vector = Columns(
            head.entries[t],
            one.sizes,
            head.means[t],
            one.kinds,
            head.centres[t],
            one.used,
            one.observed,
            head.fates[t],
        )
        status = factored.make_step(stages, track, y, frame, work, vector, t)
        if status != f.DONE:
            return int(status)
        factor = track.factors[t % len(track.flats)]
        for j in range(factor.shape[0]):
            for i in range(factor.shape[1]):
                head.factors[t, j, i] = factor[j, i]
        head.flats[t], track.step[DONE] = track.flats[t % len(track.flats)], t + 1
    return f.DONE


@jit()
def take_over(stored: Any, factor: Any, r: Any, n: Any) -> None:
    """Write ``r`` and ``N`` in the terms of a factor without flat columns."""
    d = factor.shape[1] - 1
    for j in range(len(factor) - 1 - d, len(factor) - 1):
        stored[j, d] = factor[j, d]
        for i in range(d):
            stored[j, d] += factor[j, i] * r[i]
            stored[j, i] = 0.0
            for k in range(d):
                stored[j, i] += n[i, k] * factor[j, k]
    for i in range(d):
        stored[-1, i] = r[i]


@jit(fastmath={"contract", "reassoc"})
def _undo_conditioning(head: Head, t: int, d: int, p: int) -> None:
    """Fill ``ended`` and ``began``, from what is ``stored`` for the step's factor."""
    entries, means, fates, w = head.entries[t], head.means[t], head.fates[t], head.ended
    n, e = len(means), d + p
    for j in range(n):
        row, is_saved = fates[j, 0], fates[j, 0] >= 0 and fates[j, 1] == SAVED
        for i in range(e):
            w[j, i] = head.stored[row, i] if is_saved and i < d else 0.0
        # The centre was brought to the data, and may since have been moved to the mean.
        w[j, e] = means[j] if row < 0 else 0.0
        if is_saved:
            w[j, e] = head.stored[row, d] + (means[j] - head.factors[t, row, d])
    for i in range(e):
        w[n, i] = head.stored[-1, i] if i < d else 0.0
    for i in range(e - 1, d - 1, -1):
        for pivot in range(n):
            if fates[pivot, 0] != n + i or fates[pivot, 1] == SAVED:
                continue
            column = entries[pivot, n:]
            for j in range(n + 1):
                total = means[pivot] if j == n and fates[pivot, 1] == NORMAL else 0.0
                for k in range(e):
                    total += w[j, k] * column[k]
                w[j, i] = -total / column[i]
            w[pivot, i] = 1 / column[i]
    multiply(head.began, entries, w, (n, n, e + 1), 0.0, TURNED)
    for j in range(n):
        head.began[j, e] += head.centres[t, j]
    for i in range(e):
        head.began[n, i] = w[n, i]


@jit()
def _add_offset_and_loading(sums: Any, w: Any, top: int, first: int, e: int) -> None:
    """Add for a function whose outputs begin at the row ``top``, and noises at that column."""
    for i in range(sums.offset.size):
        sums.offset[i] += w[-1, top + i]
        for j in range(sums.loading.shape[1]):
            sums.loading[i, j] += w[-1, top + i] * w[first + j, e] - w[first + j, top + i]


@jit()
def _add_slope(sums: Any, w: Any, top: int, e: int, columns: Any, centre: Any, x: Any) -> None:
    """Add for a function of the state ``centre + columns' e``."""
    for k in range(x.size):
        x[k] = centre[k]
        for j in range(len(columns)):
            x[k] += columns[j, k] * w[j, e]
    for n in range(sums.ends[SLOPE], sums.ends[SLOPE + 1]):
        i, k = sums.places[n, 0], sums.places[n, 1]
        total = w[-1, top + i] * x[k]
        for j in range(len(columns)):
            total -= w[j, top + i] * columns[j, k]
        sums.slope[i, k] += total


@jit()
def step_back(own: Sums, seen: Sums, head: Head, t: int) -> None:
    """Add a step's terms to the sums of the states' function and of the observation."""
    d, p, n, w = own.offset.size, seen.offset.size, head.means.shape[1], head.began
    e, flats = d + p, head.flats[t - 1] if t else 0
    given = flats + d if t else 0
    free = given + own.loading.shape[1]
    _undo_conditioning(head, t, d, p)
    _add_offset_and_loading(seen, w, d, free, e)
    if wants(seen.ends, SLOPE):
        state = head.entries[t, :, n:], head.centres[t, n:]
        _add_slope(seen, head.ended, d, e, state[0], state[1], head.smoothed)
    for j in range(-1, free):
        for i in range(d):
            w[j, i] += sparse_dot(seen.turned, seen.pattern, i, w[j][d:])
    _add_offset_and_loading(own, w, 0, given, e)
    if not t:
        return
    # From here on the columns are numbered as the rows of the factor that they came from.
    factor, moved = head.factors[t - 1], head.ended
    for row in range(-1, len(factor) - 1):
        normal = row - (len(factor) - 1 - d)
        j, used = flats + normal if normal >= 0 else row, normal >= 0 or row < flats
        for i in range(e + 1):
            moved[row, i] = w[j, i] if used else 0.0
        for i in range(d):
            head.stored[row, i] = sparse_dot(own.turned, own.pattern, i, moved[row])
        head.stored[row, d] = moved[row, e]
    if wants(own.ends, SLOPE):
        _add_slope(own, moved, 0, e, factor[:-1, :d], factor[-1], head.smoothed)
