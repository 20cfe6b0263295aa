"""What one thread does for a whole filter before each step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference import _frame as f
from seqmc.inference._dipoles import store as s
from seqmc.inference._dipoles import workspace as ws
from seqmc.inference._dipoles.births import make_map
from seqmc.inference._dipoles.moves import SHIFT
from seqmc.inference._dipoles.workspace import below, random
from seqmc.inference._pieces import NumbaPiece, frame_at, rows_at


@jit()
def _filter_data(w: Any, address: int, stride: int) -> None:
    """Store this step's innovations, their squared length, and the rest of their log-density."""
    size, lags = w.components, w.order + 1
    filters = array_at(w.filters, (lags, lags, size), np.float64)[w.stage]
    rows = array_at(address - 8 * stride * w.stage, (w.stage + 1, stride), np.float64)
    out = array_at(w.innovations, (w.t + 1, size + 2), np.float64)[w.t]
    length, rest = 0.0, -size * (math.log(w.noise_scale) + 0.5 * math.log(2 * math.pi))
    for m in range(size):
        value = 0.0
        for lag in range(w.stage + 1):
            value += filters[lag, m] * rows[w.stage - lag, 1 + m]
        out[m], length, rest = value, length + value * value, rest + math.log(filters[0, m])
    out[size], out[size + 1] = length, rest


@jit()
def subsample(w: Any, heads: Any, log_weights: Any, out: Any) -> tuple[int, int]:
    """Write equally weighted draws to ``out``. Return the nodes of the best particle and a draw."""
    best, total = 0, 0.0
    for i in range(len(heads)):
        best = i if log_weights[i] > log_weights[best] else best
    for i in range(len(heads)):
        total += math.exp(log_weights[i] - log_weights[best])
    count = max(len(out), 1)
    edge, draw, lucky, other = 1 - random(w), 0, below(w, count), best
    for i in range(len(heads)):
        edge += count * math.exp(log_weights[i] - log_weights[best]) / total
        while draw < count and (draw + 1 <= edge or i == len(heads) - 1):
            chosen = i if draw + 1 <= edge else best
            other = chosen if draw == lucky else other
            if draw < len(out):
                s.unpack(w, int(heads[chosen]), out[draw])
            draw += 1
    return int(heads[best]), int(heads[other])


@jit()
def last_draws(address: int, seed: Any, heads: Any, log_weights: Any, out: Any) -> None:
    """Subsample the final step, for which no later one is prepared."""
    mine = ws.claim(address, seed)
    subsample(array_at(mine, 1, ws.WORKSPACE)[0], heads, log_weights, out)
    ws.release(mine)


@NumbaPiece
def prepare(address: int, start: int, n: int, seed: Any) -> int:
    """Filter the data, keep draws of the step before, make the birth map, and make room."""
    frame, mine = frame_at(address), ws.claim(address, seed)
    w = array_at(mine, 1, ws.WORKSPACE)[0]
    rows, header, best, other = 1 + 5 * w.most, array_at(w.store, 4, np.int64), -1, -1
    _filter_data(w, frame[f.DATA, 0], frame[f.DATA, 1])
    if w.t > 0:
        heads = array_at(rows_at(frame, f.PREVIOUS, rows + 1)[rows].ctypes.data, n, np.float64)
        if header[s.USED] > 2 * header[s.LIVE] + 200 * n:
            s.compact(w, heads)
        out = array_at(frame[ws.FILTERED, 0], (w.t, w.draws, rows), np.float64)[w.t - 1]
        best, other = subsample(w, heads, array_at(frame[f.LOG_WEIGHTS, 0], n, np.float64), out)
    if w.proposal != ws.PRIOR and w.births != ws.UNIFORM:
        make_map(w, array_at(frame[f.DATA, 0] + 8, w.components, np.float64), best, other)
    rewritten = min(w.t, w.window + SHIFT) if w.moves else 0
    needed, status = header[s.USED] + n * (rewritten + 1) * (s.HEAD + s.WIDTH * w.most), 0
    if needed > header[s.CAPACITY]:
        status = call_kernel(w.grow, w.store, 0, needed, 0)
    ws.release(mine)
    return status
