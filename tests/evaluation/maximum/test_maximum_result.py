import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from normal_samples import MODEL, Y, height
from numpy.testing import assert_allclose
from scipy import stats

import seqmc as sq

SEEN = Y[~np.isnan(Y)]
N, MEAN, SD = len(SEEN), SEEN.mean(), SEEN.std()


def maximize(model=MODEL, data=Y, **options):
    return sq.maximize(model, data, random_seed=1, progressbar=False, **options)


@pytest.fixture(scope="module")
def best():
    return maximize()


def assert_same(found, expected):
    assert type(found) is sq.Maximum
    for name in ("log_likelihood", "mcse", "aic", "n_params", "warnings", "attrs"):
        assert getattr(found, name) == getattr(expected, name)
    for name in ("starts", "covariance"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name))
    pd.testing.assert_frame_equal(found.summary(0.87), expected.summary(0.87))
    assert repr(found.params) == repr(expected.params)
    assert repr(found) == repr(expected)


def copies(maximum, folder):
    sq.save(maximum, folder / "best.nc")
    return sq.load(folder / "best.nc"), pickle.loads(pickle.dumps(maximum))


@pytest.mark.parametrize("level", [0.95, 0.5, 0.683, 0.98])
def test_the_summary_is_the_closed_form(best, level):
    z, relative = stats.norm.ppf(0.5 + level / 2) * np.array([-1, 1]), 1 / np.sqrt(2 * N)
    sigma = SD / np.sqrt(2)
    expected = {
        "mu": [MEAN, SD / np.sqrt(N), *(MEAN + z * SD / np.sqrt(N))],
        "sigma": [sigma, sigma * relative, *(sigma * np.exp(z * relative))],
        "variance": [SD**2, 2 * SD**2 * relative, *(SD**2 * np.exp(2 * z * relative))],
    }
    table = best.summary(level)
    assert list(table.index) == list(expected)
    assert_allclose(table.drop(columns="note"), list(expected.values()), rtol=1e-3)
    assert_allclose(best.covariance, np.diag(table["se"][:2] ** 2), atol=1e-5)


def test_the_height_is_that_of_a_filter_at_the_params(best):
    assert (best.n_params, best.mcse, best.warnings) == (2, 0, [])
    assert best.aic == pytest.approx(4 - 2 * height(Y))
    assert sq.compare({"at": sq.sample(MODEL, Y, params=best.params)})[
        "log_evidence"
    ].item() == pytest.approx(best.log_likelihood)
    assert_allclose(best.starts[["log_likelihood", "mu"]] - [height(Y), MEAN], 0, atol=1e-3)
    assert f"log-likelihood {height(Y):.2f}, AIC {best.aic:.2f}, 2 parameters" in str(best)
    assert maximize(starts=best).starts["mu"].item() == pytest.approx(MEAN, abs=1e-4)


def test_later_changes_to_the_data_do_not_reach_it():
    data = Y.copy()
    found = maximize(data=data)
    data[0] = 100
    assert len(sq.compare({"a": found, "b": maximize(params={"mu": 0})})) == 2


def test_copies_are_whole(best, tmp_path):
    for copy in copies(best, tmp_path):
        assert_same(copy, best)


def test_with_every_parameter_fixed(tmp_path):
    found = maximize(params={"mu": MEAN, "sigma": SD / np.sqrt(2)})
    assert (found.aic, len(found.summary())) == (pytest.approx(-2 * height(Y)), 0)
    for copy in copies(found, tmp_path):
        assert_same(copy, found)


def test_a_panel_keeps_each_value_with_its_unit(tmp_path):
    def priors():
        pm.Normal("mu", 0, 3, dims="site")
        pm.HalfNormal("sigma", 2)

    model, parts = MODEL.replace(priors=priors), {"<b>": SEEN[:7], "$a$": SEEN[7:] + 5}
    table = pd.concat({k: pd.DataFrame({"y": v}) for k, v in parts.items()}, names=["site", "time"])
    found = maximize(model, table, units="site")
    means = {name: part.mean() for name, part in parts.items()}
    assert found.params["mu"].to_dict() == pytest.approx(means, abs=1e-4)
    assert list(found.summary().index) == ["mu[<b>]", "mu[$a$]", "sigma"]
    assert "<b>" not in found._repr_html_()
    turned = table.loc[["$a$", "<b>"]]
    for copy in copies(found, tmp_path):
        assert_same(copy, found)
        fit = sq.sample(model, turned, units="site", params=copy.params, history="none")
        by_unit = fit.sample_stats["unit_log_marginal_likelihood"][0].to_series()
        assert copy.unit_log_likelihood.to_dict() == pytest.approx(by_unit.to_dict())
    same = maximize(model, turned, units="site", params={"mu": found.params["mu"]})
    assert_allclose(sq.compare({"free": found, "fixed": same})["delta_aic"], [0, 4], atol=1e-5)
    axes = sq.plot_starts(found, "mu")
    axes[0].figure.canvas.draw()
    assert [ax.get_ylabel() for ax in axes[1:]] == ["mu[<b>]", r"mu[\$a\$]"]
    plt.close("all")


def test_a_discrete_parameter_is_whole_and_has_no_error(tmp_path):
    def priors():
        pm.DiscreteUniform("mu", 0, 3)
        pm.HalfNormal("sigma", 2)

    found = maximize(MODEL.replace(priors=priors))
    assert repr(found.params["mu"]) == "2"
    assert found.aic == pytest.approx(4 - 2 * height(Y, 2))
    assert found.summary()["note"].to_dict() == {"sigma": "", "mu": "discrete"}
    assert_same(copies(found, tmp_path)[0], found)


def test_the_plot_follows_each_start_to_its_end(best):
    top, *others = sq.plot_starts(best)
    for ax, name in zip(others, ["mu", "sigma"], strict=True):
        ends = [line.get_ydata()[0] for line in ax.lines if line.get_marker() == "."]
        assert (ax.get_ylabel(), ends) == (name, best.starts[name].tolist())
    assert len(sq.plot_starts(best, ax=top)) == 1
    with pytest.raises(sq.DataError, match="Did you mean 'sigma'"):
        sq.plot_starts(best, "sgima")
    plt.close("all")


def test_maxima_are_ranked_by_aic(best):
    table = sq.compare({"zero": maximize(params={"mu": 0}), "free": best})
    gap = 2 * (height(Y) - height(Y, 0)) - 2
    assert list(table.index) == ["free", "zero"]
    assert_allclose(table["delta_aic"], [0, gap])
    assert_allclose(table["weight"], 1 / (1 + np.exp([-gap / 2, gap / 2])))
    assert table["warning"]["free"] == ""
    assert "fixed parameters (mu)" in table["warning"]["zero"]


def test_an_order_that_noise_could_change_is_flagged(best):
    def noisy(shift, mcse):
        return sq.Maximum(best._parts, best.log_likelihood + shift, mcse, 2, [])

    table = sq.compare({"a": noisy(0, 0.3), "b": noisy(-0.9, 0.4), "c": noisy(-9, 1.5)})
    assert_allclose(table["delta_mcse"], [0, 1, 2 * np.hypot(0.3, 1.5)])
    assert "change the order with 'b'" in table["warning"]["a"]
    assert table["warning"]["c"].startswith("unreliable")
    assert "order" not in table["warning"]["c"]


def test_what_cannot_be_compared_is_refused_or_flagged(best):
    flat = MODEL.replace(initial=lambda: pm.Flat("x"))
    for other, message in [
        (maximize(data=Y + 1), "different data"),
        (sq.sample(MODEL, Y, params=best.params), "all with sq.maximize"),
        (maximize(flat), "pm.Flat start"),
    ]:
        with pytest.raises(sq.DataError, match=message):
            sq.compare({"best": best, "other": other})
    with pytest.raises(sq.DataError, match="learning applies to evidences"):
        sq.compare({"best": best}, learning=3)
    skewed = MODEL.replace(observation=lambda x, mu, sigma: pm.Normal("y", mu + x**3 + x, sigma))
    with warnings.catch_warnings(action="ignore", category=sq.SamplingWarning):
        rough = maximize(skewed, inner="ekf")
    assert "approximate" in sq.compare({"best": best, "rough": rough})["warning"]["rough"]
    assert "approximate" in str(rough)


@pytest.mark.parametrize(
    "call",
    [
        sq.diagnose,
        sq.plot_filtered,
        sq.plot_ess,
        sq.plot_genealogy,
        lambda x: sq.plot_bayes_factor({"a": x, "b": x}),
        lambda x: sq.forecast(MODEL, x, 3),
        lambda x: sq.predictive_checks(MODEL, x),
        lambda x: sq.sample_posterior_predictive(MODEL, x),
        lambda x: sq.compute_log_likelihood(MODEL, x),
        lambda x: sq.average_forecasts({"a": MODEL}, {"a": x}, 3),
        lambda x: sq.prior_sensitivity({"a": MODEL}, {"a": x}),
    ],
)
def test_what_needs_a_sample_says_how_to_get_one(best, call):
    with pytest.raises(sq.DataError, match=r"params=maximum\.params"):
        call(best)


def test_mistakes_in_the_call(best):
    with pytest.raises(TypeError, match="Did you mean 'iterations'"):
        maximize(iteration=3)
    with pytest.raises(sq.ModelError, match="level must be"):
        best.summary(95)


def test_a_function_of_several_parameters_has_its_interval_on_its_own_scale():
    def priors():
        mu, sigma = pm.Normal("mu", 0, 3), pm.HalfNormal("sigma", 2)
        pm.Deterministic("gap", mu - sigma)
        pm.Deterministic("negative", -pm.math.exp(mu) - sigma)
        pm.Deterministic("share", sigma / (sigma + pm.math.exp(mu)))
        pm.Deterministic("above", 1 + pm.math.exp(mu) / sigma)

    table, sigma = maximize(MODEL.replace(priors=priors)).summary(), SD / np.sqrt(2)
    assert table["se"]["gap"] == pytest.approx(np.sqrt((SD**2 + sigma**2 / 2) / N), rel=1e-3)
    for name, link, slope in [
        ("gap", lambda x: x, lambda x: 1),
        ("negative", lambda x: -np.log(-x), lambda x: -1 / x),
        ("share", lambda x: np.log(x / (1 - x)), lambda x: 1 / (x * (1 - x))),
        ("above", lambda x: np.log(x - 1), lambda x: 1 / (x - 1)),
    ]:
        value, se, *ends, _ = table.loc[name]
        expected = link(value) + np.array([-1.96, 1.96]) * se * slope(value)
        assert_allclose(link(np.array(ends)), expected, atol=1e-3)


def test_an_interval_stops_at_an_edge_that_has_no_transform():
    def priors():
        pm.Uniform("mu", 2, 5, default_transform=None)
        pm.HalfNormal("sigma", 2)

    row = maximize(MODEL.replace(priors=priors)).summary().loc["mu"]
    assert_allclose([row["lower"], row["upper"]], [2, MEAN + 1.96 * SD / np.sqrt(N)], rtol=1e-3)


def test_what_is_identified_has_an_error_though_its_terms_have_none():
    def priors():
        pm.Deterministic("mu", pm.Normal("a") + pm.Normal("b"))
        pm.HalfNormal("sigma", 2)

    with pytest.warns(sq.SamplingWarning, match="not identified"):
        found = maximize(MODEL.replace(priors=priors))
    table = found.summary()
    assert table["note"].tolist() == ["not identified"] * 2 + [""] * 2
    assert table.loc[["a", "b"], ["se", "lower", "upper"]].isna().all(axis=None)
    ends = MEAN + np.array([-1.96, 1.96]) * SD / np.sqrt(N)
    assert_allclose(table.loc["mu"][["lower", "upper"]].tolist(), ends, rtol=1e-3)
    assert found.covariance.notna().to_numpy().sum() == 1
    assert "not identified" in sq.compare({"sum": found})["warning"].item()


def test_only_what_is_on_a_boundary_loses_its_error():
    def priors():
        mu, sigma = pm.HalfNormal("mu"), pm.HalfNormal("sigma", 2)
        pm.Deterministic("ratio", mu / sigma)
        pm.Deterministic("total", mu + sigma)

    with pytest.warns(sq.SamplingWarning, match="boundary"):
        table = maximize(MODEL.replace(priors=priors), -Y).summary()
    assert table["note"].tolist() == ["on a boundary", "", "on a boundary", ""]
    assert_allclose(table.iloc[3, :4].tolist(), table.iloc[1, :4].tolist(), rtol=1e-3)
