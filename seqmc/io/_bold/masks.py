"""Which voxels to look at: a given mask, or the bright part of the image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from seqmc._errors import DataError, warn
from seqmc.io._bold.images import Scan

#: The automatic mask's threshold, as a share of the 98th percentile of the positive means.
BRIGHTNESS = 0.1


def _resample(inside: NDArray[np.bool_], mask: Scan, run: Scan) -> NDArray[np.bool_]:
    import nibabel as nib
    from nilearn.image import resample_img
    from nilearn.image.resampling import BoundingBoxError

    # Without a border, the outer half of each edge voxel is lost, and so all of a single slice.
    border = nib.affines.from_matvec(np.eye(3), [-1, -1, -1])
    to_run = np.linalg.solve(run.affine, mask.affine @ border)
    image = nib.Nifti1Image(np.pad(inside, 1).astype(np.float32), to_run)
    try:
        moved = resample_img(
            image, np.eye(4), run.grid, "nearest", force_resample=True, copy_header=True
        )
    except BoundingBoxError:
        return np.zeros(run.grid, dtype=bool)
    return np.asarray(moved.dataobj) > 0.5


def given_mask(source: Any, run: Scan, notes: list[str]) -> NDArray[np.bool_]:
    """Return the voxels of a run's grid at which a mask is neither 0 nor NaN."""
    mask = Scan.open(source, "mask")
    if np.prod(mask.image.shape[3:]) > 1:
        raise DataError(
            f"The mask {mask.name} has the shape {mask.image.shape}. Give a single 3-D volume."
        )
    values = mask.values().reshape(mask.grid)
    inside = np.isfinite(values) & (values != 0)
    if not inside.any():
        raise DataError(f"The mask {mask.name} is empty: every voxel is 0 or NaN.")
    if len(np.unique(values[inside])) > 1:
        notes.append(f"The mask {mask.name} is not binary. Every voxel that is not 0 was used.")
    difference = mask.grid_difference(run)
    if difference is None:
        return inside

    problem = f"The mask {mask.name} is on another grid than {run.name}: {difference}."
    resampled = _resample(inside, mask, run)
    if not resampled.any():
        raise DataError(f"{problem} They do not overlap. Give a mask in the space of the runs.")
    notes.append(
        f"{problem} Its {inside.sum()} voxels were resampled to {resampled.sum()}, by nearest "
        "neighbour. That is right only if both images are in the same space."
    )
    warn(notes[-1])
    return resampled


def _bright(run: Scan, skip: int) -> NDArray[np.bool_]:
    """Return the voxels that are bright in a run, and those that they enclose.

    Nothing is eroded and no gap in the histogram is sought, as nilearn's EPI mask would: the one
    empties a thin slab, and the other cuts into an image that has no background.
    """
    total, count = np.zeros(run.grid), np.zeros(run.grid)
    for _, block in run.blocks(skip):
        finite = np.isfinite(block)
        total += block.sum(axis=3, where=finite, dtype=np.float64)
        count += finite.sum(axis=3)
    mean = total / np.maximum(count, 1)
    if not (mean > 0).any():
        # Let the checks of the series say what is wrong with them.
        return np.ones(run.grid, dtype=bool)
    threshold = BRIGHTNESS * np.percentile(mean[mean > 0], 98)
    inside = mean > threshold
    if inside.squeeze().ndim > 1:
        inside = ndimage.binary_fill_holes(inside.squeeze()).reshape(run.grid)
    return inside


def automatic_mask(
    runs: Sequence[Scan], skips: Sequence[int], notes: list[str]
) -> NDArray[np.bool_]:
    """Return the voxels that are bright in every run, apart from the volumes that it skips."""
    masks = [_bright(run, skip) for run, skip in zip(runs, skips, strict=True)]
    inside: NDArray[np.bool_] = np.logical_and.reduce(masks)
    if not inside.any():
        raise DataError(
            f"No voxel is bright in all of {', '.join(run.name for run in runs)}. Register the "
            "runs to each other, or fit them separately."
        )
    partly = np.logical_or.reduce(masks).sum() - inside.sum()
    notes.append(
        f"No mask was given, so {inside.sum()} of {inside.size} voxels were taken: those that in "
        f"every run have a mean above {BRIGHTNESS:.0%} of the bright voxels', or are enclosed by "
        "such voxels." + f" Another {partly} are so in only some runs." * bool(partly)
    )
    return inside
