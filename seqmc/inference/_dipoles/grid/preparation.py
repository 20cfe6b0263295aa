"""What one thread does for a whole filter before each step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._dipoles.grid import store as s
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._dipoles.grid.births import make_map
from seqmc.inference._dipoles.grid.moves import SHIFT
from seqmc.inference._dipoles.grid.workspace import Workspace, below, random
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at


@jit()
def _filter_data(work: Workspace, address: int, stride: int) -> None:
    """Store this step's innovations, their squared length, and the rest of their log-density."""
    size, lags = work.components, work.order + 1
    filters = array_at(work.filters, (lags, lags, size), np.float64)[work.stage]
    rows = array_at(address - 8 * stride * work.stage, (work.stage + 1, stride), np.float64)
    out = array_at(work.innovations, (work.t + 1, size + 2), np.float64)[work.t]
    length, rest = 0.0, -size * (math.log(work.noise_scale) + 0.5 * math.log(2 * math.pi))
    for m in range(size):
        value = 0.0
        for lag in range(work.stage + 1):
            value += filters[lag, m] * rows[work.stage - lag, 1 + m]
        out[m], length, rest = value, length + value * value, rest + math.log(filters[0, m])
    out[size], out[size + 1] = length, rest


@jit()
def subsample(
    work: Workspace,
    heads: NDArray[np.float64],
    log_weights: NDArray[np.float64],
    out: NDArray[np.float64],
) -> tuple[int, int]:
    """Write equally weighted draws to ``out``. Return the nodes of the best particle and a draw."""
    best, total = 0, 0.0
    for i in range(len(heads)):
        best = i if log_weights[i] > log_weights[best] else best
    for i in range(len(heads)):
        total += math.exp(log_weights[i] - log_weights[best])
    count = max(len(out), 1)
    edge, draw, lucky, other = 1 - random(work), 0, below(work, count), best
    for i in range(len(heads)):
        edge += count * math.exp(log_weights[i] - log_weights[best]) / total
        while draw < count and (draw + 1 <= edge or i == len(heads) - 1):
            chosen = i if draw + 1 <= edge else best
            other = chosen if draw == lucky else other
            if draw < len(out):
                s.unpack(work, int(heads[chosen]), out[draw])
            draw += 1
    return int(heads[best]), int(heads[other])


@jit()
def last_draws(
    address: int,
    seed: np.uint64,
    heads: NDArray[np.float64],
    log_weights: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """Subsample the final step, for which no later one is prepared."""
    mine = ws.claim(address, seed)
    subsample(array_at(mine, 1, ws.WORKSPACE)[0], heads, log_weights, out)
    ws.release(mine)


@NumbaPiece
def prepare(address: int, start: int, particles: int, seed: np.uint64) -> int:
    """Filter the data, keep draws of the step before, make the birth map, and make room."""
    frame, mine = frame_at(address), ws.claim(address, seed)
    work = array_at(mine, 1, ws.WORKSPACE)[0]
    rows, header, best, other = 1 + 5 * work.most, array_at(work.store, 4, np.int64), -1, -1
    _filter_data(work, frame[f.DATA, 0], frame[f.DATA, 1])
    if work.t > 0:
        heads = array_at(
            rows_at(frame, f.PREVIOUS, rows + 1)[rows].ctypes.data, particles, np.float64
        )
        if header[s.USED] > 2 * header[s.LIVE] + 200 * particles:
            s.compact(work, heads)
        out = array_at(frame[ws.FILTERED, 0], (work.t, work.draws, rows), np.float64)[work.t - 1]
        best, other = subsample(
            work, heads, array_at(frame[f.LOG_WEIGHTS, 0], particles, np.float64), out
        )
    if work.proposal != ws.PRIOR and work.births != ws.UNIFORM:
        make_map(work, array_at(frame[f.DATA, 0] + 8, work.components, np.float64), best, other)
    rewritten = min(work.t, work.window + SHIFT) if work.moves else 0
    needed, status = (
        header[s.USED] + particles * (rewritten + 1) * (s.HEAD + s.WIDTH * work.most),
        0,
    )
    if needed > header[s.CAPACITY]:
        status = call_kernel(work.grow, work.store, 0, needed, 0)
    ws.release(mine)
    return status
