"""The default for free parameters: two routes to the evidence, which fail in different ways.

Tempering the whole likelihood gives the evidence and the posterior. A small SMC², which takes the
data in order, gives their course over time. It can lose a mode that only later data favour, while
tempering can step over one that the first data lead to. So the proposal is made to cover what SMC²
finds before any replicate is drawn, and a disagreement that is left is reported.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from seqmc._errors import CollapseError
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._filters.bootstrap import Bootstrap
from seqmc.inference._method.estimator import joined
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.fitting import Fitting, SoFar
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.likelihood import (
    Likelihood,
    adapted_to,
    check_inner,
    lag_of,
)
from seqmc.inference._parameters.measured import choose_filter, measure
from seqmc.inference._parameters.smc2.smc2 import SMC2, Populations, lost_weight
from seqmc.inference._parameters.tempered.estimator import TemperedEvidence
from seqmc.inference._parameters.tempered.routes import reconcile, unsteady
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._model import StateSpaceModel

#: The work of a sweep of SMC², for which its particles are counted; and the most of those.
_SWEEP, _MOST = 3e6, 400
#: The variance of the log-likelihood that its filters may have.
_VARIANCE = 2.0
#: The filters that the evidence gets for each of its particles, and a chain's fewest replicates.
_FILTERS, _REPLICATES = 8, 8


class TwoRoutes(Fitting):
    """The pilots, the chains of SMC², and then the replicates, which count as as many steps."""

    def __init__(self, method: Tempered, problem: Problem, request: Request) -> None:
        self.method, self.problem, self.request = method, problem, request
        fewest = request.particles if request.particles_given else 1
        self.estimator = TemperedEvidence(problem, method.inner, request.seed, fewest=fewest)
        steps = len(problem.series)
        size = 8 * request.chains * request.draws * problem.binding.states.width
        self.history, self.notices = _history.read_history(request.history, steps, size)
        self.estimator.target.likelihood.check_history(self.history)
        self.length, self.logs = 2 * steps * request.chains, list[float]()
        #: Whether the estimator has been tuned, and has also seen what SMC² found.
        self.tuned = self.covered = False
        self.stepwise: Populations | None = None
        self.sizes: tuple[int, str | None, int | None] | None = None

    @property
    def _inner(self) -> str | FilterMethod:
        """The filter for SMC², which must not look at later data."""
        inner = self.method.inner
        if getattr(inner, "_name", inner) != "twisted":
            return inner
        return Bootstrap(smoother=getattr(inner, "smoother", "auto")) if lag_of(inner) else "auto"

    def _follow(
        self, particles: int, chosen: str | None, state_particles: int | None
    ) -> Populations:
        """Make the chains of SMC². Without ``state_particles``, its own pilot is to find them."""
        self.sizes = particles, chosen, state_particles
        method = SMC2(inner=chosen or self._inner, state_particles=state_particles)
        request = self.request.aside(particles=particles, draws=min(particles, 32), history="none")
        self.stepwise = Populations(method, self.problem, request)
        return self.stepwise

    def _follow_in_full(self) -> None:
        self._follow(self.request.particles, None, None).begin()

    def begin(self) -> None:
        estimator, request = self.estimator, self.request
        try:
            estimator.tune(request.cores)
        except CollapseError:
            # Taken in order, the data may lead to the few values that work, or show what fails.
            self._follow_in_full()
            return
        self.tuned, chosen, particles, work = True, None, 1, estimator.filter_work
        fewest = 16 + 16 * estimator.space.size
        if request.precision and not request.particles_given and fewest * work > _SWEEP:
            return  # SMC² would cost several times what was asked for.
        if not estimator.target.likelihood.deterministic:
            values, inner = estimator.typical_values, self._inner
            if inner == "auto":
                choice = choose_filter(self.problem, values, request.seed, request.cores, True)
                chosen = choice.method._name
            else:
                method = Likelihood(self.problem, inner, 1).method
                choice = measure(self.problem, method, values, request.seed, request.cores)
            particles = estimator.target.likelihood.suitable(choice.particles_for(_VARIANCE))
            work = choice.work(particles)
        size = int(max(min(_SWEEP / work, _MOST), fewest))
        self._follow(request.particles if request.particles_given else size, chosen, particles)

    @property
    def _replicates(self) -> int:
        """Those of each chain."""
        estimator, request = self.estimator, self.request
        count = estimator.enough_for(request.draws)
        if self.stepwise and not request.precision:
            filters = _FILTERS * self.stepwise.request.particles
            count = round(filters * estimator.filter_work / estimator.work)
        return max(count, _REPLICATES)

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        half, cores = self.length // 2, self.request.cores
        while self.stepwise and not self.stepwise.advance(half, tick):
            if self.stepwise.method.state_particles is None:
                return False
            self._follow_in_full()
        if self.stepwise and not self.covered:
            hints = self.estimator.space.points(self.stepwise.read().parameters, self.request.rng())
            if not self.tuned or self.estimator.neglects(hints):
                self.estimator.tune(cores, hints)
            self.tuned = self.covered = True
        count = self._replicates * self.request.chains
        while len(self.logs) < count:
            self.logs += self.estimator.estimate(np.array([len(self.logs)]), cores).tolist()
            if tick:
                tick(half + half * len(self.logs) // count)
        return True

    def state(self) -> Tree:
        return {
            "estimator": self.estimator.state() if self.tuned else None,
            "sizes": self.sizes,
            "stepwise": self.stepwise and self.stepwise.state(),
            "covered": self.covered,
            "logs": np.array(self.logs),
        }

    def restore(self, state: Tree) -> None:
        self.tuned, self.covered = state["estimator"] is not None, state["covered"]
        if self.tuned:
            self.estimator.restore(state["estimator"])
        if state["sizes"]:
            self._follow(*state["sizes"]).restore(state["stepwise"])
        self.logs = state["logs"].tolist()

    def failure(self, so_far: SoFar) -> Exception:
        assert self.stepwise is not None
        self.stepwise.request = self.request
        return self.stepwise.failure(so_far)

    def read(self) -> Findings:
        estimator, request = self.estimator, self.request
        logs = np.reshape(self.logs, (request.chains, -1))
        indices = np.arange(logs.size).reshape(logs.shape)
        draws = estimator.draws(indices, logs, request.draws, self.history, request.cores)
        kept = _history.kept_steps(self.history, len(self.problem.series))
        found = Findings(evidence=estimator.evidence, kept=kept, paths={})
        if self.stepwise:
            found = self.stepwise.read()
            doubts, warnings = reconcile(found, logs)
            found.doubts += [*doubts, *lost_weight(self.problem, found)]
            found.warnings += warnings
            found.attrs["filter"] = found.attrs["inner"]
        else:
            found.warnings = list(estimator.target.likelihood.warnings)
            found.attrs["n_particles"] = estimator.size
        if not request.precision:
            found.doubts += unsteady(logs)
        return dataclasses.replace(
            joined(found, logs, *draws),
            evidence=estimator.evidence,
            kept=kept,
            attrs=found.attrs | estimator.attrs | {"history": _history.describe(self.history)},
            doubts=[*estimator.doubts, *found.doubts],
            warnings=[*self.notices, *found.warnings],
        )


@dataclass(frozen=True, kw_only=True)
class Tempered(Method):
    """The posterior of free parameters and the evidence, whatever the order of the data.

    Pilots temper the whole likelihood from the prior to find the modes. The evidence and the draws
    then come from importance sampling, and ``filtering`` and ``log_predictive`` from a small
    `SMC2`, which also checks the evidence. The ``particles`` of `sample` are that one's particles
    of parameters. The pilots have at least as many, and a chain's evidence eight filters for each.

    Parameters
    ----------
    inner : str or method object, default "auto"
        Any filter, by name or with its options. The evidence is of that filter's kind. By default,
        the one with the least variance for its work.
    """

    _name = "tempered"
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.STREAM: "it tempers the likelihood of the whole series. Use method='smc2'",
        Feature.INNER: SMC2._refusals[Feature.INNER],
        Feature.STORE: NO_PARTICLES,
    }

    inner: str | FilterMethod = "auto"

    def __post_init__(self) -> None:
        check_inner(self.inner)

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        return adapted_to(self.inner, model)

    def _start(self, problem: Problem, request: Request) -> TwoRoutes:
        return TwoRoutes(self, problem, request)
