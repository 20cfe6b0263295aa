"""Which steps of a run keep their particles."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, suggest
from seqmc._memory import in_units, require
from seqmc.inference._base.options import check_count
from seqmc.io._storage.files import PathLike

#: Bytes that ``history="auto"`` may spend on particles.
BUDGET = 2**30
#: What takes memory, and how to lessen it.
PATHS = (
    "the posterior paths",
    "Use fewer draws or chains, or history='none' or sq.History(every=10).",
)
PARTICLES = (
    "the history of the particles",
    "Use history='auto' or 'none', thin it with sq.History(every=10), or write it to disk with "
    "sq.History(store='run.zarr').",
)


@dataclass(frozen=True, kw_only=True)
class History:
    """Which steps keep their particles, and where. The final step is always kept.

    Parameters
    ----------
    last : int, optional
        Keep only steps among the last ``last``.
    every : int, default 1
        Keep only steps 0, ``every``, 2 ``every`` and so on.
    store : str or path-like, optional
        A Zarr folder to write the particles to as they are made, so that they need not fit in
        memory. It gets the whole result, whose ``particles`` are read only when they are used.
    overwrite : bool, default False
        Replace an earlier result in ``store``.
    """

    last: int | None = None
    every: int = 1
    store: PathLike | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_count("every", self.every)
        if self.last is not None:
            check_count("last", self.last)
        if self.store is not None and not (
            isinstance(self.store, str | os.PathLike) and self.store
        ):
            raise ModelError(f"store must be the path of a folder; got {self.store!r}.")


#: ``history="none"``: the final particles make the posterior and are then dropped.
NONE = History(last=1)
#: What ``history="auto"`` means in a stream: as many last steps as the budget holds.
RECENT = object()


def describe(history: History) -> str:
    """Say what is kept, for a result's attributes."""
    parts = [f"last {history.last}"] * (history.last is not None)
    parts += [f"every {history.every}"] * (history.every > 1)
    return "none" if history is NONE else ", ".join(parts) or "full"


def kept_steps(history: History, steps: int) -> NDArray[np.int64]:
    """List the steps that are kept in a run of that length."""
    first = max(steps - (history.last or steps), 0)
    kept = np.arange(first + -first % history.every, steps - 1 + history.every, history.every)
    kept[-1] = steps - 1
    return kept


def count_kept(history: History, steps: int) -> int:
    """Return about how many steps are kept in a run of that length."""
    return min(history.last or steps, steps) // history.every + 1


def read_history(history: Any, steps: int, bytes_per_step: int) -> tuple[History, list[str]]:
    """As `interpret`, for a method that keeps paths alone. Refuse those that cannot fit."""
    if getattr(history, "store", None):
        raise ModelError(
            "sq.History(store=...) is for the particles of a filter under sq.sample. Streams, the "
            "Kalman family and the methods for free parameters have none to store: use "
            "sq.History(every=...) or sq.History(last=...) to save memory."
        )
    history, notices = interpret(history, steps, bytes_per_step)
    require((count_kept(history, steps) * bytes_per_step, *PATHS))
    return history, notices


def interpret(history: Any, steps: int, bytes_per_step: int) -> tuple[History, list[str]]:
    """Interpret the ``history`` argument. Also return a notice if ``"auto"`` has to thin."""
    if isinstance(history, History):
        return history, []
    if history is RECENT:
        return History(last=max(BUDGET // bytes_per_step - 2, 1)), []
    if isinstance(history, int | np.integer) and not isinstance(history, bool):
        return History(last=int(history)), []
    words = ("auto", "full", "none")
    if not isinstance(history, str) or history not in words:
        raise ModelError(
            "history must be 'auto', 'full', 'none', a number of last steps or a sq.History; got "
            f"{history!r}.{suggest(history, words)}"
        )
    if history != "auto" or steps * bytes_per_step <= BUDGET:
        return NONE if history == "none" else History(), []
    room = BUDGET // bytes_per_step - 1
    thinned = History(every=math.ceil(steps / room)) if room > 0 else NONE
    kept = f"one step in {thinned.every} is" if room > 0 else "no particles are"
    return thinned, [
        f"The full history would take {in_units(steps * bytes_per_step)}, so it is thinned: "
        f"{kept} kept. Pass history='full' to keep all, or history='none'."
    ]
