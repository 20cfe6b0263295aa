"""The forward recursion of a finite Markov chain (Baum and Petrie, 1966; Hamilton, 1989).

With ``a`` the filtered probabilities, ``P`` the transitions and ``b`` the density of the data::

    predict   p[j] = sum(a[i] P[i, j] over the transitions into j)
    update    c = sum(p b)        a = p b / c        log_predictive = log c

Sums of probabilities are several times faster than sums of their logarithms, but a state of
probability 1e-400 may be all that later data leave. So a probability is *packed*: it is stored as
itself if it is above ``exp(-500)``, and otherwise as its logarithm, which is negative. A sum first
leaves out the negative terms, and is taken again in logarithms if it is small enough to miss them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f

#: The slot of the carried states.
CARRIED = f.OWN
#: The kernels: the edges of each stage, the data, the carried states of each stage, derived states.
EDGES, OBSERVE, CARRY, DERIVE = 0, 2, 3, 5
_LOG_TINY = -500.0
#: Between these, a sum has lost nothing to the terms that were left out, or to overflow.
_SAFE, _HUGE = 1e-190, 1e20


class Tables(NamedTuple):
    """What all filters of a chain share."""

    kernels: Any  # (6,), addresses, or 0 for one that has nothing to compute
    starts: Any  # (stage, value + 1), the first edge into each value
    source: Any  # (edge,), of the transition
    first_lanes: Any  # (row, edge), what the kernel of the initial edges reads
    later_lanes: Any  # (row, edge)
    values: Any  # (row, value)
    varies: bool  # whether the transition differs between steps


class Scratch(NamedTuple):
    """Working memory of one thread."""

    frame: Any
    edges: Any  # (2, edge): the log-probabilities, and the probabilities
    likelihoods: Any  # (2 + derived, value): likewise, and then the derived states
    work: Any  # (3, value)
    output: Any  # (carried, lanes)
    carried: Any  # (2 * carried,): at this step, and at the one before


class Filters(NamedTuple):
    """Independent filters, which are on the first axis. Step ``t`` is in slot ``t % slots``."""

    step: Any  # (), the steps done
    status: Any  # ()
    fixed: Any  # (parameter,)
    log_predictive: Any  # (time,)
    packed: Any  # (slot, value), the filtered probabilities
    carried: Any  # (slot, carried)


@jit()
def log_of(packed: float) -> float:
    """Return the logarithm of a packed probability."""
    return math.log(packed) if packed > 0 else packed


@jit()
def run_kernel(address: int, frame: Any, lanes: Any, out: Any, count: int) -> int:
    """Call a kernel on the first ``count`` lanes."""
    frame[f.PREVIOUS, 0], frame[f.PREVIOUS, 1] = lanes.ctypes.data, lanes.shape[1]
    frame[f.CURRENT, 0], frame[f.CURRENT, 1] = out.ctypes.data, out.shape[1]
    return int(call_kernel(address, frame.ctypes.data, 0, count, 0))


@jit()
def log_sum(before: Any, source: Any, logs: Any, start: int, stop: int) -> float:
    """Return the log of a predicted probability. An impossible source may have a NaN edge."""
    peak, total = -np.inf, 0.0
    for e in range(start, stop):
        if before[source[e]] == -np.inf or logs[e] == -np.inf:
            continue
        term = log_of(before[source[e]]) + logs[e]
        if not term < np.inf:
            return np.nan
        if term > peak:
            peak, total = term, total * math.exp(peak - term) + 1
        elif term > peak - 50:
            total += math.exp(term - peak)
    return peak + math.log(total)


@jit()
def first_step(starts: Any, logs: Any, predicted: Any, size: int) -> None:
    """Write the packed probabilities of the first step, before its data."""
    for j in range(size):
        total = -np.inf
        for e in range(starts[j], starts[j + 1]):
            if logs[e] != -np.inf:
                total = max(total, logs[e]) + math.log1p(math.exp(-abs(total - logs[e])))
        predicted[j] = math.exp(total) if total > _LOG_TINY else total


@jit()
def _update_in_logs(predicted: Any, logs: Any, after: Any) -> float:
    """Return the log predictive density: NaN if it is invalid, and -inf if it is zero."""
    peak, total = -np.inf, 0.0
    for j in range(after.size):
        after[j] = -np.inf if predicted[j] == -np.inf else log_of(predicted[j]) + logs[j]
        if not after[j] < np.inf:
            return np.nan
        peak = max(peak, after[j])
    if peak == -np.inf:
        return peak
    for j in range(after.size):
        after[j] -= peak
        if after[j] > _LOG_TINY:
            after[j] = math.exp(after[j])
            total += after[j]
    log_total = math.log(total)
    for j in range(after.size):
        after[j] = after[j] / total if after[j] > 0 else after[j] - log_total
    return peak + log_total


@jit(fastmath={"reassoc", "contract"})
def _update(predicted: Any, likelihoods: Any, after: Any) -> float:
    """Return the predictive density, or 0 if that takes logarithms."""
    total, unsafe = 0.0, 0
    for j in range(after.size):
        after[j] = max(predicted[j], 0.0) * likelihoods[j]
        unsafe += not ((after[j] > _SAFE) & (after[j] < _HUGE))
        total += after[j]
    if unsafe:
        return 0.0
    scale = 1 / total
    for j in range(after.size):
        after[j] *= scale
    return total


@jit(fastmath={"contract"})
def _predict(starts: Any, source: Any, edges: Any, before: Any, plain: Any, out: Any) -> None:
    for j in range(before.size):
        plain[j] = before[j] if before[j] > 0 else 0.0
    weights = edges[1]
    for j in range(before.size):
        total, e, stop = 0.0, np.uint64(starts[j]), np.uint64(starts[j + 1])
        while e + np.uint64(1) < stop:
            other = e + np.uint64(1)
            total += plain[source[e]] * weights[e] + plain[source[other]] * weights[other]
            e += np.uint64(2)
        if e < stop:
            total += plain[source[e]] * weights[e]
        if not total > _SAFE:
            total = log_sum(before, source, edges[0], np.int64(starts[j]), np.int64(stop))
            total = math.exp(total) if total > _LOG_TINY else total
        out[j] = total


@jit()
def advance(
    tables: Tables, filters: Filters, scratch: Scratch, data: Any, which: Any, until: int
) -> None:
    """Take the filters ``which`` up to ``until`` steps. One that fails keeps its last step."""
    kernels, frame, known = tables.kernels, scratch.frame, scratch.carried
    (slots, size), count = filters.packed.shape[1:], filters.carried.shape[2]
    predicted, values, one = scratch.work[0], tables.values, np.int64(1)
    frame[CARRIED, 0] = known.ctypes.data
    for k in which:
        frame[f.FIXED, 0] = filters.fixed[k].ctypes.data
        first, status = filters.step[k], np.int64(f.DONE)
        slot = (first + slots - 1) % slots
        for t in range(first, until):
            frame[f.DATA, 0], stage = data[t].ctypes.data, min(t, 1)
            last, slot = slot, slot + 1 if slot + 1 < slots else 0
            for c in range(count):
                known[c] = known[count + c] = filters.carried[k, last, c]
            if t <= max(first, 1) or tables.varies:
                lanes = tables.later_lanes if t else tables.first_lanes
                edges = np.int64(tables.starts[stage, size])
                status |= run_kernel(kernels[EDGES + stage], frame, lanes, scratch.edges, edges)
            if count:
                status |= run_kernel(kernels[CARRY + stage], frame, values, scratch.output, one)
            poison = 0.0
            for c in range(count):
                known[c] = filters.carried[k, slot, c] = scratch.output[c, 0]
                poison += known[c] - known[c]
            status |= run_kernel(kernels[OBSERVE], frame, values, scratch.likelihoods, size)
            if status:
                break
            if t:
                before, plain = filters.packed[k, last], scratch.work[1]
                _predict(tables.starts[1], tables.source, scratch.edges, before, plain, predicted)
            else:
                first_step(tables.starts[0], scratch.edges[0], predicted, size)
            after = filters.packed[k, slot]
            density = _update(predicted, scratch.likelihoods[1], after)
            if density > 0:
                total = math.log(density) + poison
            else:
                total = _update_in_logs(predicted, scratch.likelihoods[0], after) + poison
            if not total > -np.inf:
                status |= f.COLLAPSED if total == -np.inf else f.INVALID
                break
            filters.log_predictive[k, t], filters.step[k] = total, t + 1
        filters.status[k] = status


def unpacked(packed: Any) -> Any:
    """Return plain probabilities."""
    return np.where(packed > 0, packed, np.exp(np.minimum(packed, 0)))
