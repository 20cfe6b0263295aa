"""The time of a table that was read from a file."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.io._tables.numbers import is_missing
from seqmc.io._tables.table import Table
from seqmc.models._time.ambiguity import UnsettledError
from seqmc.models._time.columns import TimeColumns
from seqmc.models._time.times import shown


class Clock(TimeColumns):
    """A table, what its columns hold, and the options on how its times are written."""

    def __init__(
        self,
        table: Table,
        kinds: Sequence[str],
        decimal: str | None,
        dayfirst: bool | None,
        date_format: str | None,
    ) -> None:
        self.title, self.header, self.kinds = table.name, table.header, kinds
        self.dayfirst, self.date_format = dayfirst, date_format
        self._table, self._decimal = table, decimal

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Read a column with the table's decimal mark."""
        return self._table.numbers(column, self._decimal)

    def texts(self, column: int) -> list[str]:
        """Return a column's cells, without the marks of missing values."""
        return ["" if is_missing(cell) else cell for cell in self._table.columns[column].tolist()]

    def cell(self, row: int, column: int) -> str:
        """Name a cell by its file, line and column."""
        return self._table.cell(row, column)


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
        if time.dtype.kind == "m" and time[row - 1] - time[row] > pd.Timedelta(hours=12):
            # Sorting would put the morning before the evening that it follows.
            raise UnsettledError(
                f"{table.name}, {table.place(row)}: the times of day seem to pass midnight. Add a "
                "column of dates, or count the hours on, as in 25:30.",
                "time",
                False,
            )
        raise UnsettledError(
            f"{table.name}, {table.place(row)}: the times are not sorted, since "
            f"{shown(time[row])} follows {shown(time[row - 1])}. Correct or sort them.",
            "sort",
            True,
        )
