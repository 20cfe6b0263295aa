"""Tensors of the scalar graph: float64 arrays where constant, and object arrays elsewhere."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.scalars.graph import Node, Tensor


def is_symbolic(value: Any) -> bool:
    """Tell whether a settled value holds a node."""
    return isinstance(value, np.ndarray) and value.dtype == object


def has_nodes(scalars: Iterable[Any]) -> bool:
    """Tell whether any of some scalars is a node."""
    return Node in map(type, scalars)


def node_mask(tensor: Tensor) -> NDArray[np.bool_]:
    """Mark the nodes of a tensor."""
    kinds = np.fromiter(map(type, tensor.flat), dtype=object, count=tensor.size)
    return np.asarray(kinds == Node, dtype=bool).reshape(tensor.shape)


def settle(value: Any) -> Any:
    """Bring a value into the form described above."""
    if not isinstance(value, np.ndarray | np.generic | Node | float | int):
        return value
    array = np.asarray(value)
    if array.dtype == object and has_nodes(array.flat):
        return array
    if array.dtype.kind == "c":
        raise ValueError("complex numbers are not supported")
    return array.astype(np.float64, copy=False)


def as_objects(value: Any) -> Tensor:
    """Return a new object array of nodes and Python floats."""
    array = np.asarray(value)
    if array.dtype != object:
        return array.astype(np.float64).astype(object)
    if {Node, float}.issuperset(map(type, array.flat)):
        return array.copy()
    scalars = (each if isinstance(each, Node) else float(each) for each in array.flat)
    return np.fromiter(scalars, dtype=object, count=array.size).reshape(array.shape)
