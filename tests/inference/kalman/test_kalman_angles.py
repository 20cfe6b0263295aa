"""The extended and unscented filters on a circle, and their warning when they lose the track."""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import seqmc as sq

both = pytest.mark.parametrize("method", ["ekf", "ukf"])


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def fit(model, y, method, **options):
    return sq.sample(
        model, {"y": y}, method=method, chains=1, random_seed=0, progressbar=False, **options
    )


def on_a_grid(grid, first, move, likelihoods):
    """Return the log evidence and each step's filtering probabilities."""
    width, total, found = grid[1] - grid[0], 0.0, []
    for likelihood in likelihoods:
        p = (found[-1] @ move if found else first) * width * likelihood
        total += np.log(p.sum())
        found.append(p / p.sum())
    return total, np.array(found)


def passing(observation, **more):
    """A target moves south, 8 units west of a sensor."""
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("north", 2, 0.4),
        transition=lambda north: pm.Normal("north", north - 0.2, 0.1),
        observation=observation,
        **more,
    )


BEARINGS = wrapped(
    np.arctan2(2 - 0.2 * np.arange(21), -8) + np.random.default_rng(0).normal(0, 0.03, 21)
)
SENSOR = passing(
    lambda north, kappa: pm.VonMises("y", pt.arctan2(north, -8.0), kappa),
    priors=lambda: pm.HalfNormal("kappa", 1000),
)
COMPASS = sq.StateSpaceModel(
    initial=lambda: pm.VonMises("heading", 2.5, 30),
    transition=lambda heading: pm.VonMises("heading", heading + 0.4, 100),
    observation=lambda heading: pm.VonMises("y", heading, 50),
)
HEADINGS = wrapped(2.5 + 0.4 * np.arange(25) + np.random.default_rng(1).normal(0, 0.15, 25))


@both
def test_a_bearing_crosses_pi(method):
    y, grid = BEARINGS.copy(), np.linspace(-5, 5, 801)
    y[4] = np.nan
    likelihoods = np.nan_to_num(stats.vonmises.pdf(y[:, None], 1100, np.arctan2(grid, -8)), nan=1)
    move = stats.norm.pdf(grid, grid[:, None] - 0.2, 0.1)
    evidence, p = on_a_grid(grid, stats.norm.pdf(grid, 2, 0.4), move, likelihoods)
    found = fit(SENSOR, y, method, params={"kappa": 1100})
    assert found.sample_stats["log_marginal_likelihood"].item() == pytest.approx(evidence, abs=0.05)
    np.testing.assert_allclose(found.filtering["north_mean"][0], p @ grid, atol=0.01)
    assert json.loads(found.attrs["warnings"]) == []


@both
def test_a_heading_goes_round_the_circle(method):
    grid = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    move = stats.vonmises.pdf(grid, 100, grid[:, None] + 0.4)
    likelihoods = stats.vonmises.pdf(HEADINGS[:, None], 50, grid)
    evidence, p = on_a_grid(grid, stats.vonmises.pdf(grid, 30, 2.5), move, likelihoods)
    found = fit(COMPASS, HEADINGS, method)
    assert found.sample_stats["log_marginal_likelihood"].item() == pytest.approx(evidence, abs=0.1)
    means, paths = found.filtering["heading_mean"].values[0], found.posterior["heading"].values[0]
    assert np.abs(wrapped(means - np.angle(p @ np.exp(1j * grid)))).max() < 0.005
    smoothed = found.smoothing["heading_mean"].values[0]
    assert max(np.abs(each).max() for each in (means, paths, smoothed)) <= np.pi
    assert np.abs(wrapped(paths - smoothed).mean(axis=0)).max() < 0.02


@both
@pytest.mark.parametrize(
    "change",
    [
        {"observation": lambda heading: pm.Normal("y", heading, 0.1)},
        {"transition": lambda heading: pm.VonMises("heading", 0.9 * heading, 100)},
        {"observation": lambda heading: pm.Normal("y", pt.sin(heading / 2), 0.1)},
    ],
)
def test_a_model_that_counts_turns_is_refused(method, change):
    with pytest.raises(sq.ModelError, match=r"jumps when a pm\.VonMises angle passes pi"):
        fit(COMPASS.replace(**change), HEADINGS, method)


def test_degrees_are_refused():
    with pytest.raises(sq.ModelError, match="takes radians"):
        fit(COMPASS, np.degrees(HEADINGS), "ekf")


def test_an_angle_too_wide_for_a_gaussian_warns():
    vague = COMPASS.replace(initial=lambda: pm.VonMises("heading", 0, 0.5))
    with pytest.warns(sq.SamplingWarning, match="does not describe a circle"):
        fit(vague, HEADINGS, "ekf")


@both
def test_an_unmarked_angle_diverges_and_is_told_the_remedy(method):
    model = passing(lambda north: pm.Normal("y", pt.arctan2(north, -8.0), 0.03))
    with pytest.warns(sq.SamplingWarning) as caught:
        fit(model, BEARINGS, method)
    assert any("diverged" in str(w.message) and "pm.VonMises" in str(w.message) for w in caught)


@both
def test_a_filter_on_track_does_not_warn_and_one_that_is_lost_does(method):
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 0.3),
        transition=lambda x: pm.Normal("x", x - 0.2 * pt.sin(x), 0.2),
        observation=lambda x: pm.Normal("y", pt.stack([x, pt.exp(x / 2)]), 0.3),
    )
    y = sq.simulate(model, 20_000, random_seed=0)["y"].to_numpy()
    y[::7, 0] = np.nan
    assert json.loads(fit(model, y, method, draws=1).attrs["warnings"]) == []
    y[300:320, 1] -= 2
    with pytest.warns(sq.SamplingWarning, match=r"diverged: from step (29\d|300)"):
        fit(model, y[:600], method, draws=1)
