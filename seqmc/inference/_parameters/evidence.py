"""What Markov chains of parameters need around them: starting points, and an evidence."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp

from seqmc._errors import CollapseError, ModelError
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.fitting import Batch, Floats, Keys
from seqmc.inference._parameters.likelihood import Likelihood, new_keys
from seqmc.inference._parameters.space import ParameterSpace, Points, why_improper
from seqmc.inference._parameters.tempered.estimator import TemperedEvidence
from seqmc.inference._parameters.tempered.mixture import fit_mixture

_CANDIDATES = 64
#: The most draws that show the proposal where the chains went, and the share that they may miss.
_HINTS, _MISSED = 2000, 0.1
_NO_FILTER = "a Markov chain needs the whole series, since it targets only the final posterior"
CHAIN_REFUSALS: dict[Feature, str] = {
    Feature.STREAM: f"{_NO_FILTER}. Use sq.sample, or method='smc2'",
    Feature.FIXED_LAG: f"{_NO_FILTER}. Use method='smc2'",
    Feature.INNER: "a Markov chain gives no likelihood step by step. Use a filter",
    Feature.STORE: NO_PARTICLES,
}


def require_evidence(binding: Binding, method: str) -> None:
    """Refuse priors under which there is no evidence, naming the method's way to do without."""
    if reason := why_improper(binding):
        raise ModelError(f"{reason}; or do without an evidence: sq.{method}(evidence_draws=0).")


def log_joint(
    space: ParameterSpace, likelihood: Likelihood, batch: Batch, points: Points, keys: Keys
) -> Floats:
    """Return the log prior plus a new filter's log-likelihood at each point."""
    values, log_prior = space.values(points)
    steps = len(likelihood.problem.series)
    earlier, last = likelihood.terms(batch, values, keys, log_prior > -np.inf, steps)
    return log_prior + earlier + last


def starting_points(
    space: ParameterSpace,
    likelihood: Likelihood,
    chains: int,
    particles: int,
    rng: np.random.Generator,
) -> Points:
    """Return for each chain the best of some points from the prior, or near 0 if it is improper."""
    count = chains * _CANDIDATES
    improper = why_improper(space.binding)
    points = rng.uniform(-2, 2, (count, space.size)) if improper else space.draw(count, rng)
    batch = likelihood.batch(count, particles)
    scores = log_joint(space, likelihood, batch, points, new_keys(count, rng))
    if not (scores > -np.inf).any():
        raise CollapseError(
            f"The filter failed at each of {count} starting values of the parameters. Check the "
            "priors and the data; method='bootstrap' names the step and the variable."
        )
    best = scores.reshape(chains, -1).argmax(axis=1) + _CANDIDATES * np.arange(chains)
    return points[np.where(scores[best] > -np.inf, best, scores.argmax())]


def importance_evidence(
    problem: Problem,
    likelihood: Likelihood,
    points: Points,
    particles: int,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, list[str]]:
    """Return an unbiased log evidence for each chain of points (chain, draw, size), and warnings.

    Each is from ``count`` filters or a few more. A chain seldom leaves the mode in which it starts,
    so the proposal covers both the chains' points and what tempering from the prior finds.
    """
    seed, visited = int(rng.integers(2**63)), np.concatenate(points)
    estimator = TemperedEvidence(
        problem, likelihood.method, seed, particles=particles, most=max(4 * count, 32)
    )
    estimator.tune(likelihood.cores, visited[:: 1 + len(visited) // _HINTS])
    each = math.ceil(count / estimator.size)
    logs = estimator.estimate(np.arange(len(points) * each), likelihood.cores)
    evidence = logsumexp(logs.reshape(-1, each), axis=1) - np.log(each)

    drawn, _, weights = map(
        np.concatenate, zip(*map(estimator.weighted, range(len(logs))), strict=True)
    )
    shape = fit_mixture(visited, np.zeros(len(visited)), estimator.space.discrete, rng)
    beyond = shape.log_density(drawn) < shape.log_density(visited).min() - 1
    missed = np.exp(weights[beyond] - logsumexp(weights)).sum()
    return evidence, [
        f"About {missed:.0%} of the posterior lies where no chain went, as in another mode. The "
        "evidence includes that part, but the draws do not. Use method='tempered'."
    ] * bool(missed > _MISSED)
