"""What the particle filters share: their options, and how the driver runs them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from seqmc._errors import check_choice
from seqmc._memory import require
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.history import History
from seqmc.inference._base.options import check_between
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings, count_values
from seqmc.inference._base.seeds import chain_keys
from seqmc.inference._base.weighted import choose
from seqmc.inference._loop import faults
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.resampling import SCHEMES
from seqmc.inference._loop.run import Run, history_bytes
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Filtering, Floats, Keys, Latest, SoFar
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._method.request import Request
from seqmc.inference._smoothing.choice import check_possible, check_smoother, smooth
from seqmc.inference._smoothing.density import NOT_BACKWARD
from seqmc.inference._smoothing.fixed_lag import NOT_LAGGED, FixedLag, LagRecorder
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._program.guards import BUILDING


def smoothing_refusals(genealogy: Genealogy) -> dict[Feature, str]:
    """Return the ``_refusals`` of a method whose plans all have this genealogy."""
    tables = {Feature.BACKWARD: NOT_BACKWARD, Feature.FIXED_LAG: NOT_LAGGED}
    return {feature: table[genealogy] for feature, table in tables.items() if genealogy in table}


@dataclass(frozen=True, kw_only=True)
class ParticleMethod(FilterMethod):
    """A method that plugs pieces into the SMC loop."""

    resampling: str = "systematic"
    ess_threshold: float = 0.5
    smoother: str | FixedLag = "auto"

    def __post_init__(self) -> None:
        check_choice("resampling", self.resampling, SCHEMES)
        check_between("ess_threshold", self.ess_threshold, 0, 1)
        check_smoother(self.smoother)

    def _plan(self, problem: Problem) -> Plan:
        raise NotImplementedError

    def _separable(self, problem: Problem) -> bool:
        return True

    def _start(self, problem: Problem, request: Request) -> ParticleFitting:
        with BUILDING:
            plan = self._plan(problem)
        size = request.chains * history_bytes(plan, request.particles)
        history, notices = _history.interpret(request.history, len(problem.series), size)
        check_possible(self.smoother, problem.binding, plan, history)
        kept = _history.count_kept(history, len(problem.series))
        paths = 8 * request.chains * request.draws * problem.binding.latent.width
        in_memory = 0 if history.store or history is _history.NONE else kept * size
        require((kept * paths, *_history.PATHS), (in_memory, *_history.PARTICLES))
        keys = chain_keys(request.seed, request.chains)[request.share]
        run = self._run(problem, plan, keys, request.particles, history, request.cores)
        return ParticleFitting(self, run, request, notices)

    def _run(
        self,
        problem: Problem,
        plan: Plan,
        keys: Keys,
        particles: int,
        history: History,
        cores: int,
        fixed: Floats | None = None,
    ) -> Run:
        return Run(
            problem,
            plan.keeping(history),
            keys,
            particles,
            resampling=self.resampling,
            ess_threshold=self.ess_threshold,
            history=history,
            cores=cores,
            fixed=fixed,
            recorder=self._recorder(self.smoother) if isinstance(self.smoother, FixedLag) else None,
        )

    def _recorder(self, smoother: FixedLag) -> LagRecorder:
        return LagRecorder(smoother.lag)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> ParticleBatch:
        require((48 * count * particles, "the filters", "Use fewer particles."))

        def make(keys: Keys, fixed: Floats | None) -> Run:
            with BUILDING:
                plan = self._plan(problem)
            return self._run(problem, plan, keys, particles, history, min(cores, count), fixed)

        return ParticleBatch(make, count, self.smoother)

    def _filter_bytes(self, problem: Problem, particles: int, kept: int, steps: int) -> int:
        plan = self._plan(problem)
        return kept * history_bytes(plan, particles) + 64 * steps * plan.layout.width

    def _read(self, run: Run, request: Request) -> Findings:
        return read_run(run, request, self.smoother)


class ParticleFitting(Filtering):
    """The chains of a particle filter, as the driver and a stream see them."""

    def __init__(
        self, method: ParticleMethod, run: Run, request: Request, notices: list[str]
    ) -> None:
        self.problem, self.length, self.history = run.problem, len(run.problem.series), run.history
        self.run, self._method, self._request, self.notices = run, method, request, notices

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        return self.run.advance(until, tick)

    def state(self) -> Tree:
        return self.run.state()

    def restore(self, state: Tree) -> None:
        self.run.restore(state)

    def read(self) -> Findings:
        self.run.problem = self.problem
        found = self._method._read(self.run, self._request)
        found.warnings[:0] = self.notices
        return found

    def failure(self, so_far: SoFar) -> Exception:
        self.run.problem = self.problem
        return faults.failure(self.run, so_far)

    def abandon(self) -> None:
        self.run.storage.discard()

    def follow(self, table: Floats) -> None:
        self.run.follow(table)

    def rewind(self, steps: int) -> None:
        self.run.rewind(steps)

    def latest(self) -> Latest:
        return Latest(*self.run.latest())

    def log_evidence(self, steps: int) -> Floats:
        return np.asarray(self.run.log_predictive[:, :steps].sum(axis=1))


def _stored_stretches(run: Run) -> Iterator[tuple[slice, Arrays]]:
    """Yield the particles of a history on disk, where its rows are the states themselves."""
    held, slots, n = run.slots(), run.kept()[1], run.particles
    layout = run.plan.layout.head(held.particles.shape[2])
    for steps in run.stretches() if run.plan.genealogy is not Genealogy.INDIRECT else ():
        rows = layout.split(held.particles[:, slots[steps], :, :n], axis=2)
        yield steps, rows | {"log_weight": held.log_weights[:, slots[steps], :n]}


def read_run(run: Run, request: Request, smoother: str | FixedLag = "auto") -> Findings:
    """Collect what the filters of a run have found so far."""
    plan, steps, rng = run.plan, run.steps, request.generators()
    kept = run.kept()[0]
    final = choose(run.final_weights(), request.draws, rng)
    smoothed = smooth(run, final, rng, smoother)
    paths = smoothed.paths
    parameters = {
        name: paths.pop(name)[:, :, -1].copy()
        for name in run.problem.binding.free.shapes
        if name in paths
    }
    particles = {} if run.history is _history.NONE else run.storage.particles(run, plan, rng)
    means, variances = plan.moments(*run.row_moments())
    statistics = {"ess": run.ess[:, :steps], "resampled": run.resampled[:, :steps]}
    # A history in memory is counted once all the chains are together.
    is_stored = run.history.store and len(kept) == steps
    return Findings(
        probabilities=count_values(run.problem, _stored_stretches(run)) if is_stored else {},
        evidence=plan.evidence,
        log_predictive=run.log_predictive[:, :steps],
        statistics=statistics | smoothed.statistics | plan.statistics(run),
        means=means,
        variances=variances,
        kept=kept,
        paths=paths,
        parameters=parameters,
        particles=particles,
        smoothed=smoothed.moments,
        attrs={"n_particles": run.particles, "history": _history.describe(run.history)}
        | smoothed.attrs
        | plan.attrs,
        warnings=list(plan.warnings),
        checks=[faults.collapsed_parameters, *smoothed.checks],
        diagnostics=smoothed.diagnostics,
        publish=partial(run.storage.publish, run) if run.history.store else None,
    )
