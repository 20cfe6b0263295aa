"""Ops that hold a graph of their own: ``OpFromGraph`` and ``Blockwise``; see also `scans`.

The argument ``lowering`` is the ``Lowering`` class, which lowers that graph.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend import ragged, truncation
from seqmc.models._compiler.frontend.blended import arranged, written_out
from seqmc.models._compiler.frontend.draws import positive
from seqmc.models._compiler.frontend.values import (
    RandomShapeError,
    find,
)
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import apply, check
from seqmc.models._compiler.scalars.tensors import settle


def _open_unit(q: Any) -> Any:
    return check(q, apply("and", apply("lt", 0, q), apply("lt", q, 1)), "0 < q < 1")


def _positives(*names: str) -> list[Callable[[Any], Any]]:
    return [partial(positive, name=name) for name in names]


#: Checks on the first parameters of PyMC's composed distributions, whose graphs make none.
_CHECKS = {
    "KumaraswamyRV": _positives("a", "b"),
    "AsymmetricLaplaceRV": _positives("b", "kappa"),
    "WeibullBetaRV": _positives("alpha", "beta"),
    "DiscreteWeibullRV": [_open_unit, *_positives("beta")],
    "MvStudentTRV": _positives("nu"),
}


def op_from_graph(lowering: Any, node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Inline an op's graph."""
    op, inputs = node.op, list(inputs)
    if find({"TruncatedRV": True}, op):
        return truncation.draw(lowering.inline, node, inputs)
    for k, checked in enumerate(find(_CHECKS, op) or (), 2):  # after the generator and the size
        inputs[k] = settle(graph.elementwise(checked, inputs[k]))
    if find({"CensoredRV": True}, op):
        inputs[0] = settle(graph.elementwise(_between_ordered_bounds, *inputs))
    return lowering.inline(op.inner_inputs, inputs, op.inner_outputs)  # type: ignore[no-any-return]


def _between_ordered_bounds(x: Any, lower: Any, upper: Any) -> Any:
    return x + check(0.0, apply("le", lower, upper), "lower <= upper")


def blockwise(lowering: Any, node: Any, inputs: Sequence[Any]) -> Any:
    """Lower the core op at each position of the leading axes."""
    core, ndim = node.op._create_dummy_core_node(node.inputs), node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(each.shape[:ndim] for each in inputs))
    if 0 in batch:
        return NotImplemented

    def at(index: tuple[int, ...], value: Any) -> Any:
        return arranged(value, lambda x: np.broadcast_to(x, batch + x.shape[ndim:])[index])

    parts = [lowering.apply(core, [at(i, x) for x in inputs]) for i in np.ndindex(batch)]
    if any(isinstance(each, ragged.Ragged) for part in parts for each in part):
        raise RandomShapeError
    if len(parts) == 1:
        return [arranged(each, lambda x: x.reshape(batch + x.shape)) for each in parts[0]]
    outputs = (list(map(written_out, each)) for each in zip(*parts, strict=True))
    return [np.stack(each).reshape(batch + each[0].shape) for each in outputs]
