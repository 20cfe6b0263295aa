"""Smoothing for the Kalman family (Rauch, Tung and Striebel, 1965).

Given the next state, a state is Gaussian and independent of all later data::

    x_t | x_{t+1} ~ N(m_t + J (x_{t+1} - predicted_{t+1}), V),      J = P A' (A P A' + Q)^-1

Running this backwards on moments gives the smoother, and on draws gives whole paths. Each step
linearises the transition again, so that the filter need keep only its own moments. Where it kept a
factor, ``J`` and ``V`` come from that.

Where a direction has no noise and shrinks, ``J`` stretches it back, and its rounding errors too. So
a covariance that is all but singular is refused, for the filter to make factors instead, and those
ignore what is too small to show in the next state's digits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._kalman import factored
from seqmc.inference._kalman.columns import (
    FLAT,
    NORMAL,
    Columns,
    clear,
    eliminate,
    expectation,
    variance,
    widest,
)
from seqmc.inference._kalman.matrices import (
    PLAIN,
    SYMMETRIC,
    TURNED,
    copy,
    copy_rows,
    multiply,
    padded_zeros,
    reveal,
    solve,
    symmetric_sum,
    whole,
)
from seqmc.inference._kalman.recursion import PINNED, Track, predict
from seqmc.inference._kalman.stage import (
    LOADING,
    SINGULAR,
    SLOPE,
    Stage,
    evaluate,
    is_stale,
    linearise,
)

#: The matrices of a sweep: ``J'``, ``V``, its root, the smoothed covariance, and the filtered one
#: from which the first three came. The others are room to work in.
_GAIN, _LEFT, _ROOT, _SMOOTHED, _SOURCE, _A, _B, _C, MATRICES = range(9)
#: The least share of a state's variance, given the others, on which a covariance can be regressed.
_FRAGILE = 1e-8
#: The least deviation that a factor can ever be regressed on, and the rounding error of a state,
#: both relative to its value.
_VISIBLE, _ROUNDING = 1e-12, 2e-16


class Sweep(NamedTuple):
    """A pass backwards, at the step that it has reached."""

    steps: int  # of the filter
    matrices: Any  # (MATRICES, states, states), padded both ways
    order: Any  # (states,), room for `reveal`
    origins: Any  # (2, states): x_t = origins[0] + J (x_{t+1} - origins[1]) + noise
    draws: Any  # (3, states, count), padded: the last step's, and room
    means: Any  # (time, states), smoothed; no steps if only paths are wanted
    variances: Any  # (time, states)
    factors: Any  # where the filter has kept factors: that of the smoothed covariance, and of V


def start(steps: int, d: int, count: int, moments: bool, spent: Sweep | None) -> Sweep:
    """Begin a pass that draws ``count`` paths, in the matrices of an earlier one if they fit."""
    if spent and spent.draws.shape[2] == whole(count):
        matrices, draws = spent.matrices, spent.draws
        matrices[:_A], draws[0] = 0.0, 0.0
    else:
        matrices, draws = padded_zeros(MATRICES, whole(d), d), padded_zeros(3, d, count)
    found, factors = np.zeros((2, steps if moments else 0, d)), np.zeros((2, d + 1, d + 1))
    matrices[_SOURCE, 0, 0] = factors[0, 0, 0] = np.nan
    order = np.zeros(d, np.uint64)
    return Sweep(steps, matrices, order, np.zeros((2, d)), draws, found[0], found[1], factors)


@jit()
def _condition(stage: Stage, cov: Any, matrices: Any, order: Any) -> bool:
    """Fill ``J'``, and ``V = (I - J A) P (I - J A)' + J Q J'``, unless they would be fragile."""
    d, gain, left = len(cov), matrices[_GAIN], matrices[_LEFT]
    first, second, rest, square = matrices[_A], matrices[_B], matrices[_C], (d, d, d)
    predict(stage, cov, first, gain, second, rest)
    # The rows of the next state that the others determine are left out.
    rank = reveal(second, first, first, PINNED, order, rest[0])
    last = order[max(rank - 1, 0)]
    if rank and second[last, rank - 1] ** 2 < _FRAGILE * first[last, last]:
        return False
    copy_rows(first, second, order, rank, False)
    copy_rows(rest, gain, order, rank, False)
    solve(first, rest, rank, d, False)
    solve(first, rest, rank, d, True)
    copy_rows(gain, rest, order, rank, True)
    multiply(rest, stage.slope, gain, square, 0.0, TURNED)
    for i in range(d):
        rest[i, i] -= 1
    multiply(first, cov, rest, square, 0.0, PLAIN)
    multiply(left, rest, first, square, 0.0, TURNED | SYMMETRIC)
    multiply(first, stage.noise, gain, square, 0.0, PLAIN)
    multiply(left, gain, first, square, 1.0, TURNED | SYMMETRIC)
    return True


@jit()
def _is_equal(a: Any, b: Any) -> bool:
    for i in range(len(a)):
        for j in range(len(a)):
            if a[i, j] != b[i, j]:
                return False
    return True


@jit()
def _smooth_mean(sweep: Sweep, t: int) -> None:
    mean, gain = sweep.means[t], sweep.matrices[_GAIN]
    for i in range(mean.size):
        mean[i] = sweep.origins[0, i]
    for k in range(mean.size if t + 1 < sweep.steps else 0):
        surprise = sweep.means[t + 1, k] - sweep.origins[1, k]
        for i in range(mean.size):
            mean[i] += gain[k, i] * surprise


@jit()
def _draw(sweep: Sweep, x: Any) -> None:
    """Turn the standard normal ``x`` into the states that the last ones drawn follow."""
    (d, count), now, later, noise = x.shape, sweep.draws[0], sweep.draws[1], sweep.draws[2]
    for i in range(d):
        predicted = sweep.origins[1, i]
        for k in range(count):
            later[i, k], noise[i, k] = now[i, k] - predicted, x[i, k]
    multiply(now, sweep.matrices[_GAIN], later, (d, d, count), 0.0, TURNED)
    multiply(now, sweep.matrices[_ROOT], noise, (d, d, count), 1.0, PLAIN)
    for i in range(d):
        origin = sweep.origins[0, i]
        for k in range(count):
            x[i, k] = now[i, k] = now[i, k] + origin


@jit()
def go_back(
    stage: Stage, track: Track, data: Any, frame: Any, sweep: Sweep, first: int, x: Any
) -> bool:
    """Go back over the steps from ``first`` on, whose noise ``x`` becomes their draws.

    Return False if one of them needs a factor.
    """
    matrices, d = sweep.matrices, track.means.shape[1]
    gain, left, smoothed, room = matrices[_GAIN], matrices[_LEFT], matrices[_SMOOTHED], matrices[_A]
    constant = not (stage.varies[SLOPE] or stage.varies[LOADING])
    for t in range(first + len(x) - 1, first - 1, -1):
        cov, repeats = track.covariances[t % len(track.covariances)], False
        if t + 1 == sweep.steps:
            copy(left, cov, d, d)
        else:
            frame[f.DATA, 0] = data[t + 1].ctypes.data
            if is_stale(stage):
                linearise(stage, frame, track.means[t], cov, room)
            else:
                evaluate(stage, track.means[t])
            repeats = constant and _is_equal(cov, matrices[_SOURCE])
            if not repeats:
                if not _condition(stage, cov, matrices, sweep.order):
                    return False
                copy(matrices[_SOURCE], cov, d, d)
        if not repeats:
            reveal(matrices[_ROOT], left, cov, SINGULAR, sweep.order, room[0])
        for i in range(d):
            sweep.origins[0, i] = track.means[t, i]
            sweep.origins[1, i] = stage.value[i] if t + 1 < sweep.steps else 0.0
        _draw(sweep, x[t - first])
        if len(sweep.means):
            _smooth_mean(sweep, t)
            multiply(room, smoothed, gain, (d, d, d), 0.0, PLAIN)
            multiply(matrices[_B], gain, room, (d, d, d), 0.0, TURNED | SYMMETRIC)
            symmetric_sum(smoothed, matrices[_B], left, room, d)
            for i in range(d):
                sweep.variances[t, i] = smoothed[i, i]
    return True


@jit()
def _next_row(vector: Columns, d: int, flats: int) -> int:
    """Choose the row of the next state that says most about a flat variable, or else the widest."""
    best, most = -1, 0.0
    for row in range(d, 2 * d if flats else 0):
        flat = variance(vector, row, FLAT)
        if flat and flat / variance(vector, row, NORMAL) > most:
            best, most = row, flat / variance(vector, row, NORMAL)
    return int(best if best >= 0 else widest(vector, d, d))


@jit()
def _least_visible(sweep: Sweep, filtered: Any, t: int, i: int) -> float:
    """Return the least deviation of a state, at the step last made, that is worth regressing on.

    A smaller one would add more rounding error than ignoring it loses.
    """
    if len(sweep.means):
        sd = np.sqrt(max(sweep.variances[t, i], 0.0))
        size = abs(sweep.means[t, i]) + sd
    else:
        sd, size = np.sqrt(max(min(filtered[t, i], filtered[sweep.steps - 1, i]), 0.0)), 0.0
        for value in sweep.draws[0, i]:
            size = max(size, abs(value))
    return float(max(np.sqrt(_ROUNDING * size * min(sd, size)), _VISIBLE * size))


@jit()
def _condition_factor(vector: Columns, sweep: Sweep, filtered: Any, t: int, flats: int) -> None:
    """Fill ``J'`` from a vector of a state and the next, and leave the part with ``V`` in it."""
    d, gain = len(sweep.order), sweep.matrices[_GAIN]
    # Each row of the next state, less what the rows already fixed say of it, is a sum of them all.
    sums = sweep.matrices[_B]
    for k in range(d):
        for i in range(d):
            gain[k, i], sums[k, i] = 0.0, 1.0 if i == k else 0.0
    for _ in range(d):
        row = _next_row(vector, d, flats) - d
        pivot, kind = eliminate(vector, d + row)
        least = _least_visible(sweep, filtered, t + 1, row)
        if kind == NORMAL and abs(vector.entries[pivot, d + row]) < least:
            vector.kinds[pivot], vector.entries[pivot, d + row] = NORMAL, 0.0
            continue
        for k in range(d if pivot >= 0 else 0):
            weight = sums[k, row] / vector.entries[pivot, d + row]
            for i in range(d if weight else 0):
                gain[k, i] += weight * vector.entries[pivot, i]
                sums[k, i] -= weight * vector.entries[pivot, d + i]


@jit()
def _smooth_factor(sweep: Sweep, vector: Columns, t: int) -> None:
    """Make the smoothed covariance's factor, from that of the next step and the root of ``V``."""
    d, factor, matrices = sweep.means.shape[1], sweep.factors[0], sweep.matrices
    if np.isnan(factor[0, 0]):
        smoothed = matrices[_SMOOTHED]
        reveal(matrices[_A], smoothed, smoothed, SINGULAR, sweep.order, matrices[_B, 0])
        for j in range(d):
            for i in range(d):
                factor[j, i] = matrices[_A, i, j]
    clear(vector)
    for j in range(d):
        vector.kinds[j] = vector.kinds[d + j] = NORMAL
        for i in range(d):
            vector.entries[d + j, i] = matrices[_ROOT, i, j]
            for k in range(d):
                vector.entries[j, i] += matrices[_GAIN, k, i] * factor[j, k]
    for i in range(d):
        sweep.variances[t, i] = variance(vector, i, NORMAL)
    factored.save(vector, factor, 0)


@jit()
def go_back_factored(
    stage: Stage, track: Track, data: Any, frame: Any, sweep: Sweep, first: int, x: Any, vector: Any
) -> None:
    """As `go_back`, over steps at which the filter has kept a factor."""
    matrices, d = sweep.matrices, track.means.shape[1]
    for t in range(first + len(x) - 1, first - 1, -1):
        slot, room = t % len(track.flats), matrices[_A]
        free = factored.load(vector, track.factors[slot], track.flats[slot], 0)
        if t + 1 < sweep.steps:
            frame[f.DATA, 0] = data[t + 1].ctypes.data
            cov = track.covariances[slot]
            factored.linearise_at(stage, frame, vector.centre, track.means[t], cov, room)
            factored.apply(vector, stage, 0, d, free, room)
            _condition_factor(vector, sweep, track.variances, t, track.flats[slot])
        for i in range(d):
            sweep.origins[0, i] = expectation(vector, i)
            sweep.origins[1, i] = stage.value[i] if t + 1 < sweep.steps else 0.0
        factored.save(vector, sweep.factors[1], 0)
        for i in range(d):
            for j in range(d):
                matrices[_ROOT, i, j] = sweep.factors[1, j, i]
        _draw(sweep, x[t - first])
        if len(sweep.means):
            _smooth_mean(sweep, t)
            _smooth_factor(sweep, vector, t)
