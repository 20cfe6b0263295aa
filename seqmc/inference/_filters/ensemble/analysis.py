"""A step of the serial ensemble square-root filter (Whitaker and Hamill, 2002).

The members are drawn from the transition, and the data's components are then taken one at a time.
If the members predict one with mean error ``e``, deviations ``z`` and variance ``s``, and its noise
has variance ``r``, every row ``x`` (a state, an earlier state or a later prediction) becomes::

    x <- x - rho cov(x, z) / (s + r) (e + z / (1 + sqrt(r / (s + r))))

which gives it the Kalman filter's mean and covariance without drawing anything. ``rho`` is 1, or
the taper of a localised filter. The evidence is the product of the densities ``N(e; 0, s + r)``.

An update also shrinks the ensemble along correlations that are only sampling error. The mean moves
by ``X w``, for deviations ``X`` and ``w = sum(rho z e / ((N - 1) (s + r)))``, and a state that has
nothing to do with the data loses about the share ``|w|^2`` of its variance. Adaptive inflation
gives that back, as the finite-size filter does (Bocquet, 2011). It is of order ``1 / N``, has no
memory, and never widens a state beyond its forecast, so it cannot stand in for a model's noise.

A nonlinear model also errs in ways that more members do not cure, and now and then the ensemble
starts to lose the truth. ``|w|^2`` then stays well above its expectation, and once the excess is
significant the ensemble is widened further: a *rescue*. The evidence has paid for it by then.

A particle's rows are the states, the `STATISTICS`, and then blocks of earlier states.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive
from seqmc.inference._filters.ensemble.rows import (
    add_scaled,
    add_to_four,
    centre,
    confine,
    copy,
    dot,
    fill,
    four_dots,
    shuffle,
)
from seqmc.inference._loop.pieces import NumbaPiece, frame_at

#: The frame's slots: what the observation's kernel writes, the scratch, and the two tables.
RESIDUALS, SCRATCH, SIZES, NUMBERS = range(f.OWN, f.OWN + 4)
#: Rows that are the same for all members. "fading" is the product of the inflations since the step
#: that the history kept last, and "alarm" the cumulative sum of `_rescue`.
STATISTICS = ("squared_innovation", "inflation", "rescued", "out_of_bounds", "fading", "alarm")
_INFLATION, _FADING, _SUM = map(STATISTICS.index, ("inflation", "fading", "alarm"))
_EXTRA = len(STATISTICS)
#: Rows of the scratch. The shifts ``w`` follow, then two numbers for each state, and one for
#: each block of earlier states.
_ONES, _DEVIATIONS, _CHANGE, _ORDER, _SHIFTS = range(5)
#: The share of ``|w|^2`` that is given back, and the most by which a variance is multiplied.
_RESTORED, _MOST = 0.75, 4.0
#: Of ``|w|^2`` over its expectation: the most that a step counts for, what each is allowed, the
#: excess from which the ensemble is widened, and the share of variance that a unit beyond it adds.
_CAP, _ALLOWED, _ALARM, _RESPONSE = 6.0, 1.2, 8.0, 0.15


class Sizes(NamedTuple):
    """The table of whole numbers, which has addresses too."""

    initial: int  # the three kernels
    transition: int
    observation: int
    states: int
    observed: int
    every: int  # the history keeps each multiple of this; 0 if it keeps no paths
    lag: int
    rotates: int
    rescues: int
    starts: int  # each component's stretch of the next two; 0 without localisation
    reached: int  # int32: a state, or the number of states plus a later component
    tapers: int


def scratch_rows(states: int, localised: bool, blocks: int, stride: int) -> int:
    """Count the rows of one filter's scratch."""
    return _SHIFTS + (states if localised else 1) + -(-(2 * states + blocks) // stride)


class _Step(NamedTuple):
    """The addresses of one filter's rows, and their number."""

    members: int
    residuals: int
    scratch: int
    n: int
    stride: int
    blocks: int  # of earlier states
    fades: int  # for each block, the taper in time


@jit()
def _log_density(error: float, variance: float, count: float) -> float:
    """Return a Gaussian's log-density, or for a count its mass within a half of the datum."""
    if not count:
        return -0.5 * (error * error / variance + math.log(2 * math.pi * variance))
    scale = math.sqrt(2 * variance)
    near, far = (abs(error) - 0.5) / scale, (abs(error) + 0.5) / scale
    if near > 25:  # erfc would underflow
        share = -math.expm1(near * near - far * far)
        return math.log(share / (2 * near * math.sqrt(math.pi))) - near * near
    return math.log(0.5 * (math.erfc(near) - math.erfc(far)))


@jit()
def _regress(first: int, count: int, gain: float, step: _Step) -> None:
    """Move so many rows, from an address on, by their covariance with the deviations."""
    size = 8 * step.stride
    deviations, change = step.scratch + _DEVIATIONS * size, step.scratch + _CHANGE * size
    for i in range(count // 4):
        row = first + 4 * i * size
        add_to_four(row, gain, four_dots(row, deviations, step.stride), change, step.stride)
    for i in range(count - count % 4, count):
        row = first + i * size
        add_scaled(row, gain * dot(row, deviations, step.stride), change, step.stride)


@jit()
def _spread_update(j: int, gain: float, error: float, sizes: Sizes, step: _Step) -> float:
    """Carry an update to all rows that it reaches. Return the states' mean squared taper."""
    d, stride, size = sizes.states, step.stride, 8 * step.stride
    deviations, shifts = step.scratch + _DEVIATIONS * size, step.scratch + _SHIFTS * size
    change, earlier = step.scratch + _CHANGE * size, step.members + (d + _EXTRA) * size
    fades = array_at(step.fades, step.blocks, np.float64)
    if not sizes.starts:
        _regress(step.residuals + (j + 1) * size, sizes.observed - j - 1, gain, step)
        _regress(step.members, d, gain, step)
        for block in range(step.blocks):
            _regress(earlier + block * d * size, d, gain * fades[block], step)
        add_scaled(shifts, gain * error, deviations, stride)
        return 1.0
    starts = array_at(sizes.starts, j + 2, np.int64)
    reached = array_at(sizes.reached, starts[j + 1], np.int32)
    tapers = array_at(sizes.tapers, starts[j + 1], np.float64)
    reach = 0.0
    for link in range(starts[j], starts[j + 1]):
        i, own = reached[link], gain * tapers[link]
        row = step.members + i * size if i < d else step.residuals + (i - d) * size
        add_scaled(row, own * dot(row, deviations, stride), change, stride)
        if i < d:
            reach += tapers[link] ** 2
            add_scaled(shifts + i * size, own * error, deviations, stride)
            for block in range(step.blocks):
                row = earlier + (block * d + i) * size
                add_scaled(row, own * fades[block] * dot(row, deviations, stride), change, stride)
    return reach / d


@jit()
def _assimilate(sizes: Sizes, step: _Step, counts: Any) -> tuple[float, float, float]:
    """Return the log evidence, the summed squared innovations, and the expected ``|w|^2``."""
    n, stride, size = step.n, step.stride, 8 * step.stride
    ones, deviations = step.scratch + _ONES * size, step.scratch + _DEVIATIONS * size
    change, log_evidence, squares, expected = step.scratch + _CHANGE * size, 0.0, 0.0, 0.0
    for j in range(sizes.observed):
        noise = dot(step.residuals + (sizes.observed + j) * size, ones, stride) / n
        if noise < 0:
            continue
        error = centre(deviations, step.residuals + j * size, ones, n, stride)
        variance = noise + dot(deviations, deviations, stride) / (n - 1)
        if variance == 0:
            log_evidence += -np.inf if error else 0.0
            continue
        log_evidence += _log_density(error, variance, counts[j])
        squares += error * error / variance
        fill(change, 0.0, stride)
        add_scaled(change, -error, ones, stride)
        add_scaled(change, -1 / (1 + math.sqrt(noise / variance)), deviations, stride)
        reach = _spread_update(j, 1 / ((n - 1) * variance), error, sizes, step)
        expected += reach * (1 - noise / variance) / (n - 1)
    return log_evidence, squares, expected


@jit()
def _rescue(alarm: float, expected: float, sizes: Sizes, step: _Step) -> tuple[float, float]:
    """Go on with Page's cumulative sum of ``|w|^2``. Also return the factor that it calls for."""
    first, count = step.scratch + 8 * _SHIFTS * step.stride, sizes.states if sizes.starts else 1
    ratio = dot(first, first, count * step.stride) / (count * expected)
    alarm = max(alarm + min(ratio, _CAP) - _ALLOWED, 0.0)
    return min(alarm, _ALARM), math.sqrt(1 + _RESPONSE * max(alarm - _ALARM, 0.0))


@jit()
def _inflate(fixed: float, rescue: float, forecast: Any, sizes: Sizes, step: _Step) -> float:
    """Widen each state that the data reached. Return the mean factor."""
    stride, size, total = step.stride, 8 * step.stride, 0.0
    ones, deviations = step.scratch + _ONES * size, step.scratch + _DEVIATIONS * size
    fades = array_at(step.fades, step.blocks, np.float64)
    for i in range(sizes.states):
        row = step.members + i * size
        shift = step.scratch + (_SHIFTS + (i if sizes.starts else 0)) * size
        lost, factor = dot(shift, shift, stride), 1.0
        centre(deviations, row, ones, step.n, stride)
        squares = dot(deviations, deviations, stride)
        if lost > 0 and squares > 0:
            restoring = math.sqrt(min(1 + _RESTORED * lost, _MOST))
            # A state that the data hardly narrowed must not be widened step after step.
            narrowed = max(math.sqrt(forecast[i] / squares), 1.0)
            factor = fixed or min(restoring, narrowed) * min(rescue, narrowed**4)
            add_scaled(row, factor - 1, deviations, stride)
            for block in range(0 if fixed else step.blocks):
                # The smoother allows for the step just made, but older states lose spread too.
                # A cap by row would take them out of the space in which it regresses them.
                if fades[block] < 1:
                    row = step.members + (sizes.states * (block + 1) + _EXTRA + i) * size
                    centre(deviations, row, ones, step.n, stride)
                    add_scaled(row, (restoring - 1) * fades[block], deviations, stride)
        total += factor
    return total / sizes.states


@jit()
def _rotate(rows: Any, order: Any) -> None:
    """Mix the members in random fours, which keeps their mean and covariance.

    Square-root updates of a nonlinear model would else leave the spread to a few stray members.
    """
    for k in range(0, len(order) - 3, 4):
        a, b = np.uint64(order[k]), np.uint64(order[k + 1])
        c, d = np.uint64(order[k + 2]), np.uint64(order[k + 3])
        for i in range(len(rows)):
            half = 0.5 * ((rows[i, a] + rows[i, b]) + (rows[i, c] + rows[i, d]))
            rows[i, a], rows[i, b] = half - rows[i, a], half - rows[i, b]
            rows[i, c], rows[i, d] = half - rows[i, c], half - rows[i, d]


@jit()
def _carry(previous: int, t: int, sizes: Sizes, step: _Step) -> float:
    """Fill the blocks of earlier states: the step kept last, then the lags. Return the fading.

    Inflation is noise that the model does not declare, so it loosens their ties to the data.
    """
    count, size = sizes.states * step.stride, 8 * step.stride
    first, anchors = (sizes.states + _EXTRA) * size, int(sizes.every > 0)
    before = array_at(previous + sizes.states * size, (_EXTRA, step.stride), np.float64)
    renewed = t == 0 or not anchors or (t - 1) % sizes.every == 0
    inflation = before[_INFLATION, 0] if t else 1.0
    fading = 1.0 if renewed else min(before[_FADING, 0] * inflation, 1e10)
    fades = array_at(step.fades, step.blocks, np.float64)
    for block in range(step.blocks):
        source = previous + first + 8 * count * (block - (block >= anchors))
        if block == anchors or (block < anchors and renewed):
            source = previous
        copy(step.members + first + 8 * count * block, source if t else step.members, count)
        fades[block] = 1 / fading**2 if block < anchors else inflation ** (2.0 * (anchors - block))
    return float(fading)


@jit()
def _clear_ends(first: int, count: int, step: _Step) -> float:
    """Zero what a kernel left past the last member. Return 0, or NaN unless all are finite."""
    total = 0.0
    for i in range(count):
        row = first + 8 * step.stride * i
        fill(row + 8 * step.n, 0.0, step.stride - step.n)
        total += dot(row, row, step.stride)
    return total - total


@jit()
def _note_forecast(forecast: Any, bounds: Any, step: _Step) -> None:
    """Write each state's sum of squares, and its lower bound. A whole number may have none."""
    size = 8 * step.stride
    ones, deviations = step.scratch + _ONES * size, step.scratch + _DEVIATIONS * size
    rows = array_at(step.members, (len(bounds), step.stride), np.float64)
    for i in range(len(bounds)):
        centre(deviations, step.members + i * size, ones, step.n, step.stride)
        forecast[0, i], forecast[1, i] = dot(deviations, deviations, step.stride), bounds[i, 0]
        for k in range(step.n if bounds[i, 2] else 0):
            forecast[1, i] = -np.inf if rows[i, k] < 0 else forecast[1, i]


@jit()
def _keep_in_bounds(lower: Any, bounds: Any, step: _Step, seed: Any) -> int:
    """Return how many values were out of bounds."""
    outside = 0
    for i in range(len(bounds)):
        if bounds[i, 0] > -np.inf or bounds[i, 1] < np.inf:
            row = array_at(step.members + 8 * step.stride * i, step.n, np.float64)
            outside += confine(row, lower[i], bounds[i, 1], bounds[i, 2], derive(seed, i))
    return outside


@NumbaPiece
def advance_ensemble(address: int, start: int, n: int, seed: Any) -> int:
    """Draw the members, update them by the data, and give each the step's evidence."""
    frame = frame_at(address)
    z = array_at(frame[SIZES, 0], 12, np.int64)
    sizes = Sizes(z[0], z[1], z[2], z[3], z[4], z[5], z[6], z[7], z[8], z[9], z[10], z[11])
    t, d, p, stride = frame[f.STEP, 0], sizes.states, sizes.observed, frame[f.CURRENT, 1]
    blocks, size = (sizes.every > 0) + sizes.lag, 8 * stride
    shifts, scratch = d if sizes.starts else 1, frame[SCRATCH, 0]
    forecast = array_at(scratch + (_SHIFTS + shifts) * size, (2, d), np.float64)
    fades = scratch + (_SHIFTS + shifts) * size + 16 * d
    step = _Step(frame[f.CURRENT, 0], frame[RESIDUALS, 0], scratch, n, stride, blocks, fades)
    status = call_kernel(sizes.transition if t else sizes.initial, address, start, n, seed)
    if status == f.DONE:
        status = call_kernel(sizes.observation, address, start, n, derive(seed, 1))
    if status != f.DONE:
        return int(status)
    if _clear_ends(step.members, d, step) + _clear_ends(step.residuals, 2 * p + 1, step) != 0:
        return f.INVALID
    fading = _carry(frame[f.PREVIOUS, 0], t, sizes, step)

    # The inflation, which components are counts, and each state's bounds and whether it is one.
    numbers = array_at(frame[NUMBERS, 0], 1 + p, np.float64)
    bounds = array_at(frame[NUMBERS, 0] + 8 * (1 + p), (d, 3), np.float64)
    rows = array_at(step.members, (d + _EXTRA + blocks * d, stride), np.float64)
    fill(step.scratch + _ONES * size, 1.0, n)
    fill(step.scratch + _SHIFTS * size, 0.0, shifts * stride)
    _note_forecast(forecast, bounds, step)

    log_evidence, squares, expected = _assimilate(sizes, step, numbers[1:])
    before = array_at(frame[f.PREVIOUS, 0] + d * size, (_EXTRA, stride), np.float64)
    inflation, outside, alarm, rescue = 1.0, 0, before[_SUM, 0] if t else 0.0, 1.0
    if expected > 0:
        if sizes.rescues:
            alarm, rescue = _rescue(alarm, expected, sizes, step)
        inflation = _inflate(numbers[0], rescue, forecast[0], sizes, step)
        if sizes.rotates:
            order = array_at(step.scratch + _ORDER * size, n, np.int64)
            shuffle(order, derive(seed, 2))
            _rotate(rows, order)
        outside = _keep_in_bounds(forecast[1], bounds, step, derive(seed, 3))
    for k, value in enumerate((squares, inflation, 1.0 * (rescue > 1), outside / n, fading, alarm)):
        fill(step.members + (d + k) * size, value, n)
    log_jacobian = array_at(step.residuals + 2 * p * size, 1, np.float64)[0]
    fill(frame[f.INCREMENT, 0], log_evidence + log_jacobian, n)
    return f.DONE
