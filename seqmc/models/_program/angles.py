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

from seqmc.models._compiler.scalars import calculus, graph, queries, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout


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
    return queries.family(node) == "vonmises"


def unwrapped(outputs: list[Scalar]) -> list[Scalar]:
    """Replace each von Mises draw by a Gaussian one."""
    # One at a time, because the mean of one may hold another.
    while (node := next(filter(_is_angle, traversal.walk(outputs)), None)) is not None:
        mean, kappa = node.args
        outputs = traversal.substitute(outputs, {node: mean + deviation(kappa) * graph.normal()})
    return outputs


def may_jump(output: Scalar) -> bool:
    """Tell whether an angle may be computed with a cut, as ``arctan2`` has at pi."""
    return queries.may_jump(output)


def has_bearing(outputs: Iterable[Scalar]) -> bool:
    """Tell whether any output is computed with ``arctan2``."""
    return queries.uses(outputs, "atan2")


def counting_turns(
    outputs: Sequence[Scalar], circular: NDArray[np.bool_], angles: Iterable[Any]
) -> list[int]:
    """List the outputs that change if one of ``angles``, or a von Mises draw, gains a whole turn.

    An output that is ``circular`` may itself gain whole turns.
    """
    nodes, found = traversal.walk(outputs), set()
    for source in (*angles, *filter(_is_angle, nodes)):
        turns = calculus.turns(outputs, source)
        for row, output in enumerate(outputs):
            gain = turns.get(output, 0.0)
            if gain and not (circular[row] and gain.is_integer()):
                found.add(row)
    return sorted(found)
