"""Rules for ops that arrange, reduce, order and check tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend import opaque
from seqmc.models._compiler.frontend.values import RandomShapeError, integers, rule
from seqmc.models._compiler.scalars import graph, stable
from seqmc.models._compiler.scalars.graph import MAX_NODES, Tensor, apply, select
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic

#: For the scalar op of a reduction: the graph's op and its value for no operands.
_REDUCTIONS = {
    "Add": ("add", 0.0),
    "Mul": ("mul", 1.0),
    "Maximum": ("max", -math.inf),
    "Minimum": ("min", math.inf),
    "AND": ("and", 1.0),
    "OR": ("or", 0.0),
}


@rule(
    "ViewOp", "DeepCopyOp", "TypeCastingOp", "ScalarFromTensor", "TensorFromScalar", "Print",
    "CpuContiguous", "SpecifyAssumptions",
)  # fmt: skip
def _identity(node: Any, x: Tensor, *_: Any) -> Any:
    return x


@rule("Shape")
def _shape(node: Any, x: Tensor) -> Any:
    return np.array(x.shape, dtype=float)


@rule("Shape_i")
def _length(node: Any, x: Tensor) -> Any:
    return x.shape[node.op.i]


@rule("SpecifyShape")
def _specify_shape(node: Any, x: Tensor, *lengths: Any) -> Any:
    wanted = tuple(
        found if length is None else integers(length)[0]
        for found, length in zip(x.shape, lengths, strict=True)
    )
    if wanted != x.shape:
        raise ValueError(f"shape {wanted} was declared")
    return x


@rule("DimShuffle")
def _dimshuffle(node: Any, x: Tensor) -> Any:
    order = node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(x.ndim) if axis not in kept]
    return x.transpose(kept + dropped).reshape([1 if a == "x" else x.shape[a] for a in order])


@rule("Reshape")
def _reshape(node: Any, x: Tensor, shape: Tensor) -> Any:
    return x.reshape(integers(shape))


@rule("JoinDims")
def _join_dims(node: Any, x: Tensor) -> Any:
    start, stop = node.op.start_axis, node.op.start_axis + node.op.n_axes
    return x.reshape((*x.shape[:start], math.prod(x.shape[start:stop]), *x.shape[stop:]))


@rule("SplitDims")
def _split_dims(node: Any, x: Tensor, shape: Tensor) -> Any:
    return x.reshape(x.shape[: node.op.axis] + integers(shape) + x.shape[node.op.axis + 1 :])


@rule("Alloc")
def _alloc(node: Any, x: Tensor, *lengths: Tensor) -> Any:
    return np.broadcast_to(x, [integers(length)[0] for length in lengths])


@rule("AllocEmpty")
def _alloc_empty(node: Any, *lengths: Tensor) -> Any:
    return np.zeros([integers(length)[0] for length in lengths])


@rule("ARange", "Eye", "Nonzero", "Unique", "Bartlett")
def _shaped_by_values(node: Any, *inputs: Tensor) -> Any:
    if any(map(is_symbolic, inputs)):
        raise RandomShapeError
    return NotImplemented


@rule("MakeVector")
def _make_vector(node: Any, *scalars: Tensor) -> Any:
    return graph.tensor(each.item() for each in scalars)


@rule("Join")
def _join(node: Any, *inputs: Tensor) -> Any:
    if hasattr(node.op, "axis"):
        return np.concatenate(inputs, node.op.axis)
    return np.concatenate(inputs[1:], integers(inputs[0])[0])


@rule("Split")
def _split(node: Any, x: Tensor, *rest: Tensor) -> Any:
    axis = node.op.axis if len(rest) == 1 else integers(rest[0])[0]
    lengths = integers(rest[-1])
    if sum(lengths) != x.shape[axis] or min(lengths) < 0:
        raise ValueError(f"parts of lengths {lengths} do not make up the axis")
    return np.split(x, np.cumsum(lengths[:-1], dtype=int), axis)


@rule("Repeat")
def _repeat(node: Any, x: Tensor, repeats: Tensor) -> Any:
    return np.repeat(x, integers(repeats), node.op.axis)


@rule("ExtractDiag")
def _diagonal(node: Any, x: Tensor) -> Any:
    return x.diagonal(node.op.offset, node.op.axis1, node.op.axis2)


@rule("FillDiagonal")
def _fill_diagonal(node: Any, x: Tensor, value: Tensor) -> Any:
    result = as_objects(x)
    np.fill_diagonal(result, value.item())
    return result


def _axes(axis: Any, ndim: int) -> list[int]:
    if axis is None or ndim == 0:
        return list(range(ndim))
    return sorted(int(a) % ndim for a in np.ravel(axis))


def _rows(x: Tensor, axis: Any) -> tuple[Tensor, list[int]]:
    """Lay a tensor out with a row for each position off the axes; give the order of its axes."""
    axes = _axes(axis, x.ndim)
    kept = [a for a in range(x.ndim) if a not in axes]
    shape = [math.prod(x.shape[a] for a in group) for group in (kept, axes)]
    return as_objects(x).transpose(kept + axes).reshape(shape), kept + axes


def _reduce(function: Callable[[Sequence[Any]], Any], x: Tensor, axis: Any) -> Tensor:
    axes = _axes(axis, x.ndim)
    shape = tuple(length for a, length in enumerate(x.shape) if a not in axes)
    return graph.tensor((function(list(row)) for row in _rows(x, axis)[0]), shape)


def _along(function: Callable[[Sequence[Any]], Any], x: Tensor, axis: Any) -> Tensor:
    rows, order = _rows(x, axis)
    scalars = (each for row in rows for each in function(list(row)))
    return graph.tensor(scalars, tuple(x.shape[a] for a in order)).transpose(np.argsort(order))


@rule("CAReduce", "Max", "Min")
def _careduce(node: Any, x: Tensor) -> Any:
    name, axis = type(node.op.scalar_op).__name__, node.op.axis
    if name not in _REDUCTIONS or (name in ("AND", "OR") and node.outputs[0].dtype != "bool"):
        return NotImplemented
    op, empty = _REDUCTIONS[name]
    if not is_symbolic(x):
        ufunc: Any = graph.FUNCTIONS[op]
        with np.errstate(all="ignore"):
            return ufunc.reduce(x, axis=tuple(_axes(axis, x.ndim)), initial=empty)
    start = [] if op in ("max", "min") else [empty]
    return _reduce(lambda row: reduce(partial(apply, op), [*start, *row]), x, axis)


@rule("LogSumExp")
def _logsumexp(node: Any, x: Tensor) -> Any:
    return _reduce(stable.logsumexp, x, node.op.axis)


@rule("Softmax")
def _softmax(node: Any, x: Tensor) -> Any:
    return _along(stable.softmax, x, node.op.axis)


@rule("LogSoftmax")
def _log_softmax(node: Any, x: Tensor) -> Any:
    return _along(lambda row: map(stable.log, stable.softmax(row)), x, node.op.axis)


@rule("CumOp")
def _cumulative(node: Any, x: Tensor) -> Any:
    x, axis = (x.ravel(), 0) if node.op.axis is None else (x, node.op.axis)
    if not is_symbolic(x):
        return np.cumsum(x, axis) if node.op.mode == "add" else np.cumprod(x, axis)
    return _along(lambda row: accumulate(row, partial(apply, node.op.mode)), x, axis)


def _position_of_max(row: Sequence[Any]) -> Any:
    best, position = row[0], 0.0
    for index, each in enumerate(row[1:], 1):
        position = select(apply("lt", best, each), index, position)  # type: ignore[assignment]
        best = apply("max", best, each)
    return select(graph.is_nan(best), best, position)


@rule("Argmax")
def _argmax(node: Any, x: Tensor) -> Any:
    return _reduce(_position_of_max, x, node.op.axis) if is_symbolic(x) else NotImplemented


def _sorted(row: Sequence[Any], positions: bool) -> list[Any]:
    """Sort by exchanging neighbours, which is stable; NaN goes last, as in NumPy."""
    keys: list[Any] = list(row)
    order: list[Any] = list(range(len(row)))
    for sweep in range(len(row)):
        for i in range(sweep % 2, len(row) - 1, 2):
            in_order = apply("or", apply("le", keys[i], keys[i + 1]), graph.is_nan(keys[i + 1]))
            for items in (keys, order) if positions else (keys,):
                a, b = items[i : i + 2]
                items[i : i + 2] = select(in_order, a, b), select(in_order, b, a)
    return order if positions else keys


@rule("SortOp", "ArgSortOp")
def _sort(node: Any, x: Tensor, *given: Tensor) -> Any:
    axis = (integers(given[0])[0] if given else node.op.axis) % x.ndim
    positions = type(node.op).__name__ == "ArgSortOp"
    if is_symbolic(x) and 3 * x.size * x.shape[axis] <= MAX_NODES:
        return _along(partial(_sorted, positions=positions), x, axis)
    function = partial(np.argsort if positions else np.sort, axis=axis + 1, kind="stable")
    return opaque.batched("a large sort", function, [x], x.shape)


@rule("SearchsortedOp")
def _searchsorted(node: Any, x: Tensor, values: Tensor, *sorter: Tensor) -> Any:
    if sorter or not (is_symbolic(x) or is_symbolic(values)):
        return NotImplemented
    if 2 * x.size * values.size > MAX_NODES:
        if is_symbolic(x):
            return NotImplemented
        search = partial(np.searchsorted, x, side=node.op.side)
        return opaque.batched("a large searchsorted", search, [values], values.shape)
    op = "lt" if node.op.side == "left" else "le"

    def count(value: Any) -> Any:
        return select(graph.is_nan(value), value, graph.total(apply(op, e, value) for e in x))

    return graph.elementwise(count, values)


@rule("Convolve1d")
def _convolve(node: Any, a: Tensor, b: Tensor, *flag: Tensor) -> Any:
    if 2 * a.size * b.size > MAX_NODES:
        return NotImplemented
    full = integers(flag[0])[0] if flag else node.op.mode == "full"
    return np.convolve(as_objects(a), as_objects(b), "full" if full else "valid")


@rule("IfElse")
def _if_else(node: Any, condition: Tensor, *branches: Tensor) -> Any:
    half = len(branches) // 2
    if not is_symbolic(condition):
        return list(branches[:half] if condition else branches[half:])
    pairs = list(zip(branches[:half], branches[half:], strict=True))
    if any(one.shape != other.shape for one, other in pairs):
        raise RandomShapeError
    return [graph.elementwise(select, condition, one, other) for one, other in pairs]


@rule("CheckAndRaise")
def _check(node: Any, x: Tensor, *conditions: Tensor) -> Any:
    holds = stable.all_of(each for condition in conditions for each in condition.flat)
    if graph.is_constant(holds, 1):
        return x
    message = node.op.msg or "the parameters are valid"
    if message.startswith("mean(value"):
        # ZeroSumNormal states its support as if it were a condition on its parameters.
        return graph.elementwise(select, holds, x, -math.inf)
    if type(node.op).__name__ != "CheckParameterValue":
        # PyTensor guards shapes with assertions, and lengths cannot carry a NaN.
        about_shapes = "broadcast" in message.lower() or "shape" in message.lower()
        if about_shapes and graph.is_constant(holds, 0):
            raise ValueError(message)
    return graph.elementwise(lambda each: graph.check(each, holds, message), x)
