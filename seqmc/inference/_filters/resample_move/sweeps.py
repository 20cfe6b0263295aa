"""The compiled part of Resample-Move: keep paths by ancestry, and sweep moves over them.

A filter's store has, for each step that it holds, the states (rows, stride) and links to the
particles of the step it holds before that. Resampling rewrites only the steps about to be moved.
Every ``EVERY``-th step has a slot for good; the others share a ring.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, atomic_load, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive
from seqmc.inference._filters.resample_move import moves as m
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at

#: The frame's own slots. Kernels get a copy of the frame, with those of `moves` set.
OPTIONS, TABLE, PATHS, LINKS, THETA, SCALES, COUNTS, PROGRESS = range(m.SEEN + 1, m.SEEN + 9)
#: Entries of OPTIONS.
STATES, FREE, MOVES, SPREADS, REACH, WINDOW, SWEEPS, ROUNDS, RING, EVERY, ADAPTS = range(11)
#: Columns of TABLE. START and FOLLOW are for the first step; the next column is for later ones.
ON_PARAMETERS, START, FOLLOW, COLUMNS = 0, 1, 3, 5
#: Entries of PROGRESS, which lets an interrupted or failed step be taken up where it stopped.
STORED, PARTICLES_MOVED, FINISHED, LAST_WHOLE = range(4)

#: Particles that are moved together, so that their paths stay in cache.
GROUP = 128
#: Whole paths are moved when the series has grown by one part in this many.
_GROWTH = 5
_TARGET_RATE = 0.3


@jit()
def slot_of(options: Any, step: int) -> int:
    """Return where a step is stored."""
    if options[EVERY] and step % options[EVERY] == 0:
        return int(options[RING] + step // options[EVERY])
    return int(step % options[RING])


@jit()
def gather(source: Any, index: Any, out: Any, spare: Any) -> None:
    """Copy the columns ``index`` of ``source`` to ``out``, which may be the same array."""
    for row in range(source.shape[0]):
        for i in range(index.size):
            spare[i] = source[row, np.uint64(index[i])]
        for i in range(index.size):
            out[row, i] = spare[i]


@jit()
def trace(
    options: Any, paths: Any, links: Any, steps: int, first: int, index: Any, out: Any, spare: Any
) -> None:
    """Lay the lineages of ``index`` side by side from step ``first``; leave their ancestors."""
    for step in range(steps - 1, first - 1, -1):
        slot = slot_of(options, step)
        if slot >= options[RING] or step >= steps - options[RING]:
            gather(paths[slot], index, out[slot], spare)
            for i in range(index.size):
                index[i] = links[slot, index[i]]


@jit()
def _copy(source: Any, start: int, out: Any, to: int, count: int) -> None:
    for row in range(source.shape[0]):
        for i in range(count):
            out[row, np.uint64(to + i)] = source[row, np.uint64(start + i)]


@jit()
def _accept(ratio: Any, new: Any, old: Any, count: int) -> None:
    for row in range(new.shape[0]):
        for i in range(count):
            old[row, i] = new[row, i] if (ratio[i] > 0) & (ratio[i] < np.inf) else old[row, i]


@jit()
def _attempt(frame: Any, move: Any, work: Any, span: Any, count: int, seed: Any, tally: Any) -> int:
    """Propose at step ``site``, follow up to step ``stop``, and accept or reject."""
    old, new, theta, ratio = work
    first, site, stop, data = span
    address, whole = frame.ctypes.data, move[ON_PARAMETERS]
    frame[m.NEW_THETA, 0] = theta[whole].ctypes.data
    if atomic_load(frame[f.CANCEL, 0]):
        return f.CANCELLED
    if whole:
        status = call_kernel(move[START], address, 0, count, derive(seed, stop))
        if status:
            return int(status)
    for step in range(site, stop):
        here, before = step - first, max(step - first - 1, 0)
        frame[f.DATA, 0] = data + 8 * step * frame[f.DATA, 1]
        frame[m.OLD_BEFORE, 0], frame[m.OLD_HERE, 0] = (
            old[before].ctypes.data,
            old[here].ctypes.data,
        )
        frame[m.NEW_BEFORE, 0], frame[m.NEW_HERE, 0] = (
            new[before].ctypes.data,
            new[here].ctypes.data,
        )
        kernel = move[(FOLLOW if whole or step > site else START) + min(step, 1)]
        if kernel == 0:
            return f.DONE
        status = call_kernel(kernel, address, 0, count, derive(seed, step))
        if status:
            return int(status)
    for step in range(site, stop):
        _accept(ratio, new[step - first], old[step - first], count)
    if whole:
        _accept(ratio, theta[1], theta[0], count)
    accepted = 0
    for i in range(count):
        accepted += (ratio[i] > 0) & (ratio[i] < np.inf)
    tally[0] += accepted
    tally[1] += count
    return f.DONE


@jit()
def _adapt(scales: Any, counts: Any, seen: Any, count: int, first: bool) -> None:
    """Set the next step's scales from this step's acceptance rates and spread of particles."""
    moves = counts.shape[0]
    for k in range(moves):
        change = 2 * (counts[k, 0] / counts[k, 1] - _TARGET_RATE) if counts[k, 1] else 0.0
        scales[1, k] = min(max(scales[0, k] * math.exp(change), 1e-6), 100.0)
    for row in range(seen.shape[0]):
        total = square = 0.0
        for i in range(count):
            total += seen[row, i] - seen[row, 0]
            square += (seen[row, i] - seen[row, 0]) ** 2
        spread, was = math.sqrt(square / count - (total / count) ** 2), scales[0, moves + row]
        # Copies of a few particles understate the spread, so it may shrink only gradually.
        floor = 0.0 if first else 0.5 * was
        scales[1, moves + row] = max(spread, floor) if 0 < spread < np.inf else was


@jit(allocates=True)
def sweep(address: int, steps: int, whole: bool, count: int, seed: Any) -> int:
    """Move the first ``count`` paths of a store, which are straight as far back as they move."""
    outer = frame_at(address)
    options = array_at(outer[OPTIONS, 0], ADAPTS + 1, np.int64)
    rows, moves, window, reach = options[STATES], options[MOVES], options[WINDOW], options[REACH]
    table = array_at(outer[TABLE, 0], (moves, COLUMNS), np.int64)
    paths = array_at(outer[PATHS, 0], (outer[PATHS, 1], rows, outer[THETA, 1]), np.float64)
    parameters = rows_at(outer, THETA, options[FREE])
    progress = array_at(outer[PROGRESS, 0], 4, np.int64)
    width = moves + options[SPREADS]
    scales = array_at(outer[SCALES, 0] + 8 * steps * width, (2, width), np.float64)
    counts = array_at(outer[COUNTS, 0] + 16 * steps * moves, (moves, 2), np.int64)

    first = 0 if whole else max(steps - window - 1, 0)
    size = (steps - first) * rows
    memory = np.zeros((2 * size + 2 * options[FREE] + options[SPREADS] + 1) * GROUP)
    base = np.int64(memory.ctypes.data)
    both = array_at(base, (2, steps - first, rows, GROUP), np.float64)
    theta = array_at(base + 16 * size * GROUP, (2, options[FREE], GROUP), np.float64)
    seen = array_at(
        base + 16 * (size + options[FREE]) * GROUP, (options[SPREADS], GROUP), np.float64
    )
    ratio = memory[memory.size - GROUP :]
    frame = outer.copy()
    for slot in range(m.OLD_BEFORE, m.SEEN + 1):
        frame[slot, 1] = GROUP
    frame[m.OLD_THETA, 0], frame[m.RATIO, 0] = theta.ctypes.data, ratio.ctypes.data
    frame[m.SEEN, 0] = seen.ctypes.data
    frame[m.SPREADS, 0] = np.int64(scales.ctypes.data) + 8 * moves
    data = outer[f.DATA, 0] - 8 * steps * outer[f.DATA, 1]
    work, zero = (both[0], both[1], theta, ratio), np.int64(0)
    # Where a change reaches the end of the path, only so many steps are moved that a sweep is O(t).
    gap = max(steps // window, 1) if reach < 0 else 1

    for start in range(progress[PARTICLES_MOVED], count, GROUP):
        n, stream, calls = min(GROUP, count - start), derive(seed, start), 0
        for step in range(first, steps):
            _copy(paths[slot_of(options, step)], start, both[0, step - first], zero, n)
        _copy(parameters, start, theta[0], zero, n)
        for turn in range(options[ROUNDS] if whole else options[SWEEPS]):
            for site in range(0 if whole else max(steps - window, 0), steps + 1):
                if 0 < site < steps - window and (site + turn + steps) % gap:
                    continue
                for k in range(moves):
                    # Parameters have their turn after the last step.
                    if table[k, ON_PARAMETERS] != (site == steps) or (site == steps and not whole):
                        continue
                    stop = steps if reach < 0 else min(site + reach + 1, steps)
                    span = (first, site % steps, stop, data)
                    frame[m.FACTOR, 0] = np.int64(scales.ctypes.data) + 8 * k
                    calls += 1
                    status = _attempt(
                        frame, table[k], work, span, n, derive(stream, calls), counts[k]
                    )
                    if status:
                        return status
        for step in range(first, steps):
            _copy(both[0, step - first], zero, paths[slot_of(options, step)], start, n)
        _copy(theta[0], zero, parameters, start, n)
        progress[PARTICLES_MOVED] = start + n
        if options[ADAPTS]:
            _adapt(scales, counts, seen, n, steps == 1)
    return f.DONE


@NumbaPiece
def move(address: int, start: int, stop: int, seed: Any) -> int:
    """Store the step just made, follow the resampling, and move."""
    frame = frame_at(address)
    options = array_at(frame[OPTIONS, 0], ADAPTS + 1, np.int64)
    progress = array_at(frame[PROGRESS, 0], 4, np.int64)
    t, rows, stride, zero = frame[f.STEP, 0], options[STATES], frame[THETA, 1], np.int64(0)
    paths = array_at(frame[PATHS, 0], (frame[PATHS, 1], rows, stride), np.float64)
    links = array_at(frame[LINKS, 0], (frame[PATHS, 1], stride), np.int32)
    theta, last = rows_at(frame, THETA, options[FREE]), slot_of(options, t - 1)
    carried = 8 * rows * stride  # where a particle's parameters begin

    if progress[STORED] < t:
        if options[FREE] and (t - progress[LAST_WHOLE]) * _GROWTH >= progress[LAST_WHOLE]:
            progress[LAST_WHOLE] = t
        gone = t - 1 - options[RING]
        if gone >= 0 and slot_of(options, gone) < options[RING]:
            skipped, heir = links[slot_of(options, gone)], links[slot_of(options, gone + 1)]
            for i in range(stop):
                heir[i] = skipped[heir[i]]
        index, spare = np.empty(stop, np.int32), np.empty(stop)
        ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
        for i in range(stop):
            index[i], links[last, i] = ancestors[i] if frame[f.ANCESTORS, 0] else i, i
        _copy(rows_at(frame, f.PREVIOUS, rows), zero, paths[last], zero, stop)
        free = array_at(frame[f.PREVIOUS, 0] + carried, theta.shape, np.float64)
        gather(free, index, theta, spare)
        first = 0 if progress[LAST_WHOLE] == t else max(t - options[WINDOW] - 1, 0)
        trace(options, paths, links, t, first, index, paths, spare)
        for step in range(first, t):
            link = links[slot_of(options, step)]
            for i in range(stop):
                link[i] = index[i] if step == first else i
        progress[STORED], progress[PARTICLES_MOVED] = t, 0

    if progress[FINISHED] < t:
        status = sweep(address, t, progress[LAST_WHOLE] == t, stop, seed)
        if status:
            return status
        progress[FINISHED] = t
    _copy(paths[last], zero, rows_at(frame, f.CURRENT, rows), zero, stop)
    _copy(theta, zero, array_at(frame[f.CURRENT, 0] + carried, theta.shape, np.float64), zero, stop)
    return f.DONE
