"""What each op does to slopes, bounds, limits and angles. An op with no rule is a black box."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.affine import is_linear
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select
from seqmc.models._compiler.scalars.queries import family

#: A function of one scalar of a graph.
Map = Callable[[Any], Any]


def _bell(x: Any) -> Any:
    return stable.exp(-x * x) * (2 / math.sqrt(math.pi))


def _sign(x: Any) -> Any:
    return apply("sub", apply("lt", 0.0, x), apply("lt", x, 0.0))


def _log_normal(x: Any) -> Any:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


def _log_power(x: Any, exponent: Any) -> Any:
    return select(apply("eq", exponent, 0.0), 0.0, exponent * apply("log", x))


def _gamma_density(a: Any, x: Any) -> Any:
    return stable.exp(_log_power(x, a - 1) - x - graph.special("gammaln", a))


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    both, first, second = (graph.special("gammaln", each) for each in (a + b, a, b))
    return stable.exp(_log_power(x, a - 1) + _log_power(1 - x, b - 1) + both - first - second)


def _neighbours(name: str, order: Any, x: Any, sign: int) -> Any:
    """Return half the sum or difference of the Bessel functions of the two nearest orders."""
    return 0.5 * (graph.special(name, order - 1, x) + sign * graph.special(name, order + 1, x))


#: The derivatives of functions of one operand, from that and from their value.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "abs": lambda x, _: _sign(x),
    "exp": lambda _, y: y,
    "expm1": lambda _, y: y + 1,
    "log": lambda x, _: 1 / x,
    "log1p": lambda x, _: 1 / (1 + x),
    "sin": lambda x, _: apply("cos", x),
    "cos": lambda x, _: -apply("sin", x),
    "tan": lambda _, y: 1 + y * y,
    "atan": lambda x, _: 1 / (1 + x * x),
    "sinh": lambda x, _: apply("cosh", x),
    "cosh": lambda x, _: apply("sinh", x),
    "tanh": lambda _, y: 1 - y * y,
    "erf": lambda x, _: _bell(x),
    "erfc": lambda x, _: -_bell(x),
    "gammaln": lambda x, _: graph.special("psi", x),
    "asin": lambda x, _: 1 / apply("sqrt", (1 - x) * (1 + x)),
    "acos": lambda x, _: -1 / apply("sqrt", (1 - x) * (1 + x)),
    "asinh": lambda x, _: 1 / apply("sqrt", x * x + 1),
    "acosh": lambda x, _: 1 / apply("sqrt", (x - 1) * (x + 1)),
    "atanh": lambda x, _: 1 / ((1 - x) * (1 + x)),
    "erfcx": lambda x, y: 2 * x * y - 2 / math.sqrt(math.pi),
    "erfinv": lambda _, y: 1 / _bell(y),
    "erfcinv": lambda _, y: -1 / _bell(y),
    "ndtr": lambda x, _: stable.exp(_log_normal(x)),
    "log_ndtr": lambda x, y: stable.exp(_log_normal(x) - y),
    "ndtri": lambda _, y: stable.exp(-_log_normal(y)),
    "ndtri_exp": lambda x, y: stable.exp(x - _log_normal(y)),
    "gamma": lambda x, y: y * graph.special("psi", x),
    "psi": lambda x, _: graph.special("zeta", 2.0, x),
    "i0": lambda x, _: graph.special("i1", x),
    "i1": lambda x, _: 0.5 * (graph.special("i0", x) + graph.special("iv", 2.0, x)),
    "i0e": lambda x, y: graph.special("i1e", x) - _sign(x) * y,
    "i1e": lambda x, y: (
        0.5 * (graph.special("i0e", x) + graph.special("ive", 2.0, x)) - _sign(x) * y
    ),
    "j0": lambda x, _: -graph.special("j1", x),
    "j1": lambda x, _: 0.5 * (graph.special("j0", x) - graph.special("jv", 2.0, x)),
}
#: The derivatives of special functions by their last operand, from all operands and the value.
_LAST_SLOPES: dict[str, Callable[..., Any]] = {
    "gammainc": lambda a, x, _: _gamma_density(a, x),
    "gammaincc": lambda a, x, _: -_gamma_density(a, x),
    "gammaincinv": lambda a, _, y: 1 / _gamma_density(a, y),
    "gammainccinv": lambda a, _, y: -1 / _gamma_density(a, y),
    "betainc": lambda a, b, x, _: _beta_density(a, b, x),
    "betaincinv": lambda a, b, _, y: 1 / _beta_density(a, b, y),
    "zeta": lambda s, x, _: -s * graph.special("zeta", s + 1, x),
    "iv": lambda v, x, _: _neighbours("iv", v, x, 1),
    "ive": lambda v, x, y: _neighbours("ive", v, x, 1) - _sign(x) * y,
    "jv": lambda v, x, _: _neighbours("jv", v, x, -1),
    "kve": lambda v, x, y: y - _neighbours("kve", v, x, 1),
}
#: Ops that are constant between jumps.
STEPS = graph.LOGICAL | {"floor", "ceil", "trunc", "rint", "table"}


def partial_derivative(node: Node, side: int) -> Scalar | None:
    """Differentiate a smooth op by one of its operands. Return None if there is no formula."""
    op, first, last = node.attr if node.op == "special" else node.op, node.args[0], node.args[-1]
    if op in _SLOPES:
        return _SLOPES[op](first, node)  # type: ignore[no-any-return]
    if op in _LAST_SLOPES and side == len(node.args) - 1 > 0:
        return _LAST_SLOPES[op](*node.args, node)  # type: ignore[no-any-return]
    if op in ("add", "sub", "neg"):
        return -1.0 if op == "neg" or (op == "sub" and side) else 1.0
    if op == "mul":
        return first if side else last
    if op == "div":
        return apply("div", -node if side else 1.0, last)
    if op == "sqrt":
        return apply("div", 0.5, node)
    if op == "pow" and side:
        return select(apply("eq", node, 0.0), 0.0, node * apply("log", first))
    if op == "pow":
        return select(apply("eq", last, 0.0), 0.0, last * apply("pow", first, last - 1))
    if op == "atan2":
        return apply("div", -first if side else last, first * first + last * last)
    if op == "fmod":
        return -apply("rint", apply("div", first - node, last)) if side else 1.0
    return None


def _slope(node: Node, d: Sequence[Scalar], unknown: Node) -> Scalar:
    """Differentiate a node, given the derivatives ``d`` of its operands."""
    op, first, last = node.op, node.args[0], node.args[-1]
    if op in STEPS:
        return 0.0
    if op in ("add", "sub", "neg"):
        return apply(op, *d)
    if op == "mul":
        return d[0] * last + first * d[1]
    if op == "div":
        return apply("div", d[0] - node * d[1], last)
    if op == "sqrt":
        return d[0] / (2 * node)
    if op == "check":
        return d[0]
    if op == "select":
        return select(first, d[1], d[2])
    if op in ("min", "max"):
        return select(apply("eq", node, first), d[0], d[1])
    if slope := _SLOPES.get(node.attr if op == "special" else op):
        return apply("mul", slope(first, node), d[0])
    if op == "pow":
        by_base = apply("mul", apply("mul", last, apply("pow", first, last - 1)), d[0])
        by_exponent = select(apply("eq", node, 0.0), 0.0, node * apply("log", first))
        return apply("add", by_base, apply("mul", by_exponent, d[1]))
    # Derivatives serve only approximations, so a difference will do for the rest.
    step = select(apply("eq", unknown, 0.0), 1e-9, 1e-6 * apply("abs", unknown))
    ahead, behind = (traversal.substitute([node], {unknown: unknown + h})[0] for h in (step, -step))
    return apply("div", ahead - behind, 2 * step)


def derivative(value: Scalar, unknown: Node) -> Scalar:
    """Differentiate a graph by one of its nodes."""
    return derivatives([value], unknown)[0]


def derivatives(values: Sequence[Scalar], unknown: Node) -> list[Scalar]:
    """Differentiate several graphs by one of their nodes, if need be by a difference.

    `gradients` is always exact.
    """

    def rule(node: Node, slopes: dict[Any, Scalar]) -> Scalar:
        if graph.has_items(node):
            return 1.0
        return _slope(node, [slopes.get(arg, 0.0) for arg in node.args], unknown)

    slopes = traversal.fold(values, {unknown: 1.0}, rule)
    return [slopes.get(value, 0.0) for value in values]


def degrees(outputs: Iterable[Any], unknowns: Iterable[Node]) -> dict[Scalar, int]:
    """Return 1 for the nodes that are affine in the unknowns, and 2 for others that have them."""

    def rule(node: Node, found: dict[Any, int]) -> int:
        return max(found.get(arg, 0) for arg in node.args) if is_linear(node, found) else 2

    return traversal.fold(outputs, dict.fromkeys(unknowns, 1), rule)


def logarithm(scalar: Scalar, degrees: dict[Scalar, int]) -> Scalar | None:
    """Return the log of a product of exponentials, if that is affine; see `degrees`."""
    if not isinstance(scalar, Node) or scalar not in degrees:
        return apply("log", apply("abs", scalar))
    if scalar.op == "exp" and degrees[scalar.args[0]] == 1:
        return scalar.args[0]
    if scalar.op in ("mul", "div"):
        left, right = (logarithm(arg, degrees) for arg in scalar.args)
        if left is not None and right is not None:
            return apply("add" if scalar.op == "mul" else "sub", left, right)
    return None


def least(value: Any, moving: set[Node]) -> Scalar:
    """Bound a sum of squares, or the like, from below, whatever the ``moving`` nodes are."""
    if value not in moving:
        return value  # type: ignore[no-any-return]
    op, first, last = value.op, value.args[:1], value.args[-1:]
    if op in ("abs", "exp") or (op == "mul" and first == last):
        return 0.0
    if op in ("add", "sqrt", "max"):
        parts = [least(arg, moving) for arg in value.args]
        if op == "max" or not any(graph.is_constant(part, -math.inf) for part in parts):
            return apply(op, *parts)
    if op in ("mul", "div"):
        scaled, factor = value.args[:: 1 if op == "div" or value.args[0] in moving else -1]
        if not isinstance(factor, Node) and factor > 0:
            return apply(op, least(scaled, moving), factor)
    return -math.inf


def power_of_size(node: Node) -> int | None:
    """Return 1 if a node is the absolute value of its operand, and 2 if it is the square."""
    if node.op == "mul" and node.args[0] is node.args[1]:
        return 2
    return 1 if node.op == "abs" else None


class Inverse(NamedTuple):
    """A monotone map from a node's value to an operand's. The flags are scalars of the graph."""

    function: Map
    increasing: Any = 1.0
    exists: Any = 1.0


#: The inverses of increasing functions, continued beyond their ranges.
_INVERSES: dict[str, Map] = {
    "exp": lambda x: apply("log", apply("max", x, 0.0)),
    "log": stable.exp,
    "log1p": partial(apply, "expm1"),
    "sqrt": lambda x: x * apply("abs", x),
    "tanh": lambda x: apply("atanh", stable.clip(x, -1.0, 1.0)),
    "check": lambda x: x,
}


def inverse(node: Node, side: int) -> Inverse | None:
    """Solve a node for one operand, if it is monotone in that."""
    op, other = node.op, node.args[-1 - side]
    if op in _INVERSES and side == 0:
        return Inverse(_INVERSES[op])
    if op == "neg":
        return Inverse(stable.neg, 0.0)
    if op == "add":
        return Inverse(lambda x: x - other)
    if op == "sub":
        return Inverse(lambda x: other - x if side else x + other, not side)
    if op == "mul" or (op == "div" and side == 0):
        opposite = "div" if op == "mul" else "mul"
        # The sign of a zero must not turn an interval over.
        positive, nonzero = apply("lt", 0.0, other), apply("ne", other, 0.0)
        return Inverse(lambda x: apply(opposite, x, other), positive, nonzero)
    return None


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
    periodic = node.op in ("sin", "cos", "tan") or family(node) == "vonmises"
    return 0.0 if periodic and gains[0].is_integer() and not any(gains[1:]) else np.nan


def turns(outputs: Iterable[Any], angle: Any) -> dict[Any, float]:
    """Return the turns that nodes gain when an angle gains one; NaN if they change otherwise."""
    return traversal.fold(outputs, {angle: 1.0}, _turns)
