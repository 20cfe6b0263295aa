"""Several evoked responses, prepared alike."""

import warnings

import mne
import numpy as np
import pytest

import seqmc as sq
from seqmc.io._dipoles.conditions import name_conditions, prepare_conditions

WINDOW = {"tmin": 0, "tmax": 0.06}


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.03)


@pytest.fixture(scope="module")
def simulated(head):
    return [sq.simulate_evoked([], head, random_seed=seed) for seed in (1, 2)]


@pytest.fixture
def pair(simulated):
    return {name: each.evoked.copy() for name, each in zip("ab", simulated, strict=True)}


def prepare(pair, simulated, **options):
    return prepare_conditions(pair, *simulated[0][1:3], **WINDOW | options).values()


def test_each_has_its_own_noise_and_all_have_the_same_channels(pair, simulated):
    names = pair["a"].ch_names
    pair["a"].info["bads"] = [names[0]]
    pair["a"].drop_channels(names[1])
    pair["b"].data[2] *= 300
    pair["b"].data /= 2
    pair["b"].nave = 4
    with pytest.warns(sq.SamplingWarning, match=f"In 'b'.*{names[2]}"):
        a, b = prepare(pair, simulated)
    assert a.info.ch_names == b.info.ch_names == names[3:]
    assert (a.moment_scale, a.step) == (b.moment_scale, b.step)
    assert np.linalg.norm(b.leadfield) == pytest.approx(2 * np.linalg.norm(a.leadfield), rel=1e-6)
    assert b.y.std() == pytest.approx(a.y.std(), rel=0.1)
    assert pair["a"].info["bads"] == [names[0]]
    assert pair["b"].info["bads"] == []


@pytest.mark.filterwarnings("ignore:The head is a sphere")
def test_one_forward_serves_all(pair, simulated, monkeypatch):
    made, make = [], mne.make_forward_solution
    monkeypatch.setattr(
        mne, "make_forward_solution", lambda *a, **k: made.append(1) or make(*a, **k)
    )
    a, b = prepare_conditions(pair, None, simulated[0].noise_cov, spacing=0.03, **WINDOW).values()
    assert len(made) == 1
    assert a.forward is b.forward
    assert a.notes == b.notes
    # Nothing is remembered afterwards.
    assert sq.prepare_evoked(pair["a"], spacing=0.04).forward["nsource"] < len(a.positions)


def test_the_shortest_step_and_the_common_window_are_taken(head, pair, simulated):
    brief = sq.SimulatedDipole(
        [0.045, 0.027, 0.093], [0, 6e-8, 0], waveform="bell", stop=0.03, start=0.02
    )
    pair["b"] = sq.simulate_evoked([brief], head, duration=0.06, random_seed=3).evoked
    alone = sq.prepare_evoked(pair["b"], *simulated[0][1:3], tmin=0)
    a, b = prepare(pair, simulated, tmax=None)
    assert a.step == b.step == alone.step < 0.01
    np.testing.assert_allclose(a.times, alone.times)
    assert len(a.y) == len(b.y) == len(a.times)


def test_each_may_have_its_own_covariance(pair, simulated):
    _, forward, cov, _ = simulated[0]
    larger = cov.copy()
    larger["data"] = 1.44 * cov.data
    a, b = prepare_conditions(pair, forward, {"b": larger, "a": cov}, **WINDOW).values()
    assert np.linalg.norm(a.whitener) == pytest.approx(1.2 * np.linalg.norm(b.whitener), rel=1e-6)
    with pytest.raises(sq.DataError, match="one for each of 'a', 'b'; got a list of 1"):
        prepare_conditions(pair, forward, [cov])


def test_trials_in_common_are_noticed(pair, simulated):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prepare(pair, simulated)
    pair["b"] = mne.combine_evoked(list(pair.values()), "nave")
    with pytest.warns(sq.SamplingWarning, match="correlate by 0.7.*trials in common"):
        prepare(pair, simulated)


def moved(evoked):
    matrix = evoked.info["dev_head_t"]["trans"].copy()
    matrix[2, 3] += 0.008
    evoked.info["dev_head_t"] = mne.transforms.Transform("meg", "head", matrix)


def other_coils(evoked):
    evoked.info["chs"][0]["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_CTF_GRAD


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (moved, "different head positions, with sensors up to 8 mm"),
        (other_coils, "different sensors: the coil type"),
        (lambda evoked: evoked.rename_channels(lambda name: f"x{name}"), "different sensors"),
        (lambda evoked: evoked.resample(250, verbose="error"), "different rates, 500 and 250"),
        (lambda evoked: evoked.shift_time(5), "no time in common"),
        (lambda evoked: evoked.crop(-0.004), "In condition 'b'.*baseline"),
    ],
)
def test_unlike_recordings_are_refused(pair, simulated, change, message):
    change(pair["b"])
    with pytest.raises(sq.DataError, match=message):
        prepare(pair, simulated)


def test_names(pair):
    a, b = pair.values()
    for given, message in [
        ([a], "list of 1.*pass the mne.Evoked itself"),
        ({}, "dict of 0"),
        ([a, b], "Two conditions have the comment 'Simulated'.*dict"),
        ({1: a, 2: b}, "must be a string"),
        ({"a": a, "b": b.data}, "In condition 'b'.*ndarray"),
    ]:
        with pytest.raises(sq.DataError, match=message):
            sq.fit_dipoles(given)
    b.comment = None
    assert list(name_conditions((a, b))) == ["Simulated", "condition 1"]
