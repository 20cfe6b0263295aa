"""Which steps of a run keep their particles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, suggest
from seqmc.inference._options import check_count

#: Bytes that ``history="auto"`` may spend on particles.
BUDGET = 2**30


@dataclass(frozen=True, kw_only=True)
class History:
    """Keep the particles of some steps only. The final step is always kept.

    Parameters
    ----------
    last : int, optional
        Keep only steps among the last ``last``.
    every : int, default 1
        Keep only steps 0, ``every``, 2 ``every`` and so on.
    """

    last: int | None = None
    every: int = 1

    def __post_init__(self) -> None:
        check_count("every", self.every)
        if self.last is not None:
            check_count("last", self.last)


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


def read_history(history: Any, steps: int, bytes_per_step: int) -> tuple[History, list[str]]:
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
        f"The full history would take {steps * bytes_per_step / 2**30:.1f} GiB, so it is thinned: "
        f"{kept} kept. Pass history='full' to keep all, or history='none'."
    ]
