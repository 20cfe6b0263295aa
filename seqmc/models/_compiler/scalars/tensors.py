"""Tensors of the scalar graph: float64 arrays where constant, and object arrays elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.models._compiler.scalars.graph import Node, Tensor


def is_symbolic(value: Any) -> bool:
    """Tell whether a settled value holds a node."""
    return isinstance(value, np.ndarray) and value.dtype == object


def settle(value: Any) -> Any:
    """Bring a value into the form described above."""
    if not isinstance(value, np.ndarray | np.generic | Node | float | int):
        return value
    array = np.asarray(value)
    if array.dtype == object and any(isinstance(each, Node) for each in array.flat):
        return array
    if array.dtype.kind == "c":
        raise ValueError("complex numbers are not supported")
    return array.astype(np.float64, copy=False)


def as_objects(value: Any) -> Tensor:
    """Return a new object array of nodes and Python floats."""
    array = np.asarray(value)
    if array.dtype != object:
        return array.astype(np.float64).astype(object)
    scalars = (each if isinstance(each, Node) else float(each) for each in array.flat)
    return np.fromiter(scalars, dtype=object, count=array.size).reshape(array.shape)
