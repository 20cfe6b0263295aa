"""The twisted filter as a method.

Twisted particles follow the states given *all* the data, so they say little about the states given
the data so far. An ordinary filter therefore runs beside them. It gives ``filtering``, and
checks the evidence: a policy that has lost a mode leaves the twisted estimate precise but too low.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from seqmc._errors import ModelError, quoted
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.history import History
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._base.result import Findings
from seqmc.inference._base.seeds import chain_keys
from seqmc.inference._base.weighted import choose, mix
from seqmc.inference._filters.bootstrap import Bootstrap
from seqmc.inference._filters.guided.derived import derive
from seqmc.inference._filters.guided.guided import Guided
from seqmc.inference._filters.twisted.batch import NO_STREAM, TwistedBatch
from seqmc.inference._filters.twisted.learning import Learner
from seqmc.inference._filters.twisted.plan import TwistedPlan
from seqmc.inference._filters.twisted.step import twist_of
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._method.estimator import joined
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Fitting, Floats, Keys, SoFar
from seqmc.inference._method.particles import ParticleFitting, ParticleMethod, read_run
from seqmc.inference._method.request import Request
from seqmc.inference._smoothing.choice import smooth
from seqmc.inference._smoothing.fixed_lag import FixedLag
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._program.guards import BUILDING

#: Particles from which a policy is learnt: one that all chains share, and one for a single filter.
_FOR_ALL, _FOR_ONE = 128, 32
#: A chain is cut into at most this many independent filters, whose spread shows the error. Each has
#: at least so many particles, and enough for a log evidence of at most this variance.
_PARTS, _FEWEST, _VARIANCE = 8, 64, 0.1
#: Filters of each kind that are compared where the policy's worth is in doubt.
_TRIALS = 8
#: A policy that leaves less variance than this for each step is worth having without a trial.
_GOOD = 0.01
#: An ordinary filter's evidence that lies so many errors above the twisted one casts doubt on it.
_SUSPECT = 3.0
#: One that lies so many nats below has lost track of the states.
_LAGGING = 2.0
#: Below this mean share of effective particles, the ordinary filter is guided.
_PRECISE_DATA = 0.25


@dataclass(frozen=True, kw_only=True)
class Twisted(ParticleMethod):
    """A particle filter whose proposals and weights look at all later data.

    It learns a quadratic approximation to the log-likelihood of the later data (Guarniero, Johansen
    and Lee, 2017; Heng, Bishop, Deligiannidis and Doucet, 2020). Gaussian noise is drawn from the
    transition times that, and other states are resampled by it. The evidence is unbiased whatever
    is learnt. A policy that does worse than none is dropped, as ``attrs["policy"]`` records.

    ``filtering`` and ``particles`` come from an ordinary filter of as many particles.

    Parameters
    ----------
    rounds : int, default 12
        The most rounds of learning. It ends sooner once the policy has settled, and goes back to
        an earlier one that did better. A single round is not checked in that way.
    policy_particles : int, optional
        Particles from which the policy is learnt: by default 128, or 32 in an inner filter, and in
        any case four for each of its coefficients.
    resampling, ess_threshold, smoother
        As for `Bootstrap`.
    """

    _name = "twisted"
    _refusals: ClassVar[Mapping[Feature, str]] = {Feature.STREAM: NO_STREAM}

    rounds: int = 12
    policy_particles: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rounds", self.rounds)
        if self.policy_particles is not None:
            check_count("policy_particles", self.policy_particles)

    def _plan(self, problem: Problem) -> Plan:
        if free := problem.binding.free.shapes:
            raise ModelError(
                f"A policy is learnt at given parameters, but {quoted(free)} have no value. Fix "
                "them in params=, or use sq.SMC2(inner='twisted')."
            )
        return TwistedPlan(twist_of(problem.binding))

    def _separable(self, problem: Problem) -> bool:
        # All chains together decide whether the policy is to be believed.
        return False

    def _start(self, problem: Problem, request: Request) -> TwistedFitting:  # type: ignore[override]
        return TwistedFitting(self, problem, request)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> TwistedBatch:
        def make(keys: Keys, fixed: Floats | None) -> Run:
            plan = self._plan(problem)
            return self._run(problem, plan, keys, particles, history, min(cores, count), fixed)

        with BUILDING:
            learner = Learner(problem, count, self.policy_particles or _FOR_ONE, cores)
            return TwistedBatch(make, count, self.smoother, learner, self.rounds)


def _log_evidences(run: Run, steps: int) -> Floats:
    run.advance_alive(steps)
    return np.asarray(np.where(run.statuses[:, None], -np.inf, run.log_predictive).sum(axis=1))


def _excess(plain: Run, logs: Floats, twisted: Floats) -> tuple[float, float]:
    """Return how far ordinary filters' log evidence lies above the twisted one, and the error."""
    (ours, our_error), (theirs, their_error) = pool_replicates(twisted), pool_replicates(logs)
    # A few filters may agree by chance, but their weights give a floor to their error.
    alive, steps = plain.statuses == 0, plain.ess.shape[1]
    ends = plain.resampled[alive] | (np.arange(steps) == steps - 1)
    floor = ((1 / plain.ess[alive] - 1 / plain.particles) * ends).sum() / plain.count**2
    errors = np.nan_to_num([our_error, np.fmax(their_error, math.sqrt(max(floor, 0)))])
    return theirs - ours, float(np.hypot(*errors)) + 1e-6


class TwistedFitting(Fitting):
    """The ordinary filter's steps, and then the twisted ones'."""

    def __init__(self, method: Twisted, problem: Problem, request: Request) -> None:
        self.method, self.problem, self.request = method, problem, request
        self.steps, self.length = len(problem.series), 2 * len(problem.series)
        self.rng = np.random.default_rng([request.seed, 3])
        with BUILDING:
            method._plan(problem)
            learner = Learner(problem, 1, method.policy_particles or _FOR_ALL, 1)
        self.twist, self.policy = learner.twist, learner.plan.policies.copy()
        fixed = problem.binding.fixed.join(problem.fixed, (1,))
        learnt = learner.learn(fixed, self._keys(1), np.ones(1, bool), method.rounds, self.policy)

        self.plain_method = self._ordinary(learnt.plain_ess[0])
        self.plain: ParticleFitting = self.plain_method._start(problem, request)

        good = self.twist.gaussian and learnt.left[0] < _GOOD * self.steps
        variance = float(learnt.left[0]) if good else self._trial()
        self.run: Run | None = None
        if variance < math.inf:
            self.parts = int(
                np.clip(request.particles / max(_FEWEST, variance / _VARIANCE), 1, _PARTS)
            )
            history = dataclasses.replace(self.plain.history, store=None)
            keys = chain_keys(int(self.rng.integers(2**63)), request.chains * self.parts)
            self.run = self._twisted(keys, -(-request.particles // self.parts), history)

    def _ordinary(self, plain_ess: float) -> ParticleMethod:
        """Choose the filter that runs beside the twisted ones."""
        may_guide = plain_ess < _PRECISE_DATA or not self.twist.gaussian
        kind = derive(self.problem.binding, False).kind if may_guide else "model"
        options = {k: getattr(self.method, k) for k in ("resampling", "ess_threshold", "smoother")}
        return (Bootstrap if kind == "model" else Guided)(**options)

    def _keys(self, count: int) -> Keys:
        return self.rng.integers(2**64, size=count, dtype=np.uint64)

    def _twisted(self, keys: Keys, particles: int, history: History) -> Run:
        plan = TwistedPlan(self.twist, self.policy[0])
        lagless = dataclasses.replace(self.method, smoother="auto")
        return lagless._run(self.problem, plan, keys, particles, history, self.request.cores)

    def _fresh(self, count: int, particles: int) -> Run:
        """Start further ordinary filters."""
        plain = dataclasses.replace(self.plain_method, smoother="auto")
        plan, cores = plain._plan(self.problem), self.request.cores
        return plain._run(self.problem, plan, self._keys(count), particles, _history.NONE, cores)

    def _trial(self) -> float:
        """Return the twisted log evidence's variance times the particles; infinite if it loses."""
        if not self.policy.any():
            return math.inf
        particles = max(self.request.particles // _TRIALS, _FEWEST)
        ours = self._twisted(self._keys(_TRIALS), particles, _history.NONE)
        logs = [_log_evidences(run, self.steps) for run in (ours, self._fresh(_TRIALS, particles))]
        if not np.isfinite(logs[0]).all():
            return math.inf
        # Where estimates are noisy their mean shows it best: it lies half their variance too low.
        best = max(
            each.mean() + min(each.var(ddof=1) / 2, 1) for each in logs if np.isfinite(each).all()
        )
        with np.errstate(invalid="ignore"):
            twisted, plain_error = (np.mean((each - best) ** 2) for each in logs)
        return float(logs[0].var(ddof=1) * particles) if twisted < plain_error else math.inf

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        if not self.plain.advance(self.steps, tick):
            return False
        later = tick and (lambda done: tick(self.steps + done))
        if self.run and not self.run.advance(self.steps, later):
            self.run = None
        if tick and not self.run:
            tick(self.length)
        return True

    def state(self) -> Tree:
        twisted = self.run and self.run.state()
        return {"plain": self.plain.state(), "policy": self.policy, "twisted": twisted}

    def restore(self, state: Tree) -> None:
        self.plain.restore(state["plain"])
        self.policy[:], self.run = state["policy"], self.run if state["twisted"] else None
        if self.run:
            self.run.restore(state["twisted"])

    def failure(self, so_far: SoFar) -> Exception:
        return self.plain.failure(so_far)

    def abandon(self) -> None:
        self.plain.abandon()

    def _is_narrower(self, run: Run) -> bool:
        """Tell whether the twisted particles miss a part of the last step's distribution."""
        ours, theirs = (
            mix(np.full(each.count, 1 / each.count), *each.moments_at(self.steps - 1))[1]
            for each in (run, self.plain.run)
        )
        enough = self.plain.run.ess[:, -1].sum() >= 100 <= run.ess[:, -1].sum()
        continuous = [name for name in ours if not self.problem.program.is_discrete(name)]
        return bool(enough and any((ours[k] < theirs[k] / 3).any() for k in continuous))

    def read(self) -> Findings:
        run, request, smoother = self.run, self.request, self.method.smoother
        dropped = {"policy": "dropped", "filter": self.plain_method._name}
        if not run:
            found = self.plain.read()
            found.attrs |= dropped
            return found
        replicates = run.log_predictive.sum(axis=1).reshape(request.chains, self.parts)
        excess, error = _excess(self.plain.run, self.plain.log_evidence(self.steps), replicates)
        narrower = excess > -2 * error and self._is_narrower(run)
        if narrower or excess > _SUSPECT * error:
            # An ordinary filter is now and then far too high by luck, so new ones decide.
            again = self._fresh(
                request.chains * -(-2 * _TRIALS // request.chains), request.particles
            )
            logs = _log_evidences(again, self.steps).reshape(request.chains, -1)
            excess, error = _excess(again, logs, replicates)
            if excess > (-2 if narrower else _SUSPECT) * error:
                found = joined(self.plain.read(), logs, None, None)
                found.attrs |= dropped
                return found

        plain = read_run(
            self.plain.run, request, smoother if isinstance(smoother, FixedLag) else "ancestry"
        )
        found = self._with_paths(run, plain, replicates)
        found.attrs |= {
            "policy": "quadratic" if self.twist.gaussian else "look-ahead",
            "filter": self.plain_method._name,
        }
        found.warnings[:0] = self.plain.notices
        if excess < -_LAGGING:
            found.warnings.append(
                f"The filter behind 'filtering' and 'log_predictive' missed {-excess:.1f} nats of "
                "the evidence, so after some surprise in the data its moments lag behind. The "
                "evidence and the posterior do not rest on it. More particles improve it slowly."
            )
        return found

    def _with_paths(self, run: Run, plain: Findings, replicates: Floats) -> Findings:
        """Draw each chain's paths from its filters, in proportion to their evidences."""
        request, smoother, parts = self.request, self.method.smoother, self.parts
        rng, each = np.random.default_rng([request.seed, 4]), -(-request.draws // parts)
        # A good policy hardly resamples, so lineages stay apart without backward sampling.
        how = "backward" if smoother == "backward" else "auto" if parts == 1 else "ancestry"
        how = "ancestry" if smoother == "ancestry" else how
        smoothed = smooth(run, choose(run.final_weights(), each, rng), rng, how)
        picked = choose(softmax(replicates, axis=1).repeat(each, axis=1), request.draws, rng)
        filters = parts * np.arange(request.chains)[:, None] + picked // each
        paths = {name: values[filters, picked % each] for name, values in smoothed.paths.items()}
        found = joined(plain, replicates, None, paths)
        found.attrs["smoother"] = smoothed.attrs["smoother"]
        if parts == 1:
            found.statistics |= smoothed.statistics
            found.checks = list(smoothed.checks)
        return found
