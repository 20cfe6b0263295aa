"""A covariance from few trials.

Its small eigenvalues are too small, so a whitener trusts most the directions that it knows least.
They are shrunk to what later data will show (Ledoit and Wolf, 2022, quadratic-inverse shrinkage).

The baseline is often among the data that made the covariance. It is then whitened better than later
data are, and a noise model that is fitted to it is too small: for slow noise and ten trials, by a
factor of ten. So the average's own share is taken out of the covariance. What is left is the
scatter of the trials about their average, which is independent of it. Components that no source
reaches tell how much to take out, since they must be as strong in the baseline as in the window.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import warn

Array = NDArray[np.float64]

#: With this many samples for each component, or this many independent ones, it is as good as exact.
_PLENTY = 100, 30
#: With fewer than this many, shrinkage can no longer tell what the small eigenvalues are.
_FEW = 1.3
#: No direction loses more than this share of its variance with the baseline.
_MOST_REMOVED = 0.98
#: The baseline counts as inside if its power is under this share of the window's growth over it.
_INSIDE = 0.96
_SHARES = np.linspace(0, 1, 11)


def shrunk_eigenvalues(values: Array, samples: float) -> Array:
    """Return the variances to expect along the axes of a sample covariance of full rank."""
    ratio, inverse = len(values) / samples, 1 / values
    width = ratio**0.7 / len(values) ** 0.35
    gaps = inverse - inverse[:, None]
    kernel = inverse / (gaps**2 + (width * inverse) ** 2)
    real, imaginary = (kernel * gaps).mean(axis=1), (kernel * width * inverse).mean(axis=1)
    shrunk = values / ((1 - ratio + ratio * real) ** 2 + (ratio * imaginary) ** 2)
    # A sample covariance is unbiased, so its trace is kept.
    return np.asarray(shrunk * values.sum() / shrunk.sum())


def _shrunk(whitener: Array, samples: float) -> Array:
    # In these units, what the other channels cannot predict of a channel has unit variance.
    units = np.linalg.norm(whitener, axis=0)
    axes, roots, _ = np.linalg.svd(whitener / np.where(units > 0, units, 1), full_matrices=False)
    values = roots**-2.0
    shrunk = shrunk_eigenvalues(values, max(samples, _FEW * len(values)))
    return np.asarray((axes * np.sqrt(values / shrunk)) @ axes.T @ whitener)


def _without_baseline(
    whitener: Array, baseline: Array, window: Array, moments: Array, samples: int
) -> Array:
    """Return the whitener of the covariance less the baseline's share, as far as it has one."""
    length = min(baseline.shape[1], window.shape[1])
    if length < 8 or samples < 1.5 * baseline.shape[1]:
        return whitener
    axes, roots, _ = np.linalg.svd(whitener @ baseline, full_matrices=False)
    leverage, size = roots**2 / samples, len(whitener)
    silent = np.linalg.eigh(whitener @ moments @ whitener.T)[1][:, : max(size // 2, 1)]
    along = silent.T @ axes

    def pieces(data: Array) -> Array:
        """Stretches of one length lose as much with their means."""
        data = silent.T @ whitener @ data[:, : data.shape[1] // length * length]
        data = data.reshape(len(data), -1, length)
        return np.asarray((data - data.mean(axis=2, keepdims=True)).reshape(len(data), -1))

    before, after, gaps = pieces(baseline), pieces(window), []
    # Real noise also grows a little after the baseline. But data that made a covariance cannot
    # exceed it in any direction, and are whitened to unit power, where other data have more.
    power = (roots**2).sum() / (size * baseline.shape[1])
    if leverage[0] > 1.05 or power * np.mean(before**2) >= _INSIDE * np.mean(after**2):
        return whitener
    removed = np.minimum(_SHARES[:, None] * leverage, _MOST_REMOVED)
    for each in removed:
        inverse = np.linalg.inv(np.eye(len(along)) - (along * each) @ along.T)
        powers = [np.mean(data * (inverse @ data)) for data in (before, after)]
        gaps.append(abs(powers[0] - powers[1]) / max(sum(powers), 1e-300))
    best = removed[np.argmin(gaps)]
    result = whitener + (axes * ((1 - best) ** -0.5 - 1)) @ (axes.T @ whitener)
    return np.asarray(result * np.sqrt(1 - best.sum() / size))


def allow_for_few_trials(
    whitener: Array,
    evoked: Any,
    noise_cov: Any,
    baseline: Array,
    window: Array,
    moments: Array,
    notes: list[str],
) -> Array:
    """Return a whitener that allows for the covariance's degrees of freedom.

    Its rows must each be of one modality. ``baseline`` and ``window`` are centred data (channels,
    samples), and ``moments`` is ``G G'``.
    """
    count, rate = int(noise_cov["nfree"]), evoked.info["sfreq"]
    independent = count * min(2 * (evoked.info["lowpass"] or rate) / rate, 1)
    if noise_cov["diag"]:
        return whitener
    eeg = whitener[:, np.array(evoked.get_channel_types()) == "eeg"].any(axis=1)
    whitener, few = whitener.copy(), 0
    for rows in (eeg, ~eeg):
        size = int(rows.sum())
        if size < 4 or count > _PLENTY[0] * size or independent > _PLENTY[1] * size:
            continue
        whitener[rows] = _without_baseline(whitener[rows], baseline, window, moments, count)
        # A rank above the count, or a method, shows that it has been regularised already.
        if size <= count + 1 and noise_cov.get("method") in (None, "empirical"):
            whitener[rows] = _shrunk(whitener[rows], independent)
            few = max(few, size)
    if few:
        notes.append(
            f"The covariance is shrunk, as it rests on about {independent:.0f} independent samples "
            f"for {few} components."
        )
    if count < _FEW * few:
        notes[-1] += " That is too few to trust weak dipoles. Compute it from more trials."
        warn(notes[-1])
    return whitener
