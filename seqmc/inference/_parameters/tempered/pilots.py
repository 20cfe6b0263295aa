"""Find the posterior's modes, a proposal that covers them, and a filter that suits them.

The first round tempers from the prior with a small filter. Each later one starts from a mixture
fitted to the round before, which keeps the earlier stages as a defence (Hesterberg, 1995). They end
when draws from the mixture have even weights and no point ever seen would have a heavy one.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from seqmc._errors import CollapseError, ModelError, held_warnings
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import effective_size, log_sum
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.likelihood import FEWEST_PARTICLES, Likelihood
from seqmc.inference._parameters.measured import SIZES, Choice, challengers, choose_filter, measure
from seqmc.inference._parameters.space import Points
from seqmc.inference._parameters.tempered.annealing import Cloud, Stage, Target, explore, resample
from seqmc.inference._parameters.tempered.mixture import Mixture, around, fit_mixture

#: The work of a sweep, for which the particles of parameters are counted; and the most of those.
_SWEEP, _MOST = 4e6, 2048
#: What a step of a Kalman filter costs, and one of a particle filter besides its particles.
_KALMAN_STEP, _STEP = 16, 30
#: The most rounds that reach the posterior, and the most in all.
_ROUNDS, _ATTEMPTS = 4, 12
#: The effective share of its draws with which a proposal is good, and with which it is usable.
_GOOD, _USABLE = 0.3, 0.1
#: The variance of a tempered log-likelihood at which moves stick, and the points that measure it.
_STICKY, _PROBES = 3.0, 16
#: A weight of so many times the mean shows a place that the proposal neglects.
HEAVY = 50
#: The particles of a cheaper filter's pilot, and the nats by which it may fall short.
_RIVAL, _NEGLIGIBLE = 64, 0.2


def filter_work(likelihood: Likelihood, particles: int) -> float:
    """Guess the work of one filter, before any pilot has measured it."""
    problem = likelihood.problem
    if likelihood.deterministic:
        return len(problem.series) * (_KALMAN_STEP + problem.binding.states.width**2)
    return len(problem.series) * (_STEP + particles)


def _best_size(choice: Choice) -> tuple[float, int]:
    """Return the log of the least work for an effective draw, and the particles that it takes."""
    # Filters are noisier at the posterior's edges than at the few points that were measured.
    return min((math.log(choice.work(n)) + 2 * choice.variance(n), int(n)) for n in SIZES)


class Pilots:
    """They change a target's proposal and, if ``adapts``, its filter's particles.

    With ``chooses`` they also choose the filter. ``sizes`` bound their particles of parameters.
    """

    def __init__(
        self,
        problem: Problem,
        target: Target,
        rng: np.random.Generator,
        *,
        adapts: bool,
        chooses: bool,
        sizes: tuple[int, int],
    ) -> None:
        self.problem, self.target, self.rng, self.space = problem, target, rng, target.space
        self.adapts, self.chooses = adapts and not target.likelihood.deterministic, chooses
        self.sizes, self.choice = sizes, list[Choice]()
        #: The mixtures of the stages so far, and of the posterior as each round found it.
        self.earlier, self.found = list[Mixture](), list[Mixture]()
        #: The stages that replicates need, their draws' effective share, and the filter's variance.
        self.stages, self.efficiency, self.noise = list[Stage](), 0.0, 0.0
        #: Whether tempering has reached the posterior, and the log evidence that it vouches for.
        self.arrived, self.least = False, -math.inf

    @property
    def work(self) -> float:
        """The work of one filter."""
        if self.choice:
            return self.choice[-1].work(self.target.particles)
        return filter_work(self.target.likelihood, self.target.particles)

    @property
    def size(self) -> int:
        """The particles of parameters: many if filters are cheap, to find narrow modes."""
        size = max(min(_SWEEP / self.work, _MOST), 64 + 40 * self.space.size)
        return int(np.clip(size, *self.sizes))

    @property
    def _is_cheap(self) -> bool:
        return self.work * _MOST <= _SWEEP

    def run(self, hints: Points | None = None) -> None:
        """Tune the target. ``hints`` are draws of the posterior that were found in another way."""
        target, rounds = self.target, 0
        target.seen = seen = list[Cloud]()
        if hints is not None:
            self.found.append(self._fit(hints))
        try:
            cloud = self._prior_draws()
        except CollapseError:
            if hints is None:
                raise
            target.mixture = self.found[0]
            cloud = self._alive(target.draw(self.size, self.rng))
        for attempt in range(_ATTEMPTS):
            cloud, self.stages, self.arrived = self._round(cloud, attempt < _ATTEMPTS - 2)
            if self.adapts:
                self._suit_filter(cloud)
            (self.found if self.arrived else self.earlier).append(self._fit(cloud.points))
            target.mixture = self._defensive()
            cloud = self._alive(target.draw(self.size, self.rng))
            if not self.arrived:
                continue
            rounds += 1
            if len(neglected := self._neglected(cloud, seen)):
                patches = around(neglected, np.concatenate([each.points for each in seen]))
                target.mixture = Mixture.of([(0.7, target.mixture), (0.3, patches)])
                cloud = self._alive(target.draw(self.size, self.rng))
            self.efficiency = effective_size(cloud.log_ratios) / len(cloud.points)
            # With dear filters, another round would cost more than it could save.
            good = _GOOD / (rounds if self._is_cheap else rounds + 1)
            settled = self.efficiency >= good and not (len(neglected) and rounds == 1)
            if settled or rounds == _ROUNDS:
                break
        target.seen = None
        self.log_evidence = float(log_sum(cloud.log_ratios)) - math.log(len(cloud.points))
        self.typical = resample(cloud, cloud.log_ratios, 4, self.rng).points
        # A mixture can fit some of many modes well. Tempering counts the others without them.
        # Uneven weights also understate their error, which cheap filters need not put up with.
        usable = _USABLE * (2.5 if self._is_cheap else 1)
        if self.efficiency < usable or self.log_evidence < self.least:
            target.mixture = None
            _, stages, self.arrived = self._round(self._prior_draws(), False)
            self.stages = stages[:-1]
            return
        # These draws are independent, and weighed by the filter that the replicates will use.
        adapted = self._fit(cloud.points, cloud.log_ratios)
        assert target.mixture is not None
        parts = [(0.8, target.mixture), (0.2, adapted)]
        if rounds > 1:
            # A shape that was hard to fit, such as a curved ridge, goes on beyond the parts' ends.
            parts.append(
                (0.3, dataclasses.replace(self.found[-1], roots=2.5 * self.found[-1].roots))
            )
        self.stages, target.mixture = [], Mixture.of(parts)

    def _fit(self, points: Points, log_weights: Floats | None = None) -> Mixture:
        weights = np.zeros(len(points)) if log_weights is None else log_weights
        return fit_mixture(points, weights, self.space.discrete, self.rng)

    def _prior_draws(self) -> Cloud:
        """Look over the prior, with larger filters if most die."""
        target = self.target
        while True:
            cloud = target.draw(3 * self.size, self.rng)
            few = np.isfinite(cloud.log_joint).sum() < self.size / 2
            most = min(64 * FEWEST_PARTICLES, target.likelihood.most)
            if not (few and self.adapts and target.particles < most):
                return self._alive(cloud)
            target.particles = target.likelihood.suitable(4 * target.particles)

    def _alive(self, cloud: Cloud) -> Cloud:
        """Return these draws, or else the first further ones of which any explains the data."""
        for _ in range(8):
            if np.isfinite(cloud.log_joint).any():
                return cloud
            cloud = self.target.draw(len(cloud.points), self.rng)
        raise CollapseError(
            f"The filter failed at each of {8 * len(cloud.points)} values of the parameters. Check "
            "the priors and the data; method='smc2' names the step and the variable."
        )

    def _round(self, cloud: Cloud, may_stop: bool) -> tuple[Cloud, list[Stage], bool]:
        """Temper, until the posterior is reached or the filter proves too noisy to go on."""
        target, stages = self.target, []
        for stage, moved, log_evidence in explore(target, cloud, self.size, self.rng):
            stages.append(stage)
            cloud = moved
            if stage.beta == 1:
                if target.mixture is None:
                    self.least = log_evidence - 0.1 - 6 * math.sqrt(len(stages) / self.size)
                return cloud, stages, True
            if target.mixture is None or not self.found:
                self.earlier.append(stage.mixture)
            growing = may_stop and self.adapts and target.particles < target.likelihood.most
            if growing and stage.beta**2 * self._variance(cloud) > _STICKY:
                break
        return cloud, stages, False

    def _variance(self, cloud: Cloud) -> float:
        """Return the variance of the log-likelihood at typical points."""
        points = np.tile(cloud.points[:_PROBES], (2, 1))
        one, two = self.target.evaluate(points, self.rng).log_joint.reshape(2, -1)
        both = np.isfinite(one) & np.isfinite(two)
        if both.mean() < 0.25:
            return np.inf
        return float(np.mean((one[both] - two[both]) ** 2) / 2 - math.log(both.mean()))

    def _cheapest(self, values: Arrays, seed: int) -> Choice:
        """Choose a filter. A draw gains little from a variance below 1, so a small one may win."""
        likelihood = self.target.likelihood
        choice = choose_filter(self.problem, values, seed, likelihood.cores)
        rival = next(challengers(likelihood.problem, choice.method, stepwise=True), None)
        if rival is None or choice.work(_best_size(choice)[1]) * _MOST <= _SWEEP:
            return choice
        try:
            with held_warnings():
                other = measure(self.problem, rival, values, seed, likelihood.cores, _RIVAL)
        except ModelError:
            return choice
        slack = _NEGLIGIBLE + min(math.sqrt(choice.pilot_variance), 1) / 2
        if other.log_likelihood < choice.log_likelihood - slack or _best_size(choice) < _best_size(
            other
        ):
            return choice
        reason = f"{rival._name}: its draws take less work than those of {choice.method._name}"
        return dataclasses.replace(other, reason=reason)

    def _suit_filter(self, cloud: Cloud) -> None:
        """Take the filter and the size that give an effective draw for the least work."""
        target, cores = self.target, self.target.likelihood.cores
        if not self.choice or self._variance(cloud) > _STICKY:
            values, seed = self.space.values(cloud.points[:4])[0], int(self.rng.integers(2**63))
            if self.chooses:
                choice = self._cheapest(values, seed)
                target.likelihood = target.likelihood.by(choice.method)
            else:
                choice = measure(self.problem, target.likelihood.method, values, seed, cores)
            best = _best_size(choice)[1]
            # Filters are noisiest away from the posterior, where a round may have stopped.
            target.particles = target.likelihood.suitable(min(best, 16 * target.particles))
            self.choice.append(choice)
        self.noise = self._variance(cloud)
        while self.arrived and self.noise > 1.5 and target.particles < target.likelihood.most:
            factor = 4 if self.noise > 3 else 2
            target.particles = target.likelihood.suitable(factor * target.particles)
            self.noise = self._variance(cloud)

    def _defensive(self) -> Mixture:
        """Mix the latest fit with those of other rounds, and with a few of the earlier stages."""
        *others, latest = self.found if self.arrived else [*self.found, self.earlier[-1]]
        count = len(self.earlier)
        stages = [self.earlier[-back] for back in (1, 2, 4, 8, 16, 32) if back <= count]
        parts = [(0.85, latest), *((0.15 / len(stages), each) for each in stages)]
        return Mixture.of(parts + [(0.15 / len(others), each) for each in others])

    def _neglected(self, cloud: Cloud, seen: list[Cloud]) -> Points:
        """Return a few of the points seen at which the proposal is far below the posterior."""
        points = np.concatenate([each.points for each in seen])
        joint = np.concatenate([each.log_joint for each in seen])
        # Most were seen on the way, and are far too unlikely to matter.
        likely = np.argsort(-joint)[: 4 * self.size]
        points, joint = points[likely], joint[likely]
        log_proposal = self.target.log_proposal(points, self.space.values(points)[1])
        limit = log_sum(cloud.log_ratios) - math.log(len(cloud.points) / HEAVY)
        ratios = Cloud(points, cloud.keys, joint, log_proposal).log_ratios
        suspects = np.argsort(-ratios)[:_PROBES]
        if not (ratios[suspects] > limit).any():
            return points[:0]
        # A lucky filter makes a heavy weight too.
        again = self.target.evaluate(points[suspects], self.rng)
        return np.asarray(again.points[again.log_ratios > limit][:4])
