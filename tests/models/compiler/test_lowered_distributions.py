"""PyMC's distributions, lowered with symbolic parameters."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from distribution_cases import (
    CASES,
    CHOL,
    CONTINUOUS,
    COV,
    DISCRETE,
    MEAN,
    NEED_PYTHON,
    OTHERS,
    RING,
    P,
)
from kernel_runs import symbols
from pytensor.compile.mode import Mode
from scipy import stats

from seqmc.models._compiler.backends.interpreter import evaluate, failed_checks
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph, traversal

N = 20_000
PLAIN = Mode(linker="py", optimizer=None)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def _references_run_in_python():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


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
    return [node.attr.name for node in traversal.walk(tensor.flat) if node.op == "call"]


def test_car_logp():
    # PyTensor cannot run this graph unrewritten. PyMC leaves out the normalising constant.
    lowered = Lowered(*CASES["CAR"])
    points = lowered.draw(4)
    twin = stats.multivariate_normal(MEAN, np.linalg.inv(2.0 * (2 * np.eye(3) - 0.6 * RING)))
    np.testing.assert_allclose(np.diff(lowered.logp(points)[:, 0]), np.diff(twin.logpdf(points)))


def test_truncation_without_a_quantile_function_retries():
    drawn = Lowered(*CASES["Truncated by rejection"]).drawn
    loops = [node for node in traversal.walk(drawn.flat) if node.op == "retry"]
    assert any(draw.op == "normal" for loop in loops for draw in loop.attr)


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
    sources = [node for node in traversal.walk(drawn.flat) if graph.is_draw(node)]
    assert {node.op for node in sources} == {"normal"}
    random = traversal.dependents(drawn.flat, sources)
    for node in random.difference(sources):
        assert node.op in ("add", "sub", "neg", "mul", "div")
        assert node.op != "mul" or not random.issuperset(node.args)
        assert node.op != "div" or node.args[1] not in random


@pytest.mark.parametrize(("lower", "upper"), [(40, np.inf), (-np.inf, -300), (9, 9.01), (-8, 50)])
def test_truncated_normal_in_the_tails(lower, upper):
    parameters = {"mu": 0.0, "sigma": 1.0, "lower": float(lower), "upper": float(upper)}
    draws = Lowered(pm.TruncatedNormal.dist, parameters).draw()
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > 1e-4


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
