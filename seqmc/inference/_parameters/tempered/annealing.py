"""Tempered SMC on the parameters (Del Moral, Doucet and Jasra, 2006), with estimated likelihoods.

Particles go from a proposal ``q`` to the posterior through ``q (prior likelihood / q)^beta``. Each
keeps the random key of its filter, so the last target is exact however noisy the filters are. From
the prior, that is tempering the whole likelihood. In one stage, it is importance sampling.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.weighted import choose, effective_size, log_sum
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys
from seqmc.inference._parameters.likelihood import Likelihood, new_keys
from seqmc.inference._parameters.space import ParameterSpace, Points
from seqmc.inference._parameters.tempered.mixture import Mixture, fit_mixture

#: The share of a defensive proposal's draws that are from the prior, which bounds the weights.
_PRIOR_SHARE = 1 / 16
#: The share of the effective sample size that a stage keeps, and the most stages.
_KEPT, _MOST_STAGES = 0.4, 200
#: Moves go on until they have renewed this much of the particles' variance.
_RENEWED = 0.65

#: A sweep, by its length and its kind: "fresh" draws from a mixture, or its "step" or "walk".
Move = tuple[str, float]


class Cloud(NamedTuple):
    """Points with their filters' keys, and the logs of prior times likelihood and of ``q``."""

    points: Points
    #: Or any record for each point that lets its estimate be replayed.
    keys: Keys
    log_joint: Floats
    log_proposal: Floats

    @property
    def log_ratios(self) -> Floats:
        """The importance weights that the points would have as draws from ``q``."""
        return self.log_joint - np.where(self.log_joint > -np.inf, self.log_proposal, 0)

    def take(self, rows: NDArray[np.int64] | Flags) -> Cloud:
        """Return a copy of some of the points."""
        return Cloud._make(each[rows] for each in self)


class Stage(NamedTuple):
    """A power, and the moves made at it."""

    beta: float
    mixture: Mixture
    moves: list[Move]


def saved(stages: Sequence[Stage]) -> list[Any]:
    """Return stages as a checkpoint keeps them."""
    return [[each.beta, each.mixture.arrays, [*map(list, each.moves)]] for each in stages]


def restored(stages: Sequence[Any]) -> list[Stage]:
    """Undo `saved`."""
    return [Stage(beta, Mixture(*arrays), [*map(tuple, moves)]) for beta, arrays, moves in stages]


class Space(Protocol):
    """What is needed here of a `ParameterSpace`."""

    size: int
    discrete: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points from the prior."""


class Posterior(ABC):
    """A posterior whose likelihood can be estimated, and the proposal from which to reach it."""

    space: Space
    #: The proposal is this and a little of the prior, or with None the prior alone.
    mixture: Mixture | None

    @abstractmethod
    def evaluate(self, points: Points, rng: np.random.Generator) -> Cloud:
        """Estimate the likelihood anew at each point."""

    def log_proposal(self, points: Points, log_prior: Floats) -> Floats:
        """Return the log-density of `draw`."""
        if self.mixture is None:
            return log_prior
        fitted = self.mixture.log_density(points) + math.log(1 - _PRIOR_SHARE)
        return np.asarray(np.logaddexp(fitted, log_prior + math.log(_PRIOR_SHARE)))

    def propose(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points from the proposal."""
        if self.mixture is None:
            return self.space.draw(count, rng)
        broad = int(count * _PRIOR_SHARE + rng.random())
        parts = [self.space.draw(broad, rng)] if broad else []
        return np.concatenate([*parts, self.mixture.draw(count - broad, rng)])

    def draw(self, count: int, rng: np.random.Generator) -> Cloud:
        """Draw from the proposal, and evaluate."""
        return self.evaluate(self.propose(count, rng), rng)

    def move(
        self, cloud: Cloud, beta: float, mixture: Mixture, move: Move, rng: np.random.Generator
    ) -> Flags:
        """Make one Metropolis-Hastings sweep in place, and return which particles moved."""
        (kind, length), count = move, len(cloud.points)
        if kind == "fresh":
            points = mixture.draw(count, rng)
        else:
            points = (mixture.step if kind == "step" else mixture.walk)(cloud.points, length, rng)
        proposed = self.evaluate(points, rng)
        new, old = (each.log_proposal + beta * each.log_ratios for each in (proposed, cloud))
        if kind != "walk":
            new, old = new - mixture.log_density(points), old - mixture.log_density(cloud.points)
        taken = -rng.standard_exponential(count) < new - old
        for ours, theirs in zip(cloud, proposed, strict=True):
            ours[taken] = theirs[taken]
        return np.asarray(taken)


@dataclass
class Target(Posterior):
    """The posterior given one series, with a filter of some size."""

    space: ParameterSpace
    likelihood: Likelihood
    particles: int
    mixture: Mixture | None = None
    #: If a list, it gets every cloud that is evaluated.
    seen: list[Cloud] | None = None
    _batch: tuple[tuple[object, ...], Batch] | None = None

    def _filters(self, count: int) -> Batch:
        key = (count, self.particles, self.likelihood, self.likelihood.cores)
        if self._batch is None or self._batch[0] != key:
            self._batch = key, self.likelihood.batch(count, self.particles)
        return self._batch[1]

    def evaluate(self, points: Points, rng: np.random.Generator) -> Cloud:
        (values, log_prior), keys = self.space.values(points), new_keys(len(points), rng)
        logs = self.likelihood(self._filters(len(points)), values, keys, log_prior > -np.inf)
        joint = np.where(np.isfinite(logs), log_prior + logs, -np.inf)
        cloud = Cloud(points, keys, joint, self.log_proposal(points, log_prior))
        if self.seen is not None:
            self.seen.append(cloud)
        return cloud


def resample(cloud: Cloud, log_weights: Floats, count: int, rng: np.random.Generator) -> Cloud:
    """Return equally weighted points."""
    return cloud.take(choose(np.exp(log_weights - log_weights.max())[None], count, rng)[0])


def largest_power(is_fine: Callable[[float], bool], most: float) -> float:
    """Return about the largest number up to ``most`` that is fine, if small enough ones are."""
    if is_fine(most):
        return most
    low, high = -700.0, math.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if is_fine(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _next_power(log_ratios: Floats, left: float, size: int) -> float:
    # No power, however small, brings back a particle whose likelihood is zero.
    alive = log_ratios[log_ratios > -np.inf]
    wanted, alive = _KEPT * min(len(alive), 2 * size), alive - alive.max()
    return largest_power(lambda power: effective_size(power * alive) >= wanted, left)


def explore(
    target: Posterior, cloud: Cloud, size: int, rng: np.random.Generator
) -> Iterator[tuple[Stage, Cloud, float]]:
    """Take draws from the proposal to the posterior, choosing the stages on the way.

    Yield each stage, the ``size`` equally weighted particles that it leaves, and the log evidence.
    """
    beta, log_evidence, lengths = 0.0, 0.0, {"fresh": 1.0, "step": 0.6, "walk": 0.5}
    for _ in range(_MOST_STAGES):
        power = _next_power(cloud.log_ratios, 1 - beta, size)
        beta, log_weights = 1.0 if power == 1 - beta else beta + power, power * cloud.log_ratios
        log_evidence += float(log_sum(log_weights)) - math.log(len(log_weights))
        mixture = fit_mixture(cloud.points, log_weights, target.space.discrete, rng)
        cloud = resample(cloud, log_weights, size, rng)
        stale, kind, moves = np.ones(size), "fresh", list[Move]()
        while stale.mean() > 1 - _RENEWED and len(moves) < 4 + 2 * target.space.size:
            moves.append((kind, lengths[kind]))
            taken = target.move(cloud, beta, mixture, moves[-1], rng)
            stale[taken] *= 1 - min(lengths[kind], 1) ** 2 / (4 if kind == "walk" else 1)
            if kind == "fresh":
                # Where the mixture fits badly, short steps get further than fresh draws.
                kind = "fresh" if taken.mean() >= 0.25 else "step"
                continue
            length = lengths[kind] * math.exp(2 * (taken.mean() - 0.3))
            lengths[kind] = float(np.clip(length, 0.02, 0.9 if kind == "step" else 3))
            kind = "walk" if kind == "step" or len(moves) % 3 != 1 else "step"
        yield Stage(beta, mixture, moves), cloud, log_evidence
        if beta == 1:
            return


def anneal(
    target: Posterior, stages: Sequence[Stage], size: int, rng: np.random.Generator
) -> tuple[Cloud, Floats]:
    """Follow fixed stages. Return points, and log weights whose sum is an unbiased evidence."""
    cloud, beta, log_evidence = target.draw(size, rng), 0.0, 0.0
    for stage in stages:
        log_weights, beta = (stage.beta - beta) * cloud.log_ratios, stage.beta
        log_evidence += float(log_sum(log_weights)) - math.log(size)
        if log_evidence == -np.inf:
            return cloud, log_weights
        cloud = resample(cloud, log_weights, size, rng)
        for move in stage.moves:
            target.move(cloud, beta, stage.mixture, move, rng)
    return cloud, (1 - beta) * cloud.log_ratios + log_evidence - math.log(size)
