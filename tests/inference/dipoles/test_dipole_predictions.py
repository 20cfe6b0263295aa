"""Forecasts, predictive checks and log-likelihoods of dipole fits, against NumPy."""

import numpy as np
import pytest
import test_grid_samplers as grid
import test_moving_dipoles as moving
from scipy import stats

import checks
import seqmc as sq

pytestmark = pytest.mark.filterwarnings(
    "ignore::seqmc.SamplingWarning", "ignore::seqmc.PerformanceWarning"
)


def build(name):
    if name == "moving":
        model = moving.build(moving.recording(order=2), 1)
        return model, model.params
    return grid.problem(name == "walk", 0 if name == "white" else 2)[0], grid.PARAMS


def fields_of(model, draws):
    moment = draws["moment"].values
    if "source" in draws:
        gains = model.recording.leadfield[draws["source"].values]
    else:
        gains = moving.fields(model, draws["position"].values.reshape(-1, 3))
    return np.einsum("cdtka,cdtkam->cdtm", moment, gains.reshape(*moment.shape, -1))


def assert_standard(values):
    values = values.reshape(-1, *values.shape[2:])
    for errors in (values, values**2 - 1):
        checks.assert_zero_mean(errors.mean(axis=-1), "innovations", precision=0.1)


@pytest.mark.parametrize("name", ["static", "walk", "white", "moving"])
def test_densities_and_draws_follow_the_noise_filter(name):
    model, params = build(name)
    rec, noise, scale = model.recording, model.recording._noise, params["noise_scale"]
    inputs = rec.inputs if name == "walk" else None
    fit = grid.fit(model, params=params, inputs=inputs, chains=2, particles=100, draws=200)
    fields, steps = fields_of(model, fit.posterior), len(rec.y)
    white = noise.standardise(rec.y - fields) / scale
    gain = noise.filters[np.minimum(range(steps), noise.order), 0] / scale
    expected = (stats.norm.logpdf(white) + np.log(gain)).sum(axis=-1)
    found = sq.compute_log_likelihood(model, fit).log_likelihood["y"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)

    drawn = sq.sample_posterior_predictive(model, fit, random_seed=1).posterior_predictive["y"]
    assert_standard(white + gain * (drawn.values - rec.y))

    future = sq.forecast(model, fit, 4, random_seed=1)
    left = np.concatenate([rec.y - fields, future["y"].values - fields_of(model, future)], axis=2)
    assert_standard(noise.standardise(left)[:, :, steps:] / scale)


def test_simulated_series_feed_on_their_own_data():
    model, params = build("static")
    drawn = sq.simulate(model, 5, params=params, draws=400, random_seed=1).expand_dims("chain")
    left = drawn["y"].values - fields_of(model, drawn)
    assert_standard(model.recording._noise.standardise(left) / params["noise_scale"])


@pytest.mark.parametrize("name", ["static", "walk", "white"])
def test_predictions_match_the_enumerated_evidence(name):
    """A step's mean and sd are those of the mixture over all histories, given the data before."""
    model, params = build(name)
    rec, steps, size = model.recording, 3, grid.SENSORS
    basis = np.eye(steps * size).reshape(-1, steps, size)
    colouring = params["noise_scale"] * np.linalg.inv(
        rec._noise.standardise(basis).reshape(len(basis), -1).T
    )
    seen, y, moments = np.s_[: 2 * size], rec.y[:2].ravel(), 0
    for path, chance in grid.histories(steps, name == "walk"):
        atoms = [(t, who, v) for t, dipoles in enumerate(path) for who, v in dipoles]
        total = (colouring @ colouring.T).reshape(steps, size, steps, size)
        for s, a, u in atoms:
            for t, b, v in atoms:
                shared = (a == b) * np.exp(-abs(s - t) / 3) * params["moment_scale"] ** 2
                total[s, :, t] += shared * rec.leadfield[u].T @ rec.leadfield[v]
        total = total.reshape(steps * size, -1)
        solved = np.linalg.solve(total[seen, seen], np.column_stack([y, total[seen, -size:]]))
        weight = chance * np.exp(-y @ solved[:, 0] / 2) / np.linalg.det(total[seen, seen]) ** 0.5
        mean = y @ solved[:, 1:]
        variance = np.diag(total[-size:, -size:] - total[-size:, seen] @ solved[:, 1:])
        moments += weight * np.array([np.ones(size), mean, variance + mean**2])
    errors = []
    for seed in range(12):
        fit = grid.fit(model, chains=1, particles=500, draws=10, random_seed=seed)
        found = sq.predictive_checks(model, fit, random_seed=seed).isel(time=2)
        mean, sd = found["y_mean"].values, found["y_sd"].values
        errors.append(np.array([mean, sd**2 + mean**2]) - moments[1:] / moments[0])
    checks.assert_zero_mean(np.array(errors), "predictions", precision=0.15)


def test_moving_dipoles_are_checked_and_need_their_last_steps_to_forecast():
    model, params = build("moving")
    fit = grid.fit(model, params=params, history="none", chains=1, particles=100)
    found = sq.predictive_checks(model, fit, draws=500, random_seed=1)
    assert np.abs(found["y_residual"]).max() < 6
    with pytest.raises(sq.DataError, match="history='full'"):
        sq.forecast(model, fit, 1)


def test_a_constrained_forecast_feeds_on_its_own_data():
    model, params = build("moving")
    rec, method = model.recording, sq.Constrained(constraints=[model.inside_head])
    fit = grid.fit(model, method, params=params, chains=2, particles=100, draws=100)
    future = sq.forecast(model, fit, 3, method=method, random_seed=1)
    left = [rec.y - fields_of(model, fit.posterior), future["y"].values - fields_of(model, future)]
    assert_standard(rec._noise.standardise(np.concatenate(left, axis=2))[:, :, len(rec.y) :])
