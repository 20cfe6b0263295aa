import itertools

import numpy as np
import pytest
from scipy import stats

import seqmc as sq
from seqmc import metrics

TRUE = np.array([[0, 0, 0], [10, 0, 0], [0, 20, 0]], float)
TWICE = np.array([[1, 0, 0], [3, 0, 0]], float)


def test_two_estimates_of_one_source_are_seen_only_by_the_matched_distances():
    assert metrics.adct(TWICE, TRUE) == pytest.approx(2)
    assert metrics.symmetrized_distance(TWICE, TRUE) == pytest.approx(2 + (8 + 401**0.5) / 3)
    assert metrics.matched_distance(TWICE, TRUE) == pytest.approx(4)
    assert metrics.ospa(TWICE, TRUE, cutoff=5) == pytest.approx((1 + 5 + 5) / 3)


@pytest.mark.parametrize("seed", range(10))
def test_assignments_equal_the_best_permutation(seed):
    rng = np.random.default_rng(seed)
    few, many = rng.normal(size=(rng.integers(1, 5), 3)), rng.normal(size=(4, 3))
    pairs = np.array(
        [
            np.linalg.norm(few - many[list(order)], axis=1)
            for order in itertools.permutations(range(4), len(few))
        ]
    )
    best = ((np.minimum(pairs, 1.5) ** 2).sum(axis=1).min() + 1.5**2 * (4 - len(few))) / 4
    for sets in ((few, many), (many, few)):
        assert metrics.matched_distance(*sets) == pytest.approx(pairs.mean(axis=1).min())
        assert metrics.ospa(*sets, cutoff=1.5, order=2) == pytest.approx(best**0.5)


def test_wasserstein_on_a_line_equals_scipy_in_any_units():
    rng = np.random.default_rng(0)
    x, y, u, v = rng.normal(size=4), rng.normal(size=6), rng.random(4), rng.random(6)
    for unit in (1e-9, 1, 1e6):
        found = metrics.wasserstein(np.outer(x, [0, unit, 0]), np.outer(y, [0, unit, 0]), u, v)
        assert found == pytest.approx(unit * stats.wasserstein_distance(x, y, u, v), rel=1e-7)


@pytest.mark.parametrize("distance", [0, 1, 5, 12, 200])
@pytest.mark.parametrize("direction", [[1, 0, 0], [0.48, 0.6, 0.64]])
def test_widespread_measure_of_two_equal_dipoles_has_a_closed_form(distance, direction):
    found = metrics.widespread_measure(np.multiply(direction, distance), [0, 0, 0], 3, 3, width=5)
    assert found == pytest.approx(6 * (2 * stats.norm.cdf(distance / 10) - 1), abs=0.06)


def test_empty_sets():
    for distance in (metrics.adct, metrics.symmetrized_distance, metrics.matched_distance):
        assert np.isnan([distance([], TRUE), distance(TRUE, [])]).all()
    assert np.isnan(metrics.wasserstein([], TRUE))
    assert metrics.ospa([], TRUE, cutoff=5) == 5
    assert metrics.ospa([], [], cutoff=5) == 0
    assert metrics.widespread_measure([], TRUE, [], [1, 2, 3], width=0.1) == pytest.approx(6)


def test_errors_of_paired_dipoles():
    found, true = [[0, 2, 0], [-3, 0, 0], [1, 0, 0]], [[1, 0, 0], [2, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(metrics.position_error(found, true), [5**0.5, 5, 1])
    np.testing.assert_allclose(metrics.orientation_error(found, true), [90, 180, np.nan])
    np.testing.assert_allclose(metrics.orientation_error(found, true, signed=False)[:2], [90, 0])
    np.testing.assert_allclose(
        metrics.amplitude_error(found, true, relative=True), [1, 0.5, np.nan]
    )


def test_a_true_dipole_satisfies_one_ball_only():
    assert metrics.coverage(TWICE, TRUE[:1], [5, 5]) == 0.5
    assert metrics.coverage(TWICE, TRUE, [5, 7]) == 1
    assert metrics.interval_coverage([0, 0, np.nan, 0], 1, [0.5, 2, 0.5, 1]) == 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: metrics.adct(TRUE[:, :2], TRUE), r"shape \(dipoles, 3\)"),
        (lambda: metrics.adct(TRUE, TRUE * np.nan), "true has NaN"),
        (lambda: metrics.position_error(TWICE, TRUE), "match first"),
        (lambda: metrics.ospa(TRUE, TRUE, cutoff=0), "cutoff"),
        (lambda: metrics.wasserstein(TRUE, TRUE, [1, -1, 1]), "estimated_weights"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(sq.DataError, match=cause):
        call()
