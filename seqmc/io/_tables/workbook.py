"""From a sheet of a workbook to rows of cells, written as a text table would have them.

openpyxl reads xlsx, and calamine the other formats. Calamine could read all, but it gives a blank
for an error such as ``#REF!`` and for a formula that was never computed.
"""

from __future__ import annotations

import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any

from seqmc._errors import DataError, quoted, suggest
from seqmc.io._tables.numbers import is_number
from seqmc.io._tables.ods import lost_cells
from seqmc.io._tables.text import Row
from seqmc.models._time.ambiguity import UnsettledError

_ROWS_EXAMINED = 200
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: A duration of a day or more, as OpenDocument stores it.
_DURATION = re.compile(r"PT(\d+)H(\d+)M([\d.]+)S")


def is_workbook(data: bytes) -> bool:
    """Tell whether a file begins as workbooks do."""
    return data.startswith((_ZIP, _XLS))


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal shows that the point does not mark thousands.
        text = repr(value).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, str) and (span := _DURATION.fullmatch(value)):
        value = dt.timedelta(hours=int(span[1]), minutes=int(span[2]), seconds=float(span[3]))
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return unicodedata.normalize("NFC", str(value)).strip()


def _open(data: bytes, stack: ExitStack, *, results: bool) -> Any:
    import openpyxl

    file = io.BytesIO(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles.
        book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
    stack.callback(book.close)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state a size that leaves rows out.
    return book


def _rows_of_numbers(rows: Iterable[Sequence[Any]]) -> int:
    texts = ([_text(value) for value in row] for row in islice(rows, _ROWS_EXAMINED))
    return sum(any(is_number(x) or x.startswith("=") for x in row) for row in texts)


def _choose(
    visible: dict[str, bool],
    rows_of: Callable[[str], Iterable[Sequence[Any]]],
    sheet: str | None,
    name: str,
    notes: list[str],
) -> str:
    titles = list(visible)
    if sheet is not None:
        if sheet not in titles:
            raise DataError(
                f"{name} has no sheet {sheet!r}, only {quoted(titles)}.{suggest(sheet, titles)}"
            )
        return sheet
    counts = {title: _rows_of_numbers(rows_of(title)) for title in titles if visible[title]}
    tables = [title for title, count in counts.items() if count > 1]
    if len(tables) > 1:
        raise UnsettledError(
            f"{name} has tables on the sheets {quoted(tables)}. Keep one.", "sheet", *tables[:3]
        )
    chosen: str = max(counts, key=counts.__getitem__)
    if len(titles) > 1:
        notes.append(f"{name}: of the sheets {quoted(titles)}, {chosen!r} was read.")
    return chosen


def _uncomputed(formula: str, line: int, name: str) -> DataError:
    return DataError(
        f"{name}, row {line}: the formula {formula[:40]!r} has no saved result. Open the workbook "
        "in a spreadsheet program, and save it."
    )


def _xlsx_rows(data: bytes, sheet: str | None, name: str, notes: list[str]) -> Iterator[Row]:
    with ExitStack() as stack:
        book = _open(data, stack, results=False)
        visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        title = _choose(visible, lambda title: book[title].values, sheet, name, notes)
        # The results of formulas need a second reading, which alone would not show absent ones.
        results = None
        for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
            cells = [_text(value) for value in values]
            formulas = [i for i, x in enumerate(values) if _is_formula(x)]
            if formulas and results is None:
                results = islice(_open(data, stack, results=True)[title].rows, line - 1, None)
            computed = next(results) if results else ()
            for i in formulas:
                if computed[i].value is None and computed[i].data_type != "str":
                    raise _uncomputed(cells[i], line, name)
                cells[i] = _text(computed[i].value)
            yield Row(line, cells or [""])


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else "Formula" in type(value).__name__


def _other_rows(
    data: bytes, sheet: str | None, name: str, notes: list[str], *, ods: bool
) -> Iterator[Row]:
    import python_calamine as calamine

    def rows_of(title: str, count: int | None = _ROWS_EXAMINED) -> list[list[Any]]:
        return book.get_sheet_by_name(title).to_python(skip_empty_area=False, nrows=count)

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    visible = {
        each.name: each.visible == calamine.SheetVisibleEnum.Visible
        for each in book.sheets_metadata
        if each.typ == calamine.SheetTypeEnum.WorkSheet
    }
    title = _choose(visible, rows_of, sheet, name, notes)
    rows, lost = rows_of(title, None), lost_cells(data, title) if ods else {}
    if not ods and any("" in row for row in rows):
        notes.append(f"{name}: in this format, errors such as #DIV/0! count as empty cells.")
    rows += [[]] * (max(lost, default=0) + 1 - len(rows))
    for line, values in enumerate(rows, 1):
        cells = [_text(value) for value in values]
        for column, text in lost.get(line - 1, {}).items():
            if text.startswith("="):
                raise _uncomputed(text, line, name)
            cells += [""] * (column + 1 - len(cells))
            cells[column] = _text(text)
        yield Row(line, cells or [""])


def sheet_rows(data: bytes, sheet: str | None, name: str, notes: list[str]) -> Iterator[Row]:
    """Yield the rows of the named sheet, or of the only one that has a table."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).namelist() if data.startswith(_ZIP) else []
        if not parts or "content.xml" in parts or "xl/workbook.bin" in parts:
            yield from _other_rows(data, sheet, name, notes, ods="content.xml" in parts)
        else:
            yield from _xlsx_rows(data, sheet, name, notes)
    except (DataError, MemoryError, ImportError):
        raise
    except BaseException as error:
        # A foreign or damaged file meets with any kind of error. Rust's panic is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{name} is a damaged workbook, one with a password, or a file of another kind "
            f"({error}). Save the table as xlsx or CSV, without a password."
        ) from error
