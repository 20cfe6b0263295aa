"""Rules for PyTensor's matrix ops. Large general solves and determinants are left to NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from seqmc.models._compiler.frontend import opaque
from seqmc.models._compiler.frontend.values import rule
from seqmc.models._compiler.scalars import graph, linalg
from seqmc.models._compiler.scalars.graph import MAX_NODES, Tensor, apply
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic, settle


def _is_large(a: Tensor, columns: int = 0) -> bool:
    """Estimate from its band whether eliminating in a matrix would take too many nodes."""
    i, j = np.nonzero(linalg.nonzero(a))
    band = int(np.abs(i - j).max(initial=0))
    return len(a) * band * (band + 2 * columns) > MAX_NODES


def _each_or_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a NumPy routine on stacked matrices give NaN for those that it refuses."""

    def run(*stacks: Tensor) -> Any:
        try:
            return function(*stacks)
        except np.linalg.LinAlgError:
            if stacks[0].ndim == 2:
                return np.full(stacks[-1].shape, np.nan)
            count = max(map(len, stacks))
            full = [np.broadcast_to(each, (count, *each.shape[1:])) for each in stacks]
            return np.stack([run(*matrices) for matrices in zip(*full, strict=True)])

    return run


def _checked(result: Tensor, requirement: str) -> Tensor:
    def explain(x: Any) -> Any:
        return graph.check(x, apply("eq", x, x), requirement)

    result = settle(result)
    if not is_symbolic(result) and not np.isnan(result).any():
        return result
    return graph.elementwise(explain, result)


@rule("Dot", "Dot22")
def _dot(node: Any, a: Tensor, b: Tensor) -> Any:
    if not (is_symbolic(a) or is_symbolic(b)):
        product: Any = a @ b
        return product.toarray() if issparse(product) else product
    if issparse(b):
        return _dot(node, b.T, a.T).T
    if issparse(a):
        return linalg.sparse_matmul(a, b.reshape(len(b), -1)).reshape(a.shape[:1] + b.shape[1:])
    left, right = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    return linalg.matmul(left, right).reshape(a.shape[:-1] + b.shape[1:])


@rule("StructuredDot")
def _structured_dot(node: Any, a: Any, b: Any) -> Any:
    # A small one stays a call, by which stored digests know it.
    large = issparse(a) and 2 * math.prod(a.shape) > MAX_NODES
    return _dot(node, a, b) if large and is_symbolic(b) else NotImplemented


@rule("BatchedDot")
def _batched_dot(node: Any, a: Tensor, b: Tensor) -> Any:
    return np.stack([_dot(node, settle(x), settle(y)) for x, y in zip(a, b, strict=True)])


@rule("Cholesky")
def _cholesky(node: Any, a: Tensor) -> Any:
    return linalg.cholesky(a) if node.op.lower else linalg.cholesky(a.T).T


def _solve(a: Tensor, b: Tensor) -> Tensor:
    columns = b[:, None] if b.ndim == 1 else b
    if not is_symbolic(a) and is_symbolic(b) and len(a) > 8:
        return _dot(None, settle(_solve(a, np.eye(len(a)))), b)
    if (is_symbolic(a) or is_symbolic(b)) and not _is_large(a, columns.shape[1]):
        return linalg.solve(a, b)
    run = _each_or_nan(np.linalg.solve)
    result = opaque.batched("a large linear solve", run, [a, columns], columns.shape)
    return _checked(result, linalg.INVERTIBLE).reshape(b.shape)


@rule("SolveTriangular")
def _solve_triangular(node: Any, a: Tensor, b: Tensor) -> Any:
    if node.op.unit_diagonal:
        a = np.where(np.eye(len(a), dtype=bool), 1.0, a)
    return linalg.solve_triangular(a, b, node.op.lower)


@rule("CholeskySolve")
def _cholesky_solve(node: Any, factor: Tensor, b: Tensor) -> Any:
    factor = factor if node.op.lower else factor.T
    return linalg.solve_triangular(factor.T, linalg.solve_triangular(factor, b, True), False)


@rule("Solve")
def _general_solve(node: Any, a: Tensor, b: Tensor) -> Any:
    structure = node.op.assume_a[:3]
    if structure in ("sym", "her", "pos"):
        keep = np.tri(len(a), dtype=bool)
        a = np.where(keep if node.op.lower else keep.T, a, a.T)
    elif structure != "gen":
        return NotImplemented
    return _solve(settle(a), b)


@rule("MatrixInverse")
def _inverse(node: Any, a: Tensor) -> Any:
    return _solve(a, np.eye(len(a)))


@rule("Det")
def _det(node: Any, a: Tensor) -> Any:
    if is_symbolic(a) and not _is_large(a):
        return linalg.det(a)
    return opaque.batched("a large determinant", np.linalg.det, [a], ())


@rule("SLogDet")
def _slogdet(node: Any, a: Tensor) -> Any:
    if not is_symbolic(a) or _is_large(a):
        both = opaque.batched(
            "a large determinant", lambda m: np.stack(np.linalg.slogdet(m), -1), [a], (2,)
        )
        return list(both)
    pivots = linalg.pivots(a)
    sign = math.prod(apply("lt", 0, each) - apply("lt", each, 0) for each in pivots)
    return [sign, graph.total(apply("log", apply("abs", each)) for each in pivots)]


@rule("BlockDiagonal")
def _block_diagonal(node: Any, *blocks: Tensor) -> Any:
    result = as_objects(np.zeros(np.sum([block.shape for block in blocks], axis=0)))
    row = column = 0
    for block in blocks:
        result[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return result
