"""Columns of data and inputs, checked and put on one time index."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.models._inputs.columns import (
    Column,
    Curve,
    common_time,
    refuse_values,
)
from seqmc.models._inputs.labels import Axes
from seqmc.models._program.program import Program
from seqmc.models._time.calendar import NO_CALENDAR, Calendar
from seqmc.models._time.grids import Grid, find_grid, unevenness
from seqmc.models._time.timeline import Timeline
from seqmc.models._time.times import elapsed

#: Gaps are filled up to this many steps in all, or this many times the rows if that is more.
_MOST_FILLED, _MOST_GROWTH = 10_000, 10
INVENTED_DT = (
    "The model takes dt, the time since the last step, but was given no times, so dt was counted "
    "in rows."
)
_INVENTED_TIME = "The model reads the clock, but was given no times, so time was counted in rows."
_GIVE_TIMES = (
    "Give the times in a column or an index called 'time' (to simulate, in a pandas Index as steps)"
)


@dataclass(frozen=True)
class Series:
    """The data and inputs of a run. Time is the first axis of every array.

    ``notes`` are warnings about the times, ``numbered`` says that these may be mere row numbers,
    and ``labels`` are those of the inputs' components. ``curves`` are the interpolated inputs, and
    ``start`` holds the time of the initial states if that is before the first step.
    """

    time: pd.Index
    observed: dict[str, NDArray[np.float64]]
    inputs: dict[str, NDArray[np.float64]]
    notes: tuple[str, ...] = ()
    calendar: Calendar = NO_CALENDAR
    numbered: bool = False
    labels: Mapping[str, Axes] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    start: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.time)

    def lagged(self, program: Program) -> dict[str, NDArray[np.float64]]:
        """Return the inputs that come from earlier steps, at each step and after the last."""
        columns = self.observed | self.inputs
        return {name: each.along(columns[each.observed]) for name, each in program.lagged.items()}

    def head(self, steps: int) -> Series:
        """Return the first steps."""
        return replace(
            self,
            time=self.time[:steps],
            observed={name: values[:steps] for name, values in self.observed.items()},
            inputs={name: values[:steps] for name, values in self.inputs.items()},
        )


def make_series(
    program: Program,
    observed: Mapping[str, Column],
    inputs: Mapping[str, Column],
    timeline: Timeline | None = None,
    *,
    as_is: bool = False,
) -> Series:
    """Check columns against the model and join them. Unless ``as_is``, heed the times' spacing.

    `clock.complete` then adds the inputs that follow from them.
    """
    timeline = timeline or common_time({**observed, **inputs}, as_is=as_is)
    time, arrays = timeline.index, {}
    for name, column in observed.items():
        variable, values = program.observation.variables[name], column.values
        if values.size == len(time) and np.prod(variable.shape) == 1:
            values = values.reshape(len(time), *variable.shape)
        if values.shape[1:] != variable.shape:
            raise DataError(
                f"{name!r} has shape {values.shape}, but observation() declares shape "
                f"{variable.shape} for one step, so it should be {('time', *variable.shape)}."
            )
        refuse_values(
            name, values, np.isinf(values), time, "Data cannot be infinite; NaN is missing."
        )
        if variable.discrete:
            advice = "Its distribution is discrete, so it needs whole numbers."
            refuse_values(name, values, values > np.floor(values), time, advice)
        arrays[name] = values
    labels = {name: column.axes for name, column in inputs.items() if column.values.ndim > 1}
    curves = {name: column for name, column in inputs.items() if isinstance(column, Curve)}
    inputs = {name: column for name, column in inputs.items() if name not in curves}
    for name, column in inputs.items():
        advice = "An input must be finite at every step."
        refuse_values(name, column.values, ~np.isfinite(column.values), time, advice)
    known = {name: column.values for name, column in inputs.items()}
    series = Series(time, arrays, known, (), timeline.calendar, timeline.numbered, labels, curves)
    if program.timed:
        notes = (
            (f"{INVENTED_DT} {_GIVE_TIMES}, or supply dt in inputs=.",) if timeline.numbered else ()
        )
        return replace(series, inputs=known | {"dt": elapsed(time)}, notes=notes)
    if timeline.numbered and (curves or "time" in program.own):
        series = replace(series, notes=(f"{_INVENTED_TIME} {_GIVE_TIMES}.",))
    return series if as_is or "dt" in known else evenly_spaced(series)


def with_lagged(program: Program, series: Series) -> Series:
    """Add the inputs that come from the earlier steps."""
    if not series.observed or not program.lagged:
        return series
    for name in (each.observed for each in program.lagged.values() if not each.hidden):
        advice = "The model's later steps depend on it, so it cannot be missing."
        refuse_values(
            name, series.observed[name], np.isnan(series.observed[name]), series.time, advice
        )
    earlier = {name: values[:-1] for name, values in series.lagged(program).items()}
    return replace(series, inputs=series.inputs | earlier)


def evenly_spaced(series: Series) -> Series:
    """Make the steps that a regular index skips into missing data, with a note that says so."""
    if isinstance(series.time, pd.RangeIndex):
        return series
    grid = find_grid(series.time, series.calendar)
    if grid is None:
        note = unevenness(series.time, series.calendar)
        return replace(series, notes=(note,)) if note else series
    return filled(series, grid)


def filled(series: Series, grid: Grid) -> Series:
    """Add the steps of a series' grid that have no row."""
    if not grid.skipped:
        return series
    found = f"The times skip {grid.skipped:,} step(s) of {grid.step}, first {grid.first_gap()}"
    advice = "To take the rows as they are, give the model's transition() the argument dt, the "
    advice += "time since the last step; or drop the times, whether index or column, which closes "
    advice += "the gaps up."
    if series.inputs:
        raise DataError(
            f"{found}, where the input {next(iter(series.inputs))!r} is not known. Add those rows, "
            f"with their inputs and with NaN for the data. {advice}"
        )
    steps = len(series) + grid.skipped
    if steps > max(_MOST_FILLED, _MOST_GROWTH * len(series)):
        raise DataError(f"{found}: too many to fill in for {len(series)} rows. {advice}")
    observed = {}
    for name, values in series.observed.items():
        observed[name] = np.full((steps, *values.shape[1:]), np.nan)
        observed[name][grid.positions] = values
    note = f"{found}. They were added as steps without data. {advice}"
    return replace(series, time=grid.filled(), observed=observed, notes=(note,))
