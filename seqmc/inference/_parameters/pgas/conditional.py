"""The conditional filter of particle Gibbs, as pieces of the SMC loop.

Particle 0 holds the reference path ``x'``. The others are those of a bootstrap filter with
multinomial resampling at every step. The reference draws an ancestor too, with probability::

    P(a_t = i)  proportional to  w_{t-1}^i  p(x'_t | x_{t-1}^i, theta)

Where that density does not exist it keeps its own ancestor, which is as exact but mixes slowly.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc._jit import array_at, call_kernel
from seqmc.inference._base import frame as f
from seqmc.inference._base.model_step import propagate, step_scope
from seqmc.inference._base.problem import Binding, weighted
from seqmc.inference._base.seeds import uniform
from seqmc.inference._filters.resample_move import moves
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.resampling import pick
from seqmc.inference._loop.view import RunView
from seqmc.models._compiler.backends.kernel import Kernel, padded
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer
from seqmc.models._program.layout import Layout, Store

(
    _REFERENCE,  # the reference path (time, rows); the second entry is the rows
    _HERE,  # its row for this step, from the second step on
    _HELD,  # 1 for the particle that holds it, else 0
    _ANCESTRY,  # the kernel that weighs the reference's ancestors, or 0
) = range(f.OWN, f.OWN + 4)


def _layout(binding: Binding) -> Layout:
    return Layout(binding.states.shapes | {"/held": ()})


def _propose(binding: Binding, first: bool) -> list[Store]:
    _, scope = propagate(binding, first)
    held = graph.load(Buffer(_HELD), 0)
    reference = binding.states.load(Buffer(_REFERENCE if first else _HERE, shared=True))
    for name, value in reference.items():
        scope[name] = graph.elementwise(lambda a, b: graph.select(held, a, b), value, scope[name])
    log_weight = binding.log_likelihood(scope)
    return weighted(_layout(binding), scope | {"/held": graph.tensor([held], ())}, log_weight)


def _ancestry(binding: Binding) -> Kernel | None:
    """Compile the log weights of the reference's ancestors, if the transition has a density."""

    def build() -> list[Store]:
        block, scope = step_scope(binding, False)
        scope |= binding.states.load(Buffer(f.PREVIOUS))
        density = block.log_density(scope, binding.states.load(Buffer(_HERE, shared=True)))
        return [(f.WEIGHT, 0, graph.load(Buffer(f.LOG_WEIGHTS), 0) + density)]

    try:
        moves.require_density(binding.program.transition)
        return binding.kernel("pgas ancestry", build) if moves.reach(binding) == 1 else None
    except ModelError:
        return None


@NumbaPiece
def _resample(address: int, start: int, stop: int, seed: Any) -> int:
    frame = frame_at(address)
    frame[_HERE, 0] = frame[_REFERENCE, 0] + 8 * frame[f.STEP, 0] * frame[_REFERENCE, 1]
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    # The particles are one block, so these weights are on one scale.
    weights = array_at(frame[f.WEIGHTS, 0], stop, np.float64)
    edges, total = array_at(frame[f.INCREMENT, 0], stop, np.float64), 0.0
    for i in range(stop):
        total += weights[i]
        edges[i] = total
    ancestors[0] = 0
    for i in range(1, stop):
        ancestors[i] = pick(edges, uniform(seed, i))
    if frame[_ANCESTRY, 0] == 0:
        return f.DONE

    status = call_kernel(frame[_ANCESTRY, 0], address, 0, stop, seed)
    if status:
        return status
    peak, total = -np.inf, 0.0
    for i in range(stop):
        peak = max(peak, edges[i])
    if not math.isfinite(peak):
        return f.INVALID
    for i in range(stop):
        total += math.exp(edges[i] - peak) if edges[i] > -np.inf else 0.0
        edges[i] = total
    ancestors[0] = pick(edges, uniform(seed, stop))
    return f.DONE


class ConditionalPlan(Plan):
    """Filters that each keep one path alive. A particle's last row says whether it is that path."""

    def __init__(self, binding: Binding, particles: int) -> None:
        self.ancestry = binding.cached("pgas ancestry or none", lambda: _ancestry(binding))
        super().__init__(
            _layout(binding),
            {
                f.INITIAL: binding.kernel("pgas initial", lambda: _propose(binding, True)),
                f.PROPOSE: binding.kernel("pgas", lambda: _propose(binding, False)),
                f.RESAMPLE: _resample,
            },
            whole=frozenset({f.RESAMPLE}),
            helpers=[self.ancestry] if self.ancestry else [],
            summarised=0,
            block=padded(particles),
        )

    def attach(self, run: RunView) -> None:
        rows = self.layout.width - 1
        #: (filter, time, row), to be filled before each sweep.
        self.reference: NDArray[np.float64] = np.zeros((run.count, len(run.data), rows))
        self._held = np.eye(1, run.stride)
        run.point_each(_REFERENCE, self.reference, rows)
        run.point(_HELD, self._held, run.stride)
        run.point(_ANCESTRY, self.ancestry.address if self.ancestry else 0)

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        if status == f.COLLAPSED:
            return "the path that the chain holds has lost its density, probably to an overflow"
        return None
