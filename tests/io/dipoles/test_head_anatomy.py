"""Head models, transforms and subjects, the template head, and priors over locations."""

import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation
from subjects import (
    HEAD_TO_MRI,
    SHIFT,
    THALAMUS,
    TRANS,
    bem_surfaces,
    cortical_forward,
    in_mri,
    make_subject,
    measured,
    prepared,
)

import seqmc as sq
from seqmc.io._dipoles import template

pytestmark = pytest.mark.usefixtures("quiet_mne")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make_subject(tmp_path_factory.mktemp("subjects"))


@pytest.fixture(scope="module")
def grid(folder):
    return prepared(trans=TRANS, subjects_dir=folder, spacing=0.012, picks="meg")


@pytest.fixture(scope="module")
def cortex(folder):
    return prepared(cortical_forward(folder), subjects_dir=folder)


@pytest.fixture(scope="module")
def bem():
    return mne.make_bem_solution(bem_surfaces(3), verbose="error")


def test_the_forward_is_made_in_the_bem_however_it_is_given(bem, tmp_path):
    grid = mne.setup_volume_source_space(bem=bem, pos=30.0)
    expected = mne.make_forward_solution(measured()[0].info, TRANS, grid, bem)
    mne.write_bem_solution(tmp_path / "a-bem-sol.fif", bem)
    mne.write_bem_surfaces(tmp_path / "a-bem.fif", bem_surfaces(3))
    mne.write_trans(tmp_path / "a-trans.fif", TRANS)
    for model, trans in (
        (bem, TRANS),
        (tmp_path / "a-bem-sol.fif", mne.transforms.invert_transform(TRANS)),
        (str(tmp_path / "a-bem.fif"), tmp_path / "a-trans.fif"),
    ):
        recording = prepared(bem=model, trans=trans, spacing=0.03)
        assert recording.anatomy.conductor == "bem"
        np.testing.assert_allclose(recording.positions, expected["source_rr"], atol=1e-7)
        ours, theirs = recording.forward["sol"]["data"], expected["sol"]["data"]
        assert (np.abs(ours - theirs).max(axis=1) < 1e-3 * np.abs(theirs).max(axis=1)).all()


@pytest.mark.parametrize("picks", ["meg", "eeg"])
@pytest.mark.parametrize("kind", ["sphere", "bem"])
def test_a_given_forward_shows_its_conductor(kind, picks):
    head = sq.SimulatedHead(["neuromag", "biosemi32"], spacing=0.04)
    info = measured()[0].pick(picks).info
    for channel in info["chs"] if picks == "eeg" else ():
        channel["loc"][3:6] = info["chs"][5]["loc"][:3] + 0.01  # a reference electrode
    model = mne.make_sphere_model(head.centre + 0.002, 0.09)
    if kind == "bem":
        surfaces = bem_surfaces(3 if picks == "eeg" else 1)
        for each in surfaces:
            each["rr"] *= [0.95, 1.1, 1]
        model = mne.make_bem_solution(surfaces)
    grid = mne.setup_volume_source_space(sphere=(0, 0, 0, 0.065), pos=25.0, exclude=10)
    forward = mne.make_forward_solution(info, TRANS, grid, model)
    assert prepared(forward).anatomy.conductor == kind


def test_one_layer_serves_meg_alone():
    options = {"bem": mne.make_bem_solution(bem_surfaces(1)), "trans": TRANS, "spacing": 0.03}
    with pytest.warns(sq.SamplingWarning, match="EEG is left out"):
        assert set(prepared(**options).info.get_channel_types()) == {"mag"}
    with pytest.raises(sq.DataError, match="three layers"):
        prepared(picks="eeg", **options)


def test_a_given_sphere_is_used():
    recording = prepared(bem=mne.make_sphere_model((0.005, 0, 0.05), None), picks="meg")
    radial = np.einsum("sa,sac->sc", recording.positions - [0.005, 0, 0.05], recording.leadfield)
    assert np.abs(radial).max() < 1e-6 * np.abs(recording.leadfield).max()


def test_mni_coordinates_are_those_of_mne(grid, cortex, folder):
    for recording in (grid, cortex):
        anatomy = recording.anatomy
        assert (anatomy.subject, anatomy.template) == ("made_up", False)
        expected = mne.head_to_mni(recording.positions, "made_up", TRANS, folder)
        found = 1e3 * apply_trans(anatomy.head_to_mni, recording.positions)
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_what_cannot_be_used_is_refused(bem, cortex, folder):
    own = {"trans": TRANS, "subjects_dir": folder}
    for options, message in (
        ({"bem": bem}, "needs a transform"),
        ({"bem": "none-bem.fif"}, "does not exist"),
        ({"bem": folder / "made_up/mri/T1.mgz"}, "is neither"),
        ({"bem": 3}, "make_bem_solution"),
        ({"bem": bem_surfaces(3)[:2]}, "inner skull"),
        ({"trans": np.eye(4)}, "read_trans"),
        ({"trans": mne.Transform("meg", "head")}, "join the head and the MRI"),
        ({"subject": "made_up", "subjects_dir": folder}, "Pass trans"),
        (own | {"subject": "madeup"}, "Did you mean 'made_up'"),
        (own | {"subjects_dir": folder / "none"}, "not a folder"),
        (own | {"trans": "fsaverage", "subject": "made_up"}, "template alone"),
        ({"forward": cortex.forward, "subject": "other"}, "made for the subject"),
        ({"forward": cortex.forward, "trans": "fsaverage"}, "another trans"),
    ):
        with pytest.raises(sq.DataError, match=message):
            prepared(**options)


def test_a_forward_comes_before_a_bem(bem, cortex):
    with pytest.warns(sq.SamplingWarning, match="bem is not used"):
        assert prepared(cortex.forward, bem=bem).anatomy.conductor == "sphere"


def test_a_subject_without_a_talairach_transform_gets_the_template_and_a_warning(folder, tmp_path):
    shutil.copytree(folder / "made_up", tmp_path / "made_up")
    (tmp_path / "made_up/mri/transforms/talairach.xfm").unlink()
    with pytest.warns(sq.SamplingWarning, match="talairach"):
        anatomy = prepared(trans=TRANS, subjects_dir=tmp_path, picks="meg").anatomy
    assert anatomy.template
    assert anatomy.labels


@pytest.mark.parametrize("size", [0.7, 0.9, 1.1])
def test_the_template_is_fitted_to_a_head_of_any_size(size):
    rng, truth = np.random.default_rng(0), np.eye(4)
    truth[:3, :3] = Rotation.from_rotvec([0.08, 0, 0.03]).as_matrix() * [1.03, 0.97, 1] / size
    to_head = np.linalg.inv(template.standard_transform() @ truth)
    scalp = template.surface("head")["rr"]
    scalp = rng.choice(scalp[scalp[:, 2] > -0.03], 150) + rng.normal(0, 0.001, (150, 3))
    lpa, nasion, rpa = (
        apply_trans(to_head, each["r"]) for each in mne.coreg.get_mni_fiducials("fsaverage")
    )
    info = mne.create_info(["Cz"], 100.0, "misc")
    info.set_montage(
        mne.channels.make_dig_montage(
            None, nasion, lpa, rpa, apply_trans(to_head, scalp), coord_frame="head"
        )
    )
    brain = 0.8 * template.surface("inner_skull-bem")["rr"]
    found = apply_trans(template.fit_template(info)[0] @ to_head, brain)
    assert np.linalg.norm(found - brain, axis=1).max() < 0.005


def test_points_that_are_no_head_get_no_mni_coordinates():
    info = mne.create_info(["Cz"], 100.0, "misc")
    points = np.random.default_rng(0).uniform(-0.3, 0.3, (100, 3))
    info.set_montage(mne.channels.make_dig_montage(hsp=points, coord_frame="head"))
    assert template.fit_template(info)[0] is None


def test_names_choose_the_sources_in_their_regions(grid):
    at = in_mri(grid.positions)
    radius, thalamic = np.linalg.norm(at, axis=1), np.linalg.norm(at - THALAMUS, axis=1)
    left = sq.location_weights(grid, "Left-Cerebral-Cortex") > 0
    assert left[(at[:, 0] < -4) & (radius > 50) & (radius < 66)].all()
    assert not left[(at[:, 0] > 4) | (radius < 36)].any()
    deep = sq.location_weights(grid, "left-thalamus-proper") > 0
    assert deep[thalamic < 12].all()
    assert not deep[thalamic > 24].any()
    both = sq.location_weights(grid, ["Left-Cerebral-Cortex", "Right-Cerebral-Cortex"])
    np.testing.assert_array_equal(sq.location_weights(grid, "Cerebral-Cortex"), both)
    assert (at[sq.location_weights(grid, "right") > 0, 0] > -4).all()


def test_labels_choose_their_vertices_or_the_grid_beside_them(grid, cortex, folder):
    labels = {
        each.name: each for each in mne.read_labels_from_annot("made_up", subjects_dir=folder)
    }
    at = in_mri(cortex.positions)
    upper = (at[:, 2] > 0.28) * 1.0
    for where in ("upper-lh", "ctx-lh-upper", labels["upper-lh"]):
        np.testing.assert_array_equal(sq.location_weights(cortex, where), upper * (at[:, 0] < 0))
    for where in ("upper", labels["upper-lh"] + labels["upper-rh"]):
        np.testing.assert_array_equal(sq.location_weights(cortex, where), upper)
    chosen = in_mri(grid.positions)[sq.location_weights(grid, labels["upper-rh"]) > 0]
    assert np.abs(np.linalg.norm(chosen - [33, 0, 0], axis=1) - 28).max() < 11
    assert chosen[:, 2].min() > -11


def test_a_source_estimate_is_matched_by_vertex(grid, cortex):
    estimate = mne.SourceEstimate(
        np.array([[1.0, -3], [4, 4]]), [np.array([7]), np.array([2])], 0, 1
    )
    weights = sq.location_weights(cortex, estimate)
    assert dict(zip(np.flatnonzero(weights), weights[weights > 0], strict=True)) == {7: 0.5, 164: 1}
    with pytest.raises(sq.DataError, match="not on this recording's sources"):
        sq.location_weights(grid, estimate)


def ball(centre, code):
    affine = np.diag([-3.0, 3, 3, 1])
    affine[:3, 3] = 90, -90, -90
    at = nib.affines.apply_affine(affine, np.moveaxis(np.indices((61,) * 3), 0, -1))
    image = nib.Nifti1Image(1.0 * (np.linalg.norm(at - centre, axis=-1) < 16), affine)
    image.set_sform(affine, code)
    return image


def test_a_map_is_placed_by_its_space(grid, folder, tmp_path):
    def centre(*where, **options):
        return np.average(grid.positions, 0, sq.location_weights(grid, *where, **options))

    place = np.array([0.04, 0.02, 0.06])
    mni = mne.head_to_mni(place[None], "made_up", TRANS, folder)[0]
    ball(in_mri(place) + SHIFT, "scanner").to_filename(tmp_path / "own.nii.gz")
    np.testing.assert_allclose(centre(str(tmp_path / "own.nii.gz")), place, atol=0.001)
    np.testing.assert_allclose(centre(ball(mni, "mni")), place, atol=0.003)
    np.testing.assert_allclose(centre(mni_mm=mni, radius_mm=25), place, atol=0.003)
    with pytest.warns(sq.SamplingWarning, match="taken to be in MNI"):
        np.testing.assert_allclose(centre(ball(mni, "aligned")), place, atol=0.003)
    unmarked = ball(in_mri(place) + SHIFT, "aligned")
    np.testing.assert_allclose(centre(unmarked, space="mri"), place, atol=0.001)
    aseg = nib.load(folder / "made_up/mri/aseg.mgz")
    mask = nib.Nifti1Image(1.0 * (aseg.get_fdata() == 10), aseg.affine)
    thalamus = apply_trans(np.linalg.inv(HEAD_TO_MRI), 1e-3 * THALAMUS)
    np.testing.assert_allclose(centre(mask), thalamus, atol=0.002)


def test_priors_that_say_nothing_are_refused(grid):
    negative = ball([0, 0, 0], "mni")
    negative.dataobj[0] = -1
    for where, message in (
        ("Left-Thalamus-Propr", "Did you mean 'Left-Thalamus-Proper'"),
        ([], "empty"),
        (["left", mne.Label([], hemi="lh", name="none")], "'none' covers none"),
        (mne.Label([1], hemi="lh"), "no positions"),
        (mne.Label([1], hemi="lh", subject="other"), "subject 'other'"),
        (ball([500, 0, 0], "mni"), "covers none"),
        (negative, "threshold"),
        ("none.nii", "No map or label can be read"),
        (3.0, "got float"),
    ):
        with pytest.raises(sq.DataError, match=message):
            sq.location_weights(grid, where)
    with pytest.raises(sq.DataError, match="Pass subject"):
        sq.location_weights(prepared(picks="meg"), "insula")


def test_the_sample_subject_and_its_template_are_placed_in_mni_space(data_dir):
    meg = data_dir / "meg"
    evoked = mne.read_evokeds(meg / "sample-ave.fif.gz", "Right Auditory")
    evoked.info["bads"] = ["MEG 2443"]
    data = evoked, None, mne.read_cov(meg / "sample-cov.fif")
    options = {"picks": "mag", "spacing": 0.04, "tmin": 0, "tmax": 0.02}
    own = sq.prepare_evoked(
        *data, trans=meg / "sample-trans.fif", subjects_dir=meg / "subjects", **options
    )
    auditory = np.array([[-0.06, 0.01, 0.06], [0.05, 0.015, 0.07]])
    expected = mne.head_to_mni(
        auditory, "sample", mne.read_trans(meg / "sample-trans.fif"), meg / "subjects"
    )
    np.testing.assert_allclose(
        1e3 * apply_trans(own.anatomy.head_to_mni, auditory), expected, atol=0.01
    )
    fitted = sq.prepare_evoked(*data, **options).anatomy
    assert "template" in fitted.description
    assert (
        np.linalg.norm(1e3 * apply_trans(fitted.head_to_mni, auditory) - expected, axis=1).max()
        < 20
    )
    assert not any("plot_alignment" in note for note in own.notes)
    with pytest.warns(sq.SamplingWarning, match="plot_alignment"):
        sq.prepare_evoked(
            *data, trans=mne.Transform("head", "mri"), subjects_dir=meg / "subjects", **options
        )
