"""Checks shared by the options of samplers and functions."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from seqmc._errors import ModelError, suggest

_Function = TypeVar("_Function", bound=Callable[..., Any])


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """Refuse anything but a number from ``low`` to ``high``."""
    if not isinstance(value, int | float | np.number) or not low <= value <= high:
        raise ModelError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}.")


def count_cores(cores: int | None) -> int:
    """Return the threads to use: by default, as many as this process may run at once."""
    if cores is not None:
        return check_count("cores", cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def suggests_keywords(function: _Function) -> _Function:
    """Make the error for a misspelt keyword name the nearest one, as Python 3.13 does."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() - known.keys():
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}."
                f"{suggest(name, known)}"
            )
        return function(*args, **kwargs)

    return cast("_Function", checked)
