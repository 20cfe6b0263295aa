"""The recursion of the Kalman family.

Around the current mean ``m``, each of the model's three functions is ``value + A (x - m) + e``
with ``e ~ N(0, Q)``; see `stage`. A step is then::

    predict   m = value                 P = A P A' + Q
    update    S = C P C' + R            K = P C' S^-1
              m = m + K (y - value)     P = (I - K C) P (I - K C)' + K R K'

where ``C`` and ``R`` are the observation's ``A`` and ``Q``, cut to the components present. The
last line is Joseph's form. For a large state it would cost half as much again as ``P - K S K'``,
which is used instead.

If ``A``, ``Q``, ``C`` and ``R`` are constant, ``P`` settles. From the step at which it no longer
changes beyond rounding, and until a value is missing, the gain is reused and only the mean moves.

Rounding leaves errors in ``P`` in proportion to the largest variances that it has held. A step is
*strained* if those dwarf the noise in its data. The filter then starts again in the slower form of
`factored`, and comes back here once the strain is past.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._kalman.matrices import (
    LARGE,
    PLAIN,
    SYMMETRIC,
    TURNED,
    copy,
    factorise,
    multiply,
    multiply_sparse,
    solve,
    symmetric_sum,
    transpose,
)
from seqmc.inference._kalman.stage import (
    HALF_TURN,
    LOADING,
    SINGULAR,
    SLOPE,
    Stage,
    evaluate,
    is_stale,
    linearise,
    wrap,
)

#: A change in a covariance, relative to its two standard deviations, that is rounding error.
_SETTLED = 2e-15
#: The share of a variance that rounding leaves with half of its digits.
_STRAINED = 1e-8
#: The share with so few left that no later state should be regressed on it.
PINNED = 1e-11
#: The entries of `Track.step`: the steps done, the one that may reuse the last gain or else 0, and
#: the step before which the covariance must be kept as a factor.
DONE, STEADY, FACTORED = range(3)
#: The matrices of ``work``. The first three outlast a step, for a gain that is reused.
_VECTORS, _FACTOR, _WHITE, _GAIN, _PRODUCT, _TURNED, MATRICES = range(7)
LASTING = 3
#: The rows of the first: the innovation, the diagonal of ``S``, and the log of a density's peak.
_RESIDUAL, _SPREAD, _PEAK = range(3)
#: The rows of a step's note: a flag, ``L^-1 (y - value)``, then those of ``L`` and ``L^-1 C P``.
IS_STEADY, INNOVATION, NOTED = range(3)


class Track(NamedTuple):
    """The results. The last three are kept for as many last steps as their first axis holds."""

    step: Any  # (3,)
    peaks: Any  # (states,), the largest variances since the covariance was last a factor
    log_predictive: Any  # (time,)
    means: Any  # (time, states)
    variances: Any  # (time, states)
    distances: Any  # (time,), (y - value)' S^-1 (y - value)
    angle_variances: Any  # (time,), the largest predicted variance of a state that is an angle
    predictions: Any  # (time, 2, outputs), their means and variances; no outputs unless watched
    covariances: Any  # (kept, states, states), padded
    flats: Any  # (kept,), how many flat variables are left
    factors: Any  # (kept, ...), see `factored`


BY_TIME, BY_SLOT = Track._fields[2:8], Track._fields[8:]


@jit()
def is_strained(observation: Stage, i: int, peaks: Any, noise: Any, t: int, pivot: float) -> bool:
    """Tell whether rounding the states' variances could spoil that of an observed component.

    That is ``pivot`` now, and cannot later fall far below what one step's noise adds.
    """
    starts, columns = observation.pattern.starts, observation.pattern.columns
    reach, least = 0.0, observation.noise[i, i]
    for n in range(starts[i], starts[i + 1]):
        j = columns[n]
        reach += observation.slope[i, j] ** 2 * peaks[j]
        least += observation.slope[i, j] ** 2 * noise[j, j] if t else 0.0
    return not _STRAINED * reach <= (min(least, pivot) if least else pivot)


@jit()
def predict(stage: Stage, before: Any, cov: Any, cross: Any, product: Any, turned: Any) -> None:
    """Set ``cov = A P A' + Q`` and ``cross = A P``. The last two are room to work in."""
    d = stage.value.size
    multiply_sparse(cross, stage.slope, stage.pattern, before, (d, d, d), PLAIN)
    transpose(turned, cross, d, d)
    multiply_sparse(product, stage.slope, stage.pattern, turned, (d, d, d), SYMMETRIC)
    symmetric_sum(cov, product, stage.noise, turned, d)


@jit()
def _weigh(stage: Stage, y: Any, cov: Any, work: Any) -> int:
    """Leave ``L`` with ``S = L L'``, and ``L^-1 C P``. Return how many components are present.

    A missing one gets unit variance and no covariance, so that it changes nothing.
    """
    d, p, present = len(cov), y.size, 0
    white, s, vectors = work[_WHITE], work[_PRODUCT], work[_VECTORS]
    multiply_sparse(white, stage.slope, stage.pattern, cov, (p, d, d), PLAIN)
    transpose(work[_TURNED], white, p, d)
    multiply_sparse(s, stage.slope, stage.pattern, work[_TURNED], (p, d, p), SYMMETRIC)
    for i in range(p):
        for j in range(p):
            s[i, j] += stage.noise[i, j]
    for i in range(p):
        vectors[_SPREAD, i] = s[i, i]
        if np.isnan(y[i]):
            for j in range(p):
                s[i, j] = s[j, i] = 1.0 if i == j else 0.0
            for j in range(d):
                white[i, j] = 0.0
        else:
            present += 1
    factorise(work[_FACTOR], s, p, SINGULAR)
    solve(work[_FACTOR], white, p, d, False)
    vectors[_PEAK, 0] = -0.5 * present * math.log(2 * math.pi)
    for i in range(p):
        vectors[_PEAK, 0] -= math.log(work[_FACTOR, i, i])
    return present


@jit()
def _update_covariance(stage: Stage, cov: Any, predicted: Any, work: Any) -> None:
    """Condition ``cov``, whose diagonal was ``predicted``, on the data that `_weigh` has seen."""
    d, p = len(cov), stage.value.size
    white, gain, product = work[_WHITE], work[_GAIN], work[_PRODUCT]
    multiply(cov, white, white, (d, p, d), -1.0, TURNED | SYMMETRIC)
    if d < LARGE:
        # What Joseph's form adds is zero but for rounding, which it takes out again.
        copy(gain, white, p, d)
        solve(work[_FACTOR], gain, p, d, True)
        multiply_sparse(product, stage.slope, stage.pattern, cov, (p, d, d), PLAIN)
        multiply(product, stage.noise, gain, (p, p, d), -1.0, PLAIN)
        multiply(cov, gain, product, (d, p, d), -1.0, TURNED)
    for i in range(d):
        # Data without noise can fix a state, whose correlations are then rounding error.
        if cov[i, i] < PINNED * predicted[i]:
            variance = max(cov[i, i], 0.0)
            for j in range(d):
                cov[i, j] = cov[j, i] = 0.0
            cov[i, i] = variance


@jit(fastmath={"contract", "reassoc"})
def _update_mean(stage: Stage, y: Any, mean: Any, work: Any) -> float:
    """Move the mean by what `_weigh` has left. Return the squared distance of the data, or NaN."""
    distance = 0.0
    for i in range(y.size):
        residual = 0.0 if np.isnan(y[i]) else y[i] - stage.value[i]
        if stage.angles[i]:
            residual = np.nan if abs(y[i]) > HALF_TURN else wrap(residual)
        for k in range(i):
            residual -= work[_FACTOR, i, k] * work[_VECTORS, _RESIDUAL, k]
        residual /= work[_FACTOR, i, i]
        work[_VECTORS, _RESIDUAL, i] = residual
        distance += residual**2
        for j in range(mean.size):
            mean[j] += residual * work[_WHITE, i, j]
    return distance


@jit()
def watch(track: Track, t: int, angles: Any, predicted: Any, values: Any, spreads: Any) -> None:
    """Record a step's predictions, which show whether a filter or its model has failed."""
    track.angle_variances[t] = 0.0
    for i in range(angles.size):
        if angles[i]:
            track.angle_variances[t] = max(track.angle_variances[t], predicted[i])
    for i in range(track.predictions.shape[2]):
        track.predictions[t, 0, i], track.predictions[t, 1, i] = values[i], spreads[i]


@jit()
def _note(note: Any, work: Any, d: int, p: int, steady: bool) -> None:
    """Keep what `adjoint` needs of a step. A steady one has the matrices of an earlier one."""
    note[IS_STEADY, 0] = steady
    for i in range(p):
        note[INNOVATION, i] = work[_VECTORS, _RESIDUAL, i]
    if not steady:
        copy(note[NOTED:], work[_FACTOR], p, p)
        copy(note[NOTED + p :], work[_WHITE], p, d)


@jit()
def is_settled(cov: Any, before: Any) -> bool:
    """Tell whether two covariances differ only by rounding."""
    d = len(cov)
    # The rounding of a product grows with the length of its sums.
    tolerance = _SETTLED * (d if d >= LARGE else 1)
    for i in range(d):
        for j in range(i + 1):
            scale = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
            if not abs(cov[i, j] - before[i, j]) <= tolerance * scale:
                return False
    return True


@jit()
def _run(
    stage: Stage,
    observation: Stage,
    track: Track,
    data: Any,
    frame: Any,
    work: Any,
    until: int,
    notes: Any,
) -> int:
    d, kept, room = track.means.shape[1], len(track.covariances), work[_PRODUCT]
    constant, slot = not observation.angles.any(), track.step[DONE] % kept
    for each in (stage, observation):
        constant &= each.linear and not (each.varies[SLOPE] or each.varies[LOADING])
    for t in range(track.step[DONE], until):
        frame[f.DATA, 0] = data[t].ctypes.data
        y, regular = data[t][1 : 1 + observation.value.size], constant and t > 0
        for value in y:
            regular &= not np.isnan(value)
        steady, track.step[STEADY] = regular and track.step[STEADY] == t, 0
        mean, last, variances = track.means[t], track.means[max(t - 1, 0)], track.variances[t]
        cov, before = track.covariances[slot], track.covariances[slot - 1]
        # Most steps need no kernel, and handing it a whole stage would cost more than they do.
        status = (
            linearise(stage, frame, last, before, room)
            if is_stale(stage)
            else evaluate(stage, last)
        )
        if status != f.DONE:
            return int(status)
        if t and not steady:
            predict(stage, before, cov, room, room, work[_TURNED])
        else:
            copy(cov, before if steady else stage.noise, d, d)
        for i in range(d):
            mean[i], variances[i] = stage.value[i], cov[i, i]
            track.peaks[i] = max(track.peaks[i], cov[i, i]) if t else cov[i, i]
        if is_stale(observation):
            status = linearise(observation, frame, mean, cov, room)
        else:
            status = evaluate(observation, mean)
        if status != f.DONE:
            return int(status)
        present = 0 if steady else _weigh(observation, y, cov, work)
        for i in range(0 if steady else y.size):
            pivot = np.inf if np.isnan(y[i]) else work[_FACTOR, i, i] ** 2
            if is_strained(observation, i, track.peaks, stage.noise, t, pivot):
                # Doubling keeps the cost of all the fresh starts in proportion to the length.
                track.step[DONE], track.step[FACTORED] = 0, 2 * t + 1
                return f.SKIPPED
        if track.predictions.shape[2]:
            watch(track, t, stage.angles, variances, observation.value, work[_VECTORS, _SPREAD])
        if present:
            _update_covariance(observation, cov, variances, work)
        track.distances[t] = _update_mean(observation, y, mean, work)
        track.log_predictive[t] = work[_VECTORS, _PEAK, 0] - 0.5 * track.distances[t]
        if np.isnan(track.log_predictive[t]):
            return f.COLLAPSED
        for i in range(d):
            variances[i] = cov[i, i]
        if len(notes):
            _note(notes[t], work, d, y.size, steady)
        track.step[DONE], track.flats[slot] = t + 1, 0
        if steady or (regular and is_settled(cov, before)):
            track.step[STEADY] = t + 1
        slot = slot + 1 if slot + 1 < kept else 0
    return f.DONE


@jit()
def advance(
    stages: Any, track: Track, data: Any, frame: Any, work: Any, until: int, notes: Any
) -> int:
    """Filter up to ``until`` steps. If one is strained, go back to the start and return SKIPPED.

    ``work`` is (MATRICES, n, n), where n is the most of the states and outputs, in whole octets.
    ``notes`` has a matrix for each step, or for none.
    """
    status = f.DONE
    while status == f.DONE and track.step[DONE] < until:
        stage, stop = (stages[1], until) if track.step[DONE] else (stages[0], 1)
        status = _run(stage, stages[2], track, data, frame, work, stop, notes)
    return status
