"""Importance sampling with one bank of simulated responses for all voxels.

The bank is drawn from a mixture of the prior and a wider Student-t distribution, because real
voxels often have a mode far out in the prior's tails.

A voxel goes through ever larger tiers of the bank until its effective sample size suffices. Most
responses fit it badly, so each tier is first screened with one noise class. A response that scores
far below the best is then weighed only with a small probability, and its weight is divided by that
probability. The screen therefore affects the cost and the variance, but not the mean.
"""

from __future__ import annotations

import numpy as np

from seqmc.inference._bold.noise import Array, Noise, Voxel
from seqmc.inference._bold.responses import Simulator
from seqmc.inference._bold.weights import Candidates, Draws, GainPrior, effective_size, weigh
from seqmc.inference._parameter_space import Ellipse

#: The effective sample size at which a voxel is done.
ENOUGH = 100.0
#: The first tier, which is not screened, and where the others end.
_PILOT, _TIERS = 128, (1024, 3072, 10240, 32768, 131072)
#: Responses within this many nats of the screen's best are always weighed, as are its best few.
_MARGIN, _FEW = 3.0, 128
#: The share of the wide draws, and their scale in prior sds.
_WIDE_SHARE, _WIDTH = 0.4, 1.3
_CHUNK = 2048


class Bank:
    """Draws of the parameters, and their responses."""

    def __init__(
        self,
        simulator: Simulator,
        noise: Noise,
        prior: GainPrior,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self.noise, self.prior, self.size = noise, prior, size
        fitted = Ellipse.fit(simulator.space.draw(_CHUNK, rng))
        self._wide = Ellipse(fitted.centre, _WIDTH * fitted.root)
        #: Which draws are from the prior itself.
        self.plain = rng.random(size) >= _WIDE_SHARE
        points = simulator.space.draw(size, rng)
        points[~self.plain] = self._wide.draw(size - int(self.plain.sum()), rng)
        parts = [
            vars(Candidates.simulate(simulator, noise, points[start : start + _CHUNK], rng))
            for start in range(0, size, _CHUNK)
        ]
        self.candidates = Candidates(*(np.concatenate([p[k] for p in parts]) for k in parts[0]))
        self._norms_by_class = np.ascontiguousarray(self.candidates.norms.T, dtype=np.float32)
        log_prior = self.candidates.log_prior
        self._log_ratio = log_prior - self.log_density(points, log_prior)

    def log_density(self, points: Array, log_prior: Array) -> Array:
        """Return the log-density that the bank was drawn from."""
        wide = np.log(_WIDE_SHARE) + self._wide.log_density(points)
        return np.asarray(np.logaddexp(np.log1p(-_WIDE_SHARE) + log_prior, wide))

    def _screen(self, voxel: Voxel, tier: slice, lead: int, variance: float) -> Array:
        """Approximate a tier's log-likelihoods, up to a constant, by Laplace's method in V0."""
        order, solved = self.prior.shape, voxel.solved[:, lead].astype(np.float32)
        cross = (self.candidates.responses[tier] @ solved).astype(float)
        slope = cross / variance - self.prior.rate
        curve = self._norms_by_class[lead, tier].astype(float) / variance
        gain = 2 * order / np.maximum(np.sqrt(slope**2 + 4 * order * curve) - slope, 1e-12)
        gain = np.clip(gain, self.prior.low, self.prior.high)
        fit = curve * gain**2
        return np.asarray(gain * slope - 0.5 * (fit + np.log(order + fit)) + order * np.log(gain))

    def score(self, voxel: Voxel) -> tuple[Draws, int]:
        """Return weighted draws, and the number of draws of the bank that they stand for."""
        used = min(_PILOT, self.size)
        draws = weigh(self.noise, self.prior, voxel, self.candidates[:used], self._log_ratio[:used])
        for end in (*(end for end in _TIERS if end < self.size), self.size):
            if end <= used or effective_size(draws.log_weights) >= ENOUGH:
                break
            best, tier = draws.log_weights.argmax(), slice(used, end)
            scores = self._screen(voxel, tier, int(draws.classes[best]), draws.variances[best])
            scores += self._log_ratio[tier]
            rank = max(len(scores) - _FEW, 0)
            bar = min(scores.max() - _MARGIN, np.partition(scores, rank)[rank])
            log_chance = np.clip(scores - bar, -50, 0)
            kept = np.flatnonzero(self.candidates.variates[tier, 3] < np.exp(log_chance))
            log_ratio = self._log_ratio[used + kept] - log_chance[kept]
            more = weigh(self.noise, self.prior, voxel, self.candidates[used + kept], log_ratio)
            draws, used = Draws.join([draws, more]), end
        return draws, used
