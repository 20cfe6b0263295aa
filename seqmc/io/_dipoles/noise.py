"""The noise's size and correlation in time, from a short baseline.

Background activity is slow and lies mostly in the leading components, so each component has its own
autoregression, fitted to the group of components around it.

The baseline has lost its mean ``m``. With ``v = Var(m)``, that takes about ``v`` from each of the
baseline's autocovariances, and adds ``v`` to those of later samples, which all carry ``-m``.
So ``v`` is solved for, and added twice. Slower drift is a further offset.

A short baseline hides the slow noise altogether, so a multiple of what it shows is allowed for. And
an autoregression of short steps forgets too soon, so it is raised to the slow noise that one of
10 ms steps has. Either shortfall would be taken for dipoles.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.io._dipoles.bins import weights
from seqmc.models._dipoles.recording import Noise

Array = NDArray[np.float64]

#: In seconds: the shortest baseline that is fitted, and the shortest that shows the slow noise.
SHORTEST, _AMPLE = 0.03, 0.095
#: The step, in seconds, at which an autoregression of this order describes slow noise well.
_COARSE, _COARSE_ORDER = 0.01, 2
#: The frequencies, in Hz, at which a model of shorter steps must have as much noise.
_SLOW = np.array([3.0, 6.0, 10.0, 20.0])
#: The variance that three coarse steps of baseline hide, over that which they show. It falls with
#: the square of their number. Real MEG and EEG hide about 3 times; the rest is a margin.
_HIDDEN = 4.0
#: With no covariance, the background stays in the leading components, more than pooling shows. The
#: variance's factor in all components, what the leading ones add to it, and how many those are.
_UNWHITENED = 1.25, 2.5, 6.0
#: The sd of a group, in components, is the first plus the second times the component's rank.
_GROUP = 4.0, 0.2
#: The variance of drift too slow for the baseline to show, in units of ``v``. Real stretches within
#: 0.1 s of the baseline are predicted best with 1 to 2, and responses lie further from it.
_DRIFT = 2.0
#: Bins start at up to this many points within a step.
_PHASES = 8


def choose_order(step: float) -> int:
    """Return the order for steps of this many seconds. Short ones need a longer memory."""
    return _COARSE_ORDER if step > 0.4 * _COARSE else 4


def require_baseline(samples: int, rate: float, step: float) -> None:
    """Refuse a baseline that is too short to fit the noise to."""
    needed = max(SHORTEST, 2 * step, 4 / rate)
    if samples + 1 < needed * rate or samples < 4:
        raise DataError(
            f"The noise is fitted to the baseline, which has {1e3 * samples / rate:.0f} ms and "
            f"needs {1e3 * needed:.0f} ms at this step. Pass the uncropped recording and choose "
            "the window with tmin and tmax, or give a quiet stretch as baseline=(start, end). "
            "noise='white' needs no baseline, but finds false dipoles in real noise."
        )


def is_short(samples: int, rate: float, step: float = _COARSE, order: int = 0) -> bool:
    """Tell whether a baseline is too short to show the slow noise."""
    return samples + 1 < max(_AMPLE, (2 * order + 4) * step) * rate


def autocovariance(stretch: Array, lags: int) -> Array:
    """Return the autocovariance (components, lags), in the form that is positive definite."""
    samples = stretch.shape[1]
    power = np.abs(np.fft.rfft(stretch, 2 * samples)) ** 2
    found = np.fft.irfft(power)[:, : min(samples, lags)] / samples
    return np.pad(found, [(0, 0), (0, lags - found.shape[1])])


def variance_of_bins(covariances: Array, width: float) -> Array:
    """Return the variance of means over ``width`` samples, from autocovariances by lag."""
    lags = np.arange(covariances.shape[1])
    pairs = np.maximum(width - lags, 0) * np.where(lags, 2, 1)
    return np.asarray(covariances @ pairs / pairs.sum())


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
    # A checkpoint knows its noise model by the last digit, so this arithmetic must stay as it is.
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


def _ample_moments(baseline: Array, width: float, order: int, drift: float = _DRIFT) -> Array:
    moments = pooled(_lagged_moments(baseline, width, order))
    steps, offset = round(baseline.shape[1] / width), np.zeros((len(moments), 1, 1))
    for _ in range(5):
        # A drift has no finite solution, so the offset is held to the variance that is seen.
        offset[:, 0, 0] = np.minimum(_variance_of_mean(moments + offset, steps), moments[:, 0, 0])
    result: Array = moments + (2 + drift) * offset
    return result


def _short_moments(baseline: Array, width: float, order: int, coarse: float) -> Array:
    """Return the moments of bins from those of the samples, and of the noise that is hidden."""
    lags = np.arange(math.ceil(max((order + 1) * width, coarse)) + 1)
    seen = pooled(autocovariance(baseline, len(lags)))
    hidden = _HIDDEN * (3 * coarse / baseline.shape[1]) ** 2 * variance_of_bins(seen, coarse)
    # Later data have hidden noise of their own, and the baseline's in its mean.
    covariances = seen + np.outer(hidden, np.exp(-lags / (3 * coarse)) + 1 + _DRIFT)
    means = weights(np.arange(order + 1.0) * width, width, len(lags))
    moments = means @ covariances[:, np.abs(lags - lags[:, None])] @ means.T
    result: Array = (moments + moments[:, ::-1, ::-1]) / 2
    return result


def _later_scale(baseline: Array, held_out: list[Array]) -> Array:
    """Return how much larger later noise is than the short baseline that its whitener has seen."""
    ratio = pooled(np.mean(np.square(held_out), axis=(0, 2))) / pooled(np.mean(baseline**2, axis=1))
    everywhere, leading, components = _UNWHITENED
    ratio *= everywhere + leading / (1 + (np.arange(len(ratio)) / components) ** 2)
    return np.sqrt(ratio)[:, None]


def _slow_power(noise: Noise, step: float) -> Array:
    """Return the spectral density (frequencies, components) at the slow frequencies."""
    waves = np.exp(-2j * np.pi * step * np.outer(_SLOW, np.arange(noise.order + 1)))
    return np.asarray(step / np.abs(waves @ noise.filters[-1]) ** 2)


def _raised(moments: Array, step: float, wanted: Array) -> Noise:
    """Add to each component the least offset that gives it the slow power that is wanted."""
    filters = _noise_of(moments).filters
    for offset in 2.0 ** np.arange(-6, 5, 0.25):
        lacking = (_slow_power(Noise(filters), step) < wanted).any(axis=0)
        if not lacking.any():
            break
        some = moments[lacking]
        filters[..., lacking] = _noise_of(some + offset * some[:, :1, :1]).filters
    return Noise(filters)


def fit_noise(baseline: Array, width: float, order: int, drift: float = _DRIFT) -> Noise:
    """Fit the noise of means over `width` samples to a centred baseline (components, samples)."""
    return _noise_of(_ample_moments(baseline, width, order, drift))


def adapted_noise(
    baseline: Array,
    held_out: Callable[[int], list[Array]] | None,
    rate: float,
    step: float,
    order: int,
) -> Noise:
    """Fit the noise in the way that the baseline's length and the step allow.

    If the whitener was fitted to the baseline, ``held_out(length)`` returns stretches of it that
    are whitened without it, and that like later data carry the error of the baseline's mean.
    """
    samples = baseline.shape[1]

    def moments(step: float, order: int) -> Array:
        width = step * rate
        if is_short(samples, rate, step, order):
            scale = 1.0 if held_out is None else _later_scale(baseline, held_out(1))
            return _short_moments(scale * baseline, width, order, max(step, _COARSE) * rate)
        if held_out is None:
            return _ample_moments(baseline, width, order)
        stretches = held_out(math.ceil((order + 1) * width))
        return pooled(np.mean([_lagged_moments(each, width, order) for each in stretches], axis=0))

    if not order or step > 0.75 * _COARSE:
        return _noise_of(moments(step, order))
    wanted = _slow_power(_noise_of(moments(_COARSE, _COARSE_ORDER)), _COARSE)
    return _raised(moments(step, order), step, wanted)


def white_noise(components: int, bins: Array) -> Noise:
    """Return the noise of means, with weights (steps, samples), of independent unit samples."""
    return Noise(np.full((1, 1, components), (bins**2).sum(axis=1).mean() ** -0.5))
