"""Backward sampling by Metropolis-Hastings (Bunch and Godsill, 2013; Dau and Chopin, 2023).

A path that has the state ``x`` at step ``t`` should continue backwards in particle ``i`` with
probability proportional to ``W_i p(x | x_i)``, for the weights and particles of step ``t - 1``.
Normalising that costs a pass over all particles for each path. Instead::

    i <- the true ancestor of x
    repeat:  j ~ q,  and i <- j with probability  W_j p(x | x_j) q_i / (W_i p(x | x_i) q_j)

The true ancestor is already a properly weighted draw, and the repeats leave its law alone, so the
evidence times a mean over paths stays unbiased. For that, ``q`` and the number of repeats must not
depend on the ancestor, and here they depend only on the steps before ``t``:

* ``q`` is uniform while the weights are even enough, which needs no pass over the particles at all.
  Otherwise it is ``W``, from an alias table.
* The repeats are set by how often a few trial exchanges succeed one step earlier.

A free parameter is a state that never changes, so ``p`` is zero unless both particles have the same
value. ``q`` is then uniform over those that do.

If the parents were moved before they had children, the stored ancestor is no proper draw to start
from. Each path then pays for the pass over all particles (Godsill, Doucet and West, 2004).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc._jit import bits_of, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._base.threads import drive
from seqmc.inference._loop.plan import Genealogy
from seqmc.inference._loop.resampling import pick
from seqmc.inference._loop.run import Run
from seqmc.inference._loop.view import Floats, Slots
from seqmc.inference._smoothing.density import CHILDREN, density_kernel
from seqmc.models._compiler.backends.kernel import padded

#: Proposals are uniform if the effective sample size is at least this share of the particles.
_EVEN = 0.2
#: Exchanges that are tried to set the repeats, which aim at this many moves per path and step.
_TRIALS, _MOVES, _MOST_REPEATS = 32, 0.125, 8
#: Sets a chain's stream apart from those of its steps.
_STREAM = 2**62 + 1


class _Workspace(NamedTuple):
    """The memory of one thread."""

    frame: Any
    children: Any  # (draws,): each path's particle at the later step
    parents: Any  # (draws,): and at the earlier one
    proposed: Any  # (draws,)
    held: Any  # (draws,): log(W p / q) of the parents
    results: Any  # (2, draws): what the kernel stores
    cutoff: Any  # (particles,): the alias table
    alias: Any  # (particles,)
    stacks: Any  # (particles,): for building it
    starts: Any  # (particles + 1,): see _group
    marks: Any  # (particles,): for counting, and otherwise zero


def _workspace(particles: int, draws: int, moved: bool) -> _Workspace:
    lanes = padded(max(draws, particles if moved else _TRIALS))
    starts = np.zeros(particles + 1, dtype=np.int32)
    children, parents, proposed = np.zeros((3, lanes), dtype=np.uint32)
    alias, stacks = np.zeros((2, particles), dtype=np.int32)
    frame, results = np.zeros((f.SLOTS, 2), dtype=np.int64), np.zeros((2, lanes))
    frame[CHILDREN, 0], frame[f.INCREMENT] = children.ctypes.data, (results.ctypes.data, lanes)
    held, cutoff, marks = np.zeros(lanes), np.zeros(particles), np.zeros(particles, dtype=np.int8)
    return _Workspace(
        frame, children, parents, proposed, held, results, cutoff, alias, stacks, starts, marks
    )


@jit()
def fill_alias_table(log_weights: Any, cutoff: Any, alias: Any, stacks: Any) -> None:
    """Split normalised weights into equal cells: ``i`` up to ``cutoff[i]``, then ``alias[i]``."""
    n = cutoff.size
    light, heavy = 0, n
    for i in range(n):
        cutoff[i], alias[i] = n * math.exp(log_weights[i]), i
        if cutoff[i] < 1:
            stacks[light] = i
            light += 1
        else:
            heavy -= 1
            stacks[heavy] = i
    while light > 0 and heavy < n:
        small, large = stacks[light - 1], stacks[heavy]
        alias[small] = large
        cutoff[large] -= 1 - cutoff[small]
        if cutoff[large] < 1:
            stacks[light - 1] = large
            heavy += 1
        else:
            light -= 1


@jit()
def _group(free: Floats, work: _Workspace) -> None:
    """Sort particles into buckets by a hash of their free parameters, in the alias table's memory.

    Particle ``i`` is in bucket ``b = stacks[i]``, which is ``alias[starts[b] : starts[b + 1]]``.
    """
    members, buckets, starts, n = work.alias, work.stacks, work.starts, work.marks.size
    for b in range(n + 1):
        starts[b] = 0
    for i in range(n):
        hashed = np.uint64(0)
        for row in range(free.shape[0]):
            hashed = derive(hashed, bits_of(free[row, i]))
        buckets[i] = hashed % np.uint64(n)
        starts[buckets[i]] += 1
    for b in range(n):
        starts[b + 1] += starts[b]
    for i in range(n):
        starts[buckets[i]] -= 1
        members[starts[buckets[i]]] = i


@jit()
def _fellow(free: Floats, work: _Workspace, i: int, u: float) -> int:
    """Pick from a particle's bucket, and return that one if its parameters are the same."""
    first = work.starts[work.stacks[i]]
    size = work.starts[work.stacks[i] + 1] - first
    j = work.alias[first + min(int(u * size), size - 1)]
    for row in range(free.shape[0]):
        if free[row, j] != free[row, i]:
            return int(i)
    return int(j)


@jit()
def _draw_parents(
    kernel: int, work: _Workspace, log_weights: Floats, chosen: NDArray[np.uint32], seed: np.uint64
) -> int:
    """Replace each chosen child by a parent drawn from all particles. Return a status."""
    frame, edges, densities, n = work.frame, work.cutoff, work.results[0], work.marks.size
    frame[f.ANCESTORS, 0] = 0
    for m in range(chosen.size):
        for i in range(n):
            work.children[i] = chosen[m]
        if call_kernel(kernel, frame.ctypes.data, 0, n, seed):
            return f.RAISED
        peak, total = -np.inf, 0.0
        for i in range(n):
            edges[i] = densities[i] + log_weights[i] if densities[i] < np.inf else -np.inf
            peak = max(peak, edges[i])
        if peak == -np.inf:
            return f.COLLAPSED
        for i in range(n):
            total += math.exp(edges[i] - peak)
            edges[i] = total
        chosen[m] = pick(edges, uniform(seed, m))
    return f.DONE


@jit()
def _exchange(
    kernel: int,
    work: _Workspace,
    ancestors: Any,
    log_weights: Any,
    free: Floats,
    count: int,
    repeats: int,
    by_weight: bool,
    seed: Any,
) -> int:
    """Find parents for ``count`` children. Return the moves made, or -1 if the kernel raised."""
    frame, parents, proposed, held = work.frame, work.parents, work.proposed, work.held
    children, results, n, moves = work.children, work.results, work.cutoff.size, 0
    for m in range(count):
        parents[m] = ancestors[children[m]]
    frame[f.ANCESTORS, 0] = parents.ctypes.data
    if call_kernel(kernel, frame.ctypes.data, 0, count, seed):
        return -1
    for m in range(count):
        held[m] = results[0, m] + (0.0 if by_weight else log_weights[parents[m]])
    frame[f.ANCESTORS, 0] = proposed.ctypes.data
    for repeat in range(repeats):
        stream = derive(seed, 2 * repeat)
        for m in range(count):
            proposed[m] = min(int(uniform(stream, m) * n), n - 1)
        if free.shape[0]:
            for m in range(count):
                proposed[m] = _fellow(free, work, parents[m], uniform(stream, m))
        elif by_weight:
            for m in range(count):
                if uniform(stream, count + m) >= work.cutoff[proposed[m]]:
                    proposed[m] = work.alias[proposed[m]]
        if call_kernel(kernel, frame.ctypes.data, 0, count, derive(seed, 2 * repeat + 1)):
            return -1
        if not by_weight:
            for m in range(count):
                results[0, m] += log_weights[proposed[m]]
        for m in range(count):
            gain = results[0, m] - held[m]
            # A degenerate parent, whose density is not finite, is neither left nor taken.
            accepted = (results[1, m] < gain) & (gain < np.inf)
            held[m] = results[0, m] if accepted else held[m]
            # In a small bucket, a parent is often proposed in its own place.
            moves += accepted & ((free.shape[0] == 0) | (proposed[m] != parents[m]))
            parents[m] = proposed[m] if accepted else parents[m]
    return moves


@jit()
def _fetch(rows: Any, log_weights: Any, ancestors: Any) -> float:
    """Read every cache line of a step in order, which is quicker than missing most at random."""
    total = 0.0
    for line in range(log_weights.size // 8):
        total += log_weights[8 * line] + rows[0, 8 * line] + ancestors[8 * line]
    for row in range(1, rows.shape[0]):
        for line in range(log_weights.size // 8):
            total += rows[row, 8 * line]
    return total


@jit()
def _point(frame: Any, particles: Any, slots: Any, kept: int, row: Any) -> None:
    """Aim the kernel at the transition into a kept step."""
    frame[f.PREVIOUS, 0] = particles[slots[kept - 1]].ctypes.data
    frame[f.CURRENT, 0] = particles[slots[kept]].ctypes.data
    frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = particles.shape[2]
    frame[f.DATA, 0], frame[f.DATA, 1] = row.ctypes.data, row.size


@jit()
def _walk(
    kernel: int,
    work: _Workspace,
    keys: NDArray[np.uint64],
    fixed: Floats,
    ess: Floats,
    record: Slots,
    data: Any,
    slots: Any,
    first: int,
    states: int,
    moved: bool,
    chains: Any,
    start: int,
    stop: int,
    index: Any,
    out: Any,
    distinct: Any,
    cancel: Any,
) -> int:
    """Take some chains' paths from ``start`` to ``stop`` steps before the end. Return a status."""
    frame, children, marks = work.frame, work.children, work.marks
    n, draws = marks.size, index.shape[1]
    for chain in chains:
        particles, links, chosen = record.particles[chain], record.ancestors[chain], index[chain]
        log_weights, key = record.log_weights[chain], derive(keys[chain], _STREAM)
        frame[f.FIXED, 0] = fixed[chain].ctypes.data
        for kept in range(slots.size - 1 - start, slots.size - 1 - stop, -1):
            if cancel[0]:
                return f.CANCELLED
            t, rows, found = first + kept, particles[slots[kept]], 0
            for row in range(out.shape[2]):
                source, target = rows[row], out[chain, kept, row]
                for m in range(draws):
                    target[m] = source[chosen[m]]
            for m in range(draws):
                found += 1 - marks[chosen[m]]
                marks[chosen[m]] = 1
            for m in range(draws):
                marks[chosen[m]] = 0
            distinct[chain, kept] = found
            if kept == 0:
                break

            seed, repeats = derive(key, t), _MOST_REPEATS
            if moved:
                _point(frame, particles, slots, kept, data[t])
                status = _draw_parents(kernel, work, log_weights[slots[kept - 1]], chosen, seed)
                if status:
                    return status
                continue
            if kept > 1 and n <= 16 * draws:
                slot = slots[kept - 2]
                # The sum is stored only so that the reads are not optimised away.
                work.held[0] = _fetch(particles[slot], log_weights[slot], links[slot])
            # The first pass is the trial, one step earlier; the second moves the paths.
            for step in range(max(kept - 1, 1), kept + 1):
                trial, before = step < kept, log_weights[slots[step - 1]]
                count = _TRIALS if trial else draws
                for m in range(count):
                    children[m] = (2 * m + 1) * n // (2 * _TRIALS) if trial else chosen[m]
                free = particles[slots[step - 1]][states : out.shape[2]]
                by_weight = not (trial or free.shape[0] > 0) and ess[chain, t - 1] < _EVEN * n
                if free.shape[0]:
                    _group(free, work)
                elif by_weight:
                    fill_alias_table(before, work.cutoff, work.alias, work.stacks)
                _point(frame, particles, slots, step, data[first + step])
                tries, stream = 1 if trial else repeats, derive(seed, np.int64(trial))
                moves = _exchange(
                    kernel, work, links[slots[step]], before, free, count, tries, by_weight, stream
                )
                if moves < 0:
                    return f.RAISED
                repeats = min(math.ceil(_MOVES * _TRIALS / max(moves, 1)), _MOST_REPEATS)
            for m in range(draws):
                chosen[m] = work.parents[m]
    return f.DONE


def sample_backwards(run: Run, final: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Draw paths that end in the particles ``final``, through consecutive kept steps.

    Return them as (chain, draw, kept, row), and their distinct particles as (chain, kept).
    """
    (chains, draws), (kept, slots) = final.shape, run.kept()
    binding, kernel = run.problem.binding, density_kernel(run.problem.binding)
    out = np.empty((chains, len(kept), binding.latent.width, draws))
    distinct, index = np.zeros((chains, len(kept))), final.astype(np.uint32)
    shares, cancel = np.array_split(np.arange(chains), run.cores), np.zeros(1, dtype=np.int64)
    moved = run.plan.genealogy is not Genealogy.DRAWN
    spaces, done = [_workspace(run.particles, draws, moved) for _ in shares], [0] * len(shares)
    stored = (run.keys, run.fixed, run.ess, run.slots(), run.data, slots)
    layout = (int(kept[0]), binding.states.width, moved)

    def work(worker: int, stop: int) -> bool:
        task = (shares[worker], done[worker], stop, index, out, distinct, cancel)
        status = _walk(kernel.address, spaces[worker], *stored, *layout, *task)
        if status == f.COLLAPSED:
            raise ModelError(
                "Backward sampling reached a state that no stored particle can lead to. Use more "
                "particles, or smoother='auto'."
            )
        if status:
            kernel.raise_error()
            return False
        done[worker] = stop
        return True

    cost = out[:, 0].size * (run.particles if moved else 4)
    work(0, 0)  # Compile on this thread, which Ctrl-C can interrupt.
    for part in run.stretches():
        steps = range(done[0], len(kept) - part.start)
        if not drive(work, len(shares), steps, cost, cancel, None):
            raise RuntimeError("backward sampling stopped before the first step")
    return out.transpose(0, 3, 1, 2), distinct
