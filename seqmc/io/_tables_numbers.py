"""Numbers and missing values as people spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from seqmc.io._tables_ambiguity import UnsettledError

_MISSING = frozenset(
    {"", "n/a", "na", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "missing"}
    | {"n.a", "n/d", "nil", "nat", "#na", "#nv", "\\n"}
    | {".", "-", "--", "..", "...", "?", "\N{EN DASH}", "\N{EM DASH}"}
)
_DIGITS = str.maketrans("0123456789", "1" * 10)
_OTHER = {".": ",", ",": "."}
#: What a number looks like under each decimal mark. The other mark may group thousands.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
        r"(?<!,)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}


def _plain(cell: str) -> str:
    """Replace typographic signs, spaces between thousands and full-width digits."""
    if cell.isascii() and " " not in cell:
        return cell
    cell = re.sub(r"(?<=\d)[ \u00a0\u2009\u202f\u2019](?=\d{3}(?!\d))", "", cell)
    cell = re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    return cell.replace("\N{MINUS SIGN}", "-")


def _read(cell: str, mark: str) -> float:
    return float(_plain(cell).replace(_OTHER[mark], "").replace(mark, "."))


def shapes_of(cells: Sequence[str]) -> list[str]:
    """Return cells with their digits made alike. Those of one shape are read in the same way."""
    # A leading zero stays apart, since 0,123 cannot be thousands.
    text = "\0" + "\0".join(cells)
    for start in "\0-+\N{MINUS SIGN}":
        text = text.replace(start + "0", start + "\1")
    return text.translate(_DIGITS).split("\0")[1:]


def _readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number."""
    cell = _plain(cell)
    return {mark: _read(cell, mark) for mark, form in _PATTERNS.items() if form.fullmatch(cell)}


def is_number(cell: str) -> bool:
    """Tell whether a trimmed cell is a number under either decimal mark."""
    cell = _plain(cell)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    """Tell whether a trimmed cell stands for a missing number."""
    return cell.lower() in _MISSING


@dataclass(frozen=True)
class Notation:
    """The marks that some cell uses, beyond doubt, for decimals and for thousands."""

    decimal: frozenset[str]
    thousands: frozenset[str]

    @classmethod
    def of(cls, cells: Iterable[str]) -> Notation:
        """Learn from the cells that can be read in only one way."""
        decimal, thousands = set(), set()
        for cell in cells:
            if len(readings := _readings(cell)) == 1:
                (mark,) = readings
                decimal.add(mark)
                if _OTHER[mark] in cell:
                    thousands.add(_OTHER[mark])
        return cls(frozenset(decimal), frozenset(thousands))

    @classmethod
    def given(cls, decimal: str) -> Notation:
        """Return the notation with this decimal mark."""
        return cls(frozenset(decimal), frozenset(_OTHER[decimal]))

    def reader(self, cell: str) -> Callable[[str], float]:
        """Return the function that reads cells of this one's shape, or say why there is none."""
        if is_missing(cell):
            return lambda _: math.nan
        readings = _readings(cell)
        if not readings:
            message = f"{cell[:60]!r} is not a number. Correct it, or write n/a."
            # What has digits is more likely a number in an unknown notation than a mark for none.
            is_mark = len(cell) < 30 and (cell[0] == "#" or not re.search(r"\d", cell))
            raise UnsettledError(message, "missing", *[cell] * is_mark)
        mark = next(iter(readings))
        if len(set(readings.values())) > 1:
            mark = "," if "," in _plain(cell) else "."
            decimal = mark in self.decimal or (mark == "." and not self.decimal)
            if decimal == (mark in self.thousands):
                raise UnsettledError(
                    f"{cell!r} may be {readings[mark]:g} or {readings[_OTHER[mark]]:g}: it is "
                    "ambiguous. Save the file with decimal points and without marks between "
                    "thousands.",
                    "decimal",
                    mark,
                    _OTHER[mark],
                )
            mark = mark if decimal else _OTHER[mark]
        if mark == "." and "," not in cell and _plain(cell) == cell:
            return float
        return partial(_read, mark=mark)
