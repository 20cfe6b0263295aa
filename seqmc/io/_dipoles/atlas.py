"""Anatomical labels, from a FreeSurfer subject's segmentation and annotation."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from seqmc._errors import warn
from seqmc.models._dipoles.anatomy import Anatomy, transformed
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

_GREY = re.compile(
    r"^ctx|Cortex$|Thalamus|Caudate|Putamen|Pallidum|Hippocampus|Amygdala|Accumbens|VentralDC|"
    r"Brain-Stem"
)
_NO_REGION = re.compile(r"unknown|corpuscallosum|medial.?wall|^\?+$", re.IGNORECASE)
#: A segmentation is kept at about this many millimetres, which is finer than any dipole's region.
_VOXEL = 2.0
#: A place has no label if it is more than this many metres from grey matter.
FARTHEST = 0.015
METRES = np.diag([1e-3, 1e-3, 1e-3, 1.0])


def _segmentation(path: Path, head_to_mri: Array, labels: list[str]) -> dict[str, Any]:
    import mne
    import nibabel

    image: Any = nibabel.load(path)
    strides = np.maximum(_VOXEL / np.array(image.header.get_zooms()[:3]) + 1e-3, 1).astype(int)
    codes = np.asarray(image.dataobj)[:: strides[0], :: strides[1], :: strides[2]].astype(np.int64)
    names = {code: name for name, code in mne.read_freesurfer_lut()[0].items()}
    index = np.full(codes.max() + 1, -1, np.int16)
    for code in np.flatnonzero(np.bincount(codes.ravel())):
        name = names.get(code, "")
        if _GREY.search(name) and not _NO_REGION.search(name):
            index[code] = len(labels)
            labels.append(name)
    volume = index[codes]
    grey = np.argwhere(volume >= 0)
    if not len(grey):
        raise ValueError(f"{path.name} has no grey matter.")
    first, last = grey.min(axis=0), grey.max(axis=0)
    kept = np.diag([*strides, 1.0])
    kept[:3, 3] = first * strides
    to_mri = METRES @ image.header.get_vox2ras_tkr() @ kept
    return {
        "segmentation": volume[tuple(map(slice, first, last + 1))].copy(),
        "segmentation_to_head": np.linalg.inv(head_to_mri) @ to_mri,
    }


def _annotation(folder: Path, anatomy: Anatomy, labels: list[str]) -> Indices:
    from nibabel.freesurfer import read_annot

    sides = anatomy.hemispheres
    assert sides is not None
    assert anatomy.vertex is not None
    label = np.full(len(sides), -1)
    for side in ("lh", "rh"):
        codes, _, names = read_annot(folder / "label" / f"{side}.aparc.annot")  # type: ignore[no-untyped-call]
        index = np.full(len(names) + 1, -1)
        for code, name in enumerate(each.decode() for each in names):
            if not _NO_REGION.search(name):
                index[code] = len(labels)
                labels.append(f"{name}-{side}")
        label[sides == side] = index[codes[anatomy.vertex[sides == side]]]
    return label


def read_labels(anatomy: Anatomy, notes: list[str]) -> dict[str, Any]:
    """Return the fields of `Anatomy` that hold the labels, as far as the subject has them."""
    if anatomy.subjects_dir is None or anatomy.subject is None or anatomy.head_to_mri is None:
        return {}
    folder, labels = Path(anatomy.subjects_dir, anatomy.subject), list[str]()
    volumes = [folder / "mri" / name for name in ("aparc+aseg.mgz", "aseg.mgz")]
    volume = next((path for path in volumes if path.is_file()), None)
    annotated = anatomy.hemispheres is not None and all(
        (folder / "label" / f"{side}.aparc.annot").is_file() for side in ("lh", "rh")
    )
    fields, files = dict[str, Any](), list[str]()
    try:
        if annotated:
            fields["label"] = _annotation(folder, anatomy, labels)
            files.append("the aparc annotation")
        if volume is not None and (not annotated or "volume" in anatomy.spaces):
            fields |= _segmentation(volume, anatomy.head_to_mri, labels)
            files.append(volume.name)
    except ImportError:
        notes.append("Labels and figures of the subject's MRI need nibabel: pip install nibabel.")
        warn(notes[-1])
        return {}
    except Exception as error:  # A damaged file fails in many ways, and the fit does not need it.
        notes.append(f"There are no labels, as those in {str(folder)!r} cannot be read: {error}")
        warn(notes[-1])
        return {}
    said = f"Labels are from {' and '.join(files)}." if files else "It has no aseg.mgz for labels."
    return fields | {"labels": tuple(labels), "description": f"{anatomy.description} {said}"}


def labels_near(recording: Recording, points: Array, reach: float = FARTHEST) -> Indices:
    """Return the nearest region to points (n, 3) in the head, or -1 if none is within reach."""
    anatomy, found = recording.anatomy, np.full(len(points), -1)
    if anatomy.segmentation is not None and anatomy.segmentation_to_head is not None:
        if "grey matter" not in recording._cache:
            grey = anatomy.segmentation >= 0
            tree = KDTree(transformed(anatomy.segmentation_to_head, np.argwhere(grey)))
            recording._cache["grey matter"] = tree, np.append(anatomy.segmentation[grey], -1)
        tree, regions = recording._cache["grey matter"]
        found[:] = regions[tree.query(points, distance_upper_bound=reach)[1]]
    if anatomy.label is not None and (sides := anatomy.hemispheres) is not None:
        nearest = source_tree(recording)[0].query(points)[1]
        found = np.where(sides[nearest] != "", anatomy.label[nearest], found)
    return found
