"""Any particle filter as a `Batch`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._loop import faults
from seqmc.inference._loop.plan import Genealogy
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys, SoFar
from seqmc.inference._smoothing.backward import sample_backwards
from seqmc.inference._smoothing.choice import check_possible
from seqmc.inference._smoothing.fixed_lag import FixedLag, LagRecorder
from seqmc.io._storage.checkpoints import Tree


class ParticleBatch(Batch):
    """The filters of one `Run`, which ``make(keys, fixed)`` allocates.

    A run whose filters are only their particles is started over in place. One whose sampler keeps
    memory of its own, such as paths, is made anew.
    """

    def __init__(
        self, make: Callable[[Keys, Floats | None], Run], count: int, smoother: str | FixedLag
    ) -> None:
        self._make, self._smoother = make, smoother
        self._table: Floats | None = None
        self.run = run = make(np.zeros(count, dtype=np.uint64), None)
        self.particles, self.evidence = run.particles, run.plan.evidence
        self.copyable = not run.plan.state(run) and not isinstance(smoother, FixedLag)
        if run.history.last != 1 or isinstance(smoother, FixedLag):
            check_possible(smoother, run.problem.binding, run.plan, run.history)
            if smoother == "backward" and run.plan.genealogy is not Genealogy.DRAWN:
                raise ModelError(
                    "Cannot use smoother='backward' in an inner filter that moves its particles: "
                    "such paths are right only as the particles grow many, and inner filters have "
                    "few. With smoother='auto', paths follow the particles' ancestry instead."
                )

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        if not self.copyable:
            self.run = self._make(keys, fixed)
            if self._table is not None:
                self.run.follow(self._table)
        self.run.restart(fixed, keys, usable)

    def rekey(self, keys: Keys) -> None:
        self.run.rekey(keys)

    def advance(self, until: int) -> None:
        self.run.advance_alive(until)

    @property
    def statuses(self) -> NDArray[np.int64]:
        return self.run.statuses

    @property
    def log_predictive(self) -> Floats:
        return self.run.log_predictive

    def moments(self, t: int) -> tuple[Arrays, Arrays]:
        return self.run.moments_at(t)

    def copy(
        self, rows: slice | Flags, source: Batch, picked: NDArray[np.integer] | Flags, t: int
    ) -> None:
        assert isinstance(source, ParticleBatch)
        self.run.copy_filters(rows, source.run, picked, t)

    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        run = self.run
        final = choose(run.final_weights(), count, rng)
        # Each filter gives a path or a few, so lineages do not merge, and "auto" follows them.
        if self._smoother == "backward" and run.history.last != 1:
            return run.problem.binding.states.split(sample_backwards(run, final)[0])
        return run.plan.paths(run, final, rng)

    def follow(self, table: Floats) -> None:
        self._table = table
        self.run.follow(table)

    def state(self) -> Tree:
        return self.run.state()

    def restore(self, state: Tree) -> None:
        self.run.restore(state)

    def failure(self, problem: Problem, step: int, so_far: SoFar, chain: int) -> Exception:
        self.run.problem = dataclasses.replace(self.run.problem, series=problem.series)
        return faults.failure(self.run, so_far, chain, step)

    def lagged(self, t: int | None) -> tuple[Arrays, Arrays]:
        recorder = self.run.recorder
        assert isinstance(recorder, LagRecorder)
        means, variances, _ = recorder.lagged(self.run) if t is None else recorder.settled(t)
        states = self.run.problem.binding.states
        return states.split(means), states.split(variances)

    def warnings(self) -> list[str]:
        return list(self.run.plan.warnings)
