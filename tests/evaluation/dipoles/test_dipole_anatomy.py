"""Estimates in the brain: labels, vertices, MNE's objects and figures."""

import dataclasses

import matplotlib.pyplot as plt
import mne
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from subjects import (
    SHIFT,
    SPOT,
    THALAMUS,
    TRANS,
    cortical_forward,
    estimates_with,
    in_mri,
    make_subject,
    measured,
    prepared,
)

import seqmc as sq
from seqmc.evaluation._dipoles import images
from seqmc.evaluation._dipoles.report import FIGURES, dipole_report, write_figures

pytestmark = [
    pytest.mark.usefixtures("quiet_mne"),
    pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning"),
]
PLACE, MNI = ["x_mm", "y_mm", "z_mm"], ["mni_x_mm", "mni_y_mm", "mni_z_mm"]
MOMENTS = np.outer([10, 30, -20], [0, 1, 0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make_subject(tmp_path_factory.mktemp("subjects"))


def exact(recording):
    """Without the forward's errors, the estimates follow from the chosen draws alone."""
    return dataclasses.replace(recording, _error=None)


@pytest.fixture(scope="module")
def grid(folder):
    return exact(prepared(trans=TRANS, subjects_dir=folder, spacing=0.012))


def near(recording, *points):
    return cdist(points, in_mri(recording.positions)).argmin(axis=1)


@pytest.fixture(scope="module")
def spot(grid):
    return estimates_with(grid, near(grid, SPOT).repeat(4), MOMENTS)


def saved(found, **changes):
    """The estimates as they are when loaded: no forward, and only the visited lead fields."""
    recording = found.recording
    visited = np.isin(np.arange(len(recording.positions)), found.fit["posterior"]["source"])
    recording = dataclasses.replace(
        recording,
        forward=None,
        leadfield=recording.leadfield * visited[:, None, None],
        anatomy=dataclasses.replace(recording.anatomy, **changes),
    )
    return sq.estimate_dipoles(sq.models.static_dipoles(recording, max_dipoles=1), found.fit)


def test_a_label_has_its_share_of_the_draws(grid, folder):
    sources = near(grid, THALAMUS, [-45, 30, 20]).repeat([80, 20])
    found = estimates_with(grid, sources, MOMENTS)
    (track,) = found.tracks.itertuples()
    assert track.label == "Left-Thalamus-Proper"
    assert track.label_probability == pytest.approx(0.8, abs=0.02)
    expected = mne.head_to_mni(1e-3 * found.table[PLACE].to_numpy(), "made_up", TRANS, folder)
    np.testing.assert_allclose(found.table[MNI], expected, atol=1e-3)
    assert "template" not in repr(found)


def test_a_place_far_from_grey_matter_has_no_label(grid):
    found = estimates_with(grid, near(grid, [22, 0, 10]).repeat(4), MOMENTS)
    assert found.tracks["label"].item() == "unknown"


@pytest.mark.parametrize("kind", ["free", "fixed", "mixed"])
def test_a_cortical_forward_gives_vertices(kind, folder):
    forward = cortical_forward(folder, kind)
    recording = exact(prepared(forward, subjects_dir=folder))
    (source,) = near(recording, [45, 5, 25])
    found = estimates_with(recording, [source] * 4, np.outer([10, 30, -20], [1, 0, 0]))
    (track,) = found.tracks.itertuples()
    assert (track.hemisphere, track.label) == ("rh", "upper-rh")
    vertex = 1e3 * forward["src"][1]["rr"][track.vertex]
    np.testing.assert_allclose(vertex, found.tracks[PLACE].iloc[0], atol=1e-3)
    for each in (found, saved(found)):
        estimate = each.to_source_estimate()
        assert type(estimate) is (
            mne.MixedSourceEstimate if kind == "mixed" else mne.SourceEstimate
        )
        assert np.concatenate(estimate.vertices)[estimate.data[:, 0].argmax()] == track.vertex
    if kind == "mixed":
        deep = estimates_with(recording, [len(recording.positions) - 1] * 4, MOMENTS).tracks
        assert (deep["hemisphere"].item(), deep["label"].item()) == ("", "Left-Thalamus-Proper")


def test_a_dipole_is_signed_and_has_limits_as_mne_defines_them(grid, tmp_path):
    # Three sources in a row along the head's x axis, which is the depth there.
    centre = grid._sphere["r0"]
    row = cdist(centre + np.outer([0.036, 0.048, 0.06], [1, 0, 0]), grid.positions).argmin(axis=1)
    found = estimates_with(grid, row.repeat([25, 50, 25]), MOMENTS)
    (dipole,) = found.to_dipoles()
    np.testing.assert_allclose(dipole.amplitude, [1e-8, 3e-8, -2e-8], rtol=0.01)
    np.testing.assert_allclose(dipole.ori, [[0, 1, 0]] * 3, atol=0.02)
    np.testing.assert_allclose(dipole.conf["depth"], 1.96 * 0.012 * 0.5**0.5, rtol=0.1)
    assert (dipole.conf["long"] < 0.5 * dipole.conf["depth"]).all()
    volume = 4 / 3 * np.pi * 7.81**1.5 * np.linalg.det(found.covariances[0]) ** 0.5
    np.testing.assert_allclose(dipole.conf["vol"], volume)
    for name in ("found.dip", "found.bdip"):
        dipole.save(tmp_path / name)
        again = mne.read_dipole(tmp_path / name)
        assert set(again.conf) == {"vol", "depth", "long", "trans", "qlong", "qtrans"}
        np.testing.assert_allclose(again.conf["depth"], dipole.conf["depth"], atol=1e-6)
        moments = (each.amplitude[:, None] * each.ori for each in (again, dipole))
        np.testing.assert_allclose(*moments, atol=1e-12)


def test_the_limits_of_a_moment_follow_its_draws(grid):
    moments = MOMENTS + np.outer(np.random.default_rng(0).normal(0, 2, 400), [0, 1, 0])[:, None]
    (dipole,) = estimates_with(grid, near(grid, SPOT).repeat(400), moments).to_dipoles()
    np.testing.assert_allclose(dipole.conf["qlong"], 1.96 * 2e-9, rtol=0.1)
    assert dipole.conf["qtrans"].max() < 1e-10


def peak_of(found, spaces):
    image = found.to_source_estimate().as_volume(spaces)
    values = image.get_fdata()[..., 0]
    return nib.affines.apply_affine(image.affine, np.unravel_index(values.argmax(), values.shape))


def test_the_volume_lies_on_the_mri_or_else_in_mni_space(spot, tmp_path):
    expected = in_mri(1e-3 * spot.tracks[PLACE].to_numpy()[0]) + SHIFT
    mne.write_forward_solution(tmp_path / "a-fwd.fif", spot.recording.forward)
    written = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    for spaces in (spot.source_space, written["src"], saved(spot).source_space):
        np.testing.assert_allclose(peak_of(spot, spaces), expected, atol=0.01)
    plain = estimates_with(exact(prepared(written)), spot.tracks["source"].repeat(4), MOMENTS)
    assert "template" in repr(plain)
    np.testing.assert_allclose(
        peak_of(plain, plain.source_space), plain.tracks[MNI].iloc[0], atol=0.01
    )


def test_loose_points_of_a_grid_become_a_volume():
    recording = exact(prepared(sq.SimulatedHead(spacing=0.03).forward))
    found = estimates_with(recording, [17] * 4, MOMENTS)
    expected = found.tracks[MNI].iloc[0]
    np.testing.assert_allclose(peak_of(found, found.source_space), expected, atol=0.01)


def test_a_dipole_that_turns_is_exported_with_a_warning(grid):
    found = estimates_with(grid, near(grid, SPOT).repeat(4), [[0, 0, 20], [0, 30, 0], [0, 0, 0]])
    with pytest.warns(sq.SamplingWarning, match="Dipole 0 turns"):
        found.to_dipoles()
    assert sq.plot_dipole_slices(found).axes[3].get_legend() is not None


def brightness(ax, x, y):
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    return image.get_array()[
        int((y - bottom) / (top - bottom) * rows), int((x - left) / (right - left) * columns)
    ]


def test_the_slices_put_a_dipole_on_its_own_side_of_the_mri(spot):
    x, y, z = spot.tracks[MNI].iloc[0]
    assert x > 25
    figure = sq.plot_dipole_slices(spot)
    for ax, at in zip(figure.axes, [(y, z), (x, z), (x, y)], strict=False):
        (outline,) = (line.get_xydata() for line in ax.lines if line.get_gid())
        np.testing.assert_allclose(outline[:-1].mean(axis=0), at, atol=0.01)
        assert ax.get_xlim()[0] < ax.get_xlim()[1]
        assert brightness(ax, *at) > 1.5 * brightness(ax, -at[0] - 10, at[1]) > 0
    marks = sorted(figure.axes[1].texts, key=lambda text: text.get_position())
    assert [text.get_text() for text in marks] == ["L", "R"]
    waveform = spot.waveforms["signed_nAm"].sel(dipole=0)
    np.testing.assert_array_equal(figure.axes[3].lines[0].get_ydata(), waveform)
    with pytest.raises(sq.DataError, match="among the tracks"):
        sq.plot_dipole_slices(spot, 3)


def test_a_few_far_draws_do_not_stretch_the_region(grid):
    found = estimates_with(
        grid, near(grid, SPOT, SPOT - [12, 0, 0], -SPOT).repeat([60, 36, 4]), MOMENTS
    )
    (outline,) = (line for line in sq.plot_dipole_slices(found).axes[1].lines if line.get_gid())
    assert 12 < np.ptp(outline.get_xdata()) < 40


@pytest.mark.parametrize("nilearn", [True, False])
def test_the_template_stands_in_for_an_mri_that_has_gone(spot, nilearn, tmp_path, monkeypatch):
    if not nilearn:
        monkeypatch.setattr(images, "_MNI152", "none.nii.gz")
    found = saved(spot, subjects_dir=str(tmp_path))
    assert found.tracks["label"].item() == "Right-Cerebral-Cortex"
    for plot in (sq.plot_dipole_slices, sq.plot_dipoles):
        plot(found).savefig(tmp_path / "figure.svg")
        text = (tmp_path / "figure.svg").read_text()
        assert "Template brain" in text if nilearn else "Template head" in text
        assert "cannot be read" in text
        assert ">time (ms)</text>" in text


def test_the_figures_are_written_with_real_text(spot, tmp_path):
    paths = write_figures(saved(spot), tmp_path / "figures", "pdf")
    assert [path.stem for path in paths] == list(FIGURES)
    assert all(
        b"/FontFile2" in (pdf := path.read_bytes()) and b"/Type3" not in pdf for path in paths
    )
    page = dipole_report(spot, "A title").to_html()
    assert "Right-Cerebral-Cortex" in page
    assert page.count("<img") == len(paths)


def test_fit_dipoles_ranks_two_labels_by_evidence(folder):
    evoked, cov = measured()
    options = {"trans": TRANS, "subjects_dir": folder, "spacing": 0.02, "tmin": 0, "tmax": 0.03}
    options |= {"count": 1, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    fits = {
        side: sq.fit_dipoles(evoked, None, cov, location_prior=f"{side}-Cerebral-Cortex", **options)
        for side in ("Right", "Left")
    }
    assert list(sq.compare(fits).index) == ["Left", "Right"]
    assert set(fits["Left"].table["label"]) == {"Left-Cerebral-Cortex"}
