"""SMC² and PMMH against quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import cases
import checks
import seqmc as sq
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.likelihood import Likelihood, new_keys

NILE = sq.models.nile()["y"].to_numpy(dtype=float)
LEVEL = sq.models.local_level(initial_mean=1000, initial_sd=300, noise_scale=200, shift_scale=100)
QUIET = {"progressbar": False, "random_seed": 1}


def evidence(fit):
    return fit.sample_stats["log_marginal_likelihood"].values


@cache
def nile_quadrature():
    """Return the log evidence, and the posterior mean and sd of each scale and the last level."""
    noise, shift = np.meshgrid(np.arange(0.5, 300), np.arange(0.25, 200, 0.5))
    mean, variance = np.full_like(noise, 1000), np.full_like(noise, 300**2)
    joint = stats.halfnorm.logpdf(noise, scale=200) + stats.halfnorm.logpdf(shift, scale=100)
    for t, y in enumerate(NILE):
        variance = variance + (t > 0) * shift**2
        total = variance + noise**2
        joint -= 0.5 * ((y - mean) ** 2 / total + np.log(2 * np.pi * total))
        mean, variance = mean + variance / total * (y - mean), variance * noise**2 / total
    weights, moments = special.softmax(joint), {}
    for name, value, spread in (
        ("sigma_y", noise, 0),
        ("sigma_level", shift, 0),
        ("level", mean, variance),
    ):
        centre = (weights * value).sum()
        moments[name] = centre, np.sqrt((weights * (spread + (value - centre) ** 2)).sum())
    return special.logsumexp(joint) + np.log(0.5), moments


def assert_nile(fit):
    truth, moments = nile_quadrature()
    checks.assert_zero_mean(np.exp(evidence(fit) - truth) - 1, "evidence", precision=0.1)
    for name, (mean, sd) in moments.items():
        draws = fit.posterior[name].values
        z = ((draws[..., -1] if name == "level" else draws) - mean) / sd
        checks.assert_zero_mean(z.mean(axis=1), f"mean of {name}", precision=0.05)
        checks.assert_zero_mean((z**2).mean(axis=1) - 1, f"sd of {name}", precision=0.08)


def test_the_default_integrates_both_nile_variances_out():
    fit = sq.sample(LEVEL, NILE, **QUIET)
    assert (fit.attrs["method"], fit.attrs["inner"]) == ("tempered", "kalman")
    assert special.logsumexp(evidence(fit), b=1 / 4) == pytest.approx(nile_quadrature()[0], abs=0.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (sq.SMC2(), {"particles": 400}),
        (sq.SMC2(inner="bootstrap"), {"particles": 250}),
        (sq.PMMH(tune=300), {"draws": 500}),
        (sq.PMMH(tune=300, inner="bootstrap", evidence_draws=150), {"draws": 600}),
    ],
    ids=["smc2", "smc2-particles", "pmmh", "pmmh-particles"],
)
def test_nile_matches_quadrature(method, options):
    assert_nile(
        sq.sample(LEVEL, NILE, method=method, chains=12, history="none", **options, **QUIET)
    )


@pytest.mark.parametrize("inner", ["auto", "bootstrap"])
@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_smc2_is_exact_with_very_few_inner_particles(inner):
    """Paths too, which holds only if they come from the very filters that were accepted."""
    case, method = (
        cases.CASES["free_parameter"](),
        sq.SMC2(inner=inner, state_particles=4, ess_threshold=0.9),
    )
    fit = case.sample(method, chains=60, particles=700)
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)


def test_pmmh_is_exact_with_very_few_particles():
    case = cases.CASES["free_parameter"]()
    fit = case.sample(sq.PMMH(inner="bootstrap", tune=200), chains=60, particles=6, draws=500)
    checks.assert_zero_mean(
        np.exp(evidence(fit) - case.exact.log_evidence) - 1, "evidence", precision=0.03
    )
    checks.assert_posterior(fit, case.exact)


def test_a_replayed_marginalized_filter_is_the_same_filter():
    model = cases.autoregression().replace(
        transition=lambda x, rho, sigma: pm.Normal("x", rho * x, sigma * pm.Gamma("scale", 2, 2))
    )
    inner, rng = (
        Likelihood(make_problem(model, cases.series(), None, None), "auto", 1),
        np.random.default_rng(0),
    )
    values, keys = {"rho": np.array([0.5]), "sigma": np.array([1.0])}, new_keys(1, rng)
    plain, kept = (
        inner.terms(inner.batch(1, 20, *h), values, keys, True, 8) for h in ((), (sq.History(),))
    )
    assert inner.method._name == "marginalized"
    np.testing.assert_allclose(plain, kept, rtol=1e-10)


def static(priors, observation):
    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x"),
        transition=lambda: pm.Normal("x"),
        observation=observation,
    )


def test_tempering_takes_in_one_very_informative_observation():
    model = static(
        lambda: pm.Normal("mu", 0, 1000, shape=2), lambda x, mu: pm.Normal("y", mu + 0.01 * x, 0.01)
    )
    y, covariance = np.array([[3.0, -2.0]]), 1e-4 * (1 + np.eye(2))
    fit = sq.sample(model, y, chains=16, **QUIET)
    truth = stats.multivariate_normal.logpdf(y[0], cov=covariance + 1e6 * np.eye(2))
    assert fit.sample_stats["stages"].min() > 5
    checks.assert_zero_mean(np.exp(evidence(fit) - truth) - 1, "evidence", precision=0.1)
    np.testing.assert_allclose(
        np.cov(fit.posterior["mu"].values.reshape(-1, 2).T), covariance, rtol=0.1
    )


@pytest.mark.parametrize(
    "method", [sq.SMC2(state_particles=2), sq.PMMH(tune=300)], ids=["smc2", "pmmh"]
)
def test_discrete_and_simplex_parameters(method):
    def priors():
        pm.Dirichlet("p", np.array([1.0, 2.0, 3.0]))
        pm.Poisson("k", 3)

    def observation(p, k):
        pm.Categorical("kind", p)
        pm.Binomial("count", k, 0.6)

    data, k = {"kind": [0, 0, 2, 0, 1, 0], "count": [2, 4, 3, 3, 1, 3]}, np.arange(40)
    joint = stats.poisson.pmf(k, 3) * stats.binom.pmf(np.c_[data["count"]], k, 0.6).prod(axis=0)
    truth = (
        np.log(joint.sum())
        + special.gammaln([5, 3, 4, 6]).sum()
        - special.gammaln([1, 2, 3, 12]).sum()
    )
    fit = sq.sample(
        static(priors, observation),
        data,
        method=method,
        chains=16,
        particles=500,
        draws=500,
        **QUIET,
    )
    checks.assert_zero_mean(np.exp(evidence(fit) - truth) - 1, "evidence", precision=0.06)
    checks.assert_zero_mean(
        fit.posterior["k"].values.mean(axis=1) - joint @ k / joint.sum(), "k", 0.04
    )
    checks.assert_zero_mean(
        fit.posterior["p"].values.mean(axis=1) - np.array([5, 3, 4]) / 12, "p", 0.01
    )


@pytest.mark.parametrize(
    "method", [sq.SMC2(state_particles=2), sq.PMMH(tune=300)], ids=["smc2", "pmmh"]
)
def test_parameters_that_collapse_the_filter_are_rejected(method):
    model = static(lambda: pm.Pareto("top", 2, 1), lambda top: pm.Uniform("y", 0, top))
    fit = sq.sample(
        model, [0.5, 1.7, 0.2, 2.5], method=method, chains=16, particles=500, draws=500, **QUIET
    )
    assert fit.posterior["top"].min() > 2.5
    checks.assert_zero_mean(
        np.exp(evidence(fit)) / (2 / 6 / 2.5**6) - 1, "evidence", precision=0.05
    )


def test_data_that_no_parameters_explain():
    model = static(lambda: pm.Uniform("top", 1, 2), lambda top: pm.Uniform("y", 0, top))
    with pytest.raises(sq.CollapseError, match="step 2") as caught:
        sq.sample(model, [0.5, 1.2, 7.0], particles=100, **QUIET)
    assert caught.value.result.posterior["top"].min() > 1.2


def test_a_prior_that_allows_invalid_values_is_flagged():
    model = static(lambda: pm.Normal("sd", 1, 1), lambda sd: pm.Laplace("y", 0, sd))
    with pytest.warns(sq.SamplingWarning, match="NaN, which lowers the evidence"):
        sq.sample(model, [0.5, 1.2], particles=200, **QUIET)


@pytest.mark.parametrize("method", ["auto", "pmmh", "bootstrap", "resample_move"])
def test_an_improper_prior_is_refused_where_an_evidence_is_asked_for(method):
    model = static(lambda: pm.Flat("mu"), lambda x, mu: pm.Normal("y", mu + x, 1))
    with pytest.raises(sq.ModelError, match="improper"):
        sq.sample(model, [1.0, 2.0], method=method, **QUIET)


def test_an_improper_prior_still_has_a_posterior():
    model = static(lambda: pm.Flat("mu"), lambda x, mu: pm.Normal("y", mu + x, 1))
    fit = sq.sample(
        model, [1.0, 2.0], method=sq.PMMH(tune=200, evidence_draws=0), chains=16, draws=400, **QUIET
    )
    checks.assert_zero_mean(fit.posterior["mu"].values.mean(axis=1) - 1.5, "mean", precision=0.04)
    assert fit.attrs["evidence"] == "none"


@pytest.mark.parametrize(
    "method", [sq.SMC2(inner="bootstrap"), sq.PMMH(tune=60, inner="bootstrap", evidence_draws=20)]
)
@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_threads_do_not_change_the_result(method):
    options = {"method": method, "particles": 500, "chains": 2, "draws": 30, **QUIET}
    one, two = (sq.sample(LEVEL, NILE[:40], cores=cores, **options) for cores in (1, 2))
    np.testing.assert_array_equal(one.posterior["level"], two.posterior["level"])


def test_a_method_for_parameters_needs_some():
    with pytest.raises(sq.ModelError, match="there are none"):
        cases.CASES["scalar"]().sample("smc2")
