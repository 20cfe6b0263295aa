"""A step's draws as functions of standard normals, and conditions solved for them.

A draw ``v`` with distribution function ``F`` is ``inv(F)(Phi(z))`` for a standard normal ``z``. So
one proposal, for ``z``, serves every family, and it needs no density of the states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from seqmc.inference._filters.constrained import counts
from seqmc.inference._filters.constrained.constraints import Row
from seqmc.models._compiler.scalars import calculus, graph, queries, stable, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select, special

#: A function of one scalar of a graph.
Map = Callable[[Any], Any]


class Interval(NamedTuple):
    """The numbers from ``lower`` to ``upper``. It is empty unless ``lower < upper``."""

    lower: Any
    upper: Any

    def within(self, other: Interval) -> Interval:
        """Intersect with another interval. An end of that one that is NaN limits nothing."""
        return Interval(
            select(apply("lt", self.lower, other.lower), other.lower, self.lower),
            select(apply("lt", other.upper, self.upper), other.upper, self.upper),
        )

    def holds(self, value: Any) -> Any:
        """Tell whether a value is inside."""
        return apply("and", apply("le", self.lower, value), apply("le", value, self.upper))

    def mapped(self, function: Map, increasing: Any = 1.0) -> Interval:
        """Return the image under a monotone function."""
        a, b = function(self.lower), function(self.upper)
        return Interval(select(increasing, a, b), select(increasing, b, a))


EVERYWHERE = Interval(-math.inf, math.inf)


class _Transport(NamedTuple):
    """A monotone function of a standard normal, and its inverse."""

    forward: Map
    inverse: Map
    increasing: bool = True


def _only(condition: Any, value: Any) -> Any:
    """Hide a value where it is not needed, since special functions return early on NaN."""
    return select(condition, value, math.nan)


def _by_tails(cdf: Map, sf: Map, ppf: Map, isf: Map, support: Interval) -> _Transport:
    """Work in the smaller tail, whose probability does not round to 1."""

    def forward(z: Any) -> Any:
        left, tail = apply("lt", z, 0.0), special("ndtr", -apply("abs", z))
        return select(left, ppf(_only(left, tail)), isf(_only(apply("not", left), tail)))

    def inverse(value: Any) -> Any:
        value = stable.clip(value, *support)
        below = cdf(value)
        left = apply("lt", below, 0.5)
        return select(left, 1.0, -1.0) * special("ndtri", select(left, below, sf(value)))

    return _Transport(forward, inverse)


def _is_count(node: Node) -> bool:
    return queries.family(node) in counts.FAMILIES


def _transports(node: Node) -> dict[Any, _Transport]:
    """Write a draw, and the functions of it that would lose its tails, through a normal."""

    def given(*names: str) -> list[Map]:
        return [partial(special, name, *node.args) for name in names]

    family = queries.family(node)
    if family == "normal" or _is_count(node):
        return {node: _Transport(lambda z: z, lambda value: value)}
    if family == "uniform":
        level = _Transport(
            partial(special, "ndtr"), lambda u: special("ndtri", stable.clip(u, 0.0, 1.0))
        )
        log_level = _Transport(
            partial(special, "log_ndtr"), lambda x: special("ndtri_exp", apply("min", x, 0.0))
        )

        def mirrored(each: _Transport) -> _Transport:
            return _Transport(lambda z: each.forward(-z), lambda x: -each.inverse(x), False)

        return {
            node: level,
            1 - node: mirrored(level),
            apply("log", node): log_level,
            apply("log1p", -node): mirrored(log_level),
        }
    if family == "standard_t":
        cdf, ppf = given("stdtr", "stdtrit")
        return {node: _by_tails(cdf, lambda x: cdf(-x), ppf, lambda p: -ppf(p), EVERYWHERE)}
    if family == "standard_gamma":
        cdf, sf, ppf, isf = given("gammainc", "gammaincc", "gammaincinv", "gammainccinv")
        return {node: _by_tails(cdf, sf, ppf, isf, Interval(0.0, math.inf))}
    if family == "beta":
        cdf, sf, ppf, isf = given("betainc", "betaincc", "betaincinv", "betainccinv")
        return {node: _by_tails(cdf, sf, ppf, isf, Interval(0.0, 1.0))}
    return {}


def _undo(node: Node, side: int, limits: Interval) -> Interval | None:
    """Turn limits of a node into those of one operand, if it is monotone in that."""
    inverse = calculus.inverse(node, side)
    if inverse is None:
        return None
    ends = limits.mapped(inverse.function, inverse.increasing)
    return Interval(*(_only(inverse.exists, end) for end in ends))


class Draw:
    """One scalar draw of a step. A count has no normal behind it, and stands for itself."""

    def __init__(self, node: Node) -> None:
        self.node, self._transports = node, _transports(node)
        self.is_count = _is_count(node)

    def at(self, z: Any) -> dict[Node, Any]:
        """Return what to substitute for the draw, given its standard normal."""
        return {node: each.forward(z) for node, each in self._transports.items()}

    def solve(self, row: Row, hull: bool = False) -> Interval | None:
        """Return where the standard normal meets a condition, if that can be written down.

        With ``hull``, an interval that holds those points will do.
        """
        moving = traversal.dependents([row.value], [self.node])
        node: Any = row.value
        limits: Interval | None = Interval(row.lower, row.upper)
        while limits and node not in self._transports:
            sides = [side for side, arg in enumerate(node.args) if arg in moving]
            if len(sides) == 1 and (inner := _undo(node, sides[0], limits)):
                node, limits = node.args[sides[0]], inner
            elif hull and (power := calculus.power_of_size(node)):
                size = apply("max", limits.upper, 0.0)
                size = apply("sqrt", size) if power == 2 else size
                node, limits = node.args[0], Interval(-size, size)
            elif form := self.line(node):
                node, limits = self.node, limits.mapped(lambda x: x - form[1])
                limits = _undo(Node("mul", (node, form[0])), 0, limits)
            else:
                return None
        assert limits
        return limits.mapped(self._transports[node].inverse, self._transports[node].increasing)

    def line(self, value: Scalar) -> tuple[Any, Any] | None:
        """Return the slope and offset of a value that is affine in the draw."""
        try:
            slope, offset = affine([value], [self.node])
        except NotAffineError:
            return None
        return slope.item(), offset.item()


def steerable(outputs: Iterable[Any], known: set[Node]) -> list[Draw]:
    """List the draws that can be kept to limits: not ``known``, and with none depending on them."""
    nodes = traversal.walk(outputs)
    users = (node for node in nodes if graph.is_draw(node) or queries.is_opaque(node))
    fixed = known | set(traversal.walk(arg for node in users for arg in node.args))
    return [Draw(node) for node in nodes if node not in fixed and _transports(node)]
