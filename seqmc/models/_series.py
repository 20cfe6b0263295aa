"""Users' data and inputs, checked and put on one time index."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from seqmc._errors import DataError, ModelError, quoted, suggest
from seqmc.models import _times
from seqmc.models._block import Variable
from seqmc.models._headers import indexed_by_time, match_columns
from seqmc.models._model import StateSpaceModel
from seqmc.models._trace import Program, Spec

#: Gaps are filled up to this many steps in all, or this many times the rows if that is more.
_MOST_FILLED, _MOST_GROWTH = 10_000, 10


@dataclass(frozen=True)
class Column:
    """One variable over time: float64 with NaN where missing, and its own index if it has one."""

    values: NDArray[np.float64]
    index: pd.Index | None
    whole: bool


@dataclass(frozen=True)
class Series:
    """The data and inputs of a run. Time is the first axis of every array.

    ``notes`` are warnings about the spacing of the times.
    """

    time: pd.Index
    observed: dict[str, NDArray[np.float64]]
    inputs: dict[str, NDArray[np.float64]]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    def head(self, steps: int) -> Series:
        """Return the first steps."""
        return Series(
            self.time[:steps],
            {name: values[:steps] for name, values in self.observed.items()},
            {name: values[:steps] for name, values in self.inputs.items()},
            self.notes,
        )


def label(time: pd.Index, step: int) -> str:
    """Name a step in a message, with its time if that is something else."""
    stamp = _times.shown(time[step])
    return f"step {step}" if stamp == str(step) else f"step {step} (time {stamp})"


def to_column(name: str, values: Any) -> Column:
    """Convert anything array-like, with time on the first axis or along a dim called time."""
    index = None
    if isinstance(values, xr.DataArray) and values.ndim:
        values = values.transpose("time", ...) if "time" in values.dims else values
        index = values.indexes.get(values.dims[0])
    elif isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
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
    return Column(array, index, kinds <= set("biu"))


def _is_named(data: Any) -> bool:
    return isinstance(data, Mapping | pd.DataFrame)


def _renamed(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Give columns the model's spelling of their names."""
    matched = match_columns(names, table.columns)
    return table.rename(columns={column: name for name, column in matched.items()})


def read_inputs(model: StateSpaceModel, inputs: Any) -> tuple[Program, dict[str, Column]]:
    """Trace a model for its inputs, and return those that it takes from the caller."""
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"model must be a sq.StateSpaceModel; got {type(model).__name__}.")
    inputs = {} if inputs is None else inputs
    if not _is_named(inputs):
        raise DataError(
            "inputs must be a mapping from names to arrays, a DataFrame or a Dataset; got "
            f"{type(inputs).__name__}."
        )
    if isinstance(inputs, pd.DataFrame):
        inputs = _renamed(inputs, model._required - {"t"})
    # A table may hold anything else too, such as the states and parameters of a simulation.
    table = not isinstance(inputs, dict)
    names = [k for k in inputs if not table or (k in model._arguments and np.ndim(inputs[k]))]
    columns = {name: to_column(name, inputs[name]) for name in names if not table or name != "t"}
    program = model._program({k: Spec(v.values.shape[1:], v.whole) for k, v in columns.items()})
    for name in () if table else columns:
        if name in program.states or name in program.priors.variables:
            raise ModelError(f"inputs has {name!r}, which is a state or parameter. Rename it.")
    return program, {name: columns[name] for name in program.supplied}


def _by_labels(values: Any, variable: Variable, coords: Mapping[str, Any]) -> Any:
    """Put labelled components in the order of the model's dims and coords."""
    if isinstance(values, pd.DataFrame) and len(variable.dims) == 1:
        labels = list(coords.get(variable.dims[0], ()))
        matched = match_columns(labels, values.columns)
        return values[[matched[k] for k in labels]] if 0 < len(labels) == len(matched) else values
    if isinstance(values, xr.DataArray) and set(variable.dims) < set(values.dims):
        values = values.transpose(..., *variable.dims)
        for dim in set(variable.dims) & set(coords) & set(values.indexes):
            if set(coords[dim]) != set(values.indexes[dim]):
                raise DataError(
                    f"{variable.name!r} has the labels {quoted(values.indexes[dim])} along "
                    f"{dim!r}, and the model has {quoted(coords[dim])}."
                )
            values = values.sel({dim: list(coords[dim])})
    return values


def read_observed(program: Program, data: Any) -> dict[str, Column]:
    """Pick the model's observed variables out of the data."""
    variables = program.observation.random
    if isinstance(data, pd.DataFrame):
        data = indexed_by_time(_renamed(data, variables), [*variables, *program.inputs])
    if len(variables) == 1:
        [(name, variable)] = variables.items()
        # A bare array, or a table with a column for each component, is the one variable.
        wide = isinstance(data, pd.DataFrame) and name not in data
        if wide and variable.shape == ():
            wide = data.shape[1] == 1 and not match_columns(program.inputs, data.columns)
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
        name: to_column(name, _by_labels(data[name], variable, program.coords))
        for name, variable in variables.items()
    }


def common_time(columns: Mapping[str, Column], start: int = 0) -> pd.Index:
    """Return the index that the columns share; positions from ``start`` if none has one."""
    lengths = {name: len(column.values) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"Data and inputs must have the same length, but {listed} steps.")
    steps = next(iter(lengths.values()))
    indexes = {name: each.index for name, each in columns.items() if each.index is not None}
    labelled = {k: index for k, index in indexes.items() if not index.equals(pd.RangeIndex(steps))}
    if not labelled:
        return pd.RangeIndex(start, start + steps, name="time")
    first, time = next(iter(labelled.items()))
    for name, index in labelled.items():
        if not index.equals(time):
            raise DataError(f"{first!r} and {name!r} have different time indexes. Align them.")
    if isinstance(time, pd.MultiIndex):
        raise DataError(f"{first!r} has a MultiIndex. The time index must have one level.")
    time = _times.plain_index(time)
    _times.check_order(time)
    return time.rename("time")


def _refuse(name: str, values: Any, bad: Any, time: pd.Index, advice: str) -> None:
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise DataError(f"{name!r} is {values[where]:g} at {label(time, where[0])}. {advice}")


def make_series(
    program: Program,
    observed: Mapping[str, Column],
    inputs: Mapping[str, Column],
    time: pd.Index | None = None,
    *,
    as_is: bool = False,
) -> Series:
    """Check columns against the model and join them. Unless ``as_is``, heed the times' spacing."""
    time = common_time({**observed, **inputs}) if time is None else time
    arrays = {}
    for name, column in observed.items():
        variable, values = program.observation.variables[name], column.values
        if values.size == len(time) and np.prod(variable.shape) == 1:
            values = values.reshape(len(time), *variable.shape)
        if values.shape[1:] != variable.shape:
            raise DataError(
                f"{name!r} has shape {values.shape}, but observation() declares shape "
                f"{variable.shape} for one step, so it should be {('time', *variable.shape)}."
            )
        _refuse(name, values, np.isinf(values), time, "Data cannot be infinite; NaN is missing.")
        if variable.discrete:
            advice = "Its distribution is discrete, so it needs whole numbers."
            _refuse(name, values, values > np.floor(values), time, advice)
        arrays[name] = values
    for name, column in inputs.items():
        advice = "An input must be finite at every step."
        _refuse(name, column.values, ~np.isfinite(column.values), time, advice)
    known = {name: column.values for name, column in inputs.items()}
    if program.timed:
        return Series(time, arrays, known | {"dt": _times.elapsed(time)})
    series = Series(time, arrays, known)
    return series if as_is or "dt" in known else evenly_spaced(series)


def evenly_spaced(series: Series) -> Series:
    """Make the steps that a regular index skips into missing data, with a note that says so."""
    if isinstance(series.time, pd.RangeIndex):
        return series
    grid = _times.find_grid(series.time)
    if grid is None:
        note = _times.unevenness(series.time)
        return replace(series, notes=(note,)) if note else series
    if not grid.skipped:
        return series
    found = f"The times skip {grid.skipped:,} step(s) of {grid.step}, first {grid.first_gap()}"
    advice = "To take the rows as they are, give the model's transition() the argument dt, the "
    advice += "time since the last step; or drop the time index, which closes the gaps up."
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
    return Series(
        grid.filled(), observed, {}, (f"{found}. They were added as steps without data. {advice}",)
    )
