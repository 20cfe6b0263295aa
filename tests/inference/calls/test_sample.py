import json
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import cases
import seqmc as sq
from seqmc import _cache as cache
from seqmc.inference._base import history as _history

MODEL, PARAMS = cases.autoregression(), {"rho": 0.8, "sigma": 0.6}
Y = np.sin(np.arange(30.0))


def fit(data=Y, model=MODEL, **options):
    defaults = {"method": "bootstrap", "params": PARAMS, "particles": 300, "random_seed": 1}
    return sq.sample(model, data, **{**defaults, "progressbar": False, **options})


def evidence(result):
    return result.sample_stats["log_marginal_likelihood"].values


def test_groups_and_dimensions():
    result = fit(chains=2, draws=50)
    assert result.posterior["x"].dims == ("chain", "draw", "time")
    assert result.posterior["x"].shape == (2, 50, 30)
    assert result.particles["x"].dims == ("chain", "time", "particle")
    weights = np.exp(result.particles["log_weight"])
    np.testing.assert_allclose(weights.sum("particle"), 1)
    mean = (weights * result.particles["x"]).sum("particle")
    np.testing.assert_allclose(mean, result.filtering["x_mean"], atol=1e-12)
    np.testing.assert_allclose(1 / (weights**2).sum("particle"), result.sample_stats["ess"])
    np.testing.assert_array_equal(
        result.sample_stats["resampled"], result.sample_stats["ess"] < 150
    )
    assert json.loads(result.attrs["fixed_params"]) == PARAMS
    assert (result.attrs["method"], result.attrs["evidence"]) == ("bootstrap", "unbiased")


def test_the_seed_alone_fixes_the_result():
    one, two = (fit(particles=20_000, chains=3, cores=cores) for cores in (1, 2))
    for group in ("posterior", "particles", "filtering"):
        xr.testing.assert_equal(
            one[group]["x" if group != "filtering" else "x_sd"],
            two[group]["x" if group != "filtering" else "x_sd"],
        )
    assert len(set(evidence(one))) == 3
    unseeded = fit(random_seed=None)
    assert (evidence(unseeded) == evidence(fit(random_seed=unseeded.attrs["random_seed"]))).all()


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual"])
def test_threads_that_share_one_filter_do_not_change_it(resampling):
    options = {"particles": 30_001, "chains": 1, "method": sq.Bootstrap(resampling=resampling)}
    alone, team = (fit(cores=cores, **options) for cores in (1, 3))
    xr.testing.assert_equal(alone.particles["ancestor"], team.particles["ancestor"])
    np.testing.assert_array_equal(evidence(alone), evidence(team))


def test_ancestors_lead_to_the_true_parents():
    model = cases.CASES["deterministic_lag"]().model
    particles = fit(model=model, params=None).particles
    parents = np.take_along_axis(
        particles["x"].values[:, :-1], particles["ancestor"].values[:, 1:], 2
    )
    np.testing.assert_array_equal(parents, particles["lag"].values[:, 1:])


@pytest.mark.parametrize(
    ("history", "steps"),
    [
        ("none", [29]),
        (3, [27, 28, 29]),
        (sq.History(every=12), [0, 12, 24, 29]),
        (sq.History(last=20, every=7), [14, 21, 28, 29]),
        (100, list(range(30))),
    ],
)
def test_a_thinned_history_is_part_of_the_full_one(history, steps):
    full, thin = fit(history="full"), fit(history=history)
    np.testing.assert_array_equal(evidence(full), evidence(thin))
    assert thin.filtering.sizes["time"] == 30
    assert thin.posterior["time"].values.tolist() == steps
    if history == "none":
        assert not hasattr(thin, "particles")
        return
    xr.testing.assert_equal(thin.particles["x"], full.particles["x"].sel(time=steps))
    index = np.broadcast_to(np.arange(300), (4, 300))
    for t in range(steps[-1], steps[-2], -1):
        index = np.take_along_axis(full.particles["ancestor"].values[:, t], index, 1)
    np.testing.assert_array_equal(thin.particles["ancestor"].values[:, -1], index)


def test_auto_history_says_when_it_thins(monkeypatch):
    monkeypatch.setattr(_history, "BUDGET", 200_000)
    with pytest.warns(sq.SamplingWarning, match="thinned"):
        result = fit()
    assert sum(each.nbytes for each in result.particles.data_vars.values()) <= 200_000


def test_memory_without_history_does_not_grow_with_particles_times_steps():
    def peak(steps):
        tracemalloc.start()
        fit(np.zeros(steps), particles=20_000, chains=1, history="none")
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(500)[0] - peak(50)[0] < 450 * 500


def test_new_values_compile_nothing():
    fit()
    before = repr(cache.statistics)
    fit(np.r_[np.nan, Y], params={"rho": 0.1, "sigma": 2.0}, particles=77)
    assert repr(cache.statistics) == before


def test_auto_records_its_choice():
    assert fit(method="auto").attrs["method"] == "kalman"
    assert cases.CASES["nonlinear"]().sample("auto").attrs["method"] == "bootstrap"
    assert cases.CASES["hidden_markov"]().sample("auto").attrs["method"] == "forward"
    heavy = MODEL.replace(
        observation=lambda x: pm.Normal("y", x, 1),
        initial=lambda: (pm.Normal("x"), pm.Gamma("scale", 2, 2)),
        transition=lambda x: pm.Normal("x", x, pm.Gamma("scale", 2, 2)),
    )
    assert fit(model=heavy, method="auto").attrs["method"] == "marginalized"


def test_every_form_of_data_gives_the_same_answer():
    days = pd.date_range("2020-01-01", periods=30)
    y = np.round(4 * Y)
    y[3] = np.nan
    forms = [
        {"y": y.tolist()},
        y[:, None].astype(np.float32),
        np.ma.masked_invalid(y),
        pd.Series(y, days).astype("Int64"),
        xr.Dataset({"y": ("day", y)}, {"day": days}),
        pd.DataFrame({"note": "text", "y": y}, days.to_period()),
    ]
    for data in forms:
        result = fit(data, method="kalman")
        np.testing.assert_array_equal(evidence(result), evidence(fit(y, method="kalman")))
    assert result.filtering.indexes["time"].equals(days)


def test_dims_and_coords_reach_the_result_and_order_the_data():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", [0, 5], 1, dims="site"),
        transition=lambda x: pm.Normal("x", x, 0.3),
        observation=lambda x: pm.Normal("y", x, 1, dims="site"),
        coords={"site": ["north", "south"]},
    )
    result = fit(pd.DataFrame({"south": Y + 5, "north": Y}), model, params=None)
    assert result.particles["x"].dims == ("chain", "time", "particle", "site")
    assert result.filtering["x_mean"].sel(site="south").min() > 3
    np.testing.assert_array_equal(result.observed_data["y"].sel(site="north"), Y)


def test_a_missing_parent_of_other_data_is_integrated_out():
    def observation(x):
        pm.Normal("b", pm.Normal("a", x, 1.0), 1.0)

    model, data = (
        MODEL.replace(observation=observation),
        {"a": np.r_[np.nan, 0.2, np.nan], "b": Y[:3]},
    )
    ratios = np.exp(
        evidence(fit(data, model, chains=200)) - evidence(fit(data, model, method="kalman"))[0]
    )
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(200)


class Halve(Op):
    __props__ = ()
    gufunc_signature = "()->()"

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] / 2)


def test_a_python_op_runs_slowly_with_one_warning():
    def variant(halve):
        return MODEL.replace(observation=lambda x: pm.Normal("y", halve(x), 1))

    with pytest.warns(sq.PerformanceWarning, match="Halve") as caught:
        slow = evidence(fit(Y[:5], variant(Halve()), particles=100, chains=20))
    assert len(caught) == 1
    ratios = np.exp(slow - evidence(fit(Y[:5], variant(lambda x: x / 2), method="kalman"))[0])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(20)


def test_progress_bar(capsys):
    fit(progressbar=True)
    assert "30/30" in capsys.readouterr().err
    fit()
    assert capsys.readouterr().err == ""


LONG_RUN = """
import signal, numpy as np, seqmc as sq
signal.signal(signal.SIGINT, signal.default_int_handler)
options = dict(params={"sigma_y": 1, "sigma_level": 1}, method="bootstrap", history="none")
sq.sample(sq.models.local_level(), np.zeros(10**6), particles=10**6, **options)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_run_of_hours():
    with subprocess.Popen([sys.executable, "-c", LONG_RUN], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while seen.count(b"bootstrap:") < 2:
                seen += (byte := process.stderr.read(1))
                assert byte, seen.decode()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"partcles": 5}, TypeError, "Did you mean 'particles'"),
        ({"method": "bootstrp"}, sq.ModelError, "Did you mean 'bootstrap'"),
        ({"history": "ful"}, sq.ModelError, "Did you mean 'full'"),
        ({"particles": 0}, sq.ModelError, "particles must be an integer"),
        ({"random_seed": -1}, sq.ModelError, "random_seed"),
        ({"params": {"sigam": 1}}, sq.ModelError, "Did you mean 'sigma'"),
        ({"params": {"rho": 1.5}}, sq.ModelError, "'rho'.*outside the support"),
        ({"params": {"sigma": -1}}, sq.ModelError, "'sigma'.*outside the support"),
        ({"params": {"rho": [0.1, 0.2]}}, sq.ModelError, r"shape \(2,\)"),
        ({"params": {"rho": np.nan}}, sq.ModelError, "must be finite"),
        ({"data": {"Y": Y}}, sq.DataError, "Did you mean 'Y'"),
        ({"data": {"y": Y, "z": Y}}, sq.DataError, "'z'.*declares only"),
        ({"data": []}, sq.DataError, "empty"),
        ({"data": [np.nan, np.nan]}, sq.DataError, "missing"),
        ({"data": [0, 1, -np.inf]}, sq.DataError, "-inf at step 2"),
        ({"data": ["a", "b"]}, sq.DataError, "real numbers"),
        ({"data": np.zeros((5, 2))}, sq.DataError, r"shape \(5, 2\)"),
        ({"data": pd.Series([0.0, 1, 2], [1, 3, 2])}, sq.DataError, "not sorted"),
        ({"data": pd.Series([0.0, 1, 2], [1, 2, 2])}, sq.DataError, "repeated"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_bad_inputs():
    model = MODEL.replace(transition=lambda x, sigam: pm.Normal("x", x, sigam))
    with pytest.raises(sq.ModelError, match=r"'sigam'\. Did you mean 'sigma'"):
        fit(model=model)
    with pytest.raises(sq.DataError, match="'y' has 30, 'sigam' has 29"):
        fit(model=model, inputs={"sigam": np.ones(29)})
    with pytest.raises(sq.DataError, match="'sigam' is nan at step 0"):
        fit(model=model, inputs={"sigam": np.r_[np.nan, np.ones(29)]})


def test_counts_must_be_whole():
    with pytest.raises(sq.DataError, match=r"2\.5 at step 1"):
        fit([1, 2.5], cases.CASES["hidden_markov"]().model, params=None)


@pytest.mark.parametrize(
    ("change", "method", "message"),
    [
        (
            {"observation": lambda x: pm.Normal("y", pm.math.log(x))},
            "bootstrap",
            "log-density of y.*NaN",
        ),
        ({"observation": lambda x: pm.Normal("y", 0, x)}, "bootstrap", "y.*NaN.*sigma > 0"),
        (
            {"transition": lambda x, t: pm.Normal("x", x, 3.5 - t)},
            "bootstrap",
            "step 4.*drew NaN for x",
        ),
        ({"transition": lambda x, t: pm.Normal("x", x, 3.5 - t)}, "kalman", "step 4.*sigma >"),
        ({"observation": lambda x: pm.Normal("y", x**2)}, "kalman", r"because of x \* x"),
        ({"observation": lambda x: pm.Laplace("y", x, 1)}, "kalman", "y ~ Laplace.*not Gaussian"),
        ({"observation": lambda x: pm.Normal("y", 0 * x, 0)}, "kalman", "singular"),
        ({"initial": lambda: pm.Flat("x")}, "bootstrap", "improper"),
    ],
)
def test_a_model_that_cannot_run_names_the_variable(change, method, message):
    with pytest.raises(sq.ModelError, match=message):
        fit(model=MODEL.replace(**change), method=method)


@pytest.mark.parametrize("method", ["bootstrap", "kalman"])
def test_an_outlier_gives_a_finite_answer_and_a_warning(method):
    with pytest.warns(sq.SamplingWarning, match="step 12.*outlier"):
        result = fit(np.where(np.arange(30) == 12, 75, Y), method=method)
    assert np.isfinite(evidence(result)).all()
    assert np.isfinite(result.filtering["x_sd"]).all()


def test_a_collapse_names_the_step_and_carries_the_run_so_far():
    model = MODEL.replace(observation=lambda x: pm.Uniform("y", x - 2, x + 2))
    y = pd.Series(np.where(np.arange(30) == 12, 75, Y), 1990 + np.arange(30))
    with pytest.raises(sq.CollapseError, match=r"step 12 \(time 2002\).*y = 75") as caught:
        fit(y, model)
    assert caught.value.step == 12
    xr.testing.assert_equal(caught.value.result.particles["x"], fit(y[:12], model).particles["x"])


def test_collapsed_parameters_are_flagged():
    y = sq.simulate(MODEL, 1500, params=PARAMS, random_seed=0)
    with pytest.warns(sq.SamplingWarning, match="'rho', 'sigma' have collapsed"):
        fit(y, params=None, history="none")
