"""The error for a table that can be read in two ways, and the options that settle it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from seqmc._errors import DataError


class UnsettledError(DataError):
    """A fault that an option can settle, for callers who have that option.

    The message holds without the option, since the readers of events take none.
    """

    def __init__(self, message: str, option: str = "", *values: Any) -> None:
        super().__init__(message)
        self.option, self.values = option, values

    def at(self, place: str) -> UnsettledError:
        """Return the error with its place in front."""
        return UnsettledError(f"{place}: {self}", self.option, *self.values)


@contextmanager
def offering(spell: Callable[[str, Any], str]) -> Iterator[None]:
    """Have errors name the option that settles them, as ``spell(option, value)`` writes it."""
    try:
        yield
    except UnsettledError as error:
        choices = " or ".join(spell(error.option, value) for value in error.values)
        raise DataError(f"{error} Or give {choices}." if choices else str(error)) from None
