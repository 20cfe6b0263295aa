"""The Kalman family as a `Batch`: one recursion for each value of the parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.threads import share
from seqmc.inference._kalman.recursion import Stage, Track, advance
from seqmc.inference._kalman.run import GaussianRun
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys, SoFar
from seqmc.io._storage.checkpoints import Tree

Integers = NDArray[np.int64]
#: A filter's covariances: the last step's, and room for the next.
_SLOTS = 2


@jit()
def _advance_each(
    stages: tuple[Stage, Stage, Stage],
    tracks: Track,
    fixed: Floats,
    data: Floats,
    frame: Integers,
    work: Floats,
    which: Integers,
    until: int,
    statuses: Integers,
) -> None:
    for k in which:
        frame[f.FIXED, 0] = fixed[k].ctypes.data
        # The matrices and the gain in the shared memory are another filter's.
        tracks.step[k, 1] = 0
        for stage in stages:
            stage.stale[0] = stage.stale[1] = True
        track = Track(
            tracks.step[k],
            tracks.log_predictive[k],
            tracks.means[k],
            tracks.variances[k],
            tracks.distances[k],
            tracks.angle_variances[k],
            tracks.covariances[k],
            tracks.predicted_means[k],
            tracks.slopes[k],
            tracks.noises[k],
        )
        statuses[k] = advance(stages, track, data, frame, work, until, until < 0)


class GaussianBatch(Batch):
    """Filters that keep only their last covariance. ``make`` gives a thread's working memory."""

    particles, copyable = 1, True

    def __init__(self, make: Callable[[], GaussianRun], count: int, cores: int) -> None:
        self._workers = [make() for _ in range(min(cores, count))]
        one = self._one = self._workers[0]
        self.evidence = one.evidence
        self._fixed = np.zeros((count, len(one.fixed)))
        self._statuses = np.zeros(count, dtype=np.int64)
        self._tracks = Track(
            np.zeros((count, 2), dtype=np.int64),
            *(np.zeros((count, *each.shape)) for each in one.track[1:6]),
            *(np.zeros((count, _SLOTS, *each.shape[1:])) for each in one.track[6:]),
        )

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        self._fixed[:], self._tracks.step[:] = fixed, 0
        self._statuses[:] = np.where(usable, f.DONE, f.COLLAPSED)

    def rekey(self, keys: Keys) -> None:
        """Do nothing: these filters draw no random numbers."""

    def advance(self, until: int) -> None:
        def work(worker: int, which: Integers) -> None:
            own = self._workers[worker]
            memory = (self._tracks, self._fixed, self._one.data, own.frame, own.work)
            _advance_each(own.stages, *memory, which, until, self._statuses)

        alive = np.flatnonzero(self._statuses == f.DONE)
        work(0, alive[:0])  # Compile on this thread, which Ctrl-C can interrupt.
        steps = until - self._tracks.step[alive[:1], 0].sum()
        cost = steps * (self._one.work.shape[1] ** 3 // 8 + 30)
        share(work, alive, len(self._workers), cost, np.zeros(1, dtype=np.int64))
        if (self._statuses == f.RAISED).any():
            for form in self._one.forms:
                form.kernel.raise_error()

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
        ours, theirs = self._tracks, source._tracks
        for target, origin in (
            (self._fixed, source._fixed),
            (self._statuses, source._statuses),
            (ours.step, theirs.step),
            (ours.covariances, theirs.covariances),
            (ours.means[:, t], theirs.means[:, t]),
            (ours.variances[:, t], theirs.variances[:, t]),
        ):
            target[rows] = origin[picked]

    def _alone(self, k: int, until: int) -> GaussianRun:
        """Run one filter again with the history that paths, checks and errors need."""
        self._one.restart(self._fixed[k])
        self._one.advance(until)
        return self._one

    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        steps = self._tracks.step[:, 0]
        paths = [self._alone(k, until).paths(count, rng) for k, until in enumerate(steps.tolist())]
        return self._one.problem.binding.states.split(np.stack(paths))

    def follow(self, table: Floats) -> None:
        self._one.follow(table)
        by_step = (lengthened(each, len(table), axis=1) for each in self._tracks[1:6])
        self._tracks = Track._make((self._tracks.step, *by_step, *self._tracks[6:]))

    def state(self) -> Tree:
        return {"tracks": self._tracks._asdict(), "fixed": self._fixed, "statuses": self._statuses}

    def restore(self, state: Tree) -> None:
        fill(self.state(), state)

    def failure(self, problem: Problem, step: int, so_far: SoFar, chain: int) -> Exception:
        self._one.problem = dataclasses.replace(self._one.problem, series=problem.series)
        return self._alone(int(self._tracks.step[:, 0].argmax()), step + 1).failure()

    def warnings(self) -> list[str]:
        """Judge the filter in the middle of the batch by its likelihood."""
        steps = int(self._tracks.step[:, 0].min())
        typical = np.argsort(self.log_predictive[:, :steps].sum(axis=1))[len(self._fixed) // 2]
        return self._alone(int(typical), steps).warnings()
