"""Where estimates lie in the brain: MNI coordinates, labels and vertices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.peaks import LEVEL, Peak
from seqmc.evaluation._dipoles.regions import _NORMAL, _power
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.io._dipoles.atlas import labels_near
from seqmc.models._dipoles.anatomy import transformed
from seqmc.models._dipoles.recording import Recording

MNI = ["mni_x_mm", "mni_y_mm", "mni_z_mm"]
COLUMNS = [*MNI, "label", "label_probability", "hemisphere", "vertex"]
#: The label of a place that is far from all grey matter, or on the medial wall.
UNLABELLED = "unknown"
_POINTS = 512


def drawn_places(track: Track, peak: Peak) -> tuple[Array, Array]:
    """Return the places (n, 3) of the draws that have this dipole, and their weights."""
    places = track.positions if peak.positions is None else peak.positions
    kept = np.isfinite(places[:, 0]) & (track.weight > 0)
    if not kept.any():
        return peak.position[None], np.ones(1)
    return places[kept], track.weight[kept] / track.weight[kept].sum()


def _scatter(track: Track, peak: Peak) -> Array:
    places, weight = drawn_places(track, peak)
    offsets = places - np.average(places, 0, weight)
    return np.asarray((offsets.T * weight) @ offsets)


def covariance_of(track: Track, peak: Peak, whole: Array) -> Array:
    """Return the covariance of an estimate's place. `whole` is that at the strongest step."""
    if track.static:
        return whole
    return _scatter(track, peak) + _power(whole - _scatter(track, strongest(track)), 1)


def _plausible(track: Track, peak: Peak, whole: Array) -> Array:
    """Return equally likely places of an estimate: its draws, blurred by the errors they lack."""
    covariance, scatter = covariance_of(track, peak, whole), _scatter(track, peak)
    normals = _NORMAL[:_POINTS]
    if np.trace(scatter) < 0.5 * np.trace(covariance):
        # Such draws sit on a few points of the grid, and the estimate may lie between those.
        return np.asarray(peak.position + normals @ _power(covariance, 0.5))
    places, weight = drawn_places(track, peak)
    chosen = np.searchsorted(np.cumsum(weight), (np.arange(_POINTS) + 0.5) / _POINTS)
    return np.asarray(places[chosen] + normals @ _power(covariance - scatter, 0.5))


def region_of(track: Track, whole: Array) -> Array:
    """Return ``A``, where ``x' A^-1 x <= 1`` is a track's credible region about its place.

    The shape is that of the bulk, since a few far draws would stretch a covariance towards them.
    """
    peak = strongest(track)
    offsets = _plausible(track, peak, whole) - peak.position
    distances = np.linalg.norm(offsets, axis=1)
    bulk = offsets[distances <= 1.5 * np.quantile(distances, LEVEL)]
    shape = bulk.T @ bulk / len(bulk)
    shape += (0.01 * np.trace(shape) + 1e-12) * np.eye(3)
    squares = np.einsum("na,an->n", offsets, np.linalg.solve(shape, offsets.T))
    return np.asarray(shape * np.quantile(squares, LEVEL))


def _labels(
    recording: Recording, times: Array, tracks: list[Track], covariances: Array, table: pd.DataFrame
) -> dict[str, object]:
    places = 1e-3 * table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
    if (sides := recording.anatomy.hemispheres) is not None:
        # A mean of vertices may lie across a sulcus from them, so the label is the vertex's.
        source = table["source"].to_numpy()
        places = np.where(sides[source, None] != "", recording.positions[source], places)
    labels, shares = labels_near(recording, places), dict[tuple[int, int], float]()
    keys = []
    for number, time, label in zip(table["dipole"], table["time_s"], labels, strict=True):
        track, t = tracks[number], int(np.searchsorted(times, time))
        keys.append((number, -1 if track.static else t))
        if keys[-1] not in shares:
            points = _plausible(track, track.peaks[t], covariances[number])
            shares[keys[-1]] = float(np.mean(labels_near(recording, points) == label))
    return {
        "label": np.array([*recording.anatomy.labels, UNLABELLED])[labels],
        "label_probability": np.array([shares[key] for key in keys], float),
    }


def with_anatomy(
    recording: Recording, times: Array, tracks: list[Track], covariances: Array, table: pd.DataFrame
) -> pd.DataFrame:
    """Return the table with those of `COLUMNS` that the recording's anatomy can give."""
    anatomy, columns = recording.anatomy, dict[str, object]()
    if anatomy.head_to_mni is not None:
        places = 1e-3 * table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
        columns |= zip(MNI, 1e3 * transformed(anatomy.head_to_mni, places).T, strict=True)
    if anatomy.labels:
        columns |= _labels(recording, times, tracks, covariances, table)
    if (sides := anatomy.hemispheres) is not None and anatomy.vertex is not None:
        source = table["source"].to_numpy()
        columns |= {"hemisphere": sides[source], "vertex": anatomy.vertex[source]}
    return table.assign(**columns)  # type: ignore[arg-type]


def at_strongest(table: pd.DataFrame) -> pd.DataFrame:
    """Return the anatomical columns of each track, when it is strongest."""
    rows = table.loc[table.groupby("dipole")["amplitude_nAm"].idxmax()].set_index("dipole")
    return rows[[name for name in COLUMNS if name in rows]]


def strongest(track: Track) -> Peak:
    """Return a track's estimate when it is strongest."""
    return track.peaks[track.strongest]
