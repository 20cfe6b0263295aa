"""Where a run's history is kept: in memory, or on disk as it is made.

For the disk, the kept steps are cut into stretches, and the memory has slots for two. Going
backwards, the smoother looks up to two steps before its own, so the stretch before is there too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, set_groups
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._base.history import kept_steps
from seqmc.inference._base.result import Arrays, Labels
from seqmc.inference._base.weighted import Generators
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.view import Indices, Item, RunView
from seqmc.io._storage.checkpoints import Tree
from seqmc.io._storage.results import load, save
from seqmc.io._storage.stores import PARTICLES, RESULT, SCRATCH, StoreWriter

#: Bytes of a stretch, over all chains.
STRETCH = 2**25
_LEADING = ("chain", "time", "particle")


def _named(
    run: RunView, plan: Plan, steps: Indices, slots: slice | Indices, rng: Generators, first: bool
) -> Arrays:
    """Name the steps in some slots, which with ``first`` begin at the first kept step."""
    held, n = run.slots(), run.particles
    rows, ancestors = held.particles[:, slots, :, :n], held.ancestors[:, slots, :n]
    log_weights = held.log_weights[:, slots, :n]
    if first:
        ancestors[:, 0] = np.arange(run.particles)
    return plan.particles(run, rows, steps, rng) | {
        "log_weight": log_weights,
        "ancestor": ancestors,
    }


class Storage:
    """A history that stays in memory."""

    #: How many slots the kept steps share, if not one each.
    ring: int | None = None

    def stops(self, run: RunView, until: int) -> Iterator[int]:
        """Yield the steps to pause at on the way to ``until``. Ask for the next once there."""
        yield until

    def stretches(self, run: RunView, rows: bool) -> Iterator[slice]:
        """See `RunView.stretches`."""
        yield slice(0, None)

    def lengthened(self, array: NDArray[Item], length: int) -> NDArray[Item]:
        """See `RunView.lengthened`."""
        return lengthened(array, length, axis=1)

    def particles(self, run: RunView, plan: Plan, rng: Generators) -> Arrays:
        """Return the named history, unless `publish` adds it to the result."""
        steps, slots = run.kept()
        in_order = np.array_equal(slots, np.arange(len(slots)))
        return _named(run, plan, steps, slice(len(slots)) if in_order else slots, rng, True)

    def state(self) -> Tree:
        """Return what it adds to the run's state."""
        return {}

    def restore(self, state: Tree) -> None:
        """Go on from a run's state."""

    def publish(self, run: RunView, result: Result) -> Result:
        """Return the result with its history."""
        return result

    def discard(self) -> None:
        """Remove what a run that will not go on has written."""


class DiskStorage(Storage):
    """A history with a ``store``, of which one kept step takes ``size`` bytes."""

    def __init__(self, run: RunView, plan: Plan, size: int) -> None:
        assert run.history.store is not None
        self._writer = StoreWriter(run.history.store, overwrite=run.history.overwrite)
        self._plan, self._kept = plan, kept_steps(run.history, len(run.problem.series))
        # Rows that cannot be had back from the named variables are written too.
        self._disk = len(self._kept) * size * (1 if plan.plain_rows else 2)
        self._span, self._written = max(STRETCH // size, 2), 0
        self._labels = Labels(run.problem.program, run.problem.series.time)
        self.ring = 2 * self._span

    def _stretch(self, first: int) -> tuple[slice, slice]:
        """Return the kept steps from ``first`` on that form a stretch, and their slots."""
        count, slot = min(self._span, len(self._kept) - first), first % (2 * self._span)
        return slice(first, first + count), slice(slot, slot + count)

    def stops(self, run: RunView, until: int) -> Iterator[int]:
        self._writer.require(self._disk * (len(self._kept) - self._written) // len(self._kept))
        while self._written < len(self._kept):
            steps, slots = self._stretch(self._written)
            end = int(self._kept[steps][-1]) + 1
            yield min(end, until)
            if until < end:
                return
            self._write(run, steps, slots)
            self._written = steps.stop

    def _write(self, run: RunView, steps: slice, slots: slice) -> None:
        first, labels = steps.start, self._labels
        rngs = [np.random.default_rng([key, first]) for key in run.keys.tolist()]
        named = _named(run, self._plan, self._kept[steps], slots, rngs, first == 0)
        variables = {
            name: xr.Variable((*_LEADING, *labels.dims(name, values.ndim - 3)), values)
            for name, values in labels.typed(named).items()
        }
        self._writer.write(PARTICLES, variables, first, len(self._kept))
        if not self._plan.plain_rows:
            rows = xr.Variable(("chain", "time", "row", "lane"), run.slots().particles[:, slots])
            self._writer.write(SCRATCH, {"rows": rows}, first, len(self._kept))

    def _load(self, run: RunView, first: int, rows: bool) -> None:
        (steps, slots), held, n = self._stretch(first), run.slots(), run.particles
        held.ancestors[:, slots, :n] = self._writer.read(PARTICLES, "ancestor", steps)
        if not rows:
            return
        held.log_weights[:, slots, :n] = self._writer.read(PARTICLES, "log_weight", steps)
        if not self._plan.plain_rows:
            held.particles[:, slots] = self._writer.read(SCRATCH, "rows", steps)
            return
        for name, place in self._plan.layout.head(held.particles.shape[2]).rows.items():
            values = self._writer.read(PARTICLES, name, steps)
            values = values.reshape(*values.shape[:3], -1)
            held.particles[:, slots, place, :n] = values.swapaxes(2, 3)

    def stretches(self, run: RunView, rows: bool) -> Iterator[slice]:
        firsts = range(0, len(self._kept), self._span)
        self._load(run, firsts[-1], rows)
        for first in reversed(firsts):
            if first:
                self._load(run, first - self._span, rows)
            yield self._stretch(first)[0]

    def lengthened(self, array: NDArray[Item], length: int) -> NDArray[Item]:
        if array.shape[1] >= length:
            return array
        longer = self._writer.mapped((len(array), length, *array.shape[2:]), array.dtype)
        longer[:, : array.shape[1]] = array
        return longer

    def particles(self, run: RunView, plan: Plan, rng: Generators) -> Arrays:
        return {}

    def state(self) -> Tree:
        return {"written": self._written, "store": self._writer.token}

    def restore(self, state: Tree) -> None:
        self._written = state["written"]
        if self._written:
            self._writer.resume(state["store"])

    def publish(self, run: RunView, result: Result) -> Result:
        """Add the rest of the result to the store, and return all of it as `load` opens it."""
        named = _named(run, self._plan, self._kept[:1], slice(1), np.random.default_rng(0), True)
        shapes = {k: (len(v), len(self._kept), *v.shape[2:]) for k, v in named.items()}
        hollow = {name: np.broadcast_to(0, shape) for name, shape in shapes.items()}
        labels = self._labels.dataset((_LEADING, hollow), steps=self._kept).drop_vars(list(named))
        set_groups(result, {PARTICLES: labels.assign_attrs(stored_variables=list(named))})
        save(result, self._writer.partial / RESULT, overwrite=True)
        self._writer.publish()
        return load(self._writer.path)

    def discard(self) -> None:
        self._writer.discard()
