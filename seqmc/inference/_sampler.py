"""What all methods have in common, and what the particle filters share."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from seqmc._compat import Result
from seqmc._errors import ModelError, check_choice
from seqmc._memory import require
from seqmc.inference import _faults, _history
from seqmc.inference._checkpoint import Checkpoint
from seqmc.inference._driver import progress_bar
from seqmc.inference._options import check_between
from seqmc.inference._plan import Arrays, Generators, Plan, per_filter
from seqmc.inference._problem import Problem
from seqmc.inference._resampling import SCHEMES
from seqmc.inference._result import Findings, assemble
from seqmc.inference._run import Run, history_bytes
from seqmc.inference._run_stored import StoredRun
from seqmc.inference._seeds import chain_keys
from seqmc.inference._smoothing import check_possible, check_smoother, smooth
from seqmc.inference._smoothing_lag import FixedLag, LaggedRun
from seqmc.models._batch import BatchFunction
from seqmc.models._model import StateSpaceModel
from seqmc.models._trace import BUILDING


@dataclass(frozen=True)
class Request:
    """The arguments of `sample` that concern every method."""

    particles: int
    draws: int
    chains: int
    cores: int
    history: Any
    seed: int
    progressbar: bool
    #: Whether the caller chose ``particles``, and the draws of a Markov chain, which has no others.
    particles_given: bool = True
    chain_draws: int = 1000
    #: The one chain to run here, if the others run elsewhere.
    only: int | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def aside(self, **changes: Any) -> Request:
        """Return the request for a further fit within this one, which shows and writes nothing."""
        history = "none" if getattr(self.history, "store", None) else self.history
        quiet = dataclasses.replace(
            self, progressbar=False, checkpoint=Checkpoint(), history=history
        )
        return dataclasses.replace(quiet, **changes)

    @property
    def share(self) -> slice:
        """The chains to run here."""
        return slice(None) if self.only is None else slice(self.only, self.only + 1)

    def rng(self) -> np.random.Generator:
        """Return the generator of a method whose chains draw together."""
        return np.random.default_rng([self.seed, 1])

    def generators(self) -> list[np.random.Generator]:
        """Return, for each chain here, the generator for what is drawn after its filter has run."""
        return [np.random.default_rng([self.seed, 1, k]) for k in range(self.chains)[self.share]]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.size <= 16 else f"array of shape {value.shape}"
    return getattr(value, "__name__", None) or repr(value)


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way of fitting a model, with its options."""

    _name: ClassVar[str]

    def _adapt(self, model: StateSpaceModel) -> StateSpaceModel:
        """Return the model to trace, which may take inputs that only this method reads."""
        return model

    def _separable(self, problem: Problem) -> bool:
        """Tell whether `_find` heeds ``request.only``, and gives that chain as it is among all."""
        return False

    def _find(self, problem: Problem, request: Request) -> Findings:
        raise NotImplementedError

    def _start(self, problem: Problem, request: Request) -> tuple[Any, list[str]]:
        """Return a run that has done no step, and notices for the user."""
        raise ModelError(f"method={self._name!r} needs the whole series. Use sq.sample.")

    def _read(self, run: Any, request: Request) -> Findings:
        raise NotImplementedError

    def _failure(self, run: Any, so_far: Callable[[int], Result]) -> Exception:
        """Return the error for a run that could not advance."""
        return _faults.failure(run, so_far)

    def _fit(self, problem: Problem, request: Request) -> Result:
        return self._finish(problem, self._find(problem, request), request)

    def _finish(self, problem: Problem, found: Findings, request: Request) -> Result:
        options = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        found.attrs = {
            "method": self._name,
            "method_options": json.dumps(options, default=_plain),
            **found.attrs,
        }
        for check in (*found.checks, _faults.unreliable_steps):
            found.warnings += check(problem, found)
        found.parameters |= derived_parameters(problem, found.parameters, request.seed)
        result = assemble(problem, found, request.seed)
        return found.publish(result) if found.publish else result


def derived_parameters(problem: Problem, draws: Arrays, seed: int) -> Arrays:
    """Compute the deterministic parameters that depend on free ones."""
    priors = problem.program.priors
    names = [
        k for k in priors.variables if k not in priors.random and priors.parents(k) & set(draws)
    ]
    if not names:
        return {}
    function = problem.binding.cached(
        "derived",
        lambda: BatchFunction(
            problem.program,
            priors.layout().shapes,
            lambda given: {k: v for k, v in priors.draw({}, given).items() if k in names},
        ),
    )
    return dict(function(problem.fixed | draws, rng=np.random.default_rng(seed)))


def choose(weights: NDArray[np.float64], draws: int, rng: Generators) -> NDArray[np.int64]:
    """Pick ``draws`` particles from each row of weights: systematically, then shuffled."""
    chosen = np.empty((len(weights), draws), dtype=np.int64)
    rngs = per_filter(rng, len(weights))
    for row, edges, own in zip(chosen, np.cumsum(weights, axis=1), rngs, strict=True):
        points = (np.arange(draws) + 1 - own.random()) / draws * edges[-1]
        row[:] = own.permutation(np.searchsorted(edges, points))
    return chosen


@dataclass(frozen=True, kw_only=True)
class ParticleMethod(Method):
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

    def _start(self, problem: Problem, request: Request) -> tuple[Run, list[str]]:
        with BUILDING:
            plan = self._plan(problem)
        size = request.chains * history_bytes(plan, request.particles)
        history, notices = _history.interpret(request.history, len(problem.series), size)
        check_possible(self.smoother, problem.binding, plan, history)
        make: Callable[..., Run] = Run
        if history.store:
            if not plan.storable or isinstance(self.smoother, FixedLag):
                raise ModelError(
                    "sq.History(store=...) saves no memory for Resample-Move, moving dipoles or a "
                    "fixed lag, which keep paths of their own. Use sq.History(last=...)."
                )
            make = StoredRun
        elif isinstance(self.smoother, FixedLag):
            make = partial(LaggedRun, self.smoother.lag)
        kept = _history.count_kept(history, len(problem.series))
        paths = 8 * request.chains * request.draws * problem.binding.latent.width
        in_memory = 0 if history.store or history is _history.NONE else kept * size
        require((kept * paths, *_history.PATHS), (in_memory, *_history.PARTICLES))
        run = make(
            problem,
            plan.keeping(history),
            chain_keys(request.seed, request.chains)[request.share],
            request.particles,
            resampling=self.resampling,
            ess_threshold=self.ess_threshold,
            history=history,
            cores=request.cores,
        )
        return run, notices

    def _find(self, problem: Problem, request: Request) -> Findings:
        run, notices = self._start(problem, request)

        def so_far(steps: int) -> Result:
            # The chains stopped at different steps. The same seed takes them all to the same one.
            head = dataclasses.replace(problem, series=problem.series.head(steps))
            return self._fit(head, request.aside())

        try:
            run_to_end(run, request, self._name, so_far)
            found = self._read(run, request)
        except BaseException:
            if isinstance(run, StoredRun) and request.checkpoint.path is None:
                run.writer.discard()
            raise
        found.warnings[:0] = notices
        return found

    def _read(self, run: Run, request: Request) -> Findings:
        return read_run(run, request, self.smoother)


def run_to_end(run: Run, request: Request, title: str, so_far: Callable[[int], Result]) -> None:
    """Take a run through its series, with a progress bar and the request's checkpoint."""
    steps, checkpoint = len(run.problem.series), request.checkpoint
    if saved := checkpoint.saved(title):
        run.restore(saved)
    with (
        progress_bar(request.progressbar, steps, title) as progress,
        checkpoint.keeping(title, run.state, progress) as tick,
    ):
        if not run.advance(steps, tick):
            raise _faults.failure(run, so_far)


def read_run(run: Run, request: Request, smoother: str | FixedLag = "auto") -> Findings:
    """Collect what the filters of a run have found so far."""
    plan, record, steps, rng = run.plan, run.record, run.steps, request.generators()
    kept, slots = run.kept()
    final = choose(run.final_weights(), request.draws, rng)
    smoothed = smooth(run, final, rng, smoother)
    paths = smoothed.paths
    parameters = {
        name: paths.pop(name)[:, :, -1].copy()
        for name in run.problem.binding.free.shapes
        if name in paths
    }
    particles = {}
    if run.history is not _history.NONE and not run.history.store:
        in_order = np.array_equal(slots, np.arange(len(slots)))
        particles = run.named_particles(slice(len(slots)) if in_order else slots, rng, True)
    means, variances = plan.moments(record.means[:, :steps], record.variances[:, :steps])
    statistics = {"ess": record.ess[:, :steps], "resampled": record.resampled[:, :steps]}
    return Findings(
        evidence=plan.evidence,
        log_predictive=record.log_predictive[:, :steps],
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
        checks=[_faults.collapsed_parameters, *smoothed.checks],
        diagnostics=smoothed.diagnostics,
        publish=run.publish if isinstance(run, StoredRun) else None,
    )
