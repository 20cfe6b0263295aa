"""Small dense matrix operations in place, where a call to BLAS would cost more than the work."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit

#: A pivot this small, relative to its diagonal entry, is rounding error.
_SINGULAR = 1e-14


@jit(fastmath={"reassoc", "contract"})
def add_outer(out: Any, a: Any, b: Any, rows: int, columns: int, inner: int, keep: float) -> None:
    """Set ``out = a @ b.T`` on the leading block of that size, adding ``keep * out`` if not 0."""
    for i in range(rows):
        for j in range(columns):
            total = keep * out[i, j] if keep else 0.0
            for k in range(inner):
                total += a[i, k] * b[j, k]
            out[i, j] = total


@jit()
def symmetrise(a: Any, size: int) -> None:
    """Average the leading block with its transpose."""
    for i in range(size):
        for j in range(i):
            a[i, j] = a[j, i] = 0.5 * (a[i, j] + a[j, i])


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


def square_root(covariance: Any) -> Any:
    """Return ``G`` with ``G @ G.T`` equal to each covariance, which may be singular."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe.swapaxes(-1, -2))
    return scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def pseudo_inverse(covariance: Any) -> Any:
    """Return a generalised inverse of each covariance, whatever the units of its components."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    safe = np.where(scale > 0, scale, 1)
    both = safe * safe.swapaxes(-1, -2)
    return np.linalg.pinv(covariance / both, _SINGULAR * covariance.shape[-1], True) / both
