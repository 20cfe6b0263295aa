"""One constrained step for a whole population, which calls the kernels of `kernels`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive
from seqmc.inference._filters.constrained.constraints import LIMITS
from seqmc.inference._filters.constrained.kernels import (
    DRAFT,
    FAULT,
    FLAGS,
    MOVED,
    OUTSIDE,
    UNSETTLED,
)
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.weights import combine, pooled_moments

#: Slots: the setup (first step, later steps), the table of limits, this filter's tallies, and its
#: frame for trying TRIALS positions at once.
SETUP, TABLE, TALLIES, TRIAL = range(FLAGS + 1, FLAGS + 5)
#: Entries of a setup: kernels, sizes and options. ORDER is 0 where every particle is constrained.
DRAW, INSIDE, PROJECT, WEIGH, JUDGE, SUM = range(6)
WIDTH, VARIABLES, LATENT, STEPS, ORDER, ENTRIES = range(6, 12)
#: Columns of the tallies. CAUSE is a FAULT of the kernels, or one of the two below.
COUNT, FALLBACK, CAUSE = range(3)
INFEASIBLE, EXHAUSTED = -1, -2
#: Values of FALLBACK.
ESCALATED, NARROWED = 1, 2

_CHUNK, _SWEEPS, TRIALS, _ZOOMS = 256, 300, 64, 2
#: Where to try a particle: from its draw (-1) to the boundary (0), then inwards in units of the
#: population's spread. The boundary itself is left out: there, rounding decides.
_DEPTHS = np.concatenate([np.linspace(-1, 0, 14)[1:-1], np.geomspace(1e-6, 8, TRIALS - 12)])


@jit()
def _each(kernel: int, frame: Any, flags: Any, sweeps: int, seed: Any) -> int:
    """Call a kernel on all particles, up to ``sweeps`` times while any is unsettled."""
    n, cancel = frame[f.STEP, 1], array_at(frame[f.CANCEL, 0], 1, np.int64)
    for start in range(0, n, _CHUNK):
        stop = min(n, start + _CHUNK)
        for _ in range(sweeps):
            status = call_kernel(kernel, frame.ctypes.data, start, stop, derive(seed, start))
            if status or cancel[0]:
                return int(status) if status else f.CANCELLED
            unsettled = 0.0
            for i in range(start, stop if sweeps > 1 else start):
                unsettled += flags[UNSETTLED, i]
            if unsettled == 0:
                break
    return f.DONE


@jit()
def _carried(frame: Any, i: int) -> float:
    address = frame[f.LOG_WEIGHTS, 0]
    return float(array_at(address, i + 1, np.float64)[i]) if address else 0.0


@jit()
def _weigh(setup: Any, frame: Any, flags: Any, seed: Any) -> int:
    status = _each(setup[WEIGH], frame, flags, np.int64(1), derive(seed, 1))
    increments = rows_at(frame, f.INCREMENT, 1)
    for i in range(frame[f.STEP, 1]):
        # The model need not be defined for the child of a particle that was ruled out.
        if _carried(frame, i) == -np.inf:
            increments[0, i] = -np.inf
    return int(status)


@jit()
def _judge_mean(setup: Any, frame: Any, trial: Any) -> tuple[int, bool]:
    """Tell whether the mean is outside. The loop's own pass sums it, so every bit is the same."""
    n, block = frame[f.STEP, 1], frame[f.BLOCKS, 0]
    for start in range(0, n, block):
        call_kernel(setup[SUM], frame.ctypes.data, start, min(n, start + block), np.uint64(0))
    partial = rows_at(frame, f.PARTIAL, (n + block - 1) // block)
    if not combine(partial)[0] > -np.inf:
        return f.DONE, False  # The loop reports it.
    means = rows_at(trial, f.CURRENT, setup[LATENT])
    for row in range(setup[LATENT]):
        means[row, 0] = pooled_moments(partial, row)[0]
    status = call_kernel(setup[JUDGE], trial.ctypes.data, 0, 1, np.uint64(0))
    return int(status), rows_at(trial, FLAGS, 3)[OUTSIDE, 0] != 0


@jit()
def _pool(pools: Any, j: int, log_weight: float, points: Any, i: int) -> None:
    """Add column ``i`` of points to pool ``j``: a mean, with its log weight in the last row."""
    if log_weight > -np.inf:
        old = pools[-1, j]
        total = max(old, log_weight) + math.log1p(math.exp(-abs(old - log_weight)))
        share = math.exp(log_weight - total)
        for row in range(len(pools) - 1):
            pools[row, j] += share * (points[row, i] - pools[row, j])
        pools[-1, j] = total


@jit()
def _empty(pools: Any) -> None:
    for row in range(len(pools)):
        for j in range(pools.shape[1]):
            pools[row, j] = 0.0 if row < len(pools) - 1 else -np.inf


@jit()
def _place(out: Any, j: int, paths: Any, i: int, depth: float) -> None:
    """Write draft ``i`` at a depth along its path to column ``j``."""
    for row in range(1, paths.shape[1]):
        drawn, edge, inward = paths[0, row, i], paths[1, row, i], paths[2, row, i]
        out[row, j] = edge + depth * (edge - drawn if depth < 0 else inward)
    out[MOVED, j] = 1.0


@jit()
def _try(
    setup: Any, frame: Any, trial: Any, paths: Any, i: int, depths: Any, pools: Any, seed: Any
) -> int:
    """Weigh particle ``i`` at every depth, and add it to that depth's pool."""
    drafts = rows_at(trial, DRAFT, setup[WIDTH])
    parents = array_at(trial[f.ANCESTORS, 0], TRIALS, np.int32)
    address = frame[f.ANCESTORS, 0]
    for j in range(TRIALS):
        parents[j] = array_at(address, i + 1, np.int32)[i] if address else i
        _place(drafts, j, paths, i, depths[j])
    status = call_kernel(setup[WEIGH], trial.ctypes.data, 0, TRIALS, derive(seed, -i - 1))
    points, increments = rows_at(trial, f.CURRENT, setup[LATENT]), rows_at(trial, f.INCREMENT, 1)
    for j in range(TRIALS):
        _pool(pools, j, _carried(frame, i) + increments[0, j], points, j)
    return f.CANCELLED if array_at(frame[f.CANCEL, 0], 1, np.int64)[0] else int(status)


@jit()
def _best(setup: Any, trial: Any, pools: Any, rest: Any, k: int, joined: Any) -> tuple[int, int]:
    """Find the heaviest pool that makes the mean feasible, with column ``k`` of the rest; or -1."""
    means = rows_at(trial, f.CURRENT, setup[LATENT])
    _empty(joined)
    for j in range(TRIALS):
        _pool(joined, j, rest[-1, k], rest, k)
        _pool(joined, j, pools[-1, j], pools, j)
        for row in range(len(means)):
            means[row, j] = joined[row, j]
    status = call_kernel(setup[JUDGE], trial.ctypes.data, 0, TRIALS, np.uint64(0))
    flags, best = rows_at(trial, FLAGS, 3), -1
    for j in range(TRIALS):
        feasible = flags[OUTSIDE, j] == 0 and joined[-1, j] > -np.inf
        if feasible and (best < 0 or pools[-1, j] > pools[-1, best]):
            best = j
    return int(status), best


@jit(allocates=True)
def _narrow(setup: Any, frame: Any, trial: Any, flags: Any, tally: Any) -> int:
    """Keep the half, quarter, ... of the particles that is nearest to the heaviest feasible one."""
    n, points = frame[f.STEP, 1], rows_at(frame, f.CURRENT, setup[LATENT])
    increments, centre, peak = rows_at(frame, f.INCREMENT, 1), -1, -np.inf
    for i in range(n):
        if flags[OUTSIDE, i] == 0 and _carried(frame, i) + increments[0, i] > peak:
            centre, peak = i, _carried(frame, i) + increments[0, i]
    if centre < 0:
        tally[CAUSE] = INFEASIBLE
        return f.COLLAPSED
    distances = np.zeros(n)
    for i in range(n):
        for row in range(len(points)):
            distances[i] += (points[row, i] - points[row, centre]) ** 2
    distances[centre] = -1.0
    nearest, kept = np.argsort(distances), n
    while True:
        status, outside = _judge_mean(setup, frame, trial)
        if status or not outside:
            return int(status)
        if kept == 1:
            tally[CAUSE] = INFEASIBLE
            return f.COLLAPSED
        for rank in range(kept // 2, kept):
            increments[0, nearest[rank]] = -np.inf
        kept //= 2
        tally[COUNT], tally[FALLBACK] = max(tally[COUNT], n - kept), NARROWED


@jit(allocates=True)
def _truncate_mean(setup: Any, frame: Any, drafts: Any, flags: Any, tally: Any, seed: Any) -> int:
    """Move the heaviest offenders, as few as will do, until the mean is feasible."""
    trial = frame_at(frame[TRIAL, 0])
    for slot in (f.PREVIOUS, f.DATA, f.FIXED, LIMITS):
        trial[slot, 0], trial[slot, 1] = frame[slot, 0], frame[slot, 1]
    status, outside = _judge_mean(setup, frame, trial)
    if status or not outside:
        return int(status)
    n, latent, variables = frame[f.STEP, 1], setup[LATENT], 1 + setup[VARIABLES]
    points, increments = rows_at(frame, f.CURRENT, latent), rows_at(frame, f.INCREMENT, 1)

    # Each offender's path: its draw, its projection, and a step inwards from there.
    paths, spreads = np.zeros((3, variables, n)), np.zeros(variables)
    for row in range(variables):
        mean, seen = 0.0, 0
        for i in range(n):
            value = paths[0, row, i] = drafts[row, i]
            if math.isfinite(value):
                seen += 1
                gap = value - mean
                mean += gap / seen
                spreads[row] += gap * (value - mean) / n
    status = _each(setup[PROJECT], frame, flags, np.int64(_SWEEPS), seed)
    if status:
        return int(status)
    ranks, offenders = np.full(n, np.inf), 0
    for i in range(n):
        square = spread = 0.0
        for row in range(1, variables):
            paths[1, row, i], drafts[row, i] = drafts[row, i], paths[0, row, i]
            gap = paths[1, row, i] - paths[0, row, i]
            square, spread = square + gap * gap, spread + gap * gap * spreads[row]
        for row in range(1, variables if square > 0 else 1):
            length = math.sqrt(spread) / square if spread > 0 else 1.0
            paths[2, row, i] = (paths[1, row, i] - paths[0, row, i]) * length
        log_weight, drafts[MOVED, i] = _carried(frame, i) + increments[0, i], 0.0
        if square > 0 and log_weight > -np.inf:
            ranks[i], offenders = -log_weight - 0.5 * math.log(square), offenders + 1
    order = np.argsort(ranks)

    # Column k pools the particles that stay when k move. Adding from the light end loses nothing.
    rest = np.empty((latent + 1, offenders + 1))
    _empty(rest)
    for k in range(n - 1, -1, -1):
        for row in range(latent + 1 if k < offenders else 0):
            rest[row, k] = rest[row, k + 1]
        i = order[k]
        _pool(rest, min(k, offenders), _carried(frame, i) + increments[0, i], points, i)

    work, depths = np.empty((3, latent + 1, TRIALS)), np.empty((2, TRIALS))
    pools, closer, joined = work[0], work[1], work[2]
    _empty(pools)
    for j in range(TRIALS):
        depths[0, j] = _DEPTHS[j]
    least = setup[ORDER]
    for k in range(1, offenders + 1):
        status = _try(setup, frame, trial, paths, order[k - 1], depths[0], pools, seed)
        best = -1
        if not status and k >= min(least, offenders):
            status, best = _best(setup, trial, pools, rest, k, joined)
        if status:
            return int(status)
        if best < 0:
            continue
        depth, grid = depths[0, best], depths[0]
        for _ in range(_ZOOMS):
            low, high, grid = grid[max(best - 1, 0)], grid[min(best + 1, TRIALS - 1)], depths[1]
            for j in range(TRIALS):
                grid[j] = low + (high - low) * j / (TRIALS - 2) if j < TRIALS - 1 else high
            _empty(closer)
            for rank in range(k):
                status = status or _try(setup, frame, trial, paths, order[rank], grid, closer, seed)
            if not status:
                status, best = _best(setup, trial, closer, rest, k, joined)
            if status or best < 0:
                break
            depth = grid[best]
        for rank in range(k):
            _place(drafts, order[rank], paths, order[rank], depth)
        status = status or _weigh(setup, frame, flags, seed)
        if not status:
            status, outside = _judge_mean(setup, frame, trial)
        if status or not outside:
            tally[COUNT], tally[FALLBACK] = k, ESCALATED if k > setup[ORDER] else 0
            return int(status)
        least = 2 * k  # The exact sum disagreed. Doubling keeps the cost of that near linear.

    for rank in range(offenders):
        _place(drafts, order[rank], paths, order[rank], 0.0)
    tally[COUNT], tally[FALLBACK] = offenders, ESCALATED if offenders > setup[ORDER] else 0
    return int(_weigh(setup, frame, flags, seed) or _narrow(setup, frame, trial, flags, tally))


@jit()
def _step(setup: Any, frame: Any, drafts: Any, flags: Any, tally: Any, seed: Any) -> int:
    """Draw, propose inside or project if every particle is to be feasible, and weigh."""
    status = _each(setup[DRAW], frame, flags, np.int64(1), derive(seed, 0))
    near = 0.0
    for i in range(frame[f.STEP, 1] if setup[INSIDE] else 0):
        near += flags[UNSETTLED, i]
    if not status and near:
        status = _each(setup[INSIDE], frame, flags, np.int64(1), derive(seed, 2))
    if not status and setup[PROJECT] and not setup[ORDER]:
        status = _each(setup[PROJECT], frame, flags, np.int64(_SWEEPS), seed)
    status = status or _weigh(setup, frame, flags, seed)
    if status:
        return int(status)
    if flags[FAULT, 0]:
        tally[CAUSE] = int(flags[FAULT, 0])
        return f.INVALID
    if not setup[ORDER]:
        tally[CAUSE], increments = INFEASIBLE, rows_at(frame, f.INCREMENT, 1)
        for i in range(frame[f.STEP, 1]):
            if _carried(frame, i) > -np.inf:
                tally[COUNT] += flags[OUTSIDE, i] != 0 or drafts[MOVED, i] != 0
                if flags[OUTSIDE, i] == 0 or np.isnan(increments[0, i]):
                    tally[CAUSE] = 0
    return f.DONE


@NumbaPiece
def constrained_step(address: int, start: int, stop: int, seed: Any) -> int:
    """Make and weigh all particles of a step."""
    frame = frame_at(address)
    t = frame[f.STEP, 0]
    setup = array_at(frame[SETUP, 0], (2, ENTRIES), np.int64)[min(t, 1)]
    tally = array_at(frame[TALLIES, 0], (t + 1, 3), np.int64)[t]
    tally[COUNT] = tally[FALLBACK] = tally[CAUSE] = 0
    if 0 < setup[STEPS] <= t:
        tally[CAUSE] = EXHAUSTED
        return f.INVALID
    frame[LIMITS, 0] = frame[TABLE, 0] + (8 * t * frame[TABLE, 1] if setup[STEPS] else 0)
    drafts = rows_at(frame, DRAFT, setup[WIDTH])
    flags = rows_at(frame, FLAGS, 3)
    status = _step(setup, frame, drafts, flags, tally, seed)
    if status or not setup[ORDER]:
        return int(status)
    return int(_truncate_mean(setup, frame, drafts, flags, tally, seed))
