"""The backward pass: smoothed probabilities, whole paths, the most probable one, and particles.

Given all the data, the states are a Markov chain backwards in time, whose transition is::

    B[j, i] = a[i] P[i, j] / sum(a P[:, j])

with ``a`` the filtered probabilities of the earlier step. Smoothing sums over it, a path is a draw
from it (Chib, 1996), and the most probable path maximises over it (Viterbi, 1967). Its rows are
normalised in logarithms, after which an underflow only loses what is too small to matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._finite.recursion import CARRIED, EDGES, Scratch, Tables, log_of, run_kernel


class Smoothing(NamedTuple):
    """What the pass writes. The arrays of a part that is not wanted have no steps."""

    probabilities: Any  # (time, value), with the last step filled in
    pointers: Any  # (time, value), the value before, on the best path back from the end
    scores: Any  # (2, value), the log-probability of those paths, by the parity of the step
    paths: Any  # (kept, draw), with the last step filled in


class Clouds(NamedTuple):
    """Weighted particles of the kept steps, as (chain, kept, particle)."""

    values: Any
    log_weights: Any
    ancestors: Any


def make_clouds(shape: tuple[int, int, int], zeros: Callable[..., Any] = np.zeros) -> Clouds:
    """Allocate particles. Those of the first kept step are their own ancestors."""
    clouds = Clouds(*(zeros(shape, np.dtype(each)) for each in (np.int32, np.float64, np.int32)))
    clouds.ancestors[:, 0] = np.arange(shape[2])
    return clouds


@jit()
def _reverse(tables: Tables, edges: Any, before: Any, logs: Any, shares: Any, sums: Any) -> None:
    """Write each edge's backward probability, and their running sum within each target."""
    starts, source = tables.starts[1], tables.source
    for i in range(before.size):
        logs[i] = log_of(before[i])
    for j in range(before.size):
        peak, total = -np.inf, 0.0
        for e in range(starts[j], starts[j + 1]):
            shares[e] = -np.inf if logs[source[e]] == -np.inf else logs[source[e]] + edges[0, e]
            peak = max(peak, shares[e])
        for e in range(starts[j], starts[j + 1]):
            shares[e] = math.exp(shares[e] - peak) if shares[e] > peak - 700 else 0.0
            total += shares[e]
            sums[e] = total
        for e in range(starts[j], starts[j + 1]):
            shares[e] = shares[e] / total if total else 0.0


@jit()
def _step_back(starts: Any, source: Any, sums: Any, values: Any, seed: Any) -> None:
    """Replace each value by a draw of the one before it."""
    for d in range(values.size):
        low, high = np.int64(starts[values[d]]), np.int64(starts[values[d] + 1]) - 1
        point = uniform(seed, d) * sums[high] if low < high else 0.0
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if sums[middle] < point else (low, middle)
        values[d] = source[low]


@jit()
def _summarise(tables: Tables, shares: Any, out: Smoothing, t: int) -> None:
    """Take the smoothed probabilities and the best paths from step ``t`` to the one before."""
    starts, source = tables.starts[1], tables.source
    later, scores = out.scores[t & 1], out.scores[1 - (t & 1)]
    for i in range(scores.size):
        scores[i] = -np.inf
    for j in range(scores.size):
        share = 0.0
        for e in range(starts[j], starts[j + 1]):
            # Several values of the noise may lead from one source to one target.
            share, i = share + shares[e], source[e]
            if e + 1 < starts[j + 1] and source[e + 1] == i:
                continue
            out.probabilities[t - 1, i] += out.probabilities[t, j] * share
            if share > 0 and later[j] + math.log(share) > scores[i]:
                scores[i], out.pointers[t, i] = later[j] + math.log(share), j
            share = 0.0


@jit()
def _fill_cloud(
    packed: Any, parents: Any, out: Clouds, chain: int, k: int, work: Any, seed: Any
) -> None:
    """Draw the particles of a kept step, which must include the ``parents`` of the next one.

    Those values, and all possible ones if there is room, get their exact probability as weight.
    """
    values, n, size = out.values[chain, k], out.values.shape[2], packed.size
    certain, copies, places = work[0], work[1], work[2]
    possible = used = 0
    for j in range(size):
        possible += packed[j] > -np.inf
    for j in range(size):
        certain[j], copies[j] = 2 * possible <= n + 1 and packed[j] > -np.inf, 0
    for j in parents:
        certain[j] = 1
    for j in range(size):
        used += int(certain[j])
    rest, shift, edge, placed, total = n - used, uniform(seed, n), 0.0, 0, 0.0
    heaviest = np.argmax(packed)
    for j in range(size):
        edge += max(packed[j], 0.0)
        copies[j] = min(int(edge * rest + shift), rest) - placed
        placed += int(copies[j])
    copies[heaviest] += rest - placed
    peak, placed = -np.inf, 0
    for j in range(size):
        log_mass = log_of(packed[j]) if certain[j] else math.log(copies[j] / max(rest, 1))
        copies[j] += certain[j]
        places[j], peak = placed, max(peak, log_mass)
        log_weight = log_mass - math.log(max(copies[j], 1))
        for _ in range(int(copies[j])):
            values[placed], out.log_weights[chain, k, placed] = j, log_weight
            placed += 1
    for j in range(size):
        if copies[j]:
            total += copies[j] * math.exp(out.log_weights[chain, k, int(places[j])] - peak)
    log_total = peak + math.log(total)
    for m in range(n):
        out.log_weights[chain, k, m] -= log_total
    for m in range(parents.size):
        j = parents[m]
        out.ancestors[chain, k + 1, m] = int(places[j]) + int(uniform(seed, m) * copies[j])


@jit(allocates=True)
def go_back(
    tables: Tables,
    scratch: Scratch,
    data: Any,
    packed: Any,
    carried: Any,
    kept: Any,
    out: Smoothing,
    clouds: Clouds,
    key: Any,
) -> None:
    """Go from the last step to the first that is needed. The frame must hold the parameters."""
    frame, starts, source = scratch.frame, tables.starts[1], tables.source
    shares, sums = np.empty(source.size), np.empty(source.size)
    (chains, _, n), steps = clouds.values.shape, kept[-1] + 1
    draws, lines = out.paths[-1].copy(), np.zeros((chains, n), dtype=np.int32)
    k, first = kept.size - 1, 0 if len(out.probabilities) else kept[0]
    for t in range(steps - 1, first - 1, -1):
        seed = derive(key, t)
        if k >= 0 and t == kept[k]:
            for d in range(draws.size):
                out.paths[k, d] = draws[d]
            for chain in range(chains):
                parents = lines[chain, : 0 if t == steps - 1 else n]
                own = derive(seed, 2 * chain + 1)
                _fill_cloud(packed[t], parents, clouds, chain, k, scratch.work, own)
                for m in range(n):
                    lines[chain, m] = clouds.values[chain, k, m]
            k -= 1
        if t == first:
            break
        if t == steps - 1 or tables.varies:
            frame[f.DATA, 0], frame[CARRIED, 0] = data[t].ctypes.data, carried[t - 1].ctypes.data
            address = tables.kernels[EDGES + 1]
            run_kernel(address, frame, tables.later_lanes, scratch.edges, source.size)
        _reverse(tables, scratch.edges, packed[t - 1], scratch.work[0], shares, sums)
        if len(out.probabilities):
            _summarise(tables, shares, out, t)
        if k >= 0:
            _step_back(starts, source, sums, draws, derive(seed, 0))
            for chain in range(chains):
                _step_back(starts, source, sums, lines[chain], derive(seed, 2 * chain + 2))
