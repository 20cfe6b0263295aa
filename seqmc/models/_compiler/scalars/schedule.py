"""The order in which both back ends compute a graph, with each ``retry`` as a loop of its own."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field

from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._compiler.scalars.traversal import dependents, walk


@dataclass
class Schedule:
    """Nodes in an order in which they can be computed.

    Attributes
    ----------
    order : list of Node
        Operands first. A ``retry`` is one entry; the nodes that it repeats are not listed.
    loops : dict
        The schedule of one attempt, for each ``retry`` in ``order``.
    inputs : list of Node
        The nodes that an attempt reads but does not repeat.
    """

    order: list[Node] = field(default_factory=list)
    loops: dict[Node, Schedule] = field(default_factory=dict)
    inputs: list[Node] = field(default_factory=list)

    def operands(self, node: Node) -> list[Node]:
        """List the nodes that must be known before ``node`` is computed."""
        if node.op == "retry":
            return self.loops[node].inputs
        return [arg for arg in node.args if isinstance(arg, Node)]


def attempt(retry: Node) -> Schedule:
    """Schedule the nodes that a ``retry`` repeats."""
    return schedule(retry.args, dependents(retry.args, retry.attr))


def schedule(outputs: Iterable[Scalar], inside: Container[Node] | None = None) -> Schedule:
    """Schedule the nodes that outputs need; those that are not ``inside`` become inputs."""
    outputs = list(outputs)
    if inside is None:
        order = walk(outputs)
        if not any(node.op == "retry" for node in order):
            return Schedule(order)
    plan = Schedule()
    seen: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs)) if isinstance(node, Node)]
    while stack:
        node, ready = stack.pop()
        if ready:
            plan.order.append(node)
        elif node not in seen:
            seen.add(node)
            if inside is not None and node not in inside:
                plan.inputs.append(node)
                continue
            if node.op == "retry":
                plan.loops[node] = attempt(node)
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(plan.operands(node)))
    return plan
