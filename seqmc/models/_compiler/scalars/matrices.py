"""Large products, triangular solves and Cholesky factors, each as one ``matrix`` node.

The node's results are ``item`` nodes, so the tensors around it are still arrays of scalars. A
triangle is *packed*: its rows up to the diagonal, end to end.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._compiler.scalars.tensors import has_nodes, is_symbolic

Floats = NDArray[np.float64]
Kind = Literal["product", "solve", "cholesky", "cholesky_psd"]

#: A pivot below this share of its diagonal entry is rounding error.
ZERO_PIVOT = 1e-14
#: How far below zero rounding may take a pivot, as a share of its diagonal entry.
SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Constant:
    """The entries of a constant matrix. Equal ones are one object."""

    values: Floats


_constants: weakref.WeakValueDictionary[bytes, Constant] = weakref.WeakValueDictionary()


def _constant(values: Tensor) -> Constant:
    flat = np.array(values, dtype=np.float64, order="C").ravel()
    return _constants.setdefault(hashlib.sha256(flat.data).digest(), Constant(flat))


@dataclass(frozen=True)
class MatrixOp:
    """What a ``matrix`` node does with a matrix of ``rows`` by ``columns``, and some ``vectors``.

    A product multiplies each vector by the matrix, and a solve divides it by a packed triangle.
    The results are the new vectors, end to end. A factorisation takes no vectors, and maps one
    packed triangle to another, which has NaN on its diagonal if there is no factor.

    The node's operands are the matrix, unless that is ``constant``, and then the vectors.
    """

    kind: Kind
    rows: int
    columns: int
    vectors: int = 0
    constant: Constant | None = None

    @property
    def name(self) -> str:
        """What a message calls it."""
        names = {"product": "matrix product", "solve": "triangular solve"}
        return names.get(self.kind, "Cholesky factor")

    @property
    def entries(self) -> int:
        """The number of entries that the matrix is given by."""
        return self.rows * self.columns if self.kind == "product" else _packed_size(self.rows)

    @property
    def split(self) -> int:
        """The number of operands before the vectors."""
        return 0 if self.constant else self.entries

    @property
    def results(self) -> int:
        """The number of items."""
        return self.rows * self.vectors if self.vectors else self.entries

    @property
    def density(self) -> float:
        """The share of the entries that are not known to be zero."""
        return np.count_nonzero(self.constant.values) / self.entries if self.constant else 1.0

    @property
    def operations(self) -> float:
        """About what it costs, in additions."""
        return self.density * self.entries * (self.vectors or self.rows / 3)

    def operands(self, args: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """Return a node's matrix, and its vectors as columns."""
        scalars = np.fromiter(args, dtype=object, count=len(args))
        flat = self.constant.values if self.constant else scalars[: self.split]
        return self.matrix(flat), scalars[self.split :].reshape(-1, self.columns).T

    def matrix(self, flat: Tensor) -> Tensor:
        """Unpack the entries of a matrix, which lie along a last axis."""
        shape = (*flat.shape[:-1], self.rows, self.columns)
        if self.kind == "product":
            return flat.reshape(shape)
        full = np.full(shape, 0.0, dtype=flat.dtype)
        full[..., np.tri(self.rows, dtype=bool)] = flat
        return full

    def compute(self, args: Sequence[Any]) -> Floats:
        """Return shape ``(results, n)`` for operands that are numbers or of shape ``(n,)``.

        If all are numbers, it is ``(results,)``.
        """
        flat = self.constant.values if self.constant else _stacked(args[: self.split])
        matrix = self.matrix(flat)
        with np.errstate(all="ignore"):
            if not self.vectors:
                factor = _factorise(matrix, self.kind == "cholesky_psd")
                return factor[..., np.tri(self.rows, dtype=bool)].T
            given = _stacked(args[self.split :])
            vectors = given.reshape(*given.shape[:-1], self.vectors, self.columns)
            if self.kind == "solve":
                found = _substitute(matrix, vectors)
            elif matrix.ndim == 2:
                found = np.tensordot(vectors, matrix, (-1, 1))
            else:
                found = vectors @ matrix.swapaxes(-1, -2)
        return found.reshape(*found.shape[:-2], self.results).T


def _packed_size(rows: int) -> int:
    return rows * (rows + 1) // 2


def _stacked(values: Sequence[Any]) -> Floats:
    """Lay operands along a last axis, after the particles' if any operand has one."""
    shape = max((getattr(each, "shape", ()) for each in values), key=len)
    if not shape:
        return np.array(values, dtype=float)
    rows = np.empty((len(values), *shape))
    for row, value in zip(rows, values, strict=True):
        row[...] = value
    return rows.T


def _substitute(lower: Floats, vectors: Floats) -> Floats:
    found = np.empty(np.broadcast_shapes((*lower.shape[:-2], 1, 1), vectors.shape))
    for i in range(lower.shape[-1]):
        known = (found[..., :i] @ lower[..., i, :i, None])[..., 0]
        found[..., i] = (vectors[..., i] - known) / lower[..., i, i, None]
    return found


def _factorise(a: Floats, semi_definite: bool) -> Floats:
    factor, diagonal = np.zeros(a.shape), np.diagonal(a, axis1=-2, axis2=-1)
    for j in range(a.shape[-1]):
        rest = a[..., j:, j] - (factor[..., j:, :j] @ factor[..., j, :j, None])[..., 0]
        pivot, below, own = rest[..., :1], rest[..., 1:], diagonal[..., j, None]
        positive = pivot > (ZERO_PIVOT * np.abs(own) if semi_definite else 0.0)
        zero = semi_definite & (pivot >= -SLACK * own)
        root = np.where(positive, np.sqrt(pivot), np.where(zero, 0.0, np.nan))
        vanishes = semi_definite & (below * below <= SLACK * own * diagonal[..., j + 1 :])
        factor[..., j, j] = root[..., 0]
        factor[..., j + 1 :, j] = np.where(positive, below / root, np.where(vanishes, 0.0, np.nan))
    return factor


class _MatrixNode(Node):
    """It keeps its items, since there may be too many to look up one by one."""

    __slots__ = ("items",)
    items: Tensor


def results(operation: MatrixOp, args: Sequence[Scalar]) -> Tensor:
    """Apply an operation, at once if its operands are constant. Return its flat results."""
    if not has_nodes(args):
        return operation.compute(args)

    def make(op: str, args: tuple[Scalar, ...], attr: Any) -> Node:
        node = _MatrixNode(op, args, attr)
        parent, count = (node,), operation.results
        node.items = np.fromiter((Node("item", parent, k) for k in range(count)), object, count)
        return node

    return items_of(graph.intern("matrix", tuple(args), operation, make)).copy()


def items_of(node: Node) -> Tensor:
    """Return all the results of a ``matrix`` node."""
    assert isinstance(node, _MatrixNode)
    return node.items


def _on_vectors(kind: Kind, shape: tuple[int, ...], entries: Tensor, b: Tensor) -> Tensor:
    symbolic = is_symbolic(entries)
    constant = None if symbolic else _constant(entries)
    operation = MatrixOp(kind, shape[0], shape[1], b.shape[1], constant)
    args = [*(entries.ravel().tolist() if symbolic else ()), *b.T.ravel().tolist()]
    return results(operation, args).reshape(b.shape[1], shape[0]).T


def product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply two settled matrices."""
    if not is_symbolic(a) and not is_symbolic(b):
        return np.asarray(a @ b)
    if not is_symbolic(b) or (is_symbolic(a) and len(a) < b.shape[1]):
        return product(b.T, a.T).T
    return _on_vectors("product", a.shape, a, b)


def solve(lower: Tensor, b: Tensor) -> Tensor:
    """Divide the columns of a settled matrix by the lower triangle of another."""
    return _on_vectors("solve", lower.shape, lower[np.tri(len(lower), dtype=bool)], b)


def cholesky(a: Tensor, semi_definite: bool) -> Tensor:
    """Return the lower factor of a settled matrix; its diagonal holds NaN if there is none."""
    kind: Kind = "cholesky_psd" if semi_definite else "cholesky"
    operation = MatrixOp(kind, len(a), len(a))
    return operation.matrix(results(operation, a[np.tri(len(a), dtype=bool)].tolist()))
