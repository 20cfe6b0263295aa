"""Checks on the times of a stream, which cannot look ahead as those of a series do."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import Any

import pandas as pd

from seqmc._errors import DataError
from seqmc.models._time import grids
from seqmc.models._time import times as _times
from seqmc.models._time.calendar import Calendar

#: The last times from which the spacing is told.
WINDOW = 32
#: Whole numbers from here on may be dates, as 202401 is.
_COMPACT = 180_000


def _index(times: Sequence[Any]) -> pd.Index:
    return _times.read_index(pd.Index(times))


def recent(times: Sequence[Any], *later: Any) -> pd.Index:
    """Read the last times, which are enough to tell how text is to be read, and later ones."""
    return _index([*times[-WINDOW:], *later])


def check_follows(times: Sequence[Any], time: Any) -> None:
    """Refuse a time that is missing or does not come after the others."""
    if time is pd.NA or time != time:
        raise DataError("The time of an update cannot be missing.")
    if not times:
        return
    last = times[-1]
    try:
        if isinstance(last, str):
            pair = _index([last, time])
            ordered = pair[1] > pair[0] if _times.is_clock(pair) else time != last
        else:
            ordered = time > last
    except TypeError:
        ordered = False
    if not ordered:
        raise DataError(f"The time {time} does not come after {last}, that of the last update.")


def time_since(times: Sequence[Any], time: Any) -> float:
    """Return the ``dt`` of the next update."""
    plain = isinstance(time, float) or (isinstance(time, int) and time < _COMPACT)
    if times and plain and isinstance(times[-1], int | float):
        return float(time - times[-1])
    if isinstance(time, str):
        # Only earlier dates may tell whether this one begins with the day or the month.
        return float(_times.elapsed(recent(times, time))[-1]) if times else 0.0
    return float(_times.elapsed(_index([*times[-1:], time]))[-1])


def _as_before(times: Sequence[Any], time: Any) -> bool:
    """Tell, cheaply, that a step is like the one before. It is so for nearly every update."""
    try:
        step, before = time - times[-1], times[-1] - times[-2]
        if isinstance(time, dt.date):
            # Friday to Monday is as long as Monday to Thursday.
            return bool(len(times) > 2 and step == min(before, times[-2] - times[-3]))
        return bool(step == before or abs(step - before) < 1e-6 * before)
    except TypeError:
        return False


def check_spacing(times: Sequence[Any], time: Any) -> str | None:
    """Refuse a time that skips steps. Return a warning if the times are otherwise uneven."""
    if len(times) < 2 or _as_before(times, time):
        return None
    index = recent(times, time)
    if _times.is_clock(index) and not (index.is_monotonic_increasing and index.is_unique):
        return None
    calendar = Calendar(Calendar.of(pd.Index([time])).zone)
    grid = grids.find_grid(index, calendar)
    if grid and (steps := int(grid.positions[-1] - grid.positions[-2])) > 1:
        raise DataError(
            f"The time {_times.shown(time)} is {steps} steps of {grid.step} after "
            f"{_times.shown(times[-1])}. Call update with NaN for each time between, or give the "
            "model's transition() the argument dt, the time since the last step."
        )
    return grids.unevenness(index, calendar)
