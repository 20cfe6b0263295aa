"""Give each term of a sum only those conditions of its checks that concern it.

PyMC checks the parameters of a whole tensor at once, which makes each entry of a log-density depend
on the parameters of all the others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar


def labels_reached(outputs: Sequence[Any], labels: Mapping[Node, Any]) -> dict[Any, frozenset[Any]]:
    """Return for each node under ``outputs`` the labels of the nodes that it is computed from."""
    return traversal.fold(
        outputs,
        {node: frozenset({label}) for node, label in labels.items()},
        lambda node, found: frozenset().union(*(found.get(arg, ()) for arg in node.args)),
    )


def _parts(condition: Any) -> list[Any]:
    """List the conditions that must all hold for one to."""
    parts, waiting = [], [condition]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node.op == "and":
            waiting += node.args
        else:
            parts.append(node)
    return parts


def with_own_checks(terms: list[Scalar], groups: Mapping[Node, Any]) -> list[Scalar]:
    """Drop from each check the conditions on other ``groups`` of nodes than its value reads.

    Some check keeps each condition, so the terms' sum is NaN where it was.
    """
    parts = cache(_parts)
    while True:
        reached, swaps = labels_reached(terms, groups), {}
        kept, dropped = set(), set()
        for node in (each for each in traversal.walk(terms) if each.op == "check"):
            (value, condition), own = node.args, reached.get(node.args[0])
            ours = [x for x in parts(condition) if not own or own & reached.get(x, own)]
            kept.update(ours)
            if len(ours) < len(parts(condition)):
                dropped.update(parts(condition))
                swaps[node] = graph.check(value, stable.all_of(ours), node.attr)
        if not swaps or not dropped <= kept:
            return terms
        # The values that were put in may hold further checks.
        terms = traversal.substitute(terms, swaps)
