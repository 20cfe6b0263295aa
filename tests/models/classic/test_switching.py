"""The ready-made regime-switching autoregression against statsmodels."""

import ast
import re
from functools import cache
from importlib.resources import files

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import seqmc as sq

# The module that holds these data has markers which this suite would refuse, so it is only read.
SOURCE = files("statsmodels.tsa.regime_switching.tests") / "test_markov_autoregression.py"
GNP = np.array(ast.literal_eval(re.search(r"rgnp = (\[.*?\])", SOURCE.read_text(), re.DOTALL)[1]))
HAMILTON = {
    "switching": [[0.754673, 0.245327], [0.095915, 0.904085]],
    "level": [-0.358811, 1.163516],
    "sigma_y": np.exp(-0.262658),
    "ar": [0.013486, -0.057521, -0.246983, -0.212923],
}


@cache
def hamilton():
    return sq.models.markov_switching(2, 4, presample=GNP[:4])


def assert_as_statsmodels(model, y, params, theirs):
    fit = sq.sample(model, y, params=params, particles=50, random_seed=1, progressbar=False)
    moves, variances = np.array(params["switching"])[:, :-1], np.square(params["sigma_y"])
    expected = theirs.smooth(
        np.r_[moves.T.ravel(), params["level"], variances, params.get("ar", [])]
    )
    assert fit.sample_stats["log_marginal_likelihood"][0] == pytest.approx(expected.llf, abs=1e-8)
    np.testing.assert_allclose(
        fit.smoothing["regime_probability"][0], expected.smoothed_marginal_probabilities, atol=1e-9
    )
    return fit


def test_hamiltons_model_of_gnp():
    theirs = MarkovAutoregression(GNP, 2, order=4, switching_ar=False)
    fit = assert_as_statsmodels(hamilton(), GNP[4:], HAMILTON, theirs)
    assert round(fit.sample_stats["log_marginal_likelihood"].values[0], 3) == -181.263
    assert fit.attrs["joint_states"] == 32
    paths = fit.posterior
    np.testing.assert_array_equal(paths["earlier_regimes"][:, :, 2:, 1], paths["regime"][:, :, :-2])


def test_three_regimes_with_their_own_variances():
    moves = [[0.7, 0.2, 0.1], [0.05, 0.9, 0.05], [0.3, 0.1, 0.6]]
    params = {"switching": moves, "level": [-1, 0.5, 1.5], "sigma_y": [1.2, 0.5, 0.8]}
    model = sq.models.markov_switching(3, switching_variance=True)
    assert_as_statsmodels(model, GNP, params, MarkovRegression(GNP, 3, switching_variance=True))


def test_without_a_presample_the_first_value_has_no_lags():
    params = HAMILTON | {"switching": [[0.8, 0.2], [0.1, 0.9]], "ar": [0.5]}
    fit = sq.sample(sq.models.markov_switching(2, 1), GNP[:3], params=params, progressbar=False)
    density = stats.norm.pdf(GNP[0], params["level"], params["sigma_y"]) @ [1 / 3, 2 / 3]
    assert fit.sample_stats["log_predictive"][0, 0] == pytest.approx(np.log(density))


def test_a_simulation_follows_the_autoregression():
    made = sq.simulate(hamilton(), 4000, params=HAMILTON, random_seed=1)
    regime = np.ravel(made["regime"])
    d = np.ravel(made["y"]) - np.array(HAMILTON["level"])[regime]
    noise = d[4:] - np.column_stack([d[4 - j : -j] for j in range(1, 5)]) @ HAMILTON["ar"]
    assert stats.kstest(noise / HAMILTON["sigma_y"], "norm").pvalue > 1e-3
    assert regime.mean() == pytest.approx(0.245327 / (0.245327 + 0.095915), abs=0.06)


@pytest.mark.parametrize(
    "options",
    [{"regimes": 1}, {"order": -1}, {"order": 2, "presample": [1, 2, 3]}, {"level_sd": 0}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(sq.ModelError, match=list(options)[-1]):
        sq.models.markov_switching(**options)
