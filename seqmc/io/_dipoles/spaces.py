"""A forward's source space as plain arrays, and a volume source space made again from them."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.models._dipoles.anatomy import Anatomy, transformed
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]


def _indices(shape: tuple[int, ...]) -> Array:
    """Return a grid's indices in MNE's order, in which the first runs fastest."""
    return np.indices(shape, float).reshape(3, -1, order="F").T


def _grid(points: Array) -> dict[str, Any]:
    """Recognise a whole regular grid. MNE's files drop its shape if it was made without an MRI."""
    shape, rest, matrix = list[int](), points, np.eye(4)
    for axis in range(3):
        if len(rest) < 2:
            return {}
        steps = np.diff(rest, axis=0)
        turns = np.flatnonzero(np.abs(steps - steps[0]).max(axis=1) > 1e-5)
        shape.append(int(turns[0]) + 1 if len(turns) else len(rest))
        matrix[:3, axis] = (rest[shape[-1] - 1] - rest[0]) / (shape[-1] - 1)
        rest = rest[:: shape[-1]]
    matrix[:3, 3] = points[0]
    if np.prod(shape) != len(points):
        return {}
    if np.abs(transformed(matrix, _indices(tuple(shape))) - points).max() > 1e-5:
        return {}
    return {"grid_to_head": matrix, "grid_shape": tuple(shape)}


def _part_of_grid(points: Array) -> dict[str, Any]:
    """Recognise loose points that are part of a cubic grid along the head's axes, in its order."""
    offsets = points - points.min(axis=0)
    gaps = np.diff(np.sort(offsets, axis=0), axis=0)
    if not (gaps > 1e-5).any() or (spacing := gaps[gaps > 1e-5].min()) < 5e-4:
        return {}
    cells = np.rint(offsets / spacing).astype(np.int64)
    spacing = offsets.max() / cells.max()
    if np.abs(cells * spacing - offsets).max() > 1e-5:
        return {}
    for order in map(list, itertools.permutations(range(3))):
        shape = tuple((cells.max(axis=0) + 1)[order].tolist())
        if (np.diff(np.ravel_multi_index(cells.T[order], shape, order="F")) > 0).all():
            matrix = np.eye(4)
            matrix[:3] = np.column_stack([spacing * np.eye(3)[:, order], points.min(axis=0)])
            return {"grid_to_head": matrix, "grid_shape": shape}
    return {}


def layout_of(forward: Any) -> dict[str, Any]:
    """Return the fields of `Anatomy` that describe the source space."""
    import mne

    spaces, fiff = forward["src"], mne.io.constants.FIFF
    vertices = [each["vertno"] for each in spaces]
    if sum(map(len, vertices)) != forward["nsource"]:
        return {}
    sides = {fiff.FIFFV_MNE_SURF_LEFT_HEMI: "lh", fiff.FIFFV_MNE_SURF_RIGHT_HEMI: "rh"}
    kinds = [sides.get(each["id"]) if each["type"] == "surf" else None for each in spaces]
    volumes = [each["rr"] for each, kind in zip(spaces, kinds, strict=True) if kind is None]
    shared = volumes and all(np.array_equal(each, volumes[0]) for each in volumes)
    return ((_grid(volumes[0]) or _part_of_grid(volumes[0])) if shared else {}) | {
        "spaces": tuple(kind or "volume" for kind in kinds),
        "space": np.repeat(np.arange(len(spaces)), [len(each) for each in vertices]),
        "vertex": np.concatenate(vertices).astype(np.int64),
    }


def vertices_of(anatomy: Anatomy) -> list[NDArray[np.int64]]:
    """Return the vertices of each part of the source space, as a source estimate has them."""
    if anatomy.vertex is None:
        raise DataError("This recording has no forward model. Make it with sq.prepare_evoked.")
    return [anatomy.vertex[anatomy.space == k] for k in range(len(anatomy.spaces))]


def volume_fields(anatomy: Anatomy) -> dict[str, Any]:
    """Return what MNE's grid needs to become an image, on the subject's MRI or in MNI space."""
    import mne

    assert anatomy.grid_to_head is not None
    to_mri = np.eye(4) if anatomy.head_to_mri is None else anatomy.head_to_mri
    to_image = anatomy.mri_to_scanner
    if to_image is None:
        placed = anatomy.head_to_mni
        to_image = np.eye(4) if placed is None else placed @ np.linalg.inv(to_mri)
    voxels = mne.Transform("mri_voxel", "mri", to_mri @ anatomy.grid_to_head)
    return dict(zip(("mri_width", "mri_height", "mri_depth"), anatomy.grid_shape, strict=True)) | {
        "type": "vol",
        "shape": anatomy.grid_shape,
        "src_mri_t": voxels,
        "vox_mri_t": voxels.copy(),
        "mri_ras_t": mne.Transform("mri", "ras", to_image),
    }


def source_space_of(recording: Recording) -> Any:
    """Return the ``mne.SourceSpaces`` that goes with a source estimate of this recording."""
    import mne

    anatomy, own = recording.anatomy, recording.forward and recording.forward["src"]
    gridded = anatomy.grid_to_head is not None and anatomy.hemispheres is None
    if own and (not gridded or own[0].get("mri_volume_name") or own[0].get("mri_file")):
        return own
    if not gridded:
        raise DataError(
            "These sources are not a grid, and a saved result does not keep their source space. "
            "Use forward['src'] of the forward that was fitted."
        )
    assert anatomy.grid_to_head is not None
    fields = volume_fields(anatomy)
    points = transformed(fields["src_mri_t"]["trans"], _indices(anatomy.grid_shape))
    whole = {"rr": points, "nn": np.tile([0.0, 0.0, 1.0], (len(points), 1))}
    parts = []
    cells = np.rint(transformed(np.linalg.inv(anatomy.grid_to_head), recording.positions))
    numbers = np.ravel_multi_index(tuple(cells.astype(int).T), anatomy.grid_shape, order="F")
    for used in (numbers[anatomy.space == k] for k in range(len(anatomy.spaces))):
        part = mne.setup_volume_source_space(pos=whole, verbose="error")[0]
        inuse = np.bincount(used, minlength=len(points))
        part.update(
            fields, inuse=inuse, vertno=used, nuse=len(used), subject_his_id=anatomy.subject
        )
        parts.append(part)
    return mne.SourceSpaces(parts)
