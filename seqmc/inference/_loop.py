"""The SMC loop: resample, move, propose, weigh. Every particle sampler runs through it.

With normalised weights ``W`` and the incremental weights ``w`` of a step, ``sum(W w)`` estimates
``p(y_t | y_0, ..., y_{t-1})``. The product of these is unbiased for the evidence whether or not
each step resamples, as long as the weights are carried over when it does not.

A step writes only to the buffers of its own parity, ``t % 2``, so one that fails leaves the step
before it whole.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import bits_of, call_kernel, jit
from seqmc.inference import _frame as f
from seqmc.inference._seeds import derive
from seqmc.inference._team import run_blocks
from seqmc.inference._weights import combine, pooled_moments


class Settings(NamedTuple):
    """What all filters of a run share."""

    particles: int
    block: int
    threshold: float  # resample when the ESS is below this
    pieces: Any  # (hook, 2): the address or 0, and whether it takes all particles in one call
    data: Any  # (time, columns)
    slots: Any  # (time,): where in the history a step is kept, or -1
    cancel: Any  # (1,)


class Filters(NamedTuple):
    """The state of independent filters. Every array has the filter as its first axis."""

    key: Any
    step: Any  # steps done
    fixed: Any  # (parameters,)
    particles: Any  # (parity, rows, stride)
    log_weights: Any  # (parity, stride), unnormalised
    log_total: Any  # (parity,), the log of the summed weights
    lineage: Any  # (parity, stride), each particle's ancestor at the last kept step
    frame: Any  # (slots, 2)


class Record(NamedTuple):
    """What the filters have found. Every array has the filter as its first axis."""

    log_predictive: Any  # (time,)
    ess: Any  # (time,)
    resampled: Any  # (time,)
    means: Any  # (time, summarised rows)
    variances: Any  # (time, summarised rows)
    particles: Any  # (kept, recorded rows, stride)
    log_weights: Any  # (kept, stride)
    ancestors: Any  # (kept, stride)


class Scratch(NamedTuple):
    """Working memory of one thread."""

    increment: Any  # (stride,)
    weights: Any  # (stride,)
    look_ahead: Any  # (2, stride): its log factors, and the log weights with them
    ancestors: Any  # (stride,)
    moved: Any  # (rows, stride)
    partial: Any  # (blocks, columns)
    board: Any  # where its team meets


@jit()
def _call(pieces: Any, board: Any, frame: Any, hook: Any, then: Any, seed: Any) -> int:
    """Call a hook's piece on all particles, and after it the pass at address ``then``, if any."""
    address, seed = pieces[hook, 0], derive(seed, hook)
    if pieces[hook, 1]:
        status = call_kernel(address, frame.ctypes.data, 0, frame[f.STEP, 1], seed)
        if status or not then:
            return int(status)
        address = 0
    streams = np.int64(hook != f.RESAMPLE)
    return int(run_blocks(board, address, then, np.int64(frame.ctypes.data), seed, streams))


@jit()
def advance(
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    which: Any,
    until: int,
    statuses: Any,
) -> None:
    """Take the filters ``which`` up to ``until`` steps, leaving how each ended in ``statuses``."""
    n, pieces, board, partial = settings.particles, settings.pieces, scratch.board, scratch.partial
    weigh, alone = pieces[f.WEIGH, 0], np.int64(0)
    factors, tilted = scratch.look_ahead[0].ctypes.data, scratch.look_ahead[1].ctypes.data
    for k in which:
        frame, first, status = filters.frame[k], filters.step[k], 0
        frame[f.FIXED, 0] = filters.fixed[k].ctypes.data
        frame[f.CANCEL, 0] = settings.cancel.ctypes.data
        frame[f.WEIGHTS, 0] = scratch.weights.ctypes.data
        frame[f.PARTIAL, 0], frame[f.PARTIAL, 1] = partial.ctypes.data, partial.shape[1]
        frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = frame[f.INCREMENT, 1] = scratch.weights.size
        frame[f.DATA, 1], frame[f.STEP, 1] = settings.data.shape[1], n
        frame[f.BLOCKS, 0], frame[f.KEPT, 1] = settings.block, record.particles.shape[2]
        for t in range(first, until):
            now, before, seed = t & 1, 1 - (t & 1), derive(filters.key[k], t)
            carried = filters.log_weights[k, before].ctypes.data
            shift, resampled = filters.log_total[k, before], t > 0 and record.resampled[k, t - 1]
            frame[f.STEP, 0], frame[f.DATA, 0] = t, settings.data[t].ctypes.data
            frame[f.PREVIOUS, 0] = filters.particles[k, before].ctypes.data
            frame[f.ANCESTORS, 0] = frame[f.BLOCKS, 1] = 0

            if pieces[f.PREPARE, 0] != 0:
                frame[f.LOG_WEIGHTS, 0] = carried
                status = _call(pieces, board, frame, np.int64(f.PREPARE), alone, seed)
                if status != f.DONE:
                    break

            # Find the weights to resample by, unless the step before has just left them.
            looks_ahead, log_tilt = t > 0 and pieces[f.LOOK_AHEAD, 0] != 0, 0.0
            if looks_ahead:
                frame[f.LOG_WEIGHTS, 0], frame[f.SHIFT, 0] = carried, bits_of(shift)
                frame[f.INCREMENT, 0], frame[f.UPDATED, 0] = factors, tilted
                status = _call(pieces, board, frame, np.int64(f.LOOK_AHEAD), weigh, seed)
                log_tilt, ess = combine(partial)
                if status or np.isnan(log_tilt):
                    status = status or f.INVALID
                    break
                resampled = record.resampled[k, t - 1] = 0 < ess < settings.threshold
            elif resampled and t == first:
                frame[f.LOG_WEIGHTS, 0] = frame[f.SHIFT, 0] = 0
                frame[f.INCREMENT, 0] = frame[f.UPDATED, 0] = carried
                status = _call(pieces, board, frame, np.int64(f.WEIGH), alone, seed)
                if status != f.DONE:
                    break
                combine(partial)

            # Resample.
            frame[f.LOG_WEIGHTS, 0] = carried
            frame[f.INCREMENT, 0] = scratch.increment.ctypes.data
            if resampled:
                frame[f.ANCESTORS, 0] = scratch.ancestors.ctypes.data
                status = _call(pieces, board, frame, np.int64(f.RESAMPLE), alone, seed)
                if status != f.DONE:
                    break
            if t == 0 or resampled:
                carried, shift = np.uint64(0), math.log(n) - log_tilt
            if resampled and looks_ahead:
                # Children of favoured parents start with that much less weight.
                frame[f.WEIGHTS, 0], frame[f.UPDATED, 0], carried = factors, tilted, tilted
                status = _call(pieces, board, frame, np.int64(f.UNTILT), alone, seed)
                frame[f.WEIGHTS, 0] = scratch.weights.ctypes.data

            # Move.
            ancestors = frame[f.ANCESTORS, 0]
            if t > 0 and pieces[f.MOVE, 0] != 0:
                frame[f.CURRENT, 0] = scratch.moved.ctypes.data
                status = _call(pieces, board, frame, np.int64(f.MOVE), alone, seed)
                if status == f.DONE:
                    frame[f.PREVIOUS, 0], frame[f.ANCESTORS, 0] = scratch.moved.ctypes.data, 0
                elif status != f.SKIPPED:
                    break

            # Propose and weigh.
            frame[f.CURRENT, 0] = filters.particles[k, now].ctypes.data
            frame[f.UPDATED, 0] = filters.log_weights[k, now].ctypes.data
            frame[f.LOG_WEIGHTS, 0], frame[f.SHIFT, 0] = carried, bits_of(shift)
            frame[f.BLOCKS, 1] = record.means.shape[2]
            status = _call(pieces, board, frame, f.PROPOSE if t > 0 else f.INITIAL, weigh, seed)
            log_total, ess = combine(partial)
            if status or not log_total > -np.inf:
                status = status or (f.COLLAPSED if log_total == -np.inf else f.INVALID)
                break

            # Record.
            filters.log_total[k, now] = record.log_predictive[k, t] = log_total
            record.ess[k, t], record.resampled[k, t] = min(ess, n), ess < settings.threshold
            for row in range(record.means.shape[2]):
                record.means[k, t, row], record.variances[k, t, row] = pooled_moments(partial, row)
            slot = settings.slots[t]
            if slot >= 0 or record.particles.shape[1] > 1:
                frame[f.ANCESTORS, 0], frame[f.SHIFT, 0] = ancestors, bits_of(log_total)
                frame[f.LINEAGE, 0] = filters.lineage[k, now].ctypes.data
                frame[f.LINEAGE, 1] = frame[f.KEPT, 0] = 0
                if t > 0 and settings.slots[t - 1] < 0:
                    frame[f.LINEAGE, 1] = filters.lineage[k, before].ctypes.data
                if slot >= 0:
                    frame[f.KEPT, 0] = record.particles[k, slot].ctypes.data
                    frame[f.KEPT_LINKS, 0] = record.log_weights[k, slot].ctypes.data
                    frame[f.KEPT_LINKS, 1] = record.ancestors[k, slot].ctypes.data
                status = _call(pieces, board, frame, np.int64(f.RECORD), alone, seed)
                if status != f.DONE:
                    break
            filters.step[k] = t + 1
        statuses[k] = status
