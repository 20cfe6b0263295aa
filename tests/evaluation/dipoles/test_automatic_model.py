"""The default of ``fit_dipoles`` follows a source that moves, and no other."""

import numpy as np
import pytest

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

QUICK = {"tmin": 0, "particles": 200, "draws": 40, "chains": 2, "progressbar": False}
RATE, SAMPLES = 500, 40
PLACE = ["x_mm", "y_mm", "z_mm"]


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.01)


def simulate(head, *sources):
    """Each source is its offsets along y, and the sample of its peak."""
    dipoles = []
    for offsets, peak in sources:
        path = head.centre + np.array([0.048, 0, 0.024]) + np.outer(offsets, [0, 1, 0])
        wave = np.exp(-0.5 * ((np.arange(SAMPLES) - peak) / (9 / len(sources))) ** 2)
        dipoles.append(sq.SimulatedDipole(path, [-2e-8, 0, 4e-8], waveform=wave))
    options = {"duration": SAMPLES / RATE, "sfreq": RATE, "noise_level": 3, "random_seed": 0}
    return sq.simulate_evoked(dipoles, head, **options)


def error(found, truth):
    """Return the mean error along y of the dipoles' centre, since two may share a source."""
    rows = found.table[found.table["time_s"].between(0.02, 0.06)]
    weighted = rows[PLACE].mul(rows["amplitude_nAm"], axis=0).groupby(rows["time_s"]).sum()
    centres = weighted.div(rows.groupby("time_s")["amplitude_nAm"].sum(), axis=0)
    true = truth["position"].interp(time=centres.index.to_numpy())[:, 0]
    return np.abs(centres["y_mm"] - 1e3 * true.values[:, 1]).mean()


def test_a_moving_source_is_followed_and_the_fit_resumes(head, tmp_path):
    *data, truth = simulate(head, (np.linspace(-0.03, 0.03, SAMPLES), 20))
    found = sq.fit_dipoles(*data, **QUICK, random_seed=1, checkpoint=tmp_path / "fit.npz")
    assert found.model.name == "random-walk dipoles"
    assert found.fit.attrs["model_choice"].startswith(
        "A random walk was chosen, with steps of 2 ms"
    )
    assert found.fit.attrs["model_choice"] in found.recording.notes
    # Half the grid's spacing, where the source travels 30 mm in the span that is scored.
    assert error(found, truth) < 5
    again = sq.fit_dipoles(*data, **QUICK, checkpoint=tmp_path / "fit.npz")
    assert again.table.equals(found.table)
    kept = sq.fit_dipoles(*data, **QUICK, step=0.01, random_seed=1)
    assert (kept.model.name, kept.recording.step) == ("random-walk dipoles", 0.01)


@pytest.mark.parametrize("offsets", [(-0.013, 0.012), (0.003,)])
def test_sources_that_stay_in_place_are_static(head, offsets):
    sources = [(np.full(SAMPLES, offset), 15 + 10 * k) for k, offset in enumerate(offsets)]
    data = simulate(head, *sources)[:3]
    found = sq.fit_dipoles(*data, **QUICK, random_seed=1)
    assert found.model.name == "static dipoles"
    # Two neighbours hand over, and lose no evidence by it.
    assert ("static dipoles hand over" in found.fit.attrs["model_choice"]) == (len(offsets) == 2)
    assert found.table.equals(sq.fit_dipoles(*data, **QUICK, model="static", random_seed=1).table)
