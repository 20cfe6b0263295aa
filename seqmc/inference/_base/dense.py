"""Small dense matrix operations in place, where a call to BLAS would cost more than the work."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit

#: A pivot this small, relative to its diagonal entry, is rounding error.
_SINGULAR = 1e-14


@jit(fastmath={"contract"})
def add_outer(out: Any, a: Any, b: Any, rows: int, columns: int, inner: int, keep: float) -> None:
    """Set ``out = a @ b.T`` on the leading block of that size, adding ``keep * out`` if not 0."""
    # Four sums at a time do not wait for one another. At an odd edge, two of them coincide.
    for top in range(0, rows, 2):
        i, p = np.uint64(top), np.uint64(min(top + 1, rows - 1))
        for left in range(0, columns, 2):
            j, q = np.uint64(left), np.uint64(min(left + 1, columns - 1))
            ij = iq = pj = pq = 0.0
            if keep:
                ij, iq = keep * out[i, j], keep * out[i, q]
                pj, pq = keep * out[p, j], keep * out[p, q]
            for k in range(inner):
                ij += a[i, k] * b[j, k]
                iq += a[i, k] * b[q, k]
                pj += a[p, k] * b[j, k]
                pq += a[p, k] * b[q, k]
            out[i, j], out[i, q], out[p, j], out[p, q] = ij, iq, pj, pq


@jit()
def cholesky(a: Any, size: int) -> int:
    """Overwrite the leading block's lower triangle with its factor; count the zero pivots."""
    deficiency = 0
    for j in range(size):
        pivot = a[j, j]
        for k in range(j):
            pivot -= a[j, k] * a[j, k]
        singular = not pivot > _SINGULAR * a[j, j]
        deficiency += singular
        a[j, j] = 0.0 if singular else math.sqrt(pivot)
        for i in range(j + 1, size):
            entry = a[i, j]
            for k in range(j):
                entry -= a[i, k] * a[j, k]
            a[i, j] = 0.0 if singular else entry / a[j, j]
    return deficiency


@jit()
def solve_lower(factor: Any, x: Any, size: int, transposed: bool) -> None:
    """Overwrite ``x`` with ``L^-1 x`` or ``L^-T x``; a zero pivot gives a zero entry."""
    for step in range(size):
        i = size - 1 - step if transposed else step
        entry = x[i]
        for k in range(i + 1, size) if transposed else range(0, i):  # noqa: PIE808
            entry -= (factor[k, i] if transposed else factor[i, k]) * x[k]
        x[i] = entry / factor[i, i] if factor[i, i] != 0 else 0.0
