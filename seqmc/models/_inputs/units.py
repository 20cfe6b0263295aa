"""The units of a panel, and each one's part of a table, an array or a mapping."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._errors import DataError, Doubt, ModelError, quoted, suggest, warn
from seqmc.models._time.headers import match_columns
from seqmc.models._time.times import plain_index, shown

_MOST_NAMED = 5
_NUMBER = re.compile(r"-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def listed(labels: Iterable[Any]) -> str:
    """Name units in a message, the first few of many."""
    labels = list(labels)
    more = len(labels) - _MOST_NAMED
    return quoted(labels[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def label_key(label: Any) -> str:
    """Return what a label is matched by. A file's ``"7"``, a table's 7.0 and 7 are one unit."""
    if isinstance(label, date | np.datetime64):
        return str(pd.Timestamp(label))
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


@dataclass(frozen=True)
class Units:
    """The name of a panel's dimension, and the labels along it."""

    dim: str
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def name(self, unit: int) -> str:
        """Name a unit in a message."""
        return f"{self.dim} {self.labels[unit : unit + 1].tolist()[0]!r}"

    @contextlib.contextmanager
    def naming(self, unit: int) -> Iterator[None]:
        """Say in an error's message which unit it concerns."""
        try:
            yield
        except Exception as error:
            if len(error.args) == 1 and type(error).__module__.startswith("seqmc"):
                error.args = (f"In {self.name(unit)}: {error}",)
            else:
                error.add_note(f"In {self.name(unit)}.")
            raise

    def overlaps(self, labels: Iterable[Any]) -> bool:
        """Tell whether any of these labels is a unit's."""
        return not set(map(label_key, self.labels)).isdisjoint(map(label_key, labels))

    def positions(self, labels: Iterable[Any], what: str, *, only: bool = False) -> list[int]:
        """Return where each unit is among the labels of ``what``. With ``only``, none is spare."""
        given = pd.Index(list(labels)).tolist()
        places = {label_key(label): i for i, label in enumerate(given)}
        if len(places) < len(given):
            twice = next(x for i, x in enumerate(given) if places[label_key(x)] != i)
            raise DataError(f"{what} has the {self.dim} {twice!r} more than once. Give it once.")
        own = {label_key(label): label for label in self.labels.tolist()}
        spare = [key for key in places if key not in own]
        if lacking := [label for key, label in own.items() if key not in places]:
            near = suggest(lacking[0], spare).removeprefix(" Did you mean ").removesuffix("?")
            hint = f" Is {near} a misspelling?" if near else " Give every unit its value."
            raise DataError(
                f"{what} lacks the {self.dim} {listed(lacking)}; it has {listed(given)}.{hint}"
            )
        if only and spare:
            raise DataError(
                f"{what} has the {self.dim} {listed(spare)}, which the data do not."
                f"{suggest(spare[0], own)} Leave it out, or pass a pandas Series."
            )
        return [places[key] for key in own]

    def pick(self, values: Mapping[Any, Any] | pd.Series, what: str) -> list[Any]:
        """Return each unit's entry. A table may have others, but a dict's keys are to be used."""
        keys, entries = zip(*values.items(), strict=True) if len(values) else ((), ())
        return [entries[i] for i in self.positions(keys, what, only=isinstance(values, dict))]

    def merged(self, messages: Sequence[Iterable[str]]) -> list[str]:
        """Name the unit in each one's warnings. Those that differ only in figures become one."""
        alike: dict[str, dict[int, str]] = {}
        for unit, own in enumerate(messages):
            for message in own:
                alike.setdefault(_NUMBER.sub("#", message), {}).setdefault(unit, message)
        merged = []
        for group in alike.values():
            (first, text), labels = next(iter(group.items())), self.labels[list(group)].tolist()
            where = f"{self.dim} {listed(labels)}"
            if len(group) == len(self) > 1:
                where = f"every {self.dim}"
            if len(set(group.values())) > 1:
                where += f" (the figures are those of {self.name(first)})"
            kind = Doubt if isinstance(text, Doubt) else str
            merged.append(kind(f"In {where}: {text}"))
        return merged


def make_units(dim: str, labels: Any, what: str) -> Units:
    """Return the units of a list of labels, or of a single one."""
    labels = pd.Index(list(labels) if pd.api.types.is_list_like(labels) else [labels])
    if not len(labels) or labels.hasnans:
        raise DataError(f"{what} needs a label for each {dim}, and at least one.")
    if labels.dtype == object and labels.inferred_type.startswith("mixed"):
        labels = labels.map(label_key)  # A result can store labels of only one type.
    units = Units(dim, plain_index(labels).rename(dim))
    _warn_of_twins(units)
    units.positions(units.labels, what)
    return units


def _column(table: Any, dim: str) -> Any:
    """Return the column that holds the units, or None."""
    if not isinstance(table, pd.DataFrame):
        return None
    return dim if dim in table.columns else match_columns([dim], table.columns).get(dim)


def has_units(values: Any, dim: str) -> bool:
    """Tell whether a table or array says which unit each of its values belongs to."""
    if isinstance(values, xr.Dataset | xr.DataArray):
        return dim in values.dims
    if isinstance(values, pd.DataFrame) and values.columns.name == dim:
        return True
    if _column(values, dim) is not None:
        return True
    return isinstance(values, pd.Series | pd.DataFrame) and dim in values.index.names


def _without_units(table: Any, dim: str) -> tuple[pd.Index, Any]:
    """Return the unit of each row of a long table, and the rest of it."""
    if (column := _column(table, dim)) is not None:
        labels, table = pd.Index(table[column]), table.drop(columns=column)
        if dim not in table.index.names:
            return labels, table
    else:
        labels = table.index.get_level_values(dim)
    several = table.index.nlevels > 1
    return labels, table.droplevel(dim) if several else table.reset_index(drop=True)


def _split_rows(table: Any, dim: str, what: str) -> tuple[pd.Index, list[Any]]:
    is_flat = table.index.nlevels == 1
    labels, table = _without_units(table, dim)
    blank = np.asarray(labels.isna())
    if labels.dtype.kind == "O":
        blank = blank | np.asarray(labels.astype(str).str.strip() == "")
    if blank.any():
        row = int(np.argmax(blank))
        cells = table.iloc[row : row + 1]
        cells = pd.DataFrame(cells).reset_index(drop=cells.index.names == [None])
        rest = ", ".join(f"{k} {shown(v.iloc[0])}" for k, v in list(cells.items())[:3])
        raise DataError(
            f"Row {row} of {what} ({rest}) has no {dim}. Give its label, or remove the row."
        )
    codes, found = pd.factorize(labels)
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    index = table.index
    # The long table's row numbers are no unit's times.
    numbered = is_flat and index.name is None and index.dtype.kind in "iu" and index.is_unique
    parts = [table.iloc[each] for each in rows]
    return pd.Index(found), [x.reset_index(drop=True) for x in parts] if numbered else parts


def unpadded(values: Any) -> Any:
    """Keep the labels that are one unit's own, where a coordinate ``has_<dim>`` marks them."""
    masks = {dim: name for dim in values.dims if (name := f"has_{dim}") in values.coords}
    places = {dim: np.flatnonzero(values[name].to_numpy()) for dim, name in masks.items()}
    # A slice selects without copying.
    runs = {k: slice(x[0], x[-1] + 1) for k, x in places.items() if len(x) and np.ptp(x) < len(x)}
    return values.isel(places | runs).drop_vars(masks.values()) if masks else values


def split(values: Any, dim: str, what: str) -> tuple[pd.Index, list[Any]]:
    """Cut something that `has_units` into its units, in the order in which they first appear."""
    if isinstance(values, xr.Dataset | xr.DataArray):
        labels = values.get_index(dim)
        parts = [unpadded(values.isel({dim: i}, drop=True)) for i in range(len(labels))]
    elif isinstance(values, pd.DataFrame) and values.columns.name == dim:
        labels, parts = values.columns, [column.rename(None) for _, column in values.items()]
    elif len(values):
        labels, parts = _split_rows(values, dim, what)
    else:
        labels, parts = pd.Index([]), []
    if labels.hasnans:
        place = int(np.argmax(labels.isna()))
        raise DataError(f"The {dim} at position {place} of {what} has no label. Give it one.")
    return labels, parts


def parts_of(values: Any, units: Units, what: str) -> list[Any]:
    """Return each unit's part of something that `has_units`."""
    labels, parts = split(values, units.dim, what)
    if isinstance(values, xr.Dataset | xr.DataArray) and units.dim not in values.indexes:
        if len(parts) != len(units):
            raise DataError(
                f"{what} has length {len(parts)} along {units.dim!r}, and there are {len(units)} "
                "units. Give it their labels as coordinates."
            )
        return parts
    return [parts[i] for i in units.positions(labels, what)]


def _no_such(data: Any, dim: str) -> DataError:
    if isinstance(data, xr.Dataset | xr.DataArray):
        kind, known = "dimension", list(map(str, data.dims))
    elif isinstance(data, pd.Series | pd.DataFrame):
        names = [*getattr(data, "columns", ()), *data.index.names]
        kind, known = "column or index level", [str(name) for name in names if name is not None]
    else:
        return DataError(
            f"With units={dim!r}, data must be a long DataFrame with that column or index level, "
            f"or a Dataset with that dimension; got {type(data).__name__}."
        )
    return DataError(
        f"units={dim!r} is no {kind} of the data, which have {quoted(known)}.{suggest(dim, known)}"
    )


def _warn_of_twins(units: Units) -> None:
    """Warn of labels that differ only in case or spacing, as a slip of typing leaves them."""
    seen: dict[str, Any] = {}
    for label in units.labels.tolist():
        if (first := seen.setdefault(" ".join(str(label).casefold().split()), label)) != label:
            warn(
                f"The {units.dim} labels {first!r} and {label!r} were taken as two units. If they "
                "are one, spell them alike."
            )
            return


def read_units(data: Any, dim: Any, coords: Mapping[str, Any]) -> tuple[Units, list[Any]]:
    """Return the units and each one's data. A model's ``coords`` settle their order."""
    if not isinstance(dim, str):
        raise ModelError(
            "units must be the name of a column, an index level or a dimension of the data; got "
            f"{type(dim).__name__}."
        )
    if isinstance(data, dict) and dim in data:
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The data's columns do not make a table: {error}.") from error
    is_named = isinstance(data, dict) and data and all(has_units(x, dim) for x in data.values())
    if not is_named and not has_units(data, dim):
        raise _no_such(data, dim)
    first = next(iter(data.values())) if is_named else data
    labels, parts = split(first, dim, "the data")
    if not parts:
        raise DataError(f"The data have no {dim}. A panel needs at least one unit.")
    units = make_units(dim, labels, "The data")
    if (declared := coords.get(dim)) is not None:
        wanted = make_units(dim, declared, "The model's coords")
        # The priors may hold constants in the order of these.
        if not isinstance(first, xr.Dataset | xr.DataArray) or dim in first.indexes:
            units.positions(declared, "The model's coords")
        units, parts = wanted, parts_of(first, wanted, "The data, unlike the model's coords,")
    if is_named:
        columns = {name: parts_of(each, units, repr(name)) for name, each in data.items()}
        parts = [{name: each[i] for name, each in columns.items()} for i in range(len(units))]
    return units, parts
