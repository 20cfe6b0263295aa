"""What the rest of the library may ask about nodes, so that it need not know their ops."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node
from seqmc.models._compiler.scalars.loops import walk_inside
from seqmc.models._compiler.scalars.traversal import walk

_JUMPS = frozenset(
    {"atan2", "fmod", "floor", "ceil", "trunc", "rint", "select", "table", "pick", "call"}
)


def family(node: Node) -> str | None:
    """Name a basic draw: ``"uniform"``, ``"normal"`` or a key of ``variates.VARIATES``."""
    if node.op == "variate":
        return str(node.attr)
    return node.op if node.op in ("uniform", "normal") else None


def is_symbol(node: Node) -> bool:
    """Tell whether a node is an unknown."""
    return node.op == "symbol"


def is_opaque(node: Node) -> bool:
    """Tell whether only Python knows what a node computes."""
    return any(map(is_opaque, node.attr.nodes)) if is_loop(node) else node.op == "call"


def is_loop(node: Node) -> bool:
    """Tell whether a node repeats a body, whose nodes a walk does not list."""
    return node.op == "loop"


def has_loop(outputs: Iterable[Any]) -> bool:
    """Tell whether outputs are computed with a loop."""
    return any(map(is_loop, walk(outputs)))


def draws_in_loop(outputs: Iterable[Any]) -> bool:
    """Tell whether outputs depend on draws that are made afresh at each turn of a loop."""
    return any(is_loop(node) and graph.is_draw(node) for node in walk(outputs))


def reads_particle(node: Node) -> bool:
    """Tell whether a node loads a number that each particle has for itself."""
    return node.op == "load" and not node.attr[0].shared


def why_undrawable(outputs: Iterable[Any]) -> str | None:
    """Say why outputs cannot be drawn, if they cannot."""
    return next((node.attr for node in walk(outputs) if node.op == "undrawable"), None)


def single_draws(outputs: Iterable[Any], kinds: Iterable[str]) -> list[Node]:
    """List the draws that no loop repeats, of the ops in ``kinds``, earliest first."""
    nodes, ops = walk(outputs), frozenset(kinds)
    repeated = {draw for node in nodes if node.op == "retry" for draw in node.attr}
    return [node for node in nodes if node.op in ops and node not in repeated]


def may_jump(output: Any) -> bool:
    """Tell whether a value may be computed with a cut, as ``arctan2`` has at pi."""
    return any(node.op in _JUMPS for node in walk_inside([output]))


def uses(outputs: Iterable[Any], function: str) -> bool:
    """Tell whether outputs are computed with one of `graph.FUNCTIONS`."""
    assert function in graph.FUNCTIONS
    return any(node.op == function for node in walk_inside(outputs))
