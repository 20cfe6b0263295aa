"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): particles of parameters, each with a filter.

At each step every inner filter estimates ``p(y_t | earlier data, theta)``, which weighs its
parameters. When the effective sample size has fallen far enough, they are resampled and moved by
particle marginal Metropolis-Hastings, which runs a new filter from the start. Because the inner
estimates are unbiased, the target is exact for any number of inner particles.

An observation that would collapse the weights at once enters by powers ``0 < beta <= 1`` of its
estimate, with a move after each.

The number of inner particles comes from a small pilot run and is then fixed. Changing it on the way
would need importance weights that are noisiest just when it is needed.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc.inference import _faults, _frame, _history
from seqmc.inference._checkpoint import stack, unstack
from seqmc.inference._driver import progress_bar
from seqmc.inference._inner import FEWEST_PARTICLES, MOST_PARTICLES, Inner, check_inner, new_keys
from seqmc.inference._options import check_between, check_count
from seqmc.inference._parameter_space import Ellipse, ParameterSpace
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._run import Run
from seqmc.inference._sampler import Method, ParticleMethod, Request, choose
from seqmc.io._checkpoints import Tree

_PILOT = 96
#: Moves go on until this share of the particles has moved, but for no more sweeps than this.
_MOVED, _MOST_SWEEPS = 0.8, 12
#: Tempering starts when a whole observation would leave less than this part of the threshold.
_TOO_FEW = 0.6
_CARRIED = (
    *("steps", "invalid", "points", "log_prior", "log_weights"),
    *("earlier", "newest", "keys", "ends"),
)


def _ess(log_weights: NDArray[np.float64]) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def _copy_filters(target: Run, rows: Any, source: Run, picked: Any, t: int) -> None:
    for name in ("step", "fixed", "particles", "log_weights", "log_total"):
        getattr(target.filters, name)[rows] = getattr(source.filters, name)[picked]
    for name in ("resampled", "means", "variances"):
        getattr(target.record, name)[rows, t] = getattr(source.record, name)[picked, t]


def _lost_weight(problem: Problem, found: Findings) -> list[str]:
    invalid = found.diagnostics["invalid"].max()
    if invalid <= 0.01:
        return []
    return [
        f"About {min(invalid, 1):.0%} of the parameters' weight was lost where a draw or "
        "log-density was NaN, which lowers the evidence. Check that the priors allow only "
        "valid values; method='bootstrap' names the variable."
    ]


class Population:
    """One chain: weighted parameters with their filters, after ``steps`` steps."""

    def __init__(
        self,
        method: SMC2,
        space: ParameterSpace,
        inner: Inner,
        size: int,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self.method, self.space, self.inner, self.rng = method, space, inner, rng
        self.size, self.steps, self.invalid = size, 0, 0.0
        self.run, self.spare = (inner.filters(size, particles) for _ in range(2))
        self.points = space.draw(size, rng)
        self.log_weights = np.full(size, -np.log(size))
        #: Each filter's log-likelihood before the newest step, and of that step.
        self.earlier, self.newest = np.zeros(size), np.zeros(size)
        #: A filter used ``keys[:, i]`` until it had done ``ends[i]`` steps, and then the last key.
        self.keys = new_keys(size, rng)[:, None]
        self.ends: list[int] = []
        self.rows: list[dict[str, Any]] = []
        self.values, self.log_prior = space.values(self.points)
        inner.start(self.run, self.values, self.keys[:, 0])

    def state(self) -> Tree:
        """Return all that a checkpoint needs."""
        own = {name: getattr(self, name) for name in _CARRIED}
        rng = self.rng.bit_generator.state
        return own | {"rows": stack(self.rows), "filters": self.run.state(), "rng": rng}

    def restore(self, state: Tree) -> None:
        """Go on from a `state`."""
        for name in _CARRIED:
            setattr(self, name, state[name])
        self.rows, self.values = unstack(state["rows"]), self.space.values(self.points)[0]
        self.rng.bit_generator.state = state["rng"]
        self.run.restore(state["filters"])

    def step(self) -> bool:
        """Take in one observation. Return False if no parameters can explain it."""
        t, run, threshold = self.steps, self.run, self.method.ess_threshold * self.size
        self.inner.advance(run, t + 1)
        alive = run.statuses == _frame.DONE
        if not alive.any():
            return False
        self.invalid += np.exp(self.log_weights[run.statuses == _frame.INVALID]).sum()
        self.earlier = self.earlier + self.newest
        self.newest = np.where(alive, run.log_predictive[:, t], -np.inf)
        row: dict[str, Any] = {
            "log_predictive": 0.0,
            "resampled": False,
            "acceptance": np.nan,
            "stages": 0,
        }
        beta = 0.0
        while beta < 1:
            power = self._next_power(1 - beta, threshold)
            beta = 1.0 if power == 1 - beta else beta + power
            self.log_weights = self.log_weights + power * self.newest
            total = logsumexp(self.log_weights)
            self.log_weights -= total
            row["log_predictive"] += total
            row["ess"], row["stages"] = _ess(self.log_weights), row["stages"] + 1
            if beta == 1:
                row["means"], row["variances"] = self._moments(t)
            if beta < 1 or row["ess"] < threshold:
                row["acceptance"], row["resampled"] = self._resample_and_move(t, beta), True
        self.rows.append(row)
        self.steps += 1
        return True

    def _next_power(self, left: float, threshold: float) -> float:
        def ess(power: float) -> float:
            return _ess(self.log_weights + power * self.newest)

        # No power, however small, brings back a particle whose likelihood is zero.
        target = _TOO_FEW * min(threshold, ess(1e-300))
        if not self.method.tempering or ess(left) >= target:
            return left
        low, high = -700.0, np.log(left)
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if ess(np.exp(middle)) >= target else (low, middle)
        return float(np.exp(low))

    def _moments(self, t: int) -> tuple[Arrays, Arrays]:
        weights, record = np.exp(self.log_weights), self.run.record
        used = np.flatnonzero(weights > 0)
        inside = self.run.plan.moments(
            record.means[used, t : t + 1], record.variances[used, t : t + 1]
        )
        parts: dict[str, tuple[Any, Any]] = {
            k: (inside[0][k][:, 0], inside[1][k][:, 0]) for k in inside[0]
        }
        parts |= {name: (value[used], 0.0) for name, value in self.values.items()}
        means = {k: np.moveaxis(mean, 0, -1) @ weights[used] for k, (mean, _) in parts.items()}
        spreads = {k: variance + (mean - means[k]) ** 2 for k, (mean, variance) in parts.items()}
        return means, {k: np.moveaxis(value, 0, -1) @ weights[used] for k, value in spreads.items()}

    def _resample_and_move(self, t: int, beta: float) -> float:
        """Return the acceptance rate."""
        rng, size, weights = self.rng, self.size, np.exp(self.log_weights)
        ellipse = Ellipse.fit(self.points, weights, 0.1 * self.space.discrete)
        picked = choose(weights[None], size, rng)[0]
        _copy_filters(self.run, slice(None), self.run, picked, t)
        self.run.statuses[:], self.log_weights = _frame.DONE, np.full(size, -np.log(size))
        for name in ("points", "log_prior", "earlier", "newest", "keys"):
            setattr(self, name, getattr(self, name)[picked])

        moved, rates, independent, length = np.zeros(size, dtype=bool), [], True, 0.7
        for _ in range(self.method.moves or _MOST_SWEEPS):
            if independent:
                points = ellipse.draw(size, rng)
                hastings = ellipse.log_density(self.points) - ellipse.log_density(points)
            else:
                points, hastings = self.points + length * ellipse.step(size, rng), np.zeros(size)
            values, log_prior = self.space.values(points)
            keys = new_keys(size, rng)
            earlier, newest = self.inner.log_likelihoods(
                self.spare, values, keys, log_prior > -np.inf, t + 1
            )
            ratio = log_prior + earlier + beta * newest + hastings
            ratio -= self.log_prior + self.earlier + beta * self.newest
            taken = -rng.standard_exponential(size) < ratio
            _copy_filters(self.run, taken, self.spare, taken, t)
            self.points[taken], self.log_prior[taken] = points[taken], log_prior[taken]
            self.earlier[taken], self.newest[taken] = earlier[taken], newest[taken]
            self.keys[taken] = keys[taken, None]
            moved |= taken
            rates.append(taken.mean())
            if (
                self.method.moves is None
                and moved.mean() >= _MOVED
                and (independent or len(rates) > 4)
            ):
                break
            # A posterior far from elliptical, or in many dimensions, is better walked through.
            length *= 0.6 if not independent and rates[-1] < 0.15 else 1
            independent = independent and rates[-1] >= 0.15
        self.values = self.space.values(self.points)[0]
        # Copies of one filter must not go on alike.
        self.ends.append(t + 1)
        self.keys = np.column_stack([self.keys, new_keys(size, rng)])
        self.run.filters.key[:] = self.keys[:, -1]
        return float(np.mean(rates))

    def draws(self, count: int, history: _history.History) -> Arrays:
        """Return joint draws of the parameters (draw, ...) and paths (draw, kept, ...)."""
        picked = choose(np.exp(self.log_weights)[None], count, self.rng)[0]
        values = {name: value[picked] for name, value in self.values.items()}
        ends, particles = [*self.ends, self.steps], self.run.particles
        paths = self.inner.replay(values, self.keys[picked], ends, particles, history, 1, self.rng)
        return values | {name: path[:, 0] for name, path in paths.items()}


@dataclass(frozen=True, kw_only=True)
class SMC2(Method):
    """SMC²: the posterior of free parameters, and the evidence with them integrated out.

    The ``particles`` of `sample` are particles of parameters. The evidence is unbiased but for the
    adaptation of the moves, whose effect is of order ``1 / particles``.

    Parameters
    ----------
    state_particles : int, optional
        Particles in each inner filter. By default, enough for a log-likelihood variance near 1.
        A linear-Gaussian model has an exact Kalman filter instead.
    inner : str or method object, default "auto"
        The inner filter: ``"bootstrap"``, ``"guided"``, ``"auxiliary"`` or ``"marginalized"``.
    ess_threshold : float, default 0.5
        Resample and move when the effective sample size is below this fraction of the particles.
    moves : int, optional
        Sweeps of Metropolis-Hastings each time. By default, until 80% of the particles have moved.
    tempering : bool, default True
        Whether to take in an observation by stages if it is too informative.
    """

    _name = "smc2"

    state_particles: int | None = None
    inner: str | ParticleMethod = "auto"
    ess_threshold: float = 0.5
    moves: int | None = None
    tempering: bool = True

    def __post_init__(self) -> None:
        check_inner(self.inner)
        check_between("ess_threshold", self.ess_threshold, 0, 1)
        for name in ("state_particles", "moves"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _pilot(self, space: ParameterSpace, inner: Inner, rng: np.random.Generator) -> int:
        """Find the number of inner particles, starting again whenever it has had to grow."""
        particles, steps = FEWEST_PARTICLES, len(inner.problem.series)
        pilot, check = Population(self, space, inner, _PILOT, particles, rng), 8
        while pilot.steps < steps and particles < MOST_PARTICLES:
            if not pilot.step():
                if particles > 16 * FEWEST_PARTICLES:
                    break
                needed = 4 * particles
            elif pilot.steps in (check, steps):
                picked = choose(np.exp(pilot.log_weights)[None], 48, rng)[0]
                values = {name: value[picked] for name, value in pilot.values.items()}
                needed, check = (
                    inner.enough_particles(values, particles, pilot.steps, rng),
                    2 * check,
                )
            else:
                continue
            if needed > particles and pilot.steps < steps:
                pilot = Population(self, space, inner, _PILOT, needed, rng)
            particles = needed
        return particles

    def _separable(self, problem: Problem) -> bool:
        # Each chain's worker repeats the pilot, and finds the same number.
        return True

    def _find(self, problem: Problem, request: Request) -> Findings:
        space, steps = ParameterSpace(problem, self._name), len(problem.series)
        space.require_proper()
        inner = Inner(problem, self.inner, request.cores)
        size = 8 * request.chains * request.draws * problem.binding.states.width
        history, notices = _history.read_history(request.history, steps, size)
        first, *seeds = np.random.SeedSequence(request.seed).spawn(1 + request.chains)
        saved = request.checkpoint.saved(self._name) or {}
        finished, unfinished = list(saved.get("finished", ())), saved.get("chain")
        chain: Population | None = None

        def state() -> Tree:
            return {"particles": particles, "finished": finished, "chain": chain and chain.state()}

        total = steps * request.chains
        with inner.threads(), progress_bar(request.progressbar, total, self._name) as progress:
            particles = saved.get("particles") or (1 if inner.exact else self.state_particles)
            particles = particles or self._pilot(space, inner, np.random.default_rng(first))
            for seed in seeds[request.share][len(finished) :]:
                rng = np.random.default_rng(seed)
                chain = Population(self, space, inner, request.particles, particles, rng)
                if unfinished:
                    chain.restore(unfinished)
                with request.checkpoint.keeping(self._name, state, progress) as tick:
                    while chain.steps < steps:
                        if not chain.step():
                            raise self._collapse(chain, len(finished), problem, request)
                        tick(len(finished) * steps + chain.steps)
                    draws = chain.draws(request.draws, history)
                    finished.append(
                        {"rows": stack(chain.rows), "draws": draws, "invalid": chain.invalid}
                    )
                    chain = unfinished = None

        chains = stack(finished)
        rows, joint = chains["rows"], chains["draws"]
        parameters = {name: joint.pop(name) for name in problem.binding.free.shapes}
        return Findings(
            evidence="unbiased",
            log_predictive=rows["log_predictive"],
            statistics={key: rows[key] for key in ("ess", "resampled", "acceptance", "stages")},
            means=rows["means"],
            variances=rows["variances"],
            kept=_history.kept_steps(history, steps),
            paths=joint,
            parameters=parameters,
            attrs={
                "n_particles": request.particles,
                "state_particles": 0 if inner.exact else particles,
                "inner": "kalman" if inner.exact else inner.method._name,
                "history": _history.describe(history),
            },
            warnings=notices,
            checks=[_lost_weight, _faults.collapsed_parameters],
            diagnostics={"invalid": chains["invalid"]},
        )

    def _collapse(
        self, chain: Population, index: int, problem: Problem, request: Request
    ) -> Exception:
        """Return the error for a step at which the last of a chain's filters have failed."""
        run = chain.run
        run.statuses[run.filters.step < chain.steps] = _frame.DONE
        again = (
            self if chain.inner.exact else dataclasses.replace(self, state_particles=run.particles)
        )
        return _faults.failure(
            run,
            lambda steps: again._fit(
                dataclasses.replace(problem, series=problem.series.head(steps)),
                request.aside(),
            ),
            chain_number=index,
        )
