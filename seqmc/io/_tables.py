"""Text tables as people save them.

`read_table` finds the table among titles, comments and footers and keeps its cells as text, since
only the caller knows which columns are numbers. No line that holds anything is dropped without a
note, and a line inside the table that does not belong there is an error.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.io._files import PathLike
from seqmc.io._tables_numbers import Notation, is_missing, is_number
from seqmc.io._tables_text import Row, read_text, split_rows


def column_key(name: str) -> str:
    """Return what is left of a column's name without case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text.

    Attributes
    ----------
    name : str
        The file, as messages call it.
    header : tuple of str or None
        The columns' names as written, if the file gives any.
    columns : tuple of tuple of str
        The cells.
    places : tuple of str
        Where each row is, such as ``"line 3"``.
    notes : tuple of str
        What was assumed or skipped.
    """

    name: str
    header: tuple[str, ...] | None
    columns: tuple[tuple[str, ...], ...]
    places: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def find(self, name: str) -> int | None:
        """Return the position of a column, whatever the case and spacing of its name."""
        key = column_key(name)
        found = [i for i, each in enumerate(self.header or ()) if column_key(each) == key]
        if len(found) > 1:
            raise DataError(f"{self.name} has {len(found)} columns called {name!r}. Keep one.")
        return found[0] if found else None

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Return a column's values, with NaN for the missing ones."""
        cells = self.columns[column]
        notation = Notation.of(cells)
        if not notation.decimal:
            numeric = (c for c in self.columns if all(is_number(x) or is_missing(x) for x in c))
            notation = Notation.of(cell for each in numeric for cell in each)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = notation.read(cell)
            except ValueError as error:
                label = repr(self.header[column]) if self.header else column + 1
                raise DataError(
                    f"{self.name}, {self.places[row]}, column {label}: {error}"
                ) from None
        return values


def _filled(row: Row) -> int:
    """Return the length of a row without the empty cells at its end."""
    return max(i for i, cell in enumerate(row.cells) if cell) + 1


def _is_comment(row: Row) -> bool:
    return row.cells[0].split()[:1] == ["#"]


def _numeric_columns(rows: Sequence[Row]) -> set[int]:
    """Return the columns that hold a number in most of the rows that hold any."""
    found = [[i for i, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
    counts = Counter(i for each in found for i in each)
    most = max(counts.values(), default=0)
    return {i for i, count in counts.items() if 2 * count > most}


def _is_data(row: Row, numeric: set[int]) -> bool:
    """Tell whether a row has a value, or says that it has none, in half the numeric columns."""
    dated = row.cells[0][:1].isdigit()
    cells = [row.cells[i] for i in numeric if i < len(row.cells)]
    values = sum(is_number(cell) or (is_missing(cell) and (dated or cell != "")) for cell in cells)
    return 2 * values >= len(numeric)


def _is_footer(row: Row, numeric: set[int]) -> bool:
    if 0 in numeric and column_key(row.cells[0]) in ("total", "totals", "sum"):
        return True
    # A damaged last row begins like the others, and must be reported rather than skipped.
    damaged = is_number(re.split(r"[\s;,]", row.cells[0])[0])
    return not damaged and not _is_data(row, numeric)


def _find_header(
    rows: list[Row], separator: str, expected: Collection[str]
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows below it or below the titles."""
    keys = set(map(column_key, expected))
    for index, row in enumerate(rows):
        if keys and keys <= set(map(column_key, row.cells)):
            # NumPy writes its header as a comment.
            cells = row.cells[1:] if row.cells[0] == "#" else row.cells
            return Row(row.line, cells), rows[index + 1 :]
    rows = [row for row in rows if not _is_comment(row)]
    numeric = _numeric_columns(rows)
    if not numeric:
        return (rows[0] if rows else None), rows[1:]
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), 0)
    # Titles have spaces but seldom a separator: a short row of names is a header that does not fit.
    reach = max(numeric) if separator == " " else min(max(numeric), 1)
    named = first > 0 and _filled(rows[first - 1]) > reach
    return (rows[first - 1] if named else None), rows[first:]


def _check_widths(
    body: list[Row], header: Row | None, separator: str, name: str, notes: list[str]
) -> int:
    """Return the number of columns, having made sure that no row's cells may have slipped."""
    if header:
        width, model = len(header.cells), f"the header on line {header.line} has"
    else:
        width, model = Counter(len(row.cells) for row in body).most_common(1)[0][0], "most have"
    advice = {
        " ": "Write n/a for a missing value, and put quotes around text that has spaces.",
        ",": "A decimal comma, or a comma in text, needs quotes around its cell.",
    }.get(separator, "Look for a stray separator.")
    for row in body:
        if _filled(row) > width or (separator == " " and len(row.cells) < width):
            raise DataError(
                f"{name}, line {row.line}: the row has {_filled(row)} cell(s), but {model} "
                f"{width}. {advice}"
            )
    if short := [row.line for row in body if header and len(row.cells) < _filled(header)]:
        notes.append(
            f"{name}: {len(short)} row(s) end early, the first on line {short[0]}. Their last "
            "cells count as missing."
        )
    return width


def read_table(path: PathLike, *, expected: Collection[str] = ()) -> Table:
    """Read a table whose columns are separated by tabs, semicolons, commas or spaces.

    The header is the first row that has all the `expected` names. Failing that, it is the row
    above the first row of numbers, unless that looks like a title.
    """
    name, notes = str(path), list[str]()
    rows, separator = split_rows(read_text(Path(path), notes), name, notes)
    header, body = _find_header(rows, separator, expected)
    body = [row for row in body if not _is_comment(row)]
    if header is None and not body:
        raise DataError(f"{name} is empty.")
    numeric = _numeric_columns(body)
    while len(body) > 1 and _is_footer(body[-1], numeric):
        body.pop()
    width = _check_widths(body, header, separator, name, notes)

    used = {row.line for row in body} | {header.line if header else 0}
    if skipped := [row for row in rows if row.line not in used]:
        shown = [f"{row.line} ({' '.join(row.cells).strip()[:40]!r})" for row in skipped[:3]]
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        notes.append(f"{name}: skipped as title, comment or footer: line {', '.join(shown)}{more}.")
    names = header.cells if header else [""] * width
    columns = [
        tuple(row.cells[i] if i < len(row.cells) else "" for row in body) for i in range(width)
    ]
    kept = [i for i in range(width) if names[i] or any(columns[i])]
    return Table(
        name=name,
        header=tuple(names[i] for i in kept) if header else None,
        columns=tuple(columns[i] for i in kept),
        places=tuple(f"line {row.line}" for row in body),
        notes=tuple(notes),
    )
