"""Averages, epochs and continuous recordings give the same response."""

import mne
import numpy as np
import pytest

import seqmc as sq
from seqmc.io._dipoles.recordings import read_responses

MONTAGE = mne.channels.make_standard_montage("biosemi16")
PATTERN = np.linspace(-5e-6, 5e-6, 16)
pytestmark = pytest.mark.usefixtures("quiet_mne")


def read_response(path, condition=None, **options):
    return read_responses(path, conditions=[condition], **options)[0]


def recording(names=MONTAGE.ch_names):
    """A bump 100 ms after each tone, and nothing after a rest."""
    times, onsets = np.arange(6000) / 100, np.arange(2.0, 58)
    bumps = np.exp(-0.5 * ((times - onsets[::2, None] - 0.1) / 0.015) ** 2).sum(axis=0)
    noise = 1e-7 * np.random.default_rng(0).normal(size=(16, len(times)))
    raw = mne.io.RawArray(np.outer(PATTERN, bumps) + noise, mne.create_info(names, 100, "eeg"))
    return raw.set_annotations(mne.Annotations(onsets, 0, ["tone", "rest"] * 28))


def assert_tone(response):
    evoked, noise_cov, _ = response
    assert (evoked.nave, evoked.comment) == (28, "tone")
    assert evoked.get_peak()[1] == pytest.approx(0.1)
    np.testing.assert_allclose(evoked.get_data(tmin=0.1)[:, 0], PATTERN, atol=6e-7)
    assert noise_cov.data.shape == (16, 16)


def test_raw_with_a_montage_by_name(tmp_path):
    recording([f"EEG {name.upper()}" for name in MONTAGE.ch_names]).save(tmp_path / "a_raw.fif")
    response = read_response(tmp_path / "a_raw.fif", condition="tone", montage="biosemi16")
    assert_tone(response)
    expected = recording().set_montage(MONTAGE).info["chs"]
    for found, channel in zip(response.evoked.info["chs"], expected, strict=True):
        np.testing.assert_allclose(found["loc"][:3], channel["loc"][:3])


def test_names_as_people_know_them(tmp_path):
    raw = recording()
    raw.annotations.rename({"tone": "Stimulus/S  1", "rest": "Stimulus/S 11"})
    raw.save(tmp_path / "a_raw.fif")
    evoked = read_response(tmp_path / "a_raw.fif", condition="S1", montage="standard_1020").evoked
    assert (evoked.nave, len(evoked.ch_names)) == (28, 16)
    assert evoked.get_peak()[1] == pytest.approx(0.1)
    assert evoked.info["chs"][evoked.ch_names.index("Cz")]["loc"][2] > 0.1


def test_epochs(tmp_path):
    raw = recording()
    mne.Epochs(raw, *mne.events_from_annotations(raw)).save(tmp_path / "a-epo.fif")
    assert_tone(read_response(tmp_path / "a-epo.fif", condition="tone"))


def test_eeglab_with_a_montage_by_order(data_dir):
    folder = data_dir / "eeg"
    evoked, _, notes = read_response(
        folder / "test_raw.set", condition="square", montage=str(folder / "test_chans.locs")
    )
    assert (evoked.nave, len(evoked.ch_names)) == (80, 30)
    assert "matched by order" in notes[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "several events. Give --event one of 'rest', 'tone'"),
        ({"condition": "tones"}, "Did you mean 'tone'"),
        ({"condition": "tone", "montage": "biosemi17"}, "neither a file nor"),
        ({"condition": "tone", "montage": "EGI_256"}, "montage does not fit"),
        ({"condition": "tone", "band": (40, 1)}, "the lower first"),
    ],
)
def test_mistakes(options, cause, tmp_path):
    recording().save(tmp_path / "a_raw.fif")
    with pytest.raises(sq.DataError, match=cause):
        read_response(tmp_path / "a_raw.fif", **options)


def test_a_recording_larger_than_the_memory_is_refused(tmp_path, monkeypatch):
    recording().save(tmp_path / "a_raw.fif")
    monkeypatch.setattr("seqmc._memory._SMALL", 0)
    monkeypatch.setattr("seqmc._memory.available", lambda: 700_000)
    with pytest.raises(sq.DataError, match=r"no room for .*a_raw.fif.*1.5 MiB.*epochs"):
        read_response(tmp_path / "a_raw.fif", condition="tone")
