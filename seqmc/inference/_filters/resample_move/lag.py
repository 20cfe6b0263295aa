"""Fixed-lag smoothing for Resample-Move, from the paths as the moves have left them.

Any step may rewrite the steps before it, so after each one all of the last ``lag`` are summarised.
"""

from __future__ import annotations

import math

import numpy as np

from seqmc._jit import array_at, call_kernel
from seqmc.inference._base import frame as f
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._filters.resample_move import sweeps as p
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.recording import record
from seqmc.inference._loop.view import Floats, RunView
from seqmc.inference._smoothing.fixed_lag import TABLE, LagRecorder, parted, summarise
from seqmc.io._storage.checkpoints import Tree

_RECORD, _LAG, _RECENT, _FOUND, _ENTRIES = range(5)


@NumbaPiece
def _record_and_smooth(address: int, start: int, n: int, seed: np.uint64) -> int:
    frame = frame_at(address)
    table = array_at(frame[TABLE, 0], _ENTRIES, np.int64)
    status = call_kernel(table[_RECORD], address, start, n, seed)
    options = array_at(frame[p.OPTIONS, 0], p.ADAPTS + 1, np.int64)
    u, lag, rows, stride = frame[f.STEP, 0], table[_LAG], options[p.STATES], frame[p.THETA, 1]
    paths = array_at(frame[p.PATHS, 0], (frame[p.PATHS, 1], rows, stride), np.float64)
    links = array_at(frame[p.LINKS, 0], (frame[p.PATHS, 1], stride), np.int32)
    # By steps back and parity, so a step that fails in another chain spoils nothing.
    recent = array_at(table[_RECENT], (min(lag, u) + 1, 2, 2 * rows + 1), np.float64)
    found = array_at(table[_FOUND], (u + 1, 2 * rows + 1), np.float64)
    log_weights = array_at(frame[f.UPDATED, 0], n, np.float64)
    log_total = array_at(address + 16 * f.SHIFT, 1, np.float64)[0]
    weights = np.empty(n)
    for i in range(n):
        weights[i] = math.exp(log_weights[i] - log_total)
    summarise(rows_at(frame, f.CURRENT, rows), weights, recent[0, u & 1])
    for back in range(1, len(recent)):
        slot, pooled = p.slot_of(options, u - back), np.zeros(n)
        summarise(paths[slot], weights, recent[back, u & 1])
        for i in range(n):
            pooled[links[slot, i]] += weights[i]
        weights = pooled
    if u >= lag:
        for column in range(found.shape[1]):
            found[u - lag, column] = recent[lag, u & 1, column]
    return int(status)


class MovedLagRecorder(LagRecorder):
    """Reads a store that holds at least the last ``lag`` steps."""

    def __init__(self, lag: int) -> None:
        super().__init__(lag)
        self.piece = _record_and_smooth

    def attach(self, run: RunView) -> None:
        columns, capacity = 2 * run.problem.binding.states.width + 1, len(run.data)
        memory = self._memory = self._memory or {
            _RECENT: np.zeros((run.count, 0, 2, columns)),
            _FOUND: np.zeros((run.count, 0, columns)),
        }
        self._table = np.zeros((run.count, _ENTRIES), dtype=np.int64)
        self._table[:, [_RECORD, _LAG]] = record().address, self.lag
        for entry, length in ((_RECENT, min(self.lag + 1, capacity)), (_FOUND, capacity)):
            memory[entry] = lengthened(memory[entry], length, axis=1)
            self._table[:, entry] = f.addresses(memory[entry])
        run.point_each(TABLE, self._table)

    def state(self) -> Tree:
        return {"recent": self._memory[_RECENT], "found": self._memory[_FOUND]}

    def settled(self, t: int) -> tuple[Floats, Floats, Floats]:
        return parted(self._memory[_FOUND][:, max(t - self.lag, 0)])

    def lagged(self, run: RunView) -> tuple[Floats, Floats, Floats]:
        found, back = (
            self._memory[_FOUND][:, : run.steps].copy(),
            np.arange(min(self.lag, run.steps)),
        )
        found[:, run.steps - 1 - back] = self._memory[_RECENT][:, back, (run.steps - 1) & 1]
        return parted(found)
