"""Estimates as MNE's objects, and a fit that can be read without its forward model."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, QhullError

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import DataError, warn
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles import places
from seqmc.evaluation._dipoles.peaks import Peak
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.evaluation._dipoles.waveforms import second_axis_of
from seqmc.io._dipoles.spaces import vertices_of
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.recording import Recording

_LIMITS = ("vol", "depth", "long", "trans", "qlong", "qtrans")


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


def _centre(recording: Recording) -> Array:
    """Return the centre of a sphere through the outermost sources."""
    points = recording.positions
    try:
        points = points[ConvexHull(points).vertices]
    except QhullError:  # Too few sources, or all in a plane.
        return np.asarray(points.mean(axis=0))
    terms = np.column_stack([2 * points, np.ones(len(points))])
    return np.asarray(np.linalg.lstsq(terms, (points**2).sum(axis=1))[0][:3])


def _limits(track: Track, peak: Peak, along: Array, centre: Array, whole: Array) -> list[float]:
    """Return the confidence limits in the order of `_LIMITS`, as ``mne.fit_dipole`` defines them.

    They are 1.96 sd along the dipole, towards the centre at right angles to it, and across both,
    and the volume of the 95% ellipsoid.
    """
    long, depth, across = np.linalg.qr(np.column_stack([along, peak.position - centre, along]))[0].T
    place = places.covariance_of(track, peak, whole)
    offsets = peak.moments[peak.there] - peak.moment
    moment = offsets.T @ offsets / len(offsets) + track.gain_error**2 * np.outer(
        peak.moment, peak.moment
    )
    variances = [axis @ place @ axis for axis in (depth, long, across)]
    variances += [axis @ moment @ axis for axis in (long, across)]
    volume = 4 / 3 * np.pi * np.sqrt(7.81**3 * max(np.linalg.det(place), 0))
    return [volume, *1.96 * np.sqrt(np.maximum(variances, 0))]


def to_dipoles(
    recording: Recording, tracks: list[Track], covariances: Array, gof: xr.DataArray
) -> list[Any]:
    """Return an ``mne.Dipole`` for each track."""
    import mne

    dipoles, centre = [], _centre(recording)
    for number, track in enumerate(tracks):
        steps, peaks = list(track.peaks), list(track.peaks.values())
        moments = np.array([peak.moment for peak in peaks])
        if track.static:
            axes = np.tile(track.orientation, (len(peaks), 1))
            if second_axis_of(track) is not None:
                warn(
                    f"Dipole {number} turns, and its mne.Dipole has only the moment along one "
                    "orientation. The whole moment is in the table's qx_nAm, qy_nAm and qz_nAm."
                )
        else:
            axes = moments / np.maximum(np.linalg.norm(moments, axis=1, keepdims=True), 1e-300)
        pairs = zip(peaks, axes, strict=True)
        limits = np.array([_limits(track, *each, centre, covariances[number]) for each in pairs])
        dipoles.append(
            mne.Dipole(
                times=gof["time"].to_numpy()[steps],
                pos=np.array([peak.position for peak in peaks]),
                amplitude=(moments * axes).sum(axis=1),
                ori=axes,
                gof=100 * gof.to_numpy()[steps],
                name=f"dipole {number}",
                conf=dict(zip(_LIMITS, limits.T, strict=True)),
            )
        )
    return dipoles


def to_source_estimate(recording: Recording, times: Array, values: Array) -> Any:
    """Put an array (time, source) on the forward model's source space."""
    import mne

    anatomy = recording.anatomy
    if recording.forward is None:
        vertices, cortical = vertices_of(anatomy), anatomy.hemispheres is not None
    else:
        spaces = recording.forward["src"]
        vertices, cortical = [each["vertno"].copy() for each in spaces], spaces[0]["type"] == "surf"
    on_cortex = mne.SourceEstimate if len(vertices) == 2 else mne.MixedSourceEstimate
    return (on_cortex if cortical else mne.VolSourceEstimate)(
        values.T.copy(),
        vertices,
        tmin=float(times[0]),
        tstep=_spacing(recording, times),
        subject=anatomy.subject,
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
