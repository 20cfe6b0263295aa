"""Results on disk: a netCDF-4 file with a group for each group of the result."""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import DataError
from seqmc._memory import require
from seqmc.io._storage.files import PathLike, atomic_write
from seqmc.io._storage.netcdf import write_netcdf
from seqmc.io._storage.stores import PARTICLES, RESULT, open_particles

#: The newest format that this version reads.
FORMAT_VERSION = 1

# Attributes that exist only in the file, and tell `load` what netCDF could not hold as it was.
_DTYPE = "seqmc_dtype"
_JSON_ATTRS = "seqmc_json_attrs"

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: The kinds of result that hold no sample, and the parameters at which to draw one.
_UNSAMPLED = {"maximum": "maximum.params", "profile": "profile.params"}


def _held(fit: Any) -> Result:
    return fit._as_result() if hasattr(type(fit), "_as_result") else fit


def result_of(fit: Any) -> Result:
    """Return the sample that an object such as `DipoleEstimates` holds, or else the object."""
    fit = _held(fit)
    if (kind := getattr(fit, "attrs", {}).get("kind")) in _UNSAMPLED:
        raise DataError(
            f"This needs a result of sq.sample, and got a {kind} of the likelihood, which has no "
            f"draws or states. Filter at the estimates first: sq.sample(model, data, "
            f"params={_UNSAMPLED[kind]})."
        )
    return fit


def save(fit: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file.

    The file appears only once it is complete, so a failed write leaves an earlier one intact.

    Parameters
    ----------
    fit : InferenceData, DataTree, Maximum, Profile or DipoleEstimates
        A result of `sample`, `maximize` or `profile`, or estimates whose ``fit`` is to be saved.
    path : str or path-like
        The file to write, by convention ending in ``.nc``.
    overwrite : bool, default False
        Replace an existing file.

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.
    OSError
        If the disk is full. `fit` can then be saved elsewhere.
    DataError
        If `fit` is not a seqmc result, or holds something that netCDF cannot store.
    """
    fit = _held(fit)
    if getattr(fit, "attrs", {}).get("inference_library") != "seqmc" or isinstance(
        fit, xr.Dataset | xr.DataArray
    ):
        raise DataError(
            f"save(fit, path) needs a result of seqmc.sample as fit, and got {type(fit).__name__}."
        )
    particles = groups_of(fit).get(PARTICLES, xr.Dataset())
    if any("chunks" in each.encoding for each in particles.data_vars.values()):
        remedy = "It is whole in its Zarr folder already, which sq.load opens."
        require((particles.nbytes, "a copy of this result", remedy), error=DataError)
    with atomic_write(path, overwrite=overwrite) as partial:
        try:
            groups = [(None, xr.Dataset(attrs=fit.attrs)), *groups_of(fit).items()]
            write_netcdf(partial, ((k, _convert(v, encode=True)) for k, v in groups))
        except (TypeError, ValueError) as error:
            raise DataError(f"Cannot store this result in {path}: {error}") from error


def load(path: PathLike) -> Result:
    """Read the groups of a file, or of the ``store`` of a `History`, whatever their kind."""
    folder = Path(path).expanduser()
    is_store = (folder / RESULT).is_file() and (folder / "zarr.json").is_file()
    path = folder / RESULT if is_store else path
    attrs = read_attrs(path)
    with _reading(path) as file:
        stored = xr.open_groups(file, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    try:
        size = sum(group.nbytes for group in stored.values())
        remedy = "Open one group at a time with xarray.open_dataset(path, group=...)."
        require((size, str(path), remedy), error=DataError)
        with _reading(path):
            groups = {
                name.strip("/"): _convert(group.load(), encode=False)
                for name, group in stored.items()
                if name != "/"
            }
    finally:
        for group in stored.values():
            group.close()
    if is_store:
        groups[PARTICLES] = open_particles(folder, groups.get(PARTICLES, xr.Dataset()))
    if not groups:
        raise DataError(f"{path} holds no groups, so it is incomplete. Save the result again.")
    return make_result(groups, attrs)


def read_attrs(path: PathLike) -> dict[str, Any]:
    """Return a result file's attributes, having checked that this version can read the file."""
    import h5netcdf

    with _reading(path) as file, h5netcdf.File(file, "r") as root:
        attrs = _decode_attrs(root.attrs)
    version = attrs.get("format_version")
    if str(attrs.get("inference_library")) != "seqmc" or not isinstance(version, int):
        raise DataError(f"{path} is not a seqmc result. Give a file written by seqmc.save.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} is in format {version}, written by a newer seqmc; this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade seqmc."
        )
    return attrs


@contextmanager
def _reading(path: PathLike) -> Iterator[Path]:
    """Yield the path of a local HDF5 file, and turn failures to read it into `DataError`."""
    file = Path(path).expanduser().absolute()
    try:
        with file.open("rb") as stream:
            signature = stream.read(8)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if signature != b"\x89HDF\r\n\x1a\n":
        found = "is not a netCDF-4 file" if signature else "is empty"
        raise DataError(f"{path} {found}. Give a file written by seqmc.save.")
    try:
        yield file
    except BlockingIOError as error:
        raise DataError(f"{path} is open for writing in another program.") from error
    except (OSError, RuntimeError, ValueError, LookupError, TypeError) as error:
        raise DataError(
            f"{path} is truncated or damaged. Copy it or save the result again. ({error})"
        ) from error


def _convert(group: xr.Dataset, *, encode: bool) -> xr.Dataset:
    """Translate a group to, or from, the types that netCDF holds."""
    variable, attrs = (_encode, _encode_attrs) if encode else (_decode, _decode_attrs)
    return xr.Dataset(
        {name: variable(group.variables[name]) for name in group.data_vars},
        {name: variable(group.variables[name]) for name in group.coords},
        attrs(group.attrs),
    )


def _encode(variable: xr.Variable) -> xr.Variable:
    attrs = _encode_attrs(variable.attrs)
    dtype = variable.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(variable.to_index()).tz_convert(None).to_numpy()
        attrs[_DTYPE] = str(dtype)
    elif isinstance(dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(variable.to_index()).to_timestamp().to_numpy()
        attrs[_DTYPE] = str(dtype)
    else:
        values = variable.to_numpy()
        if values.dtype.kind in "Mm":
            attrs[_DTYPE] = str(values.dtype)
        elif values.dtype == object and all(type(item) is dt.date for item in values.flat):
            values, attrs[_DTYPE] = values.astype("datetime64[s]"), "date"
        elif values.dtype == object and all(isinstance(item, str) for item in values.flat):
            # xarray shows pandas' string type as object, and keeps it only in the index.
            is_index = isinstance(variable, xr.IndexVariable)
            dtype_name = str(variable.to_index().dtype) if is_index else "object"
            attrs[_DTYPE] = dtype_name if dtype_name in ("str", "string") else "object"

    encoding: dict[str, Any] = {}
    if values.dtype.kind in "Mm":
        # xarray's own coding passes through nanoseconds, which span only the years 1678 to 2262.
        unit = np.datetime_data(values.dtype)[0]
        epoch = " since 1970-01-01" if values.dtype.kind == "M" else ""
        attrs["units"] = _TIME_UNITS[unit] + epoch
        if epoch:
            attrs["calendar"] = "proleptic_gregorian"
        values = values.view("int64")
    if values.dtype.kind in "biuf" and values.ndim and values.size:
        encoding["fletcher32"] = True  # a checksum, so that damage is not read as numbers
    return xr.Variable(variable.dims, values, attrs, encoding)


def _decode(variable: xr.Variable) -> tuple[tuple[Hashable, ...], Any, dict[str, Any]]:
    attrs = _decode_attrs(variable.attrs)
    dtype = attrs.pop(_DTYPE, None)
    if dtype == "object":
        return variable.dims, variable.to_numpy().astype(object), attrs
    if dtype in ("str", "string"):
        return variable.dims, pd.Index(variable.to_numpy(), dtype=dtype), attrs
    if dtype is None:
        # Files from ``fit.to_netcdf`` follow the CF conventions for dates.
        decoded = xr.coders.CFDatetimeCoder().decode(variable)
        return variable.dims, decoded.to_numpy(), _decode_attrs(decoded.attrs)

    attrs.pop("calendar", None)
    name, since, _ = attrs.pop("units").partition(" since ")
    unit = {name: unit for unit, name in _TIME_UNITS.items()}[name]
    values: Any = variable.to_numpy().astype(f"{'datetime64' if since else 'timedelta64'}[{unit}]")
    if dtype == "date":
        values = values.astype("datetime64[D]").astype(object)
    elif isinstance(original := pd.api.types.pandas_dtype(dtype), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(original.tz)
    elif isinstance(original, pd.PeriodDtype):
        values = pd.PeriodIndex(pd.DatetimeIndex(values), dtype=original)
    return variable.dims, values, attrs


def _encode_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Move attributes that netCDF lacks a type for (None, bool, list, huge int) into JSON."""
    plain: dict[str, Any] = {}
    other: dict[str, Any] = {}
    for name, value in attrs.items():
        is_native = isinstance(value, str | float | np.number | np.ndarray) or (
            type(value) is int and abs(value) < 2**63
        )
        (plain if is_native else other)[name] = value
    return {**plain, _JSON_ATTRS: json.dumps(other)} if other else plain


def _decode_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    plain = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in attrs.items()
    }
    other = json.loads(plain.pop(_JSON_ATTRS, "{}"))
    return {**plain, **other}
