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
from seqmc.inference._base import frame as f
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._base.options import check_count
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.plan import Genealogy, Piece
from seqmc.inference._loop.recording import record
from seqmc.inference._loop.view import Floats, RunView
from seqmc.io._storage.checkpoints import Tree

#: The frame's slot for the table below, as far as can be from the sampler's own.
TABLE = f.SLOTS - 1
_RECORD, _LAG, _ROWS, _VALUES, _LINKS, _LISTED, _ANCHORS, _POOLED, _FOUND, _ENTRIES = range(10)
#: No series is longer.
_LONGEST = 2**31
#: Why handing weights back to the stored particles of a kind does not smooth them.
NOT_LAGGED = {
    Genealogy.MOVED: (
        "later data have weighed the moved particles, not the stored ones that they were moved from"
    ),
    Genealogy.MARGINAL: (
        "a particle holds the linear states' Gaussian given the data up to its own step, and new "
        "weights cannot bring later data into that"
    ),
    Genealogy.INDIRECT: (
        "later data have weighed paths that were moved, or whose moments were integrated out, and "
        "not the stored particles"
    ),
}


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
def summarise(values: Any, weights: Any, out: Any) -> None:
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
    table = array_at(frame[TABLE, 0], _ENTRIES, np.int64)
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
    summarise(values[(u - lag) % ring], pooled, found[u - lag])
    return 0


class LagRecorder:
    """Smooths at a fixed lag each time that a run records a step."""

    def __init__(self, lag: int) -> None:
        self.lag = min(lag, _LONGEST)
        self.piece: Piece = _record_and_smooth
        self._memory: dict[int, NDArray[Any]] = {}

    def attach(self, run: RunView) -> None:
        """Make room for as many steps as the run has."""
        chains, n, rows = run.count, run.particles, run.problem.binding.states.width
        memory = self._memory = self._memory or {
            _VALUES: np.zeros((chains, 0, rows, n)),
            _LINKS: np.zeros((chains, 0, n), dtype=np.int32),
            _LISTED: np.zeros((chains, 0, n), dtype=np.int32),
            _ANCHORS: np.zeros((chains, 2, n), dtype=np.int32),
            _POOLED: np.zeros((chains, n)),
            _FOUND: np.zeros((chains, 0, 2 * rows + 1)),
        }
        for entry in (_VALUES, _LINKS, _LISTED):
            memory[entry] = lengthened(memory[entry], min(self.lag + 2, len(run.data)), axis=1)
        memory[_FOUND] = lengthened(memory[_FOUND], len(run.data), axis=1)
        self._table = np.zeros((chains, _ENTRIES), dtype=np.int64)
        self._table[:, [_RECORD, _LAG, _ROWS]] = record().address, self.lag, rows
        for entry, array in memory.items():
            self._table[:, entry] = f.addresses(array)
        run.point_each(TABLE, self._table)

    def state(self) -> Tree:
        """Return views of its arrays."""
        names = ("values", "links", "listed", "anchors", "pooled", "found")
        return dict(zip(names, self._memory.values(), strict=True))

    def settled(self, t: int) -> tuple[Floats, Floats, Floats]:
        """As `lagged`, for the one step that step ``t`` has settled, or else for the first."""
        return parted(self._memory[_FOUND][:, max(t - self.lag, 0)])

    def lagged(self, run: RunView) -> tuple[Floats, Floats, Floats]:
        """Return means and variances (chain, time, row), and the effective ancestors behind them.

        The last ``lag`` steps are given all the data so far.
        """
        found = self._memory[_FOUND][:, : run.steps].copy()
        for chain, weights in enumerate(run.final_weights()):
            pooled = weights
            for t in reversed(range(max(run.steps - self.lag, 0), run.steps)):
                values, links = (
                    self._memory[entry][chain, t % (self.lag + 2)] for entry in (_VALUES, _LINKS)
                )
                summarise(values, pooled, found[chain, t])
                pooled = np.bincount(links, pooled, run.particles)
        return parted(found)


def parted(found: Floats) -> tuple[Floats, Floats, Floats]:
    """Part what `summarise` wrote."""
    rows = found.shape[-1] // 2
    return found[..., :rows], found[..., rows:-1], found[..., -1]
