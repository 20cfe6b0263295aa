"""Saving a fit as it runs, so that the same call goes on from where it stopped.

A sampler names its long loop, and gives a function that returns its state: a tree of arrays and
plain values. It calls `tick` wherever that state is whole. Ctrl-C is held back until then, so
nothing that was done is lost, and no state is saved half way through a step.
"""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from seqmc._errors import DataError, warn
from seqmc.io._checkpoints import Tree, write_checkpoint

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

    def __init__(self, path: Path | None = None, fit: Tree | None = None, loops: Any = ()) -> None:
        self.path, self._fit, self._loops = path, fit, dict(loops)
        self._due = time.monotonic() + INTERVAL

    def saved(self, loop: str) -> Any:
        """Return the state in which an earlier call left a loop, or None."""
        return self._loops.get(loop)

    def _save(self, loop: str, state: Tree) -> bool:
        assert self.path is not None
        began, self._loops[loop] = time.monotonic(), state
        try:
            write_checkpoint(self.path, {"fit": self._fit, "loops": self._loops}, overwrite=True)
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
                written = self._save(loop, state())
                if asked:
                    kept = f"The work so far is in {self.path}; the same call resumes it."
                    raise KeyboardInterrupt(kept if written else "")

            def tick(done: int) -> None:
                if progress:
                    progress(done)
                if asked or time.monotonic() >= self._due:
                    save()

            yield tick
            save()
