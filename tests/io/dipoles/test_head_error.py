"""The errors of the head model, of the grid and of a covariance from few trials."""

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

import seqmc as sq
from seqmc.io._dipoles.few_trials import shrunk_eigenvalues
from seqmc.io._dipoles.interpolation import Fields

PLACE = ["x_mm", "y_mm", "z_mm"]
QUICK = {"tmin": 0, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead("biosemi64", spacing=0.012)


def sources(head, count):
    """Return places in the upper head, and moments of 50 nAm."""
    rng = np.random.default_rng(0)
    along, moments = rng.standard_normal((2, count, 3))
    along[:, 2] = np.abs(along[:, 2])
    along *= rng.uniform(0.035, 0.06, (count, 1)) / np.linalg.norm(along, axis=1, keepdims=True)
    return head.centre + along, 5e-8 * moments / np.linalg.norm(moments, axis=1, keepdims=True)


def simulate(head, place, moment, seed=0, **options):
    dipole = sq.SimulatedDipole(place, moment)
    return sq.simulate_evoked([dipole], head, duration=0.05, random_seed=seed, **options)[:3]


def test_fields_and_slopes_between_the_points_are_those_of_mne(head):
    places, moments = sources(head, 4)
    recording = sq.prepare_evoked(*simulate(head, places[0], moments[0]), head_error=None)
    fields = Fields(recording, np.ones(63))
    for place in places:
        exact = head.fields(place + 1e-4 * np.eye(4, 3, -1)) @ recording.whitener.T
        field, slopes = fields.at(place)
        assert np.linalg.norm(field - exact[0]) < 0.01 * np.linalg.norm(field)
        assert np.linalg.norm(slopes - 1e4 * (exact[1:] - exact[0])) < 0.1 * np.linalg.norm(slopes)


@pytest.mark.parametrize("conductor", ["sphere", "bem"])
def test_strong_sources_off_the_grid_are_single_and_covered(head, conductor):
    maker, scores = sq.SimulatedHead("biosemi64", conductor=conductor, spacing=0.04), []
    for seed, (place, moment) in enumerate(zip(*sources(head, 10), strict=True)):
        data = simulate(head, place, moment, seed, true_head=maker)
        found = sq.fit_dipoles(*data, head_error=0 if conductor == "sphere" else "auto", **QUICK)
        row = found.at(0.02).nlargest(1, "amplitude_nAm").iloc[0]
        error = np.linalg.norm(row[PLACE].to_numpy(float) - 1e3 * place)
        inside = row["amplitude_low_nAm"] < 50 < row["amplitude_high_nAm"]
        scores.append([len(found.tracks) - 1, error, row["radius_mm"], inside])
        # The 90% radius of a Gaussian is from 1.44 to 1.65 times its root mean square.
        spread = 1e3 * np.sqrt(np.trace(found.covariances[int(row["dipole"])]))
        assert 1.2 * spread < row["radius_mm"] < 1.8 * spread
    extra, errors, radii, amplitudes = np.transpose(scores)
    assert extra.sum() <= 1
    # At a true rate of 90%, fewer than 7 of 10 has a probability of 1.3%.
    assert (errors < radii).sum() >= 7
    assert amplitudes.sum() >= 7
    assert np.median(radii) < 3.5 * np.median(errors)
    if conductor == "sphere":
        # The nearest point of this grid is typically 6 mm away.
        assert np.median(errors) < 1.5


def test_a_track_is_not_moved_to_a_place_that_its_draws_pass_over(head):
    places, moments = sources(head, 1)
    point = head.positions[np.linalg.norm(head.positions - places[0], axis=1).argmin()]
    found = sq.fit_dipoles(*simulate(head, point + 0.003, moments[0]), head_error=0, **QUICK)
    error = found.recording._error
    assert error.between.tolist() == [True]
    # As if the quick fit had ended beside the next point, where no draw is.
    error.places[0] = point + np.array([0.014, 0, 0])
    (track,) = sq.estimate_dipoles(found.model, found.fit).tracks.itertuples()
    place = np.array([track.x_mm, track.y_mm, track.z_mm])
    assert np.linalg.norm(place - 1e3 * (point + 0.003)) < track.radius_mm


def test_a_source_on_an_exact_grid_stays_there(head):
    places, moments = sources(head, 1)
    place = head.positions[np.linalg.norm(head.positions - places[0], axis=1).argmin()]
    data = simulate(head, place, moments[0])
    radii = []
    for head_error in (0, "auto", 1, 2):
        (row,) = sq.fit_dipoles(*data, head_error=head_error, **QUICK).tracks.itertuples()
        np.testing.assert_allclose([row.x_mm, row.y_mm, row.z_mm], 1e3 * place, atol=0.1)
        radii.append(row.radius_mm)
    assert radii[0] <= radii[1] < radii[2] / 2
    assert radii[3] == pytest.approx(2 * radii[2], rel=0.15)


def test_noise_alone_is_left_as_it_is(head):
    data = sq.simulate_evoked([], head, noise="realistic", random_seed=0)[:3]
    allowed, plain = (sq.prepare_evoked(*data, tmin=0, head_error=each) for each in ("auto", None))
    np.testing.assert_array_equal(allowed.y, plain.y)


def test_the_new_whitener_is_that_of_data_and_fields_whatever_the_noise_model(head):
    evoked, forward, cov = simulate(head, *(each[0] for each in sources(head, 1)))
    recording, white, plain = (
        sq.prepare_evoked(evoked, forward, cov, tmin=0, step=0.01, **options)
        for options in ({}, {"noise": "white"}, {"head_error": None})
    )
    np.testing.assert_array_equal(recording.y, white.y)
    assert not np.allclose(recording.y, plain.y, atol=0.1)
    change = recording.whitener @ plain._colourer
    np.testing.assert_allclose(recording.y, plain.y @ change.T, atol=1e-8)
    np.testing.assert_allclose(recording._samples.y, plain._samples.y @ change.T, atol=1e-8)
    np.testing.assert_allclose(recording.leadfield, plain.leadfield @ change.T, atol=1)
    np.testing.assert_allclose(recording.whitener @ recording._colourer, np.eye(63), atol=1e-8)


@pytest.mark.parametrize("value", [-1, 0.003, 20, np.nan, "sphere", True])
def test_a_head_error_that_is_no_multiple_is_refused(head, value):
    with pytest.raises(sq.ModelError, match="head_error must be"):
        sq.prepare_evoked(*sq.simulate_evoked([], head)[:3], head_error=value)


def test_shrunk_eigenvalues_are_the_variances_of_later_data():
    truth = np.geomspace(1, 30, 100)
    data = np.random.default_rng(0).standard_normal((200, 100)) * np.sqrt(truth)
    values, axes = np.linalg.eigh(data.T @ data / 200)
    later = truth @ axes**2
    assert np.log(later / values).std() > 0.45
    assert np.abs(np.log(later / shrunk_eigenvalues(values, 200))).mean() < 0.12


def test_a_baseline_inside_a_covariance_of_few_trials_understates_the_noise_far_less(head):
    empty, forward = sq.simulate_evoked([], head, baseline=0.2, duration=0.2)[:2]
    rng, powers = np.random.default_rng(0), []
    for _ in range(6):
        shocks = rng.standard_normal((4, 64, 300))
        trials = 1e-6 * lfilter([1], [1, -0.85], shocks)[..., 100:]
        trials -= trials[..., :100].mean(axis=2, keepdims=True)
        quiet = np.hstack(trials[..., :100])
        cov = mne.Covariance(quiet @ quiet.T / 400, empty.ch_names, [], [], 399)
        evoked = mne.EvokedArray(trials.mean(axis=0), empty.info, -0.2, nave=4)
        pair = (sq.prepare_evoked(evoked, forward, cov, tmin=0, head_error=e) for e in (None, 0))
        powers.append([np.mean(each._noise.standardise(each.y) ** 2) for each in pair])
    plain, allowed = np.mean(powers, axis=0)
    assert plain > 1.5
    # These trials hold one independent sample a channel, so some of the excess stays.
    assert abs(allowed - 1) < (plain - 1) / 2
