"""The field of a dipole anywhere in a spherical head.

With ``r`` a sensor's point, ``r0`` the dipole's position, both from the centre, and ``a = r - r0``,
a coil with normal ``n`` reads (Sarvas, 1987)::

    1e-7 (q x r0) . (F n - (grad F . n) r) / F^2        F = |a| (|r| |a| + r . a)

An electrode reads a sum over a few dipoles at ``mu r0`` in a homogeneous sphere, which MNE fits to
the layers (Berg and Scherg, 1994). Each gives::

    lambda / (4 pi) q . (2 a / |a|^3 + (a / |a| + r / |r|) / (|r| |a| + r . a))

A dipole on or outside the innermost sphere has no field.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.models._dipoles.recording import Recording

#: How far beyond the outermost source the brain is taken to reach, if the sphere has no layers.
_MARGIN = 0.005


@dataclass(frozen=True, eq=False)
class Head:
    """A spherical conductor, and the sensors around it.

    Attributes
    ----------
    centre, radius
        Of the brain.
    coils, electrodes : ndarray, shape (points, 7, sensors)
        Each integration point's place from the centre, its distance, and its weighted normal (for
        an electrode, its weight three times). Sensors with most points come first, and the points
        that the others lack have no weight.
    layers : ndarray, shape (terms, 2)
        The ``mu`` and ``lambda / (4 pi)`` of the equivalent dipoles.
    mixing : ndarray, shape (sensors, components)
        From coils and then electrodes to components: compensation, then the whitener.
    """

    centre: NDArray[np.float64]
    radius: float
    coils: NDArray[np.float64]
    electrodes: NDArray[np.float64]
    layers: NDArray[np.float64]
    mixing: NDArray[np.float64]

    def field(self, position: Any, moment: Any) -> Any:
        """Return the graph of the components that dipoles of shape (count, 3) produce together."""
        r0 = position - self.centre
        inside = pt.lt((r0**2).sum(axis=1, keepdims=True), self.radius**2)
        r0, q = (pt.switch(inside, x, 0.0)[:, None, :, None] for x in (r0, moment))
        readings = []
        if self.coils.size:
            r, length, normal = self.coils[:, :3], self.coils[:, 3:4], self.coils[:, 4:]
            a = pt.sqrt(_dot(r - r0, r - r0))
            along = _dot(r - r0, r)
            f, shared = a * (length * a + along), a + 2 * length + along / a
            gradient = (a**2 / length + a + shared) * r - shared * r0
            one, two = [1, 2, 0], [2, 0, 1]
            cross = q[:, :, one] * r0[:, :, two] - q[:, :, two] * r0[:, :, one]
            readings.append(_dot(cross, f * normal - _dot(gradient, normal) * r) / f**2)
        if self.electrodes.size:
            r, length, weight = np.split(self.electrodes[:, :5], [3, 4], axis=1)
            total = 0
            for mu, strength in self.layers:
                gap = r - mu * r0
                a = pt.sqrt(_dot(gap, gap))
                lead = 2 * gap / a**3 + (gap / a + r / length) / (length * a + _dot(gap, r))
                total += strength * weight * _dot(q, lead)
            readings.append(total)
        return pt.concatenate([each.sum(axis=(0, 1, 2)) for each in readings]) @ self.mixing


def _dot(left: Any, right: Any) -> Any:
    return (left * right).sum(axis=2, keepdims=True)


def _points(sensors: list[Any], centre: Any, meg: bool) -> tuple[NDArray[np.float64], Any]:
    """Lay MNE's sensor definitions out as `Head` has them. Also return their order."""
    counts = np.array([len(sensor["w"]) for sensor in sensors], dtype=int)
    order = np.argsort(-counts, kind="stable")
    table = np.zeros((counts.max(initial=0), 7, len(sensors)))
    for column, index in enumerate(order):
        sensor, used = sensors[index], counts[index]
        table[:, :3, column] = np.resize(sensor["rmag"] - centre, (len(table), 3))
        table[:used, 4:, column] = sensor["w"][:, None] * (1e-7 * sensor["cosmag"] if meg else 1)
    table[:, 3] = np.linalg.norm(table[:, :3], axis=1)
    return table, order


def _conductor(recording: Recording, sphere: Any) -> Any:
    import mne

    if sphere is None:
        sphere = recording._sphere
    if sphere is None:
        try:
            return mne.make_sphere_model("auto", "auto", recording.info.copy(), verbose="error")
        except (RuntimeError, ValueError) as error:
            raise ModelError(
                f"No sphere can be fitted to this head: {error} Pass "
                "sphere=mne.make_sphere_model(centre, radius)."
            ) from error
    if not isinstance(sphere, mne.bem.ConductorModel) or not sphere["is_sphere"]:
        raise ModelError(f"sphere must come from mne.make_sphere_model; got {sphere!r}.")
    return sphere


def _with_references(recording: Recording) -> Any:
    """Return the channels that are used, and the reference channels that compensate them."""
    import mne

    whole = (recording._whole_info or recording.info).copy()
    references = mne.pick_types(whole, meg=False, ref_meg=True, exclude=())
    if not len(references) or not whole["comps"]:
        raise ModelError(
            "The data are compensated, but their reference channels have been dropped. Keep "
            "them, so that the dipoles' fields can be compensated too."
        )
    used = [whole.ch_names.index(name) for name in recording.info.ch_names]
    return mne.pick_info(whole, sorted([*used, *references]), verbose="error")


def make_head(recording: Recording, sphere: Any) -> Head:
    """Put a recording's sensors around a sphere, by default its own."""
    import mne
    from mne.forward._make_forward import _prep_eeg_channels, _prep_meg_channels

    if recording.info is None:
        raise ModelError("Moving dipoles need the sensors' positions, but recording.info is None.")
    info = (
        recording.info.copy()
    )  # MNE writes to an Info when it checks it, so threads need their own.
    sphere = _conductor(recording, sphere)
    centre = np.array(sphere["r0"], dtype=float)
    whitener = dict(zip(info.ch_names, recording.whitener.T, strict=True))
    coils, electrodes, layers = np.zeros((0, 7, 0)), np.zeros((0, 7, 0)), np.zeros((0, 2))
    mixing = []
    if len(mne.pick_types(info, meg=True, ref_meg=False, exclude=())):
        compensated = bool(info.compensation_grade)
        sensors = _with_references(recording) if compensated else info
        meg = _prep_meg_channels(sensors, ignore_ref=not compensated, verbose="error")
        coils, order = _points(meg["defs"], centre, meg=True)
        rows = np.array([whitener[name] for name in meg["ch_names"]])
        if compensated:
            rows = meg["compensator"][meg["post_picks"]].T @ rows
        mixing.append(rows[order])
    if "eeg" in info.get_channel_types():
        if not sphere["layers"]:
            raise ModelError("EEG needs a sphere with layers. Give make_sphere_model a radius.")
        eeg = _prep_eeg_channels(info, verbose="error")
        electrodes, order = _points(eeg["defs"], centre, meg=False)
        layers = np.column_stack([sphere["mu"], sphere["lambda"] / (4 * np.pi)])
        mixing.append(np.array([whitener[name] for name in eeg["ch_names"]])[order])
    if sphere["layers"]:
        radius = float(sphere["layers"][0]["rad"])
    else:
        radius = float(np.linalg.norm(recording.positions - centre, axis=1).max()) + _MARGIN
    if coils.size and coils[:, 3].min() <= radius:
        raise ModelError(
            f"A MEG coil lies inside the brain, a sphere of radius {radius:.3g} m around "
            f"{centre.round(3).tolist()}. Give the sphere in metres and head coordinates."
        )
    return Head(centre, radius, coils, electrodes, layers, np.concatenate(mixing))
