"""Derivatives of conditions, for moving towards them."""

from __future__ import annotations

from collections.abc import Sequence

from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select


def _slope(node: Node, d: Sequence[Scalar], unknown: Node) -> Scalar:
    """Differentiate a node, given the derivatives ``d`` of its operands."""
    op, first, last = node.op, node.args[0], node.args[-1]
    if op in graph.LOGICAL or op in ("floor", "ceil", "trunc", "rint", "table"):
        return 0.0
    if op in ("add", "sub", "neg"):
        return apply(op, *d)
    if op == "mul":
        return d[0] * last + first * d[1]
    if op == "div":
        return apply("div", d[0] - node * d[1], last)
    if op == "sqrt":
        return d[0] / (2 * node)
    if op == "check":
        return d[0]
    if op == "select":
        return select(first, d[1], d[2])
    if op in ("min", "max"):
        return select(apply("eq", node, first), d[0], d[1])
    # Only the direction and the rate of convergence depend on this, so a difference will do.
    step = select(apply("eq", unknown, 0.0), 1e-9, 1e-6 * apply("abs", unknown))
    ahead, behind = (traversal.substitute([node], {unknown: unknown + h})[0] for h in (step, -step))
    return apply("div", ahead - behind, 2 * step)


def derivative(value: Scalar, unknown: Node) -> Scalar:
    """Differentiate a graph by one of its nodes."""
    slopes: dict[Scalar, Scalar] = {unknown: 1.0}
    for node in traversal.walk([value]):
        if any(arg in slopes for arg in node.args):
            operands = [slopes.get(arg, 0.0) for arg in node.args]
            slopes[node] = 1.0 if node.op == "call" else _slope(node, operands, unknown)
    return slopes.get(value, 0.0)
