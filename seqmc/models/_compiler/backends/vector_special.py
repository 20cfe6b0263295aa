"""Special functions of vectors, which the densities of counts and rounded values need."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from seqmc.models._compiler.backends import vector_math
from seqmc.models._compiler.backends.ir import DOUBLES, Value, routine
from seqmc.models._compiler.backends.vector_math import halves, normal_log, polynomial, shortened

#: Stirling's series for ``log Gamma``, in odd powers of ``1 / x``, and from where it is exact.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 9.5


def stirling_error(x: Value) -> Value:
    """Return ``log Gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2``, for ``x`` that is large."""
    reciprocal = 1.0 / x
    return polynomial(reciprocal * reciprocal, _STIRLING) * reciprocal


@cache
def _log_gamma_series() -> list[float]:
    """Return the series of ``log Gamma(2 + t) / t``, for ``|t| <= 1/2``."""
    from scipy.special import zetac

    taylor = [1 - np.euler_gamma, *((-1) ** k * zetac(k) / k for k in range(2, 30))]
    return shortened(taylor, -0.5, 0.5, 19)


@routine
def gammaln(x: Value) -> Value:
    """Return ``log |Gamma(x)|``: by Stirling's series, or by whole steps from near 2."""
    function = x.function
    function.inline = False
    result = function.variable(x.lift(math.inf))
    large = (x >= _STIRLING_FROM) & (x < 1e300)
    small = (x > 1e-300) & (x < _STIRLING_FROM)
    with function.when(large.any()):
        rest = stirling_error(x) + (math.log(2 * math.pi) - 1) / 2
        result.store(large.choose((x - 0.5).muladd(normal_log(x) - 1.0, rest), math.inf))
    with function.when(small.any()):
        whole = x.intrinsic("rint")
        t = x - whole
        product = (whole < 2.0).choose(x * whole.equals(0.0).choose(x + 1.0, 1.0), 1.0)
        for factor in range(2, int(_STIRLING_FROM)):
            product = (whole > factor).choose(product * (t + factor), product)
        steps = normal_log(product)
        value = t.muladd(polynomial(t, _log_gamma_series()), (whole < 2.0).choose(-steps, steps))
        result.store(small.choose(value, result.load(DOUBLES)))
    # The poles are common: a particle with fewer trials than the observed successes meets one.
    pole = (x <= 0.0) & (x > -math.inf) & x.equals(x.intrinsic("floor"))
    missing = x.differs(x)
    other = ~(large | small | pole | missing)
    with function.when(other.any()):
        value = vector_math.special_by_lane(other, x, name="gammaln")
        result.store(other.choose(value, result.load(DOUBLES)))
    return missing.choose(x, result.load(DOUBLES))


@cache
def _erfcx_series() -> list[float]:
    """Return the series of ``(1 + 2 x) erfcx(x) - 1`` in ``t = (x - 4) / (x + 4)``, for ``x >= 0``.

    The function is smooth out to infinity, where ``t`` is 1. Many points average out its rounding.
    """
    from scipy.special import erfcx

    t = chebyshev.chebpts1(1000)
    x = 4 * (1 + t) / (1 - t)
    return [
        float(c) for c in chebyshev.cheb2poly(chebyshev.chebfit(t, (1 + 2 * x) * erfcx(x) - 1, 24))
    ]


@routine
def _erfcx_of_size(x: Value) -> Value:
    """Return ``erfcx(|x|)``."""
    x.function.inline = False
    size = abs(x)
    series = polynomial(1.0 - 8.0 / (size + 4.0), _erfcx_series())
    return size.equals(0.0).choose(1.0, series.muladd(0.5, 0.5) / (size + 0.5))


def _exp_of_square(x: Value, factor: float) -> Value:
    """Return ``exp(factor x**2)`` without the rounding of the square; the factor is exact."""
    size = (abs(x) > 40.0).choose(40.0, x)
    high, low = halves(size)
    rest = low * (high + size) * factor
    return vector_math.exp(high * high * factor) * polynomial(rest, (1, 1, 1 / 2, 1 / 6))


@routine
def erfcx(x: Value) -> Value:
    """Return ``exp(x**2) erfc(x)``."""
    tail = _erfcx_of_size(x)
    result, negative = x.function.variable(tail), x < 0.0
    with x.function.when(negative.any()):
        result.store(negative.choose(_exp_of_square(x, 1.0) * 2.0 - tail, tail))
    return result.load(DOUBLES)


@routine
def erfc(x: Value) -> Value:
    """Return the complementary error function."""
    tail = _erfcx_of_size(x) * _exp_of_square(x, -1.0)
    return (x < 0.0).choose(2.0 - tail, tail)


@routine
def log_ndtr(x: Value) -> Value:
    """Return the logarithm of the standard normal distribution function."""
    x.function.inline = False
    scaled, negative = _erfcx_of_size(x * math.sqrt(0.5)) * 0.5, x < 0.0
    above = vector_math.log1p(-scaled * _exp_of_square(x, -0.5))
    return negative.choose((x * -0.5).muladd(x, vector_math.log(scaled)), above)


#: The functions of ``scipy.special`` that have a vector routine.
SPECIAL: dict[str, Callable[[Value], Value]] = {
    "erfc": erfc,
    "erfcx": erfcx,
    "gammaln": gammaln,
    "log_ndtr": log_ndtr,
    "ndtri": vector_math.ndtri,
}
