"""Finding a table's time among its columns, and reading it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from seqmc._errors import quoted
from seqmc.io._tables import Table
from seqmc.io._tables_ambiguity import UnsettledError
from seqmc.io._tables_numbers import is_missing
from seqmc.io._tables_times import COUNTER_NAMES, TIME_NAMES, is_clock, read_formatted, read_times
from seqmc.models._headers import column_key
from seqmc.models._times import shown

#: The days of 1927 to 2119, as spreadsheets count them.
_SERIAL_DAYS = (10_000, 80_000)
_PARTS = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Clock:
    """A table, what its columns hold, and the options on how its times are written."""

    table: Table
    kinds: Sequence[str]
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None

    def _key(self, column: int) -> str:
        return column_key(self.table.header[column]) if self.table.header else ""

    def _counts_up(self, column: int) -> bool:
        return bool((np.diff(self.table.numbers(column, self.decimal)) > 0).all())

    def find(self) -> list[int]:
        """Return the columns that give the time together; none if the table has no time."""
        keys = [self._key(i) for i in range(len(self.kinds))]
        dates = [i for i, kind in enumerate(self.kinds) if kind == "date"]
        clocks = [i for i, kind in enumerate(self.kinds) if kind == "clock"]
        numbers = [i for i, kind in enumerate(self.kinds) if kind == "number"]
        named = [i for i, key in enumerate(keys) if TIME_NAMES.fullmatch(key)]
        if dates:
            date = self._only([i for i in dates if i in named] or dates)
            alone = len(clocks) == 1 and ":" not in self.table.columns[date][0]
            return (
                [date, *clocks]
                if alone and (clocks[0] in named or clocks[0] == date + 1)
                else [date]
            )
        parts = {keys[i]: i for i in numbers}
        if {"year", "quarter"} <= parts.keys() and "month" not in parts:
            return [parts["year"], parts["quarter"]]
        if {"year", "month"} <= parts.keys():
            count = next((n for n, part in enumerate(_PARTS) if part not in parts), len(_PARTS))
            return [parts[part] for part in _PARTS[:count]]
        if named:
            return [self._only(named)]
        for i, key in enumerate(keys):
            # A first column without a name is the index that pandas or R wrote.
            bare = i == 0 and len(keys) > 1 and self.table.header and not self.table.header[0]
            if self.date_format and COUNTER_NAMES.fullmatch(key):
                return [i]
            if i in numbers and (
                (i, key) == (0, "t")
                or ((bare or COUNTER_NAMES.fullmatch(key)) and self._counts_up(i))
            ):
                return [i]
        return [0] if self.date_format or 0 in clocks else []

    def _only(self, columns: list[int]) -> int:
        if len(columns) > 1:
            header = self.table.header
            names = [header[i] if header else f"column_{i + 1}" for i in columns]
            message = f"{self.table.name}: each of {quoted(names)} may be the time. Keep one."
            raise UnsettledError(message, "time", *names)
        return columns[0]

    def read(self, columns: list[int]) -> pd.Index:
        """Return the times of the rows."""
        table, first = self.table, columns[0]
        at = partial(table.cell, column=first)
        texts = [table.columns[i].tolist() for i in columns]
        for column, cells in zip(columns, texts, strict=True):
            if (row := next((k for k, x in enumerate(cells) if is_missing(x)), None)) is not None:
                message = (
                    f"{table.cell(row, column)}: the time is missing. Give it, or remove the row."
                )
                raise UnsettledError(message, "time", False)
        if len(columns) > 1 and self.kinds[first] == "number":
            return read_times(self._from_parts(columns), at, None)
        cells = texts[0] if len(texts) == 1 else list(map(" ".join, zip(*texts, strict=True)))
        if self.date_format not in (None, "excel", "number"):
            return read_formatted(cells, at, str(self.date_format))
        if self.kinds[first] == "number":
            return self._from_numbers(first, cells)
        if self.kinds[first] == "text" and not is_clock(cells[0]):
            message = f"{at(0)}: {cells[0]!r} is not a number, or a date like 2020-01-31."
            raise UnsettledError(message, "date_format", "FORMAT")
        return read_times(cells, at, self.dayfirst)

    def _from_parts(self, columns: list[int]) -> list[str]:
        rows = np.transpose([self.table.numbers(i, self.decimal) for i in columns]).tolist()
        if self._key(columns[1]) == "quarter":
            return [f"{year:g}Q{quarter:g}" for year, quarter in rows]
        rest = [1, 0, 0, 0][len(columns) - 2 :]
        return ["{:g}-{:g}-{:g} {:g}:{:02g}:{:09.6f}".format(*row, *rest) for row in rows]

    def _from_numbers(self, column: int, cells: list[str]) -> pd.Index:
        values, key = self.table.numbers(column, self.decimal), self._key(column)
        at = partial(self.table.cell, column=column)
        low, high, whole = values.min(), values.max(), not (values % 1).any()
        if self.date_format == "excel":
            if low < 61 or high > 10**6:
                raise UnsettledError(f"{at(0)}: {cells[0]!r} is not a spreadsheet's count of days.")
            milliseconds = np.rint(values * 86_400_000).astype("timedelta64[ms]")
            return pd.Index(np.datetime64("1899-12-30", "us") + milliseconds)
        if self.date_format is None and key.startswith(
            ("date", "datum", "fecha", "day", "month", "period")
        ):
            for digits, form in ((6, "%Y%m"), (8, "%Y%m%d")):
                if whole and 1000 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2300:
                    return read_formatted([f"{x:.0f}" for x in values], at, form)
            if TIME_NAMES.fullmatch(key) and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1]:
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


def check_times(time: pd.Index, table: Table, sort: bool) -> None:
    """Refuse repeated times, and unsorted ones unless they are to be sorted, by their lines."""
    if not time.is_unique:
        row = int(np.argmax(time.duplicated()))
        before = table.place(int(np.argmax(time == time[row])))
        raise UnsettledError(
            f"{table.name}, {table.place(row)}: the time {shown(time[row])} is repeated from "
            f"{before}. Give each time once.",
            "time",
            False,
        )
    if not sort and not time.is_monotonic_increasing:
        row = int(np.argmax(time[1:] < time[:-1])) + 1
        raise UnsettledError(
            f"{table.name}, {table.place(row)}: the times are not sorted, since "
            f"{shown(time[row])} follows {shown(time[row - 1])}. Correct or sort them.",
            "sort",
            True,
        )
