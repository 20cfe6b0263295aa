"""The likelihood of a response, with the drift, the noise and their parameters integrated out.

Given its class ``c``, the noise of `seqmc.models._bold.noise` has covariance ``sigma^2 K_c``.
Integrating ``sigma^2`` against its inverse-gamma prior leaves, for a response ``m`` of T volumes::

    p(y, c | m) = constant * |K_c|^(-1/2) * (2 SCALE + (y - m)' K_c^-1 (y - m))^-(SHAPE + T / 2)

``K_c`` is never formed. The Kalman filter of the two noise states gives ``m' K_c^-1 m``, and its
disturbance smoother gives ``K_c^-1 y``. Runs with the same events have the same response, which is
then held once: such a *short* series has only the volumes of the distinct runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.noise import BASELINE, COLOURS, DRIFTS, SCALE, SHAPE

Array = NDArray[np.float64]
#: Class ``c`` has ``drift_class, colour_class = divmod(c, len(COLOURS))``.
CLASSES = len(DRIFTS) * len(COLOURS)
_LANES = 64


def log_sum(values: Array, axis: Any = None) -> Any:
    """Return ``log(sum(exp(values)))``, without SciPy's overhead on small arrays."""
    top = values.max(axis=axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def distinct_volumes(experiment: Experiment, pooled: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the volumes of a short series, and the place in it of every volume."""
    columns = ["onset", "duration", "amplitude", *["trial_type"] * (not pooled)]
    firsts: dict[Any, int] = {}
    twins, start = [], 0
    for run, count in enumerate(experiment.volumes):
        events = experiment.events.loc[experiment.events["run"] == run, columns]
        key = (count, experiment.starts[run], *sorted(events.itertuples(index=False, name=None)))
        twins.append(firsts.setdefault(key, start) + np.arange(count))
        start += count
    volumes, places = np.unique(np.concatenate(twins), return_inverse=True)
    return volumes, places


def _filter_table(length: int) -> Array:
    """Return (step, 4, class): the two predictive gains, 1 / innovation variance, and rho."""
    step = np.repeat(DRIFTS, len(COLOURS)) ** 2
    rho, share = np.tile(COLOURS, (len(DRIFTS), 1)).T
    drift, both, noise = np.full(CLASSES, BASELINE**2), np.zeros(CLASSES), share
    table = np.empty((length, 4, CLASSES))
    for row in table:
        variance = drift + 2 * both + noise + 1 - share
        first, second = (drift + both) / variance, rho * (noise + both) / variance
        row[:] = first, second, 1 / variance, rho
        drift = drift - first**2 * variance + step
        both = rho * both - first * second * variance
        noise = rho**2 * noise - second**2 * variance + share * (1 - rho**2)
    return table


@jit(allocates=True)
def _norms(responses: Any, steps: Any, repeats: Any, table: Any, out: Any) -> None:
    """Filter `_LANES` responses side by side, which is the loop that vectorises."""
    values = np.zeros((steps.size, _LANES))
    drift, noise, total = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for first in range(0, responses.shape[0], _LANES):
        count = min(_LANES, responses.shape[0] - first)
        for i in range(count):
            for t in range(steps.size):
                values[t, i] = responses[first + i, t]
        for c in range(out.shape[1]):
            for i in range(_LANES):
                drift[i] = noise[i] = total[i] = 0.0
            for t in range(steps.size):
                step, kept = steps[t], 1.0 if steps[t] else 0.0
                to_drift, to_noise = table[step, 0, c], table[step, 1, c]
                weight, rho = repeats[t] * table[step, 2, c], table[step, 3, c]
                for i in range(_LANES):
                    level, colour = kept * drift[i], kept * noise[i]
                    error = values[t, i] - level - colour
                    drift[i] = level + to_drift * error
                    noise[i] = rho * colour + to_noise * error
                    total[i] += weight * error * error
            for i in range(count):
                out[first + i, c] = total[i]


@jit(allocates=True)
def _solve(series: Any, steps: Any, places: Any, table: Any, solved: Any, total: Any) -> None:
    drift, noise = np.empty(total.size), np.empty(total.size)
    scaled = np.empty((series.size, total.size))
    for t in range(series.size):
        if steps[t] == 0:
            for c in range(total.size):
                drift[c] = noise[c] = 0.0
        row, value, kept = table[steps[t]], series[t], scaled[t]
        for c in range(total.size):
            error = value - drift[c] - noise[c]
            drift[c] += row[0, c] * error
            noise[c] = row[3, c] * noise[c] + row[1, c] * error
            kept[c] = row[2, c] * error
            total[c] += row[2, c] * error * error
    for t in range(series.size - 1, -1, -1):
        if t == series.size - 1 or steps[t + 1] == 0:
            for c in range(total.size):
                drift[c] = noise[c] = 0.0
        row, kept, target = table[steps[t]], scaled[t], solved[places[t]]
        for c in range(total.size):
            value = kept[c] - row[0, c] * drift[c] - row[1, c] * noise[c]
            drift[c] += value
            noise[c] = row[3, c] * noise[c] + value
            target[c] += value


@dataclass(frozen=True)
class Voxel:
    """All that the likelihood needs of a series ``y``."""

    #: (short, class): a short response ``m`` times this is ``m' K^-1 y``.
    solved: Array
    #: (class,): ``2 SCALE + y' K^-1 y``.
    total: Array


class Noise:
    """The noise classes of an experiment."""

    def __init__(self, experiment: Experiment, pooled: bool) -> None:
        self.volumes, self.places = distinct_volumes(experiment, pooled)
        self._steps = experiment._steps
        self._repeats = np.bincount(self.places).astype(float)
        self._table = _filter_table(max(experiment.volumes))
        half = len(self._steps) / 2
        #: The shape of the variance's posterior.
        self.shape = SHAPE + half
        self.log_determinants = -np.log(self._table[self._steps, 2]).sum(axis=0)
        #: ``p(y, c | m) = exp(constant) * (stretch[c] * (2 SCALE + residual)) ** -shape``
        self.stretch = np.exp(self.log_determinants / (2 * self.shape))
        self.constant = math.lgamma(self.shape) - math.lgamma(SHAPE) - math.log(CLASSES)
        self.constant += SHAPE * math.log(2 * SCALE) - half * math.log(math.pi)

    def voxel(self, series: Any) -> Voxel:
        """Reduce a whole series."""
        solved, total = np.zeros((len(self.volumes), CLASSES)), np.full(CLASSES, 2 * SCALE)
        _solve(np.array(series, dtype=float), self._steps, self.places, self._table, solved, total)
        return Voxel(solved, total)

    def norms(self, responses: Array) -> Array:
        """Return ``m' K^-1 m``, (response, class), for short responses."""
        out = np.zeros((len(responses), CLASSES))
        responses = np.ascontiguousarray(responses, dtype=float)
        _norms(responses, self._steps[self.volumes], self._repeats, self._table, out)
        return out

    def draw_states(
        self, residuals: Array, classes: NDArray[np.int64], sd: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the drift and the correlated noise, given ``y - response``. All are (volume, draw).

        This is the simulation smoother of Durbin and Koopman (2002): draw both from their prior,
        and correct their shocks by the smoothed shocks of what that draw leaves unexplained.
        """
        drift_class, colour_class = np.divmod(classes, len(COLOURS))
        (rho, share), steps = COLOURS[colour_class].T, self._steps
        first = np.stack([np.full(len(sd), BASELINE**2), share])
        later = np.stack([DRIFTS[drift_class] ** 2, share * (1 - rho**2)])
        kept = np.stack([np.ones(len(sd)), rho])
        shocks = rng.standard_normal((len(steps), 2, len(sd)))
        scaled = residuals / sd - np.sqrt(1 - share) * rng.standard_normal(residuals.shape)
        # The drawn states and the filter's prediction follow one recursion, so this is their sum.
        explained = np.zeros_like(kept)
        for t, step in enumerate(steps):
            row = self._table[step][:, classes]
            shocks[t] *= np.sqrt(later if step else first)
            explained = shocks[t] + (explained if step else 0)
            error = scaled[t] - explained.sum(axis=0)
            explained, scaled[t] = kept * explained + row[:2] * error, row[2] * error
        score = np.zeros_like(kept)
        for t, step in reversed(list(enumerate(steps))):
            gains = self._table[step][:2, classes]
            score = kept * score + scaled[t] - (gains * score).sum(axis=0)
            shocks[t] += (later if step else first) * score
            score *= step > 0
        for t in np.flatnonzero(steps).tolist():
            shocks[t] += kept * shocks[t - 1]
        return sd * shocks[:, 0], sd * shocks[:, 1]

    def log_joint(self, total: Array) -> Array:
        """Return ``log p(y, c | m)`` from ``2 SCALE`` plus the residual of each class."""
        return np.asarray(self.constant - self.shape * np.log(self.stretch * total))
