"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

Each iteration has two parts, and each leaves ``p(theta, x | y)`` unchanged::

    x      a path drawn from a filter that is made to keep the present path alive
    theta  Metropolis steps on p(theta) p(x, y | theta)

That holds for any number of particles from two. More of them only make the path change more often.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc._errors import ModelError
from seqmc.inference import _faults, _history
from seqmc.inference._bootstrap import Bootstrap
from seqmc.inference._checkpoint import fill, stack, unstack
from seqmc.inference._driver import progress_bar
from seqmc.inference._inner import FEWEST_PARTICLES, Inner, new_keys
from seqmc.inference._options import check_count
from seqmc.inference._parameter_space import ParameterSpace, Points, why_improper
from seqmc.inference._pgas_filter import ConditionalPlan
from seqmc.inference._pgas_parameters import ChainState, ParameterUpdates
from seqmc.inference._plan import Arrays
from seqmc.inference._pmmh import importance_evidence, starting_points
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._run import Run
from seqmc.inference._sampler import Method, Request, choose
from seqmc.io._checkpoints import Tree
from seqmc.models._missing import require_closed_form
from seqmc.models._series import label

_PARTICLES = 32
#: Particles of the ordinary filters that find a start, or the evidence at fixed parameters.
_PLAIN_PARTICLES = 256
#: A step that is renewed in a smaller share of the iterations is reported.
_STUCK = 0.05


class _Gibbs:
    """The two updates of an iteration, for all chains at once."""

    def __init__(self, problem: Problem, inner: Inner, chains: int, particles: int) -> None:
        self.inner, self.chains, self.steps = inner, chains, len(problem.series)
        self.space = ParameterSpace(problem, "pgas") if problem.binding.free.width else None
        self.updates = ParameterUpdates(problem, self.space, chains) if self.space else None
        self.plan = ConditionalPlan(inner.problem.binding, particles)
        self.run = Run(
            inner.problem,
            self.plan,
            np.zeros(chains, dtype=np.uint64),
            particles,
            resampling="multinomial",
            ess_threshold=1,
            history=_history.History(),
            cores=min(inner.cores, chains),
        )
        self.run.advance_some(0, np.arange(0), 0)  # Compile where Ctrl-C can interrupt.

    def values(self, points: Points) -> Arrays:
        return self.space.values(points)[0] if self.space else {}

    def start(self, request: Request, rng: np.random.Generator) -> ChainState:
        """Find parameters that fit, and draw a path at them from an ordinary filter."""
        problem, particles = self.inner.problem, max(self.run.particles, _PLAIN_PARTICLES)
        points, paths = np.zeros((self.chains, 0)), []
        if self.space:
            size = 1 if self.inner.exact else particles
            points = starting_points(self.space, self.inner, self.chains, size, rng)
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
        return ChainState(points, np.stack(paths), roots)

    def step(self, state: ChainState, rng: np.random.Generator, adapt: bool) -> tuple[Any, Arrays]:
        """Do one iteration. Return which steps (chain, time) were renewed, and statistics."""
        run = self.run
        self.plan.reference[:] = state.paths
        self.inner.start(run, self.values(state.points), new_keys(self.chains, rng))
        self.inner.advance(run, self.steps)
        if run.statuses.any():
            raise _faults.failure(run, lambda _: None)
        rows = run.trace_back(choose(run.final_weights(), 1, rng))[:, 0]
        state.paths, renewed = rows[..., :-1], rows[..., -1] == 0
        rates = self.updates.update(state, rng, adapt) if self.updates else {}
        return renewed, {"update_rate": renewed.mean(axis=1), **rates}

    def evidence(self, points: Points, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """Estimate each chain's log evidence from ``count`` ordinary filters."""
        inner, particles = self.inner, 1 if self.inner.exact else _PLAIN_PARTICLES
        if self.space is None:
            run = inner.filters(count, particles)
            estimates = [
                sum(inner.log_likelihoods(run, {}, new_keys(count, rng), True, self.steps))
                for _ in range(self.chains)
            ]
            return np.asarray(logsumexp(estimates, axis=1) - np.log(count))
        if not inner.exact:
            typical = self.values(rng.choice(np.concatenate(points), 48))
            particles = inner.enough_particles(typical, FEWEST_PARTICLES, self.steps, rng)
        return importance_evidence(self.space, inner, points, particles, count, rng)

    def warnings(self, renewed: NDArray[np.float64]) -> list[str]:
        """Warn if some step's share of renewals, given by (chain, time), is small."""
        if renewed.min() >= _STUCK:
            return []
        where = label(self.inner.problem.series.time, int(renewed.min(axis=0).argmin()))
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

    tune: int = 1000
    evidence_draws: int = 300

    def __post_init__(self) -> None:
        check_count("tune", self.tune, least=0)
        check_count("evidence_draws", self.evidence_draws, least=0)

    def _find(self, problem: Problem, request: Request) -> Findings:
        binding, steps, rng = problem.binding, len(problem.series), request.rng()
        particles = request.particles if request.particles_given else _PARTICLES
        if particles < 2:
            raise ModelError("method='pgas' needs at least 2 particles: one holds the last path.")
        if self.evidence_draws and (reason := why_improper(binding)):
            raise ModelError(f"{reason}; or do without an evidence: sq.PGAS(evidence_draws=0).")
        require_closed_form(problem.program.observation, binding.gaps)
        draws, chains, rows = request.chain_draws, request.chains, binding.states.width
        history, notices = _history.read_history(request.history, steps, 8 * chains * draws * rows)
        kept = _history.kept_steps(history, steps)
        inner = Inner(problem, "auto", request.cores)
        gibbs = _Gibbs(problem, inner, chains, particles)

        paths, renewals = np.empty((chains, draws, len(kept), rows)), np.zeros((chains, steps))
        records: list[Tree] = []
        done, evidence = 0, np.full(chains, np.nan)

        def so_far() -> Tree:
            return {
                "done": done,
                "chains": vars(state),
                "arrays": {"paths": paths[:, : len(records)], "renewals": renewals},
                "records": stack(records),
                "rng": rng.bit_generator.state,
            }

        bar = progress_bar(request.progressbar, self.tune + draws, self._name, "draw")
        with inner.threads(), bar as progress:
            if saved := request.checkpoint.saved(self._name):
                state, done = ChainState(**saved["chains"]), saved["done"]
                records, rng.bit_generator.state = unstack(saved["records"]), saved["rng"]
                fill({"paths": paths, "renewals": renewals}, saved["arrays"])
            else:
                state = gibbs.start(request, rng)
            with request.checkpoint.keeping(self._name, so_far, progress) as tick:
                while done < self.tune + draws:
                    renewed, rates = gibbs.step(state, rng, adapt=done < self.tune)
                    if done >= self.tune:
                        paths[:, len(records)] = state.paths[:, kept]
                        renewals += renewed
                        records.append({"points": state.points, **rates})
                    done += 1
                    tick(done)
            statistics = {name: each.swapaxes(0, 1) for name, each in stack(records).items()}
            points = statistics.pop("points")
            if self.evidence_draws:
                evidence = gibbs.evidence(points, self.evidence_draws, rng)
        return Findings(
            evidence="unbiased" if self.evidence_draws else "none",
            log_evidence=evidence,
            draw_statistics=statistics,
            kept=kept,
            paths=binding.states.split(paths),
            parameters=gibbs.values(points),
            attrs={
                "n_particles": particles,
                "ancestor_sampling": int(gibbs.plan.ancestry is not None),
                "history": _history.describe(history),
            },
            warnings=notices + gibbs.warnings(renewals / draws),
        )
