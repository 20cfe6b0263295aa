"""The first volumes of a run, which are bright until the magnetisation reaches its steady state.

They are outliers in every voxel at once, and a Gaussian model of the noise then explains nothing
else. They show in the mean signal, as a level that the following volumes do not keep. A response
or a drift can look like that too, so the response to the events is removed first, and the bar is
set by how far later volumes stand above those that follow them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import stats

from seqmc._errors import warn
from seqmc.io._bold.images import Scan
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.hrf import canonical_response

Array = NDArray[np.float64]
#: How many volumes are looked at, and the fewest that can be judged.
_SEEN, _FEWEST = 200, 10
#: A volume is compared with the median of this many that follow, or of so many seconds if more.
_FOLLOWING, _SECONDS = 15, 12.0
#: The first volume must stand out by this many sds and percent; those after it by less.
_FIRST, _NEXT = (5.0, 1.0), (3.0, 0.2)
#: Rest before a response is dark too, so a dark first volume must stand out by this percentage.
_DARK = 5.0
#: Delays of the canonical response, in seconds, which allow for other shapes and mistimed onsets.
_DELAYS = (-6.0, -4.0, -2.0, 0.0, 2.0, 4.0)
#: Their fit: the prior sd of each in percent, the errors' degrees of freedom, and the iterations.
_RESPONSE_SD, _DEGREES, _ROUNDS = 2.0, 3.0, 20


def _mean_signal(scan: Scan, inside: NDArray[np.bool_]) -> Array:
    """Return the sum of each early volume over the first's, in the voxels finite in both."""
    first, ratios = None, []
    for start, block in scan.blocks():
        values = block[inside]
        first = values[:, :1].copy() if first is None else first
        both = np.isfinite(values) & np.isfinite(first)
        own, base = (np.where(both, x, 0).sum(axis=0, dtype=np.float64) for x in (values, first))
        ratios.append(own / np.where(base > 0, base, np.nan))
        if start + block.shape[3] >= _SEEN:
            break
    return np.concatenate(ratios)[:_SEEN]


def _spread(values: Array) -> float:
    return max(float(stats.median_abs_deviation(values, scale="normal")), 1e-3)


def _without_response(signal: Array, responses: Array) -> Array:
    """Subtract a fit of responses (volume, delay), made to differences because of drift.

    Delayed responses are so alike that large weights of opposite signs could imitate a bright
    start. The errors are therefore Student-t, by reweighting, and the weights have a prior.
    """
    steps, slopes = np.diff(signal), np.diff(responses, axis=0)
    slopes = slopes - slopes.mean(axis=0)
    weights, prior = np.zeros(slopes.shape[1]), np.eye(slopes.shape[1]) / _RESPONSE_SD**2
    for turn in range(_ROUNDS):
        errors = steps - slopes @ weights
        # The variance starts wide, or the edges of strong blocks would stay outliers.
        level, variance = np.median(errors), max(_spread(errors) ** 2, steps.var() / 2**turn)
        weighted = slopes.T * (_DEGREES + 1) / (_DEGREES * variance + (errors - level) ** 2)
        weights = np.linalg.solve(weighted @ slopes + prior, weighted @ (steps - level))
    return np.asarray(signal - responses @ weights)


def _unsteady(signal: Array, tr: float) -> Array:
    """Return the excess, in percent, of each first volume that stands out."""
    following = min(max(_FOLLOWING, math.ceil(_SECONDS / tr)), len(signal) // 3)
    excess = signal[:-following] - np.median(sliding_window_view(signal[1:], following), axis=1)
    excess -= np.median(excess)
    # The second is the noise of one volume, below which the first falls only by chance.
    sd = max(_spread(excess), _spread(np.diff(signal)) / math.sqrt(2))
    if abs(excess[0]) <= max(_FIRST[0] * sd, _FIRST[1] if excess[0] > 0 else _DARK):
        return excess[:0]
    steady = np.sign(excess[0]) * excess <= max(_NEXT[0] * sd, _NEXT[1])
    return np.asarray(excess[: steady.argmax()])


def count_unsteady(
    scan: Scan, inside: NDArray[np.bool_], experiment: Experiment, run: int, notes: list[str]
) -> int:
    """Return how many first volumes of a run to leave out, going by the voxels `inside`."""
    ratios = _mean_signal(scan, inside)
    # Values about zero have no level. The checks of the series say what is wrong with them.
    if len(ratios) < _FEWEST or not (ratios > 0).all():
        return 0
    times = experiment.times[experiment.run == run][: len(ratios)]
    responses = [canonical_response(experiment, run, times - delay, True) for delay in _DELAYS]
    signal = _without_response(100 * ratios / np.median(ratios), np.hstack(responses))
    excess = _unsteady(signal, experiment.tr)
    if len(excess):
        notes.append(
            f"{scan.name}: the first {len(excess)} volume(s) were left out as not at steady "
            f"state, being up to {np.abs(excess).max():.1f}% "
            f"{'brighter' if excess[0] > 0 else 'darker'} than those that follow. The other "
            "volumes keep their times, so the onsets need no change."
        )
        warn(notes[-1])
    return len(excess)


def without_first(experiment: Experiment, counts: list[int]) -> Experiment:
    """Return the timing of what is left when each run loses its first volumes."""
    runs = list(zip(experiment.volumes, experiment.starts, counts, strict=True))
    return replace(
        experiment,
        volumes=tuple(volumes - count for volumes, _, count in runs),
        starts=tuple(start + count * experiment.tr for _, start, count in runs),
    )
