"""Find the posterior of a panel, proposals that cover it, and filters that suit it.

Each round draws shared points and the units' coordinates from the proposals so far, raises the
power on the likelihood as far as the weights allow, and fits both proposals anew (Cappé, Douc,
Guillin, Marin and Robert, 2008). No step accepts or rejects a product of noisy likelihoods, so
none sticks, and each round weighs the modes afresh.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy.special import softmax

from seqmc._errors import CollapseError, ModelError, held_warnings
from seqmc._progress import show_status
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose, effective_size
from seqmc.inference._method.fitting import Floats
from seqmc.inference._panel.parameters.conditional import fit_conditional
from seqmc.inference._panel.parameters.target import PanelTarget, Trials
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.measured import SIZES, choose_filter
from seqmc.inference._parameters.space import Points
from seqmc.inference._parameters.tempered.annealing import Stage, explore, largest_power
from seqmc.inference._parameters.tempered.mixture import Mixture, fit_mixture

#: The work of a round for which its points are counted, and the most of those.
_ROUND, _MOST = 2e7, 512
#: The most rounds in all, at one power below 1, and at the posterior.
_ROUNDS, _REPEATS, _FINAL = 150, 2, 5
#: The share of the effective points that a rise in the power keeps. It waits below `_LAGGING`.
_KEPT, _LAGGING = 0.4, 0.12
#: Weights are flattened to this effective share before a proposal is fitted to them.
_FLAT = 0.3
#: The variance of a point's log-likelihood on the way, in the last rounds, and in replicates.
_ROUGH, _SETTLING, _STEADY = 1.5, 1.1, 0.7
#: The variance of one filter that makes most of its work, and the points that measure variances.
_FILTER, _PROBES = 0.35, 12
#: The most filters that a unit runs at a point, for each unit and besides.
_MOST_DRAWS, _SPARE_DRAWS = 16, 256
#: The effective share below which replicates are tempered runs: if those are dear, and if not.
_USABLE = (0.02, 0.1)
#: The nats by which a filter that died counts as worse than the worst that lived.
_DEATH = 30.0


def _flattened(log_weights: Floats, share: float) -> Floats:
    """Raise weights to the largest power up to 1 that leaves this share of them effective."""
    wanted = share * np.isfinite(log_weights).sum()
    return log_weights * largest_power(lambda x: effective_size(x * log_weights) >= wanted, 1.0)


def _variances(pairs: Floats) -> Floats:
    """Return the variances of log estimates from two of each, (2, probe, ...)."""
    with np.errstate(invalid="ignore"):
        squares = (pairs[0] - pairs[1]) ** 2 / 2
    return np.asarray(np.minimum(np.nan_to_num(squares, nan=3, posinf=3), 8).mean(axis=0))


class PanelPilots:
    """They change a target's proposals and draws; if asked to, also its particles and filters."""

    def __init__(
        self, target: PanelTarget, rng: np.random.Generator, *, adapts: bool, chooses: bool
    ) -> None:
        self.target, self.space, self.rng = target, target.space, rng
        self.noisy = [k for k, each in enumerate(target.likelihoods) if not each.deterministic]
        self.adapts, self.chooses = adapts, chooses and bool(self.noisy)
        self.beta, self.reason = 0.0, ""
        #: The proposals fitted on the way, and the weighted points of the rounds at the posterior.
        self.earlier, self.found = list[Mixture](), list[tuple[Points, Floats]]()
        #: The last round's effective share, and each unit's variance at a point.
        self.efficiency, self.noise = 0.0, np.zeros(len(target.likelihoods))
        #: The stages that replicates need, if no mixture fits well enough.
        self.stages = list[Stage]()

    @property
    def size(self) -> int:
        """The points of a round: many if they are cheap, to find narrow modes."""
        size = self.space.size
        fewest = 64 + 16 * size + min(size, 32) ** 2
        most = _MOST + 8 * min(size, 32) ** 2 if size else _MOST / 4
        return int(max(min(_ROUND / self.target.work, most), fewest))

    @property
    def _is_cheap(self) -> bool:
        return self.target.work * _MOST / 2 <= _ROUND

    @property
    def _is_small(self) -> bool:
        """Whether replicates could afford to temper from the prior."""
        return self._is_cheap and self.space.size <= 8

    def run(self) -> None:
        """Tune the target."""
        waited = 0
        for _ in range(_ROUNDS):
            trials, log_ratios = self._round()
            arrived = self.beta == 1
            self.efficiency = self._effective(trials, log_ratios, self.beta) / len(log_ratios)
            if self.beta and self.efficiency < _LAGGING and waited < _REPEATS:
                waited += 1
            elif not arrived:
                waited, self.beta = 0, self._next_power(trials, log_ratios)
            show_status(f"pilots, power {self.beta:.2g}")
            log_weights = log_ratios + trials.unit_logs(self.beta).sum(axis=1)
            shares = self._fit_shared(trials, log_ratios, log_weights, arrived)
            self._fit_units(trials, shares)
            # The share that the points would have if their likelihoods had no noise.
            fit = self.efficiency * math.exp(min(self.noise.sum(), _ROUGH))
            rounds, least = len(self.found), 1 + self._is_cheap
            done = rounds == _FINAL or (rounds >= least and fit > 0.45 / max(rounds - least, 1))
            done = done and (self.noise.sum() < 2 * _SETTLING or rounds == _FINAL)
            limit = _STEADY if done else _SETTLING if self.beta == 1 else _ROUGH
            self._suit(trials, shares, limit, done)
            if done:
                break
        if self.space.size and self.efficiency < _USABLE[self._is_small]:
            self._anneal()

    def _round(self) -> tuple[Trials, Floats]:
        """Return new trials, and the log of each point's prior over its proposal."""
        target = self.target
        for _ in range(4):
            points = target.propose(self.size, self.rng)
            log_prior = self.space.values(points)[1]
            usable = log_prior > -np.inf
            trials = target.trials(points, usable, self.rng)
            alive = np.isfinite(trials.log_weights())
            if not len(dead := np.flatnonzero(~alive.any(axis=(0, 1)))):
                break
            target.draws *= 2
            for unit in dead.tolist() if self.adapts else ():
                self._resize(unit, 4 * target.particles[unit])
        else:
            raise CollapseError(
                f"The filter of {target.panel.named.name(int(dead[0]))} failed at each of "
                f"{alive[..., 0].size:,} values of the parameters. Check the priors and its data; "
                "with all parameters fixed, the error names the step and the variable."
            )
        # At first hardly a point has every unit alive, so a death must count as a finite loss.
        worst = np.where(alive, trials.logs, np.inf).min(axis=(0, 1))
        logs = np.where(alive, trials.logs, worst - _DEATH)
        log_proposal = np.where(usable, target.log_proposal(points, log_prior), 0)
        return trials._replace(logs=logs), log_prior - log_proposal

    def _effective(self, trials: Trials, log_ratios: Floats, beta: float) -> float:
        return effective_size(log_ratios + trials.unit_logs(beta).sum(axis=1))

    def _next_power(self, trials: Trials, log_ratios: Floats) -> float:
        """Raise the power as far as the weights of the step alone stay even."""
        before = trials.unit_logs(self.beta).sum(axis=1)
        alive = np.isfinite(before + log_ratios)
        trials, before = trials.take(alive), before[alive]
        now = _flattened(log_ratios[alive] + before, _FLAT)
        wanted, left = _KEPT * effective_size(now), 1 - self.beta

        def is_even(step: float) -> bool:
            return self._effective(trials, now - before, self.beta + step) >= wanted

        step = largest_power(is_even, left)
        return 1.0 if step == left else self.beta + step

    def _fit_shared(
        self, trials: Trials, log_ratios: Floats, log_weights: Floats, arrived: bool
    ) -> Floats:
        """Fit the proposal of the points. Return each one's share in fitting those of the units.

        Where the units' proposals are poor, the weights are usually too low. By those alone such a
        place would never be learnt, nor its noise be seen, so the smooth fit has a say as well.
        """
        target, space = self.target, self.space
        flat = _flattened(log_weights, _FLAT if self.efficiency < _LAGGING else _LAGGING)
        # A round counts for as many points as are effective in it.
        latest = trials.points, flat - np.logaddexp.reduce(flat) + math.log(effective_size(flat))
        if arrived:
            self.found.append(latest)
        smooth = np.zeros(len(flat))
        if space.size:
            points, logs = map(np.concatenate, zip(*self.found[-3:] or [latest], strict=True))
            mixture = fit_mixture(points, logs, space.discrete, self.rng)
            target.mixture = self._defensive(mixture)
            self.earlier += [mixture] * (not arrived)
            # Narrowed, since its tails are there to reach beyond the posterior.
            inner = dataclasses.replace(mixture, roots=0.85 * mixture.roots)
            with np.errstate(invalid="ignore"):
                smooth = inner.log_density(trials.points) + log_ratios
                smooth -= space.values(trials.points)[1]
        smooth = np.where(np.isfinite(log_weights + smooth), smooth, -np.inf)
        shares = [softmax(_flattened(each, _FLAT)) for each in (log_weights, smooth)]
        return np.asarray(np.mean(shares, axis=0))

    def _fit_units(self, trials: Trials, shares: Floats) -> None:
        target, space, used = self.target, self.space, shares > 0
        if not space.width:
            return
        trials = trials.take(used)
        weights = softmax(trials.log_weights(self.beta), axis=1) * shares[used, None, None]
        maps = target.centrings.at(trials.points, target.centrings.kinds, self.rng)
        target.conditionals = [
            fit_conditional(
                trials.points,
                trials.own[:, :, unit],
                weights[..., unit],
                {kind: each.of(unit) for kind, each in maps.items()},
                np.concatenate([space.discrete, discrete]),
                self.rng,
            )
            for unit, discrete in enumerate(space.own_discrete)
        ]

    def _defensive(self, fitted: Mixture) -> Mixture:
        """Add to a fit some of the earlier ones, and its parts stretched along each coordinate.

        The logarithm of a scale has a long tail towards 0, along which the others hardly move.
        """
        size, parts = self.space.size, [(0.8, fitted)]
        scales = fitted.roots @ fitted.roots.swapaxes(1, 2)
        for axis in range(size):
            stretched = scales.copy()
            stretched[:, axis, axis] *= 9
            roots = np.asarray(np.linalg.cholesky(stretched), np.float64)
            parts.append((0.12 / size, dataclasses.replace(fitted, roots=roots)))
        stages = [self.earlier[-back] for back in (1, 2, 4, 8) if back <= len(self.earlier)]
        return Mixture.of(parts + [(0.08 / len(stages), each) for each in stages])

    def _resize(self, unit: int, particles: float) -> None:
        likelihood = self.target.likelihoods[unit]
        if not likelihood.deterministic:
            rounded = max(16 * round(particles / 16), SIZES[0])
            self.target.particles[unit] = likelihood.suitable(rounded)

    def _measure(self, points: Points) -> None:
        """Find each unit's variance at these points."""
        twice = np.tile(points, (2, 1))
        logs = self.target.trials(twice, np.ones(len(twice), bool), self.rng).unit_logs(self.beta)
        self.noise = _variances(logs.reshape(2, len(points), -1))

    def _filter_variances(self, values: Arrays, count: int) -> Floats:
        variances, usable = np.zeros(len(self.noise)), np.ones(count, bool)
        for unit in self.noisy:
            keys = new_keys(2 * count, self.rng).reshape(2, -1)
            logs = [self.target.run(values, unit, each, usable) for each in keys]
            variances[unit] = _variances(self.beta * np.array(logs))
        return variances

    def _suit(self, trials: Trials, shares: Floats, limit: float, last: bool) -> None:
        """Size the filters and the draws, so that a point's variance is about ``limit``."""
        target = self.target
        rows = choose(shares[None], _PROBES * (3 if last else 1), self.rng)[0]
        tempered = Trials._make(
            each[rows] for each in trials._replace(logs=self.beta * trials.logs)
        )
        points, own = tempered.points, tempered.picks(self.rng)["own"]
        self.typical = values = self.space.unit_values(points, own)[0]
        self._measure(points)
        if self.noisy and (self.beta == 1 or self.noise.sum() > limit):
            variances = self._filter_variances(values, own.shape[0] * own.shape[1])
            self.noisiest = int(np.argmax(variances * target.particles))
            is_hard = variances[self.noisiest] * target.particles[self.noisiest] > 1000
            if self.chooses and (self.beta == 1 or is_hard) and self._choose(values):
                variances = self._filter_variances(values, own.shape[0] * own.shape[1])
            if self.adapts:
                # With few units, the fewest draws may leave room for noisier filters, or none.
                best = min(limit * target.fewest_draws / len(variances), 2 * _FILTER)
                for unit in self.noisy:
                    factor = np.clip(variances[unit] / max(_FILTER, best), 0.5, 4)
                    self._resize(unit, factor * target.particles[unit])
            self._measure(points)
        most = _SPARE_DRAWS + _MOST_DRAWS * len(self.noise)
        for _ in range(3 if last else 1):
            total = max(self.noise.sum(), 1e-300)
            wanted = math.ceil(target.draws * np.clip(total / limit, 0.6, 3))
            draws = int(np.clip(wanted, target.fewest_draws, most))
            self.noise, target.draws = self.noise * target.draws / draws, draws
            if self.noise.sum() < 1.2 * limit or draws == most or not last:
                break
            self._measure(points)

    def _choose(self, values: Arrays) -> bool:
        """Give all units the filter that suits the noisiest. Tell whether that changes any."""
        target, unit, self.chooses = self.target, self.noisiest, False
        own = self.space.taken_by(values, unit, slice(0, None, 3))
        seed, likelihood = int(self.rng.integers(2**63)), target.likelihoods[unit]
        choice = choose_filter(target.panel.problems[unit], own, seed, likelihood.cores)
        self.reason = choice.reason
        if choice.method == likelihood.method:
            return False
        for unit in self.noisy:
            try:
                with held_warnings():
                    target.likelihoods[unit] = target.likelihoods[unit].by(choice.method)
            except ModelError:
                continue  # Its missing values rule that filter out.
            if self.adapts:
                self._resize(unit, min(choice.particles_for(_FILTER), target.particles[unit]))
        return True

    def _anneal(self) -> None:
        """Find stages and moves that lead to the posterior: from the prior, if that is cheap."""
        target = self.target
        if self._is_small:
            target.mixture = None
        cloud = target.draw(self.size, self.rng)
        if np.isfinite(cloud.log_joint).any():
            stages = [stage for stage, _, _ in explore(target, cloud, self.size, self.rng)]
            self.stages, self.beta = stages[:-1], min(self.beta, stages[-1].beta)
