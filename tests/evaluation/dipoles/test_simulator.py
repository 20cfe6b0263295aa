import mne
import numpy as np
import pytest

import seqmc as sq

PLACE, MOMENT = np.array([0.041, 0.013, 0.072]), np.array([0.0, 4e-8, 1e-8])
DIPOLE = sq.SimulatedDipole(PLACE, MOMENT)


@pytest.fixture(scope="module")
def helmet():
    return sq.SimulatedHead(spacing=0.03)


@pytest.fixture(scope="module")
def cap():
    return sq.SimulatedHead("biosemi32", spacing=0.03)


def test_a_moving_source_has_the_field_of_mnes_dipole(helmet):
    moving = sq.SimulatedDipole(lambda t: PLACE - np.outer(t, [1, 0, 0]), MOMENT)
    truth = sq.simulate_evoked([moving], helmet, duration=0.01, baseline=0).truth
    size, times = np.linalg.norm(MOMENT), np.arange(5) / 500
    places = PLACE - np.outer(times, [1, 0, 0])
    dipole = mne.Dipole(times, places, np.full(5, size), np.tile(MOMENT / size, (5, 1)), np.ones(5))
    forward, _ = mne.make_forward_dipole(dipole, helmet.conductor, helmet.info, verbose="error")
    expected = size * forward["sol"]["data"].T
    np.testing.assert_allclose(truth["signal"], expected, atol=1e-5 * np.abs(expected).max())
    np.testing.assert_allclose(truth["position"][:, 0], places)


def test_sources_on_the_grid_add_up_through_the_returned_forward(cap):
    dipoles = [
        sq.SimulatedDipole(cap.positions[3], MOMENT, stop=0.05),
        sq.SimulatedDipole(cap.positions[20], MOMENT, waveform="bell", start=0.02, stop=0.06),
    ]
    evoked, forward, _, truth = sq.simulate_evoked(dipoles, cap, noise_level=1e-9)
    gain = forward["sol"]["data"].reshape(32, -1, 3)[:, [3, 20]]
    np.testing.assert_allclose(forward["source_rr"], cap.positions)
    np.testing.assert_allclose(
        evoked.data, np.einsum("cda,tda->ct", gain, truth["moment"]), atol=1e-14
    )
    np.testing.assert_allclose(evoked.times, truth["time"], atol=1e-12)
    at = truth.sel(time=[-0.002, 0, 0.04, 0.05, 0.06], method="nearest")
    assert list(at["count"]) == [0, 1, 2, 1, 0]
    np.testing.assert_allclose(at["moment"][2, 1], MOMENT)
    assert (truth["position"].notnull().all("axis") == truth["active"]).all()
    assert forward is cap.forward


@pytest.mark.parametrize("noise", ["white", "realistic"])
def test_noise_has_the_returned_covariance(cap, noise):
    evoked, _, cov, _ = sq.simulate_evoked(
        [], cap, duration=100, sfreq=50, noise=noise, noise_level=3, random_seed=1
    )
    white = np.linalg.solve(np.linalg.cholesky(cov.data), evoked.data)
    # The lag-1 correlation is at most 1/e, which widens an entry's sd of sqrt(2 / n) by 15%.
    tolerance = 4 * 1.15 * np.sqrt(2 / white.shape[1])
    np.testing.assert_allclose(np.cov(white), np.eye(32), atol=tolerance)
    memory = np.mean(evoked.data[:, 1:] * evoked.data[:, :-1]) / np.mean(evoked.data**2)
    assert memory == pytest.approx(2 / 3 / np.e if noise == "realistic" else 0, abs=tolerance / 2)


def test_snr_and_seed(helmet):
    first, again, other = (
        sq.simulate_evoked([DIPOLE], helmet, snr=2.5, random_seed=seed) for seed in (1, 1, 2)
    )
    signal = first.truth["signal"].sel(time=slice(0, None)) / np.sqrt(np.diag(first.noise_cov.data))
    assert np.sqrt((signal**2).mean()) == pytest.approx(2.5)
    assert np.array_equal(first.evoked.data, again.evoked.data)
    assert not np.array_equal(first.evoked.data, other.evoked.data)


def test_another_head_makes_similar_but_different_data(cap, monkeypatch):
    monkeypatch.setattr("seqmc.evaluation._dipoles.sensors._BEM_VERTICES", 200)  # for speed
    bem = sq.SimulatedHead("biosemi32", conductor="bem", spacing=0.03)
    matched, mismatched = (sq.simulate_evoked([DIPOLE], cap, true_head=h) for h in (None, bem))
    fields = [each.truth["signal"][-1] for each in (matched, mismatched)]
    assert 0.9 < np.corrcoef(fields)[0, 1] < 0.9999
    assert 0.5 < fields[0].std() / fields[1].std() < 2
    assert mismatched.forward is cap.forward


def test_both_kinds_of_sensor_and_a_recordings_own(tmp_path):
    head = sq.SimulatedHead(["neuromag", "biosemi32"], spacing=0.04)
    simulated = sq.simulate_evoked([DIPOLE], head)
    simulated.evoked.save(tmp_path / "both-ave.fif", verbose="error")
    info = mne.io.read_info(tmp_path / "both-ave.fif", verbose="error")
    assert info.get_channel_types(unique=True) == ["grad", "mag", "eeg"]
    info["bads"] = ["Cz"]
    again = sq.simulate_evoked([DIPOLE], sq.SimulatedHead(info, spacing=0.04)).truth["signal"]
    expected = simulated.truth["signal"].drop_sel(channel="Cz")
    np.testing.assert_allclose(again, expected, rtol=1e-3, atol=1e-17)


@pytest.mark.parametrize(
    ("dipole", "options", "message"),
    [
        (sq.SimulatedDipole(1e3 * PLACE, MOMENT), {}, "in metres"),
        (sq.SimulatedDipole(PLACE, MOMENT, start=20), {}, "in seconds"),
        (sq.SimulatedDipole(PLACE, MOMENT, waveform=[1, 2]), {}, "must have shape"),
        (sq.SimulatedDipole(PLACE, MOMENT, waveform="sine"), {}, "'bell'"),
        (sq.SimulatedDipole(PLACE, np.nan * MOMENT), {}, "finite"),
        (sq.SimulatedDipole(PLACE, 0 * MOMENT), {"snr": 2}, "needs a dipole"),
        (DIPOLE, {"snr": 2, "noise_level": 1}, "one of them"),
        (DIPOLE, {"noise": "pink"}, "'realistic'"),
        (DIPOLE, {"baseline": -0.2}, "length in seconds"),
    ],
)
def test_bad_simulations(cap, dipole, options, message):
    with pytest.raises(sq.DataError, match=message):
        sq.simulate_evoked([dipole], cap, **options)


def test_bad_heads(cap, helmet):
    with pytest.raises(sq.DataError, match="Did you mean 'neuromag'"):
        sq.SimulatedHead("neuromeg")
    with pytest.raises(sq.DataError, match="in metres"):
        sq.SimulatedHead(spacing=5)
    with pytest.raises(sq.DataError, match="other channels"):
        sq.simulate_evoked([DIPOLE], cap, true_head=helmet)
