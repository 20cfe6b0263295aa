"""Tables as people save them, in text or in a workbook.

`read_table` finds the table among titles, comments and footers and keeps its cells as text, since
only the caller knows which columns are numbers. No line that holds anything is dropped without a
note, and a line inside the table that does not belong there is an error.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc._memory import in_units, require
from seqmc.io._storage.files import PathLike
from seqmc.io._tables.layout import Pattern, filled, find_header, is_comment
from seqmc.io._tables.table import CHUNK, Table, text_column
from seqmc.io._tables.text import Row, read_text, split_rows
from seqmc.io._tables.workbook import is_workbook, sheet_rows

#: The rows in which the header is sought, and the last rows among which footers are.
_HEAD, _TAIL = 300, 300
#: The least memory that reading takes, in sizes of the file.
_GROWTH = 4
_SHORTEN = "Save only the columns and rows that you need, or read the file with pandas."


class _Builder:
    """Takes the rows of a file in order, and keeps account of those that it skips."""

    def __init__(self, name: str, separator: str | None, titles: Sequence[Row] = ()) -> None:
        self.name, self.separator, self.titles = name, separator, titles
        self.unit = "line" if separator else "row"
        self.skipped: list[Row] = []
        self.blanks: list[tuple[int, int]] = []
        self.short: list[int] = []
        self.parts: list[list[NDArray[Any]]] = []
        self.lines: list[NDArray[np.int64]] = [np.empty(0, np.int64)]

    def without_blanks(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if any(row.cells):
                yield row
            else:
                self.blanks.append((row.line, len(row.cells)))

    def without_comments(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if is_comment(row):
                self.skipped.append(row)
            else:
                yield row

    def add(self, rows: list[Row], header: Row | None, width: int) -> None:
        """Keep rows, having made sure that their cells cannot have slipped."""
        for row in rows:
            if len(row.cells) != width:
                self._fit(row, header, width)
        if rows:
            self.parts.append([*map(text_column, zip(*(row.cells for row in rows), strict=True))])
            self.lines.append(np.array([row.line for row in rows]))

    def _fit(self, row: Row, header: Row | None, width: int) -> None:
        if filled(row) > width or (self.separator == " " and len(row.cells) < width):
            model = f"the header on {self.unit} {header.line} has" if header else "most have"
            advice = {
                " ": "Write n/a for a missing value, and put quotes around text that has spaces.",
                ",": "A decimal comma, or a comma in text, needs quotes around its cell.",
                None: "Name that column, or clear it.",
            }.get(self.separator, "Look for a stray separator.")
            raise DataError(
                f"{self.name}, {self.unit} {row.line}: the row has {filled(row)} cell(s), but "
                f"{model} {width}. {advice}"
            )
        if self.separator and len(row.cells) < (filled(header) if header else width):
            self.short.append(row.line)
        row.cells[:] = (row.cells + [""] * width)[:width]

    def _listed(self, rows: list[Row]) -> str:
        shown = [f"{row.line} ({' '.join(row.cells).strip()[:40]!r})" for row in rows[:3]]
        more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
        return f"{self.unit} {', '.join(shown)}{more}"

    def table(self, header: Row | None, width: int, notes: list[str], unsure: list[Row]) -> Table:
        """Join the rows. ``unsure`` are the skipped ones that may be data."""
        doubts = []
        if self.short:
            doubts.append(
                f"{self.name}: {len(self.short)} row(s) end early, the first on line "
                f"{self.short[0]}. Their last cells count as missing."
            )
        if unsure:
            doubts.append(
                f"{self.name}: skipped, though it may be part of the table: {self._listed(unsure)}."
            )
        if rest := sorted(row for row in (*self.titles, *self.skipped) if row not in unsure):
            notes.append(f"{self.name}: skipped as title, comment or footer: {self._listed(rest)}.")
        # Each piece is let go as it is joined, so that the cells are never held twice.
        columns = [
            np.concatenate([text_column([]), *(part.pop(0) for part in self.parts)])
            for _ in range(width)
        ]
        names = header.cells if header else [""] * width
        kept = [i for i in range(width) if names[i] or (columns[i] != "").any()]
        lines = np.concatenate(self.lines)
        first = header.line if header else lines[0]
        # An empty line cannot be a row of several cells, unless a workbook has left it out.
        least = 0 if len(kept) == 1 or not self.separator else 2
        blanks = [k for k, n in self.blanks if len(lines) and first < k < lines[-1] and n >= least]
        return Table(
            name=self.name,
            header=tuple(names[i] for i in kept) if header else None,
            columns=tuple(columns[i] for i in kept),
            lines=lines,
            unit=self.unit,
            notes=(*notes, *doubts),
            doubts=tuple(doubts),
            blanks=tuple(blanks),
            separator=self.separator,
        )


def _given_header(rows: list[Row], line: int, name: str) -> tuple[Row | None, list[Row]]:
    if not line:
        pattern = Pattern.of(rows)
        return None, rows[next((i for i, row in enumerate(rows) if pattern.is_data(row)), 0) :]
    for index, row in enumerate(rows):
        if row.line == line:
            return row, rows[index + 1 :]
    raise DataError(f"{name} has nothing on line {line}, where the header should be.")


def _assemble(
    rows: Iterable[Row],
    builder: _Builder,
    expected: Collection[str],
    line: int | None,
    notes: list[str],
) -> Table:
    name, spaced = builder.name, builder.separator == " "
    rows = builder.without_blanks(rows)
    head = list(islice(rows, _HEAD + (line or 0)))
    header, body = (
        find_header(head, spaced, expected) if line is None else _given_header(head, line, name)
    )
    if header is None and not body:
        raise DataError(f"{name} is empty.")
    used = {row.line for row in body} | {header.line if header else 0}
    builder.skipped += [row for row in head if row.line not in used]
    body = list(builder.without_comments(body))
    pattern = Pattern.of(body)
    width = len(header.cells) if header else pattern.width
    if not builder.separator:  # A workbook leaves out the empty cells at the end of a row.
        width = max(len(row.cells) for row in head)
        header = header and Row(header.line, (header.cells + [""] * width)[:width])
    unsure = []
    if header and len(body) > 1 and pattern.is_units(body[0], header):
        unsure.append(body.pop(0))
    elif not header:
        # R's write.table gives no name to its first column.
        titles = [row for row in builder.skipped[-1:] if len(row.cells) == width - 1]
        unsure += [row for row in titles if pattern.is_names(row) and not is_comment(row)]

    rows = builder.without_comments(rows)
    while more := list(islice(rows, CHUNK // width + 1)):
        body += more
        builder.add(body[:-_TAIL], header, width)
        body = body[-_TAIL:]
    while len(body) > 1 and pattern.valued and pattern.is_footer(body[-1]):
        builder.skipped.append(body.pop())
    builder.add(body, header, width)
    guessed = (row for row in builder.skipped if row.line > (line or 0) and row not in unsure)
    unsure += [row for row in guessed if pattern.may_be_data(row, spaced)]
    return builder.table(header, width, notes, sorted(unsure))


def read_table(
    path: PathLike,
    *,
    expected: Collection[str] = (),
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a sheet of a workbook, or text with tabs, semicolons, commas, bars or spaces.

    The header is on the line ``header``, where 0 means none; or it is the first row that has all
    the `expected` names. Failing that, it is the row of names above the first row of values.
    """
    name, notes, file = str(path), list[str](), Path(path).expanduser()
    try:
        size = file.stat().st_size
        require((_GROWTH * size, f"{name} ({in_units(size)})", _SHORTEN), error=DataError)
        data = file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if is_workbook(data):
            rows, builder = sheet_rows(data, sheet, name, notes), _Builder(name, None)
        elif sheet is not None:
            raise DataError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        else:
            rows, separator, titles = split_rows(
                read_text(data, name, notes, encoding), name, notes, separator, header
            )
            builder = _Builder(name, separator, titles)
        del data
        return _assemble(rows, builder, expected, header, notes)
    except MemoryError:
        raise DataError(f"There is no room in memory for {name}. {_SHORTEN}") from None
