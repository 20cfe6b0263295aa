"""Importance sampling with one bank of simulated responses for all voxels.

The bank is drawn from a mixture of the prior and a wider Student-t distribution, because real
voxels often have a mode far out in the prior's tails.

A voxel goes through ever larger tiers of the bank until its effective sample size suffices. Most
responses fit it badly, so each tier is first screened with one noise class, and with the bank's
leading principal components. A response that scores below the best is then weighed only with some
probability, and its weight is divided by that probability. The screen therefore affects the cost
and the variance, but not the mean.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from seqmc.inference._base.weighted import effective_size
from seqmc.inference._bold.noise import Array, Noise, Voxel
from seqmc.inference._bold.weights import Candidates, Draws, GainPrior, Responses, weigh
from seqmc.inference._parameters.space import Ellipse

#: The effective sample size at which a voxel is done.
ENOUGH = 100.0
#: The first tier, which is not screened, and where the others end.
_PILOT, _TIERS = 32, (3072, 10240, 32768, 131072)
#: Responses within this many nats of the screen's best are always weighed, as are its best few.
_MARGIN, _FEW = 1.0, 64
#: The share of the responses' squares that the screen may leave out.
_UNSEEN = 1e-6
#: The share of the wide draws, and their scale in prior sds.
_WIDE_SHARE, _WIDTH = 0.4, 1.3
#: The responses that an emulator is fitted to.
_NEIGHBOURS = 256
_CHUNK = 2048


def _principal_components(responses: Array) -> Array:
    """Return orthonormal rows that span all but `_UNSEEN` of responses of unit length."""
    rows = responses / (np.linalg.norm(responses.astype(float), axis=1, keepdims=True) + 1e-300)
    power, vectors = np.linalg.eigh(rows.T @ rows)
    unseen = min(np.searchsorted(np.cumsum(power), _UNSEEN * power.sum()), len(power) - 1)
    return np.ascontiguousarray(vectors[:, unseen:].T, dtype=np.float32)


def _noise_of(draws: Draws) -> tuple[int, float]:
    """Return the noise class and variance of the heaviest draw."""
    best = draws.log_weights.argmax()
    return int(draws.classes[best]), float(draws.variances[best])


def _quadratic(points: Array) -> Array:
    """Return the monomials up to degree 2."""
    padded = np.column_stack([np.ones(len(points)), points])
    rows, columns = np.triu_indices(padded.shape[1])
    return np.asarray(padded[:, rows] * padded[:, columns])


class Bank:
    """Draws of the parameters, and their responses."""

    def __init__(
        self,
        simulator: Responses,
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
        self._basis = _principal_components(self.candidates.responses[:_CHUNK])
        self._loadings = self.candidates.responses @ self._basis.T
        seen = self._loadings.astype(float)
        grams = [self._basis @ noise.voxel(row[noise.places]).solved for row in self._basis]
        self._grams = np.transpose(grams)
        norms = [((seen @ gram) * seen).sum(axis=1) for gram in self._grams]
        self._norms_by_class = np.array(norms, dtype=np.float32)
        log_prior = self.candidates.log_prior
        self._log_ratio = log_prior - self.log_density(points, log_prior)

    def log_density(self, points: Array, log_prior: Array) -> Array:
        """Return the log-density that the bank was drawn from."""
        wide = np.log(_WIDE_SHARE) + self._wide.log_density(points)
        return np.asarray(np.logaddexp(np.log1p(-_WIDE_SHARE) + log_prior, wide))

    def weigh(
        self,
        simulator: Responses,
        voxel: Voxel,
        points: Array,
        log_proposal: Array,
        rng: np.random.Generator,
    ) -> Draws:
        """Simulate and weigh new points, which were drawn with this log-density."""
        candidates = Candidates.simulate(simulator, self.noise, points, rng)
        return weigh(self.noise, self.prior, voxel, candidates, candidates.log_prior - log_proposal)

    def _screen(self, voxel: Voxel, known: Draws, loadings: Any, norms: Any) -> Array:
        """Approximate log-likelihoods, up to a constant, by Laplace's method in V0.

        The noise is that of the best ``known`` draw, and ``norms`` are for its class.
        """
        prior, (lead, variance) = self.prior, _noise_of(known)
        scale = np.float32(1 / variance)
        solved = (self._basis @ voxel.solved[:, lead]).astype(np.float32)
        slope = loadings @ (scale * solved) - prior.rate
        curve, order = norms * scale, prior.shape
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            root = np.sqrt(slope * slope + 4 * order * curve)
            gain = np.where(slope < 0, 2 * order / (root - slope), (root + slope) / (2 * curve))
            gain = np.clip(gain, max(prior.low, 1e-12), min(prior.high, 1e12))
            fit = curve * gain * gain
            scores = gain * slope - 0.5 * (fit + np.log(order + fit)) + order * np.log(gain)
        return np.asarray(np.fmax(scores, -1e30), dtype=float)

    def emulate(self, voxel: Voxel, known: Draws) -> Callable[[Array], Array] | None:
        """Return a cheap guess at the log-likelihood of any point, or None in many dimensions.

        The responses that fit the voxel best are regressed on a quadratic in their parameters.
        """
        size, (lead, _) = self.candidates.points.shape[1], _noise_of(known)
        if 2 * (size + 1) * (size + 2) > min(_NEIGHBOURS, self.size // 2):
            return None
        scores = self._screen(voxel, known, self._loadings, self._norms_by_class[lead])
        near = np.argpartition(-(scores + self._log_ratio), _NEIGHBOURS - 1)[:_NEIGHBOURS]
        points = self.candidates.points[near]
        centre, spread = points.mean(axis=0), points.std(axis=0)
        terms = _quadratic((points - centre) / spread)
        gram = terms.T @ terms + 1e-6 * np.eye(terms.shape[1])
        coefficients = np.linalg.solve(gram, terms.T @ self._loadings[near])

        def guess(points: Array) -> Array:
            loadings = _quadratic((points - centre) / spread) @ coefficients
            norms = ((loadings @ self._grams[lead]) * loadings).sum(axis=1)
            return self._screen(voxel, known, loadings, norms)

        return guess

    def score(self, voxel: Voxel) -> tuple[Draws, int]:
        """Return weighted draws, and the number of draws of the bank that they stand for."""
        used = min(_PILOT, self.size)
        draws = weigh(self.noise, self.prior, voxel, self.candidates[:used], self._log_ratio[:used])
        for end in (*(end for end in _TIERS if end < self.size), self.size):
            if end <= used or effective_size(draws.log_weights) >= ENOUGH:
                break
            tier = slice(used, end)
            norms = self._norms_by_class[_noise_of(draws)[0], tier]
            scores = self._screen(voxel, draws, self._loadings[tier], norms)
            scores += self._log_ratio[tier]
            rank = max(len(scores) - _FEW, 0)
            bar = min(scores.max() - _MARGIN, np.partition(scores, rank)[rank])
            log_chance = np.clip(scores - bar, -50, 0)
            kept = np.flatnonzero(self.candidates.variates[tier, 3] < np.exp(log_chance))
            log_ratio = self._log_ratio[used + kept] - log_chance[kept]
            more = weigh(self.noise, self.prior, voxel, self.candidates[used + kept], log_ratio)
            draws, used = Draws.join([draws, more]), end
        return draws, used
