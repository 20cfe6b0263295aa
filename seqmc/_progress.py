"""Progress on standard error, and the one switch that hides all of it."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from seqmc._errors import DataError

#: Called with the number of steps done so far.
Progress = Callable[[int], None]

_SWITCH = "SEQMC_PROGRESSBAR"
_ON, _OFF = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
#: A compilation that ends sooner is not announced.
_QUIET_SECONDS = 0.5
#: The bars that this thread is inside, outermost first, with None for a hidden one.
_open_bars: ContextVar[tuple[Any, ...]] = ContextVar("open_bars", default=())


def set_progressbar(shown: bool) -> None:
    """Hide all of seqmc's progress bars and notices of compiling, or allow them again.

    This sets the environment variable ``SEQMC_PROGRESSBAR`` to 0 or 1, so it also holds in
    processes that are started afterwards.

    Parameters
    ----------
    shown : bool
        If False, no progress is shown, whatever a call's ``progressbar`` says. If True, as at the
        start, each call decides.

    Examples
    --------
    >>> import seqmc as sq
    >>> sq.set_progressbar(False)
    >>> sq.set_progressbar(True)
    """
    if shown not in (True, False):
        raise TypeError(f"shown must be True or False, not {shown!r}.")
    os.environ[_SWITCH] = "1" if shown else "0"


def is_allowed() -> bool:
    """Tell whether the switch lets progress be shown."""
    setting = os.environ.get(_SWITCH, "").strip().lower() or "1"
    if setting not in _ON + _OFF:
        raise DataError(f"{_SWITCH} must be 0 or 1, not {os.environ[_SWITCH]!r}.")
    return setting in _ON


def announce(stage: str) -> None:
    """Say in a line which stage of a command begins."""
    if is_allowed():
        print(f"{stage} ...", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(
    shown: bool, total: int, title: str, unit: str = "step"
) -> Iterator[Progress | None]:
    """Yield a `Progress` that draws a bar on standard error, or None."""
    with contextlib.ExitStack() as stack:
        bar = None
        if shown and is_allowed():
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=total, desc=title, unit=unit))
        stack.callback(_open_bars.set, _open_bars.get())
        _open_bars.set((*_open_bars.get(), bar))
        yield None if bar is None else lambda done: bar.update(done - bar.n)


def show_status(text: str, total: int | None = None) -> None:
    """Put a remark at the end of the innermost bar, and correct its total."""
    if (bars := _open_bars.get()) and bars[-1] is not None:
        bars[-1].total = total or bars[-1].total
        bars[-1].set_postfix_str(text)


def _is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook, and this process's to draw on."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (is_terminal or "ipykernel" in sys.modules) and not multiprocessing.parent_process()


@contextlib.contextmanager
def compile_notice() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the name of what is being compiled. The notice leaves no trace.

    It goes at the end of the bar that is open, and is hidden with it. Outside any bar it has a
    line of its own, if somebody is watching.
    """
    bars = _open_bars.get()
    visible = [bar for bar in bars if bar is not None]
    if visible:
        try:
            yield lambda name: visible[-1].set_postfix_str(f"compiling {name}")
        finally:
            visible[-1].set_postfix_str("")
    elif not bars and _is_watched() and is_allowed():
        from tqdm import tqdm

        layout = "Compiling, for the first run only [{elapsed}{postfix}]"
        with tqdm(bar_format=layout, leave=False, delay=_QUIET_SECONDS, miniters=1) as line:

            def show(name: str) -> None:
                line.set_postfix_str(name, refresh=False)
                line.update()

            yield show
    else:
        yield lambda _name: None
