"""Each track's signed waveform, read from the data at the recording's own rate.

The fit says where the dipoles are. Given one draw's places, a track's moment along its orientation
has a flat prior at each sample, so it is neither shrunk nor smoothed. The draw's other dipoles, and
the track's other directions, are noise as large as they ever are in that draw. With ``C`` the
covariance of all that noise and ``g`` the track's field, the moment is ``g' C^-1 y / g' C^-1 g``.
The spread over draws is added to its variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.draws import Draws
from seqmc.evaluation._dipoles.peaks import LEVEL, REACH, RESOLUTION, quantiles
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.io._dipoles import bins
from seqmc.models._dipoles.recording import Recording
from seqmc.models._dipoles.samples import Samples

#: The draws that are read for a static track. Others get fewer at each step, down to the second.
_DRAWS = 48, 4
#: A dipole's moment may leave its usual directions by this share of its largest size.
_TURN = 0.3
#: The memory, in seconds, of what other dipoles leak into a waveform.
_LEAK = 0.02
#: A track turns if at some step this share of its peak is surely across its orientation.
_ACROSS = 0.3


@dataclass(frozen=True)
class Reading:
    """A track's waveform, in A m."""

    times: Array
    #: (draw, sample): the estimate at each of some draws' places
    values: Array
    #: (sample,): its variance at given places, and the autocovariance of that error by lag
    variance: Array
    autocovariance: Array
    #: If the track turns: an axis at right angles to its orientation, and the waveform along it
    second_axis: Array | None = None
    across: Reading | None = None

    @property
    def mean(self) -> Array:
        """The estimate."""
        return np.asarray(self.values.mean(axis=0))

    @property
    def sd(self) -> Array:
        """Its error, with that of the places."""
        return np.asarray(np.sqrt(self.variance + self.values.var(axis=0)))


def samples_of(recording: Recording) -> Samples:
    """Return the recording's samples, or its steps if it has none or its data were replaced."""
    samples, y, step = recording._samples, recording.y, recording.step
    if samples is not None and samples.y.shape[1] == y.shape[1]:
        starts = (recording.times - step / 2 - samples.times[0]) * samples.rate + 0.5
        width, count = step * samples.rate, len(samples.times)
        if starts[0] > -1 and starts[-1] + width < count + 1:
            some = slice(None, None, len(y) // 50 + 1)
            binned = bins.weights(starts[some], width, count) @ samples.y
            if np.allclose(binned, y[some], atol=1e-4 * np.abs(y).max()):
                return samples
    return Samples(recording.times, 1 / step, y, recording._noise.autocovariance(len(y)))


def _spread(moments: Array, least: float) -> Array:
    """Return a root (3, 3) of the covariance of a dipole's moments (time, 3) at their largest."""
    squares = (moments**2).sum(axis=1)
    shape = moments.T @ moments * squares.max() / max(squares.sum(), 1e-300)
    return np.linalg.cholesky(shape + _TURN**2 * max(squares.max(), least**2) * np.eye(3)).T


def _filter(
    draws: Draws, steps: slice, draw: int, own: tuple[int, Array, Track], rivals: Array, sd: Array
) -> tuple[Array, float]:
    """Return the weights that read a track in one draw, and the variance of what leaks in.

    ``own`` is the draw's source and place, and the track. ``rivals`` are other tracks' places.
    """
    source, place, track = own
    least = draws.recording.moment_scale
    fields, seen = draws.field_at(source, place)
    if track.field is not None:
        fields = track.field
    along = seen @ track.orientation
    size = np.linalg.norm(along)
    along = along / size if size > 1e-6 else np.linalg.eigh(seen)[1][:, 2]
    mine, others = [np.zeros((1, 3))], []
    for other, position, moments in draws.dipoles(draw, steps):
        distance = np.linalg.norm(position - place)
        rival = (np.linalg.norm(rivals - position, axis=1) < 1e-9).any() and distance > 1e-9
        if not rival and distance <= (REACH if draws.on_grid else RESOLUTION):
            mine.append(moments)
        else:
            others.append(_spread(moments, least) @ draws.field_at(other, position)[0])
    across = _spread(np.concatenate(mine), least) @ (np.eye(3) - np.outer(along, along)) @ fields
    noise, field = np.concatenate([across, *others]) / sd, along @ fields / sd
    weights = field - np.linalg.solve(noise @ noise.T + np.eye(len(noise)), noise @ field) @ noise
    weights /= max(weights @ field, 1e-300)
    return weights / sd, float(((noise @ weights) ** 2).sum())


def _systematic(weight: Array, count: int) -> NDArray[np.int64]:
    cumulative = np.cumsum(weight)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def _places(track: Track, t: int) -> tuple[NDArray[np.bool_], NDArray[np.int64], Array]:
    """Return which draws have a track near a step, and its source and place in them."""
    if track.static:
        return np.asarray(track.alive.any(axis=1)), track.source, track.positions
    peak = track.peaks.get(t) or track.peaks[min(track.peaks, key=lambda step: abs(step - t))]
    assert peak.sources is not None
    assert peak.positions is not None
    return peak.there, peak.sources, peak.positions


def read(draws: Draws, tracks: list[Track], samples: Samples) -> list[Reading]:
    """Return the waveform of each track. A track that moves is read at each step's places."""
    times = draws.recording.times[draws.steps]
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, samples.times)
    if draws.static:
        nearest[:] = 0
    parts = np.unique(nearest).tolist()
    count = int(np.clip(8 * _DRAWS[0] // len(parts), _DRAWS[1], _DRAWS[0]))
    sd, lags = np.sqrt(samples.autocovariance[0]), np.arange(len(samples.times))
    readings = []
    for track in tracks:
        values, variance = np.empty((count, len(lags))), np.empty(len(lags))
        top = parts[np.abs(np.subtract(parts, track.strongest)).argmin()]
        for t in parts:
            steps = slice(None) if draws.static else slice(t, t + 1)
            there, sources, places = _places(track, t)
            rivals = np.stack([_places(each, t)[2] for each in tracks], axis=1)
            found = [
                _filter(draws, steps, d, (sources[d], places[d], track), rivals[d], sd)
                for d in _systematic((draws.weight(t) + 1e-300) * there, count)
            ]
            weights = np.array([each[0] for each in found])
            squares, leak = (weights**2).mean(axis=0), np.mean([each[1] for each in found])
            values[:, nearest == t] = weights @ samples.y[nearest == t].T
            variance[nearest == t] = samples.autocovariance[0] @ squares + leak
            if t == top:
                memory = samples.autocovariance @ squares
                memory += leak * np.exp(-lags / (samples.rate * _LEAK))
        readings.append(Reading(samples.times, values, variance, memory))
    return readings


def second_axis_of(track: Track) -> Array | None:
    """Return the direction in which a track's moments leave its orientation, if they plainly do."""
    peaks = list(track.peaks.values())
    moments = np.array([peak.moment for peak in peaks])
    across = moments - np.outer(moments @ track.orientation, track.orientation)
    sizes, least = np.linalg.norm(across, axis=1), _ACROSS * np.linalg.norm(moments, axis=1).max()
    if not sizes.max() > least:
        return None
    axis, peak = across[sizes.argmax()] / sizes.max(), peaks[sizes.argmax()]
    low = quantiles(peak.moments[peak.there] @ axis, peak.weight[peak.there], [(1 - LEVEL) / 2])[0]
    return axis if low > least else None


def read_with_turns(draws: Draws, tracks: list[Track], samples: Samples) -> list[Reading]:
    """Return each track's waveform, and a second for one that a single orientation cannot hold."""
    readings, axes = read(draws, tracks, samples), [second_axis_of(track) for track in tracks]
    if all(axis is None for axis in axes):
        return readings
    turned = [replace(track, axis=axis) for track, axis in zip(tracks, axes, strict=True)]
    return [
        first if axis is None else replace(first, second_axis=axis, across=second)
        for first, axis, second in zip(readings, axes, read(draws, turned, samples), strict=True)
    ]


def interval(track: Track, value: Array, sd: Array) -> Array:
    """Return the ends (2, ...) of a moment's interval, with the error of the track's gain."""
    return track.interval(value, value + np.multiply.outer([-1, 1], ndtri((1 + LEVEL) / 2) * sd))


def as_dataset(tracks: list[Track], readings: list[Reading], times: Array) -> xr.Dataset:
    """Lay the waveforms out by track and time, in nAm."""
    values = np.full((2, 3, len(tracks), len(times)), np.nan)
    axes = np.full((2, len(tracks), 3), np.nan)
    for k, (track, reading) in enumerate(zip(tracks, readings, strict=True)):
        parts = (reading, track.orientation), (reading.across, reading.second_axis)
        for j, (part, axis) in enumerate(parts):
            if part is not None:
                values[j, :, k] = part.mean, *interval(track, part.mean, part.sd)
                axes[j, k] = axis
    names = [f"{kind}{end}_nAm" for kind in ("signed", "across") for end in ("", "_low", "_high")]
    curves = zip(names, 1e9 * np.concatenate(values), strict=True)
    directions = zip(("orientation", "across_orientation"), axes, strict=True)
    return xr.Dataset(
        {name: (("dipole", "time"), each) for name, each in curves}
        | {name: (("dipole", "xyz"), each) for name, each in directions},
        {"dipole": np.arange(len(tracks)), "time": times.round(12), "xyz": list("xyz")},
    )
