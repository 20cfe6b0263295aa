"""The recursion of the Kalman family.

Around the current mean ``m``, each of the model's three functions is ``value + A (x - m) + e``
with ``e ~ N(0, Q)``. For a linear-Gaussian model that is exact. A step is then::

    predict   m = value                 P = A P A' + Q
    update    S = C P C' + R            K = P C' S^-1
              m = m + K (y - value)     P = (I - K C) P (I - K C)' + K R K'

where ``C`` and ``R`` are the observation's ``A`` and ``Q``, cut to the components present. The
last line is Joseph's form, which stays positive under a vague initial distribution.

If ``A``, ``Q``, ``C`` and ``R`` are constant, ``P`` settles. From the step at which it no longer
changes beyond rounding, and until a value is missing, the gain is reused and only the mean moves.

The extended filter takes ``A`` and ``Q`` from derivatives at ``m``. The unscented one evaluates the
function at ``Y_0``, the centre of the ``n`` states and noises, and at ``Y_j+`` and ``Y_j-``, which
lie ``sqrt(c)`` standard deviations along each of their axes. With ``P = L L'``::

    D_j = (Y_j+ - Y_j-) / (2 sqrt(c))       B_j = (Y_j+ + Y_j-) / 2 - Y_0       b = sum(B_j) / c
    value = Y_0 + b                         A = D_states L^-1
    Q = D_noises D_noises' + B B' / c + (beta - alpha^2) b b'

These are the usual weighted sums, arranged so that no covariance is subtracted from another.

For an angle, ``y - value`` and ``Y_j - Y_0`` are taken the short way round the circle.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.dense import add_outer, cholesky, solve_lower, symmetrise

#: A change in a covariance, relative to its two standard deviations, that is rounding error.
_SETTLED = 2e-15
#: The largest size of an observed angle: pi, even if it was rounded to single precision.
HALF_TURN = math.pi + 1e-6


class Stage(NamedTuple):
    """One of the model's functions, as a kernel that reads a point, or sigma points, in PREVIOUS.

    At a point it writes the value, then ``A``, then ``G`` with ``Q = G G'``, each flattened.
    """

    address: int
    output: Any  # (rows, lanes)
    value: Any  # (outputs,)
    slope: Any  # A, (outputs, states)
    loading: Any  # G, (outputs, noises); with sigma points, room for D_noises and B
    noise: Any  # Q, (outputs, outputs)
    varies: Any  # (2,), whether A and G can differ between steps
    stale: Any  # (2,), whether they must be read again
    points: Any  # (n, lanes), sigma points, states first; no rows if there are none
    inputs: int  # how many of those rows are states
    spread: float  # c
    excess: float  # beta - alpha^2
    angles: Any  # (outputs,), which are angles
    cuts: Any  # (outputs,), which angles may jump by a turn between sigma points


class Track(NamedTuple):
    """The results. Matrices are kept for as many last steps as their first axis holds."""

    step: Any  # (2,), steps done, and the step that may reuse the last gain, or 0
    log_predictive: Any  # (time,)
    means: Any  # (time, states)
    variances: Any  # (time, states)
    distances: Any  # (time,), (y - value)' S^-1 (y - value)
    angle_variances: Any  # (time,), the largest predicted variance of an angle
    covariances: Any  # (kept, states, states)
    predicted_means: Any  # (kept, states)
    slopes: Any  # (kept, states, states)
    noises: Any  # (kept, states, states)


@jit()
def _wrap(angle: float) -> float:
    """Bring an angle into [-pi, pi]."""
    return float(angle - 2 * math.pi * np.rint(angle / (2 * math.pi)))


@jit()
def _read_derivatives(stage: Stage) -> float:
    """Copy what the kernel wrote. Return 0, or NaN if any of it is not finite."""
    (outputs, states), noises = stage.slope.shape, stage.loading.shape[1]
    poison = 0.0
    for i in range(outputs):
        stage.value[i] = stage.output[i, 0]
        poison += 0.0 * stage.value[i]
        for j in range(states if stage.stale[0] else 0):
            stage.slope[i, j] = stage.output[outputs + i * states + j, 0]
            poison += 0.0 * stage.slope[i, j]
        for j in range(noises if stage.stale[1] else 0):
            stage.loading[i, j] = stage.output[outputs * (1 + states) + i * noises + j, 0]
            poison += 0.0 * stage.loading[i, j]
    if stage.stale[1]:
        add_outer(stage.noise, stage.loading, stage.loading, outputs, outputs, noises, 0.0)
    if poison == 0:
        stage.stale[0], stage.stale[1] = stage.varies[0], stage.varies[1]
    return poison


@jit()
def _place_points(stage: Stage, mean: Any, cov: Any, factor: Any) -> None:
    """Set the states' rows of the sigma points, and leave ``L`` in ``factor``."""
    n, d, reach = stage.points.shape[0], stage.inputs, math.sqrt(stage.spread)
    for i in range(d):
        for j in range(i + 1):
            factor[i, j] = cov[i, j]
    cholesky(factor, d)
    for i in range(d):
        for j in range(2 * n + 1):
            stage.points[i, j] = mean[i]
        for j in range(i + 1):
            stage.points[i, 1 + j] += reach * factor[i, j]
            stage.points[i, 1 + n + j] -= reach * factor[i, j]


@jit()
def _regress(stage: Stage, factor: Any) -> float:
    """Fit a line to the values at the sigma points. Return 0, or NaN if one is not finite."""
    n, d, reach = stage.points.shape[0], stage.inputs, math.sqrt(stage.spread)
    outputs, y, poison = stage.value.size, stage.output, 0.0
    for i in range(outputs):
        for j in range(1, 2 * n + 1 if stage.cuts[i] else 0):
            y[i, j] = y[i, 0] + _wrap(y[i, j] - y[i, 0])
        shift = 0.0
        for j in range(n):
            slope = (y[i, 1 + j] - y[i, 1 + n + j]) / (2 * reach)
            bend = 0.5 * (y[i, 1 + j] + y[i, 1 + n + j]) - y[i, 0]
            if j < d:
                stage.slope[i, j] = slope
            else:
                stage.loading[i, n + j - d] = slope
            stage.loading[i, j] = bend / reach
            shift += bend / stage.spread
        solve_lower(factor, stage.slope[i], d, d >= 0)
        stage.value[i] = y[i, 0] + shift
        poison += 0.0 * stage.value[i]
        for j in range(i + 1):
            product = stage.excess * (stage.value[i] - y[i, 0]) * (stage.value[j] - y[j, 0])
            stage.noise[i, j] = stage.noise[j, i] = product
    add_outer(stage.noise, stage.loading, stage.loading, outputs, outputs, 2 * n - d, 1.0)
    return poison


@jit()
def _linearise(stage: Stage, frame: Any, mean: Any, cov: Any, factor: Any) -> int:
    n = stage.points.shape[0]
    frame[f.PREVIOUS, 0], frame[f.CURRENT, 0] = mean.ctypes.data, stage.output.ctypes.data
    frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = stage.output.shape[1]
    if n:
        _place_points(stage, mean, cov, factor)
        frame[f.PREVIOUS, 0] = stage.points.ctypes.data
    status = call_kernel(stage.address, frame.ctypes.data, 0, 2 * n + 1, 0)
    if status != f.DONE:
        return int(status)
    poison = _regress(stage, factor) if n else _read_derivatives(stage)
    return f.DONE if poison == 0 else f.INVALID


@jit()
def _log_density(factor: Any, residual: Any, p: int) -> float:
    solve_lower(factor, residual, p, p < 0)
    log_density = 0.0
    for k in range(p):
        log_density -= 0.5 * (residual[k] ** 2 + math.log(2 * math.pi)) + math.log(factor[k, k])
    return log_density


@jit()
def _update(stage: Stage, y: Any, mean: Any, cov: Any, work: Any) -> float:
    """Condition on the components of ``y`` that are present; return their log-density, or NaN."""
    d, p = mean.size, 0
    slope, noise, factor, gain, rest, product = work[0], work[1], work[2], work[3], work[4], work[5]
    residual = work[6, 0]
    for i in range(y.size):
        if not np.isnan(y[i]):
            if stage.angles[i] and abs(y[i]) > HALF_TURN:
                return np.nan
            residual[p] = y[i] - stage.value[i]
            if stage.angles[i]:
                residual[p] = _wrap(residual[p])
            for j in range(d):
                slope[p, j] = stage.slope[i, j]
            q = 0
            for j in range(y.size):
                if not np.isnan(y[j]):
                    noise[p, q] = factor[p, q] = stage.noise[i, j]
                    q += 1
            p += 1
    add_outer(product, slope, cov, p, d, d, 0.0)
    add_outer(factor, product, slope, p, p, d, 1.0)
    if cholesky(factor, p):
        return np.nan
    for i in range(d):
        for j in range(p):
            gain[i, j] = product[j, i]
        solve_lower(factor, gain[i], p, p < 0)
        solve_lower(factor, gain[i], p, p >= 0)
        for j in range(d):
            rest[i, j] = 1.0 if i == j else 0.0
        for k in range(p):
            mean[i] += gain[i, k] * residual[k]
            for j in range(d):
                rest[i, j] -= gain[i, k] * slope[k, j]
    add_outer(product, rest, cov, d, d, d, 0.0)
    add_outer(cov, product, rest, d, d, d, 0.0)
    add_outer(product, gain, noise, d, p, p, 0.0)
    add_outer(cov, product, gain, d, d, p, 1.0)
    symmetrise(cov, d)
    return float(_log_density(factor, residual, p))


@jit()
def _update_mean(stage: Stage, y: Any, mean: Any, work: Any) -> float:
    """As `_update`, for a complete ``y``, with the factor and the gain that it last left."""
    factor, gain, residual, p = work[2], work[3], work[6, 0], y.size
    for k in range(p):
        residual[k] = y[k] - stage.value[k]
    for i in range(mean.size):
        for k in range(p):
            mean[i] += gain[i, k] * residual[k]
    return float(_log_density(factor, residual, p))


@jit()
def _record_innovation(stage: Stage, y: Any, work: Any, track: Track, t: int) -> None:
    """Note how far and how uncertain the data were, from what the update left in ``work``."""
    factor, white, distance, p = work[2], work[6, 0], 0.0, 0
    for i in range(y.size):
        if not np.isnan(y[i]):
            distance += white[p] ** 2
            if stage.angles[i]:
                variance = 0.0
                for k in range(p + 1):
                    variance += factor[p, k] ** 2
                track.angle_variances[t] = max(track.angle_variances[t], variance)
            p += 1
    track.distances[t] = distance


@jit()
def _settled(cov: Any, before: Any) -> bool:
    for i in range(len(cov)):
        for j in range(i + 1):
            scale = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
            if not abs(cov[i, j] - before[i, j]) <= _SETTLED * scale:
                return False
    return True


@jit()
def advance(
    stages: tuple[Stage, Stage, Stage],
    track: Track,
    data: Any,
    frame: Any,
    work: Any,
    until: int,
    watch: bool,
) -> int:
    """Filter up to ``until`` steps, and with ``watch`` keep what shows that a filter has failed.

    ``work`` is (7, n, n) for n states or outputs, the larger.
    """
    d, kept, observation = track.means.shape[1], track.covariances.shape[0], stages[2]
    constant = not observation.angles.any()
    for stage in (stages[1], observation):
        constant &= not (stage.varies[0] or stage.varies[1] or len(stage.points))
    for t in range(track.step[0], until):
        frame[f.DATA, 0] = data[t].ctypes.data
        y, regular = data[t][1 : 1 + observation.value.size], constant and t > 0
        for value in y:
            regular &= not np.isnan(value)
        steady, track.step[1] = regular and track.step[1] == t, 0
        stage, slot = stages[min(t, 1)], t % kept
        mean, cov = track.means[t], track.covariances[slot]
        before = track.covariances[(t - 1) % kept]
        status = _linearise(stage, frame, track.means[max(t - 1, 0)], before, work[0])
        if status != f.DONE:
            return int(status)
        for i in range(d):
            mean[i] = track.predicted_means[slot, i] = stage.value[i]
            for j in range(d):
                cov[i, j] = before[i, j] if steady else stage.noise[i, j]
                track.noises[slot, i, j] = stage.noise[i, j]
                track.slopes[slot, i, j] = stage.slope[i, j]
        if t > 0 and not steady:
            add_outer(work[0], stage.slope, before, d, d, d, 0.0)
            add_outer(cov, work[0], stage.slope, d, d, d, 1.0)
        if watch:
            track.angle_variances[t] = 0.0
            for i in range(d):
                if stage.angles[i]:
                    track.angle_variances[t] = max(track.angle_variances[t], cov[i, i])
        status = _linearise(observation, frame, mean, cov, work[0])
        if status != f.DONE:
            return int(status)
        if steady:
            track.log_predictive[t] = _update_mean(observation, y, mean, work)
        else:
            track.log_predictive[t] = _update(observation, y, mean, cov, work)
        if np.isnan(track.log_predictive[t]):
            return f.COLLAPSED
        if watch:
            _record_innovation(observation, y, work, track, t)
        for i in range(d):
            track.variances[t, i] = cov[i, i]
        track.step[0] = t + 1
        if steady or (regular and _settled(cov, before)):
            track.step[1] = t + 1
    return f.DONE
