"""A run whose history goes to disk as it is made, and comes back in reverse for the paths.

The kept steps are cut into stretches, and the memory has slots for two. Going backwards, the
smoother looks up to two steps before its own, so the stretch before is there as well.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, set_groups
from seqmc.inference._driver import Progress
from seqmc.inference._history import History, kept_steps
from seqmc.inference._plan import Plan
from seqmc.inference._problem import Problem
from seqmc.inference._result import Labels
from seqmc.inference._run import Run, history_bytes
from seqmc.io._checkpoints import Tree
from seqmc.io._results import load, save
from seqmc.io._stores import PARTICLES, RESULT, SCRATCH, StoreWriter

#: Bytes of a stretch, over all chains.
STRETCH = 2**25
_LEADING = ("chain", "time", "particle")


class StoredRun(Run):
    """A `Run` for a history with a ``store``."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        keys: NDArray[np.uint64],
        particles: int,
        *,
        history: History,
        **options: Any,
    ) -> None:
        assert history.store is not None
        self.writer = StoreWriter(history.store, overwrite=history.overwrite)
        self._kept = kept_steps(history, len(problem.series))
        size = len(keys) * history_bytes(plan, particles)
        #: Whether the stored variables are the rows themselves. If not, those are written too.
        self._plain = type(plan).particles is Plan.particles
        self._disk = len(self._kept) * size * (1 if self._plain else 2)
        self._span, self._written = max(STRETCH // size, 2), 0
        self._labels = Labels(problem.program, problem.series.time)
        super().__init__(
            problem, plan, keys, particles, history=history, ring=2 * self._span, **options
        )

    def state(self) -> Tree:
        return super().state() | {"written": self._written, "store": self.writer.token}

    def restore(self, state: Tree) -> None:
        super().restore(state)
        self._written = state["written"]
        if self._written:
            self.writer.resume(state["store"])

    def _stretch(self, first: int) -> tuple[slice, slice]:
        """Return the kept steps from ``first`` on that form a stretch, and their slots."""
        count, slot = min(self._span, len(self._kept) - first), first % (2 * self._span)
        return slice(first, first + count), slice(slot, slot + count)

    def advance(self, until: int, progress: Progress | None = None) -> bool:
        """Take every filter to the end of the series."""
        self.writer.require(self._disk * (len(self._kept) - self._written) // len(self._kept))
        while self._written < len(self._kept):
            steps, slots = self._stretch(self._written)
            if not super().advance(int(self._kept[steps][-1]) + 1, progress):
                return False
            self._write(steps.start, slots)
            self._written = steps.stop
        return True

    def _write(self, first: int, slots: slice) -> None:
        rngs = [np.random.default_rng([key, first]) for key in self.filters.key.tolist()]
        named, labels = self.named_particles(slots, rngs, first == 0), self._labels
        variables = {
            name: xr.Variable((*_LEADING, *labels.dims(name, values.ndim - 3)), values)
            for name, values in labels.typed(named).items()
        }
        self.writer.write(PARTICLES, variables, first, len(self._kept))
        if not self._plain:
            rows = xr.Variable(("chain", "time", "row", "lane"), self.record.particles[:, slots])
            self.writer.write(SCRATCH, {"rows": rows}, first, len(self._kept))

    def _load(self, first: int, rows: bool) -> None:
        (steps, slots), record, n = self._stretch(first), self.record, self.particles
        record.ancestors[:, slots, :n] = self.writer.read(PARTICLES, "ancestor", steps)
        if not rows:
            return
        record.log_weights[:, slots, :n] = self.writer.read(PARTICLES, "log_weight", steps)
        if not self._plain:
            record.particles[:, slots] = self.writer.read(SCRATCH, "rows", steps)
            return
        layout = self.plan.layout.head(record.particles.shape[2])
        for name, place in layout.rows.items():
            values = self.writer.read(PARTICLES, name, steps)
            values = values.reshape(*values.shape[:3], -1)
            record.particles[:, slots, place, :n] = values.swapaxes(2, 3)

    def stretches(self, rows: bool = True) -> Iterator[slice]:
        firsts = range(0, len(self._kept), self._span)
        self._load(firsts[-1], rows)
        for first in reversed(firsts):
            if first:
                self._load(first - self._span, rows)
            yield self._stretch(first)[0]

    def lineages(self, final: NDArray[np.int64]) -> tuple[Any, Any, Any, Any]:
        """Keep only the lineages of the draws, as a history in which nothing is resampled."""
        rows = self.trace_back(final).transpose(0, 2, 3, 1)
        (chains, kept, _, draws), own = rows.shape, np.arange(final.shape[1])
        ancestors = np.tile(own.astype(np.int32), (chains, kept, 1))
        return rows, ancestors, np.arange(kept), np.broadcast_to(own, (chains, draws))

    def publish(self, result: Result) -> Result:
        """Add the rest of the result to the store, and return all of it as `load` opens it."""
        named = self.named_particles(slice(1), np.random.default_rng(0), True)
        shapes = {k: (len(v), len(self._kept), *v.shape[2:]) for k, v in named.items()}
        hollow = {name: np.broadcast_to(0, shape) for name, shape in shapes.items()}
        labels = self._labels.dataset((_LEADING, hollow), steps=self._kept).drop_vars(list(named))
        set_groups(result, {PARTICLES: labels.assign_attrs(stored_variables=list(named))})
        save(result, self.writer.partial / RESULT, overwrite=True)
        self.writer.publish()
        return load(self.writer.path)
