"""Particle Gibbs against exact answers. Standard errors come from independent chains."""

import numpy as np
import pymc as pm
import pytest
from nile_quadrature import nile_problem

import seqmc as sq
from cases import CASES, autoregression, series
from checks import assert_zero_mean

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def assert_moments(fit, truths, precision=0.06):
    for name, truth in truths.items():
        z = (fit.posterior[name].values - truth.mean) / truth.sd
        assert_zero_mean(z.mean(axis=1), f"mean of {name}", precision)
        assert_zero_mean((z**2 - 1).mean(axis=1), f"sd of {name}", 2 * precision)


@pytest.mark.parametrize("name", CASES)
def test_five_particles_give_the_exact_posterior(name):
    case = CASES[name]()
    exact, lagged = case.exact, name == "deterministic_lag"
    method = sq.PGAS(tune=100, evidence_draws=20)
    fit = case.sample(method, particles=30 if lagged else 5, chains=48, draws=300)
    assert fit.attrs["ancestor_sampling"] == (not lagged)
    assert_moments(fit, exact.smoothed | exact.parameters, precision=0.04)
    for state, products in exact.lag_products.items():
        x, sd = fit.posterior[state].values, exact.smoothed[state].sd
        error = (x[:, :, :-1] * x[:, :, 1:] - products) / (sd[:-1] * sd[1:])
        assert_zero_mean(error.mean(axis=1), f"lag products of {state}", 0.15)
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - exact.log_evidence)
    assert_zero_mean(ratio - 1, "evidence", 0.05)


def test_nile_with_both_variances_free_matches_quadrature():
    model, data, log_evidence, moments = nile_problem(100)
    fit = sq.sample(model, data, method=sq.PGAS(tune=300), chains=16, draws=2000, **QUIET)
    assert fit.attrs["n_particles"] == 32
    assert_moments(fit, moments)
    assert_zero_mean(fit.sample_stats["log_marginal_likelihood"].values - log_evidence, "Z", 0.02)
    for kind in ("centered", "noncentered"):
        assert 0.2 < fit.sample_stats[f"acceptance_{kind}"].mean() < 0.4


def test_threads_and_history_do_not_change_the_draws():
    y, method = np.tile(series(), 30), sq.PGAS(tune=5, evidence_draws=0)
    options = {"method": method, "draws": 60, "particles": 64, **QUIET}
    whole = sq.sample(autoregression(), y, **options)
    last = sq.sample(autoregression(), y, **options | {"cores": 2, "history": 3})
    np.testing.assert_array_equal(whole.posterior["x"][:, :, -3:], last.posterior["x"])
    assert whole.attrs["evidence"] == "none"


def test_a_frozen_path_is_reported():
    model, y = CASES["deterministic_lag"]().model, np.tile(series(), 25)
    method = sq.PGAS(tune=0, evidence_draws=0)
    with pytest.warns(sq.SamplingWarning, match="ancestors could not be sampled"):
        sq.sample(model, y, method=method, particles=5, draws=30, **QUIET)


def test_what_cannot_work_is_refused():
    def noisy(x, sigma):
        pm.Normal("x", x, sigma * pm.Exponential("scale", 1))

    def flat():
        pm.Flat("rho")
        pm.HalfNormal("sigma", 1)

    model, y = autoregression(), series()
    with pytest.raises(sq.ModelError, match="at least 2 particles"):
        sq.sample(model, y, method="pgas", particles=1, **QUIET)
    with pytest.raises(sq.ModelError, match=r"'scale'.*Declare it in initial"):
        sq.sample(model.replace(transition=noisy), y, method="pgas", **QUIET)
    with pytest.raises(sq.ModelError, match="evidence_draws=0"):
        sq.sample(model.replace(priors=flat), y, method="pgas", **QUIET)
    with pytest.raises(sq.ModelError, match="tune"):
        sq.PGAS(tune=-1)
