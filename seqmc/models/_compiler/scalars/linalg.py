"""Linear algebra on tensors of scalars.

It is unrolled, so that constant zeros cost nothing. What is large and dense goes to `matrices`.
"""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars import graph, matrices
from seqmc.models._compiler.scalars.graph import (
    MAX_NODES,
    Node,
    Tensor,
    apply,
    check,
    is_constant,
    select,
)
from seqmc.models._compiler.scalars.matrices import SLACK, ZERO_PIVOT
from seqmc.models._compiler.scalars.stable import all_of
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic, settle

POSITIVE_DEFINITE = "the matrix is positive definite"
SEMI_DEFINITE = "the covariance is positive semi-definite"
INVERTIBLE = "the matrix is invertible"

#: A matrix with no more entries than this in an average row is unrolled at any size.
_SPARSE_ROW = 8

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
    left, right = nonzero(a), nonzero(b)
    terms, size = int(left.sum(0) @ right.sum(1)), len(a) * b.shape[1]
    a, b = settle(a), settle(b)
    if 2 * terms > MAX_NODES:
        dense = terms > size * min(_SPARSE_ROW, len(b) / 4)
        if dense or not (is_symbolic(a) or is_symbolic(b)):
            inner = left.any(0) & right.any(1)
            rows, columns = left[:, inner].any(1), right[inner].any(0)
            parts = settle(a[np.ix_(rows, inner)]), settle(b[np.ix_(inner, columns)])
            result = np.full((len(a), b.shape[1]), 0.0, dtype=object)
            result[np.ix_(rows, columns)] = matrices.product(*parts)
            return result
    result = np.full((len(a), b.shape[1]), 0.0, dtype=object)
    reached = [np.flatnonzero(row).tolist() for row in right]
    for i, k in np.argwhere(left).tolist():
        for j in reached[k]:
            result[i, j] = apply("add", result[i, j], apply("mul", a[i, k], b[k, j]))
    return result


def _last_node(a: Tensor) -> Node | None:
    return next((each for each in a.diagonal()[::-1] if isinstance(each, Node)), None)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Multiply two matrices."""
    if a.shape[1] != b.shape[0]:
        raise ValueError("the inner lengths of a matrix product differ")
    a, b = (as_objects(each) if is_symbolic(each) else each for each in (a, b))
    result = _product(a, b)
    if a.shape == b.shape and (a == b.T).all() and _is_lower(a):
        key = _last_node(result)
        if key is not None:
            _factors[key] = a
    return result


def sparse_matmul(a: Any, b: Tensor) -> Tensor:
    """Multiply a matrix by one of SciPy's sparse ones, which is not made dense unless it is."""
    if a.shape[1] != b.shape[0]:
        raise ValueError("the inner lengths of a matrix product differ")
    if a.nnz > max(_SPARSE_ROW * a.shape[0], a.shape[0] * a.shape[1] / 100):
        return matmul(a.toarray().astype(float), b)
    result, entries = np.full((a.shape[0], b.shape[1]), 0.0, dtype=object), a.tocoo()
    b = as_objects(b)
    for i, k, entry in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        result[i] += b[k] * float(entry)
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
    clear = (factor.diagonal() ** 2 > ZERO_PIVOT * values.diagonal()).all()
    return as_objects(factor) if clear else None


def _band(a: Tensor) -> int:
    """Return how far below the diagonal a matrix reaches, as then does its factor."""
    i, j = np.nonzero(nonzero(a))
    return int((i - j).max(initial=0))


def _large_factor(a: Tensor, semi_definite: bool) -> Tensor | None:
    """Factor a matrix in one node, if unrolling would take more."""
    if len(a) * _band(a) ** 2 <= max(MAX_NODES, a.size / 2):
        return None
    factor = as_objects(matrices.cholesky(settle(a), semi_definite))
    requirement = SEMI_DEFINITE if semi_definite else POSITIVE_DEFINITE
    np.fill_diagonal(factor, [check(x, apply("eq", x, x), requirement) for x in factor.diagonal()])
    return factor


def _residuals(a: Tensor, factor: Tensor, j: int, band: int) -> list[Any]:
    before, rows = slice(max(j - band, 0), j), range(j, min(j + band + 1, len(a)))
    return [a[i, j] - _inner(factor[i, before], factor[j, before]) for i in rows]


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
    if (factor := _large_factor(a, False)) is not None:
        return factor
    factor, band = as_objects(np.zeros(a.shape)), _band(a)
    for j in range(len(a)):
        pivot, *below = _residuals(a, factor, j, band)
        root = apply("sqrt", check(pivot, apply("lt", 0, pivot), POSITIVE_DEFINITE))
        factor[j : j + band + 1, j] = [root, *(_over(each, root) for each in below)]
    return factor


def cholesky_psd(a: Tensor) -> Tensor:
    """Return a lower factor with a zero column for each zero pivot; NaN if ``a`` is indefinite."""
    a = _square(a)
    if (factor := _constant_factor(a)) is not None or (factor := _known_factor(a)) is not None:
        return factor
    if (factor := _large_factor(a, True)) is not None:
        return factor
    factor, band = as_objects(np.zeros(a.shape)), _band(a)
    for j in range(len(a)):
        pivot, *below = _residuals(a, factor, j, band)
        if pivot is a[j, j] and all(is_constant(each, 0) for each in below):
            factor[j, j] = apply("sqrt", check(pivot, apply("le", 0, pivot), SEMI_DEFINITE))
            continue
        positive = apply("lt", ZERO_PIVOT * apply("abs", a[j, j]), pivot)
        slack = SLACK * a[j, j]
        vanishes = all_of(
            apply("le", each * each, slack * a[i, i])
            for i, each in enumerate(below, j + 1)
            if not is_constant(each, 0)
        )
        valid = apply("or", positive, apply("and", apply("le", -slack, pivot), vanishes))
        root = apply("sqrt", check(select(positive, pivot, 0), valid, SEMI_DEFINITE))
        below = [select(positive, _over(each, root), 0) for each in below]
        factor[j : j + band + 1, j] = [root, *below]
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
    below = np.tril(nonzero(a), -1)
    if 2 * below.sum() * x.shape[1] > MAX_NODES and below.sum() > _SPARSE_ROW * len(a):
        return as_objects(matrices.solve(settle(np.tril(a)), settle(x))).reshape(np.shape(b))
    for i, used in enumerate(below):
        for k in range(x.shape[1]):
            x[i, k] = _over(x[i, k] - _inner(a[i, used], x[used, k]), a[i, i])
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
