"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain on the unconstrained parameters accepts by the ratio of a filter's likelihood estimates. The
estimate at the current point is kept, never refreshed, which makes the target exact.

Warm-up fits the proposals and the number of particles in windows of doubling length. After it
nothing adapts, and each proposal is at random a walk or an independent Student-t draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc._errors import CollapseError, ModelError
from seqmc.inference import _history
from seqmc.inference._checkpoint import stack, unstack
from seqmc.inference._driver import Progress, progress_bar
from seqmc.inference._inner import FEWEST_PARTICLES, Inner, check_inner, new_keys
from seqmc.inference._options import check_count
from seqmc.inference._parameter_space import Ellipse, ParameterSpace, Points, why_improper
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._sampler import Method, ParticleMethod, Request
from seqmc.io._checkpoints import Tree

_CANDIDATES = 64
#: Paths drawn from each accepted filter, which the draws that repeat it take in turn.
_PATHS = 4
_ACCEPTANCE = 0.2
_CARRIED = ("done", "points", "keys", "lp", "lengths", "tried")


def _log_joint(
    space: ParameterSpace, inner: Inner, run: Any, points: Points, keys: Any
) -> NDArray[np.float64]:
    """Return the log prior plus a new filter's log-likelihood at each point."""
    values, log_prior = space.values(points)
    steps = len(inner.problem.series)
    earlier, last = inner.log_likelihoods(run, values, keys, log_prior > -np.inf, steps)
    return np.asarray(log_prior + earlier + last)


def starting_points(
    space: ParameterSpace, inner: Inner, chains: int, particles: int, rng: np.random.Generator
) -> Points:
    """Return for each chain the best of some points from the prior, or near 0 if it is improper."""
    count = chains * _CANDIDATES
    improper = why_improper(space.binding)
    points = rng.uniform(-2, 2, (count, space.size)) if improper else space.draw(count, rng)
    scores = _log_joint(space, inner, inner.filters(count, particles), points, new_keys(count, rng))
    if not (scores > -np.inf).any():
        raise CollapseError(
            f"The filter failed at each of {count} starting values of the parameters. Check the "
            "priors and the data; method='bootstrap' names the step and the variable."
        )
    best = scores.reshape(chains, -1).argmax(axis=1) + _CANDIDATES * np.arange(chains)
    return points[np.where(scores[best] > -np.inf, best, scores.argmax())]


def importance_evidence(
    space: ParameterSpace,
    inner: Inner,
    points: Points,
    particles: int,
    count: int,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """Return an unbiased evidence, as its log, for each chain of points (chain, draw, size).

    It is importance sampling with estimated likelihoods (Tran, Scharth, Pitt and Kohn, 2013), from
    a Student-t fitted to the chain.
    """
    run, estimates = inner.filters(count, particles), []
    for chain in points:
        ellipse = Ellipse.fit(chain, floor=0.1 * space.discrete)
        drawn = ellipse.draw(count, rng)
        joint = _log_joint(space, inner, run, drawn, new_keys(count, rng))
        offered = ellipse.log_density(drawn)
        estimates.append(logsumexp(joint - offered) - np.log(count))
    return np.array(estimates)


class Chains:
    """The current state of all chains, which step together."""

    def __init__(
        self,
        space: ParameterSpace,
        inner: Inner,
        points: Points,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.inner, self.rng, self.points = space, inner, rng, points
        self.ellipse = Ellipse(points.mean(axis=0), np.diag(0.2 + space.discrete))
        self.lengths = np.ones(len(points))
        #: Iterations done; warm-up's window of points, and its rates of independent proposals.
        self.done, self.window, self.tried = 0, list[Points](), list[float]()
        self.draws: list[Arrays] = []
        self.use(particles)

    def state(self) -> Tree:
        """Return all that a checkpoint needs."""
        return {
            **{name: getattr(self, name) for name in _CARRIED},
            "particles": self.run.particles,
            "ellipse": [self.ellipse.centre, self.ellipse.root],
            "window": stack(self.window),
            "draws": stack(self.draws),
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, state: Tree) -> None:
        """Go on from a `state` that has as many particles."""
        for name in _CARRIED:
            setattr(self, name, state[name])
        self.ellipse, self.rng.bit_generator.state = Ellipse(*state["ellipse"]), state["rng"]
        self.window, self.draws = unstack(state["window"]), unstack(state["draws"])

    def use(self, particles: int) -> None:
        """Go on with another number of particles. This is valid only during warm-up."""
        self.run = self.inner.filters(len(self.points), particles)
        self.keys = new_keys(len(self.points), self.rng)
        self.lp = _log_joint(self.space, self.inner, self.run, self.points, self.keys)

    def step(self, independent: bool) -> NDArray[np.bool_]:
        """Make one proposal in every chain, and return which were accepted."""
        rng, count, ellipse = self.rng, len(self.points), self.ellipse
        if independent:
            points = ellipse.draw(count, rng)
            hastings = ellipse.log_density(self.points) - ellipse.log_density(points)
        else:
            points, hastings = (
                self.points + self.lengths[:, None] * ellipse.step(count, rng),
                np.zeros(count),
            )
        keys = new_keys(count, rng)
        lp = _log_joint(self.space, self.inner, self.run, points, keys)
        with np.errstate(invalid="ignore"):
            taken = -rng.standard_exponential(count) < lp - self.lp + hastings
        self.points = np.where(taken[:, None], points, self.points)
        self.lp, self.keys = np.where(taken, lp, self.lp), np.where(taken, keys, self.keys)
        return np.asarray(taken)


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
        The filter: ``"bootstrap"``, ``"guided"``, ``"auxiliary"`` or ``"marginalized"``.
    evidence_draws : int, default 300
        Further filters per chain that estimate the evidence by importance sampling. With 0 there
        is no evidence, and priors may be improper.
    """

    _name = "pmmh"

    tune: int = 1000
    inner: str | ParticleMethod = "auto"
    evidence_draws: int = 300

    def __post_init__(self) -> None:
        check_inner(self.inner)
        check_count("tune", self.tune, least=0)
        check_count("evidence_draws", self.evidence_draws, least=0)

    def _warm_up(self, chains: Chains, tuned: bool) -> None:
        """Do one iteration of the warm-up."""
        iteration, window, rng = chains.done + 1, chains.window, chains.rng
        independent = iteration > self.tune // 2 and iteration % 2 == 0
        taken = chains.step(independent)
        window.append(chains.points)
        if independent:
            chains.tried.append(taken.mean())
        else:
            chains.lengths *= np.exp((taken - _ACCEPTANCE) / (1 + len(window)) ** 0.6)
        ends = [self.tune * sixteenths // 16 for sixteenths in (1, 2, 4, 8, 14)]
        if iteration in ends and len(window) >= 20:
            # The first part of a window may still be on its way to the posterior.
            recent = np.concatenate(window[len(window) // 3 :])
            steps = (0.1 * chains.lengths.min()) ** 2 * (chains.ellipse.root**2).sum(axis=1)
            chains.ellipse = Ellipse.fit(recent, floor=steps + 0.1 * chains.space.discrete)
            chains.lengths[:], chains.window = 0.8, []
            if tuned:
                values = chains.space.values(recent[rng.integers(len(recent), size=48)])[0]
                length = len(chains.inner.problem.series)
                chains.use(chains.inner.enough_particles(values, FEWEST_PARTICLES, length, rng))

    def _iterate(self, chains: Chains, draws: int, tuned: bool, tick: Progress) -> None:
        while chains.done < self.tune:
            self._warm_up(chains, tuned)
            chains.done += 1
            tick(chains.done)
        # The independent proposal is kept only if it has been of use.
        share = 0.5 if chains.tried and np.mean(chains.tried) > 0.1 else 0.0
        while chains.done < self.tune + draws:
            taken = chains.step(chains.rng.random() < share)
            chains.draws.append(
                {"points": chains.points, "keys": chains.keys, "lp": chains.lp, "accepted": taken}
            )
            chains.done += 1
            tick(chains.done)

    def _find(self, problem: Problem, request: Request) -> Findings:
        space, steps = ParameterSpace(problem, self._name), len(problem.series)
        if self.evidence_draws and (reason := why_improper(problem.binding)):
            raise ModelError(f"{reason}; or do without an evidence: sq.PMMH(evidence_draws=0).")
        inner, rng = Inner(problem, self.inner, request.cores), request.rng()
        draws, count = request.chain_draws, request.chains
        size = 8 * count * draws * problem.binding.states.width
        history, notices = _history.read_history(request.history, steps, size)
        tuned = not inner.exact and not request.particles_given
        particles = 1 if inner.exact else 8 * FEWEST_PARTICLES if tuned else request.particles
        bar = progress_bar(request.progressbar, self.tune + draws, self._name, "draw")
        with inner.threads(), bar as progress:
            if saved := request.checkpoint.saved(self._name):
                chains = Chains(space, inner, saved["points"], saved["particles"], rng)
                chains.restore(saved)
            else:
                start = starting_points(space, inner, count, particles, rng)
                chains = Chains(space, inner, start, particles, rng)
            with request.checkpoint.keeping(self._name, chains.state, progress) as tick:
                self._iterate(chains, draws, tuned, tick)
            points, keys, lp, accepted = (
                np.ascontiguousarray(each.swapaxes(0, 1)) for each in stack(chains.draws).values()
            )
            if not np.isfinite(lp).all():
                raise CollapseError(
                    "A chain found no parameters at which its filter survives. Use "
                    "more particles or a longer warm-up."
                )

            particles, parameters = chains.run.particles, space.values(points)[0]
            _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
            values = space.values(points.reshape(-1, space.size)[first])[0]
            paths = inner.replay(
                values, keys.reshape(-1, 1)[first], [steps], particles, history, _PATHS, rng
            )
            index = which.reshape(keys.shape), np.arange(draws) % _PATHS
            evidence = np.full(count, np.nan)
            if self.evidence_draws:
                evidence = importance_evidence(
                    space, inner, points, particles, self.evidence_draws, rng
                )
        if (rate := accepted.mean(axis=1).min()) < 0.03:
            notices.append(
                f"A chain accepted only {rate:.1%} of its proposals, so its draws are unreliable. "
                "Use more particles or a longer warm-up."
            )
        return Findings(
            evidence="unbiased" if self.evidence_draws else "none",
            log_evidence=evidence,
            draw_statistics={"accepted": accepted, "lp": lp},
            kept=_history.kept_steps(history, steps),
            paths={name: path[index] for name, path in paths.items()},
            parameters=parameters,
            attrs={
                "n_particles": 0 if inner.exact else particles,
                "inner": "kalman" if inner.exact else inner.method._name,
                "history": _history.describe(history),
            },
            warnings=notices,
        )
