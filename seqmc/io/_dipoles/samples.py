"""The noise from sample to sample, for waveforms at the recording's own rate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc.io._dipoles.noise import autocovariance, pooled, variance_of_bins
from seqmc.models._dipoles.recording import Noise
from seqmc.models._dipoles.samples import Samples

Array = NDArray[np.float64]

#: Of the noise that is too slow for the baseline, half is an offset and half has this memory (s).
_SLOW = 0.1


def describe_samples(
    times: Array, rate: float, data: Array, quiet: list[Array], noise: Noise, step: float
) -> Samples:
    """Keep whitened data (components, samples) with the autocovariance of their noise.

    That is the autocovariance of the ``quiet`` stretches, and slow noise that brings the variance
    of a step up to the noise model's. With no stretches the noise is white and of unit size.
    """
    lags = np.arange(len(times))
    if not quiet:
        return Samples(times, rate, data.T.copy(), np.outer(lags == 0, np.ones(len(data))))
    seen = pooled(np.mean([autocovariance(each, len(lags)) for each in quiet], axis=0))
    unseen = np.maximum(noise.filters[0, 0] ** -2 - variance_of_bins(seen, step * rate), 0)
    slow = np.outer((1 + np.exp(-lags / (rate * _SLOW))) / 2, unseen)
    return Samples(times, rate, data.T.copy(), seen.T + slow)
