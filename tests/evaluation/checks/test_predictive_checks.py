"""One-step-ahead checks, against the Kalman innovations and on right and wrong models."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cases
import seqmc as sq
from seqmc.evaluation._checks.predictive import _tests

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
QUIET = {"random_seed": 1, "progressbar": False}
PARAMS = {"rho": 0.8, "sigma": 0.6}


def innovations(y, A, Q, C, R, m0, P0):
    """Return the predictive means and sds of a textbook Kalman filter."""
    mean, cov, found = m0, P0, []
    for row in y:
        spread, seen = C @ cov @ C.T + R, ~np.isnan(row)
        found.append((C @ mean, np.sqrt(np.diag(spread))))
        gain = cov @ C[seen].T @ np.linalg.inv(spread[np.ix_(seen, seen)])
        mean = A @ (mean + gain @ (row - C @ mean)[seen])
        cov = A @ (cov - gain @ C[seen] @ cov) @ A.T + Q
    return np.swapaxes(found, 0, 1)


@pytest.mark.parametrize(
    ("method", "history", "source"),
    [
        ("kalman", "auto", "kalman"),
        ("bootstrap", 3, "kalman"),
        ("bootstrap", "full", "particles"),
        ("marginalized", "full", "particles"),
    ],
)
def test_predictions_equal_the_kalman_innovations(method, history, source):
    case = cases.CASES["missing_correlated_component"]()
    y, draws = case.data["y"], 40_000
    fit = case.sample(method, history=history, particles=draws // 4, draws=10)
    found = sq.predictive_checks(case.model, fit, draws=draws, random_seed=1)
    mean, sd = innovations(y, **cases.VECTOR)
    # The filter's error and the simulation's are each about 1 / sqrt(draws), in sd.
    error = 1e-10 if source == "kalman" else 5 * np.sqrt(2 / draws)
    assert found.attrs["source"] == source
    assert_allclose(found["y_mean"] / sd, mean / sd, atol=error)
    assert_allclose(found["y_sd"], sd, rtol=error)
    assert_allclose(found["y_residual"], (y - mean) / sd, atol=error, rtol=error)
    assert_allclose(found["y_pit"], stats.norm.cdf(y, mean, sd), atol=error / 2)


@pytest.mark.parametrize("name", ["inputs_and_time", "several_observed", "dependent_states"])
def test_particles_and_the_kalman_filter_agree(name):
    case = cases.CASES[name]()
    exact, found = (
        sq.predictive_checks(
            case.model, case.sample(how, particles=4000), draws=16_000, random_seed=1
        )
        for how in ("kalman", "bootstrap")
    )
    for each in case.data:
        assert_allclose(found[f"{each}_pit"], exact[f"{each}_pit"], atol=2.5 * np.sqrt(2 / 16_000))


@pytest.mark.parametrize("history", ["full", "none"])
def test_counts_get_a_randomised_pit_from_the_step_before(history):
    case = cases.CASES["hidden_markov"]()
    fit = case.sample("bootstrap", history=history, particles=5000)
    found = sq.predictive_checks(case.model, fit, draws=20_000, random_seed=1)
    chances, rates = np.array([0.5, 0.2, 0.3]), np.array([1.5, 2.5, 4.0])
    for y, pit, mean in zip(case.data["y"], found["y_pit"], found["y_mean"], strict=True):
        assert abs(mean - chances @ rates) < 5 * 2 * np.sqrt(2 / 20_000)
        assert np.isnan(pit) == np.isnan(y)
        if not np.isnan(y):
            low, high = stats.poisson.cdf([[y - 1], [y]], rates) @ chances
            assert low - 0.025 < pit < high + 0.025
            chances = chances * stats.poisson.pmf(y, rates)
        chances = chances / chances.sum() @ [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.35, 0, 0.65]]
    long = sq.sample(
        case.model, sq.simulate(case.model, 600, random_seed=2), history=history, **QUIET
    )
    assert sq.predictive_checks(case.model, long, draws=500, random_seed=1).attrs["p_value"] > 1e-3


def test_a_new_marginalized_filter_agrees_with_stored_particles():
    def initial():
        pm.Normal("x", 0, 1)
        pm.Bernoulli("z", 0.5)

    def transition(x, z):
        pm.Normal("x", 0.8 * x + z, 0.5)
        pm.Bernoulli("z", 0.2 + 0.6 * z)

    model = sq.StateSpaceModel(
        initial=initial, transition=transition, observation=lambda x: pm.Normal("y", x, 1)
    )
    options = {"method": "bootstrap", "particles": 5000, **QUIET}
    stored, again = (
        sq.predictive_checks(model, fit, draws=20_000, random_seed=1)
        for fit in (
            sq.sample(model, cases.series(), history=h, **options) for h in ("full", "none")
        )
    )
    assert again.attrs["source"] == "new particles"
    assert_allclose(again["y_pit"], stored["y_pit"], atol=2.5 * np.sqrt(4 / 20_000))


@pytest.mark.parametrize(
    ("method", "history", "parameters"),
    [("bootstrap", "full", "filtered"), ("bootstrap", "none", "posterior draws")],
)
def test_free_parameters_are_mixed_over_and_named(method, history, parameters):
    case = cases.CASES["free_parameter"]()
    fit = case.sample(method, history=history, particles=5000)
    found = sq.predictive_checks(case.model, fit, draws=20_000, random_seed=1)
    assert found.attrs["parameters"] == parameters
    y, sigmas, one = case.data["y"][:, None], np.linspace(0.01, 4, 200), np.eye(1)
    mean, sd = np.swapaxes(
        [innovations(y, 0.8 * one, s**2, one, 1.21, np.array([0.5]), 1.44 * one) for s in sigmas],
        0,
        1,
    )[..., 0]
    terms = stats.norm.pdf(y.T, mean, sd)
    weights = stats.norm.pdf(sigmas)[:, None] * terms.cumprod(axis=1)
    weights = weights / terms if history == "full" else weights[:, -1:]
    pits, weights = stats.norm.cdf(y.T, mean, sd), weights / weights.sum(axis=0)
    exact = (weights * pits).sum(axis=0)
    spread = np.sqrt((weights * (pits - exact) ** 2).sum(axis=0))
    error = 2.5 * np.sqrt(2 / 20_000) if history == "full" else 5 * spread / np.sqrt(40) + 1e-9
    assert (np.abs(found["y_pit"] - exact) < error).all()


def test_each_test_finds_its_own_fault():
    model = cases.autoregression()

    def pvalues(data, params):
        found = sq.predictive_checks(model, sq.sample(model, data, params=params, draws=1, **QUIET))
        return found["y_pvalue"].to_series()

    y = sq.simulate(model, 1000, params=PARAMS, random_seed=3)["y"].to_numpy()
    assert pvalues(y, PARAMS).min() > 1e-3
    assert pvalues(1.4 * y, PARAMS)["uniformity"] < 1e-6
    assert pvalues(y, {"rho": 0.0, "sigma": 1.0})["autocorrelation"] < 1e-6
    assert pvalues(y * np.resize(np.repeat([0.5, 1.4], 50), 1000), PARAMS)["squares"] < 1e-6


def test_the_tests_have_their_stated_size_with_gaps():
    rng = np.random.default_rng(0)
    pits = np.where(rng.random((1500, 120)) < 0.2, np.nan, rng.random((1500, 120)))
    rejected = np.mean([_tests(pit, 5)[1] < 0.05 for pit in pits], axis=0)
    assert_allclose(rejected, 0.05, atol=4 * np.sqrt(0.05 * 0.95 / 1500))


def test_the_plot_shows_each_component_and_bad_input_is_refused():
    model = cases.vector_model()
    fit = sq.sample(model, sq.simulate(model, 60, random_seed=1), draws=1, **QUIET)
    found = sq.predictive_checks(model, fit)
    figure = sq.plot_checks(found, coords={found["y_pit"].dims[1]: [0, 2]})
    assert len(figure.axes) == 8
    assert_array_equal(figure.axes[4].lines[0].get_ydata(), found["y_residual"][:, 2])
    plt.close(figure)
    with pytest.raises(sq.DataError, match="predictive_checks"):
        sq.plot_checks(fit)
    with pytest.raises(sq.ModelError, match="lags"):
        sq.predictive_checks(model, fit, lags=0)
