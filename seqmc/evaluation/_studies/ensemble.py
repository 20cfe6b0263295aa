"""Plausible heads, from which the sizes of a forward model's error are taken.

Each has the scalp and inner skull of fsaverage, stretched and dented, with a skull of its own
thickness and conductivity, and sits in the helmet in its own way.
"""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from seqmc.evaluation._dipoles.sensors import CENTRE, _gain, _info, _spread

Array = NDArray[np.float64]

#: The sds of a head's size and of its stretch along each axis, as logs.
_SIZE, _STRETCH = 0.04, 0.035
#: The sds, in metres, of dents in all surfaces, of those in the skull alone, of the head's place in
#: the helmet, and of an electrode's measured place.
_DENT, _SKULL_DENT, _SEAT, _ELECTRODE = 0.002, 0.0015, 0.004, 0.002
#: The brain conducts this many times better than the skull.
_RATIOS = 25.0, 80.0
_VERTICES = 500


def _radii(name: str, directions: Array) -> Array:
    """Return the distances from the centre to one of fsaverage's surfaces."""
    import mne

    folder = files("mne") / "data" / "fsaverage"
    (surface,) = mne.read_bem_surfaces(str(folder / f"fsaverage-{name}.fif"))
    to_head = mne.transforms.invert_transform(mne.read_trans(str(folder / "fsaverage-trans.fif")))
    offsets = mne.transforms.apply_trans(to_head, surface["rr"]) - CENTRE
    radii = np.linalg.norm(offsets, axis=1)
    return np.asarray(radii[KDTree(offsets / radii[:, None]).query(directions, 3)[1]].mean(axis=1))


def _dents(directions: Array, rng: np.random.Generator) -> Array:
    """Return a smooth random function on the sphere, with unit variance."""
    waves = directions @ rng.normal(0, 2, (3, 30)) + rng.uniform(0, 2 * np.pi, 30)
    return np.asarray(np.cos(waves).sum(axis=1) / np.sqrt(15))


class PlausibleHead:
    """A random head of three layers, under Neuromag's helmet and 64 electrodes."""

    def __init__(self, rng: np.random.Generator) -> None:
        import mne
        from mne.io.constants import FIFF
        from mne.surface import complete_surface_info

        directions = _spread(_VERTICES)
        triangles = ConvexHull(directions).simplices
        inward = np.linalg.det(directions[triangles]) < 0
        triangles[inward] = triangles[inward, ::-1]
        with mne.use_log_level("error"):
            shared = _DENT * _dents(directions, rng)
            inner = _radii("inner_skull-bem", directions) + shared
            inner += _SKULL_DENT * _dents(directions, rng)
            outer = inner + rng.uniform(0.005, 0.007) * np.exp(0.2 * _dents(directions, rng))
            scalp = np.clip(_radii("head", directions) + shared, outer + 0.005, outer + 0.03)
            stretch = 0.96 * np.exp(rng.normal(0, _SIZE) + rng.normal(0, _STRETCH, 3))
            ratio = np.exp(rng.uniform(*np.log(_RATIOS)))
            layers = [
                (FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.3, scalp),
                (FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.3 / ratio, outer),
                (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.3, inner),
            ]
            surfaces = [
                {
                    "id": kind,
                    "sigma": sigma,
                    "coord_frame": FIFF.FIFFV_COORD_MRI,
                    "rr": CENTRE + directions * radii[:, None] * stretch,
                    "tris": triangles,
                }
                for kind, sigma, radii in layers
            ]
            self._skull = ConvexHull(surfaces[-1]["rr"]).equations
            self.conductor = mne.make_bem_solution([complete_surface_info(s) for s in surfaces])
            #: The sensors where they are, and where they are measured to be.
            self._sensors, self.info = _sensors(directions, scalp, stretch, rng)

    def depth(self, positions: Array) -> Array:
        """Return how far inside the skull each position is."""
        return np.asarray(-(positions @ self._skull[:, :3].T + self._skull[:, 3]).max(axis=1))

    def fields(self, positions: Array) -> Array:
        """Return the fields (n, 3, channels) of unit moments along x, y and z."""
        return fields_in(self.conductor, self._sensors, positions)


def fields_in(conductor: Any, info: Any, positions: Array, trans: Any = None) -> Array:
    """Return the fields (n, 3, channels) in a conductor, at positions in head coordinates."""
    import mne

    with mne.use_log_level("error"):
        if trans is not None:
            to_mri = mne.transforms._ensure_trans(trans, "head", "mri")
            positions = mne.transforms.apply_trans(to_mri, positions)
        normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
        space = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
        forward = mne.make_forward_solution(info.copy(), trans, space, conductor)
        return _gain(mne.pick_channels_forward(forward, info.ch_names))


def _sensors(
    directions: Array, scalp: Array, stretch: Array, rng: np.random.Generator
) -> tuple[Any, Any]:
    import mne

    info = _info(["neuromag", "biosemi64"])
    seat = np.array([0, 0.008, 0.05]) + rng.normal(0, _SEAT, 3)
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*seat))
    cap = info.get_montage().get_positions()
    names, along = list(cap["ch_pos"]), np.array(list(cap["ch_pos"].values())) - CENTRE
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    radii = scalp[KDTree(directions).query(along, 3)[1]].mean(axis=1)
    places = CENTRE + along * radii[:, None] * stretch
    true, measured = (
        info.copy().set_montage(
            mne.channels.make_dig_montage(**cap | {"ch_pos": dict(zip(names, at, strict=True))})
        )
        for at in (places, places + rng.normal(0, _ELECTRODE, places.shape))
    )
    return true, measured
