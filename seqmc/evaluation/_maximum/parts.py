"""What a `Maximum` knows, as plain arrays that need no model, and their form in a file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from seqmc._compat import Result, groups_of, make_result

Array = NDArray[np.float64]
Texts = NDArray[np.str_]

#: The levels at which intervals are kept. Others are interpolated between them.
LEVELS = np.array([0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99, 0.995, 0.999])
#: The groups that hold the data, as in the result of `sample`.
_DATA = ("observed_data", "constant_data")


def deviations(level: Any) -> Any:
    """Return the half-width of a normal interval, in standard deviations."""
    return ndtri(0.5 + level / 2)


@dataclass(frozen=True)
class Estimates:
    """A row for each number of the estimated parameters, and of the Deterministics of them."""

    label: Texts
    value: Array
    se: Array
    #: Why a row has no standard error, or an empty string.
    note: Texts
    #: The intervals at ``level``.
    level: Array
    lower: Array
    upper: Array
    #: The rows that are continuous parameters, and their covariance.
    parameter: Texts
    covariance: Array


@dataclass(frozen=True)
class Paths:
    """Each start's progress. One that ended before the others is padded with NaN."""

    label: Texts
    height: Array
    value: Array
    iterations: NDArray[np.int64]
    #: A fresh estimate where each ended.
    log_likelihood: Array
    mcse: Array
    converged: NDArray[np.bool_]
    #: Where its filter collapsed, or an empty string.
    collapsed: Texts


_DIMS: dict[type, dict[str, tuple[str, ...]]] = {
    Estimates: {
        **dict.fromkeys(("label", "value", "se", "note"), ("quantity",)),
        **dict.fromkeys(("lower", "upper"), ("quantity", "level")),
        "level": ("level",),
        "parameter": ("row",),
        "covariance": ("row", "column"),
    },
    Paths: {
        **{each.name: ("start",) for each in fields(Paths)},
        "label": ("quantity",),
        "height": ("start", "iteration"),
        "value": ("start", "iteration", "quantity"),
    },
}
_Part = TypeVar("_Part", Estimates, Paths)


class Parts(Protocol):
    """The parts of a maximum. Each may be worked out when it is first read."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the file."""

    @property
    def values(self) -> xr.Dataset:
        """The parameters, fixed and estimated."""

    @property
    def params(self) -> dict[str, Any]:
        """The same, as `sample` takes them."""

    @property
    def estimates(self) -> Estimates:
        """The rows of the summary."""

    @property
    def paths(self) -> Paths:
        """The starts."""

    @property
    def by_unit(self) -> xr.Dataset:
        """The ``log_likelihood`` of each unit of a panel; otherwise empty."""

    @property
    def data(self) -> dict[str, xr.Dataset]:
        """The groups of the data and the inputs."""


def as_param(values: NDArray[Any], dims: tuple[str, ...], units: pd.Index | None) -> Any:
    """Return a number or an array. Values by unit are labelled, lest they go to the wrong ones."""
    if not values.ndim:
        return values.item()
    if units is None or units.name not in dims:
        return np.array(values)
    if values.ndim == 1:
        return pd.Series(np.array(values), units)
    return xr.DataArray(np.array(values), {units.name: units}, dims)


@dataclass(frozen=True)
class Stored:
    """The parts of a maximum, all worked out."""

    attrs: dict[str, Any]
    values: xr.Dataset
    estimates: Estimates
    paths: Paths
    by_unit: xr.Dataset
    data: dict[str, xr.Dataset]

    @classmethod
    def of(cls, parts: Parts) -> Stored:
        """Work out every part."""
        return cls(**{each.name: getattr(parts, each.name) for each in fields(cls)})

    @property
    def params(self) -> dict[str, Any]:
        """The parameters, as `sample` takes them."""
        units = self.by_unit.indexes.get(self.attrs.get("units"))
        return {
            str(name): as_param(each.to_numpy(), tuple(map(str, each.dims)), units)
            for name, each in self.values.data_vars.items()
        }

    def as_result(self) -> Result:
        """Return the groups of a file."""
        groups = {
            "params": self.values,
            "estimates": _dataset(self.estimates),
            "starts": _dataset(self.paths),
            "by_unit": self.by_unit,
        }
        return make_result({k: v.copy() for k, v in (groups | self.data).items()}, self.attrs)

    @classmethod
    def from_result(cls, result: Result) -> Stored:
        """Undo `as_result`."""
        groups = groups_of(result)
        return cls(
            dict(result.attrs),
            groups.get("params", xr.Dataset()),
            _part(Estimates, groups["estimates"]),
            _part(Paths, groups["starts"]),
            groups.get("by_unit", xr.Dataset()),
            {name: groups[name] for name in _DATA if name in groups},
        )


def _dataset(part: Estimates | Paths) -> xr.Dataset:
    return xr.Dataset({k: (dims, getattr(part, k)) for k, dims in _DIMS[type(part)].items()})


def _part(kind: type[_Part], group: xr.Dataset) -> _Part:
    arrays: dict[str, Any] = {name: group[name].to_numpy() for name in _DIMS[kind]}
    return kind(**{k: v.astype(str) if v.dtype.kind == "O" else v for k, v in arrays.items()})


def listed(attrs: Mapping[str, Any], name: str) -> list[Any]:
    """Return the list, or the keys, that an attribute holds as JSON."""
    return list(json.loads(attrs.get(name, "[]")))
