"""Scalars to be looked up at a computed index: ``array`` nodes, and the ``pick`` nodes on them.

An array is one node, so a loop captures thousands of values as one operand. Before a kernel is
written, an array that lies in memory becomes a ``rows`` node, and a pick from it a ``fetch``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar
from seqmc.models._compiler.scalars.tensors import has_nodes


class Rows(NamedTuple):
    """Equally spaced rows of a buffer that has no index."""

    buffer: Buffer
    first: int
    step: int
    length: int


def array(values: Iterable[Any]) -> Node:
    """Gather scalars in one node."""
    return graph.intern("array", graph.as_scalars(values))


def picked(values: Node, index: Scalar) -> Scalar:
    """Look up one of an array's values. The index counts from 0; outside the array it is NaN."""
    if values.op == "rows":
        return graph.intern("fetch", (index,), values.attr)
    if values.op == "array" and not isinstance(index, Node):
        return values.args[int(index)] if 0 <= index < len(values.args) else math.nan
    if values.op == "array" and not has_nodes(values.args):
        return graph.table(graph.Table(np.array(values.args, dtype=float)), index)
    return graph.intern("pick", (values, index))


def rows(place: Rows) -> Node:
    """Stand for an array that lies in memory."""
    return graph.intern("rows", (), place)


def as_rows(values: Node) -> Rows | None:
    """Return where an array lies, if it is equally spaced loads."""
    places = [x.attr for x in values.args if isinstance(x, Node) and x.op == "load"]
    if not places or len(places) < len(values.args):
        return None
    buffer, first = places[0]
    step = places[1][1] - first if len(places) > 1 else 0
    regular = places == [(buffer, first + k * step) for k in range(len(places))]
    return Rows(buffer, first, step, len(places)) if regular and buffer.index is None else None


def selected(values: Node, index: Scalar) -> Scalar:
    """Write a pick out, as a choice for each value."""
    result: Scalar = math.nan
    whole = graph.apply("floor", index)
    for k, value in enumerate(values.args):
        result = graph.select(graph.apply("eq", whole, k), value, result)
    return result
