"""One update of a stream, read as it would be within the whole series."""

from __future__ import annotations

import dataclasses
import json
from collections import UserDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._errors import DataError, ModelError
from seqmc.inference._base.problem import Problem, bind, on_clock
from seqmc.inference._calls.stream_times import recent, time_since
from seqmc.inference._method.fitting import Floats
from seqmc.io._storage.checkpoints import (
    Tree,
)
from seqmc.models._inputs import labels as _labels
from seqmc.models._inputs import series as _series
from seqmc.models._inputs.clock import is_clocked, read_start
from seqmc.models._inputs.columns import Curve, read_inputs, read_observed, to_column, to_input
from seqmc.models._inputs.interpolated import Interpolated
from seqmc.models._inputs.params import read_params
from seqmc.models._inputs.series import Series
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import feedback, missing
from seqmc.models._program.program import Program
from seqmc.models._time.calendar import Calendar
from seqmc.models._time.headers import match_columns
from seqmc.models._time.timeline import Timeline


def _one_step(values: Any, names: Any, needed: Any = ()) -> Any:
    """Give the values of one step a time axis.

    A row of a table may hold other columns too, and spell those that are ``needed`` in its own way.
    """
    if names and isinstance(values, pd.DataFrame) and len(values) == 1:
        values = values.astype(object).iloc[0]
    if isinstance(values, pd.Series):
        found = {k: k for k in names if k in values.index} | match_columns(needed, values.index)
        if found:
            return UserDict({k: _one_step(values[column], ()) for k, column in found.items()})
    elif isinstance(values, Mapping) and not isinstance(values, dict):
        values = {name: values[name] for name in names if name in values}
    if isinstance(values, Interpolated):
        return values
    if isinstance(values, dict):
        return {name: _one_step(value, ()) for name, value in values.items()}
    if isinstance(values, pd.Series | pd.DataFrame | xr.DataArray) and values.ndim:
        values = _labels.with_time_axis(values)
        return dict.fromkeys(names, values) if len(names) == 1 else values
    return np.asanyarray(values)[None]


@dataclass
class Reader:
    """Reads each update in the light of the earlier ones."""

    model: StateSpaceModel
    params: Any
    #: The interpolated inputs that serve every update, and the start as the user gave it.
    curves: dict[str, Interpolated]
    start: Any
    #: The last update that was taken, which has the labels, the start and the interpolated inputs.
    latest: Series = dataclasses.field(default_factory=lambda: Series(pd.RangeIndex(0), {}, {}))

    def read(
        self, data: Any, inputs: Any, times: list[Any], before: Problem | None, table: Floats
    ) -> Problem:
        """Check the values at the last of some recent ``times``, after the rows of ``table``.

        The binding covers the earlier steps too.
        """
        t, labels = len(table), self.latest.labels
        if before and before.program.shared.changed():
            raise ModelError(
                "A pytensor.shared variable of the model has changed since the last update. For a "
                "value that changes over time, take an argument and give it in update's inputs."
            )
        program, columns = read_inputs(self.model, self._inputs(inputs, before))
        if before and program.supplied.keys() != before.program.supplied.keys():
            raise DataError("Every update must have the same inputs as the first.")
        values = _one_step(data, program.observation.random, program.observation.random)
        values = _labels.all_as_before(values, labels, "earlier updates")
        observed = read_observed(program, values)
        series = _series.make_series(program, observed, columns, Timeline(pd.RangeIndex(t, t + 1)))
        # The first labels that a variable comes with fix the order of its components.
        if axes := {k: v.axes for k, v in (observed | columns).items() if v.values.ndim > 1}:
            series = dataclasses.replace(series, labels={k: labels.get(k) or axes[k] for k in axes})
        if program.timed:
            series.inputs["dt"][0] = time_since(times[:-1], times[-1])
        program, series = self._on_clock(program, series, times, before)
        gaps = missing.find_gaps(program.observation, series.observed)
        if before is None:
            fixed = read_params(program, self.params)
            return Problem(self.model, bind(program, fixed, gaps), series, fixed)
        for name, lagged in program.lagged.items():
            rows = before.binding.data.split(table[max(len(table) - lagged.shape[0], 0) :])
            series.inputs[name][0] = lagged.along(rows[lagged.observed])[-1]
        program = feedback.with_gaps(program) if before.program.has_gaps else program
        binding = bind(program, before.fixed, gaps | before.binding.gaps)
        return Problem(self.model, binding, series, before.fixed)

    def _inputs(self, inputs: Any, before: Problem | None) -> Any:
        """Return an update's inputs, with the types that they had before."""
        model = self.model
        given = {} if inputs is None else _one_step(inputs, model._arguments, model._required)
        if self.curves and isinstance(given, dict | UserDict):
            given = given | {k: v for k, v in self.curves.items() if k not in given}
        given = _labels.all_as_before(given, self.latest.labels, "earlier updates")
        if before is None:
            return given
        curves = before.program.stepping.curves if before.program.stepping else ()
        for name, spec in before.program.supplied.items():
            if name in given and (name in curves) != isinstance(given[name], Interpolated):
                raise DataError(f"{name!r} must be a sq.Interpolated in every update, or in none.")
            if name not in given or (name not in curves and given[name].shape[1:] != spec.shape):
                raise DataError(f"This update needs the input {name!r}, with shape {spec.shape}.")
            if name not in curves and not spec.discrete:
                column = to_column(name, given[name])
                given[name] = given[name].astype(np.float64) if column.axes else column.values
        return given

    def _on_clock(
        self, program: Program, series: Series, times: list[Any], before: Problem | None
    ) -> tuple[Program, Series]:
        start = self.latest.start if before else self.start
        if not is_clocked(program, series, start):
            return on_clock(self.model, program, series, None)
        index, zone = recent(times), Calendar.of(pd.Index(times[-1:])).zone
        series = dataclasses.replace(series, time=index[-1:], calendar=Calendar(zone))
        if before is None:
            return on_clock(self.model, program, series, start)
        stepping = before.program.stepping
        series, least = dataclasses.replace(series, start=start), stepping.room if stepping else 1
        return on_clock(self.model, program, series, None, last=index[-2:-1], least=least)

    def restored(self, saved: Tree, program: Program, first: Any) -> Series:
        """Return what a checkpoint and this reader know of the last update. ``first`` is a time."""
        series = Series(recent([first]), {}, {}, labels=json.loads(saved.get("labels", "{}")))
        given = {k: to_input(k, v, program.coords) for k, v in self.curves.items()}
        curves = {k: v for k, v in given.items() if k in program.inputs and isinstance(v, Curve)}
        start = None if saved.get("start") is None else read_start(saved["start"], series)
        return dataclasses.replace(series, curves=curves, start=start)
