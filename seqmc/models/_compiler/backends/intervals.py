"""Bounds on the values of a graph whose leaves are known only to lie in intervals.

The joint values of the states must be listed before the parameters, the inputs and the random
numbers are known. So those are intervals, and whatever does not depend on them is a point. A bound
may be wider than need be, and is never narrower. NaN at both ends is a surely invalid value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import scipy.special
from numpy.typing import NDArray

from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar

#: The least and the greatest value: numbers, or one for each lane. A point has one object twice.
Interval: TypeAlias = tuple[Any, Any]
ANYTHING: Interval = (-math.inf, math.inf)
_RISING = frozenset({"floor", "ceil", "trunc", "rint", "exp", "expm1", "tanh", "atan"})
#: Functions that rise from the lower end of their domain, which is given.
_RISING_FROM = {"sqrt": 0.0, "log": 0.0, "log1p": -1.0}
#: Lanes that are evaluated at once, which bounds the memory.
_CHUNK = 2**14


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite end stands for finite values, so zero times it is zero.
    ends = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return reduce(np.minimum, ends), reduce(np.maximum, ends)


def _quotient(a: Interval, b: Interval) -> Interval:
    signed = (b[0] > 0) | (b[1] < 0)
    ends = (np.divide(1, b[1]), np.divide(1, b[0]))
    low, high = _product(a, (np.where(signed, ends[0], -np.inf), np.where(signed, ends[1], np.inf)))
    # A product with the reciprocal is rounded twice.
    return low - 1e-15 * np.abs(low), high + 1e-15 * np.abs(high)


def _sum(a: Interval, b: Interval) -> Interval:
    low, high = a[0] + b[0], a[1] + b[1]
    return np.where(np.isnan(low), high, low), np.where(np.isnan(high), low, high)


def _truth(a: Interval) -> Interval:
    """Return whether a value is surely not zero, and whether it may not be."""
    return (a[0] > 0) | (a[1] < 0), (a[0] != 0) | (a[1] != 0)


def _equal(a: Interval, b: Interval) -> Interval:
    return (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])


def _negated(a: Interval) -> Interval:
    return np.logical_not(a[1]), np.logical_not(a[0])


def _select(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, maybe = _truth(condition)
    return (
        np.where(surely, a[0], np.where(maybe, np.fmin(a[0], b[0]), b[0])),
        np.where(surely, a[1], np.where(maybe, np.fmax(a[1], b[1]), b[1])),
    )


def _remainder(a: Interval, b: Interval) -> Interval:
    most = np.maximum(np.abs(b[0]), np.abs(b[1]))
    return np.where(a[0] < 0, -most, 0.0), np.where(a[1] > 0, most, 0.0)


_RULES: dict[str, Callable[..., Interval]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, (-b[1], -b[0])),
    "neg": lambda a: (-a[1], -a[0]),
    "mul": _product,
    "div": _quotient,
    "fmod": _remainder,
    "abs": lambda a: (np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "lt": lambda a, b: (a[1] < b[0], a[0] < b[1]),
    "le": lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    "eq": _equal,
    "ne": lambda a, b: _negated(_equal(a, b)),
    "not": lambda a: _negated(_truth(a)),
    "and": lambda a, b: tuple(map(np.logical_and, _truth(a), _truth(b))),
    "or": lambda a, b: tuple(map(np.logical_or, _truth(a), _truth(b))),
    "select": _select,
}


def _at_points(node: Node, args: list[Any]) -> Any:
    """Return the value of a plain function of scalars, or None for any other node."""
    if node.op in graph.FUNCTIONS:
        return np.asarray(graph.FUNCTIONS[node.op](*args), dtype=float)
    if node.op == "special":
        return getattr(scipy.special, node.attr)(*args)
    if node.op == "table":
        size = len(node.attr.values)
        index = np.where((args[0] >= 0) & (args[0] < size), args[0], size).astype(np.intp)
        return np.frombuffer(node.attr.padded)[index]
    return None


def _as_extremum(node: Node) -> str | None:
    """Return "min" or "max" for a ``select`` that takes one of the two values it compares."""
    condition, *branches = node.args
    if not isinstance(condition, Node) or condition.op not in ("lt", "le"):
        return None
    compared = list(condition.args)
    return "min" if compared == branches else "max" if compared == branches[::-1] else None


def _loosely(node: Node, args: list[Interval]) -> Interval:
    """Bound a node whose operands are not all points."""
    if node.op == "select" and (extremum := _as_extremum(node)):
        return _RULES[extremum](*args[1:])
    if node.op in _RULES:
        low, high = _RULES[node.op](*args)
        return np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    if node.op in _RISING or node.op in _RISING_FROM:
        function, least = graph.FUNCTIONS[node.op], _RISING_FROM.get(node.op, -math.inf)
        return function(np.maximum(args[0][0], least)), function(args[0][1])
    if node.op == "table":
        return node.attr.values.min(), node.attr.values.max()
    return ANYTHING


def _bound(node: Node, args: list[Interval]) -> Interval:
    if node.op == "check":
        return args[0]
    if node.op == "uniform":
        return 0.0, math.nextafter(1, 0)
    if node.op == "variate" and node.attr in ("binomial", "hypergeometric"):
        return 0.0, args[0][1]
    if node.op == "ne" and node.args[0] is node.args[1]:
        return 0.0, 1.0  # No interval says whether a value is missing.
    if all(low is high for low, high in args):
        value = _at_points(node, [low for low, _ in args])
        return ANYTHING if value is None else (value, value)
    low, high = _loosely(node, args)
    if node.op not in _RULES or node.op in ("div", "fmod"):
        exact = reduce(np.logical_and, (a == b for a, b in args))
        if np.any(exact) and (value := _at_points(node, [a for a, _ in args])) is not None:
            return np.where(exact, value, low), np.where(exact, value, high)
    return low, high


class Bounds:
    """Outputs that are ordered once, to be bounded many times.

    ``lanes`` are the leaves that have values of their own in each lane. The other leaves lie in
    their interval in ``box``, or anywhere.
    """

    def __init__(
        self, outputs: Iterable[Scalar], lanes: list[Node], box: Mapping[Node, Interval]
    ) -> None:
        self._outputs, self._lanes = list(outputs), lanes
        nodes = traversal.walk(self._outputs)
        varying = traversal.dependents(self._outputs, lanes)
        self._order = [node for node in nodes if node in varying and node.args]
        self._shared: dict[Node, Interval] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                if node not in varying:
                    found = box.get(node) or _bound(node, _operands(node.args, self._shared))
                    self._shared[node] = found
        # An operation that has no rule here is still exact where only the lanes feed it.
        unknown = [node for node in nodes if not node.args and node not in set(lanes)]
        unknown += [node for node in nodes if graph.is_draw(node)]
        tainted = traversal.dependents(self._outputs, unknown)
        self._items = [node for node in self._order if node.op == "item" and node not in tainted]
        self._program = interpreter.Program(self._items) if self._items else None

    def __call__(self, low: NDArray[Any], high: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return (2, output, lane), given the lanes' values, or their bounds, as (leaf, lane)."""
        found = np.empty((2, len(self._outputs), low.shape[1]))
        for first in range(0, low.shape[1], _CHUNK):
            part = slice(first, first + _CHUNK)
            lows = list(low[:, part])
            highs = lows if high is None else list(high[:, part])
            values = self._shared | dict(
                zip(self._lanes, zip(lows, highs, strict=True), strict=False)
            )
            known = {}
            if self._program and high is None:
                leaves = dict(zip(self._lanes, lows, strict=False))
                items = self._program(leaves, found[0, :, part].shape[1], None)
                known = {node: (x, x) for node, x in zip(self._items, items, strict=True)}
            with np.errstate(all="ignore"):
                for node in self._order:
                    values[node] = known.get(node) or _bound(node, _operands(node.args, values))
            for row, ends in enumerate(_operands(self._outputs, values)):
                found[0, row, part], found[1, row, part] = ends
        return found


def _operands(scalars: Iterable[Scalar], values: Mapping[Node, Interval]) -> list[Interval]:
    return [values[each] if isinstance(each, Node) else (each, each) for each in scalars]
