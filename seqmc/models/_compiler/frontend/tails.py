"""Both tails of the univariate distributions, each accurate where it is small.

Truncation and censoring need ``log P(X <= x)`` and ``log P(X > x)``. PyMC mostly derives the second
from the first, which leaves nothing of it below 1e-16, and a few of its formulas are wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import CheckParameterValue

from seqmc.models._compiler.frontend.incomplete import (
    Graph,
    log_beta,
    log_complement,
    log_difference,
    log_half,
    log_lower_gamma,
    log_normal_cdf,
    log_upper_gamma,
)

#: The logs of the probabilities up to a point and beyond it.
Tails = tuple[Graph, Graph]
Bound = Graph | float


def _either(condition: Graph, first: Tails, second: Tails) -> Tails:
    return pt.switch(condition, first[0], second[0]), pt.switch(condition, first[1], second[1])


def _from_upper(log_upper: Graph) -> Tails:
    return log_complement(log_upper), log_upper


def _from_hazard(log_hazard: Graph) -> Tails:
    """Return the tails of a variable whose cumulative hazard has this log."""
    lower, upper = _from_upper(-pt.exp(log_hazard))
    return pt.switch(log_hazard < -40, log_hazard, lower), upper


def _from_nearer(z: Graph, log_tail: Graph) -> Tails:
    """Return both tails from the upper one where ``z`` is positive, and the lower elsewhere."""
    tails = _from_upper(log_tail)
    return _either(z > 0, tails, tails[::-1])


def _normal(z: Graph) -> Tails:
    return log_normal_cdf(z), log_normal_cdf(-z)


def _gamma(a: Graph, x: Graph) -> Tails:
    return log_lower_gamma(a, x), log_upper_gamma(a, x)


def _beta(a: Graph, b: Graph, x: Graph, rest: Graph) -> Tails:
    """Take one integral, on the side of the mean that ``x`` is; ``rest`` is ``1 - x``."""
    z = x * b - rest * a
    swapped = (pt.switch(z > 0, one, other) for one, other in ((b, a), (a, b), (rest, x)))
    return _from_nearer(z, log_beta(*swapped))


def _half_normal(z: Graph) -> Tails:
    return pt.log(pt.erf(z / math.sqrt(2))), math.log(2) + log_normal_cdf(-z)


def _half_student(x: Graph, nu: Graph, sigma: Graph) -> Tails:
    square = (x / sigma) ** 2
    return _beta(
        pt.as_tensor(0.5, dtype="float64"), nu / 2, square / (nu + square), nu / (nu + square)
    )


def _skew_student(x: Graph, a: Graph, b: Graph, mu: Graph, sigma: Graph) -> Tails:
    z = (x - mu) / sigma
    root = pt.sqrt(a + b + z * z)
    small = (a + b) / (2 * root * (root + pt.abs(z)))
    return _beta(a, b, *_either(z > 0, (1 - small, small), (small, 1 - small)))


def _cauchy(z: Graph) -> Tails:
    return pt.log(pt.arctan2(1, -z) / math.pi), pt.log(pt.arctan2(1, z) / math.pi)


def _half_cauchy(x: Graph, *parameters: Graph) -> Tails:
    z = x / parameters[-1]
    return pt.log(pt.arctan(z) / (math.pi / 2)), pt.log(pt.arctan2(1, z) / (math.pi / 2))


def _asymmetric_laplace(x: Graph, b: Graph, kappa: Graph, mu: Graph) -> Tails:
    z = (x - mu) * b
    exponent = pt.switch(z > 0, -z * kappa, z / kappa + 2 * pt.log(kappa))
    return _from_nearer(z, exponent - pt.log1p(kappa * kappa))


def _wald(x: Graph, mu: Graph, lam: Graph, alpha: Graph) -> Tails:
    ratio, scale = (x - alpha) / mu, pt.sqrt(lam / (x - alpha))
    lower, upper = _normal(scale * (ratio - 1))
    reflected = 2 * lam / mu + log_normal_cdf(-scale * (ratio + 1))
    return pt.logaddexp(lower, reflected), log_difference(upper, reflected)


def ex_gaussian_excess(x: Graph, mu: Graph, sigma: Graph, nu: Graph) -> Graph:
    """Return the log of what the exponential adds to the upper tail: ``nu`` times the density."""
    z, rate = (x - mu) / sigma, sigma / nu
    left = log_half(pt.log(pt.erfcx(pt.abs(rate - z) / math.sqrt(2)))) - z * z / 2
    return pt.switch(z < rate, left, rate * (rate / 2 - z) + log_normal_cdf(z - rate))


def _ex_gaussian(x: Graph, mu: Graph, sigma: Graph, nu: Graph) -> Tails:
    (lower, upper), excess = _normal((x - mu) / sigma), ex_gaussian_excess(x, mu, sigma, nu)
    return log_difference(lower, excess), pt.logaddexp(upper, excess)


def _moyal(x: Graph, mu: Graph, sigma: Graph) -> Tails:
    exponent = (mu - x) / (2 * sigma)
    upper, lower = _half_normal(pt.exp(exponent))
    return lower, pt.switch(exponent < -20, exponent + math.log(2 / math.pi) / 2, upper)


def _kumaraswamy(x: Graph, a: Graph, b: Graph) -> Tails:
    power = a * pt.log(x)
    return _from_hazard(pt.log(b) + pt.switch(power < -40, power, pt.log(-pt.log1mexp(power))))


def _discrete_uniform(k: Graph, lower: Graph, upper: Graph) -> Tails:
    count = upper - lower + 1
    return pt.log((k - lower + 1) / count), pt.log((upper - k) / count)


def _summed(k: Graph, values: Graph, log_masses: Graph) -> Tails:
    below = values <= k[..., None]
    return (
        pt.logsumexp(pt.switch(below, log_masses, -math.inf), axis=-1),
        pt.logsumexp(pt.switch(below, -math.inf, log_masses), axis=-1),
    )


def _counted(op: Any, k: Graph, n: Graph, *parameters: Graph) -> Tails:
    values = pt.arange(n.max() + 1)
    log_masses = _logprob(op, (values,), None, None, *(each[..., None] for each in parameters))
    return _summed(k, values, log_masses)


class Family(NamedTuple):
    """A distribution's tails inside its support, and the ends of that, given its parameters."""

    distribution: Any
    tails: Callable[..., Tails]
    support: Callable[..., tuple[Bound, Bound]] = lambda *_: (-math.inf, math.inf)


def _positive(*_: Graph) -> tuple[Bound, Bound]:
    return 0.0, math.inf


def _unit(*_: Graph) -> tuple[Bound, Bound]:
    return 0.0, 1.0


#: The families whose tails are sums over all their values.
SUMMED = (
    Family(
        pm.BetaBinomial,
        lambda k, n, a, b: _counted(pm.BetaBinomial.rv_op, k, n, n, a, b),
        lambda n, a, b: (0.0, n),
    ),
    Family(
        pm.HyperGeometric,
        lambda k, good, bad, n: _counted(pm.HyperGeometric.rv_op, k, n, good, bad, n),
        lambda good, bad, n: (pt.maximum(0, n - bad), pt.minimum(good, n)),
    ),
    Family(
        pm.Categorical,
        lambda k, p: _summed(k, pt.arange(p.shape[-1]), pt.log(p)),
        lambda p: (0.0, p.shape[-1] - 1),
    ),
)
#: Parameters are in the order of the op's inputs.
FAMILIES = (
    *SUMMED,
    Family(pm.AsymmetricLaplace, _asymmetric_laplace),
    Family(pm.Beta, lambda x, a, b: _beta(a, b, x, 1 - x), _unit),
    Family(pm.Cauchy, lambda x, alpha, beta: _cauchy((x - alpha) / beta)),
    Family(pm.ExGaussian, _ex_gaussian),
    Family(pm.Exponential, lambda x, scale: _from_upper(-x / scale), _positive),
    Family(pm.Gamma, lambda x, a, scale: _gamma(a, x / scale), _positive),
    Family(pm.Gumbel, lambda x, mu, beta: _from_hazard((mu - x) / beta)[::-1]),
    Family(pm.HalfCauchy, _half_cauchy, _positive),
    Family(
        pm.HalfNormal, lambda x, loc, s: _half_normal((x - loc) / s), lambda loc, s: (loc, math.inf)
    ),
    Family(pm.HalfStudentT, _half_student, _positive),
    Family(pm.InverseGamma, lambda x, a, beta: _gamma(a, beta / x)[::-1], _positive),
    Family(pm.Kumaraswamy, _kumaraswamy, _unit),
    Family(pm.Laplace, lambda x, mu, b: _from_nearer(x - mu, log_half(-pt.abs(x - mu) / b))),
    Family(pm.Logistic, lambda x, mu, s: (-pt.softplus((mu - x) / s), -pt.softplus((x - mu) / s))),
    Family(pm.LogNormal, lambda x, mu, sigma: _normal((pt.log(x) - mu) / sigma), _positive),
    Family(pm.Moyal, _moyal),
    Family(pm.Pareto, lambda x, a, m: _from_upper(a * pt.log(m / x)), lambda a, m: (m, math.inf)),
    Family(pm.SkewStudentT, _skew_student),
    Family(pm.StudentT, lambda x, nu, mu, sigma: _skew_student(x, nu / 2, nu / 2, mu, sigma)),
    Family(pm.Wald, _wald, lambda mu, lam, alpha: (alpha, math.inf)),
    Family(pm.Weibull, lambda x, a, beta: _from_hazard(a * pt.log(x / beta)), _positive),
    Family(pm.Binomial, lambda k, n, p: _beta(k + 1, n - k, p, 1 - p)[::-1], lambda n, p: (0.0, n)),
    Family(pm.DiscreteUniform, _discrete_uniform, lambda lower, upper: (lower, upper)),
    Family(pm.DiscreteWeibull, lambda k, q, b: _from_upper((k + 1) ** b * pt.log(q)), _positive),
    Family(pm.Geometric, lambda k, p: _from_upper(k * pt.log1p(-p)), lambda p: (1.0, math.inf)),
    Family(pm.NegativeBinomial, lambda k, n, p: _beta(n, k + 1, p, 1 - p), _positive),
    Family(pm.Poisson, lambda k, mu: _gamma(k + 1, mu)[::-1], _positive),
)


def is_discrete(rv: Graph) -> bool:
    """Tell whether a variable's values are whole numbers."""
    return "float" not in rv.dtype


def real(value: Bound) -> Graph:
    """Return a value in double precision, which PyTensor's constants need not have."""
    return pt.as_tensor(value).astype("float64")


def parameters_of(rv: Graph) -> list[Graph]:
    """Return the parameters of a basic distribution."""
    return [real(each) for each in rv.owner.op.dist_params(rv.owner)]


def family_of(rv: Graph) -> Family | None:
    """Find a variable's entry, if it has one."""
    return next((f for f in FAMILIES if isinstance(rv.owner.op, f.distribution.rv_type)), None)


def checked_like(density: Graph, value: Graph) -> Graph:
    """Give a value the check of parameters that a log-density ends with."""
    node = density.owner
    if node and isinstance(node.op, CheckParameterValue):
        return node.op(value, *node.inputs[1:])
    return value


def _bounded(
    x: Graph, lower: Bound, upper: Bound, discrete: bool, inside: Callable[[Graph], Tails]
) -> Tails:
    """Extend tails to points outside the support, where ``inside`` is given a harmless one."""
    under, over = x < lower if discrete else x <= lower, x >= upper
    one_sided = pt.switch(pt.isinf(lower), pt.switch(pt.isinf(upper), 0, upper - 1), lower + 1)
    middle = pt.switch(pt.isinf(upper - lower), one_sided, (lower + upper) / 2)
    empty = real(-math.inf), real(0.0)
    tails = inside(pt.switch(under | over, middle, x))
    return _either(under, empty, _either(over, empty[::-1], tails))


def tails(rv: Graph, x: Bound) -> Tails:
    """Return ``log P(rv <= x)`` and ``log P(rv > x)``; PyMC's for a family with no entry.

    Raises
    ------
    NotImplementedError
        If the distribution function is not known.
    """
    discrete, family = is_discrete(rv), family_of(rv)
    x = pt.floor(real(x)) if discrete else real(x)
    if family is None:

        def theirs(x: Graph) -> Tails:
            return pm.logcdf(rv, x, warn_rvs=False), pm.logccdf(rv, x, warn_rvs=False)

        return _bounded(x, -math.inf, math.inf, False, theirs)
    parameters = parameters_of(rv)
    ends = family.support(*parameters)
    lower, upper = _bounded(x, *ends, discrete, lambda x: family.tails(x, *parameters))
    density = pm.logp(rv, x.astype(rv.dtype), warn_rvs=False)
    return checked_like(density, lower), checked_like(density, upper)


def before(rv: Graph, lower: Bound) -> Graph:
    """Return the point whose upper tail is ``P(rv >= lower)``."""
    return pt.ceil(real(lower)) - 1 if is_discrete(rv) else real(lower)


def log_between(start: Tails, stop: Tails) -> Graph:
    """Return the log of the probability between two points, from their smaller tails."""
    return log_difference(*_either(start[1] < stop[0], (start[1], stop[1]), (stop[0], start[0])))
