"""The template head that MNE ships (fsaverage), and its fit to a digitised head."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from seqmc.models._dipoles.anatomy import transformed

Array = NDArray[np.float64]

#: How far a point of the scalp, and a fiducial, may be expected from the template's, in metres.
_SCALP_SD, _FIDUCIAL_SD = 0.005, 0.01
#: The template's own error is shared by neighbours, so more points than this say no more.
_INDEPENDENT = 30
#: How far a head's turn (radians), shift (metres) and stretches may be expected from the start.
_PRIOR_SD = np.repeat([0.15, 0.03, 0.06], 3)
_FEWEST_POINTS, _ROUNDS = 8, 30
#: Points whose median distance from the fitted template is above this are not on a head.
_WORST = 0.012


def _path(name: str) -> Path:
    import mne

    return Path(mne.__file__).parent / "data" / "fsaverage" / f"fsaverage-{name}.fif"


@cache
def _standard() -> Array:
    import mne

    trans = mne.read_trans(_path("trans"), verbose="error")
    matrix = np.array(trans["trans"], dtype=float)
    return matrix if trans["to"] == mne.io.constants.FIFF.FIFFV_COORD_MRI else np.linalg.inv(matrix)


def standard_transform() -> Array:
    """Return the transform from the template's own head coordinates to MNI305."""
    return _standard().copy()


@cache
def surface(name: str) -> dict[str, Any]:
    """Return the template's "head" or "inner_skull-bem", in MNI305 coordinates and metres."""
    import mne

    return dict(mne.read_bem_surfaces(_path(name), verbose="error")[0])


@cache
def _fiducials() -> dict[int, Array]:
    import mne

    return {
        each["ident"]: each["r"]
        for each in mne.io.read_fiducials(_path("fiducials"), verbose="error")[0]
    }


def _digitised(info: Any) -> tuple[dict[int, Array], Array]:
    """Return the fiducials by their numbers, and the points on the scalp."""
    import mne

    fiff = mne.io.constants.FIFF
    dig = [
        each
        for each in info["dig"] or ()
        if each["coord_frame"] == fiff.FIFFV_COORD_HEAD and np.isfinite(each["r"]).all()
    ]
    fiducials = {
        each["ident"]: each["r"]
        for each in dig
        if each["kind"] == fiff.FIFFV_POINT_CARDINAL and each["ident"] in _fiducials()
    }
    points = [each["r"] for each in dig if each["kind"] != fiff.FIFFV_POINT_CARDINAL]
    if len(points) < _FEWEST_POINTS:
        points += [each["loc"][:3] for each in info["chs"] if each["kind"] == fiff.FIFFV_EEG_CH]
    scalp = np.reshape(points, (-1, 3)).astype(float)
    scalp = scalp[np.isfinite(scalp).all(axis=1) & scalp.any(axis=1)]
    return fiducials, scalp[:: len(scalp) // 500 + 1]


def _slopes(points: Array) -> Array:
    """Return how points (n, 3) move with a turn, a shift and three stretches, as (n, 3, 9)."""
    eye = np.eye(3)
    turn = np.cross(eye, points[:, None]).swapaxes(1, 2)
    return np.concatenate([turn, np.broadcast_to(eye, turn.shape), points[:, None] * eye], axis=2)


def _matrix(values: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3] = np.exp(values[6:, None]) * Rotation.from_rotvec(values[:3]).as_matrix()
    matrix[:3, 3] = values[3:6]
    return matrix


def fit_template(info: Any) -> tuple[Array | None, str]:
    """Return the transform from the head to MNI305, or None, and what it was fitted to.

    The template is turned, shifted and stretched along its axes, by iterated closest points.
    """
    fiducials, scalp = _digitised(info)
    if len(scalp) < _FEWEST_POINTS:
        scalp = scalp[:0]
    if len(fiducials) < 3:
        fiducials = {}
    if not fiducials and not len(scalp):
        return standard_transform(), "at its own size, as there are no fiducials or head shape"
    head = surface("head")
    tree, start = KDTree(head["rr"]), standard_transform()
    ours = np.reshape(list(fiducials.values()), (-1, 3))
    theirs = np.reshape([_fiducials()[ident] for ident in fiducials], (-1, 3))
    # The size is free, so that a child's head fits. Only its proportions are held.
    sizes = [np.linalg.norm(each - each.mean(axis=0)) for each in (ours, theirs) if len(each)]
    if sizes and not 0.4 < sizes[0] / sizes[1] < 2:
        return None, "its fiducials are not those of a head"
    prior = np.diag(_PRIOR_SD**-2.0)
    prior[6:, 6:] -= 0.95 * prior[6, 6] / 3
    values, gaps = np.zeros(9), np.zeros(0)
    for _ in range(_ROUNDS):
        matrix = _matrix(values) @ start
        marks, points = transformed(matrix, ours), transformed(matrix, scalp)
        nearest = tree.query(points)[1]
        normals = head["nn"][nearest]
        gaps = np.einsum("ij,ij->i", head["rr"][nearest] - points, normals)
        # Stray points, and those on the nose or the neck, count for less.
        weights = min(1, _INDEPENDENT / max(len(gaps), 1)) / (_SCALP_SD**2 + gaps**2 / 4)
        along = np.einsum("ij,ijk->ik", normals, _slopes(points))
        moves = _slopes(marks).reshape(-1, 9) / _FIDUCIAL_SD
        step = np.linalg.solve(
            (along.T * weights) @ along + moves.T @ moves + prior,
            (along.T * weights) @ gaps
            + moves.T @ (theirs - marks).ravel() / _FIDUCIAL_SD
            - prior @ values,
        )
        values += step
        if np.abs(step).max() < 1e-4:
            break
    if (len(gaps) and np.median(np.abs(gaps)) > _WORST) or np.abs(values[6:]).max() > 0.8:
        return None, "its digitised points do not have the shape of a head"
    used = ["the fiducials"] * bool(fiducials) + [f"{len(scalp)} points on the scalp"] * bool(
        len(scalp)
    )
    return _matrix(values) @ start, f"fitted to {' and '.join(used)}"


def disagreement(info: Any, head_to_mni: Array) -> float:
    """Return how far a transform and the digitised head put the brain apart; 0 if unknown."""
    fiducials, scalp = _digitised(info)
    fitted = fit_template(info)[0] if len(fiducials) == 3 or len(scalp) >= _FEWEST_POINTS else None
    if fitted is None:
        return 0.0
    brain = surface("inner_skull-bem")["rr"][::50]
    moved = transformed(head_to_mni @ np.linalg.inv(fitted), brain)
    return float(np.linalg.norm(moved - brain, axis=1).mean())
