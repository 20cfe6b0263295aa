"""A covariance from the baseline alone.

A baseline has fewer independent samples than there are channels. So the channels are first scaled
by their own variances, and the sample covariance of the result is shrunk towards the identity, by
the amount that best predicts held-out stretches. Even so it fits the baseline better than it will
fit later data, so the noise's scale must be taken from held-out stretches too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_FOLDS = 6
#: The candidates for the sample covariance's weight, that of the identity being 1. Smooth data
#: would ask for more, as nearby stretches resemble each other, and then predict later ones badly.
_WEIGHTS = 2.0 ** np.arange(-6, 3)


def diagonal_covariance(evoked: Any, baseline: Array) -> Any:
    """Return single-trial variances, drawn halfway to the median of each sensor type."""
    import mne

    variances, kinds = baseline.var(axis=1), np.array(evoked.get_channel_types())
    for kind in set(kinds):
        variances[kinds == kind] += np.median(variances[kinds == kind])
    return mne.Covariance(variances / 2 * evoked.nave, evoked.ch_names, [], [], baseline.shape[1])


def _principal(data: Array) -> tuple[Array, Array]:
    """Return the axes (as columns) and variances of centred data, from the smaller Gram matrix."""
    if len(data) <= data.shape[1]:
        values, axes = np.linalg.eigh(data @ data.T)
        return axes, np.maximum(values, 0) / data.shape[1]
    values, vectors = np.linalg.eigh(data.T @ data)
    kept = values > 1e-10 * values[-1]
    return data @ vectors[:, kept] / np.sqrt(values[kept]), values[kept] / data.shape[1]


def _folds(baseline: Array, length: int) -> Iterator[tuple[Array, Array]]:
    """Yield a stretch of the baseline and the rest of it, both less the mean of the rest."""
    samples = baseline.shape[1]
    length = max(length, samples // 4)
    gap = (samples - length) // 8  # Neighbouring samples share their noise.
    for start in np.linspace(0, samples - length, _FOLDS).round().astype(int):
        rest = np.delete(baseline, np.s_[max(start - gap, 0) : start + length + gap], axis=1)
        mean = rest.mean(axis=1, keepdims=True)
        yield baseline[:, start : start + length] - mean, rest - mean


class ShrunkCovariance:
    """The covariance of a centred baseline (channels, samples), given its diagonal's whitener."""

    def __init__(self, baseline: Array, diagonal: Array) -> None:
        power, log_determinant = np.zeros((2, len(_WEIGHTS)))
        for stretch, rest in _folds(diagonal @ baseline, 1):
            axes, variances = _principal(rest)
            raised, along = _WEIGHTS[:, None] * variances, ((axes.T @ stretch) ** 2).mean(axis=1)
            power += (stretch**2).mean(axis=1).sum() - raised / (1 + raised) @ along
            log_determinant += np.log1p(raised).sum(axis=1)
        power, log_determinant = np.array([power, log_determinant]) / (_FOLDS * len(diagonal))
        best = np.argmin(np.log(power) + log_determinant)
        self._baseline, self._weight = baseline, _WEIGHTS[best]
        self._diagonal = diagonal / np.sqrt(power[best])
        self._unit = diagonal
        self.whitener = self._whitener_of(baseline)

    def _whitener_of(self, data: Array) -> Array:
        axes, variances = _principal(self._unit @ data)
        removed = axes * (1 - (1 + self._weight * variances) ** -0.5)
        result: Array = self._diagonal - removed @ (axes.T @ self._diagonal)
        return result

    def held_out(self, length: int) -> Iterator[tuple[Array, Array]]:
        """Yield stretches of the baseline, each with a whitener that has not seen it."""
        for stretch, rest in _folds(self._baseline, length):
            yield stretch, self._whitener_of(rest)


class Variances:
    """The channels' variances alone, for a baseline too short to hold any of it out.

    Its few correlations would whiten it well, and leave later noise to be taken for dipoles.
    """

    def __init__(self, baseline: Array, diagonal: Array) -> None:
        self._baseline, self.whitener = baseline, diagonal

    def held_out(self, length: int) -> Iterator[tuple[Array, Array]]:
        """Yield the whole baseline and its whitener, which has learnt little from it."""
        yield self._baseline, self.whitener
