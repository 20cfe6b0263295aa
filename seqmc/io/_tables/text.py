"""From the bytes of a text table to rows of cells."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from seqmc._errors import DataError
from seqmc.io._tables.numbers import amount_in, is_number
from seqmc.models._time.ambiguity import UnsettledError
from seqmc.models._time.columns import is_time_name
from seqmc.models._time.dates import SPACED, is_time

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a compressed file",
    b"{\\rtf": "a rich-text document",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_INVISIBLE = "\x00\x1a\u200b\ufeff"
_FAILED = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf(inity)?", re.IGNORECASE)
_LINES_EXAMINED = 500
#: More lines than this that read like titles are rows with a space after each comma.
_TITLES = 10
#: Characters that are split into lines at a time.
_BLOCK = 2**20


class Row(NamedTuple):
    """The trimmed cells of a row, and the line on which it starts, from 1."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Tell whether a trimmed cell is a number, a date, a time of day or a failed computation."""
    return is_number(cell) or is_time(cell) or bool(_FAILED.fullmatch(cell))


def read_text(data: bytes, name: str, notes: list[str], encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, with Windows-1252 for other bytes."""
    advice = "Save the table as CSV, tab-separated text or xlsx."
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise DataError(f"{name} is {kind}, not a text table. {advice}")
    given = encoding
    encoding = given or next((code for mark, code in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise DataError(f"encoding must be one that Python knows; got {given!r}.") from None
    except UnicodeError:
        if given:
            raise DataError(f"{name} is not in the encoding {given!r}.") from None
        raise DataError(f"{name} is cut short or is not a text file. {advice}") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:_BLOCK])) > len(text[:_BLOCK]) / 20:
        raise DataError(f"{name} is not a text file. {advice}")
    if re.search(r"[\udc80-\udcff]", text):
        text = text.translate(_STRAY_BYTES)
        notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252. Numbers are not affected; if "
            "names look wrong, save it as UTF-8."
        )
    for invisible in _INVISIBLE:
        text = text.replace(invisible, "")
    if re.match(r"\s*<(\?xml|!doctype|html|table)\b", text, re.IGNORECASE):
        raise DataError(
            f"{name} is a web page or XML, whatever its name says. Open it in a spreadsheet "
            "program, and save it as CSV or xlsx."
        )
    return unicodedata.normalize("NFC", text)


def _separates(line: str, separator: str) -> bool:
    cells = line.split(separator)
    return len(cells) > 1 and any(is_value(cell.strip()) for cell in cells)


def _commas_in_numbers(line: str) -> bool:
    """Tell whether a line's commas may all be within its numbers and dates."""
    first, *rest = (cell.strip() for cell in line.split(","))
    if rest and (is_time(first) or any(" " in cell and is_time(cell) for cell in rest)):
        return False
    return all(is_value(word) for word in SPACED.sub("0", line).split() if "," in word)


def _aligned_by_eye(lines: list[str]) -> bool:
    """Tell whether rows of numbers are lined up with a mixture of tabs and spaces."""
    words = [line.split() for line in lines]
    if len(set(map(len, words))) > 1 or not all(is_number(word) for row in words for word in row):
        return False
    cells = [line.split("\t") for line in lines]
    return len(set(map(len, cells))) > 1 or any(" " in c.strip() for row in cells for c in row)


def _unquoted(line: str) -> str:
    """Replace each quoted cell with one of its kind that has no separator in it."""
    return re.sub(r'"([^"]*)"', lambda cell: "0" if is_value(cell[1].strip()) else "text", line)


def _is_prose(line: str) -> bool:
    """Tell whether a line has words, and commas as a sentence has them."""
    punctuated = ", " in line and not re.search(r"[\t;|]|,(?! )", line.rstrip(","))
    return punctuated and any(map(str.isalpha, line)) and not is_time_name(line.partition(",")[0])


def _has_values(line: str) -> bool:
    """Tell whether a line may be a row of data, under any separator."""
    if re.search(r"[\t;,|]", line):
        return any(is_value(cell.strip()) for cell in re.split(r"[\t;,|]", line))
    return 2 * sum(map(is_value, line.split())) > len(line.split())


def _titles_with_commas(lines: list[str]) -> list[int]:
    """Find titles such as "Flow, 2024" above a header that is punctuated in another way."""
    bare = {i: _unquoted(x).strip() for i, x in enumerate(lines) if x.strip() and x[0] != "#"}
    data = list(islice((i for i, x in bare.items() if not _is_prose(x) and _has_values(x)), 2))
    above = [i for i in bare if data and i < data[0] and bare[i].strip(",;|")]
    titles = [i for i in above if _is_prose(bare[i])]
    if len(data) < 2 or not titles or len(titles) > _TITLES or titles[-1] == above[-1]:
        return []
    # A line without separators is no header for rows that have them.
    header, row = bare[above[-1]], bare[data[0]]
    return titles if re.search(r"[\t;,|]", header) or _commas_in_numbers(row) else []


def _find_separator(lines: list[str], name: str) -> str:
    """Return the mark that sets numbers apart on most lines; a space stands for any blanks."""
    lines = [_unquoted(line) for line in lines if line.strip() and not line.startswith("# ")]
    data = [line for line in lines if any(map(is_value, re.split(r"[\s;,|]", line)))]
    if not data:
        return next((mark for mark in "\t;," if any(mark in line for line in lines)), " ")
    named = {line.count("\t") for line in lines[: lines.index(data[0])][-1:]} - {0}
    if named != {line.count("\t") for line in data} and _aligned_by_eye(data):
        return " "
    for mark in "\t;|":
        if 2 * sum(_separates(line, mark) for line in data) >= len(data):
            return mark
    amounts = [line for line in data if is_number(line.strip()) and amount_in(line.strip()).unit]
    if 2 * len(amounts) > len(data) and (above := lines[: lines.index(amounts[0])]):
        # Lines such as "1,50 €" are one cell, unless the header has two.
        return "," if "," in above[-1] and all("," in line for line in amounts) else "\t"
    commas = [line for line in data if _separates(line, ",")]
    if 2 * sum(not _commas_in_numbers(line) for line in commas) >= len(data):
        return ","
    if 2 * sum(len(line.split()) == 1 for line in commas) < len(data):
        return " "
    # Lines such as "1,5" are one number or two, and only a header can tell which.
    first = lines.index(next((line for line in data if is_number(line.strip())), commas[0]))
    if first:
        return "," if "," in lines[first - 1] else " "
    if len(commas) < len(data):
        return " "
    raise UnsettledError(
        f"{name}: the comma in {commas[0].strip()!r} may separate columns or be part of a number. "
        "Add a first line that names the columns.",
        "separator",
        ",",
        " ",
    )


def _lines(text: str) -> Iterator[str]:
    """Yield the lines, without holding them all."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _with_single_spaces(lines: Iterable[str], head: list[str]) -> Iterator[str]:
    """Yield lines with one space between cells, and quotes around dates and names that have any."""

    def quoted_dates(line: str) -> str:
        return line if '"' in line else SPACED.sub(r'"\g<0>"', line)

    def is_words(line: str) -> bool:
        return not any(map(is_value, line.split()))

    data = [" ".join(line.split()) for line in head if not is_words(line)] or [""]
    typical = data[len(data) // 2]
    # A header with a name for each word keeps the date and the time of day apart.
    counts = {len(line.removeprefix("#").split()) for line in head if is_words(line)}
    joining = quoted_dates(typical) != typical and len(typical.split()) not in counts
    width = len(re.findall(r'"[^"]*"|\S+', quoted_dates(typical) if joining else typical))
    for number, line in enumerate(lines):
        if number < len(head) and '"' not in line and line[:1] != "#" and is_words(line):
            names = re.split(r"\s{2,}|\t", line.strip())
            if len(names) == width < len(line.split()):
                line = " ".join(f'"{name}"' for name in names)
        line = " ".join(line.split())
        yield quoted_dates(line) if joining else line


def _rows(lines: Iterable[str], separator: str, name: str, notes: list[str]) -> Iterator[Row]:
    # A table of one column has "" for a missing value, which is not a blank row.
    ended = ("n/a\n" if line == '""' else line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            yield Row(start, [cell.strip() for cell in cells])
            if reader.line_num > start:
                notes.append(f"{name}: quotes join lines {start} to {reader.line_num} in one row.")
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{name}, line {start}: the cells cannot be told apart ({error}). Look for a quotation "
            "mark that is not closed at the end of its cell."
        ) from None


def split_rows(
    text: str, name: str, notes: list[str], separator: str | None, header: int | None
) -> tuple[Iterator[Row], str, list[Row]]:
    """Return the rows, blank ones too, their separator, and titles that would pass for rows.

    ``header`` is the line of the header, if the user has said.
    """
    lines: Iterable[str] = _lines(text.replace("\r\n", "\n").replace("\r", "\n"))
    head = [line.rstrip(" ") for line in islice(lines, _LINES_EXAMINED)] or [""]
    if declared := re.fullmatch(r'"?sep=([^"])"?', head[0], re.IGNORECASE):
        separator, head[0] = separator or declared[1], ""
    found = _titles_with_commas(head) if header is None else range(min(header - 1, len(head)))
    titles = [Row(i + 1, [head[i].strip()]) for i in found if head[i].strip()]
    for title in titles:
        head[title.line - 1] = ""
    separator = separator or _find_separator(head, name)
    lines = chain(head, lines)
    if separator == " ":
        lines = _with_single_spaces(lines, head)
    return _rows(lines, separator, name, notes), separator, titles
