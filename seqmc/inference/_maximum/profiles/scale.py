"""The range of a profiled quantity, and scales on which its profile may be nearly quadratic."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

#: A profile is followed to this share of a typical distance from a bound,
_NEAREST = 1e-9
#: and where there is no bound, to so many typical distances.
_FURTHEST = 1e5


@dataclass(frozen=True)
class Scale:
    """An increasing map from the values between ``low`` and ``high`` to *places*.

    Distances from finite bounds are raised to ``power``. At 0 that is the logarithm or the logit,
    which moves the bounds to infinity, and at 1 it is the natural scale.
    """

    low: float
    high: float
    power: float = 0.0

    @property
    def bounds(self) -> int:
        """How many of the bounds are finite."""
        return math.isfinite(self.low) + math.isfinite(self.high)

    @property
    def name(self) -> str:
        """What a summary calls it."""
        if not self.bounds or self.power == 1:
            return "natural"
        return (("log", "logit"), ("square-root", "arcsine"))[self.power > 0][self.bounds - 1]

    def relatives(self) -> list[Scale]:
        """List the scales of this range."""
        return [replace(self, power=p) for p in ((0.0, 0.5, 1.0) if self.bounds else (0.0,))]

    def place(self, values: Any) -> Any:
        """Return the places of values."""
        values = np.clip(np.asarray(values, float), self.low, self.high)
        if not self.bounds or self.power == 1:
            return values
        above, below = values - self.low, self.high - values
        with np.errstate(divide="ignore"):
            if self.bounds == 2 and self.power:
                return np.arctan2(np.sqrt(above), np.sqrt(below))
            bend = np.sqrt if self.power else np.log
            parts = ((1, above, self.low), (-1, below, self.high))
            return sum(sign * bend(gap) for sign, gap, bound in parts if math.isfinite(bound))

    def value(self, places: Any) -> Any:
        """Return the values at places."""
        places = np.asarray(places, float)
        if not self.bounds or self.power == 1:
            return places
        if self.bounds == 2:
            share = np.sin(places) ** 2 if self.power else special.expit(places)
            return self.low + (self.high - self.low) * share
        sign, bound = (1, self.low) if math.isfinite(self.low) else (-1, self.high)
        return bound + sign * (places**2 if self.power else np.exp(sign * places))

    def limits(self, typical: float, spread: float, estimate: float) -> tuple[float, float]:
        """Return the places between which a profile is followed, on the scale of power 0.

        The priors give a ``typical`` value and a ``spread``, which the estimate may be far from.
        """
        if not self.bounds:
            reach = _FURTHEST * max(spread, abs(estimate - typical))
            return estimate - reach, estimate + reach
        near, far = -math.log(_NEAREST), math.log(_FURTHEST)
        if self.bounds == 2:
            first, last = self.place([typical, estimate]).clip(-5, 5)
            return min(first, last, 0) - near, max(first, last, 0) + near
        sign, bound = (1, self.low) if math.isfinite(self.low) else (-1, self.high)
        usual, found = (sign * float(self.place(each)) for each in (typical, estimate))
        usual = usual if math.isfinite(usual) else math.log(spread)
        # Any nearer, and a value would round onto the bound.
        nearest = max(min(usual - near, max(found - 7, usual - 2 * near)), _rounding(bound))
        low, high = sorted((sign * nearest, sign * (max(usual, found) + far)))
        return low, high


def _rounding(bound: float) -> float:
    return math.log(max(1e-12 * abs(bound), 1e-300))
