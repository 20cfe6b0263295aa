import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from handmade import handmade

import seqmc as sq
from seqmc._compat import groups_of, set_groups
from seqmc.inference._base.replicates import pool


def exact(value, chains=2, **options):
    return handmade([value] * chains, evidence="exact", particles=0, **options)


def test_exact_models_are_ranked_with_no_error_or_warning():
    table = sq.compare({"worse": exact(-5000 - np.log(3)), "better": exact(-5000, chains=1)})
    assert list(table.index) == ["better", "worse"]
    assert list(table) == ["log_evidence", "mcse", "log_bayes_factor", "probability", "warning"]
    expected = [[-5000, 0, 0, 0.75], [-5000 - np.log(3), 0, -np.log(3), 0.25]]
    np.testing.assert_allclose(table.iloc[:, :4], expected)
    assert list(table["warning"]) == ["", ""]


def test_chains_are_pooled_on_the_likelihood_scale():
    table = sq.compare({"a": handmade(np.log([1.0, 3.0]) - 900)})
    assert table.loc["a", "log_evidence"] == pytest.approx(np.log(2) - 900, abs=1e-10)


@pytest.mark.parametrize("chains", [2, 4, 16])
def test_interval_covers_the_truth(chains):
    repeats, sd = 20_000, 0.2
    estimates = np.random.default_rng(1).normal(-(sd**2) / 2, sd, (chains, repeats))
    pooled, mcse = pool(estimates)
    coverage = np.mean(np.abs(pooled) < 1.96 * mcse)
    assert coverage == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / repeats))


def test_error_keeps_growing_when_one_chain_dominates():
    row = sq.compare({"a": handmade([-100, -140, -160, -180])}).loc["a"]
    assert row["mcse"] > 10
    assert "unreliable, chains differ by 80.0 nats" in row["warning"]


def test_a_chain_with_likelihood_zero_counts():
    row = sq.compare({"a": handmade([0, -np.inf])}).loc["a"]
    assert row["log_evidence"] == pytest.approx(np.log(0.5))
    assert "unreliable" in row["warning"]


def test_single_chain_without_history_has_unknown_error():
    fit = handmade([-3.0])
    set_groups(fit, {"particles": xr.Dataset()})
    row = sq.compare({"a": fit}).loc["a"]
    assert np.isnan(row["mcse"])
    assert "one chain" in row["warning"]


def test_only_close_models_are_warned_about_order():
    fits = {"a": handmade([-10.2, -9.8, -10.1, -9.9]), "b": exact(-10.1), "c": exact(-20)}
    warning = sq.compare(fits)["warning"]
    assert "order with 'b'" in warning["a"]
    assert "order with 'a'" in warning["b"]
    assert warning["c"] == ""


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"evidence": "approximate", "method": "ukf"}, "approximate evidence (method ukf)"),
        ({"fixed_params": '{"rho": 0.9}'}, "conditional on fixed parameters (rho)"),
        ({"warnings": json.dumps(["The weights collapsed at step 3."])}, "particles collapsed"),
    ],
)
def test_attributes_become_warnings(attrs, expected):
    assert expected in sq.compare({"a": handmade(**attrs)}).loc["a", "warning"]


def test_collapse_in_a_real_run_reaches_the_table():
    model = sq.models.local_level(initial_mean=1000, initial_sd=300)
    options = {"params": {"sigma_y": 123, "sigma_level": 38}, "random_seed": 1, "particles": 200}
    with pytest.warns(sq.SamplingWarning, match="collapsed"):
        fit = sq.sample(model, {"y": [1000.0, 9000.0]}, method="bootstrap", **options)
    assert "particles collapsed" in sq.compare({"a": fit}).loc["a", "warning"]


def test_unrelated_warnings_of_the_run_are_left_out():
    fit = handmade(warnings=json.dumps(["The history was thinned."]))
    assert sq.compare({"a": fit}).loc["a", "warning"] == ""


def test_one_run_under_two_names_is_noticed():
    fit = handmade([-1.0, -1.1])
    assert sq.compare({"a": fit, "b": fit}).loc["a", "warning"].startswith("identical to 'b'")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([0, 1, 2, 3], "5 steps in one and 4"),
        ([0, 1, 2, 3.000001, 4], "at step 3, 'y' is 3.0 in one and 3.000001"),
        ([0, np.nan, 2, 3, 4], "at step 1, 'y' is 1.0 in one and missing"),
        (np.zeros((5, 2)), "has shape"),
    ],
)
def test_different_data_are_refused(y, message):
    with pytest.raises(sq.DataError, match=f"'a' and 'b' .* different data: .*{message}"):
        sq.compare({"a": handmade(), "b": handmade(y=y)})


def test_different_variables_are_refused():
    other = handmade()
    set_groups(other, {"observed_data": groups_of(other)["observed_data"].rename(y="z")})
    with pytest.raises(sq.DataError, match="observes 'y' and the other 'z'"):
        sq.compare({"a": handmade(), "b": other})


def test_inputs_labels_and_a_spare_axis_may_differ():
    y = np.array([1, np.nan, 3])
    other = handmade([-1, -1], y=y[:, None], time=list("abc"))
    set_groups(other, {"constant_data": xr.Dataset({"u": ("time", [1, 2, 3])})})
    assert list(sq.compare({"a": handmade(y=y), "b": other}).index) == ["b", "a"]


def test_bad_arguments():
    without = handmade()
    set_groups(without, {"sample_stats": xr.Dataset()})
    for fits, message in [
        ([handmade()], "must be a dict"),
        (handmade(), "must be a dict"),
        ({}, "empty"),
        ({"a": "fit.nc"}, "must be a result"),
        ({"a": without}, "no 'log_marginal_likelihood'"),
        ({"a": handmade([np.nan, 1])}, "no usable evidence"),
    ]:
        with pytest.raises(sq.DataError, match=message):
            sq.compare(fits)


def test_prior_probabilities_change_only_the_probability():
    fits = {"b": exact(-10 - np.log(3)), "a": exact(-10)}
    table = sq.compare(fits, prior={"b": 0.9, "a": 0.1})
    np.testing.assert_allclose(table["probability"], [0.25, 0.75])
    assert table.drop(columns="probability").equals(sq.compare(fits).drop(columns="probability"))
    for prior in ({"a": 1}, [0.5, 0.5], {"a": -1, "b": 2}, {"a": 0, "b": 0}, {"a": "x", "b": 1}):
        with pytest.raises(sq.DataError, match="prior must"):
            sq.compare(fits, prior=prior)


@pytest.mark.parametrize(
    ("time", "learning"),
    [(None, 2), (np.arange(1871, 1876), 1872), (pd.date_range("2001-01-30", periods=5), "2001-01")],
)
def test_predictive_score_is_a_ratio_of_pooled_evidences(time, learning):
    table = sq.compare({"a": handmade([-5.0, -10.0], time=time)}, learning=learning)
    expected = np.logaddexp(-5, -10) - np.logaddexp(-2, -4)
    assert table.loc["a", "predictive_score"] == pytest.approx(expected)


@pytest.mark.parametrize("learning", [-1, 5, 1875, 1.5, "soon", True, [1]])
def test_learning_must_leave_data(learning):
    with pytest.raises(sq.DataError, match="learning must"):
        sq.compare({"a": handmade(time=np.arange(1871, 1876))}, learning=learning)


def test_a_fit_without_evidence_is_refused():
    with pytest.raises(sq.DataError, match="'a' has no evidence: method 'pmmh' was run without"):
        sq.compare({"a": handmade([np.nan] * 2, evidence="none", method="pmmh")})
