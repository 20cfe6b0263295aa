"""What an index knows besides its times: their zone, and the frequency that made them.

A result holds times in UTC and without a frequency, so it keeps a `Calendar` in its attributes.
"""

from __future__ import annotations

import datetime as dt
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas import offsets


def _zone_name(zone: Any) -> str | None:
    """Name a zone of zoneinfo, pytz or dateutil, or a fixed offset, as pandas reads it back."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    return f"dateutil/{file}" if file else None


def _between_starts(time: pd.PeriodIndex) -> Any:
    """Return the offset from the start of each period to the next, if they follow on."""
    if (np.diff(time.asi8) != time.freq.n).any():
        return None
    if isinstance(time.freq, offsets.Week):
        return offsets.Week(time.freq.n)
    months = {offsets.MonthEnd: 1, offsets.QuarterEnd: 3, offsets.YearEnd: 12}.get(type(time.freq))
    return offsets.MonthBegin(months * time.freq.n) if months else time.freq


def _plain(value: Any) -> Any:
    """Write an argument of an offset as JSON can hold it."""
    if isinstance(value, dt.time):
        return f"{value:%H:%M}"
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "n"):  # A weekday of dateutil.
        return [value.weekday, value.n]
    return str(value)


def _packed(offset: Any) -> dict[str, Any]:
    """Describe an offset. Its ``freqstr`` would lose holidays and business hours."""
    arguments = dict(offset.kwds)
    if (days := arguments.pop("calendar", None)) is not None:
        arguments |= {"weekmask": days.weekmask.astype(int), "holidays": days.holidays}
    kind = next(each for each in type(offset).__mro__ if hasattr(offsets, each.__name__))
    return {"kind": kind.__name__, "n": offset.n, "normalize": offset.normalize, **arguments}


def _unpacked(kind: str, **arguments: Any) -> Any:
    if "offset" in arguments:
        arguments["offset"] = dt.timedelta(seconds=arguments["offset"])
    if isinstance(arguments.get("weekday"), list):
        from dateutil.relativedelta import weekday

        arguments["weekday"] = weekday(*arguments["weekday"])
    return getattr(offsets, kind)(**arguments)


@dataclass(frozen=True)
class Calendar:
    """The zone of some times and the pandas offset between them, where these are known."""

    zone: str | None = None
    offset: Any = None

    @classmethod
    def of(cls, time: pd.Index) -> Calendar:
        """Take the calendar of an index as the user gave it."""
        if time.dtype == object:
            time = time.infer_objects()
        if isinstance(time, pd.PeriodIndex):
            return cls(None, _between_starts(time))
        return cls(_zone_name(getattr(time, "tz", None)), getattr(time, "freq", None))

    def to_json(self) -> str:
        """Write the calendar for a result's attributes."""
        offset = None if self.offset is None else _packed(self.offset)
        return json.dumps({"zone": self.zone, "offset": offset}, default=_plain)

    @classmethod
    def from_json(cls, text: str | None) -> Calendar:
        """Undo `to_json`. A result without the attribute has an empty calendar."""
        found = json.loads(text or "{}")
        return cls(found.get("zone"), _unpacked(**found["offset"]) if found.get("offset") else None)

    @property
    def is_absolute(self) -> bool:
        """Whether a step is a length of time, which takes no notice of the clocks changing."""
        return isinstance(self.offset, offsets.Tick) and not isinstance(self.offset, offsets.Day)

    def local(self, times: NDArray[Any]) -> NDArray[Any]:
        """Turn times in UTC into what the zone's clocks showed."""
        if self.zone is None:
            return times
        zoned = pd.DatetimeIndex(times, tz="UTC").tz_convert(self.zone)
        return np.asarray(zoned.tz_localize(None))

    def universal(self, times: NDArray[Any]) -> NDArray[Any]:
        """Undo `local`. A time that comes twice is the first; one that never does, the next."""
        if self.zone is None:
            return times
        first = np.ones(len(times), bool)
        zoned = pd.DatetimeIndex(times).tz_localize(self.zone, first, "shift_forward")
        return np.asarray(zoned.tz_convert(None))


NO_CALENDAR = Calendar()
