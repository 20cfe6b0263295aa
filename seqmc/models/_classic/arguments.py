"""Checks on the arguments of the ready-made models."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError


def finite_array(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """Return a float copy of an argument, which must hold finite numbers."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be numeric, but is {value!r}.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite and not empty, but is {value!r}.")
    return array


def number(name: str, value: float, *, positive: bool = False) -> np.float64:
    """Return an argument as one double, which PyTensor will not narrow to single precision."""
    array = finite_array(name, value)
    if array.ndim:
        raise ModelError(f"{name} must be one number, but has shape {array.shape}.")
    return vector(name, value, 1, positive=positive)[0]


def vector(
    name: str, value: ArrayLike, size: int, *, positive: bool = False
) -> NDArray[np.float64]:
    """Return an argument as `size` numbers, repeating a single one."""
    array = finite_array(name, value)
    if array.shape not in {(), (size,)}:
        raise ModelError(f"{name} must be one number or {size}, but has shape {array.shape}.")
    if positive and (array <= 0).any():
        raise ModelError(f"{name} must be positive, but is {value!r}.")
    return np.full(size, array)
