"""The ensemble filter and smoother against the Kalman filter, a NumPy twin and Lorenz-96."""

import json
from functools import cache

import lorenz96
import numpy as np
import pymc as pm
import pytest
from interrupts import until_done
from numpy.testing import assert_allclose
from scipy import stats

import checks
import oracles
import seqmc as sq
from cases import CASES, TRAITS, VECTOR, vector_model
from seqmc.inference._loop import storage

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
QUIET = {"method": "enkf", "random_seed": 1, "progressbar": False}
LINEAR = [name for name in CASES if {"linear", "fixed"} <= TRAITS[name]]


def warnings_of(fit):
    return " ".join(json.loads(fit.attrs["warnings"]))


def assert_moments(group, truths, steps=slice(None)):
    for name, truth in truths.items():
        mean, sd = truth.mean[steps], truth.sd[steps]
        checks.assert_zero_mean((group[f"{name}_mean"].values - mean) / sd, name, 0.01)
        checks.assert_zero_mean(group[f"{name}_sd"].values / sd - 1, f"sd of {name}", 0.01)


@pytest.mark.parametrize("name", LINEAR)
def test_many_members_give_the_kalman_filter_and_smoother(name):
    case = CASES[name]()
    fit = case.sample("enkf", chains=40, particles=4001, draws=500)
    assert fit.attrs["evidence"] == "approximate"
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)
    assert_moments(fit.smoothing, case.exact.smoothed)


@cache
def longer():
    y = 2 * np.sin(np.arange(60) / 5).reshape(20, 3)
    y[4], y[9, 1] = np.nan, np.nan
    return y, lambda steps=20: oracles.kalman(y[:steps], {"x": slice(2)}, **VECTOR)


@pytest.mark.parametrize(
    ("method", "history", "draws"),
    [
        (sq.EnKF(), sq.History(every=4), 500),
        (sq.EnKF(), sq.History(last=9, every=3), 500),
        (sq.EnKF(), sq.History(), 3000),
        (sq.EnKF(localization=1e4), sq.History(every=2), 500),
    ],
)
def test_thinned_localised_and_extra_paths_are_given_all_the_data(method, history, draws):
    y, solve = longer()
    options = QUIET | {"method": method, "history": history, "draws": draws}
    paths = sq.sample(vector_model(), y, chains=30, particles=1500, **options).posterior["x"]
    truth, kept = solve().smoothed["x"], paths["time"].values
    z = (paths.values - truth.mean[kept]) / truth.sd[kept]
    checks.assert_zero_mean(z.mean(axis=1), "mean", 0.02)
    checks.assert_zero_mean((z**2).mean(axis=1) - 1, "variance", 0.02)


@pytest.mark.parametrize("lag", [1, 3, 25])
def test_a_fixed_lag_uses_just_that_many_later_data(lag):
    y, solve = longer()
    options = QUIET | {"method": sq.EnKF(smoother=sq.FixedLag(lag)), "history": "none"}
    fit = sq.sample(vector_model(), y, chains=30, particles=8000, **options)
    each = [solve(t + lag + 1).smoothed["x"] for t in range(len(y))]
    mean, sd = np.array([(m.mean[t], m.sd[t]) for t, m in enumerate(each)]).swapaxes(0, 1)
    assert_moments(fit.smoothing, {"x": oracles.Moments(mean, sd)})


def test_a_step_is_the_kalman_update_of_the_members_moments():
    y = lorenz96.series(6)[1].copy()
    y[5, ::3] = np.nan
    fit = lorenz96.fit(y, method=sq.EnKF(inflation=1.1), particles=21)
    before, after = fit.particles["x"].values[0, 4:]
    forecast, seen = lorenz96.advance(before, 8), ~np.isnan(y[5])
    mean, cov = forecast.mean(axis=0), np.cov(forecast.T)
    total = cov[seen][:, seen] + np.eye(seen.sum())
    gain = cov[:, seen] @ np.linalg.inv(total)
    assert_allclose(after.mean(axis=0), mean + gain @ (y[5] - mean)[seen], atol=1e-9)
    assert_allclose(np.cov(after.T), 1.1**2 * (cov - gain @ cov[seen]), atol=1e-9)
    assert_allclose(fit.filtering["x_sd"].values[0, 5], after.std(axis=0, ddof=1))
    expected = stats.multivariate_normal(mean[seen], total).logpdf(y[5, seen])
    assert_allclose(fit.sample_stats["log_predictive"].values[0, 5], expected)


def errors_and_spread(group, truth):
    errors = np.sqrt(((group["x_mean"].values - truth) ** 2).mean(axis=-1))[:, 100:]
    return errors, np.sqrt((group["x_sd"].values[:, 100:] ** 2).mean())


@pytest.mark.parametrize("seed", range(3))
def test_lorenz_96_is_tracked_without_tuning(seed):
    truth, y = lorenz96.series(2000, seed=seed)
    fit = lorenz96.fit(y, chains=4, history="none", random_seed=seed)
    errors, spread = errors_and_spread(fit.filtering, truth)
    assert errors.mean(axis=1).max() < 0.2
    assert errors.max() < 1  # The data's own error.
    assert 0.8 < spread / errors.mean() < 1.3
    assert "diverged" not in warnings_of(fit)
    assert "far from" not in warnings_of(fit)


@pytest.mark.parametrize(
    ("noise", "members", "radius"), [(0, 40, None), (0.05, 40, None), (0, 12, 4), (0.2, 40, 4)]
)
def test_smoothing_lorenz_96_gains_on_filtering_and_knows_its_error(noise, members, radius):
    truth, y = lorenz96.series(500, noise)
    fit = lorenz96.fit(y, noise, sq.EnKF(localization=radius), particles=members)
    (filtered, _), (smoothed, spread) = (
        errors_and_spread(g, truth) for g in (fit.filtering, fit.smoothing)
    )
    assert filtered.mean() < 0.28 + noise
    assert smoothed.mean() < 0.8 * filtered.mean()
    assert 0.7 < spread / smoothed.mean() < 1.7
    assert_allclose(fit.posterior["x"].mean("draw"), fit.smoothing["x_mean"], atol=1e-9)


@pytest.mark.parametrize("method", [sq.EnKF(), sq.EnKF(inflation=1)])
def test_too_few_members_are_reported_as_diverged(method):
    with pytest.warns(sq.SamplingWarning, match="probably diverged.*localization="):
        fit = lorenz96.fit(lorenz96.series(200)[1], method=method, particles=10)
    assert "diverged" in fit.attrs["doubts"]


def test_a_large_ensemble_is_rescued_from_losing_a_chaotic_truth():
    # More members make the usual inflation smaller. Without rescues, these data defeat 300.
    truth, y = lorenz96.series(2000)
    fit = lorenz96.fit(y, chains=2, history="none", particles=300, random_seed=0)
    assert errors_and_spread(fit.filtering, truth)[0].mean(axis=1).max() < 0.2


def test_rescues_that_stand_in_for_noise_are_reported():
    fit = lorenz96.fit(lorenz96.series(200, 0.2)[1], 0.0, history="none", particles=100)
    assert "standing in for noise" in fit.attrs["doubts"]


def test_inflation_does_not_hide_a_wrong_noise():
    y = lorenz96.series(200, 0.2)[1]
    fits = (lorenz96.fit(y, noise, history="none", particles=100) for noise in (0.1, 0.2, 0.3))
    low, right, high = (fit.sample_stats["log_marginal_likelihood"].item() for fit in fits)
    assert right > max(low, high) + 30


def test_inflation_does_not_widen_a_state_that_nothing_observes():
    def transition(x, idle):
        pm.Normal("x", 0.5 * x, 3)
        pm.Deterministic("idle", idle)

    model = sq.StateSpaceModel(
        initial=lambda: (pm.Normal("x"), pm.Normal("idle")),
        transition=transition,
        observation=lambda x: pm.Normal("y", x, 1),
    )
    y = 6 * np.random.default_rng(0).normal(size=2000)
    sd = sq.sample(model, y, particles=200, history="none", **QUIET).filtering["idle_sd"].values
    assert (np.diff(sd) < 1e-12).all()
    assert sd[:, 100].min() > 0.7


@pytest.mark.parametrize("method", [sq.EnKF(), sq.EnKF(localization=4, smoother=sq.FixedLag(3))])
def test_streams_checkpoints_stores_and_threads_give_the_same_fit(method, tmp_path, monkeypatch):
    y, options = lorenz96.series(23, 0.1)[1], {"chains": 2, "history": sq.History(every=2)}

    def fit(**changes):
        return lorenz96.fit(y, 0.1, method, **options | changes)

    whole = fit(cores=1)
    checks.assert_same(fit(cores=2), whole)
    resumed, calls = until_done(lambda: fit(checkpoint=tmp_path / "a.npz", progressbar=True), 7)
    assert calls > 2
    checks.assert_same(resumed, whole)
    params = {"forcing": 8, "noise": 0.1}
    stream = sq.Filter(
        lorenz96.model(), method=method, params=params, particles=40, random_seed=1, **options
    )
    for row in y:
        stream.update(row)
    checks.assert_same(stream.result(), whole)
    monkeypatch.setattr(storage, "STRETCH", 1)
    stored = fit(history=sq.History(every=2, store=tmp_path / "a.zarr"))
    assert_allclose(stored.posterior["x"], whole.posterior["x"], rtol=0, atol=0)


def test_forecasts_and_predictive_checks_are_calibrated():
    truth, y = lorenz96.series(203, 0.1)
    fit = lorenz96.fit(y[:200], 0.1, particles=None, draws=200)
    assert fit.attrs["n_particles"] == 100
    ahead = sq.forecast(lorenz96.model(), fit, 3, random_seed=1)["x"].values[0]
    assert 0.6 < np.std((ahead.mean(axis=0) - truth[200:]) / ahead.std(axis=0)) < 1.5
    pit = sq.predictive_checks(lorenz96.model(), fit, draws=100, random_seed=1)["y_pit"].values
    assert np.std(pit) == pytest.approx(12**-0.5, abs=0.01)


def test_an_ensemble_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(sq.ModelError, match=r"2,000,000,000 members with 40 states.*TiB"):
        lorenz96.fit(lorenz96.series(6)[1], particles=2 * 10**9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflation": 0.9}, "inflation.*from 1"),
        ({"inflation": "auto"}, "'adaptive'"),
        ({"localization": 0}, "positive radius"),
        ({"localization": True}, "positive radius"),
        ({"localization": np.eye(3)}, "distances="),
        ({"positions": [0, 1]}, "together with localization="),
        ({"localization": 1, "positions": [0, 1], "distances": np.eye(2)}, "one of"),
        ({"localization": 1, "positions": [0, np.nan]}, "finite coordinates"),
        ({"localization": 1, "distances": [[0, -1], [1, 0]]}, "negative"),
        ({"localization": 1, "distances": [0, 1]}, "square"),
        ({"smoother": "ancestry"}, "has not seen the later data"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sq.ModelError, match=f"(?s){message}"):
        sq.EnKF(**options)


def test_one_member_is_refused():
    with pytest.raises(sq.ModelError, match="at least 2 members"):
        lorenz96.fit(lorenz96.series(6)[1], particles=1)
