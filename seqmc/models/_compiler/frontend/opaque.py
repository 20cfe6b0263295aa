"""Operations that stay in Python: each becomes one ``call`` node."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from seqmc.models._compiler.backends.interpreter import Program
from seqmc.models._compiler.frontend.values import nodes_of, regroup
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Opaque, Tensor
from seqmc.models._compiler.scalars.tensors import is_symbolic

Shape = tuple[int, ...]


def call(
    name: str,
    function: Callable[[np.random.Generator, int, list[Any]], Sequence[Any]],
    inputs: Sequence[Any],
    shapes: Sequence[Shape],
    random: bool = False,
) -> list[Tensor]:
    """Make a call of ``function(rng, n, inputs)``, whose results have particles on a first axis.

    So have the inputs that hold nodes; the others are passed as they are. Constant elements are
    not among the call's operands.
    """
    masks = [
        np.array([isinstance(each, Node) for each in x.flat]) if is_symbolic(x) else None
        for x in inputs
    ]
    pairs = list(zip(inputs, masks, strict=True))
    operands = [node for x, mask in pairs if mask is not None for node in x.ravel()[mask]]
    fixed = [
        x if mask is None else np.where(mask.reshape(x.shape), 0.0, x).astype(float)
        for x, mask in pairs
    ]
    sizes = [math.prod(shape) for shape in shapes]

    def run(rng: np.random.Generator, rows: Tensor) -> Tensor:
        n, start, arrays = rows.shape[1], 0, []
        for constants, mask in zip(fixed, masks, strict=True):
            if mask is None:
                arrays.append(constants)
                continue
            array = np.tile(constants.ravel(), (n, 1))
            stop = start + int(mask.sum())
            array[:, mask], start = rows[start:stop].T, stop
            arrays.append(array.reshape((n, *constants.shape)))
        with np.errstate(all="ignore"):
            results = function(rng, n, arrays)
        flat = [np.reshape(each, (n, size)).T for each, size in zip(results, sizes, strict=True)]
        return np.ascontiguousarray(np.concatenate(flat), dtype=np.float64)

    return regroup(graph.call(Opaque(name, run, random), operands, sum(sizes)), shapes)


def batched(name: str, function: Callable[..., Any], inputs: Sequence[Tensor], shape: Shape) -> Any:
    """Apply a NumPy function that broadcasts over a first axis; at once, if inputs are constant."""
    varies = [is_symbolic(each) for each in inputs]

    def run(_rng: Any, _n: int, arrays: Sequence[Tensor]) -> list[Any]:
        return [function(*(x if v else x[None] for x, v in zip(arrays, varies, strict=True)))]

    if not any(varies):
        return np.reshape(run(None, 1, inputs)[0], shape)
    return call(name, run, inputs, [shape])[0]


def interpreted(name: str, inputs: Sequence[Any], outputs: Sequence[Tensor]) -> list[Tensor]:
    """Hide all that lies between inputs and outputs in one call, which NumPy runs."""
    symbols = {node: graph.symbol() for node in nodes_of(inputs)}
    scalars = traversal.substitute((each for x in outputs for each in x.flat), symbols)
    program = Program(scalars)

    def run(rng: np.random.Generator, rows: Tensor) -> Tensor:
        return program(dict(zip(symbols.values(), rows, strict=True)), rows.shape[1], rng)

    random = any(map(graph.is_draw, traversal.walk(scalars)))
    items = graph.call(Opaque(name, run, random), symbols, len(scalars))
    return regroup(items, [x.shape for x in outputs])
