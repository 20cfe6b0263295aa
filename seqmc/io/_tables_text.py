"""From the bytes of a text table to rows of cells."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from seqmc._errors import DataError
from seqmc.io._tables_numbers import is_number

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a compressed file",
    b"{\\rtf": "a rich-text document",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_INVISIBLE = dict.fromkeys([0x00, 0x1A, 0x200B, 0xFEFF])
_LINES_EXAMINED = 500


class Row(NamedTuple):
    """The trimmed cells of a row, and the line on which it starts, from 1."""

    line: int
    cells: list[str]


def read_text(path: Path, notes: list[str]) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, with Windows-1252 for other bytes."""
    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    advice = "Save the table as CSV or tab-separated text."
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise DataError(f"{path} is {kind}, not a text table. {advice}")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise DataError(f"{path} is cut short or is not a text file. {advice}") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > len(text) / 20:
        raise DataError(f"{path} is not a text file. {advice}")
    if re.search(r"[\udc80-\udcff]", text):
        text = text.translate(_STRAY_BYTES)
        notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252. Numbers are not affected; if "
            "names look wrong, save it as UTF-8."
        )
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def _separates(line: str, separator: str) -> bool:
    cells = line.split(separator)
    return len(cells) > 1 and any(is_number(cell.strip()) for cell in cells)


def _commas_in_numbers(line: str) -> bool:
    return all(is_number(word) for word in line.split() if "," in word)


def _aligned_by_eye(lines: list[str]) -> bool:
    """Tell whether rows of numbers are lined up with a mixture of tabs and spaces."""
    words = [line.split() for line in lines]
    if len(set(map(len, words))) > 1 or not all(is_number(word) for row in words for word in row):
        return False
    cells = [line.split("\t") for line in lines]
    return len(set(map(len, cells))) > 1 or any(" " in c.strip() for row in cells for c in row)


def _find_separator(lines: list[str], name: str) -> str:
    """Return the mark that sets numbers apart on most lines; a space stands for any blanks."""

    def unquote(match: re.Match[str]) -> str:
        return "0" if is_number(match[1].strip()) else "text"

    lines = [re.sub(r'"([^"]*)"', unquote, line) for line in lines[:_LINES_EXAMINED]]
    lines = [line for line in lines if line.strip() and not line.startswith("# ")]
    data = [line for line in lines if any(map(is_number, re.split(r"[\s;,]", line)))]
    if not data:
        return next((mark for mark in "\t;," if any(mark in line for line in lines)), " ")
    if _aligned_by_eye(data):
        return " "
    for mark in "\t;":
        if 2 * sum(_separates(line, mark) for line in data) >= len(data):
            return mark
    commas = [line for line in data if _separates(line, ",")]
    if 2 * sum(not _commas_in_numbers(line) for line in commas) >= len(data):
        return ","
    if 2 * sum(len(line.split()) == 1 for line in commas) < len(data):
        return " "
    # Lines such as "1,5" are one number or two, and only a header can tell which.
    first = lines.index(data[0])
    if first:
        return "," if "," in lines[first - 1] else " "
    if len(commas) < len(data):
        return " "
    raise DataError(
        f"{name}: the comma in {commas[0].strip()!r} may separate columns or be part of a number. "
        "Add a first line that names the columns."
    )


def split_rows(text: str, name: str, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and their separator."""
    lines = [line.rstrip(" ") for line in re.split(r"\r\n|\r|\n", text)]
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, name)
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, start = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                rows.append(Row(start, cells))
            if reader.line_num > start:
                notes.append(f"{name}: quotes join lines {start} to {reader.line_num} in one row.")
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{name}, line {start}: the cells cannot be told apart ({error}). Look for a quotation "
            "mark that is not closed at the end of its cell."
        ) from None
    return rows, separator
