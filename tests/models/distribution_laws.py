"""Every PyMC distribution beside its law, written with SciPy alone.

Each is a function of a number ``a`` near 1, so that its parameters differ between particles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special
from scipy import stats as st
from scipy_laws import (
    Law,
    atom,
    censored,
    from_scipy,
    inflated,
    joint,
    mapped,
    mixed,
    sampled,
    tabulated,
    truncated,
)

PYMC_5 = pm.__version__.startswith("5.")
#: These have no distribution function, and so no density once they are bounded.
NO_CDF = {"Interpolated", "Rice", "SkewNormal", "VonMises"}


class Case(NamedTuple):
    """``declare(a)`` gives a PyMC class and its arguments, and ``law(a)`` a `Law`."""

    declare: Callable
    law: Callable


def ordered(cdf, a):
    return np.diff([0, *cdf(CUTS - a), 1])


def discrete_weibull(q, beta):
    return tabulated(-np.diff(q ** (np.arange(200.0) ** beta)))


def kumaraswamy(a, b):
    return mapped(
        st.beta(1, b), lambda u: u ** (1 / a), lambda x: x**a, lambda x: np.log(a * x ** (a - 1))
    )


def half_student(nu, sigma):
    whole = st.t(nu, 0, sigma)
    return truncated(from_scipy(whole), 0)._replace(points=list(whole.ppf([0.6, 0.75, 0.9])))


def von_mises(mu, kappa):
    law = from_scipy(st.vonmises(kappa, mu))
    return law._replace(cdf=lambda x: law.cdf(np.clip(x, -np.pi, np.pi)) - law.cdf(-np.pi))


P, CUTS = np.array([0.2, 0.3, 0.1, 0.4]), np.array([-0.5, 0.8, 2.0])
#: For each family, its arguments and its law.
UNIVARIATE = {
    "AsymmetricLaplace": (
        lambda a: {"kappa": 2, "mu": 1, "b": a},
        lambda a: st.laplace_asymmetric(2, 1, 1 / a),
    ),
    "Beta": (lambda a: {"alpha": 2 * a, "beta": 3}, lambda a: st.beta(2 * a, 3)),
    "Cauchy": (lambda a: {"alpha": a, "beta": 2}, lambda a: st.cauchy(a, 2)),
    "ChiSquared": (lambda a: {"nu": 3 * a}, lambda a: st.chi2(3 * a)),
    "ExGaussian": (
        lambda a: {"mu": 1, "sigma": 2, "nu": 3 * a - 2.95},
        lambda a: st.exponnorm(1.5 * a - 1.475, 1, 2),
    ),
    "Exponential": (lambda a: {"lam": 2 * a}, lambda a: st.expon(0, 0.5 / a)),
    "Gamma": (lambda a: {"alpha": 3 * a, "beta": 2}, lambda a: st.gamma(3 * a, 0, 0.5)),
    "Gumbel": (lambda a: {"mu": a, "beta": 2}, lambda a: st.gumbel_r(a, 2)),
    "HalfCauchy": (lambda a: {"beta": 2 * a}, lambda a: st.halfcauchy(0, 2 * a)),
    "HalfNormal": (lambda a: {"sigma": 2 * a}, lambda a: st.halfnorm(0, 2 * a)),
    "HalfStudentT": (lambda a: {"nu": 4, "sigma": 2 * a}, lambda a: half_student(4, 2 * a)),
    "Interpolated": (
        lambda a: {"x_points": np.array([0.0, 1, 3]), "pdf_points": np.array([0.0, 1, 0])},
        lambda a: st.triang(1 / 3, 0, 3),
    ),
    "InverseGamma": (lambda a: {"alpha": 3, "beta": 2 * a}, lambda a: st.invgamma(3, 0, 2 * a)),
    "Kumaraswamy": (lambda a: {"a": 2 * a, "b": 3}, lambda a: kumaraswamy(2 * a, 3)),
    "Laplace": (lambda a: {"mu": a, "b": 2}, lambda a: st.laplace(a, 2)),
    "Logistic": (lambda a: {"mu": a, "s": 2}, lambda a: st.logistic(a, 2)),
    "LogitNormal": (
        lambda a: {"mu": a, "sigma": 0.7},
        lambda a: mapped(
            st.norm(a, 0.7), special.expit, special.logit, lambda x: -np.log(x - x * x)
        ),
    ),
    "LogNormal": (lambda a: {"mu": a, "sigma": 0.7}, lambda a: st.lognorm(0.7, 0, np.exp(a))),
    "Moyal": (lambda a: {"mu": a, "sigma": 2}, lambda a: st.moyal(a, 2)),
    "Normal": (lambda a: {"mu": a, "sigma": 2}, lambda a: st.norm(a, 2)),
    "Pareto": (lambda a: {"alpha": 3 * a, "m": 2}, lambda a: st.pareto(3 * a, 0, 2)),
    "Rice": (lambda a: {"nu": 2 * a, "sigma": 1.5}, lambda a: st.rice(2 * a / 1.5, 0, 1.5)),
    "SkewNormal": (lambda a: {"mu": a, "sigma": 2, "alpha": -3}, lambda a: st.skewnorm(-3, a, 2)),
    "SkewStudentT": (
        lambda a: {"a": 2, "b": 4, "mu": a, "sigma": 2},
        lambda a: st.jf_skew_t(2, 4, a, 2),
    ),
    "StudentT": (lambda a: {"nu": 4, "mu": a, "sigma": 2}, lambda a: st.t(4, a, 2)),
    "Triangular": (
        lambda a: {"lower": -1, "c": a, "upper": 4},
        lambda a: st.triang((a + 1) / 5, -1, 5),
    ),
    "TruncatedNormal": (
        lambda a: {"mu": a, "sigma": 2, "lower": 0},
        lambda a: st.truncnorm(-a / 2, np.inf, a, 2),
    ),
    "Uniform": (lambda a: {"lower": -1, "upper": 3 * a}, lambda a: st.uniform(-1, 3 * a + 1)),
    "VonMises": (lambda a: {"mu": a, "kappa": 2}, lambda a: von_mises(a, 2)),
    "Wald": (
        lambda a: {"mu": 2 * a, "lam": 3, "alpha": 0.5},
        lambda a: st.invgauss(2 * a / 3, 0.5, 3),
    ),
    "Weibull": (lambda a: {"alpha": 1.5, "beta": 2 * a}, lambda a: st.weibull_min(1.5, 0, 2 * a)),
    "Bernoulli": (lambda a: {"p": 0.4 * a}, lambda a: st.bernoulli(0.4 * a)),
    "BetaBinomial": (
        lambda a: {"n": 9, "alpha": 2 * a, "beta": 3},
        lambda a: st.betabinom(9, 2 * a, 3),
    ),
    "Binomial": (lambda a: {"n": 12, "p": 0.3 * a}, lambda a: st.binom(12, 0.3 * a)),
    "Categorical": (lambda a: {"p": P**a / (P**a).sum()}, lambda a: tabulated(P**a / (P**a).sum())),
    "DiscreteUniform": (lambda a: {"lower": -2, "upper": 3}, lambda a: st.randint(-2, 4)),
    "DiscreteWeibull": (
        lambda a: {"q": 0.8, "beta": 1.1 * a},
        lambda a: discrete_weibull(0.8, 1.1 * a),
    ),
    "Geometric": (lambda a: {"p": 0.2 * a}, lambda a: st.geom(0.2 * a)),
    "HyperGeometric": (lambda a: {"N": 20, "k": 8, "n": 9}, lambda a: st.hypergeom(20, 8, 9)),
    "NegativeBinomial": (
        lambda a: {"mu": 4 * a, "alpha": 2},
        lambda a: st.nbinom(2, 1 / (1 + 2 * a)),
    ),
    "OrderedLogistic": (
        lambda a: {"eta": a, "cutpoints": CUTS},
        lambda a: tabulated(ordered(special.expit, a)),
    ),
    "OrderedProbit": (
        lambda a: {"eta": a, "cutpoints": CUTS},
        lambda a: tabulated(ordered(special.ndtr, a)),
    ),
    "Poisson": (lambda a: {"mu": 4 * a}, lambda a: st.poisson(4 * a)),
}


def _positive_counts(name, a):
    return truncated(plain(name).law(a), 1)


def _with_psi(name):
    return lambda a: {"psi": 0.7, **UNIVARIATE[name][0](a)}


#: Mixtures, which PyMC does not truncate.
COMPOSED = {
    "DiracDelta": (lambda a: {"c": 3}, lambda a: atom(3, True)),
    "NormalMixture": (
        lambda a: {"w": [0.3, 0.7], "mu": a * np.array([-1, 2]), "sigma": [1, 0.5]},
        lambda a: mixed(0.3, from_scipy(st.norm(-a)), from_scipy(st.norm(2 * a, 0.5))),
    ),
    **{
        f"ZeroInflated{k}": (_with_psi(k), lambda a, k=k: inflated(0.7, plain(k).law(a)))
        for k in ("Binomial", "NegativeBinomial", "Poisson")
    },
    **{
        f"Hurdle{k}": (_with_psi(k), lambda a, k=k: inflated(0.7, plain(k).law(a)))
        for k in ("Gamma", "LogNormal")
    },
    **{
        f"Hurdle{k}": (_with_psi(k), lambda a, k=k: inflated(0.7, _positive_counts(k, a)))
        for k in ("NegativeBinomial", "Poisson")
    },
    "CustomDist": (
        lambda a: {"dist": lambda rate, size: 1 + pm.Exponential.dist(rate, size=size)},
        lambda a: st.expon(1, 1 / a),
    ),
}

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.7]])
MEAN, PATH = np.array([1.0, -2.0, 0.5]), np.eye(3, k=1) + np.eye(3, k=-1)
LAPLACIAN = np.diag([1, 2, 1]) - PATH
SMALL = COV[:2, :2]


def gaussian(mean, cov, shape=(-1,)):
    frozen = st.multivariate_normal(np.ravel(mean), cov, allow_singular=True)
    law = joint(frozen)
    return law._replace(
        logp=lambda x: frozen.logpdf(np.ravel(x)), points=[x.reshape(shape) for x in law.points]
    )


def zero_sum(sigma):
    law = gaussian(0 * MEAN, sigma**2 * (np.eye(3) - 1 / 3))
    return law._replace(points=[x - x.mean() for x in law.points])


def chain(first, step):
    """Three values of a Markov chain, from functions that give SciPy distributions."""

    def draw(rng, n):
        path = [first.rvs(n, random_state=rng)]
        for _ in range(2):
            path.append(step(*path).rvs(random_state=rng))
        return np.stack(path, axis=1)

    return sampled(
        lambda x: first.logpdf(x[0]) + sum(step(*x[:t]).logpdf(x[t]) for t in (1, 2)), draw
    )


def garch(omega, *past):
    variance = 1.0
    for x in past:
        variance = omega + 0.2 * x**2 + 0.5 * variance
    return st.norm(0, np.sqrt(variance))


def vector_walk(step):
    first = st.multivariate_normal(np.zeros(2))
    return sampled(
        lambda x: first.logpdf(x[0]) + step.logpdf(x[1] - x[0]),
        lambda rng, n: np.stack([d.rvs(n, random_state=rng) for d in (first, step)], 1).cumsum(1),
    )


def dirichlet_multinomial(n, alpha):
    return sampled(
        st.dirichlet_multinomial(alpha, n).logpmf,
        lambda rng, size: rng.multinomial(n, rng.dirichlet(alpha, size)),
    )


def sticks(alpha):
    def draw(rng, n):
        u, v = rng.beta(1, alpha, (2, n))
        return np.stack([u, (1 - u) * v, (1 - u) * (1 - v)], axis=1)

    return sampled(
        lambda x: st.beta(1, alpha).logpdf([x[0], x[1] / (1 - x[0])]).sum() - np.log1p(-x[0]), draw
    )


#: The correlation of two variables under LKJ(2).
CORRELATION = st.beta(2, 2, -1, 2)


def correlation():
    def draw(rng, n):
        r = CORRELATION.rvs(n, random_state=rng)
        factor = np.stack([1 + 0 * r, 0 * r, r, np.sqrt(1 - r * r)], axis=1).reshape(n, 2, 2)
        return r[:, None] if PYMC_5 else factor

    return sampled(lambda x: CORRELATION.logpdf(x[0] if PYMC_5 else x[1, 0]), draw)


def packed_factor(rate):
    sd = st.expon(0, 1 / rate)

    def draw(rng, n):
        r, (s, t) = CORRELATION.rvs(n, random_state=rng), sd.rvs((2, n), random_state=rng)
        return np.stack([s, t * r, t * np.sqrt(1 - r * r)], axis=1)

    def logp(x):
        t = np.hypot(x[1], x[2])
        return sd.logpdf([x[0], t]).sum() + CORRELATION.logpdf(x[1] / t) + np.log(x[2] / t**2)

    return sampled(logp, draw)


def _start(shape=()):
    return pm.MvNormal.dist(np.zeros(2), np.eye(2)) if shape else pm.Normal.dist(0, 1)


MULTIVARIATE = {
    "AR": (
        lambda a: {
            "rho": [0.5 * a],
            "sigma": 2,
            "init_dist": pm.Normal.dist(shape=1),
            "ar_order": 1,
            "steps": 2,
        },
        lambda a: chain(st.norm(), lambda *x: st.norm(0.5 * a * x[-1], 2)),
    ),
    "CAR": (
        lambda a: {"mu": MEAN, "W": PATH, "alpha": 0.6, "tau": 2 * a},
        lambda a: gaussian(MEAN, np.linalg.inv(2 * a * (LAPLACIAN + 0.4 * PATH))),
    ),
    "Dirichlet": (lambda a: {"a": 5 * a * P}, lambda a: joint(st.dirichlet(5 * a * P))),
    "DirichletMultinomial": (
        lambda a: {"n": 6, "a": 5 * a * P},
        lambda a: dirichlet_multinomial(6, 5 * a * P),
    ),
    "EulerMaruyama": (
        lambda a: {
            "dt": 0.25,
            "sde_fn": lambda x, k: (-k * x, 2.0),
            "sde_pars": (a,),
            "init_dist": _start(),
            "steps": 2,
        },
        lambda a: chain(st.norm(), lambda *x: st.norm((1 - a / 4) * x[-1])),
    ),
    "GARCH11": (
        lambda a: {"omega": a, "alpha_1": 0.2, "beta_1": 0.5, "initial_vol": 1.0, "steps": 2},
        lambda a: chain(st.norm(), lambda *x: garch(a, *x)),
    ),
    "GaussianRandomWalk": (
        lambda a: {"mu": a, "sigma": 2, "init_dist": _start(), "steps": 2},
        lambda a: chain(st.norm(), lambda *x: st.norm(x[-1] + a, 2)),
    ),
    "ICAR": (
        lambda a: {"W": PATH, "sigma": a, "zero_sum_stdev": 0.1},
        lambda a: gaussian(0 * MEAN, np.linalg.inv(LAPLACIAN / a**2 + 0.3**-2)),
    ),
    "KroneckerNormal": (
        lambda a: {"mu": P, "covs": [a * SMALL, COV[1:, 1:]], "sigma": 0.5},
        lambda a: gaussian(P, np.kron(a * SMALL, COV[1:, 1:]) + np.eye(4) / 4),
    ),
    "LKJCholeskyCov": (
        lambda a: {"n": 2, "eta": 2.0, "sd_dist": pm.Exponential.dist(a), "compute_corr": False},
        packed_factor,
    ),
    "LKJCorr": (lambda a: {"n": 2, "eta": 2.0}, lambda a: correlation()),
    "MatrixNormal": (
        lambda a: {"mu": COV[:2], "rowcov": a * SMALL, "colcov": COV},
        lambda a: gaussian(COV[:2], np.kron(a * SMALL, COV), (2, 3)),
    ),
    "Multinomial": (
        lambda a: {"n": 6, "p": P**a / (P**a).sum()},
        lambda a: joint(st.multinomial(6, P**a / (P**a).sum())),
    ),
    "MvGaussianRandomWalk": (
        lambda a: {"mu": MEAN[:2], "cov": a * SMALL, "init_dist": _start(2), "steps": 1},
        lambda a: vector_walk(st.multivariate_normal(MEAN[:2], a * SMALL)),
    ),
    "MvNormal": (lambda a: {"mu": MEAN, "cov": a * COV}, lambda a: gaussian(MEAN, a * COV)),
    "MvStudentT": (
        lambda a: {"nu": 4, "mu": MEAN, "scale": a * COV},
        lambda a: joint(st.multivariate_t(MEAN, a * COV, 4)),
    ),
    "MvStudentTRandomWalk": (
        lambda a: {"nu": 4, "mu": MEAN[:2], "scale": a * SMALL, "init_dist": _start(2), "steps": 1},
        lambda a: vector_walk(st.multivariate_t(MEAN[:2], a * SMALL, 4)),
    ),
    "OrderedMultinomial": (
        lambda a: {"eta": a, "cutpoints": CUTS, "n": 6},
        lambda a: joint(st.multinomial(6, ordered(special.expit, a))),
    ),
    "RandomWalk": (
        lambda a: {"innovation_dist": pm.Laplace.dist(a, 2), "init_dist": _start(), "steps": 2},
        lambda a: chain(st.norm(), lambda *x: st.laplace(x[-1] + a, 2)),
    ),
    "StickBreakingWeights": (lambda a: {"alpha": 2 * a, "K": 2}, lambda a: sticks(2 * a)),
    "Wishart": (lambda a: {"nu": 4, "V": a * SMALL}, lambda a: joint(st.wishart(4, a * SMALL))),
    "ZeroSumNormal": (lambda a: {"sigma": a, "shape": 3}, zero_sum),
}


def plain(name):
    arguments, make = (UNIVARIATE | COMPOSED | MULTIVARIATE)[name]

    def law(a):
        made = make(a)
        return made if isinstance(made, Law) else from_scipy(made)

    def declare(a):
        return getattr(pm, name), [a] if name == "CustomDist" else [], arguments(a)

    return Case(declare, law)


def unnamed(case, a):
    kind, args, kwargs = case.declare(a)
    return kind.dist(*args, **kwargs)


def bounded(kind, name, sides):
    """Censor or truncate a family, on some sides, at its outer points."""
    base, form = plain(name), censored if kind is pm.Censored else truncated
    points = base.law(1.0).points
    ends = {"lower": min(points), "upper": max(points)}
    bounds = {side: int(ends[side]) if base.law(1.0).discrete else ends[side] for side in sides}
    return Case(
        lambda a: (kind, [unnamed(base, a)], {"lower": None, "upper": None} | bounds),
        lambda a: form(base.law(a), **bounds),
    )


def mixture(name):
    """Mix two members of a family."""
    base = plain(name)
    return Case(
        lambda a: (pm.Mixture, [[0.4, 0.6], [unnamed(base, a), unnamed(base, 1.8)]], {}),
        lambda a: mixed(0.4, base.law(a), base.law(1.8)),
    )


def spike_and_slab():
    slab = plain("Normal")
    return Case(
        lambda a: (pm.Mixture, [[0.3, 0.7], [pm.DiracDelta.dist(0.0), unnamed(slab, a)]], {}),
        lambda a: inflated(0.7, slab.law(a)),
    )


def floored_or_not():
    """Mix a censored variable with one that has a density at the bound."""
    first, second = bounded(pm.Censored, "Normal", ["lower"]), plain("Laplace")
    floor = min(first.law(1.0).points)

    def law(a):
        both = mixed(0.4, first.law(a), second.law(a))
        at_floor = np.log(0.4) + first.law(a).logp(floor)
        return both._replace(logp=lambda x: at_floor if x == floor else both.logp(x))

    return Case(
        lambda a: (pm.Mixture, [[0.4, 0.6], [unnamed(first, a), unnamed(second, a)]], {}), law
    )
