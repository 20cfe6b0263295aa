"""From the derivatives of the log-likelihood by a function's parts to those by the parameters.

A backward pass sums the first kind. One kernel, the function's graph run backwards, turns them into
the second: at each step for a part that changes with time, and otherwise once.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.problem import Binding
from seqmc.inference._kalman.forms import Linearisation
from seqmc.inference._kalman.matrices import Pattern, padded_zeros, pattern_of
from seqmc.inference._kalman.stage import LOADING, SLOPE, Stage
from seqmc.models._compiler.backends.kernel import LANES, compile_kernel
from seqmc.models._compiler.scalars import gradients, graph, traversal

_WEIGHTS = graph.Buffer(f.OWN, shared=True)


class Sums(NamedTuple):
    """The derivatives by a stage's parts that are not yet handed on, and the kernel for that.

    Only the entries at ``places``, which depend on the parameters, need be right.
    """

    offset: Any  # (outputs,)
    slope: Any  # (outputs, states), padded
    loading: Any  # (outputs, noises)
    noise: Any  # (outputs, outputs), padded; times G, it adds to the loading's
    turned: Any  # A', padded
    pattern: Pattern  # of A'
    places: Any  # (entries, 2)
    ends: Any  # (4,), the entries at which the parts begin and end
    address: int
    weights: Any  # (entries,), what the kernel reads
    output: Any  # (parameters, lanes), what it writes
    columns: Any  # (parameters,), their places in the gradient


class ChainRule:
    """A linear function's parts, differentiated by the named parameters.

    Raises
    ------
    NoDerivativeError
        If that cannot be done exactly.
    """

    def __init__(self, binding: Binding, form: Linearisation, names: Collection[str]) -> None:
        loads = binding.fixed.load(f.PARAMETERS)
        unknowns = [each for name in loads if name in names for each in loads[name].flat]
        moving = traversal.dependents(form.scalars, unknowns)
        rows = np.flatnonzero([scalar in moving for scalar in form.scalars])
        weights = [graph.load(_WEIGHTS, k) for k in range(len(rows))]
        slopes = gradients.pull_back([form.scalars[row] for row in rows], weights, unknowns)
        found = {
            unknown.attr[1]: slope
            for unknown, slope in zip(unknowns, slopes, strict=True)
            if not graph.is_constant(slope, 0)
        }
        stores = [(f.CHILD, row, slope) for row, slope in enumerate(found.values())]
        self.kernel = compile_kernel(stores) if stores else None
        self._columns, self._pattern = np.array(list(found), np.int64), pattern_of(form.present.T)
        rows = rows if stores else rows[:0]
        self._places, self._ends = form.places[rows], np.searchsorted(rows, form.ends)
        self.has_slope = bool(self._ends[SLOPE] < self._ends[SLOPE + 1])

    def sums(self, stage: Stage) -> Sums:
        """Allocate the memory that one backward pass needs."""
        outputs = len(stage.value)
        return Sums(
            np.zeros(outputs),
            padded_zeros(outputs, stage.inputs),
            np.zeros(stage.loading.shape),
            padded_zeros(outputs, outputs),
            padded_zeros(stage.inputs, outputs),
            self._pattern,
            self._places,
            self._ends,
            self.kernel.address if self.kernel else 0,
            np.zeros(len(self._places)),
            np.zeros((len(self._columns), LANES)),
            self._columns,
        )


@jit()
def wants(ends: Any, part: int) -> bool:
    """Tell whether a part depends on the parameters."""
    return bool(ends[part] < ends[part + 1])


@jit()
def is_hurried(varies: Any, ends: Any) -> bool:
    """Tell whether a stage's sums must be handed on at every step."""
    hurried = False
    for part in range(3):
        hurried |= varies[part] and wants(ends, part)
    return hurried


@jit()
def turn_slope(turned: Any, pattern: Pattern, slope: Any) -> None:
    """Set ``A'``, which has that pattern."""
    for j in range(len(turned)):
        for n in range(pattern.starts[j], pattern.starts[j + 1]):
            turned[j, pattern.columns[n]] = slope[pattern.columns[n], j]


@jit(fastmath={"contract", "reassoc"})
def hand_on(
    sums: Sums, varies: Any, turned: Any, frame: Any, gradient: Any, everything: bool
) -> int:
    """Add to the gradient for the parts that change with time, or for all. Return a status.

    ``varies`` and ``turned`` are the stage's.
    """
    if not sums.address:
        return f.DONE
    for part in range(3):
        due = everything or varies[part]
        for n in range(sums.ends[part], sums.ends[part + 1]):
            i, j, weight = sums.places[n, 0], sums.places[n, 1], 0.0
            if due and part == LOADING:
                weight = sums.loading[i, j]
                for k in range(sums.offset.size):
                    weight += sums.noise[i, k] * turned[j, k]
                sums.loading[i, j] = 0.0
            elif due and part == SLOPE:
                weight, sums.slope[i, j] = sums.slope[i, j], 0.0
            elif due:
                weight, sums.offset[i] = sums.offset[i], 0.0
            sums.weights[n] = weight
    if wants(sums.ends, LOADING) and (everything or varies[LOADING]):
        for i in range(sums.noise.shape[0]):
            for j in range(sums.noise.shape[1]):
                sums.noise[i, j] = 0.0
    frame[f.OWN, 0], frame[f.CURRENT, 0] = sums.weights.ctypes.data, sums.output.ctypes.data
    frame[f.CURRENT, 1] = sums.output.shape[1]
    status = call_kernel(sums.address, frame.ctypes.data, 0, 1, 0)
    for n in range(sums.columns.size):
        gradient[sums.columns[n]] += sums.output[n, 0]
    return int(status)
