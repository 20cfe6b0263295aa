"""Panels at fixed parameters, against exact likelihoods."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from panels import (
    FIXED,
    QUIET,
    SPANS,
    by_site,
    count_evidence,
    counts,
    gaussian,
    gaussian_evidence,
    table,
    total,
)

import seqmc as sq
from seqmc._compat import groups_of
from seqmc.inference._base import checkpoint
from seqmc.inference._panel import fixed

DATA = table()


def fit_counts(data=DATA, **options):
    options = {"params": FIXED, "random_seed": 1, **QUIET, **options}
    return sq.sample(counts, data, units="site", **options)


def assert_same(one, other):
    assert groups_of(one).keys() == groups_of(other).keys()
    for name, group in groups_of(one).items():
        xr.testing.assert_equal(group, groups_of(other)[name])
    assert total(one) == total(other)


def test_the_kalman_filter_gives_each_units_exact_evidence():
    fit = sq.sample(gaussian, DATA, units="site", params=FIXED, **QUIET)
    exact = by_site(DATA, gaussian_evidence)
    found = fit.sample_stats["unit_log_marginal_likelihood"].isel(chain=0).to_series()
    assert found.to_dict() == pytest.approx(exact)
    assert total(fit) == pytest.approx((sum(exact.values()), 0))
    assert (fit.attrs["method"], fit.attrs["evidence"]) == ("kalman", "exact")
    assert fit.posterior["x"].dims == ("chain", "draw", "time", "site")
    for site, (first, length) in SPANS.items():
        smoothed = fit.smoothing["x_mean"].sel(site=site, chain=0).dropna("time")
        assert smoothed.indexes["time"].tolist() == list(range(first, first + length))


def test_the_forward_algorithm_serves_units_with_a_shared_prior_fixed_by_unit():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Deterministic("high", 2 * pm.HalfNormal("low", 5)),
        initial=lambda: pm.Bernoulli("s", 0.5),
        transition=lambda s: pm.Bernoulli("s", 0.1 + 0.8 * s),
        observation=lambda s, low, high: pm.Poisson("y", pm.math.switch(s, high, low)),
    )
    lows = pd.DataFrame({"site": ["north", "east", "west", "far"], "low": [5.0, 1.0, 2.0, 9.0]})
    fit = sq.sample(model, DATA, units="site", params=lows, **QUIET)
    assert fit.attrs["method"] == "forward"
    for site, low in lows.to_numpy()[:3]:
        alone = sq.sample(
            model, DATA.query("site == @site")[["time", "y"]], params={"low": low}, **QUIET
        )
        own = fit.smoothing["s_probability"].sel(site=site, time=alone.smoothing["time"])
        np.testing.assert_allclose(own, alone.smoothing["s_probability"])


def test_the_error_of_the_total_is_honest_and_uses_the_independence():
    rng = np.random.default_rng(2)
    y = xr.DataArray(rng.poisson(4, (15, 8)), dims=("time", "site"))
    exact = sum(count_evidence(column, 1.4) for column in y.values.T)
    options = {"method": "bootstrap", "particles": 30, "params": {"centre": 0, "level": 1.4}}
    fits = [fit_counts(y, random_seed=seed, draws=5, **options) for seed in range(20)]
    values, errors = np.transpose([total(fit) for fit in fits])
    assert np.mean(np.abs(values - exact) < 1.96 * errors) >= 0.8
    assert 0.65 < errors.mean() / values.std() < 1.5
    by_unit = fits[0].sample_stats["unit_log_marginal_likelihood"]
    assert values[0] == pytest.approx(float(np.log(np.exp(by_unit).mean("chain")).sum()))


def test_by_default_many_units_get_a_steadier_filter_for_their_evidence():
    params = {"centre": 0, "level": 2.0}
    y = sq.simulate(counts, 40, units={"site": range(6)}, params=params, random_seed=3)["y"]
    value, error = total(fit_counts(y, params=params))
    assert error < 0.05
    assert value == pytest.approx(sum(count_evidence(x, 2.0) for x in y.values.T), abs=4 * error)


def test_a_units_result_depends_on_neither_the_others_nor_their_order():
    whole, part = fit_counts(method="bootstrap"), DATA.query("site != 'west'")
    part = part.sort_values(["site", "time"], ascending=[False, True])
    fewer = fit_counts(
        part, method="bootstrap", params=FIXED | {"level": pd.Series(FIXED["level"])}
    )
    xr.testing.assert_equal(
        *(fit.posterior["x"].sel(site="east").dropna("time") for fit in (whole, fewer))
    )


def test_precision_is_that_of_the_total_and_the_work_goes_to_the_noisy_unit():
    quiet = DATA["site"].ne("north") & DATA["time"].gt(4)
    data = DATA.assign(y=DATA["y"].mask(quiet))
    fit = fit_counts(data, precision=0.03, method="bootstrap", particles=200)
    value, error = total(fit)
    assert error <= 0.03
    assert value == pytest.approx(sum(by_site(data, count_evidence).values()), abs=4 * error)
    made = fit.sample_stats["unit_log_evidence_replicates"].count(["chain", "replicate"])
    assert made.idxmax() == "north"
    steps = fit.sample_stats["log_predictive"].sum(["time", "site"])
    np.testing.assert_allclose(steps, fit.sample_stats["log_marginal_likelihood"])


def test_a_budget_that_runs_out_gives_one_warning():
    with pytest.warns(sq.SamplingWarning, match="budget of 0.001 s ran out") as caught:
        fit = fit_counts(precision=1e-4, budget=1e-3, method="bootstrap")
    assert len(caught) == 1
    assert "budget" in sq.compare({"m": fit})["warning"].iloc[0]


def test_an_interrupted_panel_resumes_to_the_same_result(tmp_path, monkeypatch):
    options = {"precision": 0.1, "method": "bootstrap", "particles": 200}
    unbroken, original, fitted = fit_counts(**options), fixed._fit, []

    def interrupted(job, unit, task):
        fitted.append(unit)
        if fitted == [0, 1, 2]:
            raise KeyboardInterrupt
        return original(job, unit, task)

    monkeypatch.setattr(fixed, "_fit", interrupted)
    monkeypatch.setattr(
        checkpoint.Checkpoint, "_due", property(lambda _: 0, lambda *_: None), False
    )
    options["checkpoint"] = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        fit_counts(**options)
    assert_same(fit_counts(**options), unbroken)
    assert fitted == [0, 1, 2, 2]
    with pytest.raises(sq.DataError, match="differs in the data"):
        fit_counts(DATA.assign(y=DATA["y"] + DATA["site"].eq("north")), **options)


def test_a_cluster_gives_the_same_result():
    from distributed import Client

    threads = {"processes": False, "protocol": "inproc://", "n_workers": 2, "threads_per_worker": 1}
    private = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(set_as_default=False, **threads, **private) as client:
        options = {"method": "bootstrap", "precision": 0.1}
        assert_same(fit_counts(client=client, **options), fit_counts(**options))
        options = {"units": "site", "draws": 50, "random_seed": 1, **QUIET}
        assert_same(*(sq.sample(gaussian, DATA, client=x, **options) for x in (client, None)))


def test_a_ragged_result_survives_a_file(tmp_path):
    dated = DATA.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["time"], "D"))
    fit = fit_counts(dated, method="bootstrap", particles=100)
    sq.save(fit, tmp_path / "fit.nc")
    assert_same(loaded := sq.load(tmp_path / "fit.nc"), fit)
    xr.testing.assert_equal(*(sq.forecast(counts, x, 2, random_seed=1) for x in (fit, loaded)))


def test_the_automatic_history_is_that_of_all_units_together(monkeypatch):
    monkeypatch.setattr("seqmc.inference._base.history.BUDGET", 8 * 4 * 28 * 3 * 150)
    with pytest.warns(sq.SamplingWarning, match="each chain has 150 draws"):
        fit = fit_counts(method="bootstrap", particles=200)
    assert "particles" not in groups_of(fit)
    assert fit.posterior["x"].shape == (4, 150, 28, 3)


def test_variants_share_params_by_unit_and_a_collapse_names_its_unit():
    fits = sq.sample_all(
        {"counts": counts, "gaussian": gaussian}, DATA, units="site", params=FIXED, **QUIET
    )
    exact = [sum(by_site(DATA, f).values()) for f in (count_evidence, gaussian_evidence)]
    assert [total(fit)[0] for fit in fits.values()] == pytest.approx(exact, abs=0.4)
    assert json.loads(fits["counts"].attrs["fixed_params"])["level"] == [1.0, 0.5, 2.0]
    with pytest.raises(sq.CollapseError, match=r"site 'north'.*time 22"):
        fit_counts(DATA.assign(y=DATA["y"].mask(DATA["time"].eq(22), -1)), method="bootstrap")
