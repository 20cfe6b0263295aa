"""Means of a signal over spans of time that need not hold a whole number of samples.

A sample stands for the sampling interval around it and counts by how much of that a span covers, so
a span's mean hardly depends on the sampling rate.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError

Array = NDArray[np.float64]

#: In samples. Files hold times in single precision.
_SLACK = 1e-3


def is_number(value: Any) -> bool:
    """Tell whether a value is a finite real number."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return real and math.isfinite(value)


def weights(starts: Array, width: float, samples: int) -> Array:
    """Return averaging weights (spans, samples), where sample ``i`` covers ``[i, i + 1]``."""
    left = np.arange(samples)
    overlap = np.minimum(starts[:, None] + width, left + 1) - np.maximum(starts[:, None], left)
    overlap[overlap < _SLACK] = 0
    result: Array = overlap / overlap.sum(axis=1, keepdims=True)
    return result


def _extent(times: Array) -> str:
    return f"The data run from {times[0]:.4g} to {times[-1]:.4g} s; times are in seconds."


def _limits(name: str, ends: Any, times: Array, rate: float) -> tuple[float, float]:
    if not all(end is None or is_number(end) for end in ends):
        raise DataError(f"The ends of {name} must be times in seconds or None; got {ends!r}.")
    low, high = (times[i] if ends[i] is None else ends[i] for i in (0, -1))
    if min(low, high) < times[0] - 1 / rate or max(low, high) > times[-1] + 1 / rate:
        raise DataError(f"{low:.4g} to {high:.4g} s, {name}, is outside the data. {_extent(times)}")
    if low > high:
        raise DataError(f"The start of {name}, {low:.4g} s, is after its end, {high:.4g} s.")
    return float(low), float(high)


def baseline_samples(baseline: Any, times: Array, rate: float) -> slice:
    """Return the samples of the baseline, which may be none."""
    if baseline is None:
        return slice(0, 0)
    if not isinstance(baseline, tuple | list | np.ndarray) or len(baseline) != 2:
        raise DataError(f"baseline must be (start, end) in seconds, or None; got {baseline!r}.")
    if baseline[0] is None and is_number(baseline[1]) and baseline[1] == 0 and times[0] >= 0:
        return slice(0, 0)
    low, high = _limits("the baseline", tuple(baseline), times, rate)
    return slice(*np.searchsorted(times, [low - _SLACK / rate, high + _SLACK / rate]).tolist())


def steps_of(
    times: Array, rate: float, tmin: float | None, tmax: float | None, step: float | None
) -> tuple[Array, float, slice, Array]:
    """Return the steps' centres and length, the samples they cover, and the weights of those."""
    low, high = _limits("the window", (tmin, tmax), times, rate)
    if step is None or step * rate < 1 - _SLACK:
        step, centres = 1 / rate, times
    else:
        # Only bins that the data cover, give or take half a sample.
        first = math.ceil((times[0] - 1 / rate) / step + 0.5)
        centres = step * np.arange(first, math.floor((times[-1] + 1 / rate) / step - 0.5) + 1)
    centres = centres[(centres >= low - _SLACK / rate) & (centres <= high + _SLACK / rate)]
    if not len(centres):
        raise DataError(
            f"The window from {low:.4g} to {high:.4g} s holds no step of {step:.4g} s. Widen it, "
            f"or shorten step. {_extent(times)}"
        )
    matrix = weights((centres - step / 2 - times[0]) * rate + 0.5, step * rate, len(times))
    used = np.flatnonzero(matrix.any(axis=0))
    covered = slice(int(used[0]), int(used[-1]) + 1)
    return centres.round(12), float(step), covered, matrix[:, covered]


def span_of(
    times: Array, rate: float, tmin: float | None, tmax: float | None, steps: slice
) -> slice:
    """Return the samples that lie in the window, or in the bins of its ``steps``."""
    low, high = _limits("the window", (tmin, tmax), times, rate)
    first, last = np.searchsorted(times, [low - _SLACK / rate, high + _SLACK / rate]).tolist()
    return slice(min(first, steps.start), max(last, steps.stop))
