"""Dates and times of day as people spell them.

Each is rewritten in ISO 8601 for pandas. Its own guessing would take the order of day and month
from the first row, and read the others wrongly or not at all.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from seqmc.io._tables_ambiguity import UnsettledError
from seqmc.models._headers import column_key

#: Keys of names that always mean time, and of those that may also be a covariate's.
TIME_NAMES = re.compile(
    r"(date|datum|fecha|datetime|timestamp|time|zeit|year|jahr)(utc|s|sec|seconds|ms|min|h|days)?"
)
COUNTER_NAMES = re.compile(r"t|ts|step|period|yr|(day|week|month|quarter|hour|minute|second)s?")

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
_CLOCK = re.compile(
    r"(?:^|(?<=\d)T|,? +)(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?"
    r"(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
#: Dates and times with spaces in them, which whitespace would cut into several cells.
_WITH_CLOCK = r" \d\d?:\d\d[\d:.,+-]*(?: ?[ap]m)?"
_ANY_NAME = f"(?:{'|'.join(_MONTHS)})"
SPACED = re.compile(
    rf"(?<!\S)(?:(?:(?:\d\d? {_ANY_NAME}|{_ANY_NAME}(?: \d\d?,?)?) \d{{4}})(?:{_WITH_CLOCK})?"
    rf"|\d+[-/.]\w+[-/.]\d+{_WITH_CLOCK})(?!\S)",
    re.IGNORECASE,
)
#: Two-digit years below this are in the 2000s, as in POSIX.
_PIVOT = 69


def is_time_name(name: str) -> bool:
    """Tell whether a column's name may mean time."""
    key = column_key(name)
    return bool(TIME_NAMES.fullmatch(key) or COUNTER_NAMES.fullmatch(key))


def _fields(date: str) -> dict[str, str] | None:
    return next((found.groupdict() for form in _DATES if (found := form.fullmatch(date))), None)


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day or a duration, with no date."""
    return _CLOCK.match(cell) is not None


def is_time(cell: str) -> bool:
    """Tell whether a cell has the form of a date, a time of day or both."""
    clock = _CLOCK.search(cell)
    date = cell[: clock.start()] if clock else cell
    return bool(clock and not date) or _fields(date) is not None


def _day_comes_first(dates: dict[str, dict[str, str]]) -> bool:
    """Tell the order of day and month from the dates that can be read in only one way."""
    pairs = {k: (int(v["first"]), int(v["second"])) for k, v in dates.items() if "first" in v}
    if not pairs:
        return False
    if all(len(dates[date]["year"]) == 2 for date in pairs):
        ymd = [(*pair, int(dates[date]["year"])) for date, pair in pairs.items()]
        if ymd == sorted(ymd) and all(month <= 12 and 0 < day <= 31 for _, month, day in ymd):
            date = next(iter(pairs))
            mark = re.sub(r"[\w ]", "", date)[-1]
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


def _iso_date(fields: dict[str, str], dayfirst: bool) -> str:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 2000 if year < _PIVOT else 1900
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
    hour, minute, second, half, zone = clock.groups("")
    if half:
        hour = str(int(hour) % 12 + 12 * (half.lower() == "pm"))
    return (
        f"{hour:0>2}:{minute}:{second.replace(',', '.') or '00'}{'Z' if zone.isalpha() else zone}"
    )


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


def read_times(cells: Sequence[str], at: Callable[[int], str], dayfirst: bool | None) -> pd.Index:
    """Read dates, in UTC if they have zones, or else durations. ``at(row)`` names a cell."""
    if is_clock(cells[0]):
        found = map(_CLOCK.match, cells)
        spans = [_iso_clock(clock) if clock and not clock[5] else "?" for clock in found]
        return _checked(pd.to_timedelta(spans, errors="coerce"), cells, at, "a time like 12:30:00")

    days, clocks, zoned = [], [], None
    dates: dict[str, str] = {}
    fields = {}
    for row, cell in enumerate(cells):
        clock = _CLOCK.search(cell) if ":" in cell else None
        date = cell[: clock.start()] if clock else cell
        if date not in dates:
            parts = _fields(date)
            if parts is None or "unclear" in parts:
                fault = "may give a day or a year" if parts else "is not a date"
                example = f"%b{date[-3]}%y" if parts else "%Y-%m-%d"
                message = f"{at(row)}: {cell!r} {fault}. Write dates as 2020-01-31."
                raise UnsettledError(message, "date_format", *[example] * bool(parts))
            dates[date], fields[date] = date, parts
        has_zone = bool(clock and clock[5])
        if zoned not in (None, has_zone):
            raise UnsettledError(
                f"{at(row)}: only one of {cells[0]!r} and {cell!r} has a time zone. Give all "
                "times one, or none."
            )
        zoned = has_zone
        days.append(dates[date])
        clocks.append(_iso_clock(clock) if clock else "00:00:00")
    try:
        dayfirst = _day_comes_first(fields) if dayfirst is None else dayfirst
    except UnsettledError as error:
        raise error.at(at(0)) from None
    iso = {date: _iso_date(parts, dayfirst) for date, parts in fields.items()}
    for row, date in enumerate(days):
        clocks[row] = f"{iso[date]}T{clocks[row]}"
    times = pd.to_datetime(clocks, format="ISO8601", errors="coerce", utc=True)
    return _checked(times, cells, at, "a date that exists")
