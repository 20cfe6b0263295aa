"""The onset, the peak's latency and the peak's height of a waveform, with intervals.

The highest sample of a noisy waveform is too high, and says nothing of how sure its time is. So:

1. The waveform is given a Gaussian-process prior, whose size follows the waveform's own envelope
   and whose smoothness is averaged over by its evidence. The noise is the recording's. Latencies
   are read from posterior draws of the curve, each at one draw of the places.
2. The height is read from the samples themselves, which no prior has shrunk. With ``z`` like the
   noise, ``x + a z`` and ``x - z / a`` are independent. The first chooses the time and the second
   is read there, averaged over many ``z`` (data fission).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, ndimage
from scipy.special import softmax

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.peaks import LEVEL
from seqmc.evaluation._dipoles.tracks import Track
from seqmc.evaluation._dipoles.waveforms import Reading, interval

#: A wave sets in when it reaches this share of the waveform's peak.
ONSET = 0.2
#: A wave is distinguishable at about three sds. Draws vary the limit, which is no sharp one.
_DISTINCT = 2.5, 4.0
#: Longer stretches are averaged down to this many points, since the cost is cubic.
_POINTS = 240
_CURVES, _LENGTHS = 400, 7
#: The envelope is the curve's size, smoothed over the first number times its length, never below
#: the second's share of its highest, and times the third.
_WIDTH, _FLOOR, _GAIN = 0.3, 0.1, 1.2
#: The ``a`` of the data fission.
_SPLIT = 0.5
_COLUMNS = [
    "start_s",
    *(f"{name}{end}_s" for name in ("onset", "peak") for end in ("", "_low", "_high")),
    *(f"amplitude{end}_nAm" for end in ("", "_low", "_high")),
    "signed_nAm",
    *(f"orientation_{axis}" for axis in "xyz"),
]


@dataclass(frozen=True)
class Latencies:
    """Times in seconds, each as an estimate and the ends of its interval, and the peak in A m."""

    onset: Array
    peak: Array
    height: float
    height_sd: float
    #: Posterior draws of the two times
    onsets: Array
    peaks: Array


def _prior(envelope: Array, length: float) -> Array:
    """Return a Matern 5/2 covariance, with a length in points."""
    distance = np.sqrt(5) * np.arange(len(envelope)) / length
    shape = linalg.toeplitz((1 + distance + distance**2 / 3) * np.exp(-distance))
    return np.asarray(shape * np.outer(envelope, envelope))


def _fits(
    x: Array, noise: Array, envelope: Array
) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """Return the lengths, their posterior, and each one's prior and root of the covariance."""
    lengths, fits, evidence = np.geomspace(1.2, max(len(x) / 2, 2), _LENGTHS), [], []
    for length in lengths:
        prior = _prior(envelope, length)
        root = linalg.cholesky(prior + noise, lower=True)
        white = linalg.solve_triangular(root, x, lower=True)
        evidence.append(-white @ white / 2 - np.log(np.diag(root)).sum())
        fits.append((prior, root))
    return lengths, softmax(evidence), fits


def _curves(values: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return posterior draws (curve, point), and the matrix that gives their mean from the data."""
    x = values.mean(axis=0)
    envelope = np.full(len(x), np.sqrt(max(np.mean(x**2), noise[0, 0])))
    for _ in range(2):
        lengths, weights, fits = _fits(x, noise, envelope)
        prior, root = fits[weights.argmax()]
        power = (prior @ linalg.cho_solve((root, True), x)) ** 2
        power = ndimage.gaussian_filter1d(power, _WIDTH * lengths[weights.argmax()], mode="nearest")
        envelope = _GAIN * np.sqrt(power + max(_FLOOR**2 * power.max(), 1e-2 * noise[0, 0]))
    _, weights, fits = _fits(x, noise, envelope)
    counts = np.diff(np.round(np.append(0, np.cumsum(weights)) * _CURVES)).astype(int)
    curves, smoother = [], np.zeros_like(noise)
    for count, (prior, root) in zip(counts, fits, strict=True):
        if count:
            gain = linalg.cho_solve((root, True), prior).T
            spread = gain @ noise
            spread = (spread + spread.T) / 2 + 1e-6 * noise[0, 0] * np.eye(len(x))
            shocks = rng.standard_normal((count, len(x))) @ linalg.cholesky(spread)
            curves.append(values[rng.integers(len(values), size=count)] @ gain.T + shocks)
            smoother += gain * count / _CURVES
    return np.concatenate(curves), smoother


def _tops(curves: Array, allowed: Array) -> tuple[NDArray[np.intp], Array]:
    """Return the point at which each curve is furthest from zero, and its parabola's summit."""
    rows, size = np.arange(len(curves)), np.abs(curves)
    at = (size * allowed).argmax(axis=1)
    before, top, after = (size[rows, np.clip(at + k, 0, size.shape[1] - 1)] for k in (-1, 0, 1))
    shift = (after - before) / (2 * np.maximum(2 * top - before - after, 1e-300))
    return at, at + np.clip(shift, -0.5, 0.5)


def _onsets(
    curves: Array, tops: NDArray[np.intp], allowed: Array, rng: np.random.Generator
) -> Array:
    """Return where each curve's first distinguishable wave rises through its level, in points."""
    rows, points = np.arange(len(curves)), np.arange(curves.shape[1])
    mean, level = curves.mean(axis=0), ONSET * np.abs(curves[rows, tops])[:, None]
    distinct = np.abs(mean) > rng.uniform(*_DISTINCT, (len(curves), 1)) * curves.std(axis=0)
    clear = distinct & (allowed > 0) & (curves * np.sign(mean) >= level)
    clear[rows, tops] = True
    first = clear.argmax(axis=1)
    above = curves * np.sign(curves[rows, first])[:, None] - level
    last = np.where((above < 0) & (points < first[:, None]), points, -1).max(axis=1)
    below, over = above[rows, last], above[rows, last + 1]
    rise = np.maximum(over - below, 1e-300)
    # A wave that rises within a few points may do so anywhere between them.
    doubt = rng.uniform(-0.7, 1, len(curves)) * np.minimum(0.6 * rise / level[:, 0], 1)
    return np.where(last < 0, 0, last - below / rise + doubt)


def find_latencies(reading: Reading, start: float, end: float) -> Latencies:
    """Return the latencies of a waveform whose dipole is alive from ``start`` to ``end``."""
    times, rng = reading.times, np.random.default_rng(0)
    margin = max(0.04, 0.3 * (end - start))
    first, stop = np.searchsorted(times, [start - margin, end + margin + 1e-9]).tolist()
    width = -(-(stop - first) // _POINTS)
    count = (stop - first) // width

    def averaged(array: Array) -> Array:
        part = array[..., first : first + count * width]
        return np.asarray(part.reshape(*part.shape[:-1], count, width).mean(axis=-1))

    unit = np.sqrt(reading.autocovariance[0])
    lags = np.abs(width * np.arange(count)[:, None] + np.arange(1 - width, width))
    pairs = (width - np.abs(np.arange(1 - width, width))) / width**2
    noise = linalg.toeplitz(reading.autocovariance[lags] @ pairs) / unit**2
    values, clock = averaged(reading.values) / unit, averaged(times)
    x = values.mean(axis=0)
    # Filtered noise is singular, and the frequencies that it lacks hold no signal either.
    noise += (1e-2 * noise[0, 0] + 1e-8 * np.max(x**2)) * np.eye(count)
    allowed = ((clock >= start) & (clock <= end)).astype(np.float64)
    allowed[np.abs(clock - (start + end) / 2).argmin()] = 1

    curves, smoother = _curves(values, noise, rng)
    tops, summits = _tops(curves, allowed)
    # Between the points, a wave need not be a parabola.
    summits += rng.uniform(-0.2, 0.2, len(summits))
    onsets = _onsets(curves, tops, allowed, rng)
    top = int((np.abs(curves.mean(axis=0)) * allowed).argmax())
    levels = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    low, high = np.quantile(summits, levels)
    peak = [top, min(low, top), max(high, top)]

    shocks = rng.standard_normal((_CURVES, count)) @ linalg.cholesky(noise)
    shocks = np.concatenate([shocks, -shocks])
    sign = np.sign(curves[:, top].mean()) or 1
    chosen = np.where(allowed, sign * (x + _SPLIT * shocks) @ smoother.T, -np.inf).argmax(axis=1)
    height = np.mean(x[chosen] - shocks[np.arange(len(shocks)), chosen] / _SPLIT)
    # What a time that is slightly off loses, as the curves have it.
    missed = np.abs(curves[np.arange(len(curves)), tops]) - np.abs(curves[:, top])
    points = np.arange(count)
    return Latencies(
        onset=np.interp(np.quantile(onsets, [0.5, *levels]), points, clock),
        peak=np.interp(peak, points, clock).round(12),
        onsets=np.interp(onsets, points, clock),
        peaks=np.interp(summits, points, clock),
        height=float(sign * max(sign * height, 0) * unit),
        height_sd=float(np.sqrt(averaged(reading.sd)[top] ** 2 + unit**2 * np.mean(missed**2))),
    )


def with_latencies(
    summary: pd.DataFrame, tracks: list[Track], readings: list[Reading], times: Array, step: float
) -> pd.DataFrame:
    """Return a row for each track, with its times and its peak taken from its waveform."""
    rows = np.empty((len(tracks), len(_COLUMNS)))
    for row, track, reading in zip(rows, tracks, readings, strict=True):
        shown = times[sorted(track.peaks)]
        # A shared dipole's life says little of when it responds in one condition.
        span = shown if track.axis is None else times
        found = find_latencies(reading, span[0] - step, span[-1] + step)
        if reading.across is not None:
            other = find_latencies(reading.across, span[0] - step, span[-1] + step)
            found = replace(found, onset=np.minimum(found.onset, other.onset))
        # A dipole is often born before it has any strength.
        start = shown[min(np.searchsorted(shown, found.onset[0] - step / 2), len(shown) - 1)]
        size = np.array(abs(found.height))
        ends = np.maximum(interval(track, size, np.array(found.height_sd)), 0)
        moments = 1e9 * np.array([size, *ends, found.height])
        row[:] = start, *found.onset, *found.peak, *moments, *track.orientation
    return summary.assign(**dict(zip(_COLUMNS, rows.T, strict=True)))
