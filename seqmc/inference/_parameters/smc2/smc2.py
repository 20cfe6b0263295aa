"""SMC² as a method: its chains, over a whole series or a stream.

The number of inner particles comes from a small pilot run and is then fixed. Changing it on the way
would need importance weights that are noisiest just when it is needed. A stream, whose pilot cannot
see the later data, repeats the pilot as the series doubles, and starts over if it needs more.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import stack
from seqmc.inference._base.options import check_between, check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._kalman import diffuse
from seqmc.inference._loop import faults
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.fitting import Filtering, Floats, Latest, SoFar
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.likelihood import (
    FEWEST_PARTICLES,
    Likelihood,
    adapted_to,
    check_inner,
    lag_of,
)
from seqmc.inference._parameters.measured import choose_filter
from seqmc.inference._parameters.saved import as_saved
from seqmc.inference._parameters.smc2.population import Population
from seqmc.inference._parameters.space import ParameterSpace
from seqmc.inference._parameters.tempered.routes import check_by_tempering
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._model import StateSpaceModel

_PILOT, _FIRST_CHECK = 96, 8


def lost_weight(problem: Problem, found: Findings) -> list[str]:
    """Warn if much of the prior gives a model that is invalid."""
    invalid = found.diagnostics["invalid"].max()
    if invalid <= 0.01:
        return []
    return [
        f"About {min(invalid, 1):.0%} of the parameters' weight was lost where a draw or "
        "log-density was NaN, which lowers the evidence. Check that the priors allow only "
        "valid values; method='bootstrap' names the variable."
    ]


class Populations(Filtering):
    """The chains of SMC².

    Over a whole series they take turns, so that only one has filters in memory, and the work is
    counted in the steps of all. In a stream they all take each step.
    """

    def __init__(self, method: SMC2, problem: Problem, request: Request) -> None:
        self.method, self.problem, self.request = method, problem, request
        self.space = ParameterSpace(problem, method._name)
        self.space.require_proper()
        self.likelihood = Likelihood(problem, method.inner, request.cores)
        steps = len(problem.series)
        size = 8 * request.chains * request.draws * problem.binding.states.width
        self.history, self.notices = _history.read_history(request.history, steps, size)
        self.likelihood.check_history(self.history)
        self.pilot_seed, *seeds = np.random.SeedSequence(request.seed).spawn(1 + request.chains)
        self.seeds = seeds[request.share]
        self.length = steps * len(self.seeds)
        given = 1 if self.likelihood.deterministic else method.state_particles
        self.adapts = given is None
        self.particles = given or self.likelihood.suitable(FEWEST_PARTICLES)
        self.finished: list[Tree] = []
        self.chains: list[Population] = []
        #: In a stream: its data, and the chains as they were before an update that is unfinished.
        self.table: Floats | None = None
        self.before: tuple[int, list[Population], list[Tree]] | None = None
        self.revised = False

    def _population(self, size: int, particles: int, rng: np.random.Generator) -> Population:
        return Population(self.method, self.space, self.likelihood, size, particles, rng)

    def _chain(self, index: int) -> Population:
        rng = np.random.default_rng(self.seeds[index])
        return self._population(self.request.particles, self.particles, rng)

    def _pilot(self, steps: int) -> int:
        """Find the number of inner particles, starting again whenever it has had to grow."""
        particles, rng = self.particles, np.random.default_rng(self.pilot_seed)
        pilot, check = self._population(_PILOT, particles, rng), _FIRST_CHECK
        while pilot.steps < steps and particles < self.likelihood.most:
            if not pilot.step():
                if particles > 16 * FEWEST_PARTICLES:
                    break
                needed = self.likelihood.suitable(4 * particles)
            elif pilot.steps in (check, steps):
                values, check = pilot.sample(48, rng)[0], 2 * check
                needed = self.likelihood.enough_particles(values, particles, pilot.steps, rng)
            else:
                continue
            if needed > particles and pilot.steps < steps:
                pilot = self._population(_PILOT, needed, rng)
            particles = needed
        if self.table is None and self.method.inner == "auto" and pilot.steps:
            values, request = pilot.sample(48, rng)[0], self.request
            choice = choose_filter(self.problem, values, request.seed, request.cores, stepwise=True)
            if choice.method != self.likelihood.method:
                self.likelihood = self.likelihood.by(choice.method)
                return self.likelihood.enough_particles(values, FEWEST_PARTICLES, steps, rng)
        return particles

    def begin(self) -> None:
        if self.adapts:
            self.particles = self._pilot(len(self.problem.series))

    def state(self) -> Tree:
        chains = [chain.state() for chain in self.chains]
        tuning = {"particles": self.particles, "inner": self.likelihood.method._name}
        if self.table is not None:
            return tuning | {"chains": chains}
        return tuning | {"finished": self.finished, "chain": chains[0] if chains else None}

    def restore(self, state: Tree) -> None:
        self.particles, self.finished = state["particles"], list(state.get("finished", ()))
        self.likelihood = as_saved(self.likelihood, self.method.inner, state)
        self.likelihood.table = self.table
        self.adapts = not self.likelihood.deterministic and self.method.state_particles is None
        for saved in filter(None, state.get("chains") or [state["chain"]]):
            self.chains.append(self._chain(len(self.finished) + len(self.chains)))
            self.chains[-1].restore(saved)

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        if self.table is not None:
            return self._advance_together(until)
        steps = len(self.problem.series)
        while (done := len(self.finished) * steps) < until:
            self.chains = self.chains or [self._chain(len(self.finished))]
            chain = self.chains[0]
            while chain.steps < steps:
                if not chain.step():
                    return False
                if tick:
                    tick(done + chain.steps)
            self.finished.append(chain.findings(self.likelihood, self.request.draws, self.history))
            self.chains = []
        return True

    def _advance_together(self, until: int) -> bool:
        self.before = self.particles, self.chains, [chain.mark() for chain in self.chains]
        done, self.revised = self.chains[0].steps if self.chains else 0, False
        # The pilot runs at the first step, and then at each power of two.
        check = 1 if until < _FIRST_CHECK else 1 << (until.bit_length() - 1)
        if self.adapts and check > done and (needed := self._pilot(check)) > self.particles:
            self.particles, self.chains, self.revised = needed, [], True
        self.chains = self.chains or [self._chain(k) for k in range(len(self.seeds))]
        for chain in self.chains:
            while chain.steps < until:
                if not chain.step():
                    return False
        self.before = None
        return True

    def follow(self, table: Floats) -> None:
        self.table = self.likelihood.table = table
        for chain in self.chains:
            chain.follow(table)

    def rewind(self, steps: int) -> None:
        if self.before:
            self.particles, self.chains, marks = self.before
            for chain, mark in zip(self.chains, marks, strict=True):
                chain.rewind(mark)
            self.before = None

    def latest(self) -> Latest:
        row = stack([chain.rows[-1] for chain in self.chains])
        return Latest(
            row["log_predictive"], row["ess"], row["means"], row["variances"], self.revised
        )

    def log_evidence(self, steps: int) -> Floats:
        return np.array(
            [sum(row["log_predictive"] for row in each.rows[:steps]) for each in self.chains]
        )

    def failure(self, so_far: SoFar) -> Exception:
        steps = min(chain.steps for chain in self.chains)
        index = next(k for k, chain in enumerate(self.chains) if chain.steps == steps)
        if self.table is None and self.adapts:
            # On the steps before, the pilot might choose other filters.
            tuned = dataclasses.replace(
                self.method, state_particles=self.particles, inner=self.likelihood.method
            )
            so_far = partial(tuned._fit_head, self.problem, self.request)
        number = len(self.finished) + index
        return self.chains[index].filters.failure(self.problem, steps, so_far, number)

    def read(self) -> Findings:
        likelihood, request, history = self.likelihood, self.request, self.history
        if self.table is not None:
            likelihood = likelihood.over(self.problem.series)
        chains = self.finished + [
            x.findings(likelihood, request.draws, history) for x in self.chains
        ]
        found, lag = stack(chains), lag_of(likelihood.method)
        rows, joint = found["rows"], found["draws"]
        parameters = {name: joint.pop(name) for name in self.problem.binding.free.shapes}
        # A stream is read again and again, and each check would filter its whole past.
        check = partial(check_by_tempering, likelihood.method, self.particles, request.seed)
        second_route = [check] if self.table is None else []
        return Findings(
            evidence=likelihood.integrated_evidence,
            log_predictive=rows["log_predictive"],
            statistics={key: rows[key] for key in ("ess", "resampled", "acceptance", "stages")},
            means=rows["means"],
            variances=rows["variances"],
            kept=_history.kept_steps(history, len(self.problem.series)),
            paths=joint,
            parameters=parameters,
            smoothed=(rows["lagged_means"], rows["lagged_variances"]) if lag else None,
            attrs={
                "n_particles": request.particles,
                "state_particles": 0 if likelihood.deterministic else self.particles,
                **likelihood.attrs,
                **diffuse.attrs(self.problem),
                "history": _history.describe(history),
            }
            | ({"fixed_lag": lag} if lag else {}),
            warnings=self.notices + likelihood.warnings,
            checks=[lost_weight, faults.collapsed_parameters, *second_route],
            diagnostics={"invalid": found["invalid"]},
        )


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
        Any filter, by name or with its options, its smoother included. The evidence is of that
        filter's kind.
    ess_threshold : float, default 0.5
        Resample and move when the effective sample size is below this fraction of the particles.
    moves : int, optional
        Sweeps of Metropolis-Hastings each time. By default, until 80% of the particles have moved.
    tempering : bool, default True
        Whether to take in an observation by stages if it is too informative.
    """

    _name = "smc2"
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.INNER: "it would leave the outer method no parameters to learn. Use a filter",
        Feature.STORE: NO_PARTICLES,
    }

    state_particles: int | None = None
    inner: str | FilterMethod = "auto"
    ess_threshold: float = 0.5
    moves: int | None = None
    tempering: bool = True

    def __post_init__(self) -> None:
        check_inner(self.inner)
        check_between("ess_threshold", self.ess_threshold, 0, 1)
        for name in ("state_particles", "moves"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        return adapted_to(self.inner, model)

    def _separable(self, problem: Problem) -> bool:
        # Each chain's worker repeats the pilot, and finds the same number.
        return True

    def _start(self, problem: Problem, request: Request) -> Populations:
        return Populations(self, problem, request)
