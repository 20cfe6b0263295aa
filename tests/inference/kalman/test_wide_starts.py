"""Huge variances, flat starts and data without noise, beside a filter in 200 digits."""

import long_digits
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import checks
import seqmc as sq
from seqmc.inference._base import history

RNG = np.random.default_rng(0)
STEPS, STATES = 40, 6
Y = 7.3 + 0.1 * np.sin(np.arange(STEPS)) + 0.06 * RNG.normal(size=STEPS)
Y[[0, 1, 4, 17]] = np.nan


def declared(flats):
    """A model whose matrices are inputs, so that one compiled model serves for every case."""

    def initial(root, shares):
        x = root @ pm.Normal.dist(shape=STATES)
        pm.Deterministic("x", x + shares[:, :flats] @ pm.Flat.dist(shape=flats) if flats else x)

    return sq.StateSpaceModel(
        initial=initial,
        transition=lambda x, a, g: pm.Deterministic("x", a @ x + g @ pm.Normal.dist(shape=3)),
        observation=lambda x, c, sd: pm.Normal("y", c @ x, sd),
    )


MODELS = {flats: declared(flats) for flats in (0, 4)}
QUARTERS = np.array([[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
#: A trend, quarterly seasons and an autoregression.
SEASONAL = {
    "a": block_diag([[1, 1], [0, 1]], QUARTERS, 0.6),
    "g": np.eye(STATES)[:, [0, 2, 5]] * [0.03, 0.001, 0.02],
    "c": np.array([[1.0, 0, 1, 0, 0, 1]]),
    "sd": [0.06],
    "y": Y,
}


def turn(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def regressors(*columns):
    table = np.column_stack(
        [np.ones(STEPS), *columns, np.zeros((STEPS, STATES - 1 - len(columns)))]
    )
    return {"a": np.eye(STATES), "c": table[:, None]}


YEARS = 2000 + np.arange(STEPS) / 12
SEVERAL = np.where(RNG.random((STEPS, 3)) < 0.3, np.nan, RNG.normal(size=(STEPS, 3)))
CASES = {
    "seasonal": {},
    "no noise in the data": {"sd": [0.0]},
    "far from zero": {"y": Y + 1e5},
    "slow cycles": {
        "a": block_diag(turn(0.02), turn(0.04), 1, 0.6),
        "c": np.array([[1.0, 0, 1, 0, 1, 1]]),
    },
    "awkward regressors": regressors(YEARS, np.arange(STEPS) > 30, 1e-5 * RNG.normal(size=STEPS)),
}


def run(sds, changes, **options):
    """Fit a case whose states start with these deviations. Also return the right answer."""
    case, flat = SEASONAL | changes, np.isinf(sds)
    y = np.reshape(case.pop("y"), (-1, len(case["sd"])))
    start = {"root": np.diag(np.where(flat, 0, sds)), "shares": np.eye(STATES)}
    inputs = {
        name: np.broadcast_to(value, (len(y), *np.shape(value)[-2:])).astype(float)
        for name, value in (case | start).items()
    }
    options = {"chains": 1, "random_seed": 1, "progressbar": False} | options
    fit = sq.sample(MODELS[flat.sum()], {"y": y}, inputs=inputs, **options)
    root = np.diag(np.where(flat, long_digits.FLAT**0.5, sds))
    return fit, long_digits.answer(y, **case, root=root)


def assert_right(fit, right, tolerance=1e-5):
    assert fit.attrs["evidence"] == "exact"
    assert_allclose(fit.sample_stats["log_marginal_likelihood"], right.log_evidence, atol=1e-6)
    for group, (mean, sd) in ((fit.filtering, right.filtered), (fit.smoothing, right.smoothed)):
        assert_allclose(group["x_sd"][0], sd, rtol=tolerance, atol=1e-7)
        errors = (group["x_mean"].values[0] - mean) / np.maximum(sd, 1e-4)
        assert np.abs(errors).max() < tolerance
    z = (fit.posterior["x"].values[0] - mean)[:, sd > 1e-4] / sd[sd > 1e-4]
    checks.assert_zero_mean(z, "mean of paths", precision=0.04)
    checks.assert_zero_mean(z**2 - 1, "variance of paths", precision=0.06)


@pytest.mark.parametrize("wide", [1e3, 1e7, 1e12, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_a_wide_start_costs_no_accuracy(name, wide):
    assert_right(*run([wide] * 4 + [1, 0.03], CASES[name]))


@pytest.mark.filterwarnings("ignore:The data at")
@pytest.mark.parametrize("wide", [1e7, np.inf])
def test_several_series_with_gaps_and_one_without_noise(wide):
    rng = np.random.default_rng(1)
    case = {k: 0.4 * rng.normal(size=x) for k, x in {"a": (6, 6), "g": (6, 3), "c": (3, 6)}.items()}
    assert_right(*run([wide] * 4 + [1, 1], case | {"sd": [1, 0, 0.1], "y": SEVERAL}))


def test_a_huge_variance_in_mid_series():
    g = np.tile(SEASONAL["g"], (STEPS, 1, 1))
    g[25] *= 1e9
    assert_right(*run(np.ones(STATES), {"g": g}))


@pytest.mark.parametrize("wide", [1, np.inf])
def test_states_that_shrink_without_noise_while_another_waits_for_its_data(wide):
    a = block_diag(np.eye(4), [[0.5, 0.3], [0.2, 0.3]])
    case = regressors(np.cos(YEARS), np.sin(9 * YEARS), np.arange(STEPS) > 36, *np.ones((2, STEPS)))
    assert_right(*run([wide] * 4 + [1, 1], case | {"a": a, "g": np.zeros((6, 3))}), tolerance=1e-4)


def test_too_few_data_for_a_wide_start_leave_it_wide():
    assert_right(*run(np.full(STATES, 1e7), {"y": Y[:6]}))


@pytest.mark.parametrize(
    ("a", "g", "c"),
    [([[0.7, 1], [0, 0]], [1, 0.4], [1, 0]), ([[0.7, 0], [1, 0]], [1, 0], [1, 0.4])],
    ids=["Harvey's form", "Hamilton's form"],
)
def test_arma_whose_states_the_data_come_to_fix(a, g, c):
    case = {"a": block_diag(a, np.zeros((4, 4))), "g": np.zeros((6, 3)), "sd": [0.0]}
    case["g"][:2, 0], case["c"], case["y"] = g, np.array([[*c, 0, 0, 0, 0]]), RNG.normal(size=STEPS)
    assert_right(*run([1, 1, 0, 0, 0, 0], case), tolerance=1e-3)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"y": Y[:6]}, r"'x\[0\]'"),
        (
            regressors(YEARS, 0.3 * YEARS + 0.7, Y[2] * np.cos(YEARS)),
            r"'x\[0\]', 'x\[1\]', 'x\[2\]'",
        ),
        (regressors(YEARS, np.cos(YEARS)), r"determine 'x\[3\]':"),
        ({"a": np.diag([1, 0, 0, 0, 0, 0])}, r"'x\[3\]'"),
    ],
    ids=["too short", "collinear", "never seen", "forgotten unseen"],
)
def test_flat_states_that_stay_flat_are_refused(changes, named):
    with pytest.raises(sq.ModelError, match=f"{named}.*proper prior"):
        run([np.inf] * 4 + [1, 1], changes)


@pytest.mark.parametrize("wide", [1, np.inf])
def test_covariances_beyond_the_budget_are_computed_again(wide, monkeypatch):
    monkeypatch.setattr(history, "BUDGET", 1)
    fit, right = run([wide] * 4 + [1, 0.03], CASES["awkward regressors"], history="full")
    assert_right(fit, right)
    thin, _ = run([wide] * 4 + [1, 0.03], CASES["awkward regressors"], history=sq.History(every=7))
    assert_array_equal(thin.posterior["x"], fit.posterior["x"].sel(time=thin.posterior["time"]))
