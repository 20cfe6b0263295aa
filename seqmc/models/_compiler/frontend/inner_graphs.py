"""Ops that hold a graph of their own: ``OpFromGraph``, ``Blockwise`` and ``Scan``.

The argument ``lowering`` is the ``Lowering`` class, which lowers that graph.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend import opaque, ragged, truncation
from seqmc.models._compiler.frontend.blended import arranged, written_out
from seqmc.models._compiler.frontend.draws import positive
from seqmc.models._compiler.frontend.values import (
    RandomShapeError,
    find,
    integers,
    nodes_of,
)
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import MAX_NODES, apply, check
from seqmc.models._compiler.scalars.tensors import is_symbolic, settle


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


def scan(lowering: Any, node: Any, inputs: Sequence[Any], rng: Any) -> list[Any]:
    """Unroll a loop. With ``rng``, its inputs are constant and each step is run as it is made."""
    op, info = node.op, node.op.info
    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    n_carried = len(node.outputs) - len(taps) - info.n_nit_sot
    rest = iter(inputs[1:])
    sequences, starts, carried, _ = (
        [next(rest) for _ in range(count)]
        for count in (info.n_seqs, len(taps), n_carried, info.n_nit_sot)
    )
    fixed = list(rest)
    histories = [[settle(row) for row in start] for start in starts]
    lags = [-lag for lag in op.mintaps[: len(taps)]]
    writes = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - len(info.mit_mot_out_slices))]
    collected: list[list[Any]] = [[] for _ in range(info.n_nit_sot)]

    for step in range(integers(inputs[0])[0]):
        past = [
            h[step + lag + k] for h, lag, ks in zip(histories, lags, taps, strict=True) for k in ks
        ]
        arguments = [*(settle(each[step]) for each in sequences), *past, *carried, *fixed]
        results = lowering.inline(op.inner_inputs, arguments, op.inner_outputs)
        if any(isinstance(each, ragged.Ragged) for each in results):
            raise RandomShapeError
        made = iter(results if rng is None else ragged.realise(results, rng))
        for history, lag, offsets in zip(histories, lags, writes, strict=True):
            for offset in offsets:
                history[step + lag + offset] = next(made)
        for rows in collected:
            rows.append(next(made))
        carried = [next(made) for _ in carried]
        if info.as_while and integers(next(made))[0]:
            histories = [h[: step + lag + 1] for h, lag in zip(histories, lags, strict=True)]
            break

    stacked = [
        settle(np.stack(rows)) if rows else np.zeros((0,) * output.ndim)
        for rows, output in zip(histories + collected, node.outputs, strict=False)
    ]
    return _hidden_if_large(inputs, stacked + carried)


def _hidden_if_large(inputs: Sequence[Any], outputs: list[Any]) -> list[Any]:
    results = nodes_of(outputs)
    added = set(traversal.walk(results)).difference(traversal.walk(nodes_of(inputs)))
    # A call has a node for each result too, so it saves nothing on a loop with a light body.
    if len(added) <= max(MAX_NODES, 5 * len(results)):
        return outputs
    hidden = iter(opaque.interpreted("a long scan", inputs, list(filter(is_symbolic, outputs))))
    return [next(hidden) if is_symbolic(each) else each for each in outputs]
