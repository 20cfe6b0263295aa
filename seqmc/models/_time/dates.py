"""Dates and times of day as people spell them.

Each is rewritten in ISO 8601 for pandas. Its own guessing would take the order of day and month
from the first row, and read the others wrongly or not at all.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.models._time.ambiguity import UnsettledError

_MONTH_NAMES = (
    "january januar janvier enero, february februar février febrero, march märz mrz mars marzo, "
    "april avril abril, may mai mayo, june juni juin junio, july juli juillet julio, august août "
    "agosto, september septembre septiembre, october oktober octobre octubre, november novembre "
    "noviembre, december dezember décembre diciembre"
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATES = [
    re.compile(_WEEKDAY + form, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        r"(?P<year>\d{4})[-/m年](?P<month>\d\d?)月?",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4}) ?[-/\u2013] ?(?P<until>\d\d|(?:1[5-9]|2[01])\d\d)",
        r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
        r"(?P<year>\d{4})-?w(?P<week>\d\d)",
        r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})",
        rf"{_NAME}[-/ ]?(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"{_NAME}[- ](?P<unclear>\d\d)",
    )
]
_HALF = r"[ap]\.?m\.?"
_CLOCK = re.compile(
    r"(?:^|(?<=\d)T|,? +(?:at |um |à |- )?)"
    # Without a colon, only a word tells a time of day from a number.
    rf"(?=\d+[:h]\d\d|[\d.]+\s?(?:{_HALF}|uhr)|noon|midnight)"
    r"(?:(?P<word>noon|midnight)|(?P<hour>\d+)(?:[:.h](?P<minute>\d\d))?"
    rf"(?:[:.](?P<second>(?<=:\d\d:)\d\d(?:[.,]\d+)?|(?<=\.\d\d\.)\d\d))?"
    rf"\s?(?:(?P<half>{_HALF})|uhr|h|hrs)?)"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
#: Dates and times with spaces in them, which whitespace would cut into several cells.
_WITH_CLOCK = rf" \d\d?(?::\d\d[\d:.,+-]*(?: ?(?:{_HALF}|uhr))?|(?:\.\d\d)? ?(?:{_HALF}|uhr))"
_ANY_NAME = f"(?:{'|'.join(_MONTHS)})"
SPACED = re.compile(
    rf"(?<!\S)(?:(?:(?:\d\d? {_ANY_NAME}|{_ANY_NAME}(?: \d\d?,?)?) \d{{4}})(?:{_WITH_CLOCK})?"
    rf"|\d+[-/.]\w+[-/.]\d+{_WITH_CLOCK})(?!\S)",
    re.IGNORECASE,
)
#: Two-digit years count from the first of these. A run that passes their end is put a century
#: back, unless it begins and ends by the other two, as a projection from our time does.
_FIRST_YEAR, _LATEST_START, _LATEST_END = 1950, 2030, 2068
#: The formats of dates written as one number, by their digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _fields(date: str) -> dict[str, str] | None:
    return next((found.groupdict() for form in _DATES if (found := form.fullmatch(date))), None)


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day or a duration, with no date."""
    return _CLOCK.match(cell) is not None


def has_clock(cell: str) -> bool:
    """Tell whether a cell ends in a time of day."""
    return _CLOCK.search(cell) is not None


def is_time(cell: str) -> bool:
    """Tell whether a cell has the form of a date, a time of day or both."""
    clock = _CLOCK.search(cell)
    date = cell[: clock.start()] if clock else cell
    if (fields := _fields(date)) and "until" in fields:
        return _is_season(fields)
    return bool(clock and not date) or fields is not None


def _is_season(fields: dict[str, str]) -> bool:
    """Tell whether a date may name a year and the next, as 2009-10 does."""
    until = fields.get("until") or fields.get("month", "")
    if "day" in fields or len(until) < 2:
        return False
    return (int(fields["year"]) + 1) % 10 ** len(until) == int(until)


def _full_years(short: Iterable[int]) -> dict[int, int]:
    """Give two-digit years the centuries that keep them together."""
    years = sorted({_FIRST_YEAR + (year - _FIRST_YEAR) % 100 for year in short})
    if not years:
        return {}
    gaps = np.diff(years, prepend=years[-1] - 100)
    # The run begins after its widest gap, if that is far wider than the one at the usual start.
    start = years[int(gaps.argmax()) if gaps.max() > 2 * gaps[0] else 0]
    run = [start + (year - start) % 100 for year in years]
    early = max(run) > _LATEST_END or (max(run) >= _FIRST_YEAR + 100 and start > _LATEST_START)
    return {year % 100: year - 100 * early for year in run}


def _span(dates: Sequence[tuple[int, int, int]]) -> float:
    """Return the days that (year, month, day) cover, or infinity unless they exist in order."""
    years = _full_years(year for year, _, _ in dates)
    try:
        days = [dt.date(years[year], month, day).toordinal() for year, month, day in dates]
    except ValueError:
        return np.inf
    return abs(days[-1] - days[0]) if sorted(days) in (days, days[::-1]) else np.inf


def _year_may_come_first(dates: Sequence[tuple[int, int, int]], mark: str) -> bool:
    """Tell whether dates of three short numbers make sense as year, month and day."""
    first = _span(dates)
    last = min(_span([(c, b, a) for a, b, c in dates]), _span([(c, a, b) for a, b, c in dates]))
    if first == np.inf:
        return False
    if all(day == 1 or day >= 28 for _, _, day in dates):
        return True  # Yearly data are dated so, and look daily when read from the other end.
    # Days in a row look yearly when read from the other end. With points, custom is enough.
    return last > first if mark == "." else 10 * last >= first


def _day_comes_first(dates: dict[str, dict[str, str]]) -> bool:
    """Tell the order of day and month from the dates that can be read in only one way."""
    pairs = {k: (int(v["first"]), int(v["second"])) for k, v in dates.items() if "first" in v}
    if not pairs:
        return False
    if all(len(dates[date]["year"]) == 2 for date in pairs):
        ymd = [(*pair, int(dates[date]["year"])) for date, pair in pairs.items()]
        date = next(iter(pairs))
        mark = re.sub(r"[\w ]", "", date)[-1]
        if _year_may_come_first(ymd, mark):
            raise UnsettledError(
                f"{date!r} may begin with the day, the month or the year. Write dates as "
                "2020-01-31.",
                "date_format",
                *(mark.join(f"%{part}" for part in order) for order in ("dmy", "mdy", "ymd")),
            )
    day_first = [date for date, (first, _) in pairs.items() if first > 12]
    month_first = [date for date, (_, second) in pairs.items() if second > 12]
    if day_first and month_first:
        raise UnsettledError(
            f"{day_first[0]!r} begins with the day and {month_first[0]!r} with the month. Write "
            "all dates as 2020-01-31."
        )
    unclear = [date for date, (first, second) in pairs.items() if first != second]
    if unclear and not day_first and not month_first:
        raise UnsettledError(
            f"{unclear[0]!r} is ambiguous: it may begin with the day or with the month, and no "
            "other date tells. Write dates as 2020-01-31.",
            "dayfirst",
            True,
            False,
        )
    return bool(day_first)


def _iso_date(fields: dict[str, str], dayfirst: bool, years: dict[int, int]) -> str:
    year = years[int(fields["year"])] if len(fields["year"]) == 2 else int(fields["year"])
    if "until" in fields:
        return "?"  # A season among other dates.
    if "week" in fields:
        try:
            return dt.date.fromisocalendar(year, int(fields["week"]), 1).isoformat()
        except ValueError:
            return "?"
    if "first" in fields:
        day, month = (int(fields[k]) for k in ("first", "second")[:: 1 if dayfirst else -1])
    elif "quarter" in fields:
        day, month = 1, 3 * int(fields["quarter"]) - 2
    else:
        day = int(fields.get("day") or 1)
        month = _MONTHS.get(fields["name"].lower(), 0) if "name" in fields else int(fields["month"])
    return f"{year:04}-{month:02}-{day:02}"


def _iso_clock(clock: re.Match[str]) -> str:
    word, hour, minute, second, half, zone = (part.lower() for part in clock.groups(""))
    if word:
        hour = "12" if word == "noon" else "0"
    if half:
        if int(hour) > (23 if half[0] == "p" else 12):
            return "?"
        hour = str(int(hour) % 12 + 12 * (half[0] == "p"))
    zone = "Z" if zone.isalpha() else zone
    return f"{hour:0>2}:{minute or '00'}:{second.replace(',', '.') or '00'}{zone}"


def _checked(
    times: pd.Index, cells: Sequence[str], at: Callable[[int], str], what: str
) -> pd.Index:
    if times.hasnans:
        row = int(np.argmax(times.isna()))
        raise UnsettledError(f"{at(row)}: {cells[row]!r} is not {what}. Correct it.")
    return times.tz_convert(None) if isinstance(times, pd.DatetimeIndex) else times


def read_formatted(cells: Sequence[str], at: Callable[[int], str], date_format: str) -> pd.Index:
    """Read dates in a format of ``strptime``."""
    try:
        times = pd.to_datetime(list(cells), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise UnsettledError(f"The date format {date_format!r} cannot be used: {error}") from None
    return _checked(times, cells, at, f"a date in the format {date_format!r}")


def compact_format(values: NDArray[Any], *, dated: bool) -> str | None:
    """Return the format of numbers such as 20240131, or None if they are plain numbers.

    Unless their name says that they are ``dated``, every one must be a date of our era.
    """
    low, high = values.min(), values.max()
    if not 10**5 <= low <= high < 10**14 or (values % 1).any():
        return None
    digits = len(str(int(low)))
    first, last = (int(each) // 10 ** (digits - 4) for each in (low, high))
    if digits not in _COMPACT or last >= 2300:
        return None
    if dated and digits <= 8:
        return _COMPACT[digits]
    # 200001 to 200012 may well be a count, but no count goes on with 200101.
    if first < 1800 or last >= 2200 or (digits == 6 and first == last):
        return None
    cells = values.astype(np.int64).astype(str)
    dates = pd.to_datetime(cells, format=_COMPACT[digits], errors="coerce")
    exact = not dates.hasnans and (dates.strftime(_COMPACT[digits]) == cells).all()
    return _COMPACT[digits] if exact else None


def read_times(cells: Sequence[str], at: Callable[[int], str], dayfirst: bool | None) -> pd.Index:
    """Read dates, in UTC if they have zones, or else durations. ``at(row)`` names a cell."""
    if is_clock(cells[0]):
        found = map(_CLOCK.match, cells)
        spans = [_iso_clock(clock) if clock and not clock["zone"] else "?" for clock in found]
        return _checked(pd.to_timedelta(spans, errors="coerce"), cells, at, "a time like 12:30:00")

    days, clocks, zoned = [], [], None
    dates: dict[str, str] = {}
    fields = {}
    for row, cell in enumerate(cells):
        clock = _CLOCK.search(cell) if " " in cell or ":" in cell else None
        date = cell[: clock.start()] if clock else cell
        if date not in dates:
            parts = _fields(date)
            if parts is None or "unclear" in parts:
                fault = "may give a day or a year" if parts else "is not a date"
                example = f"%b{date[-3]}%y" if parts else "%Y-%m-%d"
                message = f"{at(row)}: {cell!r} {fault}. Write dates as 2020-01-31."
                raise UnsettledError(message, "date_format", *[example] * bool(parts))
            dates[date], fields[date] = date, parts
        has_zone = bool(clock and clock["zone"])
        if zoned not in (None, has_zone):
            raise UnsettledError(
                f"{at(row)}: only one of {cells[0]!r} and {cell!r} has a time zone. Give all "
                "times one, or none."
            )
        zoned = has_zone
        days.append(dates[date])
        clocks.append(_iso_clock(clock) if clock else "00:00:00")
    # One 2009-10 is a month, but a column in which each names the next year is of seasons.
    if all(map(_is_season, fields.values())):
        ends = [int(parts.get("until") or parts["month"]) for parts in fields.values()]
        if len(ends) > 1 or not 1 <= ends[0] <= 12:
            fields = {date: {"year": parts["year"], "month": "1"} for date, parts in fields.items()}
    try:
        dayfirst = _day_comes_first(fields) if dayfirst is None else dayfirst
    except UnsettledError as error:
        raise error.at(at(0)) from None
    years = _full_years(int(parts["year"]) for parts in fields.values() if len(parts["year"]) == 2)
    iso = {date: _iso_date(parts, dayfirst, years) for date, parts in fields.items()}
    # 24:00 is the end of its day.
    late = np.array([clock.startswith("24:00:00") for clock in clocks])
    for row, date in enumerate(days):
        clocks[row] = f"{iso[date]}T{'00' + clocks[row][2:] if late[row] else clocks[row]}"
    times = pd.to_datetime(clocks, format="ISO8601", errors="coerce", utc=True)
    return _checked(times + late.astype("timedelta64[D]"), cells, at, "a date that exists")
