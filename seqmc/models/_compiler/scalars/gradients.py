"""Exact derivatives of a graph, as graphs: forwards along directions, or backwards from outputs.

They are those of the branch that is taken. Where a root is taken of zero, a derivative is zero if
nothing moves that zero, and otherwise is not finite. An op without a rule is an error here, where
`calculus.derivatives` would take a difference.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqmc.models._compiler.scalars import arrays, graph, loops, matrix_slopes, traversal
from seqmc.models._compiler.scalars.calculus import STEPS, partial_derivative
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, is_constant, select
from seqmc.models._compiler.scalars.room import collector_paused

#: Ops whose slope can be infinite where their value is not.
_STEEP = frozenset({"sqrt", "pow", "special", "asin", "acos", "acosh"})
_CHOICES = frozenset({"select", "min", "max"})

#: How fast each node moves. A node with items has a list, and an array has an array.
Direction = dict[Any, Any]


class NoDerivativeError(Exception):
    """An op on the way from an unknown to an output has no exact derivative."""


def _partial(node: Node, side: int) -> Scalar:
    if (slope := partial_derivative(node, side)) is None:
        raise NoDerivativeError(node)
    return slope


def _choice(node: Node) -> tuple[Scalar, Scalar, Scalar]:
    """Return the condition and the branches of an op that is one of its operands."""
    condition = node.args[0] if node.op == "select" else apply("eq", node, node.args[0])
    return condition, node.args[-2], node.args[-1]


def _unless_zero(factor: Scalar, other: Scalar) -> Scalar:
    """Multiply, such that a factor of zero prevails over an infinite one."""
    return select(apply("eq", factor, 0.0), 0.0, apply("mul", factor, other))


def _forward(node: Node, found: Direction) -> Any:
    """Return how fast a node moves, given that of its operands."""
    op, d = node.op, [found.get(arg, 0.0) for arg in node.args]
    if op in STEPS:
        return 0.0
    if op in _CHOICES:
        return select(_choice(node)[0], d[-2], d[-1])
    if op == "check":
        return d[0]
    if op in ("add", "sub", "neg"):
        return apply(op, *d)
    if op == "item":
        return d[0][node.attr]
    if op == "array":
        return arrays.array(d)
    if op == "pick":
        return arrays.picked(d[0], node.args[1]) if node.args[0] in found else 0.0
    if op == "matrix":
        return matrix_slopes.forward(node, d)
    times = _unless_zero if op in _STEEP else lambda a, b: apply("mul", a, b)
    moving = [side for side, each in enumerate(d) if not is_constant(each, 0)]
    return graph.total(times(d[side], _partial(node, side)) for side in moving)


def _forward_loop(node: Node, directions: list[Direction]) -> None:
    """Give each direction the speeds of a loop's results, from one loop that carries them all."""
    body: loops.Body = node.attr
    count, first, captured = body.split(node.args)
    held = dict(zip((*body.carried, *body.captured), (*first, *captured), strict=True))
    seeds = [{x: found[arg] for x, arg in held.items() if arg in found} for found in directions]
    reached = [body.dependents(each) for each in seeds]
    # A search that stops when it is near enough need not have the slope of what it seeks.
    if body.random or any(body.turn.stop in each for each in reached):
        raise NoDerivativeError(node)
    slots = [(k, x) for k, each in enumerate(reached) for x in body.carried if x in each]
    size, kept = len(body.carried), len(body.turn.kept)

    def turn(index: Node, carried: list[Node]) -> loops.Turn:
        inner: list[Direction] = [dict(each) for each in seeds]
        for (k, x), speed in zip(slots, carried[size:], strict=True):
            inner[k][x] = speed
        _carry(body.outputs, inner)
        outputs = [*body.turn.updates, *(inner[k].get(body.updates[x], 0.0) for k, x in slots)]
        outputs += [each.get(value, 0.0) for each in inner for value in body.turn.kept]
        values = held | dict(zip(body.carried, carried, strict=False)) | {body.index: index}
        *made, stop = traversal.cut([*outputs, body.turn.stop], values)
        return loops.Turn(made[: len(carried)], made[len(carried) :], stop)

    starts = [*first, *(seeds[k].get(x, 0.0) for k, x in slots)]
    last, rows = loops.iterate(count, starts, turn, body.turns)
    speeds = dict(zip(slots, last[size:], strict=True))
    for k, found in enumerate(directions):
        found[node] = [speeds.get((k, x), 0.0) for x in body.carried]
        found[node] += [each for row in rows for each in row[k * kept : (k + 1) * kept]]


def _carry(outputs: Sequence[Scalar], directions: list[Direction]) -> None:
    """Add to each direction the nodes under ``outputs`` that move along it."""
    for node in traversal.walk(outputs):
        moved = [x for x in directions if node not in x and not x.keys().isdisjoint(node.args)]
        if node.op == "loop" and moved:
            _forward_loop(node, moved)
            continue
        for found in moved:
            if not is_constant(speed := _forward(node, found), 0):
                found[node] = speed


@collector_paused()
def push_forward(
    outputs: Sequence[Scalar], directions: Sequence[Mapping[Node, Scalar]]
) -> list[list[Scalar]]:
    """Return the derivatives of outputs along each direction, which says how fast some nodes move.

    Raises
    ------
    NoDerivativeError
        For Python code, a draw, or a special function of an order that moves.
    """
    found: list[Direction] = [
        {x: d for x, d in each.items() if not is_constant(d, 0)} for each in directions
    ]
    _carry(outputs, found)
    return [[each.get(output, 0.0) for output in outputs] for each in found]


class _Weight(NamedTuple):
    """The derivative of the sum by a node. It is zero unless the node is ``used`` by a branch."""

    value: Scalar
    used: Scalar = 1.0
    #: Whether it may be infinite.
    steep: bool = False

    def times(self, slope: Scalar, steep: bool = False) -> _Weight:
        product = _unless_zero(slope, self.value) if self.steep else apply("mul", self.value, slope)
        # A branch that is not taken may have any slope, even NaN.
        guarded = select(self.used, product, 0.0) if isinstance(slope, Node) else product
        return _Weight(guarded, self.used, self.steep or steep)

    def where(self, condition: Scalar) -> _Weight:
        used = apply("and", self.used, condition)
        return _Weight(select(condition, self.value, 0.0), used, self.steep)

    def plus(self, other: _Weight) -> _Weight:
        used = self.used if self.used is other.used else apply("or", self.used, other.used)
        return _Weight(apply("add", self.value, other.value), used, self.steep or other.steep)


def _backward(node: Node, weight: _Weight, moving: set[Node]) -> list[tuple[Scalar, _Weight]]:
    """Hand a node's weight to its operands."""
    if node.op in STEPS:
        return []
    if node.op == "check":
        return [(node.args[0], weight)]
    if node.op in _CHOICES:
        condition, first, second = _choice(node)
        return [(first, weight.where(condition)), (second, weight.where(apply("not", condition)))]
    if node.op == "pick":
        values, index = node.args[0].args, apply("floor", node.args[1])  # type: ignore[union-attr]
        return [(x, weight.where(apply("eq", index, k))) for k, x in enumerate(values)]
    return [
        (arg, weight.times(_partial(node, side), node.op in _STEEP))
        for side, arg in enumerate(node.args)
        if arg in moving
    ]


@collector_paused()
def pull_back(
    outputs: Sequence[Scalar], weights: Sequence[Scalar], unknowns: Sequence[Node]
) -> list[Scalar]:
    """Return the gradient of a weighted sum of outputs, with the weights held fixed.

    Its graph is a few times that of the outputs, however many unknowns there are. Only loops are
    differentiated forwards, by each unknown that reaches them.

    Raises
    ------
    NoDerivativeError
        As `push_forward`.
    """
    moving = traversal.dependents(outputs, unknowns)
    found: dict[Any, _Weight] = {}
    items: dict[Any, dict[int, _Weight]] = {}
    looped: list[Node] = []

    def add(node: Scalar, weight: _Weight) -> None:
        if node in moving and not is_constant(weight.value, 0):
            found[node] = found[node].plus(weight) if node in found else weight

    for output, value in zip(outputs, weights, strict=True):
        add(output, _Weight(value))
    for node in reversed(traversal.walk(outputs, unknowns)):
        if node in items:
            given, whole = np.full(node.attr.results, 0.0, dtype=object), _Weight(0.0, 0.0)
            for k, weight in items[node].items():
                given[k], whole = weight.value, whole.plus(weight._replace(value=0.0))
            for arg, value in matrix_slopes.backward(node, given, moving):
                add(arg, whole._replace(value=select(whole.used, value, 0.0)))
        elif node not in found:
            continue
        elif node.op != "item":
            for arg, weight in _backward(node, found[node], moving):
                add(arg, weight)
        elif node.args[0].op == "matrix":  # type: ignore[union-attr]
            items.setdefault(node.args[0], {})[node.attr] = found[node]
        else:
            looped.append(node)
    speeds = push_forward(looped, [{unknown: 1.0} for unknown in unknowns])
    for unknown, slopes in zip(unknowns, speeds, strict=True):
        for item, slope in zip(looped, slopes, strict=True):
            add(unknown, found[item].times(slope))
    return [found[unknown].value if unknown in found else 0.0 for unknown in unknowns]
