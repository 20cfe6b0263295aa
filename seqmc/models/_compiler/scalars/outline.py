"""A graph as plain values, from which its digest is made. Stored files depend on this form."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars.graph import Node
from seqmc.models._compiler.scalars.loops import walk_inside
from seqmc.models._compiler.scalars.matrices import MatrixOp
from seqmc.models._compiler.scalars.room import collector_paused


def rounded(values: Any) -> Any:
    """Drop the digits of constants in which processors differ."""
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype=np.float32)


def _matrix(operation: MatrixOp) -> tuple[Any, ...]:
    values = operation.constant.values if operation.constant else np.empty(0)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    # Where a factor or an inverse should have a zero, it may have any rounding error.
    values = np.where(np.abs(values) <= 1e-14 * largest, 0.0, values / (largest or 1.0))
    content = hashlib.sha256(rounded(values).data)
    shape = operation.rows, operation.columns, operation.vectors
    return operation.kind, *shape, f"{largest:.10g}", content.hexdigest()


def _attribute(node: Node) -> Any:
    if node.op == "retry":
        return len(node.attr)
    if node.op == "matrix":
        return _matrix(node.attr)
    return node.attr.name if node.op == "call" else node.attr


@collector_paused()
def outline(outputs: Sequence[Any]) -> list[Any]:
    """Return the nodes in order, and then the outputs."""
    place = {node: index for index, node in enumerate(walk_inside(outputs))}

    def operands(scalars: Any) -> list[Any]:
        # Folded constants differ between processors in their last digits.
        return [place[x] if isinstance(x, Node) else f"{x:.10g}" for x in scalars]

    def attribute(node: Node) -> Any:
        if node.op == "loop":
            return len(node.attr.carried), operands(node.attr.outputs)
        return _attribute(node)

    return [[(n.op, attribute(n), operands(n.args)) for n in place], operands(outputs)]


@collector_paused()
def portable_outline(outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return an `outline` with a number in place of each table, and the tables `rounded`."""
    nodes, results = outline(outputs)
    tables = dict.fromkeys(attribute for op, attribute, _ in nodes if op == "table")
    numbers = {table: number for number, table in enumerate(tables)}
    nodes = [(op, numbers[attr] if op == "table" else attr, args) for op, attr, args in nodes]
    return [nodes, results], [rounded(table.values) for table in tables]
