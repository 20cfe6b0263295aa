"""The likelihood of a panel's shared parameters, with each unit's own integrated out.

At a shared point each unit draws its own coordinates a few times, runs a filter at each, and
averages the importance weights. The units' averages are independent and unbiased, so their product
is unbiased too, and its variance is their sum: nothing is sampled in all units' dimensions at once
(Tran, Scharth, Pitt and Kohn, 2013). Some of a unit's draws are from its prior, which bounds the
weights and is the best proposal in the neck of a funnel.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import log_sum
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._panel.panel import Panel
from seqmc.inference._panel.parameters.centring import Centrings
from seqmc.inference._panel.parameters.conditional import Conditional
from seqmc.inference._panel.parameters.space import PanelSpace
from seqmc.inference._parameters.likelihood import FEWEST_PARTICLES, Likelihood, new_keys
from seqmc.inference._parameters.space import Points
from seqmc.inference._parameters.tempered.annealing import Cloud, Posterior
from seqmc.inference._parameters.tempered.mixture import Mixture
from seqmc.inference._parameters.tempered.pilots import filter_work
from seqmc.io._storage.checkpoints import Tree

#: One in so many of a unit's draws is from its prior.
_DEFENCE = 10
#: The share of the points whose tied variables are from their prior, given the other shared ones.
_NECK = 0.25
#: The draws of each unit that a point keeps for the posterior.
PICKS = 3
#: The bytes of one unit's filters that are in memory at once.
_BYTES = 2**25
#: Those of all units' filters that are kept for the next points, since they are dear to allocate.
_KEPT = 2**27


class Trials(NamedTuple):
    """The units' draws (point, draw, unit, ...) at shared points, and what their filters found."""

    points: Points
    own: Floats
    keys: Keys
    #: The log of each draw's prior over its proposal, and its filter's log-likelihood.
    log_ratios: Floats
    logs: Floats

    def take(self, rows: NDArray[Any]) -> Trials:
        """Return those at some of the points."""
        return Trials._make(each[rows] for each in self)

    def log_weights(self, beta: float = 1.0) -> Floats:
        """Return the draws' weights, with the filters' likelihoods raised to a power."""
        return self.log_ratios + beta * self.logs

    def unit_logs(self, beta: float = 1.0) -> Floats:
        """Return each unit's log-likelihood of each point, (point, unit)."""
        return log_sum(self.log_weights(beta).swapaxes(0, 1)) - math.log(self.logs.shape[1])

    def picks(self, rng: np.random.Generator) -> NDArray[Any]:
        """Return a record for each point: its units' likelihoods, and `PICKS` of their draws."""
        (count, draws, units, width), weights = self.own.shape, self.log_weights()
        fields = [("own", "f8", (PICKS, units, width)), ("keys", "u8", (PICKS, units))]
        records = np.empty(count, [*fields, ("logs", "f8", (units,))])
        peaks = np.maximum(weights.max(axis=1, keepdims=True), -1e300)
        edges = np.cumsum(np.exp(weights - peaks), axis=1)
        levels = (np.arange(PICKS)[:, None] + 1 - rng.random((count, 1, units))) / PICKS
        # Shuffled, so that the units of one pick are independent.
        levels = rng.permuted(levels, axis=1) * edges[:, -1:]
        picked = np.minimum((edges[:, None] < levels[:, :, None]).sum(axis=2), draws - 1)
        records["own"] = np.take_along_axis(self.own, picked[..., None], axis=1)
        records["keys"] = np.take_along_axis(self.keys, picked, axis=1)
        records["logs"] = self.unit_logs()
        return records


class PanelTarget(Posterior):
    """The posterior of the shared point. The keys of its clouds are records of `Trials.picks`."""

    space: PanelSpace

    def __init__(self, panel: Panel, inner: str | FilterMethod, particles: int | None) -> None:
        self.panel, self.space, self.mixture = panel, PanelSpace(panel), None
        self.centrings, self.likelihoods = Centrings(self.space), list[Likelihood]()
        for unit, problem in enumerate(panel.problems):
            with panel.named.naming(unit):
                self.likelihoods.append(Likelihood(problem, inner, 1))
        #: The particles of each unit's filters, and how many it runs at a point.
        self.particles = [
            1 if each.deterministic else particles or each.suitable(FEWEST_PARTICLES)
            for each in self.likelihoods
        ]
        self.draws = self.fewest_draws
        #: Each unit's proposal, or none if all draw from their priors.
        self.conditionals = list[Conditional]()
        self._batches: dict[int, tuple[tuple[object, ...], Batch]] = {}

    @property
    def fewest_draws(self) -> int:
        """The fewest that are enough for both a unit's prior and its proposal."""
        return 4 if self.space.width else 1

    @property
    def work(self) -> float:
        """The work at one point."""
        return self.draws * sum(map(filter_work, self.likelihoods, self.particles))

    def use(self, cores: int) -> None:
        """Set the threads of all filters."""
        for each in self.likelihoods:
            each.cores = cores

    @property
    def _above(self) -> Mixture | None:
        """The proposal of the coordinates above the tied variables, if there are both."""
        if self.mixture is None or self.space.above.all() or not self.space.above.any():
            return None
        rows = self.mixture.roots[:, self.space.above]
        roots = np.asarray(np.linalg.cholesky(rows @ rows.swapaxes(1, 2)), np.float64)
        return Mixture(self.mixture.shares, self.mixture.centres[:, self.space.above], roots)

    def propose(self, count: int, rng: np.random.Generator) -> Points:
        """Draw points. No mixture can follow tied variables into a funnel, but their prior does."""
        if (above := self._above) is None:
            return super().propose(count, rng)
        narrow = int(count * _NECK + rng.random())
        points = self.space.draw_below(above.draw(narrow, rng), rng)
        return np.concatenate([points, super().propose(count - narrow, rng)])

    def log_proposal(self, points: Points, log_prior: Floats) -> Floats:
        usual = super().log_proposal(points, log_prior)
        if (above := self._above) is None:
            return usual
        narrow = above.log_density(points[:, self.space.above]) + self.space.log_prior_below(points)
        return np.asarray(np.logaddexp(usual + math.log(1 - _NECK), narrow + math.log(_NECK)))

    def _filters(self, unit: int, count: int, size: int) -> Batch:
        likelihood, particles = self.likelihoods[unit], self.particles[unit]
        key = (count, particles, likelihood, likelihood.cores)
        if (kept := self._batches.pop(unit, None)) is None or kept[0] != key:
            kept = key, likelihood.batch(count, particles)
        if count * size * len(self.likelihoods) < _KEPT:
            self._batches[unit] = kept
        return kept[1]

    def _draw_own(self, points: Points, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """Return the units' draws, the fitted log-density of each, and the prior's share."""
        shape = (len(points), self.draws, len(self.likelihoods))
        own, fitted = np.empty((*shape, self.space.width)), np.full(shape, -np.inf)
        broad = max(self.draws // _DEFENCE, 1) if self.conditionals else self.draws
        if self.space.width:
            own[:, :broad] = self.space.draw_own(points, broad, rng)
        maps = self.centrings.at(points, {each.kind for each in self.conditionals}, rng)
        for unit, conditional in enumerate(self.conditionals):
            affine = maps[conditional.kind].of(unit)
            own[:, broad:, unit] = affine.forward(conditional.draw(points, shape[1] - broad, rng))
            w, log_volume = affine.backward(own[:, :, unit])
            fitted[..., unit] = conditional.log_density(points, w) - log_volume
        return own, np.where(np.isnan(fitted), -np.inf, fitted), broad / self.draws

    def run(self, values: Arrays, unit: int, keys: Keys, usable: Flags) -> Floats:
        """Return a unit's log-likelihoods at (point, draw) of all parameters, as one axis."""
        likelihood, particles = self.likelihoods[unit], self.particles[unit]
        steps, logs = len(likelihood.problem.series), np.empty(len(keys))
        size = likelihood.method._filter_bytes(likelihood.problem, particles, 1, steps) + 64 * steps
        pieces = min(1 + len(keys) * size // _BYTES, len(keys))
        for part in np.array_split(np.arange(len(keys)), pieces):
            own = self.space.taken_by(values, unit, part)
            batch = self._filters(unit, len(part), size)
            with self.panel.named.naming(unit), np.errstate(over="ignore"):
                logs[part] = likelihood(batch, own, keys[part], usable[part])
        # Lower ones would overflow in sums and squares.
        return np.where(np.abs(logs) < 1e100, logs, -np.inf)

    def trials(self, points: Points, usable: Flags, rng: np.random.Generator) -> Trials:
        """Draw each unit's coordinates at the points, and run their filters."""
        with np.errstate(all="ignore"):  # Far out in a prior, the values overflow.
            own, fitted, share = self._draw_own(points, rng)
            values, log_prior = self.space.unit_values(points, own)
            alive = (log_prior > -np.inf) & usable[:, None, None]
            ratios = -np.logaddexp(math.log(share), np.log1p(-share) + fitted - log_prior)
        keys, logs = new_keys(alive.size, rng).reshape(alive.shape), np.empty(alive.shape)
        for unit in range(len(self.likelihoods)):
            found = self.run(values, unit, keys[..., unit].ravel(), alive[..., unit].ravel())
            logs[..., unit] = found.reshape(len(points), -1)
        return Trials(points, own, keys, np.where(alive, ratios, -np.inf), logs)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Cloud:
        log_prior = self.space.values(points)[1]
        records = self.trials(points, log_prior > -np.inf, rng).picks(rng)
        joint = log_prior + records["logs"].sum(axis=1)
        return Cloud(points, records, joint, self.log_proposal(points, log_prior))

    def state(self) -> Tree:
        """Return what the pilots have changed."""
        return {
            "inner": [each.method._name for each in self.likelihoods],
            "particles": self.particles,
            "draws": self.draws,
            "mixture": self.mixture and self.mixture.arrays,
            "conditionals": [[each.kind, each.mixture.arrays] for each in self.conditionals],
        }

    def restore(self, state: Tree) -> None:
        """Take a `state` in place of the pilots."""
        self.likelihoods = list(map(Likelihood.by, self.likelihoods, state["inner"]))
        self.particles, self.draws = list(state["particles"]), state["draws"]
        self.mixture = Mixture(*state["mixture"]) if state["mixture"] else None
        self.conditionals = [Conditional(k, Mixture(*x)) for k, x in state["conditionals"]]
