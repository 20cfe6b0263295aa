"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain on the unconstrained parameters accepts by the ratio of a filter's likelihood estimates. The
estimate at the current point is kept, never refreshed, which makes the target exact.

Warm-up fits the proposals and the number of particles in windows of doubling length. After it
nothing adapts, and each proposal is at random a walk or an independent Student-t draw.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from seqmc._errors import CollapseError
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import stack, unstack
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._kalman import diffuse
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Fitting, Flags
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.evidence import (
    CHAIN_REFUSALS,
    importance_evidence,
    log_joint,
    require_evidence,
    starting_points,
)
from seqmc.inference._parameters.likelihood import (
    FEWEST_PARTICLES,
    Likelihood,
    adapted_to,
    check_inner,
    lag_of,
    new_keys,
)
from seqmc.inference._parameters.measured import choose_filter
from seqmc.inference._parameters.saved import as_saved
from seqmc.inference._parameters.space import Ellipse, ParameterSpace, Points
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._model import StateSpaceModel

#: Paths drawn from each accepted filter, which the draws that repeat it take in turn.
_PATHS = 4
_ACCEPTANCE = 0.2
_CARRIED = ("done", "points", "keys", "lp", "lengths", "tried")


class Chains(Fitting):
    """The Markov chains, which step together."""

    unit = "draw"

    def __init__(self, method: PMMH, problem: Problem, request: Request) -> None:
        self.method, self.problem, self.request = method, problem, request
        self.space, self.rng = ParameterSpace(problem, method._name), request.rng()
        if method.evidence_draws:
            require_evidence(problem.binding, "PMMH")
        self.likelihood = Likelihood(problem, method.inner, request.cores)
        self.length = method.tune + request.chain_draws
        size = 8 * request.chains * request.chain_draws * problem.binding.states.width
        steps = len(problem.series)
        self.history, self.notices = _history.read_history(request.history, steps, size)
        self.likelihood.check_history(self.history)
        self.tuned = not self.likelihood.deterministic and not request.particles_given
        self.lengths = np.ones(request.chains)
        #: Iterations done; warm-up's window of points, and its rates of independent proposals.
        self.done, self.window, self.tried = 0, list[Points](), list[float]()
        self.draws: list[Arrays] = []

    def begin(self) -> None:
        first = self.likelihood.suitable(8 * FEWEST_PARTICLES)
        particles = first if self.tuned else self.request.particles
        particles = 1 if self.likelihood.deterministic else particles
        chains, space = self.request.chains, self.space
        self.points = starting_points(space, self.likelihood, chains, particles, self.rng)
        self.ellipse = Ellipse(self.points.mean(axis=0), np.diag(0.2 + space.discrete))
        self._use(particles)

    def state(self) -> Tree:
        return {
            **{name: getattr(self, name) for name in _CARRIED},
            "particles": self.filters.particles,
            "inner": self.likelihood.method._name,
            "ellipse": [self.ellipse.centre, self.ellipse.root],
            "window": stack(self.window),
            "draws": stack(self.draws),
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, state: Tree) -> None:
        for name in _CARRIED:
            setattr(self, name, state[name])
        self.likelihood = as_saved(self.likelihood, self.method.inner, state)
        self.tuned = not self.likelihood.deterministic and not self.request.particles_given
        self.filters = self.likelihood.batch(self.request.chains, state["particles"])
        self.ellipse, self.rng.bit_generator.state = Ellipse(*state["ellipse"]), state["rng"]
        self.window, self.draws = unstack(state["window"]), unstack(state["draws"])

    def _use(self, particles: int) -> None:
        """Go on with another number of particles. This is valid only during warm-up."""
        self.filters = self.likelihood.batch(len(self.points), particles)
        self.keys = new_keys(len(self.points), self.rng)
        self.lp = log_joint(self.space, self.likelihood, self.filters, self.points, self.keys)

    def _step(self, independent: bool) -> Flags:
        """Make one proposal in every chain, and return which were accepted."""
        rng, count = self.rng, len(self.points)
        lengths = None if independent else self.lengths[:, None]
        points, hastings = self.ellipse.propose(self.points, lengths, rng)
        keys = new_keys(count, rng)
        lp = log_joint(self.space, self.likelihood, self.filters, points, keys)
        with np.errstate(invalid="ignore"):
            taken = -rng.standard_exponential(count) < lp - self.lp + hastings
        self.points = np.where(taken[:, None], points, self.points)
        self.lp, self.keys = np.where(taken, lp, self.lp), np.where(taken, keys, self.keys)
        return np.asarray(taken)

    def _warm_up(self) -> None:
        iteration, window, tune = self.done + 1, self.window, self.method.tune
        independent = iteration > tune // 2 and iteration % 2 == 0
        taken = self._step(independent)
        window.append(self.points)
        if independent:
            self.tried.append(taken.mean())
        else:
            self.lengths *= np.exp((taken - _ACCEPTANCE) / (1 + len(window)) ** 0.6)
        ends = [tune * sixteenths // 16 for sixteenths in (1, 2, 4, 8, 14)]
        if iteration in ends and len(window) >= 20:
            # The first part of a window may still be on its way to the posterior.
            recent = np.concatenate(window[len(window) // 3 :])
            steps = (0.1 * self.lengths.min()) ** 2 * (self.ellipse.root**2).sum(axis=1)
            self.ellipse = Ellipse.fit(recent, floor=steps + 0.1 * self.space.discrete)
            self.lengths[:], self.window = 0.8, []
            if self.tuned:
                rng, length = self.rng, len(self.problem.series)
                values = self.space.values(recent[rng.integers(len(recent), size=48)])[0]
                if iteration == ends[-2] and self.method.inner == "auto":
                    seed, cores = self.request.seed, self.request.cores
                    choice = choose_filter(self.problem, values, seed, cores)
                    self.likelihood = self.likelihood.by(choice.method)
                self._use(self.likelihood.enough_particles(values, FEWEST_PARTICLES, length, rng))

    @cached_property
    def _independent_share(self) -> float:
        """After warm-up, the independent proposal is kept only if it has been of use."""
        return 0.5 if self.tried and np.mean(self.tried) > 0.1 else 0.0

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        while self.done < until:
            if self.done < self.method.tune:
                self._warm_up()
            else:
                taken = self._step(self.rng.random() < self._independent_share)
                self.draws.append(
                    {"points": self.points, "keys": self.keys, "lp": self.lp, "accepted": taken}
                )
            self.done += 1
            if tick:
                tick(self.done)
        return True

    def read(self) -> Findings:
        space, likelihood, method = self.space, self.likelihood, self.method
        steps, particles = len(self.problem.series), self.filters.particles
        rng = copy.deepcopy(self.rng)
        points, keys, lp, accepted = (
            np.ascontiguousarray(each.swapaxes(0, 1)) for each in stack(self.draws).values()
        )
        remedy = f"Use a longer warm-up, sq.PMMH(tune={max(4 * method.tune, 1000)})"
        remedy += "." if likelihood.deterministic else f", or particles={4 * particles}."
        if not np.isfinite(lp).all():
            raise CollapseError(
                f"A chain found no parameters at which its filter survives. {remedy}"
            )

        _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        values, own = space.values(points.reshape(-1, space.size)[first])[0], keys.reshape(-1, 1)
        paths = likelihood.paths(values, own[first], [steps], particles, self.history, _PATHS, rng)
        index = which.reshape(keys.shape), np.arange(keys.shape[1]) % _PATHS
        evidence, warnings = np.full(len(points), np.nan), self.notices + likelihood.warnings
        if count := method.evidence_draws:
            evidence, missed = importance_evidence(
                self.problem, likelihood, points, particles, count, rng
            )
            warnings += missed
        if (rate := accepted.mean(axis=1).min()) < 0.03:
            warnings.append(
                f"A chain accepted only {rate:.1%} of its proposals, so its draws are unreliable. "
                + remedy
            )
        return Findings(
            evidence=likelihood.integrated_evidence if count else "none",
            log_evidence=evidence,
            draw_statistics={"accepted": accepted, "lp": lp},
            kept=_history.kept_steps(self.history, steps),
            paths={name: path[index] for name, path in paths.items()},
            parameters=space.values(points)[0],
            attrs={
                "n_particles": 0 if likelihood.deterministic else particles,
                **likelihood.attrs,
                **diffuse.attrs(self.problem),
                "history": _history.describe(self.history),
            },
            warnings=warnings,
        )


@dataclass(frozen=True, kw_only=True)
class PMMH(Method):
    """Particle marginal Metropolis-Hastings: Markov chains of free parameters and state paths.

    The ``particles`` of `sample` are those of the filter. If they are not given, they are tuned for
    a log-likelihood variance near 1. A linear-Gaussian model has an exact Kalman filter instead.

    Parameters
    ----------
    tune : int, default 1000
        Warm-up iterations, which are discarded.
    inner : str or method object, default "auto"
        Any filter, by name or with its options. The evidence is of that filter's kind.
    evidence_draws : int, default 300
        Further filters per chain that estimate the evidence by importance sampling. With 0 there
        is no evidence, and priors may be improper.
    """

    _name = "pmmh"
    _refusals: ClassVar[Mapping[Feature, str]] = CHAIN_REFUSALS

    tune: int = 1000
    inner: str | FilterMethod = "auto"
    evidence_draws: int = 300

    def __post_init__(self) -> None:
        check_inner(self.inner)
        check_count("tune", self.tune, least=0)
        check_count("evidence_draws", self.evidence_draws, least=0)
        if lag_of(self.inner):
            self._require(Feature.FIXED_LAG)

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        return adapted_to(self.inner, model)

    def _start(self, problem: Problem, request: Request) -> Chains:
        return Chains(self, problem, request)
