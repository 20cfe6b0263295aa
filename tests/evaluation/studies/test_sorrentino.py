import numpy as np
from scipy.spatial.distance import pdist

from seqmc.evaluation._studies.sorrentino import filters
from seqmc.evaluation._studies.sorrentino.data import STEPS, DataSet, Setting
from seqmc.evaluation._studies.sorrentino.settings import highest_peaks


def test_a_strong_neighbour_of_a_peak_is_not_a_second_dipole():
    positions = np.outer([0, 5, 10, 40, 80], [1.0, 0, 0])
    draws = np.array([[1, 0], [1, 0], [1, 0], [1, 3], [2, 3], [4, -1]])
    np.testing.assert_array_equal(highest_peaks(draws, positions, 5)[:, 0], [5, 40])
    assert highest_peaks(np.array([[-1], [-1], [2]]), positions, 5).shape == (0, 3)
    assert highest_peaks(np.full((3, 2), -1), positions, 5).shape == (0, 3)


def test_the_default_gets_the_same_samples_after_a_silent_baseline():
    data = DataSet(0.02, Setting(True, True, noise=6, life=30), 1)
    evoked, forward, cov = data.with_baseline()
    recording, before = data.recording(), evoked.data[:, :-STEPS]
    np.testing.assert_allclose(evoked.times[-STEPS:], recording.times, atol=1e-9)
    np.testing.assert_allclose((recording.whitener @ evoked.data[:, -STEPS:]).T, recording.y)
    assert abs(np.mean(before**2 / np.diag(cov.data)[:, None]) - 1) < 0.03
    assert set(evoked.get_channel_types()) == {"grad"}
    assert forward["nsource"] == len(recording.positions)

    counts = [len(each) for each in data.sources()]
    assert (counts[4], counts[5], counts[25], counts[35], counts[55]) == (0, 1, 5, 4, 0)
    assert pdist(data.sources()[25]).min() >= 30


def test_the_default_of_a_full_study_is_given_no_options(monkeypatch):
    monkeypatch.setattr(filters, "fit_dipoles", lambda *data, **options: options)
    given = filters.fit_default((), 0, quick=False)
    assert set(given) == {"cores", "random_seed", "progressbar"}
