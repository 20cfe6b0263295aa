"""The evidence of a dipole model, integrated over its moment scale and its noise scale.

This is importance sampling with estimated likelihoods. Let ``u`` be the logs of the free scales. A
pilot fits a density ``q`` to their posterior. Each chain then runs filters at ``K`` stratified
draws ``u_k`` from ``q``, and::

    evidence = mean over k of  w_k,        w_k = prior(u_k) likelihood(u_k) / q(u_k)

is unbiased whatever the pilot found, because each filter's likelihood is. Paths are drawn from the
filters in proportion to ``w_k``. A Gibbs step then gives each path parameters of its own.

``q`` suits the whole series and not its first steps, so the result has no ``log_predictive``.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from seqmc._errors import Doubt, ModelError
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import stack
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.seeds import chain_keys
from seqmc.inference._base.weighted import choose, mix
from seqmc.inference._dipoles.batch import DipoleBatch, Indices
from seqmc.inference._dipoles.scale_conditionals import moment_squares, noise_squares
from seqmc.inference._dipoles.scale_priors import FILTERS, WIDENING, Guess, Squares, read_prior
from seqmc.inference._loop import faults
from seqmc.inference._loop.run import Run
from seqmc.inference._method.driver import complete
from seqmc.inference._method.fitting import Fitting, Floats, SoFar
from seqmc.inference._method.particles import ParticleMethod, read_run
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.likelihood import Likelihood
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.base import DipoleModel

#: A round of the pilot has a filter at each of these moment scales, in sd from the current guess.
_PROBES = np.array([-1.2, -0.4, 0.4, 1.2])
_ROUNDS, _PILOT_DRAWS, _FEWEST_PARTICLES = 3, 32, 100
#: Draws that are this many of q's sd from its centre show that the pilot has missed.
_MISSED = 2.5
#: The least sd of a guess. Under a discrete prior all of the pilot's draws may be equal.
NARROWEST = 1e-4


@dataclass(frozen=True, kw_only=True)
class ScaleSampler(ParticleMethod):
    """What the integration asks of a tuned sampler."""

    #: A history under which it keeps whole paths, and no particles but the last.
    _least_history: ClassVar[_history.History]

    def _paths(self, run: Run, filters: Indices, rng: np.random.Generator) -> Arrays:
        """Draw a path (draw, time, ...) from each of the listed filters."""
        raise NotImplementedError

    def _lead_fields(self, model: DipoleModel, paths: Arrays) -> tuple[Indices, Floats]:
        """Return each dipole's row (draw, time, dipole) in a table of lead fields, and that."""
        raise NotImplementedError

    def _filtered(self, run: Run, rng: np.random.Generator) -> Arrays:
        """Return its ``filtered_draws`` (filter, draw, time, ...), if it keeps any."""
        raise NotImplementedError

    def _keeps_to_model(self, run: Run) -> bool:
        """Tell whether the moments have the model's law, on which the Gibbs step relies."""
        return True


class Filters(Fitting):
    """A filter at each of some scales, as the driver sees them."""

    def __init__(
        self, likelihood: Likelihood, scales: Arrays, count: int, request: Request
    ) -> None:
        self.problem, self.length = likelihood.problem, len(likelihood.problem.series)
        self.request = dataclasses.replace(request, chains=count, draws=1)
        batch = likelihood.batch(count, request.particles, request.history)
        assert isinstance(batch, DipoleBatch)
        self.batch = batch
        likelihood.start(batch, scales, chain_keys(request.seed, count))

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        return self.batch.advance_all(until, tick)

    def state(self) -> Tree:
        return self.batch.state()

    def restore(self, state: Tree) -> None:
        self.batch.restore(state)

    def read(self) -> Findings:
        return read_run(self.batch.run, self.request)

    def failure(self, so_far: SoFar) -> Exception:
        return faults.failure(self.batch.run, so_far)


class Integration:
    """The prior of a problem's scales, and what filters and their paths say of them."""

    def __init__(
        self, method: ScaleSampler, model: DipoleModel, problem: Problem, request: Request
    ) -> None:
        self.method, self.model = method, model
        self.request = dataclasses.replace(request, history=method._least_history)
        self.rng = np.random.default_rng([request.seed, 2])
        self.prior = read_prior(problem, model.params, self.rng)
        # The likelihood depends on the parameters through the two scales alone.
        series = dataclasses.replace(problem.series, inputs={})
        self.problem = Problem(model, bind(model._program({}), {}), series, {})

    def run(
        self, method: ScaleSampler, logs: Arrays, count: int, request: Request, title: str
    ) -> Filters:
        """Run a filter at each entry of ``logs``."""
        scales = {k: at * np.exp(logs.get(k, 0.0)) for k, at in self.prior.origin.items()}
        filters = Filters(Likelihood(self.problem, method, request.cores), scales, count, request)
        complete(filters, request, title, lambda _: None)
        return filters

    def squares(self, paths: Arrays, logs: Arrays) -> Squares:
        """Return what paths say of each free scale, given the ``logs`` that they were drawn at."""
        found, y = {}, self.problem.series.observed["y"]
        for name, u in logs.items():
            if name == "noise_scale":
                found[name] = noise_squares(self.model, y, paths, self.method._lead_fields)
            else:
                scale = self.prior.origin[name] * np.exp(u)
                found[name] = moment_squares(self.model, paths, scale, self.rng)
        return found

    def pilot(self) -> Guess:
        """Return the rough posterior mean and sd of each ``u``.

        Near a Gaussian posterior, drawing paths at ``u`` and then ``u`` given those paths is a step
        of an autoregression, whose stationary law is that posterior. Its slope is small for the
        noise, but near 1 for the moment scale if the data leave the moments open, so is measured.
        """
        method = dataclasses.replace(self.method, filtered_draws=0)  # type: ignore[call-arg]
        particles, rng = max(self.request.particles // 4, _FEWEST_PARTICLES), self.rng
        found, spreads = dict(self.prior.guess), {k: v[1] for k, v in self.prior.guess.items()}
        which = np.arange(len(_PROBES)).repeat(_PILOT_DRAWS)
        for turn in range(_ROUNDS if found else 0):
            logs = {
                name: mean + (name == "moment_scale") * max(sd, spreads[name] / 2) * _PROBES
                for name, (mean, sd) in found.items()
            }
            seed, title = int(rng.integers(2**63)), f"scales, pilot {turn + 1} of {_ROUNDS}"
            small = dataclasses.replace(self.request, particles=particles, seed=seed)
            run = self.run(method, logs, len(_PROBES), small, title).batch.run
            before = {name: u[which] for name, u in logs.items()}
            squares = self.squares(method._paths(run, which, rng), before)
            self.prior.approach(squares, rng)
            for name, after in self.prior.redraw(squares, len(which), rng).logs.items():
                u = before[name]
                slope = float(np.clip(np.polyfit(u, after, 1)[0], 0, 0.9)) if np.ptp(u) else 0.0
                rest = after - slope * u
                sd = min(rest.std() / math.sqrt(1 - slope**2), spreads[name])
                # The line is not trusted far beyond the scales that were tried or drawn.
                mean = np.clip(rest.mean() / (1 - slope), after.mean() - 1, after.mean() + 1)
                found[name] = (float(mean), max(float(sd), NARROWEST))
        return found


def _mixed_moments(each: Findings, weights: Floats) -> tuple[Arrays, Arrays]:
    """Mix the filtered moments of each chain's filters, by weights (chain, filter)."""
    chains = []
    for chain, own in enumerate(weights):
        rows = np.s_[chain * FILTERS : (chain + 1) * FILTERS]
        moments = ({k: v[rows] for k, v in part.items()} for part in (each.means, each.variances))
        chains.append(mix(own, *moments))
    return stack([means for means, _ in chains]), stack([variances for _, variances in chains])


def integrate_scales(
    method: ScaleSampler, model: DipoleModel, problem: Problem, request: Request
) -> Findings:
    """Fit a problem with free parameters, by many runs of the kernels that implement ``model``."""
    _history.read_history(request.history, 1, 1)
    if getattr(request.history, "store", None):
        raise ModelError(
            "A fit over free scales mixes many filters, so it has no one history of particles to "
            "store. Leave out history=, or fix the scales with params=model.params."
        )
    work = Integration(method, model, problem, request)
    rng, chains, guess = work.rng, request.chains, work.pilot()
    proposed, log_ratio = work.prior.propose(guess, chains, rng)
    filters = work.run(method, proposed.logs, chains * FILTERS, work.request, method._name)
    run, each, terms = filters.batch.run, filters.read(), filters.batch.log_predictive
    log_weights = (log_ratio + terms.sum(axis=1)).reshape(chains, FILTERS)
    weights = special.softmax(log_weights, axis=1)

    first = FILTERS * np.arange(chains)[:, None]
    which = (first + choose(weights, request.draws, rng)).ravel()
    paths = method._paths(run, which, rng)
    parameters, logs = ({name: values[which] for name, values in part.items()} for part in proposed)
    if method._keeps_to_model(run):
        parameters, logs = work.prior.redraw(work.squares(paths, logs), len(which), rng)
    filtered = {}
    if count := method.filtered_draws:  # type: ignore[attr-defined]
        picked = first + choose(weights, count, rng), rng.permutation(count)
        filtered = {name: values[picked] for name, values in method._filtered(run, rng).items()}

    def by_chain(arrays: Arrays) -> Arrays:
        return {k: v.reshape(chains, request.draws, *v.shape[1:]) for k, v in arrays.items()}

    heaviest = first[:, 0] + weights.argmax(axis=1)
    means, variances = _mixed_moments(each, weights)
    missed = [
        f"The draws of {name!r} lie far from where the pilot run put it, so its posterior is "
        "unreliable and the evidence probably too low. Use more particles."
        for name, (mean, sd) in guess.items()
        if abs(logs[name].mean() - mean) > _MISSED * WIDENING * sd
    ]
    found = Findings(
        evidence=each.evidence,
        log_predictive=terms[heaviest],
        statistics={name: values[heaviest] for name, values in each.statistics.items()},
        means=means,
        variances=variances,
        kept=np.arange(len(problem.series)),
        paths=by_chain(paths),
        parameters=by_chain(parameters),
        filtered=filtered,
        attrs=each.attrs | {"history": "none", "scale_filters": FILTERS},
        warnings=[*each.warnings, *map(Doubt, missed)],
        remedy="Judge the evidence by its mcse in sq.compare; more particles improve it.",
    )
    # The heaviest filters' steps show a collapse or an outlier, but are not the evidence's terms.
    found.warnings += faults.unreliable_steps(problem, found)
    found.log_predictive = None
    found.log_evidence = special.logsumexp(log_weights, axis=1) - math.log(FILTERS)
    return found
