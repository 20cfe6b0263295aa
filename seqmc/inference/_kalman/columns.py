"""A Gaussian vector as ``centre + sum(column_j * e_j)``, conditioned by rotating its columns.

The ``e_j`` are independent. Each is flat, or normal with unit variance. Rotating two columns of one
kind, with the means of their ``e_j``, leaves the law as it is. So one column of each kind can be
made to hold all of an entry of the vector, and fixing that entry then fixes one ``e_j``. No
variance is ever subtracted from another, and a flat column is the limit of a long one (Snyder and
Saligari, 1996).

Each entry of a column is carried with the squared size of the terms that it was summed from, by
which a zero is told from a small number in any units.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit

#: What is left of terms that cancel, relative to their size, squared. There is more margin where
#: rounding error would be taken for knowledge: in a flat column, and in a row of the data.
_CANCELLED, _SURELY = 1e-28, 1e-22
#: The kinds of column.
SPENT, NORMAL, FLAT = range(3)
#: The fate of a column that no row determines, but that is stored in a row of a factor.
SAVED = 3


class Columns(NamedTuple):
    """The vector. Rows that are not in use are zero."""

    entries: Any  # (columns, rows)
    sizes: Any  # (columns, rows)
    means: Any  # (columns,), of the e_j
    kinds: Any  # (columns,)
    centre: Any  # (rows,)
    used: Any  # (1,), how many first rows still matter
    observed: Any  # (1,), the row at which the data begin
    fates: Any  # (columns, 2), the row that each has ended in or -1, and its kind then or SAVED


def allocate(columns: int, rows: int) -> Columns:
    """Make room for a vector."""
    entries, sizes = np.zeros((2, columns, rows))
    kinds, used = np.zeros(columns, np.int64), np.array([rows], np.uint64)
    means, fates = np.zeros(columns), np.zeros((columns, 2), np.int64)
    return Columns(entries, sizes, means, kinds, np.zeros(rows), used, np.array([rows]), fates)


@jit()
def clear(vector: Columns) -> None:
    """Remove all columns."""
    vector.used[0] = vector.observed[0] = vector.centre.size
    for j in range(len(vector.kinds)):
        vector.kinds[j], vector.means[j], vector.fates[j, 0] = SPENT, 0.0, -1
        for i in range(vector.centre.size):
            vector.entries[j, i] = vector.sizes[j, i] = 0.0


@jit()
def entry(vector: Columns, j: int, row: int) -> float:
    """Return an entry, having set it to zero if it is only rounding error."""
    share = _SURELY if vector.kinds[j] == FLAT or row >= vector.observed[0] else _CANCELLED
    if vector.entries[j, row] ** 2 <= share * vector.sizes[j, row]:
        vector.entries[j, row] = vector.sizes[j, row] = 0.0
    return float(vector.entries[j, row])


@jit(fastmath={"contract"})
def gather(vector: Columns, row: int, kind: int) -> int:
    """Rotate the columns of a kind until one holds all of a row. Return it, or -1 if none does."""
    entries, sizes, means, pivot = vector.entries, vector.sizes, vector.means, -1
    # The longest columns are first. They come in last, or the others would get their rounding.
    for j in range(len(entries) - 1, -1, -1):
        if vector.kinds[j] != kind or entry(vector, j, row) == 0:
            continue
        if pivot < 0:
            pivot = j
            continue
        length = math.sqrt(entries[pivot, row] ** 2 + entries[j, row] ** 2)
        c, s = entries[pivot, row] / length, entries[j, row] / length
        for i in range(vector.used[0]):
            a, b, u, v = entries[pivot, i], entries[j, i], sizes[pivot, i], sizes[j, i]
            entries[pivot, i], entries[j, i] = c * a + s * b, c * b - s * a
            sizes[pivot, i], sizes[j, i] = c * c * u + s * s * v, c * c * v + s * s * u
        means[pivot], means[j] = c * means[pivot] + s * means[j], c * means[j] - s * means[pivot]
        entries[j, row] = sizes[j, row] = 0.0
    return pivot


@jit()
def eliminate(vector: Columns, row: int) -> tuple[int, int]:
    """Spend the column whose ``e_j`` a row determines. Return it and its kind, or -1 and SPENT.

    No other column has that row afterwards, so ``e_j`` is the row's deviation over its entry.
    """
    entries, sizes = vector.entries, vector.sizes
    flat, normal = gather(vector, row, FLAT), gather(vector, row, NORMAL)
    if flat >= 0 and normal >= 0:
        # A flat variable is as flat with another added to it.
        ratio = entries[normal, row] / entries[flat, row]
        for i in range(vector.used[0]):
            entries[normal, i] -= ratio * entries[flat, i]
            sizes[normal, i] += ratio**2 * sizes[flat, i]
        entries[normal, row] = sizes[normal, row] = 0.0
    pivot = flat if flat >= 0 else normal
    if pivot < 0:
        return pivot, SPENT
    kind, vector.kinds[pivot] = vector.kinds[pivot], SPENT
    vector.fates[pivot, 0], vector.fates[pivot, 1] = row, kind
    return pivot, kind


@jit()
def widest(vector: Columns, top: int, count: int) -> int:
    """Return which of so many rows from ``top`` on has the largest entry in a normal column."""
    row, most = top, 0.0
    for j in range(len(vector.kinds)):
        column = vector.entries[j, top:]
        for i in range(count if vector.kinds[j] == NORMAL else 0):
            if abs(column[i]) > most:
                row, most = top + i, abs(column[i])
    return row


@jit()
def variance(vector: Columns, row: int, kind: int) -> float:
    """Return the sum of a row's squares in the columns of a kind."""
    total = 0.0
    for j in range(len(vector.kinds)):
        if vector.kinds[j] == kind:
            total += entry(vector, j, row) ** 2
    return total


@jit()
def expectation(vector: Columns, row: int) -> float:
    """Return the mean of a row."""
    total = 0.0
    for j in range(len(vector.kinds)):
        if vector.kinds[j] != SPENT:
            total += vector.entries[j, row] * vector.means[j]
    return float(vector.centre[row] + total)
