"""Rules that make a `Blend` of a scalar and a large constant matrix, and carry it through ops.

Each gives ``NotImplemented`` where it does not apply. The blends are then written out.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend import draws
from seqmc.models._compiler.frontend.scalar_ops import mapped
from seqmc.models._compiler.frontend.values import RULES, Rule, find
from seqmc.models._compiler.scalars import linalg
from seqmc.models._compiler.scalars.blends import MOST_TERMS, Blend
from seqmc.models._compiler.scalars.graph import MAX_NODES, Node, Scalar, Tensor, apply, check
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic, settle


def written_out(value: Any) -> Any:
    """Turn a blend into a tensor, and leave any other value as it is."""
    return value.tensor if isinstance(value, Blend) else value


def arranged(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """Move about the entries of a tensor or a blend."""
    return value.map(function) if isinstance(value, Blend) else settle(function(value))


def _is_large(shape: tuple[int, ...]) -> bool:
    return sum(length > 1 for length in shape) > 1 and 2 * int(np.prod(shape)) > MAX_NODES


def _blend(value: Any, shape: tuple[int, ...]) -> Blend | None:
    if not isinstance(value, Blend):
        if is_symbolic(value) and value.size == 1:
            value = Blend([(value.item(), np.ones(()))])
        elif is_symbolic(value) or not np.isfinite(value).all():
            return None
        else:
            value = Blend([(1.0, value)])
    return value.map(lambda array: np.broadcast_to(array, shape))  # type: ignore[no-any-return]


def _elemwise(node: Any, *inputs: Any) -> Any:
    name = type(node.op.scalar_op).__name__
    if name not in ("Add", "Sub", "Neg", "Mul", "TrueDiv") or node.outputs[0].dtype != "float64":
        return NotImplemented
    if not any(isinstance(each, Blend) or is_symbolic(each) for each in inputs):
        return NotImplemented
    shape = np.broadcast_shapes(*(each.shape for each in inputs))
    if not _is_large(shape):
        return NotImplemented
    if name == "TrueDiv":
        if isinstance(inputs[1], Blend) or (is_symbolic(inputs[1]) and inputs[1].size > 1):
            return NotImplemented
        inputs = (inputs[0], settle(mapped(lambda x: apply("div", 1, x), inputs[1])))
    found = [_blend(each, shape) for each in inputs]
    parts = [each for each in found if each is not None]
    if len(parts) < len(found):
        return NotImplemented
    if name in ("Sub", "Neg"):
        parts[-1] = parts[-1].map(np.negative)
    if name not in ("Mul", "TrueDiv"):
        return reduce(operator.add, parts)
    # Multiplied out, (D - s) * (D - s) would lose its digits where s is close to D.
    if sum(len(each.terms) > 1 for each in parts) > 1:
        return NotImplemented
    return reduce(operator.mul, parts)


def _linear(node: Any, x: Any, *rest: Any) -> Any:
    """Apply the ordinary rule to each constant, for an op that only picks or moves entries."""
    rule = find(RULES, node.op)
    if rule is None or any(isinstance(each, Blend) or is_symbolic(each) for each in rest):
        return NotImplemented
    return x.map(lambda array: np.asarray(rule(node, array, *rest)))


def _shape(node: Any, x: Blend) -> Any:
    return RULES[type(node.op).__name__](node, np.broadcast_to(0.0, x.shape))


def _times(a: Any, b: Any) -> Any:
    """Multiply a blend by another, or by a tensor on either side."""
    if not (is_symbolic(a) or is_symbolic(b)):
        left, right = (x if isinstance(x, Blend) else Blend([(1.0, x)]) for x in (a, b))
        return left @ right
    rule, blend = RULES["Dot"], a if isinstance(a, Blend) else b
    parts = (
        as_objects(rule(None, array, b) if blend is a else rule(None, a, array)) * as_objects(s)
        for s, array in blend.terms.items()
    )
    return reduce(operator.add, parts)


def _dot(node: Any, a: Any, b: Any) -> Any:
    dense = all(isinstance(each, Blend | np.ndarray) for each in (a, b))
    return _times(a, b) if dense else NotImplemented


def _only_term(value: Any) -> tuple[Scalar, Tensor] | None:
    single = isinstance(value, Blend) and len(value.terms) == 1 and len(value.shape) == 2
    return next(iter(value.terms.items())) if single else None


def _factor(a: Any, semi_definite: bool) -> Any:
    if (term := _only_term(a)) is None:
        return NotImplemented
    scale, array = term
    factor = settle((linalg.cholesky_psd if semi_definite else linalg.cholesky)(array))
    if is_symbolic(factor):
        return NotImplemented
    if semi_definite:
        scale = check(scale, apply("le", 0, scale), linalg.SEMI_DEFINITE)
    else:
        scale = check(scale, apply("lt", 0, scale), linalg.POSITIVE_DEFINITE)
    return Blend([(apply("sqrt", scale), factor)])


def _cholesky(node: Any, a: Blend) -> Any:
    return _factor(a, False) if node.op.lower else NotImplemented


def _divided(node: Any, a: Any, *rest: Any) -> Any:
    """Solve with the constant, or invert it, and then divide by the scale."""
    rule, term = find(RULES, node.op), _only_term(a)
    if rule is None or term is None or getattr(node.op, "unit_diagonal", False):
        return NotImplemented
    scale, array = term
    result = rule(node, array, *map(written_out, rest))
    if result is NotImplemented:
        return result
    inverse = apply("div", 1, check(scale, apply("ne", scale, 0), linalg.INVERTIBLE))
    if is_symbolic(result := settle(result)):
        return result * as_objects(inverse)
    return Blend([(inverse, result)])


def _multivariate_normal(node: Any, _rng: Any, size: Any, mu: Any, cov: Any) -> Any:
    if isinstance(mu, Blend) or any(length != 1 for length in cov.shape[:-2]):
        return NotImplemented
    factor = _factor(cov.map(lambda array: array.reshape(array.shape[-2:])), True)
    if factor is NotImplemented or mu.shape[-1] != cov.shape[-1]:
        return NotImplemented
    shape = (*draws.batch_shape(node, size, [mu, np.broadcast_to(0.0, cov.shape)]), mu.shape[-1])
    noise = draws.normals(*shape).reshape(-1, shape[-1])
    return [None, np.broadcast_to(mu, shape) + _times(factor, noise.T).T.reshape(shape)]


_RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ("DimShuffle", "Reshape", "SpecifyShape", "SpecifyAssumptions", "ViewOp", "ExtractDiag",
         "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
        _linear,
    ),
    **dict.fromkeys(("SolveTriangular", "Solve", "MatrixInverse"), _divided),
    **dict.fromkeys(("Shape", "Shape_i"), _shape),
    **dict.fromkeys(("Dot", "Dot22"), _dot),
    "Cholesky": _cholesky,
    "MvNormalRV": _multivariate_normal,
}  # fmt: skip


def lower(node: Any, inputs: Sequence[Any]) -> Any:
    """Lower an op whose result is a blend, or that can use one as it is."""
    if type(node.op).__name__ == "Elemwise":
        result = _elemwise(node, *inputs)
    elif any(isinstance(each, Blend) for each in inputs) and (rule := find(_RULES, node.op)):
        result = rule(node, *inputs)
    else:
        return NotImplemented
    if not isinstance(result, Blend):
        return result
    varies = any(isinstance(factor, Node) for factor in result.terms)
    kept = varies and _is_large(result.shape) and len(result.terms) <= MOST_TERMS
    return result if kept else result.tensor
