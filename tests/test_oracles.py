"""The oracles agree with one another and with closed forms, so a failure elsewhere is seqmc's."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import oracles

Y = np.array([0.3, np.nan, -1.2, 0.8, 2.0, 1.1])


def assert_same(first, second):
    assert_allclose(first.log_predictive, second.log_predictive, atol=1e-8)
    assert_allclose(first.lag_products["x"], second.lag_products["x"], atol=1e-8)
    for a, b in [(first.filtered, second.filtered), (first.smoothed, second.smoothed)]:
        assert_allclose(a["x"].mean, b["x"].mean, atol=1e-8)
        assert_allclose(a["x"].sd, b["x"].sd, atol=1e-8)


def test_kalman_equals_forward_backward_on_a_grid():
    grid, width = np.linspace(-12, 12, 301, retstep=True)
    drift = np.sin(np.arange(len(Y)))
    on_grid = oracles.forward_backward(
        "x",
        stats.norm.pdf(grid, 0.5, 1.0) * width,
        lambda t: stats.norm.pdf(grid, 0.8 * grid[:, None] + drift[t], 0.7) * width,
        stats.norm.logpdf(Y[:, None], 2 * grid - drift[:, None], 1.5),
        grid,
    )
    system = {"A": 0.8, "Q": 0.49, "C": 2, "R": 2.25, "m0": 0.5, "P0": 1}
    shifts = {"drift": drift[:, None], "offset": -drift[:, None]}
    assert_same(on_grid, oracles.kalman(Y, {"x": 0}, **system, **shifts))


def test_quadrature_equals_kalman_with_the_parameter_as_a_state():
    integrated = oracles.integrate(
        "b",
        stats.norm(0.2, 0.5),
        lambda b: oracles.kalman(Y, {"x": 0}, A=0.8, Q=0.5, C=1, R=1, m0=0, P0=1, drift=b),
    )
    system = {"A": [[0.8, 1], [0, 1]], "Q": np.diag([0.5, 0]), "C": [1, 0], "R": 1}
    joint = oracles.kalman(Y, {"x": 0, "b": 1}, **system, m0=[0, 0.2], P0=np.diag([1, 0.25]))
    assert_same(integrated, joint)
    assert_allclose(integrated.parameters["b"].mean, joint.filtered["b"].mean[-1], atol=1e-8)
    assert_allclose(integrated.parameters["b"].sd, joint.filtered["b"].sd[-1], atol=1e-8)
