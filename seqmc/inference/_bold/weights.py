"""Importance weights of simulated responses.

The signal is ``V0 r``, where ``r`` is the response at unit V0. For each ``r``, log V0 is drawn from
a Student-t distribution fitted at the mode of its conditional posterior, and the weight is::

    w = p(V0) sum_c p(y, c | V0 r) / q(V0 | r, y)

Its mean is ``p(y | r)`` whether or not that fit is good. The class and the variance are then drawn
from their exact conditionals, which makes each weighted point a joint draw of all parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from seqmc._jit import jit
from seqmc.inference._bold.noise import Array, Noise, Voxel, log_sum
from seqmc.inference._parameters.space import ParameterSpace
from seqmc.models._bold.physiology import PUBLISHED

_DEGREES = 8
_LOG_T = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2)
_LOG_T -= 0.5 * math.log(_DEGREES * math.pi)
#: A class this many nats below a response's best adds nothing to its sum.
_NEGLIGIBLE = 18.0


class Responses(Protocol):
    """The parameters that are sampled, and the response that their values give."""

    space: ParameterSpace

    def __call__(self, values: dict[str, Array]) -> Array:
        """Return short responses (draw, volume)."""


@dataclass(frozen=True)
class GainPrior:
    """The prior of V0: gamma, or uniform between bounds. The gamma has its moments in any case."""

    shape: float
    rate: float
    low: float = 0.0
    high: float = math.inf

    @classmethod
    def of(cls, options: dict[str, Any]) -> GainPrior:
        """Return the prior that `balloon` declares with these options."""
        mean, sd = PUBLISHED["V0"][0], PUBLISHED["V0"][1] * options["spread"]
        if options["priors"] != "flat":
            return cls((mean / sd) ** 2, mean / sd**2)
        low, high = max(mean - 3 * sd, 0.1 * mean), mean + 3 * sd
        mean, variance = (low + high) / 2, (high - low) ** 2 / 12
        return cls(mean**2 / variance, mean / variance, low, high)

    def log_density(self, gains: Array) -> Array:
        """Return the density of log V0."""
        if self.low:
            inside = (self.low <= gains) & (gains <= self.high)
            return np.where(inside, np.log(gains / (self.high - self.low)), -np.inf)
        scaled = self.rate * gains
        return np.asarray(self.shape * np.log(scaled) - scaled - math.lgamma(self.shape))


@dataclass(frozen=True)
class Candidates:
    """Simulated responses, with all that does not depend on the voxel."""

    #: (draw, coordinate), as in `ParameterSpace`, and their log prior density.
    points: Array
    log_prior: Array
    #: (draw, short) at unit V0, their norms (draw, class), and their values farthest from 0.
    responses: Any
    norms: Array
    peaks: Array
    #: (draw, 4): Student-t for V0, uniform for the class, gamma for the variance, uniform spare.
    variates: Array

    @classmethod
    def simulate(
        cls, simulator: Responses, noise: Noise, points: Array, rng: np.random.Generator
    ) -> Candidates:
        """Simulate the responses at points. One that overflows is given prior density 0."""
        values, log_prior = simulator.space.values(points)
        responses, count = simulator(values), len(points)
        peaks = responses[np.arange(count), np.abs(responses).argmax(axis=1)]
        broken = ~(np.abs(peaks) < 1e15)
        responses[broken], peaks[broken], log_prior[broken] = 0.0, 0.0, -np.inf
        responses = responses.astype(np.float32)
        variates = [
            rng.standard_t(_DEGREES, count),
            rng.random(count),
            rng.gamma(noise.shape, size=count),
            rng.random(count),
        ]
        return cls(
            points, log_prior, responses, noise.norms(responses), peaks, np.column_stack(variates)
        )

    def __getitem__(self, index: Any) -> Candidates:
        return Candidates(*(values[index] for values in vars(self).values()))


@dataclass(frozen=True)
class Draws:
    """Weighted joint draws for one voxel."""

    points: Array
    log_prior: Array
    log_likelihood: Array
    log_weights: Array
    gains: Array
    classes: Array
    variances: Array
    amplitudes: Array

    @classmethod
    def join(cls, parts: Sequence[Draws]) -> Draws:
        """Put draws end to end."""
        names = [each.name for each in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __getitem__(self, index: Any) -> Draws:
        return Draws(*(values[index] for values in vars(self).values()))

    def weights(self) -> Array:
        """Return the normalised weights."""
        return np.asarray(np.exp(self.log_weights - log_sum(self.log_weights)))


@jit(allocates=True)
def _weigh(
    cross: Any,
    norms: Any,
    variates: Any,
    total: Any,
    stretch: Any,
    shape: float,
    prior: Any,
    out: Any,
) -> None:
    """Fill ``out``: V0, the proposal's scale, the log of the sum, a class and its residual."""
    order, rate, low, high = prior
    costs, sums = np.empty(total.size), np.empty(total.size)
    reach = math.exp(_NEGLIGIBLE / shape)
    for i in range(cross.shape[0]):
        b, g = cross[i], norms[i]
        for c in range(total.size):
            costs[c] = stretch[c] * (total[c] - max(b[c], 0.0) ** 2 / (g[c] + 1e-300))
        gain = scale = least = 0.0
        best = 0
        # The best class at the least-squares gain, then at the mode, then at the draw.
        for stage in range(3):
            best, least = 0, costs[0]
            for c in range(total.size):
                if costs[c] < least:
                    best, least = c, costs[c]
            if stage == 2:
                break
            precision = 2 * shape * stretch[best] / max(least, 1e-300)
            slope, curve = b[best] * precision - rate, g[best] * precision
            root = math.sqrt(slope * slope + 4 * curve * order)
            gain = 2 * order / (root - slope) if slope < 0 else (root + slope) / (2 * curve)
            gain = min(max(gain, low), high)
            if stage == 1:
                scale = 1 / math.sqrt(order + curve * gain * gain)
                gain *= math.exp(scale * variates[i, 0])
            for c in range(total.size):
                costs[c] = stretch[c] * (total[c] + gain * (gain * g[c] - 2 * b[c]))
        running = 0.0
        for c in range(total.size):
            if costs[c] < reach * least:
                running += math.exp(shape * math.log(least / costs[c]))
            sums[c] = running
        chosen = 0
        while chosen < total.size - 1 and sums[chosen] <= variates[i, 1] * running:
            chosen += 1
        out[0, i], out[1, i] = gain, scale
        out[2, i] = math.log(running) - shape * math.log(least)
        out[3, i], out[4, i] = chosen, costs[chosen] / stretch[chosen]


def weigh(
    noise: Noise, prior: GainPrior, voxel: Voxel, candidates: Candidates, log_ratio: Any = 0.0
) -> Draws:
    """Weigh candidates. ``log_ratio`` is their prior density over the one they were drawn from."""
    cross = candidates.responses.astype(float) @ voxel.solved
    variates, out = candidates.variates, np.empty((5, len(cross)))
    guide = (prior.shape, prior.rate, prior.low, prior.high)
    _weigh(cross, candidates.norms, variates, voxel.total, noise.stretch, noise.shape, guide, out)
    gains, scales, log_sums, classes, residuals = out
    log_proposal = _LOG_T - (_DEGREES + 1) / 2 * np.log1p(variates[:, 0] ** 2 / _DEGREES)
    score = noise.constant + log_sums + prior.log_density(gains) - log_proposal + np.log(scales)
    score[~np.isfinite(score + candidates.log_prior)] = -np.inf
    return Draws(
        points=candidates.points,
        log_prior=candidates.log_prior,
        log_likelihood=score,
        log_weights=score + log_ratio,
        gains=gains,
        classes=classes,
        variances=residuals / (2 * variates[:, 2]),
        amplitudes=gains * candidates.peaks,
    )
