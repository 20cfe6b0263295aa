"""Numbers and missing values as people spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from seqmc.models._time.ambiguity import UnsettledError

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


_UNIT = (
    r"[%\u2030]|[A-Z]{0,2}[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\uffe6]|kr\.?|zł|Kč|Fr\."
    r"|[円元]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR"
)
#: Digits with what may stand around them. Two zeros begin a heading, as in "$000".
_AMOUNT = re.compile(
    rf"(?P<before>(?:[-+(]|{_UNIT}|\s){{0,6}})(?P<digits>(?!00)[\d.,]+(?:[eE][+-]?\d+)?)"
    rf"(?P<after>(?:[-)]|{_UNIT}|\s){{0,4}})"
)
#: Zero in a spreadsheet's format for accounts.
_NO_MONEY = re.compile(r"[$£€¥]\s*-|-\s*€")
_SIGNS = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("", "-"): "-", ("(", ")"): "-"}
#: The power of ten that a sign stands for.
FRACTIONS = {"%": -2, "\N{PER MILLE SIGN}": -3}
#: Currencies that are written with a decimal point wherever they come before the amount.
_WITH_POINTS = {"$", "US$", "£", "¥", "₹"}


class Amount(NamedTuple):
    """A number as written, apart from its percent or currency sign and an accountant's brackets."""

    number: str
    unit: str = ""
    bracketed: bool = False


def _plain(cell: str) -> str:
    """Replace typographic signs, spaces between thousands and full-width digits."""
    if cell.isascii() and " " not in cell and "'" not in cell:
        return cell
    cell = re.sub(r"(?<=\d)[ '\u00a0\u2009\u202f\u2019](?=\d{3}(?!\d))", "", cell)
    cell = re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    return re.sub(r"^\u2013(?=\d)|\u2212", "-", cell)


def amount_in(cell: str) -> Amount:
    """Take a cell apart. One that is no number is returned whole."""
    cell = _plain(cell)
    if _NO_MONEY.fullmatch(cell):
        return Amount("0", cell.replace("-", "").strip())
    if found := _AMOUNT.fullmatch(cell):
        around = found["before"], found["after"]
        units = re.findall(_UNIT, " ".join(around))
        before, after = (re.sub(rf"{_UNIT}|\s", "", side) for side in around)
        # In the prices "12.-" and "12,- €", the dash stands for no cents.
        if after == "-" and found["digits"][-1] in (".," if units else "."):
            return Amount(before + found["digits"][:-1], "".join(units))
        if len(units) < 2 and (before, after) in _SIGNS:
            return Amount(_SIGNS[before, after] + found["digits"], "".join(units), after == ")")
    return Amount(cell)


def _read(cell: str, mark: str) -> float:
    return float(_plain(cell).replace(_OTHER[mark], "").replace(mark, "."))


def _read_amount(cell: str, mark: str) -> float:
    number, unit, _ = amount_in(cell)
    digits, _, power = number.lower().partition("e")
    # Dividing by 100 would round twice, and 1.1% would not be 0.011.
    return _read(f"{digits}e{int(power or 0) + FRACTIONS.get(unit, 0)}", mark)


def shapes_of(cells: Sequence[str]) -> list[str]:
    """Return cells with their digits made alike. Those of one shape are read in the same way."""
    # A leading zero stays apart, since 0,123 cannot be thousands.
    text = re.sub(r"0(?<![\d.,]0)", "\1", "\0" + "\0".join(cells)).replace("\x010", "\1\1")
    return text.translate(_DIGITS).split("\0")[1:]


def _readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number."""
    number = amount_in(cell).number
    marks = [mark for mark, form in _PATTERNS.items() if form.fullmatch(number)]
    return {mark: _read_amount(cell, mark) for mark in marks}


def is_number(cell: str) -> bool:
    """Tell whether a trimmed cell is a number under either decimal mark."""
    if _PATTERNS["."].fullmatch(cell):
        return True
    number = amount_in(cell).number
    return any(pattern.fullmatch(number) for pattern in _PATTERNS.values())


def doubtful_mark(cell: str) -> str:
    """Return the mark in a number such as ``1.204``, which may set off decimals or thousands."""
    if len(set(_readings(cell).values())) < 2:
        return ""
    return "," if "," in amount_in(cell).number else "."


def continue_as_thousands(cells: Iterable[str]) -> bool:
    """Tell whether numbers such as ``1.204`` fit the others, such as 987, better as thousands."""
    doubtful, others = list[float](), list[float]()
    for cell in cells:
        if readings := _readings(cell):
            sizes = sorted(set(map(abs, readings.values())))
            (doubtful if len(sizes) > 1 else others).append(sizes[0])
    if not doubtful or not others:
        return False
    # The two readings are a factor of 1000 apart, so this is halfway between them.
    return max(others) > math.sqrt(1000) * min(doubtful)


def clash(examples: Sequence[str]) -> tuple[str, str] | None:
    """Return a cell that does not go with the rest of its column, and why."""
    amounts = {cell: amount_in(cell) for cell in examples if is_number(cell)}
    units = {amount.unit: cell for cell, amount in reversed(amounts.items()) if amount.unit}
    plain = [cell for cell, amount in amounts.items() if not amount.unit]
    if len(units) > 1:
        first, second = sorted(units.values(), key=examples.index)[:2]
        return second, f"{second!r} and {first!r} are in different units. Convert them to one."
    if units.keys() & FRACTIONS.keys():
        ((unit, example),) = units.items()
        for cell in plain:
            if any(_readings(cell).values()):
                return cell, (
                    f"{cell!r} has no {unit} sign and {example!r} has one, so their scales may "
                    "differ. Write the sign in every cell of the column, or in none."
                )
    signed = [
        cell for cell, each in amounts.items() if each.number[0] == "-" and not each.bracketed
    ]
    for cell, amount in amounts.items():
        if signed and amount.bracketed and not amount.unit:
            return cell, (
                f"the brackets in {cell!r} may not mean a negative number, since {signed[0]!r} "
                "has a minus sign. Write it with a minus sign, or without brackets."
            )
    return None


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

    def settled(self, examples: Sequence[str], cells: Iterable[str], wary: bool | None) -> Notation:
        """Add what a column shows about numbers such as ``1.204``, if nothing has settled them.

        A point is otherwise a decimal point, unless the column's sizes speak against that or the
        caller is ``wary``. With None, it always is.
        """
        doubtful = {cell: mark for cell in examples if (mark := doubtful_mark(cell))}
        marks = set(doubtful.values())
        if len(marks) != 1 or marks & (self.decimal | self.thousands):
            return self
        (mark,) = marks
        units = {amount_in(cell).unit for cell in doubtful}
        if self.decimal:
            return self.given(_OTHER[mark]) if continue_as_thousands(cells) else self
        if mark == ",":
            leading = not any(cell.endswith(tuple(_WITH_POINTS)) for cell in doubtful)
            return self.given(".") if leading and units <= _WITH_POINTS else self
        foreign = units - _WITH_POINTS - FRACTIONS.keys() - {""}
        if wary is not None and (wary or foreign or continue_as_thousands(cells)):
            return self
        return self.given(".")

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
        if doubtful := doubtful_mark(cell):
            decimal = doubtful in self.decimal
            if decimal == (doubtful in self.thousands):
                small, large = readings[doubtful], readings[_OTHER[doubtful]]
                raise UnsettledError(
                    f"{cell!r} may be {small:g} or {large:g}: it is ambiguous. Write such numbers "
                    "without a mark between thousands, or with a fourth decimal.",
                    "decimal",
                    doubtful,
                    _OTHER[doubtful],
                )
            mark = doubtful if decimal else _OTHER[doubtful]
        if amount_in(cell).number != _plain(cell):
            return partial(_read_amount, mark=mark)
        if mark == "." and "," not in cell and _plain(cell) == cell:
            return float
        return partial(_read, mark=mark)
