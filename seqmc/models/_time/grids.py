"""The spacing of a time index.

A model takes one step per row, so rows must be evenly spaced unless it asks for ``dt``. A `Grid`
says how they are spaced: by a constant, by calendar months, by business days, or by another of
pandas' offsets.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas import offsets

from seqmc.models._time import dates
from seqmc.models._time.calendar import NO_CALENDAR, Calendar
from seqmc.models._time.times import elapsed, is_clock, shown

#: The share of a step by which times may be off their grid, through rounding or summer time.
_JITTER = 0.1
#: Days by which monthly dates may wander, as the last business day of a month does.
_WANDER = 4
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
#: Fewer times than this may keep to a rare calendar by chance.
_FEWEST = 5
#: The times by which an offset is ruled out before all are tried.
_GLANCE = 12


@dataclass(frozen=True)
class Grid:
    """Even steps on which the times of an index lie.

    Attributes
    ----------
    time : pandas.Index
        The times.
    positions : ndarray of int
        The step of each, from 0.
    step : str
        What a step is, in words.
    after : callable
        ``after(times, counts)`` gives the times that many steps later.
    """

    time: pd.Index
    positions: NDArray[np.int64]
    step: str
    after: Callable[[NDArray[Any], NDArray[np.int64]], NDArray[Any]]

    @property
    def skipped(self) -> int:
        """The number of steps that have no time."""
        return int(self.positions[-1]) + 1 - len(self.time)

    def first_gap(self) -> str:
        """Say where the first steps are skipped."""
        row = int(np.argmax(np.diff(self.positions) > 1))
        return f"between {shown(self.time[row])} and {shown(self.time[row + 1])}"

    def filled(self) -> pd.Index:
        """Return the times of all steps."""
        steps = np.arange(self.positions[-1] + 1)
        last = np.searchsorted(self.positions, steps, side="right") - 1
        times = self._later(self.time.to_numpy()[last], steps - self.positions[last])
        times[self.positions] = self.time.to_numpy()
        return pd.Index(times, name=self.time.name)

    def continued(self, steps: int) -> pd.Index:
        """Return the times of the next steps."""
        last = np.repeat(self.time.to_numpy()[-1], steps)
        return pd.Index(self._later(last, np.arange(1, steps + 1)), name=self.time.name)

    def _later(self, times: NDArray[Any], counts: NDArray[np.int64]) -> NDArray[Any]:
        later = self.after(times, counts)
        return later if times.dtype.kind in "iu" else later.astype(times.dtype)


def _count_steps(gaps: NDArray[Any]) -> tuple[NDArray[np.int64], float] | None:
    """Return positions and the step, if most gaps are one step and the rest whole multiples."""
    gaps = gaps.astype(np.float64)
    single = gaps < (1 + 3 * _JITTER) * gaps.min()
    step = float(gaps[single].mean())
    counts = np.rint(gaps / step)
    if 2 * single.sum() < len(gaps) or np.abs(gaps / step - counts).max() > _JITTER:
        return None
    if counts.sum() >= 2**62:
        return None
    return np.concatenate([[0], np.cumsum(counts.astype(np.int64))]), step


def _constant(time: pd.Index) -> Grid | None:
    gaps = np.diff(time.to_numpy())
    if (found := _count_steps(gaps)) is None:
        return None
    positions, step = found
    if time.dtype.kind == "f":
        return Grid(time, positions, f"{step:g}", lambda times, counts: times + counts * step)
    single = np.sort(gaps[np.diff(positions) == 1])
    whole = single[len(single) // 2]
    if time.dtype.kind in "iu":
        return Grid(time, positions, str(whole), lambda x, n: x.astype(np.int64) + n * int(whole))
    words = shown(pd.Timedelta(whole)).removeprefix("0 days ").replace("1 days", "1 day")
    return Grid(time, positions, words, lambda times, counts: times + counts * whole)


def _business_days(time: pd.Index, days: NDArray[Any], hour: Any) -> Grid | None:
    if not np.is_busday(days).all():
        return None
    found = _count_steps(np.busday_count(days[:-1], days[1:]))
    if found is None or found[1] != 1:
        return None

    def after(times: NDArray[Any], counts: NDArray[np.int64]) -> NDArray[Any]:
        later: NDArray[Any] = np.busday_offset(_nearest_days(times - hour), counts) + hour
        return later

    return Grid(time, found[0], "1 business day", after)


def _months(time: pd.Index, days: NDArray[Any], hour: Any) -> Grid | None:
    months = days.astype("datetime64[M]")
    gaps = np.diff(months).astype(np.int64)
    into, left = (days - months).astype(int), (months + _MONTH - days).astype(int)
    if gaps.min() < 1 or min(np.ptp(into), np.ptp(left)) > _WANDER:
        return None
    found = _count_steps(gaps)
    if found is None or (gaps % gaps.min()).any():
        return None
    step, from_end = int(gaps.min()), np.ptp(left) <= np.ptp(into) and left.min() <= _WANDER

    def after(times: NDArray[Any], counts: NDArray[np.int64]) -> NDArray[Any]:
        month = _nearest_days(times - hour).astype("datetime64[M]") + counts * step * _MONTH
        day = (
            month + _MONTH - left.min() * _DAY if from_end else month + int(np.median(into)) * _DAY
        )
        later: NDArray[Any] = np.minimum(day, month + _MONTH - _DAY) + hour
        return later

    return Grid(time, found[0], f"{step} month{'s' * (step > 1)}", after)


def _nearest_days(times: NDArray[Any]) -> NDArray[Any]:
    return (times + np.timedelta64(12, "h")).astype("datetime64[D]")


def _local_days(time: pd.Index) -> Iterator[tuple[NDArray[Any], Any]]:
    """Yield the days that dates may stand for, and their time of day, if they all have one."""
    times = time.to_numpy()
    hour = times[0] - times[0].astype("datetime64[D]")
    days = _nearest_days(times - hour)
    if (np.diff(days) < _DAY).any() or np.abs((times - hour - days) / _DAY).max() > _JITTER:
        return
    # Local midnight may fall on the day before in UTC, and a local evening on the day after.
    for shift in (0, 1, -1) if hour else (0,):
        yield days + shift * _DAY, hour - shift * _DAY


def _by_offset(time: pd.Index, positions: NDArray[np.int64], offset: Any) -> Grid:
    def after(times: NDArray[Any], counts: NDArray[np.int64]) -> NDArray[Any]:
        # One step at a time, as pd.date_range goes: a month on from 31 January is not undone.
        paths: dict[Any, list[Any]] = {}
        later = []
        for start, count in zip(pd.Index(times), counts, strict=True):
            path = paths.setdefault(start, [start])
            while len(path) <= count:
                path.append(path[-1] + offset)
            later.append(path[count])
        return np.asarray(pd.Index(later))

    return Grid(time, positions, f"the frequency {offset.freqstr!r}", after)


def _is_exact(grid: Grid) -> bool:
    """Tell whether a grid's steps lead to its very times, and not only near them."""
    times = grid.time.to_numpy()
    return bool((grid.after(times[:-1], np.diff(grid.positions)) == times[1:]).all())


def _monthly_offsets(time: pd.DatetimeIndex) -> list[Any]:
    months = int(np.diff(time.year * 12 + time.month).min())
    if months < 1:
        return []
    found = [offsets.BusinessMonthEnd(months), offsets.BusinessMonthBegin(months)]
    if len(time) >= _FEWEST:
        week, weekday = min((time[0].day - 1) // 7, 3), time[0].weekday()
        found.append(offsets.LastWeekOfMonth(months, weekday=weekday))
        found.append(offsets.WeekOfMonth(months, week=week, weekday=weekday))
    return found


def _finer_offsets(time: pd.DatetimeIndex) -> list[Any]:
    if len(time) < _FEWEST:
        return []
    days = max(int(np.busday_count(time[0].date(), time[1].date())), 1)
    halves = [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    return [*halves, offsets.BusinessDay(days), offsets.BusinessHour()]


def _offset_grids(time: pd.DatetimeIndex) -> Iterator[Grid]:
    """Yield the grids of pandas' offsets that have all the times. Only months may be skipped."""
    monthly = _monthly_offsets(time)
    for offset in monthly or _finer_offsets(time):
        if not all(map(offset.is_on_offset, time[:_GLANCE])):
            continue
        if not monthly and any(each + offset != time[k + 1] for k, each in enumerate(time[:4])):
            continue
        positions = pd.date_range(time[0], time[-1], freq=offset).get_indexer(time)
        single = np.diff(positions) == 1
        if positions.min() >= 0 and single.mean() >= (0.5 if monthly else 1):
            yield _by_offset(time, positions, offset)


def _fewest_skipped(*grids: Grid | None) -> Grid | None:
    return min(filter(None, grids), key=lambda grid: grid.skipped, default=None)


def _inferred(time: pd.Index) -> Grid | None:
    """Return the grid that the times alone suggest."""
    constant = _constant(time)
    if not isinstance(time, pd.DatetimeIndex):
        return constant
    # A tie goes to the constant step if that is exact, and the dates keep to no day of a month.
    gaps = np.diff(time.to_numpy())
    anchored = time.day.nunique() == 1 or time.is_month_end.all()
    days = list(_local_days(time))
    months = [_months(time, *each) for each in days]
    if (gaps == gaps[0]).all() and not anchored:
        return _fewest_skipped(constant, *months)
    best = _fewest_skipped(*months, constant, *(_business_days(time, *each) for each in days))
    if best is None or not _is_exact(best):
        return _fewest_skipped(*_offset_grids(time), best)
    return _fewest_skipped(best, *_offset_grids(time)) if best.skipped else best


def _on_the_wall(time: pd.Index, calendar: Calendar) -> tuple[pd.Index, bool]:
    """Return the times as local clocks showed them, and whether they keep to one time of day."""
    local = pd.DatetimeIndex(calendar.local(time.to_numpy()))
    # On a day without midnight, say, the day's first moment stands for it.
    usual = local.normalize() + (local - local.normalize()).value_counts().index[0]
    daily = bool((calendar.universal(usual.to_numpy()) == time.to_numpy()).all())
    return usual if daily else local, daily


def _zoned(grid: Grid | None, time: pd.Index, calendar: Calendar) -> Grid | None:
    """Turn a grid of local times into one of ``time``, the same times in UTC."""
    if grid is None:
        return None
    local, after = grid.time.to_numpy(), grid.after

    def later(times: NDArray[Any], counts: NDArray[np.int64]) -> NDArray[Any]:
        rows = time.get_indexer(pd.Index(times))
        starts = np.where(rows < 0, calendar.local(times), local[rows])
        return calendar.universal(after(starts, counts))

    return replace(grid, time=time, after=later)


def _declared(time: pd.Index, calendar: Calendar) -> Grid | None:
    """Return the grid of the frequency that the index had, unless steps were since taken out."""
    grid: Grid | None
    steps = np.arange(len(time))
    if calendar.zone is None or calendar.is_absolute:
        grid = _by_offset(time, steps, calendar.offset)
    else:
        local = _on_the_wall(time, calendar)[0]
        grid = _zoned(_by_offset(local, steps, calendar.offset), time, calendar)
    last = time.to_numpy()[-2:]
    return grid if grid and grid.after(last[:1], steps[: len(last)][-1:])[0] == last[-1] else None


def find_grid(time: pd.Index, calendar: Calendar = NO_CALENDAR) -> Grid | None:
    """Return the grid of sorted times that skips the fewest steps, or None if they have none."""
    dated = time.dtype.kind in "mM"
    if dated and calendar.offset is not None and (grid := _declared(time, calendar)):
        return grid
    if len(time) < 2 or not is_clock(time):
        return None
    if calendar.zone is None or time.dtype.kind != "M":
        return _inferred(time)
    local, daily = _on_the_wall(time, calendar)
    ordered = local.is_unique and local.is_monotonic_increasing
    by_clocks = _zoned(_inferred(local), time, calendar) if ordered else None
    if daily and ordered:
        return by_clocks
    # Hours are lengths of time, but shifts and office hours go by the clocks.
    absolute = _inferred(time)
    if absolute and _is_exact(absolute):
        return _fewest_skipped(absolute, by_clocks)
    return _fewest_skipped(by_clocks, absolute)


def unevenness(time: pd.Index, calendar: Calendar = NO_CALENDAR) -> str | None:
    """Return a warning if a model that takes one step per row would misread these times."""
    if not is_clock(time):
        if not (dates.is_time(str(time[0])) or re.match(r"\d+[-/.]\w+[-/.]\d+", str(time[0]))):
            return None
        return (
            f"The times are text, such as {time[0]!r}, so their order and spacing were not "
            "checked. Convert them with pd.to_datetime(..., format=...), or read the file with "
            "sq.read_series."
        )
    if len(time) < 3 or ((grid := find_grid(time, calendar)) and not grid.skipped):
        return None
    gaps = elapsed(time)[1:]
    row, unit = int(np.argmax(gaps)), {"M": " days", "m": " s"}.get(time.dtype.kind, "")
    return (
        f"The times are unevenly spaced, from {gaps.min():g} to {gaps[row]:g}{unit} apart (most "
        f"after {shown(time[row])}), but the model takes one equal step per row. Give its "
        "transition() the argument dt, the time since the last step."
    )
