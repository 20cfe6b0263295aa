"""Angles for the extended and unscented filters, which know only Gaussian noise on a line.

A von Mises draw is replaced by a Gaussian one that is never wrapped. Up to whole turns that is the
wrapped normal distribution, which is close to the von Mises at any concentration. The replacement
is harmless only where nothing in the model can tell an angle from itself plus a turn.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor.random.basic import VonMisesRV

from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout

_JUMPS = frozenset({"atan2", "fmod", "floor", "ceil", "trunc", "rint", "select", "table", "call"})


def angle_rows(block: Block, made: Layout) -> NDArray[np.bool_]:
    """Mark the rows that a function declares with ``pm.VonMises``."""
    rows = np.zeros(made.width, dtype=np.bool_)
    for name, place in made.rows.items():
        variable = block.variables[name]
        rows[place] = variable.random and isinstance(variable.tensor.owner.op, VonMisesRV)
    return rows


def deviation(kappa: Scalar) -> Scalar:
    """Return the sd of the wrapped normal with a von Mises' mean resultant length, I1 / I0."""
    kappa = graph.check(kappa, graph.apply("lt", 0, kappa), "kappa > 0")
    length = graph.apply("div", graph.special("i1e", kappa), graph.special("i0e", kappa))
    # The length rounds to 1 for a sharp distribution, whose variance is 1 / kappa.
    sharp = graph.apply("lt", 1e7, kappa)
    variance = graph.select(sharp, graph.apply("div", 1, kappa), -2 * graph.apply("log", length))
    return graph.apply("sqrt", variance)


def _is_angle(node: Node) -> bool:
    return node.op == "variate" and node.attr == "vonmises"


def unwrapped(outputs: list[Scalar]) -> list[Scalar]:
    """Replace each von Mises draw by a Gaussian one."""
    # One at a time, because the mean of one may hold another.
    while (node := next(filter(_is_angle, traversal.walk(outputs)), None)) is not None:
        mean, kappa = node.args
        outputs = traversal.substitute(outputs, {node: mean + deviation(kappa) * graph.normal()})
    return outputs


def may_jump(output: Scalar) -> bool:
    """Tell whether an angle may be computed with a cut, as ``arctan2`` has at pi."""
    return any(node.op in _JUMPS for node in traversal.walk([output]))


def has_bearing(outputs: Iterable[Scalar]) -> bool:
    """Tell whether any output is computed with ``arctan2``."""
    return any(node.op == "atan2" for node in traversal.walk(outputs))


def _turns(node: Node, turns: dict[Any, float]) -> float:
    """Return the turns that a node gains from its operands, or NaN if it changes otherwise."""
    gains = [turns.get(arg, 0.0) for arg in node.args]
    if not any(gains):
        return 0.0
    if node.op in ("add", "sub"):
        return gains[0] + gains[1] if node.op == "add" else gains[0] - gains[1]
    if node.op == "neg":
        return -gains[0]
    if node.op == "mul" and (factors := [a for a in node.args if not isinstance(a, Node)]):
        return factors[0] * sum(gains)
    if node.op == "check" and not gains[1]:
        return gains[0]
    if node.op == "select" and not gains[0] and gains[1] == gains[2]:
        return gains[1]
    periodic = node.op in ("sin", "cos", "tan") or _is_angle(node)
    return 0.0 if periodic and gains[0].is_integer() and not any(gains[1:]) else np.nan


def counting_turns(
    outputs: Sequence[Scalar], circular: NDArray[np.bool_], angles: Iterable[Any]
) -> list[int]:
    """List the outputs that change if one of ``angles``, or a von Mises draw, gains a whole turn.

    An output that is ``circular`` may itself gain whole turns.
    """
    nodes, found = traversal.walk(outputs), set()
    for source in (*angles, *filter(_is_angle, nodes)):
        turns: dict[Any, float] = {source: 1.0}
        for node in nodes:
            if node is not source:
                turns[node] = _turns(node, turns)
        for row, output in enumerate(outputs):
            gain = turns.get(output, 0.0)
            if gain and not (circular[row] and gain.is_integer()):
                found.add(row)
    return sorted(found)
