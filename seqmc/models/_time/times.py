"""The time index: its order, and the time since the last step."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.models._time import dates
from seqmc.models._time.ambiguity import UnsettledError

_DAY = np.timedelta64(1, "D")


def shown(time: Any) -> str:
    """Write a time as messages do."""
    return str(time).removesuffix(" 00:00:00")


def is_clock(time: pd.Index) -> bool:
    """Tell whether an index holds numbers, dates or durations, rather than mere labels."""
    return time.dtype.kind in "iufmM"


def plain_index(time: pd.Index) -> pd.Index:
    """Return an index in the NumPy type that a result can hold."""
    if isinstance(time, pd.CategoricalIndex):
        time = pd.Index(np.asarray(time, dtype=object), dtype=object).infer_objects()
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    elif time.inferred_type in ("date", "datetime"):
        time = pd.DatetimeIndex(pd.to_datetime(time, utc=True))
    elif time.inferred_type == "string" and re.match(r"\d{4}-\d\d\b", str(time[0])):
        with contextlib.suppress(ValueError):
            time = pd.DatetimeIndex(pd.to_datetime(time, format="ISO8601", utc=True))
    elif time.dtype == object:
        time = time.infer_objects()
    if isinstance(time, pd.DatetimeIndex) and time.tz is not None:
        # netCDF has no time zones, so such times are kept in UTC.
        time = time.tz_convert(None)
    if not isinstance(time.dtype, np.dtype):
        time = pd.Index(time.to_numpy(), dtype=time.to_numpy().dtype)
    return time


def read_index(time: pd.Index, *, dated: bool = False) -> pd.Index:
    """Return a user's index as `plain_index` does, with dates in text or digits read as in a file.

    Text that can be read in two ways stays text. ``dated`` says that its name means a date.
    """
    if isinstance(time, pd.CategoricalIndex):
        time = pd.Index(np.asarray(time, dtype=object), dtype=object).infer_objects()
    if time.hasnans or not len(time):
        return plain_index(time)
    if time.inferred_type == "integer":
        if form := dates.compact_format(time.to_numpy(np.float64), dated=dated):
            return dates.read_formatted(time.astype(str).tolist(), "Row {}".format, form)
    elif time.inferred_type in ("string", "time"):
        first = str(time[0]).strip()
        # pandas is far quicker at whole ISO dates, and they cannot be misread.
        if re.match(r"\d{4}-\d\d-\d\d", first) and is_clock(read := plain_index(time)):
            return read
        if first.isdecimal() and all(str(x).strip().isdecimal() for x in time):
            read = read_index(pd.to_numeric(time), dated=dated)
            return read if read.dtype.kind == "M" else plain_index(time)
        if dates.is_time(first):
            with contextlib.suppress(UnsettledError):
                return dates.read_times([str(x).strip() for x in time], str, None)
    return plain_index(time)


def check_order(time: pd.Index) -> None:
    """Refuse times that are missing, repeated or unsorted."""
    if time.hasnans:
        raise DataError(f"The time index is missing at row {int(np.argmax(time.isna()))}.")
    if time.dtype.kind == "f" and np.isinf(time).any():
        raise DataError(f"The time index is infinite at row {int(np.argmax(np.isinf(time)))}.")
    if not time.is_unique:
        row = int(np.argmax(time.duplicated()))
        raise DataError(
            f"The time {shown(time[row])} is repeated at row {row}. Give each time once."
        )
    if is_clock(time) and not time.is_monotonic_increasing:
        row = int(np.argmax(time[1:] < time[:-1])) + 1
        raise DataError(
            f"The times are not sorted: {shown(time[row])} at row {row} follows "
            f"{shown(time[row - 1])}. Sort the data by time."
        )


def elapsed(time: pd.Index) -> NDArray[np.float64]:
    """Return ``dt``: days between dates, seconds between durations, and 0 at the first step."""
    if not is_clock(time):
        raise DataError(
            f"The model takes dt, the time since the last step, but the times are labels such as "
            f"{time[0]!r}. Index the data by numbers or dates, as pd.to_datetime(..., format=...) "
            "makes them, or supply dt in inputs=."
        )
    unit = {"M": _DAY, "m": np.timedelta64(1, "s")}.get(time.dtype.kind, 1)
    return np.concatenate([[0.0], np.diff(time.to_numpy()) / unit])
