"""The normal's log distribution function and its inverse, as arithmetic on whole vectors.

SciPy's take one particle at a time, and would be most of the cost of a constrained step.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from seqmc.models._compiler.scalars import graph, stable
from seqmc.models._compiler.scalars.graph import apply, select

#: Below this a probability is about to underflow.
_LEAST_LOG = -700.0


@cache
def _coefficients() -> list[float]:
    """Expand ``log Phi(-a) + a^2 / 2 - log t`` in ``2 t - 1``, where ``t = 3 / (3 + a)``."""

    def smooth(u: Any) -> Any:
        t = (u + 1) / 2
        return np.log(erfcx(3 * (1 / t - 1) / math.sqrt(2)) / (2 * t))

    return list(Chebyshev.interpolate(smooth, 22).convert(kind=Polynomial).coef)


def _log_tail(a: Any) -> Any:
    t = apply("div", 3.0, 3 + a)
    series: Any = 0.0
    for coefficient in reversed(_coefficients()):
        series = series * (2 * t - 1) + float(coefficient)
    return series + apply("log", t) - 0.5 * a * a


def log_cdf(z: Any) -> Any:
    """Return ``log Phi(z)``."""
    tail = _log_tail(apply("abs", z))
    # The floor keeps subnormal numbers, which are slow, out of the products.
    other = apply("log1p", -stable.exp(apply("max", tail, -100.0)))
    return select(apply("lt", 0.0, z), other, tail)


def quantile(log_p: Any) -> Any:
    """Invert `log_cdf`. Beyond the range of a probability, Newton's step mends an asymptote."""
    a = apply("sqrt", -2 * log_p - apply("log", -4 * math.pi * log_p))
    far = -a - (_log_tail(a) - log_p) / (a + 1 / a)
    near = graph.special("ndtri", stable.exp(apply("max", log_p, _LEAST_LOG)))
    return select(apply("lt", log_p, _LEAST_LOG), far, near)
