"""Replicates of an evidence: filters at fixed parameters, or whole chains of any method."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from seqmc._errors import CollapseError, ModelError, held_warnings
from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import relative_variance
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.coverage import misses_a_mode
from seqmc.inference._parameters.likelihood import FILTERS, Likelihood, best_filter
from seqmc.inference._parameters.measured import SIZES, choose_filter, dearness
from seqmc.inference._precision.stopping import variance_of
from seqmc.io._storage.checkpoints import Tree

Indices = NDArray[np.int64]

#: The replicates that an error is taken from, at least, and the filters of a pilot.
FEWEST, _PILOT = 32, 8
#: The most work of a filter, about half a second, and of one that is too noisy with less.
_USUAL_WORK, _MOST_WORK = 5e7, 4e8
#: The most for each second of the budget, so that the pilots and some replicates fit into that.
_WORK_PER_SECOND = 5e5
#: The variance of a filter's log-likelihood up to which the mean of a few dozen is near normal.
_STEADY = 0.5
#: The most filters, and particles, that are in memory at once.
_BATCH, _BATCH_PARTICLES = 32, 2**18
#: The filters of a chain that its paths come from.
_REPLAYED = 8
#: The uses of random numbers, which share none.
PILOTS, CHECK, REPLICATES = range(3)


def _seeds(seed: int, use: int, indices: Indices) -> Keys:
    sequences = (np.random.SeedSequence([seed, 7, use, index]) for index in indices.tolist())
    return np.array([each.generate_state(1, np.uint64)[0] for each in sequences], np.uint64)


class Filters(Estimator):
    """Independent filters at fixed parameters. Without a ``method``, pilots choose one."""

    def __init__(self, problem: Problem, method: FilterMethod | None, request: Request) -> None:
        self._problem, self._request, self._named = problem, request, method
        self.attrs, self.doubts = {}, []
        if method is not None:
            self._use(method, request.particles, f"{method._name}: it was asked for")

    def _use(self, method: FilterMethod, particles: int, reason: str) -> None:
        self._method, self._particles, self._reason = method, particles, reason
        self.work = particles * len(self._problem.series) * dearness(self._problem)
        self.attrs = {
            "evidence_method": method._name,
            "evidence_particles": particles,
            "evidence_choice": reason,
        }

    def tune(self, cores: int) -> None:
        request = self._request
        assert request.precision is not None
        wanted = variance_of(request.precision)
        most = min(_MOST_WORK, _WORK_PER_SECOND * request.budget)
        if self._named is None:
            settled = request.particles if request.particles_given else None
            choice = choose_filter(
                self._problem, {}, request.seed, cores, wanted=wanted, particles=settled
            )
            # The smallest sizes save little, and their errors are further from normal.
            least, *larger = SIZES[2:]
            allowed = min(_USUAL_WORK, most) / dearness(self._problem)
            sizes = [least, *(n for n in larger if choice.work(n) <= allowed)]
            steady = [n for n in sizes if choice.variance(n) <= _STEADY / 2] or sizes[-1:]
            best = min(steady, key=lambda n: choice.cost(n, wanted, fewest=FEWEST))
            self._use(choice.method, settled or best, choice.reason)
        elif self.misses_a_mode(cores):
            plain = best_filter(self._problem)
            reason = f"{plain._name}: the policy was dropped, since it missed a mode of the states"
            self._use(plain, self._particles, reason)
        self.evidence = Likelihood(self._problem, self._method, cores).evidence
        # The bias of an approximate filter depends on its size, which therefore stays as it is.
        may_grow = not request.particles_given and self.evidence != "approximate"
        for first in range(0, 8 * _PILOT, _PILOT):
            # A noisy filter gains less from more particles than theory says, so each size is tried.
            logs = self.run(PILOTS, np.arange(first, first + _PILOT), cores)
            self.relative_variance = relative_variance(logs)
            is_steady = np.isfinite(logs).all() and logs.var(ddof=1) <= _STEADY
            too_large = 4 * self.work > most or 4 * self._particles > 2 * SIZES[-1]
            if is_steady or too_large or not may_grow:
                break
            self._use(self._method, 4 * self._particles, self._reason)

    def misses_a_mode(self, cores: int) -> bool:
        """Tell whether these are twisted filters that leave out part of the posterior."""
        problem, method, seed = self._problem, self._method, self._request.seed
        return method._name == "twisted" and misses_a_mode(problem, method, {}, seed, cores)

    def state(self) -> Tree:
        return {
            "method": self._method._name,
            "particles": self._particles,
            "reason": self._reason,
            "evidence": self.evidence,
            "relative_variance": self.relative_variance,
        }

    def restore(self, state: Tree) -> None:
        named, name = self._named, state["method"]
        method = named if named and named._name == name else FILTERS[name]()
        self._use(method, state["particles"], state["reason"])
        self.evidence, self.relative_variance = state["evidence"], state["relative_variance"]

    def run(self, use: int, indices: Indices, cores: int) -> Floats:
        """Return the log-likelihoods of the filters with these indices among those of a use."""
        with held_warnings():  # The ordinary fit has said what keeps the model from compiling.
            likelihood = Likelihood(self._problem, self._method, cores)
        size = max(cores, min(_BATCH, _BATCH_PARTICLES // self._particles))
        keys, logs = _seeds(self._request.seed, use, indices), []
        for part in np.array_split(keys, math.ceil(len(keys) / size)):
            batch = likelihood.batch(len(part), self._particles)
            logs.append(likelihood(batch, {}, part))
            if len(invalid := part[batch.statuses == frame.INVALID]):
                # A collapse is an estimate of zero, but a NaN is a fault of the model.
                alone = likelihood.batch(1, self._particles)
                likelihood(alone, {}, invalid[:1])
                raise alone.failure(self._problem, 0, lambda _: None, 0)
        return np.concatenate(logs)

    def estimate(self, indices: Indices, cores: int) -> Floats:
        return self.run(REPLICATES, indices, cores)

    def draws(
        self, indices: Indices, logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        rng, steps = np.random.default_rng([self._request.seed, 8]), len(self._problem.series)
        # A chain whose filters have all died borrows from the others.
        dead = np.isneginf(logs).all(axis=1)
        alive = np.where(dead, np.argmin(dead), np.arange(len(logs)))
        picked = choose(softmax(logs[alive], axis=1), _REPLAYED, rng)
        used = np.take_along_axis(indices[alive], picked, axis=1).ravel()
        keys = _seeds(self._request.seed, REPLICATES, used)[:, None]
        paths = self._smoothing(history, cores).paths(
            {}, keys, [steps], self._particles, history, math.ceil(count / _REPLAYED), rng
        )
        order = rng.permutation(math.ceil(count / _REPLAYED) * _REPLAYED)[:count]
        return {}, {k: v.reshape(len(logs), -1, *v.shape[2:])[:, order] for k, v in paths.items()}

    def _smoothing(self, history: History, cores: int) -> Likelihood:
        """Return filters that sample backwards where they can, since each gives many paths."""
        method = self._method
        if isinstance(method, ParticleMethod) and method.smoother == "auto":
            try:
                backward = dataclasses.replace(method, smoother="backward")
                likelihood = Likelihood(self._problem, backward, cores)
                likelihood.check_history(history)
            except ModelError:
                pass
            else:
                return likelihood
        return Likelihood(self._problem, method, cores)


class Chains(Estimator):
    """Further fits by a method. Replicate ``i`` is chain ``i % chains`` of fit ``i // chains``."""

    def __init__(self, problem: Problem, method: Method, request: Request) -> None:
        self._problem, self._method, self._request = problem, method, request
        self.work, self.relative_variance, self.doubts = math.nan, 0.0, []
        self.attrs = {
            "evidence_method": method._name,
            "evidence_choice": f"{method._name}: each replicate is a whole chain of it",
        }

    def tune(self, cores: int) -> None:
        """Do nothing: each fit tunes itself."""

    def state(self) -> Tree:
        return {}

    def restore(self, state: Tree) -> None:
        pass

    def estimate(self, indices: Indices, cores: int) -> Floats:
        fits, chain = np.divmod(indices, self._request.chains)
        distinct, position = np.unique(fits, return_inverse=True)
        seeds = _seeds(self._request.seed, REPLICATES, distinct) >> np.uint64(1)
        return np.array([self._fit(seed, cores) for seed in seeds.tolist()])[position, chain]

    def _fit(self, seed: int, cores: int) -> Floats:
        request = self._request.aside(seed=seed, cores=cores, history="none", only=None)
        try:
            with held_warnings():
                found = self._method._find(self._problem, request)
        except CollapseError as error:
            error.add_note("This was one of the further fits that precision= called for.")
            raise
        return found.chain_evidence

    def draws(
        self, indices: Indices, logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        """Return nothing: the draws of the ordinary fit are as good as a replicate's."""
        return {}, {}
