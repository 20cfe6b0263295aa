"""Which models the ensemble filter takes, what it says of them, and when others point to it."""

import json

import lorenz96
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
QUIET = {"method": "enkf", "random_seed": 1, "progressbar": False, "chains": 1}


def walk(observation, size=()):
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 0.2, shape=size),
        transition=lambda x: pm.Normal("x", 0.8 * x, 0.1),
        observation=observation,
    )


def warnings_of(fit):
    return " ".join(json.loads(fit.attrs["warnings"]))


def test_each_family_enters_by_its_mean_and_variance():
    def observation(x):
        pm.StudentT("student", nu=5, mu=x, sigma=2)
        pm.Laplace("laplace", x, 2)
        pm.Logistic("logistic", x, 2)
        pm.Uniform("uniform", x - 1, x + 4)
        pm.Gamma("gamma", alpha=3, beta=x)
        pm.LogNormal("lognormal", x, 0.5)
        pm.Poisson("poisson", x)
        pm.Binomial("binomial", 10, x / 8)
        pm.NegativeBinomial("negative", mu=x, alpha=3)

    laws = {
        "student": stats.t(5, 2, 2),
        "laplace": stats.laplace(2, 2),
        "logistic": stats.logistic(2, 2),
        "uniform": stats.uniform(1, 5),
        "gamma": stats.gamma(3, scale=0.5),
        "poisson": stats.poisson(2),
        "binomial": stats.binom(10, 0.25),
        "negative": stats.nbinom(3, 0.6),
    }
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 2, 0),
        transition=lambda x: pm.Deterministic("x", x),
        observation=observation,
    )
    # Each step has one variable's datum, and the last a count far out in the tail.
    values = np.where(np.eye(10, 9), 3.0, np.nan)
    values[9, 5] = 200
    fit = sq.sample(model, dict(zip([*laws, "lognormal"], values.T, strict=True)), **QUIET)
    expected = []
    for law in laws.values():
        normal = stats.norm(law.mean(), law.std())
        is_count = hasattr(law.dist, "pmf")
        expected.append(np.log(normal.cdf(3.5) - normal.cdf(2.5)) if is_count else normal.logpdf(3))
    expected += [stats.lognorm(0.5, scale=np.exp(2)).logpdf(3), stats.norm(2, 2**0.5).logsf(199.5)]
    assert_allclose(fit.sample_stats["log_predictive"].values[0], expected, rtol=1e-7)
    doubts = " ".join(json.loads(fit.attrs["doubts"]))
    assert doubts.count("as a Gaussian of the same mean") == len(laws)


def test_large_counts_of_a_nonlinear_mean_agree_with_particles():
    model = walk(lambda x: pm.Poisson("y", 100 * pm.math.exp(x)))
    y = np.random.default_rng(0).poisson(100 * np.exp(0.2 * np.sin(np.arange(30) / 3)))
    ours, theirs = (
        sq.sample(model, y, **QUIET | {"method": m, "particles": 20_000})
        for m in ("enkf", "bootstrap")
    )
    sd = theirs.filtering["x_sd"].values
    assert np.abs((ours.filtering["x_mean"] - theirs.filtering["x_mean"]) / sd).max() < 0.25
    assert_allclose(ours.filtering["x_sd"], sd, rtol=0.2)


def test_members_and_paths_keep_to_bounds_and_whole_numbers():
    def initial():
        pm.HalfNormal("rate", 1)
        pm.Uniform("share", 1, 2)
        pm.Poisson("count", 2)

    def transition(rate, share, count):
        pm.Deterministic("rate", rate)
        pm.TruncatedNormal("share", share, 0.2, lower=1, upper=2)
        pm.Poisson("count", 0.5 * count + rate)

    def observation(rate, share, count):
        pm.Normal("y", pm.math.stack([rate, share, count]), 0.3)

    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    fit = sq.sample(model, np.tile([-0.2, 2.3, -0.5], (15, 1)), particles=50, draws=200, **QUIET)
    for group in (fit.particles, fit.posterior):
        assert group["rate"].min() > 0
        assert 1 <= group["share"].min() < group["share"].max() <= 2
        assert group["count"].min() == 0
    assert "put back in bounds" in fit.attrs["doubts"]


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (lambda x: pm.Cauchy("y", x, 1), "mean and variance of.*Cauchy"),
        (lambda x: pm.Normal("y", 0, pm.math.exp(x)), "only the scale"),
        (lambda x: pm.StudentT("y", nu=2, mu=x), "nu > 2"),
        (lambda x: pm.Normal("y", pm.math.log(x), 1), "At step 0.*unbounded scale"),
    ],
)
def test_data_that_it_cannot_read_are_refused(observation, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.sample(walk(observation), np.ones(3), **QUIET)


def test_a_state_that_is_a_label_is_refused():
    model = walk(lambda x: pm.Normal("y", x)).replace(
        initial=lambda: pm.Bernoulli("x", 0.5),
        transition=lambda x: pm.Bernoulli("x", 0.1 + 0.8 * x),
    )
    with pytest.raises(sq.ModelError, match="cannot be averaged"):
        sq.sample(model, np.ones(3), **QUIET)


def test_a_scale_that_depends_on_the_states_is_warned_of():
    fit = sq.sample(walk(lambda x: pm.Normal("y", x, 1 + x**2)), np.ones(3), **QUIET)
    assert "depends on the states" in warnings_of(fit)


@pytest.mark.parametrize("method", ["bootstrap", "auto"])
def test_collapse_in_a_large_state_names_the_filters_without_weights(method):
    y = lorenz96.series(6, 0.1)[1]
    fit = lorenz96.fit(y, 0.1, method, particles=200, chains=4)
    assert fit.attrs["evidence"] == "unbiased"
    assert "With 40 states" in warnings_of(fit)
    assert "method='enkf' or 'ukf'" in warnings_of(fit)


def test_collapse_names_only_the_filters_that_would_help():
    options = QUIET | {"method": "bootstrap", "particles": 300}
    bounded = walk(lambda x: pm.Uniform("y", x - 0.05, x + 0.05), 8)
    with pytest.raises(sq.CollapseError, match="method='enkf', which") as caught:
        sq.sample(bounded, np.zeros((3, 8)), **options)
    assert "ukf" not in str(caught.value)

    no_moments = sq.sample(walk(lambda x: pm.Cauchy("y", x, 0.001), 8), np.zeros((6, 8)), **options)
    y = np.zeros((20, 8))
    y[10] = 30
    outlier = sq.sample(walk(lambda x: pm.Normal("y", x), 8), y, **options)
    for fit in (no_moments, outlier):
        assert "weights collapsed" in warnings_of(fit)
        assert "enkf" not in warnings_of(fit)
