"""What is made of the head once, and serves every condition that is prepared with it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from seqmc._errors import held_warnings, warn

Made = TypeVar("Made")
_made: ContextVar[dict[Any, Any] | None] = ContextVar("made", default=None)


@contextlib.contextmanager
def one_head() -> Iterator[None]:
    """Within this, and on this thread, `once` repeats the first result of each function."""
    token = _made.set({})
    try:
        yield
    finally:
        _made.reset(token)


def once(make: Callable[..., Made], *arguments: Any) -> Made:
    """Call a function whose last argument is the list of notes, to which it may add."""
    if (made := _made.get()) is None:
        return make(*arguments)
    notes = arguments[-1]
    if make not in made:
        before = len(notes)
        with held_warnings() as held:
            made[make] = make(*arguments), notes[before:], held
    else:
        notes += made[make][1]
    for warning in made[make][2]:
        warn(*warning)
    return made[make][0]  # type: ignore[no-any-return]
