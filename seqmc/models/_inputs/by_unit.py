"""The arguments that a panel may have by unit: ``params``, ``inputs`` and ``start``."""

from __future__ import annotations

import contextlib
import dataclasses
from collections import UserDict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from seqmc._errors import DataError, ModelError, held_warnings
from seqmc.models._inputs.interpolated import Interpolated, recorded
from seqmc.models._inputs.labels import in_model_order
from seqmc.models._inputs.units import Units, has_units, label_key, parts_of
from seqmc.models._program.block import Variable
from seqmc.models._program.program import Spec
from seqmc.models._program.trace import Declared, UnknownArgumentError, trace, trace_block
from seqmc.models._time.headers import match_columns
from seqmc.models._time.timeline import own_timeline, table_timeline
from seqmc.models._time.times import is_clock, shown


def _by_rows(table: pd.DataFrame, dim: str) -> pd.DataFrame:
    """Index a table with a row for each unit by the unit."""
    column = match_columns([dim], table.columns).get(dim)
    return table if column is None else table.set_index(column).rename_axis(dim)


def starts_by_unit(start: Any, units: Units) -> list[Any]:
    """Return each unit's ``start``."""
    if isinstance(start, xr.DataArray):
        start = start.to_series() if start.ndim else start.to_numpy()[()]
    if isinstance(start, Mapping | pd.Series):
        return units.pick(start, "start")
    if np.ndim(start) == 0:
        return [start] * len(units)
    if np.shape(start) != (len(units),):
        raise DataError(
            f"start has shape {np.shape(start)}. Give one time, or one for each of the "
            f"{len(units)} units, as in a dict by {units.dim}."
        )
    return list(start)


def named_params(params: Any, units: Units, names: Collection[str]) -> dict[str, Any]:
    """Return ``params`` by name, also if it came as a table or as a mapping for each unit."""
    if params is None:
        return {}
    if isinstance(params, pd.DataFrame):
        table = _by_rows(params, units.dim)
        return {str(k): column.rename_axis(units.dim) for k, column in table.items()}
    if not hasattr(params, "items"):
        raise ModelError(f"params must map names to values; got {type(params).__name__}.")
    given = dict(params.items())
    if not given.keys().isdisjoint(names) or not units.overlaps(given):
        return given
    rows = units.pick(given, "params")
    for unit, row in enumerate(rows):
        if not hasattr(row, "items"):
            raise ModelError(
                f"params for {units.name(unit)} must map names to values; got {row!r}. For one "
                "parameter, write params={name: {unit: value}}."
            )
    labelled = list(zip(units.labels, rows, strict=True))
    found = dict.fromkeys(name for row in rows for name, _ in row.items())
    return {name: {k: row[name] for k, row in labelled if name in row} for name in found}


def _entries(given: Any, own: Variable, units: Units, declared: bool) -> Sequence[Any] | None:
    """Return each unit's value of a parameter, or None unless it is labelled by unit."""
    what = f"params[{own.name!r}]"
    if isinstance(given, xr.DataArray):
        return parts_of(given, units, what) if units.dim in given.dims else None
    if isinstance(given, Mapping):
        return units.pick(given, what)
    if isinstance(given, pd.DataFrame):
        given = _by_rows(given.T if given.columns.name == units.dim else given, units.dim)
        if declared or given.index.name == units.dim or len(own.shape) < 2:
            rows = [given.iloc[i] for i in units.positions(given.index, what)]
            return [row.iloc[0] for row in rows] if given.shape[1] == 1 and not own.shape else rows
    if isinstance(given, pd.Series) and (given.index.name == units.dim or not own.shape):
        return units.pick(given, what)
    return None


def param_by_unit(
    given: Any, variable: Variable, units: Units, coords: Mapping[str, Any]
) -> NDArray[np.float64] | None:
    """Return a parameter's values with the units first, or None if its prior and all share one."""
    name, declared = variable.name, units.dim in variable.dims
    own = without_units(variable, units.dim)
    entries = _entries(given, own, units, declared)
    try:
        if entries is None:
            value = np.array(in_model_order(given, own, coords), dtype=np.float64)
        else:
            rows = [np.array(in_model_order(x, own, coords), dtype=np.float64) for x in entries]
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(f"params[{name!r}] must be numeric; got {given!r}.") from error
    if entries is None:
        if value.shape == own.shape:
            return np.stack([value] * len(units)) if declared else None
        if value.shape != (variable.shape if declared else (len(units), *own.shape)):
            raise ModelError(
                f"params[{name!r}] has shape {value.shape}, but one unit's has shape {own.shape} "
                f"and there are {len(units)} units. Give one value, or a dict by {units.dim}."
            )
        rows = list(np.moveaxis(value, variable.dims.index(units.dim), 0) if declared else value)
    for unit, row in enumerate(rows):
        what = f"params[{name!r}] for {units.name(unit)}"
        if row.shape != own.shape:
            raise ModelError(f"{what} has shape {row.shape}, but should have shape {own.shape}.")
        if not np.isfinite(row).all() or (variable.discrete and (row % 1).any()):
            needed = "whole, as its prior is discrete" if variable.discrete else "finite"
            raise ModelError(f"{what} is {row.tolist()}, but must be {needed}.")
    return np.stack(rows)


def without_units(variable: Variable, dim: str) -> Variable:
    """Describe a parameter as one unit sees it."""
    kept = [i for i, each in enumerate(variable.dims) if each != dim]
    shape, dims = tuple(variable.shape[i] for i in kept), tuple(variable.dims[i] for i in kept)
    return dataclasses.replace(variable, shape=shape, dims=dims)


def fits_one_unit(functions: Mapping[str, Declared], coords: Mapping[str, Any]) -> bool:
    """Tell whether a model's functions fit together if one of its ``coords`` labels the units."""
    for dim in coords:
        with contextlib.suppress(ModelError), held_warnings():
            variables = trace_block("priors", functions["priors"], {}, dict(coords)).variables
            if not any(dim in each.dims for each in variables.values()):
                continue
            own = {k: Spec(without_units(v, dim).shape, v.discrete) for k, v in variables.items()}
            others = {name: labels for name, labels in coords.items() if name != dim}
            with contextlib.suppress(UnknownArgumentError):
                trace(
                    {**functions, "priors": None}, others, {"dt": Spec(()), "time": Spec(())} | own
                )
            return True
    return False


@dataclasses.dataclass(frozen=True)
class Constant:
    """An input that has one value at all of a unit's times."""

    value: NDArray[Any]


def _constants(values: Sequence[Any], what: str) -> list[Any]:
    # Units whose inputs have one type share a program.
    try:
        return [Constant(value) for value in np.array([np.asarray(x) for x in values])]
    except ValueError as error:
        raise DataError(f"{what} must have the same shape for every unit.") from error


def _is_by_label(values: pd.Series, units: Units, lengths: Collection[int], what: str) -> bool:
    """Tell whether a Series has units for its index, and not times."""
    index = values.index
    if index.names != [None] and not (index.dtype.kind == "O" and index.nlevels == 1):
        return index.names == [units.dim] and index.is_unique
    if index.dtype.kind not in "iuf":
        return units.overlaps(index)
    if set(map(label_key, index)) != set(map(label_key, units.labels)):
        return False
    if len(index) in lengths:
        raise DataError(
            f"The index of {what} may hold times or units. Name it 'time' or {units.dim!r}, as "
            "rename_axis does."
        )
    return True


def _input_parts(name: str, value: Any, units: Units, lengths: Collection[int]) -> list[Any] | None:
    """Return each unit's part of an input, or None if they share it."""
    what, dim = f"inputs[{name!r}]", units.dim
    if isinstance(value := recorded(value), Interpolated):
        if not has_units(value.series, dim):
            return None
        return [dataclasses.replace(value, series=x) for x in parts_of(value.series, units, what)]
    if isinstance(value, xr.DataArray) and value.dims == (dim,):
        return _constants(parts_of(value, units, what), what)
    if isinstance(value, pd.Series) and _is_by_label(value, units, lengths, what):
        return _constants(units.pick(value, what), what)
    if isinstance(value, Mapping):
        parts = units.pick(value, what)
        varying = [isinstance(x, Interpolated) or np.ndim(x) > 0 for x in parts]
        if not any(varying):
            return _constants(parts, what)
        return [x if v else Constant(np.array(x)) for x, v in zip(parts, varying, strict=True)]
    if has_units(value, dim):
        return parts_of(value, units, what)
    return [Constant(np.asarray(value))] * len(units) if np.ndim(value) == 0 else None


def times_of(values: Any, taken: Collection[Any] = ()) -> tuple[pd.Index | None, list[int]]:
    """Return the times that a table or array is labelled with, if any, and their columns."""
    if isinstance(values, dict):
        values = next(iter(values.values()), None)
    if isinstance(values, xr.Dataset | xr.DataArray):
        return values.indexes.get("time"), []
    if not isinstance(values, pd.Series | pd.DataFrame):
        return None, []
    with held_warnings():
        if isinstance(values, pd.Series):
            timeline, found = own_timeline(values), list[int]()
        else:
            timeline, found = table_timeline(values, taken)
    return (None if timeline.numbered or not is_clock(timeline.index) else timeline.index), found


def at_times(values: Any, time: pd.Index | None, taken: Collection[Any], what: str) -> Any:
    """Return the rows of an input at a unit's times, if both have times."""
    own = None if time is None else times_of(values, taken)[0]
    if own is None or time is None or own.equals(time) or not own.is_unique:
        return values
    rows = own.get_indexer(time)
    if (rows < 0).any():
        raise DataError(
            f"{what} has no value at the time {shown(time[int(np.argmin(rows))])}. Add it, or "
            "give an input that has times of its own as sq.Interpolated(series)."
        )
    if isinstance(values, xr.Dataset | xr.DataArray):
        return values.isel(time=rows)
    picked = values.iloc[rows]
    return picked.reset_index(drop=True) if isinstance(values.index, pd.RangeIndex) else picked


def inputs_by_unit(
    inputs: Any, units: Units, taken: Collection[str], lengths: Sequence[int], rows: Any = None
) -> list[Any]:
    """Return each unit's inputs: a table, or a dict in which some may be a `Constant`.

    ``lengths`` are those of the units' data. ``rows`` are theirs in a long table, if it is one.
    """
    # Only the keys of a dict must all be inputs, so a table does not become one.
    kind = dict if isinstance(inputs, dict) else UserDict
    if isinstance(inputs, pd.DataFrame):
        by_rows = _by_rows(inputs, units.dim)
        labelled = by_rows.index.dtype.kind == "O" and units.overlaps(by_rows.index)
        is_constant = by_rows.index.names == [units.dim] or labelled
        if not (is_constant and by_rows.index.is_unique and max(lengths) > 1):
            shared = not has_units(inputs, units.dim)
            if shared and rows is not None and rows.has(inputs):
                return rows.cut(inputs)
            return [inputs] * len(units) if shared else parts_of(inputs, units, "inputs")
        columns = match_columns(taken, by_rows.columns)
        inputs = {k: by_rows[column].rename_axis(units.dim) for k, column in columns.items()}
    elif isinstance(inputs, xr.Dataset):
        inputs = {k: v for k, v in inputs.items() if k in taken and k != "t" and v.ndim}
    elif not isinstance(inputs, Mapping):
        return [inputs] * len(units)
    found: list[Any] = [kind() for _ in range(len(units))]
    for name, value in inputs.items():
        parts = _input_parts(name, value, units, lengths)
        if parts is None and rows is not None and rows.has(value):
            parts = rows.cut(value)
        for own, part in zip(found, parts or [value] * len(units), strict=True):
            own[name] = part
    return found


@dataclasses.dataclass(frozen=True)
class Rows:
    """Where each unit's rows are in a long table, for inputs that have a value for each row."""

    index: pd.Index
    positions: list[NDArray[np.intp]]

    @classmethod
    def of(cls, data: Any, units: Units) -> Rows | None:
        """Return the rows of the data, if they are a long table."""
        if isinstance(data, dict) and units.dim in data:
            data = pd.DataFrame(data)
        is_wide = isinstance(data, pd.DataFrame) and data.columns.name == units.dim
        if not isinstance(data, pd.Series | pd.DataFrame) or is_wide:
            return None
        numbered = pd.DataFrame(data).assign(**{"/row": np.arange(len(data))})
        parts = parts_of(numbered, units, "the data")
        return cls(data.index, [part["/row"].to_numpy() for part in parts])

    def has(self, values: Any) -> bool:
        """Tell whether something is a column of the table, or a bare array as long as it."""
        if isinstance(values, pd.Series | pd.DataFrame):
            own, index = values.index, self.index
            same = len(own) == len(index) and own.is_unique and own.isin(index).all()
            return bool(own.equals(index) or same) and len(self.positions) > 1
        return isinstance(values, np.ndarray | list | tuple) and len(values) == len(self.index)

    def cut(self, values: Any) -> list[Any]:
        """Return each unit's rows of something that the table `has`."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return [np.asanyarray(values)[rows] for rows in self.positions]
        values = values if values.index.equals(self.index) else values.loc[self.index]
        return [values.iloc[rows].reset_index(drop=True) for rows in self.positions]
