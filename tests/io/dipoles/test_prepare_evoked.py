"""Preparing simulated recordings, whose sources and noise are known."""

import contextlib
import pickle

import mne
import numpy as np
import pytest

import seqmc as sq

pytestmark = [
    pytest.mark.filterwarnings("error::seqmc.SamplingWarning"),
    pytest.mark.usefixtures("quiet_mne"),
]
#: The noise has variance 1 + 1/20. The fitted model also allows 2/20 for a drift that is not there.
FITTED = 1.05 / 1.15
SOURCE, MOMENT, NAVE = 40, np.array([30e-9, -20e-9, 10e-9]), 10


@pytest.fixture(scope="module")
def head():
    """Return an info with MEG and EEG, its forward, and a covariance."""
    meg = mne.channels.read_meg_canonical_info("neuromag")
    meg = mne.pick_info(meg, [i for i in range(306) if i // 3 % 4 == 0])
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(
        meg.ch_names + montage.ch_names, 500, meg.get_channel_types() + ["eeg"] * 32
    )
    for ours, theirs in zip(info["chs"], meg["chs"], strict=False):
        ours.update(loc=theirs["loc"], coil_type=theirs["coil_type"])
    info.set_montage(montage)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    info["dev_head_t"]["trans"][2, 3] = 0.04
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=25, exclude=10)
    sd = np.array([{"mag": 1e-13, "grad": 2e-12, "eeg": 3e-6}[k] for k in info.get_channel_types()])
    shared = np.random.default_rng(0).normal(size=(len(sd), 5))
    matrix = (np.eye(len(sd)) + shared @ shared.T / 5) * np.outer(sd, sd)
    cov = mne.Covariance(matrix, info.ch_names, [], [], 10000)
    return info, mne.make_forward_solution(info, None, grid, sphere), cov


def simulate(head, noise=1.0, moment=MOMENT):
    info, forward, cov = head
    times = np.arange(-100, 301) / 500
    field = forward["sol"]["data"][:, 3 * SOURCE : 3 * SOURCE + 3] @ moment
    shocks = np.random.default_rng(1).normal(size=(len(field), len(times)))
    data = np.outer(field, (times > 0.05) & (times < 0.15))
    data += noise * np.linalg.cholesky(cov.data / NAVE) @ shocks
    return mne.EvokedArray(data, info, tmin=times[0], nave=NAVE)


@pytest.fixture
def case(head):
    return simulate(head), head[1], head[2].copy()


def warning_if(expected, text):
    return pytest.warns(sq.SamplingWarning, match=text) if expected else contextlib.nullcontext()


def residual(recording):
    """Return the mean square of the standardised noise, given the true source."""
    active = (recording.times > 0.056) & (recording.times < 0.144)
    noise = recording.y - np.outer(active, MOMENT @ recording.leadfield[SOURCE])
    keep = active | (recording.times > 0.16)
    return np.mean(recording._noise.standardise(noise[keep]) ** 2)


def add_projector(evoked):
    names = evoked.copy().pick("mag").ch_names
    vector = np.random.default_rng(2).normal(size=(1, len(names)))
    data = {"nrow": 1, "ncol": len(names), "row_names": None, "col_names": names, "data": vector}
    return evoked.add_proj(mne.Projection(data=data))


def remove_components(evoked):
    """Cut the MEG's rank by 3 as ICA does, out of sight of the info and the covariance."""
    scale = evoked.data[:78].std(axis=1, keepdims=True)
    basis = np.linalg.qr(np.random.default_rng(3).normal(size=(78, 3)))[0]
    evoked.data[:78] -= scale * (basis @ basis.T @ (evoked.data[:78] / scale))
    return evoked


def spoil(evoked, change):
    evoked.data[4] = change(evoked.data[4])
    return evoked


@pytest.mark.parametrize("noise", ["white", "autoregressive"])
@pytest.mark.parametrize(
    ("change", "rank", "note"),
    [
        (lambda e: e, 109, ""),
        (add_projector, 108, ""),
        (lambda e: add_projector(e).apply_proj(), 108, ""),
        (lambda e: spoil(add_projector(e), lambda x: 0 * x + 1e-12), 107, "flat"),
        (lambda e: spoil(e, lambda x: 30 * x), 108, "far noisier"),
        (lambda e: e.set_eeg_reference(["Cz"]), 108, "flat: 'Cz'"),
        (remove_components, 106, "rank 75"),
    ],
)
def test_what_the_source_leaves_is_standard_noise(case, change, rank, note, noise):
    with warning_if(note in ("flat", "far noisier"), note):
        recording = sq.prepare_evoked(change(case[0]), *case[1:], noise=noise)
    assert recording.y.shape[1] == rank
    assert note in " ".join(recording.notes) if note else not recording.notes
    # 5,000 values give a standard error of 0.02; the white model ignores the baseline's mean.
    assert residual(recording) == pytest.approx(1.05 if noise == "white" else FITTED, abs=0.08)


def test_an_estimated_covariance_is_calibrated_on_later_data(case):
    recording = sq.prepare_evoked(*case[:2])
    assert "covariance is estimated" in recording.notes[0]
    assert residual(recording) == pytest.approx(1, abs=0.15)


def test_a_rank_deficient_covariance_in_single_precision(case):
    evoked, forward, cov = case
    long = np.linalg.cholesky(cov.data) @ np.random.default_rng(4).normal(size=(110, 5000))
    long = remove_components(mne.EvokedArray(long, evoked.info)).data
    cov["data"] = np.cov(long.astype(np.float32))
    recording = sq.prepare_evoked(evoked, forward, cov)
    assert recording.y.shape[1] == 106
    assert residual(recording) == pytest.approx(FITTED, abs=0.08)


@pytest.mark.parametrize(
    "change", [lambda e: e.crop(None, -0.06), lambda e: e.crop(None, -0.1).resample(4000)]
)
def test_few_or_smooth_samples_are_not_taken_for_a_low_rank(case, change):
    recording = sq.prepare_evoked(change(case[0]), *case[1:], baseline=(None, None))
    assert recording.y.shape[1] == 109


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e.reorder_channels(e.ch_names[::-1]),
        lambda e: e.set_eeg_reference(),
        lambda e: e.set_eeg_reference(projection=True),
        lambda e: e.set_eeg_reference(projection=True).apply_proj(),
        lambda e: e.apply_baseline(),
        lambda e: e.apply_function(lambda x: x + 100 * x[0]),
    ],
)
def test_the_same_recording_in_another_form_gives_the_same_data(case, change):
    expected, found = sq.prepare_evoked(*case), sq.prepare_evoked(change(case[0]), *case[1:])
    np.testing.assert_allclose(found.y[:, :60], expected.y[:, :60], atol=1e-5)
    assert found.moment_scale == pytest.approx(expected.moment_scale)


@pytest.mark.parametrize("given", [2, 3])
def test_the_noise_model_does_not_change_the_data(case, given):
    options = {"noise": "white"}, {"noise_order": 0}, {"noise_order": 4}
    white, *others = (sq.prepare_evoked(*case[:given], **each) for each in options)
    assert [each._noise.order for each in others] == [0, 4]
    for other in others:
        np.testing.assert_array_equal(other.y, white.y)


def test_arguments_are_left_alone(case):
    add_projector(case[0])
    before = pickle.dumps(case)
    sq.prepare_evoked(*case, picks="meg")
    sq.prepare_evoked(case[0], spacing=0.03)
    assert pickle.dumps(case) == before


def test_bad_and_missing_channels_of_all_three_are_left_out(case):
    evoked, forward, cov = case
    forward = mne.pick_channels_forward(forward, exclude=["Oz"], ordered=False)
    evoked.info["bads"], forward["info"]["bads"], cov["bads"] = ["Fz"], ["Cz"], ["Pz"]
    evoked.data[evoked.ch_names.index("Fz")] = np.nan
    recording = sq.prepare_evoked(evoked, forward, cov, picks="eeg")
    assert set(evoked.ch_names[78:]) - set(recording.info.ch_names) == {"Fz", "Cz", "Pz", "Oz"}
    assert residual(recording) == pytest.approx(1, abs=0.15)


def test_components_are_the_eigenbasis_and_can_be_coloured_again(case):
    recording = sq.prepare_evoked(*case, head_error=None)
    fields = recording.leadfield.reshape(-1, 109) * 1e-8
    moments = fields.T @ fields
    np.testing.assert_allclose(moments, np.diag(np.sort(np.diag(moments))[::-1]), atol=1e-6)
    np.testing.assert_allclose(recording.whitener @ recording._colourer, np.eye(109), atol=1e-8)


@pytest.mark.parametrize("fixed", [False, True])
def test_oriented_forwards_keep_their_axes(case, fixed):
    evoked, free, cov = case
    normals = np.random.default_rng(5).normal(size=free["source_rr"].shape)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    grid = mne.setup_volume_source_space(pos={"rr": free["source_rr"], "nn": normals})
    forward = mne.make_forward_solution(
        evoked.info, None, grid, mne.make_sphere_model((0, 0, 0.04), 0.09)
    )
    forward = mne.convert_forward_solution(forward, surf_ori=True, force_fixed=fixed)
    recording = sq.prepare_evoked(evoked, forward, cov)
    plain = (recording.whitener @ free["sol"]["data"]).T.reshape(-1, 3, 109)
    np.testing.assert_allclose(recording.axes[:, 0 if fixed else 2], normals, atol=1e-6)
    np.testing.assert_allclose(recording.leadfield, recording.axes @ plain, atol=1e-5 * plain.max())


def test_steps_lie_on_a_grid_through_zero_at_any_sampling_rate(case):
    evoked = case[0].filter(None, 40)
    options = {"tmin": 0.055, "tmax": 0.135, "baseline": None, "noise": "white", "head_error": None}
    expected = sq.prepare_evoked(evoked, *case[1:], **options)
    np.testing.assert_allclose(expected.times, np.arange(5, 11) / 80)
    found = sq.prepare_evoked(evoked.copy().resample(1250), *case[1:], **options)
    assert np.linalg.norm(found.y - expected.y) < 0.02 * np.linalg.norm(expected.y)
    for step in (None, 1e-4):
        kept = sq.prepare_evoked(evoked, *case[1:], step=step, **options)
        assert kept.step == 0.002
        np.testing.assert_allclose(kept.y.T, kept.whitener @ evoked.data[:, 128:168], atol=1e-9)


def test_moment_scale_follows_the_source_down_to_a_floor(head):
    def scale(gain, **options):
        evoked = simulate(head, moment=gain * MOMENT)
        return sq.prepare_evoked(evoked, *head[1:], tmin=0.06, tmax=0.14, **options).moment_scale

    assert scale(10) == pytest.approx(10 * np.sqrt(np.mean(MOMENT**2)), rel=0.15)
    assert 1e-9 < scale(0) == pytest.approx(scale(0.01))
    assert scale(1, moment_scale=3e-8) == 3e-8


def test_a_covariance_of_the_wrong_scale_gets_a_warning_and_is_corrected(head):
    with pytest.warns(sq.SamplingWarning, match="times the variance"):
        recording = sq.prepare_evoked(simulate(head, noise=2), *head[1:])
    assert "times the variance" in recording.notes[-1]
    assert residual(recording) == pytest.approx(FITTED, abs=0.08)


def test_data_with_no_noise_need_the_white_model(head):
    evoked = simulate(head, noise=0)
    with pytest.raises(sq.DataError, match="baseline is constant"):
        sq.prepare_evoked(evoked, *head[1:])
    assert residual(sq.prepare_evoked(evoked, *head[1:], noise="white")) < 1e-12


@pytest.mark.parametrize(
    ("picks", "digitised", "note"),
    [(None, True, "head shape."), ("eeg", False, "electrodes"), ("meg", False, "assumed")],
)
def test_the_default_forward_is_a_sphere(case, picks, digitised, note):
    evoked = case[0].pick(picks)
    if not digitised:
        with evoked.info._unlock():
            evoked.info["dig"] = None
    with warning_if(note == "assumed", "no coregistration"):
        recording = sq.prepare_evoked(evoked, None, case[2], spacing=0.02)
    assert note in recording.notes[0]
    np.testing.assert_allclose(recording.positions.mean(axis=0), [0, 0, 0.04], atol=0.005)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: e.pick("eeg").set_montage(None), {"forward": None}, "no sensor positions"),
        (lambda e: e.rename_channels(lambda name: name + "x"), {}, "no channels in common"),
        (lambda e: spoil(e, lambda x: np.where(x == x[150], np.nan, x)), {}, "NaN .* at 0.1 s"),
        (lambda e: e, {"tmin": 55, "tmax": 135}, "outside the data"),
        (lambda e: e, {"tmax": 0.7}, "outside the data"),
        (lambda e: e, {"tmin": 0.2, "tmax": 0.1}, "after its end"),
        (lambda e: e, {"tmin": 0.101, "tmax": 0.102}, "holds no step"),
        (lambda e: e, {"baseline": 0.1}, r"must be \(start, end\)"),
        (lambda e: e, {"picks": "ecog"}, "picks must be"),
        (lambda e: e, {"picks": ["Cz"]}, "One EEG channel"),
        (lambda e: e.crop(0.05), {}, "uncropped"),
        (lambda e: e.crop(-0.02), {}, "needs 30 ms"),
        (lambda e: e.crop(0), {"noise": "white", "noise_cov": None}, "Pass a covariance"),
        (lambda e: [e, e], {}, "one condition"),
        (lambda e: e, {"noise_cov": "cov.fif"}, "mne.read_cov"),
        (lambda e: e, {"forward": None, "spacing": 5}, "metres"),
    ],
)
def test_bad_data_get_a_clear_error(case, change, options, message):
    with pytest.raises(sq.DataError, match=message):
        sq.prepare_evoked(change(case[0]), **{"forward": case[1], "noise_cov": case[2]} | options)


@pytest.mark.parametrize(
    "option", [{"noise": "pink"}, {"noise_order": 5}, {"step": 0}, {"moment_scale": np.nan}]
)
def test_bad_options_are_named(case, option):
    with pytest.raises(sq.ModelError, match=f"{next(iter(option))} must"):
        sq.prepare_evoked(*case, **option)
