"""The values that lowering passes between ops, and how a rule is found for an op.

A constant tensor is a float64 array, whatever its PyTensor dtype; any other tensor is an object
array. What is not a tensor (``None``, a slice, a sparse matrix) stands for itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from seqmc.models._compiler.scalars.graph import Node, Tensor, is_constant, tensor
from seqmc.models._compiler.scalars.tensors import is_symbolic
from seqmc.models._compiler.scalars.traversal import walk

#: ``rule(node, *inputs)`` gives an output, a list of outputs, or ``NotImplemented``.
Rule = Callable[..., Any]
Entry = TypeVar("Entry")

#: Rules by the name of the op's class, which outlasts its module from one PyTensor to the next.
RULES: dict[str, Rule] = {}


class RandomShapeError(Exception):
    """The shape of a result differs between particles."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the op classes of these names."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def find(entries: Mapping[str, Entry], op: Any) -> Entry | None:
    """Return the entry for an op's class, or for a base class whose behaviour it keeps."""
    for cls in type(op).__mro__:
        if cls.__name__ in entries and cls.__module__.startswith(("pytensor.", "pymc.", "seqmc.")):
            return entries[cls.__name__]
        if not vars(cls).keys().isdisjoint(("perform", "impl", "rng_fn", "rng_fn_scipy")):
            break
    return None


def integers(value: Any) -> tuple[int, ...]:
    """Read lengths or axes, which must be the same for all particles."""
    if is_symbolic(value):
        for node in walk(value.flat):
            if node.op == "check" and is_constant(node.args[1], 0):
                raise ValueError(node.attr)
        raise RandomShapeError
    return tuple(int(each) for each in np.ravel(value))


def native(value: Any, variable: Any) -> Any:
    """Return a constant in the form that PyTensor's own code expects for a variable."""
    if not isinstance(value, np.ndarray):
        return value
    with np.errstate(invalid="ignore"):
        array = value.astype(variable.type.dtype)
    return (
        array if hasattr(variable.type, "shape") and hasattr(variable, "dimshuffle") else array[()]
    )


def static_shape(variable: Any) -> tuple[int, ...] | None:
    """Return a variable's shape if its type fixes it."""
    shape = getattr(variable.type, "shape", ())
    return None if None in shape else shape


def nodes_of(values: Iterable[Any]) -> list[Node]:
    """List the nodes that settled values hold."""
    return [each for x in values if is_symbolic(x) for each in x.flat if isinstance(each, Node)]


def regroup(scalars: Iterable[Any], shapes: Iterable[tuple[int, ...]]) -> list[Tensor]:
    """Deal scalars out to tensors of the given shapes."""
    rest = iter(scalars)
    return [tensor(islice(rest, math.prod(shape)), shape) for shape in shapes]
