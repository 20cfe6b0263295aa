"""Resampling: choose ``n`` ancestors so that particle ``i`` has ``n w_i`` children on average.

Lay the weights end to end on ``[0, n)`` and throw ``n`` sorted points at them. The schemes differ
in the points: ``j + u`` with one uniform ``u`` (systematic), ``j + u_j`` (stratified), or
independent ones (multinomial). Residual resampling first gives each particle ``floor(n w_i)``
children and draws the rest multinomially.

A resampler is a piece that fills ANCESTORS, in rising order, from WEIGHTS and PARTIAL. Unlike other
pieces it gets the same seed for every block.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import uniform
from seqmc.inference._loop.passes import Pass, block_pass, larger, running, shuffled
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.plan import BLOCK, Piece
from seqmc.inference._loop.weights import LEFT, RIGHT, SCALE
from seqmc.models._compiler.backends import random_streams
from seqmc.models._compiler.backends.ir import DOUBLES, INDICES, LANES, Value

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
_LAST = [LANES - 1] * LANES


@block_pass
def _in_strata(code: Pass, shared: bool) -> None:
    """Resample systematically or by strata, with no branch that depends on a weight.

    The number of points below a particle's left edge is the position of its first child. Each
    particle is written there, where the next overwrites it if it has none, and a running maximum
    fills the gaps. A block touches only the positions of its own children.
    """
    function, sums, seed = code.function, code.sums(), code.seed.broadcast()
    ancestors, weights, n = code.address(f.ANCESTORS), code.address(f.WEIGHTS), code.number(f.STEP)
    common = random_streams.hashed_uniform(seed, seed.lift(0))

    def points_below(edge: Value) -> Value:
        whole = edge.cast("fptosi", "i32")
        u = common if shared else random_streams.hashed_uniform(seed, whole.cast("sext", "i64"))
        return whole + (u < edge - whole.cast("sitofp", "double")).cast("zext", "i32")

    scale, left, right = (
        (sums.at(column).load("double") * n.cast("sitofp", "double")).broadcast()
        for column in (SCALE, LEFT, RIGHT)
    )
    ends = points_below(right)
    first, end = (each.lane(0).cast("sext", "i64") for each in (points_below(left), ends))
    whole_groups = end - ((end - first) & (LANES - 1))
    function.external(
        "void",
        "llvm.memset.p0.i64",
        ancestors.at(first, "i32"),
        function.constant("i8", 0),
        4 * (end - first),
        function.constant("i1", 0),
    )

    # Particles with no weight or no room go to a spare entry, on a cache line of its own.
    spare, edges = (n + 3 * LANES).cast("trunc", "i32").broadcast(), function.variable(left)
    positions = function.allocate(INDICES, BLOCK // LANES)
    with code.groups() as i:
        weight, edge = weights.at(i).load(DOUBLES) * scale, edges.load(DOUBLES)
        reach = running(weight, Value.__add__)
        position = points_below(edge + shuffled(reach, list(range(-1, LANES - 1))))
        position = ((weight > 0) & (position < ends)).choose(position, spare)
        positions.at(i - code.start, "i32").store(position)
        edges.store(edge + shuffled(reach, _LAST))
    with code.groups() as i:
        for offset in range(LANES):
            position = positions.at(i - code.start + offset, "i32").load("i32")
            ancestors.at(position, "i32").store((i + offset).cast("trunc", "i32"))

    parents = code.variable(INDICES, 0)
    with function.count(first, whole_groups, LANES) as j:
        marks, parent = running(ancestors.at(j, "i32").load(INDICES), larger), parents.load(INDICES)
        ancestors.at(j, "i32").store(larger(marks, parent))
        parents.store(larger(shuffled(marks, _LAST), parent))
    last = function.variable(parents.load(INDICES).lane(0))
    with function.count(whole_groups, end) as j:
        last.store(larger(ancestors.at(j, "i32").load("i32"), last.load("i32")))
        ancestors.at(j, "i32").store(last.load("i32"))


@jit()
def pick(edges: NDArray[np.float64], u: float) -> int:
    """Return the first index whose cumulative weight exceeds the share ``u`` of the total."""
    point, low, size = u * edges[edges.size - 1], 0, edges.size
    while size > 1:
        half = size >> 1
        low += half * (edges[np.uint64(low + half - 1)] <= point)
        size -= half
    return low


@jit()
def _independently(address: int, n: int, seed: Any, residual: bool) -> int:
    frame = frame_at(address)
    block, columns = frame[f.BLOCKS, 0], frame[f.PARTIAL, 1]
    partial = array_at(frame[f.PARTIAL, 0], (-(-n // block), columns), np.float64)
    weights = array_at(frame[f.WEIGHTS, 0], n, np.float64)
    ancestors = array_at(frame[f.ANCESTORS, 0], n, np.int32)
    points = array_at(frame[f.INCREMENT, 0], n, np.float64)
    left, last = n, 0
    for i in range(n):
        # Without the nudge, n times 1/n can round to just under one child.
        weights[i] *= n * partial[i // block, SCALE] * (1 + 1e-14)
        left -= int(weights[i]) if residual else 0
        last = i if weights[i] > 0 else last
    # Cumulated exponential draws, divided by their total, are sorted uniform draws.
    position = 0.0
    for j in range(left):
        position = points[j] = position - math.log(uniform(seed, j))
    stretch = (position - math.log(uniform(seed, left))) / max(left, 1)
    edge, child, passed = 0.0, 0, 0
    for i in range(last + 1):
        count = int(weights[i]) if residual else 0
        edge += weights[i] - count
        # Rounding can leave a sliver past the last edge.
        while passed < left and (points[passed] < edge * stretch or i == last):
            passed, count = passed + 1, count + 1
        for _ in range(min(count, n - child)):
            ancestors[child] = i
            child += 1
    return f.DONE


@NumbaPiece
def _multinomial(frame: int, start: int, stop: int, seed: Any) -> int:
    return int(_independently(frame, stop, seed, stop < 0))


@NumbaPiece
def _residual(frame: int, start: int, stop: int, seed: Any) -> int:
    return int(_independently(frame, stop, seed, stop > 0))


def resampler(scheme: str) -> tuple[Piece, bool]:
    """Return a scheme's piece, and whether it takes all particles in one call."""
    if scheme in ("systematic", "stratified"):
        return _in_strata(scheme == "systematic"), False
    return _residual if scheme == "residual" else _multinomial, True
