"""The picture behind a figure: the subject's MRI, or else the template."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from seqmc.evaluation._base.evidence import Array
from seqmc.io._dipoles import template
from seqmc.io._dipoles.atlas import METRES
from seqmc.models._dipoles.anatomy import TO_MNI152, Anatomy, transformed

_MNI152 = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
#: A view of the brain's surface shows this many metres of depth.
_DEPTH = 0.008


@dataclass(frozen=True)
class Image:
    """A volume in which white matter is about 1, and the transform from the head to its voxels."""

    values: Any
    from_head: Array

    def at(self, points: Array, order: int = 1) -> Array:
        """Return the values at points (..., 3) in the head."""
        voxels = np.moveaxis(transformed(self.from_head, points), -1, 0)
        return np.asarray(ndimage.map_coordinates(self.values, voxels, order=order))


@dataclass(frozen=True)
class Backdrop:
    """What a figure shows of a head."""

    #: The whole image, and one that is positive in the brain alone. Either may be missing.
    image: Image | None
    brain: Image | None
    #: Whether these are the subject's own.
    own: bool
    caption: str


@lru_cache(maxsize=3)
def _read(path: Path, _stamp: int) -> tuple[Any, Array, Array]:
    """Return a volume, and its voxels' transforms to the scanner and to surface RAS."""
    import nibabel

    image: Any = nibabel.load(path)
    values = np.asarray(image.dataobj, np.float32)
    some = values[::3, ::3, ::3]
    values /= np.percentile(some[some > 0], 97)
    surface = image.header.get_vox2ras_tkr() if path.suffix == ".mgz" else image.affine
    return values, METRES @ image.affine, METRES @ surface


def _first(paths: list[Path], from_head: Array, surface: bool) -> Image | None:
    for path in paths:
        try:
            values, to_scanner, to_surface = _read(path, path.stat().st_mtime_ns)
        except Exception:  # Gone, damaged, or no nibabel: the caption says what stands in for it.
            continue
        return Image(values, np.linalg.inv(to_surface if surface else to_scanner) @ from_head)
    return None


def _mni152(head_to_mni: Array | None) -> Image | None:
    # Importing nilearn takes a second, and only its file is wanted.
    spec = importlib.util.find_spec("nilearn")
    if head_to_mni is None or spec is None or spec.origin is None:
        return None
    return _first([Path(spec.origin).parent / _MNI152], TO_MNI152 @ head_to_mni, False)


def backdrop_of(anatomy: Anatomy) -> Backdrop | None:
    """Return the best picture that is at hand, or None if the head cannot be placed on any."""
    lost = ""
    if anatomy.subjects_dir and anatomy.subject and anatomy.head_to_mri is not None:
        folder = Path(anatomy.subjects_dir, anatomy.subject, "mri")
        image, brain = (
            _first([folder / f"{name}.mgz" for name in names], anatomy.head_to_mri, True)
            for names in (("T1", "brain", "orig"), ("aseg", "aparc+aseg", "brain"))
        )
        if image is not None:
            own = anatomy.subject != "fsaverage"
            name = f"MRI of the subject {anatomy.subject}" if own else "Template MRI (fsaverage)"
            return Backdrop(image, brain, own, name)
        lost = f", as the MRI of the subject {anatomy.subject} cannot be read"
    if anatomy.head_to_mni is None:
        return None
    image = _mni152(anatomy.head_to_mni)
    name = "head (fsaverage)" if image is None else "brain (MNI152)"
    return Backdrop(image, image, False, f"Template {name}{lost or ', not an MRI of the subject'}")


def surface_view(backdrop: Backdrop, points: Array, step: float) -> Array | None:
    """Return the brain as it is seen along rays (..., depth, 3), with NaN where they miss it."""
    if backdrop.image is None or backdrop.brain is None:
        return None
    inside = backdrop.brain.at(points, order=0) > 0
    near = inside & (inside.cumsum(axis=-1) <= max(_DEPTH / step, 1))
    values = np.zeros(near.shape)
    values[near] = backdrop.image.at(points[near])
    count = near.sum(axis=-1)
    return np.where(count > 0, values.sum(axis=-1) / np.maximum(count, 1), np.nan)


def template_cut(name: str, axis: int, level: float) -> Array:
    """Return the segments (n, 2, 3) in which a plane in MNI space cuts a template's surface."""
    surface = template.surface(name)
    corners = surface["rr"][surface["tris"]]
    ends = np.roll(corners, 1, axis=1)
    crossed = (corners[..., axis] > level) != (ends[..., axis] > level)
    first, second = corners[crossed], ends[crossed]
    share = (level - first[:, axis]) / (second[:, axis] - first[:, axis])
    return np.asarray(first + share[:, None] * (second - first)).reshape(-1, 2, 3)
