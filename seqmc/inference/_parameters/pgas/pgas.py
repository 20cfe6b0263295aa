"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

Each iteration has two parts, and each leaves ``p(theta, x | y)`` unchanged::

    x      a path drawn from a filter that is made to keep the present path alive
    theta  Metropolis steps on p(theta) p(x, y | theta)

That holds for any number of particles from two. More of them only make the path change more often.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc._errors import ModelError
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import fill, stack, unstack
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import choose
from seqmc.inference._filters.bootstrap import Bootstrap
from seqmc.inference._loop import faults
from seqmc.inference._loop.run import Run
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Fitting, SoFar
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.evidence import (
    CHAIN_REFUSALS,
    importance_evidence,
    require_evidence,
    starting_points,
)
from seqmc.inference._parameters.likelihood import (
    FEWEST_PARTICLES,
    Likelihood,
    new_keys,
)
from seqmc.inference._parameters.pgas.conditional import ConditionalPlan
from seqmc.inference._parameters.pgas.updates import ChainState, ParameterUpdates
from seqmc.inference._parameters.space import ParameterSpace, Points
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._inputs.columns import label
from seqmc.models._program.missing import require_closed_form

_PARTICLES = 32
#: Particles of the ordinary filters that find a start, or the evidence at fixed parameters.
_PLAIN_PARTICLES = 256
#: A step that is renewed in a smaller share of the iterations is reported.
_STUCK = 0.05


class _Gibbs(Fitting):
    """The two updates of an iteration, for all chains at once."""

    unit = "draw"

    def __init__(self, method: PGAS, problem: Problem, request: Request) -> None:
        binding, particles = problem.binding, request.particles
        self.particles = particles = particles if request.particles_given else _PARTICLES
        if particles < 2:
            raise ModelError("method='pgas' needs at least 2 particles: one holds the last path.")
        if method.evidence_draws:
            require_evidence(binding, "PGAS")
        require_closed_form(problem.program.observation, binding.gaps)
        self.method, self.problem, self.request, self.rng = method, problem, request, request.rng()
        chains, draws, rows = request.chains, request.chain_draws, binding.states.width
        self.chains, self.steps, self.length = chains, len(problem.series), method.tune + draws
        size = 8 * chains * draws * rows
        self.history, self.notices = _history.read_history(request.history, self.steps, size)
        self.kept = _history.kept_steps(self.history, self.steps)
        self.likelihood = Likelihood(problem, "auto", request.cores)
        self.space = ParameterSpace(problem, "pgas") if binding.free.width else None
        self.updates = ParameterUpdates(problem, self.space, chains) if self.space else None
        self.plan = ConditionalPlan(self.likelihood.problem.binding, particles)
        self.run = Run(
            self.likelihood.problem,
            self.plan,
            np.zeros(chains, dtype=np.uint64),
            particles,
            resampling="multinomial",
            ess_threshold=1,
            history=_history.History(),
            cores=min(request.cores, chains),
        )
        self.paths = np.empty((chains, draws, len(self.kept), rows))
        self.renewals = np.zeros((chains, self.steps))
        self.done, self.records = 0, list[Tree]()

    def values(self, points: Points) -> Arrays:
        return self.space.values(points)[0] if self.space else {}

    def begin(self) -> None:
        """Find parameters that fit, and draw a path at them from an ordinary filter."""
        problem, request, rng = self.likelihood.problem, self.request, self.rng
        particles = max(self.particles, _PLAIN_PARTICLES)
        points, paths = np.zeros((self.chains, 0)), []
        if self.space:
            size = 1 if self.likelihood.deterministic else particles
            points = starting_points(self.space, self.likelihood, self.chains, size, rng)
        values = self.values(points)
        one = request.aside(particles=4 * particles, draws=1, chains=1, history="full")
        for chain in range(self.chains):
            fixed = problem.fixed | {name: value[chain] for name, value in values.items()}
            found = Bootstrap(smoother="ancestry")._find(
                dataclasses.replace(problem, fixed=fixed),
                dataclasses.replace(one, seed=int(rng.integers(2**63))),
            )
            paths.append(problem.binding.states.join(found.paths, (1, 1, self.steps))[0, 0])
        roots = self.updates.first_roots() if self.updates else np.zeros((0, self.chains, 0, 0))
        self.current = ChainState(points, np.stack(paths), roots)

    def state(self) -> Tree:
        return {
            "done": self.done,
            "chains": vars(self.current),
            "arrays": {"paths": self.paths[:, : len(self.records)], "renewals": self.renewals},
            "records": stack(self.records),
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, state: Tree) -> None:
        self.current, self.done = ChainState(**state["chains"]), state["done"]
        self.records, self.rng.bit_generator.state = unstack(state["records"]), state["rng"]
        fill({"paths": self.paths, "renewals": self.renewals}, state["arrays"])

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        run, state, rng = self.run, self.current, self.rng
        while self.done < until:
            self.plan.reference[:] = state.paths
            fixed = self.likelihood.rows(self.values(state.points), self.chains)
            run.restart(fixed, new_keys(self.chains, rng), True)
            run.advance_alive(self.steps)
            if run.statuses.any():
                return False
            rows = run.trace_back(choose(run.final_weights(), 1, rng))[:, 0]
            state.paths, renewed = rows[..., :-1], rows[..., -1] == 0
            adapt = self.done < self.method.tune
            rates = self.updates.update(state, rng, adapt) if self.updates else {}
            if not adapt:
                self.paths[:, len(self.records)] = state.paths[:, self.kept]
                self.renewals += renewed
                rates = {"update_rate": renewed.mean(axis=1), **rates}
                self.records.append({"points": state.points, **rates})
            self.done += 1
            if tick:
                tick(self.done)
        return True

    def failure(self, so_far: SoFar) -> Exception:
        return faults.failure(self.run, lambda _: None)

    def read(self) -> Findings:
        statistics = {name: each.swapaxes(0, 1) for name, each in stack(self.records).items()}
        points, evidence = statistics.pop("points"), np.full(self.chains, np.nan)
        warnings = self.notices + self.warnings(self.renewals / len(self.records))
        if count := self.method.evidence_draws:
            evidence, missed = self.evidence(points, count, copy.deepcopy(self.rng))
            warnings += missed
        return Findings(
            evidence="unbiased" if count else "none",
            log_evidence=evidence,
            draw_statistics=statistics,
            kept=self.kept,
            paths=self.problem.binding.states.split(self.paths),
            parameters=self.values(points),
            attrs={
                "n_particles": self.particles,
                "ancestor_sampling": int(self.plan.ancestry is not None),
                "history": _history.describe(self.history),
            },
            warnings=warnings,
        )

    def evidence(
        self, points: Points, count: int, rng: np.random.Generator
    ) -> tuple[NDArray[np.float64], list[str]]:
        """Estimate each chain's log evidence from ``count`` ordinary filters, with any warnings."""
        likelihood = self.likelihood
        particles = 1 if likelihood.deterministic else _PLAIN_PARTICLES
        if self.space is None:
            batch = likelihood.batch(count, particles)
            estimates = [likelihood(batch, {}, new_keys(count, rng)) for _ in range(self.chains)]
            return np.asarray(logsumexp(estimates, axis=1) - np.log(count)), []
        if not likelihood.deterministic:
            typical = self.values(rng.choice(np.concatenate(points), 48))
            particles = likelihood.enough_particles(typical, FEWEST_PARTICLES, self.steps, rng)
        return importance_evidence(self.problem, likelihood, points, particles, count, rng)

    def warnings(self, renewed: NDArray[np.float64]) -> list[str]:
        """Warn if some step's share of renewals, given by (chain, time), is small."""
        if renewed.min() >= _STUCK:
            return []
        where = label(self.problem.series.time, int(renewed.min(axis=0).argmin()))
        cause = (
            ""
            if self.plan.ancestry
            else " The transition has no density (as with a pm.Deterministic lag), so ancestors "
            "could not be sampled."
        )
        return [
            f"A chain renewed its path at {where} in only {renewed.min():.1%} of its iterations, "
            f"so its draws are unreliable.{cause} Use more particles, or method='pmmh' (with "
            "fixed parameters, method='auto')."
        ]


@dataclass(frozen=True, kw_only=True)
class PGAS(Method):
    """Particle Gibbs with ancestor sampling: Markov chains of state paths and free parameters.

    It needs few ``particles`` however long the series is; `sample` gives it 32 unless told
    otherwise. With no free parameters it is a smoother.

    Parameters
    ----------
    tune : int, default 1000
        Warm-up iterations, which are discarded.
    evidence_draws : int, default 300
        Further filters per chain that estimate the evidence by importance sampling. With 0 there
        is no evidence, and priors may be improper.
    """

    _name = "pgas"
    _refusals: ClassVar[Mapping[Feature, str]] = CHAIN_REFUSALS

    tune: int = 1000
    evidence_draws: int = 300

    def __post_init__(self) -> None:
        check_count("tune", self.tune, least=0)
        check_count("evidence_draws", self.evidence_draws, least=0)

    def _start(self, problem: Problem, request: Request) -> _Gibbs:
        problem.program.require_density("method='pgas'")
        return _Gibbs(self, problem, request)
