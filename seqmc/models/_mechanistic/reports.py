"""A count that is reported with normal error."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from seqmc._errors import ModelError
from seqmc.models._classic.arguments import number
from seqmc.models._compiler.frontend.incomplete import Graph, log_complement, log_half
from seqmc.models._compiler.frontend.tails import real

#: Where the density changes by less than this across a count, its two tails would cancel.
_FLAT = 1e-3


def rounded_normal(name: str, mu: Any, sigma: Any, *, floor: float = 0.0, **kwargs: Any) -> Any:
    """Declare a count: a normal draw, rounded, and raised to 0 if it is negative.

    Its variance is free, and may be below its mean. The log-probability is accurate far in the
    tails.

    Parameters
    ----------
    name : str
        The name of the variable.
    mu, sigma : tensor_like
        Mean and standard deviation before rounding. With ``sigma`` 0 the count is certain.
    floor : float
        Added to the probability of every count, so that a wild report costs at most ``log(floor)``.
        He, Ionides and King (2010) use 1e-18. Draws ignore it and the probabilities no longer sum
        to 1, so keep it tiny, and the same in models that you compare.
    **kwargs
        ``shape`` or ``dims``, as for any PyMC distribution.

    Returns
    -------
    tensor
        The variable.

    Examples
    --------
    >>> def observation(C, rho):
    ...     sq.models.rounded_normal("cases", rho * C, pm.math.sqrt(rho * (1 - rho) * C))
    """
    if not 0 <= number("floor", floor) < 1:
        raise ModelError(f"floor must be a tiny probability, such as 1e-18, or 0; got {floor!r}.")
    return pm.CustomDist(
        name,
        real(mu),
        real(sigma),
        dist=_draw,
        logp=partial(_log_probability, floor=float(floor)),
        logcdf=_log_cdf,
        support_point=_support_point,
        dtype="int64",
        class_name="RoundedNormal",
        **kwargs,
    )


def _count(x: Graph) -> Graph:
    return pt.maximum(pt.floor(x + 0.5), 0)


def _draw(mu: Graph, sigma: Graph, size: Graph) -> Graph:
    return _count(pm.Normal.dist(mu, sigma, size=size)).astype("int64")


def _support_point(rv: Graph, _size: Graph, mu: Graph, _sigma: Graph) -> Graph:
    return pt.full_like(rv, _count(mu))


def _log_far_tail(z: Graph) -> Graph:
    """Return the log of the standard normal's mass above ``z``, which is not negative."""
    return log_half(pt.log(pt.erfcx(z / math.sqrt(2)))) - z * z / 2


def _log_tail(z: Graph) -> Graph:
    """Do the same for any ``z``, with one call of a special function, which is most of the cost."""
    smaller = _log_far_tail(pt.switch(z < 0, -z, z))
    return pt.switch(z < 0, pt.log1p(-pt.exp(smaller)), smaller)


def _checked(log_probability: Graph, sigma: Graph) -> Graph:
    return check_parameters(log_probability, sigma >= 0, msg="sigma >= 0")


def _log_probability(value: Graph, mu: Graph, sigma: Graph, floor: float) -> Graph:
    certain, zero = pt.eq(sigma, 0), pt.eq(value, 0)
    width = 1 / pt.switch(certain, 1, sigma)
    # By symmetry the count's interval is put above the mean, where the tails do not round to 1.
    z = pt.abs(value - mu) * width
    near = _log_tail(pt.switch(zero, mu - 0.5, pt.abs(value - mu) - 0.5) * width)
    far = _log_far_tail((pt.abs(value - mu) + 0.5) * width)
    # The tail falls at least this fast, which still holds where the difference has no digits left.
    between = near + log_complement(pt.minimum(far - near, -z * width))
    midpoint = pt.log(width / math.sqrt(2 * math.pi)) - z * z / 2
    midpoint += ((z * width) ** 2 - width**2) / 24
    between = pt.switch(width * (1 + z) < _FLAT, midpoint, between)
    result = pt.switch(zero | pt.eq(near, -math.inf), near, between)
    result = pt.switch(certain, pt.switch(pt.eq(value, _count(mu)), 0, -math.inf), result)
    if floor:
        result = pt.logaddexp(result, real(math.log(floor)))
    return _checked(pt.switch(value < 0, -math.inf, result), sigma)


def _log_cdf(value: Graph, mu: Graph, sigma: Graph) -> Graph:
    certain = pt.eq(sigma, 0)
    result = _log_tail((mu - pt.floor(value) - 0.5) / pt.switch(certain, 1, sigma))
    result = pt.switch(certain, pt.switch(value < _count(mu), -math.inf, 0), result)
    return _checked(pt.switch(value < 0, -math.inf, result), sigma)
