"""The evidence over free parameters, by importance sampling from what tempering has found.

A replicate is a batch of draws, each with a filter of its own (Tran, Scharth, Pitt and Kohn, 2013).
Where no mixture fits well enough for that, it is a whole tempered run from the prior.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.checkpoint import stack
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose, effective_size, log_sum
from seqmc.inference._kalman import diffuse
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._parameters.coverage import misses_a_mode
from seqmc.inference._parameters.likelihood import FEWEST_PARTICLES, Likelihood
from seqmc.inference._parameters.space import ParameterSpace, Points
from seqmc.inference._parameters.tempered.annealing import Target, anneal, restored, saved
from seqmc.inference._parameters.tempered.mixture import Mixture
from seqmc.inference._parameters.tempered.pilots import HEAVY, Pilots
from seqmc.io._storage.checkpoints import Tree

#: The streams of random numbers.
_PILOTS, _HINTS, _REPLICATES, _FURTHER, _DRAWS = range(40, 45)
#: The work for which a replicate's draws are counted, their limits, and a tempered run's particles.
_BATCH, _FEWEST, _MOST, _RUN = 4e5, 16, 256, 128
#: The effective draws that a chain should have at any cost, and the work that it may spend on more.
_EFFECTIVE, _SPARE = 100, 1e7
#: The points that are remembered, so that `draws` need not run their filters again.
_REMEMBERED = 2**17
#: Beyond this variance of a log-likelihood, the evidence rests on filters too rare to be met.
_TOO_NOISY = 4.0
_TUNING = (
    "size",
    "work",
    "filter_work",
    "relative_variance",
    "typical",
    "guess",
    "attrs",
    "doubts",
)

_Weighted = tuple[Points, Keys, Floats]


class TemperedEvidence(Estimator):
    """Estimates of the evidence of a problem with free parameters.

    Parameters
    ----------
    problem, seed
    inner : str or FilterMethod
        The filter. With ``"auto"`` the pilots choose it.
    particles : int, optional
        Those of each filter. By default the pilots choose them.
    fewest, most : int, optional
        Limits to the pilots' particles of parameters. A small ``most`` makes replicates small too.
    """

    def __init__(
        self,
        problem: Problem,
        inner: str | FilterMethod,
        seed: int,
        *,
        particles: int | None = None,
        fewest: int = 1,
        most: int = 2**31,
    ) -> None:
        self.problem, self.inner, self.seed = problem, inner, seed
        self._adapts, self._sizes = particles is None, (fewest, most)
        self.space = ParameterSpace(problem, "tempered")
        self.space.require_proper()
        likelihood = Likelihood(problem, inner, 1)
        particles = particles or likelihood.suitable(FEWEST_PARTICLES)
        particles = 1 if likelihood.deterministic else particles
        self._untuned = Target(self.space, likelihood, particles)
        self.target = dataclasses.replace(self._untuned)
        self.evidence, self.attrs, self.doubts = likelihood.integrated_evidence, {}, []
        self._remembered: dict[tuple[int, int], _Weighted] = {}

    def tune(self, cores: int, hints: Points | None = None) -> None:
        """Run the pilots. They also cover ``hints``: another sampler's draws of the posterior."""
        target = self.target = dataclasses.replace(self._untuned)
        target.likelihood.cores, rng = cores, np.random.default_rng([self.seed, _PILOTS])
        options = {"adapts": self._adapts, "chooses": self.inner == "auto"}
        pilots = Pilots(self.problem, target, rng, sizes=self._sizes, **options)
        pilots.run(hints)
        self.filter_work, self.typical, self.guess = (
            pilots.work,
            pilots.typical,
            pilots.log_evidence,
        )
        self.stages, sweeps = pilots.stages, sum(len(each.moves) for each in pilots.stages)
        fewest = _RUN if self.stages else _FEWEST
        size = min(_BATCH // pilots.work, _MOST, self._sizes[1] // 8)
        self.size = int(max(size // _FEWEST * _FEWEST, fewest))
        self.work = pilots.work * self.size * (1 + sweeps)
        # The proposal was judged before its last adaptation, and a low guess is soon made up.
        spread = 3 * (1 + len(self.stages)) if self.stages else (1 / pilots.efficiency - 1) / 2
        self.relative_variance = max(spread, 0.05) / self.size
        self.attrs = {
            **target.likelihood.attrs,
            **diffuse.attrs(self.problem),
            "state_particles": 0 if target.likelihood.deterministic else target.particles,
            "evidence_route": (
                f"tempered SMC with {self.size} particles in {1 + len(self.stages)} stages"
                if self.stages
                else f"importance sampling in batches of {self.size}"
            ),
        }
        if pilots.choice and pilots.choice[-1].reason:
            self.attrs["inner_reason"] = pilots.choice[-1].reason
        self.doubts = []
        if not pilots.arrived:
            self.doubts.append(
                "Tempering did not reach the posterior, so the evidence may be far too low. Check "
                "that the priors are on the scale of the data."
            )
        if pilots.noise > _TOO_NOISY:
            self.doubts.append(
                f"With {target.particles:,} particles, the inner filter's log-likelihood still has "
                f"a variance of {pilots.noise:.2g}, so the evidence may be too low by more than "
                "its error. Check the data for an outlier, or use heavier tails."
            )
        method = target.likelihood.method
        # Pilots that choose the filter have made this check themselves.
        if method._name == "twisted" and self.inner != "auto":
            values = {name: each[0] for name, each in self.typical_values.items()}
            if misses_a_mode(self.problem, method, values, self.seed, cores):
                self.doubts.append(
                    "The twisted inner filter keeps to one of several modes of the states, so the "
                    "evidence is too low by more than its error. Use inner='auto'."
                )
        self._remembered.clear()

    @property
    def typical_values(self) -> Arrays:
        """A few values of the parameters from their posterior."""
        return self.space.values(self.typical)[0]

    def neglects(self, hints: Points) -> bool:
        """Tell whether some of another sampler's draws lie where the proposal hardly goes."""
        if self.stages:
            return False  # Tempered runs start from the prior.
        cloud = self.target.evaluate(hints, np.random.default_rng([self.seed, _HINTS]))
        return bool((cloud.log_ratios > self.guess + math.log(HEAVY)).mean() > 0.03)

    def state(self) -> Tree:
        return {name: getattr(self, name) for name in _TUNING} | {
            "inner": self.target.likelihood.method._name,
            "particles": self.target.particles,
            "mixture": self.target.mixture and self.target.mixture.arrays,
            "stages": saved(self.stages),
        }

    def restore(self, state: Tree) -> None:
        for name in _TUNING:
            setattr(self, name, state[name])
        likelihood = self._untuned.likelihood.by(state["inner"])
        mixture = Mixture(*state["mixture"]) if state["mixture"] else None
        self.target = Target(self.space, likelihood, state["particles"], mixture)
        self.stages = restored(state["stages"])
        self._remembered.clear()

    def weighted(self, index: int, stream: int = _REPLICATES) -> _Weighted:
        """Return a replicate's points, their keys, and log weights that sum to its estimate."""
        if (found := self._remembered.get((stream, index))) is None:
            rng = np.random.default_rng([self.seed, stream, index])
            cloud, log_weights = anneal(self.target, self.stages, self.size, rng)
            found = cloud.points, cloud.keys, log_weights
            if len(self._remembered) * self.size < _REMEMBERED:
                self._remembered[stream, index] = found
        return found

    def estimate(self, indices: NDArray[np.int64], cores: int) -> Floats:
        self.target.likelihood.cores = cores
        return np.array([log_sum(self.weighted(int(index))[2]) for index in indices])

    def enough_for(self, count: int) -> int:
        """Guess the replicates that a chain's ``count`` draws need."""
        effective = self.size / (1 + self.size * self.relative_variance)
        wanted = np.clip(effective * _SPARE / self.work, min(count, _EFFECTIVE), 2 * count)
        return math.ceil(wanted / effective)

    def _pool(
        self, chain: int, indices: NDArray[np.int64], logs: Floats, count: int
    ) -> list[_Weighted]:
        """Return replicates enough for ``count`` draws: the chain's own, and more if it has few."""
        most = math.ceil(8 * max(count, _EFFECTIVE) / self.size)
        if len(indices) > most and np.isfinite(logs).any():
            rng = np.random.default_rng([self.seed, _DRAWS, chain])
            picked = choose(np.exp(logs - logs.max())[None], most, rng)[0]
            found = (self.weighted(int(index)) for index in np.sort(indices[picked]))
            return [(points, keys, weights - log_sum(weights)) for points, keys, weights in found]
        pool = [self.weighted(int(index)) for index in indices]
        for extra in range(most):
            weights = np.concatenate([each[2] for each in pool])
            effective = effective_size(weights) if np.isfinite(weights).any() else 0
            wanted = 2 * count if len(pool) * self.work < _SPARE else min(count, _EFFECTIVE)
            if effective >= wanted:
                break
            pool.append(self.weighted(chain * most + extra, _FURTHER))
        return pool

    def chain_draws(
        self, indices: NDArray[np.int64], logs: Floats, count: int, history: History
    ) -> tuple[Arrays, Arrays]:
        """Return the parameters (draw, ...) and paths (draw, kept, ...) of one chain."""
        chain = int(indices[0])
        rng = np.random.default_rng([self.seed, _DRAWS, chain, 1])
        pool = self._pool(chain, indices, logs, count)
        points, keys, log_weights = (np.concatenate(each) for each in zip(*pool, strict=True))
        picked = choose(np.exp(log_weights - log_weights.max())[None], count, rng)[0]
        # Copies stand together, as in a Markov chain, so that ArviZ counts them once.
        _, first, which, copies = np.unique(
            keys[picked], return_index=True, return_inverse=True, return_counts=True
        )
        which = np.sort(which)
        values, own = self.space.values(points[picked[first]])[0], keys[picked[first], None]
        each, steps = min(int(copies.max()), 4), len(self.problem.series)
        likelihood, particles = self.target.likelihood, self.target.particles
        paths = likelihood.paths(values, own, [steps], particles, history, each, rng)
        turn = np.arange(count) % each
        return {k: v[which] for k, v in values.items()}, {
            k: v[which, turn] for k, v in paths.items()
        }

    def draws(
        self, indices: NDArray[np.int64], logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        self.target.likelihood.cores = cores
        chains = [self.chain_draws(*x, count, history) for x in zip(indices, logs, strict=True)]
        return stack([each[0] for each in chains]), stack([each[1] for each in chains])
