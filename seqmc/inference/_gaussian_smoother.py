"""Smoothing for the Kalman family (Rauch, Tung and Striebel, 1965).

Given the next state, a state is Gaussian and independent of all later data::

    x_t | x_{t+1} ~ N(m_t + J (x_{t+1} - predicted_{t+1}), V),      J = P A' (A P A' + Q)^-1

Running this backwards on moments gives the smoother, and on draws gives whole paths.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._dense import pseudo_inverse, square_root


@dataclass(frozen=True)
class Backward:
    """``x_t = offsets[t] + gains[t] @ x_{t+1} + N(0, covariances[t])``; the last gain is 0."""

    offsets: NDArray[np.float64]
    gains: NDArray[np.float64]
    covariances: NDArray[np.float64]


def reverse(means: Any, covariances: Any, predicted: Any, slopes: Any, noises: Any) -> Backward:
    """Turn consecutive filtered moments, and the transitions into them, into backward steps."""
    cov, slope, noise = covariances[:-1], slopes[1:], noises[1:]
    cross = cov @ slope.swapaxes(1, 2)
    gain = cross @ pseudo_inverse(slope @ cross + noise)
    rest = np.eye(means.shape[1]) - gain @ slope
    left = rest @ cov @ rest.swapaxes(1, 2) + gain @ noise @ gain.swapaxes(1, 2)
    offsets = means[:-1] - (gain @ predicted[1:, :, None])[..., 0]
    return Backward(
        np.concatenate([offsets, means[-1:]]),
        np.concatenate([gain, np.zeros_like(covariances[-1:])]),
        np.concatenate([left, covariances[-1:]]),
    )


def smooth(backward: Backward) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the smoothed means and variances, each (time, states)."""
    means, variances = np.empty_like(backward.offsets), np.empty_like(backward.offsets)
    mean, cov = backward.offsets[-1], backward.covariances[-1]
    for t in reversed(range(len(means))):
        gain = backward.gains[t]
        mean = means[t] = backward.offsets[t] + gain @ mean
        cov = backward.covariances[t] + gain @ cov @ gain.T
        variances[t] = cov.diagonal()
    return means, variances


def draw_paths(
    backward: Backward, kept: NDArray[np.int64], count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Draw ``count`` joint paths, and return the kept steps as (count, kept, states)."""
    steps, states = backward.offsets.shape
    roots, paths = square_root(backward.covariances), np.empty((len(kept), states, count))
    x, slot = np.zeros((states, count)), len(kept) - 1
    for t in reversed(range(kept[0], steps)):
        noise = roots[t] @ rng.standard_normal((states, count))
        x = backward.offsets[t, :, None] + backward.gains[t] @ x + noise
        if t == kept[slot]:
            paths[slot], slot = x, slot - 1
    return paths.transpose(2, 0, 1)
