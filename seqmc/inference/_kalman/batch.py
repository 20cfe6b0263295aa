"""The Kalman family as a `Batch`: one recursion for each value of the parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base import frame as f
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.threads import share
from seqmc.inference._kalman import entries, memory
from seqmc.inference._kalman.entries import Integers
from seqmc.inference._kalman.matrices import padded_zeros
from seqmc.inference._kalman.recursion import BY_SLOT, BY_TIME, DONE, FACTORED, STEADY, Track
from seqmc.inference._kalman.run import GaussianRun
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys, SoFar
from seqmc.io._storage.checkpoints import Tree

#: A filter's covariances: the last step's, and room for the next.
_SLOTS = 2
#: Work that is over too soon to be worth a thread that Ctrl-C can leave behind.
_BRIEF = 10**7


class GaussianBatch(Batch):
    """Filters that keep only their last covariance. ``make`` gives a thread's working memory."""

    particles, copyable = 1, True

    def __init__(self, make: Callable[[], GaussianRun], count: int, cores: int) -> None:
        one = self._one = make()
        self._workers = [one.filter, *(make().filter for _ in range(1, min(cores, count)))]
        self.evidence, track = one.evidence, one.filter.track
        memory.check_batch(one.problem.binding, count, one.length)
        self._fixed = np.zeros((count, len(one.filter.fixed)))
        self._statuses = np.zeros(count, dtype=np.int64)
        shapes = {name: each.shape for name, each in track._asdict().items()}
        shapes |= {"predictions": (one.length, 2, 0), "flats": (_SLOTS,), "covariances": (0,)}
        tables = {k: np.zeros((count, *x), getattr(track, k).dtype) for k, x in shapes.items()}
        tables["covariances"] = padded_zeros(count, _SLOTS, *track.covariances.shape[1:])
        self._tracks = Track(**tables)
        #: The step after which the data end, unless they are a stream's.
        self._end: int | None = one.length

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        self._fixed[:], self._tracks.step[:] = fixed, (0, 0, self._one.filter.flats > 0)
        self._statuses[:] = np.where(usable, f.DONE, f.COLLAPSED)

    def rekey(self, keys: Keys) -> None:
        """Do nothing: these filters draw no random numbers."""

    def _make_room_for_factors(self) -> None:
        self._tracks = self._tracks._replace(factors=lengthened(self._tracks.factors, _SLOTS, 1))

    def _run(self, which: Integers, until: int, with_factors: bool) -> None:
        def work(worker: int, part: Integers) -> None:
            own = self._workers[worker]
            shared = (self._fixed, self._statuses, self._one.filter.data, own.frame, own.work)
            if with_factors:
                entries.advance_factored(own.stages, self._tracks, shared, part, until, own.vector)
            else:
                entries.advance_each(own.stages, self._tracks, shared, part, until)

        if with_factors:
            self._make_room_for_factors()
        self._tracks.step[which, STEADY] = 0  # The gain in the shared memory is another filter's.
        cost = (until - self._tracks.step[which[0], DONE]) * self._one.filter.cost
        if len(self._workers) == 1 and cost * len(which) < _BRIEF:
            work(0, which)
            return
        work(0, which[:0])  # Compile on this thread, which Ctrl-C can interrupt.
        share(work, which, len(self._workers), cost, np.zeros(1, dtype=np.int64))

    def advance(self, until: int) -> None:
        steps, statuses = self._tracks.step, self._statuses
        with self._one.filter.blas():
            while (behind := (statuses == f.DONE) & (steps[:, DONE] < until)).any():
                slow = behind & (steps[:, DONE] < steps[:, FACTORED])
                with_factors = bool(slow.any())
                self._run(np.flatnonzero(slow if with_factors else behind), until, with_factors)
                statuses[statuses == f.SKIPPED] = f.DONE
        if (statuses == f.RAISED).any():
            for form in self._one.filter.forms:
                form.kernel.raise_error()
        if until == self._end and self._one.filter.flats:
            left = (statuses == f.DONE) & (self._tracks.flats[:, (until - 1) % _SLOTS] > 0)
            for k in np.flatnonzero(left)[:1]:
                self._alone(k, until).check_determined()

    @property
    def statuses(self) -> Integers:
        return self._statuses

    @property
    def log_predictive(self) -> Floats:
        return np.asarray(self._tracks.log_predictive)

    def moments(self, t: int) -> tuple[Arrays, Arrays]:
        split, tracks = self._one.problem.binding.states.split, self._tracks
        return split(self._one.wrapped(tracks.means[:, t])), split(tracks.variances[:, t])

    def copy(
        self, rows: slice | Flags, source: Batch, picked: NDArray[np.integer] | Flags, t: int
    ) -> None:
        assert isinstance(source, GaussianBatch)
        if self._tracks.factors.shape != source._tracks.factors.shape:
            self._make_room_for_factors()
            source._make_room_for_factors()
        ours, theirs = self._tracks, source._tracks
        for target, origin in (
            (self._fixed, source._fixed),
            (self._statuses, source._statuses),
            *((getattr(ours, k), getattr(theirs, k)) for k in ("step", "peaks", *BY_SLOT)),
            (ours.means[:, t], theirs.means[:, t]),
            (ours.variances[:, t], theirs.variances[:, t]),
        ):
            target[rows] = origin[picked]

    def _alone(self, k: int, until: int) -> GaussianRun:
        """Run one filter again with the history that paths, checks and errors need."""
        self._one.filter.restart(self._fixed[k])
        self._one.status = self._one.filter.advance(until)
        return self._one

    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        steps = self._tracks.step[:, DONE].tolist()
        with self._one.filter.blas():
            paths = [self._alone(k, until).smooth(count, rng)[0] for k, until in enumerate(steps)]
        return self._one.problem.binding.states.split(np.stack(paths))

    def follow(self, table: Floats) -> None:
        self._one.follow(table)
        longer = {k: lengthened(getattr(self._tracks, k), len(table), axis=1) for k in BY_TIME}
        self._tracks, self._end = self._tracks._replace(**longer), None

    def state(self) -> Tree:
        return {"tracks": self._tracks._asdict(), "fixed": self._fixed, "statuses": self._statuses}

    def restore(self, state: Tree) -> None:
        saved = state["tracks"]
        if "factors" not in saved:
            # It was written before there were factors, and is filtered anew.
            self.start(state["fixed"], np.zeros(0, np.uint64), state["statuses"] == f.DONE)
            self.advance(int(saved["step"][:, DONE].max()))
            self._statuses[:] = state["statuses"]
            return
        if saved["factors"].size:
            self._make_room_for_factors()
        fill(self.state(), state)

    def failure(self, problem: Problem, step: int, so_far: SoFar, chain: int) -> Exception:
        self._one.problem = dataclasses.replace(self._one.problem, series=problem.series)
        return self._alone(int(self._tracks.step[:, DONE].argmax()), step + 1).failure()

    def warnings(self) -> list[str]:
        """Judge the filter in the middle of the batch by its likelihood."""
        steps = int(self._tracks.step[:, DONE].min())
        typical = np.argsort(self.log_predictive[:, :steps].sum(axis=1))[len(self._fixed) // 2]
        return self._alone(int(typical), steps).warnings()
