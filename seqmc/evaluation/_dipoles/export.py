"""Estimates as MNE's objects, and a fit that can be read without its forward model."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import DataError
from seqmc.evaluation._base.evidence import Array
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.recording import Recording


def _spacing(recording: Recording, times: Array) -> float:
    gaps = np.diff(times)
    if len(gaps) and not np.allclose(gaps, gaps[0], rtol=1e-3):
        raise DataError("MNE needs evenly spaced times. Sample again with history='full'.")
    return float(gaps.mean()) if len(gaps) else recording.step


def to_evoked(recording: Recording, times: Array, whitened: Array, comment: str) -> Any:
    """Take an array (time, component) back to the channels."""
    import mne

    if recording.info is None or recording._colourer is None:
        raise DataError("This recording has no channels. Make it with sq.prepare_evoked.")
    info, rate = recording.info.copy(), 1 / _spacing(recording, times)
    with info._unlock():
        info["sfreq"], info["lowpass"] = rate, min(info["lowpass"], rate / 2)
    data = recording._colourer @ whitened.T
    evoked = mne.EvokedArray(data, info, comment=comment, nave=recording._nave, verbose=False)
    # The constructor would round the first time to a whole number of steps.
    return evoked.shift_time(float(times[0]), relative=False)


def to_dipoles(table: pd.DataFrame, gof: xr.DataArray) -> list[Any]:
    """Return an ``mne.Dipole`` for each track."""
    import mne

    dipoles = []
    for number, rows in table.groupby("dipole"):
        times, amplitude = rows["time_s"].to_numpy(), rows["amplitude_nAm"].to_numpy()
        moment = rows[["qx_nAm", "qy_nAm", "qz_nAm"]].to_numpy()
        dipoles.append(
            mne.Dipole(
                times=times,
                pos=1e-3 * rows[["x_mm", "y_mm", "z_mm"]].to_numpy(),
                amplitude=1e-9 * amplitude,
                ori=moment / np.maximum(amplitude, 1e-300)[:, None],
                gof=100 * gof.sel(time=times).to_numpy(),
                name=f"dipole {number}",
            )
        )
    return dipoles


def to_source_estimate(recording: Recording, times: Array, values: Array) -> Any:
    """Put an array (time, source) on the forward model's source space."""
    import mne

    if recording.forward is None:
        raise DataError("This recording has no forward model. Make it with sq.prepare_evoked.")
    spaces = recording.forward["src"]
    kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    return kinds.get(spaces.kind, mne.VolSourceEstimate)(
        values.T.copy(),
        [space["vertno"].copy() for space in spaces],
        tmin=float(times[0]),
        tstep=_spacing(recording, times),
        subject=spaces[0].get("subject_his_id"),
    )


def with_recording(fit: Result, model: DipoleModel) -> Result:
    """Return the fit with one more group, ``recording``, which gives its numbers their meaning."""
    recording = model.recording
    described = xr.Dataset(
        {
            "position": (("source", "xyz"), recording.positions, {"units": "m"}),
            "axes": (("source", "axis", "xyz"), recording.axes),
            "noise_filters": (("stage", "lag", "component"), recording._noise.filters),
        },
        {"xyz": ["x", "y", "z"]},
        {
            "model": str(model.name),
            "coordinate_frame": "head",
            "step": float(recording.step),
            "moment_scale": float(recording.moment_scale),
            "noise_order": recording._noise.order,
            "channels": json.dumps(list(recording.info["ch_names"]) if recording.info else []),
            "notes": json.dumps(list(recording.notes)),
        },
    )
    return make_result(groups_of(fit) | {"recording": described}, fit.attrs)
