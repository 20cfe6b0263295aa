"""Telling a table's header and rows from the titles, units, comments and footers around them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from seqmc.io._tables.numbers import is_missing
from seqmc.io._tables.text import Row, is_value
from seqmc.models._time.columns import is_time_name
from seqmc.models._time.dates import is_time
from seqmc.models._time.headers import column_key

#: The most rows of names and values that may stand above a header.
_DETAILS = 50
_TOTALS = {"total", "totals", "grandtotal"}
_SUMMARIES = _TOTALS | {"sum", "summe", "mean", "average", "count", "min", "max", "sd"}
_CREDIT = re.compile(
    r"(sources?|quelle|notes?|stand|(last )?updated) ?:|©|\(c\) |copyright ", re.IGNORECASE
)
_YEAR = re.compile(r"(1[6-9]|20)\d\d")


def filled(row: Row) -> int:
    """Return the length of a row without the empty cells at its end."""
    return max(i for i, cell in enumerate(row.cells) if cell) + 1


def is_comment(row: Row) -> bool:
    """Tell whether a row begins with a ``#`` that stands alone."""
    return row.cells[0][:1] == "#" and row.cells[0].split()[0] == "#"


def _uncommented(row: Row) -> Row:
    """Return a header without its ``#``. NumPy writes it as a comment."""
    first, *rest = row.cells
    if first == "#":
        return Row(row.line, rest)
    return Row(row.line, [first.removeprefix("#").strip(), *rest])


def _lead(row: Row) -> int:
    return next(i for i, cell in enumerate(row.cells) if cell)


def _counts_columns(row: Row) -> bool:
    """Tell whether a row is (1), (2) and so on, as below the header of a printed table."""
    cells = [cell for cell in row.cells if cell]
    return len(cells) > 1 and all(cell == f"({i})" for i, cell in enumerate(cells, 1))


@dataclass(frozen=True)
class Pattern:
    """What the rows of a table look like.

    Attributes
    ----------
    valued : frozenset of int
        The columns that mostly hold numbers or dates, or words for missing ones.
    dated : frozenset of int
        Those of them that hold dates.
    width : int
        The usual number of cells.
    percentages : frozenset of int
        The columns that mostly hold percentages. Above any other, ``5%`` is a name.
    """

    valued: frozenset[int]
    dated: frozenset[int]
    width: int
    percentages: frozenset[int]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Pattern:
        """Learn from rows, of which some may be titles."""
        found = [[i for i, cell in enumerate(row.cells) if is_value(cell)] for row in rows]
        counts = Counter(i for each in found for i in each)
        most = max(counts.values(), default=0)
        lacking = Counter(i for row in rows for i, x in enumerate(row.cells) if x and is_missing(x))
        valued = frozenset(i for i, count in counts.items() if 2 * (count + lacking[i]) > most)
        data = [row for row, each in zip(rows, found, strict=True) if valued.intersection(each)]
        dates = Counter(i for row in data[:50] for i, x in enumerate(row.cells) if is_time(x))
        dated = frozenset(i for i in valued if 2 * dates[i] > len(data[:50]))
        widths = Counter(len(row.cells) for row in reversed(data or rows))
        width = max(widths, key=lambda n: (widths[n], n), default=0)
        shares = Counter(i for row in data for i, x in enumerate(row.cells) if "%" in x)
        return cls(valued, dated, width, frozenset(i for i in valued if 2 * shares[i] > counts[i]))

    def _count(self, row: Row) -> tuple[int, int, int]:
        """Count the values, the words for none, and the other text where values belong."""
        cells = {i: row.cells[i] for i in self.valued if i < len(row.cells) and row.cells[i]}
        if _counts_columns(row):
            return 0, 0, len(cells)
        values = sum(
            is_value(x) and ("%" not in x or i in self.percentages) for i, x in cells.items()
        )
        missing = sum(map(is_missing, cells.values()))
        return values, missing, len(cells) - values - missing

    def is_sound(self, row: Row) -> bool:
        """Tell whether a row is data beyond doubt."""
        values, _, text = self._count(row)
        return (
            values > 0
            and not text
            and (len(row.cells) > max(self.valued) or 2 * values > len(self.valued))
        )

    def is_data(self, row: Row) -> bool:
        """Tell whether a row is more like data, perhaps damaged, than like prose."""
        values, missing, text = self._count(row)
        return 2 * (values + missing) >= len(self.valued) or (values + missing > 0 and not text)

    def is_names(self, row: Row) -> bool:
        """Tell whether a row has words, and no value, where values belong."""
        values, _, text = self._count(row)
        return not values and text > 0 and any(map(column_key, row.cells))

    def is_units(self, row: Row, header: Row) -> bool:
        """Tell whether the row below a header gives units, or is a rule."""
        values, _, text = self._count(row)
        if filled(row) > len(header.cells) and any(map(is_value, row.cells)):
            return False
        # Dashes alone may be a step without data, but such a step would still give its time.
        ruled = set(row.cells) <= {"-", "--", ""} and any(map(is_time_name, header.cells))
        return not values and (text > 0 or bool(self.dated) or ruled)

    def is_footer(self, row: Row) -> bool:
        """Tell whether the last row is no part of the table."""
        lead = _lead(row)
        first = row.cells[lead]
        if column_key(first) in (_SUMMARIES if lead in self.valued else _TOTALS) or _CREDIT.match(
            first
        ):
            return True
        # A damaged last row begins like the others, and must be reported rather than skipped.
        if is_value(first) or is_value(re.split(r"[\s;,]", first)[0]):
            return False
        if re.fullmatch(r"[\d\W]*\d[\d\W]*", first):
            return False
        prose = lead in self.valued and not is_missing(first)
        if prose and (lead in self.dated or filled(row) > self.width):
            return True
        return not self.is_data(row)

    def may_be_data(self, row: Row, spaced: bool) -> bool:
        """Tell whether a row that was skipped is so like the others that the user should look."""
        lead = _lead(row)
        if is_comment(row) or not column_key("".join(row.cells)) or "```" in row.cells[lead]:
            return False
        if lead in self.valued and column_key(row.cells[lead]) in _SUMMARIES:
            return False
        if len(row.cells) != self.width:
            return self.width == 1 and len(row.cells) == 2 and any(map(is_value, row.cells))
        one_word = filled(row) == lead + 1 and len(row.cells[lead].split()) == 1
        bare = one_word and (self.width == 1 or lead not in self.valued)
        return bare or self._count(row)[0] > 0 or (not spaced and self.width > 1 and all(row.cells))


def _is_numbered(row: Row) -> bool:
    """Tell whether a row names columns by numbers, after the time's name or as pandas does."""
    first, *rest = row.cells
    return bool(rest) and (
        is_time_name(first) or (not first and rest == [*map(str, range(len(rest)))])
    )


def _gives_units(row: Row, above: Row) -> bool:
    """Tell whether, of two rows of words, the upper is the header and the lower its units."""
    cells, names = ([cell for cell in each.cells if cell] for each in (row, above))
    if len(names) < len(cells) or (len(above.cells) != len(row.cells) and len(cells) < 2):
        return False
    if all(cell[0] in "([" or is_missing(cell) for cell in cells):
        return True
    if len(above.cells) != len(row.cells):
        return False
    timed = [any(map(is_time_name, each)) for each in (names, cells)]
    return timed[0] > timed[1] or (len(names) > len(cells) and timed[0] >= timed[1])


def _are_titles(above: list[Row], below: list[Row]) -> bool:
    """Tell whether rows such as "Flow, 2024" give years, where the rows below give other values."""

    def has_only_years(rows: list[Row]) -> bool:
        return all(_YEAR.fullmatch(x) for row in rows for x in row.cells if is_value(x))

    return has_only_years(above) and not has_only_years(below)


def _header_above(rows: list[Row], pattern: Pattern, spaced: bool) -> int | None:
    """Return the position of the header among rows that have no comments."""
    first = next((i for i, row in enumerate(rows) if pattern.is_sound(row)), len(rows) - 1)
    # Titles have spaces but seldom a separator: a short row of names is a header that does not fit.
    reach = max(pattern.valued) if spaced else min(max(pattern.valued), 1)
    below_names = first > 0 and pattern.is_names(rows[first - 1])
    if not rows[first].cells[0] and _is_numbered(rows[first]) and not below_names:
        return first
    for i in reversed(range(first)):
        wider = i > 0 and len(rows[i - 1].cells) == pattern.width < len(rows[i].cells)
        if spaced and wider and any(map(is_value, rows[i].cells)):
            continue  # A damaged first row, such as "about 5".
        if pattern.is_names(rows[i]) and filled(rows[i]) > reach:
            upper = i > 0 and pattern.is_names(rows[i - 1]) and _gives_units(rows[i], rows[i - 1])
            return i - upper
        if len(rows[i].cells) == pattern.width and _is_numbered(rows[i]):
            return i
    # Details of an export, such as "Rows:,250", look like data until the header comes.
    for i, row in enumerate(rows[first:_DETAILS], first):
        labelled = all(each.cells[0].endswith((":", "=")) for each in rows[first:i])
        if pattern.is_names(row) and (
            labelled or any(map(is_time_name, row.cells)) or _are_titles(rows[:i], rows[i + 1 :])
        ):
            return i if len(row.cells) == pattern.width else None
        if is_value(row.cells[0]):
            break
    return None


def find_header(
    rows: list[Row], spaced: bool, expected: Collection[str]
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows below it or below the titles."""
    keys = set(map(column_key, expected))
    for index, row in enumerate(rows if keys else ()):
        if keys <= set(map(column_key, row.cells)):
            return _uncommented(row), rows[index + 1 :]
    plain = [row for row in rows if not is_comment(row)]
    pattern = Pattern.of(plain)
    if not pattern.valued:
        return (plain[0] if plain else None), plain[1:]
    if (found := _header_above(plain, pattern, spaced)) is not None:
        return _uncommented(plain[found]), rows[rows.index(plain[found]) + 1 :]
    start = rows.index(next(filter(pattern.is_data, plain), plain[0]))
    if start and is_comment(rows[start - 1]):
        header = _uncommented(rows[start - 1])
        if len(header.cells) == pattern.width and pattern.is_names(header):
            return header, rows[start:]
    return None, rows[start:]
