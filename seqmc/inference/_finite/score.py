"""The gradient of a finite chain's log-likelihood, by Fisher's identity.

With ``g`` the smoothed probability of a joint value and ``x`` that of a transition::

    d log L = sum over steps of (sum(g d log b) + sum(x d log P))

The densities also read the carried states. A backward pass leaves the slope in each of those, and
a forward pass carries their tangents, with a lane for each parameter. A model whose states are all
determined is a chain of one value, for which only that second pass has work to do.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Problem
from seqmc.inference._finite import recursion
from seqmc.inference._finite.batch import ForwardBatch
from seqmc.inference._finite.chain import CARRIED, LANE, Chain
from seqmc.inference._finite.recursion import Filters, Scratch, Tables, log_of, run_kernel
from seqmc.inference._method.fitting import Floats
from seqmc.models._compiler.backends.kernel import padded
from seqmc.models._compiler.scalars import gradients, graph
from seqmc.models._compiler.scalars.graph import Node, Scalar

#: The filters that run together keep about this many numbers, and are at most so many.
_KEPT, _TOGETHER = 2**18, 16
#: A predicted probability above this has lost nothing to the packed terms that were left out.
_SAFE = 1e-190


class Slopes(NamedTuple):
    """The kernels of the derivatives, in the order of `Tables`, and their working memory.

    An *unknown* is a parameter, a carried state, or a carried state of the step before.
    """

    kernels: Any  # (5,), addresses, or 0 for one that has nothing to compute
    unknowns: Any  # (3, row), what each row of a density's kernel is the slope in; then -1
    rows: Any  # (row, edge or value), what such a kernel writes
    weights: Any  # (edge,), the smoothed probabilities of the transitions
    sums: Any  # (unknown,)
    pulls: Any  # (time, carried), the slope of the densities in each step's carried states
    tangents: Any  # (parameter + carried, lane): the identity, and the carried states' tangents
    moved: Any  # (carried, lane)


@jit(fastmath={"reassoc", "contract"})
def _add_expected(slopes: Slopes, kernel: int, frame: Any, lanes: Any, weights: Any) -> int:
    """Add the mean of a log-density's slopes to ``slopes.sums``."""
    if not slopes.kernels[kernel]:
        return 0
    status = run_kernel(slopes.kernels[kernel], frame, lanes, slopes.rows, weights.size)
    for row, unknown in enumerate(slopes.unknowns[kernel]):
        if unknown < 0:
            break
        total = 0.0
        for k in range(weights.size):
            # The slope of an impossible case may be NaN.
            total += weights[k] * slopes.rows[row, k] if weights[k] > 0 else 0.0
        slopes.sums[unknown] += total
    return status


@jit()
def _share_out(
    starts: Any, source: Any, edges: Any, before: Any, later: Any, earlier: Any, weights: Any
) -> None:
    """Share each value's smoothed probability among the transitions into it, and their sources."""
    for j in range(earlier.size):
        earlier[j] = 0.0
    for j in range(later.size):
        if not later[j] > 0:
            continue
        start, stop, total = np.int64(starts[j]), np.int64(starts[j + 1]), 0.0
        for e in range(start, stop):
            total += max(before[source[e]], 0.0) * edges[1, e]
        is_plain = total > _SAFE
        scale = later[j] / total
        if not is_plain:
            total = recursion.log_sum(before, source, edges[0], start, stop)
        for e in range(start, stop):
            packed = before[source[e]]
            if is_plain:
                part = max(packed, 0.0) * edges[1, e] * scale
            elif packed == -np.inf:
                continue
            else:
                part = later[j] * math.exp(log_of(packed) + edges[0, e] - total)
            weights[e] += part
            earlier[source[e]] += part


@jit()
def _at_step(scratch: Scratch, data: Any, carried: Any, t: int, now: int) -> None:
    """Point the frame at step ``t``, with the carried states of step ``now`` first."""
    scratch.frame[f.DATA, 0], count = data[t].ctypes.data, carried.shape[1]
    for c in range(count):
        scratch.carried[c] = carried[max(now, 0), c]
        scratch.carried[count + c] = carried[max(t - 1, 0), c]


@jit()
def _pull(slopes: Slopes, size: int, now: int, before: int) -> None:
    """Move the sums of the carried states to the steps that they belong to."""
    count = slopes.pulls.shape[1]
    for c in range(count):
        slopes.pulls[now, c] += slopes.sums[size + c]
        slopes.pulls[max(before, 0), c] += slopes.sums[size + count + c]
        slopes.sums[size + c] = slopes.sums[size + count + c] = 0.0


@jit()
def _go_back(
    tables: Tables, slopes: Slopes, scratch: Scratch, data: Any, packed: Any, carried: Any
) -> int:
    """Sum the densities' slopes in the parameters, and in each step's carried states."""
    frame, values, last = scratch.frame, packed.shape[1], len(data) - 1
    size, status = slopes.sums.size - 2 * carried.shape[1], np.int64(0)
    later, earlier = scratch.work[0, :values], scratch.work[1, :values]
    weights, lanes = slopes.weights[: tables.starts[1, values]], tables.later_lanes
    for j in range(values):
        later[j] = max(packed[last, j], 0.0)
    weights.fill(0.0)
    for t in range(last, -1, -1):
        _at_step(scratch, data, carried, t, t)
        status |= _add_expected(slopes, np.int64(recursion.OBSERVE), frame, tables.values, later)
        _pull(slopes, size, t, t - 1)
        _at_step(scratch, data, carried, t, t - 1)
        if t == 0:
            break
        if t == last or tables.varies:
            status |= run_kernel(tables.kernels[1], frame, lanes, scratch.edges, weights.size)
        before = packed[t - 1]
        _share_out(tables.starts[1], tables.source, scratch.edges, before, later, earlier, weights)
        later, earlier = earlier, later
        if t == 1 or tables.varies:
            status |= _add_expected(slopes, np.int64(1), frame, lanes, weights)
            _pull(slopes, size, t - 1, t - 1)
            weights.fill(0.0)

    starts, logs, lanes = tables.starts[0], scratch.edges[0], tables.first_lanes
    weights = slopes.weights[: starts[values]]
    status |= run_kernel(tables.kernels[0], frame, lanes, scratch.edges, weights.size)
    recursion.first_step(starts, logs, earlier, values)
    for j in range(values):
        for e in range(starts[j], starts[j + 1]):
            weights[e] = later[j] * math.exp(logs[e] - log_of(earlier[j]))
    return status | _add_expected(slopes, np.int64(0), frame, lanes, weights)


@jit()
def _go_on(slopes: Slopes, scratch: Scratch, data: Any, carried: Any) -> int:
    """Add what the parameters do through the carried states."""
    count, tangents, status = carried.shape[1], slopes.tangents, np.int64(0)
    size = len(tangents) - count
    for t in range(len(data)):
        _at_step(scratch, data, carried, t, t - 1)
        address = slopes.kernels[recursion.CARRY + min(t, 1)]
        status |= run_kernel(address, scratch.frame, tangents, slopes.moved, size)
        for c in range(count):
            pull = slopes.pulls[t, c]
            for k in range(size):
                tangents[size + c, k] = slopes.moved[c, k]
                slopes.sums[k] += pull * slopes.moved[c, k] if pull != 0 else 0.0
    return int(status)


@jit()
def _gradients(
    tables: Tables, filters: Filters, slopes: Slopes, scratch: Scratch, data: Any, out: Any
) -> None:
    """Write the gradients (filter, parameter) of the first filters, which have run to the end."""
    for k in range(len(out)):
        if filters.status[k]:
            continue
        scratch.frame[f.FIXED, 0], carried = filters.fixed[k].ctypes.data, filters.carried[k]
        slopes.sums.fill(0.0)
        slopes.pulls.fill(0.0)
        status = _go_back(tables, slopes, scratch, data, filters.packed[k], carried)
        if carried.shape[1]:
            status |= _go_on(slopes, scratch, data, carried)
        filters.status[k] = status
        for column in range(out.shape[1]):
            out[k, column] = slopes.sums[column]


class _Derivatives:
    """The compiled slopes of a chain in some columns of its parameters."""

    def __init__(self, chain: Chain, columns: tuple[int, ...]) -> None:
        self.columns, count = np.array(columns, dtype=np.int64), len(chain.structure.carried)
        unknowns = [graph.load(f.PARAMETERS, column) for column in columns]
        unknowns += [graph.load(CARRIED, k) for k in range(2 * count)]
        self.unknowns = np.full((3, len(unknowns)), -1)
        outputs: list[list[Scalar]] = []
        for kernel, density in enumerate([*chain.log_weights, chain.log_likelihood]):
            every = gradients.pull_back([density], [1.0], unknowns)
            slopes = {k: each for k, each in enumerate(every) if not graph.is_constant(each, 0)}
            self.unknowns[kernel, : len(slopes)] = list(slopes)
            outputs.append(list(slopes.values()))
        directions: dict[Node, Scalar] = {
            x: graph.load(LANE, k) for k, x in enumerate(unknowns[: len(columns) + count])
        }
        outputs += [gradients.push_forward(chain.carried(k), [directions])[0] for k in range(2)]
        self.kernels = [chain.compile(each) for each in outputs]


class ForwardScore:
    """The log-likelihood and its gradient in some parameters, at rows of all parameters."""

    def __init__(self, problem: Problem, chain: Chain, derivatives: _Derivatives) -> None:
        self._derivatives, self._columns = derivatives, derivatives.columns
        size, count, steps = len(self._columns), len(chain.structure.carried), len(problem.series)
        together = min(max(_KEPT // (steps * (chain.size + count)), 1), _TOGETHER)
        self._batch = ForwardBatch(problem, chain, together, _history.NONE, whole=True)
        edges, kernels = self._batch.scratches[0].edges.shape[1], self._derivatives.kernels
        self._slopes = Slopes(
            np.array([each.address if each else 0 for each in kernels], dtype=np.int64),
            self._derivatives.unknowns,
            np.zeros((size + 2 * count, max(edges, padded(chain.size)))),
            np.zeros(edges),
            np.zeros(size + 2 * count),
            np.zeros((steps, count)),
            np.eye(size + count, padded(size)),
            np.zeros((count, padded(size))),
        )

    def __call__(self, rows: Floats) -> tuple[Floats, Floats]:
        batch, filters, tables = self._batch, self._batch.filters, self._batch.chain.tables
        scratch, data, together = batch.scratches[0], batch.data, len(filters.step)
        heights, slopes = np.empty(len(rows)), np.zeros((len(rows), len(self._columns)))
        for first in range(0, len(rows), together):
            part, count = slice(first, first + together), min(together, len(rows) - first)
            filters.fixed[:count], filters.step[:] = rows[part], 0
            recursion.advance(tables, filters, scratch, data, np.arange(count), len(data))
            _gradients(tables, filters, self._slopes, scratch, data, slopes[part])
            status, totals = filters.status[:count], filters.log_predictive[:count].sum(axis=1)
            heights[part] = np.where(status == f.DONE, totals, -np.inf)
            if (status == f.RAISED).any():
                batch.chain.raise_error()
                for kernel in filter(None, self._derivatives.kernels):
                    kernel.raise_error()
        every = np.zeros(rows.shape)
        every[:, self._columns] = slopes
        return heights, every


def forward_score(problem: Problem, chain: Chain, names: Collection[str]) -> ForwardScore | None:
    """Return the score in the named parameters, unless the model has a part with no derivative."""
    layout = problem.binding.fixed
    every = range(layout.width)
    columns = tuple(k for name, at in layout.rows.items() if name in names for k in every[at])

    def build() -> _Derivatives | None:
        try:
            return _Derivatives(chain, columns)
        except gradients.NoDerivativeError:
            return None

    derivatives = problem.binding.cached(("forward score", chain, columns), build)
    return None if derivatives is None else ForwardScore(problem, chain, derivatives)
