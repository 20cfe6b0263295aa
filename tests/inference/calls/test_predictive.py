import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cases
import seqmc as sq

MODEL, PARAMS = cases.autoregression(), {"rho": 0.8, "sigma": 0.6}


def is_standard_normal(values):
    return stats.kstest(np.ravel(values), "norm").pvalue > 1e-3


def test_a_simulated_series_has_the_declared_noise():
    series = sq.simulate(MODEL, 5000, params=PARAMS, random_seed=0)
    x = series["x"].values
    assert is_standard_normal((x[1:] - 0.8 * x[:-1]) / 0.6)
    assert is_standard_normal((series["y"] - x) / 1.1)
    assert series.equals(sq.simulate(MODEL, 5000, params=PARAMS, random_seed=0))


def test_each_simulated_draw_has_its_own_parameters():
    series = sq.simulate(MODEL, 2, params={"rho": 0.8}, draws=4000, random_seed=0)
    x = series["x"].values
    assert stats.kstest(series["sigma"], "halfnorm").pvalue > 1e-3
    assert is_standard_normal((x[:, 1] - 0.8 * x[:, 0]) / series["sigma"].values)


def test_a_simulation_can_be_fitted_as_it_is():
    case, days = cases.CASES["inputs_and_time"](), pd.date_range("2021-03-01", periods=8)
    series = sq.simulate(case.model, days, inputs=case.inputs, random_seed=0)
    fit = sq.sample(case.model, series, inputs=series, progressbar=False, random_seed=0)
    assert fit.constant_data.indexes["time"].equals(days)
    np.testing.assert_array_equal(fit.constant_data["u"], case.inputs["u"])


def test_discrete_variables_are_integers():
    series = sq.simulate(cases.CASES["hidden_markov"]().model, 5, random_seed=0)
    assert series["z"].dtype == series["y"].dtype == np.int64


@pytest.mark.filterwarnings("ignore:The fit's history is thinned")
@pytest.mark.parametrize("history", ["full", sq.History(every=3), "none"])
def test_posterior_predictive_and_log_likelihood_follow_the_posterior(history):
    case = cases.CASES["inputs_and_time"]()
    fit = case.sample("bootstrap", history=history)
    sq.compute_log_likelihood(
        case.model, sq.sample_posterior_predictive(case.model, fit, random_seed=0)
    )
    mean = fit.posterior["x"] + fit.constant_data["v"] - 0.1 * fit.posterior["time"]
    assert is_standard_normal((fit.posterior_predictive["y"] - mean) / 1.3)
    expected = stats.norm.logpdf(mean - fit.observed_data["y"], 0, 1.3)
    np.testing.assert_allclose(fit.log_likelihood["y"], expected)


def test_prior_predictive_joins_a_fit_or_stands_alone():
    case = cases.CASES["free_parameter"]()
    fit = sq.sample_prior_predictive(MODEL, case.sample("bootstrap"), draws=2000, random_seed=0)
    assert set(fit.prior.data_vars) == {"sigma", "x"}
    assert is_standard_normal((fit.prior_predictive["y"][..., 0] - 0.5) / np.hypot(1.2, 1.1))
    alone = sq.sample_prior_predictive(MODEL, 8, params={"rho": 0.8}, draws=2000, random_seed=0)
    np.testing.assert_array_equal(alone.prior["x"], fit.prior["x"])


def test_a_fit_of_another_model_is_refused():
    fit = cases.CASES["hidden_markov"]().sample("bootstrap")
    with pytest.raises(sq.ModelError, match="does not come from this model"):
        sq.sample_posterior_predictive(MODEL, fit)
