"""A model as a table, for the terminal and for notebooks."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle

from seqmc.models._program.block import Block, Variable
from seqmc.models._program.program import Program
from seqmc.models._program.trace import arguments_of

#: The function, the variable with its dimensions, and its definition.
Row = tuple[str, str, str]

_INFIX = {"Add": ("+", 1), "Sub": ("-", 1), "Mul": ("*", 2), "TrueDiv": ("/", 2), "Pow": ("**", 3)}
_INFIX |= {"LT": ("<", 0), "LE": ("<=", 0), "GT": (">", 0), "GE": (">=", 0), "EQ": ("==", 0)}
_INFIX |= {"Dot": ("@", 2)}
_TRANSPARENT = ("Cast", "Identity", "SpecifyShape", "ScalarFromTensor", "Alloc", "ViewOp")
_DEPTH = 7


def _constant(value: Any) -> str:
    array = np.asarray(value)
    if array.size == 1:
        return f"{array.item():.4g}"
    if array.ndim == 1 and array.size <= 4:
        return f"[{', '.join(map(_constant, array))}]"
    return f"<{'x'.join(map(str, array.shape))} array>"


def _parameters(node: Any) -> list[Any]:
    """List a distribution's parameters. A composed one need not say which inputs those are."""
    op = node.op
    if hasattr(op, "base_rv_op"):
        return [*_parameters(op.base_rv_op.make_node(*node.inputs[:-2])), *node.inputs[-2:]]
    if getattr(op, "extended_signature", "") is None:
        return [each for each in node.inputs if hasattr(each.type, "dtype")]
    return list(op.dist_params(node))


def _expression(tensor: Any, names: Mapping[Any, str], depth: int = 0, binding: int = 0) -> str:
    """Write a graph as a formula, in brackets if it binds less tightly than ``binding``."""
    if tensor in names:
        return names[tensor]
    if isinstance(tensor, Constant):
        return _constant(tensor.data)
    if tensor.owner is None or depth > _DEPTH:
        return str(tensor.name or "...")
    node = tensor.owner
    op = getattr(node.op, "scalar_op", None) if hasattr(node.op, "inplace_pattern") else None
    kind = type(op or getattr(node.op, "core_op", node.op)).__name__
    if hasattr(node.op, "dist_params"):
        name = getattr(node.op, "_print_name", (kind.removesuffix("RV"),))[0]
        parts = (_expression(each, names, depth + 1) for each in _parameters(node))
        return f"{name}({', '.join(parts)})"
    if kind in _TRANSPARENT or isinstance(node.op, DimShuffle):
        if getattr(node.op, "is_transpose", False) and tensor.ndim > 1:
            return _expression(node.inputs[0], names, depth, 4) + ".T"
        return _expression(node.inputs[0], names, depth, binding)
    if kind in _INFIX:
        sign, level = _INFIX[kind]
        first, *rest = node.inputs
        parts = (_expression(each, names, depth + 1, level + (sign != "+")) for each in rest)
        text = f" {sign} ".join([_expression(first, names, depth + 1, level), *parts])
        return f"({text})" if level < binding else text
    if kind == "Neg":
        return "-" + _expression(node.inputs[0], names, depth + 1, 2)
    first, *rest = [_expression(each, names, depth + 1) for each in node.inputs] or [""]
    if kind in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        sliced = any(isinstance(each, slice) for each in getattr(node.op, "idx_list", ()))
        return f"{first}[{'...' if sliced else ', '.join(rest)}]"
    if kind == "MakeVector":
        return f"[{', '.join([first, *rest])}]"
    return f"{kind.lower()}({', '.join([first, *rest])})"


def _row(block: Block, variable: Variable, earlier: Any) -> Row:
    names = {each.tensor: name for name, each in block.variables.items() if each is not variable}
    for name, tensor in block.arguments.items():
        names[tensor] = f"{name}[t-1]" if name in earlier else name
    axes = [
        str(length) if dim.startswith(f"{variable.name}_dim_") else f"{dim}: {length}"
        for dim, length in zip(variable.dims, variable.shape, strict=True)
    ]
    label = f"{variable.name} ({', '.join(axes)})" if axes else variable.name
    return (
        block.name,
        label,
        f"{'~' if variable.random else '='} {_expression(variable.tensor, names)}",
    )


def rows(program: Program) -> list[Row]:
    """List every variable and input."""
    blocks = (program.priors, program.initial, program.transition, program.observation)
    earlier = {program.transition: {*program.states, *program.past}}
    listed = [
        _row(block, each, earlier.get(block, program.past))
        for block in blocks
        for each in block.variables.values()
    ]
    return listed + [("inputs", name, "") for name in program.inputs if name not in program.own]


def outline(priors: Block | None, functions: Mapping[str, Callable[..., Any] | None]) -> list[Row]:
    """List what is known of a model before the shapes of its inputs are."""
    known = [_row(priors, each, ()) for each in priors.variables.values()] if priors else []
    return (known or [("priors", "", "await the units")] * (priors is None)) + [
        (role, "", f"takes {', '.join(arguments_of(function)) or 'nothing'}")
        for role, function in functions.items()
        if role != "priors"
    ]


def clock(max_step: Any, accumulate: Sequence[str]) -> list[Row]:
    """List how a model goes from one observation to the next."""
    listed = [] if max_step is None else [("clock", "max_step", f"= {max_step}")]
    return listed + [("clock", name, "returns to 0 after each observation") for name in accumulate]


def _grouped(table: list[Row]) -> list[Row]:
    return [
        ("" if index and table[index - 1][0] == role else role, label, definition)
        for index, (role, label, definition) in enumerate(table)
    ]


def _title(name: str | None) -> str:
    return f"StateSpaceModel: {name}" if name else "StateSpaceModel"


def as_text(name: str | None, table: list[Row]) -> str:
    """Align the rows in columns."""
    width = max(len(label) for _, label, _ in table)
    lines = (
        f"  {role:<12} {label:>{width}} {text}".rstrip() for role, label, text in _grouped(table)
    )
    return "\n".join([_title(name), *lines])


def as_html(name: str | None, table: list[Row]) -> str:
    """Make an HTML table of the rows."""
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{role}</th><td><code>{html.escape(label)}</code></td>"
        f"<td {left}><code>{html.escape(text)}</code></td></tr>"
        for role, label, text in _grouped(table)
    )
    return f"<table><caption {left}>{html.escape(_title(name))}</caption>{body}</table>"


def describe(block: Block, name: str) -> str:
    """Write one variable's definition, as in ``y ~ Normal(x, sigma)``."""
    return f"{name} {_row(block, block.variables[name], ())[2]}"
