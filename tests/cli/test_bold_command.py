from pathlib import Path

import nibabel
import numpy as np
import pytest

import seqmc as sq
from bold_runs import ACTIVE, AFFINE, KINDS, SHAPE, write_runs
from browser import check_report
from seqmc.cli import main
from seqmc.evaluation._bold import fit as fitting
from seqmc.evaluation._bold import report
from seqmc.inference._bold import scoring

BOLD = ["run0_bold.nii.gz", "run1_bold.nii.gz"]
EVENTS = ["--events", "run0_events.tsv", "run1_events.tsv"]
COMMAND = ["bold", *BOLD, *EVENTS, "--mask", "mask.nii.gz", "--out", "out"]


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    write_runs(tmp_path, late=4.0, weights=(3.0, 0.0))
    monkeypatch.setattr(scoring, "_SIZE", 4096)
    monkeypatch.chdir(tmp_path)


def test_writes_maps_after_a_stop_and_overwrites_only_when_asked(tmp_path, monkeypatch, capfd):
    command, before = [*COMMAND, "--shift", "-4", "--per-type"], set(tmp_path.iterdir())

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(report, "bold_report", stop)
        assert main(command) == 130
    assert [path.name for path in Path("out").iterdir()] == [".seqmc-blocks"]
    monkeypatch.setattr(fitting, "_score_block", stop)
    assert main(command) == 0
    assert capfd.readouterr().out.startswith("3 of 57 voxels")
    assert set(tmp_path.iterdir()) - before == {tmp_path / "out"}
    assert all(path.is_file() for path in Path("out").iterdir())

    image = nibabel.load("out/log_bayes_factor.nii.gz")
    np.testing.assert_array_equal(image.affine, AFFINE)
    assert [tuple(place) for place in np.argwhere(image.get_fdata() > 3)] == ACTIVE
    assert nibabel.load("out/tau_0_sd.nii.gz").shape == SHAPE
    assert nibabel.load("out/fitted_mask.nii.gz").get_fdata().sum() == 57
    mean, sd = (
        nibabel.load(f"out/epsilon_{k}.nii.gz").get_fdata()[ACTIVE[0]] for k in ("mean", "sd")
    )
    assert mean[0] > 0.1
    assert abs(mean[1]) < 4 * sd[1]
    maps = sq.BoldMaps(sq.load("out/result.nc"))
    assert (maps.shift, list(maps.experiment.trial_types)) == (-4, KINDS)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert all(text in page for text in ("&lt;b&gt;", "nilearn", "trade off", *maps.left_out))

    assert main(command) == 2
    assert "--overwrite" in capfd.readouterr().err
    check_report(Path("out/report.html"), "3 of 57 voxels", *KINDS)


def test_the_draft_leaves_no_earlier_bayes_factor(tmp_path):
    # The draft pools the types and follows the latest trials, so all of them must respond.
    write_runs(tmp_path, late=4.0)
    inside = np.zeros(SHAPE, np.uint8)
    inside[:2, 1, 2] = 1
    nibabel.Nifti1Image(inside, AFFINE).to_filename("mask.nii.gz")
    Path("out").mkdir()
    Path("out/log_bayes_factor.nii.gz").write_text("from an earlier run")
    assert main([*COMMAND, "--draft", "--shift", "estimate", "--seed", "1", "--overwrite"]) == 0
    assert not Path("out/log_bayes_factor.nii.gz").exists()
    assert nibabel.load("out/epsilon_mean.nii.gz").get_fdata()[ACTIVE[0]] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*BOLD, *EVENTS, "--shift", "soon"], "seconds or 'estimate'"),
        ([*BOLD, *EVENTS, "--shift", "nan"], "seconds or 'estimate'"),
        ([*BOLD, *EVENTS, "--tr", "0"], "0"),
        ([*BOLD, *EVENTS, "--smooth", "-1"], "smoothing"),
        ([BOLD[0], *EVENTS], "event"),
        (["mask.nii.gz", *EVENTS[:2]], "4-D"),
        (["absent.nii.gz", *EVENTS[:2]], "absent.nii.gz"),
    ],
)
def test_bad_input_is_one_line(arguments, message, capfd):
    assert main(["bold", *arguments, "--out", "out"]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line
    assert not list(Path("out").glob("*"))
