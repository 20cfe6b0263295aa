"""The draft's pipeline: detrending, the weights, and voxels that are independent of each other."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import seqmc as sq
from seqmc.inference._bold_draft import draft
from seqmc.inference._bold_draft.detrending import SplineDetrender, differences

COARSE = {"substep": 0.5}
FILTER = sq.DraftFilter()


@pytest.fixture(scope="module")
def voxel():
    return sq.simulate_voxel(
        "block", {"epsilon": 0.4}, volumes=(80, 60), snr=25, drift=0.2, random_seed=1, **COARSE
    )


def score(voxel, series, voxels, options=FILTER, **balloon):
    return draft.score_block(options, voxel.experiment, COARSE | balloon, series, voxels, 5)


def test_a_spline_removes_a_slow_drift_and_keeps_the_baseline(voxel):
    experiment = voxel.experiment
    detrend = SplineDetrender(experiment, 120, 0.0)
    drift = 5 * experiment.run - 3 + (experiment.times / 60 - 1) ** 3
    np.testing.assert_allclose(detrend(drift), 0, atol=1e-9)
    for sign in (1, -1):
        left = detrend(sign * voxel.response + drift) - sign * voxel.response
        assert abs(left.mean()) < 0.2 * voxel.response.mean()


def test_closer_knots_remove_faster_drifts(voxel):
    wave = np.sin(voxel.experiment.times / 12)
    wide, close = (SplineDetrender(voxel.experiment, s, 0.0)(wave).std() for s in (120, 20))
    assert close < 0.05 * wide


def test_differences_do_not_cross_runs(voxel):
    changes = differences(voxel.experiment, np.arange(140.0) ** 2)
    assert list(np.flatnonzero(np.isnan(changes))) == [0, 80]
    assert changes[81] == 81**2 - 80**2


@pytest.mark.parametrize(
    ("drift", "weighting", "density"),
    [
        ("spline", "laplace", stats.laplace),
        ("spline", "cauchy", stats.cauchy),
        ("differences", "gaussian", stats.norm),
    ],
)
def test_weights_are_the_stated_density_of_the_errors(voxel, drift, weighting, density):
    options = sq.DraftFilter(drift=drift, weighting=weighting, particles=50, ess_threshold=0)
    with pytest.warns(sq.SamplingWarning):
        fit = options.sample(
            voxel.experiment, voxel.series, chains=1, random_seed=1, progressbar=False, **COARSE
        )
    y = fit.observed_data["y"].values
    bold = fit.particles["bold"].isel(chain=0).transpose("particle", "time").values
    fitted = np.diff(bold, prepend=0) if drift == "differences" else bold
    expected = np.nansum(density.logpdf(y, fitted, np.nanstd(y) / 5), axis=1)
    found = fit.particles["log_weight"].isel(chain=0, time=-1).values
    np.testing.assert_allclose(found, special.log_softmax(expected), atol=1e-6)


@pytest.mark.parametrize("drift", ["spline", "differences"])
def test_a_clear_response_is_recovered(voxel, drift):
    series = np.tile(voxel.series, (5, 1))
    options = sq.DraftFilter(drift=drift)
    voxels = draft._Pipeline(options, voxel.experiment, COARSE).voxels(series, range(5), 5)
    responses = np.array([draws["response"].mean(axis=0) for _, draws in voxels])
    assert len(responses) == 5
    errors = (responses - voxel.response).std(axis=1)
    assert np.median(errors) < voxel.params["noise_sd"]


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_a_map_holds_the_summary_of_the_full_result(voxel):
    scores = score(voxel, voxel.series[None], [7])
    seed = draft.voxel_seed(5, 7)
    fit = FILTER.sample(
        voxel.experiment, voxel.series, chains=1, random_seed=seed, progressbar=False, **COARSE
    )
    for name in ("epsilon", "tau_s", "V0"):
        draws = fit.posterior[name].values
        assert scores[f"{name}_mean"][0] == pytest.approx(draws.mean())
        assert scores[f"{name}_upper"][0] == pytest.approx(np.quantile(draws, 0.95))
    used = json.loads(fit.attrs["method_options"])
    expected = {"ess_threshold": 0.05, "resampling": "stratified", "shrink": False}
    assert expected.items() <= used.items()
    assert {"epsilon", "v"} <= set(used["variables"])
    assert replace(FILTER, particles=100)._method().ess_threshold == 0.1


def test_a_voxel_depends_only_on_its_series_and_index(voxel):
    series = np.array([voxel.series, voxel.series, -0.2 * voxel.series])
    together, alone = score(voxel, series, [3, 9, 4]), score(voxel, series[1:2], [9])
    for name, values in together.items():
        np.testing.assert_array_equal(values[1], alone[name][0])
    assert together["epsilon_mean"][0] != together["epsilon_mean"][1]
    assert together["response_amplitude_mean"][2] < 0 < together["response_amplitude_mean"][0]


def test_a_voxel_that_fails_is_nan_and_stops_nothing(voxel):
    series = np.tile(voxel.series, (5, 1))
    series[0], series[1], series[2, 30], series[3, 30] = 4.0, np.nan, 1e200, np.nan
    options = sq.DraftFilter(drift="differences", weighting="gaussian", scale=0.5)
    with np.errstate(over="ignore"):
        scores = score(voxel, series, range(5), options)
    for values in scores.values():
        assert list(np.isnan(values)) == [True, True, True, False, False]


def test_blocks_share_one_model(voxel):
    copy = pickle.loads(pickle.dumps(voxel.experiment))
    first, second = (draft._Pipeline(FILTER, each, COARSE) for each in (voxel.experiment, copy))
    assert first.model is second.model
    later = replace(copy, events=copy.events.assign(onset=copy.events["onset"] + 1))
    assert draft._Pipeline(FILTER, later, COARSE).model is not first.model


def test_efficacies_and_a_shift_are_summarised(voxel):
    events = voxel.experiment.events
    types = events.assign(trial_type=np.resize(["a", "b"], len(events)))
    voxel = replace(voxel, experiment=replace(voxel.experiment, events=types))
    options = sq.DraftFilter(jitter_states=False)
    scores = score(voxel, voxel.series[None], [0], options, efficacy="per_type", shift="estimate")
    assert scores["epsilon_mean"].shape == (1, 2)
    assert (scores["epsilon_lower"] > 0).all()
    assert abs(scores["shift_mean"][0]) < 3


@pytest.mark.parametrize(
    "options",
    [
        {"drift": "splines"},
        {"weighting": "student"},
        {"scale": 0},
        {"particles": 1},
        {"knot_spacing": -1},
        {"ess_threshold": 50},
        {"kernel": "box"},
        {"jitter_states": "no"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(sq.ModelError, match=f"{next(iter(options))} must be"):
        sq.DraftFilter(**options)


def test_bad_series_are_refused(voxel):
    for series, message in [(voxel.series[1:], "140 volumes"), (np.ones(140), "Nothing is left")]:
        with pytest.raises(sq.DataError, match=message):
            FILTER.sample(voxel.experiment, series, **COARSE)
    with pytest.raises(sq.ModelError, match="Did you mean 'spread'"):
        FILTER.sample(voxel.experiment, voxel.series, sprad=1)
