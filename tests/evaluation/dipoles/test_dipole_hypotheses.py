"""The null model, a fixed count and a prior over locations, from an evoked response on."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import seqmc as sq

QUICK = {"tmin": 0, "tmax": 0.06, "random_seed": 1, "progressbar": False, "draws": 50}


@pytest.fixture(scope="module")
def head():
    return sq.SimulatedHead(spacing=0.02)


@pytest.fixture(scope="module")
def simulated(head):
    place = head.positions[np.linalg.norm(head.positions - [-0.05, 0.02, 0.08], axis=1).argmin()]
    moment = np.cross(place - head.centre, [0, 1, 0])
    dipole = sq.SimulatedDipole(place, 3e-8 * moment / np.linalg.norm(moment), start=0)
    return sq.simulate_evoked([dipole], head, noise_level=2, random_seed=0)[:3]


@pytest.mark.parametrize("scales", ["fixed", "integrated"])
def test_the_null_model_goes_through_estimates_and_files(simulated, scales, tmp_path):
    null = sq.fit_dipoles(*simulated, max_dipoles=0, scales=scales, **QUICK)
    assert null.table.empty
    assert null.filtered.tracks.empty
    assert "no tracks" in repr(null)
    assert (null.count.sel(count=0) == 1).all()
    assert not null.intensity.any()
    assert null.to_dipoles() == []
    sq.save(null, tmp_path / "null.nc")
    sq.plot_dipoles(null)
    plt.close("all")


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_hypotheses_are_ranked_by_evidence(simulated):
    left = sq.prepare_evoked(*simulated).positions[:, 0] < 0
    options = {
        "left": {"count": 1, "location_prior": left},
        "anywhere": {"count": 1},
        "right": {"count": 1, "location_prior": ~left},
        "null": {"max_dipoles": 0},
    }
    fits = {name: sq.fit_dipoles(*simulated, **each, **QUICK) for name, each in options.items()}
    assert list(sq.compare(fits).index) == list(options)
    assert (fits["right"].table["x_mm"] >= 0).all()


def test_options_that_the_model_cannot_take_are_refused_at_once():
    with pytest.raises(sq.ModelError, match="does not take 'count'"):
        sq.fit_dipoles(None, model=lambda recording: None, count=1)
    with pytest.raises(sq.ModelError, match="max_dipoles must be from 0"):
        sq.fit_dipoles(None, max_dipoles=2.5)
