"""Rules for PyTensor's scalar ops and for ``Elemwise``, which maps them over tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend.values import find, rule
from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.graph import Node, Tensor, apply, select, special
from seqmc.models._compiler.scalars.tensors import is_symbolic

Function = Callable[..., Any]


def _chain(op: str) -> Function:
    pair = partial(apply, op)
    return lambda *xs: reduce(pair, xs)


def _sign(x: Any) -> Any:
    return select(apply("lt", 0, x), 1, select(apply("lt", x, 0), -1, x))


def _mod(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    wrong_sign = apply("and", rest, apply("ne", apply("lt", rest, 0), apply("lt", b, 0)))
    return select(wrong_sign, rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Any:
    return apply("rint", apply("div", a - _mod(a, b), b))


def _round_away(x: Any) -> Any:
    whole = apply("trunc", x)
    return whole + apply("trunc", 2 * (x - whole))


def _clip(x: Any, lower: Any, upper: Any) -> Any:
    # PyMC writes "no bound" as the value itself.
    return stable.clip(x, -math.inf if lower == x else lower, math.inf if upper == x else upper)


def _polygamma(n: Any, x: Any) -> Any:
    sign = 2 * apply("fmod", n, 2) - 1
    higher = sign * special("gamma", n + 1) * special("zeta", n + 1, x)
    return select(apply("eq", n, 0), special("psi", x), higher)


_DIRECT = {
    "Abs": "abs", "Sqrt": "sqrt", "Floor": "floor", "Ceil": "ceil", "Trunc": "trunc",
    "RoundHalfToEven": "rint", "Pow": "pow", "Exp": "exp", "Expm1": "expm1", "Sin": "sin",
    "Cos": "cos", "Tan": "tan", "ArcSin": "asin", "ArcCos": "acos", "ArcTan": "atan",
    "ArcTan2": "atan2", "Sinh": "sinh", "Cosh": "cosh", "Tanh": "tanh", "ArcSinh": "asinh",
    "ArcCosh": "acosh", "ArcTanh": "atanh", "LT": "lt", "LE": "le", "EQ": "eq", "NEQ": "ne",
    "Switch": "select",
}  # fmt: skip
_SPECIAL = {
    "Erf": "erf", "Erfc": "erfc", "Erfcx": "erfcx", "Erfinv": "erfinv", "Erfcinv": "erfcinv",
    "Gamma": "gamma", "GammaLn": "gammaln", "Psi": "psi", "GammaInc": "gammainc",
    "GammaIncC": "gammaincc", "GammaIncInv": "gammaincinv", "GammaIncCInv": "gammainccinv",
    "BetaInc": "betainc", "BetaIncInv": "betaincinv", "Hyp2F1": "hyp2f1", "I0": "i0", "I1": "i1",
    "I0e": "i0e", "I1e": "i1e", "Iv": "iv", "Ive": "ive", "J0": "j0", "J1": "j1", "Jv": "jv",
    "Kve": "kve", "Owens_t": "owens_t", "NdtriExp": "ndtri_exp",
}  # fmt: skip
_FUNCTIONS: dict[str, Function] = {
    **{name: partial(apply, op) for name, op in _DIRECT.items()},
    **{name: partial(special, function) for name, function in _SPECIAL.items()},
    **dict.fromkeys(("Identity", "Real", "Conj"), lambda x: x),
    "Add": _chain("add"),
    "Mul": _chain("mul"),
    "Maximum": _chain("max"),
    "Minimum": _chain("min"),
    "Sub": stable.subtract,
    "TrueDiv": stable.divide,
    "Neg": stable.neg,
    "Log": stable.log,
    "Log1p": stable.log1p,
    "Sigmoid": stable.sigmoid,
    "Softplus": stable.softplus,
    "Log1mexp": stable.log1mexp,
    "IsInf": stable.is_inf,
    "Clip": _clip,
    "IsNan": graph.is_nan,
    "Sign": _sign,
    "Mod": _mod,
    "IntDiv": _floor_divide,
    "RoundHalfAwayFromZero": _round_away,
    "PolyGamma": _polygamma,
    "TriGamma": lambda x: special("zeta", 2, x),
    "GammaU": lambda a, x: special("gammaincc", a, x) * special("gamma", a),
    "GammaL": lambda a, x: special("gammainc", a, x) * special("gamma", a),
    "GT": lambda a, b: apply("lt", b, a),
    "GE": lambda a, b: apply("le", b, a),
    "Second": lambda _, x: x,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: apply("div", 1, x),
    "Exp2": lambda x: apply("pow", 2, x),
    "Log2": lambda x: stable.log(x) / math.log(2),
    "Log10": lambda x: stable.log(x) / math.log(10),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Rad2Deg": lambda x: x * (180 / math.pi),
    "XlogX": lambda x: select(apply("eq", x, 0), 0, x * stable.log(x)),
    "XlogY0": lambda x, y: select(apply("eq", x, 0), 0, x * stable.log(y)),
}
_BITWISE = {"AND": "and", "OR": "or", "XOR": "ne", "Invert": "not"}


def _is_truth_value(x: Any) -> bool:
    return x.op in graph.LOGICAL if isinstance(x, Node) else x in (0, 1)


def _bitwise(op: str, dtypes: Sequence[str]) -> Function:
    def function(*xs: Any) -> Any:
        if op == "not":
            return apply("not", *xs) if dtypes[0] == "bool" else -1 - xs[0]
        flags = [dtype == "bool" or _is_truth_value(x) for x, dtype in zip(xs, dtypes, strict=True)]
        if all(flags):
            return _chain(op)(*xs)
        if op == "and" and len(xs) == 2 and any(flags):  # only the lowest bit can survive
            return apply(
                "and", *(x if flag else _mod(x, 2) for x, flag in zip(xs, flags, strict=True))
            )
        raise NotImplementedError

    return function


def _cast(source: str, target: str) -> Function:
    if target.startswith("complex"):
        raise ValueError("complex numbers are not supported")
    if target == "bool" and source != "bool":
        return graph.truth
    if "int" in target and source.startswith("float"):
        return partial(apply, "trunc")
    return lambda x: x


def _composite(op: Any, index: int) -> Function:
    def function(*xs: Any) -> Any:
        known = dict(zip(op.fgraph.inputs, xs, strict=True))

        def read(variable: Any) -> Any:
            return known[variable] if variable in known else float(variable.data)

        for node in op.fgraph.toposort():
            for position, output in enumerate(node.outputs):
                inner = scalar_function(node.op, node, position)
                known[output] = inner(*map(read, node.inputs))
        return read(op.fgraph.outputs[index])

    return function


def scalar_function(op: Any, node: Any, index: int = 0) -> Function:
    """Return one output of a scalar op as a function of scalars.

    This, or the function, raises ``NotImplementedError`` if the graph cannot express it.
    """
    name = type(op).__name__
    if name == "Composite":
        return _composite(op, index)
    if name == "Cast":
        return _cast(node.inputs[0].type.dtype, node.outputs[0].type.dtype)
    if name in _BITWISE:
        return _bitwise(_BITWISE[name], [each.type.dtype for each in node.inputs])
    function = find(_FUNCTIONS, op)
    if function is None:
        raise NotImplementedError
    if name in ("Add", "Mul") and node.outputs[0].type.dtype == "bool":
        return _chain("or" if name == "Add" else "and")
    return function


def _on_arrays(function: Function, arrays: Sequence[Tensor]) -> Tensor:
    """Trace a function of scalars once and run it on whole constant arrays."""
    import scipy.special

    known: dict[Any, Any] = {graph.symbol(): array for array in arrays}
    result = function(*known)
    with np.errstate(all="ignore"):
        for node in traversal.walk([result]):
            if node not in known:
                run = graph.FUNCTIONS.get(node.op) or getattr(scipy.special, node.attr)
                known[node] = np.asarray(run(*(known.get(a, a) for a in node.args)), dtype=float)
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return np.broadcast_to(known[result] if isinstance(result, Node) else result, shape)


def mapped(function: Function, *tensors: Tensor) -> Any:
    """Apply a function of scalars to settled tensors, with broadcasting."""
    if all(each.size == 1 for each in tensors):
        result = np.empty((1,) * max(each.ndim for each in tensors), dtype=object)
        result.fill(function(*(each.item() for each in tensors)))
        return result
    if max(each.size for each in tensors) > 16 and not any(map(is_symbolic, tensors)):
        return _on_arrays(function, tensors)
    return graph.elementwise(function, *tensors)


@rule("Elemwise")
def elemwise(node: Any, *inputs: Tensor) -> Any:
    """Lower a scalar op, alone or inside ``Elemwise``."""
    op = getattr(node.op, "scalar_op", node.op)
    try:
        return [mapped(scalar_function(op, node, k), *inputs) for k in range(len(node.outputs))]
    except NotImplementedError:
        return NotImplemented


@rule("LogAddExp")
def _logaddexp(node: Any, *inputs: Tensor) -> Any:
    return mapped(lambda *xs: stable.logsumexp(xs), *inputs)
