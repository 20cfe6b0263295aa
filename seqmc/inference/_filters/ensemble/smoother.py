"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), and smoothing at a fixed lag.

Each kept step holds the states ``x`` and those of the step kept before, ``b``, both given the data
up to its own. Later data bear on ``b`` only through ``x``, so going backwards::

    b_smoothed = b + G (x_smoothed - x)        G = cov(b, x) var(x)^-1

``G`` is never formed: ``b`` is regressed on one row of ``x`` at a time, by Gram-Schmidt, and with
localisation only on the rows nearby. Inflation is noise that the model does not declare, so what
passes back through a step is divided by its factor on the variance.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, call_kernel, jit
from seqmc._memory import aligned_zeros
from seqmc.inference._base import frame as f
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._base.seeds import derive
from seqmc.inference._filters.ensemble.analysis import SIZES, STATISTICS
from seqmc.inference._filters.ensemble.localization import Links
from seqmc.inference._filters.ensemble.rows import (
    add_scaled,
    add_to_four,
    centre,
    copy,
    dot,
    fill,
    four_dots,
    shuffle,
)
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.recording import record
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.inference._smoothing.fixed_lag import TABLE, LagRecorder, parted
from seqmc.io._storage.checkpoints import Tree

_EXTRA, _INFLATION, _FADING = len(STATISTICS), *map(STATISTICS.index, ("inflation", "fading"))
#: A row that earlier ones explain to within this share of its variance says nothing more.
_EXPLAINED = 1e-14
#: A localised regression is not exact, and would amplify its errors from step to step without a
#: ridge. That is this share of a row's variance, divided by the number of members.
_RIDGE = 1.5


@jit()
def _eliminate(first: int, count: int, pivot: int, gain: float, offset: int, stride: int) -> None:
    """Take from some rows their regression on a pivot. Do the same ``offset`` bytes further on."""
    for i in range(count // 4):
        row = first + 32 * stride * i
        slopes = four_dots(row, pivot, stride)
        add_to_four(row, -gain, slopes, pivot, stride)
        add_to_four(row + offset, -gain, slopes, pivot + offset, stride)
    for i in range(count - count % 4, count):
        row = first + 8 * stride * i
        slope = -gain * dot(row, pivot, stride)
        add_scaled(row, slope, pivot, stride)
        add_scaled(row + offset, slope, pivot + offset, stride)


@jit()
def _step_back(
    kept: Any, smoothed: Any, work: Any, spare: Any, n: int, links: Any, seed: Any
) -> None:
    """Replace the smoothed members of a kept step by those of the step kept before.

    ``work`` is (2, 2 states, stride): what regression has left of the deviations of ``x`` and
    ``b``; and then what is left of ``x - x_smoothed``, and ``b`` as changed so far.
    """
    (starts, reached, tapers), (d, stride) = links, smoothed.shape
    size, left, changes = 8 * stride, np.int64(work[0].ctypes.data), np.int64(work[1].ctypes.data)
    ones, squares, local = np.int64(spare.ctypes.data), spare[2:].reshape(-1), len(starts) > 0
    order = array_at(ones + size, n, np.int64)
    passed = 1 / (kept[d + _INFLATION, 0] * kept[d + _FADING, 0]) ** 2
    # Without localisation the regression is exact, so any member's residual serves any path.
    shuffle(order, seed)
    stays = 1 - passed if local else math.sqrt(max(1 - passed * passed, 0.0))
    for i in range(d):
        x, b = left + i * size, left + (d + i) * size
        own, earlier, now, before = work[0, i], work[0, d + i], kept[i], kept[d + _EXTRA + i]
        for k in range(n):
            member = np.uint64(k if local else order[k])
            own[k], earlier[k] = now[member], before[member]
        copy(changes + (d + i) * size, b, stride)
        centre(b, b, ones, n, stride)
        mean, wanted = centre(x, x, ones, n, stride), changes + i * size
        fill(wanted, 0.0, stride)
        add_scaled(wanted, -passed, np.int64(smoothed[i].ctypes.data), stride)
        add_scaled(wanted, passed * mean, ones, stride)
        add_scaled(wanted, 1 - stays, x, stride)
        # Rounding leaves a constant a spread of its own.
        squares[i] = dot(x, x, stride) + n * mean * mean * _EXPLAINED
    for j in range(d):
        pivot = left + j * size
        rest = dot(pivot, pivot, stride)
        if rest <= _EXPLAINED * squares[j]:
            continue
        if not local:
            _eliminate(
                left + (j + 1) * size, 2 * d - j - 1, pivot, 1 / rest, changes - left, stride
            )
        for link in range(starts[j] if local else 0, starts[j + 1] if local else 0):
            i, gain = int(reached[link]), tapers[link] / (rest + _RIDGE / n * squares[j])
            for row in range(i if i > j else d + i, 2 * d, d):
                _eliminate(left + row * size, 1, pivot, gain, changes - left, stride)
    copy(np.int64(smoothed.ctypes.data), changes + d * size, d * stride)


@jit()
def _smooth(
    history: Any, slots: Any, first: int, stop: int, memory: Any, n: int, links: Any, seed: Any
) -> None:
    """Go back through some kept steps of one filter, noting the paths and their moments."""
    smoothed, work, spare, picked, paths, moments = memory
    d, stride = smoothed.shape
    ones, deviations = np.int64(spare.ctypes.data), np.int64(work.ctypes.data)
    for step in range(stop - 1, first - 1, -1):
        kept = history[slots[step]]
        if step == len(slots) - 1:
            for i in range(d):
                copy(np.int64(smoothed[i].ctypes.data), np.int64(kept[i].ctypes.data), n)
        for i in range(d):
            row = np.int64(smoothed[i].ctypes.data)
            moments[0, step, i] = centre(deviations, row, ones, n, stride)
            moments[1, step, i] = dot(deviations, deviations, stride) / (n - 1)
            negative = 0
            for k in range(n):
                negative += kept[i, k] < 0
            moments[2, step, i] = negative
            for k in range(len(picked)):
                paths[step, i, k] = smoothed[i, np.uint64(picked[k])]
        if step:
            _step_back(kept, smoothed, work, spare, n, links, derive(seed, step))


def smooth_members(
    run: RunView, links: Links | None, picked: Indices, seeds: NDArray[np.uint64]
) -> tuple[Floats, Floats]:
    """Return the picked members' paths (filter, kept, row, member), and figures of all members.

    Those are the smoothed mean and variance, and how many were negative as filtered, with the
    shape (filter, 3, kept, row).
    """
    d, n, stride, slots = run.problem.binding.states.width, run.particles, run.stride, run.kept()[1]
    paths = np.empty((run.count, len(slots), d, picked.shape[1]))
    moments = np.empty((run.count, 3, len(slots), d))
    smoothed, work = aligned_zeros((run.count, d, stride)), aligned_zeros((2, 2 * d, stride))
    spare = aligned_zeros((3 + d // stride, stride))
    spare[0, :n] = 1
    links = links or Links(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0))
    arrays = links.starts, links.reached, links.tapers
    for part in run.stretches():
        first, stop, _ = part.indices(len(slots))
        for k, history in enumerate(run.slots().particles):
            memory = smoothed[k], work, spare, picked[k], paths[k], moments[k]
            _smooth(history, slots, first, stop, memory, n, arrays, seeds[k])
    return paths, moments


@NumbaPiece
def _record_oldest(address: int, start: int, n: int, seed: Any) -> int:
    frame = frame_at(address)
    table = array_at(frame[TABLE, 0], 3, np.int64)
    d, t, stride = array_at(frame[SIZES, 0], 4, np.int64)[3], frame[f.STEP, 0], frame[f.CURRENT, 1]
    found = array_at(table[1], (t + 1, 2 * d + 1), np.float64)
    oldest = array_at(frame[f.CURRENT, 0] + 8 * stride * table[2], (d, stride), np.float64)
    for i in range(d):
        mean = squares = 0.0
        for k in range(n):
            mean += oldest[i, k] / n
        for k in range(n):
            squares += (oldest[i, k] - mean) ** 2
        found[t, i], found[t, d + i] = mean, squares / (n - 1)
    found[t, 2 * d] = n
    return int(call_kernel(table[0], address, start, n, seed))


class EnsembleLag(LagRecorder):
    """The ensemble Kalman smoother (Evensen and van Leeuwen, 2000).

    The members carry their last ``lag`` states, which each update moves too. This notes the moments
    of the oldest, before they drop out.
    """

    def __init__(self, lag: int) -> None:
        super().__init__(lag)
        self.piece, self._found = _record_oldest, np.zeros(0)

    def attach(self, run: RunView) -> None:
        d = run.problem.binding.states.width
        if not self._found.size:
            self._found = np.zeros((run.count, 0, 2 * d + 1))
        self._found = lengthened(self._found, len(run.data), axis=1)
        entries = record().address, f.addresses(self._found), run.newest().shape[1] - d
        self._table = np.column_stack(np.broadcast_arrays(*entries))
        run.point_each(TABLE, self._table)

    def state(self) -> Tree:
        return {"found": self._found}

    def settled(self, t: int) -> tuple[Floats, Floats, Floats]:
        return parted(self._found[:, t])

    def lagged(self, run: RunView) -> tuple[Floats, Floats, Floats]:
        d, rows = run.problem.binding.states.width, run.newest()
        lags = rows[:, -self.lag * d :].reshape(run.count, self.lag, d, -1)
        newest_first = np.concatenate([rows[:, None, :d], lags], axis=1)
        recent = newest_first[:, min(self.lag, run.steps) - 1 :: -1]
        sizes = np.full((*recent.shape[:2], 1), run.particles)
        last = np.concatenate([recent.mean(axis=-1), recent.var(axis=-1, ddof=1), sizes], axis=-1)
        return parted(np.concatenate([self._found[:, self.lag : run.steps], last], axis=1))
