"""Inputs that have times of their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from seqmc._errors import DataError, check_choice


@dataclass(frozen=True, eq=False)
class Interpolated:
    """An input on a clock of its own, such as a census among weekly reports.

    ``transition`` gets its value at the start of each sub-step, ``observation`` that at the time of
    the data, and ``initial`` that at the start. A time outside its range is an error.

    Parameters
    ----------
    series : Series, DataFrame or DataArray
        The values, indexed by times of the same kind as the data's. A DataFrame may have the times
        in a column; several other columns make a vector.
    method : {"linear", "previous"}, default "linear"
        Whether to draw straight lines between the values, or to hold each until the next.

    Examples
    --------
    >>> import pandas as pd
    >>> census = pd.Series([8.2e6, 8.0e6], index=[1951.0, 1961.0])
    >>> inputs = {"population": sq.Interpolated(census)}
    """

    series: Any
    method: str = "linear"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("linear", "previous"))
        if not isinstance(self.series, pd.Series | pd.DataFrame | xr.DataArray):
            raise DataError(
                "Interpolated needs values with their times, as in pd.Series(values, index=times); "
                f"got {type(self.series).__name__}."
            )


def recorded(values: Any) -> Any:
    """Return an input as it was given, if a result has recorded it as an interpolated one."""
    if isinstance(values, xr.DataArray) and "interpolation" in values.attrs:
        return Interpolated(values, values.attrs["interpolation"])
    return values
