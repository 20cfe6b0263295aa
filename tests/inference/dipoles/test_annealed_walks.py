"""Annealing of random-walk dipoles, against enumeration of every history on a tiny grid."""

import math

import numpy as np
import pytest
import xarray as xr
from test_grid_samplers import PARAMS, PRIOR, WEIGHTS, features, fit, problem, recording

import checks
import seqmc as sq
from seqmc.inference._dipoles.walk import evidence
from seqmc.inference._dipoles.walk.target import Target, Walkers

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

SCALES = np.array([PARAMS["moment_scale"], PARAMS["noise_scale"]])
CASES = {
    "white noise": (0, {}),
    "places": (1, {"location_prior": WEIGHTS}),
    "two in places": (1, {"count": 2, "location_prior": WEIGHTS}),
}


def summaries(states):
    """Return `features` of a list of draws, as of one chain."""
    draws = {name: np.array([[each[name] for each in states]]) for name in states[0]}
    return features({name: xr.DataArray(values) for name, values in draws.items()})[0]


@pytest.mark.parametrize("case", CASES)
def test_the_weights_and_the_moves_match_enumeration(case):
    order, options = CASES[case]
    model, exact = problem(True, order, **options)
    target = Target(model, model.recording.y, SCALES)
    # A lopsided map of births, which the moves must correct for.
    target.propose_near(np.array([[0, 0], [0, 0], [1, 3], [2, 2]]))
    ratios, errors = [], []
    for seed in range(150):
        walkers = Walkers(target, np.random.default_rng(seed))
        weight = walkers.run(np.linspace(0, 1, 200) ** 2)
        ratios.append(math.exp(weight + target.null) / exact[-1][0])
        states = [walkers.states() for _ in range(30) if walkers.run(np.ones(3)) == 0]
        errors.append(summaries(states) - exact[-1][1])
    checks.assert_zero_mean(np.array(ratios) - 1, "evidence", precision=0.03)
    checks.assert_zero_mean(np.array(errors), "posterior", precision=0.05)


def test_the_moves_keep_the_prior_of_long_lives_and_many_dipoles():
    """At the power 0, chains must stay as they are drawn. Enumeration reaches only three steps."""
    options = PRIOR | {"max_dipoles": 4, "lifetime": 0.1, "location_prior": (3, 1, 0.2, 1)}
    model = sq.models.random_walk_dipoles(recording(2, 12), **options)
    target, changes = Target(model, model.recording.y, SCALES), []

    def measures(state):
        used, moment = state["source"] >= 0, state["moment"] / SCALES[0]
        ages = (np.arange(12)[:, None] - state["birth"])[used]
        same = used[1:] & (state["birth"][1:] == state["birth"][:-1])
        moved = (state["source"][1:] != state["source"][:-1])[same]
        places = np.bincount(state["source"][used], minlength=4)
        lasting = (moment[1:] * moment[:-1])[same].sum()
        totals = np.r_[places, ages.sum() / 5, moved.sum(), (moment**2).sum() / 3, lasting / 3]
        return np.r_[state["count"], totals / 12]

    for seed in range(800):
        walkers = Walkers(target, np.random.default_rng(seed))
        before = measures(walkers.states())
        walkers.run(np.zeros(25))
        changes.append(measures(walkers.states()) - before)
    checks.assert_zero_mean(np.array(changes), "prior", precision=0.08)


def test_long_walks_have_the_evidence_of_the_filter():
    model = sq.models.random_walk_dipoles(recording(2, 9), **PRIOR | {"max_dipoles": 3})
    fits = {
        "annealed": fit(model, precision=0.04, draws=8),
        "filtered": fit(model, sq.DipoleSampler(), particles=4000, chains=16, draws=8),
    }
    table = sq.compare(fits)
    assert abs(np.ptp(table["log_evidence"])) < 4 * np.hypot(*table["mcse"])


def test_a_precision_gives_the_exact_evidence_and_every_group(tmp_path, monkeypatch):
    # As on a real head, the chains leave the last components to their final weights.
    monkeypatch.setattr(evidence, "leading_components", lambda _: 4)
    monkeypatch.setattr(evidence, "_MOST_LEFT", np.inf)
    model, exact = problem(True, 1)
    plain, result = fit(model), fit(model, precision=0.1, cores=2, checkpoint=tmp_path / "fit")
    assert result.attrs["evidence_method"] == "annealed_walks"
    row = sq.compare({"annealed": result, "plain": plain}).loc["annealed"]
    assert row["mcse"] <= 0.1
    assert abs(row["log_evidence"] - math.log(exact[-1][0])) < 4 * row["mcse"]
    np.testing.assert_allclose(
        features(result.posterior).mean(axis=0)[:, :7], exact[-1][1][:, :7], atol=0.05
    )
    for name in ("posterior", "filtered", "filtering", "sample_stats"):
        for variable, values in plain[name].data_vars.items():
            assert (result[name][variable].shape, result[name][variable].dtype) == (
                values.shape,
                values.dtype,
            )
    # A resumed fit has to make again the replicates that its draws come from.
    for again in (
        fit(model, precision=0.1, cores=1),
        fit(model, precision=0.1, checkpoint=tmp_path / "fit"),
    ):
        xr.testing.assert_equal(again.posterior["moment"], result.posterior["moment"])
