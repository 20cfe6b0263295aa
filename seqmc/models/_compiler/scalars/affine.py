"""Find where scalar graphs are affine in a set of unknowns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor

#: Coefficients by unknown. The key None holds the offset.
_Form = dict[Node | None, Scalar]

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}


class NotAffineError(Exception):
    """``node`` is the first operation that is not affine in the unknowns."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.node = node


def _combine(function: Callable[..., Scalar], *forms: _Form) -> _Form:
    keys = dict.fromkeys(key for form in forms for key in form)
    return {key: function(*(form.get(key, 0.0) for form in forms)) for key in keys}


def _form(node: Node, forms: dict[Any, _Form]) -> _Form:
    op, args = node.op, node.args
    moving = [arg in forms for arg in args]
    parts = [forms.get(arg) or {None: arg} for arg in args]
    if op in ("add", "sub"):
        merged = dict(parts[0])
        for key, value in parts[1].items():
            merged[key] = graph.apply(op, merged.get(key, 0.0), value)
        return merged
    if op == "neg":
        return _combine(lambda a: graph.apply("neg", a), parts[0])
    if op in ("mul", "div") and not moving[1]:
        return _combine(lambda a: graph.apply(op, a, args[1]), parts[0])
    if op == "mul" and not moving[0]:
        return _combine(lambda b: graph.apply(op, args[0], b), parts[1])
    if op == "select" and not moving[0]:
        return _combine(lambda a, b: graph.select(args[0], a, b), parts[1], parts[2])
    if op == "check" and not moving[1]:
        return {**parts[0], None: graph.check(parts[0].get(None, 0.0), args[1], node.attr)}
    raise NotAffineError(node)


def affine(outputs: Iterable[Any], unknowns: Sequence[Node]) -> tuple[Tensor, Tensor]:
    """Write outputs as ``matrix @ unknowns + offset``, where neither part has the unknowns.

    Raises
    ------
    NotAffineError
        If the outputs have no such form.
    """
    outputs = list(outputs)
    forms: dict[Any, _Form] = {unknown: {unknown: 1.0} for unknown in unknowns}
    for node in traversal.walk(outputs):
        if node not in forms and any(arg in forms for arg in node.args):
            forms[node] = _form(node, forms)
    rows = [forms.get(output) or {None: output} for output in outputs]
    matrix = np.full((len(rows), len(unknowns)), 0.0, dtype=object)
    for index, row in enumerate(rows):
        matrix[index] = [row.get(unknown, 0.0) for unknown in unknowns]
    return matrix, graph.tensor(row.get(None, 0.0) for row in rows)


def gaussian_noises(outputs: Iterable[Any]) -> list[Node]:
    """List the standard normal draws under the outputs."""
    return [node for node in traversal.walk(outputs) if node.op == "normal"]


def formula(scalar: Scalar, labels: dict[Any, str] | None = None, depth: int = 4) -> str:
    """Write the top of a graph for an error message."""
    if not isinstance(scalar, Node):
        return f"{scalar:.4g}"
    if labels and scalar in labels:
        return labels[scalar]
    if scalar.op == "symbol":
        return str(scalar.attr)
    if scalar.op in ("check", "item"):
        return formula(scalar.args[0], labels, depth)
    if graph.is_draw(scalar):
        return "noise"
    if depth == 0 or not scalar.args:
        return "..."
    parts = [formula(arg, labels, depth - 1) for arg in scalar.args]
    if scalar.op in _SIGNS:
        parts = [f"({part})" if " " in part and not part.endswith(")") else part for part in parts]
        return f" {_SIGNS[scalar.op]} ".join(parts)
    if scalar.op == "neg":
        return f"-({parts[0]})"
    name = {"special": scalar.attr, "call": getattr(scalar.attr, "name", "")}.get(scalar.op)
    return f"{name or scalar.op}({', '.join(parts[:4])})"
