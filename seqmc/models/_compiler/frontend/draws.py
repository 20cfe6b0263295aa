"""Draws from PyTensor's and PyMC's basic random variables.

A parameter is checked before it is used, so that a check on a value which all particles share runs
once. Gaussian draws are affine in ``normal`` nodes, with an unchecked mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend.values import find, integers
from seqmc.models._compiler.scalars import graph, linalg, stable
from seqmc.models._compiler.scalars.graph import (
    Node,
    Tensor,
    apply,
    check,
    normal,
    select,
    special,
    total,
    uniform,
    variate,
)
from seqmc.models._compiler.scalars.room import require_room
from seqmc.models._compiler.scalars.stable import all_of, clip, exp
from seqmc.models._compiler.scalars.tensors import as_objects


def positive(x: Any, name: str) -> Any:
    """Return a parameter that is NaN unless it is above zero."""
    return check(x, apply("lt", 0, x), f"{name} > 0")


def _not_negative(x: Any, name: str) -> Any:
    return check(x, apply("le", 0, x), f"{name} >= 0")


def within(lower: Any, x: Any, upper: Any) -> Any:
    """Tell whether ``lower <= x <= upper``."""
    return apply("and", apply("le", lower, x), apply("le", x, upper))


def probability(p: Any, name: str = "p") -> Any:
    """Return a parameter that is NaN unless it is in [0, 1]."""
    return check(p, within(0, p, 1), f"0 <= {name} <= 1")


def _success(p: Any) -> Any:
    return check(p, apply("and", apply("lt", 0, p), apply("le", p, 1)), "0 < p <= 1")


def _width(lower: Any, upper: Any) -> Any:
    return check(upper - lower, apply("le", lower, upper), "lower <= upper")


def _log(x: Any) -> Any:
    return apply("log", x)


def _exponential() -> Any:
    return -apply("log1p", -uniform())


def _gamma(shape: Any, name: str = "alpha") -> Any:
    return variate("standard_gamma", positive(shape, name))


def _beta(a: Any, b: Any) -> Any:
    return variate("beta", positive(a, "alpha"), positive(b, "beta"))


def _normal(mu: Any, sigma: Any) -> Any:
    return mu + _not_negative(sigma, "sigma") * normal()


def _laplace(mu: Any, b: Any) -> Any:
    u = uniform()
    tail = _log(2 * apply("min", u, 1 - u))
    return mu + positive(b, "b") * select(apply("lt", u, 0.5), tail, -tail)


def _logistic(mu: Any, s: Any) -> Any:
    u = uniform()
    return mu + positive(s, "s") * _log(u / (1 - u))


def _triangular(lower: Any, mode: Any, upper: Any) -> Any:
    width = check(upper - lower, within(lower, mode, upper), "lower <= c <= upper")
    u = uniform()
    left = lower + apply("sqrt", u * (width * (mode - lower)))
    right = upper - apply("sqrt", (1 - u) * (width * (upper - mode)))
    return select(apply("lt", u * width, mode - lower), left, right)


def _truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    """Invert the distribution function on the log scale, mirrored into the accurate left tail."""
    sigma = check(positive(sigma, "sigma"), apply("lt", lower, upper), "lower < upper")
    a, b = (apply("div", bound - mu, sigma) for bound in (lower, upper))
    mirror = apply("lt", 0, a)
    log_low = special("log_ndtr", select(mirror, -b, a))
    log_high = special("log_ndtr", select(mirror, -a, b))
    u = uniform()
    share = u + (1 - u) * exp(log_low - log_high)
    z = special("ndtri_exp", log_high + _log(share))
    return clip(mu + select(mirror, -sigma, sigma) * z, lower, upper)


def _skew_normal(mu: Any, sigma: Any, alpha: Any) -> Any:
    scale = apply("div", positive(sigma, "sigma"), apply("sqrt", 1 + alpha * alpha))
    return mu + scale * (alpha * apply("abs", normal()) + normal())


def _skew_student(a: Any, b: Any, mu: Any, sigma: Any) -> Any:
    x, y = _gamma(a, "a"), _gamma(b, "b")
    return mu + positive(sigma, "sigma") * 0.5 * (x - y) * apply("sqrt", (a + b) / (x * y))


def _rice(b: Any, sigma: Any) -> Any:
    x, y = _not_negative(b, "b") + normal(), normal()
    return positive(sigma, "sigma") * apply("sqrt", x * x + y * y)


def _bernoulli(p: Any) -> Any:
    # A comparison would swallow a NaN, so the check is added to it.
    return apply("lt", uniform(), p) + check(0.0, within(0, p, 1), "0 <= p <= 1")


def _discrete_uniform(lower: Any, upper: Any) -> Any:
    return lower + apply("floor", (_width(lower, upper) + 1) * uniform())


def _hypergeometric(good: Any, bad: Any, n: Any) -> Any:
    n = check(n, within(0, n, good + bad), "0 <= n <= N")
    return variate("hypergeometric", _not_negative(good, "k"), _not_negative(bad, "N - k"), n)


def _weights_are_valid(p: Tensor) -> Any:
    sums_to_one = apply("le", apply("abs", total(p) - 1), 1.001e-5)  # PyMC's tolerance
    return all_of([*(apply("le", 0, each) for each in p), sums_to_one])


def _categorical(p: Tensor) -> Any:
    *edges, whole = accumulate(p)
    u = uniform() * whole
    start = check(0.0, _weights_are_valid(p), "0 <= p <= 1, sum(p) = 1")
    return total([start, *(apply("lt", edge, u) for edge in edges)])


def _multinomial(n: Any, p: Tensor) -> Any:
    left = check(_not_negative(n, "n"), _weights_are_valid(p), "0 <= p <= 1, sum(p) = 1")
    tails = list(accumulate(p[::-1]))[::-1]
    counts = []
    for each, tail in zip(p[:-1], tails, strict=False):
        counts.append(variate("binomial", left, select(tail, apply("div", each, tail), 0)))
        left = left - counts[-1]
    return [*counts, left]


def _dirichlet(a: Tensor) -> Any:
    if all(not isinstance(each, Node) and each >= 1 for each in a):
        gammas = [_gamma(each) for each in a]
        whole = total(gammas)
        return [each / whole for each in gammas]
    # Gamma draws of small shape underflow together; their logarithms do not.
    shapes = [positive(each, "a") for each in a]
    return stable.softmax(
        [_log(variate("standard_gamma", each + 1)) + _log(uniform()) / each for each in shapes]
    )


def normals(*shape: int) -> Tensor:
    """Make a tensor of new standard normal draws."""
    return graph.tensor((normal() for _ in range(math.prod(shape))), shape)


def _multivariate_normal(mu: Tensor, cov: Tensor) -> Any:
    if len(mu) != len(cov):
        raise ValueError(f"the mean has length {len(mu)} and the covariance has shape {cov.shape}")
    return mu + linalg.matmul(linalg.cholesky_psd(cov), normals(len(cov), 1))[:, 0]


def _matrix_normal(mu: Tensor, rows: Tensor, columns: Tensor) -> Any:
    return mu + linalg.matmul(rows, linalg.matmul(normals(len(rows), len(columns)), columns.T))


def _conditional_autoregression(mu: Tensor, w: Tensor, alpha: Any, tau: Any, valid: Any) -> Any:
    alpha = check(alpha, apply("lt", apply("abs", alpha), 1), "-1 < alpha < 1")
    tau = check(positive(tau, "tau"), valid, "W is a symmetric adjacency matrix")
    precision = np.diag(w.sum(axis=0)) - w * as_objects(alpha)
    factor = linalg.cholesky(precision * as_objects(tau))
    return mu + linalg.solve_triangular(factor.T, normals(len(w)), lower=False)


def _wishart(nu: Any, scale: Tensor) -> Any:
    n = len(scale)
    nu = check(nu, apply("lt", n - 1, nu), "nu > n - 1")
    bartlett = np.where(np.tri(n, dtype=bool), normals(n, n), 0.0)
    np.fill_diagonal(bartlett, [apply("sqrt", 2 * _gamma((nu - i) / 2)) for i in range(n)])
    factor = linalg.matmul(linalg.cholesky(scale), bartlett)
    return linalg.matmul(factor, factor.T)


def _stick_breaking(alpha: Any, sticks: Any) -> Any:
    weights, left = [], 1.0
    for _ in range(integers(np.asarray(sticks))[0]):
        log_kept = _log(uniform()) / positive(alpha, "alpha")
        weights.append(left * -apply("expm1", log_kept))
        left = left * exp(log_kept)
    return [*weights, left]


def _interpolated(x: Tensor, pdf: Tensor, cdf: Tensor) -> Any:
    """Invert a piecewise linear density, finding the piece by bisection."""
    x, pdf, cdf = (each.astype(float) for each in (x, pdf, cdf))
    edges, starts, heights, slopes = (
        graph.Table(each) for each in (cdf, x, pdf, np.diff(pdf) / np.diff(x))
    )
    u = uniform() * float(cdf[-1])
    piece: Any = 0.0
    for bit in reversed(range((len(x) - 1).bit_length())):
        further = piece + 2**bit
        piece = select(apply("lt", graph.table(edges, further), u), further, piece)
    mass, height = u - graph.table(edges, piece), graph.table(heights, piece)
    square = apply("max", height * height + 2 * graph.table(slopes, piece) * mass, 0)
    return graph.table(starts, piece) + 2 * mass / (height + apply("sqrt", square))


def _improper(name: str) -> Node:
    return graph.undrawable(f"{name} is an improper distribution")


#: One draw, from the core of each parameter in the order of the op's inputs.
_DRAWS: dict[str, Callable[..., Any]] = {
    "NormalRV": _normal,
    "LogNormalRV": lambda mu, sigma: exp(_normal(mu, sigma)),
    "HalfNormalRV": lambda loc, s: loc + _not_negative(s, "sigma") * apply("abs", normal()),
    "UniformRV": lambda lower, upper: lower + _width(lower, upper) * uniform(),
    "BetaRV": _beta,
    "BetaClippedRV": lambda a, b: clip(_beta(a, b), math.nextafter(0, 1), math.nextafter(1, 0)),
    "GammaRV": lambda alpha, scale: positive(scale, "beta") * _gamma(alpha),
    "InvGammaRV": lambda alpha, beta: positive(beta, "beta") / _gamma(alpha),
    "GenGammaRV": lambda alpha, p, scale: (
        positive(scale, "lambd")
        * _gamma(apply("div", alpha, positive(p, "p"))) ** apply("div", 1, p)
    ),
    "ExponentialRV": lambda scale: positive(scale, "lam") * _exponential(),
    "TruncExponentialRV": lambda b, loc, scale: (
        loc
        - positive(scale, "scale") * apply("log1p", uniform() * apply("expm1", -positive(b, "b")))
    ),
    "WeibullRV": lambda alpha: _exponential() ** apply("div", 1, positive(alpha, "alpha")),
    "ParetoRV": lambda alpha, m: positive(m, "m") * exp(_exponential() / positive(alpha, "alpha")),
    "GumbelRV": lambda mu, beta: mu - positive(beta, "beta") * _log(-_log(uniform())),
    "CauchyRV": lambda alpha, beta: (
        alpha + positive(beta, "beta") * apply("tan", math.pi * (uniform() - 0.5))
    ),
    "HalfCauchyRV": lambda loc, beta: (
        loc + positive(beta, "beta") * apply("tan", math.pi / 2 * uniform())
    ),
    "StudentTRV": lambda nu, mu, sigma: (
        mu + positive(sigma, "sigma") * variate("standard_t", positive(nu, "nu"))
    ),
    "MoyalRV": lambda mu, s: mu - 2 * positive(s, "sigma") * _log(apply("abs", normal())),
    "VonMisesRV": lambda mu, kappa: variate("vonmises", mu, _not_negative(kappa, "kappa")),
    "WaldRV": lambda mu, lam, alpha=0.0: (
        variate("wald", positive(mu, "mu"), positive(lam, "lam")) + _not_negative(alpha, "alpha")
    ),
    "LaplaceRV": _laplace,
    "LogisticRV": _logistic,
    "TriangularRV": _triangular,
    "TruncatedNormalRV": _truncated_normal,
    "SkewNormalRV": _skew_normal,
    "SkewStudentTRV": _skew_student,
    "InterpolatedRV": _interpolated,
    "RiceRV": _rice,
    "BernoulliRV": _bernoulli,
    "PoissonRV": lambda mu: variate("poisson", _not_negative(mu, "mu")),
    "BinomialRV": lambda n, p: variate("binomial", _not_negative(n, "n"), probability(p)),
    "BetaBinomialRV": lambda n, a, b: variate("binomial", _not_negative(n, "n"), _beta(a, b)),
    "NegBinomialRV": lambda n, p: variate("negative_binomial", positive(n, "n"), _success(p)),
    "GeometricRV": lambda p: variate("geometric", _success(p)),
    "HyperGeometricRV": _hypergeometric,
    "DiscreteUniformRV": _discrete_uniform,
    "IntegersRV": lambda low, high: _discrete_uniform(low, high - 1),
    "CategoricalRV": _categorical,
    "MultinomialRV": _multinomial,
    "DirichletRV": _dirichlet,
    "MvNormalRV": _multivariate_normal,
    "MatrixNormalRV": _matrix_normal,
    "CARRV": _conditional_autoregression,
    "WishartRV": _wishart,
    "StickBreakingWeightsRV": _stick_breaking,
    "FlatRV": lambda: _improper("Flat"),
    "HalfFlatRV": lambda: _improper("HalfFlat"),
    "ICARRV": lambda w, *_: [_improper("ICAR") for _ in w],
}


def batch_shape(node: Any, size: Any, parameters: list[Tensor]) -> tuple[int, ...]:
    """Return how many independent draws a random variable holds."""
    shapes = [p.shape[: p.ndim - n] for p, n in zip(parameters, node.op.ndims_params, strict=True)]
    batch = np.broadcast_shapes(*shapes) if size is None else integers(size)
    require_room(batch)
    return batch


def draw(node: Any, _rng: Any, size: Any, *inputs: Any) -> Any:
    """Lower a ``RandomVariable`` to fresh draws."""
    function = find(_DRAWS, node.op)
    if function is None:
        return NotImplemented
    parameters = [each.toarray() if hasattr(each, "toarray") else each for each in inputs]
    batch = batch_shape(node, size, parameters)
    parameters = [as_objects(each) for each in parameters]
    if 0 in batch and node.op.ndim_supp:
        return NotImplemented
    parameters = [
        each if each.shape[: each.ndim - n] == batch
        else np.broadcast_to(each, batch + each.shape[each.ndim - n :])
        for each, n in zip(parameters, node.op.ndims_params, strict=True)
    ]  # fmt: skip
    draws = [function(*(each[index] for each in parameters)) for index in np.ndindex(batch)]
    result = np.array(draws, dtype=object)
    return [None, result.reshape(batch + result.shape[1:])]
