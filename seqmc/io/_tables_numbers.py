"""Numbers and missing values as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_MISSING = frozenset(
    {"", "n/a", "na", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", "none", "missing"}
    | {".", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}"}
)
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
    if cell.isascii():
        return cell
    cell = re.sub(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))", "", cell)
    cell = re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    return cell.replace("\N{MINUS SIGN}", "-")


def _readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number."""
    cell = _plain(cell)
    return {
        mark: float(cell.replace(_OTHER[mark], "").replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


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

    def read(self, cell: str) -> float:
        """Return a cell's value, NaN if it is missing, or raise a ValueError that says why not."""
        if is_missing(cell):
            return float("nan")
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"{cell!r} is not a number. Correct it, or write n/a.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        mark = "," if "," in _plain(cell) else "."
        decimal = mark in self.decimal or (mark == "." and not self.decimal)
        if decimal != (mark in self.thousands):
            return readings[mark if decimal else _OTHER[mark]]
        raise ValueError(
            f"{cell!r} may be {readings[mark]:g} or {readings[_OTHER[mark]]:g}. Save the file with "
            "decimal points and without marks between thousands."
        )
