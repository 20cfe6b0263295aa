"""Estimates as a group of a result, so that they can be shown again without the lead field.

The group's variable ``archive`` holds the bytes of an ``.npz`` file. Its member ``tree`` is JSON,
in which an object's key ``"/"`` says what it stands for. Only the kinds of `_RECORDS` are made from
it, so nothing in a file runs as code. Their fields' names are part of the format.
"""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._errors import DataError
from seqmc.evaluation._dipoles.peaks import Peak
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.evaluation._dipoles.waveforms import Reading
from seqmc.models._dipoles.anatomy import Anatomy
from seqmc.models._dipoles.forward_error import ForwardError
from seqmc.models._dipoles.recording import Noise, Recording
from seqmc.models._dipoles.samples import Samples

GROUP = "estimates"
#: What is kept of a `DipoleEstimates`, beside its recording.
KEPT = """kind times count table gof agreement warnings covariances tracks waveforms intensity
    _field _tracks _readings""".split()  # noqa: SIM905
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Anatomy, ForwardError, Noise, Peak, Reading, Recording, Samples, Track)
}
#: Of an ``mne.Info`` only the sensors are kept: it may also say who was measured, and when.
_OF_CHANNELS = ("loc", "coil_type", "coord_frame")


def _sensors(info: Any) -> dict[str, Any] | None:
    if info is None:
        return None
    transform = info["dev_head_t"]
    return {key: np.array([each[key] for each in info["chs"]]) for key in _OF_CHANNELS} | {
        "names": list(info.ch_names),
        "types": list(info.get_channel_types()),
        "rates": {key: float(info[key]) for key in ("sfreq", "lowpass", "highpass")},
        "to_head": None if transform is None else transform["trans"],
    }


def _info(sensors: Mapping[str, Any] | None) -> Any:
    import mne

    if sensors is None:
        return None
    info = mne.create_info(sensors["names"], sensors["rates"]["sfreq"], sensors["types"])
    with info._unlock():
        info.update(sensors["rates"])
    for row, channel in enumerate(info["chs"]):
        channel.update({key: int(sensors[key][row]) for key in _OF_CHANNELS[1:]})
        channel["loc"] = sensors["loc"][row]
    if sensors["to_head"] is not None:
        info["dev_head_t"] = mne.Transform("meg", "head", sensors["to_head"])
    return info


def _column(values: Any) -> Any:
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    if is_plain:
        return values.to_numpy()
    return {"values": [None if pd.isna(x) else x for x in values], "dtype": str(values.dtype)}


class _Packer:
    """Turns values into JSON and arrays. An array that several share is kept once."""

    def __init__(self) -> None:
        self.arrays: dict[int, np.ndarray] = {}
        self._places: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            place = self._places.setdefault(id(value), len(self._places))
            self.arrays[place] = value
            return {"/": "array", "of": place}
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        kind, parts = self._parts(value)
        return {"/": kind, "of": self(parts)}

    def _parts(self, value: Any) -> tuple[str, list[Any]]:
        if isinstance(value, tuple):
            return "tuple", list(value)
        if isinstance(value, dict):
            return "dict", [list(pair) for pair in value.items()]
        if isinstance(value, pd.DataFrame):
            columns = {name: _column(each) for name, each in value.items()}
            return "table", [columns, value.index.to_numpy(), value.index.name]
        if isinstance(value, xr.DataArray | xr.Dataset):
            return type(value).__name__, [value.to_dict(data="array")]
        assert type(value) in _RECORDS.values(), type(value)
        fields = (each.name for each in dataclasses.fields(value) if each.init)
        return type(value).__name__, [{name: getattr(value, name) for name in fields}]


def _table(columns: dict[str, Any], index: np.ndarray, name: str | None) -> pd.DataFrame:
    labels = pd.Index(index, name=name)
    typed = {
        key: pd.Series(x["values"], labels, x["dtype"]) if isinstance(x, dict) else x
        for key, x in columns.items()
    }
    return pd.DataFrame(typed, labels)


def _unpacked(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(tree, list):
        return [_unpacked(each, arrays) for each in tree]
    if not isinstance(tree, dict):
        return tree
    kind, parts = tree["/"], _unpacked(tree["of"], arrays)
    match kind:
        case "array":
            return arrays[str(parts)]
        case "tuple":
            return tuple(parts)
        case "dict":
            return dict(parts)
        case "table":
            return _table(*parts)
        case "DataArray" | "Dataset":
            return getattr(xr, kind).from_dict(*parts)
    return _RECORDS[kind](**parts[0])


def as_group(estimates: Any) -> xr.Dataset:
    """Return the group that keeps a `DipoleEstimates`."""
    whole: Recording = estimates.recording
    samples = whole._samples
    # What only a fit or a new reading needs is left out.
    recording = dataclasses.replace(
        whole,
        leadfield=np.empty((len(whole.positions), 3, 0)),
        whitener=whole.whitener[:, :0],
        _samples=samples and dataclasses.replace(samples, autocovariance=np.empty((0, 0))),
        info=None,
        forward=None,
        _sphere=None,
        _whole_info=None,
    )
    kept = {name: getattr(estimates, name) for name in KEPT}
    kept |= {"recording": recording, "sensors": _sensors(whole.info), "model": estimates.model.name}
    packer, file = _Packer(), io.BytesIO()
    tree = np.frombuffer(json.dumps(packer(kept)).encode(), np.uint8)
    members: dict[str, Any] = {str(place): each for place, each in packer.arrays.items()}
    np.savez_compressed(file, tree=tree, **members)
    return xr.Dataset({"archive": ("byte", np.frombuffer(file.getvalue(), np.uint8))})


def from_group(group: xr.Dataset) -> dict[str, Any]:
    """Return what `as_group` has kept: `KEPT`, the ``recording`` and the ``model``'s name."""
    try:
        content = group["archive"].to_numpy().astype(np.uint8).tobytes()
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        kept: dict[str, Any] = _unpacked(json.loads(arrays["tree"].tobytes()), arrays)
        kept["recording"] = dataclasses.replace(kept["recording"], info=_info(kept["sensors"]))
    except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"The result's estimates are damaged, or of a newer seqmc ({error!r}). Save them "
            "again, or upgrade."
        ) from error
    return kept
