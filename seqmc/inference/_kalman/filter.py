"""The memory of one filter of the Kalman family, and its passes forwards and backwards."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base import frame
from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._kalman import entries, factored, matrices, recursion, smoother
from seqmc.inference._kalman.forms import Form
from seqmc.inference._kalman.recursion import BY_SLOT, BY_TIME, DONE, FACTORED, Track
from seqmc.inference._method.fitting import Floats
from seqmc.io._storage.checkpoints import Tree

#: Normal draws made at a time: few enough to stay in cache.
_CHUNK = 2**15
_ONLY = np.zeros(1, dtype=np.int64)


class Filter:
    """A filter that keeps the covariances of at most ``slots`` last steps.

    If it is ``watched``, it records its predictions of the data.
    """

    def __init__(self, forms: Sequence[Form], fixed: Floats, slots: int, watched: bool) -> None:
        self.forms, self.fixed, self.slots = forms, fixed.copy(), slots
        self.stages = tuple(form.stage() for form in forms)
        d, p, self.flats = (
            len(self.stages[0].value),
            len(self.stages[2].value),
            self.stages[0].diffuse,
        )
        self.frame = np.zeros((frame.SLOTS, 2), dtype=np.int64)
        self.work = matrices.padded_zeros(recursion.MATRICES, *[matrices.whole(max(d, p))] * 2)
        self._vector: Any = None
        self._sweep: smoother.Sweep | None = None
        by_time = ((), (d,), (d,), (), (), (2, p * watched))
        tables = (
            np.zeros(3, dtype=np.int64),
            np.zeros(d),
            *(np.zeros((0, *shape)) for shape in by_time),
            matrices.padded_zeros(0, d, d),
            np.zeros(0, dtype=np.int64),
            np.zeros((0, self.flats + d + 1, d + 1)),
        )
        self.track, self.data = Track._make(tables), np.zeros((0, 0))
        self.restart(fixed)

    @property
    def steps(self) -> int:
        """How many steps are done."""
        return int(self.track.step[DONE])

    @cached_property
    def cost(self) -> int:
        """The rough number of values that a step computes."""
        d, p = len(self.stages[0].value), len(self.stages[2].value)
        entries = sum(len(stage.pattern.columns) for stage in self.stages[1:])
        return int(30 + (d * entries + p * max(d, p) ** 2) // 8)

    @property
    def vector(self) -> Any:
        """The room in which steps with a factor work. Most filters need none."""
        if self._vector is None:
            self._vector = factored.allocate(self.stages)
        return self._vector

    @property
    def flats_left(self) -> int:
        """How many flat variables the data so far have left undetermined."""
        return int(self.track.flats[(self.steps - 1) % len(self.track.flats)])

    def blas(self) -> contextlib.AbstractContextManager[None]:
        """Return the context in which to work, so that results do not depend on BLAS's threads."""
        size = max(max(stage.loading.shape) for stage in self.stages)
        return one_blas_thread() if size >= matrices.LARGE else contextlib.nullcontext()

    def restart(self, fixed: Floats) -> None:
        """Go back to before the first step, with these parameters."""
        self.fixed[:], self.track.step[:] = fixed, (0, 0, self.flats > 0)

    def follow(self, table: Floats) -> None:
        """Read the data from this table, and make room for its steps."""
        self.data, track = table, self.track
        # The slots are not reused until all are there, so growing never has to reorder them.
        lengths = dict.fromkeys(BY_TIME, len(table))
        lengths |= dict.fromkeys(BY_SLOT, min(len(table), self.slots))
        lengths["factors"] *= len(track.factors) > 0
        longer = {k: lengthened(getattr(track, k), n, axis=0) for k, n in lengths.items()}
        self.track = track._replace(**longer)

    def make_room_for_factors(self) -> None:
        """Keep a factor in each slot. Most filters need none."""
        factors = lengthened(self.track.factors, len(self.track.flats), axis=0)
        self.track = self.track._replace(factors=factors)

    def advance(self, until: int) -> int:
        """Filter up to ``until`` steps, each in the form that it needs. Return the last status."""
        status = np.full(1, frame.DONE)
        shared = (self.fixed[None], status, self.data, self.frame, self.work)
        while self.steps < until and status[0] in (frame.DONE, frame.SKIPPED):
            if with_factors := self.steps < self.track.step[FACTORED]:
                self.make_room_for_factors()
            given = (self.stages, Track._make(x[None] for x in self.track), shared, _ONLY, until)
            if with_factors:
                entries.advance_factored(*given, self.vector)
            else:
                entries.advance_each(*given)
        return int(status[0])

    def state(self) -> Tree:
        """Return what a checkpoint needs."""
        track = self.track._asdict()
        track["covariances"] = self.track.covariances[: self.steps]
        track["factors"] = self.track.factors[: self.track.step[FACTORED]]
        return {"track": track, "work": self.work[: recursion.LASTING]}

    def restore(self, state: Tree) -> None:
        """Go on from a `state`. One that was written before there were factors is filtered anew."""
        if "factors" not in state["track"]:
            self.advance(int(state["track"]["step"][DONE]))
            return
        if len(state["track"]["factors"]):
            self.make_room_for_factors()
        fill({"track": self.track._asdict(), "work": self.work}, state)

    def _twin(self, factored_steps: int) -> Filter:
        """Return a copy that is before its first step, and will keep factors for so many."""
        twin = copy.copy(self)
        twin.track, twin.work = Track._make(map(np.zeros_like, self.track)), self.work.copy()
        twin.track.step[FACTORED] = factored_steps
        return twin

    def stretches(self, first: int) -> Iterator[tuple[Filter, int]]:
        """Yield filters that hold the covariances from a step to their last, back to ``first``.

        If this one has not kept them all, a copy filters again, and notes where each stretch began.
        """
        if self.steps - first < self.slots or len(self.data) <= self.slots:
            yield self, first
            return
        twin, notes = self._twin(self.track.step[FACTORED]), []
        begins = list(range(first, self.steps, self.slots - 1))

        def carried(t: int) -> list[Any]:
            tables = (getattr(twin.track, name) for name in BY_SLOT)
            last = [each[(t - 1) % self.slots :][:1] for each in tables]
            return [twin.track.step, twin.track.peaks, twin.work[: recursion.LASTING], *last]

        for begin in begins:
            twin.advance(begin)
            notes.append([each.copy() for each in carried(begin)])
        for begin in reversed(begins):
            for target, saved in zip(carried(begin), notes.pop(), strict=False):
                target[: len(saved)] = saved
            twin.advance(min(begin + self.slots - 1, self.steps))
            yield twin, begin

    def smooth(
        self, kept: NDArray[np.int64], count: int, rng: np.random.Generator, moments: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return joint paths (count, kept, state), and if asked the smoothed moments."""
        d, stage, boundary = len(self.track.peaks), self.stages[1], int(self.track.step[FACTORED])
        # A filter that was restored at its end has read nothing yet.
        self.frame[frame.FIXED, 0], stage.stale[:] = self.fixed.ctypes.data, True
        sweep = self._sweep = smoother.start(self.steps, d, count, moments, self._sweep)
        paths, size = np.empty((len(kept), d, count)), max(1, _CHUNK // (d * count))
        for holder, begin in self.stretches(int(kept[0])):
            stop, memory = holder.steps, (stage, holder.track, self.data, self.frame, sweep)
            while stop > begin:
                first = max(stop - size, begin, boundary if stop > boundary else 0)
                low, high = kept.searchsorted(first), kept.searchsorted(stop)
                whole = high - low == stop - first
                x = paths[low:high] if whole else np.empty((stop - first, d, count))
                rng.standard_normal(out=x)
                if stop <= boundary:
                    smoother.go_back_factored(*memory, first, x, self.vector)
                elif not smoother.go_back(*memory, first, x):
                    twin = self._twin(self.steps)
                    twin.advance(self.steps)
                    return twin.smooth(kept, count, rng, moments)
                if not whole:
                    paths[low:high] = x[kept[low:high] - first]
                stop = first
        return paths.transpose(2, 0, 1), sweep.means, sweep.variances
