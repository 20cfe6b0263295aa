"""Mixtures of Student-t distributions on the unconstrained parameters, as proposals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.weighted import choose, log_sum
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points

#: The numbers of components that a fit tries, and its rounds of expectation and maximisation.
_COMPONENTS, _ROUNDS = (2, 5, 12, 30), 8


@dataclass(frozen=True)
class Mixture:
    """Shares (part,), centres (part, size) and Cholesky roots of scales (part, size, size)."""

    shares: Floats
    centres: Points
    roots: Floats

    @classmethod
    def of(cls, parts: Sequence[tuple[float, Mixture]]) -> Mixture:
        """Join mixtures in these proportions."""
        shares = np.concatenate([share * each.shares for share, each in parts])
        centres = np.concatenate([each.centres for _, each in parts])
        return cls(shares / shares.sum(), centres, np.concatenate([x.roots for _, x in parts]))

    @property
    def arrays(self) -> list[Floats]:
        """What a checkpoint keeps: the arguments that make it again."""
        return [self.shares, self.centres, self.roots]

    @property
    def _degrees(self) -> int:
        # In many dimensions, very heavy tails would put most draws at the wrong radius.
        return 4 + self.centres.shape[1]

    @cached_property
    def _whiteners(self) -> Floats:
        return np.ascontiguousarray(np.linalg.inv(self.roots))

    @cached_property
    def _log_heights(self) -> Floats:
        """Each part's share over the volume of its scale."""
        return np.asarray(np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1))

    def _squares(self, points: Points) -> Floats:
        """Return the squared Mahalanobis distances (part, point)."""
        white = self._whiteners @ (np.ascontiguousarray(points.T) - self.centres[:, :, None])
        return np.asarray(np.einsum("kdn,kdn->kn", white, white))

    def log_parts(self, squares: Floats) -> Floats:
        """Return each part's share times its density, as logs, at such squared distances."""
        size, degrees = self.centres.shape[1], self._degrees
        shape = (degrees + size) / 2
        constant = math.lgamma(shape) - math.lgamma(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi)
        return (self._log_heights + constant)[:, None] - shape * np.log1p(squares / degrees)

    def log_density(self, points: Points) -> Floats:
        """Return the log-density of `draw`."""
        return log_sum(self.log_parts(self._squares(points)))

    def _noise(self, parts: NDArray[np.int64], scales: Floats, rng: np.random.Generator) -> Points:
        white = rng.standard_normal((len(parts), self.centres.shape[1])) * scales[:, None]
        return np.asarray(np.einsum("nij,nj->ni", self.roots[parts], white))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points, of which each part gets as nearly its share as can be."""
        parts = choose(self.shares[None], count, rng)[0]
        scales = np.sqrt(self._degrees / rng.chisquare(self._degrees, count))
        return self.centres[parts] + self._noise(parts, scales, rng)

    def step(self, points: Points, length: float, rng: np.random.Generator) -> Points:
        """Move each point within a part, by a kernel that is reversible for the mixture.

        The part and the Student-t's scale are drawn given the point. The point is then Gaussian,
        and takes an autoregressive step that renews ``length**2`` of its variance.
        """
        squares, count = self._squares(points), len(points)
        parts = (self.log_parts(squares) + rng.gumbel(size=squares.shape)).argmax(axis=0)
        spread = self._degrees + squares[parts, np.arange(count)]
        scales = np.sqrt(spread / rng.chisquare(self._degrees + points.shape[1], count))
        centres, kept = self.centres[parts], math.sqrt(1 - length**2)
        return centres + kept * (points - centres) + self._noise(parts, length * scales, rng)

    def walk(self, points: Points, length: float, rng: np.random.Generator) -> Points:
        """Take symmetric steps in a few coordinates, which work as well far from every part."""
        count, size = points.shape
        parts = choose(self.shares[None], count, rng)[0]
        noise = self._noise(parts, length * np.exp(rng.uniform(-1, 1, count)), rng)
        ranks = rng.random((count, size)).argsort(axis=1)
        return np.asarray(points + noise * (ranks < rng.integers(1, 2 + size // 3, (count, 1))))

    def refitted(
        self, points: Points, counts: Floats, discrete: Floats, rounds: int = 1
    ) -> Mixture:
        """Make rounds of expectation and maximisation. ``counts`` (point,) are effective."""
        mixture, floor = self, _floor(points, discrete)
        for _ in range(rounds):
            logs = mixture._log_heights[:, None] - mixture._squares(points) / 2
            mixture = _maximise(points, np.exp(logs - log_sum(logs)) * counts, floor)
        return mixture


def _floor(points: Points, discrete: Floats) -> Floats:
    """Return the least variance of each coordinate."""
    return np.asarray(1e-18 * (1 + np.median(points, axis=0) ** 2) + 0.02 * discrete)


def _maximise(points: Points, counts: Floats, floor: Floats) -> Mixture:
    """Match each part to the moments of its points. ``counts`` (part, point) are effective."""
    totals = counts.sum(axis=1)
    used = totals >= min(0.5, totals.max())
    counts, totals, size = counts[used], totals[used], points.shape[1]
    centres = counts @ points / totals[:, None]
    offsets = np.ascontiguousarray(points.T) - centres[:, :, None]
    scales = (offsets * counts[:, None]) @ offsets.swapaxes(1, 2) / totals[:, None, None]
    shares = totals / totals.sum()
    pooled = np.tensordot(shares, scales, 1)
    pooled += np.diag(1e-9 * pooled.diagonal() + floor)
    # A part with few points borrows the others' shape, and with very few their size too.
    sizes = np.trace(np.linalg.solve(pooled, scales), axis1=1, axis2=2) / size
    borrowed = size * sizes / (totals + size) + np.minimum(4 / totals**3, 1)
    scales *= (totals / (totals + size))[:, None, None]
    scales += borrowed[:, None, None] * pooled + np.diag(floor)
    return Mixture(shares, centres, np.linalg.cholesky(scales))


def _clusters(points: Points, counts: Floats, parts: int, rng: np.random.Generator) -> Floats:
    """Give each point to the nearest of some seeds, which are drawn far from each other."""
    scaled = points / (points.std(axis=0) + 1e-300)
    chances, distances = counts, np.full((parts, len(points)), np.inf)
    for row in distances:
        seed = scaled[choose(chances[None] + 1e-300, 1, rng)[0, 0]]
        row[:] = ((scaled - seed) ** 2).sum(axis=1)
        chances = counts * distances.min(axis=0)
    return np.asarray((distances.argmin(axis=0) == np.arange(parts)[:, None]) * counts)


def fit_parts(
    points: Points,
    counts: Floats,
    discrete: Floats,
    parts: int,
    rng: np.random.Generator,
    by: Floats | None = None,
) -> Mixture:
    """Fit so many components, starting from clusters of the points, or of their features ``by``."""
    floor = _floor(points, discrete)
    if parts == 1:
        return _maximise(points, counts[None], floor)
    first = _maximise(points, _clusters(points if by is None else by, counts, parts, rng), floor)
    return first.refitted(points, counts, discrete, _ROUNDS)


def fit_mixture(
    points: Points, log_weights: Floats, discrete: Floats, rng: np.random.Generator
) -> Mixture:
    """Fit as many components as weighted points can support, by a penalised likelihood."""
    # Copies of a point say no more of the shape than one does.
    _, first, which = np.unique(points[:, 0], return_index=True, return_inverse=True)
    weights = np.bincount(which, np.exp(log_weights - log_weights.max()))
    used = weights > 1e-6
    points, weights, size = points[first][used], weights[used], points.shape[1]
    counts = weights * weights.sum() / (weights**2).sum()
    unknowns = (size + 1) * (size + 2) / 2

    def score(mixture: Mixture) -> float:
        return float(counts @ mixture.log_density(points) - 2 * unknowns * len(mixture.shares))

    best = fit_parts(points, counts, discrete, 1, rng)
    record, failures = score(best), 0
    for parts in _COMPONENTS:
        if failures == 2 or counts.sum() < parts * max(unknowns, 3 * size + 3):
            break
        mixture = fit_parts(points, counts, discrete, parts, rng)
        if (found := score(mixture)) > record:
            best, record = mixture, found
        else:
            failures += 1
    return best


def around(centres: Points, others: Points) -> Mixture:
    """Return parts at these centres: as wide as the gaps to the nearest others, and narrower."""
    spread, size = others.std(axis=0) + 1e-12, centres.shape[1]
    roots = []
    for centre in centres:
        offsets = others - centre
        near = offsets[np.argsort(((offsets / spread) ** 2).sum(axis=1))[: 4 * size + 2]]
        scale = near.T @ near / len(near)
        root = np.linalg.cholesky(scale + np.diag(1e-3 * scale.diagonal() + (1e-9 * spread) ** 2))
        roots += [root, root / 4, root / 16]
    return Mixture(np.full(len(roots), 1 / len(roots)), centres.repeat(3, axis=0), np.array(roots))
