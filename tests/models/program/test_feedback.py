"""Functions that take the data of the step before, against recursions written out in NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import seqmc as sq
from seqmc._compat import groups_of

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}

GARCH = sq.StateSpaceModel(
    initial=lambda: pm.Deterministic("h", pt.constant(0.5)),
    transition=lambda h, y: pm.Deterministic("h", 0.05 + 0.3 * y**2 + 0.6 * h),
    observation=lambda h: pm.Normal("y", 0, pm.math.sqrt(h)),
)
#: An autoregression with a covariate and a trend, and no state.
ARX = sq.StateSpaceModel(
    priors=lambda: pm.Uniform("phi", -1, 1),
    observation=lambda phi, u, t, y=2.0: pm.Normal("y", phi * y + u + 0.1 * t, 0.5),
)
U = np.cos(np.arange(12.0))
FIXED = {"params": {"phi": 0.8}, "inputs": {"u": U}}


def evidence(fit):
    row = sq.compare({"fit": fit}).iloc[0]
    return row["log_evidence"], row["mcse"]


def garch(y):
    """Return the log-likelihood of each series (..., time), and the variance after its end."""
    h, total = 0.5, 0.0
    for value in np.moveaxis(y, -1, 0):
        total = total + stats.norm.logpdf(value, 0, np.sqrt(h))
        h = 0.05 + 0.3 * value**2 + 0.6 * h
    return total, h


def autoregression(steps, u):
    """Return the mean and covariance of ARX."""
    spread = np.linalg.inv(np.eye(steps) - 0.8 * np.eye(steps, k=-1))
    drift = u + 0.1 * np.arange(steps) + 0.8 * 2.0 * (np.arange(steps) == 0)
    return spread @ drift, 0.25 * spread @ spread.T


def marginal(y, mean, covariance):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], mean[seen], covariance[np.ix_(seen, seen)])


def series(gaps=()):
    y = np.random.default_rng(3).multivariate_normal(*autoregression(12, U))
    y[list(gaps)] = np.nan
    return y


def test_a_simulated_garch_follows_its_own_data():
    made = sq.simulate(GARCH, 300, random_seed=1)
    y, h = made["y"].values, made["h"].values
    np.testing.assert_allclose(h[1:], 0.05 + 0.3 * y[:-1] ** 2 + 0.6 * h[:-1])
    assert stats.kstest(y / np.sqrt(h), "norm").pvalue > 1e-3
    fit = sq.sample(GARCH, made, inputs=made, **QUIET)
    assert fit.attrs["evidence"] == "exact"
    assert evidence(fit)[0] == pytest.approx(garch(y)[0], abs=1e-8)
    assert "constant_data" not in groups_of(fit)
    ahead = sq.forecast(GARCH, fit, 3, random_seed=1)
    np.testing.assert_allclose(ahead["h"][..., 0], garch(y)[1])
    y, h = ahead["y"].values, ahead["h"].values
    np.testing.assert_allclose(h[..., 1:], 0.05 + 0.3 * y[..., :-1] ** 2 + 0.6 * h[..., :-1])


def test_a_gap_in_a_garch_is_integrated_out():
    y, grid = np.array([0.3, -0.9, np.nan, 2.1, -1.5, 0.2]), np.linspace(-9, 9, 4001)
    exact = logsumexp(garch(np.where(np.isnan(y), grid[:, None], y))[0]) + np.log(grid[1] - grid[0])
    found, error = evidence(sq.sample(GARCH, y, particles=4000, chains=16, **QUIET))
    assert 0 < error < 0.01
    assert found == pytest.approx(exact, abs=4 * error)


@pytest.mark.parametrize("gaps", [(), (0,), (3, 4, 5, 8), (10, 11)])
def test_an_autoregression_is_exact_whatever_is_missing(gaps):
    y = series(gaps)
    fit = sq.sample(ARX, y, draws=5000, **FIXED, **QUIET)
    assert fit.attrs["evidence"] == "exact"
    assert evidence(fit)[0] == pytest.approx(marginal(y, *autoregression(12, U)), abs=1e-8)

    later = np.array([1.0, -2.0])
    ahead = sq.forecast(ARX, fit, 2, inputs={"u": later}, random_seed=1)["y"].values.reshape(-1, 2)
    mean, covariance = autoregression(14, np.concatenate([U, later]))
    seen = np.flatnonzero(~np.isnan(y))
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 12:]).T
    sd = np.sqrt(np.diag(covariance[12:, 12:] - gain @ covariance[seen, 12:]))
    error = 4 * sd.max() / np.sqrt(len(ahead))
    np.testing.assert_allclose(ahead.mean(0), mean[12:] + gain @ (y - mean[:12])[seen], atol=error)
    np.testing.assert_allclose(ahead.std(0), sd, atol=error)


def test_rows_that_the_dates_skip_are_gaps():
    model = ARX.replace(observation=lambda phi, t, y=2.0: pm.Normal("y", phi * y + 0.1 * t, 0.5))
    y = pd.Series(series((4, 7)), pd.date_range("2024-01-01", periods=12))
    with pytest.warns(sq.SamplingWarning, match="skip 2 step"):
        fit = sq.sample(model, y.dropna(), params={"phi": 0.8}, **QUIET)
    assert evidence(fit)[0] == pytest.approx(marginal(y.values, *autoregression(12, 0)))


def test_a_stream_meets_its_first_gap_and_is_restored(tmp_path):
    model = ARX.replace(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x, y: pm.Normal("x", 0.5 * x - 0.2 * y, 1),
        observation=lambda x, phi, u, y=2.0: pm.Normal("y", phi * y + u + x, 0.5),
    )
    y, options = series((4, 5)), {"params": {"phi": 0.8}, "random_seed": 1}
    stream = sq.Filter(model, **options)
    for t in range(12):
        stream.update(y[t], {"u": U[t]})
        if t in (2, 4, 8):
            stream.save(tmp_path / "a.npz", overwrite=True)
            stream = sq.Filter(model, **options)
            stream.restore(tmp_path / "a.npz")
    # The states and the data, solved together from their noises.
    last = np.eye(12, k=-1)
    spread = np.linalg.inv(
        np.eye(24) - np.block([[0.5 * last, -0.2 * last], [np.eye(12), 0.8 * last]])
    )
    mean = spread[12:, 12:] @ (U + 1.6 * (np.arange(12) == 0))
    covariance = (spread[12:] * np.repeat([1, 0.25], 12)) @ spread[12:].T
    assert evidence(stream.result())[0] == pytest.approx(marginal(y, mean, covariance))


def test_part_of_a_vector_is_drawn_given_the_rest():
    a, noise = np.array([[0.5, 0.4], [-0.3, 0.7]]), np.array([[1, 0.8], [0.8, 1.5]])
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("y", 1, 2, dims="site"),
        observation=lambda y: pm.MvNormal("y", pt.dot(a, y), noise, dims="site"),
        coords={"site": ["north", "south"]},
    )
    y = np.random.default_rng(1).normal(size=(8, 2))
    y[[1, 2, 4, 4], [0, 1, 0, 1]] = np.nan
    spread = np.linalg.inv(np.eye(18) - np.kron(np.eye(9, k=-1), a))[2:]
    noises = np.kron(np.eye(9), noise)
    noises[:2, :2] = 4 * np.eye(2)
    fit = sq.sample(model, y, **QUIET)
    exact = marginal(y.ravel(), spread[:, :2].sum(axis=1), spread @ noises @ spread.T)
    assert evidence(fit)[0] == pytest.approx(exact)
    assert fit.posterior["y_previous"].dims[-1] == "site"


def test_counts_index_by_their_last_value():
    table = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
    model = sq.StateSpaceModel(observation=lambda y=1: pm.Categorical("y", pt.constant(table)[y]))
    exact = np.log(table[1, 0] * (table @ table)[0, 2] * table[2, 2])
    found, error = evidence(sq.sample(model, [0, np.nan, 2, 2], chains=16, **QUIET))
    assert found == pytest.approx(exact, abs=4 * error + 1e-12)


def test_a_first_value_may_come_from_the_parameters():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Normal("mu", 0, 1),
        initial=lambda mu: (pm.Deterministic("y", 2 * mu), pm.Deterministic("x", mu)),
        transition=lambda x: pm.Deterministic("x", x),
        observation=lambda x, y: pm.Normal("y", x + 0.5 * y, 1),
    )
    fit = sq.sample(model, [1.0, 3.0], params={"mu": 0.7}, **QUIET)
    terms = stats.norm.logpdf([1, 3], [1.4, 1.2])
    assert evidence(fit)[0] == pytest.approx(terms.sum())
    scored = sq.compute_log_likelihood(model, fit).log_likelihood["y"]
    np.testing.assert_allclose(scored[0, 0], terms)
    unrolled = model.to_pymc([1.0, 3.0])
    assert unrolled.compile_logp()({"mu": 0.7}) == pytest.approx(
        terms.sum() + stats.norm.logpdf(0.7)
    )


def test_predictive_checks_condition_on_the_last_value():
    y = series((3,))
    checks = sq.predictive_checks(ARX, sq.sample(ARX, y, **FIXED, **QUIET), random_seed=1)
    exact = stats.norm.cdf(y[1:], 0.8 * y[:-1] + U[1:] + 0.1 * np.arange(1, 12), 0.5)
    known = ~np.isnan(exact)
    np.testing.assert_allclose(checks["y_pit"].values[1:][known], exact[known], atol=0.03)


def test_the_model_is_shown_and_compiled_as_declared():
    assert "0.3 * y[t-1] ** 2" in repr(GARCH)
    assert GARCH.compile().draw_transition({"h": 1.0, "y": 2.0})["h"] == pytest.approx(1.85)
    density = ARX.compile({"u": 0.0}).logp_observation(
        {"y": 1}, {"phi": 0.5, "u": 0, "t": 0, "y": 4}
    )
    assert density == pytest.approx(stats.norm.logpdf(1, 2, 0.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation": lambda h, y: pm.Normal("y", y, h)}, "a value before the first step"),
        ({"observation": lambda h, y=np.nan: pm.Normal("y", y, h)}, "must be finite"),
        ({"observation": lambda h, y=(0, 0): pm.Normal("y", y[0], h)}, "fit the shape"),
        ({"initial": lambda: (pm.Exponential("h", 1), pm.Normal("y", shape=2))}, "must be equal"),
        ({"transition": lambda y: (pm.Exponential("h", 1), pm.Normal("y", y))}, "already"),
    ],
)
def test_a_past_that_is_not_defined_is_refused(changes, message):
    with pytest.raises(sq.ModelError, match=message):
        GARCH.replace(**changes)


def test_the_past_cannot_be_supplied():
    with pytest.raises(sq.ModelError, match="leave it out of inputs"):
        sq.sample(GARCH, np.ones(3), inputs={"y": np.ones(3)})


def test_a_gap_that_other_data_tell_of_is_refused():
    def observation(h):
        pm.Normal("z", pm.Normal("y", 0, pm.math.sqrt(h)), 1)

    data = {"y": [1, np.nan, 1], "z": [1, 1, 1]}
    with pytest.raises(sq.DataError, match="'y' is missing at step 1, but 'z'"):
        sq.sample(GARCH.replace(observation=observation), data)
