"""Products and solves on the leading blocks of matrices whose rows are padded to whole octets.

Each row of a result is a weighted sum of rows, so small matrices need no loop over single numbers
and the zeros of a left factor can be skipped. Large ones go to BLAS, which sees every matrix
transposed. The padding holds rubbish, which never reaches the other columns.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._kalman.native import (
    WIDTH,
    add_scaled,
    dgemm,
    dpotrf,
    dtrsm,
    load_octet,
    store_octet,
    turn_block,
    zeros,
)

#: The size from which BLAS is faster, unless a matrix has fewer than one entry in `_SPARSE`.
LARGE, _SPARSE = 40, 8
#: The flags of a product's form: ``a.T`` stands for ``a``, and the result is known to be symmetric.
PLAIN, TURNED, SYMMETRIC = 0, 1, 2
_BAND = 64
_AS_IS, _TURNED, _RIGHT, _UPPER = map(ord, "NTRU")


class Pattern(NamedTuple):
    """Row ``i`` of a matrix is zero outside ``columns[starts[i] : starts[i + 1]]``."""

    starts: Any
    columns: Any


def pattern_of(present: NDArray[np.bool_]) -> Pattern:
    """Return the pattern of a matrix that is zero where ``present`` is false."""
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return Pattern(starts.astype(np.uint64), np.nonzero(present)[1].astype(np.uint64))


def whole(size: int) -> int:
    """Round a size up to whole octets."""
    return -(-size // WIDTH) * WIDTH


def padded_zeros(*shape: int) -> NDArray[np.float64]:
    """Allocate matrices with padded rows. Each octet lies in one line of the cache."""
    shape = (*shape[:-1], whole(shape[-1]))
    memory = np.zeros(math.prod(shape) + WIDTH)
    first = -memory.ctypes.data // 8 % WIDTH
    return memory[first : first + math.prod(shape)].reshape(shape)


@jit()
def copy(out: Any, a: Any, rows: int, columns: int) -> None:
    """Set ``out = a``."""
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store_octet(out, i, j, load_octet(a, i, j))


@jit()
def transpose(out: Any, a: Any, rows: int, columns: int) -> None:
    """Set ``out = a.T``, for ``a`` of that size. Both have whole octets of rows too."""
    for i in range(0, rows, WIDTH):
        for j in range(0, columns, WIDTH):
            turn_block(out, a, i, j)


@jit()
def _blas_product(out: Any, a: Any, b: Any, shape: Any, add: float, form: int) -> None:
    rows, inner, columns = shape
    weight, keep, band = add or 1.0, 1.0 if add else 0.0, _BAND if form & SYMMETRIC else rows
    # Of a symmetric result, each band of rows is computed only up to the diagonal.
    for top in range(0, rows, band):
        height = min(band, rows - top)
        width = top + height if form & SYMMETRIC else columns
        letter, left = (_TURNED, a[0][top:]) if form & TURNED else (_AS_IS, a[top][:])
        factors = (b, b.shape[1], left, a.shape[1])
        dgemm(
            (_AS_IS, letter, width, height, inner, weight, *factors, keep, out[top], out.shape[1])
        )
    for top in range(0, rows if form & SYMMETRIC else 0, WIDTH):
        for j in range(top + 1, rows):
            for i in range(top, min(top + WIDTH, j)):
                out[i, j] = out[j, i]


@jit()
def multiply(out: Any, a: Any, b: Any, shape: Any, add: float, form: int) -> None:
    """Set ``out = a @ b``, or add ``add`` times that if it is not 0.

    ``shape`` holds the product's rows, the length of its sums, and its columns.
    """
    (rows, inner, columns), turned = shape, form & TURNED
    if max(rows, inner) >= LARGE and min(rows, inner, columns) > 1:
        _blas_product(out, a, b, shape, add, form)
        return
    for j in range(0, columns, WIDTH):
        if inner == 1 and add:
            # A single observation, whose short sums would be all overhead.
            row = add_scaled(zeros(), add, load_octet(b, 0, j))
            for i in range(rows):
                weight = a[0, i] if turned else a[i, 0]
                store_octet(out, i, j, add_scaled(load_octet(out, i, j), weight, row))
            continue
        for i in range(rows):
            total = zeros()
            for k in range(inner):
                total = add_scaled(total, a[k, i] if turned else a[i, k], load_octet(b, k, j))
            store_octet(out, i, j, add_scaled(load_octet(out, i, j), add, total) if add else total)


@jit()
def multiply_sparse(out: Any, a: Any, pattern: Pattern, b: Any, shape: Any, form: int) -> None:
    """Set ``out = a @ b``, for ``a`` with that pattern."""
    (rows, inner, columns), starts, places = shape, pattern.starts, pattern.columns
    if inner >= LARGE and _SPARSE * len(places) > rows * inner and min(rows, columns) > 1:
        _blas_product(out, a, b, shape, 0.0, form)
        return
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            total = zeros()
            for n in range(starts[i], starts[i + 1]):
                total = add_scaled(total, a[i, places[n]], load_octet(b, places[n], j))
            store_octet(out, i, j, total)


@jit(fastmath={"contract", "reassoc"})
def sparse_dot(a: Any, pattern: Any, i: int, vector: Any) -> float:
    """Multiply a row of a matrix with that pattern by a vector."""
    total, starts, columns = 0.0, pattern.starts, pattern.columns
    for n in range(starts[i], starts[i + 1]):
        total += a[i, columns[n]] * vector[columns[n]]
    return total


@jit()
def symmetric_sum(out: Any, a: Any, b: Any, room: Any, size: int) -> None:
    """Set ``out = (a + a.T) / 2 + b``."""
    transpose(room, a, size, size)
    for i in range(size):
        for j in range(0, size, WIDTH):
            both = add_scaled(load_octet(a, i, j), 1.0, load_octet(room, i, j))
            store_octet(out, i, j, add_scaled(load_octet(b, i, j), 0.5, both))


@jit(fastmath={"contract"})
def factorise(factor: Any, a: Any, size: int, least: float) -> int:
    """Write the lower Cholesky factor of ``a``, and count its zero pivots.

    A pivot counts as zero up to ``least`` times its diagonal entry, and its column is then zero.
    """
    if size >= LARGE:
        copy(factor, a, size, size)
        regular = dpotrf((_UPPER, size, factor, factor.shape[1], 0)) == 0
        for j in range(size):
            regular &= factor[j, j] ** 2 > least * a[j, j]
            for i in range(j + 1, size):
                factor[j, i] = 0.0
        if regular:
            return 0
    deficiency = 0
    for j in range(size):
        pivot = a[j, j]
        for k in range(j):
            pivot -= factor[j, k] ** 2
        regular = pivot > least * abs(a[j, j])
        deficiency += not regular
        factor[j, j] = math.sqrt(pivot) if regular else 0.0
        scale = 1 / factor[j, j] if regular else 0.0
        for i in range(j + 1, size):
            entry = a[i, j]
            for k in range(j if regular else 0):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j], factor[j, i] = entry * scale, 0.0
    return deficiency


@jit(fastmath={"contract", "reassoc"})
def reveal(root: Any, a: Any, scale: Any, least: float, order: Any, left: Any) -> int:
    """Write a root of a matrix that may be all but singular, and return its rank.

    Each column takes the row with most variance left, as a share of the diagonal of ``scale``,
    until none has more than ``least``. Without that choice a small pivot would spoil the later
    ones. The rows ``order`` of the root are lower triangular. ``left`` is room for a vector.
    """
    size, rank = np.uint64(len(order)), np.uint64(0)
    for i in range(size):
        order[i], left[i] = i, a[i, i]
        for j in range(0, len(order), WIDTH):
            store_octet(root, np.int64(i), j, zeros())
    for j in range(size):
        best, most = size, least
        for n in range(j, size):
            if left[order[n]] > most * scale[order[n], order[n]] > 0:
                best, most = np.uint64(n), left[order[n]] / scale[order[n], order[n]]
        if best == size:
            break
        row, rank = order[best], j + np.uint64(1)
        order[j], order[best], pivot = row, order[j], math.sqrt(left[row])
        root[row, j] = pivot
        for n in range(rank, size):
            i = order[n]
            entry = a[row, i]
            for k in range(j):
                entry -= root[i, k] * root[row, k]
            root[i, j] = entry / pivot
            left[i] -= root[i, j] ** 2
    return np.int64(rank)  # type: ignore[return-value]


@jit()
def copy_rows(out: Any, a: Any, order: Any, rank: int, back: bool) -> None:
    """Bring the first ``rank`` rows of ``order`` to the top, or ``back``, with zeros between."""
    for n in range(len(order) if back else rank):
        target, source = (np.int64(order[n]), n) if back else (n, np.int64(order[n]))
        for j in range(0, len(order), WIDTH):
            store_octet(out, target, j, load_octet(a, source, j) if n < rank else zeros())


@jit()
def solve(factor: Any, x: Any, size: int, columns: int, turned: bool) -> None:
    """Overwrite ``x`` with ``L^-1 x``, or ``L^-T x``. A zero pivot gives a row of zeros."""
    regular = size >= LARGE
    for i in range(size if regular else 0):
        regular &= factor[i, i] != 0
    if regular:
        form, stride = _TURNED if turned else _AS_IS, factor.shape[1]
        dtrsm((_RIGHT, _UPPER, form, _AS_IS, columns, size, 1.0, factor, stride, x, x.shape[1]))
        return
    for step in range(size):
        i = size - 1 - step if turned else step
        scale = 1 / factor[i, i] if factor[i, i] != 0 else 0.0
        for j in range(0, columns, WIDTH):
            total = load_octet(x, i, j)
            for done in range(step):
                k = np.uint64(size - 1 - done if turned else done)
                weight = factor[k, np.uint64(i)] if turned else factor[np.uint64(i), k]
                total = add_scaled(total, -weight, load_octet(x, k, j))
            store_octet(x, i, j, add_scaled(zeros(), scale, total))
