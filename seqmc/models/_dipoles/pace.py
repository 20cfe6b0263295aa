"""The size and the speed of moving dipoles' moments, from the data in the window.

Both bear on where dipoles are found. Under a prior that is too large or too quick, a dipole costs
more evidence than a weak source repays, and is sent where it has no field.

The window is cut into stretches so short that a dipole hardly moves. In each, a Gibbs sampler
puts the dipoles on the grid. Given those places the data are Gaussian, and the scale and time of
the moments' autoregression maximise that likelihood, times a weak prior. The two steps alternate,
which is stochastic EM. The best places would not do: one strong dipole then stands for two.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]
_Equations = list[tuple[Array, Array]]

#: The time in seconds where the data say nothing, and the prior sds of the logs of scale and time.
USUAL_TIME, _SPREADS = 0.03, np.array([0.7, 0.7])
#: The steps of a stretch, and the most stretches and sources that are used.
_STEPS, _STRETCHES, _SOURCES = 8, 16, 600
#: The prior probability that a dipole is outside the brain, where it has no field.
_SILENT = 0.1
_ROUNDS, _SWEEPS = 6, 6


class _Stretches:
    """The strongest stretches of a recording, and the normal equations of dipoles in them."""

    def __init__(self, recording: Recording) -> None:
        y, every = recording.y, len(recording.leadfield)
        self.step, self.length = recording.step, min(_STEPS, len(y))
        count = math.ceil(len(y) / self.length)
        starts = np.linspace(0, len(y) - self.length, count).round().astype(int)
        cut = y[starts[:, None] + np.arange(self.length)]
        self.y = cut[np.argsort(-(cut**2).sum(axis=(1, 2)))[:_STRETCHES]]
        # The golden ratio does not fall in step with a grid.
        spread = (np.arange(_SOURCES) * (5**0.5 - 1) / 2 % 1 * every).astype(int)
        self.fields = recording.leadfield[np.unique(spread)] * recording.moment_scale
        units = np.repeat(np.eye(self.length)[:, :, None], y.shape[1], axis=2)
        filtered = recording._noise.standardise(units)
        #: The noise's precision, (step, step, component).
        self.precision = np.einsum("sum,tum->stm", filtered, filtered)
        self.grams = self.gram(self.fields)

    def gram(self, fields: Array) -> Array:
        """Return ``H'H`` for fields (..., axis, component), with unknowns by step and then axis."""
        size = self.length * fields.shape[-2]
        products = fields[..., :, None, :] * fields[..., None, :, :]
        gram = np.moveaxis(np.tensordot(products, self.precision, (-1, -1)), (-2, -1), (-4, -2))
        return gram.reshape(*fields.shape[:-2], size, size)

    def shift(self, fields: Array, y: Array) -> Array:
        """Return ``H'z`` (..., unknown, stretch), for data (stretch, step, component)."""
        matched = np.tensordot(fields, np.einsum("stm,btm->msb", self.precision, y), 1)
        return matched.swapaxes(-2, -3).reshape(*fields.shape[:-2], -1, len(y))

    def prior(self, logs: Array, axes: int) -> tuple[Array, float]:
        """Return the moments' precision and its log determinant, at log scale and time."""
        lags = np.abs(np.arange(self.length)[:, None] - np.arange(self.length))
        kernel = np.exp(2 * logs[0] - lags * self.step / (USUAL_TIME * np.exp(logs[1])))
        precision = np.linalg.inv(kernel + 1e-9 * kernel[0, 0] * np.eye(self.length))
        return np.asarray(np.kron(precision, np.eye(axes))), axes * np.linalg.slogdet(precision)[1]

    def place(self, logs: Array, signals: Array, rng: np.random.Generator) -> _Equations:
        """Draw each dipole in turn given the others' ``signals``, which are updated.

        Return the normal equations of each stretch, at the places drawn last.
        """
        prior, constant = self.prior(logs, 3)
        factors = np.linalg.inv(np.linalg.cholesky(self.grams + prior))
        constants = constant / 2 + np.log(np.einsum("vii->vi", factors)).sum(axis=1)
        constants += math.log((1 - _SILENT) / _SILENT / len(factors))
        sources, every = np.empty(signals.shape[:2], int), np.arange(len(self.y))
        for k in np.tile(np.arange(len(signals)), _SWEEPS if len(signals) > 1 else 1):
            signals[k] = 0.0
            whitened = factors @ self.shift(self.fields, self.y - signals.sum(axis=0))
            gains = constants[:, None] + 0.5 * (whitened**2).sum(axis=1)
            gains = np.vstack([np.zeros(len(every)), gains])
            best = sources[k] = (gains + rng.gumbel(size=gains.shape)).argmax(axis=0) - 1
            drawn = whitened[best, :, every] + rng.normal(size=(len(every), len(prior)))
            moments = (drawn[:, None] @ factors[best]).reshape(len(every), -1, 3)
            signals[k] = (best >= 0)[:, None, None] * moments @ self.fields[best]
        placed = [(self.fields[at[at >= 0]], y) for at, y in zip(sources.T, self.y, strict=True)]
        joint = [(np.concatenate(fields), y) for fields, y in placed if len(fields)]
        return [(self.gram(fields), self.shift(fields, y[None])[:, 0]) for fields, y in joint]

    def cost(self, logs: Array, equations: _Equations) -> float:
        """Return minus the log posterior of the log scale and time."""
        total = float(((logs / _SPREADS) ** 2).sum())
        priors = {n: self.prior(logs, n // self.length) for n in {len(b) for _, b in equations}}
        for gram, shift in equations:
            prior, constant = priors[len(shift)]
            total += np.linalg.slogdet(gram + prior)[1] - constant
            total -= shift @ np.linalg.solve(gram + prior, shift)
        return total / 2


def learn_pace(
    recording: Recording, count: int, scale: float | None, time: float | None
) -> tuple[float, float]:
    """Return the moments' scale in A m and their time in s. What is given stays as it is."""
    usual = np.array([recording.moment_scale, USUAL_TIME])
    values = np.array([scale or usual[0], time or usual[1]])
    free, logs = np.array([scale is None, time is None]), np.log(values / usual)
    if not free.any() or not np.isfinite(recording.y).all():
        return float(values[0]), float(values[1])
    stretches = _Stretches(recording)

    def cost(x: Array, equations: _Equations) -> float:
        logs[free] = x
        return stretches.cost(logs, equations)

    rng, found = np.random.default_rng(0), []
    signals = np.zeros((count, *stretches.y.shape))
    for _ in range(_ROUNDS):
        equations, bounds = stretches.place(logs, signals, rng), [(-4, 4)] * free.sum()
        logs[free] = optimize.minimize(cost, logs[free], (equations,), bounds=bounds, tol=1e-4).x
        found.append(logs.copy())
    # Steps of 2% leave out the optimiser's last digits, which vary with the processor.
    values[free] = (usual * np.exp(np.round(50 * np.mean(found[_ROUNDS // 2 :], axis=0)) / 50))[
        free
    ]
    return float(values[0]), float(values[1])
