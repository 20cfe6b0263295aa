"""Join the ordinary results of units into a panel's, and cut one unit's out again.

The units' dimension follows those that every result has. Where units differ along a dimension, as
ragged series do in time, it holds the union of their labels, and the coordinate ``has_<dim>`` tells
which are whose.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import WHOLE_DATA, Result, groups_of, make_result
from seqmc._errors import DataError, suggest
from seqmc._memory import require
from seqmc.models._inputs.units import Units, label_key, listed, unpadded
from seqmc.models._time.times import is_clock

_LEADING = ("chain", "draw", "time", "particle", "replicate", "test")
#: What a unit calls those of its statistics that the panel has for the total.
_BY_UNIT = ("log_marginal_likelihood", "log_evidence_replicates")
#: The groups that `sample` makes.
_SAMPLED = (
    *("posterior", "sample_stats", "filtering", "smoothing", "filtered", "particles"),
    *("observed_data", "constant_data"),
)
_TOO_LARGE = (
    "a panel's result, which has every unit at the times of all",
    "Use fewer draws, or history='none' or sq.History(every=10).",
)


def is_panel(fit: Any) -> bool:
    """Tell whether a result, or a dataset made from one, has units."""
    return "unit_dim" in getattr(fit, "attrs", {})


def units_of(fit: Result) -> Units:
    """Return the units of a panel's result, or of a dataset made from one."""
    dim = fit.attrs["unit_dim"]
    dataset = fit if isinstance(fit, xr.Dataset) else groups_of(fit)["sample_stats"]
    return Units(dim, dataset.indexes[dim])


def find_units(units: Units, labels: Any, remedy: str = "") -> list[int]:
    """Return the positions of one label or several."""
    keys = {label_key(label): i for i, label in enumerate(units.labels)}
    labels = list(labels) if pd.api.types.is_list_like(labels) else [labels]
    for label in labels:
        if label_key(label) not in keys:
            raise DataError(
                f"The fit has no {units.dim} {label!r}; it has {listed(units.labels.tolist())}."
                f"{suggest(label, keys)}{remedy}"
            )
    if not labels:
        raise DataError(f"Name at least one {units.dim}.")
    return [keys[label_key(label)] for label in labels]


def union_of(indexes: Sequence[pd.Index], units: Units) -> pd.Index:
    """Return the labels that any unit has, in an order that keeps each unit's."""
    first = indexes[0]
    if all(index.equals(first) for index in indexes):
        return first
    union = first.append(list(indexes[1:])).unique()
    if is_clock(union):
        return union.sort_values()
    union = max(indexes, key=len).append(union).unique()
    for unit, index in enumerate(indexes):
        if is_clock(index) or (np.diff(union.get_indexer(index)) < 0).any():
            raise DataError(
                f"The times of {units.name(unit)}, from {index[0]!r}, cannot be put in order "
                "with those of the others. Give all units numbers, or all dates; in a forecast, "
                "give steps as a pandas Index, or a dict of them by unit."
            )
    return union


def _joined_variable(
    parts: Sequence[xr.Variable | None], places: Mapping[Any, Any], sizes: Any, units: Units
) -> xr.Variable:
    """Stack the units' arrays. ``places`` are each unit's positions along the ragged dims."""
    held = [part for part in parts if part is not None]
    dims, dtype = held[0].dims, np.result_type(*(part.dtype for part in held))
    shape, attrs = (len(parts), *(sizes[dim] for dim in dims)), dict(held[0].attrs)
    if len(held) < len(parts):
        absent = [label_key(k) for k, x in zip(units.labels, parts, strict=True) if x is None]
        attrs["absent"] = json.dumps(absent)
    is_padded = len(held) < len(parts) or not places.keys().isdisjoint(dims)
    if is_padded and dtype.kind in "iu":
        attrs["whole"], dtype = dtype.name, np.dtype(np.float64)
    require((math.prod(shape) * dtype.itemsize, *_TOO_LARGE))
    # Each unit's values stay together in memory, which is how they are read.
    values = np.empty(shape, dtype)
    if is_padded:
        values.fill(np.nan if dtype.kind == "f" else 0)
    for unit, part in enumerate(parts):
        if part is not None:
            index: Any = [places[k][unit] if k in places else slice(None) for k in dims]
            if sum(dim in places for dim in dims) > 1:
                index = np.ix_(*(np.arange(sizes[k])[i] for k, i in zip(dims, index, strict=True)))
            values[(slice(unit, unit + 1), *index)] = part.to_numpy()
    axis = next((i for i, dim in enumerate(dims) if dim not in _LEADING), len(dims))
    return xr.Variable((*dims[:axis], units.dim, *dims[axis:]), np.moveaxis(values, 0, axis), attrs)


def join_datasets(parts: Sequence[xr.Dataset], units: Units) -> xr.Dataset:
    """Join a dataset of each unit along their dimension."""
    coords: dict[Any, Any] = {units.dim: units.labels}
    places, sizes = dict[Any, Any](), dict[Any, int]()
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
        own = [part.get_index(dim) if dim in part.dims else None for part in parts]
        coords[dim] = union = union_of([index for index in own if index is not None], units)
        sizes[dim] = len(union)
        if all(index is None or len(index) == len(union) for index in own):
            continue
        if dim in ("value", "state_value") and any("_probability" in str(k) for k in parts[0]):
            parts = [x.reindex({dim: union}, fill_value=0) if dim in x.dims else x for x in parts]
            continue
        places[dim] = [[] if index is None else union.get_indexer(index) for index in own]
        mask = np.zeros((len(union), len(parts)), bool)
        for unit, place in enumerate(places[dim]):
            mask[place, unit] = True
        coords[f"has_{dim}"] = ((dim, units.dim), mask)
    variables = {
        name: _joined_variable([part.variables.get(name) for part in parts], places, sizes, units)
        for name in dict.fromkeys(name for part in parts for name in part.data_vars)
    }
    coords = {k: v.rename(k) if isinstance(v, pd.Index) else v for k, v in coords.items()}
    return xr.Dataset(variables, coords)


def cut_dataset(dataset: xr.Dataset, units: Units, unit: int) -> xr.Dataset:
    """Return a unit's part of a dataset, without what was only padding."""
    if units.dim not in dataset.dims:
        return dataset.copy()
    own, key = dataset.isel({units.dim: unit}, drop=True), label_key(units.labels[unit])
    absent = [k for k, v in own.variables.items() if key in json.loads(v.attrs.get("absent", "[]"))]
    own = unpadded(own).drop_vars(absent)
    whole = {k: v.astype(v.attrs["whole"]) for k, v in own.variables.items() if "whole" in v.attrs}
    own = own.assign(whole)
    for variable in own.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in ("whole", "absent")}
    return own


def split_attrs(parts: Sequence[Mapping[str, Any]], units: Units, **totals: Any) -> dict[str, Any]:
    """Return a panel's attributes: those that its units share, their own, and the ``totals``."""
    shared = {
        name: value
        for name, value in parts[0].items()
        if name not in totals and all(name in x and x[name] == value for x in parts)
    }
    own = {
        label_key(label): {k: v for k, v in part.items() if k not in shared}
        for label, part in zip(units.labels, parts, strict=True)
    }
    listing = json.dumps(own, default=lambda value: value.tolist())
    return shared | totals | {"unit_dim": units.dim, "unit_attrs": listing}


def join_results(parts: Sequence[Result], units: Units) -> dict[str, xr.Dataset]:
    """Join the groups that all the units' results have."""
    groups = [groups_of(part) for part in parts]
    names = [name for name in groups[0] if all(name in each for each in groups)]
    joined = {name: join_datasets([each[name] for each in groups], units) for name in names}
    stats = joined["sample_stats"]
    joined["sample_stats"] = stats.rename({k: f"unit_{k}" for k in _BY_UNIT if k in stats})
    return joined


class Cutter:
    """The ordinary result of each unit of a panel, as ``cutter[position]``."""

    def __init__(self, fit: Result, groups: Sequence[str] = _SAMPLED) -> None:
        self.units = units_of(fit)
        self._shared = {k: v for k, v in fit.attrs.items() if k not in ("unit_dim", "unit_attrs")}
        self._own = json.loads(fit.attrs["unit_attrs"])
        if isinstance(fit, xr.Dataset):
            self._groups, self._dataset = {}, fit
            return
        held = groups_of(fit)
        held["observed_data"] = held.get(WHOLE_DATA, held["observed_data"])
        self._groups = {name: held[name] for name in groups if name in held}
        stats = self._groups["sample_stats"].drop_vars(_BY_UNIT, errors="ignore")
        renamed = {f"unit_{name}": name for name in _BY_UNIT if f"unit_{name}" in stats}
        self._groups["sample_stats"] = stats.rename(renamed)

    def __len__(self) -> int:
        return len(self.units)

    def attrs(self, unit: int) -> dict[str, Any]:
        """Return the attributes of a unit's result."""
        own: dict[str, Any] = self._own[label_key(self.units.labels[unit])]
        return self._shared | own

    def __getitem__(self, unit: int) -> Result:
        attrs = self.attrs(unit)
        if not self._groups:
            return cut_dataset(self._dataset, self.units, unit).drop_attrs().assign_attrs(attrs)
        groups = {name: cut_dataset(x, self.units, unit) for name, x in self._groups.items()}
        for name in groups.keys() & {"posterior", "sample_stats"}:
            groups[name].attrs = attrs
        return make_result(groups, attrs)
