"""A saved result shows the same estimates, with nothing else at hand."""

from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import seqmc as sq
from seqmc._compat import groups_of, make_result
from seqmc.evaluation._dipoles.report import dipole_report

QUICK = {"tmin": 0, "tmax": 0.09, "chains": 2, "draws": 100, "random_seed": 1, "progressbar": False}
SPHERE = mne.make_sphere_model((0, 0, 0.04), 0.09, verbose="error")
MODELS = {
    "static": {},
    "walk": {"model": "random_walk", "particles": 200},
    "moving": {
        "model": partial(sq.models.moving_dipoles, count=1, sphere=SPHERE),
        "particles": 100,
    },
    "null": {"max_dipoles": 0},
}


@pytest.fixture(scope="module")
def simulated():
    dipole = sq.SimulatedDipole((0.05, 0.002, 0.078), (0, 5e-8, 0), waveform="bell")
    head = sq.SimulatedHead(spacing=0.02)
    return [sq.simulate_evoked([dipole], head, random_seed=seed)[:3] for seed in (1, 2)]


@pytest.fixture(scope="module")
def static(simulated):
    return sq.fit_dipoles(*simulated[0], **QUICK)


def assert_same(again, found):
    for name in ("table", "tracks", "agreement"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(found, name))
    for name in ("count", "gof", "intensity", "waveforms"):
        xr.testing.assert_identical(getattr(again, name), getattr(found, name))
    np.testing.assert_array_equal(again.residual.data, found.residual.data)
    np.testing.assert_array_equal(again.to_source_estimate().data, found.to_source_estimate().data)
    for one, other in zip(again.to_dipoles(), found.to_dipoles(), strict=True):
        np.testing.assert_array_equal(one.conf["vol"], other.conf["vol"])
    assert repr(again) == repr(found)


@pytest.mark.parametrize("model", MODELS)
def test_estimates_come_back_as_they_were(simulated, model, tmp_path):
    found = sq.fit_dipoles(*simulated[0], **QUICK | MODELS[model])
    sq.save(found, tmp_path / "result.nc")
    assert_same(sq.load_dipoles(tmp_path / "result.nc"), found)
    figure = sq.plot_dipoles(sq.load(tmp_path / "result.nc"), figure=Figure())
    assert len(figure.axes) == len(sq.plot_dipoles(found, figure=Figure()).axes)


def test_conditions_come_back_as_they_were(simulated, tmp_path):
    evokeds = {"first": simulated[0][0], "<b>second": simulated[1][0]}
    found = sq.fit_dipoles(evokeds, *simulated[0][1:], **QUICK)
    sq.save(found, tmp_path / "result.nc")
    again = sq.load_dipoles(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(again.differences, found.differences)
    pd.testing.assert_frame_equal(again.evidence, found.evidence)
    for name in evokeds:
        assert_same(again[name], found[name])


def test_a_result_does_not_say_who_was_measured(simulated):
    evoked = simulated[0][0].copy()
    evoked.info["subject_info"] = {"his_id": "patient 17"}
    found = sq.fit_dipoles(evoked, *simulated[0][1:], **QUICK | MODELS["null"])
    assert sq.load_dipoles(found.fit).recording.info["subject_info"] is None


def test_what_needs_the_lead_field_says_so(static):
    again = sq.load_dipoles(static.fit)
    with pytest.raises(sq.DataError, match="need the lead field"):
        _ = again.filtered
    with pytest.raises(sq.ModelError, match="no lead field"):
        sq.models.static_dipoles(again.recording)


def test_a_result_without_whole_estimates_is_refused(static):
    groups = groups_of(static.fit)
    cut = groups.pop("estimates").isel(byte=slice(2000))
    with pytest.raises(sq.DataError, match=r"no estimates.*sq\.estimate_dipoles"):
        sq.load_dipoles(make_result(groups, static.fit.attrs))
    with pytest.raises(sq.DataError, match="damaged"):
        sq.load_dipoles(make_result(groups | {"estimates": cut}, static.fit.attrs))


def test_a_checkpoint_of_the_plain_preparation_resumes_by_default(simulated, tmp_path):
    options = QUICK | {"particles": 300, "checkpoint": tmp_path / "fit.npz"}
    # Only a source between the points makes the default prepare the data otherwise.
    dipole = sq.SimulatedDipole((0.05, 0.007, 0.073), (0, 4e-8, 0), waveform="bell")
    data = sq.simulate_evoked([dipole], sq.SimulatedHead(spacing=0.02), random_seed=1)[:3]
    first = sq.fit_dipoles(*data, head_error=None, **options)
    with pytest.warns(sq.SamplingWarning, match=r"head_error=None.*resumed as that"):
        again = sq.fit_dipoles(*data, **options)
    pd.testing.assert_frame_equal(again.table, first.table)
    with pytest.raises(sq.DataError, match="another fit"):
        sq.fit_dipoles(*simulated[1], **options)


def test_stored_estimates_of_format_1_open():
    """Their source is a bell of 85 nAm along y and z, which peaks at 25 ms."""
    found = sq.load_dipoles(Path(__file__).parents[2] / "io/fixtures/format1-dipoles.nc")
    (track,) = found.tracks.itertuples()
    error = np.subtract((track.x_mm, track.y_mm, track.z_mm), (40, -20, 60))
    assert np.linalg.norm(error) < track.radius_mm
    assert track.amplitude_low_nAm < 85 < track.amplitude_high_nAm
    assert found.waveforms["signed_nAm"].idxmax("time").item() == pytest.approx(0.025)
    assert len(found.residual.ch_names) == 16
    assert found.to_dipoles()[0].conf["vol"].min() > 0
    assert found.to_source_estimate().data.max() > 0.5
    assert "1 track" in dipole_report(found, "stored").to_html()
