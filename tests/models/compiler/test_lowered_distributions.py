"""PyMC's distributions, lowered with symbolic parameters."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

from seqmc.models._compiler import graph
from seqmc.models._compiler.interpreter import evaluate, failed_checks
from seqmc.models._compiler.lowering import Lowering

N = 20_000
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.7]])
CHOL = np.linalg.cholesky(COV)
MEAN = np.array([1.0, -2.0, 0.5])
P = np.array([0.2, 0.5, 0.3])
RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
PLAIN = Mode(linker="py", optimizer=None)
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

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def _references_run_in_python():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def symbols(shape):
    return graph.elementwise(lambda _: graph.symbol(), np.zeros(shape))


class Lowered:
    def __init__(self, make, parameters, *_):
        self.values = {name: np.asarray(x) for name, x in parameters.items()}
        self.inputs = {
            k: pt.tensor(k, dtype=x.dtype, shape=x.shape) for k, x in self.values.items()
        }
        self.symbols = {name: symbols(x.shape) for name, x in self.values.items()}
        self.rv = make(**self.inputs)
        self.lowering = Lowering({self.inputs[name]: x for name, x in self.symbols.items()})
        self.drawn = self.lowering[self.rv]

    def leaves(self, **changes):
        values = self.values | changes
        return {
            symbol: number
            for name, tensor in self.symbols.items()
            for symbol, number in zip(tensor.flat, np.ravel(values[name]), strict=True)
        }

    def draw(self, n=N, /, **changes):
        rows = evaluate(self.drawn.flat, self.leaves(**changes), n, np.random.default_rng(1))
        return rows.T.reshape((n, *self.drawn.shape))

    def density(self):
        self.value, self.at = self.rv.type(), symbols(self.drawn.shape)
        self.lowering.bind(self.value, self.at)
        self.expression = pm.logp(self.rv, self.value)
        return self.lowering[self.expression]

    def logp(self, points, **changes):
        outputs = self.density()
        columns = np.reshape(points, (len(points), -1)).T
        leaves = self.leaves(**changes) | dict(zip(self.at.flat, columns, strict=True))
        return evaluate(outputs.flat, leaves, len(points), None).T

    def compile(self, inputs, output, mode=PLAIN):
        inputs = [*inputs, *self.inputs.values()]
        function = pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")
        return lambda *first: function(*first, *self.values.values())


def calls(tensor):
    return [node.attr.name for node in graph.walk(tensor.flat) if node.op == "call"]


def test_car_logp():
    # PyTensor cannot run this graph unrewritten. PyMC leaves out the normalising constant.
    lowered = Lowered(*CASES["CAR"])
    points = lowered.draw(4)
    twin = stats.multivariate_normal(MEAN, np.linalg.inv(2.0 * (2 * np.eye(3) - 0.6 * RING)))
    np.testing.assert_allclose(np.diff(lowered.logp(points)[:, 0]), np.diff(twin.logpdf(points)))


def test_truncation_without_a_quantile_function_retries():
    assert Lowered(*CASES["Truncated by rejection"]).drawn.item().op == "retry"


@pytest.mark.parametrize("name", [name for name in CASES if name != "CAR"])
def test_logp_is_pymcs(name):
    lowered = Lowered(*CASES[name])
    points = list(lowered.draw(4))
    if not lowered.drawn.ndim:
        points += [-30, -1, 0, 1, 3, 40]
    elif name in ("Dirichlet", "Multinomial", "DirichletMultinomial", "StickBreaking"):
        points.append(-points[0])
    found = lowered.logp(points)
    reference = lowered.compile([lowered.value], lowered.expression)
    expected = [np.ravel(reference(np.asarray(x, lowered.rv.dtype))) for x in points]
    # PyTensor keeps some constants, such as sqrt(2.0), in single precision.
    np.testing.assert_allclose(found[:4], expected[:4], rtol=1e-6, atol=1e-6)
    # Unrewritten, PyTensor's own graph loses the far tails.
    exact = ~np.isneginf(expected) | np.isneginf(found) | (found > -30)
    np.testing.assert_allclose(found[exact], np.array(expected)[exact], rtol=1e-5, atol=1e-6)
    assert np.isfinite(found[:4]).all()
    assert not calls(lowered.drawn)
    assert name in NEED_PYTHON or not calls(lowered.density())


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_draws_follow_the_density(name):
    lowered = Lowered(*CASES[name])
    edges = np.quantile(lowered.draw(), np.linspace(0.01, 0.99, 50))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (nodes + 1)
    masses = (np.exp(lowered.logp(points.ravel())).reshape(points.shape) * half) @ weights
    assert np.abs(np.cumsum(masses - 0.02)).max() < 2.6 / np.sqrt(N)  # Kuiper, at about 1e-4


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_draws_follow_the_mass_function(name):
    lowered = Lowered(*CASES[name])
    draws, support = lowered.draw(), np.arange(-5, 80)
    assert np.isin(draws, support).all()
    cdf = np.cumsum(np.exp(lowered.logp(support)))
    assert np.abs((draws[:, None] <= support).mean(0) - cdf).max() < 2.2 / np.sqrt(N)


@pytest.mark.parametrize("name", OTHERS)
def test_other_draws_are_like_pymcs(name):
    make, parameters, _ = CASES[name]
    ours = Lowered(make, parameters).draw().reshape(N, -1)
    rv = make(**parameters)
    if name == "CAR":  # PyMC's own sampler squares the covariance that its density has
        cov = np.linalg.inv(2.0 * (2 * np.eye(3) - 0.6 * RING))
        theirs = np.random.default_rng(2).multivariate_normal(MEAN, cov, 4000)
    elif name == "Truncated vector":
        theirs = np.random.default_rng(2).poisson(P * 8, (20_000, 3))
        theirs = theirs[((theirs >= 1) & (theirs <= [3, 4, 5])).all(axis=1)]
    elif name == "Wishart":
        theirs = stats.wishart(5, COV).rvs(4000, random_state=2)
    else:
        many = pm.distributions.shape_utils.change_dist_size(rv, 4000, expand=True)
        theirs = pm.draw(many, random_seed=2, mode=PLAIN)
    theirs = theirs.reshape(len(theirs), -1)
    size = ours.shape[1]
    directions = np.vstack([np.eye(size), np.random.default_rng(0).normal(size=(4, size))])
    for direction in directions:
        a, b = (np.round(x @ direction, 9) for x in (ours, theirs))
        assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-5


@pytest.mark.parametrize("name", [name for name, each in CASES.items() if each[2]])
def test_invalid_parameters_give_nan(name):
    lowered, bad = Lowered(*CASES[name]), CASES[name][2]
    assert np.isnan(lowered.draw(5, **bad)).reshape(5, -1).any(axis=1).all()
    assert np.isnan(lowered.logp(lowered.draw(3), **bad)).all()
    assert failed_checks(lowered.drawn.flat, lowered.leaves(**bad), 2, np.random.default_rng(0))


@pytest.mark.parametrize(
    "name",
    ["Normal", "MvNormal", "MvNormal chol", "MatrixNormal", "ZeroSumNormal", "GaussianRandomWalk"],
)
def test_gaussian_draws_are_affine_in_normals(name):
    drawn = Lowered(*CASES[name]).drawn
    sources = [node for node in graph.walk(drawn.flat) if graph.is_draw(node)]
    assert {node.op for node in sources} == {"normal"}
    random = graph.dependents(drawn.flat, sources)
    for node in random.difference(sources):
        assert node.op in ("add", "sub", "neg", "mul", "div")
        assert node.op != "mul" or not random.issuperset(node.args)
        assert node.op != "div" or node.args[1] not in random


@pytest.mark.parametrize(("lower", "upper"), [(40, np.inf), (-np.inf, -300), (9, 9.01), (-8, 50)])
def test_truncated_normal_in_the_tails(lower, upper):
    parameters = {"mu": 0.0, "sigma": 1.0, "lower": float(lower), "upper": float(upper)}
    draws = Lowered(pm.TruncatedNormal.dist, parameters).draw()
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > 1e-4


def test_truncation_beyond_rounding_is_nan():
    lowered = Lowered(lambda low: pm.Truncated.dist(pm.Exponential.dist(1), low), {"low": 50.0})
    assert np.isnan(lowered.draw(5)).all()


def test_dirichlet_with_tiny_concentrations():
    draws = Lowered(pm.Dirichlet.dist, {"a": P * 1e-4}).draw()
    np.testing.assert_allclose(draws.mean(0), P, atol=4 * 0.5 / np.sqrt(N))


def test_singular_covariance():
    cov = np.outer(MEAN, MEAN) / 3
    draws = Lowered(pm.MvNormal.dist, {"mu": np.zeros(3), "cov": cov}).draw()
    np.testing.assert_allclose(draws, draws[:, :1] * MEAN, atol=1e-12)
    assert stats.kstest(draws[:, 0], stats.norm(0, 3**-0.5).cdf).pvalue > 1e-4


def test_zero_sum_outside_the_support():
    assert Lowered(*CASES["ZeroSumNormal"]).logp(np.ones((1, 4))) == -np.inf


@pytest.mark.parametrize(
    ("rv", "word"),
    [
        (pm.Flat.dist(shape=2), "improper"),
        (pm.HalfFlat.dist(shape=2), "improper"),
        (pm.CustomDist.dist(1.0, logp=lambda x, a: -x * a, shape=2), "random"),
    ],
)
def test_undrawable(rv, word):
    drawn = Lowering({})[rv]
    assert [(node.op, word in node.attr) for node in drawn] == [("undrawable", True)] * 2


SAMPLERS = {
    "broadcasts": lambda mu, rng, size: rng.normal(mu, 1, size),
    "scipy": lambda mu, rng, size: stats.norm.rvs(mu, size=size, random_state=rng),
    "ignores size": lambda mu, rng, size: mu + rng.normal(),
    "shares some noise": lambda mu, rng, size: rng.normal(mu, 0.6, size) + 0.8 * rng.normal(),
    "reduces": lambda mu, rng, size: rng.normal(np.mean(mu), 1, size),
    "scalars only": lambda mu, rng, size: rng.normal(float(mu)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_custom_samplers_keep_particles_independent(name):
    count = []

    def random(mu, rng, size):
        count.append(size)
        return SAMPLERS[name](mu, rng, size)

    lowered = Lowered(lambda mu: pm.CustomDist.dist(mu, random=random), {"mu": 0.0})
    mu = np.linspace(-50, 50, 2000)
    leaves = {lowered.symbols["mu"].item(): mu}
    count.clear()
    draws = evaluate(lowered.drawn.flat, leaves, len(mu), np.random.default_rng(3))[0]
    assert (len(count) == 1) == (name in ("broadcasts", "scipy"))
    assert stats.kstest(draws - mu, "norm").pvalue > 1e-4
    again = evaluate(lowered.drawn.flat, leaves, len(mu), np.random.default_rng(3))[0]
    np.testing.assert_array_equal(draws, again)


def test_custom_vector_sampler():
    def random(mu, cov, rng, size):
        return rng.multivariate_normal(mu, cov, size)

    def make(mu):
        return pm.CustomDist.dist(mu, COV, random=random, signature="(n),(n,n)->(n)")

    draws = Lowered(make, {"mu": MEAN}).draw(1000)
    white = np.linalg.solve(CHOL, (draws - MEAN).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4
