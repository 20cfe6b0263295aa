"""Where a recording's sources lie in the brain, in plain values that can be saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: FreeSurfer's transform from its own MNI305 space to MNI152, in which most maps are, in metres.
TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0.0, 0.0, 0.0, 1.0],
    ]
)


def transformed(matrix: NDArray[Any], points: NDArray[Any]) -> Array:
    """Apply an affine matrix (4, 4) to points (..., 3)."""
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Anatomy:
    """The head behind a `Recording`. Transforms have shape (4, 4) and work in metres.

    Attributes
    ----------
    conductor : {"sphere", "bem", "unknown"}
        The forward's head model. That of a given forward is told from its fields, and "bem"
        stands for any that is not a sphere.
    subject, subjects_dir : str or None
        The FreeSurfer subject, and the folder that holds it.
    head_to_mri : ndarray or None
        To the surface RAS coordinates of the MRI, if the head is coregistered with one.
    head_to_mni : ndarray or None
        To MNI305 coordinates, as ``mne.head_to_mni`` gives them.
    mri_to_scanner : ndarray or None
        From surface RAS to the coordinates of the subject's image files, if they were found.
    template : bool
        Whether `head_to_mni` comes from a template head, and not from the subject's own MRI.
    description : str
        Where the coordinates and the labels come from.
    spaces : tuple of str
        The parts of the source space: "lh", "rh" or "volume".
    space, vertex : ndarray of int, shape (sources,), or None
        Each source's part, as an index into `spaces`, and its vertex number there.
    grid_to_head : ndarray or None
        From the indices of a volume grid, whose size is `grid_shape`.
    grid_shape : tuple of int
        Empty if there is no grid.
    labels : tuple of str
        The names of the anatomical regions. Empty without a segmentation or an annotation.
    label : ndarray of int, shape (sources,), or None
        Each source's region in the cortex's annotation, as an index into `labels`; -1 if none.
    segmentation : ndarray of int, or None
        A volume of the grey matter's regions, as indices into `labels`; -1 elsewhere.
    segmentation_to_head : ndarray or None
        From its voxels' indices.
    """

    conductor: str = "unknown"
    subject: str | None = None
    subjects_dir: str | None = None
    head_to_mri: Array | None = None
    head_to_mni: Array | None = None
    mri_to_scanner: Array | None = None
    template: bool = False
    description: str = "Nothing places this head on an MRI or on a template."
    spaces: tuple[str, ...] = ()
    space: NDArray[np.int64] | None = None
    vertex: NDArray[np.int64] | None = None
    grid_to_head: Array | None = None
    grid_shape: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    label: NDArray[np.int64] | None = None
    segmentation: NDArray[np.int16] | None = None
    segmentation_to_head: Array | None = None

    @property
    def hemispheres(self) -> NDArray[np.str_] | None:
        """Each source's "lh" or "rh", or "" in a volume; None if none is on a cortex."""
        if self.space is None or set(self.spaces) == {"volume"}:
            return None
        return np.array([each.replace("volume", "") for each in self.spaces])[self.space]

    def __repr__(self) -> str:
        return f"<Anatomy: {self.conductor} conductor. {self.description}>"
