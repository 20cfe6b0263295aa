"""From several evoked responses to their differences and evidence, on simulated data."""

import numpy as np
import pandas as pd
import pytest

import seqmc as sq
from seqmc.evaluation._dipoles import report
from seqmc.evaluation._dipoles.conditions_report import conditions_report

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

QUICK = {"tmin": 0, "tmax": 0.11, "particles": 300, "draws": 50, "random_seed": 1}
QUICK |= {"progressbar": False, "cores": 1}
LEFT, RIGHT = np.array([-0.05, 0.022, 0.078]), np.array([0.05, 0.002, 0.078])
ODD = r"<script>$\no$"


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.02)


def simulate(head, seed, *sources):
    """Each source is a place, a moment in nAm, and the start of a bell of 50 ms."""
    dipoles = [
        sq.SimulatedDipole(place, [0, 1e-9 * size, 0], waveform="bell", start=t, stop=t + 0.05)
        for place, size, t in sources
    ]
    return sq.simulate_evoked(dipoles, head, duration=0.12, noise="realistic", random_seed=seed)


def fit(simulated, **options):
    evokeds = {name: each.evoked for name, each in simulated.items()}
    return sq.fit_dipoles(evokeds, *next(iter(simulated.values()))[1:3], **QUICK | options)


@pytest.fixture(scope="module")
def found(head):
    """The left source is weaker and much later in the second, and the third lacks the right one."""
    return fit(
        {
            "first": simulate(head, 1, (LEFT, 50, 0.005), (RIGHT, 40, 0.03)),
            "second": simulate(head, 2, (LEFT, 30, 0.055), (RIGHT, 40, 0.03)),
            ODD: simulate(head, 3, (LEFT, 50, 0.005)),
        }
    )


@pytest.fixture(scope="module")
def alike(head):
    return {name: simulate(head, k, (LEFT, 40, 0.02)) for k, name in enumerate("ab", 4)}


def test_all_conditions_have_the_same_tracks(found):
    assert list(found) == ["first", "second", ODD]
    place = ["x_mm", "y_mm", "z_mm"]
    np.testing.assert_allclose(found.tracks[place], 1e3 * np.array([LEFT, RIGHT]), atol=5)
    for each in found.values():
        columns = [*place, "radius_mm"]
        pd.testing.assert_frame_equal(each.tracks[columns], found.tracks[columns])
    with pytest.raises(KeyError, match="Did you mean 'first'"):
        found["First"]
    with pytest.raises(sq.DataError, match="no filtered estimates"):
        _ = found["first"].filtered


def test_known_differences_are_found(found):
    rows = found.differences.set_index(["dipole", "first", "second", "quantity"]).sort_index()
    truth = {
        (0, "first", "second"): (20, -50, -50),
        (0, "first", ODD): (0, 0, 0),
        (1, "first", "second"): (0, 0, 0),
        (1, "first", ODD): (40,),
    }
    for key, values in truth.items():
        for name, value in zip(("amplitude_nAm", "peak_ms", "onset_ms"), values, strict=False):
            row = rows.loc[(*key, name)]
            sd = (row["high"] - row["low"]) / 3.29
            # The head model's error of gain scales a difference of amplitudes.
            widest = 5 + 0.15 * value * (name == "amplitude_nAm")
            assert abs(row["mean"] - value) < 3.5 * sd < 3.5 * widest, (key, name)
            if value:
                assert row["probability_positive"] == pytest.approx(float(value > 0), abs=0.02)
    assert rows.loc[(1, "first", ODD, "peak_ms")].isna().all()
    assert found.responses["responds"].tolist() == [True] * 5 + [False]


def test_waveforms_and_their_differences(found):
    less, own = found.waveform_differences.sel(dipole=0, pair=0), found.waveforms.sel(dipole=0)
    assert (less["first"], less["second"]) == ("first", "second")
    np.testing.assert_allclose(less["mean_nAm"], own["signed_nAm"][0] - own["signed_nAm"][1])
    np.testing.assert_allclose(own["signed_nAm"][1], found["second"].waveforms["signed_nAm"][0])
    bells = [np.sin(np.pi * np.clip((less["time"] - t) / 0.05, 0, 1)) ** 2 for t in (0.005, 0.055)]
    errors = (less["mean_nAm"] - 50 * bells[0] + 30 * bells[1]) / (
        less["high_nAm"] - less["low_nAm"]
    )
    assert 0.4 < 3.29 * np.sqrt((errors**2).mean()) < 1.7


def test_a_reversed_response_keeps_its_sign_and_is_named(head, alike):
    found = fit(alike | {"b": simulate(head, 6, (LEFT, -40, 0.02))}, count=1)
    peaks = found.waveforms["signed_nAm"].sel(dipole=0).sel(time=0.044).values
    assert peaks[0] * peaks[1] < -900
    assert any("opposite signs" in each for each in found.warnings)
    assert (found.fit.posterior["count"] == 1).all()


def test_a_time_that_the_window_cuts_off_is_unknown(alike):
    found = fit(alike, tmin=0.04)
    assert found.differences["mean"].isna().tolist() == [False, False, True]
    assert "onset of dipole 0 in 'a', 'b' lies at the window's edge" in found.warnings[-1]


def test_a_source_midway_between_two_points_is_still_shared():
    head = sq.SimulatedHead(spacing=0.012)
    point = head.positions[np.linalg.norm(head.positions - [-0.04, 0.02, 0.08], axis=1).argmin()]
    # The two conditions have different nearest points.
    places = [point + np.array([0, 0.006 + 1e-4 * side, 0]) for side in (-4, 4)]
    found = fit({k: simulate(head, n, (places[n], 90, 0.02)) for n, k in enumerate("ab")})
    assert len(found.tracks) == 1
    assert found.evidence.loc["separate", "log_bayes_factor"] < 0


def test_the_evidence_points_the_right_way(head, alike):
    same = fit(alike)
    assert same.evidence.loc["separate", "log_bayes_factor"] < -3
    assert same.evidence.loc["none", "log_bayes_factor"] < -100
    assert not same.warnings
    other = fit(alike | {"b": simulate(head, 6, (RIGHT, 40, 0.02))})
    assert other.evidence.loc["separate", "log_bayes_factor"] > 3
    assert "favours separate sources" in other.warnings[-1]
    # Two hypotheses of place, on the same data.
    wrong = fit(alike, location_prior=head.positions[:, 0] > 0, max_dipoles=1)
    assert sq.compare({"right": wrong, "any": same}).loc["right", "log_bayes_factor"] < -20
    with pytest.raises(sq.DataError, match="condition 'a' of a joint fit"):
        sq.compare({"a": same["a"]})


@pytest.fixture
def _short_report(monkeypatch):
    """Leave out the figures of each condition's own part, which are slow and tested elsewhere."""
    monkeypatch.setattr(report, "dipole_report", lambda _, title: report.Report(title))


@pytest.mark.usefixtures("_short_report")
def test_noise_alone(head, tmp_path):
    found = fit({name: simulate(head, k) for k, name in enumerate("ab", 7)})
    assert found.tracks.empty
    assert found.differences.empty
    assert "no clear source" in repr(found)
    assert "no tracks" in conditions_report(found, "Noise").to_html()
    found.to_csv(tmp_path / "none.csv")


@pytest.mark.usefixtures("_short_report")
def test_names_stay_text(found, tmp_path):
    for page in (conditions_report(found, ODD).to_html(), found._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
    # As mathematics, the name could not be drawn.
    sq.plot_dipoles(found).savefig(tmp_path / "figure.png", dpi=30)
    found.to_csv(tmp_path / "differences.csv")
    table = pd.read_csv(tmp_path / "differences.csv")
    np.testing.assert_allclose(table["mean"], found.differences["mean"], atol=1e-4)
    assert ODD in set(table["second"])


def test_a_saved_result_is_whole(found, tmp_path):
    sq.save(found, tmp_path / "result.nc")
    again = sq.load_dipoles(tmp_path / "result.nc")
    assert repr(again) == repr(found)
    pd.testing.assert_frame_equal(again.differences, found.differences)
    pd.testing.assert_frame_equal(again.evidence, found.evidence)
    assert again.waveform_differences.equals(found.waveform_differences)


def test_a_checkpoint_gives_the_same_fit_on_any_cores(alike, tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "precision": 0.5, "budget": 600}
    first = fit(alike, **options)
    again = fit(alike, **options, random_seed=None, cores=2)
    assert len(list(tmp_path.iterdir())) == 3
    pd.testing.assert_frame_equal(first.evidence, again.evidence)
    pd.testing.assert_frame_equal(first.differences, again.differences)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "random_walk"}, "model cannot be 'random_walk'"),
        ({"model": sq.models.random_walk_dipoles}, "model gives random-walk dipoles"),
        ({"method": "bootstrap"}, "method must be 'auto'"),
        ({"scales": "integrated"}, "scales must be 'fixed'"),
        ({"max_dipoles": 0}, "max_dipoles must be 1 or more"),
        ({"model": lambda r: sq.models.static_dipoles(r, count=0)}, "must allow a dipole"),
        ({"model": lambda r: sq.models.static_dipoles(r, lifetime=r.y.std())}, "different priors"),
    ],
)
def test_what_conditions_cannot_have_is_refused_by_name(alike, options, message):
    with pytest.raises(sq.ModelError, match=message):
        fit(alike, **options)
