"""Adaptive importance sampling, for a voxel whose posterior is too narrow for the bank.

Each round fits a mixture of Student-t distributions to all draws so far, and draws from it. Draws
are weighed against the mixture of all proposals used, the bank's included. While their
effective sample size is small, the weights are raised to a power below 1, which tempers the step
from those proposals towards the posterior. The estimate itself comes from new draws of the last
proposal alone. If their number was given, it is unbiased. Otherwise it comes from the first round
whose weights are even enough, and the first proposal is adapted to an emulator of the likelihood,
so that one round often does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from seqmc.inference._base.weighted import effective_size
from seqmc.inference._bold.noise import Array, Voxel, log_sum
from seqmc.inference._bold.weights import Draws, Responses
from seqmc.inference._parameters.space import Ellipse, ParameterSpace

_ROUNDS, _BATCH, _COMPONENTS = 30, 192, 6
_REHEARSALS, _REHEARSED = 4, 640
#: With this share of effective draws, more draws cost less than a better proposal.
_GOOD = 0.18
#: Effective draws per coordinate that the fit of one component needs.
_PER_COORDINATE = 6
_FINAL_ESS, _MOST_FINAL, _CHUNK = 70, 8192, 2048


class FirstProposal(Protocol):
    """What the first draws came from, and how further ones are weighed. A `Bank` is one."""

    def log_density(self, points: Array, log_prior: Array) -> Array:
        """Return the log-density of the first draws."""

    def weigh(
        self,
        simulator: Responses,
        voxel: Voxel,
        points: Array,
        log_proposal: Array,
        rng: np.random.Generator,
    ) -> Draws:
        """Weigh points that were drawn with this log-density."""

    def emulate(self, voxel: Voxel, known: Draws) -> Callable[[Array], Array] | None:
        """Return a cheap guess at the log-likelihood of any point, if there is one."""


@dataclass(frozen=True)
class Mixture:
    """Student-t distributions and their probabilities."""

    parts: list[Ellipse]
    shares: Array

    @classmethod
    def fit(cls, points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
        """Fit as many components as the weights support, and keep one that spans them all."""
        matter = weights > 1e-4 * weights.max()
        points, weights = points[matter], weights[matter] / weights[matter].sum()
        whole, size = Ellipse.fit(points, weights), points.shape[1]
        effective = 1 / (weights**2).sum()
        count = min(int(effective / (_PER_COORDINATE * size)), _COMPONENTS)
        if count < 2:
            return cls([whole], np.ones(1))
        seeds = points[rng.choice(len(points), count, replace=False, p=weights)]
        local = cls([Ellipse(seed, whole.root) for seed in seeds], np.full(count, 1 / count))
        spread = whole.root @ whole.root.T
        for _ in range(4):
            terms = local._terms(points)
            owned = np.exp(terms - log_sum(terms, 0)) * weights + 1e-300
            parts = []
            for share in owned:
                centre = share @ points / share.sum()
                scatter = (points - centre).T * share @ (points - centre)
                # Two draws' worth of the whole spread keeps a small component from collapsing.
                covariance = (effective * scatter + 2 * spread) / (effective * share.sum() + 2)
                parts.append(Ellipse(centre, np.linalg.cholesky(covariance)))
            local = cls(parts, owned.sum(axis=1) / owned.sum())
        return cls([whole, *local.parts], np.append(0.2, 0.8 * local.shares))

    def _terms(self, points: Array) -> Array:
        densities = np.array([part.log_density(points) for part in self.parts])
        return np.asarray(densities + np.log(self.shares)[:, None])

    def log_density(self, points: Array) -> Array:
        """Return the log-density of `draw`."""
        return np.asarray(log_sum(self._terms(points), 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points."""
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.draw(n, rng) for part, n in zip(self.parts, counts, strict=True)])


def _tempered(log_weights: Array, least: float) -> Array:
    """Return the weights to the largest power, up to 1, that leaves ``least`` effective draws."""
    power = 1.0
    while power > 1e-9 and effective_size(power * log_weights) < least:
        power *= 0.8
    return np.asarray(np.exp(power * (log_weights - log_weights.max())))


def _rehearse(
    guess: Callable[[Array], Array],
    space: ParameterSpace,
    proposal: Mixture,
    rng: np.random.Generator,
) -> Mixture:
    """Adapt a proposal to an emulated likelihood, which costs no simulations."""
    least = _PER_COORDINATE * len(proposal.parts[0].centre)
    for _ in range(_REHEARSALS):
        points = proposal.draw(_REHEARSED, rng)
        log_weights = guess(points) + space.values(points)[1] - proposal.log_density(points)
        log_weights[np.isnan(log_weights)] = -np.inf
        weights = _tempered(log_weights, least)
        if effective_size(log_weights) >= 2.5 * least:
            break
        proposal = Mixture([Ellipse.fit(points, weights / weights.sum())], np.ones(1))
    return Mixture.fit(points, weights, rng)


def refine(
    bank: FirstProposal,
    simulator: Responses,
    voxel: Voxel,
    start: tuple[Draws, int],
    rng: np.random.Generator,
    final: int | None = None,
) -> tuple[Draws, int]:
    """Improve on what `Bank.score` gave, and return the same.

    Without ``final``, the number of draws that the estimate rests on is set by how well the last
    round did.
    """

    def sample(proposal: Mixture, count: int) -> Draws:
        points = proposal.draw(count, rng)
        return bank.weigh(simulator, voxel, points, proposal.log_density(points), rng)

    pool, banked = start
    least = _PER_COORDINATE * pool.points.shape[1]
    # The sum, over the proposals so far, of their number of draws times their density.
    log_cover = math.log(banked) + bank.log_density(pool.points, pool.log_prior)
    used: list[tuple[Mixture, int]] = []
    efficiency = 0.0
    while True:
        with np.errstate(invalid="ignore"):
            log_weights = pool.log_likelihood + pool.log_prior - log_cover
        log_weights[np.isnan(log_weights)] = -np.inf
        proposal = Mixture.fit(pool.points, _tempered(log_weights, least), rng)
        effective = effective_size(log_weights)
        settled = (effective >= 2 * least and efficiency >= 0.15) or effective >= 12 * least
        last = len(used) == _ROUNDS or sum(n for _, n in used) > 3 * _MOST_FINAL
        count = _BATCH * (1 + len(used) // 8)
        if not used and not final and (guess := bank.emulate(voxel, pool)):
            proposal, count = _rehearse(guess, simulator.space, proposal, rng), _BATCH // 2
        if trying := bool(used) and (settled or last):
            count = final or min(8 * math.ceil(_FINAL_ESS / efficiency / 8), _MOST_FINAL)
        sizes = np.diff([*range(0, count, _CHUNK), count])
        new = Draws.join([sample(proposal, int(size)) for size in sizes])
        efficiency = effective_size(new.log_weights) / count
        if not final and _GOOD <= efficiency < _FINAL_ESS / 2 / count:
            more = 8 * math.ceil((0.6 * _FINAL_ESS / efficiency - count) / 8)
            new, count = Draws.join([new, sample(proposal, more)]), count + more
            efficiency = effective_size(new.log_weights) / count
        even = not final and efficiency * count >= _FINAL_ESS / 2
        if even or (trying and (final or last)):
            return new, count
        earlier = [math.log(n) + each.log_density(new.points) for each, n in used]
        earlier.append(math.log(banked) + bank.log_density(new.points, new.log_prior))
        cover = np.logaddexp.reduce(earlier, axis=0)
        pool = Draws.join([pool, new])
        log_cover = np.logaddexp(
            np.append(log_cover, cover), math.log(count) + proposal.log_density(pool.points)
        )
        used.append((proposal, count))
