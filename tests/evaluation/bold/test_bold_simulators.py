"""Simulated voxels and volumes have the noise and the truth that they claim."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import seqmc as sq
from seqmc.io._bold.nifti import read_runs

SMALL = {"volumes": (80, 60), "substep": 0.5, "random_seed": 1}


def noise_of(volume, run=0):
    """Return (voxels, time): what a run holds besides the responses, in percent."""
    responses = volume.responses[:, volume.experiment.run == run]
    percent = 100 * (volume.bold[run].get_fdata() / 1000 - 1)
    return (percent - responses[np.asarray(volume.regions.dataobj)]).reshape(-1, percent.shape[-1])


@pytest.fixture(scope="module")
def volume():
    return sq.simulate_volume(snr=4, **SMALL)


def test_a_voxel_follows_the_declared_model():
    voxel = sq.simulate_voxel("block", {"epsilon": 0.3, "tau_s": 2.0}, noise_sd=0, **SMALL)
    p = voxel.params
    params = {name: p[name] for name in ("epsilon", "tau_0", "alpha", "E0", "V0")}
    params |= {"decay": 0.5, "feedback": 1 / p["tau_f"], "scale": 1}
    model = sq.models.balloon(voxel.experiment, noise="gaussian", substep=0.5)
    np.testing.assert_allclose(voxel.response, sq.simulate(model, 140, params=params)["bold"])
    np.testing.assert_allclose(voxel.raw, 1000 + 10 * voxel.response)
    np.testing.assert_allclose(
        voxel.series[80:], 100 * (voxel.raw[80:] / voxel.raw[80:].mean() - 1)
    )


def test_snr_is_a_ratio_of_variances_and_a_seed_repeats():
    voxel, again = (sq.simulate_voxel(snr=4, carrier=50, drift=0, **SMALL) for _ in range(2))
    np.testing.assert_array_equal(voxel.raw, again.raw)
    assert voxel.params["noise_sd"] == pytest.approx(voxel.response.std() / 2)
    noise = 100 * (voxel.raw / 50 - 1) - voxel.response
    assert noise.std() == pytest.approx(voxel.params["noise_sd"], rel=4 / 280**0.5)


def test_the_drifts_steps_have_a_quarter_of_the_noises_variance(volume):
    assert volume.noise_sd**2 == pytest.approx(volume.responses[1:].var(axis=1).mean() / 4)
    for run in (0, 1):
        variances = noise_of(volume, run).var(axis=0) / volume.noise_sd**2
        expected = 1 + np.arange(len(variances)) / 4
        np.testing.assert_allclose(variances, expected, rtol=4.5 * (2 / 4000) ** 0.5)


def test_null_voxels_with_correlated_noise():
    null = sq.simulate_volume(active=0, noise_sd=2, drift=0, correlation=0.6, **SMALL)
    covariance = np.cov(noise_of(null)[:, [0, 1, 2, 79]].T) / 4
    np.testing.assert_allclose(covariance[0], [1, 0.6, 0.36, 0], atol=4 * (2 / 4000) ** 0.5)
    assert covariance[3, 3] == pytest.approx(1, abs=4 * (2 / 4000) ** 0.5)
    voxel = sq.simulate_voxel(None, {"epsilon": 0}, noise_sd=1, **SMALL)
    np.testing.assert_allclose(voxel.response, 0, atol=1e-12)


def test_each_region_is_connected_and_has_its_own_parameters(volume):
    regions, epsilon = np.asarray(volume.regions.dataobj), volume.params["epsilon"].get_fdata()
    assert (regions > 0).sum() == 800
    assert ndimage.label(regions)[1] == regions.max() == len(np.unique(epsilon)) - 1 > 2
    assert not epsilon[regions == 0].any()
    np.testing.assert_array_equal(np.isnan(volume.params["tau_0"].get_fdata()), regions == 0)
    params = {name: image.get_fdata()[regions == 2][0] for name, image in volume.params.items()}
    voxel = sq.simulate_voxel(volume.experiment, params, substep=0.5)
    np.testing.assert_allclose(voxel.response, volume.responses[2], atol=1e-4)


def test_regions_take_given_sets_in_turn():
    made = sq.simulate_volume(None, [{"epsilon": 0.25}, {"epsilon": 0.5}], **SMALL)
    regions, epsilon = np.asarray(made.regions.dataobj), made.params["epsilon"].get_fdata()
    np.testing.assert_array_equal(epsilon, (regions > 0) * np.where(regions % 2, 0.25, 0.5))


def test_events_are_jittered():
    events = sq.simulate_voxel(
        "event", volumes=100, tr=1, substep=1, random_seed=1
    ).experiment.events
    gaps = np.diff(events["onset"])
    assert 3.9 < gaps.min() < gaps.max() < 16.1


def test_a_saved_volume_reads_back(volume, tmp_path):
    volume.save(tmp_path / "made")
    bold, events = (sorted(tmp_path.glob(f"made/*{end}")) for end in ("bold.nii", "events.tsv"))
    runs = read_runs(bold, events, mask=tmp_path / "made" / "mask.nii.gz")
    assert (runs.experiment.tr, runs.experiment.volumes) == (2, (80, 60))
    np.testing.assert_allclose(runs.experiment.events["onset"], volume.experiment.events["onset"])
    assert runs.series.shape == (4000, 140)
    saved = nibabel.load(tmp_path / "made" / "true_epsilon.nii.gz")
    np.testing.assert_array_equal(saved.get_fdata(), volume.params["epsilon"].get_fdata())
    with pytest.raises(FileExistsError, match="overwrite=True"):
        volume.save(tmp_path / "made")
    volume.save(tmp_path / "made", overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experiment": "blocks"}, "experiment must be"),
        ({"tr": 2000}, "in seconds"),
        ({"volumes": 10}, "too short"),
        ({"snr": 1, "noise_sd": 1}, "not both"),
        ({"params": {"epsilon": 0}}, "Give noise_sd"),
        ({"params": {"tau_0": -1}}, "outside the support"),
        ({"params": {"tau_s": 1, "decay": 2}}, "only one"),
        ({"correlation": 1}, "correlation must be"),
        ({"noise_sd": 90}, "below zero"),
        ({"shape": (4, 4)}, "three numbers"),
        ({"active": 20}, "active must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.simulate_volume(**SMALL | options)
