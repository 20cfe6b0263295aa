"""Which volumes and voxels of a run are kept, and when the volumes were taken."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from seqmc import DataError, SamplingWarning
from seqmc.io._bold import images
from seqmc.io._bold.nifti import read_runs

pytestmark = pytest.mark.filterwarnings("error::seqmc.SamplingWarning")

TIMES = 2.0 * np.arange(100)
BLOCKS = pd.DataFrame({"onset": np.arange(0, 190, 40.0), "duration": 20.0})
NAME = "sub-1_ses-a_task-x_run-1_bold"


def recording(events=BLOCKS, percent=1.0, seed=0):
    """Return a run in which every voxel responds, the hardest case for a mean signal."""
    lags = TIMES[:, None] - events["onset"].to_numpy()
    response = stats.gamma.cdf(lags, 4) - stats.gamma.cdf(lags - events["duration"].to_numpy(), 4)
    noise = np.random.default_rng(seed).normal(0, 5, (5, 4, 2, len(TIMES)))
    return 1000 + 10 * percent * response.sum(axis=1) + noise


def image(data):
    return nib.Nifti1Image(data.astype(np.float32), np.eye(4))


def scaled(data, factors):
    return data * np.append(factors, np.ones(data.shape[3] - len(factors)))


@pytest.mark.parametrize(
    "factors", [[1.15, 1.05, 1.02], [1.04], [1.1] * 5, [2, 1.5, 1.2, 1.08, 1.03], [0.8]]
)
@pytest.mark.parametrize("percent", [0, 3, -3])
def test_unsteady_volumes_leave_only_their_own_run(factors, percent, monkeypatch):
    monkeypatch.setattr(images, "BLOCK", 40 * 7)
    clean, count = recording(percent=percent), len(factors)
    clean[0, 0, 0, 50] = np.nan
    with pytest.warns(SamplingWarning, match=rf"bold\[1\]: the first {count} volume") as caught:
        runs = read_runs([image(clean), image(scaled(clean, factors))], [BLOCKS] * 2, tr=2)
    assert [str(each.message) in runs.notes for each in caught] == [True]
    assert_array_equal(runs.experiment.times, np.append(TIMES, TIMES[count:]))
    by_hand = read_runs([image(clean), image(clean[..., count:])], [BLOCKS] * 2, tr=2)
    assert_array_equal(runs.series, by_hand.series)
    assert_allclose(runs.mean_image.get_fdata(), by_hand.mean_image.get_fdata())


@pytest.mark.parametrize("percent", [1, -1, 6, -6])
@pytest.mark.parametrize("onsets", [[0], [-10], [-19], [0, 40, 80, 120], [-16, 60, 150]])
def test_a_response_at_the_first_volume_is_kept(onsets, percent):
    events = pd.DataFrame({"onset": onsets, "duration": 20.0})
    assert read_runs(image(recording(events, percent)), events, tr=2).experiment.volumes == (100,)


@pytest.mark.parametrize("tr", [0.5, 1, 3])
def test_fast_blocks_from_the_first_volume_do_not_hide_a_bright_start(tr):
    events = pd.DataFrame({"onset": np.arange(0, 95 * tr, 20.0), "duration": 10.0})
    for seed in range(5):
        run = image(scaled(recording(percent=0, seed=seed)[:2, :2], [1.15, 1.05, 1.02]))
        with pytest.warns(SamplingWarning, match="first 3 volume"):
            read_runs(run, events, tr=tr)


def test_drift_and_noise_are_kept():
    rng, one = np.random.default_rng(1), np.zeros((5, 4, 2))
    one[0, 0, 0] = 1
    for drift in [-TIMES / 20, 3 * np.exp(-TIMES / 60), *rng.normal(size=(20, 100)).cumsum(axis=1)]:
        run = image(recording(seed=rng.integers(1000)) + 10 * drift)
        for mask in (None, image(one)):
            assert read_runs(run, BLOCKS, mask=mask, tr=2).experiment.volumes == (100,)


def test_real_runs_lose_only_volumes_that_were_made_bright(data_dir):
    bold, events = (sorted((data_dir / "fmri").glob(f"*_{x}.*")) for x in ("bold", "events"))
    for mask in (None, data_dir / "fmri" / "mask.nii.gz"):
        assert read_runs(bold, events, mask=mask).experiment.volumes == (121,) * 6
    bright = [image(scaled(nib.load(path).get_fdata(), [1.15, 1.05, 1.02])) for path in bold]
    with pytest.warns(SamplingWarning, match="steady state"):
        assert read_runs(bright, events, tr=2.5).experiment.starts == (7.5,) * 6


def test_default_mask_is_what_is_bright_in_the_steady_part_of_every_run():
    first, second = recording(), recording(seed=1)
    first[0] /= 200
    second[-1] /= 12
    second[..., 0] *= 1.2
    second[-1, ..., 0] = 4000
    for order in (1, -1):
        with pytest.warns(SamplingWarning, match="first 1 volume"):
            runs = read_runs([image(first), image(second)][::order], [BLOCKS] * 2, tr=2)
        assert_array_equal(runs.voxels, np.arange(8, 32))
        assert "Another 16 " in " ".join(runs.notes)
    first[:3], second[3:] = 1, 1
    with pytest.raises(DataError, match="No voxel is bright in all"):
        read_runs([image(first[..., 1:]), image(second[..., 1:])], [BLOCKS] * 2, tr=2)


@pytest.fixture
def path(tmp_path):
    folder = tmp_path / "sub-1" / "ses-a" / "func"
    folder.mkdir(parents=True)
    image(recording()).to_filename(folder / f"{NAME}.nii")
    return folder / f"{NAME}.nii"


def read(path, tr=None, **fields):
    path.with_suffix(".json").write_text(json.dumps(fields))
    return read_runs(path, BLOCKS, tr=tr)


@pytest.mark.parametrize("described", [True, False])
def test_start_time_is_inherited_at_every_level(tmp_path, path, described):
    if described:
        (tmp_path / "dataset_description.json").write_text("{}")
    for name, stated, expected in [
        ("task-y_bold", 1.9, 0),
        ("bold", 0.1, 0.1),
        ("task-x_bold", 0.2, 0.2),
        ("sub-1/sub-1_bold", 0.3, 0.3),
        ("sub-1/sub-1_task-x_run-2_bold", 1.9, 0.3),
        ("sub-1/ses-a/sub-1_ses-a_run-1_bold", 0.4, 0.4),
        ("sub-1/ses-a/func/sub-1_task-x_bold", 0, 0),
    ]:
        (tmp_path / f"{name}.json").write_text(json.dumps({"StartTime": stated}))
        for runs in (read(path, RepetitionTime=2), read(path, tr=2)):
            assert_allclose(runs.experiment.times, expected + TIMES)
            assert any("StartTime" in note for note in runs.notes) == bool(expected)
    path.with_name("sub-1_run-1_bold.json").write_text('{"StartTime": 1}')
    with pytest.raises(DataError, match=r"both apply.*StartTime"):
        read(path, RepetitionTime=2)


def test_a_shift_adds_to_the_start_time_unless_it_repeats_it(path):
    runs = read(path, RepetitionTime=2, StartTime=0.97)
    assert [runs.net_shift(shift, []) for shift in (0, 0.97, -3)] == [0, 0.97, -3]
    with pytest.warns(SamplingWarning, match="not applied again"):
        assert runs.net_shift(-0.97, []) == 0
    both = read_runs([path, image(recording())], [BLOCKS] * 2, tr=2)
    assert (both.experiment.starts, both.net_shift(-0.97, [])) == ((0.97, 0), -0.97)


def test_evenly_spaced_volume_timing(tmp_path, path):
    (tmp_path / "task-x_bold.json").write_text('{"RepetitionTime": 3}')
    assert_array_equal(read(path, VolumeTiming=TIMES.tolist()).experiment.times, TIMES)
    rounded = np.round(1.9876 * np.arange(100), 2).tolist()
    assert read(path, VolumeTiming=rounded).experiment.tr == pytest.approx(1.9876, abs=1e-4)
    with pytest.warns(SamplingWarning, match="begins at 4 s"):
        late = read(path, VolumeTiming=(4 + TIMES).tolist(), StartTime=0.5)
    assert_array_equal(late.experiment.times, 4.5 + TIMES)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"VolumeTiming": (TIMES + (TIMES > 50)).tolist()}, "gaps from 2 to 3 s"),
        ({"VolumeTiming": [0, 2, 4]}, "3 times, but .* 100 volumes"),
        ({"VolumeTiming": 2}, "not a list"),
        ({"VolumeTiming": (1000 * TIMES).tolist()}, "milliseconds"),
        ({"VolumeTiming": TIMES.tolist(), "RepetitionTime": 1}, "Remove the wrong one"),
        ({"RepetitionTime": 2, "StartTime": "1 s"}, "StartTime of '1 s'"),
        ({"RepetitionTime": 2, "StartTime": 1000}, "number of seconds"),
    ],
)
def test_bad_timing_in_a_sidecar(path, fields, cause):
    with pytest.raises(DataError, match=cause):
        read(path, **fields)
