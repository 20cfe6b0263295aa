"""Graphs that solve one equation in one unknown."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from seqmc.models._compiler.scalars import calculus, graph, loops, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select

_MOST_TURNS, _USUAL_TURNS = 120, 5
#: Newton's method squares the error, so the step after one this short would be lost in rounding.
_LAST_STEP = 1e-8


def inverted(output: Scalar, unknown: Node, wanted: Scalar) -> Scalar | None:
    """Solve ``output = wanted`` by undoing each op, if one chain of them leads to the unknown."""
    moving = traversal.dependents([output], [unknown])
    node: Any = output
    while node is not unknown:
        sides = [side for side, arg in enumerate(node.args) if arg in moving]
        if len(sides) != 1:
            return None
        if node.op == "div" and sides == [1]:
            wanted = apply("div", node.args[0], wanted)
        elif inverse := calculus.inverse(node, sides[0]):
            wanted = inverse.function(wanted)
        else:
            return None
        node = node.args[sides[0]]
    return wanted


def root(function: Callable[[Node], Scalar], small: Scalar) -> Scalar:
    """Find where a function rises through 0, starting from 0. It is NaN if no such place is found.

    Newton's steps are kept within the bracket so far, and within a reach that doubles at each turn.
    They also shrink towards a pole, so the function must be no more than ``small`` before the last.
    """

    def turn(_: Node, carried: list[Node]) -> loops.Turn:
        at, reach = carried[0], carried[3]
        height = function(at)
        slope = calculus.derivative(height, at)
        below = apply("lt", height, 0.0)
        low, high = select(below, at, carried[1]), select(below, carried[2], at)
        step = select(apply("eq", height, 0.0), 0.0, apply("div", height, slope))
        near = apply("le", apply("abs", height), small)
        found = apply("and", near, apply("le", apply("abs", step), _LAST_STEP))
        least, most = apply("max", low, at - reach), apply("min", high, at + reach)
        inside = apply("and", apply("lt", least, at - step), apply("lt", at - step, most))
        bracketed = apply("lt", apply("sub", high, low), math.inf)
        safe = select(bracketed, apply("add", low, high) * 0.5, select(below, most, least))
        ahead = select(apply("or", found, inside), at - step, safe)
        lost = apply("and", graph.is_nan(height), apply("eq", at, 0.0))
        return loops.Turn([ahead, low, high, 2 * reach, found], stop=apply("or", found, lost))

    first = [0.0, -math.inf, math.inf, 1.0, 0.0]
    (at, *_, found), _ = loops.iterate(_MOST_TURNS, first, turn, _USUAL_TURNS)
    return select(found, at, math.nan)
