import dataclasses

import mne
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import seqmc as sq
from bold_runs import ACTIVE, OUTSIDE, write_runs

b = sq.baselines
DURATION = 0.08
pytestmark = pytest.mark.usefixtures("quiet_mne")


@pytest.fixture(scope="module")
def head():
    """Magnetometers and EEG."""
    info = sq.SimulatedHead(["neuromag", "biosemi32"], spacing=0.06).info
    info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))
    return sq.SimulatedHead(info, spacing=0.02)


def simulate(head, spans, level=0.2, baseline=0.0):
    """Return data from a left and perhaps a right source, and their places and moments."""
    places = head.centre + np.array([(-0.05, 0.01, 0.03), (0.05, -0.01, 0.03)])[: len(spans)]
    dipoles = [
        sq.SimulatedDipole(place, (0, 5e-8, 1e-8), waveform="bell", start=start, stop=stop)
        for place, (start, stop) in zip(places, spans, strict=True)
    ]
    *data, truth = sq.simulate_evoked(
        dipoles, head, duration=DURATION, baseline=baseline, noise_level=level, random_seed=1
    )
    return data, places, truth["moment"].sel(time=slice(0, None)).values


def paired(found, places):
    """Return the moments in the order of the places, which must be those found."""
    distances = cdist(places, found.positions)
    assert len(found.positions) == len(places)
    assert distances.min(axis=1).max() < 1e-6
    return found.moments[:, distances.argmin(axis=1)]


def relative_error(moments, true):
    return np.linalg.norm(moments - true) / np.linalg.norm(true)


def mnes_dspm(evoked, forward, cov, **options):
    baseline = (None, 0) if evoked.times[0] < 0 else None
    evoked = evoked.copy().apply_baseline(baseline).crop(0).drop_channels(evoked.info["bads"])
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, **options)
    return mne.minimum_norm.apply_inverse(evoked, inverse).data.T


APART, TOGETHER = [(0, 0.04), (0.04, 0.08)], [(0, 0.08)] * 2
METHODS = [b.RapMusic(), b.Beamformer(), b.DSPM(count=1), b.MixedNorm(), b.DipoleFit()]


@pytest.mark.parametrize("kinds", [["mag"], ["eeg"], ["mag", "eeg"]], ids="+".join)
def test_each_finds_a_source_despite_bad_channels_and_an_artefact(head, kinds):
    (evoked, forward, cov), places, true = simulate(head, TOGETHER[:1], baseline=0.1)
    evoked.pick(kinds)
    evoked.nave, cov["data"] = 4, 4 * cov.data
    names = evoked.ch_names[:20]
    artefact = np.cos(np.arange(20.0))[None] / np.linalg.norm(np.cos(np.arange(20.0)))
    evoked.data[:20] += 50 * np.abs(evoked.data[:20]).max() * artefact.T * np.sin(90 * evoked.times)
    vectors = {"nrow": 1, "ncol": 20, "row_names": None, "col_names": names, "data": artefact}
    evoked.add_proj(mne.Projection(data=vectors))
    evoked.data[-1], evoked.info["bads"] = 1.0, evoked.ch_names[-1:]
    before = evoked.data.copy()
    for method in METHODS:
        found = method.fit(evoked, forward, cov, tmin=0)
        assert found.score.shape == (forward["nsource"],)
        assert np.array_equal(forward["source_rr"][found.score.argmax()], found.positions[0])
        np.testing.assert_allclose(found.times, evoked.times[evoked.times >= 0], atol=1e-9)
        if isinstance(method, b.DSPM):  # Its peak is biased towards the depth, so MNE is the judge.
            np.testing.assert_allclose(found.activity, mnes_dspm(evoked, forward, cov), rtol=1e-3)
        else:  # MEG does not see the radial part of the moment.
            assert relative_error(paired(found, places), true) < 0.35, method
    assert np.array_equal(evoked.data, before)


def test_music_without_pairs_gives_mnes_answer(head):
    (evoked, forward, cov), _, _ = simulate(head, [(0, 0.06), (0.01, 0.08)], level=2)
    found = b.RapMusic(count=3, pairs=False).fit(evoked, forward, cov)
    theirs = mne.beamformer.rap_music(evoked, forward, cov, n_dipoles=3)
    moments = np.stack([each.amplitude[:, None] * each.ori for each in theirs], axis=1)
    assert relative_error(paired(found, [each.pos[0] for each in theirs]), moments) < 1e-4


def test_music_counts_sources_and_needs_pairs_for_coherent_ones(head):
    for spans in (APART, TOGETHER):
        data, places, true = simulate(head, spans)
        assert relative_error(paired(b.RapMusic().fit(*data), places), true) < 0.1
    assert not len(b.RapMusic(pairs=False).fit(*data).positions)


@pytest.mark.parametrize("method", METHODS[:2])
def test_noise_alone_has_no_signal_subspace(head, method):
    data = sq.simulate_evoked([], head, duration=0.2, baseline=0.05, random_seed=2)[:3]
    found = method.fit(*data, tmin=0)
    assert (found.positions.shape, found.moments.shape) == ((0, 3), (100, 0, 3))


def test_the_beamformer_is_mnes_on_data_in_the_signal_subspace(head):
    (evoked, forward, cov), places, _ = simulate(head, APART)
    evoked.pick("eeg")
    found = b.Beamformer(count=2, regularization=3).fit(evoked, forward, cov)
    whitener = mne.cov.compute_whitener(cov, evoked.info, pca=True)[0]
    second = evoked.data @ evoked.data.T / len(evoked.times)
    loaded = second + 3 * np.diag(np.diag(cov.data)[-32:])
    data_cov = mne.Covariance(loaded, evoked.ch_names, [], [], 100)
    filters = mne.beamformer.make_lcmv(
        evoked.info, forward, data_cov, 0, cov, pick_ori="vector", weight_norm=None
    )
    courses = np.linalg.svd(whitener @ evoked.data, full_matrices=False)[2][:2]
    evoked.data = evoked.data @ courses.T @ courses
    theirs = mne.beamformer.apply_lcmv(evoked, filters).data
    theirs = theirs[cdist(places, forward["source_rr"]).argmin(axis=1)].transpose(2, 0, 1)
    assert relative_error(paired(found, places), theirs) < 1e-4


def test_suppression_saves_coherent_sources_from_cancelling(head):
    data, places, true = simulate(head, TOGETHER)
    found = b.Beamformer(suppress=places + 0.004).fit(*data)
    assert relative_error(paired(found, places), true) < 0.2
    assert np.abs(b.Beamformer().fit(*data).moments).max() < 0.5 * true.max()


def test_the_dipole_fit_is_mnes_at_the_nearest_grid_point(head):
    (evoked, forward, cov), _, _ = simulate(head, TOGETHER[:1])
    found = b.DipoleFit().fit(evoked.crop(0.04, 0.04), forward, cov)
    theirs = mne.fit_dipole(evoked, cov, head.conductor, pos=found.positions[0])[0]
    assert relative_error(found.moments[:, 0], theirs.amplitude * theirs.ori) < 0.01
    assert found.score.max() == pytest.approx(theirs.gof[0] / 100, abs=1e-3)


def test_a_forward_of_fixed_orientations(head):
    (evoked, _, cov), places, true = simulate(head, TOGETHER[:1])
    normals = np.tile(true[20, 0] / np.linalg.norm(true[20, 0]), (len(head.positions), 1))
    space = mne.setup_volume_source_space(pos={"rr": head.positions, "nn": normals})
    free = mne.make_forward_solution(evoked.info, None, space, head.conductor)
    fixed = mne.convert_forward_solution(free, force_fixed=True)
    for method in METHODS:
        found = method.fit(evoked, fixed, cov)
        if isinstance(method, b.DSPM):
            theirs = mnes_dspm(evoked, fixed, cov, fixed=True, depth=None)
            np.testing.assert_allclose(found.activity, np.abs(theirs), atol=1e-3)
        else:
            assert relative_error(paired(found, places), true) < 0.2, method


def test_the_glm_finds_the_active_voxels(tmp_path):
    bold, events, mask = write_runs(tmp_path)
    z = b.GLM().fit(bold, events, mask=mask).get_fdata()
    assert np.isnan(z[OUTSIDE]).all()
    assert [tuple(place) for place in np.argwhere(z > 4)] == ACTIVE
    late = b.GLM().fit(bold, events, mask=mask, shift=15).get_fdata()
    assert all(late[place] < z[place] for place in ACTIVE)
    with pytest.raises(sq.DataError, match="no event has a response"):
        b.GLM().fit(bold, events, mask=mask, shift=5000)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (b.RapMusic, {"count": 0}),
        (b.RapMusic, {"threshold": 95}),
        (b.RapMusic, {"pairs": "no"}),
        (b.Beamformer, {"suppress": [(1, 2)]}),
        (b.Beamformer, {"radius": 20}),
        (b.DSPM, {"snr": float("nan")}),
        (b.MixedNorm, {"alpha": "auto"}),
        (b.GLM, {"smoothing": -1}),
    ],
)
def test_settings_are_checked_and_frozen(kind, options):
    (name,) = options
    with pytest.raises(sq.ModelError, match=name):
        kind(**options)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(kind(), name, 1)


def test_unusable_data_are_refused(head):
    data, places, _ = simulate(head, APART)
    with pytest.raises(sq.DataError, match="need noise_cov"):
        b.DipoleFit().fit(*data[:2], None)
    with pytest.raises(sq.DataError, match="Lower count or rank"):
        b.RapMusic(count=5).fit(*data, tmax=0.004)
    with pytest.raises(sq.DataError, match="in metres"):
        b.Beamformer(suppress=1e3 * places).fit(*data)
