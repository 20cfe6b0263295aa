"""Estimates from draws that are built by hand, so that the answers are known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seqmc as sq
from seqmc._compat import groups_of, make_result
from seqmc.models._dipoles.recording import Noise

SHAPE = (30, 5, 5)
POSITIONS = 0.005 * np.indices(SHAPE).reshape(3, -1).T
PLACE, MOMENT = ["x_mm", "y_mm", "z_mm"], ["qx_nAm", "qy_nAm", "qz_nAm"]
Q = (10, 0, 0)


def source(x, y=10, z=10):
    return np.ravel_multi_index((x // 5, y // 5, z // 5), SHAPE)


def build(dipoles, *, steps=1, chains=2, draws=100, evidence=None, gains=(1, 1, 1), axes=None):
    """``dipoles(chain, draw, step)`` lists (source, moment in nAm). The data are draw 0's field."""
    rng = np.random.default_rng(0)
    leadfield = 1e8 * rng.normal(size=(len(POSITIONS), 3, 12)) * np.array(gains)[:, None]
    sources = np.full((chains, draws, steps, 4), -1)
    moments = np.zeros((*sources.shape, 3))
    for index in np.ndindex(chains, draws, steps):
        listed = dipoles(*index)
        for slot, k in enumerate(rng.permutation(len(listed))):
            sources[index][slot], moments[index][slot] = listed[k][0], 1e-9 * np.array(listed[k][1])
    recording = sq.Recording(
        times=0.01 * np.arange(steps),
        step=0.01,
        y=np.einsum("tka,tkac->tc", moments[0, 0], leadfield[sources[0, 0]]),
        leadfield=leadfield,
        positions=POSITIONS,
        axes=np.tile(np.eye(3) if axes is None else axes, (len(POSITIONS), 1, 1)),
        moment_scale=1e-8,
        whitener=np.eye(12),
        notes=("A note.",),
        _noise=Noise(np.ones((1, 1, 12))),
    )
    dims, time = ("chain", "draw", "time", "dipole", "axis"), {"time": recording.times}
    group = xr.Dataset({"source": (dims[:4], sources), "moment": (dims, moments)}, time)
    evidence = np.zeros((chains, steps)) if evidence is None else np.array(evidence, float)
    stats = xr.Dataset({"log_predictive": (("chain", "time"), evidence)}, time)
    stats["log_marginal_likelihood"] = stats["log_predictive"].sum("time")
    groups = {"posterior": group, "filtered": group.copy(), "sample_stats": stats}
    attrs = {"inference_library": "seqmc", "format_version": 1, "evidence": "unbiased"}
    fit = make_result(groups | {"observed_data": recording.data}, attrs)
    return sq.models.static_dipoles(recording, max_dipoles=4), fit


def estimate(dipoles, **options):
    return sq.estimate_dipoles(*build(dipoles, **options))


@pytest.mark.filterwarnings("ignore:Dipole . is too strong")
def test_count_intensity_moments_and_intervals():
    def dipoles(chain, draw, step):
        return [(source(20), (draw + 1, 0, 0))] + [(source(100), (0, 3, 4))] * (draw < 70)

    found = estimate(dipoles)
    np.testing.assert_allclose(found.count, [[0, 0.3, 0.7, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(found.intensity[0, [source(20), source(100)]], [1, 0.7])
    assert found.intensity.sum() == pytest.approx(1.7)
    table = found.table
    np.testing.assert_allclose(table[PLACE], [[20, 10, 10], [100, 10, 10]])
    np.testing.assert_allclose(table[MOMENT], [[50.5, 0, 0], [0, 3, 4]], atol=1e-9)
    np.testing.assert_allclose(table[["amplitude_nAm", "probability"]], [[50.5, 1], [5, 0.7]])
    ends = ["amplitude_low_nAm", "amplitude_high_nAm", "qx_low_nAm", "qx_high_nAm"]
    np.testing.assert_allclose(table.loc[0, ends], [5, 95, 5, 95])
    np.testing.assert_allclose(table["radius_mm"], 3.5)
    assert list(table["source"]) == [source(20), source(100)]
    np.testing.assert_allclose(found.agreement, 1)


def test_a_source_with_two_peaks_does_not_hide_a_diffuse_one():
    def dipoles(chain, draw, step):
        return [(source(25 * (draw % 2)), Q), (source(70 + 5 * (draw % 15), 5 * (draw % 4)), Q)]

    left, right = sorted(estimate(dipoles).table["x_mm"])
    assert left <= 25
    assert right >= 70


def test_the_peak_is_where_the_mass_is_not_the_likeliest_point():
    def dipoles(chain, draw, step):
        spread = source(95 + 5 * (draw % 3), 5 + 5 * (draw // 3 % 3))
        return [(spread if draw < 72 else source(10), Q)]

    (row,) = estimate(dipoles).table.itertuples()
    assert (row.x_mm, row.y_mm, row.probability, row.radius_mm) == pytest.approx(
        (100, 10, 0.72, 90)
    )


def test_a_stray_dipole_does_not_displace_a_close_match():
    def dipoles(chain, draw, step):
        return [(source(60), Q), (source(10 if draw < 80 else 145), (5, 0, 0))]

    table = estimate(dipoles).table
    np.testing.assert_allclose(table[["x_mm", "probability"]], [[60, 1], [10, 0.8]])


@pytest.mark.parametrize(("apart", "amplitudes"), [(0, [20]), (5, [20]), (15, [10, 10])])
def test_dipoles_side_by_side_are_one_source(apart, amplitudes):
    found = estimate(lambda *_: [(source(50), Q), (source(50 + apart), Q)])
    np.testing.assert_allclose(found.table["amplitude_nAm"], amplitudes)


@pytest.mark.parametrize(("gain", "seen"), [(0, False), (0.05, False), (0.9, True)])
def test_an_unseen_component_does_not_inflate_the_amplitude(gain, seen):
    def dipoles(chain, draw, step):
        return [(source(50), (10, 0, 20 * (-1) ** draw))]

    row = estimate(dipoles, gains=(1, 1, gain), axes=np.eye(3)[[1, 2, 0]]).table.iloc[0]
    assert row["qy_nAm"] == pytest.approx(10, abs=0.1)
    assert row["amplitude_high_nAm"] == pytest.approx(np.hypot(10, 20 * seen), abs=0.7)


def test_a_fixed_orientation_has_one_axis():
    axes = np.array([[0, 0.6, 0.8], [0, 0, 0], [0, 0, 0]])
    found = estimate(lambda *_: [(source(50), (-10, 7, 7))], gains=(1, 0, 0), axes=axes)
    np.testing.assert_allclose(found.table[MOMENT], [[0, -6, -8]], atol=1e-9)


@pytest.mark.filterwarnings("ignore:Dipole . is too strong")
def test_tracks_follow_a_drift_and_bridge_only_short_gaps():
    def dipoles(chain, draw, step):
        drifting = [(source(10 + 5 * step), (10 + step, 0, 0))]
        return drifting + [(source(130), (40, 0, 0))] * (step in (1, 3, 8))

    found = estimate(dipoles, steps=9, draws=5)
    expected = [[0, 0.08, 0.08, 50], [0.01, 0.03, 0.01, 130], [0.08, 0.08, 0.08, 130]]
    np.testing.assert_allclose(found.tracks[["start_s", "end_s", "peak_s", "x_mm"]], expected)
    assert list(found.at(0.032)["dipole"]) == [0, 1]
    np.testing.assert_allclose(found.gof, 1)
    dipole = found.to_dipoles()[1]
    np.testing.assert_allclose(dipole.times, [0.01, 0.03])
    np.testing.assert_allclose(dipole.pos[0], [0.13, 0.01, 0.01])
    np.testing.assert_allclose(dipole.amplitude[0] * dipole.ori[0], [4e-8, 0, 0], atol=1e-15)
    np.testing.assert_allclose(dipole.gof, 100)
    with pytest.raises(sq.DataError, match="in seconds"):
        found.at(30)


def whole(dipoles, steps, **options):
    """Estimate static dipoles, which their births tell apart."""
    model, fit = build(dipoles, steps=steps, **options)
    groups = groups_of(fit)
    groups["posterior"]["birth"] = 0 * groups["posterior"]["source"]
    return sq.estimate_dipoles(model, make_result(groups, fit.attrs))


@pytest.mark.filterwarnings("ignore:Dipole . is too strong")
def test_a_static_track_does_not_jump_to_a_successor_nearby():
    found = whole(lambda chain, draw, step: [(source(50 if step < 3 else 75), Q)], 6, draws=5)
    assert list(found.table["dipole"]) == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(found.table["x_mm"], [50] * 3 + [75] * 3)


def test_a_static_track_has_one_place_and_radius_though_its_draws_die_in_turn():
    def dipoles(chain, draw, step):
        return [(source(40 + 5 * (draw % 5)), Q)] * (step <= 2 + draw % 5)

    found = whole(dipoles, 7)
    np.testing.assert_allclose(found.table[["x_mm", "radius_mm"]], [[50, 10]] * 5, atol=0.5)
    np.testing.assert_allclose(found.table["probability"], [1, 1, 1, 0.8, 0.6])


def test_a_source_that_is_born_again_or_doubled_is_one_static_track():
    def dipoles(chain, draw, step):
        beside = [(source(55), (2, 0, 0))] * (step == 0)
        return [(source(50, 10 + 5 * (step > 4)), Q)] * (step in (0, 1, 7, 8)) + beside

    found = whole(dipoles, 9, draws=5)
    assert len(found.tracks) == 1
    np.testing.assert_allclose(found.table["time_s"], [0, 0.01, 0.07, 0.08])
    np.testing.assert_allclose(found.table["signed_nAm"], [12, 10, 10, 10])


@pytest.mark.filterwarnings("ignore:Dipole . is too strong")
def test_static_sources_that_most_draws_have_are_found_beside_strays():
    def dipoles(chain, draw, step):
        first, second = [(source(20), Q)] * (draw % 5 < 3), [(source(90), Q)] * (draw < 60)
        return first + second + [(source(145), Q)] * (draw > 80)

    table = whole(dipoles, 1).table.sort_values("x_mm")
    np.testing.assert_allclose(table[["x_mm", "probability"]], [[20, 0.6], [90, 0.6]])


def test_gof_is_of_the_mean_field():
    found = estimate(lambda chain, draw, step: [(source(50), Q)] * (draw < 60))
    assert found.gof.item() == pytest.approx(1 - 0.4**2)


def test_chains_count_equally_unless_their_evidence_is_far_lower():
    def dipoles(chain, draw, step):
        return [(source(50), Q)] * chain

    with pytest.warns(sq.SamplingWarning, match="chains disagree"):
        found = estimate(dipoles, steps=2, evidence=[[-2, -40], [0, 0]])
    with pytest.warns(sq.SamplingWarning, match="chains disagree"):
        filtered = found.filtered
    np.testing.assert_allclose(found.count.sel(count=1), [1, 1])
    np.testing.assert_allclose(filtered.count.sel(count=1), [0.5, 1])
    np.testing.assert_allclose(found.agreement["count"], 0)


def test_chains_that_differ_only_in_place_disagree():
    with pytest.warns(sq.SamplingWarning, match="chains disagree"):
        found = estimate(lambda chain, *_: [(source(10 + 100 * chain), Q)])
    np.testing.assert_allclose(found.agreement, [[1, 0]], atol=1e-12)
    assert "Warning: The chains" in repr(found)


def test_a_birth_one_step_apart_or_a_single_chain_gives_no_warning():
    def dipoles(chain, draw, step):
        return [(source(50), Q)] * (step >= chain)

    assert not estimate(dipoles, steps=8, draws=5).warnings
    single = estimate(dipoles, chains=1)
    assert single.agreement.isna().all(axis=None)
    assert not single.warnings


def test_a_count_at_its_limit_warns():
    with pytest.warns(sq.SamplingWarning, match="limit of 4"):
        estimate(lambda *_: [(source(x), Q) for x in (0, 40, 80, 120)])


@pytest.mark.parametrize("count", [0, 1])
def test_files_and_displays(count, tmp_path):
    found = estimate(lambda *_: [(source(50), Q)] * count)
    found.to_csv(tmp_path / "dipoles.csv")
    lines = (tmp_path / "dipoles.csv").read_text().splitlines()
    assert lines[0] == "time_s,dipole,x_mm,y_mm,z_mm,amplitude_nAm,probability"
    assert lines[1:] == ["0.0,0,50.0,10.0,10.0,10.0,1.0"] * count
    assert len(found.tracks) == len(found.to_dipoles()) == len(found.at(0)) == count
    assert ("no tracks", "1 track")[count] in repr(found)
    assert ("<table" in found._repr_html_()) == bool(count)

    sq.save(found, tmp_path / "result.nc")
    loaded = sq.load(tmp_path / "result.nc")
    np.testing.assert_array_equal(loaded["recording"]["position"], POSITIONS)
    assert json.loads(loaded["recording"].attrs["notes"]) == ["A note."]
    assert loaded["recording"].attrs["moment_scale"] == 1e-8
    pd.testing.assert_frame_equal(sq.estimate_dipoles(found.model, loaded).table, found.table)


def test_bad_arguments():
    model, fit = build(lambda *_: [(source(50), Q)])
    with pytest.raises(sq.ModelError, match="model must come from"):
        sq.estimate_dipoles(fit, model)
    with pytest.raises(sq.ModelError, match="'smoothed' or 'filtered'"):
        sq.estimate_dipoles(model, fit, "smooth")
    with pytest.raises(sq.DataError, match="must be a result"):
        sq.estimate_dipoles(model, "result.nc")
    with pytest.raises(sq.DataError, match="not made from this model's recording"):
        sq.estimate_dipoles(build(lambda *_: [])[0], fit)
