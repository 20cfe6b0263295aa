"""The noise's size and correlation in time, from a short baseline.

Background activity is slow and lies mostly in the leading components, so each component has its own
autoregression, fitted to the group of components around it.

The baseline has lost its mean ``m``. With ``v = Var(m)``, that takes about ``v`` from each of the
baseline's autocovariances, and adds ``v`` to those of later samples, which all carry ``-m``.
So ``v`` is solved for, and added twice. Slower drift is a further offset.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.io._dipoles.bins import weights
from seqmc.models._dipoles.recording import Noise

Array = NDArray[np.float64]

#: The shortest baseline that is fitted, in seconds.
SHORTEST = 0.05
#: The sd of a group, in components, is the first plus the second times the component's rank.
_GROUP = 4.0, 0.2
#: The variance of drift too slow for the baseline to show, in units of ``v``. Real stretches within
#: 0.1 s of the baseline are predicted best with 1 to 2, and responses lie further from it.
_DRIFT = 2.0
#: Bins start at up to this many points within a step.
_PHASES = 8


def require_baseline(samples: int, rate: float, step: float, order: int) -> None:
    """Refuse a baseline that is too short to fit the noise to."""
    needed = max(SHORTEST, (2 * order + 4) * step)
    if samples + 1 < needed * rate:
        raise DataError(
            f"The noise is fitted to the baseline, which has {1e3 * samples / rate:.0f} ms and "
            f"needs {1e3 * needed:.0f} ms at this step and noise_order. Pass the uncropped "
            "recording and choose the window with tmin and tmax, or give a quiet stretch as "
            "baseline=(start, end). noise='white' needs no baseline, but finds false dipoles in "
            "real noise."
        )


def _lagged_moments(baseline: Array, width: float, order: int) -> Array:
    """Return the second moments (components, lag, lag) of consecutive bin means, at any phase."""
    samples, phases = baseline.shape[1], min(max(round(width), 1), _PHASES)
    starts = np.arange(math.floor((samples / width - 1) * phases + 1e-6) + 1) * width / phases
    means = baseline @ weights(starts, width, samples).T
    count = len(starts) - order * phases
    lagged = np.stack([means[:, lag * phases :][:, :count] for lag in range(order + 1)], axis=1)
    moments = lagged @ lagged.swapaxes(1, 2) / count
    result: Array = (moments + moments[:, ::-1, ::-1]) / 2
    return result


def pooled(moments: Array) -> Array:
    """Average each component's moments with its neighbours'."""
    rank = np.arange(len(moments))
    kernel = np.exp(-0.5 * ((rank - rank[:, None]) / (_GROUP[0] + _GROUP[1] * rank[:, None])) ** 2)
    return np.tensordot(kernel / kernel.sum(axis=1, keepdims=True), moments, 1)


def _levinson(moments: Array) -> tuple[Array, Array]:
    """Return prediction-error filters (stage, lag, components) and their variances.

    The reflection coefficients are Burg's, which lie within (-1, 1), so the process is stable.
    """
    components, lags = moments.shape[:2]
    filters, variances = np.zeros((lags, lags, components)), np.empty((lags, components))
    filters[:, 0], variances[0] = 1, np.einsum("cii->c", moments) / lags
    for stage in range(1, lags):
        size = stage + 1
        block = sum(moments[:, i : i + size, i : i + size] for i in range(lags - stage))
        forward = filters[stage - 1, :size]
        cross = np.einsum("ic,cij,jc->c", forward, block, forward[::-1])
        power = np.einsum("ic,cij,jc->c", forward, block, forward)
        reflection = np.clip(cross / power, -0.9999, 0.9999)
        filters[stage, :size] = forward - reflection * forward[::-1]
        variances[stage] = variances[stage - 1] * (1 - reflection**2)
    return filters, variances


def _variance_of_mean(moments: Array, steps: int) -> Array:
    """Return the variance of the mean of some steps of the autoregression with these moments."""
    filters, variances = _levinson(moments)
    order, covariances = len(filters) - 1, np.empty((steps, len(moments)))
    covariances[0] = variances[0]
    for lag in range(1, steps):
        stage = min(lag, order)
        earlier = covariances[lag - stage : lag][::-1]
        covariances[lag] = -(filters[stage, 1 : stage + 1] * earlier).sum(axis=0)
    result: Array = (2 * (steps - np.arange(steps)) @ covariances - steps * variances[0]) / steps**2
    return result


def _noise_of(moments: Array) -> Noise:
    filters, variances = _levinson(moments)
    return Noise(filters / np.sqrt(variances)[:, None])


def fit_noise(baseline: Array, width: float, order: int, drift: float = _DRIFT) -> Noise:
    """Fit the noise of means over `width` samples to a centred baseline (components, samples)."""
    moments = pooled(_lagged_moments(baseline, width, order))
    steps, offset = round(baseline.shape[1] / width), np.zeros((len(moments), 1, 1))
    for _ in range(5):
        # A drift has no finite solution, so the offset is held to the variance that is seen.
        offset[:, 0, 0] = np.minimum(_variance_of_mean(moments + offset, steps), moments[:, 0, 0])
    return _noise_of(moments + (2 + drift) * offset)


def fit_held_out_noise(stretches: list[Array], width: float, order: int) -> Noise:
    """Fit the noise to stretches that, like later data, carry the error of the baseline's mean."""
    moments = np.mean([_lagged_moments(stretch, width, order) for stretch in stretches], axis=0)
    return _noise_of(pooled(moments))


def white_noise(components: int, bins: Array) -> Noise:
    """Return the noise of means, with weights (steps, samples), of independent unit samples."""
    return Noise(np.full((1, 1, components), (bins**2).sum(axis=1).mean() ** -0.5))
