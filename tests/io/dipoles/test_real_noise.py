"""Real recordings: silence before the stimulus, and the known sources after it."""

import mne
import numpy as np
import pytest

import seqmc as sq

pytestmark = [
    pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning"),
    pytest.mark.usefixtures("quiet_mne"),
]


@pytest.fixture(scope="module")
def meg(data_dir):
    """Return the conditions by name, a forward on a 10 mm grid, and the covariance."""
    conditions = {e.comment: e for e in mne.read_evokeds(data_dir / "meg/sample-ave.fif.gz")}
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=10, exclude=1)
    info = conditions["Right Auditory"].info
    forward = mne.make_forward_solution(info, None, grid, sphere, eeg=False)
    return conditions, forward, mne.read_cov(data_dir / "meg/sample-cov.fif")


def fit(recording, **options):
    model = sq.models.static_dipoles(recording)
    options |= {"random_seed": 0, "progressbar": False}
    return model, sq.sample(model, recording.data, params=model.params, history="none", **options)


def silent(recording, start=-1.0):
    """Return whether the filtered and the smoothed mode are 0, at each pre-stimulus step."""
    result = fit(recording, particles=400, chains=2)[1]
    before = (recording.times > start) & (recording.times < 0)
    counts = [result[group]["count"].values[..., before] for group in ("filtered", "posterior")]
    return np.array(
        [[np.bincount(at.ravel().astype(int)).argmax() == 0 for at in each.T] for each in counts]
    )


def dipoles(recording, time):
    """Return the positions in mm of the dipoles at a time, strongest first."""
    found = sq.estimate_dipoles(*fit(recording)).to_dipoles()
    time = recording.times[np.abs(recording.times - time).argmin()]
    now = [(d, np.flatnonzero(np.isclose(d.times, time))) for d in found]
    ranked = sorted((-d.amplitude[i[0]], *d.pos[i[0]]) for d, i in now if len(i))
    return 1e3 * np.array(ranked)[:, 1:]


@pytest.mark.parametrize("case", ["plain", "low-pass", "mismatched", "no covariance"])
def test_no_dipole_before_the_stimulus(meg, data_dir, case):
    conditions, forward, cov = meg
    if case == "mismatched":
        cov = mne.read_cov(data_dir / "meg/sample-lowpassed-cov.fif")
    found = []
    for evoked in conditions.values():
        recording = sq.prepare_evoked(
            evoked.copy().filter(None, 40) if case == "low-pass" else evoked,
            forward,
            None if case == "no covariance" else cov,
            tmax=0,
        )
        if case in ("plain", "mismatched"):
            assert ("times the variance" in "".join(recording.notes)) == (case == "mismatched")
        found.append(silent(recording))
    assert (np.concatenate(found, axis=1).mean(axis=1) >= 0.9).all()


DRIFT = pytest.mark.xfail(reason="a slow field that 100 ms of baseline do not show is a dipole")


@pytest.mark.parametrize(
    "names",
    [
        ("Left Auditory", "Right Auditory", "Left visual"),
        pytest.param(["Right visual"], marks=DRIFT),
    ],
)
def test_no_dipole_in_a_stretch_that_the_noise_fit_did_not_see(meg, names):
    recordings = [
        sq.prepare_evoked(meg[0][n], *meg[1:], tmax=0, baseline=(None, -0.1)) for n in names
    ]
    found = np.concatenate([silent(recording, -0.095) for recording in recordings], axis=1)
    assert (found.mean(axis=1) >= 0.9).all()


def test_white_noise_invents_dipoles_and_loses_the_comparison(meg):
    white, fitted = (
        sq.prepare_evoked(meg[0]["Right Auditory"], *meg[1:], tmin=-0.05, tmax=0, **options)
        for options in ({"noise": "white", "baseline": (None, -0.1)}, {"baseline": (None, -0.1)})
    )
    assert not silent(white).any()
    assert sq.compare({"white": fit(white)[1], "fitted": fit(fitted)[1]}).index[0] == "fitted"


@pytest.mark.parametrize("window", [(0.055, 0.135), (None, 0.2)])
def test_both_auditory_cortices(meg, window):
    recording = sq.prepare_evoked(
        meg[0]["Right Auditory"], *meg[1:], tmin=window[0], tmax=window[1]
    )
    found = dipoles(recording, 0.09)
    assert len(found) <= 4
    for reference in ([-60, 10, 60], [50, 15, 70]):
        assert np.linalg.norm(found - reference, axis=1).min() < 15


def test_the_strongest_visual_source(meg):
    recording = sq.prepare_evoked(meg[0]["Right visual"], *meg[1:], tmin=0.055, tmax=0.135)
    assert np.linalg.norm(dipoles(recording, 0.09)[0] - [-25, -60, 70]) < 15


def test_eeg_is_silent_and_then_has_a_source_at_the_back(data_dir):
    raw = mne.io.read_raw_eeglab(data_dir / "eeg/test_raw.set", preload=True)
    montage = mne.channels.read_custom_montage(data_dir / "eeg/test_chans.locs")
    raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
    raw.set_channel_types({name: "eog" for name in raw.ch_names if "EOG" in name})
    raw.set_montage(montage).filter(1, 30).set_eeg_reference()
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes["square"], -0.2, 0.5)
    cov = mne.compute_covariance(epochs, tmax=0)
    recording = sq.prepare_evoked(epochs.average(), None, cov, tmax=0.2, spacing=0.01)
    assert (silent(recording).mean(axis=1) >= 0.9).all()
    found = sq.estimate_dipoles(*fit(recording)).at(0.11)
    assert found["y_mm"][found["probability"].idxmax()] < -50


def test_maxwell_filtered_data_with_an_unfiltered_covariance(meg):
    evoked = meg[0]["Right Auditory"].copy().pick("meg")
    with evoked.info._unlock():
        evoked.info["projs"] = []
    raw = mne.io.RawArray(evoked.data, evoked.info)
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04), bad_condition="ignore")
    evoked = mne.EvokedArray(raw.get_data(), raw.info, evoked.tmin, nave=evoked.nave)
    recording = sq.prepare_evoked(evoked, *meg[1:], tmin=0.055, tmax=0.135)
    assert recording.y.shape[1] == mne.compute_rank(raw, rank="info")["meg"]
    assert np.linalg.norm(dipoles(recording, 0.09) - [-60, 10, 60], axis=1).min() < 15


def test_ctf_compensation_reaches_the_lead_field(data_dir):
    raw = mne.io.read_raw_fif(data_dir / "meg/ctf-compensated_raw.fif", preload=True)
    evoked, cov = mne.EvokedArray(raw.get_data(), raw.info), mne.make_ad_hoc_cov(raw.info)
    options = {"noise": "white", "baseline": None, "spacing": 0.03}
    recording = sq.prepare_evoked(evoked, None, cov, **options)
    assert set(recording.info.get_channel_types()) == {"mag"}

    plain = mne.EvokedArray(raw.apply_gradient_compensation(0).get_data(), raw.info)
    other = sq.prepare_evoked(plain, None, cov, **options).forward
    change = other["sol"]["data"] - recording.forward["sol"]["data"]
    assert np.linalg.norm(change) > 1e-3 * np.linalg.norm(other["sol"]["data"])
    with pytest.raises(sq.DataError, match="compensation grade 3"):
        sq.prepare_evoked(evoked, other, cov, **options)
