"""From a sheet of an xlsx workbook to rows of cells, written as a text table would have them."""

from __future__ import annotations

import datetime as dt
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

from seqmc._errors import DataError, quoted, suggest
from seqmc.io._tables_ambiguity import UnsettledError
from seqmc.io._tables_numbers import is_number
from seqmc.io._tables_text import Row

_ROWS_EXAMINED = 200
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal shows that the point does not mark thousands.
        text = repr(value).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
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


def _rows_of_numbers(sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), _ROWS_EXAMINED)
    texts = ([_text(value) for value in row] for row in rows)
    return sum(any(is_number(x) or x.startswith("=") for x in row) for row in texts)


def _choose(book: Any, sheet: str | None, name: str, notes: list[str]) -> str:
    titles = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in titles:
            raise DataError(
                f"{name} has no sheet {sheet!r}, only {quoted(titles)}.{suggest(sheet, titles)}"
            )
        return sheet
    visible = [each for each in book.worksheets if each.sheet_state == "visible"]
    counts = {each.title: _rows_of_numbers(each) for each in visible}
    tables = [title for title, count in counts.items() if count > 1]
    if len(tables) > 1:
        raise UnsettledError(
            f"{name} has tables on the sheets {quoted(tables)}. Keep one.", "sheet", *tables[:3]
        )
    chosen: str = max(counts, key=counts.__getitem__)
    if len(titles) > 1:
        notes.append(f"{name}: of the sheets {quoted(titles)}, {chosen!r} was read.")
    return chosen


def _rows(data: bytes, sheet: str | None, name: str, notes: list[str]) -> Iterator[Row]:
    with ExitStack() as stack:
        book = _open(data, stack, results=False)
        title = _choose(book, sheet, name, notes)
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
                    raise DataError(
                        f"{name}, row {line}: the formula {cells[i][:40]!r} has no saved result. "
                        "Open the workbook in a spreadsheet program, and save it."
                    )
                cells[i] = _text(computed[i].value)
            yield Row(line, cells or [""])


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else "Formula" in type(value).__name__


def sheet_rows(data: bytes, sheet: str | None, name: str, notes: list[str]) -> Iterator[Row]:
    """Yield the rows of the named sheet, or of the only one that has a table."""
    try:
        yield from _rows(data, sheet, name, notes)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # openpyxl meets a foreign or damaged file with any kind of error.
        raise DataError(
            f"{name} is a damaged workbook, or a zip archive of another kind ({error}). Save the "
            "table as xlsx or CSV."
        ) from error
