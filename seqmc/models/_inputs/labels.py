"""Matching the components of a vector or matrix by their labels, wherever they have any."""

from __future__ import annotations

import dataclasses
from collections import UserDict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from seqmc._errors import DataError, quoted, warn
from seqmc.models._inputs.interpolated import Interpolated
from seqmc.models._program.block import Variable
from seqmc.models._time.headers import match_columns
from seqmc.models._time.timeline import table_timeline

#: For each axis but time: the name of its dim and the labels along it, where it has them.
Axes = list[tuple[str | None, list[str] | None]]


def time_first(values: xr.DataArray) -> xr.DataArray:
    """Put a dim called time first. Without one, the first is the time."""
    return values.transpose("time", ...) if "time" in values.dims else values


def _texts(labels: Any) -> list[str] | None:
    return None if labels is None else [str(label) for label in labels]


def axes_of(values: Any) -> Axes:
    """Return the labels of a series' components. A bare array has none."""
    if isinstance(values, pd.DataFrame):
        return [(None, _texts(values.columns))]
    if isinstance(values, xr.DataArray):
        return [(str(dim), _texts(values.indexes.get(dim))) for dim in time_first(values).dims[1:]]
    return []


def _is_count(labels: Sequence[str]) -> bool:
    return list(labels) == _texts(range(len(labels)))


def _positions(wanted: Sequence[str], given: Sequence[str]) -> list[int] | None:
    """Return where each wanted label is among the given ones, or None unless all are there once."""
    if wanted == given:
        return list(range(len(given)))
    matched = match_columns(wanted, given)
    if len(matched) < len(wanted) or any(given.count(each) > 1 for each in matched.values()):
        return None
    return [given.index(matched[label]) for label in wanted]


def _taken(values: Any, axis: int, positions: list[int]) -> Any:
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, positions]
    values = time_first(values)
    return values.isel({values.dims[axis + 1]: positions})


def unlabelled(values: Any) -> Any:
    """Keep a series' times, but not the labels of its components."""
    if isinstance(values, pd.DataFrame):
        return values.set_axis(range(values.shape[1]), axis=1)
    return values.drop_vars(time_first(values).dims[1:], errors="ignore")


def as_before(name: str, values: Any, axes: Axes, before: str) -> Any:
    """Order a series' components as those that came ``before`` were, which had these axes."""
    if isinstance(values, Interpolated):
        series = values.series
        times = table_timeline(series, ())[1] if isinstance(series, pd.DataFrame) else []
        if times:
            series = series.set_index([series.columns[i] for i in times])
        return dataclasses.replace(values, series=as_before(name, series, axes, before))
    dims = [dim for dim, _ in axes]
    if isinstance(values, xr.DataArray) and dims and set(dims) < set(values.dims):
        values = values.transpose(..., *dims)
    if len(given := axes_of(values)) != len(axes):
        return values
    for axis, ((_, wanted), (_, labels)) in enumerate(zip(axes, given, strict=True)):
        if wanted is None or labels is None or wanted == labels:
            continue
        if (positions := _positions(wanted, labels)) is not None:
            values = _taken(values, axis, positions)
        elif not (_is_count(wanted) or _is_count(labels)):
            raise DataError(
                f"{name!r} has the labels {quoted(labels)}, but had {quoted(wanted)} in {before}. "
                "Rename them, or pass a bare array in that order."
            )
    return values


def all_as_before(named: Any, labels: Mapping[str, Axes], before: str) -> Any:
    """Apply `as_before` to each series of a mapping."""
    if not isinstance(named, Mapping) or not labels:
        return named
    ordered = {k: as_before(k, named[k], labels[k], before) for k in labels if k in named}
    # Only the keys of a dict must all be used, so anything else stays something else.
    return {**named, **ordered} if isinstance(named, dict) else UserDict({**named, **ordered})


def input_by_coords(name: str, values: Any, coords: Mapping[str, Any]) -> Any:
    """Order an input's components as the model's coords are, if it has just their labels.

    An input declares no dims, but meets variables that do, as in ``X @ beta``.
    """
    for axis, (dim, labels) in enumerate(axes_of(values)):
        if labels is None:
            continue
        known = [coords[dim]] if dim and dim in coords else coords.values()
        alike = [_texts(each) or [] for each in known if len(each) == len(labels)]
        orders = [order for each in alike if (order := _positions(each, labels))]
        if orders and sorted(orders[0]) not in orders:
            values = _taken(values, axis, orders[0])
            warn(
                f"The components of {name!r} were put in the order of the model's coords, "
                f"{quoted(labels[i] for i in orders[0])}. Give them so, above all in bare arrays."
            )
    return values


def by_coords(values: Any, variable: Variable, coords: Mapping[str, Any]) -> Any:
    """Put a variable's labelled components in the order of its dims and the model's coords."""
    name, dims = variable.name, variable.dims
    if isinstance(values, xr.DataArray) and set(dims) < set(values.dims):
        values = values.transpose(..., *dims)
    if len(axes := axes_of(values)) != len(dims):
        return values
    for axis, (dim, (own, labels)) in enumerate(zip(dims, axes, strict=True)):
        if labels is None or not (wanted := _texts(coords.get(dim))):
            continue
        spellings = (wanted, [f"{name}_{label}" for label in wanted])
        positions = next(filter(None, (_positions(each, labels) for each in spellings)), None)
        if positions and (own != dim or len(labels) == len(wanted)):
            values = _taken(values, axis, positions)
            continue
        # Other names go by position, unless one of them shows that to be wrong.
        matched = {} if _is_count(labels) else match_columns(wanted, labels)
        if own == dim or any(wanted.index(k) != labels.index(v) for k, v in matched.items()):
            raise DataError(
                f"{name!r} has the labels {quoted(labels)} along {dim!r}, and the model has "
                f"{quoted(wanted)}. Rename them, or pass a bare array in the model's order."
            )
    return values


def with_time_axis(values: Any) -> Any:
    """Make the labelled value of one step a series of that one step. Others are left alone."""
    if isinstance(values, pd.Series):
        return values.to_frame().T.reset_index(drop=True).infer_objects()
    if isinstance(values, pd.DataFrame):
        values = xr.DataArray(
            values.to_numpy(), [("_rows", values.index), ("_columns", values.columns)]
        )
    if isinstance(values, xr.DataArray) and "time" not in values.dims:
        return values.reset_coords(drop=True).expand_dims("time")
    return values


def in_model_order(value: Any, variable: Variable, coords: Mapping[str, Any]) -> Any:
    """Apply `by_coords` to a value that has no time, such as a parameter's."""
    if not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray) or not variable.dims:
        return value
    return by_coords(with_time_axis(value), variable, coords).to_numpy()[0]
