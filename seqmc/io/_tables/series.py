"""A time series from a table in a file."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._errors import DataError, quoted, suggest, warn
from seqmc.io._storage.files import PathLike
from seqmc.io._tables.index import Clock, check_times
from seqmc.io._tables.numbers import is_missing, is_number
from seqmc.io._tables.reader import read_table
from seqmc.io._tables.table import Table
from seqmc.models._time.ambiguity import offering
from seqmc.models._time.dates import is_clock, is_time
from seqmc.models._time.headers import match_columns

_CELLS_EXAMINED = 200
_TRUTHS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0}


@dataclass(frozen=True)
class Reading:
    """The options of `read_series` that say how a file is written."""

    time: str | Literal[False] | None = None
    sort: bool = False
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    missing: Sequence[str] = ()
    header: int | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        mark = self.separator
        rules = {
            "time": (self.time is False or isinstance(self.time, str), "a column's name or False"),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "dayfirst": (isinstance(self.dayfirst, bool), "True or False"),
            "date_format": (
                self.date_format in ("excel", "number") or "%" in str(self.date_format),
                "a format such as '%d/%m/%Y', 'excel' or 'number'",
            ),
            "header": (
                self.header is False or (type(self.header) is int and self.header > 0),
                "the number of a line, from 1, or False",
            ),
            "separator": (
                isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n',
                "one character",
            ),
        }
        for name, (valid, allowed) in rules.items():
            if not valid and (given := getattr(self, name)) is not None:
                raise DataError(f"{name} must be {allowed}; got {given!r}.")


def _blanked(cells: NDArray[Any], missing: Sequence[str]) -> NDArray[Any]:
    """Empty the cells that the user's own marks for missing values fill."""
    for mark in missing:
        cells = np.where(cells == mark.strip(), "", cells)
    return cells


def _kind(cells: NDArray[Any]) -> str:
    """Say what most of a column's cells are: number, date, clock, truth or text."""
    stride = len(cells) // _CELLS_EXAMINED + 1
    sample = [cell for cell in cells[::stride].tolist() if not is_missing(cell)]
    if not sample:
        sample = [cell for cell in set(cells.tolist()) if not is_missing(cell)]
    if 2 * sum(map(is_number, sample)) >= len(sample):
        return "number"
    if 2 * sum(map(is_time, sample)) > len(sample):
        return "clock" if 2 * sum(map(is_clock, sample)) > len(sample) else "date"
    truths = all(cell.lower() in _TRUTHS for cell in sample)
    return "truth" if truths else "text"


def _names(table: Table) -> list[str]:
    """Return the columns' names in lower case with underscores, where that keeps them apart."""
    written = table.header or [""] * len(table.columns)
    written = [name or f"column_{i + 1}" for i, name in enumerate(written)]
    plain = ["_".join(name.lower().split()) for name in written]
    counts = Counter(plain)
    return [new if counts[new] == 1 else old for old, new in zip(written, plain, strict=True)]


class SeriesFile:
    """A table whose columns are converted only when they are asked for.

    Attributes
    ----------
    names, kinds : list of str
        Each column's name, and what it holds.
    clock : list of int
        The columns that give the time.
    units : list of int
        The column that tells the units of a panel apart, if there is one.
    """

    def __init__(self, path: PathLike, reading: Reading, units: str | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"path must be the name of a file; got {type(path).__name__}.")
        table = read_table(
            path,
            header=None if reading.header is None else int(reading.header),
            separator=reading.separator,
            encoding=reading.encoding,
            sheet=reading.sheet,
        )
        if not len(table):
            raise DataError(f"{table.name} has no rows of data below {quoted(table.header or ())}.")
        columns = tuple(_blanked(cells, reading.missing) for cells in table.columns)
        table = dataclasses.replace(table, everyday=True)
        self.table, self._reading = dataclasses.replace(table, columns=columns), reading
        self._converted: set[int] = set()
        self.names, self.kinds = _names(table), [_kind(cells) for cells in columns]
        self._clock = Clock(
            table, self.kinds, reading.decimal, reading.dayfirst, reading.date_format
        )
        if reading.time is None:
            self.clock = self._clock.find()
        else:
            self.clock = [self.position(reading.time)] if reading.time else []
        found = match_columns([units] if units else [], self.names)
        self.units, self._dim = [self.names.index(each) for each in found.values()], units

    def position(self, name: str) -> int:
        """Find a column, whatever the case and spacing of its name."""
        matched = match_columns([name], self.names)
        if not matched:
            raise DataError(
                f"{self.table.name} has no column {name!r}, only {quoted(self.names)}."
                f"{suggest(name, self.names)}"
            )
        return self.names.index(matched[name])

    def _values(self, column: int, numeric: bool) -> Any:
        cells, kind = self.table.columns[column], self.kinds[column]
        if kind == "truth":
            texts = cells.tolist()
            if all(x.lower() in _TRUTHS or is_missing(x) for x in set(texts)):
                truths = np.array([_TRUTHS.get(x.lower(), np.nan) for x in texts])
                return truths if np.isnan(truths).any() else truths.astype(bool)
        if kind != "number" and not numeric:
            shared: dict[str, str | None] = {"": None}
            return np.array([shared.setdefault(x, x) for x in cells], dtype=object)
        values = self.table.numbers(column, self._reading.decimal)
        self._converted.add(column)
        for mark in self._reading.missing:
            if is_number(mark):
                with contextlib.suppress(ValueError):  # Other spellings match only as text.
                    values[values == float(mark)] = np.nan
        whole = np.abs(values).max() <= 2**53 and not (values % 1).any()
        return values.astype(np.int64) if whole else values

    @cached_property
    def _index(self) -> pd.Index:
        if not self.units:
            return self._times()
        # A no-break space must not make another unit.
        cells = self._values(self.units[0], numeric=False).tolist()
        cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
        labels = pd.Index(cells, name=self._dim)
        return pd.MultiIndex.from_arrays([labels, self._times()]) if self.clock else labels

    def _times(self) -> pd.Index:
        if not self.clock:
            return pd.RangeIndex(len(self.table))
        name, index = self.names[self.clock[0]], self._clock.read(self.clock)
        if not self.units:  # A panel's times are checked unit by unit.
            check_times(index, self.table, self._reading.sort)
        header = self.table.header
        # pandas and R write row numbers under no name, and those are no times.
        unnamed = self._reading.time is None and self.clock == [0] and header and not header[0]
        if unnamed and index.dtype.kind == "i":
            return index.rename(None)
        return index.rename("time" if len(self.clock) > 1 or name.startswith("column_") else name)

    def notes(self) -> list[str]:
        """Return what was skipped or assumed so far, the doubts included."""
        remarks = (x for column in sorted(self._converted) for x in self.table.remarks(column)[0])
        return list(dict.fromkeys([*self.table.notes, *remarks, *self.doubts()]))

    def doubts(self) -> list[str]:
        """Return what the user should check in the file."""
        table, found = self.table, list(self.table.doubts)
        found += [x for column in sorted(self._converted) for x in table.remarks(column)[1]]
        if table.blanks and not self.clock:
            found.append(
                f"{table.name}: {len(table.blanks)} blank row(s) within the table were skipped, "
                f"the first on {table.unit} {table.blanks[0]}. If they are steps without data, "
                "write NA in them."
            )
        first = [cells[0] for cells in table.columns]
        if table.header and not self.clock and "-" in first and set(first) <= {"-", ""}:
            found.append(
                f"{table.name}: the dashes on {table.place(0)} were read as a step without data. "
                "If they stand for units, remove them."
            )
        counted = first == [str(i) for i in range(len(first))] and len(table) > 1
        guessed = not table.header and self._reading.header is None
        if counted and guessed and not table.columns[0][1].lstrip("-").isdecimal():
            found.append(
                f"{table.name}: {table.place(0)} ({' '.join(first)!r}) was read as data, but may "
                "be the header that pandas writes. If so, name the columns."
            )
        return found

    def frame(
        self, columns: Mapping[str, int] | None = None, numeric: bool = False
    ) -> pd.DataFrame:
        """Return the named columns, or all but the time. With ``numeric``, text is refused."""
        if columns is None:
            columns = {name: i for i, name in enumerate(self.names) if i not in self.clock}
        for column in columns.values():
            if (count := self.names.count(self.names[column])) > 1:
                raise DataError(
                    f"{self.table.name} has {count} columns called {self.names[column]!r}. Rename "
                    "all but one."
                )
        values = {name: self._values(column, numeric) for name, column in columns.items()}
        frame = pd.DataFrame(values, self._index, copy=False)
        return frame.sort_index(kind="stable") if self._reading.sort else frame


def read_series(
    path: PathLike,
    *,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    time: str | Literal[False] | None = None,
    sort: bool = False,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a series from CSV, TSV, whitespace-separated text, or a workbook (xlsx, xls, ods).

    How the file is written is found from its contents. Where they leave a doubt, the error names
    the option that settles it.

    Parameters
    ----------
    path : str or path-like
        The file.
    columns : str, sequence of str or mapping of str to str, optional
        The columns to read, or ``{"y": "Flow rate"}`` to rename them too. By default, all.
    time : str or False, optional
        The column of times, or False to number the rows. By default it is the column of dates,
        or one with a name such as ``time``, ``t`` or ``year``.
    sort : bool, default False
        Sort the rows by time. Otherwise unsorted times are refused.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as ``1,234`` or ``1.234``.
    dayfirst : bool, optional
        Whether ``01/02/2020`` is the first of February.
    date_format : str, optional
        A format of ``strptime``; ``"excel"`` for a spreadsheet's serial numbers; or ``"number"``.
    missing : str, float or a list of them, optional
        Further marks of a missing value, such as ``-999``.
    header : int or False, optional
        The line that names the columns, from 1, or False if none does.
    separator : str, optional
        The character between cells. A space stands for any blanks.
    encoding : str, optional
        For text that is neither Unicode nor Windows-1252.
    sheet : str, optional
        The sheet of a workbook that has several tables.

    Returns
    -------
    pandas.DataFrame
        Data for `sample`, indexed by time if the file has one. Names are in lower case with
        underscores for spaces, or ``column_1`` and so on. Missing values are NaN, and columns of
        text stay text. ``1.5%`` is 0.015 and ``$1,200`` is 1200. ``attrs["notes"]`` lists what
        was skipped or assumed.

    Raises
    ------
    DataError
        If the file cannot be read, can be read in two ways, has text among its numbers, or has
        times that are missing, repeated or unsorted. The message gives the line.

    Warns
    -----
    SamplingWarning
        If a skipped line may be data, a row ends early, or brackets were read as a minus sign.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("rates.csv").write_text("Date;Rate\n01/02/2024;0,79\n02/02/2024;0,78\n")
    >>> data = sq.read_series("rates.csv", columns={"y": "rate"}, dayfirst=True)
    """
    missing = (
        missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    )
    reading = Reading(
        time,
        sort,
        decimal,
        dayfirst,
        date_format,
        tuple(map(str, missing)),
        header,
        separator,
        encoding,
        sheet,
    )
    with offering(lambda option, value: f"{option}={value!r}"):
        file = SeriesFile(path, reading)
        if columns is None:
            frame = file.frame()
        elif isinstance(columns, Mapping):
            frame = file.frame({new: file.position(old) for new, old in columns.items()})
        else:
            chosen = map(file.position, [columns] if isinstance(columns, str) else columns)
            frame = file.frame({file.names[column]: column for column in chosen})
    frame.attrs["notes"] = file.notes()
    for doubt in file.doubts():
        warn(doubt)
    return frame
