"""Logarithms of the normal, gamma and beta integrals, as PyTensor graphs that do not underflow.

Where an integral is too small for a double, a few terms of its continued fraction are already exact
(DLMF 8.9.1, 8.9.2 and 8.17.22). Each branch is given harmless arguments where it is not taken, so
that gradients stay finite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

Graph: TypeAlias = pt.TensorVariable

_TINY = 1e-250
_PAIRS = 3


def log_normal_cdf(z: Graph) -> Graph:
    """Return the log of the standard normal distribution function."""
    return normal_lcdf(0, 1, z)


def _fraction(numerators: Sequence[Graph]) -> Graph:
    """Return the log of ``1 / (1 + d1 / (1 + d2 / ...))``."""
    rest = 0.0
    for numerator in reversed(numerators):
        rest = numerator / (1 + rest)
    return -pt.log1p(rest)


def _log_or(integral: Graph, far: Graph) -> Graph:
    return pt.switch(integral < _TINY, far, pt.log(pt.maximum(integral, _TINY)))


def log_lower_gamma(a: Graph, x: Graph) -> Graph:
    """Return the log of the probability that a Gamma(a, 1) variable is below ``x``."""
    integral = pt.gammainc(a, x)
    x = pt.switch(integral < _TINY, x, a / 8)
    numerators = []
    for m in range(_PAIRS):
        s = a + 2 * m
        numerators += [-(a + m) * x / (s * (s + 1)), (m + 1) * x / ((s + 1) * (s + 2))]
    return _log_or(integral, a * pt.log(x) - x - pt.gammaln(a + 1) + _fraction(numerators))


def log_upper_gamma(a: Graph, x: Graph) -> Graph:
    """Return the log of the probability that a Gamma(a, 1) variable is above ``x``."""
    integral = pt.gammaincc(a, x)
    x = pt.switch(integral < _TINY, x, 8 * (a + 1))
    numerators = [each / x for m in range(1, _PAIRS + 1) for each in (m - a, m)]
    return _log_or(integral, (a - 1) * pt.log(x) - x - pt.gammaln(a) + _fraction(numerators))


def log_beta(a: Graph, b: Graph, x: Graph) -> Graph:
    """Return the log of the probability that a Beta(a, b) variable is below ``x``."""
    integral = pt.betainc(a, b, x)
    x = pt.switch(integral < _TINY, x, a / (a + b) / 8)
    numerators = []
    for m in range(_PAIRS):
        s = a + 2 * m
        numerators += [
            -(a + m) * (a + b + m) * x / (s * (s + 1)),
            (m + 1) * (b - m - 1) * x / ((s + 1) * (s + 2)),
        ]
    front = a * pt.log(x) + b * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(a + 1) - pt.gammaln(b)
    return _log_or(integral, front + _fraction(numerators))


def log_half(log_p: Graph) -> Graph:
    """Halve a probability."""
    return log_p - math.log(2)


def log_complement(log_p: Graph) -> Graph:
    """Return ``log(1 - p)``, for a ``p`` that rounding may have taken past 1."""
    return pt.log1mexp(pt.minimum(log_p, 0))


def log_difference(larger: Graph, smaller: Graph) -> Graph:
    """Return ``log(exp(larger) - exp(smaller))``."""
    return pt.switch(pt.eq(larger, -math.inf), larger, larger + log_complement(smaller - larger))
