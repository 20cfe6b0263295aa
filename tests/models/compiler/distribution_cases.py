"""PyMC's distributions, each with valid parameters and with invalid ones."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.7]])
CHOL = np.linalg.cholesky(COV)
MEAN = np.array([1.0, -2.0, 0.5])
P = np.array([0.2, 0.5, 0.3])
RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
GRID = np.linspace(-1, 2, 12)


def case(make, bad=None, **parameters):
    """A distribution, valid parameters, and changes that make them invalid."""
    return getattr(make, "dist", make), parameters, bad


def shifted_exponential(rate, size):
    return 1 + pm.Exponential.dist(rate, size=size)


CONTINUOUS = {
    "Normal": case(pm.Normal, mu=1.0, sigma=2.0, bad={"sigma": -1}),
    "Normal tau": case(pm.Normal, mu=1.0, tau=2.0, bad={"tau": -1}),
    "Uniform": case(pm.Uniform, lower=-1.0, upper=3.0, bad={"upper": -2}),
    "HalfNormal": case(pm.HalfNormal, sigma=2.0, bad={"sigma": -1}),
    "TruncatedNormal": case(
        pm.TruncatedNormal, mu=1.0, sigma=2.0, lower=0.0, upper=2.5, bad={"upper": -1}
    ),
    "TruncatedNormal above": case(pm.TruncatedNormal, mu=1.0, sigma=2.0, lower=2.0),
    "Wald": case(pm.Wald, mu=1.5, lam=2.0, alpha=0.5, bad={"lam": -1}),
    "Beta": case(pm.Beta, alpha=2.0, beta=3.5, bad={"beta": -1}),
    "Kumaraswamy": case(pm.Kumaraswamy, a=2.0, b=3.5, bad={"a": -1}),
    "Exponential": case(pm.Exponential, lam=2.0, bad={"lam": -1}),
    "Laplace": case(pm.Laplace, mu=1.0, b=2.0, bad={"b": -1}),
    "AsymmetricLaplace": case(pm.AsymmetricLaplace, kappa=2.0, mu=1.0, b=1.5, bad={"b": -1}),
    "LogNormal": case(pm.LogNormal, mu=0.5, sigma=0.7, bad={"sigma": -1}),
    "StudentT": case(pm.StudentT, nu=4.0, mu=1.0, sigma=2.0, bad={"nu": -1}),
    "SkewStudentT": case(pm.SkewStudentT, a=2.0, b=4.0, mu=1.0, sigma=2.0, bad={"a": -1}),
    "HalfStudentT": case(pm.HalfStudentT, nu=4.0, sigma=2.0, bad={"sigma": -1}),
    "Pareto": case(pm.Pareto, alpha=3.0, m=2.0, bad={"m": -1}),
    "Cauchy": case(pm.Cauchy, alpha=1.0, beta=2.0, bad={"beta": -1}),
    "HalfCauchy": case(pm.HalfCauchy, beta=2.0, bad={"beta": -1}),
    "Gamma": case(pm.Gamma, alpha=2.5, beta=2.0, bad={"beta": -1}),
    "InverseGamma": case(pm.InverseGamma, alpha=3.0, beta=2.0, bad={"alpha": -1}),
    "ChiSquared": case(pm.ChiSquared, nu=5.0, bad={"nu": -1}),
    "Weibull": case(pm.Weibull, alpha=1.5, beta=2.0, bad={"beta": -1}),
    "ExGaussian": case(pm.ExGaussian, mu=1.0, sigma=0.5, nu=2.0, bad={"nu": -1}),
    "VonMises": case(pm.VonMises, mu=1.0, kappa=2.0, bad={"kappa": -1}),
    "SkewNormal": case(pm.SkewNormal, mu=1.0, sigma=2.0, alpha=-3.0),
    "Triangular": case(pm.Triangular, lower=-1.0, c=0.5, upper=4.0, bad={"c": 5}),
    "Gumbel": case(pm.Gumbel, mu=1.0, beta=2.0, bad={"beta": -1}),
    "Rice": case(pm.Rice, nu=2.0, sigma=1.5, bad={"sigma": -1}),
    "Logistic": case(pm.Logistic, mu=1.0, s=2.0, bad={"s": -1}),
    "LogitNormal": case(pm.LogitNormal, mu=0.5, sigma=0.8, bad={"sigma": -1}),
    "Moyal": case(pm.Moyal, mu=1.0, sigma=2.0, bad={"sigma": -1}),
    "Interpolated": case(lambda: pm.Interpolated.dist(GRID, 1 + np.sin(3 * GRID))),
    "NormalMixture": case(pm.NormalMixture, w=P, mu=MEAN, sigma=P + 0.5, bad={"w": P * 2}),
    "Mixture": case(
        lambda w, b: pm.Mixture.dist([w, 1 - w], [pm.Normal.dist(2, 1), pm.Laplace.dist(0, b)]),
        w=0.3,
        b=2.0,
    ),
    "Truncated by inversion": case(
        lambda lam, upper: pm.Truncated.dist(pm.Exponential.dist(lam), 0.5, upper),
        lam=1.5,
        upper=2.0,
        bad={"upper": 0.1},
    ),
    "Truncated by rejection": case(
        lambda nu, upper: pm.Truncated.dist(pm.ExGaussian.dist(0.5, 1.0, nu=nu), 0.5, upper),
        nu=1.5,
        upper=2.0,
        bad={"upper": 0.1},
    ),
    "CustomDist": case(
        lambda rate: pm.CustomDist.dist(rate, dist=shifted_exponential), rate=2.0, bad={"rate": -1}
    ),
}
DISCRETE = {
    "Bernoulli": case(pm.Bernoulli, p=0.3, bad={"p": 1.5}),
    "Bernoulli logit": case(pm.Bernoulli, logit_p=-0.7),
    "Binomial": case(pm.Binomial, n=12, p=0.3, bad={"p": 1.5}),
    "BetaBinomial": case(pm.BetaBinomial, n=12, alpha=2.0, beta=3.0, bad={"alpha": -1}),
    "Poisson": case(pm.Poisson, mu=3.5, bad={"mu": -1}),
    "NegativeBinomial": case(pm.NegativeBinomial, mu=3.5, alpha=2.0, bad={"alpha": -1}),
    "Geometric": case(pm.Geometric, p=0.3, bad={"p": 1.5}),
    "HyperGeometric": case(pm.HyperGeometric, N=20, k=8, n=6, bad={"n": 30}),
    "DiscreteUniform": case(pm.DiscreteUniform, lower=-2, upper=4, bad={"upper": -5}),
    "DiscreteWeibull": case(pm.DiscreteWeibull, q=0.8, beta=1.3, bad={"beta": -1}),
    "Categorical": case(pm.Categorical, p=P, bad={"p": [0.7, 0.5, -0.2]}),
    "Categorical logit": case(pm.Categorical, logit_p=MEAN),
    "OrderedLogistic": case(pm.OrderedLogistic, eta=0.3, cutpoints=np.array([-1.0, 0.5, 2.0])),
    "OrderedProbit": case(pm.OrderedProbit, eta=0.3, cutpoints=np.array([-1.0, 0.5, 2.0])),
    "DiracDelta": case(pm.DiracDelta, c=3),
    "ZeroInflatedPoisson": case(pm.ZeroInflatedPoisson, psi=0.7, mu=3.0, bad={"psi": 1.5}),
    "ZeroInflatedBinomial": case(pm.ZeroInflatedBinomial, psi=0.7, n=9, p=0.4),
    "ZeroInflatedNB": case(pm.ZeroInflatedNegativeBinomial, psi=0.7, mu=3.0, alpha=2.0),
    "HurdlePoisson": case(pm.HurdlePoisson, psi=0.7, mu=1.5),
    "HurdleNB": case(pm.HurdleNegativeBinomial, psi=0.7, mu=3.0, alpha=2.0),
    "Truncated Poisson": case(lambda mu: pm.Truncated.dist(pm.Poisson.dist(mu), 2, 6), mu=3.0),
    "Truncated Geometric": case(lambda p: pm.Truncated.dist(pm.Geometric.dist(p), 2, 6), p=0.3),
    "Censored Poisson": case(lambda mu: pm.Censored.dist(pm.Poisson.dist(mu), 2, 6), mu=3.0),
}
START = pm.Normal.dist(0, 1)
#: Draws of these are compared with PyMC's own.
OTHERS = {
    "MvNormal": case(pm.MvNormal, mu=MEAN, cov=COV, bad={"cov": COV - np.eye(3)}),
    "MvNormal tau": case(pm.MvNormal, mu=MEAN, tau=COV),
    "MvNormal chol": case(lambda mu, c: pm.MvNormal.dist(mu, chol=pt.tril(c)), mu=MEAN, c=CHOL),
    "MvNormal batch": case(pm.MvNormal, mu=COV[:2], cov=COV),
    "MvStudentT": case(pm.MvStudentT, nu=5.0, mu=MEAN, scale=COV, bad={"nu": -1}),
    "MatrixNormal": case(pm.MatrixNormal, mu=COV[:2], rowcov=COV[:2, :2], colcov=COV),
    "KroneckerNormal": case(
        lambda a, s: pm.KroneckerNormal.dist(np.zeros(4), covs=[a, COV[1:, 1:]], sigma=s),
        a=COV[:2, :2],
        s=0.5,
    ),
    "ZeroSumNormal": case(lambda sigma: pm.ZeroSumNormal.dist(sigma, shape=4), sigma=2.0),
    "CAR": case(lambda mu, tau: pm.CAR.dist(mu, RING, 0.6, tau), mu=MEAN, tau=2.0, bad={"tau": -1}),
    "Dirichlet": case(pm.Dirichlet, a=P * 3, bad={"a": -P}),
    "Multinomial": case(pm.Multinomial, n=9, p=P, bad={"p": [0.7, 0.5, -0.2]}),
    "DirichletMultinomial": case(pm.DirichletMultinomial, n=9, a=P * 3),
    "StickBreaking": case(lambda alpha: pm.StickBreakingWeights.dist(alpha, 3), alpha=2.0),
    "Wishart": case(lambda v: pm.Wishart.dist(5, v), v=COV),
    "LKJCholeskyCov": case(
        lambda rate: pm.LKJCholeskyCov.dist(
            n=3, eta=2.0, sd_dist=pm.Exponential.dist(rate), compute_corr=False
        ),
        rate=2.0,
    ),
    "GaussianRandomWalk": case(
        lambda mu, sigma: pm.GaussianRandomWalk.dist(mu, sigma, init_dist=START, steps=3),
        mu=0.5,
        sigma=2.0,
    ),
    "AR": case(lambda rho: pm.AR.dist(rho, 0.5, init_dist=pm.Normal.dist(size=3), steps=3), rho=P),
    "GARCH11": case(lambda w: pm.GARCH11.dist(w, 0.2, 0.5, 1.0, steps=3), w=0.4),
    "Censored": case(
        lambda mu, upper: pm.Censored.dist(pm.Normal.dist(mu), -0.5, upper), mu=0.3, upper=1.0
    ),
    "HurdleGamma": case(pm.HurdleGamma, psi=0.7, alpha=2.0, beta=3.0),
    "HurdleLogNormal": case(pm.HurdleLogNormal, psi=0.7, mu=0.2, sigma=0.5),
    "Truncated vector": case(
        lambda mu: pm.Truncated.dist(pm.Poisson.dist(mu), 1, [3, 4, 5]), mu=P * 8
    ),
}
CASES = CONTINUOUS | DISCRETE | OTHERS
NEED_PYTHON = {"Interpolated", "KroneckerNormal", "Wishart"}
