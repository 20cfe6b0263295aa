"""Sensors, a conductor and a source grid for simulations, from the geometry that MNE ships."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import ConvexHull, KDTree

from seqmc._errors import DataError, quoted, suggest

#: The sphere lies where fsaverage's brain does, so that each conductor approximates the other.
CENTRE = np.array([0.0, 0.012, 0.048])
_BRAIN_RADIUS = 0.081
_SCALP_RADIUS = 0.09
#: Boundary elements are inaccurate for sources that are nearer than this to the skull.
_MARGIN = 0.005
#: Sensors by name, and where the helmet's origin is in head coordinates.
_HELMETS = {"neuromag": (0.0, 0.003, 0.06)}
_BEM_VERTICES = 642
_BACKGROUND_SOURCES = 400


class SimulatedHead:
    """Sensors around a head with a grid of sources, to build once and simulate from many times.

    Units are SI, and positions are in head coordinates. Nothing is downloaded.

    Parameters
    ----------
    sensors : str, sequence of str or mne.Info
        ``"neuromag"`` for its 306 MEG channels, the name of one of MNE's EEG montages, such as
        ``"biosemi64"``, or one of each. An ``Info`` gives the sensors of a recording.
    conductor : {"sphere", "bem"}
        A layered sphere, or boundary elements on fsaverage's inner skull. For EEG, the outer
        skull and the scalp are that surface, enlarged by 6 and 13 mm.
    spacing : float
        The distance between neighbours of the grid.

    Attributes
    ----------
    info : mne.Info
        The channels.
    positions : ndarray, shape (sources, 3)
        The grid: a cubic lattice that stays 5 mm inside the skull.
    centre : ndarray, shape (3,)
        The centre of the sphere.
    """

    def __init__(
        self,
        sensors: str | Sequence[str] | Any = "neuromag",
        *,
        conductor: str = "sphere",
        spacing: float = 0.01,
    ) -> None:
        if conductor not in ("sphere", "bem"):
            raise DataError(f"conductor must be 'sphere' or 'bem', not {conductor!r}.")
        if not 0.002 <= spacing <= 0.06:
            raise DataError(f"spacing is in metres, from 0.002 to 0.06, not {spacing!r}.")
        self._kind = conductor
        self.info = _info(sensors)
        self.centre = CENTRE.copy()
        # Half a step off the centre, where a sphere has no magnetic field at all.
        half = np.arange(0.5, 0.11 / spacing) * spacing
        ticks = np.concatenate([-half[::-1], half])
        lattice = CENTRE + np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), axis=-1)
        self.positions = lattice.reshape(-1, 3)[self.contains(lattice.reshape(-1, 3))]
        if not len(self.positions):
            raise DataError(f"No grid point is inside the head. Lower spacing from {spacing}.")

    def __repr__(self) -> str:
        channels, sources = len(self.info.ch_names), len(self.positions)
        return f"<SimulatedHead: {channels} channels, {self._kind}, {sources} sources>"

    @cached_property
    def conductor(self) -> Any:
        """The ``mne.bem.ConductorModel``, whose MRI coordinates are the head's."""
        import mne

        if self._kind == "sphere":
            return mne.make_sphere_model(tuple(CENTRE), _SCALP_RADIUS, verbose="error")
        layers = 3 if "eeg" in self.info.get_channel_types() else 1
        return mne.make_bem_solution(self._surfaces()[-layers:], verbose="error")

    @cached_property
    def forward(self) -> Any:
        """The ``mne.Forward`` of the grid, with free orientations. Computed at first use."""
        return self._solve(self.positions)

    def contains(self, positions: ArrayLike) -> NDArray[np.bool_]:
        """Return which positions are at least 5 mm inside the skull.

        Parameters
        ----------
        positions : array_like, shape (n, 3)
            In metres, in head coordinates.
        """
        offsets = np.atleast_2d(np.asarray(positions, float)) - CENTRE
        return np.asarray(np.linalg.norm(offsets, axis=1) <= self._skull(offsets) - _MARGIN)

    def fields(self, positions: ArrayLike) -> NDArray[np.float64]:
        """Return the fields of unit moments along x, y and z, with shape (n, 3, channels).

        Parameters
        ----------
        positions : array_like, shape (n, 3)
            In metres, in head coordinates; anywhere that `contains` allows.
        """
        points = np.atleast_2d(np.asarray(positions, float))
        outside = points[~self.contains(points)]
        if len(outside):
            raise DataError(
                f"The position {np.round(outside[0], 4).tolist()} is not 5 mm inside the skull "
                f"({self._kind}). Positions are in metres, around {CENTRE.tolist()}."
            )
        distance, nearest = KDTree(self.positions).query(points)
        if distance.max() < 1e-9:
            return _gain(self.forward)[nearest]
        distinct, index = np.unique(points, axis=0, return_inverse=True)
        return _gain(self._solve(distinct))[index.ravel()]

    @cached_property
    def _background(self) -> NDArray[np.float64]:
        """The fields, of shape (sources, channels), of dipoles spread evenly under the skull."""
        directions = _spread(_BACKGROUND_SOURCES)
        depths = np.resize([0.85, 0.75, 0.65], len(directions))
        points = CENTRE + directions * (depths * self._skull(directions))[:, None]
        return self.fields(points).reshape(3 * len(points), -1)

    def _solve(self, points: NDArray[np.float64]) -> Any:
        import mne

        normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": normals}, verbose="error")
        info = self.info.copy()  # MNE writes to it, and threads may share a head.
        forward = mne.make_forward_solution(info, None, space, self.conductor, verbose="error")
        if forward["nsource"] != len(points) or not np.isfinite(forward["sol"]["data"]).all():
            raise DataError("MNE gives no field at one of the positions. Move it by a millimetre.")
        return mne.pick_channels_forward(forward, self.info.ch_names, verbose="error")

    def _skull(self, directions: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the distance from the centre to the inner skull along each direction."""
        if self._kind == "sphere":
            return np.full(len(directions), _BRAIN_RADIUS)
        tree, radii = self._fsaverage
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return np.asarray(radii[tree.query(directions / np.maximum(lengths, 1e-12))[1]])

    @cached_property
    def _fsaverage(self) -> tuple[KDTree, NDArray[np.float64]]:
        """The directions of the inner skull's vertices from the centre, and their distances."""
        import mne

        folder = files("mne") / "data" / "fsaverage"
        path = str(folder / "fsaverage-inner_skull-bem.fif")
        (surface,) = mne.read_bem_surfaces(path, verbose="error")
        to_head = mne.transforms.invert_transform(
            mne.read_trans(str(folder / "fsaverage-trans.fif"), verbose="error")
        )
        offsets = mne.transforms.apply_trans(to_head, surface["rr"]) - CENTRE
        radii = np.linalg.norm(offsets, axis=1)
        return KDTree(offsets / radii[:, None]), radii

    def _surfaces(self) -> list[dict[str, Any]]:
        """Return scalp, outer skull and inner skull, on a mesh that is quick to solve."""
        from mne.io.constants import FIFF
        from mne.surface import complete_surface_info

        directions = _spread(_BEM_VERTICES)
        triangles = ConvexHull(directions).simplices
        inward = np.linalg.det(directions[triangles]) < 0
        triangles[inward] = triangles[inward, ::-1]
        layers = [
            (FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.3, 0.013),
            (FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.006, 0.006),
            (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.3, 0.0),
        ]
        return [
            complete_surface_info(
                {
                    "id": kind,
                    "sigma": conductivity,
                    "coord_frame": FIFF.FIFFV_COORD_MRI,
                    "rr": CENTRE + directions * (self._skull(directions) + offset)[:, None],
                    "tris": triangles,
                },
                verbose="error",
            )
            for kind, conductivity, offset in layers
        ]


def _gain(forward: Any) -> NDArray[np.float64]:
    return np.asarray(forward["sol"]["data"].T).reshape(forward["nsource"], 3, -1)


def _spread(count: int) -> NDArray[np.float64]:
    """Return unit vectors that cover the sphere evenly, along a golden-angle spiral."""
    height = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def _info(sensors: Any) -> Any:
    """Return the good MEG and EEG channels that `sensors` names."""
    import mne

    if isinstance(sensors, mne.Info):
        picks = mne.pick_types(sensors, meg=True, eeg=True, ref_meg=False, exclude="bads")
        if not len(picks):
            raise DataError("sensors has no good MEG or EEG channel.")
        return mne.pick_info(sensors, picks, verbose="error")
    names = [sensors] if isinstance(sensors, str) else list(sensors)
    known = [*_HELMETS, *mne.channels.get_builtin_montages()]
    for name in names:
        if name not in known:
            raise DataError(f"Unknown sensors {name!r}.{suggest(name, known)} Use {quoted(known)}.")
    helmets = [name for name in names if name in _HELMETS]
    if not names or len(helmets) > 1 or len(names) - len(helmets) > 1:
        raise DataError(f"sensors must be one helmet, one montage or one of each, not {names}.")
    parts = [_helmet(name) for name in helmets] + [_cap(n) for n in names if n not in helmets]
    first, *others = (
        mne.EvokedArray(np.zeros((len(part.ch_names), 1)), part, verbose="error") for part in parts
    )
    if not others:
        return first.info
    first.add_channels(others, force_update_info=True)
    return first.set_montage(others[0].get_montage(), verbose="error").info


def _helmet(name: str) -> Any:
    import mne

    info = mne.channels.read_meg_canonical_info(name, verbose="error")
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*_HELMETS[name]))
    return info


def _cap(name: str) -> Any:
    """Return a montage's electrodes, moved onto the sphere's scalp."""
    import mne

    montage = mne.channels.make_standard_montage(name)
    info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage, verbose="error")
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    design = np.column_stack([2 * points, np.ones(len(points))])
    offsets = points - np.linalg.lstsq(design, np.sum(points**2, axis=1))[0][:3]
    points = CENTRE + _SCALP_RADIUS * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    moved = mne.channels.make_dig_montage(
        dict(zip(info.ch_names, points, strict=True)),
        nasion=(0, 0.1, 0),
        lpa=(-0.08, 0, 0),
        rpa=(0.08, 0, 0),
        coord_frame="head",
    )
    return info.set_montage(moved, verbose="error")
