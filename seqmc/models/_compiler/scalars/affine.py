"""Find where scalar graphs are affine in a set of unknowns."""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars import graph, linalg, matrices, traversal
from seqmc.models._compiler.scalars.blends import Blend
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._compiler.scalars.room import collector_paused
from seqmc.models._compiler.scalars.tensors import has_nodes, is_symbolic, settle

#: Coefficients by unknown. The key None holds the offset.
_Form = dict[Node | None, Scalar]

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}


class NotAffineError(Exception):
    """``node`` is the first operation that is not affine in the unknowns."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.node = node


def _combine(function: Callable[..., Scalar], *forms: _Form) -> _Form:
    keys = dict.fromkeys(key for form in forms for key in form)
    return {key: function(*(form.get(key, 0.0) for form in forms)) for key in keys}


def _form(node: Node, forms: dict[Any, _Form]) -> _Form:
    op, args = node.op, node.args
    parts = [forms.get(arg) or {None: arg} for arg in args]
    if op in ("add", "sub"):
        merged = dict(parts[0])
        for key, value in parts[1].items():
            merged[key] = graph.apply(op, merged.get(key, 0.0), value)
        return merged
    if op == "neg":
        return _combine(lambda a: graph.apply("neg", a), parts[0])
    if op in ("mul", "div") and args[1] not in forms:
        return _combine(lambda a: graph.apply(op, a, args[1]), parts[0])
    if op == "mul":
        return _combine(lambda b: graph.apply(op, args[0], b), parts[1])
    if op == "select":
        return _combine(lambda a, b: graph.select(args[0], a, b), parts[1], parts[2])
    return {**parts[0], None: graph.check(parts[0].get(None, 0.0), args[1], node.attr)}


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply settled matrices. Often one of them is only a parameter times a constant."""
    if is_symbolic(a) or is_symbolic(b):
        left, right = Blend.of(a), Blend.of(b)
        if left is None or right is None:
            return settle(linalg.matmul(a, b))  # type: ignore[no-any-return]
        return (left @ right).tensor
    return np.asarray(a @ b)


def _zeros(shape: tuple[int, int]) -> Tensor:
    """Make zeros that take memory only where they are written to, as NumPy's large ones do not."""
    size = 8 * shape[0] * shape[1]
    if size < 1 << 24:
        return np.zeros(shape)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with contextlib.suppress(OSError):
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages).reshape(shape)


def _table(rows: Sequence[_Form], columns: Mapping[Any, int], width: int) -> Tensor:
    """Return the coefficients of the keys in ``columns``, settled."""
    cells = [
        (i, columns[k], x) for i, row in enumerate(rows) for k, x in row.items() if k in columns
    ]
    symbolic = has_nodes(cell[2] for cell in cells)
    shape = len(rows), width
    table = np.full(shape, 0.0, dtype=object) if symbolic else _zeros(shape)
    for i, j, value in cells:
        table[i, j] = value
    return table


def _add(total: Tensor, columns: Tensor, part: Tensor) -> Tensor:
    """Add to some columns, with no work where either side is zero."""
    if is_symbolic(part) and not is_symbolic(total):
        total = total.astype(object)
    before = total[:, columns]
    overlap = linalg.nonzero(before)
    part = part.astype(total.dtype)
    part[overlap] += before[overlap]
    total[:, columns] = part
    return total


class _Expansion:
    """The forms of a graph's nodes.

    A dense row would make every later step slow. So a result of a ``matrix`` node counts as an
    unknown of its own, and is replaced at the end by products of whole matrices.
    """

    def __init__(self, outputs: list[Any], unknowns: Sequence[Node]) -> None:
        self._columns = {unknown: column for column, unknown in enumerate(unknowns)}
        self._width = len(unknowns)
        #: For each ``matrix`` node, the columns in which its results have slopes, and the slopes.
        self._slopes: dict[Node, tuple[Tensor, Tensor]] = {}
        self._offsets: dict[Node, list[Scalar]] = {}
        self.forms = traversal.fold(outputs, {each: {each: 1.0} for each in unknowns}, self._form)

    def _form(self, node: Node, forms: dict[Any, _Form]) -> _Form:
        if node.op == "item":
            return {node: 1.0, None: self._offsets[node.args[0]][node.attr]}  # type: ignore[index]
        if node.op != "matrix":
            return _form(node, forms)
        operation = node.attr
        matrix, vectors = operation.operands(node.args)
        # The vectors are the unknown side, unless a product is taken the other way round.
        turned = not forms.keys().isdisjoint(node.args[: operation.split])
        if turned:
            matrix, vectors = vectors.T, matrix.T
        rows = [forms.get(each) or {None: each} for each in vectors.flat]
        slope, matrix = self.slope(rows), settle(matrix)
        columns = np.flatnonzero(linalg.nonzero(slope).any(axis=0))
        slope = settle(slope[:, columns]).reshape(len(vectors), -1)
        offset = graph.tensor((row.get(None, 0.0) for row in rows), vectors.shape)
        if operation.kind == "product":
            slope, offset = _product(matrix, slope), linalg.matmul(matrix, offset)
        else:
            slope, offset = (settle(linalg.solve_triangular(matrix, x)) for x in (slope, offset))
        slope = slope.reshape(*offset.shape, len(columns))
        if not turned:
            slope, offset = slope.swapaxes(0, 1), offset.T
        self._slopes[node] = columns, slope.reshape(offset.size, len(columns))
        self._offsets[node] = offset.ravel().tolist()
        return {}

    def slope(self, rows: Sequence[_Form]) -> Tensor:
        """Return the coefficients of the unknowns in some forms."""
        total = _table(rows, self._columns, self._width)
        keys = {key for row in rows for key in row} if self._slopes else ()
        for node, (columns, slope) in self._slopes.items():
            items = [each for each in matrices.items_of(node) if each in keys]
            if items := [each for each in items if each not in self._columns]:
                weights = _table(rows, {each: k for k, each in enumerate(items)}, len(items))
                used = settle(slope[[each.attr for each in items]])
                total = _add(total, columns, _product(weights, used))
        return total


def is_linear(node: Node, moving: Container[Any]) -> bool:
    """Tell whether a node is affine in those of its operands that are ``moving``."""
    op, args = node.op, node.args
    if op == "mul":
        return args[0] not in moving or args[1] not in moving
    if op in ("div", "check", "select"):
        return args[0 if op == "select" else 1] not in moving
    if op == "matrix":
        sides = args[: node.attr.split], args[node.attr.split :]
        matrix, vectors = (any(each in moving for each in side) for side in sides)
        return not matrix or (node.attr.kind == "product" and not vectors)
    if op == "item":
        return args[0].op == "matrix"  # type: ignore[union-attr]
    return op in ("add", "sub", "neg")


def require_affine(outputs: Iterable[Any], unknowns: Iterable[Any]) -> None:
    """Raise `NotAffineError` where `affine` would. It makes no matrix, and takes linear time."""

    def verify(node: Node, moving: dict[Any, None]) -> None:
        if not is_linear(node, moving):
            raise NotAffineError(node)

    traversal.fold(outputs, dict.fromkeys(unknowns), verify)


@collector_paused()
def affine(outputs: Iterable[Any], unknowns: Sequence[Node]) -> tuple[Tensor, Tensor]:
    """Write outputs as ``matrix @ unknowns + offset``, where neither part has the unknowns.

    The matrix is a float64 array if it is constant.

    Raises
    ------
    NotAffineError
        If the outputs have no such form.
    """
    outputs = list(outputs)
    require_affine(outputs, unknowns)
    expansion = _Expansion(outputs, unknowns)
    rows = [expansion.forms.get(output) or {None: output} for output in outputs]
    return expansion.slope(rows), graph.tensor(row.get(None, 0.0) for row in rows)


def gaussian_noises(outputs: Iterable[Any]) -> list[Node]:
    """List the standard normal draws under the outputs."""
    return [node for node in traversal.walk(outputs) if node.op == "normal"]


def formula(scalar: Scalar, labels: dict[Any, str] | None = None, depth: int = 4) -> str:
    """Write the top of a graph for an error message."""
    if not isinstance(scalar, Node):
        return f"{scalar:.4g}"
    if labels and scalar in labels:
        return labels[scalar]
    if scalar.op == "symbol":
        return str(scalar.attr)
    if scalar.op in ("check", "item"):
        return formula(scalar.args[0], labels, depth)
    if scalar.op == "loop":
        return "a loop"
    if graph.is_draw(scalar):
        return "noise"
    if depth == 0 or not scalar.args:
        return "..."
    parts = [formula(arg, labels, depth - 1) for arg in scalar.args[:4]]
    if scalar.op in _SIGNS:
        parts = [f"({part})" if " " in part and not part.endswith(")") else part for part in parts]
        return f" {_SIGNS[scalar.op]} ".join(parts)
    if scalar.op == "neg":
        return f"-({parts[0]})"
    name = scalar.attr if scalar.op == "special" else getattr(scalar.attr, "name", scalar.op)
    return f"{name}({', '.join(parts)})"
