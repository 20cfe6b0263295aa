"""Reading a history step by step, since one that is stored on disk may not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import xarray as xr
from numpy.typing import NDArray

#: Bytes that are read at a time.
BLOCK = 2**25


class Steps:
    """A variable's values at each step: ``steps[t]``. Going through them in order is fast."""

    def __init__(self, values: xr.DataArray) -> None:
        self._values, self._axis = values.variable, values.dims.index("time")
        self._span = max(BLOCK * len(self) // max(values.nbytes, 1), 1)
        self._first = -1
        self._block: Any = None

    def __len__(self) -> int:
        return int(self._values.shape[self._axis])

    def __getitem__(self, t: int) -> NDArray[Any]:
        first = t - t % self._span
        if first != self._first:
            # Transposing before the values are read would make xarray index them one by one.
            block = self._values.isel(time=slice(first, first + self._span)).compute()
            self._block, self._first = block.transpose("time", ...).to_numpy(), first
        values: NDArray[Any] = self._block[t - first]
        return values

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return (self[t] for t in range(len(self)))
