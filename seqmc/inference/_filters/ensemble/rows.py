"""Arithmetic on rows of members, given by address, in whole vectors.

A row is a few vectors long, and Numba's own loops would spend most of it on their ragged ends.
``stride`` is a multiple of the lanes, and the entries past the last member must be zero.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from seqmc._jit import array_at, jit
from seqmc.inference._base.seeds import uniform
from seqmc.models._compiler.backends.ir import LANES

_FUSED = ("contract",)


def _vectors(builder: Any, stride: Any) -> Any:
    return cgutils.for_range(builder, builder.udiv(stride, stride.type(LANES)))


def _place(builder: Any, address: Any, index: Any) -> Any:
    kind = ir.VectorType(ir.DoubleType(), LANES)
    return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    picks = ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
    return builder.shuffle_vector(vector, vector, picks)


def _zeros() -> Any:
    return ir.Constant(ir.VectorType(ir.DoubleType(), LANES), [0.0] * LANES)


def _rows(builder: Any, first: Any, stride: Any, count: int) -> list[Any]:
    return [builder.add(first, builder.mul(stride, stride.type(8 * k))) for k in range(count)]


def _write_dots(builder: Any, first: Any, other: Any, stride: Any, count: int) -> list[Any]:
    rows, found = _rows(builder, first, stride, count), []
    sums = [cgutils.alloca_once_value(builder, _zeros()) for _ in rows]
    with _vectors(builder, stride) as loop:
        y = builder.load(_place(builder, other, loop.index), align=8)
        for row, own in zip(rows, sums, strict=True):
            x = builder.load(_place(builder, row, loop.index), align=8)
            product = builder.fmul(x, y, flags=_FUSED)
            builder.store(builder.fadd(builder.load(own), product, flags=_FUSED), own)
    for own in sums:
        total = builder.load(own)
        for distance in (4, 2, 1):
            others = _shuffled(builder, total, [i ^ distance for i in range(LANES)])
            total = builder.fadd(total, others)
        found.append(builder.extract_element(total, ir.IntType(32)(0)))
    return found


def _write_additions(builder: Any, first: Any, factors: list[Any], other: Any, stride: Any) -> None:
    rows = _rows(builder, first, stride, len(factors))
    singles = [builder.insert_element(_zeros(), each, ir.IntType(32)(0)) for each in factors]
    vectors = [_shuffled(builder, each, [0] * LANES) for each in singles]
    with _vectors(builder, stride) as loop:
        x = builder.load(_place(builder, other, loop.index), align=8)
        for row, factor in zip(rows, vectors, strict=True):
            place, product = _place(builder, row, loop.index), builder.fmul(factor, x, flags=_FUSED)
            total = builder.fadd(builder.load(place, align=8), product, flags=_FUSED)
            builder.store(total, place, align=8)


@intrinsic
def dot(_: Any, a: Any, b: Any, stride: Any) -> Any:
    """Return the inner product of two rows."""
    signature = types.float64(types.int64, types.int64, types.int64)
    return signature, lambda _c, builder, _s, args: _write_dots(
        builder, args[0], args[1], args[2], 1
    )[0]


@intrinsic
def add_scaled(_: Any, target: Any, factor: Any, source: Any, stride: Any) -> Any:
    """Add ``factor`` times the row ``source`` to the row ``target``."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        _write_additions(builder, args[0], [args[1]], args[2], args[3])

    return types.none(types.int64, types.float64, types.int64, types.int64), generate


@intrinsic
def four_dots(_: Any, first: Any, other: Any, stride: Any) -> Any:
    """Do as `dot` for four rows in a row, whose sums then do not wait for one another."""
    four = types.UniTuple(types.float64, 4)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, four, _write_dots(builder, args[0], args[1], args[2], 4))

    return four(types.int64, types.int64, types.int64), generate


@intrinsic
def add_to_four(_: Any, first: Any, gain: Any, factors: Any, source: Any, stride: Any) -> Any:
    """Do as `add_scaled` for four rows in a row, with ``gain`` times each of the factors."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        scaled = [builder.fmul(args[1], each) for each in cgutils.unpack_tuple(builder, args[2])]
        _write_additions(builder, args[0], scaled, args[3], args[4])

    return types.none(types.int64, types.float64, factors, types.int64, types.int64), generate


@jit()
def fill(address: int, value: float, count: int) -> None:
    """Set so many numbers from an address on."""
    numbers = array_at(address, count, np.float64)
    for i in range(count):
        numbers[i] = value


@jit()
def copy(target: int, source: int, count: int) -> None:
    """Copy so many numbers."""
    new, old = array_at(target, count, np.float64), array_at(source, count, np.float64)
    for i in range(count):
        new[i] = old[i]


@jit()
def centre(target: int, source: int, ones: int, n: int, stride: int) -> float:
    """Write a row's deviations from its mean, and return the mean. ``ones`` marks the members."""
    mean = dot(source, ones, stride) / n
    copy(target, source, stride)
    add_scaled(target, -mean, ones, stride)
    # Rows are multiplied by these without being centred, so even rounding must sum to nothing.
    add_scaled(target, -dot(target, ones, stride) / n, ones, stride)
    return float(mean)


@jit()
def shuffle(order: Any, seed: Any) -> None:
    """Write a random permutation."""
    for i in range(len(order)):
        j = int(uniform(seed, i) * (i + 1))
        order[i] = order[j]
        order[j] = i


@jit()
def confine(row: Any, lower: float, upper: float, whole: float, seed: Any) -> int:
    """Reflect members into their bounds and round counts at random. Count those that were out."""
    outside = 0
    for i in range(len(row)):
        value = row[i]
        outside += value < lower - whole or value > upper
        if whole:
            value = max(math.floor(value + uniform(seed, i)), lower)
        elif value < lower or value > upper:
            value = 2 * lower - value if value < lower else 2 * upper - value
            value = value if lower < value < upper else (lower + upper) / 2
        row[i] = value
    return outside
