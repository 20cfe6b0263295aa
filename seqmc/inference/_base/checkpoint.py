"""Saving a fit as it runs, so that the same call goes on from where it stopped.

A sampler names its long loop, and gives a function that returns its state: a tree of arrays and
plain values. It calls `tick` wherever that state is whole. Ctrl-C is held back until then, so
nothing that was done is lost, and no state is saved half way through a step.
"""

from __future__ import annotations

import contextlib
import copy
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, warn
from seqmc._memory import require
from seqmc.io._storage.checkpoints import Tree, write_checkpoint

#: Seconds between saves, or this many times what the last one took if that is longer.
INTERVAL, _PATIENCE = 60.0, 20


def fill(target: Any, saved: Any) -> None:
    """Copy a saved tree of arrays into the leading corners of a tree of the same form."""
    if isinstance(saved, Mapping):
        for name, value in saved.items():
            fill(target[name], value)
    elif target.ndim != saved.ndim or np.less(target.shape, saved.shape).any():
        raise DataError("The checkpoint's arrays do not fit this run, so it is of another fit.")
    else:
        target[tuple(map(slice, saved.shape))] = saved


def stack(trees: Sequence[Any]) -> Any:
    """Turn a list of like trees into one tree of arrays, with the list's axis first."""
    if trees and isinstance(trees[0], Mapping):
        return {name: stack([tree[name] for tree in trees]) for name in trees[0]}
    return np.array(trees)


def unstack(tree: Any) -> list[Any]:
    """Undo `stack`."""
    if not isinstance(tree, Mapping):
        return list(tree)
    rows = zip(*map(unstack, tree.values()), strict=True)
    return [dict(zip(tree, row, strict=True)) for row in rows]


@contextlib.contextmanager
def _held_interrupt() -> Iterator[list[int]]:
    """Note the first Ctrl-C instead of raising it. A second one is raised at once."""
    asked: list[int] = []

    def note(number: int, _frame: Any) -> None:
        if asked:
            raise KeyboardInterrupt
        asked.append(number)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield asked
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Checkpoint:
    """The file of one fit, and the states of its loops by name. With no path it does nothing."""

    def __init__(
        self, path: Path | None = None, fit: Tree | None = None, loops: Tree | None = None
    ) -> None:
        self.path, self._fit, self._prefix = path, fit, ""
        self.loops = {} if loops is None else loops
        self.resumable = path is not None
        self._due = time.monotonic() + INTERVAL

    def of_chain(self, chain: int | None) -> Checkpoint:
        """Return the part of the file that belongs to a chain which runs apart from the others."""
        part = copy.copy(self)
        part._prefix = "" if chain is None else f"chain {chain}: "
        return part

    @property
    def own(self) -> Tree:
        """The states of this part's loops."""
        start = len(self._prefix)
        return {k[start:]: v for k, v in self.loops.items() if k.startswith(self._prefix)}

    @property
    def by_chain(self) -> bool:
        """Whether the chains were saved apart."""
        return any(name.startswith("chain ") for name in self.loops)

    @property
    def advice(self) -> str:
        """What to tell a user who has pressed Ctrl-C."""
        return f"The work so far is in {self.path}; the same call resumes it."

    def saved(self, loop: str) -> Any:
        """Return the state in which an earlier call left a loop, or None."""
        return self.loops.get(self._prefix + loop)

    def save(self, states: Tree) -> bool:
        """Write the file with these states of loops. Return False, and warn, if it cannot be."""
        assert self.path is not None
        began = time.monotonic()
        self.loops.update({self._prefix + loop: state for loop, state in states.items()})
        try:
            write_checkpoint(self.path, {"fit": self._fit, "loops": self.loops}, overwrite=True)
        except OSError as error:
            warn(f"The checkpoint {self.path} could not be brought up to date: {error}")
            return False
        finally:
            now = time.monotonic()
            self._due = now + max(INTERVAL, _PATIENCE * (now - began))
        return True

    @contextlib.contextmanager
    def keeping(
        self, loop: str, state: Callable[[], Tree], progress: Any
    ) -> Iterator[Callable[[int], None]]:
        """Yield ``tick(done)``, which also moves the bar. The state is saved at the end too."""
        if self.path is None:
            yield progress or (lambda done: None)
            return
        with _held_interrupt() as asked:

            def save() -> None:
                written = self.save({loop: state()})
                if asked:
                    raise KeyboardInterrupt(self.advice if written else "")

            def tick(done: int) -> None:
                if progress:
                    progress(done)
                if asked or time.monotonic() >= self._due:
                    save()

            yield tick
            save()


class Paused(Exception):
    """A `Shift` is over."""


class Shift(Checkpoint):
    """A checkpoint in a worker's memory, which stops the fit when a save is due.

    The client then writes the states and hands out the rest, so workers need no shared disk.
    """

    def __init__(self, loops: Tree, seconds: float) -> None:
        # Restoring may take over the arrays, and a task may be run again.
        super().__init__(None, None, copy.deepcopy(loops))
        self.resumable, self._seconds, self._made = True, seconds, time.monotonic()

    @contextlib.contextmanager
    def keeping(
        self, loop: str, state: Callable[[], Tree], progress: Any
    ) -> Iterator[Callable[[int], None]]:
        """Yield ``tick(done)``, which raises `Paused` once the time is up."""
        now, ticks = time.monotonic(), set[int]()
        due = now + self._seconds * max(1, (now - self._made) * _PATIENCE / 60)

        def tick(done: int) -> None:
            # A loop that had ended before ticks only once, and must not hold up the next.
            ticks.add(done)
            if len(ticks) > 1 and time.monotonic() >= due:
                self.loops[loop] = state()
                raise Paused

        yield tick
        self.loops[loop] = state()


def lengthened(array: NDArray[Any], length: int, axis: int) -> NDArray[Any]:
    """Return an array padded with zeros to at least that length along an axis."""
    if array.shape[axis] >= length:
        return array
    shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
    remedy = "Use fewer particles or chains, or history='none' or a number of last steps."
    require((math.prod(shape) * array.itemsize, f"the records of {length:,} steps", remedy))
    longer = np.zeros(shape, array.dtype)
    longer[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return longer
