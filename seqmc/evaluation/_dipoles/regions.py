"""Each track's region and gain, with the errors that its draws do not show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.peaks import LEVEL, quantiles
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.models._dipoles.forward_error import ForwardError

#: Standard normal points, from an additive sequence that fills the unit cube evenly.
_NORMAL = ndtri((0.5 + np.arange(1, 4097)[:, None] * 1.2207440846 ** -np.arange(1.0, 4)) % 1)


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric matrix, with its negative eigenvalues taken as zero."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(values, 0) ** exponent) @ axes.T)


def _offsets(track: Track) -> Array:
    """Return a systematic sample of the draws' places about the track's, one for each normal."""
    cumulative = np.cumsum(track.weight * track.exists)
    points = (np.arange(len(_NORMAL)) + 0.5) / len(_NORMAL) * cumulative[-1]
    return np.asarray(track.positions[np.searchsorted(cumulative, points)] - track.position)


def _radius(offsets: Array) -> float:
    return float(quantiles(np.linalg.norm(offsets, axis=1), np.ones(len(offsets)), [LEVEL])[0])


def _matches(tracks: list[Track], error: ForwardError, spacing: float) -> dict[int, int]:
    """Return which of the recording's strong sources each track is, if any."""
    if not len(error.places) or not tracks:
        return {}
    reach = 1.5 * spacing + 2 * np.sqrt(np.einsum("kaa->k", error.shown))
    distance = cdist([each.position for each in tracks], error.places) / reach
    pairs = zip(*linear_sum_assignment(np.minimum(distance, 1)), strict=True)
    return {int(k): int(j) for k, j in pairs if distance[k, j] < 1}


def _strong(track: Track, error: ForwardError, k: int, spacing: float) -> tuple[Track, Array]:
    """Return a strong source's track at its best place, and a sample of that place's error."""
    offsets, whole, shown = _offsets(track), error.whole[k], error.shown[k]
    spread = offsets.T @ offsets / len(offsets)
    # Draws on a few points of the grid cannot show a spread that is less than a cell. The fit in
    # continuous space can, and it holds unless the draws have found more doubt than it did.
    sharp = np.trace(shown) < 0.75 * spacing**2 and np.trace(spread - shown) < 0.75 * spacing**2
    if not sharp or not track.static:
        return track, offsets + _NORMAL @ _power(whole - shown, 0.5)
    if not error.between[k]:
        return track, error.places[k] - track.position + _NORMAL @ _power(whole, 0.5)
    place = error.places[k]
    peaks = {t: replace(peak, position=place) for t, peak in track.peaks.items()}
    return replace(track, position=place, peaks=peaks), _NORMAL @ _power(whole, 0.5)


def with_errors(
    tracks: list[Track], error: ForwardError | None, spacing: float
) -> tuple[list[Track], Array]:
    """Return the tracks widened, and the covariance (track, 3, 3) of each one's place."""
    result, covariances = [], np.empty((len(tracks), 3, 3))
    matches = _matches(tracks, error, spacing or 0.005) if error else {}
    for k, track in enumerate(tracks):
        if error and k in matches:
            gain = np.sqrt(max(error.gains[matches[k]], 0))
            moved, offsets = _strong(track, error, matches[k], spacing)
        else:
            moved, offsets, gain = track, _offsets(track), error.gain if error else 0.0
            # Draws that are spread over several cells already show the places between the points.
            cell = max(spacing**2 / 12 - (offsets**2).mean() / 3, 0)
            offsets = offsets + _NORMAL * np.sqrt(cell + (error.shift**2 if error else 0))
        covariances[k] = offsets.T @ offsets / len(offsets)
        result.append(moved.widened(_radius(offsets), float(gain)) if error else track)
    return result, covariances
