"""Users' data and inputs, read as columns of numbers that may have times of their own."""

from __future__ import annotations

from collections import UserDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from seqmc._errors import DataError, ModelError, quoted, suggest
from seqmc.models._inputs.interpolated import Interpolated, recorded
from seqmc.models._inputs.labels import Axes, axes_of, by_coords, input_by_coords, time_first
from seqmc.models._program.program import Program, Spec
from seqmc.models._time.columns import always_means_time
from seqmc.models._time.headers import match_columns
from seqmc.models._time.timeline import Timeline, own_timeline, shared_timeline, table_timeline
from seqmc.models._time.times import shown

#: What a Dataset calls an input named time, since that is its dimension.
TIME_INPUT = "time_input"


@dataclass(frozen=True)
class Column:
    """One variable over time: float64 with NaN where missing, and its own times if it has any."""

    values: NDArray[np.float64]
    index: Timeline | pd.Index | None
    whole: bool
    axes: Axes = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Curve(Column):
    """An input with a time of its own for each value, and the way to go between them."""

    time: pd.Index
    method: str


def label(time: pd.Index, step: int) -> str:
    """Name a step in a message, with its time if that is something else."""
    stamp = shown(time[step])
    return f"step {step}" if stamp == str(step) else f"step {step} (time {stamp})"


def common_time(columns: Mapping[str, Column], *, as_is: bool = False) -> Timeline:
    """Return the times that the columns share. Those of a result are taken ``as_is``."""
    columns = {name: each for name, each in columns.items() if not isinstance(each, Curve)}
    lengths = {name: len(column.values) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"Data and inputs must have the same length, but {listed} steps.")
    timelines = {}
    for name, column in columns.items():
        if isinstance(index := column.index, pd.Index):
            timelines[name] = Timeline(index) if as_is else Timeline.of(index)
        elif index is not None:
            timelines[name] = index
    return shared_timeline(timelines, next(iter(lengths.values())))


def refuse_values(name: str, values: Any, bad: Any, time: pd.Index, advice: str) -> None:
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise DataError(f"{name!r} is {values[where]:g} at {label(time, where[0])}. {advice}")


def _array_timeline(values: xr.DataArray) -> Timeline | pd.Index | None:
    """Return the index of the first dim, or else the times among the coordinates along it."""
    dim = values.dims[0]
    index = values.indexes.get(dim)
    along = {k: v.to_numpy() for k, v in values.coords.items() if v.dims == (dim,) and k != dim}
    if not along or dim == "time":
        return index
    timeline, found = table_timeline(pd.DataFrame({**along, "": "data"}, index), ())
    return timeline if found else index


def to_column(name: str, values: Any, times: Timeline | None = None) -> Column:
    """Convert anything array-like, with time on the first axis or along a dim called time.

    ``times`` are those of the table that the values come from.
    """
    index: Timeline | pd.Index | None = times
    axes = axes_of(values)
    if isinstance(values, xr.DataArray) and values.ndim:
        values = time_first(values)
        index = _array_timeline(values)
    elif isinstance(values, pd.Series | pd.DataFrame) and times is None:
        index = own_timeline(values)
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            kinds = {dtype.kind for dtype in pd.DataFrame(values).dtypes}
        else:
            if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
                values = np.ma.stack(values)
            values = values if np.ma.isMaskedArray(values) else np.asarray(values)
            kinds = {values.dtype.kind}
        if kinds & set("cmM"):
            raise TypeError("it holds dates, durations or complex numbers")
        if isinstance(values, pd.Series | pd.DataFrame):
            array = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            if kinds == {"O"}:
                values = np.where(pd.isna(values) | np.ma.getmaskarray(values), np.nan, values)
            array = np.ma.filled(values.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} must be an array of real numbers, but {error}.") from error
    if array.ndim == 0:
        raise DataError(f"{name!r} is a single number. It needs one value for each step.")
    if array.size == 0:
        raise DataError(f"{name!r} is empty. It needs at least one step.")
    return Column(array, index, kinds <= set("biu"), axes)


def _to_curve(name: str, given: Interpolated, coords: Mapping[str, Any]) -> Curve:
    values, times = given.series, None
    try:
        if isinstance(values, pd.DataFrame):
            times, found = table_timeline(values, ())
            values = values.iloc[:, [i for i in range(values.shape[1]) if i not in found]]
            values = values.iloc[:, 0] if values.shape[1] == 1 else values
        column = to_column(name, input_by_coords(name, values, coords), times)
        timeline = common_time({name: column})
    except DataError as error:
        raise DataError(f"In the interpolated input {name!r}: {error}") from error
    if timeline.numbered:
        raise DataError(
            f"The interpolated input {name!r} has only row numbers. Give its times in an index or "
            "a column called 'time'."
        )
    advice = "An input must be finite; drop that time to interpolate across it."
    refuse_values(name, column.values, ~np.isfinite(column.values), timeline.index, advice)
    whole = column.whole and given.method == "previous"
    return Curve(column.values, None, whole, column.axes, time=timeline.index, method=given.method)


def to_input(name: str, values: Any, coords: Mapping[str, Any]) -> Column:
    """Convert an input, with its components in the order of the model's coords."""
    if isinstance(values := recorded(values), Interpolated):
        return _to_curve(name, values, coords)
    return to_column(name, input_by_coords(name, values, coords))


def _is_named(data: Any) -> bool:
    return isinstance(data, Mapping | pd.DataFrame)


def _renamed(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Give columns the model's spelling of their names."""
    matched = match_columns(names, table.columns)
    return table.rename(columns={column: name for name, column in matched.items()})


class Declaration(Protocol):
    """What is needed of a `StateSpaceModel` to read its inputs."""

    @property
    def coords(self) -> Mapping[str, Any] | None: ...
    @property
    def max_step(self) -> Any: ...
    @property
    def _arguments(self) -> set[str]: ...
    @property
    def _required(self) -> set[str]: ...
    def _program(self, inputs: Mapping[str, Spec]) -> Program: ...


def read_inputs(model: Declaration, inputs: Any) -> tuple[Program, dict[str, Column]]:
    """Trace a model for its inputs, and return those that it takes from the caller."""
    if not callable(getattr(model, "_program", None)):
        raise ModelError(f"model must be a sq.StateSpaceModel; got {type(model).__name__}.")
    inputs = {} if inputs is None else inputs
    if not _is_named(inputs):
        raise DataError(
            "inputs must be a mapping from names to arrays, a DataFrame or a Dataset; got "
            f"{type(inputs).__name__}."
        )
    if isinstance(inputs, pd.DataFrame):
        inputs = _renamed(inputs, model._required - {"t"})
    if isinstance(inputs, xr.Dataset) and TIME_INPUT in inputs and "time" in model._arguments:
        inputs = UserDict({**inputs, "time": inputs[TIME_INPUT]})
    # A table may hold anything else too, such as the states and parameters of a simulation.
    table = not isinstance(inputs, dict)
    # With sub-steps a table's times are the clock, which an input would stop for the whole step.
    taken = model._arguments - (
        {"t"} if model.max_step is None or TIME_INPUT in inputs else {"t", "time"}
    )
    names = [
        name
        for name in inputs
        if not table
        or (name in taken and (isinstance(inputs[name], Interpolated) or np.ndim(inputs[name])))
    ]
    columns = {name: to_input(name, inputs[name], model.coords or {}) for name in names}
    program = model._program({k: Spec(v.values.shape[1:], v.whole) for k, v in columns.items()})
    for name in () if table else columns:
        if name in program.states or name in program.priors.variables:
            raise ModelError(f"inputs has {name!r}, which is a state or parameter. Rename it.")
        if name in program.past:
            raise ModelError(
                f"inputs has {name!r}, which is observed. As an argument it is the data of the "
                "step before already, so leave it out of inputs."
            )
    columns = {name: columns[name] for name in program.supplied}
    if columns and isinstance(inputs, pd.DataFrame):
        times, _ = table_timeline(inputs, _taken(program))
        columns = {name: replace(column, index=times) for name, column in columns.items()}
    return program, columns


def _taken(program: Program) -> list[Any]:
    """Return the names of the columns that a model reads, and which are thus not the time."""
    variables = program.observation.random
    dims = [variable.dims[0] for variable in variables.values() if variable.dims]
    return [
        *variables,
        *(k for k in program.inputs if k not in program.own),
        *(k for dim in dims for k in program.coords.get(dim, ())),
    ]


def read_observed(program: Program, data: Any) -> dict[str, Column]:
    """Pick the model's observed variables out of the data."""
    variables, times = program.observation.random, None
    if isinstance(data, pd.DataFrame):
        data = _renamed(data, variables)
        # With no column to spare, one called T or day is a component like the others.
        full = [(data.shape[1],)] == [variable.shape for variable in variables.values()]
        taken = [name for name in data if full and not always_means_time(name)]
        times, found = table_timeline(data, [*_taken(program), *taken])
        data = data.iloc[:, [i for i in range(data.shape[1]) if i not in found]]
    if len(variables) == 1:
        [(name, variable)] = variables.items()
        # A bare array, or a table with a column for each component, is the one variable.
        wide = isinstance(data, pd.DataFrame) and name not in data
        if wide and variable.shape == ():
            wide = data.shape[1] == 1 and not match_columns(
                program.inputs.keys() - program.own, data.columns
            )
        if wide or not _is_named(data):
            data = {name: data}
    if not _is_named(data):
        raise DataError(
            f"The model observes {quoted(variables)}, so data must be a mapping, a DataFrame or a "
            f"Dataset with those names; got {type(data).__name__}."
        )
    given = [str(name) for name in data]
    for name in variables:
        if name not in data:
            raise DataError(
                f"observation() declares {name!r}, but the data have {quoted(given)}."
                f"{suggest(name, set(given) - set(variables))}"
            )
    # A table may have columns for other purposes; a key of a dict is there to be used.
    if isinstance(data, dict) and (strays := [name for name in given if name not in variables]):
        raise DataError(
            f"The data have {quoted(strays)}, but observation() declares only {quoted(variables)}."
            f"{suggest(strays[0], variables)} Covariates go in inputs=."
        )
    return {
        name: to_column(name, by_coords(data[name], variable, program.coords), times)
        for name, variable in variables.items()
    }
