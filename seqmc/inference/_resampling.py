"""Resampling: choose ``n`` ancestors so that particle ``i`` has ``n w_i`` children on average.

Lay the weights end to end on ``[0, n)`` and throw ``n`` sorted points at them. The schemes differ
in the points: ``j + u`` with one uniform ``u`` (systematic), ``j + u_j`` (stratified), or
independent ones (multinomial). Residual resampling first gives each particle ``floor(n w_i)``
children and draws the rest multinomially.

Every scheme counts the points below each particle's left edge, which is the position of its first
child, and writes the particle there. A childless particle is overwritten by the next one. A running
maximum then fills the gaps, and no branch depends on a weight.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit
from seqmc.inference._seeds import uniform
from seqmc.inference._weights import BLOCK, SCALE

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


@jit()
def _mark_strata(ancestors: Any, weights: Any, partial: Any, n: int, seed: Any, one: bool) -> None:
    edge = 1.0 - uniform(seed, 0) if one else 0.0
    for block in range(partial.shape[0]):
        scale = n * partial[block, SCALE]
        for i in range(np.uint64(block * BLOCK), np.uint64(min(n, (block + 1) * BLOCK))):
            first = int(edge)
            if not one:
                first += uniform(seed, first) < edge - first
            ancestors[np.uint64(min(first, n))] = i
            edge += scale * weights[i]


@jit()
def _mark_independent(
    ancestors: Any, weights: Any, partial: Any, n: int, seed: Any, points: Any, residual: bool
) -> None:
    left = n
    if residual:
        for i in range(n):
            left -= int(n * partial[i // BLOCK, SCALE] * weights[i])
    # Cumulated exponential draws, divided by their total, are sorted uniform draws.
    position = 0.0
    for j in range(left + 1):
        position -= math.log(uniform(seed, j))
        points[j] = position
    stretch = position / max(left, 1)
    edge, certain, passed = 0.0, 0, 0
    for i in range(n):
        while passed < left and points[passed] < edge * stretch:
            passed += 1
        ancestors[min(certain + passed, n)] = i
        expected = n * partial[i // BLOCK, SCALE] * weights[i]
        whole = int(expected) if residual else 0
        certain += whole
        edge += expected - whole


@jit()
def resample(
    ancestors: Any, weights: Any, partial: Any, n: int, scheme: int, seed: Any, scratch: Any
) -> None:
    """Fill ``ancestors[:n]``, in rising order, from weights as `_weights.combine` leaves them.

    ``ancestors`` and ``scratch`` need room for ``n + 1`` entries.
    """
    for j in range(n):
        ancestors[j] = 0
    if scheme in (SYSTEMATIC, STRATIFIED):
        _mark_strata(ancestors, weights, partial, n, seed, scheme == SYSTEMATIC)
    else:
        _mark_independent(ancestors, weights, partial, n, seed, scratch, scheme == RESIDUAL)
    # Rounding can leave a sliver past the last edge; it must not go to a particle of weight zero.
    last = n - 1
    while last > 0 and weights[last] * partial[last // BLOCK, SCALE] == 0:
        last -= 1
    parent = 0
    for j in range(n):
        parent = max(parent, ancestors[j])
        ancestors[j] = min(parent, last)
    ancestors[n] = 0
