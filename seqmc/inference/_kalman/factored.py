"""The Kalman step with the covariance as a factor, for a flat start and for strained steps.

The state, and then the state with its data, is a vector of `columns`. A component of the data that
has a share ``b`` in a flat variable fixes that variable and has the density ``1 / |b|``. It is
scored as ``1 / (sqrt(2 pi) |b|)``, the convention of Durbin and Koopman (2012, section 7.2.2).

Data that barely tell two states apart can put their mean very far from the truth, and rounding in
proportion to it would spoil later steps. So while a filter is strained, the data move the means of
the ``e_j``, and the centre stays where it was predicted to be.

A step's factor has the flat columns as its first rows, then a normal one for each state,
each followed by its mean, and last the centre.

A vector may have a further row for each column, before all others. Those start as the identity,
and so show `factored_adjoint` what a step has done to the columns.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._kalman import columns
from seqmc.inference._kalman.columns import (
    FLAT,
    NORMAL,
    SAVED,
    SPENT,
    Columns,
    clear,
    eliminate,
    entry,
    gather,
    variance,
    widest,
)
from seqmc.inference._kalman.matrices import factorise
from seqmc.inference._kalman.recursion import DONE, FACTORED, STEADY, Track, is_strained, watch
from seqmc.inference._kalman.stage import HALF_TURN, SINGULAR, Stage, evaluate, linearise, wrap


def allocate(stages: tuple[Stage, ...], traced: bool = False) -> Columns:
    """Make room for a state beside another or its data, with a column for each source of noise."""
    first, later, seen = (len(x.value) if len(x.points) else x.loading.shape[1] for x in stages)
    d, p = len(stages[0].value), len(stages[2].value)
    count = max(max(first, stages[0].diffuse + d + later) + seen, 0 if traced else 2 * d)
    return columns.allocate(count, count * traced + d + max(d, p))


@jit()
def load(vector: Columns, factor: Any, flats: int, top: int) -> int:
    """Make the rows from ``top`` on a stored state. Return the first column that is free."""
    d = factor.shape[1] - 1
    clear(vector)
    for j in range(flats + d):
        source = j if j < flats else len(factor) - 1 - d + j - flats
        vector.kinds[j], vector.means[j] = FLAT if j < flats else NORMAL, factor[source, d]
        for i in range(d):
            vector.entries[j, top + i] = factor[source, i]
            vector.sizes[j, top + i] = factor[source, i] ** 2
    for i in range(d):
        vector.centre[top + i] = factor[-1, i]
    return flats + d


@jit()
def apply(vector: Columns, stage: Stage, source: int, top: int, free: int, room: Any) -> int:
    """Make the rows from ``top`` on a function of those from ``source`` on, with its noise.

    Return the next column that is free.
    """
    starts, places, outputs = stage.pattern.starts, stage.pattern.columns, stage.value.size
    for j in range(free):
        entries, sizes = vector.entries[j, source:], vector.sizes[j, source:]
        for i in range(outputs):
            total = size = 0.0
            for n in range(starts[i], starts[i + 1]):
                total += stage.slope[i, places[n]] * entries[places[n]]
                size += stage.slope[i, places[n]] ** 2 * sizes[places[n]]
            vector.entries[j, top + i], vector.sizes[j, top + i] = total, size
    root, noises = stage.loading, stage.loading.shape[1]
    if len(stage.points):
        factorise(room, stage.noise, outputs, SINGULAR)
        root, noises = room, outputs
    for j in range(noises):
        vector.kinds[free + j] = FLAT if j < stage.diffuse else NORMAL
        for i in range(outputs):
            vector.entries[free + j, top + i] = root[i, j]
            vector.sizes[free + j, top + i] = root[i, j] ** 2
    for i in range(outputs):
        vector.centre[top + i] = stage.value[i]
    return int(free + noises)


@jit()
def _moments(vector: Columns, top: int, mean: Any, variances: Any) -> None:
    for i in range(mean.size):
        mean[i] = variances[i] = 0.0
    for j in range(len(vector.kinds)):
        kind, column, weight = vector.kinds[j], vector.entries[j, top:], vector.means[j]
        for i in range(mean.size if kind == FLAT else 0):
            if entry(vector, j, top + i):
                variances[i] = np.inf
        for i in range(mean.size if kind != SPENT else 0):
            mean[i] += column[i] * weight
            variances[i] += column[i] ** 2
    for i in range(mean.size):
        mean[i] += vector.centre[top + i]


@jit()
def _covariance(vector: Columns, top: int, cov: Any) -> None:
    """Write the covariance of the states' normal part."""
    for i in range(len(cov)):
        for k in range(i + 1):
            total = 0.0
            for j in range(len(vector.kinds)):
                if vector.kinds[j] == NORMAL:
                    total += vector.entries[j, top + i] * vector.entries[j, top + k]
            cov[i, k] = cov[k, i] = total


@jit()
def _observe(vector: Columns, row: int, residual: float, top: int, d: int) -> tuple[float, float]:
    """Condition on a row that lies so far from the centre. Return its log-density and distance."""
    # The centre is brought to the data along the column that moves the states least.
    best, least = -1, np.inf
    for j in range(len(vector.kinds) - 1, -1, -1):
        if least and vector.kinds[j] != SPENT and entry(vector, j, row) != 0:
            move = 0.0
            for i in range(top, top + d):
                move += (vector.entries[j, i] / vector.entries[j, row]) ** 2
            if move < least:
                best, least = j, move
    if best < 0:
        return np.nan, np.nan
    shift = residual / vector.entries[best, row]
    vector.means[best] -= shift
    for i in range(vector.centre.size):
        vector.centre[i] += shift * vector.entries[best, i]
    pivot, kind = eliminate(vector, row)
    distance = vector.means[pivot] ** 2 if kind == NORMAL else 0.0 * residual
    scale = abs(vector.entries[pivot, row]) * math.sqrt(2 * math.pi)
    return -0.5 * distance - math.log(scale), distance


@jit()
def save(vector: Columns, factor: Any, top: int) -> int:
    """Store the rows from ``top`` on as a state, with its centre. Return the flat columns left."""
    d, flats = factor.shape[1] - 1, 0
    vector.used[0] = top + d
    for j in range(len(vector.kinds)):
        if vector.kinds[j] == FLAT and flats < len(factor) - 1 - d:
            for i in range(d):
                factor[flats, i] = entry(vector, j, top + i)
            vector.fates[j, 0], vector.fates[j, 1] = flats, SAVED
            factor[flats, d], flats = vector.means[j], flats + 1
    for k in range(d):
        pivot, target = gather(vector, widest(vector, top, d), NORMAL), len(factor) - 1 - d + k
        for i in range(d):
            factor[target, i] = entry(vector, pivot, top + i) if pivot >= 0 else 0.0
        factor[target, d], factor[-1, k] = 0.0, vector.centre[top + k]
        if pivot >= 0:
            factor[target, d], vector.kinds[pivot] = vector.means[pivot], SPENT
            vector.fates[pivot, 0], vector.fates[pivot, 1] = target, SAVED
    return flats


@jit()
def linearise_at(stage: Stage, frame: Any, centre: Any, mean: Any, cov: Any, room: Any) -> int:
    """As `linearise`, but give the value at ``centre``."""
    status = linearise(stage, frame, mean, cov, room)
    if status != f.DONE or stage.linear:
        return int(evaluate(stage, centre) if status == f.DONE else status)
    for i in range(stage.value.size):
        for j in range(stage.inputs):
            stage.value[i] += stage.slope[i, j] * (centre[j] - mean[j])
    return f.DONE


@jit()
def make_step(
    stages: Any, track: Track, y: Any, frame: Any, work: Any, vector: Columns, t: int
) -> int:
    """Make a step. The data take the rows after the states', which the previous states had."""
    stage, observation, d, p = stages[min(t, 1)], stages[2], track.means.shape[1], y.size
    slot, last, room = t % len(track.flats), (t - 1) % len(track.flats), work[0]
    mean, variances, cov = track.means[t], track.variances[t], track.covariances[slot]
    low = vector.centre.size - max(d, p)
    top = low - d
    clear(vector)
    free = load(vector, track.factors[last], track.flats[last], low) if t else 0
    before, centre = track.means[max(t - 1, 0)], vector.centre
    status = linearise_at(stage, frame, centre[low:], before, track.covariances[last], room)
    if status != f.DONE:
        return int(status)
    free = apply(vector, stage, low, top, free, room)
    _moments(vector, top, mean, track.peaks)
    if len(observation.points):
        _covariance(vector, top, cov)
    status = linearise_at(observation, frame, centre[top:], mean, cov, room)
    if status != f.DONE:
        return int(status)
    apply(vector, observation, top, low, free, room)
    vector.used[0], vector.observed[0] = low + p, low
    for j in range(top):
        vector.entries[j, j], centre[j] = 1.0, 0.0
    values, spreads, strained = room[0][:p], room[1][:p], False
    _moments(vector, low, values, spreads)
    if track.predictions.shape[2]:
        watch(track, t, stage.angles, track.peaks, values, spreads)
    track.log_predictive[t] = track.distances[t] = 0.0
    for i in range(p):
        pivot = np.inf if np.isnan(y[i]) else variance(vector, low + i, NORMAL)
        strained |= is_strained(observation, i, track.peaks, stage.noise, t, pivot)
        if not np.isnan(y[i]):
            target = values[i] + wrap(y[i] - values[i]) if observation.angles[i] else y[i]
            log_density, distance = _observe(vector, low + i, target - centre[low + i], top, d)
            if np.isnan(log_density) or (observation.angles[i] and abs(y[i]) > HALF_TURN):
                return f.COLLAPSED
            track.log_predictive[t] += log_density
            track.distances[t] += distance
    _moments(vector, top, mean, variances)
    is_proper = True
    for kind in vector.kinds:
        is_proper &= kind != FLAT
    if is_proper:
        _covariance(vector, top, cov)
    factor = track.factors[slot]
    track.flats[slot] = save(vector, factor, top)
    if strained or track.flats[slot]:
        track.step[FACTORED] = max(track.step[FACTORED], t + 2)
    else:
        for j in range(len(factor)):
            factor[j, d] = 0.0
        for i in range(d):
            factor[-1, i], track.peaks[i] = mean[i], 0.0
    return f.DONE


@jit()
def advance(
    stages: Any, track: Track, data: Any, frame: Any, work: Any, vector: Columns, until: int
) -> int:
    """Filter up to ``until`` steps, or as far as the covariance must be kept as a factor."""
    track.step[STEADY] = 0
    while track.step[DONE] < min(until, track.step[FACTORED]):
        t = track.step[DONE]
        frame[f.DATA, 0], y = data[t].ctypes.data, data[t][1 : 1 + stages[2].value.size]
        status = make_step(stages, track, y, frame, work, vector, t)
        if status != f.DONE:
            return int(status)
        track.step[DONE] = t + 1
    return f.DONE
