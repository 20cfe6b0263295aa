"""The errors and warnings that seqmc raises."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

#: Warnings that have not been issued yet: the arguments of `warn`.
Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held", default=None)


class ModelError(ValueError):
    """A model, a parameter value or a choice of method cannot be used."""


class DataError(ValueError):
    """Data, inputs or a file cannot be used."""


class CollapseError(RuntimeError):
    """Every particle has weight zero.

    Attributes
    ----------
    step : int or None
        Index, from 0, of the step at which the weights vanished.
    result : InferenceData, DataTree or None
        The run up to the step before. None if the first step failed.
    """

    def __init__(self, message: str, step: int | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.step = step
        self.result = result


class SamplingWarning(UserWarning):
    """A run finished, but part of its result may be unreliable or missing."""


class PerformanceWarning(UserWarning):
    """Part of a model could not be compiled and runs through NumPy."""


class Doubt(str):
    """The text of a warning that bears on the evidence, and that `compare` therefore repeats."""

    __slots__ = ()


def suggest(name: object, known: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest known name, or an empty string."""
    by_case = {option.lower(): option for option in known}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    return f" Did you mean {by_case[near[0]]!r}?" if near else ""


def quoted(names: Iterable[object]) -> str:
    """Return names as they are listed in messages."""
    return ", ".join(repr(name) for name in names) or "none"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse anything but one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"{name} must be one of {quoted(choices)}; got {value!r}.{suggest(value, choices)}"
        )


@contextlib.contextmanager
def held_warnings() -> Iterator[Held]:
    """List what this thread, and no other, passes to `warn`, instead of issuing it."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "seqmc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
