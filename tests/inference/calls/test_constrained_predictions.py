"""Forecasts and predictive checks of constrained fits, against a filter on a grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import seqmc as sq

QUIET = {"progressbar": False, "random_seed": 1}
MODEL = sq.StateSpaceModel(
    priors=lambda: pm.Uniform("push", 0.29, 0.31),
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x, push: pm.Normal("x", x + push, 0.5),
    observation=lambda x: pm.Normal("y", x, 0.4),
)
Y = np.array([0.2, 0.9, 1.3, 0.5, 0.8, 1.1])
BOUNDS = {"x": (-1, 1)}
EDGES = np.linspace(-1, 1, 401)
#: The cells' middles, and the two bounds, where projected particles lie.
POINTS = np.concatenate([[-1], (EDGES[1:] + EDGES[:-1]) / 2, [1]])


def masses(mean, sd, strategy):
    below = stats.norm.cdf([-np.inf, *EDGES, np.inf], np.reshape(mean, (-1, 1)), sd)
    return np.diff(below) * ((strategy == "pdt") | (abs(POINTS) < 1))


def grid_filter(strategy):
    """Return the PIT values, the last filtering distribution and the transition matrix."""
    move, ahead, pit = masses(POINTS + 0.3, 0.5, strategy), masses(0, 1, strategy)[0], []
    for y in Y:
        pit.append(ahead @ stats.norm.cdf(y, POINTS, 0.4) / ahead.sum())
        now = ahead * stats.norm.pdf(y, POINTS, 0.4)
        ahead = now @ move
    return pit, now, move


def fitted(method, **options):
    options = {"params": {"push": 0.3}, "particles": 4000, "draws": 2000} | options
    return sq.sample(MODEL, Y, method=method, chains=2, **options, **QUIET)


@pytest.mark.parametrize("strategy", ["reject", "pdt"])
@pytest.mark.parametrize("how", ["particles", "no history", "free", "smc2", "pmmh"])
def test_predictions_keep_to_the_bounds(strategy, how):
    method = sq.Constrained(bounds=BOUNDS, strategy=strategy)
    if how == "smc2":
        fit = fitted(sq.SMC2(inner=method, state_particles=64), params=None, particles=1000)
    elif how == "pmmh":
        fit = fitted(sq.PMMH(inner=method), params=None, particles=200)
    else:
        fit = fitted(
            method, **{"no history": {"history": "none"}, "free": {"params": None}}.get(how, {})
        )
    pit, now, move = grid_filter(strategy)
    checks = sq.predictive_checks(MODEL, fit, draws=10_000, random_seed=1)
    np.testing.assert_allclose(checks["y_pit"], pit, atol=0.025)
    future, power = sq.forecast(MODEL, fit, 3, random_seed=1), np.linalg.matrix_power
    assert abs(future["x"]).max() <= 1
    for k in range(3):
        weights = (now @ power(move, k + 1)) * power(move, 2 - k).sum(axis=1)
        mean = np.average(POINTS, weights=weights)
        sd = np.sqrt(np.average((POINTS - mean) ** 2, weights=weights) + 0.4**2)
        assert float(future["x"][..., k].mean()) == pytest.approx(mean, abs=0.035)
        assert float(future["y"][..., k].std()) == pytest.approx(sd, abs=0.03)


def test_only_the_mean_is_limited_under_mdt():
    fit = fitted(sq.Constrained(bounds=BOUNDS, strategy="mdt"), particles=200, draws=200)
    x = sq.forecast(MODEL, fit, 6, random_seed=1)["x"][..., -1]
    assert x.max() > 1
    np.testing.assert_allclose(x.mean("draw"), 1, atol=0.15)


def test_the_model_as_declared_can_be_asked_for():
    fit = fitted(sq.Constrained(bounds=BOUNDS))
    del fit.attrs["constraints"]  # The first release recorded only the method's options.
    assert sq.forecast(MODEL, fit, 4, random_seed=1)["x"].max() <= 1
    x = sq.forecast(MODEL, fit, 4, method="unconstrained", random_seed=1)["x"][..., -1]
    assert float((x - fit["posterior"]["x"].to_numpy()[..., -1]).mean()) == pytest.approx(
        1.2, abs=0.06
    )
    assert sq.predictive_checks(MODEL, fit, method="unconstrained").attrs["source"] == "kalman"
    with pytest.warns(sq.SamplingWarning, match="without the fit's constraints"):
        sq.sample_prior_predictive(MODEL, fit, draws=2)
    with pytest.raises(sq.ModelError, match="method must be"):
        sq.forecast(MODEL, fit, 4, method=sq.Bootstrap())


def test_limits_that_a_result_cannot_hold_are_asked_for():
    method = sq.Constrained(bounds={"x": (None, lambda t, roof: roof - 0.1 * t)}, strategy="pdt")
    fit = fitted(method, inputs={"roof": np.ones(6)})
    with pytest.raises(sq.ModelError, match=r"method=sq\.Constrained"):
        sq.predictive_checks(MODEL, fit)
    with pytest.warns(sq.SamplingWarning, match=r"ignore the constraints.*method=sq\.Constrained"):
        sq.forecast(MODEL, fit, 2)
    future = sq.forecast(MODEL, fit, 2, inputs={"roof": [1.0, 0.5]}, method=method, random_seed=1)
    np.testing.assert_allclose(future["x"].max(("chain", "draw")), [0.4, -0.2])
    assert sq.predictive_checks(MODEL, fit, method=method, random_seed=1)["y_mean"][-1] < 0.52


def test_limits_over_time_must_reach_into_the_future():
    def method(steps):
        return sq.Constrained(bounds={"x": (None, 1 - 0.1 * np.arange(steps))}, strategy="pdt")

    fit = fitted(method(6))
    assert sq.predictive_checks(MODEL, fit, random_seed=1)["y_mean"][-1] < 0.52
    with pytest.raises(sq.ModelError, match="limits for all of them"):
        sq.forecast(MODEL, fit, 2)
    future = sq.forecast(MODEL, fit, 2, method=method(8), random_seed=1)
    np.testing.assert_allclose(future["x"].max(("chain", "draw")), [0.4, 0.3])


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_an_averaged_forecast_takes_the_method():
    method = sq.Constrained(bounds={"x": (None, lambda t: 2 - 10 * (t > 5))}, strategy="pdt")
    fits = {"a": fitted(method), "b": fitted(method)}
    models = dict.fromkeys(fits, MODEL)
    assert sq.average_forecasts(models, fits, 1, method=method, random_seed=1)["y"].max() < -6
    mixed = sq.average_forecasts(
        models, fits, 1, method={"a": method, "b": "unconstrained"}, random_seed=1
    )
    np.testing.assert_array_equal(mixed["y"][..., 0] < -5, mixed["model"] == "a")
