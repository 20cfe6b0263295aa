"""The log-likelihood of a linear-Gaussian model, with its exact gradient."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._base import history
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._kalman import adjoint, factored_adjoint, memory, recursion
from seqmc.inference._kalman.chain_rule import ChainRule, Sums
from seqmc.inference._kalman.filter import Filter
from seqmc.inference._kalman.forms import Linearisation
from seqmc.inference._kalman.matrices import padded_zeros, whole
from seqmc.inference._kalman.recursion import DONE, FACTORED, NOTED, STEADY, Track
from seqmc.inference._method.fitting import Floats
from seqmc.models._compiler.scalars.gradients import NoDerivativeError


@jit()
def _scores(stages: Any, sums: Any, track: Track, shared: Any, head: Any, table: Any) -> int:
    """Fill the log-likelihoods and gradients of a table's rows, and return how many are done.

    It stops, with the status in the frame, if a kernel raises or ``head`` is too short.
    """
    # Each mention of a large tuple costs LLVM dearly, which is why this is one function.
    (data, frame, notes, back, work, stale), (rows, heights, gradients) = shared, table
    step, length, flats = track.step, len(data), track.flats
    for k in range(len(rows)):
        frame[f.FIXED, 0], heights[k], status = rows[k].ctypes.data, -math.inf, f.SKIPPED
        step[DONE], step[STEADY], step[FACTORED] = 0, 0, stages[0].diffuse > 0
        for which in range(stale.size):
            stale[which] = True
        while status == f.SKIPPED:
            status = f.CANCELLED if step[FACTORED] else f.DONE
            if head is not None:
                status = factored_adjoint.advance(stages, track, data, frame, work, head)
            if status == f.DONE:
                status = recursion.advance(stages, track, data, frame, work, length, notes)
        if status == f.DONE and not flats[(length - 1) % len(flats)]:
            heights[k] = _total(track.log_predictive)
            adjoint.clear(back)
            given = (data, frame, notes, back, track.means, track.covariances, gradients[k])
            for first in range(1, -1, -1):
                steps = (first, length if first else 1, min(step[FACTORED], length))
                status |= adjoint.go_back(
                    stages[first], stages[2], sums[first], sums[2], given, head, steps
                )
        if status in (f.RAISED, f.CANCELLED):
            frame[f.STEP, 0] = status
            return k
    return len(rows)


@jit()
def _total(terms: Any) -> float:
    """Add up with the rounding errors, since a search compares heights in their last digits."""
    total = lost = 0.0
    for term in terms:
        new = total + term
        lost += (total - new) + term if abs(total) >= abs(term) else (term - new) + total
        total = new
    return total + lost if math.isfinite(total) else -math.inf


class GaussianScore:
    """A `Score`. It keeps the covariances of so many ``slots`` steps."""

    def __init__(
        self,
        problem: Problem,
        forms: Sequence[Linearisation],
        rules: Sequence[ChainRule],
        slots: int,
    ) -> None:
        own = self._filter = Filter(forms, np.zeros(0), slots, watched=False)
        own.follow(problem.table())
        self._kernels = [x.kernel for x in forms] + [x.kernel for x in rules if x.kernel]
        # One array marks the parts of all stages as another filter's.
        stale = np.ones((3, 3), dtype=np.bool_)
        self._stages = tuple(x._replace(stale=y) for x, y in zip(own.stages, stale, strict=True))
        self._rules, self._blas = rules, own.blas
        self._sums = self._new_sums()
        size, p = own.work.shape[1], problem.binding.observed.width
        notes = padded_zeros(len(own.data), NOTED + 2 * p, size)
        back = padded_zeros(adjoint.MATRICES, size, size)
        self._shared = (own.data, own.frame, notes, back, own.work, stale.ravel())
        self._head: factored_adjoint.Head | None = None
        if own.flats:
            self._make_room_for_factors()

    def _new_sums(self) -> tuple[Sums, ...]:
        return tuple(x.sums(stage) for x, stage in zip(self._rules, self._stages, strict=True))

    def _make_room_for_factors(self) -> None:
        own = self._filter
        own.make_room_for_factors()
        steps = 2 * len(self._head.flats) if self._head else own.flats + 1
        steps = min(max(steps, own.track.step[FACTORED]), len(own.data))
        self._head = factored_adjoint.allocate(own.stages, steps)

    def __call__(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the log-likelihood and the gradient at each row of parameters."""
        own, rows = self._filter, np.array(rows, dtype=np.float64, order="C")
        left = _, heights, gradients = rows, np.empty(len(rows)), np.zeros(rows.shape)
        with self._blas():
            while True:
                done = _scores(self._stages, self._sums, own.track, self._shared, self._head, left)
                if done == len(left[0]):
                    return heights, gradients
                if own.frame[f.STEP, 0] == f.RAISED:
                    self._sums = self._new_sums()
                    for kernel in self._kernels:
                        kernel.raise_error()
                    raise MemoryError("a kernel found no room for its intermediate values")
                self._make_room_for_factors()
                left = left[0][done:], left[1][done:], left[2][done:]


def _chain_rules(
    binding: Binding, forms: Sequence[Linearisation], names: Collection[str]
) -> list[ChainRule] | None:
    try:
        rules = [ChainRule(binding, form, names) for form in forms]
    except NoDerivativeError:
        return None
    # Python at every step would be slower than differences of machine code.
    pairs = zip(forms, rules, strict=True)
    slow = any(x.kernel and form.kernel.native and not x.kernel.native for form, x in pairs)
    return None if slow else rules


def gaussian_score(
    problem: Problem, forms: Sequence[Linearisation], names: Collection[str]
) -> GaussianScore | None:
    """Return a `Score`, unless an op has no derivative or the steps are too large to keep."""
    binding, steps = problem.binding, len(problem.series)
    rules = binding.cached(
        ("chain rules", frozenset(names)), lambda: _chain_rules(binding, forms, names)
    )
    if rules is None:
        return None
    d, p = binding.states.width, binding.observed.width
    slots = max(steps, 2) if any(rule.has_slope for rule in rules) else 2
    size = 8 * steps * (NOTED + 2 * p) * whole(max(d, p)) + slots * memory.matrix_bytes(d)
    if size > history.BUDGET:
        return None
    memory.check_state(binding, size // memory.matrix_bytes(d))
    return GaussianScore(problem, forms, rules, slots)
