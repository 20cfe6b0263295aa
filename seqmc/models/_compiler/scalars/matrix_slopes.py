"""The derivatives of ``matrix`` nodes, as further products and solves (Murray, 2016)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from seqmc.models._compiler.scalars import graph, linalg, matrices
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor, apply
from seqmc.models._compiler.scalars.tensors import as_objects, settle


def _times(a: Tensor, b: Tensor) -> Tensor:
    return as_objects(linalg.matmul(settle(a), settle(b)))


def _lower_half(a: Tensor) -> Tensor:
    """Return the lower triangle, with half of the diagonal."""
    return as_objects(a * (np.tri(len(a)) - 0.5 * np.eye(len(a))))


def _factor(node: Node) -> tuple[Tensor, Tensor]:
    """Return a node's Cholesky factor with ones for its zero pivots, and which were not zero."""
    factor = node.attr.matrix(matrices.items_of(node))
    if node.attr.kind == "cholesky":
        return factor, np.ones(len(factor))
    regular = graph.tensor(apply("ne", pivot, 0.0) for pivot in factor.diagonal())
    np.fill_diagonal(factor, factor.diagonal() + (1 - regular))
    return factor, regular


def _columns(node: Node, flat: Tensor) -> Tensor:
    return flat.reshape(node.attr.vectors, node.attr.rows).T


def forward(node: Node, speeds: Sequence[Scalar]) -> list[Scalar]:
    """Return how fast a node's results move, given how fast its operands do."""
    op: matrices.MatrixOp = node.attr
    if not op.vectors:
        factor, regular = _factor(node)
        lower = op.matrix(graph.tensor(speeds))
        inner = linalg.solve_triangular(factor, np.where(np.tri(op.rows), lower, lower.T))
        inner = _lower_half(linalg.solve_triangular(factor, inner.T)) * regular
        return list(_times(factor, inner)[np.tri(op.rows, dtype=bool)])
    (matrix, vectors), (change, moves) = op.operands(node.args), op.operands(speeds)
    if op.kind == "product":
        total = _times(matrix, moves) + (0.0 if op.constant else _times(change, vectors))
        return list(total.T.flat)
    if not op.constant:
        moves = moves - _times(change, _columns(node, matrices.items_of(node)))
    return list(linalg.solve_triangular(matrix, moves).T.flat)


def backward(node: Node, weights: Tensor, moving: set[Node]) -> list[tuple[Scalar, Scalar]]:
    """Pair a node's operands with the derivatives by them of a weighted sum of its results."""
    op: matrices.MatrixOp = node.attr
    packed = np.tri(op.rows, dtype=bool)
    if not op.vectors:
        factor, regular = _factor(node)
        inner = _lower_half(_times(factor.T, op.matrix(weights))) * regular
        for _ in range(2):
            inner = linalg.solve_triangular(factor.T, inner, lower=False).T
        return list(zip(node.args, _lower_half(inner + inner.T)[packed], strict=True))
    (matrix, vectors), weights = op.operands(node.args), _columns(node, weights)
    entries, others = node.args[: op.split], node.args[op.split :]
    pairs: list[tuple[Scalar, Scalar]] = []
    if op.kind == "solve":
        weights = linalg.solve_triangular(matrix.T, weights, lower=False)
        vectors = -_columns(node, matrices.items_of(node))
    if not moving.isdisjoint(others):
        back = weights if op.kind == "solve" else _times(matrix.T, weights)
        pairs += zip(others, back.T.flat, strict=True)
    if not moving.isdisjoint(entries):
        outer = _times(weights, vectors.T)
        pairs += zip(entries, outer[packed] if op.kind == "solve" else outer.flat, strict=True)
    return pairs
