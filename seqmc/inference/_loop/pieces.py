"""Write a piece in Numba, for work that looks at several particles or calls other kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
import numpy as np

from seqmc._jit import array_at, c_function
from seqmc.inference._base import frame as f


class NumbaPiece:
    """Decorates ``function(frame, start, stop, seed) -> status``, which is compiled on first use.

    ``frame`` is an address, for `frame_at` and ``call_kernel``. The function must not raise.
    """

    def __init__(self, function: Callable[[int, int, int, Any], int]) -> None:
        self._function = function

    @cached_property
    def _compiled(self) -> Any:
        return c_function(self._function)

    @property
    def address(self) -> int:
        """Where the function is."""
        return int(self._compiled.address)

    def raise_error(self) -> None:
        """Do nothing: only the kernels that it calls can have raised."""


@numba.njit(inline="always")
def frame_at(address: int) -> Any:
    """Return the frame as an array."""
    return array_at(address, (f.SLOTS, 2), np.int64)


@numba.njit(inline="always")
def rows_at(frame: Any, slot: int, rows: int) -> Any:
    """Return a slot as an array of shape (rows, stride)."""
    return array_at(frame[slot, 0], (rows, frame[slot, 1]), np.float64)
