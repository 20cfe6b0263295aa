"""The evidence of a dipole model, integrated over its moment scale and its noise scale.

This is importance sampling with estimated likelihoods. Let ``u`` be the logs of the free scales,
relative to their priors' medians. A pilot fits a density ``q`` to their posterior. Each chain then
runs filters at ``K`` stratified draws ``u_k`` from ``q``, and::

    evidence = mean over k of  w_k,        w_k = prior(u_k) likelihood(u_k) / q(u_k)

is unbiased whatever the pilot found, because each filter's likelihood is. Paths are drawn from the
filters in proportion to ``w_k``. A Gibbs step then gives each path scales of its own.

``q`` suits the whole series and not its first steps, so the result has no ``log_predictive``.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special, stats

from seqmc._compat import Result
from seqmc.inference import _faults, _history
from seqmc.inference._dipoles.plan import GridPlan
from seqmc.inference._dipoles.scale_conditionals import SPREADS, Array, redraw
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Problem, bind
from seqmc.inference._result import Findings
from seqmc.inference._run import Run
from seqmc.inference._sampler import Request, choose, run_to_end
from seqmc.models._dipoles.grid import GridDipoles

#: K, and for each scale the generator of a lattice of that many points.
_FILTERS, _LATTICE = 8, {"moment_scale": 1, "noise_scale": 3}
#: A round of the pilot has a filter at each of these moment scales, in sd from the current guess.
_PROBES = np.array([-1.2, -0.4, 0.4, 1.2])
_ROUNDS, _PILOT_DRAWS, _FEWEST_PARTICLES = 3, 32, 100
#: The sd of q over that of the pilot's posterior. Its tails are logistic, so weights are bounded.
_WIDENING = 1.4
#: Draws that are this many of q's sd from its centre show that the pilot has missed.
_MISSED = 2.5


def _run(method: Any, problem: Problem, logs: Arrays, request: Request, title: str) -> Run:
    """Run a filter at each entry of ``logs``."""
    medians: dict[str, float] = problem.model.params  # type: ignore[attr-defined]
    fixed = {name: np.array(value) for name, value in medians.items()} | problem.fixed
    binding, count = bind(problem.program, fixed), len(next(iter(logs.values())))
    # Either history gives whole paths, and keeps no particles but the last.
    history = _history.NONE if isinstance(problem.model, GridDipoles) else _history.History(last=1)
    run: Run = method._start(
        dataclasses.replace(problem, binding=binding, fixed=fixed),
        dataclasses.replace(request, chains=count, history=history),
    )[0]
    scales = {name: medians[name] * np.exp(u) for name, u in logs.items()}
    run.filters.fixed[:] = binding.fixed.join(fixed | scales, (count,))
    run_to_end(run, request, title, lambda _: None)
    return run


def _paths(run: Run, filters: Any, rng: np.random.Generator) -> Arrays:
    """Draw a path (draw, time, ...) from each of the listed filters."""
    weights, counts = run.final_weights(), np.bincount(filters)
    order = np.argsort(np.argsort(filters, kind="stable"))
    if not isinstance(run.plan, GridPlan):
        # Moving dipoles get common labels only if all filters are read together.
        paths = run.plan.paths(run, choose(weights, int(counts.max()), rng), rng)
        within = order - (counts.cumsum() - counts)[filters]
        return {name: values[filters, within] for name, values in paths.items()}
    parts, one = [], copy.copy(run)
    for k in np.flatnonzero(counts):
        one.filters = type(run.filters)(*(table[k : k + 1] for table in run.filters))
        parts.append(run.plan.paths(one, choose(weights[k : k + 1], int(counts[k]), rng), rng))
    return {name: np.concatenate([part[name][0] for part in parts])[order] for name in parts[0]}


def _pilot(
    method: Any, problem: Problem, request: Request, rng: np.random.Generator
) -> dict[str, tuple[float, float]]:
    """Return the rough posterior mean and sd of each ``u``.

    Near a Gaussian posterior, drawing paths at ``u`` and then ``u`` given those paths is a step of
    an autoregression, whose stationary law is that posterior. Its slope is small for the noise,
    but near 1 for the moment scale if the data leave the moments open; so that slope is measured.
    """
    method = dataclasses.replace(method, filtered_draws=0)
    particles = max(request.particles // 4, _FEWEST_PARTICLES)
    found = {name: (0.0, SPREADS[name]) for name in problem.binding.free.shapes}
    filters, y = np.arange(len(_PROBES)).repeat(_PILOT_DRAWS), problem.series.observed["y"]
    for turn in range(_ROUNDS):
        logs = {
            name: mean + (name == "moment_scale") * max(sd, SPREADS[name] / 2) * _PROBES
            for name, (mean, sd) in found.items()
        }
        small = dataclasses.replace(request, particles=particles, seed=int(rng.integers(2**63)))
        run = _run(method, problem, logs, small, f"scales, pilot {turn + 1} of {_ROUNDS}")
        before = {name: u[filters] for name, u in logs.items()}
        for name, after in redraw(problem.model, y, _paths(run, filters, rng), before, rng).items():
            u = before[name]
            slope = float(np.clip(np.polyfit(u, after, 1)[0], 0, 0.9)) if np.ptp(u) else 0.0
            rest = after - slope * u
            sd = min(rest.std() / math.sqrt(1 - slope**2), SPREADS[name])
            # The line is not trusted far beyond the scales that were tried or drawn.
            mean = np.clip(rest.mean() / (1 - slope), after.mean() - 1, after.mean() + 1)
            found[name] = (float(mean), float(sd))
    return found


def _mixed_moments(run: Run, weights: Array) -> tuple[Arrays, Arrays]:
    """Mix the filtered moments of each chain's filters, by weights (chain, filter)."""

    def mix(values: Array) -> Array:
        by_chain = values.reshape(*weights.shape, *values.shape[1:])
        return np.asarray(np.einsum("ck,ck...->c...", weights, by_chain))

    means, variances = run.plan.moments(run.record.means, run.record.variances)
    mixed = {name: mix(values) for name, values in means.items()}
    gaps = {k: means[k] - mixed[k].repeat(weights.shape[1], axis=0) for k in means}
    return mixed, {name: mix(variances[name] + gaps[name] ** 2) for name in means}


def integrate_scales(method: Any, problem: Problem, request: Request) -> Result:
    """Fit a dipole model that has a free scale, by many runs of one of its tuned samplers."""
    model: Any = problem.model
    rng, shape = np.random.default_rng([request.seed, 2]), (request.chains, _FILTERS)
    _history.read_history(request.history, 1, 1)
    pilot = _pilot(method, problem, request, rng)

    logs, log_ratio = {}, np.zeros(math.prod(shape))
    for name, (mean, sd) in pilot.items():
        q = stats.logistic(mean, _WIDENING * sd * math.sqrt(3) / math.pi)
        points = np.arange(_FILTERS) * _LATTICE[name] / _FILTERS + rng.random((shape[0], 1))
        logs[name] = u = q.ppf(points.ravel() % 1)
        log_ratio += stats.norm.logpdf(u, 0, SPREADS[name]) - q.logpdf(u)
    run = _run(method, problem, logs, request, method._name)
    log_weights = (log_ratio + run.log_predictive.sum(axis=1)).reshape(shape)
    weights = special.softmax(log_weights, axis=1)

    first = _FILTERS * np.arange(request.chains)[:, None]
    filters = (first + choose(weights, request.draws, rng)).ravel()
    paths, drawn = _paths(run, filters, rng), {name: u[filters] for name, u in logs.items()}
    plan: Any = run.plan
    # A constraint's own strategy may change the moments' law, and with it the Gibbs step.
    if getattr(plan, "constraints", None) is None:
        drawn = redraw(model, problem.series.observed["y"], paths, drawn, rng)
    filtered = {}
    if count := method.filtered_draws:
        picked = first + choose(weights, count, rng), rng.permutation(count)
        filtered = {name: each[picked] for name, each in plan.filtered_draws(run, rng).items()}

    def by_chain(values: Array) -> Array:
        return values.reshape(request.chains, request.draws, *values.shape[1:])

    heaviest = first[:, 0] + weights.argmax(axis=1)
    statistics = {"ess": run.record.ess, "resampled": run.record.resampled} | plan.statistics(run)
    means, variances = _mixed_moments(run, weights)
    missed = [
        f"The draws of {name!r} lie far from where the pilot run put it, so its posterior is "
        "unreliable and the evidence probably too low. Use more particles."
        for name, (mean, sd) in pilot.items()
        if abs(drawn[name].mean() - mean) > _MISSED * _WIDENING * sd
    ]
    found = Findings(
        evidence=plan.evidence,
        log_predictive=run.log_predictive[heaviest],
        statistics={name: values[heaviest] for name, values in statistics.items()},
        means=means,
        variances=variances,
        kept=np.arange(run.steps),
        paths={name: by_chain(values) for name, values in paths.items()},
        parameters={k: by_chain(model.params[k] * np.exp(u)) for k, u in drawn.items()},
        filtered=filtered,
        attrs={"n_particles": run.particles, "history": "none", "scale_filters": _FILTERS}
        | plan.attrs,
        warnings=plan.warnings + missed,
        remedy="Judge the evidence by its mcse in sq.compare; more particles improve it.",
    )
    # The heaviest filters' steps show a collapse or an outlier, but are not the evidence's terms.
    found.warnings += _faults.unreliable_steps(problem, found)
    found.log_predictive = None
    found.log_evidence = special.logsumexp(log_weights, axis=1) - math.log(_FILTERS)
    return method._finish(problem, found, request)
