"""The forward model: a default sphere, and the lead field in whitened components."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, warn

Array = NDArray[np.float64]

#: An adult head, for recordings with no head shape.
_CENTRE, _RADIUS = (0.0, 0.0, 0.04), 0.09
#: About this many sources stand for all of them where a summary is enough.
_SUBSAMPLE = 1000


def _head(info: Any, notes: list[str]) -> tuple[Array, float]:
    """Return the centre and radius of a sphere through the head shape, or else the electrodes."""
    import mne

    eeg = mne.pick_types(info, meg=False, eeg=True)
    electrodes = {info.ch_names[i]: info["chs"][i]["loc"][:3] for i in eeg}
    electrodes = {name: at for name, at in electrodes.items() if np.isfinite(at).all() and at.any()}
    montage = mne.create_info(list(electrodes), info["sfreq"], "eeg")
    if electrodes:
        montage.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"))
    for name, points in (("head shape", info), ("electrodes", montage)):
        if not points["dig"]:
            continue
        try:
            radius, centre, _ = mne.bem.fit_sphere_to_headshape(points, units="m")
        except (ValueError, RuntimeError):  # Too few points.
            continue
        if not 0.03 < radius < 0.15:
            raise DataError(
                f"A sphere fitted to the {name} has a radius of {radius:.3g} m, which is no head. "
                "Give the positions in metres, or pass a forward."
            )
        origin = f"fitted to the {name}"
        break
    else:
        centre, radius, origin = np.array(_CENTRE), _RADIUS, "assumed, as there is no head shape"
    at = ", ".join(str(round(1e3 * x)) for x in centre)
    notes.append(f"The head is a sphere of radius {1e3 * radius:.0f} mm at ({at}) mm, {origin}.")
    if origin.startswith("assumed"):
        warn(
            f"{notes[-1]} With no coregistration to the real head, dipoles can be misplaced by a "
            "centimetre or more. Digitise the head, or give a bem or a forward."
        )
    return centre, float(radius)


def has_references(info: Any) -> bool:
    """Tell whether the coefficients of compensation are there, with the channels they weigh."""
    needed = {name for each in info["comps"] for name in each["data"]["col_names"]}
    return bool(needed) and needed <= set(info.ch_names)


def check_spacing(spacing: float, radius: float) -> None:
    """Refuse a grid that is too fine to hold, or too coarse for a head of this radius."""
    if not 0.001 <= spacing <= radius / 2:
        raise DataError(f"spacing must be from 0.001 to {radius / 2:.2g} metres; got {spacing!r}.")


def sphere_forward(
    info: Any, names: list[str], spacing: float, notes: list[str], sphere: Any = None
) -> tuple[Any, Any]:
    """Return a forward for the named channels on a volume grid, and its layered sphere."""
    import mne

    if sphere is None:
        sphere = mne.make_sphere_model(*_head(info, notes))
    else:
        at = ", ".join(str(round(1e3 * x)) for x in sphere["r0"])
        notes.append(f"The head is the sphere that was given, at ({at}) mm.")
        if not sphere["layers"]:  # MEG needs no radius, but the grid does.
            sphere = mne.make_sphere_model(sphere["r0"], _head(info, [])[1])
    check_spacing(spacing, sphere.radius)
    # The centre itself has no magnetic field, and MNE's potential is undefined there.
    grid = mne.setup_volume_source_space(sphere=sphere, pos=1e3 * spacing, mindist=5, exclude=1)
    return solve_forward(info, names, None, grid, sphere, "as a sphere", "Pass a forward."), sphere


def solve_forward(
    info: Any, names: list[str], trans: Any, grid: Any, conductor: Any, how: str, remedy: str
) -> Any:
    """Return MNE's forward for the named channels. `how` and `remedy` word its failure."""
    import mne

    picks = [info.ch_names.index(name) for name in names]
    kinds = set(info.get_channel_types(picks))
    meg = kinds != {"eeg"}
    compensated = meg and bool(info.compensation_grade)
    if compensated and not has_references(info):
        raise DataError(
            f"The data have compensation grade {info.compensation_grade}, but their reference "
            "channels have been dropped, and the dipoles' fields cannot be compensated without "
            "them. Pass the recording with its 'ref_meg' channels and choose the others with "
            "picks, or pass a forward that was made with them."
        )
    if compensated:
        picks += list(mne.pick_types(info, meg=False, ref_meg=True, exclude=()))
    try:
        return mne.make_forward_solution(
            mne.pick_info(info, sorted(picks)),
            trans,
            grid,
            conductor,
            meg=meg,
            eeg="eeg" in kinds,
            ignore_ref=not compensated,
        )
    except (RuntimeError, ValueError) as error:
        raise DataError(f"MNE cannot model this head {how}: {error} {remedy}") from error


def geometry(forward: Any) -> tuple[Array, Array]:
    """Return the sources' positions, and their axes as rows."""
    from mne.io.constants import FIFF

    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        raise DataError("forward must be in head coordinates, as mne.make_forward_solution gives.")
    positions = np.array(forward["source_rr"], dtype=float)
    directions = np.reshape(forward["source_nn"], (len(positions), -1, 3))
    axes = np.zeros((len(positions), 3, 3))
    axes[:, : directions.shape[1]] = directions
    return positions, axes


def subsample(sources: int) -> NDArray[np.intp]:
    """Return some sources, spread by the golden ratio so as not to fall in step with a grid."""
    if sources <= _SUBSAMPLE:
        return np.arange(sources)
    return np.unique((np.arange(_SUBSAMPLE) * (5**0.5 - 1) / 2 % 1 * sources).astype(np.intp))


def _gain(forward: Any, names: list[str]) -> tuple[Any, NDArray[np.intp], int]:
    """Return the gain matrix itself, the rows of the named channels, and columns per source."""
    gain, row = forward["sol"]["data"], {n: i for i, n in enumerate(forward["sol"]["row_names"])}
    return gain, np.array([row[name] for name in names]), gain.shape[1] // forward["nsource"]


def _require_finite(fields: Array) -> None:
    if not np.isfinite(fields.sum()):
        raise DataError(
            "forward holds NaN or infinite fields. Check the sensor positions, and leave out any "
            "source at the very centre of a sphere."
        )


def field_moments(forward: Any, names: list[str]) -> Array:
    """Return ``G G'`` (channels, channels), from a subsample of the sources."""
    gain, rows, width = _gain(forward, names)
    columns = (width * subsample(forward["nsource"])[:, None] + np.arange(width)).ravel()
    fields: Array = gain[:, columns][rows].astype(float, copy=False)
    _require_finite(fields)
    if not fields.any():
        raise DataError("forward has no field at the channels that are used.")
    return fields @ fields.T


def rotated(whitener: Array, moments: Array, names: list[str]) -> Array:
    """Turn a whitener to the eigenvectors of the whitened ``G G'``, largest first."""
    result: Array = np.linalg.eigh(whitener @ moments @ whitener.T)[1].T[::-1] @ whitener
    # A fixed, uneven mix of the channels sets the signs: a largest entry could be a tie.
    result[result @ np.sqrt(1 + np.argsort(np.argsort(names))) < 0] *= -1
    return result


def leadfield_of(forward: Any, names: list[str], whitener: Array) -> Array:
    """Return the whitened lead field (sources, 3, components), in one pass over the gain."""
    gain, rows, width = _gain(forward, names)
    span, chunk = slice(rows.min(), rows.max() + 1), 1024
    # Unused channels get zero weight, which saves gathering the rest.
    matrix = np.zeros((span.stop - span.start, len(whitener)))
    matrix[rows - span.start] = whitener.T
    leadfield = np.zeros((forward["nsource"], 3, len(whitener)))
    out = leadfield.reshape(-1, len(whitener)) if width == 3 else leadfield[:, 0]
    for start in range(0, len(out), chunk):
        part, fields = out[start : start + chunk], gain[:, start : start + chunk]
        np.matmul(fields[span].T.astype(float, copy=False), matrix, out=part)
        if not np.isfinite(part[:, 0].sum()):  # Perhaps only in a channel that is not used.
            part[:] = fields[rows].T @ whitener.T
            _require_finite(part)
    return leadfield
