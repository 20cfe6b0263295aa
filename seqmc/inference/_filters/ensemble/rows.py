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


@intrinsic
def dot(_: Any, a: Any, b: Any, stride: Any) -> Any:
    """Return the inner product of two rows."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        zeros = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), [0.0] * LANES)
        sums = cgutils.alloca_once_value(builder, zeros)
        with _vectors(builder, args[2]) as loop:
            x, y = (builder.load(_place(builder, row, loop.index), align=8) for row in args[:2])
            product = builder.fmul(x, y, flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums), product, flags=_FUSED), sums)
        total = builder.load(sums)
        for distance in (4, 2, 1):
            others = _shuffled(builder, total, [i ^ distance for i in range(LANES)])
            total = builder.fadd(total, others)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(types.int64, types.int64, types.int64), generate


@intrinsic
def add_scaled(_: Any, target: Any, factor: Any, source: Any, stride: Any) -> Any:
    """Add ``factor`` times the row ``source`` to the row ``target``."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        zeros = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), [0.0] * LANES)
        first = builder.insert_element(zeros, args[1], ir.IntType(32)(0))
        factors = _shuffled(builder, first, [0] * LANES)
        with _vectors(builder, args[3]) as loop:
            y, x = (_place(builder, row, loop.index) for row in (args[0], args[2]))
            product = builder.fmul(factors, builder.load(x, align=8), flags=_FUSED)
            total = builder.fadd(builder.load(y, align=8), product, flags=_FUSED)
            builder.store(total, y, align=8)

    return types.none(types.int64, types.float64, types.int64, types.int64), generate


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
