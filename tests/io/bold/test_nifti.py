"""NIfTI runs become percent signal change, and maps go back on their grid."""

import json
import sys
import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seqmc import DataError, SamplingWarning
from seqmc.io._bold import images, nifti
from seqmc.io._bold.nifti import read_runs

AFFINE = np.array([[-2.0, 0, 0, 10], [0, 3, 0, -20], [0, 0, 4, 5], [0, 0, 0, 1]])
EVENTS = pd.DataFrame({"onset": [2.0], "duration": [4.0]})
GRID = (5, 4, 3)


def noise(shape=(*GRID, 20), seed=0):
    return np.random.default_rng(seed).normal(1000, 10, shape).astype(np.float32)


def image(data=None, step=2.0, unit="sec", affine=AFFINE):
    made = nib.Nifti1Image(noise() if data is None else data, affine)
    made.header["pixdim"][4] = step
    made.header.set_xyzt_units("mm", unit)
    return made


def saved(made, path, **sidecar):
    made.to_filename(path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def percent(data):
    rows = data.reshape(-1, data.shape[-1]).astype(float)
    return 100 * (rows / rows.mean(axis=1, keepdims=True) - 1)


def test_scaled_runs_of_different_lengths(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "BLOCK", 7 * 60)
    first, second = noise(), 3 * noise((*GRID, 31), seed=1)
    scaled = image(first)
    scaled.set_data_dtype(np.int16)
    path = saved(scaled, tmp_path / "a.nii.gz")
    assert nib.load(path).dataobj.inter > 900
    runs = read_runs([path, image(second)], [EVENTS, EVENTS])
    assert (runs.experiment.volumes, runs.series.dtype, runs.left_out) == ((20, 31), "float32", {})
    assert_allclose(runs.series, np.hstack([percent(first), percent(second)]), atol=2e-4)
    mean = np.concatenate([first, second], axis=3).mean(axis=3)
    assert_allclose(runs.mean_image.get_fdata(), mean, rtol=1e-5)


@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 2), (0, 0)])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_maps_keep_the_geometry_and_nothing_else(tmp_path, codes, kind):
    source = kind(noise(), AFFINE)
    source.set_qform(AFFINE + np.eye(4, k=3), codes[0])
    source.set_sform(AFFINE, codes[1])
    source.set_data_dtype(np.int16)
    source.header.set_xyzt_units("micron", "sec")
    source.header["cal_max"] = 2000
    source = nib.load(saved(source, tmp_path / "in.nii"))
    runs = read_runs(source, EVENTS)
    values = np.linspace(-1, 1, 120, dtype=np.float32).reshape(60, 2)
    for each in (values, values[:, 0]):
        out = nib.load(saved(runs.image(each), tmp_path / "out.nii.gz"))
        assert_array_equal(out.get_fdata().reshape(each.shape), each)
        assert_allclose(out.affine, source.affine)
        assert (out.header["qform_code"], out.header["sform_code"]) == codes
        assert out.header.get_xyzt_units()[0] == "micron"
        assert (out.get_data_dtype(), out.dataobj.slope, out.header["cal_max"]) == ("f4", 1, 0)
    with pytest.raises(DataError, match="60 voxels"):
        runs.image([1.0])


@pytest.mark.parametrize(
    ("step", "unit", "sidecar", "expected"),
    [
        (0.72, "sec", None, 0.72),
        (1500, "msec", None, 1.5),
        (1.5, "unknown", None, 1.5),
        (0, "sec", 1.5, 1.5),
        (1500, "sec", 1.5, 1.5),
        (1, "unknown", 1.5, 1.5),
        (1.5001, "sec", 1.5, 1.5),
        (0, "sec", None, r"header of .*a\.nii is 0 s"),
        (1, "unknown", None, r"a\.nii has no TR"),
        (2000, "sec", None, r"a\.nii .*milliseconds"),
        (2, "sec", 2000, r"a\.json .*milliseconds"),
        (2, "sec", "2 s", r"a\.json .*not a number"),
        (2, "sec", 3, r"3 s in the sidecar .*a\.json but 2 s in the header"),
    ],
)
def test_tr_from_files(tmp_path, step, unit, sidecar, expected):
    fields = {"RepetitionTime": sidecar} if sidecar else {}
    path = saved(image(step=step, unit=unit), tmp_path / "a.nii", **fields)
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            read_runs(path, EVENTS)
    else:
        assert read_runs(path, EVENTS).experiment.tr == expected


def test_given_tr_overrides_files_with_a_warning(tmp_path):
    path = saved(image(), tmp_path / "a.nii", RepetitionTime=3)
    with pytest.warns(SamplingWarning, match="overrides 3 s in the sidecar .* 2 s in the header"):
        assert read_runs(path, EVENTS, tr=1.5).experiment.tr == 1.5
    with pytest.raises(DataError, match="milliseconds"):
        read_runs(path, EVENTS, tr=2000)
    for text, cause in [("{", "cannot be read"), ('{"VolumeTiming": [0, 1, 5]}', "evenly")]:
        (tmp_path / "a.json").write_text(text)
        with pytest.raises(DataError, match=rf"a\.json.*{cause}"):
            read_runs(path, EVENTS)
        with pytest.warns(SamplingWarning, match=cause):
            assert read_runs(path, EVENTS, tr=2).experiment.tr == 2


def test_sidecars_are_inherited(tmp_path):
    folder = tmp_path / "sub-1" / "func"
    folder.mkdir(parents=True)
    path = saved(image(step=0), folder / "sub-1_task-a_run-1_bold.nii.gz", EchoTime=0.03)
    (tmp_path / "dataset_description.json").write_text("{}")
    for sidecar, stated, expected in [
        (tmp_path / "task-a_bold.json", 1, 1),
        (folder / "task-b_bold.json", 2, 1),
        (folder / "task-a_bold.json", 3, 3),
        (folder / "sub-1_task-a_bold.json", 4, 4),
    ]:
        sidecar.write_text(json.dumps({"RepetitionTime": stated}), encoding="utf-8-sig")
        assert read_runs(path, EVENTS).experiment.tr == expected


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (image(noise(GRID)), "3-D image"),
        (image(noise((*GRID, 1))), "single volume"),
        (image(noise((5, 4, 2, 20))), "another grid.*shape"),
        (image(affine=AFFINE + np.eye(4, k=3)), "another grid.*affine"),
        (image(step=3), "Fit them separately"),
        (image(noise() - noise().mean(axis=3, keepdims=True)), "demeaned"),
        (image(np.zeros((*GRID, 20))), "no usable voxel.*60 constant"),
        (image(noise().astype(np.complex64)), "not real"),
        (noise(), "must be a NIfTI image"),
    ],
)
def test_bad_runs(second, cause):
    with pytest.raises(DataError, match=rf"bold\[1\].*{cause}"):
        read_runs([image(), second], [EVENTS, EVENTS])


def test_z_scores_are_refused_without_a_mask():
    data = noise() - noise().mean(axis=3, keepdims=True)
    with pytest.raises(DataError, match="z-scored"):
        read_runs(image(data / data.std(axis=3, keepdims=True)), EVENTS)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_damaged_files(tmp_path, name):
    with pytest.raises(DataError, match=f"{name}: there is no such file"):
        read_runs(tmp_path / name, EVENTS)
    whole = saved(image(), tmp_path / name).read_bytes()
    for content, cause in [(whole[:-6], "truncated"), (b"text", "not a NIfTI"), (b"", "not a")]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(DataError, match=f"{name} is {cause}"):
            read_runs(tmp_path / name, EVENTS)


def test_pairing_of_runs_and_events(tmp_path):
    path, events = saved(image(), tmp_path / "run-01_bold.nii"), tmp_path / "run-2_events.tsv"
    EVENTS.to_csv(events, sep="\t", index=False)
    with pytest.raises(DataError, match=r"1 run.* but 2 events.*run-2_events"):
        read_runs(path, [events, events])
    with pytest.warns(SamplingWarning, match="run number differs"):
        read_runs(path, events)
    with pytest.warns(SamplingWarning, match="more than once"):
        read_runs([path, path], [EVENTS, EVENTS])


def test_masks():
    inside = np.zeros(GRID)
    inside[:2, 1:, 0] = 1
    expected = np.flatnonzero(inside)
    for same in (inside, inside[..., None], np.where(inside, 7, np.nan)):
        assert_array_equal(read_runs(image(), EVENTS, mask=image(same)).voxels, expected)
    finer = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    for other in (
        nib.as_closest_canonical(image(inside)),
        image(np.kron(inside, np.ones((3, 3, 3))), affine=finer),
        image(inside).slicer[:3, 1:, :1],
        image(inside[:, :, :1], affine=AFFINE @ nib.affines.from_matvec(np.eye(3), [0.2] * 3)),
    ):
        with pytest.warns(SamplingWarning, match="another grid.*resampled to 6"):
            assert_array_equal(read_runs(image(), EVENTS, mask=other).voxels, expected)
    for bad, cause in [
        (image(0 * inside), "empty"),
        (image(), "single 3-D volume"),
        (image(inside, affine=AFFINE + 500 * np.eye(4, k=3)), "do not overlap"),
    ]:
        with pytest.raises(DataError, match=cause):
            read_runs(image(), EVENTS, mask=bad)


def test_automatic_mask_on_one_slice_counts_bad_voxels(monkeypatch):
    monkeypatch.setattr(nifti, "BLOCK", 100)
    data, inside = noise((9, 9, 1, 20)), np.zeros((9, 9, 1), dtype=bool)
    inside[1:8, 1:8] = True
    data[~inside] /= 50
    data[2, 2], data[2, 4, 0, 3], data[3, 3], data[4, 4], data[5, 5, 0, 7] = (
        np.nan,
        np.inf,
        0,
        900,
        -1,
    )
    inside[[2, 2, 3, 4, 5], [2, 4, 3, 4, 5]] = False
    runs = read_runs(image(data), EVENTS)
    assert runs.left_out == {"NaN or infinite": 2, "constant": 2, "not positive": 1}
    assert_array_equal(runs.voxels, np.flatnonzero(inside))
    assert_allclose(runs.series, percent(data[inside]), atol=1e-5)
    assert_array_equal(np.isfinite(runs.image(runs.series[:, 0]).get_fdata()), inside)


def test_smoothing_is_a_weighted_mean_of_usable_voxels():
    data = noise()
    data[2, 2, 1, 5] = np.nan
    runs = read_runs(image(data), EVENTS, smoothing=6)
    places = nib.affines.apply_affine(AFFINE, np.transpose(np.unravel_index(runs.voxels, GRID)))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    weights = 0.5 ** ((distances / 3) ** 2)
    assert runs.left_out == {"NaN or infinite": 1}
    assert_allclose(runs.series, percent(weights @ data.reshape(60, -1)[runs.voxels]), atol=1e-4)
    with pytest.raises(DataError, match="FWHM"):
        read_runs(image(), EVENTS, smoothing=-1)


def test_memory_stays_near_the_masked_series(tmp_path, monkeypatch):
    for module in (nifti, images):
        monkeypatch.setattr(module, "BLOCK", 16_000)
    data = noise((20, 20, 20, 300))
    data[10:], data[3, 3, 3] = 0, np.nan
    path = saved(image(data), tmp_path / "a.nii")
    tracemalloc.start()
    try:
        runs = read_runs(path, EVENTS, smoothing=4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * runs.series.nbytes


def test_missing_packages_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    with pytest.raises(ImportError, match=r"needs nilearn.*seqmc\[fmri\]"):
        read_runs("a.nii", EVENTS)


def test_real_runs_agree_with_nilearn(data_dir):
    from nilearn.masking import apply_mask

    folder = data_dir / "fmri"
    bold, events = sorted(folder.glob("*_bold.nii.gz")), sorted(folder.glob("*_events.tsv"))
    runs = read_runs(bold, events, mask=folder / "mask.nii.gz")
    assert (runs.experiment.tr, len(runs.experiment.events)) == (2.5, 48)
    expected = [percent(apply_mask(path, folder / "mask.nii.gz").T) for path in bold]
    assert_allclose(runs.series, np.hstack(expected), atol=1e-4)
    assert np.isin(runs.voxels, read_runs(bold, events).voxels).mean() > 0.9


def test_runs_larger_than_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("seqmc._memory._SMALL", 0)
    monkeypatch.setattr("seqmc._memory.available", lambda: 4000)
    with pytest.raises(DataError, match=r"no room for 60 voxels of 20 volumes.*smaller mask"):
        read_runs(image(), EVENTS)
