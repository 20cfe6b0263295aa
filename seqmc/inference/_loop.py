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

from seqmc._jit import call_kernel, jit
from seqmc.inference import _frame as f
from seqmc.inference._resampling import resample
from seqmc.inference._seeds import derive
from seqmc.inference._weights import (
    BLOCK,
    accumulate,
    block_moments,
    combine,
    combine_moments,
    exponentiate,
)

_RESAMPLING_STAGE = len(f.HOOKS)


class Settings(NamedTuple):
    """What all filters of a run share."""

    particles: int
    scheme: int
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
    particles: Any  # (kept, recorded rows, particles)
    log_weights: Any  # (kept, particles)
    ancestors: Any  # (kept, particles)


class Scratch(NamedTuple):
    """Working memory of one thread."""

    increment: Any  # (stride,)
    weights: Any  # (stride,)
    look_ahead: Any  # (2, stride): its log factors, and the log weights with them
    ancestors: Any  # (stride,)
    moved: Any  # (rows, stride)
    partial: Any  # (blocks, columns)


@jit()
def _point(frame: Any, slot: int, array: Any) -> None:
    frame[slot, 0] = array.ctypes.data


@jit()
def _weigh(
    hook: int,
    settings: Settings,
    frame: Any,
    scratch: Scratch,
    seed: Any,
    increment: Any,
    carried: Any,
    shift: float,
    carry: bool,
    out: Any,
    summarised: Any,
) -> int:
    """Run a piece, add its increments to the carried log weights, and sum up each block."""
    n, address, whole = settings.particles, settings.pieces[hook, 0], settings.pieces[hook, 1]
    _point(frame, f.INCREMENT, increment)
    for block in range(scratch.partial.shape[0]):
        start, stop = block * BLOCK, min(n, (block + 1) * BLOCK)
        if settings.cancel[0]:
            return f.CANCELLED
        if address and (block == 0 or not whole):
            stream = derive(derive(seed, hook), block)
            status = call_kernel(address, frame.ctypes.data, start, n if whole else stop, stream)
            if status != f.DONE:
                return int(status)
        weights, sums = scratch.weights[start:stop], scratch.partial[block]
        peak = accumulate(out[start:stop], carried[start:stop], shift, increment[start:stop], carry)
        exponentiate(weights, out[start:stop], peak, sums)
        for row in range(summarised.shape[0]):
            block_moments(summarised[row][start:stop], weights, sums, row)
    return f.DONE


@jit()
def _restore_weights(log_weights: Any, n: int, scratch: Scratch) -> None:
    """Recompute the weights of the step before, which another filter may have overwritten."""
    for block in range(scratch.partial.shape[0]):
        start, stop = block * BLOCK, min(n, (block + 1) * BLOCK)
        part = log_weights[start:stop]
        peak = accumulate(scratch.increment[start:stop], part, 0.0, part, part.size < 0)
        exponentiate(scratch.weights[start:stop], part, peak, scratch.partial[block])
    combine(scratch.partial)


@jit()
def keep(filters: Filters, record: Record, k: int, t: int, slot: int) -> None:
    """Copy filter ``k``'s particles of step ``t`` to a slot of the history."""
    n, now = record.log_weights.shape[2], t & 1
    for row in range(record.particles.shape[2]):
        source, target = filters.particles[k, now, row], record.particles[k, slot, row]
        for i in range(n):
            target[i] = source[i]
    log_total = filters.log_total[k, now]
    source, target = filters.log_weights[k, now], record.log_weights[k, slot]
    for i in range(n):
        target[i] = source[i] - log_total
    lineage, ancestors = filters.lineage[k, now], record.ancestors[k, slot]
    for i in range(n):
        ancestors[i] = lineage[i]


@jit()
def _follow(lineage: Any, before: Any, ancestors: Any, n: int, resampled: bool, anew: bool) -> None:
    """Extend the lineage by one step, or begin it anew after a step that was kept."""
    if anew:
        for i in range(n):
            lineage[i] = ancestors[i] if resampled else i
    else:
        for i in range(n):
            lineage[i] = before[np.uint64(ancestors[i] if resampled else i)]


@jit()
def _step(settings: Settings, filters: Filters, record: Record, scratch: Scratch, k: int) -> int:
    n, t, frame = settings.particles, filters.step[k], filters.frame[k]
    now, before = t & 1, 1 - (t & 1)
    seed = derive(filters.key[k], t)
    current, carried = filters.particles[k, now], filters.log_weights[k, before]
    shift, resampled = filters.log_total[k, before], t > 0 and record.resampled[k, t - 1]
    frame[f.STEP, 0], frame[f.ANCESTORS, 0] = t, 0
    _point(frame, f.DATA, settings.data[t])
    _point(frame, f.PREVIOUS, filters.particles[k, before])
    _point(frame, f.LOG_WEIGHTS, carried)

    factors, tilted, log_tilt = scratch.look_ahead[0], scratch.look_ahead[1], 0.0
    looks_ahead = t > 0 and settings.pieces[f.LOOK_AHEAD, 0] != 0
    if looks_ahead:
        hook: Any = np.int64(f.LOOK_AHEAD)  # Not a literal, for which Numba would compile again.
        status = _weigh(
            hook,
            settings,
            frame,
            scratch,
            seed,
            factors,
            carried,
            shift,
            t > 0,
            tilted,
            current[:0],
        )
        if status != f.DONE:
            return int(status)
        log_tilt, ess = combine(scratch.partial)
        if np.isnan(log_tilt):
            return f.INVALID
        resampled = record.resampled[k, t - 1] = 0 < ess < settings.threshold

    if resampled:
        stream = derive(seed, _RESAMPLING_STAGE)
        ancestors, weights, partial = scratch.ancestors, scratch.weights, scratch.partial
        resample(ancestors, weights, partial, n, settings.scheme, stream, scratch.increment)
        _point(frame, f.ANCESTORS, ancestors)
        if looks_ahead:
            # Undo the tilt: children of favoured parents start with less weight.
            for i in range(n):
                tilted[i] = log_tilt - factors[ancestors[i]]
            carried = tilted
    carry = t > 0 and (looks_ahead or not resampled)
    if t == 0 or resampled:
        shift = math.log(n)

    if t > 0 and settings.pieces[f.MOVE, 0] != 0:
        _point(frame, f.CURRENT, scratch.moved)
        stream = derive(derive(seed, f.MOVE), 0)
        status = call_kernel(settings.pieces[f.MOVE, 0], frame.ctypes.data, 0, n, stream)
        if status == f.DONE:
            _point(frame, f.PREVIOUS, scratch.moved)
            frame[f.ANCESTORS, 0] = 0
        elif status != f.SKIPPED:
            return int(status)

    _point(frame, f.CURRENT, current)
    frame[f.LOG_WEIGHTS, 0] = np.int64(carried.ctypes.data) if carry else 0
    hook = f.PROPOSE if t > 0 else f.INITIAL
    out, summarised = filters.log_weights[k, now], current[: record.means.shape[2]]
    status = _weigh(
        hook,
        settings,
        frame,
        scratch,
        seed,
        scratch.increment,
        carried,
        shift,
        carry,
        out,
        summarised,
    )
    if status != f.DONE:
        return int(status)
    log_total, ess = combine(scratch.partial)
    if not log_total > -np.inf:
        return f.COLLAPSED if log_total == -np.inf else f.INVALID

    combine_moments(scratch.partial, record.means[k, t], record.variances[k, t])
    filters.log_total[k, now] = record.log_predictive[k, t] = log_total
    record.ess[k, t], record.resampled[k, t] = min(ess, n), ess < settings.threshold
    if record.particles.shape[1] > 1 or settings.slots[t] >= 0:
        anew = t == 0 or settings.slots[t - 1] >= 0
        lineage = filters.lineage[k]
        _follow(lineage[now], lineage[before], scratch.ancestors, n, resampled, anew)
    if settings.slots[t] >= 0:
        keep(filters, record, k, t, settings.slots[t])
    filters.step[k] = t + 1
    return f.DONE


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
    for k in which:
        frame, t = filters.frame[k], filters.step[k]
        _point(frame, f.FIXED, filters.fixed[k])
        _point(frame, f.CANCEL, settings.cancel)
        frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = frame[f.INCREMENT, 1] = scratch.weights.size
        frame[f.DATA, 1], frame[f.STEP, 1] = settings.data.shape[1], settings.particles
        if 0 < t < until and record.resampled[k, t - 1]:
            _restore_weights(filters.log_weights[k, (t - 1) & 1], settings.particles, scratch)
        statuses[k] = f.DONE
        while filters.step[k] < until and statuses[k] == f.DONE:
            statuses[k] = _step(settings, filters, record, scratch, k)
