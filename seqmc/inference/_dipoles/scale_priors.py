"""The declared prior of a dipole model's scales, as the integration over them needs it.

``u`` is the log of a scale relative to ``origin``. Given whole paths, the likelihood of ``u`` is
``exp(-n u - S exp(-2 u) / 2)``, with ``n`` and ``S`` from `scale_conditionals`.

Independent log-normal priors are used as they are. Any other proper prior is replaced by a large
weighted sample of the free parameters, so it may be hierarchical or discrete, and the scales may be
functions of other parameters. The weights are exact, which leaves the evidence unbiased.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from seqmc._errors import ModelError
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._dipoles.batch import Indices, are_scales, scales_at
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Ellipse, ParameterSpace
from seqmc.models._dipoles.base import SCALES

#: The filters of a chain, and for each scale the generator of a lattice of that many points.
FILTERS, _LATTICE = 8, {"moment_scale": 1, "noise_scale": 3}
#: The sd of the proposal over that of the pilot's posterior.
WIDENING = 1.4
#: Where a density is tabulated, in standard deviations from its mode. The right tail is longer.
_GRID = np.linspace(-7, 13, 400)
#: The size of the sample, and how often it is drawn nearer to the posterior, from its best points.
_SAMPLE, _ADAPTATIONS, _BEST = 2**15, 8, 500
#: The share of proposals that come from the prior, which bounds the weights.
_DEFENCE = 0.02

#: The mean and sd of each free ``u``.
Guess = dict[str, tuple[float, float]]
#: Each free scale's ``n`` and ``S`` (draw,), with ``S`` in the scale's own unit.
Squares = Mapping[str, tuple[Floats, Floats]]


class Drawn(NamedTuple):
    """Draws of the free parameters, and the ``u`` that they give."""

    parameters: Arrays
    logs: Arrays


def _logistic(mean: float, sd: float) -> stats.rv_continuous:
    return stats.logistic(mean, WIDENING * sd * math.sqrt(3) / math.pi)


class ScalePrior(ABC):
    """The prior of the scales that are not fixed."""

    #: Both scales at ``u = 0``.
    origin: dict[str, float]
    #: Where a pilot starts.
    guess: Guess

    @abstractmethod
    def propose(self, guess: Guess, chains: int, rng: np.random.Generator) -> tuple[Drawn, Floats]:
        """Draw `FILTERS` stratified points for each chain, with the log of prior over proposal."""

    @abstractmethod
    def redraw(self, squares: Squares, count: int, rng: np.random.Generator) -> Drawn:
        """Draw the parameters given each of ``count`` paths."""

    def approach(self, squares: Squares, rng: np.random.Generator) -> None:  # noqa: B027
        """Prepare for `redraw` given paths like these."""


class LogNormals(ScalePrior):
    """Independent log-normal priors, whose medians are the origin."""

    def __init__(self, origin: dict[str, float], spreads: dict[str, float]) -> None:
        self.origin, self.guess = origin, {name: (0.0, sd) for name, sd in spreads.items()}

    def _drawn(self, logs: Arrays) -> Drawn:
        return Drawn({name: self.origin[name] * np.exp(u) for name, u in logs.items()}, logs)

    def propose(self, guess: Guess, chains: int, rng: np.random.Generator) -> tuple[Drawn, Floats]:
        logs, log_ratio = {}, np.zeros(chains * FILTERS)
        for name, moments in guess.items():
            proposal = _logistic(*moments)
            points = np.arange(FILTERS) * _LATTICE[name] / FILTERS + rng.random((chains, 1))
            logs[name] = u = proposal.ppf(points.ravel() % 1)
            log_ratio += stats.norm.logpdf(u, *self.guess[name]) - proposal.logpdf(u)
        return self._drawn(logs), log_ratio

    def redraw(self, squares: Squares, count: int, rng: np.random.Generator) -> Drawn:
        logs = {
            name: _invert(n, total / self.origin[name] ** 2, self.guess[name][1], rng)
            for name, (n, total) in squares.items()
        }
        return self._drawn(logs)


def _invert(count: Floats, squares: Floats, spread: float, rng: np.random.Generator) -> Floats:
    """Invert the distribution function of ``u``, which is tabulated around its mode."""
    mode = 0.5 * np.log((squares + 1) / (count + 1))
    for _ in range(50):
        pull = squares * np.exp(-2 * mode)
        curvature = spread**-2 + 2 * pull
        mode += np.clip((pull - count - mode / spread**2) / curvature, -1, 1)
    u = mode[:, None] + _GRID / np.sqrt(curvature)[:, None]
    density = -0.5 * (u / spread) ** 2 - count[:, None] * u - squares[:, None] * np.exp(-2 * u) / 2
    cell = _cells(density, rng)
    offset = _GRID[cell] + (_GRID[1] - _GRID[0]) * (rng.random(len(u)) - 0.5)
    return np.asarray(mode + offset / np.sqrt(curvature))


def _cells(log_mass: Floats, rng: np.random.Generator) -> Indices:
    """Draw a column from each row."""
    edges = np.exp(log_mass - log_mass.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.asarray((edges < rng.random((len(edges), 1)) * edges[:, -1:]).sum(axis=1))


class Sampled(ScalePrior):
    """Any prior, as a weighted sample that is dense where the posterior is."""

    def __init__(
        self, problem: Problem, typical: dict[str, float], rng: np.random.Generator
    ) -> None:
        self.space, self.problem = ParameterSpace(problem, "auto"), problem
        self.space.require_proper()
        self.origin = dict(typical)
        self._take(self.space.draw(_SAMPLE, rng), None)
        if len(self.points) < 0.99 * _SAMPLE:
            raise ModelError(
                f"{1 - len(self.points) / _SAMPLE:.0%} of the draws from priors() have a "
                "moment_scale or noise_scale that is not positive. Give priors on positive values, "
                "such as pm.LogNormal or pm.HalfNormal."
            )
        self.moments: Guess = {}
        self.guess = {}
        for name, u in self.logs.items():
            if np.ptp(u):
                self.moments[name] = float(u.mean()), float(u.std())
                # A vague prior says less about where to start than the data do.
                start = float(np.clip(0, *np.quantile(u, [0.05, 0.95])))
                self.guess[name] = start, min(float(u.std()), 1.0)
        for name in self.logs.keys() - self.guess.keys():
            self.origin[name] *= math.exp(self.logs[name][0])
            self.logs[name][:] = 0

    def _take(self, points: Floats, near: Ellipse | None) -> None:
        """Keep points from the prior, or from it and ``near`` in equal numbers."""
        values, log_prior = self.space.values(points)
        scales = scales_at(self.problem.program, self.problem.fixed | values, len(points))
        log_weights = np.full(len(points), -math.log(len(points)))
        if near is not None:
            log_weights += math.log(2) - np.logaddexp(0, near.log_density(points) - log_prior)
        valid = are_scales(scales) & (log_weights > -np.inf)
        self.points, self.log_weights = points[valid], log_weights[valid]
        self.values = {name: value[valid] for name, value in values.items()}
        self.logs = {k: np.log(scales[valid, i] / self.origin[k]) for i, k in enumerate(SCALES)}

    def _focus(self, guess: Guess, rng: np.random.Generator) -> None:
        """Draw the sample again, until it is dense under a Gaussian likelihood of ``u``."""
        for _ in range(_ADAPTATIONS):
            terms = (stats.norm.logpdf(self.logs[name], *each) for name, each in guess.items())
            log_mass = self.log_weights + sum(terms)
            ceiling = np.sort(log_mass)[-_BEST]
            dense = ceiling > log_mass.max() - 3
            weights = special.softmax(np.minimum(log_mass, ceiling))
            near = Ellipse.fit(self.points, weights, 0.1 * self.space.discrete)
            halves = self.space.draw(_SAMPLE // 2, rng), near.draw(_SAMPLE // 2, rng)
            self._take(np.concatenate(halves), near)
            if dense:
                return

    def approach(self, squares: Squares, rng: np.random.Generator) -> None:
        guess = {}
        for name, (n, total) in squares.items():
            if (seen := n > 0).any():
                modes = 0.5 * np.log(total[seen] / n[seen]) - math.log(self.origin[name])
                guess[name] = modes.mean(), math.sqrt(modes.var() + np.mean(1 / n[seen]))
        self._focus(guess, rng)

    def _drawn(self, picked: Indices) -> Drawn:
        values = {name: value[picked] for name, value in self.values.items()}
        return Drawn(values, {name: self.logs[name][picked] for name in self.guess})

    def propose(self, guess: Guess, chains: int, rng: np.random.Generator) -> tuple[Drawn, Floats]:
        self._focus({name: (mean, WIDENING * sd) for name, (mean, sd) in guess.items()}, rng)
        # The guess is of the posterior, so the prior is divided out, as far as its moments tell.
        tilted = self.log_weights.copy()
        for name, moments in guess.items():
            u = self.logs[name]
            tilted += _logistic(*moments).logpdf(u) - _logistic(*self.moments[name]).logpdf(u)
        chance = (1 - _DEFENCE) * special.softmax(tilted)
        chance += _DEFENCE * special.softmax(self.log_weights)
        order = np.argsort(self.logs[next(iter(guess), SCALES[0])])
        edges = chance[order].cumsum()
        points = (np.arange(FILTERS) + 1 - rng.random((chains, 1))) / FILTERS
        picked = order[np.searchsorted(edges, points.ravel() * edges[-1])]
        return self._drawn(picked), self.log_weights[picked] - np.log(chance[picked])

    def redraw(self, squares: Squares, count: int, rng: np.random.Generator) -> Drawn:
        factors, terms = [np.ones(count)], [self.log_weights]
        for name, (n, total) in squares.items():
            u = np.maximum(self.logs[name], -100)
            factors += [n, total / self.origin[name] ** 2]
            terms += [-u, -0.5 * np.exp(-2 * u)]
        parts, table = np.array_split(np.column_stack(factors), -(-count // 32)), np.array(terms)
        return self._drawn(np.concatenate([_cells(part @ table, rng) for part in parts]))


def read_prior(problem: Problem, typical: dict[str, float], rng: np.random.Generator) -> ScalePrior:
    """Read the prior of the scales from a program. ``typical`` are values that suit the data."""
    priors, free = problem.program.priors, problem.binding.free.shapes
    if not {*free} <= {*SCALES} <= priors.random.keys() or any(
        priors.random[name].family != "lognormal" or priors.parents(name) for name in free
    ):
        return Sampled(problem, typical, rng)
    origin, spreads = {k: float(problem.fixed[k]) for k in SCALES if k not in free}, {}
    for name in free:
        node, lowering = priors.random[name].tensor.owner, priors.lowering({})
        mu, sigma = (lowering[each].item() for each in node.op.dist_params(node))
        if not isinstance(mu, float | int) or not isinstance(sigma, float | int):
            return Sampled(problem, typical, rng)
        origin[name], spreads[name] = math.exp(mu), float(sigma)
    return LogNormals(origin, spreads)
