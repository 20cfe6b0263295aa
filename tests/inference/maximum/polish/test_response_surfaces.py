"""Response surfaces on made-up heights, whose slope and curvature are known."""

import numpy as np

from seqmc.inference._maximum.polish.response import fit_response, paired


def fitted(z, terms, rng):
    return fit_response(paired(z, terms, 0), 1.0, 200, rng)


def test_a_variance_that_changes_with_the_parameters_does_not_tilt_the_surface():
    rng, slopes = np.random.default_rng(0), []
    for _ in range(12):
        z = rng.uniform(-1.7, 1.7, (150, 1))
        variance = 0.6 + 0.33 * z
        # Unbiased for the likelihood, so the mean of the logs has a slope of -0.165.
        logs = -(z**2) / 2 - variance / 2 + np.sqrt(variance) * rng.normal(size=(150, 2))
        slopes.append(fitted(z, logs[..., None], rng).slope[0])
    assert abs(np.mean(slopes)) < 0.05


def test_skewness_does_not_bias_the_slope_and_the_errors_are_honest():
    rng, misses = np.random.default_rng(0), []
    for _ in range(20):
        z = rng.uniform(-1.7, 1.7, (60, 2))
        # The log-likelihood of a log scale, with its top at zero and a curvature of 1.
        heights = -(np.exp(-0.6 * z) + 0.6 * z).sum(axis=1) / 0.36
        found = fitted(z, (heights[:, None] + rng.normal(0, 0.05, (60, 2)))[..., None], rng)
        misses += list(found.slope / found.slope_errors.std(axis=0))
        # A plain quadratic finds a slope of 0.19.
        np.testing.assert_allclose(found.slope, 0, atol=0.07)
        np.testing.assert_allclose(found.curvature, np.eye(2), atol=0.2)
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.4


def test_the_steps_scores_give_a_curvature_with_more_entries_than_there_are_points():
    rng, size, steps = np.random.default_rng(0), 20, 192
    scores = rng.normal(size=(steps, size)) * np.geomspace(0.5, 2, size) / np.sqrt(steps)
    curvature, z = scores.T @ scores, rng.normal(size=(70, size))
    terms = z @ scores.T - (z @ scores.T) ** 2 / 2
    noisy = terms[:, None] + rng.normal(0, 0.5 / np.sqrt(steps), (70, 2, steps))
    ratios = np.linalg.eigvals(np.linalg.solve(curvature, fitted(z, noisy, rng).curvature)).real
    assert 0.5 < ratios.min() < ratios.max() < 1.6


def test_dead_filters_and_a_cliff_leave_the_top_where_it_is():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, (60, 1))
    logs = -(z**2) / 2 - 500 * (z > 1.3) + rng.normal(0, 0.05, (60, 2))
    logs[z[:, 0] < -1.4] = -np.inf
    found = fitted(z, logs[..., None], rng)
    np.testing.assert_allclose([found.slope[0], found.curvature[0, 0]], [0, 1], atol=0.15)
