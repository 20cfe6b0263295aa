import shutil
import warnings

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqmc as sq
from bold_runs import ACTIVE, AFFINE, CONSTANT, MISSING, OUTSIDE, SHAPE, write_runs
from seqmc.evaluation._bold import fit as fitting
from seqmc.evaluation._bold import glm, remarks
from seqmc.evaluation._bold.report import bold_report
from seqmc.evaluation._bold.slices import Slices
from seqmc.inference._bold import scoring


def fit(runs, **options):
    bold, events, mask = runs
    defaults = {"mask": mask, "cores": 1, "random_seed": 1, "progressbar": False}
    return sq.fit_bold(bold, events, **defaults | options)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return write_runs(tmp_path_factory.mktemp("runs"))


@pytest.fixture(scope="module")
def maps(runs):
    return fit(runs)


@pytest.fixture
def small_bank(monkeypatch):
    monkeypatch.setattr(scoring, "_SIZE", 4096)


def test_maps_lie_on_the_grid_of_the_input(maps):
    image = maps.images["log_bayes_factor"]
    assert [tuple(place) for place in np.argwhere(image.get_fdata() > 3)] == ACTIVE
    assert list(maps.table.query("active").index) == ACTIVE
    np.testing.assert_array_equal(image.affine, AFFINE)
    assert image.header.get_sform(coded=True)[1] == 4
    assert sum(maps.left_out.values()) == 2
    fitted = maps.mask.get_fdata() > 0
    assert {tuple(place) for place in np.argwhere(~fitted)} == {CONSTANT, MISSING, OUTSIDE}
    for name, image in maps.images.items():
        assert image.shape == SHAPE
        assert not image.get_fdata()[~fitted].any()
        np.testing.assert_allclose(image.get_fdata()[fitted], maps.table[name], rtol=1e-6)
    with pytest.raises(KeyError, match="Did you mean 'tau_0_mean'"):
        maps.images["tau0_mean"]


def test_says_what_the_data_did_not_inform(maps):
    assert "epsilon" not in maps.uninformed
    assert "E0" in maps.uninformed
    assert any("trade off" in note for note in maps.notes)
    assert maps.warnings == ()


def test_saved_maps_come_back(maps, tmp_path):
    sq.save(maps, tmp_path / "maps.nc")
    again = sq.BoldMaps(sq.load(tmp_path / "maps.nc"))
    pd.testing.assert_frame_equal(again.table, maps.table)
    pd.testing.assert_frame_equal(again.information, maps.information)
    pd.testing.assert_frame_equal(again.experiment.events, maps.experiment.events)
    assert (again.notes, again.left_out, repr(again)) == (maps.notes, maps.left_out, repr(maps))
    assert again.images["ess"].to_bytes() == maps.images["ess"].to_bytes()
    np.testing.assert_array_equal(again.series(ACTIVE[0]), maps.series(ACTIVE[0]))
    with pytest.raises(sq.DataError, match="holds none"):
        sq.BoldMaps(tmp_path / "maps.nc")


def test_one_voxels_fit_agrees_with_the_map(maps):
    result, row = maps.fit_voxel(ACTIVE[2], progressbar=False), maps.table.loc[ACTIVE[2]]
    estimate = sq.compare({"a": result, "b": result}).iloc[0]
    error = np.hypot(estimate["mcse"], row["mcse"])
    assert estimate["log_evidence"] == pytest.approx(row["log_evidence_balloon"], abs=4 * error)
    for voxel, message in [(CONSTANT, "left out"), ((-1, 0, 0), "within"), (7, "three indices")]:
        with pytest.raises(sq.DataError, match=message):
            maps.fit_voxel(voxel)


def test_low_ess_is_a_warning(maps, monkeypatch):
    monkeypatch.setattr(remarks, "LEAST_ESS", np.sort(maps.table["ess"])[2])
    assert remarks.about(maps, None)[1][0].startswith("2 of 57 voxels")


def test_slices_are_shown_upright(maps):
    slices = Slices(maps, 0)
    picture = slices._cut(slices._upright(maps.images["log_bayes_factor"].get_fdata()), 0)
    # Voxel i = 3 of 5 is second from the left, because i runs leftwards.
    assert np.argwhere(picture > 3).tolist() == [[2, 1]]
    assert slices._aspect == pytest.approx(2.5 / 3)


@pytest.mark.usefixtures("small_bank")
def test_late_onsets_are_noticed_and_corrected(tmp_path):
    # The balloon's typical response lags by about 3 s.
    late = write_runs(tmp_path, late=6.0, lag=3.0)
    with pytest.warns(sq.SamplingWarning, match=r"prefer a shift of -[56]\.\d s to the -2 s"):
        fit(late, shift=-2)
    estimated = fit(late, shift="estimate")
    assert estimated.shift == pytest.approx(-6, abs=0.5)
    assert estimated.model._options["shift"] == estimated.shift
    assert list(estimated.table.query("active").index) == ACTIVE


@pytest.mark.usefixtures("small_bank")
def test_bright_first_volumes_and_a_start_time_reach_everything(tmp_path, maps):
    bold, events, mask = write_runs(tmp_path, late=1.0)
    for path in bold:
        path.with_suffix("").with_suffix(".json").write_text('{"StartTime": 1}')
    image = nibabel.load(bold[1])
    data = image.get_fdata(dtype=np.float32)
    data[..., :3] *= [1.15, 1.05, 1.02]
    nibabel.Nifti1Image(data, AFFINE, image.header).to_filename(bold[1])
    with pytest.warns(sq.SamplingWarning, match="run1_bold.nii.gz: the first 3 volume"):
        sq.save(fit((bold, events, mask)), tmp_path / "maps.nc")
    found = sq.BoldMaps(sq.load(tmp_path / "maps.nc"))
    assert (found.experiment.starts, found.experiment.volumes) == ((1, 7), (80, 77))
    assert list(found.table.query("active").index) == ACTIVE
    own, clean = found.table.loc[ACTIVE], maps.table.loc[ACTIVE]
    assert (abs(own["tau_0_mean"] - clean["tau_0_mean"]) < clean["tau_0_sd"]).all()
    evidence = found.fit_voxel(ACTIVE[0], chains=1, progressbar=False).sample_stats
    assert evidence["log_marginal_likelihood"].item() == pytest.approx(
        own["log_evidence_balloon"].iloc[0], abs=1
    )
    with pytest.warns(sq.SamplingWarning, match="steady state"):
        z = sq.baselines.GLM().fit(bold, events, mask=mask).get_fdata()[tuple(np.transpose(ACTIVE))]
    np.testing.assert_allclose(
        z, glm.z_scores(maps.experiment, maps._series, 0)[maps._active], rtol=0.1
    )
    bold_report(found, "title").write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("steady state", "StartTime of 1 s", "begin at 1, 7 s"))


@pytest.mark.usefixtures("small_bank")
def test_a_stopped_job_resumes_with_its_seed(runs, tmp_path, monkeypatch):
    score, calls = fitting._score_block, []

    def stops_once(shared, block):
        calls.append(block)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return score(shared, block)

    monkeypatch.setattr(fitting, "BLOCK", 16)
    monkeypatch.setattr(fitting, "_score_block", stops_once)
    with pytest.raises(KeyboardInterrupt):
        fit(runs, checkpoint=tmp_path, random_seed=None)
    resumed = fit(runs, checkpoint=tmp_path, random_seed=None)
    assert len(calls) == 3 + 2
    pd.testing.assert_frame_equal(resumed.table, fit(runs, random_seed=resumed.random_seed).table)
    for change in [{"spread": 1.5}, {"smoothing": 4}, {"random_seed": 2}]:
        folder, before = shutil.copytree(tmp_path, tmp_path.with_name(str(len(calls)))), len(calls)
        fit(runs, checkpoint=folder, **{"random_seed": resumed.random_seed} | change)
        assert len(calls) == before + 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "draft"}, sq.ModelError, "sq.DraftFilter"),
        ({"shift": "auto"}, sq.ModelError, "seconds or 'estimate'"),
        ({"shift": -5000}, sq.DataError, "out of its run"),
        ({"eficacy": "pooled"}, TypeError, "Did you mean 'efficacy'"),
        ({"smothing": 4}, TypeError, "Did you mean 'smoothing'"),
        ({"noise": "cauchy"}, sq.ModelError, "noise"),
    ],
)
def test_bad_options(runs, options, error, message):
    with pytest.raises(error, match=message):
        fit(runs, **options)


def test_real_map_separates_the_glms_voxels(data_dir):
    from nilearn.glm.first_level import FirstLevelModel

    folder = data_dir / "fmri"
    bold, events = (sorted(folder.glob(f"run-*_{end}")) for end in ("bold.nii.gz", "events.tsv"))
    maps = fit((bold, events, folder / "mask.nii.gz"), shift=-5)
    tables = [pd.read_csv(path, sep="\t").assign(trial_type="all") for path in events]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = FirstLevelModel(t_r=2.5, mask_img=maps.mask).fit(
            bold, [table.assign(onset=table["onset"] - 5) for table in tables]
        )
        z = reference.compute_contrast("all").get_fdata()[maps.mask.get_fdata() > 0]
    # The report's GLM is this one. Rounding can put a voxel in the next bin of AR coefficients.
    np.testing.assert_allclose(glm.z_scores(maps.experiment, maps._series, -5), z, atol=0.1)
    factor, strong = maps.table["log_bayes_factor"].to_numpy(), z > 5
    assert strong.sum() > 150
    pairs = strong.sum() * (~strong).sum()
    assert stats.mannwhitneyu(factor[strong], factor[~strong]).statistic / pairs >= 0.95
