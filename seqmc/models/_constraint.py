"""A limit on a function of the states, which a user or a ready-made model may state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import ModelError


def read_limits(label: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Return each limit as a function or a float array, after the checks that need no model."""
    limits = []
    for side, given, absent in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if callable(given):
            limits.append(given)
            continue
        try:
            entries = np.array(given, dtype=object)
            limit = np.where(np.equal(entries, np.array(None)), absent, entries).astype(float)
        except (TypeError, ValueError):
            raise ModelError(
                f"The {side} limit of {label} must be a number, an array, a function or None; "
                f"got {given!r}."
            ) from None
        if np.isnan(limit).any() or (limit == -absent).any() or not limit.size:
            raise ModelError(
                f"The {side} limit of {label} is empty, NaN or {-absent}. For no limit, use None "
                f"or {absent}."
            )
        limits.append(limit)
    low, high = limits
    if not (callable(low) or callable(high)) and (
        low.shape == high.shape or low.ndim * high.ndim == 0
    ):
        check_order(label, low, high)
    return low, high


def check_order(label: str, lower: Any, upper: Any) -> None:
    """Refuse limits that are reversed."""
    lower, upper = np.broadcast_arrays(lower, upper)
    if (wrong := lower > upper).any():
        raise ModelError(
            f"The limits of {label} are reversed: lower is {lower[wrong][0]:g} and upper is "
            f"{upper[wrong][0]:g}. Give them as (lower, upper)."
        )


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition ``lower <= function(...) <= upper``, for `Constrained`.

    Parameters
    ----------
    function : callable
        Returns a PyTensor expression of any shape. Its arguments are bound by name: states (their
        values at this step), parameters, inputs and ``t``.
    lower, upper : float, array_like, callable or None
        The limits, in any of the forms that `Constrained` takes for bounds.

    Examples
    --------
    >>> in_ball = sq.Constraint(lambda position: pm.math.sqrt((position**2).sum()), upper=0.09)
    """

    function: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(
                f"A Constraint needs a function of the states; got {self.function!r}. To limit a "
                "state itself, use bounds={name: (lower, upper)}."
            )
        if self.lower is None and self.upper is None:
            raise ModelError("A Constraint needs lower=, upper= or both.")
        read_limits("the constraint", self.lower, self.upper)

    def __repr__(self) -> str:
        parts = (self.function, self.lower, self.upper)
        return f"Constraint({', '.join(str(getattr(x, '__name__', x)) for x in parts)})"
