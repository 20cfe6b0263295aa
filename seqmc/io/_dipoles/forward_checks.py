"""Whether a forward that is given was made for the recording's sensors."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, warn
from seqmc.io._dipoles.forward import has_references, subsample

Array = NDArray[np.float64]

#: Sensors may be this many metres from the forward's without a warning. It is about the precision
#: with which a head is localised.
_MOVED = 0.003
#: Fields that differ by this share differ only by rounding.
_ROUNDING = 1e-4
#: The compensation is checked at up to this many sources.
_SOURCES = 50


def sensor_places(info: Any, names: list[str], meg: bool) -> Array:
    """Return sensors' positions in head coordinates, with NaN where they are unknown."""
    at = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    places = np.array([at[name] for name in names], dtype=float)
    places[~places.any(axis=1)] = np.nan
    if not meg:
        return places
    if info.get("dev_head_t") is None:
        return places * np.nan
    matrix = info["dev_head_t"]["trans"]
    return np.asarray(places @ matrix[:3, :3].T + matrix[:3, 3])


def _check_places(info: Any, forward: Any, names: list[str], meg: bool, notes: list[str]) -> None:
    ours, theirs = (sensor_places(each, names, meg) for each in (info, forward["info"]))
    distances = np.nan_to_num(np.linalg.norm(ours - theirs, axis=1))
    if distances.max() > _MOVED:
        what = "another head position" if meg else "other electrode positions"
        notes.append(
            f"The forward was made for {what}: its {'MEG' if meg else 'EEG'} sensors are up to "
            f"{1e3 * distances.max():.0f} mm from the recording's, at "
            f"{names[distances.argmax()]!r}. Dipoles may be misplaced by as much, or false. Make "
            "the forward from this recording's info."
        )
        warn(notes[-1])


def _check_grades(info: Any, forward: Any, names: list[str]) -> int:
    """Return the grade of CTF compensation, which a coil type's upper bits hold."""
    ours, theirs = (
        {channel["ch_name"]: int(channel["coil_type"]) >> 16 for channel in each["chs"]}
        for each in (info, forward["info"])
    )
    for name in names:
        if ours[name] != theirs[name]:
            raise DataError(
                f"The recording has compensation grade {ours[name]}, the forward {theirs[name]}. "
                "Make the forward and the covariance from data of the recording's grade, with "
                "their reference channels."
            )
    return max(ours[name] for name in names)


def _sphere_centre(fields: Array, positions: Array) -> tuple[Array, bool]:
    """Return where the sources' silent directions meet, and whether they are truly silent."""
    powers, axes = np.linalg.eigh(np.einsum("csi,csj->sij", fields, fields))
    across = np.eye(3) - axes[:, :, :1] * axes[:, None, :, 0]
    centre = np.linalg.lstsq(across.sum(axis=0), np.einsum("sij,sj->i", across, positions))[0]
    return centre, bool(np.median(powers[:, 0] - _ROUNDING**2 * powers[:, 2]) < 0)


def _sphere_fields(
    info: Any, names: list[str], positions: Array, centre: Array, compensated: bool
) -> Array:
    import mne

    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    points = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(centre, None)
    solution = mne.make_forward_solution(
        info, None, points, sphere, eeg=False, ignore_ref=not compensated
    )["sol"]
    return np.asarray(solution["data"][[solution["row_names"].index(name) for name in names]])


def _is_compensated(info: Any, forward: Any, names: list[str]) -> bool | None:
    """Tell whether a forward's fields are compensated, or None if that cannot be told.

    From data without reference channels MNE makes a forward that has their grade and no
    compensation, and keeps no record of it. So the fields are compared with the nearest sphere's.
    """
    # The fields as they were computed, for moments along the head's axes.
    gain, sources = forward["_orig_sol"], subsample(forward["nsource"])
    sources = sources[:: -(-len(sources) // _SOURCES)]
    if gain.shape[1] != 3 * forward["nsource"] or len(sources) < 2:
        return None
    rows = [forward["sol"]["row_names"].index(name) for name in names]
    fields = gain[:, (3 * sources[:, None] + np.arange(3)).ravel()][rows].astype(float)
    if not np.isfinite(fields).all():
        return None
    positions, info = forward["source_rr"][sources], info.copy()
    info["dev_head_t"] = forward["info"]["dev_head_t"]
    centre, spherical = _sphere_centre(fields.reshape(len(rows), -1, 3), positions)
    plain = _sphere_fields(info, names, positions, centre, False)
    misfit = np.linalg.norm(fields - plain) / np.linalg.norm(plain)
    if not has_references(info):
        return bool(misfit > _ROUNDING) if spherical else None
    change = _sphere_fields(info, names, positions, centre, True) - plain
    if np.linalg.norm(change) <= _ROUNDING * np.linalg.norm(plain):
        return True
    # Another conductor mostly changes the patterns that sources in the head make anyway, so those
    # count for little when the share of the compensation in the misfit is estimated.
    moments = plain @ plain.T
    root = np.linalg.cholesky(moments + 1e-4 * np.trace(moments) * np.eye(len(rows)))
    change, left = (np.linalg.solve(root, each).ravel() for each in (change, fields - plain))
    share = change @ left / (change @ change)
    # A channel's errors are much the same for all sources, so only channels count as independent.
    error = np.linalg.norm(left - share * change) / np.linalg.norm(change) / np.sqrt(len(rows))
    return bool(share > min(0.5, 1 - 3 * error))


def _check_compensated(info: Any, forward: Any, names: list[str], notes: list[str]) -> None:
    compensated = _is_compensated(info, forward, names)
    if compensated is False:
        raise DataError(
            "The data are compensated, but the forward's fields are not: it was made without the "
            "reference channels, or with ignore_ref=True. Make it from the info of the recording "
            "before any channels were picked."
        )
    if compensated is None and not has_references(info):
        notes.append(
            "The data are compensated and have no reference channels, so the forward's "
            "compensation cannot be checked. It is wrong if the forward was made without them "
            "too. Keep them in the recording, and choose the channels with picks."
        )
        warn(notes[-1])


def check_sensors(info: Any, forward: Any, names: list[str], notes: list[str]) -> None:
    """Compare the named channels' compensation and positions with the forward's."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    if coils := [name for name in names if kinds[name] != "eeg"]:
        if _check_grades(info, forward, coils):
            shared = [name for name in forward.ch_names if kinds.get(name) in ("mag", "grad")]
            _check_compensated(info, forward, shared, notes)
        _check_places(info, forward, coils, True, notes)
    if electrodes := [name for name in names if kinds[name] == "eeg"]:
        _check_places(info, forward, electrodes, False, notes)
