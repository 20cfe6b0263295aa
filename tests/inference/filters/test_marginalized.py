"""The marginalized filter against Kalman filters, enumeration and quadrature."""

import dataclasses
import itertools
import json
from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import checks
import oracles
import seqmc as sq
from cases import CASES, TRAITS, Case, autoregression, series
from seqmc.inference._base.problem import make_problem
from seqmc.inference._filters.marginalized.structure import linear_states, step_size
from seqmc.models._compiler.backends import codegen

PARAMS = {"rho": 0.8, "sigma": 0.6}


def marginalized(fit):
    return json.loads(fit.attrs["marginalized_states"])


def fit_to(model, y, method="marginalized", params=None, **options):
    return Case(model, y if isinstance(y, dict) else {"y": y}, None, params).sample(
        method, **options
    )


@pytest.mark.parametrize("name", [k for k in CASES if TRAITS[k] >= {"linear", "fixed"}])
def test_one_particle_is_the_kalman_filter(name):
    fit = CASES[name]().sample("marginalized", particles=1, chains=2)
    checks.assert_exact_filter(fit, CASES[name]().exact)
    assert fit.attrs["evidence"] == "exact"


@pytest.mark.parametrize("variance", [1e7, 1e14])
def test_nile_from_a_diffuse_start(variance):
    y, mean, p, truth = np.asarray(sq.models.nile(), dtype=float).ravel(), 0.0, variance, []
    for value in y:  # In this form the scalar filter has no cancellation.
        truth.append(stats.norm.logpdf(value, mean, np.sqrt(p + 15099)))
        mean, p = (15099 * mean + p * value) / (p + 15099), p * 15099 / (p + 15099) + 1469.1
    model = sq.models.local_level(initial_mean=0, initial_sd=variance**0.5)
    fit = fit_to(model, y, params={"sigma_y": 15099**0.5, "sigma_level": 1469.1**0.5}, particles=2)
    assert_allclose(fit.sample_stats["log_predictive"][0], truth, rtol=0, atol=1e-8)


def test_many_correlated_outputs_with_gaps():
    rng = np.random.default_rng(0)
    slope, root = rng.normal(size=7), rng.normal(size=(7, 9))

    def observation(x):
        pm.MvNormal("y", slope * x, root @ root.T)

    y = series(7, missing=[(0, 2), (3, 0), (3, 6), 5])
    system = {"A": 0.8, "Q": 0.36, "C": slope[:, None], "R": root @ root.T, "m0": 0.5, "P0": 1.44}
    fit = fit_to(autoregression().replace(observation=observation), y, params=PARAMS, particles=1)
    checks.assert_exact_filter(fit, oracles.kalman(y, {"x": 0}, **system))


def test_missing_parent_of_another_observation():
    def observation(x):
        a = pm.Normal("a", x, 1.0)
        pm.Normal("b", 0.5 * a - x, 2.0)

    y, model = series(2, missing=[(1, 0), (3, 1), 5]), autoregression()
    system = {"A": 0.8, "Q": 0.36, "C": [[1], [-0.5]], "R": [[1, 0.5], [0.5, 4.25]]}
    data = {"a": y[:, 0], "b": y[:, 1]}
    fit = fit_to(model.replace(observation=observation), data, params=PARAMS, particles=1)
    checks.assert_exact_filter(fit, oracles.kalman(y, {"x": 0}, **system, m0=0.5, P0=1.44))


def enumerate_switching(y, counts):
    """Sum over all regimes, conditioning the joint Gaussian of each path by dense algebra."""
    steps, log_joint, means, squares = len(y), [], [], []
    for z in map(np.array, itertools.product((0, 1), repeat=steps)):
        recursion = np.linalg.inv(np.eye(steps) - np.diag(0.9 - 1.4 * z[1:], -1))
        mean = recursion @ np.r_[0.3, 0.5 * z[:-1]]
        cov = recursion @ np.diag(np.r_[1.0, 0.4 + 0.5 * z[1:]] ** 2) @ recursion.T
        slope = np.diag(1 + 0.5 * z)
        outer = slope @ cov @ slope + np.diag((0.8 + 0.3 * z) ** 2)
        gain, on = cov @ slope @ np.linalg.inv(outer), np.r_[0.4, 0.2 + 0.5 * z[:-1]]
        log_joint.append(
            stats.bernoulli.logpmf(z, on).sum()
            + stats.poisson.logpmf(counts, 1 + z).sum()
            + stats.multivariate_normal.logpdf(y, slope @ mean, outer)
        )
        means.append(np.r_[mean + gain @ (y - slope @ mean), z])
        squares.append(np.outer(means[-1], means[-1]))
        squares[-1][:steps, :steps] += cov - gain @ slope @ cov
    weights = np.exp(log_joint - logsumexp(log_joint))
    return logsumexp(log_joint), weights @ means, np.tensordot(weights, squares, 1)


@cache
def switching():
    def initial():
        pm.Bernoulli("z", 0.4)
        pm.Normal("x", 0.3, 1.0)

    def transition(x, z):
        new = pm.Bernoulli("z", 0.2 + 0.5 * z)
        pm.Normal("x", pm.math.switch(new, -0.5 * x, 0.9 * x) + 0.5 * z, 0.4 + 0.5 * new)

    def observation(x, z):
        pm.Normal("y", (1 + 0.5 * z) * x, 0.8 + 0.3 * z)
        pm.Poisson("n", 1 + z)

    y, counts = series(), np.array([1, 0, 3, 2, 1, 0, 2, 1])
    heads = [enumerate_switching(y[:t], counts[:t]) for t in range(1, 9)]

    def moments(mean, square):
        return np.stack([mean, np.sqrt(square.diagonal() - mean**2)]).reshape(2, 2, -1)

    filtered = np.stack([moments(*head[1:])[..., -1] for head in heads], axis=-1)
    smoothed, square = moments(*heads[-1][1:]), heads[-1][2]
    exact = oracles.Exact(
        np.diff([head[0] for head in heads], prepend=0),
        {name: oracles.Moments(*filtered[:, i]) for i, name in enumerate("xz")},
        {name: oracles.Moments(*smoothed[:, i]) for i, name in enumerate("xz")},
        {"x": square.diagonal(1)[:7], "z": square.diagonal(1)[8:]},
    )
    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Case(model, {"y": y, "n": counts}, exact), square[:8, :8]


@pytest.mark.parametrize(
    ("history", "kept"),
    [
        ("full", range(8)),
        ("none", [7]),
        (3, [5, 6, 7]),
        (sq.History(every=2), [0, 2, 4, 6, 7]),
        (sq.History(every=3, last=6), [3, 6, 7]),
    ],
)
def test_switching_model_matches_enumeration(history, kept):
    (case, square), kept = switching(), list(kept)
    fit = case.sample(sq.Marginalized(ess_threshold=1), chains=400, particles=250, history=history)
    assert (marginalized(fit), fit.attrs["evidence"]) == (["x"], "unbiased")
    checks.assert_unbiased_filter(fit, case.exact)
    if history == "full":
        checks.assert_posterior(fit, case.exact)
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - case.exact.log_evidence)
    x = fit.posterior["x"].values
    errors = np.einsum("cds,cdt->cst", x, x) / x.shape[1] - square[np.ix_(kept, kept)]
    checks.assert_zero_mean(checks.weigh(ratio, errors), "products across steps", precision=0.02)


def test_particles_hold_draws_and_moments():
    fit = CASES["vector_state"]().sample("marginalized", chains=1, particles=4000)
    particles = fit.particles
    for moment in ("x_mean", "x_sd"):
        assert_allclose(particles[moment][:, :, 17], fit.filtering[moment])
    z = ((particles["x"] - particles["x_mean"]) / particles["x_sd"]).values[0].swapaxes(0, 1)
    checks.assert_zero_mean(z, "mean of the draws", precision=0.02)
    checks.assert_zero_mean(z**2 - 1, "variance of the draws", precision=0.03)


@pytest.mark.parametrize(
    ("name", "state"),
    [("dependent_states", "slope"), ("dependent_states", "level"), ("deterministic_lag", "x")],
)
def test_sampled_state_that_is_linear_in_a_marginalized_one(name, state):
    case = CASES[name]()
    fit = case.sample(sq.Marginalized(states=state), chains=400, particles=250)
    assert marginalized(fit) == [state]
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)


def test_paths_of_a_contracting_state_without_noise():
    def transition(x):
        pm.Deterministic("x", 0.3 * x + 1)

    y = np.random.default_rng(0).normal(1.4, 1.1, 800)
    model = autoregression().replace(transition=transition)
    x = fit_to(model, y, params=PARAMS, particles=1, chains=1, draws=2000).posterior["x"].values[0]
    assert_allclose(x[:, 1:], 0.3 * x[:, :-1] + 1, atol=1e-12)
    slope = 0.3 ** np.arange(800)
    precision = 1 / 1.44 + slope @ slope / 1.21
    mean = (0.5 / 1.44 + slope @ (y - (1 - slope) / 0.7) / 1.21) / precision
    z = (x[:, 0] - mean) * precision**0.5
    checks.assert_zero_mean(np.c_[z, z**2 - 1], "first state", precision=0.04)


def test_evidence_has_a_tenth_of_the_bootstrap_variance():
    def initial():
        pm.Normal("h", 0, 0.3)
        pm.Normal("x", np.zeros(3), 1)

    def transition(h, x):
        h = pm.Normal("h", 0.9 * h, 0.15)
        pm.Normal("x", 0.8 * x, 0.6 * pm.math.exp(h / 2))

    def observation(x):
        pm.Normal("y", x, 1.0)

    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    fits = [
        fit_to(model, series(3), method, chains=200, history="none")
        for method in ("marginalized", "bootstrap")
    ]
    ours, theirs = (fit.sample_stats["log_marginal_likelihood"].values for fit in fits)
    assert ours.var() < theirs.var() / 10
    checks.assert_zero_mean(np.exp(ours - ours[0]) - np.exp(theirs - ours[0]), "evidence", 0.03)


def test_step_local_variables():
    """A sampled scale makes the steps a mixture, and a Gaussian shock is integrated out."""

    def transition(x):
        wide, shock = pm.Bernoulli("wide", 0.3), pm.Normal("shock", 0, 1)
        pm.Deterministic("x", 0.8 * x + (0.5 + wide) * shock)

    y, (x, width) = series(), np.linspace(-10, 10, 401, retstep=True)
    steps = sum(p * stats.norm.pdf(x, 0.8 * x[:, None], sd) for p, sd in [(0.7, 0.5), (0.3, 1.5)])
    first, likelihood = stats.norm.pdf(x, 0.5, 1.2), stats.norm.logpdf(y[:, None], x, 1.1)
    exact = oracles.forward_backward("x", first * width, steps * width, likelihood, x)
    case = dataclasses.replace(
        CASES["scalar"](), model=autoregression().replace(transition=transition), exact=exact
    )
    fit = case.sample("marginalized", chains=200, particles=250)
    checks.assert_unbiased_filter(fit, exact)
    checks.assert_posterior(fit, exact)


def two_states(transition, observation):
    def initial():
        pm.Normal("a", 0, 1)
        pm.Normal("x", 0, 1)

    return sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)


def drifting_coefficient(a, x):
    pm.Normal("x", pm.Normal("a", a, 0.1) * x, 1)


def velocity(a, x):
    pm.Normal("a", a, 0.1)
    pm.Normal("x", x + a, 1)


def direct(x):
    pm.Normal("y", x, 1)


def bearing(x):
    pm.Normal("y", pm.math.sin(x), 1)


def counted(a, x):
    pm.Poisson("y", pm.math.exp(a + x))


def by_density_alone(x):
    pm.CustomDist("y", x, logp=lambda value, mu: -abs(value - mu) - np.log(2))


@pytest.mark.parametrize(
    ("transition", "observation", "expected"),
    [
        (velocity, direct, ("a", "x")),
        (drifting_coefficient, direct, ("x",)),
        (drifting_coefficient, bearing, ("a",)),
        (velocity, bearing, ("a",)),
        (velocity, by_density_alone, ("a",)),
        (velocity, counted, ()),
    ],
)
def test_structure_is_found(transition, observation, expected):
    binding = make_problem(two_states(transition, observation), np.ones(3), None, None).binding
    assert linear_states(binding) == expected
    assert bool(step_size(binding)) == bool(expected)


@pytest.mark.parametrize(
    ("observation", "states", "message"),
    [
        (bearing, ["x"], r"y ~ Normal.*because of sin\(x\)\. Use states=\['a'\]"),
        (counted, None, r"No state can.*y ~ Poisson.*exp\(a \+ x\).*method='bootstrap'"),
        (direct, ["xx"], "'xx', which is not a state"),
        (direct, [], "at least one state"),
    ],
)
def test_absent_structure_is_explained(observation, states, message):
    with pytest.raises(sq.ModelError, match=message):
        fit_to(two_states(velocity, observation), np.ones(3), sq.Marginalized(states=states))


def test_failed_steps_are_explained():
    def twice(x):
        pm.Normal("y", x * np.array([1.0, 0.3]), 0.0)

    def shrinking(x, t):
        pm.Normal("y", x, 2.5 - t)

    def shrinking_step(x, t):
        pm.Normal("x", x, 1.5 - t)

    model = autoregression()
    with pytest.raises(sq.ModelError, match=r"covariance of y ~ .* is singular"):
        fit_to(model.replace(observation=twice), series(2), params=PARAMS)
    with pytest.raises(sq.ModelError, match=r"3.*log-density of y ~ .* needs sigma"):
        fit_to(model.replace(observation=shrinking), series(), params=PARAMS)
    with pytest.raises(sq.ModelError, match=r"2.*transition\(\) drew NaN for x .* needs sigma"):
        fit_to(model.replace(transition=shrinking_step), series(), params=PARAMS)
    with pytest.raises(sq.CollapseError, match="no particle can explain n = -1"):
        fit_to(switching()[0].model, {"y": np.zeros(3), "n": np.array([1, 2, -1])})


def test_a_step_too_large_to_write_out_is_exact_all_the_same(monkeypatch):
    monkeypatch.setattr(codegen, "MAX_SIZE", 200)
    case = dataclasses.replace(
        CASES["vector_state"](), model=CASES["vector_state"]().model.replace()
    )
    checks.assert_exact_filter(case.sample("marginalized", particles=3), case.exact)


@pytest.mark.parametrize("history", ["full", sq.History(every=3)])
def test_stream_equals_batch(history):
    case, _ = switching()
    options = {"particles": 100, "chains": 2, "history": history, "random_seed": 1}
    stream = sq.Filter(case.model, method="marginalized", **options)
    for y, n in zip(case.data["y"], case.data["n"], strict=True):
        stream.update({"y": y, "n": n})
    batch = case.sample("marginalized", **options)
    np.testing.assert_array_equal(stream.result().posterior["x"], batch.posterior["x"])
