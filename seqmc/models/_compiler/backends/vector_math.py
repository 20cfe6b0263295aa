"""Elementary functions of vectors, good to a few units in the last place.

Each reduces its argument to a short interval and sums a series there. They use only plain IR, and
none relies on a fused multiply-add being fused. Zeros, subnormals, infinities and NaN are treated
as libm treats them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from seqmc.models._compiler.backends import externals
from seqmc.models._compiler.backends.ir import DOUBLES, Value, bits_of, by_lane, routine

#: Adding this rounds a small double to an integer, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_SIGN = 1 << 63
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
#: Beyond this, the multiple of pi/2 has too many bits for an exact reduction.
_MAX_ANGLE = 1e6


def _pieces(constant: Fraction, count: int) -> list[float]:
    """Split into doubles; all but the last have 32 bits, so that small multiples are exact."""
    pieces = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(constant)
        pieces.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        constant -= Fraction(pieces[-1])
    return [*pieces, float(constant)]


def shortened(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Cancel a series' last terms with Chebyshev polynomials, which are least on the interval."""
    coefficients = np.array(series)
    while len(coefficients) > terms:
        chebyshev = (
            Chebyshev.basis(len(coefficients) - 1, [low, high]).convert(kind=Polynomial).coef
        )
        coefficients = (coefficients - chebyshev * (coefficients[-1] / chebyshev[-1]))[:-1]
    return [float(coefficient) for coefficient in coefficients]


# Taylor series without their leading terms: of exp(r) in r, and of 2 atanh(s), sin(r) and cos(r) in
# the square of the argument.
_EXP = shortened([1 / math.factorial(n) for n in range(2, 15)], -0.347, 0.347, 10)
_ATANH = shortened([2 / n for n in range(3, 25, 2)], 0, 0.0295, 7)
_LONG_EXP = shortened([1 / math.factorial(n) for n in range(2, 17)], -0.347, 0.347, 12)
_LONG_ATANH = shortened([2 / n for n in range(3, 29, 2)], 0, 0.0295, 8)
_SIN = shortened([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)], 0, 0.617, 6)
_COS = shortened([(-1) ** n / math.factorial(2 * n) for n in range(1, 9)], 0, 0.617, 7)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result.muladd(x, coefficient)
    return result


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Sum even and odd powers apart, which halves the chain of dependent operations."""
    square = x * x
    return _horner(square, coefficients[1::2]).muladd(x, _horner(square, coefficients[::2]))


def _clamp(x: Value, low: float, high: float) -> Value:
    """Limit a value, keeping NaN."""
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


def _reduce(x: Value, period: Fraction, pieces: int, bias: int = 0) -> tuple[Value, Value]:
    """Write ``x = k period + r``; return ``r``, and integers with ``k + bias`` in the low bits."""
    shifted = x.muladd(float(1 / period), _ROUNDER + bias)
    multiple = shifted - (_ROUNDER + bias)
    for piece in _pieces(period, pieces):
        x = multiple.muladd(-piece, x)
    return x, shifted.bits()


def _small_expm1(r: Value) -> Value:
    return (r * r).muladd(polynomial(r, _EXP), r)


@routine
def exp(x: Value) -> Value:
    """Return ``2**k exp(r)``, with the power in two factors so that it may be subnormal."""
    r, exponents = _reduce(_clamp(x, -746.0, 710.0), _LOG_2, 2, bias=2 * 1023)
    half = exponents >> 1
    first, second = (half << 52).real(), ((exponents - half) << 52).real()
    return _small_expm1(r).muladd(first, first) * second


def moderate_exp(x: Value) -> Value:
    """Return what `exp` does, sooner, for NaN or an ``x`` within 700 of zero."""
    r, exponent = _reduce(x, _LOG_2, 2, bias=1023)
    power = (exponent << 52).real()
    return _small_expm1(r).muladd(power, power)


@routine
def expm1(x: Value) -> Value:
    """Return ``2**k expm1(r) + (2**k - 1)``, by halves so that it does not overflow early."""
    r, exponent = _reduce(_clamp(x, -50.0, 710.0), _LOG_2, 2, bias=1022)
    half_power = (exponent << 52).real()
    return (abs(x) < 1e-17).choose(x, _small_expm1(r).muladd(half_power, half_power - 0.5) * 2.0)


@routine
def tanh(x: Value) -> Value:
    """Return ``t / (t + 2)``, where ``t = expm1(2 x)``."""
    t = expm1(_clamp(abs(x), 0.0, 20.0) * 2.0)
    return (t / (t + 2.0)).intrinsic("copysign", x)


def _exponent_and_fraction(x: Value, scaling: Value | float = 0.0) -> tuple[Value, Value]:
    """Write ``x / 2**scaling = 2**k (1 + f)``, with ``1 + f`` within a factor sqrt(2) of 1."""
    lowest = bits_of(math.sqrt(0.5))
    moved = x.bits() + (bits_of(1.0) - lowest)
    k = ((moved >> 52) | bits_of(2.0**52)).real() - (scaling + (2.0**52 + 1023))
    return k, ((moved & (2**52 - 1)) + lowest).real() - 1.0


def normal_log(x: Value, scaling: Value | float = 0.0) -> Value:
    """Return the logarithm of ``x / 2**scaling``, for finite, positive ``x`` that is not subnormal.

    With ``x = 2**k (1 + f)`` and ``s = f / (2 + f)``, ``log(1 + f)`` is ``2 atanh(s)``.
    """
    k, f = _exponent_and_fraction(x, scaling)
    s = f / (f + 2.0)
    z = s * s
    series = z.muladd(polynomial(z, _ATANH), -f)
    high, low = _pieces(_LOG_2, 2)
    return k.muladd(high, s.muladd(series, k * low) + f)


@routine
def log(x: Value) -> Value:
    """Return the natural logarithm."""
    tiny = x < 2.0**-1022
    result = normal_log(x * tiny.choose(2.0**54, 1.0), tiny.choose(54.0, 0.0))
    result = (x < math.inf).choose(result, x)
    return (x <= 0.0).choose(x.equals(0.0).choose(-math.inf, math.nan), result)


@routine
def log1p(x: Value) -> Value:
    """Return ``log(1 + x)``, corrected to first order for the rounding of the sum."""
    u = x + 1.0
    correction = ((u > 0.0) & (u < math.inf)).choose((x - (u - 1.0)) / u, 0.0)
    return u.equals(1.0).choose(x, log(u) + correction)


def small_sin_cos(r: Value) -> tuple[Value, Value]:
    """Return the sine and cosine of angles of at most pi/4."""
    z = r * r
    return (r * z).muladd(polynomial(z, _SIN), r), z.muladd(polynomial(z, _COS), 1.0)


def _circular(x: Value, name: str, quarter_turns: int) -> Value:
    r, quadrant = _reduce(x, _HALF_PI, 4, bias=quarter_turns)
    sine, cosine = small_sin_cos(r)
    value = (quadrant & 1).equals(0).choose(sine, cosine)
    result = x.function.variable((value.bits() ^ ((quadrant << 62) & _SIGN)).real())
    huge = abs(x) > _MAX_ANGLE
    with x.function.when(huge.any()):
        result.store(huge.choose(libm_by_lane(huge, x, name=name), result.load(DOUBLES)))
    return result.load(DOUBLES)


@routine
def sin(x: Value) -> Value:
    """Return the sine."""
    return x.equals(0.0).choose(x, _circular(x, "sin", 0))


@routine
def cos(x: Value) -> Value:
    """Return the cosine."""
    return _circular(x, "cos", 1)


# Numerators and denominators, lowest power first, fitted by least squares in 60-digit arithmetic
# to the relative error of the quantile. See `ndtri` for their variables.
# fmt: off
_CENTRE = (
    (3.380799883153858, 131.73120004050315, 1933.78968622392,
     13352.987204279827, 44279.315464196625, 64326.99945285165,
     31716.817027253303, 2362.485000864217),
    (1.0, 41.94801179841838, 675.4307103727353,
     5257.223960516892, 20504.300235316667, 37688.12323930117,
     27332.68725477141, 4936.162167772209),
)
_TAIL = (
    (1.4234371107496837, 4.631677811759177, 5.773573049340406,
     3.6523344074328996, 1.272738199255189, 0.24233223383687774,
     0.022781373855714968, 0.0007764014896276494),
    (1.0, 2.05413298582568, 1.6781188182481228,
     0.690919979217045, 0.1484358124013844, 0.015237257018316911,
     0.0005489064681995772, 1.0501894060678726e-09),
)
_FAR_TAIL = (
    (6.657904643501103, 5.567504889147917, 1.8675331523225411,
     0.32259780752986167, 0.03065289730783912, 0.0015876498696583816,
     4.182005651428681e-05, 4.801575830508168e-07, 1.6706323626566823e-09),
    (1.0, 0.6154106780927296, 0.14591225317700005,
     0.016822981601768594, 0.000984114938006315, 2.7907752394821555e-05,
     3.336171900609751e-07, 1.181314762825925e-09),
)
# fmt: on


@routine
def ndtri(p: Value) -> Value:
    """Return the standard normal quantile, as a rational function on each of three ranges.

    With ``q = p - 1/2`` and ``r = sqrt(-log(min(p, 1 - p)))``, the variable is ``0.18 - q**2``
    where that is positive, else ``r - 1.6`` up to ``r = 5``, and ``r - 5`` beyond.
    """
    q = p - 0.5
    inner = (-q).muladd(q, 0.18)
    nearest = (q < 0.0).choose(p, 1.0 - p)
    r = (-log(nearest)).intrinsic("sqrt")
    central, far = inner > 0.0, r > 5.0
    numerator, denominator = (
        central.choose(_horner(inner, centre), _horner(r - 1.6, tail))
        for centre, tail in zip(_CENTRE, _TAIL, strict=True)
    )
    size = p.function.variable(central.choose(abs(q), 1.0) * numerator / denominator)
    with p.function.when(far.any()):
        ratio = _horner(r - 5.0, _FAR_TAIL[0]) / _horner(r - 5.0, _FAR_TAIL[1])
        size.store(far.choose(nearest.equals(0.0).choose(math.inf, ratio), size.load(DOUBLES)))
    return size.load(DOUBLES).intrinsic("copysign", q)


def halves(x: Value) -> tuple[Value, Value]:
    """Split off the first 26 bits, so that the product of two such parts is exact."""
    high = (x.bits() & -(1 << 27)).real()
    return high, x - high


def _long_log(x: Value) -> tuple[Value, Value]:
    """Return `normal_log` as 26 leading bits and a remainder, together good to about 1e-18."""
    k, f = _exponent_and_fraction(x)
    reciprocal = 1.0 / (f + 2.0)
    s = f * reciprocal
    (s_high, _), (f_high, f_low) = halves(s), halves(f)
    s_low = (((f - s_high * 2.0) - s_high * f_high) - s_high * f_low) * reciprocal
    high, low = _pieces(_LOG_2, 2)
    z = s * s
    # The series is summed at s, and corrected to first order for the rounding of s.
    series = (s * z).muladd(polynomial(z, _LONG_ATANH), z * 2.0 * ((s_high - s) + s_low))
    rest = k.muladd(low, s_low * 2.0) + series
    leading, _ = halves(k.muladd(high, s_high * 2.0) + rest)
    return leading, ((k * high - leading) + s_high * 2.0) + rest


@routine
def power(active: Value, x: Value, y: Value) -> Value:
    """Return ``exp(y log(x))`` with extra digits, so that a power which is a double is exact.

    Negative bases, large exponents and results near the ends of the range are left to libm.
    """
    function = x.function
    (log_high, log_low), (y_high, y_low) = _long_log(x), halves(y)
    high, low = y_high * log_high, y_low.muladd(log_high, y * log_low)
    shifted = (high + low).muladd(float(1 / _LOG_2), _ROUNDER + 1023)
    multiple, pieces = shifted - (_ROUNDER + 1023), _pieces(_LOG_2, 2)
    high, low = multiple.muladd(-pieces[0], high), multiple.muladd(-pieces[1], low)
    r = high + low
    leading = r + 1.0
    lost = ((high - r) + low).muladd(leading, (1.0 - leading) + r)
    value = leading + (r * r).muladd(polynomial(r, _LONG_EXP), lost)
    ordinary = (x >= 2.0**-1022) & (x < math.inf) & (abs(y) <= 8.0) & (abs(multiple) < 1000.0)
    empty = x.bits().equals(0) & (y > 0.0)
    result = function.variable(empty.choose(0.0, value * (shifted.bits() << 52).real()))
    other = active & ~(ordinary | empty)
    with function.when(other.any()):
        result.store(other.choose(libm_by_lane(other, x, y, name="pow"), result.load(DOUBLES)))
    return result.load(DOUBLES)


def libm(*args: Value, name: str) -> Value:
    """Call a function of the C maths library on scalars."""
    return args[0].function.external("double", externals.libm(name), *args)


def special(*args: Value, name: str) -> Value:
    """Call a function of ``scipy.special`` on scalars."""
    function = args[0].function
    symbol = externals.special(name, len(args))
    return function.external("double", symbol, *args, function.constant("i32", 0))


@routine
def libm_by_lane(active: Value, *args: Value, name: str) -> Value:
    """Call a function of the C maths library on each active lane."""
    return by_lane(active, args, lambda *scalars: libm(*scalars, name=name))


@routine
def special_by_lane(active: Value, *args: Value, name: str) -> Value:
    """Call a function of ``scipy.special`` on each active lane."""
    return by_lane(active, args, lambda *scalars: special(*scalars, name=name))


#: The ops that have a vector routine.
ROUTINES: dict[str, Callable[[Value], Value]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "sin": sin,
    "cos": cos,
    "tanh": tanh,
}
