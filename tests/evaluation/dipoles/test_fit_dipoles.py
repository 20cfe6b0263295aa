"""The whole path from an evoked response to estimates, on simulated data."""

import dataclasses

import mne
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import seqmc as sq
from seqmc.evaluation._dipoles.export import to_source_estimate

PLACE = ["x_mm", "y_mm", "z_mm"]
QUICK = {"tmin": 0, "tmax": 0.08, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.02)


@pytest.fixture(scope="module")
def simulated(head):
    targets = [[-0.05, 0.02, 0.08], [0.05, 0, 0.08]]
    left, right = head.positions[cdist(targets, head.positions).argmin(axis=1)]
    moments = [np.cross(place - head.centre, [0, 1, 0]) for place in (left, right)]
    moments = [3e-8 * moment / np.linalg.norm(moment) for moment in moments]
    dipoles = [
        sq.SimulatedDipole(left, moments[0], start=0.015),
        sq.SimulatedDipole(right, moments[1], start=0.045),
    ]
    return sq.simulate_evoked(dipoles, head, noise_level=2, random_seed=0)


@pytest.fixture(scope="module")
def found(simulated):
    return sq.fit_dipoles(*simulated[:3], **QUICK)


@pytest.mark.parametrize("kind", ["smoothed", "filtered"])
def test_two_sources_are_found(simulated, found, kind):
    estimates = found if kind == "smoothed" else found.filtered
    truth = simulated.truth.sel(time=0.06, method="nearest")
    assert estimates.kind == kind
    np.testing.assert_allclose(estimates.tracks["start_s"], [0.02, 0.05])
    rows = estimates.at(0.06)
    np.testing.assert_allclose(rows[PLACE], 1e3 * truth["position"], atol=1)
    for axis, name in enumerate(("qx", "qy", "qz")):
        sd = (rows[f"{name}_high_nAm"] - rows[f"{name}_low_nAm"]) / 3.29
        assert (abs(rows[f"{name}_nAm"] - 1e9 * truth["moment"].values[:, axis]) < 4 * sd).all()
    # The radial component follows a prior as wide as the moment itself.
    assert (rows["amplitude_high_nAm"] - rows["amplitude_low_nAm"] < 6).all()


def test_predicted_and_residual_are_in_the_channels_units(simulated, found):
    signal = simulated.truth["signal"].sel(time=0.06, method="nearest")
    signal = signal.sel(channel=found.predicted.ch_names).values
    np.testing.assert_allclose(found.predicted.times, found.times, atol=1e-9)
    for kind in ("mag", "grad"):
        picks = mne.pick_types(found.predicted.info, meg=kind)
        error = found.predicted.data[picks, 6] - signal[picks]
        assert np.linalg.norm(error) < 0.15 * np.linalg.norm(signal[picks])
    total = found.recording.whitener @ (found.predicted.data + found.residual.data)
    np.testing.assert_allclose(total.T, found.recording.y, atol=1e-6)


def test_the_source_estimate_peaks_at_the_dipole(simulated, found):
    estimate = found.to_source_estimate()
    np.testing.assert_allclose(estimate.times, found.times, atol=1e-9)
    vertex, _ = estimate.get_peak(tmin=0.025, tmax=0.035)
    place = simulated.forward["src"][0]["rr"][vertex]
    np.testing.assert_allclose(1e3 * place, found.at(0.03)[PLACE].iloc[0], atol=1)


@pytest.mark.parametrize(
    ("types", "expected"),
    [(["surf"] * 2, mne.SourceEstimate), (["surf", "surf", "vol"], mne.MixedSourceEstimate)],
)
def test_the_source_estimate_follows_the_source_space(found, types, expected):
    spaces = mne.SourceSpaces([{"type": kind, "vertno": np.array([2, 5])} for kind in types])
    recording = dataclasses.replace(found.recording, forward={"src": spaces})
    values = np.arange(2.0 * len(types))[None]
    estimate = to_source_estimate(recording, found.times[:1], values)
    assert type(estimate) is expected
    np.testing.assert_array_equal(estimate.data, values.T)


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_compare_takes_estimates(simulated, found):
    one = sq.fit_dipoles(
        *simulated[:3], model=lambda each: sq.models.static_dipoles(each, max_dipoles=1), **QUICK
    )
    walk = sq.fit_dipoles(*simulated[:3], model="random_walk", **QUICK)
    assert len(walk.at(0.06)) == 2
    table = sq.compare({"one": one, "static": found, "walk": walk.fit})
    assert table.index[-1] == "one"


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_a_moving_dipole_makes_one_track(head):
    def path(times):
        return head.centre + np.array([0, 0, 0.055]) + np.outer(times, [0.3, 0, 0])

    dipole = sq.SimulatedDipole(path, [0, 3e-8, 0])
    simulated = sq.simulate_evoked([dipole], head, noise_level=4, random_seed=0)
    found = sq.fit_dipoles(
        *simulated[:3],
        model=lambda recording: sq.models.moving_dipoles(recording, 1, sphere=head.conductor),
        head_error=None,
        **QUICK | {"tmin": 0.01},
    )
    signal = simulated.truth["signal"].sel(channel=found.predicted.ch_names)
    signal = signal.sel(time=found.times, method="nearest").values @ found.recording.whitener.T
    for estimates in (found, found.filtered):
        table = estimates.table
        assert list(table["dipole"]) == [0] * len(found.times)
        errors = np.linalg.norm(table[PLACE] - 1e3 * path(found.times), axis=1)
        assert (errors < 2 * table["radius_mm"]).all()
        assert table["radius_mm"].max() < 5
        assert (table["amplitude_high_nAm"] - table["amplitude_low_nAm"] < 12).all()
        np.testing.assert_allclose(table["amplitude_nAm"], 30, rtol=0.2)
        np.testing.assert_allclose(estimates.intensity.sum("source"), 1)
        predicted = (found.recording.whitener @ estimates.predicted.data).T
        assert np.linalg.norm(predicted - signal) < 0.15 * np.linalg.norm(signal)


def test_bad_arguments(simulated):
    with pytest.raises(sq.ModelError, match="Did you mean 'random_walk'"):
        sq.fit_dipoles(*simulated[:3], model="random-walk")
    with pytest.raises(sq.ModelError, match="particles"):
        sq.fit_dipoles(None, particles=0)
    with pytest.raises(sq.ModelError, match="must return"):
        sq.fit_dipoles(*simulated[:3], model=lambda recording: None)
    unfiltered = sq.fit_dipoles(*simulated[:3], method=sq.DipoleSampler(filtered_draws=0), **QUICK)
    with pytest.raises(sq.DataError, match="no filtered draws"):
        _ = unfiltered.filtered


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_radii_and_intervals_cover_data_drawn_from_the_model():
    empty = sq.simulate_evoked([], sq.SimulatedHead("biosemi32", spacing=0.012), random_seed=0)
    # These data have the model's own forward, so no allowance for its error is due.
    exact = {"noise": "white", "moment_scale": 3e-9, "head_error": None}
    recording = sq.prepare_evoked(*empty[:3], tmin=0, tmax=0.02, **exact)
    options = {"initial_count": 1.5, "max_dipoles": 3}
    model = sq.models.static_dipoles(recording, **options)
    truths = sq.simulate(model, 3, params=model.params, draws=200, random_seed=0)
    inside, within = [], []
    for seed in range(200):
        truth = truths.isel(draw=seed)
        if truth["count"][1] == 0:
            continue
        recording.y[:] = truth["y"]
        fit = sq.sample(
            model,
            recording.data,
            params=model.params,
            particles=300,
            draws=100,
            history="none",
            cores=1,
            random_seed=seed,
            progressbar=False,
        )
        rows, truth = sq.estimate_dipoles(model, fit).at(0.01), truth.isel(time=1)
        places = 1e3 * recording.positions[truth["source"].values[: int(truth["count"])]]
        if len(rows) and len(places):
            # One pair from each data set, so that the trials are independent.
            distance = cdist(rows[PLACE], places)
            one, other = (each[0] for each in linear_sum_assignment(np.sqrt(distance)))
            row, moment = rows.iloc[one], 1e9 * truth["moment"].values[other]
            inside.append(distance[one, other] <= row["radius_mm"] + 1e-6)
            if distance[one, other] <= 20:
                low, high = (row.filter(regex=f"q._{end}").to_numpy() for end in ("low", "high"))
                within.append(np.mean((low <= moment) & (moment <= high)))
    for covered in (inside, within):
        assert len(covered) > 50
        assert abs(np.mean(covered) - 0.9) < 3 * np.std(covered, ddof=1) / np.sqrt(len(covered))


def test_a_strong_source_between_grid_points_warns_of_its_false_companions(head, simulated, found):
    place, moment = (simulated.truth[name].values[-1, 0] for name in ("position", "moment"))
    between = sq.SimulatedDipole(place + np.array([4, 4, -4]) / 1000, 2 * moment)
    data = sq.simulate_evoked([between], head, noise_level=2, random_seed=0)[:3]
    with pytest.warns(sq.SamplingWarning) as caught:
        crowded = sq.fit_dipoles(*data, particles=200, chains=1, head_error=None, **QUICK)
    assert len(sq.fit_dipoles(*data, chains=1, **QUICK).tracks) == 1
    assert len(crowded.tracks) > 1
    assert any("too strong for a grid of 20 mm" in str(each.message) for each in caught)
    assert not found.warnings
