"""Scalar functions that stay accurate in the tails.

PyMC writes ``log(p)`` and ``log1p(-p)`` and relies on PyTensor to rewrite them when ``p`` is a
sigmoid, a softmax or an exponential. Here the logarithm looks at its argument instead, which also
works after indexing and through named intermediate values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from seqmc.models._compiler.scalars.graph import (
    Node,
    apply,
    check,
    is_constant,
    select,
    special,
    total,
)

#: How many nested selects and factors a logarithm looks through.
_DEPTH = 64


def _is(value: Any, op: str) -> bool:
    return isinstance(value, Node) and value.op == op


def exp(x: Any) -> Any:
    """Return the exponential."""
    return apply("exp", x)


def neg(x: Any) -> Any:
    """Return ``-x``."""
    return x.args[0] if _is(x, "neg") else apply("neg", x)


def all_of(conditions: Iterable[Any]) -> Any:
    """Return 1 where every condition holds."""
    result: Any = 1.0
    for condition in conditions:
        result = apply("and", result, condition)
    return result


def is_inf(x: Any) -> Any:
    """Return 1 where a scalar is infinite."""
    return apply("eq", apply("abs", x), math.inf)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    """Limit a scalar to an interval; NaN stays NaN."""
    if not is_constant(upper, math.inf):
        x = select(apply("lt", upper, x), upper, x)
    return x if is_constant(lower, -math.inf) else select(apply("lt", x, lower), lower, x)


def sigmoid(x: Any) -> Any:
    """Return ``1 / (1 + exp(-x))``."""
    return apply("div", 1.0, 1.0 + exp(neg(x)))


def softplus(x: Any) -> Any:
    """Return ``log(1 + exp(x))``."""
    size = apply("abs", x.args[0] if _is(x, "neg") else x)
    return apply("max", x, 0.0) + apply("log1p", exp(-size))


def log1mexp(x: Any) -> Any:
    """Return ``log(1 - exp(x))``."""
    far = apply("log1p", -exp(x))
    return select(apply("lt", x, -math.log(2)), far, apply("log", -apply("expm1", x)))


def _shifted(xs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return the largest of ``xs``, if it is finite, and ``exp(x - largest)`` for each."""
    largest = reduce(lambda a, b: apply("max", a, b), xs)
    shift = select(is_inf(largest), 0.0, largest)
    return shift, [exp(x - shift) for x in xs]


def logsumexp(xs: Sequence[Any]) -> Any:
    """Return ``log(sum(exp(xs)))``."""
    if len(xs) < 2:
        return xs[0] if len(xs) else -math.inf
    shift, terms = _shifted(xs)
    return shift + apply("log", total(terms))


def softmax(xs: Sequence[Any]) -> list[Any]:
    """Return ``exp(xs) / sum(exp(xs))``."""
    _, terms = _shifted(xs)
    normaliser = total(terms)
    return [apply("div", term, normaliser) for term in terms]


def _logit(p: Any) -> Any:
    """Return ``x`` if ``p`` is ``sigmoid(x)``, else None."""
    if _is(p, "div") and is_constant(p.args[0], 1):
        term = _beside_one(p.args[1])
        if _is(term, "exp"):
            return neg(term.args[0])
    return None


def _beside_one(x: Any) -> Any:
    """Return ``y`` if ``x`` is ``1 + y``, else None."""
    if _is(x, "add") and is_constant(x.args[0], 1):
        return x.args[1]
    if _is(x, "add") and is_constant(x.args[1], 1):
        return x.args[0]
    return neg(x.args[1]) if _is(x, "sub") and is_constant(x.args[0], 1) else None


def _exponents(x: Any) -> list[Any] | None:
    """Return ``ys`` if ``x`` is ``sum(exp(ys))`` and no maximum has been taken out, else None."""
    found: list[Any] = []
    stack = [x]
    while stack:
        term = stack.pop()
        if _is(term, "add") and len(found) + len(stack) < 10_000:
            stack.extend(reversed(term.args))
        elif _is(term, "exp"):
            found.append(term.args[0])
        elif not isinstance(term, Node) and term > 0:
            found.append(math.log(term))
        else:
            return None
    first = found[0]
    if _is(first, "sub") or _is(first, "neg"):
        shift = first.args[-1]
        if _is(shift, "select") and _is(shift.args[2], "max"):
            largest = shift.args[2]
            if shift.args[0] is is_inf(largest) and len(found) > 1:
                originals = [_before_shift(each, shift) for each in found]
                known = all(each is not None for each in originals)
                if known and reduce(lambda a, b: apply("max", a, b), originals) is largest:
                    return None
    return found


def _before_shift(x: Any, shift: Node) -> Any:
    if (_is(x, "sub") or _is(x, "neg")) and x.args[-1] is shift:
        return x.args[0] if x.op == "sub" else 0.0
    return None


def _half_erfc(p: Any) -> Any:
    """Return ``x`` if ``p`` is ``erfc(x) / 2``, else None."""
    if _is(p, "mul"):
        for half, other in (p.args, p.args[::-1]):
            if is_constant(half, 0.5) and _is(other, "special") and other.attr == "erfc":
                return other.args[0]
    return None


def _complement(p: Any, depth: int = _DEPTH) -> Any:
    """Return a form of ``1 - p`` that does not cancel, or None."""
    if (x := _logit(p)) is not None:
        return sigmoid(neg(x))
    if (x := _half_erfc(p)) is not None:
        return 0.5 * special("erfc", neg(x))
    if _is(p, "exp"):
        return -apply("expm1", p.args[0])
    if _is(p, "special") and p.attr in ("erf", "erfc"):
        return special("erfc" if p.attr == "erf" else "erf", p.args[0])
    if _is(p, "check") and depth and (inner := _complement(p.args[0], depth - 1)) is not None:
        return check(inner, p.args[1], p.attr)
    if _is(p, "select") and depth:
        return _through_select(p, lambda q: _complement(q, depth - 1), lambda q: 1.0 - q)
    return None


def _through_select(x: Node, better: Any, plain: Any) -> Any:
    """Apply a function inside a select, if it has a better form for one of the branches."""
    condition, first, second = x.args
    one, other = better(first), better(second)
    if one is None and other is None:
        return None
    one = plain(first) if one is None else one
    return select(condition, one, plain(second) if other is None else other)


def _log(x: Any, depth: int) -> Any:
    """Return a better form of ``log(x)``, or None."""
    if not isinstance(x, Node) or depth <= 0:
        return None
    first, last = (x.args[0], x.args[-1]) if x.args else (None, None)
    if x.op == "exp":
        return first
    if (logit := _logit(x)) is not None:
        return -softplus(neg(logit))
    if (term := _beside_one(x)) is not None:
        return log1p(term)
    if x.op == "add" and (exponents := _exponents(x)) is not None:
        return logsumexp(exponents)
    if x.op == "neg" and _is(first, "expm1"):
        return log1mexp(first.args[0])  # type: ignore[union-attr]
    if x.op == "special" and x.attr == "erfc":
        return math.log(2) + special("log_ndtr", apply("mul", first, -math.sqrt(2)))
    if x.op == "special" and x.attr in ("i0", "i1"):
        return apply("log", special(x.attr + "e", first)) + apply("abs", first)
    if x.op == "check" and (inner := _log(first, depth - 1)) is not None:
        return check(inner, last, x.attr)
    if x.op == "select":
        return _through_select(x, lambda y: _log(y, depth - 1), lambda y: apply("log", y))
    if x.op in ("mul", "div"):
        # One factor is known to be positive, so splitting cannot turn a number into NaN.
        for factor in (first, last):
            if _is_positive(factor):
                one, other = _log(first, depth - 8), _log(last, depth - 8)
                if one is None and other is None:
                    return None
                one = apply("log", first) if one is None else one
                other = apply("log", last) if other is None else other
                return one + other if x.op == "mul" else one - other
    return None


def _is_positive(x: Any) -> bool:
    if not isinstance(x, Node):
        return bool(x > 0)
    return x.op == "exp" or _logit(x) is not None


def log(x: Any) -> Any:
    """Return the logarithm."""
    better = _log(x, _DEPTH)
    return apply("log", x) if better is None else better


def log1p(x: Any) -> Any:
    """Return ``log(1 + x)``."""
    if _is(x, "exp"):
        return softplus(x.args[0])
    if _is(x, "expm1"):
        return x.args[0]
    if _is(x, "neg") and (complement := _complement(x.args[0])) is not None:
        better = _log(complement, _DEPTH)
        if better is not None:
            return better
    return apply("log1p", x)


def subtract(a: Any, b: Any) -> Any:
    """Return ``a - b``."""
    if isinstance(a, Node) and isinstance(b, Node):
        return apply("sub", a, b)
    if is_constant(a, 1) and (complement := _complement(b)) is not None:
        return complement
    if is_constant(b, 1) and _is(a, "exp"):
        return apply("expm1", a.args[0])
    return apply("sub", a, b)


def divide(a: Any, b: Any) -> Any:
    """Return ``a / b``, as a sigmoid or softmax if it is one."""
    if _is(a, "exp") and _is(b, "add"):
        if _beside_one(b) is a:
            return sigmoid(a.args[0])
        exponents = _exponents(b)
        if exponents is not None and a.args[0] in exponents:
            return exp(a.args[0] - logsumexp(exponents))
    return apply("div", a, b)
