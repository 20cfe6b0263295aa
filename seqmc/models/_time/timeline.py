"""The times of a user's rows: those in an index, or else in a table's columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._errors import DataError, quoted, warn
from seqmc.models._time import dates
from seqmc.models._time.ambiguity import UnsettledError
from seqmc.models._time.calendar import NO_CALENDAR, Calendar
from seqmc.models._time.columns import TimeColumns, is_date_name, is_time_name
from seqmc.models._time.headers import match_columns
from seqmc.models._time.times import check_order, plain_index, read_index

_CELLS_EXAMINED = 20


@dataclass(frozen=True)
class Timeline:
    """Times as a result holds them, and what else is known of them.

    Attributes
    ----------
    index : pandas.Index
        The times.
    calendar : Calendar
        Their zone and frequency.
    numbered : bool
        Whether they may be mere row numbers, which nobody gave as times.
    rows : pandas.Index or None
        The labels of the rows, if the times came from a column.
    """

    index: pd.Index
    calendar: Calendar = NO_CALENDAR
    numbered: bool = False
    rows: pd.Index | None = field(default=None, repr=False)

    @classmethod
    def of(cls, index: pd.Index, *, numbered: bool = False) -> Timeline:
        """Read an index as the user gave it."""
        if isinstance(index, pd.MultiIndex | pd.RangeIndex):
            return cls(index, numbered=numbered)
        times = read_index(index, dated=is_date_name(index.name))
        return cls(times, Calendar.of(index), numbered and times.dtype.kind in "iu")


def _kind(values: pd.Series) -> str:
    if values.dtype.kind in "iuf":
        return "number"
    sample = np.asarray(values.iloc[: 10 * _CELLS_EXAMINED].dropna()[:_CELLS_EXAMINED], object)
    kind = pd.api.types.infer_dtype(sample)
    if kind == "string" and 2 * sum(dates.is_time(x.strip()) for x in sample) > len(sample):
        return "clock" if dates.is_clock(sample[0].strip()) else "date"
    digits = kind == "string" and not np.isnan(pd.to_numeric(sample, errors="coerce")).any()
    if digits or kind in ("integer", "floating", "mixed-integer-float"):
        return "number"
    if kind in ("time", "timedelta", "timedelta64"):
        return "clock"
    return "date" if kind in ("date", "datetime", "datetime64", "period") else "text"


class _FrameColumns(TimeColumns):
    """The columns of a DataFrame, for the rule that finds the time."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.title, self.header = "The table", [str(name) for name in table.columns]
        self.columns = [column for _, column in table.items()]
        self.kinds = [_kind(column) for column in self.columns]

    def numbers(self, column: int) -> NDArray[np.float64]:
        numbers = pd.to_numeric(np.asarray(self.columns[column]), errors="coerce")
        return np.asarray(numbers, np.float64)

    def texts(self, column: int) -> list[str]:
        values = self.columns[column]
        if values.dtype.kind == "m":
            values = (pd.Timestamp(0) + values).dt.time
        cells = zip(values.astype(str), values.isna(), strict=True)
        return ["" if missing else cell.strip() for cell, missing in cells]

    def cell(self, row: int, column: int) -> str:
        return f"Row {row} of {self.name(column)!r}"

    def timeline(self, found: list[int]) -> Timeline:
        """Read the times. One column is read as it would be if it were the index."""
        if len(found) > 1:
            return Timeline(self.read(found))
        values = pd.Index(self.columns[found[0]])
        if self.kinds[found[0]] == "number" and values.inferred_type == "string":
            values = pd.to_numeric(values, errors="coerce")
        if values.dtype.kind == "f" and not values.hasnans and self.compact_format(found[0]):
            values = values.astype(np.int64)  # Dates that a missing value once made floats.
        return Timeline.of(values)


def own_timeline(values: pd.Series | pd.DataFrame) -> Timeline:
    """Read the index of a Series or DataFrame."""
    index = values.index
    # Filtering or sorting a table leaves its row numbers behind, in it and in its columns.
    tabled = isinstance(values, pd.DataFrame) or values.name is not None
    left = isinstance(index, pd.RangeIndex) or (tabled and index.dtype.kind in "iu")
    return Timeline.of(index, numbered=left and index.name is None)


def table_timeline(table: pd.DataFrame, taken: Iterable[Any]) -> tuple[Timeline, list[int]]:
    """Return a table's times, and the columns that gave them. The model has ``taken`` others."""
    own = own_timeline(table)
    # An index of dates, durations or fractions is the time, whatever its name.
    if table.empty or own.index.dtype.kind in "fmM" or is_time_name(table.index.name):
        return own, []
    used = match_columns(taken, table.columns).values()
    columns = _FrameColumns(table)
    try:
        found = columns.find([i for i, name in enumerate(table.columns) if name in used])
    except UnsettledError:
        kinds = zip(table.columns, columns.kinds, strict=True)
        return _left_alone(own, [k for k, kind in kinds if kind == "date" or is_time_name(k)])
    names = [table.columns[i] for i in found]
    if not found or len(found) == table.shape[1]:
        return own, []
    try:
        timeline = columns.timeline(found)
        check_order(timeline.index)
    except DataError as error:
        if table.index.name is not None or (len(found) > 1 and isinstance(error, UnsettledError)):
            return _left_alone(own, names)
        raise DataError(f"{error} If {names[-1]!r} is not the time, drop that column.") from None
    return Timeline(timeline.index, timeline.calendar, rows=table.index), found


def _left_alone(own: Timeline, names: list[Any]) -> tuple[Timeline, list[int]]:
    warn(
        f"The columns {quoted(names)} look like times, but do not give one time for each row, so "
        "the rows were taken in their order. Make the time the index, or drop those columns."
    )
    return own, []


def shared_timeline(timelines: dict[str, Timeline], steps: int) -> Timeline:
    """Return the times that several columns share; their positions if none has any."""
    positions = pd.RangeIndex(steps)
    # Times from a column come first, since they may stand for the row numbers of the others.
    ranked = sorted(timelines.items(), key=lambda item: (item[1].rows is None, item[1].numbered))
    labelled = [(name, each) for name, each in ranked if not each.index.equals(positions)]
    if not labelled:
        numbered = all(each.numbered for each in timelines.values())
        time = Timeline(positions, numbered=numbered)
        first, lead = ranked[0] if ranked else ("", time)
    else:
        first, lead = labelled[0]
        if ranked[0][1].rows is not None and lead.index.equals(ranked[0][1].rows):
            first, lead = ranked[0]
        time = lead
    for name, each in ranked:
        if lead.rows is not None and each.index.equals(lead.rows):
            continue
        if each.numbered and each.index.equals(positions):
            # Fresh row numbers go by position, unless these very rows have since been sorted.
            if lead.rows is None or set(lead.rows) != set(positions):
                continue
        elif each.index.equals(lead.index) or (each.rows is None and each.index.equals(positions)):
            continue
        raise DataError(
            f"{first!r} and {name!r} have different time indexes. Give them the same rows in the "
            "same order, or pass one as a bare array to match them by position."
        )
    if isinstance(time.index, pd.MultiIndex):
        raise DataError(f"{first!r} has a MultiIndex. The time index must have one level.")
    index = positions if time.index.equals(positions) else plain_index(time.index)
    check_order(index)
    calendars = [each.calendar for _, each in ranked if each.calendar != NO_CALENDAR]
    calendar = max(calendars, key=lambda each: each.offset is not None, default=NO_CALENDAR)
    return Timeline(index.rename("time"), calendar, time.numbered)
