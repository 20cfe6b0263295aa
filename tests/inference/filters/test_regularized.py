"""The regularized filter: its kernels, what it moves, and its limit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import checks
import seqmc as sq
from cases import CASES
from seqmc.inference._filters.regularized.regularized import KERNELS, optimal_bandwidth

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

COV = np.array([[1.0, 0.6], [0.6, 2.0]])
STILL = sq.StateSpaceModel(
    initial=lambda: pm.MvNormal("x", [1, -2], COV),
    transition=lambda x: pm.Deterministic("x", x),
    observation=lambda x: pm.Normal("y", x[0], 1),
)


def clouds(model, y, particles=500, **options):
    """Return the particles of one chain that resamples at every step."""
    method = sq.Regularized(ess_threshold=1, **options)
    fit = sq.sample(
        model, y, method=method, particles=particles, chains=1, random_seed=1, progressbar=False
    )
    return {name: values.values[0] for name, values in fit.particles.items()}


def parents(found, name):
    return np.array([x[a] for x, a in zip(found[name], found["ancestor"][1:], strict=False)])


def test_bandwidths_match_silvermans_constants():
    for kernel, n, constant in [("gaussian", 1, 1.06), ("gaussian", 2, 1)] + [
        ("epanechnikov", n, c) for n, c in [(1, 2.34), (2, 2.40), (3, 2.49)]
    ]:
        assert optimal_bandwidth(kernel, n, 700) * 700 ** (1 / (n + 4)) == pytest.approx(
            constant, abs=0.005
        )


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_jitter_has_the_kernels_law_and_the_weighted_covariance(kernel, shrink):
    found = clouds(STILL, np.array([2.5, 0.0]), 20_000, kernel=kernel, shrink=shrink, bandwidth=3)
    x, weights = found["x"], np.exp(found["log_weight"][0])
    mean, cov = weights @ x[0], np.cov(x[0].T, aweights=weights, ddof=0)
    h = 3 * optimal_bandwidth(kernel, 2, 20_000)
    a = np.sqrt(1 - h**2 / (1 if kernel == "gaussian" else 6)) if shrink else 1
    step = x[1] - mean - a * (parents(found, "x")[0] - mean)
    e = np.linalg.solve(np.linalg.cholesky(cov), step.T) / h
    radius = stats.chi2(2) if kernel == "gaussian" else stats.beta(1, 2)
    assert stats.kstest((e**2).sum(axis=0), radius.cdf).pvalue > 1e-4
    assert stats.kstest(np.arctan2(*e), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4


def bounded_priors():
    top = pm.HalfNormal("top", 1)
    pm.Uniform("below", 0, top)
    pm.Dirichlet("shares", np.ones(3))
    pm.Gamma("tiny", 0.005, 1)  # Some draws underflow to 0.
    pm.Bernoulli("flag", 0.5)


def bounded_initial(top):
    x = pm.Beta("x", 2, 2)
    pm.Deterministic("double", 2 * x * top)
    pm.Deterministic("flow", pt.constant(1.0))
    pm.Deterministic("copy", 3 * top)
    pm.Deterministic("error", pt.constant(0.0))
    pm.Deterministic("seen", x)


def bounded_transition(x, double, flow, copy, top, t):
    new = pm.Beta("x", 1 + x, 2 - x)
    pm.Deterministic("double", 2 * new * top + t)
    pm.Deterministic("flow", 0.5 * flow + top)
    pm.Deterministic("copy", copy)
    pm.Deterministic("error", double - 2 * x * top - (t - 1))
    pm.Deterministic("seen", x)


BOUNDED = sq.StateSpaceModel(
    priors=bounded_priors,
    initial=bounded_initial,
    transition=bounded_transition,
    observation=lambda x, below: pm.Normal("y", x + below, 1),
)


def test_bounds_are_kept_and_each_kind_of_variable_gets_its_treatment():
    found = clouds(BOUNDED, np.ones(6), shrink=False, bandwidth=2)
    assert ((found["below"] > 0) & (found["below"] < found["top"])).all()
    assert ((found["seen"] > 0) & (found["seen"] < 1)).all()
    assert (found["shares"] > 0).all()
    assert (found["tiny"] >= 0).all()
    assert_allclose(found["shares"].sum(axis=-1), 1)
    assert (found["top"][1:] != parents(found, "top")).mean() > 0.8
    assert (found["seen"][1:] != parents(found, "x")).mean() > 0.8
    assert_array_equal(found["flag"][1:], parents(found, "flag"))
    assert_allclose(found["flow"][1:], 0.5 * parents(found, "flow") + found["top"][1:])
    assert_allclose(found["copy"], 3 * found["top"])
    assert_allclose(found["error"], 0, atol=1e-9)


def test_only_the_chosen_variables_are_jittered():
    found = clouds(BOUNDED, np.ones(4), variables=["top", "flow"])
    assert_array_equal(found["shares"][1:], parents(found, "shares"))
    assert_array_equal(found["seen"][1:], parents(found, "x"))
    share = {**found, "share": found["below"] / found["top"]}
    assert_allclose(share["share"][1:], parents(share, "share"))
    assert (abs(found["flow"][1:] - 0.5 * parents(found, "flow") - found["top"][1:])[1:] > 0).all()


def test_a_state_that_starts_from_a_constant_can_be_the_only_one_jittered():
    found = clouds(BOUNDED, np.ones(4), variables="flow")
    assert_array_equal(found["top"][1:], parents(found, "top"))
    jitter = found["flow"][1:] - 0.5 * parents(found, "flow") - found["top"][1:]
    assert_allclose(jitter[0], 0, atol=1e-12)
    assert jitter[1:].std() > 0.01


def test_angles_are_jittered_across_their_cut():
    model = STILL.replace(
        initial=lambda: pm.VonMises("x", np.pi, 100), observation=lambda x: pm.Normal("y")
    )
    x = clouds(model, np.zeros(10))["x"][-1]
    assert ((np.abs(x) <= np.pi) & (np.abs(x) > np.pi - 0.6)).all()


def test_collapsed_weights_leave_the_survivor_in_place():
    model = STILL.replace(observation=lambda x: pm.Normal("y", x[0], 1e-7))
    found = clouds(model, np.ones(3))
    assert_allclose(found["x"][-1] - found["x"][0, found["log_weight"][0].argmax()], 0, atol=1e-12)


@pytest.mark.parametrize("name", ["free_parameter", "nonlinear", "deterministic_lag"])
def test_many_particles_reach_the_oracle(name):
    case = CASES[name]()
    fit = case.sample("regularized", chains=30, particles=4000)
    assert fit.attrs["evidence"] == "approximate"
    checks.assert_unbiased_filter(fit, case.exact)


def test_the_plain_filters_excess_variance_vanishes_as_particles_grow():
    y = np.r_[np.full(4, np.nan), 1.0]
    for particles in (300, 30_000):
        x = clouds(STILL, y, particles, shrink=False)["x"][:, :, 1]
        growth = (1 + optimal_bandwidth("epanechnikov", 2, particles) ** 2 / 6) ** 4
        assert x[-1].var() / x[0].var() == pytest.approx(growth, rel=5 / np.sqrt(particles))


def test_threads_do_not_change_the_result():
    one, two = (CASES["free_parameter"]().sample("regularized", cores=k) for k in (1, 2))
    assert_array_equal(one.posterior["sigma"], two.posterior["sigma"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gauss"}, "Did you mean 'gaussian'"),
        ({"bandwidth": -1}, "bandwidth"),
        ({"shrink": 0.9}, "True or False"),
        ({"variables": []}, "list of names"),
        ({"variables": ["tops"]}, "Did you mean 'top'"),
        ({"variables": ["flag", "double"]}, "Cannot jitter 'flag', 'double'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sq.ModelError, match=message):
        clouds(BOUNDED, np.ones(3), **options)


def test_a_model_with_nothing_to_jitter_is_refused():
    with pytest.raises(sq.ModelError, match=r"Cannot jitter 'z'.*bootstrap"):
        CASES["hidden_markov"]().sample("regularized")
