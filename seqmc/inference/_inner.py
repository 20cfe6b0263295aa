"""Many filters of one series, each at its own parameters: the inside of SMC² and PMMH.

A filter is a function of its parameters and its random key. So no history is kept while an outer
sampler runs; the few filters whose paths are wanted are replayed afterwards.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, check_choice
from seqmc._memory import require
from seqmc.inference import _frame, _history
from seqmc.inference._auxiliary import Auxiliary
from seqmc.inference._bootstrap import Bootstrap
from seqmc.inference._guided import Guided
from seqmc.inference._marginalized import Marginalized
from seqmc.inference._marginalized_structure import step_size
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Problem, bind
from seqmc.inference._proposals_derived import derive
from seqmc.inference._run import Run, history_bytes
from seqmc.inference._sampler import ParticleMethod, choose
from seqmc.inference._sqmc import SQMC

_FILTERS: dict[str, type[ParticleMethod]] = {
    "bootstrap": Bootstrap,
    "guided": Guided,
    "auxiliary": Auxiliary,
    "marginalized": Marginalized,
    "sqmc": SQMC,
}
#: The largest Kalman step, in operations per particle, that is chosen without being asked for.
_LARGEST_STEP = 10_000
#: Particle-steps below which threads cost more than they save.
_SMALL = 40_000
_REPLAY_BYTES = 2**27
FEWEST_PARTICLES, MOST_PARTICLES = 32, 16_384


def best_filter(problem: Problem) -> ParticleMethod:
    """Choose the particle filter that makes most of a model's structure."""
    binding = problem.binding
    if 0 < step_size(binding) <= _LARGEST_STEP:
        return Marginalized()
    return Guided() if derive(binding, False).kind == "optimal" else Bootstrap()


def check_inner(inner: Any) -> None:
    """Refuse a filter that cannot run inside another sampler."""
    if not isinstance(inner, tuple(_FILTERS.values())):
        check_choice("inner", getattr(inner, "_name", inner), ("auto", *_FILTERS))


def new_keys(count: int, rng: np.random.Generator) -> NDArray[np.uint64]:
    """Draw a random key for each of some filters."""
    return rng.integers(2**64, size=count, dtype=np.uint64)


class Inner:
    """The filter that an outer sampler runs, and the threads that run it."""

    def __init__(self, problem: Problem, inner: str | ParticleMethod, cores: int) -> None:
        fixed = {
            k: np.zeros(shape) for k, shape in problem.binding.free.shapes.items()
        } | problem.fixed
        binding = bind(problem.program, fixed, problem.binding.gaps)
        self.problem = dataclasses.replace(problem, binding=binding, fixed=fixed)
        if isinstance(inner, str):
            inner = best_filter(self.problem) if inner == "auto" else _FILTERS[inner]()
        self.method, self.plan, self.cores = inner, inner._plan(self.problem), cores
        #: Whether the likelihood has no Monte Carlo error, so that one particle is enough.
        self.exact = self.plan.evidence == "exact"
        self._pool: ThreadPoolExecutor | None = None

    @contextlib.contextmanager
    def threads(self) -> Iterator[None]:
        """Keep threads ready while the block runs."""
        with ThreadPoolExecutor(self.cores, thread_name_prefix="seqmc") as self._pool:
            yield

    def filters(self, count: int, particles: int, history: _history.History = _history.NONE) -> Run:
        """Allocate filters, which `start` then gives their parameters."""
        require((48 * count * particles, "the filters", "Use fewer particles."))
        run = Run(
            self.problem,
            self.method._plan(self.problem).keeping(history),
            np.zeros(count, dtype=np.uint64),
            particles,
            resampling=self.method.resampling,
            ess_threshold=self.method.ess_threshold,
            history=history,
            cores=min(self.cores, count),
        )
        run.advance_some(0, np.arange(0), 0)  # Compile on this thread, which Ctrl-C can interrupt.
        return run

    def start(self, run: Run, values: Arrays, keys: Any, usable: Any = True) -> None:
        """Put every filter before its first step. Those that are not usable count as collapsed."""
        layout = self.problem.binding.fixed
        run.filters.fixed[:] = layout.join(self.problem.fixed | values, (len(run.statuses),))
        run.filters.key[:], run.filters.step[:] = keys, 0
        run.statuses[:] = np.where(usable, _frame.DONE, _frame.COLLAPSED)

    def advance(self, run: Run, until: int) -> None:
        """Take the filters that have not failed up to ``until`` steps."""
        alive = np.flatnonzero(run.statuses == _frame.DONE)
        work = len(alive) * (run.particles + 30) * (until - run.filters.step[alive[:1]].sum())
        if work < _SMALL or self._pool is None:
            run.advance_some(0, alive, until)
            return
        shares = enumerate(np.array_split(alive, run.cores))
        jobs = [
            self._pool.submit(run.advance_some, worker, share, until) for worker, share in shares
        ]
        try:
            while wait(jobs, timeout=0.1).not_done:
                pass
        except BaseException:
            run.settings.cancel[0] = 1
            raise
        for job in jobs:
            job.result()

    def log_likelihoods(
        self, run: Run, values: Arrays, keys: Any, usable: Any, steps: int
    ) -> tuple[Any, Any]:
        """Run filters afresh. Return the log-likelihood before the last step, and of the last.

        A filter that collapses, or meets an invalid parameter, has likelihood zero.
        """
        self.start(run, values, keys, usable)
        self.advance(run, steps)
        ok = run.statuses == _frame.DONE
        terms = np.where(ok[:, None], run.log_predictive[:, :steps], 0)
        return terms[:, :-1].sum(axis=1), np.where(ok, terms[:, -1], -np.inf)

    def enough_particles(
        self, values: Arrays, particles: int, steps: int, rng: np.random.Generator
    ) -> int:
        """Return how many particles give log-likelihoods a variance near 1 at typical parameters.

        That balances a filter's cost against the stickiness that its noise causes (Doucet, Pitt,
        Deligiannidis and Kohn, 2015).
        """
        count = len(next(iter(values.values())))
        while True:
            run = self.filters(count, particles)
            one, two = (
                sum(self.log_likelihoods(run, values, new_keys(count, rng), True, steps))
                for _ in "12"
            )
            with np.errstate(invalid="ignore"):
                squares = np.nan_to_num((one - two) ** 2 / 2, nan=np.inf, posinf=np.inf)
            # 0.455 is the median of a squared standard normal.
            variance = min(float(np.median(squares)) / 0.455, 4.0)
            if variance < 1.3 or particles >= MOST_PARTICLES:
                return particles
            particles = min(8 * math.ceil(particles * variance / 8), MOST_PARTICLES)
            if variance < 4:
                return particles

    def replay(
        self,
        values: Arrays,
        keys: NDArray[np.uint64],
        ends: Sequence[int],
        particles: int,
        history: _history.History,
        paths: int,
        rng: np.random.Generator,
    ) -> Arrays:
        """Run filters again, and draw paths (filter, path, kept, ...) from each.

        A filter uses ``keys[:, i]`` until it has done ``ends[i]`` steps.
        """
        kept = len(_history.kept_steps(history, ends[-1]))
        size = kept * history_bytes(self.plan, particles) + 64 * ends[-1] * self.plan.layout.width
        parts = []
        for part in np.array_split(
            np.arange(len(keys)), min(len(keys), 1 + len(keys) * size // _REPLAY_BYTES)
        ):
            run = self.filters(len(part), particles, history)
            self.start(run, {name: value[part] for name, value in values.items()}, keys[part, 0])
            for column, end in enumerate(ends):
                run.filters.key[:] = keys[part, column]
                self.advance(run, end)
            if run.statuses.any():
                raise ModelError(
                    "An inner filter failed when it was run again. Does the model draw random "
                    "numbers of its own?"
                )
            drawn = run.plan.paths(run, choose(run.final_weights(), paths, rng), rng)
            parts.append({name: drawn[name] for name in self.problem.program.states})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
