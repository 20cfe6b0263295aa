"""The one rule, for files and DataFrames alike, that finds a table's time and reads it."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import partial
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._errors import quoted, warn
from seqmc.models._time import dates
from seqmc.models._time.ambiguity import UnsettledError
from seqmc.models._time.headers import column_key

_UNIT = "(utc|s|secs?|seconds|ms|msec|us|μs|ns|mins?|minutes|h|hrs?|hours|d|days|weeks|years)?"
#: Keys of names that always mean time, of those that count steps, and of those that may do so.
_TIMES = re.compile(rf"(date|datum|fecha|datetime|timestamp|time|zeit|year|jahr){_UNIT}")
_COUNTS = re.compile(
    r"t|step|period|time(step|period|point|index)|yr|doy|dayofyear"
    r"|(day|week|month|quarter|hour|minute|second)(no|number)?"
)
_AMOUNTS = re.compile(
    rf"(t|elapsed|elapsedtime|timeelapsed|temps|tiempo){_UNIT}"
    r"|(day|week|month|quarter|hour|minute|second)s|secs?|ms"
)
_YEARS = ("year", "jahr")
_DATED = ("date", "datum", "fecha", "day", "month", "period")
#: The days of 1927 to 2119, as spreadsheets count them.
_SERIAL_DAYS = (10_000, 80_000)
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def is_time_name(name: object) -> bool:
    """Tell whether a column's name may mean time."""
    return any(names.fullmatch(column_key(name)) for names in (_TIMES, _COUNTS, _AMOUNTS))


def always_means_time(name: object) -> bool:
    """Tell whether a column's name can mean nothing but time."""
    return name == "t" or bool(_TIMES.fullmatch(column_key(name)))


def is_date_name(name: object) -> bool:
    """Tell whether a name says that numbers such as 202401 are dates."""
    return column_key(name).startswith(_DATED) and not _AMOUNTS.fullmatch(column_key(name))


class TimeColumns(ABC):
    """The columns of a table, as far as its time is concerned.

    Attributes
    ----------
    title : str
        What messages call the table.
    header : sequence of str, or None
        The columns' names as they are written.
    kinds : sequence of str
        What each holds: ``number``, ``date``, ``clock`` or anything else.
    dayfirst, date_format
        As for `read_series`.
    """

    title: str
    header: Sequence[str] | None
    kinds: Sequence[str]
    dayfirst: bool | None = None
    date_format: str | None = None

    @abstractmethod
    def numbers(self, column: int) -> NDArray[np.float64]:
        """Return a column of numbers, with NaN where missing."""

    @abstractmethod
    def texts(self, column: int) -> list[str]:
        """Return a column as text, which is empty where missing."""

    @abstractmethod
    def cell(self, row: int, column: int) -> str:
        """Name a cell in a message."""

    def name(self, column: int) -> str:
        """Name a column in a message."""
        return self.header[column] if self.header else f"column_{column + 1}"

    def _key(self, column: int) -> str:
        return column_key(self.header[column]) if self.header else ""

    def _of_kind(self, kind: str) -> list[int]:
        return [i for i, each in enumerate(self.kinds) if each == kind]

    def find(self, taken: Collection[int] = ()) -> list[int]:
        """Return the columns that give the time together; none if the table has no time.

        Columns that a model has ``taken`` as its data or inputs are at most a part of a date.
        """
        keys = {i: self._key(i) for i in range(len(self.kinds)) if i not in taken}
        named = [i for i, key in keys.items() if _TIMES.fullmatch(key)]
        days, clocks = self._of_kind("date"), self._of_kind("clock")
        if days:
            return self._with_date(self._only([i for i in days if i in named] or days), named)
        if "year" in keys.values() and (parts := self._parts()):
            return parts
        if len(named) > 1:
            # A year that never changes only says when the other times were taken.
            years = [i for i in named if keys[i] in _YEARS and len(set(self.texts(i))) == 1]
            named = [i for i in named if i not in years] or named
        if named:
            return [self._only(named)]
        counters = (i for i in keys if len(self.kinds) > 1 and self._counts(i))
        if (counter := next(counters, None)) is not None:
            return [counter]
        if self.date_format:
            return [next((i for i, key in keys.items() if is_time_name(key)), 0)]
        for i, key in keys.items():
            counted = _COUNTS.fullmatch(key) and self.kinds[i] == "number" and self.name(i) != "T"
            if counted and len(set(values := self.numbers(i))) == len(values) > 2:
                warn(
                    f"{self.title}: {self.name(i)!r} may be the time, but is not in order, so the "
                    "rows were taken as they come. Sort them by it, or rename that column."
                )
        return [0] if 0 in clocks else []

    def _with_date(self, date: int, named: list[int]) -> list[int]:
        """Return a column of dates, and those that give its time of day."""
        clocks, numbers = self._of_kind("clock"), self._of_kind("number")
        beside = len(clocks) == 1 and (clocks[0] in named or clocks[0] == date + 1)
        parts = {self._key(i): i for i in numbers}
        others = [i for i in named if i in numbers and not self._key(i).startswith(_YEARS)]
        if not (beside or others or "hour" in parts):
            return [date]
        cells = self.texts(date)
        if not dates.has_clock(cells[0]):
            if beside:
                return [date, *clocks]
            if "hour" in parts and len(set(cells)) < len(cells):
                return [date, *(parts[part] for part in takewhile(parts.__contains__, _PARTS[3:]))]
        # A recording made in one day has that day in every row, and its time elsewhere.
        return [self._only(others) if others and len(set(cells)) == 1 < len(cells) else date]

    def _parts(self) -> list[int]:
        """Return the year and the columns that divide it, if there are any."""
        parts = {self._key(i): i for i in self._of_kind("number")}
        if "year" not in parts:
            return []
        if "month" in parts:
            count = next((n for n, part in enumerate(_PARTS) if part not in parts), len(_PARTS))
            return [parts[part] for part in _PARTS[:count]]
        if "quarter" in parts:
            return [parts["year"], parts["quarter"]]
        years = self.numbers(parts["year"])
        for i in range(len(self.kinds)):
            if self._key(i) in ("quarter", "month", "week", "day") and len(set(years)) < len(years):
                raise UnsettledError(
                    f"{self.title}: {quoted(map(self.name, (parts['year'], i)))} do not say which "
                    "dates they mean. Add a column of dates such as 2020-01-31.",
                    "time",
                    False,
                )
        return []

    def _counts(self, column: int) -> bool:
        """Tell whether a column that need not be the time runs as times do."""
        key = self._key(column)
        # A first column without a name is the index that pandas or R wrote.
        bare = column == 0 and bool(self.header) and not self.name(0)
        if self.kinds[column] != "number":
            return is_time_name(key) and (self.kinds[column] == "clock" or bool(self.date_format))
        if not (bare or is_time_name(key)):
            return False
        if column == 0 and self.name(0) == "t":
            return True
        values = self.numbers(column)
        steps = np.diff(values[~np.isnan(values)])
        if not len(steps):
            return len(values) == 1
        # Times that fall must be found, to be refused. Amounts, such as days left, may fall.
        falling = _COUNTS.fullmatch(key) and self.name(column) != "T" and (steps < 0).all()
        return bool((steps > 0).all() or falling)

    def _only(self, columns: list[int]) -> int:
        if len(columns) > 1:
            names = list(map(self.name, columns))
            message = f"{self.title}: each of {quoted(names)} may be the time. Keep one."
            raise UnsettledError(message, "time", *names)
        return columns[0]

    def read(self, columns: list[int]) -> pd.Index:
        """Return the times of the rows."""
        first = columns[0]
        at = partial(self.cell, column=first)
        texts = [self.texts(i) for i in columns]
        for column, cells in zip(columns, texts, strict=True):
            if "" in cells:
                place = self.cell(cells.index(""), column)
                message = f"{place}: the time is missing. Give it, or remove the row."
                raise UnsettledError(message, "time", False)
        if len(columns) > 1 and self.kinds[first] == "number":
            return dates.read_times(self._from_parts(columns), at, None)
        if len(columns) > 1 and self.kinds[columns[1]] == "number":
            seconds = sum(self.numbers(i) * 60 ** (2 - k) for k, i in enumerate(columns[1:]))
            return self.read([first]) + pd.to_timedelta(seconds, "s")
        cells = texts[0] if len(texts) == 1 else list(map(" ".join, zip(*texts, strict=True)))
        if self.date_format not in (None, "excel", "number"):
            return dates.read_formatted(cells, at, str(self.date_format))
        if self.kinds[first] == "number":
            return self._from_numbers(first, cells)
        if self.kinds[first] == "text" and not dates.is_clock(cells[0]):
            message = f"{at(0)}: {cells[0]!r} is not a number, or a date like 2020-01-31."
            raise UnsettledError(message, "date_format", "FORMAT")
        return dates.read_times(cells, at, self.dayfirst)

    def _from_parts(self, columns: list[int]) -> list[str]:
        rows = np.transpose([self.numbers(i) for i in columns]).tolist()
        if self._key(columns[1]) == "quarter":
            return [f"{year:g}Q{quarter:g}" for year, quarter in rows]
        rest = [1, 0, 0, 0][len(columns) - 2 :]
        return ["{:g}-{:g}-{:g} {:g}:{:02g}:{:09.6f}".format(*row, *rest) for row in rows]

    def compact_format(self, column: int) -> str | None:
        """Return the format of a column of numbers that stand for dates."""
        dated = is_date_name(self._key(column)) and self.date_format is None
        return dates.compact_format(self.numbers(column), dated=dated)

    def _from_numbers(self, column: int, cells: list[str]) -> pd.Index:
        values, key = self.numbers(column), self._key(column)
        at = partial(self.cell, column=column)
        low, high, whole = values.min(), values.max(), not (values % 1).any()
        if self.date_format == "excel":
            if low < 61 or high > 10**6:
                raise UnsettledError(f"{at(0)}: {cells[0]!r} is not a spreadsheet's count of days.")
            milliseconds = np.rint(values * 86_400_000).astype("timedelta64[ms]")
            return pd.Index(np.datetime64("1899-12-30", "us") + milliseconds)
        if form := self.compact_format(column):
            if self.date_format == "number":
                return pd.Index(values)  # An index of floats is never taken for dates.
            return dates.read_formatted([f"{x:.0f}" for x in values], at, form)
        dated = self.date_format is None and key.startswith(_DATED) and _TIMES.fullmatch(key)
        if dated and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1]:
            raise UnsettledError(
                f"{at(0)}: {cells[0]!r} may be a spreadsheet's serial number for a date, or a "
                "plain number. Write dates as 2020-01-31.",
                "date_format",
                "excel",
                "number",
            )
        if whole and 2**53 < high < 2**63 and all(map(str.isdecimal, cells)):
            return pd.Index(np.array(list(map(int, cells))))  # Nanoseconds need every digit.
        return pd.Index(values.astype(np.int64) if whole and max(high, -low) <= 2**53 else values)
