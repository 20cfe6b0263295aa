"""The IR of ``matrix`` nodes.

All of them come down to inner products of several rows with one vector. A number is a double or a
vector of particles, so a constant matrix is read once for eight particles. BLAS would have to
repack it for each such group, and would bring threads of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from seqmc.models._compiler.backends.ir import DOUBLES, LANES, Value
from seqmc.models._compiler.scalars.matrices import SLACK, ZERO_PIVOT

#: Rows that are multiplied at once. Their sums fit the registers of AVX2 and of NEON.
_BLOCK = 6


class Numbers(NamedTuple):
    """Consecutive doubles, or consecutive vectors."""

    address: Value
    kind: str

    def after(self, count: Value | int) -> Numbers:
        """Skip some numbers."""
        return Numbers(self.address.at(count, self.kind), self.kind)

    def get(self, index: Value, kind: str) -> Value:
        """Read a number, as the given kind."""
        value = self.address.at(index, self.kind).load(self.kind)
        return value if kind == self.kind else value.broadcast()

    def put(self, index: Value, value: Value) -> None:
        """Write a number."""
        self.address.at(index, self.kind).store(value)


def _inner(rows: Sequence[Numbers], x: Numbers, length: Value) -> list[Value]:
    """Return the inner product of each row with ``x``, whose kind the results have."""
    function, start = length.function, length.lift(0)
    sums = [function.variable(function.constant(x.kind, 0.0)) for _ in rows]
    if x.kind == "double":
        # Without particles to fill the lanes, they take consecutive entries.
        start = length & -LANES
        wide = [function.variable(function.constant(DOUBLES, 0.0)) for _ in rows]
        with function.count(length.lift(0), start, LANES) as j:
            factor = x.address.at(j).load(DOUBLES)
            for row, total in zip(rows, wide, strict=True):
                total.store(row.address.at(j).load(DOUBLES).muladd(factor, total.load(DOUBLES)))
        for total, lanes in zip(sums, wide, strict=True):
            total.store(lanes.load(DOUBLES).sum())
    with function.count(start, length) as j:
        factor = x.get(j, x.kind)
        for row, total in zip(rows, sums, strict=True):
            total.store(row.get(j, x.kind).muladd(factor, total.load(x.kind)))
    return [total.load(x.kind) for total in sums]


def _block(first: Value, rows: Value) -> list[Value]:
    """List the rows of a block. Past the matrix's end, its last row is done again."""
    return [(first + k < rows).choose(first + k, rows - 1) for k in range(_BLOCK)]


def _packed_row(a: Numbers, row: Value) -> Numbers:
    return a.after((row * (row + 1)) >> 1)


def product(result: Numbers, a: Numbers, x: Numbers, rows: Value, columns: Value) -> None:
    """Multiply a vector by a matrix."""
    with rows.function.count(rows.lift(0), rows, _BLOCK) as first:
        block = _block(first, rows)
        sums = _inner([a.after(row * columns) for row in block], x, columns)
        for row, total in zip(block, sums, strict=True):
            result.put(row, total)


def sparse_product(result: Numbers, a: Numbers, x: Numbers, rows: Value, indices: Value) -> None:
    """Do the same without the zeros. ``indices`` has where each row starts, then the columns."""
    function = rows.function

    def index(place: Value) -> Value:
        return indices.at(place, "i32").load("i32").cast("sext", "i64")

    with function.count(rows.lift(0), rows) as row:
        total = function.variable(function.constant(x.kind, 0.0))
        with function.count(index(row), index(row + 1)) as k:
            factor = x.get(index(rows + 1 + k), x.kind)
            total.store(a.get(k, x.kind).muladd(factor, total.load(x.kind)))
        result.put(row, total.load(x.kind))


def solve(
    x: Numbers,
    a: Numbers,
    b: Numbers,
    rows: Value,
    divide: Callable[[Value, Value, Value], Value] = lambda rest, pivot, _row: rest / pivot,
) -> None:
    """Solve ``a x = b`` for a packed lower triangle, by forward substitution."""
    function, kind = rows.function, x.kind
    with function.count(rows.lift(0), rows, _BLOCK) as first:
        block = _block(first, rows)
        sums = _inner([_packed_row(a, row) for row in block], x, first)
        for row, total in zip(block, sums, strict=True):
            x.put(row, b.get(row, kind) - total)
        with function.count(first, block[-1] + 1) as row:
            entries, rest = _packed_row(a, row), function.variable(x.get(row, kind))
            with function.count(first, row) as j:
                rest.store((-entries.get(j, kind)).muladd(x.get(j, kind), rest.load(kind)))
            x.put(row, divide(rest.load(kind), entries.get(row, kind), row))


def cholesky(factor: Numbers, a: Numbers, rows: Value, semi_definite: bool) -> None:
    """Factor a packed triangle. Each row of the factor solves a system with those above it."""
    kind = factor.kind
    with rows.function.count(rows.lift(0), rows) as i:
        given, made = _packed_row(a, i), _packed_row(factor, i)
        own = given.get(i, kind)

        def divide(rest: Value, pivot: Value, j: Value) -> Value:
            if not semi_definite:
                return rest / pivot
            vanishes = rest * rest <= _packed_row(a, j).get(j, kind) * SLACK * own
            return (pivot > 0.0).choose(rest / pivot, vanishes.choose(0.0, math.nan))

        solve(made, factor, given, i, divide)
        pivot = own - _inner([made], made, i)[0]
        root = pivot.intrinsic("sqrt")
        if semi_definite:
            otherwise = (pivot >= own * -SLACK).choose(0.0, math.nan)
            made.put(i, (pivot > abs(own) * ZERO_PIVOT).choose(root, otherwise))
        else:
            made.put(i, (pivot > 0.0).choose(root, math.nan))
