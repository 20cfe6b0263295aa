"""Guided and auxiliary filters: what the oracle suite does not already hold them to."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import checks
import seqmc as sq
from cases import CASES, autoregression, series

PARAMS = {"rho": 0.8, "sigma": 0.6}


def fit(model, y, method, **options):
    options = {"params": PARAMS, "particles": 200, "chains": 1, "cores": 1, **options}
    return sq.sample(model, {"y": y}, method=method, random_seed=1, progressbar=False, **options)


def assert_unbiased(case, method):
    result = case.sample(method, chains=400, particles=250)
    checks.assert_unbiased_filter(result, case.exact)
    checks.assert_posterior(result, case.exact)
    return result


def towards_data(x, y, rho):
    pm.StudentT("x", nu=5, mu=0.7 * rho * x + 0.3 * y, sigma=0.6)


def first_towards_data(y):
    pm.Normal("x", 0.5 * y, 1.1)


def only_level(level, y):
    pm.Normal("level", 0.6 * level + 0.1 * y, 0.7)


def only_slope(slope, y):
    pm.Normal("slope", 0.5 * slope + 0.1 * y, 0.5)


def any_regime():
    pm.Categorical("z", [0.3, 0.3, 0.3, 0.1])


@pytest.mark.parametrize(
    ("name", "proposal", "initial"),
    [
        ("missing_first_and_last", towards_data, first_towards_data),
        ("dependent_states", only_slope, None),
        ("dependent_states", only_level, None),
        ("deterministic_lag", lambda x, lag: pm.Normal("x", 0.8 * x - 0.4 * lag, 0.8), None),
        ("hidden_markov", any_regime, any_regime),
    ],
)
def test_declared_proposals_are_unbiased(name, proposal, initial):
    method = sq.Guided(proposal=proposal, initial_proposal=initial)
    assert assert_unbiased(CASES[name](), method).attrs["proposal"] == "declared"


@pytest.mark.parametrize("threshold", [0.5, 1.0])
def test_declared_look_ahead_is_unbiased(threshold):
    def look_ahead(x, y, rho):
        return pm.logp(pm.Normal.dist(rho * x, 1.5), y)

    method = sq.Auxiliary(look_ahead=look_ahead, proposal=towards_data, ess_threshold=threshold)
    assert_unbiased(CASES["missing_first_and_last"](), method)


def assert_weights(result, state, log_predictive):
    """Check a filter that always resamples against ``log_predictive(parents, t)``."""
    states, ancestors = result.particles[state].values[0], result.particles["ancestor"].values[0]
    for t in range(1, len(states)):
        expected = log_predictive(states[t - 1][ancestors[t]], t)
        found = result.particles["log_weight"].values[0, t]
        assert_allclose(found, expected - special.logsumexp(expected), atol=1e-9)
        mean = special.logsumexp(expected) - np.log(len(expected))
        assert_allclose(result.sample_stats["log_predictive"].values[0, t], mean, atol=1e-9)


@pytest.mark.parametrize("noise", [1.1, 1e-9])
def test_optimal_weights_are_the_predictive_density(noise):
    model = autoregression().replace(
        transition=lambda x, sigma: pm.Normal("x", pm.math.sin(x), sigma * pm.math.exp(x / 5)),
        observation=lambda x: pm.Normal("y", 2 * x, noise),
    )
    y = series()
    result = fit(model, y, sq.Guided(ess_threshold=1))
    assert result.attrs["proposal"] == result.attrs["initial_proposal"] == "optimal"
    assert_weights(
        result,
        "x",
        lambda x, t: stats.norm.logpdf(y[t], 2 * np.sin(x), np.hypot(1.2 * np.exp(x / 5), noise)),
    )


def test_switches_are_enumerated_around_gaussian_noise():
    def step(x):
        jump = pm.Bernoulli("jump", 0.2)
        pm.Normal("x", 0.8 * x + jump, 0.5 + jump)

    def log_predictive(x, t):
        calm = stats.norm.pdf(y[t], 0.8 * x, np.hypot(0.5, 1.1))
        return np.log(0.8 * calm + 0.2 * stats.norm.pdf(y[t], 0.8 * x + 1, np.hypot(1.5, 1.1)))

    y, model = series(), autoregression().replace(initial=lambda: step(0), transition=step)
    # Without resampling, nothing is set aside for rare regimes, and a weight is a running product.
    for method in (sq.Guided, sq.Auxiliary):
        particles = fit(model, y, method(ess_threshold=0)).particles.isel(chain=0)
        x, gains = particles["x"].values, np.diff(particles["log_weight"], axis=0)
        for t in range(1, len(y)):
            errors = gains[t - 1] - log_predictive(x[t - 1], t)
            # The guided filter raises a probability below 0.05 to that, and weighs accordingly.
            jump = 0.2 * stats.norm.pdf(y[t], 0.8 * x[t - 1] + 1, np.hypot(1.5, 1.1))
            is_even = np.abs(jump / np.exp(log_predictive(x[t - 1], t)) - 0.5) < 0.45
            assert np.ptp(errors[is_even | (method is sq.Auxiliary)]) < 1e-9


@pytest.mark.parametrize("name", ["scalar", "missing_correlated_component", "hidden_markov"])
def test_fully_adapted_filter_has_equal_weights(name):
    result = CASES[name]().sample(sq.Auxiliary(ess_threshold=1), particles=3000, chains=1)
    assert result.attrs["look_ahead"] == "exact"
    assert_allclose(result.sample_stats["ess"], 3000, rtol=1e-9)


def volatile_step(x):
    scale = pm.Gamma("scale", 4, 6)
    pm.Normal("x", 0.8 * x, scale)


def pair(x):
    pm.Normal("x", 0.8 * x, 0.6, shape=2)


def variant(name):
    """Return a model, the proposal it should get, and the most variance relative to bootstrap."""
    replace = autoregression().replace
    if name == "precise":
        return replace(observation=lambda x: pm.Normal("y", x, 0.1)), "optimal", 0.1
    if name == "counts":
        return replace(observation=lambda x: pm.Poisson("y", pm.math.exp(x + 5))), "laplace", 0.2
    if name == "pair":
        model = replace(
            initial=lambda: pair(0),
            transition=pair,
            observation=lambda x: pm.Poisson("y", pm.math.exp(x[0] - 0.5 * x[1] + 5)),
        )
        return model, "laplace", 0.5
    if name == "scaled":
        model = replace(
            initial=lambda: volatile_step(0),
            transition=volatile_step,
            observation=lambda x: pm.Normal("y", x, 0.1),
        )
        return model, "conditionally optimal", 0.5
    return replace(observation=lambda x: pm.Normal("y", 0, pm.math.exp(x / 2))), "laplace", 1.5


@pytest.mark.parametrize("name", ["precise", "counts", "pair", "scaled", "volatility"])
def test_evidence_agrees_with_the_bootstraps_at_less_variance(name):
    model, kind, ratio = variant(name)
    x = 0.5 * series()
    y = np.round(np.exp(x + 5)) if name in ("counts", "pair") else x

    def evidence(method):
        result = fit(model, y, method, chains=400, particles=500, history="none")
        assert result.attrs.get("proposal", kind) == kind
        return result.sample_stats["log_marginal_likelihood"].values

    plain = evidence("bootstrap")
    for method in ("guided", "auxiliary"):
        found = evidence(method)
        assert found.var() < ratio * plain.var()
        errors = np.exp(found - found.mean()) - np.exp(plain - found.mean())
        checks.assert_zero_mean(errors, method, precision=0.05)


def test_falling_back_to_the_transition_warns():
    model = autoregression().replace(transition=lambda x: pm.Uniform("x", x - 1, x + 1))
    with pytest.warns(sq.SamplingWarning, match="model's own transition"):
        assert fit(model, series(), "guided").attrs["proposal"] == "model"


def test_default_look_ahead_keeps_parents_that_its_points_rule_out():
    # The likelihood is zero at all the fixed points of many parents that can reach the data.
    model = autoregression().replace(
        transition=lambda x: pm.Uniform("x", x - 2, x + 2),
        observation=lambda x: pm.Uniform("y", x - 0.2, x + 0.2),
    )
    y = np.array([0.5, 2.4])
    with pytest.warns(sq.SamplingWarning):
        result = fit(model, y, sq.Auxiliary(ess_threshold=1), chains=400, particles=1000)
    x = np.linspace(0.3, 0.7, 2001)
    overlap = np.clip(x + 2 - 2.2, 0, 0.4)
    exact = np.mean(stats.norm.pdf(x, 0.5, 1.2) * overlap / (4 * 0.4))
    ratio = np.exp(result.sample_stats["log_marginal_likelihood"].values) / exact
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposal": lambda x: pm.Uniform("x", x - 1, x + 1)}, "misses the support of transition"),
        ({"initial_proposal": lambda: pm.HalfNormal("x")}, "misses the support of initial"),
        ({"proposal": lambda: pm.Poisson("x", 2)}, "Use a continuous"),
        ({"proposal": lambda x: pm.Deterministic("x", x)}, "deterministic in proposal"),
        ({"proposal": lambda: pm.Censored("x", pm.Normal.dist(), -1, 1)}, "point masses"),
        ({"proposal": lambda: pm.Normal("xx")}, "Did you mean 'x'"),
        ({"proposal": lambda yy: pm.Normal("x", yy)}, "unknown argument 'yy'"),
        ({"proposal": lambda: pm.Normal("x", shape=2)}, r"shape \(2,\) in proposal"),
        ({"proposal": lambda: None}, "no random variable"),
        ({"proposal": lambda x: pm.Normal("x", 0, x)}, r"proposal\(\).*needs sigma"),
        ({"proposal": "optimal"}, "must be a function"),
        ({"look_ahead": lambda x: pm.math.log(x - 1)}, r"look_ahead\(\) returned NaN"),
        ({"look_ahead": lambda x: pm.math.switch(x > 0, 0, -np.inf)}, "returned -inf"),
        ({"look_ahead": lambda x: x * np.ones(2)}, "one number"),
        ({"look_ahead": lambda x: None}, "must return a log factor"),
    ],
)
def test_bad_functions_are_named(options, message):
    with pytest.raises(sq.ModelError, match=message):
        fit(autoregression(), series(), sq.Auxiliary(**options))


@pytest.mark.parametrize(
    "dist",
    [
        lambda x, size: pm.math.clip(pm.Normal.dist(x, size=size), 0, 9),
        lambda x, size: pm.Censored.dist(pm.Normal.dist(x, size=size), 0, None),
    ],
)
def test_point_masses_inside_a_custom_distribution_are_found(dist):
    model = autoregression().replace(transition=lambda x: pm.CustomDist("x", x, dist=dist))
    with pytest.raises(sq.ModelError, match="point masses"):
        fit(model, series(), sq.Guided(proposal=lambda x: pm.Normal("x", x, 2)))


def test_a_proposal_may_leave_out_what_the_data_rule_out():
    model = autoregression().replace(observation=lambda x: pm.Uniform("y", x - 1, x + 1))
    method = sq.Guided(initial_proposal=lambda y: pm.Uniform("x", y - 1, y + 1))
    result = fit(model, np.array([0.2]), method, chains=100)
    exact = np.diff(stats.norm.cdf([-0.8, 1.2], 0.5, 1.2)) / 2
    ratio = np.exp(result.sample_stats["log_marginal_likelihood"].values) / exact
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.01)


@pytest.mark.parametrize("method", ["guided", "auxiliary"])
def test_the_models_own_faults_stay_the_models(method):
    model = autoregression().replace(observation=lambda x, t: pm.Normal("y", x, 1.5 - t))
    with pytest.raises(sq.ModelError, match=r"log-density of y.*sigma > 0"):
        fit(model, series(), method)


@pytest.mark.parametrize("method", [sq.Auxiliary(), sq.Guided(proposal=towards_data)])
def test_a_stream_equals_the_batch_run(method):
    case, options = CASES["nonlinear"](), {"particles": 1500, "chains": 2}
    stream = sq.Filter(case.model, method=method, params=case.params, random_seed=1, **options)
    for y in case.data["y"]:
        stream.update({"y": y})
    found, expected = stream.result(), case.sample(method, **options)
    assert_allclose(found.sample_stats["log_predictive"], expected.sample_stats["log_predictive"])
