"""Put a series on its model's clock: cut each interval into sub-steps, and interpolate inputs."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc import _memory
from seqmc._errors import DataError, ModelError
from seqmc.models._inputs.columns import Curve, label
from seqmc.models._inputs.series import Series, with_lagged
from seqmc.models._program import feedback
from seqmc.models._program.program import Program, Stepping
from seqmc.models._program.stepping import BEGINNING, COUNT, LENGTH, along, stepped
from seqmc.models._time.times import elapsed, is_clock, plain_index, shown

Floats = NDArray[np.float64]
#: The share of a sub-step by which rounded times may be off.
_ROUNDING = 1e-4
#: The most sub-steps between two observations.
MOST_SUB_STEPS = 100_000
_KINDS = {"M": ("dates", "days"), "m": ("durations", "seconds")}
_UNITS = {"M": np.timedelta64(1, "D"), "m": np.timedelta64(1, "s")}


def _kind(time: pd.Index) -> str:
    return _KINDS.get(time.dtype.kind, ("numbers",))[0] if is_clock(time) else "labels"


def _reading(time: pd.Index) -> Floats:
    """Return times as numbers: days since 1970 for dates, and seconds for durations."""
    values, kind = time.to_numpy(), time.dtype.kind
    if kind == "M":
        values = values - np.datetime64(0, "D")
    return np.asarray(values / _UNITS.get(kind, 1), dtype=np.float64)


def _as_time(reading: float, like: pd.Index) -> str:
    if like.dtype.kind == "M":
        return shown(pd.Timestamp(reading, unit="D").round("s"))
    return str(pd.Timedelta(reading, "s")) if like.dtype.kind == "m" else f"{reading:.12g}"


def needs_times(program: Program, series: Series) -> bool:
    """Tell whether a model reads the clock itself, and not only the time since the last step."""
    return "time" in program.own or bool(series.curves)


def is_clocked(program: Program, series: Series, start: Any = None) -> bool:
    """Tell whether a step is more than one call of ``transition`` on the row as it stands."""
    return start is not None or needs_times(program, series) or program.is_continuous


def read_start(start: Any, series: Series) -> pd.Index:
    """Return ``start`` as an index of one time, of the same kind as those of the series."""
    time, kind = series.time, series.time.dtype.kind
    try:
        if isinstance(start, bool) or (kind in _UNITS and isinstance(start, Real)):
            raise TypeError
        if kind == "M":
            stamp = pd.Timestamp(start.start_time if isinstance(start, pd.Period) else start)
            if stamp.tz is None and series.calendar.zone:
                stamp = stamp.tz_localize(series.calendar.zone)
            found = plain_index(pd.Index([stamp]))
        else:
            found = pd.Index([pd.Timedelta(start) if kind == "m" else float(start)])
        if found.hasnans or not np.isfinite(_reading(found)[0]):
            raise ValueError
    except (TypeError, ValueError):
        raise DataError(
            f"start must be a time like those of the data, which are {_kind(time)} such as "
            f"{shown(time[0])}; got {start!r}."
        ) from None
    # A start computed from rounded times may miss the first of them by their last digit.
    if found[0] > time[0] and not math.isclose(*_reading(found.append(time[:1])), rel_tol=1e-13):
        raise DataError(
            f"start is {shown(found[0])}, after the first observation at {shown(time[0])}. It is "
            "the time of initial(), so make it earlier or drop the data before it."
        )
    return found


def write_start(start: pd.Index) -> str | float:
    """Return what a result records of a start, in a form that `read_start` takes."""
    kind = start.dtype.kind
    return f"{start[0].isoformat()}Z" if kind == "M" else str(start[0]) if kind == "m" else start[0]


def _longest(max_step: Any, time: pd.Index) -> float:
    if not isinstance(max_step, timedelta | np.timedelta64):
        return float(max_step)
    if time.dtype.kind not in _UNITS:
        raise DataError(
            f"max_step is the duration {max_step}, but the times are {_kind(time)}. Give it as a "
            "number in their unit."
        )
    return float(pd.Timedelta(max_step) / _UNITS[time.dtype.kind])


def _count(program: Program, series: Series, intervals: Floats) -> NDArray[np.int64]:
    """Return the fewest equal sub-steps that are short enough, for each step."""
    if program.max_step is None:
        return (intervals > 0).astype(np.int64)
    longest = _longest(program.max_step, series.time)
    counts = np.ceil(intervals / (longest * (1 + _ROUNDING)))
    if counts.max() > MOST_SUB_STEPS:
        step, unit = (
            int(counts.argmax()),
            _KINDS.get(series.time.dtype.kind, (0, "the same unit"))[1],
        )
        raise DataError(
            f"The interval of {intervals[step]:g} before {label(series.time, step)} would take "
            f"{counts[step]:,.0f} sub-steps of max_step={longest:g}, and the most is "
            f"{MOST_SUB_STEPS:,}. The times are {_kind(series.time)}, so max_step must be in "
            f"{unit}."
        )
    return counts.astype(np.int64)


def _interpolate(name: str, curve: Curve, like: pd.Index, at: Floats, slack: Floats) -> Floats:
    if _kind(curve.time) != _kind(like):
        raise DataError(
            f"The times of the interpolated input {name!r} are {_kind(curve.time)}, but those of "
            f"the data are {_kind(like)}. Put both on one clock."
        )
    knots, slack = _reading(curve.time), slack + 4 * np.spacing(np.abs(at))
    if (outside := (at < knots[0] - slack) | (at > knots[-1] + slack)).any():
        raise DataError(
            f"The interpolated input {name!r} runs from {shown(curve.time[0])} to "
            f"{shown(curve.time[-1])}, which does not cover the time "
            f"{_as_time(float(at[outside].flat[0]), like)}. Extend it, from the start to "
            "the last step."
        )
    if curve.method == "previous":
        return curve.values[np.maximum(np.searchsorted(knots, at + slack, side="right") - 1, 0)]
    columns = [np.interp(at, knots, each) for each in curve.values.reshape(len(knots), -1).T]
    return np.stack(columns, axis=-1).reshape(*at.shape, *curve.values.shape[1:])


def _intervals(program: Program, series: Series, before: pd.Index | None, exact: bool) -> Floats:
    """Return the time that each step takes. ``exact``: a supplied ``dt`` must be just that."""
    time, given = series.time, None if program.timed else series.inputs.get("dt")
    spacing = None
    if exact or (given is None and program.max_step is not None):
        if not is_clock(time):
            raise DataError(
                f"The model runs on a clock, but the times are labels such as {time[0]!r}. Index "
                "the data by numbers or dates."
            )
        spacing = elapsed(time) if before is None else elapsed(before.append(time))[1:].clip(0)
    if given is None:
        return (
            np.where(np.arange(len(time)) | (before is not None), 1.0, 0.0)
            if spacing is None
            else spacing
        )
    if given.ndim != 1:
        raise DataError(
            f"The input 'dt' must be one number for each step; got shape {given.shape}."
        )
    given = np.concatenate([given[:1] * (before is not None), given[1:]])
    wrong = given < 0 if spacing is None else ~np.isclose(given, spacing, rtol=_ROUNDING, atol=0)
    if (wrong := wrong | ((given == 0) & (np.arange(len(time)) > 0))).any():
        step = int(wrong.argmax())
        rule = (
            "positive"
            if spacing is None
            else f"{spacing[step]:g}, as the times say; or leave it out"
        )
        raise DataError(
            f"The input 'dt' is {given[step]:g} at {label(time, step)}. It must be {rule}."
        )
    return given


def _check_one_step(series: Series, intervals: Floats) -> None:
    """Refuse a start that is not one step away, for a model whose steps are all alike."""
    others = intervals[1:]
    if len(others) and not 0.85 * others.min() < intervals[0] < 1.15 * others.max():
        raise DataError(
            f"start is {intervals[0]:g} before the first observation, at {shown(series.time[0])}, "
            f"but a step of the data is {np.median(others):g}, and the model takes no dt. Start "
            "one step earlier, begin the data with rows of NaN, or have transition() take dt."
        )


def _on_clock(
    program: Program, series: Series, last: pd.Index | None, least: int
) -> tuple[Program, Series]:
    time, before = series.time, series.start if last is None else last
    exact = needs_times(program, series) or (series.start is not None and last is None)
    intervals = _intervals(program, series, before, exact or program.timed)
    if series.start is not None and last is None and "dt" not in program.inputs:
        _check_one_step(series, intervals)
    counts = _count(program, series, intervals)
    room = max(1 << max(int(counts.max()) - 1, 0).bit_length(), least)
    width = sum(curve.values[0].size for curve in series.curves.values())
    _memory.require(
        (32.0 * len(time) * room * width, "the inputs at every sub-step", "Raise max_step.")
    )
    lengths, ends = (
        intervals / np.maximum(counts, 1),
        _reading(time) if exact else intervals.cumsum(),
    )
    begins = np.concatenate([ends[:1] - intervals[:1], ends[:-1]])
    inputs = series.inputs | {COUNT: counts.astype(float), LENGTH: lengths, BEGINNING: begins}
    inputs |= {"dt": intervals} if program.timed else {}
    inputs |= {"time": ends} if "time" in program.own else {}
    within = np.minimum(np.arange(room if width else 0), np.maximum(counts - 1, 0)[:, None])
    slack = _ROUNDING * np.where(lengths > 0, lengths, lengths.max())
    for name, curve in series.curves.items():
        at = begins[:, None] + within * lengths[:, None]
        inputs[along(name)] = _interpolate(name, curve, time, at, slack[:, None])
        inputs[name] = _interpolate(name, curve, time, ends, slack)
    started = series.start is not None and (last is not None or bool(counts[0]))
    stepping = Stepping(room, started, tuple(sorted(series.curves)))
    return stepped(program, stepping), replace(series, inputs=inputs)


def complete(
    program: Program,
    series: Series,
    start: Any = None,
    *,
    last: pd.Index | None = None,
    least: int = 1,
) -> tuple[Program, Series]:
    """Add the inputs that follow from the times and the data, and return the program for them.

    A series that goes on from earlier steps has the ``last`` of their times, and its own ``start``
    already read. The program has room for at ``least`` so many sub-steps.
    """
    if start is not None:
        if not is_clock(series.time):
            raise DataError(
                f"start needs times, but the data have labels such as {series.time[0]!r}."
            )
        first = read_start(start, series)
        series = replace(series, start=first if first[0] < series.time[0] else None)
    if is_clocked(program, series, series.start):
        program, series = _on_clock(program, series, last, least)
    series = with_lagged(program, series)
    return feedback.for_data(program, series.observed), series


def check_max_step(max_step: Any) -> None:
    """Refuse anything but None, or a positive number or duration."""
    if isinstance(max_step, timedelta | np.timedelta64):
        valid = pd.Timedelta(max_step) > pd.Timedelta(0)
    else:
        valid = isinstance(max_step, Real) and not isinstance(max_step, bool)
        valid = max_step is None or (valid and 0 < max_step < math.inf)
    if not valid:
        raise ModelError(f"max_step must be a positive length of time; got {max_step!r}.")
