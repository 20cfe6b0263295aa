"""Linear algebra on tensors of scalars, unrolled so that constant zeros cost nothing."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, Tensor, apply, check, is_constant, select
from seqmc.models._compiler.scalars.stable import all_of
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic, settle

POSITIVE_DEFINITE = "the matrix is positive definite"
SEMI_DEFINITE = "the covariance is positive semi-definite"
INVERTIBLE = "the matrix is invertible"

#: A pivot below this share of its diagonal entry is rounding error.
_ZERO_PIVOT = 1e-14
#: How far below zero rounding may take a pivot, as a share of its diagonal entry.
_SLACK = 1e-9

#: For a product ``L @ L.T``, its last node and the triangular ``L``.
_factors: weakref.WeakKeyDictionary[Node, Tensor] = weakref.WeakKeyDictionary()


def nonzero(a: Tensor) -> Tensor:
    """Return a boolean array that is false at the constant zeros."""
    return np.asarray(a != 0, dtype=bool)


def _is_lower(a: Tensor) -> bool:
    return not np.triu(nonzero(a), 1).any()


def _square(a: Any) -> Tensor:
    matrix = as_objects(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"a square matrix is needed, not one of shape {matrix.shape}")
    return matrix


def _inner(u: Tensor, v: Tensor) -> Any:
    return graph.total(a * b for a, b in zip(u, v, strict=True) if a != 0 and b != 0)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return graph.tensor((_inner(u, v) for u in a for v in b.T), (len(a), b.shape[1]))


def _last_node(a: Tensor) -> Node | None:
    return next((each for each in a.diagonal()[::-1] if isinstance(each, Node)), None)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Multiply two matrices."""
    if a.shape[1] != b.shape[0]:
        raise ValueError("the inner lengths of a matrix product differ")
    a, b = as_objects(a), as_objects(b)
    result = _product(a, b)
    if a.shape == b.shape and (a == b.T).all() and _is_lower(a):
        key = _last_node(result)
        if key is not None:
            _factors[key] = a
    return result


def _known_factor(a: Tensor) -> Tensor | None:
    """Return the Cholesky factor if ``a`` was made from it, as ``MvNormal(chol=...)`` does."""
    key = _last_node(a)
    factor = None if key is None else _factors.get(key)
    if factor is None or factor.shape != a.shape or not (_product(factor, factor.T) == a).all():
        return None
    signs = graph.tensor(select(apply("lt", each, 0), -1, 1) for each in factor.diagonal())
    result = factor * signs
    np.fill_diagonal(result, [apply("abs", each) for each in factor.diagonal()])
    return result


def _constant_factor(a: Tensor) -> Tensor | None:
    """Factor a constant matrix that is clearly positive definite."""
    values = settle(a)
    if is_symbolic(values):
        return None
    try:
        factor = np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        return None
    clear = (factor.diagonal() ** 2 > _ZERO_PIVOT * values.diagonal()).all()
    return as_objects(factor) if clear else None


def _residuals(a: Tensor, factor: Tensor, j: int) -> list[Any]:
    return [a[i, j] - _inner(factor[i, :j], factor[j, :j]) for i in range(j, len(a))]


def _over(a: Any, b: Any) -> Any:
    return 0.0 if is_constant(a, 0) else apply("div", a, b)


def cholesky(a: Tensor) -> Tensor:
    """Return the lower Cholesky factor; it holds NaN unless ``a`` is positive definite."""
    a = _square(a)
    if (factor := _constant_factor(a)) is not None:
        return factor
    if (factor := _known_factor(a)) is not None:
        roots = [check(each, apply("lt", 0, each), POSITIVE_DEFINITE) for each in factor.diagonal()]
        np.fill_diagonal(factor, roots)
        return factor
    factor = as_objects(np.zeros(a.shape))
    for j in range(len(a)):
        pivot, *below = _residuals(a, factor, j)
        root = apply("sqrt", check(pivot, apply("lt", 0, pivot), POSITIVE_DEFINITE))
        factor[j:, j] = [root, *(_over(each, root) for each in below)]
    return factor


def cholesky_psd(a: Tensor) -> Tensor:
    """Return a lower factor with a zero column for each zero pivot; NaN if ``a`` is indefinite."""
    a = _square(a)
    if (factor := _constant_factor(a)) is not None or (factor := _known_factor(a)) is not None:
        return factor
    factor = as_objects(np.zeros(a.shape))
    for j in range(len(a)):
        pivot, *below = _residuals(a, factor, j)
        if pivot is a[j, j] and all(is_constant(each, 0) for each in below):
            factor[j, j] = apply("sqrt", check(pivot, apply("le", 0, pivot), SEMI_DEFINITE))
            continue
        positive = apply("lt", _ZERO_PIVOT * apply("abs", a[j, j]), pivot)
        slack = _SLACK * a[j, j]
        vanishes = all_of(
            apply("le", each * each, slack * a[i, i])
            for i, each in enumerate(below, j + 1)
            if not is_constant(each, 0)
        )
        valid = apply("or", positive, apply("and", apply("le", -slack, pivot), vanishes))
        root = apply("sqrt", check(select(positive, pivot, 0), valid, SEMI_DEFINITE))
        factor[j:, j] = [root, *(select(positive, _over(each, root), 0) for each in below)]
    return factor


def _right_side(a: Tensor, b: Any) -> Tensor:
    columns = as_objects(b)
    if columns.ndim not in (1, 2) or len(columns) != len(a):
        raise ValueError(f"cannot solve a {a.shape} system for a right side of {columns.shape}")
    return columns[:, None] if columns.ndim == 1 else columns


def solve_triangular(a: Tensor, b: Tensor, lower: bool = True) -> Tensor:
    """Solve ``a @ x = b`` for a vector or matrix ``b``, reading one triangle of ``a``."""
    a = _square(a)
    x = _right_side(a, b)
    if not lower:
        return solve_triangular(a[::-1, ::-1], x[::-1])[::-1].reshape(np.shape(b))
    for i, k in np.ndindex(x.shape):
        x[i, k] = _over(x[i, k] - _inner(a[i, :i], x[:i, k]), a[i, i])
    return x.reshape(np.shape(b))


def _eliminate(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Any]:
    """Make ``a`` upper triangular by row operations on ``a`` and ``b``; give the swaps' sign."""
    n = len(a)
    rows = np.concatenate([a, b], axis=1)
    sign: Any = 1.0
    for j in range(n):
        below = [i for i in range(j + 1, n) if not is_constant(rows[i, j], 0)]
        for i in below:
            swap = apply("lt", apply("abs", rows[j, j]), apply("abs", rows[i, j]))
            swap = 1.0 if is_constant(rows[j, j], 0) else swap
            pairs = list(zip(rows[j, j:], rows[i, j:], strict=True))
            rows[j, j:] = [select(swap, other, one) for one, other in pairs]
            rows[i, j:] = [select(swap, one, other) for one, other in pairs]
            sign = select(swap, -sign, sign)
        for i in below:
            ratio = select(apply("eq", rows[j, j], 0), 0, _over(rows[i, j], rows[j, j]))
            rows[i, j + 1 :] -= rows[j, j + 1 :] * np.asarray(ratio, dtype=object)
            rows[i, j] = 0.0
    return rows[:, :n], rows[:, n:], sign


def solve(a: Tensor, b: Tensor) -> Tensor:
    """Solve ``a @ x = b`` with partial pivoting; ``x`` holds NaN if ``a`` is singular."""
    a = _square(a)
    columns = _right_side(a, b)
    lower = _is_lower(a)
    if not lower:
        a, columns, _ = _eliminate(a, columns)
    pivots = [check(each, apply("lt", 0, apply("abs", each)), INVERTIBLE) for each in a.diagonal()]
    np.fill_diagonal(a, pivots)
    return solve_triangular(a, columns, lower).reshape(np.shape(b))


def pivots(a: Tensor) -> list[Any]:
    """Return scalars whose product is the determinant."""
    a = _square(a)
    if _is_lower(a):
        return list(a.diagonal())
    upper, _, sign = _eliminate(a, a[:, :0])
    return [sign, *upper.diagonal()]


def det(a: Tensor) -> Any:
    """Return the determinant, a scalar."""
    result: Any = 1.0
    for pivot in pivots(a):
        result = result * pivot
    return result
