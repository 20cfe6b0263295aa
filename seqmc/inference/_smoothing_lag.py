"""Fixed-lag smoothing (Kitagawa and Sato, 2001), while the filter runs.

After step ``u`` each particle hands its weight to its ancestor at ``t = u - lag``. The moments of
step ``t``'s particles under those weights estimate the moments of ``x_t`` given ``y_0, ..., y_u``.
Only a ring of the last steps is needed, whatever the run's history keeps.

Following every lineage for ``lag`` steps at every step would cost ``lag`` passes. So each multiple
of ``lag`` is an anchor, at which the ancestors of all ``lag`` steps before are listed once. Later
particles then need only their ancestor at the anchor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference import _frame as f
from seqmc.inference._checkpoint import fill
from seqmc.inference._options import check_count
from seqmc.inference._pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._run import Run, lengthened
from seqmc.io._checkpoints import Tree

#: The frame's slot for the table below, as far as can be from the sampler's own.
_TABLE = f.SLOTS - 1
_RECORD, _LAG, _ROWS, _VALUES, _LINKS, _LISTED, _ANCHORS, _POOLED, _FOUND, _ENTRIES = range(10)
#: No series is longer.
_LONGEST = 2**31


@dataclass(frozen=True)
class FixedLag:
    """A particle method's ``smoother`` that adds the group ``smoothing`` to the result.

    It holds the mean and standard deviation of each state at every step ``t``, given the data up
    to ``t + lag``. It works with any ``history``, and needs no transition density.

    Parameters
    ----------
    lag : int
        How many later observations to use; at least 1.

    Examples
    --------
    >>> method = sq.Bootstrap(smoother=sq.FixedLag(20))
    >>> sq.sample(model, data, method=method, history="none").smoothing
    """

    lag: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "lag", check_count("lag", self.lag))


@jit()
def _summarise(values: Any, weights: Any, out: Any) -> None:
    """Write each row's mean, then each row's variance, then the effective sample size."""
    rows, total, squares = values.shape[0], 0.0, 0.0
    for i in range(weights.size):
        total += weights[i]
        squares += weights[i] ** 2
    for row in range(rows):
        mean = variance = 0.0
        for i in range(weights.size):
            mean += weights[i] * values[row, i]
        mean /= total
        for i in range(weights.size):
            variance += weights[i] * (values[row, i] - mean) ** 2
        out[row], out[rows + row] = mean, variance / total
    out[2 * rows] = total**2 / squares


@NumbaPiece
def _record_and_smooth(address: int, start: int, n: int, seed: Any) -> int:
    frame = frame_at(address)
    table = array_at(frame[_TABLE, 0], _ENTRIES, np.int64)
    status = call_kernel(table[_RECORD], address, start, n, seed)
    u, lag, rows = frame[f.STEP, 0], table[_LAG], table[_ROWS]
    # One slot is spare, so a step that fails in another chain spoils nothing.
    ring = lag + 2
    values = array_at(table[_VALUES], (ring, rows, n), np.float64)
    links = array_at(table[_LINKS], (ring, n), np.int32)
    listed = array_at(table[_LISTED], (ring, n), np.int32)
    anchors = array_at(table[_ANCHORS], (2, n), np.int32)
    current, parents = rows_at(frame, f.CURRENT, rows), array_at(frame[f.ANCESTORS, 0], n, np.int32)
    slot, since, resampled = u % ring, u % lag, frame[f.ANCESTORS, 0] != 0
    for row in range(rows):
        for i in range(n):
            values[slot, row, i] = current[row, i]
    for i in range(n):
        links[slot, i] = parents[i] if resampled else i
        anchors[u & 1, i] = anchors[1 - (u & 1), links[slot, i]] if since else i
    if status or u < lag:
        return int(status)

    if since == 0:
        for back in range(lag):
            step = links[(u - back) % ring]
            for i in range(n):
                listed[back, i] = step[listed[back - 1, i] if back else i]
    pooled = array_at(table[_POOLED], n, np.float64)
    log_weights = array_at(frame[f.UPDATED, 0], n, np.float64)
    log_total = array_at(address + 16 * f.SHIFT, 1, np.float64)[0]
    for i in range(n):
        pooled[i] = 0.0
    for i in range(n):
        pooled[listed[lag - since - 1, anchors[u & 1, i]]] += math.exp(log_weights[i] - log_total)
    found = array_at(table[_FOUND], (u + 1, 2 * rows + 1), np.float64)
    _summarise(values[(u - lag) % ring], pooled, found[u - lag])
    return 0


class LaggedRun(Run):
    """A run that smooths at a fixed lag each time that it records a step."""

    def __init__(self, lag: int, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.lag = min(lag, _LONGEST)
        chains, n, rows = len(self.statuses), self.particles, self.problem.binding.states.width
        self._memory: dict[int, NDArray[Any]] = {
            _VALUES: np.zeros((chains, 0, rows, n)),
            _LINKS: np.zeros((chains, 0, n), dtype=np.int32),
            _LISTED: np.zeros((chains, 0, n), dtype=np.int32),
            _ANCHORS: np.zeros((chains, 2, n), dtype=np.int32),
            _POOLED: np.zeros((chains, n)),
            _FOUND: np.zeros((chains, 0, 2 * rows + 1)),
        }
        self._table = np.zeros((chains, _ENTRIES), dtype=np.int64)
        self._table[:, [_RECORD, _LAG, _ROWS]] = self.settings.pieces[f.RECORD, 0], self.lag, rows
        self.settings.pieces[f.RECORD] = _record_and_smooth.address, True
        # The loop records every step only if the history has more than one slot.
        kept = ("particles", "log_weights", "ancestors")
        self.record = self.record._replace(
            **{name: lengthened(getattr(self.record, name), 2, axis=1) for name in kept}
        )
        self._make_room()

    def _make_room(self) -> None:
        memory, table, capacity = self._memory, self._table, len(self.data)
        for entry in (_VALUES, _LINKS, _LISTED):
            memory[entry] = lengthened(memory[entry], min(self.lag + 2, capacity), axis=1)
        memory[_FOUND] = lengthened(memory[_FOUND], capacity, axis=1)
        for entry, array in memory.items():
            table[:, entry] = [each.ctypes.data for each in array]
        self.filters.frame[:, _TABLE, 0] = [each.ctypes.data for each in table]

    def reserve(self, capacity: int) -> None:
        """Make room for ``capacity`` steps, in the ring too."""
        super().reserve(capacity)
        self._make_room()

    def _lagging(self) -> Tree:
        names = ("values", "links", "listed", "anchors", "pooled", "found")
        return dict(zip(names, self._memory.values(), strict=True))

    def state(self) -> Tree:
        return super().state() | {"lag": self._lagging()}

    def restore(self, state: Tree) -> None:
        super().restore(state)
        fill(self._lagging(), state["lag"])

    def lagged(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """Return means and variances (chain, time, row), and the effective ancestors behind them.

        The last ``lag`` steps are given all the data so far.
        """
        found, rows = self._memory[_FOUND][:, : self.steps].copy(), self._table[0, _ROWS]
        for chain, weights in enumerate(self.final_weights()):
            pooled = weights
            for t in reversed(range(max(self.steps - self.lag, 0), self.steps)):
                values, links = (
                    self._memory[entry][chain, t % (self.lag + 2)] for entry in (_VALUES, _LINKS)
                )
                _summarise(values, pooled, found[chain, t])
                pooled = np.bincount(links, pooled, self.particles)
        return found[..., :rows], found[..., rows:-1], found[..., -1]
