"""Each track's region and gain, with the errors that its draws do not show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.draws import _seen as seen_directions
from seqmc.evaluation._dipoles.peaks import LEVEL, describe, quantiles
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.models._dipoles.forward_error import ForwardError
from seqmc.models._dipoles.recording import Recording

#: A posterior is too narrow for the grid if its total variance is under this many squared spacings.
_SHARP = 0.35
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


def _matches(
    tracks: list[Track], error: ForwardError, grid: Array, spacing: float
) -> dict[int, int]:
    """Return the tracks that are too sharp for the grid, each with its source of the recording.

    Draws on a few points cannot show a spread that is less than a cell. The fit in continuous space
    can, and it holds unless the draws have found another place or more doubt.
    """
    if not len(error.places) or not tracks or not tracks[0].static:
        return {}
    shown = np.einsum("kaa->k", error.shown)
    # Draws that agree with a place between the points sit on those that are nearest to it.
    nearest = np.minimum(cdist(error.places, grid).min(axis=1), 0.9 * spacing)
    reach = error.between * nearest + 0.5 * spacing + np.sqrt(shown)
    distance = cdist([each.position for each in tracks], error.places) / reach
    distance[:, shown > _SHARP * spacing**2] = 1
    distance[[np.median((_offsets(each) ** 2).sum(axis=1)) > spacing**2 for each in tracks]] = 1
    pairs = zip(*linear_sum_assignment(np.minimum(distance, 1)), strict=True)
    return {int(k): int(j) for k, j in pairs if distance[k, j] < 1}


def _transports(track: Track, recording: Recording, field: Array) -> Array:
    """Return matrices (draw, 3, 3) that take a draw's moments to those with the same field here."""
    sources, index = np.unique(track.source[track.exists], return_inverse=True)
    gain = recording._noise.filters[0, 0]
    own = recording.axes[sources].swapaxes(1, 2) @ recording.leadfield[sources] * gain
    matrices = np.zeros((len(track.source), 3, 3))
    seen = seen_directions(field, recording.moment_scale)
    matrices[track.exists] = (own @ np.linalg.pinv(seen @ field * gain, rcond=1e-6))[index]
    return matrices


def _sharp(track: Track, recording: Recording, k: int) -> tuple[Track, Array, float]:
    """Return a sharp source's track, a sample of its place's error, and its gain's variance."""
    error = recording._error
    assert error is not None
    place = error.places[k]
    # A source that lies deeper than its point is stronger than the draws say.
    moments = track.moments @ _transports(track, recording, error.fields[k])
    offsets = _NORMAL @ _power(error.whole[k], 0.5)
    if not error.between[k]:
        before, after = ((each**2).sum(axis=(1, 2)) for each in (track.moments, moments))
        used = (before > 0) & (after > 0)
        change, weight = np.log(after[used] / before[used]) / 2, track.weight[used]
        mean, square = (np.average(each, weights=weight) for each in (change, change**2))
        unseen = max(error.gains[k] - (square - mean**2), 0) + mean**2
        return track, offsets + place - track.position, unseen
    peaks = {
        t: describe(
            place, p.source, p.radius, track.weight, p.there, moments[:, t], len(p.by_chain)
        )
        for t, p in track.peaks.items()
    }
    moved = replace(track, position=place, moments=moments, peaks=peaks, field=error.fields[k])
    return moved, offsets, error.gains[k]


def with_errors(
    tracks: list[Track], recording: Recording, spacing: float
) -> tuple[list[Track], Array]:
    """Return the tracks widened, and the covariance (track, 3, 3) of each one's place."""
    error, result, covariances = recording._error, [], np.empty((len(tracks), 3, 3))
    matches = _matches(tracks, error, recording.positions, spacing) if error else {}
    shift, gain = (error.shift, error.gain) if error else (0.0, 0.0)
    for k, track in enumerate(tracks):
        if k in matches:
            moved, offsets, variance = _sharp(track, recording, matches[k])
        else:
            moved, offsets, variance = track, _offsets(track), gain**2
            # Draws that are spread over several cells already show the places between the points.
            cell = max(spacing**2 / 12 - (offsets**2).mean() / 3, 0)
            offsets = offsets + _NORMAL * np.sqrt(cell + shift**2)
        covariances[k] = offsets.T @ offsets / len(offsets)
        result.append(moved.widened(_radius(offsets), max(variance, 0) ** 0.5) if error else track)
    return result, covariances
