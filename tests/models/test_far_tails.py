"""Truncation and censoring where the probability beyond a bound is tiny, or underflows."""

import distribution_laws as laws
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import seqmc as sq
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.backends.interpreter import evaluate
from seqmc.models._compiler.frontend import densities
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

INF = np.inf
INTERVALS = [
    ("AsymmetricLaplace", -INF, -3000), ("Beta", 0, 1e-200), ("Beta", 1 - 1e-7, 1),
    ("Cauchy", 1e20, INF), ("ExGaussian", 300, INF), ("ExGaussian", -INF, -100),
    ("Exponential", 30, 35), ("Exponential", 1e6, INF), ("Gamma", 900, INF), ("Gamma", 0, 1e-120),
    ("Gumbel", 3000, INF), ("Gumbel", -INF, -14), ("HalfCauchy", 1e20, INF),
    ("HalfNormal", 100, INF), ("HalfStudentT", 1e80, INF), ("InverseGamma", 0, 1e-3),
    ("InverseGamma", 1e100, INF), ("Kumaraswamy", 0, 1e-30), ("Laplace", 1400, 1401),
    ("Logistic", 3000, INF), ("LogNormal", 1e20, INF), ("Moyal", 2000, INF), ("Pareto", 1e30, INF),
    ("SkewStudentT", 1e3, INF), ("StudentT", -INF, -1e80), ("StudentT", 1e9, 2e9),
    ("TruncatedNormal", 100, INF), ("Wald", 3000, INF), ("Weibull", 300, INF),
    ("BetaBinomial", 9, INF), ("Binomial", 11, INF), ("Geometric", 5000, INF),
    ("HyperGeometric", 7, INF), ("NegativeBinomial", 3000, INF), ("Poisson", 400, 402),
    ("Poisson", 19.5, INF), ("Rice", 30, INF), ("Rice", 0, 1e-5), ("SkewNormal", -INF, -60),
    ("SkewNormal", 15, 16), ("VonMises", 1e-9, 2e-9), ("Interpolated", 2.999, 3),
]  # fmt: skip


def tabulate(law, lower, upper):
    """Return points of the interval and the log-probability up to each, by sums or by trapezia."""
    if law.discrete:
        points = np.arange(np.ceil(lower), min(upper, lower + 300) + 1)
        return points, np.logaddexp.accumulate(law.logp(points))
    end, sign = (upper, -1) if lower in (-INF, 0) else (lower, 1)
    width = min(upper - lower, 1e9 * abs(end))
    points = np.unique(end + sign * np.geomspace(1e-13 * abs(end), width, 60_000))
    heights = np.nan_to_num(law.logp(points), nan=-INF, neginf=-INF)
    areas = np.logaddexp(heights[1:], heights[:-1]) + np.log(np.diff(points) / 2)
    return points[1:], np.logaddexp.accumulate(areas)


@pytest.mark.parametrize(("name", "lower", "upper"), INTERVALS)
def test_draws_and_densities(name, lower, upper):
    case, a, unknown = laws.plain(name), pt.dscalar(), graph.symbol()
    law, lowering = case.law(1.0), Lowering({a: graph.tensor([unknown], ())})
    points, log_masses = tabulate(law, lower, upper)
    bounds = [None if np.isinf(end) else np.float64(end) for end in (lower, upper)]
    rv = pm.Truncated.dist(laws.unnamed(case, a), *bounds)

    def run(tensor, n=1):
        return evaluate(lowering[tensor].flat, {unknown: 1.0}, n, np.random.default_rng(1))[0]

    draws = np.sort(run(rv, 600))
    assert lower <= draws[0] <= draws[-1] <= upper
    found = np.searchsorted(draws, points, side="right") / len(draws)
    assert np.abs(found - np.exp(log_masses - log_masses[-1])).max() < 2.5 / np.sqrt(len(draws))
    if name in laws.NO_CDF:
        return
    x = draws[300]
    density = densities.log_density(rv, pt.constant(x, dtype=rv.dtype))
    assert run(density) == pytest.approx(law.logp(x) - log_masses[-1], abs=1e-3)
    if upper == INF and lower == int(lower):
        end = pt.constant(lower, dtype=rv.dtype)
        censored = pm.Censored.dist(laws.unnamed(case, a), None, end)
        assert run(densities.log_density(censored, end)) == pytest.approx(log_masses[-1], abs=1e-3)


def fit(state, y, particles=2000):
    model = sq.StateSpaceModel(
        initial=state, transition=state, observation=lambda x: pm.Normal("y", x)
    )
    return sq.sample(
        model, y, particles=particles, chains=1, cores=1, random_seed=1, progressbar=False
    )


VALUES = np.arange(2000)


@pytest.mark.parametrize(
    ("base", "log_masses", "lower", "upper"),
    [
        (lambda: pm.Poisson.dist(2000.0), stats.poisson(2000).logpmf(VALUES), 0, 300),
        (lambda: pm.Binomial.dist(1999, 0.01), stats.binom(1999, 0.01).logpmf(VALUES), 900, 1999),
        (
            lambda: pm.BetaBinomial.dist(n=60, alpha=1.0, beta=90.0),
            stats.betabinom(60, 1, 90).logpmf(VALUES),
            40,
            50,
        ),
    ],
    ids=["Poisson", "Binomial", "BetaBinomial"],
)
def test_evidence_of_a_count_in_a_tail(base, log_masses, lower, upper):
    values, masses = VALUES[lower : upper + 1], special.softmax(log_masses[lower : upper + 1])
    y = values[masses.argmax()]
    result = fit(lambda: pm.Truncated("x", base(), lower, upper), [y, y])
    heights = stats.norm.pdf(y - values)
    error = np.sqrt((masses @ heights**2 - (masses @ heights) ** 2) / 2000)
    found = np.exp(result.sample_stats["log_predictive"].values)
    assert np.abs(found - masses @ heights).max() < 5 * error


def test_components_need_different_methods():
    lower = np.array([0.0, 3.0, 800.0])

    def state():
        pm.Truncated("x", pm.ChiSquared.dist(2.0), lower=lower)

    model = sq.StateSpaceModel(
        initial=state, transition=state, observation=lambda x: pm.Normal("y", x)
    )
    excess = model.compile().draw_initial(size=2000, random_seed=1)["x"] - lower
    assert stats.kstest(excess, stats.expon(0, 2).cdf).pvalue.min() > 1e-4
    assert np.abs(np.corrcoef(excess.T) - np.eye(3)).max() < 0.1
    assert "TruncatedGamma(" in repr(model)


def test_a_far_tail_without_a_density_is_explained(monkeypatch):
    monkeypatch.setattr(interpreter, "MAX_RETRIES", 1000)  # Each one is a call of Python.

    def state():
        base = pm.CustomDist.dist(random=lambda rng, size: rng.normal(size=size))
        pm.Truncated("x", base, lower=30)

    with pytest.raises(sq.ModelError, match="widen the bounds, or give it a logcdf"):
        fit(state, [31.0], particles=8)


def test_car_with_sparse_neighbours():
    rv = pm.CAR.dist(laws.MEAN, sparse.csr_matrix(laws.PATH), 0.6, 2.0)
    found = Lowering({})[densities.log_density(rv, pt.ones(3))]
    assert found == pytest.approx(laws.plain("CAR").law(1.0).logp(np.ones(3)))


def test_pymc_is_left_as_it_was():
    rv, x = pm.CAR.dist(laws.MEAN, laws.PATH, 0.5, 1.0), pt.constant(laws.MEAN)
    before = pm.logp(rv, x).ndim
    assert densities.log_density(rv, x).ndim == 0
    assert pm.logp(rv, x).ndim == before == 1


def test_unrolled_models_have_the_corrections_and_their_gradients():
    def state():
        pm.Normal("x", 0, 1)

    def observation(x):
        pm.Censored("wait", pm.Wald.dist(pm.math.exp(x), 3.0), lower=None, upper=2.0)
        pm.Truncated("count", pm.Poisson.dist(pm.math.exp(x)), lower=30)

    model = sq.StateSpaceModel(initial=state, transition=state, observation=observation)
    unrolled = model.to_pymc({"wait": [2.0, 0.5], "count": [30, 31]})

    def exact(x):
        wald, poisson = stats.invgauss(np.exp(x) / 3, 0, 3), stats.poisson(np.exp(x))
        counts = (poisson.logpmf([30, 31]) - poisson.logsf(29)).sum()
        return stats.norm.logpdf(x).sum() + wald.logsf(2)[0] + wald.logpdf(0.5)[1] + counts

    x, steps = np.array([0.0, 0.4]), 1e-5 * np.eye(2)
    both = unrolled.compile_fn([unrolled.logp(), unrolled.dlogp()], mode="FAST_COMPILE")
    density, gradient = both({"x": x})
    assert density == pytest.approx(exact(x), abs=1e-6)
    assert gradient == pytest.approx(
        [(exact(x + h) - exact(x - h)) / 2e-5 for h in steps], abs=1e-5
    )
