"""Going through a scalar graph: its order, what depends on what, and substitution."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from seqmc.models._compiler.scalars import arrays, graph, matrices
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._compiler.scalars.room import collector_paused


def walk(outputs: Iterable[Any], known: Iterable[Node] = ()) -> list[Node]:
    """List the nodes that outputs need, operands first, in an order that the graph alone fixes.

    It neither lists the ``known`` nodes nor looks under them.
    """
    order: list[Node] = []
    seen = set(known)
    path: list[Node] = []
    waiting = [iter(outputs)]
    while waiting:
        for node in waiting[-1]:
            if isinstance(node, Node) and node not in seen:
                seen.add(node)
                if seen.issuperset(node.args):
                    order.append(node)
                    continue
                path.append(node)
                waiting.append(iter(node.args))
                break
        else:
            waiting.pop()
            if path:
                order.append(path.pop())
    return order


@collector_paused()
def fold(
    outputs: Iterable[Any], seeds: Mapping[Any, Any], rule: Callable[[Node, dict[Any, Any]], Any]
) -> dict[Any, Any]:
    """Give a value to each node under ``outputs`` that depends on those in ``seeds``.

    ``rule(node, found)`` makes it from the values found so far, which include its operands' if
    they have any. Return all the values.
    """
    found = dict(seeds)
    reached = found.keys()
    for node in walk(outputs):
        if node not in found and not reached.isdisjoint(node.args):
            found[node] = rule(node, found)
    return found


def dependents(outputs: Iterable[Any], sources: Iterable[Node]) -> set[Node]:
    """Return ``sources`` and the nodes under ``outputs`` that depend on them."""
    return set(fold(outputs, dict.fromkeys(sources), lambda *_: None))


def rebuild(node: Node, new: Mapping[Any, Any]) -> Any:
    """Make a node again, with the ``new`` values of those operands that have one."""
    args = tuple([new.get(arg, arg) for arg in node.args])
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
    if node.op == "array":
        return arrays.array(args)
    if node.op == "pick":
        return arrays.picked(*args)
    if node.op == "matrix":
        return matrices.results(node.attr, args).tolist()
    if node.op == "item" and isinstance(args[0], list):
        return args[0][node.attr]
    return Node(node.op, args, node.attr)


def substitute(outputs: Iterable[Any], replacements: Mapping[Node, Any]) -> list[Scalar]:
    """Rebuild outputs with some nodes replaced. A draw whose operands change is a new draw."""
    scalars = graph.as_scalars(outputs)
    seeds = dict(zip(replacements, graph.as_scalars(replacements.values()), strict=True))
    new = fold(scalars, seeds, rebuild)
    return [new.get(scalar, scalar) for scalar in scalars]


@collector_paused()
def cut(outputs: Iterable[Scalar], replacements: Mapping[Node, Any]) -> list[Scalar]:
    """`substitute`, without the work of looking under the nodes that are replaced."""
    outputs, new = list(outputs), dict(replacements)
    for node in walk(outputs, replacements):
        if not new.keys().isdisjoint(node.args):
            new[node] = rebuild(node, new)
    return [new.get(scalar, scalar) for scalar in outputs]  # type: ignore[arg-type]
