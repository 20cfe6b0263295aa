"""The cells of a table as text, and their reading as numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.io._tables.numbers import (
    FRACTIONS,
    Notation,
    amount_in,
    clash,
    is_missing,
    is_number,
    shapes_of,
)
from seqmc.models._time.ambiguity import UnsettledError
from seqmc.models._time.headers import column_key

#: The first rows, which show whether a column holds numbers.
_HEAD = 300
#: Cells that are handled at a time as Python's strings, which take four times the room of NumPy's.
CHUNK = 200_000
#: The cells of a column that show how large its numbers are.
_SAMPLE = 2000
_DOTTED_DATE = re.compile(r"\d\d?\. ?\d\d?\. ?\d\d")


def text_column(cells: Iterable[str]) -> NDArray[Any]:
    """Pack the cells of a column."""
    return np.array(list(cells), dtype=np.dtypes.StringDType())


def _chunks(cells: NDArray[Any]) -> Iterator[tuple[int, list[str]]]:
    return ((at, cells[at : at + CHUNK].tolist()) for at in range(0, len(cells), CHUNK))


def _examples(cells: NDArray[Any]) -> list[str]:
    """Return the first cell of each shape that a column has."""
    found: dict[str, str] = {}
    for _, chunk in _chunks(cells):
        shapes = shapes_of(chunk)
        firsts = dict(zip(reversed(shapes), reversed(chunk), strict=True))
        for shape in dict.fromkeys(shapes):
            found.setdefault(shape, firsts[shape])
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of trimmed text.

    Attributes
    ----------
    name : str
        The file, as messages call it.
    header : tuple of str or None
        The columns' names as written, if the file gives any.
    columns : tuple of ndarray of str
        The cells.
    lines : sequence
        Where each row is.
    unit : str
        What ``lines`` counts: ``"line"`` or ``"row"``.
    notes : tuple of str
        What was assumed or skipped.
    doubts : tuple of str
        The notes that deserve a warning.
    blanks : tuple of int
        The lines of rows that were skipped as blank, but may stand for missing values.
    separator : str or None
        The mark between the cells of a text file.
    everyday : bool
        Whether ``1.204`` may be in the thousands and ``(5)`` negative, unlike an event's seconds.
    """

    name: str
    header: tuple[str, ...] | None
    columns: tuple[NDArray[Any], ...]
    lines: Sequence[Any] | NDArray[Any]
    unit: str = "line"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    blanks: tuple[int, ...] = ()
    separator: str | None = None
    everyday: bool = False
    _shapes: dict[int, list[str]] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """Say where a row is, such as ``"line 3"``."""
        return f"{self.unit} {self.lines[row]}"

    def cell(self, row: int, column: int) -> str:
        """Say where a cell is, with the file's name."""
        label = repr(self.header[column]) if self.header and self.header[column] else column + 1
        return f"{self.name}, {self.place(row)}, column {label}"

    def find(self, name: str) -> int | None:
        """Return the position of a column, whatever the case and spacing of its name."""
        key = column_key(name)
        found = [i for i, each in enumerate(self.header or ()) if column_key(each) == key]
        if len(found) > 1:
            raise DataError(f"{self.name} has {len(found)} columns called {name!r}. Keep one.")
        return found[0] if found else None

    def _examples(self, column: int) -> list[str]:
        if column not in self._shapes:
            self._shapes[column] = _examples(self.columns[column])
        return self._shapes[column]

    def _first(self, cell: str, column: int) -> str:
        return self.cell(int(np.argmax(self.columns[column] == cell)), column)

    @cached_property
    def _notation(self) -> Notation:
        """The notation of all columns of numbers together."""
        heads = enumerate(cells[:_HEAD] for cells in self.columns)
        numeric = (i for i, head in heads if all(is_number(x) or is_missing(x) for x in head))
        return Notation.of(cell for column in numeric for cell in self._examples(column))

    @cached_property
    def _continental(self) -> bool:
        """Whether the file is written as in the countries where a point marks thousands."""
        dotted = (_DOTTED_DATE.match(cell) for cells in self.columns for cell in cells[:1])
        return self.separator == ";" or (self.separator != "," and any(dotted))

    def _notation_of(self, column: int) -> Notation:
        examples = self._examples(column)
        notation = Notation.of(examples)
        if not notation.decimal and any("." in x or "," in x for x in examples):
            notation = self._notation
        # An even sample shows the sizes well enough, with the examples for the rare ones.
        sample = self.columns[column][:: len(self) // _SAMPLE + 1].tolist()
        wary = self._continental if self.everyday else None
        return notation.settled(examples, [*examples, *sample], wary)

    def remarks(self, column: int) -> tuple[list[str], list[str]]:
        """Return notes on how a column's numbers are read, and those that deserve a warning."""
        notes, doubts = {}, []
        amounts = {cell: amount_in(cell) for cell in self._examples(column) if is_number(cell)}
        money = any(each.unit and each.unit not in FRACTIONS for each in amounts.values())
        for cell, (_, unit, bracketed) in reversed(amounts.items()):
            if unit in FRACTIONS:
                how = f"read as fractions, so that 1{unit} is {10.0 ** FRACTIONS[unit]:g}"
                notes[unit] = f"{self._first(cell, column)}: values such as {cell!r} were {how}."
            elif unit:
                notes[unit] = f"{self._first(cell, column)}: the amounts are in {unit}."
            if bracketed and not money:
                doubts = [
                    f"{self._first(cell, column)}: numbers in brackets, such as {cell!r}, were "
                    "read as negative, as in accounts. If they are not, remove the brackets."
                ]
        return [*notes.values()], doubts

    def numbers(self, column: int, decimal: str | None = None) -> NDArray[np.float64]:
        """Return a column's values, with NaN for the missing ones."""
        cells = self.columns[column]
        if fault := clash(self._examples(column)):
            raise UnsettledError(f"{self._first(fault[0], column)}: {fault[1]}")
        if not self.everyday and (
            found := [x for x in self._examples(column) if amount_in(x).bracketed]
        ):
            raise UnsettledError(
                f"{self._first(found[0], column)}: write {found[0]!r} without brackets, and with "
                "a minus sign if it is negative."
            )
        notation = Notation.given(decimal) if decimal else self._notation_of(column)
        values, readers = np.empty(len(cells)), {}
        for start, chunk in _chunks(cells):
            shapes = shapes_of(chunk)
            for shape in dict.fromkeys(shapes):
                if shape not in readers:
                    row = shapes.index(shape)
                    try:
                        readers[shape] = notation.reader(chunk[row])
                    except UnsettledError as error:
                        raise error.at(self.cell(start + row, column)) from None
            read = [readers[shape](cell) for shape, cell in zip(shapes, chunk, strict=True)]
            values[start : start + len(read)] = read
        return values
