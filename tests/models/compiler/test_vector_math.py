"""The accuracy of the vector routines, against libm and SciPy."""

import math

import numpy as np
import pytest
import scipy.special
from kernel_runs import X, run
from numpy.testing import assert_array_equal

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
