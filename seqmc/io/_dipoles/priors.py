"""A prior over locations, from labels, a source estimate, a map or MNI coordinates."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from seqmc._errors import DataError, check_choice, quoted, suggest, warn
from seqmc.io._dipoles.atlas import METRES, labels_near
from seqmc.io._dipoles.spaces import vertices_of
from seqmc.models._dipoles.anatomy import TO_MNI152, Anatomy, transformed
from seqmc.models._dipoles.base import check_recording
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]

_IMAGES = (".nii", ".nii.gz", ".mgz", ".mgh")
_ESTIMATES = (".stc", "-stc.h5", ".w")
_SIDES = {"lh": "lh", "rh": "rh", "left": "lh", "right": "rh"}
_SUBJECT = "Pass subject, subjects_dir and trans."
#: A source belongs to a region if it is within this many metres of it, or within its grid's cell.
_NEAR = 0.003


def _spacing(recording: Recording) -> float:
    positions = recording.positions[:: max(1, len(recording.positions) // 200)]
    gap = float(np.median(source_tree(recording)[0].query(positions, k=2)[0][:, 1]))
    return gap if np.isfinite(gap) else 0.0


def _reach(recording: Recording) -> float:
    return max(_NEAR, 0.87 * _spacing(recording))


def _in_mni(recording: Recording) -> Array:
    if recording.anatomy.head_to_mni is None:
        raise DataError(f"{recording.anatomy.description} {_SUBJECT}")
    return transformed(recording.anatomy.head_to_mni, recording.positions)


def _parts(name: str) -> tuple[str, str]:
    """Return the side and the region of "ctx-lh-insula", "insula-lh" or "Left-Insula"."""
    name = re.sub(r"^ctx[-_]", "", name.lower())
    if found := re.fullmatch(r"(lh|rh|left|right)[-_](.+)", name):
        return _SIDES[found[1]], found[2]
    found = re.fullmatch(r"(.+)-(lh|rh)", name)
    return (found[2], found[1]) if found else ("", name)


def _named(recording: Recording, name: str) -> NDArray[np.bool_]:
    anatomy = recording.anatomy
    if side := _SIDES.get(name.lower()):
        by_place = np.where(_in_mni(recording)[:, 0] < 0, "lh", "rh")
        own = anatomy.hemispheres
        return np.asarray((by_place if own is None else np.where(own == "", by_place, own)) == side)
    if not anatomy.labels:
        raise DataError(
            f"The label {name!r} needs a subject's aparc+aseg.mgz, aseg.mgz or annotation, and "
            f"this recording has none. {_SUBJECT} Without an MRI, use 'left', 'right', a map in "
            "MNI space, or sq.location_weights(recording, mni_mm=...)."
        )
    side, region = _parts(name)
    chosen = []
    for k, label in enumerate(anatomy.labels):
        cortex = region == "cerebral-cortex" and re.search(r"^ctx|-[lr]h$", label)
        if side in ("", _parts(label)[0]) and (cortex or region == _parts(label)[1]):
            chosen.append(k)
    if not chosen:
        more = ", and more in recording.anatomy.labels" * (len(anatomy.labels) > 8)
        raise DataError(
            f"The subject {anatomy.subject!r} has no label {name!r}."
            f"{suggest(name, anatomy.labels)} It has {quoted(anatomy.labels[:8])}{more}."
        )
    return np.isin(labels_near(recording, recording.positions, _reach(recording)), chosen)


def _check_subject(anatomy: Anatomy, what: Any, remedy: str) -> None:
    if what.subject and anatomy.subject and what.subject != anatomy.subject:
        raise DataError(
            f"The {type(what).__name__} is of the subject {what.subject!r}, and the recording of "
            f"{anatomy.subject!r}. {remedy}"
        )


def _labelled(recording: Recording, label: Any) -> NDArray[np.bool_]:
    """Return the sources of an ``mne.Label``: its vertices on a cortex, else those beside it."""
    anatomy, sides = recording.anatomy, recording.anatomy.hemispheres
    if sides is not None or label.subject != "fsaverage":
        _check_subject(anatomy, label, "Use label.morph.")
    if sides is not None and anatomy.vertex is not None:
        return np.asarray((sides == label.hemi) & np.isin(anatomy.vertex, label.vertices))
    if not len(label.vertices):
        return np.zeros(len(recording.positions), bool)
    if not np.any(label.pos):
        raise DataError(
            f"The label {label.name!r} has no positions, which a volume grid needs. Read it with "
            "mne.read_label or mne.read_labels_from_annot."
        )
    if label.subject == "fsaverage":
        places = _in_mni(recording)
    elif anatomy.head_to_mri is None:
        raise DataError(f"The label {label.name!r} is in an MRI's coordinates. {_SUBJECT}")
    else:
        places = transformed(anatomy.head_to_mri, recording.positions)
    return np.isfinite(KDTree(label.pos).query(places, distance_upper_bound=_reach(recording))[0])


def _estimated(recording: Recording, estimate: Any) -> Array:
    """Return a source estimate's mean magnitude over time."""
    import mne

    anatomy, ours = recording.anatomy, vertices_of(recording.anatomy)
    remedy = "Make it with this forward, morph it to that, or pass its as_volume(src)."
    _check_subject(anatomy, estimate, remedy)
    cortical = not isinstance(estimate, mne.VolSourceEstimate | mne.VolVectorSourceEstimate)
    pairs = list(zip(ours, estimate.vertices, strict=False))
    if (
        cortical != (anatomy.hemispheres is not None)
        or len(ours) != len(estimate.vertices)
        or not all(np.isin(a, b).all() or np.isin(b, a).all() for a, b in pairs)
    ):
        raise DataError(f"The source estimate is not on this recording's sources. {remedy}")
    size = (
        np.abs(estimate.data) if estimate.data.ndim == 2 else np.linalg.norm(estimate.data, axis=1)
    )
    values = np.split(size.mean(axis=1), np.cumsum([len(b) for _, b in pairs])[:-1])
    weights = [np.zeros(len(each)) for each in ours]
    for weight, value, (a, b) in zip(weights, values, pairs, strict=True):
        _, here, there = np.intersect1d(a, b, return_indices=True)
        weight[here] = value[there]
    return np.concatenate(weights)


def _space_of(anatomy: Anatomy, image: Any) -> str:
    """Tell which space a map is in, from its header or else from its voxels."""
    header = image.header
    code = int(header["sform_code"] or header["qform_code"]) if "sform_code" in header else 0
    if code in (3, 4) or anatomy.subject == "fsaverage":
        return "mni"
    if code == 1:
        return "mri"
    if anatomy.mri_to_scanner is None or anatomy.head_to_mri is None:
        return "mni"
    to_head = np.linalg.inv(anatomy.mri_to_scanner @ anatomy.head_to_mri) @ METRES @ image.affine
    # FreeSurfer's volumes, at any resolution, have the origin of surface RAS at their middle.
    middle = transformed(anatomy.head_to_mri @ to_head, np.array(image.shape[:3]) / 2)
    grid = anatomy.grid_to_head
    if np.abs(middle).max() < 1e-4 or (grid is not None and np.allclose(to_head, grid, atol=1e-5)):
        return "mri"
    warn(
        "The map's header does not say which space it is in, so it is taken to be in MNI space. "
        "Say which with sq.location_weights(recording, map, space='mni') or space='mri'."
    )
    return "mni"


def _mapped(recording: Recording, image: Any, space: str) -> Array:
    """Return the mean of a map around each source."""
    anatomy = recording.anatomy
    if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1:
        raise DataError(f"The map must be one volume; got shape {image.shape}. Choose or average.")
    values = np.nan_to_num(np.asarray(image.dataobj, float), posinf=np.inf).reshape(image.shape[:3])
    if values.min() < 0 or not np.isfinite(values.max()):
        raise DataError(
            f"The map's values are weights, so they must be finite and not negative; they run from "
            f"{values.min():.3g} to {values.max():.3g}. Set those below a threshold to zero."
        )
    if (_space_of(anatomy, image) if space == "auto" else space) == "mni":
        _in_mni(recording)
        assert anatomy.head_to_mni is not None
        to_image = TO_MNI152 @ anatomy.head_to_mni
    elif anatomy.mri_to_scanner is None or anatomy.head_to_mri is None:
        raise DataError(
            f"The map is in the space of a subject's MRI. {_SUBJECT} If it is in MNI space, use "
            "sq.location_weights(recording, map, space='mni')."
        )
    else:
        to_image = anatomy.mri_to_scanner @ anatomy.head_to_mri
    to_voxels = np.linalg.inv(METRES @ image.affine) @ to_image
    # A source stands for its whole cell, so a region that falls between sources is not lost.
    offsets = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * _spacing(recording) / 3
    voxels = np.rint(transformed(to_voxels, recording.positions[:, None] + offsets)).astype(int)
    inside = ((voxels >= 0) & (voxels < values.shape)).all(axis=-1)
    found = values[tuple(np.moveaxis(voxels * inside[..., None], -1, 0))]
    return np.asarray((found * inside).mean(axis=1))


def _read(path: Path) -> Any:
    import mne

    try:
        if path.name.endswith(".label"):
            return mne.read_label(path, verbose="error")
        if path.name.endswith(_ESTIMATES):
            return mne.read_source_estimate(path)
        import nibabel

        return nibabel.load(path)
    except Exception as error:  # The readers fail in many ways on a file of another kind.
        raise DataError(f"No map or label can be read from {str(path)!r}: {error}") from error


def _weights(recording: Recording, where: Any, space: str) -> Array:
    import mne

    files = (*_IMAGES, *_ESTIMATES, ".label")
    if isinstance(where, os.PathLike) or (isinstance(where, str) and where.endswith(files)):
        where = _read(Path(where).expanduser())
    weights: NDArray[Any]
    if isinstance(where, str):
        what, weights = f"The label {where!r}", _named(recording, where)
    elif isinstance(where, mne.Label):
        what, weights = f"The label {where.name!r}", _labelled(recording, where)
    elif isinstance(where, mne.BiHemiLabel):
        sides = _labelled(recording, where.lh), _labelled(recording, where.rh)
        what, weights = f"The label {where.name!r}", sides[0] | sides[1]
    elif hasattr(where, "vertices") and hasattr(where, "tstep"):
        what, weights = "The source estimate", _estimated(recording, where)
    elif hasattr(where, "affine") and hasattr(where, "dataobj"):
        what, weights = "The map", _mapped(recording, where, space)
    else:
        raise DataError(
            "A location prior must be label names, mne.Label objects, a source estimate, a NIfTI "
            f"map or a weight for each source; got {type(where).__name__}."
        )
    if not np.isfinite(weights).all():
        raise DataError(f"{what} has NaN or infinite values. Set them to zero.")
    if not weights.any():
        raise DataError(
            f"{what} covers none of the {len(weights):,} sources. Use a larger region, or a finer "
            "grid or a forward that has sources there."
        )
    return np.asarray(weights / weights.max(), float)


def _around(recording: Recording, mni_mm: Any, radius_mm: float) -> list[Array]:
    try:
        centres = np.atleast_2d(np.array(mni_mm, float))
        usable = centres.ndim == 2 and centres.shape[1] == 3 and radius_mm > 0
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise DataError(
            f"mni_mm must be points (x, y, z) and radius_mm positive; got {mni_mm!r} and "
            f"{radius_mm!r}."
        )
    inside = np.linalg.norm(1e3 * _in_mni(recording) - centres[:, None], axis=2) <= radius_mm
    if not (filled := inside.any(axis=1)).all():
        raise DataError(
            f"No source lies within {radius_mm:g} mm of MNI {centres[filled.argmin()].tolist()}. "
            "Both are in millimetres; use a larger radius_mm."
        )
    return list(inside.astype(float))


def as_weights(recording: Recording, prior: Any) -> Any:
    """Return a location prior as weights. Numbers are left for the model to check."""
    items = prior if isinstance(prior, list | tuple) else [prior]
    numbers = all(isinstance(each, int | float | np.number | np.bool_) for each in items)
    kind = np.asarray(prior).dtype.kind if hasattr(prior, "__array__") else "O"
    return prior if (items and numbers) or kind in "biuf" else location_weights(recording, prior)


def location_weights(
    recording: Recording,
    where: Any = None,
    *,
    mni_mm: ArrayLike | None = None,
    radius_mm: float = 20.0,
    space: Literal["auto", "mni", "mri"] = "auto",
) -> Array:
    """Turn an anatomical hypothesis into a weight for each source, for ``location_prior``.

    Parameters
    ----------
    recording : Recording
        From `prepare_evoked`.
    where : str, mne.Label, source estimate, NIfTI image, path-like, or a list of these
        A name is "left", "right", or one of ``recording.anatomy.labels``; without its side it
        stands for both. A source estimate gives its mean magnitude over time, and a map its mean
        around each source. Of several, each source gets the largest weight.
    mni_mm : array_like, shape (3,) or (n, 3), optional
        The centres of balls in MNI coordinates, which are added to `where`.
    radius_mm : float, default 20
        Their radius.
    space : {"auto", "mni", "mri"}, default "auto"
        Whether a map is in MNI152 space or in that of the subject's MRI. By default this is told
        from its header, with a warning if it could be either.

    Returns
    -------
    ndarray, shape (sources,)
        From 0, which rules a source out, to 1.

    Raises
    ------
    DataError
        If a label is unknown, if a part covers no source, or if the recording lacks the anatomy
        that would place it.
    """
    check_recording(recording)
    check_choice("space", space, ("auto", "mni", "mri"))
    several = isinstance(where, list | tuple | set | np.ndarray)
    items = list(where) if several else [] if where is None else [where]
    parts = [_weights(recording, each, space) for each in items]
    if mni_mm is not None:
        parts += _around(recording, mni_mm, radius_mm)
    if not parts:
        raise DataError("The location prior is empty. Give a label, a map or mni_mm.")
    return np.asarray(np.max(parts, axis=0))
