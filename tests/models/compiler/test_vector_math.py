"""The accuracy of the vector routines, against libm and SciPy."""

import math

import numpy as np
import pytest
import scipy.special
from kernel_runs import X, Y, run
from numpy.testing import assert_allclose, assert_array_equal

from seqmc.models._compiler.scalars import graph

ROUTINES = {
    name: graph.FUNCTIONS[name] for name in ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh"]
}


@pytest.fixture(params=["host", "generic"], autouse=True)
def cpu(request, monkeypatch):
    monkeypatch.setenv("SEQMC_CPU", request.param)


@pytest.fixture(scope="module")
def arguments():
    rng, n = np.random.default_rng(0), 50_000
    turns = rng.integers(1, 700_000, n) * (math.pi / 2)
    positive = np.concatenate([
        rng.integers(0, 0x7FF0 << 48, n).view(float),
        2.0 ** rng.uniform(-1074, -1020, n),
        2.0 ** rng.uniform(-60, 22, n),
        1 + rng.uniform(-1, 1, n) * 2.0 ** rng.uniform(-53, 0, n),
        rng.uniform(0, 1, n),
        rng.uniform(0, 40, n),
        rng.uniform(700, 750, n),
        turns,
        np.arange(1000) * (math.pi / 2),
        [0, 0.5, 1, 5e-324, 2.0**-1022, 709.782712893384, 745.13, np.finfo(float).max, np.inf],
    ])  # fmt: skip
    return np.concatenate([positive, -positive, [np.nan]])


def assert_within_ulps(found, expected, limit):
    ordinary = np.isfinite(expected)
    assert_array_equal(found[~ordinary], expected[~ordinary])
    assert_array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))
    found, expected = found[ordinary], expected[ordinary]
    assert np.max(np.abs(found - expected) / np.spacing(np.abs(expected))) <= limit


@pytest.mark.parametrize("name", ROUTINES)
def test_elementary_functions_are_within_four_ulps(name, arguments):
    with np.errstate(all="ignore"):
        expected = ROUTINES[name](arguments.astype(np.longdouble)).astype(float)
    assert_within_ulps(run([graph.apply(name, X)], arguments)[0], expected, 4)


def test_the_normal_quantile_is_within_ten_ulps_of_scipy(arguments):
    # Each of the two may be off by about five.
    found = run([graph.special("ndtri", X)], arguments)[0]
    assert_within_ulps(found, scipy.special.ndtri(arguments), 10)


def test_exact_values_are_exact():
    outputs = [graph.apply("exp", X), graph.apply("cos", X), graph.apply("log", X + 1) + 1]
    assert_array_equal(run(outputs, [0.0]), 1)


def test_powers_are_within_an_ulp(arguments):
    rng = np.random.default_rng(1)
    edges = [np.nan, np.inf, 0, 5e-324, 0.5, 1, 2, 3, 8, 8.5, 1e300]
    x, y = np.hstack([
        [arguments, rng.uniform(-9, 9, len(arguments))],
        [arguments, rng.uniform(0.9, 1.1, len(arguments))],
        np.reshape(np.meshgrid(*[[*edges, *np.negative(edges)]] * 2), (2, -1)),
    ])  # fmt: skip
    with np.errstate(all="ignore"):
        expected = np.float_power(x, y)
    assert_within_ulps(run([X**Y], [x, y])[0], expected, 1)


def test_a_power_that_is_a_double_is_exact():
    cases = [(b, k, b**k) for k in range(9) for b in range(1, 20_000) if b**k < 2**53]
    cases += [(b**4, k / 4, b**k) for k in (1, 2, 3) for b in range(9000)]
    x, y, expected = np.array(cases, dtype=float).T
    assert_array_equal(run([X**Y], [x, y])[0], expected)
    x = np.random.default_rng(0).lognormal(0, 20, 100_000)
    assert_array_equal(run([X**Y], [x, np.ones_like(x)])[0], x)


def test_gammaln_agrees_with_scipy_and_keeps_its_digits_near_its_zeros(arguments):
    x = np.concatenate([arguments, np.arange(-20, 200, 0.5)])
    found, expected = run([graph.special("gammaln", X)], x)[0], scipy.special.gammaln(x)
    # Near the zeros SciPy's error is absolute, so a series stands in for it there.
    away = ~(abs(expected) < 0.5)
    assert_within_ulps(found[away], expected[away], 10)
    assert_allclose(found[~away], expected[~away], rtol=0, atol=1e-15)
    t, k = np.outer([-1, 1], 2.0 ** np.arange(-50, -3)).ravel(), np.arange(2, 20)[:, None]
    near_one = np.sum(scipy.special.zeta(k) * (-t) ** k / k, axis=0) - np.euler_gamma * t
    found = run([graph.special("gammaln", X + shift) for shift in (1, 2)], [*t, 0])
    assert_allclose(found, [[*near_one, 0], [*(near_one + np.log1p(t)), 0]], rtol=2e-15)


@pytest.mark.parametrize("name", ["erfc", "erfcx", "log_ndtr"])
def test_normal_tails_agree_with_scipy(name, arguments):
    found, expected = (
        run([graph.special(name, X)], arguments)[0],
        getattr(scipy.special, name)(arguments),
    )
    # SciPy rounds the square before it takes the exponential.
    for bound in (1, 5, np.inf):
        within = ~(abs(arguments) > bound)
        rtol = 3e-15 + 4e-16 * min(bound, 40) ** 2
        assert_allclose(found[within], expected[within], rtol=rtol, atol=1e-307)


def test_erfc_keeps_its_digits_far_out():
    x = np.random.default_rng(0).uniform(-6, 26, 20_000)
    assert_allclose(run([graph.special("erfc", X)], x)[0], list(map(math.erfc, x)), rtol=2e-15)
