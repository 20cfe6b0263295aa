"""Continue a fitted series into the future."""

from __future__ import annotations

import dataclasses
import json
from collections import UserDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, ModelError, warn
from seqmc.inference._base.options import suggests_keywords
from seqmc.inference._base.problem import Problem, bind, on_clock
from seqmc.inference._base.result import Labels
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls import panel_draws
from seqmc.inference._calls.fit_constraints import constraints_of, run_constrained
from seqmc.inference._calls.predictive import steps_alone, without_data
from seqmc.inference._calls.recovered import known_states, posterior_of, problem_of
from seqmc.inference._calls.simulation import run_forward
from seqmc.inference._choice import adapted
from seqmc.inference._method.method import Method
from seqmc.inference._panel.fitted import over_units
from seqmc.inference._panel.results import find_units, is_panel, join_datasets, units_of
from seqmc.models._inputs import labels as _labels
from seqmc.models._inputs.clock import needs_times
from seqmc.models._inputs.series import Series, evenly_spaced, filled
from seqmc.models._inputs.units import make_units
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.feedback import with_gaps
from seqmc.models._time import grids, times
from seqmc.models._time.calendar import Calendar
from seqmc.models._time.headers import match_columns
from seqmc.models._time.timeline import table_timeline

#: How many steps along a calendar the times asked for are sought.
_FARTHEST = 10_000


def _continued(past: pd.Index, calendar: Calendar, steps: int, timed: bool) -> pd.Index:
    """Extend a regular index. Any other gives way to step numbers."""
    if grid := grids.find_grid(past, calendar):
        return grid.continued(steps)
    if timed and not past.equals(pd.RangeIndex(1)):
        raise DataError(
            "The model takes dt or the time, and the data's times have no regular step to "
            "continue. Give the future times as steps, in a pandas Index."
        )
    return pd.RangeIndex(len(past), len(past) + steps, name="time")


def _is_timed(past: Problem) -> bool:
    """Tell whether a fit's ``dt`` is that of its time index, and not the caller's own."""
    time, dt = past.series.time, past.series.inputs["dt"]
    asks = "dt" in past.model._required and times.is_clock(time)
    return asks and np.array_equal(dt[1:], times.elapsed(time)[1:])


def _joined(past: pd.Index, time: pd.Index) -> pd.Index | None:
    """Return the data's times and then the forecast's, if both are on one clock."""
    joined = past.append(time)
    if time.isin(past).any() or (times.is_clock(joined) and time[0] < past[-1]):
        raise DataError(
            f"The forecast's times, from {times.shown(time[0])}, overlap or precede those of "
            f"the data, which end at {times.shown(past[-1])}."
        )
    return joined if times.is_clock(joined) else None


def _steps_along(grid: grids.Grid, time: pd.Index) -> NDArray[np.intp] | None:
    """Count the steps from the end of a grid to each time, if all of them lie on it."""
    count = len(time)
    while (ahead := grid.continued(count))[-1] < time[-1] and count < _FARTHEST:
        count *= 2
    found = ahead.get_indexer(time)
    return found + 1 if found.min() >= 0 else None


def _as_fitted(inputs: Any, fit: Result) -> Any:
    """Put the components of labelled inputs in the order that they had in the fit."""
    if "input_labels" in fit.attrs or not isinstance(inputs, Mapping):
        return _labels.all_as_before(
            inputs, json.loads(fit.attrs.get("input_labels", "{}")), "the fit"
        )
    fitted: Mapping[Any, Any] = groups_of(fit).get("constant_data", {})
    bare = dict(inputs)
    for name, values in inputs.items():
        if name in fitted and fitted[name].ndim > 1 and _labels.axes_of(values):
            warn(
                f"The fit does not record the labels of {name!r}, so its components were taken by "
                "position. Check their order and pass a bare array, or fit again."
            )
            bare[name] = _labels.unlabelled(values)
    return bare if isinstance(inputs, dict) else UserDict(bare)


def _with_curves(inputs: Any, past: Problem, fit: Result) -> Any:
    """Add the fit's interpolated inputs, unless others are given. They may reach far enough."""
    if not past.series.curves or not isinstance(inputs, Mapping | pd.DataFrame | None):
        return inputs
    stored = {name: groups_of(fit)["constant_data"][name] for name in past.series.curves}
    if isinstance(inputs, pd.DataFrame):
        index, names = table_timeline(inputs, past.program.supplied)[0].index, past.program.supplied
        inputs = {k: inputs[v].set_axis(index) for k, v in match_columns(names, inputs).items()}
    return UserDict(stored | dict(inputs or {}))


def _steps_to(time: pd.Index, past: pd.Index, calendar: Calendar, future: Problem) -> Series:
    """Return the steps from the end of the data through the given times."""
    joined, inputs = _joined(past, time), future.series.inputs
    if future.program.timed:
        if joined is None:
            raise DataError(
                f"The model takes dt, so the forecast's times must be of the data's kind, such as "
                f"{times.shown(past[-1])}; got {times.shown(time[0])}."
            )
        return Series(time, {}, inputs | {"dt": times.elapsed(joined)[len(past) :]})
    if joined is None or "dt" in inputs:
        return Series(time, {}, inputs)
    # The data's own spacing was reported when they were fitted.
    before = grids.find_grid(past, calendar)
    if len(past) > 1 and (before is None or before.skipped):
        return Series(time, {}, inputs)
    spaced = Series(joined, {}, inputs, calendar=Calendar(calendar.zone))
    if before and (counts := _steps_along(before, time)) is not None:
        positions = np.concatenate([before.positions, before.positions[-1] + counts])
        spaced = filled(spaced, dataclasses.replace(before, time=joined, positions=positions))
    else:
        spaced = evenly_spaced(spaced)
    for note in spaced.notes:
        warn(note)
    return Series(spaced.time[spaced.time > past[-1]], {}, inputs)


def _of_panel(
    model: StateSpaceModel,
    fit: Result,
    steps: Any,
    inputs: Any,
    method: Any,
    old: Any,
    new: Any,
    call: dict[str, Any],
) -> xr.Dataset:
    """Forecast the ``old`` units of a panel, and then the ``new`` ones."""
    fitted, constrained = units_of(fit), constraints_of(fit, method, required=False)
    model = adapted(model, constrained) if constrained else model
    chosen = list(range(len(fitted) if new is None else 0))
    if old is not None:
        chosen = find_units(fitted, old, " Name one that was not fitted in new_units=.")
    added = None if new is None else make_units(fitted.dim, new, "new_units")
    labels = [*fitted.labels[chosen], *(() if added is None else added.labels)]
    units = make_units(fitted.dim, labels, "The forecast")
    given = panel_draws.steps_and_inputs(model, units, steps, inputs)
    by_position = dict(zip(chosen, given, strict=False))

    def continued(single: StateSpaceModel, own: Result, seed: int, unit: int) -> xr.Dataset:
        ahead, known = by_position[unit]
        return forecast(single, own, ahead, inputs=known, method=method, random_seed=seed)

    parts = over_units(continued, model, fit, call["seed"], chosen) if chosen else []
    if added is not None:
        if constrained:
            raise ModelError(
                "New units are drawn without constraints: pass method='unconstrained'."
            )
        parts += panel_draws.forecast_new(
            without_data, model, fit, given[len(chosen) :], added, **call
        )
    return join_datasets(parts, units).assign_attrs(random_seed=call["seed"])


@suggests_keywords
def forecast(
    model: StateSpaceModel,
    fit: Result,
    steps: int | pd.Index | Mapping[Any, Any],
    *,
    inputs: Any = None,
    units: Any = None,
    new_units: Any = None,
    params: Any = None,
    start: Any = None,
    method: str | Method | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draw future states and data, one path from each posterior draw.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted.
    fit : InferenceData or DataTree
        Its result, with any ``history``.
    steps : int or pandas.Index
        How many steps to go, or their times. Without times here or in ``inputs``, a regular index
        is continued by its own calendar, and an irregular one gives way to step numbers. Steps
        that the given times skip are made too, unless the model takes ``dt``.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        The model's inputs at the future steps alone. Labelled components, such as the columns of
        a DataFrame, are matched by name to those that were fitted. An interpolated input is that
        of the fit, unless another is given.
    units : label or list of labels, optional
        The units of a panel to continue, each from its own last time. By default all, or none if
        there are ``new_units``. ``steps`` and ``inputs`` may be given by unit.
    new_units : label or list of labels, optional
        Units that were not fitted. Their series begin at ``initial``, and their own parameters are
        drawn from the priors, given each posterior draw of the shared ones.
    params, start : optional
        The new units' values of parameters that go by unit, and their start, as in `sample`.
    method : Constrained or "unconstrained", optional
        For a constrained fit. Its numeric bounds apply by default; pass its method again if that
        has functions, or to give limits for the future steps. ``"unconstrained"`` uses
        the model as declared.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    xarray.Dataset
        The observed variables and states, with dimensions (chain, draw, time, ...). A panel's
        units follow ``time``, and have NaN at times that are not theirs.
    """
    if new_units is None and not (params is None and start is None):
        raise ModelError("params and start are for new_units. A fitted series keeps its own.")
    if is_panel(fit):
        call = {"params": params, "start": start, "seed": resolve_seed(random_seed)}
        return _of_panel(model, fit, steps, inputs, method, units, new_units, call)
    if not (units is None and new_units is None):
        raise DataError("units and new_units need the fit of a panel, by sq.sample(units=...).")
    constrained = constraints_of(fit, method, required=False)
    model = adapted(model, constrained) if constrained else model
    past = problem_of(model, fit)
    posterior = posterior_of(past, fit)
    needed, inputs = past.program.inputs, _with_curves(inputs, past, fit)
    given = match_columns(needed, inputs) if isinstance(inputs, pd.DataFrame) else inputs
    absent = [name for name in past.program.supplied if given is None or name not in given]
    if absent := [name for name in absent if name != "dt" or not _is_timed(past)]:
        raise DataError(
            f"The model takes the input {absent[0]!r}. Give its future values in inputs=."
        )
    if posterior.indexes["time"][-1] != past.series.time[-1]:
        raise DataError("The fit's posterior lacks the last step, from which a forecast starts.")
    future = steps_alone(model, steps, _as_fitted(inputs, fit), past.fixed, as_is=True)
    for name, spec in future.program.inputs.items():
        if name not in needed or spec.shape != needed[name].shape:
            was = f"shape {needed[name].shape}" if name in needed else "no value"
            raise DataError(f"{name!r} has shape {spec.shape} at a step, but had {was} in the fit.")
    time, fitted, timed = future.series.time, past.series.time, future.program.timed
    calendar = Calendar.from_json(fit.attrs.get("time_calendar"))
    # The row numbers of a table of inputs say nothing of dates.
    numbered = future.series.numbered and fitted.dtype.kind not in "iu"
    if numbered or time.equals(pd.RangeIndex(len(time))):
        time = _continued(
            fitted, calendar, len(time), timed or needs_times(future.program, future.series)
        )
    if grids.find_grid(fitted, calendar) or timed or time is future.series.time:
        series = _steps_to(time, fitted, calendar, future)
    else:
        series = Series(time, {}, future.series.inputs)
    series = dataclasses.replace(series, curves=future.series.curves)
    program, series = on_clock(future.model, future.program, series, None, last=fitted[-1:])
    future = Problem(future.model, bind(program, future.fixed), series, future.fixed)
    if (longer := future.model._lasting(len(past.series) + len(series))) is not future.model:
        longer = adapted(longer, constrained) if constrained else longer
        program = longer._program(future.program.supplied)
        future = Problem(longer, bind(program, future.fixed), series, future.fixed)
    if past.program.has_gaps:
        future = dataclasses.replace(future, binding=bind(with_gaps(future.program), future.fixed))

    binding, size = future.binding, (posterior.sizes["chain"], posterior.sizes["draw"])
    last = known_states(past, posterior.isel(time=-1))
    earlier = {name: values[-1] for name, values in past.series.lagged(future.program).items()}
    last |= {name: posterior[name].values for name in binding.free.shapes}
    start = binding.latent.join(last, size).reshape(-1, binding.latent.width)
    seed = resolve_seed(random_seed)
    if constrained:
        values = run_constrained(
            constrained,
            future,
            size[1],
            np.random.default_rng([seed, 4]),
            fixed=binding.fixed.join(future.fixed, size[:1]),
            first=len(past.series),
            parents=start.reshape(*size, -1),
            earlier=earlier,
        )
        values = {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
    else:
        values = run_forward(future, len(start), seed, (len(past.series), start), earlier)
    names = (*binding.observed.shapes, *binding.states.shapes)
    labels = Labels(future.program, series.time)
    paths = labels.typed({k: values[k].reshape(*size, *values[k].shape[1:]) for k in names})
    drawn = labels.dataset((("chain", "draw", "time"), paths)).assign_attrs(random_seed=seed)
    return drawn if len(series) == len(time) else drawn.isel(time=series.time.get_indexer(time))
