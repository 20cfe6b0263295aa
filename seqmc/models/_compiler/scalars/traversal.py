"""Going through a scalar graph: its order, what depends on what, and substitution."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, Scalar


def walk(outputs: Iterable[Any]) -> list[Node]:
    """List the nodes that outputs need, operands first, in an order that the graph alone fixes."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs)) if isinstance(node, Node)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args) if isinstance(arg, Node))
    return order


def dependents(outputs: Iterable[Any], sources: Iterable[Node]) -> set[Node]:
    """Return ``sources`` and the nodes under ``outputs`` that depend on them."""
    found = set(sources)
    for node in walk(outputs):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def _rebuild(node: Node, args: tuple[Scalar, ...], new: Mapping[Any, Any]) -> Scalar:
    if node.op in graph.FUNCTIONS:
        return graph.apply(node.op, *args)
    if node.op == "special":
        return graph.special(node.attr, *args)
    if node.op == "check":
        return graph.check(args[0], args[1], node.attr)
    if node.op == "table":
        return graph.table(node.attr, args[0])
    if node.op == "retry":
        return Node("retry", args, tuple(new.get(draw, draw) for draw in node.attr))
    return Node(node.op, args, node.attr)


def substitute(outputs: Iterable[Any], replacements: Mapping[Node, Any]) -> list[Scalar]:
    """Rebuild outputs with some nodes replaced. A draw whose operands change is a new draw."""
    scalars = graph.as_scalars(outputs)
    new: dict[Any, Scalar] = dict(
        zip(replacements, graph.as_scalars(replacements.values()), strict=True)
    )
    for node in walk(scalars):
        if node not in replacements and any(arg in new for arg in node.args):
            new[node] = _rebuild(node, tuple(new.get(arg, arg) for arg in node.args), new)
    return [new.get(scalar, scalar) for scalar in scalars]
