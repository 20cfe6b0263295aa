"""What is done with a panel's result."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from panels import FIXED, LEVELS, QUIET, SPANS, covariance, gaussian, table, total
from scipy import stats

import seqmc as sq
from seqmc.evaluation._reports.fit_report import fit_report

DATA = table()
OPTIONS = {"units": "site", "params": FIXED, "random_seed": 1, **QUIET}


@pytest.fixture
def fit():
    yield sq.sample(gaussian, DATA, **OPTIONS)
    plt.close("all")


def test_each_unit_is_forecast_from_its_own_end(fit):
    ahead = sq.forecast(gaussian, fit, 2, random_seed=1)
    for site, (first, length) in SPANS.items():
        own = ahead["y"].sel(site=site).dropna("time")
        assert own.indexes["time"].tolist() == [first + length, first + length + 1]
        last = fit.filtering["x_mean"].sel(site=site, time=first + length - 1, chain=0)
        expected = LEVELS[site] + float(last) * np.array([0.8, 0.64])
        np.testing.assert_allclose(own.mean(["chain", "draw"]), expected, atol=0.05)
    with pytest.raises(sq.DataError, match=r"Did you mean 'east'.*new_units"):
        sq.forecast(gaussian, fit, 2, units="eats")


def test_a_new_unit_has_the_law_of_the_model(fit):
    with pytest.raises(sq.ModelError, match="fixed 'level' by unit"):
        sq.forecast(gaussian, fit, 3, new_units="south")
    new = sq.forecast(gaussian, fit, 3, new_units="south", params={"level": 5}, random_seed=1)
    y = new["y"].sel(site="south").to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(y.mean(axis=0), 5, atol=0.05)
    np.testing.assert_allclose(np.cov(y.T), covariance(3) + 0.16 * np.eye(3), atol=0.04)


def test_a_new_unit_draws_its_level_given_the_posterior_of_the_centre():
    fit = sq.sample(gaussian, DATA, **OPTIONS | {"params": None, "draws": 500})
    centre = fit.posterior["centre"]
    assert fit.posterior["level"].dims == ("chain", "draw", "site")
    new = sq.forecast(gaussian, fit, 1, units="east", new_units=["p", "q"], random_seed=1)
    apart = (new["y"].sel(site=["p", "q"], time=0) - centre).to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(apart.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(apart.T), 0.9 * np.eye(2), atol=0.12)
    assert "effective draws: level" in set(sq.diagnose(fit)["check"])

    def walk():
        steps = pm.Normal("steps", pm.Normal("centre", 0, 2), dims="site")
        pm.Deterministic("level", steps.cumsum(), dims="site")

    with (
        pytest.warns(sq.SamplingWarning, match="priors"),
        pytest.raises(sq.ModelError, match="other"),
    ):
        sq.forecast(gaussian.replace(priors=walk), fit, 1, new_units="p")


def test_simulated_units_share_only_what_the_priors_share():
    made = sq.simulate(
        gaussian, {"a": 2, "b": 3}, units={"site": ["a", "b"]}, draws=4000, random_seed=1
    )
    first = made["y"].isel(time=0).to_numpy()
    np.testing.assert_allclose(np.cov(first.T), 4 + 0.9 * np.eye(2), atol=0.35)
    noise = made["y"] - made["level"] - made["x"]
    assert float(noise.std()) == pytest.approx(0.4, abs=0.01)
    one = made.isel(draw=0)
    again = sq.sample(gaussian, one, **OPTIONS | {"params": one[["centre", "level"]]})
    assert again.posterior["x"].count("time")[0, 0].to_numpy().tolist() == [2, 3]


def test_the_pointwise_likelihood_has_the_observed_points_of_all_units(fit):
    sq.compute_log_likelihood(gaussian, fit)
    sq.sample_posterior_predictive(gaussian, fit, random_seed=1)
    rows = DATA.dropna()
    x = (
        fit.posterior["x"]
        .isel(chain=0, draw=0)
        .to_series()[list(zip(rows["time"], rows["site"], strict=True))]
    )
    expected = stats.norm.logpdf(rows["y"], x.to_numpy() + rows["site"].map(LEVELS), 0.4)
    np.testing.assert_allclose(fit.log_likelihood["y"][0, 0], expected)
    np.testing.assert_array_equal(fit.observed_data["y"], rows["y"])
    assert fit.posterior_predictive["y"].shape == fit.log_likelihood["y"].shape
    assert sq.forecast(gaussian, fit, 1).sizes["site"] == 3


def test_checks_pass_the_true_model_and_find_the_unit_that_departs():
    labels = list("abcd")
    params = {"centre": 0, "level": dict.fromkeys(labels, 0)}
    data = sq.simulate(gaussian, 60, units={"site": labels}, params=params, random_seed=1)["y"]
    good, bad = (
        sq.predictive_checks(gaussian, sq.sample(gaussian, y, **OPTIONS | {"params": params}))
        for y in (data, data * [1, 1, 3, 1])
    )
    assert bad.attrs["p_value"] < 1e-4 < 0.01 < good.attrs["p_value"]
    assert bad["unit_p_value"].idxmin() == "c"
    assert len(sq.plot_checks(bad, coords={"site": ["c", "a"]}).axes) == 8
    plt.close("all")


def test_compare_takes_units_in_any_order_but_not_other_data(fit):
    turned = sq.sample(gaussian, DATA.sort_values(["site", "time"]), **OPTIONS)
    found = sq.compare({"a": fit, "b": turned}, learning=10)
    assert found["log_evidence"].tolist() == pytest.approx([total(fit)[0]] * 2)
    later = fit.sample_stats["log_predictive"].sel(chain=0, time=slice(10, None)).sum()
    assert found["predictive_score"].tolist() == pytest.approx([float(later)] * 2)
    other = DATA.assign(y=DATA["y"] + DATA["time"].eq(22))
    with pytest.raises(sq.DataError, match="different data: in site 'north'"):
        sq.compare({"a": fit, "b": sq.sample(gaussian, other, **OPTIONS)})
    fewer = OPTIONS | {"params": FIXED | {"level": pd.Series(LEVELS)}}
    with pytest.raises(sq.DataError, match="only one has site 'west'"):
        sq.compare({"a": fit, "b": sq.sample(gaussian, DATA.query("site != 'west'"), **fewer)})


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_learning_must_cover_the_flat_start_of_the_last_unit_to_begin(fit):
    flat = sq.sample(gaussian.replace(initial=lambda: pm.Flat("x")), DATA, **OPTIONS)
    with pytest.raises(sq.DataError, match="learning=16"):
        sq.compare({"flat": flat, "proper": fit}, learning=5)


def test_plots_and_the_report_show_each_unit(fit, tmp_path):
    axes = sq.plot_filtered(fit, observed=True)
    assert [ax.get_ylabel() for ax in axes] == [f"site {site!r}\nx" for site in SPANS]
    line = sq.plot_filtered(fit, coords={"site": "north"}).lines[0]
    assert line.get_xdata().tolist() == list(range(20, 33))
    wider = gaussian.replace(observation=lambda x, level: pm.Normal("y", level + x, 2))
    fits = {"narrow": fit, "wide": sq.sample(wider, DATA, **OPTIONS)}
    last = sq.plot_bayes_factor(fits, reference="wide").lines[-1].get_ydata()[-1]
    assert last == pytest.approx(total(fit)[0] - total(fits["wide"])[0])
    fit_report("Sites", {"narrow": gaussian, "wide": wider}, fits, [], []).write(
        tmp_path / "r.html"
    )
    assert "Log evidence by unit" in (tmp_path / "r.html").read_text()


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_diagnose_names_the_unit_whose_weights_collapsed():
    data = DATA.assign(y=DATA["site"].map(LEVELS) + 6 * DATA["time"].eq(22))
    fit = sq.sample(gaussian, data, method="bootstrap", **OPTIONS)
    row = sq.diagnose(fit).set_index("check").loc["smallest ESS of the weights"]
    assert row["status"] == "warning"
    assert "In site 'north'" in row["advice"]
    assert "site 'north'" in sq.compare({"m": fit})["warning"].iloc[0]
    assert len(sq.plot_ess(fit)) == len(sq.plot_genealogy(fit)) == 3
    plt.close("all")
