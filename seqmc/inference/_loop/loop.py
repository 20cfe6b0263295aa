"""The SMC loop: resample, move, propose, weigh. Every particle sampler runs through it.

With normalised weights ``W`` and the incremental weights ``w`` of a step, ``sum(W w)`` estimates
``p(y_t | y_0, ..., y_{t-1})``. The product of these is unbiased for the evidence whether or not
each step resamples, as long as the weights are carried over when it does not.

A step writes only to the buffers of its own parity, ``t % 2``, so one that fails leaves the step
before it whole.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from seqmc._jit import bits_of, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive
from seqmc.inference._loop.team import run_blocks
from seqmc.inference._loop.weights import combine, pooled_moments

Frame = NDArray[np.int64]
#: A stage is pasted into the loop, since passing it every array would cost more than a small step.
_stage = numba.njit(inline="always")


class Settings(NamedTuple):
    """What all filters of a run share."""

    particles: int
    block: int
    threshold: float  # resample when the ESS is below this
    pieces: NDArray[np.int64]  # (hook, 2): the address or 0, and whether it takes all particles
    data: NDArray[np.float64]  # (time, columns)
    slots: NDArray[np.int64]  # (time,): where in the history a step is kept, or -1
    cancel: NDArray[np.int64]  # (1,)


class Filters(NamedTuple):
    """The state of independent filters. Every array has the filter as its first axis."""

    key: NDArray[np.uint64]  # the seed of all its random streams
    step: NDArray[np.int64]  # steps done
    fixed: NDArray[np.float64]  # (parameters,)
    particles: NDArray[np.float64]  # (parity, rows, stride)
    log_weights: NDArray[np.float64]  # (parity, stride), unnormalised
    log_total: NDArray[np.float64]  # (parity,), the log of the summed weights
    lineage: NDArray[np.int32]  # (parity, stride), each particle's ancestor at the last kept step
    frame: NDArray[np.int64]  # (slots, 2)


class Record(NamedTuple):
    """What the filters have found. Every array has the filter as its first axis."""

    log_predictive: NDArray[np.float64]  # (time,)
    ess: NDArray[np.float64]  # (time,)
    resampled: NDArray[np.bool_]  # (time,)
    means: NDArray[np.float64]  # (time, summarised rows)
    variances: NDArray[np.float64]  # (time, summarised rows)
    particles: NDArray[np.float64]  # (kept, recorded rows, stride)
    log_weights: NDArray[np.float64]  # (kept, stride)
    ancestors: NDArray[np.int32]  # (kept, stride)


class Scratch(NamedTuple):
    """Working memory of one thread."""

    increment: NDArray[np.float64]  # (stride,)
    weights: NDArray[np.float64]  # (stride,)
    look_ahead: NDArray[np.float64]  # (2, stride): its log factors, and the log weights with them
    ancestors: NDArray[np.int32]  # (stride,)
    moved: NDArray[np.float64]  # (rows, stride)
    partial: NDArray[np.float64]  # (blocks, columns)
    board: NDArray[np.int64]  # through which it hands blocks to its helper threads


@jit()
def advance(
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    which: NDArray[np.int64],
    until: int,
    statuses: NDArray[np.int64],
) -> None:
    """Take the filters ``which`` up to ``until`` steps, leaving how each ended in ``statuses``."""
    for k in which:
        frame, first, status = filters.frame[k], filters.step[k], 0
        _point_at_run(frame, settings, filters, record, scratch, k)
        for t in range(first, until):
            seed = derive(filters.key[k], t)
            status = _begin(frame, settings, filters, scratch, k, t, seed)
            if status:
                break
            status, log_tilt = _weigh_parents(
                frame, settings, filters, record, scratch, k, t, seed, t == first
            )
            if status:
                break
            status, carried, shift = _resample(
                frame, settings, filters, record, scratch, k, t, seed, log_tilt
            )
            if status:
                break
            ancestors = frame[f.ANCESTORS, 0]
            status = _move(frame, settings, scratch, t, seed)
            if status:
                break
            status, log_total, ess = _propose_and_weigh(
                frame, settings, filters, record, scratch, k, t, seed, carried, shift
            )
            if status:
                break
            _summarise(settings, filters, record, scratch, k, t, log_total, ess)
            status = _keep(frame, settings, filters, record, scratch, k, t, seed, ancestors)
            if status:
                break
            filters.step[k] = t + 1
        statuses[k] = status


@jit()
def _call(
    pieces: NDArray[np.int64],
    board: NDArray[np.int64],
    frame: Frame,
    hook: int | np.int64,
    then: np.int64,
    seed: np.uint64,
) -> int:
    """Call a hook's piece on all particles, and after it the pass at address ``then``, if any."""
    address, seed = pieces[hook, 0], derive(seed, hook)
    if pieces[hook, 1]:
        status = call_kernel(address, frame.ctypes.data, 0, frame[f.STEP, 1], seed)
        if status or not then:
            return int(status)
        address = 0
    streams = np.int64(hook != f.RESAMPLE)
    return int(run_blocks(board, address, then, np.int64(frame.ctypes.data), seed, streams))


@_stage
def _point_at_run(
    frame: Frame, settings: Settings, filters: Filters, record: Record, scratch: Scratch, k: int
) -> None:
    """Fill the slots that are the same at every step."""
    frame[f.FIXED, 0] = filters.fixed[k].ctypes.data
    frame[f.CANCEL, 0] = settings.cancel.ctypes.data
    frame[f.WEIGHTS, 0] = scratch.weights.ctypes.data
    frame[f.PARTIAL, 0], frame[f.PARTIAL, 1] = scratch.partial.ctypes.data, scratch.partial.shape[1]
    frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = frame[f.INCREMENT, 1] = scratch.weights.size
    frame[f.DATA, 1], frame[f.STEP, 1] = settings.data.shape[1], settings.particles
    frame[f.BLOCKS, 0], frame[f.KEPT, 1] = settings.block, record.particles.shape[2]


@_stage
def _begin(
    frame: Frame,
    settings: Settings,
    filters: Filters,
    scratch: Scratch,
    k: int,
    t: int,
    seed: np.uint64,
) -> int:
    """Point at the step's data and parents, and let the sampler prepare."""
    frame[f.STEP, 0], frame[f.DATA, 0] = t, settings.data[t].ctypes.data
    frame[f.PREVIOUS, 0] = filters.particles[k, 1 - (t & 1)].ctypes.data
    frame[f.LOG_WEIGHTS, 0] = filters.log_weights[k, 1 - (t & 1)].ctypes.data
    frame[f.ANCESTORS, 0] = frame[f.BLOCKS, 1] = 0
    if settings.pieces[f.PREPARE, 0] == 0:
        return f.DONE
    return int(_call(settings.pieces, scratch.board, frame, np.int64(f.PREPARE), np.int64(0), seed))


@_stage
def _weigh_parents(
    frame: Frame,
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    k: int,
    t: int,
    seed: np.uint64,
    resumed: bool,
) -> tuple[int, float]:
    """Find the weights to resample by, unless the step before has just left them in the scratch.

    Also return the log of the look-ahead's mean factor.
    """
    pieces, carried, status, log_tilt = settings.pieces, frame[f.LOG_WEIGHTS, 0], f.DONE, 0.0
    if t > 0 and pieces[f.LOOK_AHEAD, 0] != 0:
        frame[f.SHIFT, 0] = bits_of(filters.log_total[k, 1 - (t & 1)])
        frame[f.INCREMENT, 0] = scratch.look_ahead[0].ctypes.data
        frame[f.UPDATED, 0] = scratch.look_ahead[1].ctypes.data
        status = _call(
            pieces, scratch.board, frame, np.int64(f.LOOK_AHEAD), pieces[f.WEIGH, 0], seed
        )
        log_tilt, ess = combine(scratch.partial)
        if status or np.isnan(log_tilt):
            status = status or f.INVALID
        else:
            record.resampled[k, t - 1] = 0 < ess < settings.threshold
    elif resumed and t > 0 and record.resampled[k, t - 1]:
        frame[f.LOG_WEIGHTS, 0] = frame[f.SHIFT, 0] = 0
        frame[f.INCREMENT, 0] = frame[f.UPDATED, 0] = carried
        status = _call(pieces, scratch.board, frame, np.int64(f.WEIGH), np.int64(0), seed)
        combine(scratch.partial)
        frame[f.LOG_WEIGHTS, 0] = carried
    return status, log_tilt


@_stage
def _resample(
    frame: Frame,
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    k: int,
    t: int,
    seed: np.uint64,
    log_tilt: float,
) -> tuple[int, np.int64, float]:
    """Choose ancestors, if the weights are too uneven.

    Also return the address of the log weights that the children start with (0 if those are equal),
    and what to subtract from them.
    """
    pieces, alone, status = settings.pieces, np.int64(0), f.DONE
    carried, shift = frame[f.LOG_WEIGHTS, 0], filters.log_total[k, 1 - (t & 1)]
    frame[f.INCREMENT, 0] = scratch.increment.ctypes.data
    if t == 0 or record.resampled[k, t - 1]:
        carried, shift = alone, math.log(settings.particles) - log_tilt
        if t > 0:
            frame[f.ANCESTORS, 0] = scratch.ancestors.ctypes.data
            status = _call(pieces, scratch.board, frame, np.int64(f.RESAMPLE), alone, seed)
            if status == f.DONE and pieces[f.LOOK_AHEAD, 0] != 0:
                # Children of favoured parents start with that much less weight.
                carried = frame[f.UPDATED, 0] = np.int64(scratch.look_ahead[1].ctypes.data)
                frame[f.WEIGHTS, 0] = scratch.look_ahead[0].ctypes.data
                status = _call(pieces, scratch.board, frame, np.int64(f.UNTILT), alone, seed)
                frame[f.WEIGHTS, 0] = scratch.weights.ctypes.data
    return status, carried, shift


@_stage
def _move(frame: Frame, settings: Settings, scratch: Scratch, t: int, seed: np.uint64) -> int:
    """Let the sampler move the chosen parents. The moved ones take their place, one per child."""
    if t == 0 or settings.pieces[f.MOVE, 0] == 0:
        return f.DONE
    frame[f.CURRENT, 0] = scratch.moved.ctypes.data
    status = _call(settings.pieces, scratch.board, frame, np.int64(f.MOVE), np.int64(0), seed)
    if status == f.DONE:
        frame[f.PREVIOUS, 0], frame[f.ANCESTORS, 0] = scratch.moved.ctypes.data, 0
    return f.DONE if status == f.SKIPPED else int(status)


@_stage
def _propose_and_weigh(
    frame: Frame,
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    k: int,
    t: int,
    seed: np.uint64,
    carried: np.int64,
    shift: float,
) -> tuple[int, float, float]:
    """Draw the children and weigh them, block by block. Also return the log total and the ESS."""
    frame[f.CURRENT, 0] = filters.particles[k, t & 1].ctypes.data
    frame[f.UPDATED, 0] = filters.log_weights[k, t & 1].ctypes.data
    frame[f.LOG_WEIGHTS, 0], frame[f.SHIFT, 0] = carried, bits_of(shift)
    frame[f.BLOCKS, 1] = record.means.shape[2]
    hook, weigh = f.PROPOSE if t > 0 else f.INITIAL, settings.pieces[f.WEIGH, 0]
    status = _call(settings.pieces, scratch.board, frame, hook, weigh, seed)
    log_total, ess = combine(scratch.partial)
    if status == f.DONE and not log_total > -np.inf:
        status = f.COLLAPSED if log_total == -np.inf else f.INVALID
    return status, log_total, ess


@_stage
def _summarise(
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    k: int,
    t: int,
    log_total: float,
    ess: float,
) -> None:
    """Record the step's evidence and moments, and whether the next one resamples."""
    filters.log_total[k, t & 1] = record.log_predictive[k, t] = log_total
    record.ess[k, t] = min(ess, settings.particles)
    record.resampled[k, t] = ess < settings.threshold
    for row in range(record.means.shape[2]):
        record.means[k, t, row], record.variances[k, t, row] = pooled_moments(scratch.partial, row)


@_stage
def _keep(
    frame: Frame,
    settings: Settings,
    filters: Filters,
    record: Record,
    scratch: Scratch,
    k: int,
    t: int,
    seed: np.uint64,
    ancestors: np.int64,
) -> int:
    """Extend the lineages, and copy the particles to the history if this step is kept."""
    slot = settings.slots[t]
    if slot < 0 and record.particles.shape[1] <= 1:
        return f.DONE
    frame[f.ANCESTORS, 0], frame[f.SHIFT, 0] = ancestors, bits_of(filters.log_total[k, t & 1])
    frame[f.LINEAGE, 0] = filters.lineage[k, t & 1].ctypes.data
    frame[f.LINEAGE, 1] = frame[f.KEPT, 0] = 0
    if t > 0 and settings.slots[t - 1] < 0:
        frame[f.LINEAGE, 1] = filters.lineage[k, 1 - (t & 1)].ctypes.data
    if slot >= 0:
        frame[f.KEPT, 0] = record.particles[k, slot].ctypes.data
        frame[f.KEPT_LINKS, 0] = record.log_weights[k, slot].ctypes.data
        frame[f.KEPT_LINKS, 1] = record.ancestors[k, slot].ctypes.data
    return int(_call(settings.pieces, scratch.board, frame, np.int64(f.RECORD), np.int64(0), seed))
