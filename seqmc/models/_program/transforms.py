"""Random variables on the unconstrained scale, by the transforms that PyMC gives them.

A variable with no transform, a discrete one among them, is its own unconstrained value. Bounds may
depend on the block's arguments, in ``scope``, and on the variable's parents, in ``values``.

A value on the edge of its support maps to an infinite one, and a value outside to NaN. That
includes draws: PyMC draws without regard to a ``transform=`` such as ``ordered``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._program.block import Block


def _inputs(block: Block, name: str) -> list[Any]:
    return list(block.conditional(name).owner.inputs)


def to_unconstrained(
    block: Block, name: str, scope: Mapping[str, Tensor], values: Mapping[str, Tensor]
) -> Tensor:
    """Return ``values[name]`` on the unconstrained scale."""
    transform = block.variables[name].transform
    if transform is None:
        return values[name]
    forward = transform.forward(block.placeholders[name], *_inputs(block, name))
    return block.lowering_at(scope, values)[forward]


def from_unconstrained(
    block: Block, name: str, scope: Mapping[str, Tensor], values: Mapping[str, Tensor], u: Tensor
) -> tuple[Tensor, Scalar]:
    """Return the value that ``u`` stands for, and ``log |d value / d u|``.

    The density of ``u`` is the variable's own times that determinant. ``values[name]`` is not read.
    """
    value, terms = from_unconstrained_terms(block, name, scope, values, u)
    return value, graph.total(terms)


def from_unconstrained_terms(
    block: Block, name: str, scope: Mapping[str, Tensor], values: Mapping[str, Tensor], u: Tensor
) -> tuple[Tensor, list[Scalar]]:
    """As `from_unconstrained`, with the log-determinant as a term for each independent event."""
    transform = block.variables[name].transform
    if transform is None:
        return u, []
    free, inputs = pt.tensor(dtype="float64", shape=u.shape), _inputs(block, name)
    lowering = block.lowering_at(scope, values)
    lowering.bind(free, u)
    log_jacobian = lowering[pt.as_tensor(transform.log_jac_det(free, *inputs))]
    return lowering[transform.backward(free, *inputs)], list(log_jacobian.flat)


def unconstrained_shape(block: Block, name: str) -> tuple[int, ...]:
    """Return the shape on the unconstrained scale: a simplex, for one, loses a component."""
    variable = block.variables[name]
    if variable.transform is None:
        return variable.shape
    values = block.layout(block.variables).symbols()
    return to_unconstrained(block, name, block.argument_layout().symbols(), values).shape


def is_circular(block: Block, name: str) -> bool:
    """Tell whether a variable is an angle, whose unconstrained values repeat every ``2 pi``."""
    return getattr(block.variables[name].transform, "name", None) == "circular"
