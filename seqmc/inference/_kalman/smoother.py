"""Smoothing for the Kalman family (Rauch, Tung and Striebel, 1965).

Given the next state, a state is Gaussian and independent of all later data::

    x_t | x_{t+1} ~ N(m_t + J (x_{t+1} - predicted_{t+1}), V),      J = P A' (A P A' + Q)^-1

Running this backwards on moments gives the smoother, and on draws gives whole paths.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._base.dense import add_outer, cholesky, solve_lower
from seqmc.inference._kalman.recursion import Track

#: Normal draws made at a time: few enough to stay in cache.
_CHUNK = 2**15


class Backward(NamedTuple):
    """``x_t = offsets[t] + gains[t] @ x_{t+1} + N(0, covariances[t])``; the last gain is 0."""

    offsets: Any
    gains: Any
    covariances: Any


@jit()
def _condition(cov: Any, slope: Any, noise: Any, gain: Any, left: Any, work: Any) -> None:
    """Fill ``J`` and ``V``."""
    d, factor, rest, product = len(cov), work[0], work[1], work[2]
    add_outer(gain, cov, slope, d, d, d, 0.0)
    for i in range(d):
        for j in range(d):
            product[i, j], factor[i, j] = gain[j, i], noise[i, j]
    add_outer(factor, product, slope, d, d, d, 1.0)
    # Zero pivots are skipped, which makes this a generalised inverse.
    cholesky(factor, d)
    for i in range(d):
        solve_lower(factor, gain[i], d, d < 0)
        solve_lower(factor, gain[i], d, d >= 0)
        for j in range(d):
            rest[i, j] = 1.0 if i == j else 0.0
        for k in range(d):
            weight = gain[i, k]
            for j in range(d):
                rest[i, j] -= weight * slope[k, j]
    add_outer(product, rest, cov, d, d, d, 0.0)
    add_outer(left, product, rest, d, d, d, 0.0)
    add_outer(product, gain, noise, d, d, d, 0.0)
    add_outer(left, product, gain, d, d, d, 1.0)


@jit()
def _repeats(table: Any, t: int) -> bool:
    """Tell whether the matrix of a step is exactly that of the step before."""
    now, before, same = table[t % len(table)], table[(t - 1) % len(table)], True
    for i in range(len(now)):
        for j in range(len(now)):
            same &= now[i, j] == before[i, j]
    return same


@jit()
def _reverse(track: Track, first: int, backward: Backward, work: Any) -> None:
    (steps, d), kept = backward.offsets.shape, track.covariances.shape[0]
    for s in range(steps - 1):
        t, gain, left = first + s, backward.gains[s], backward.covariances[s]
        after = (t + 1) % kept
        settled = s > 0 and _repeats(track.covariances, t)
        if settled and _repeats(track.slopes, t + 1) and _repeats(track.noises, t + 1):
            for i in range(d):
                for j in range(d):
                    gain[i, j] = backward.gains[s - 1, i, j]
                    left[i, j] = backward.covariances[s - 1, i, j]
        else:
            cov = track.covariances[t % kept]
            _condition(cov, track.slopes[after], track.noises[after], gain, left, work)
        for i in range(d):
            offset = track.means[t, i]
            for k in range(d):
                offset -= gain[i, k] * track.predicted_means[after, k]
            backward.offsets[s, i] = offset


def reverse(track: Track, first: int) -> Backward:
    """Turn the filtered moments from step ``first`` on into backward steps."""
    last, d = int(track.step[0]) - 1, track.means.shape[1]
    backward = Backward(np.zeros((last + 1 - first, d)), *np.zeros((2, last + 1 - first, d, d)))
    _reverse(track, first, backward, np.empty((3, d, d)))
    backward.offsets[-1] = track.means[last]
    backward.covariances[-1] = track.covariances[last % len(track.covariances)]
    return backward


@jit()
def _smooth(backward: Backward, means: Any, variances: Any, cov: Any, product: Any) -> None:
    steps, d = means.shape
    for t in range(steps - 1, -1, -1):
        gain = backward.gains[t]
        add_outer(product, gain, cov, d, d, d, 0.0)
        add_outer(cov, product, gain, d, d, d, 0.0)
        for i in range(d):
            mean = backward.offsets[t, i]
            for j in range(d):
                mean += gain[i, j] * means[min(t + 1, steps - 1), j]
                cov[i, j] += backward.covariances[t, i, j]
            means[t, i], variances[t, i] = mean, cov[i, i]


def smooth(backward: Backward) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the smoothed means and variances, each (time, states)."""
    means, variances = np.zeros((2, *backward.offsets.shape))
    _smooth(backward, means, variances, *np.zeros((2, *backward.gains.shape[1:])))
    return means, variances


@jit(fastmath={"contract"})
def _draw(backward: Backward, first: int, x: Any, later: Any, root: Any) -> None:
    """Turn the standard normal ``x`` into the states from ``first`` on, which ``later`` follow."""
    steps, d, count = x.shape
    for s in range(steps - 1, -1, -1):
        t, now, after = first + s, x[s], later if s == steps - 1 else x[s + 1]
        if s == steps - 1 or not _repeats(backward.covariances, t + 1):
            for i in range(d):
                for j in range(i + 1):
                    root[i, j] = backward.covariances[t, i, j]
            cholesky(root, d)
        # From the last row up, so that the rows above still hold their noise.
        for i in range(d - 1, -1, -1):
            row, offset, scale = now[i], backward.offsets[t, i], root[i, i]
            for k in range(count):
                row[k] = offset + scale * row[k]
            for j in range(d + i):
                other = after[j] if j < d else now[j - d]
                weight = backward.gains[t, i, j] if j < d else root[i, j - d]
                for k in range(count):
                    row[k] += weight * other[k]


def draw_paths(
    backward: Backward, kept: NDArray[np.int64], count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Draw ``count`` joint paths, and return the kept steps as (count, kept, states)."""
    steps, d = backward.offsets.shape
    paths, later, root = np.empty((len(kept), d, count)), np.zeros((d, count)), np.empty((d, d))
    size = max(1, _CHUNK // (d * count))
    for stop in range(steps, 0, -size):
        first = max(stop - size, 0)
        x = paths[first:stop] if len(kept) == steps else np.empty((stop - first, d, count))
        _draw(backward, first, rng.standard_normal(out=x), later, root)
        later = x[0]
        if len(kept) < steps:
            low, high = np.searchsorted(kept, [first, stop])
            paths[low:high] = x[kept[low:high] - first]
    return paths.transpose(2, 0, 1)
