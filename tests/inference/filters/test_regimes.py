"""Rare regimes beside continuous states, against a filter on a grid."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import seqmc as sq
from seqmc.evaluation._base.genealogy import single_run

GRID, STEPS = np.linspace(-12, 12, 481), 40
LATE = np.arange(STEPS) >= 15


def on_grid(y, moves, mean, density):
    """Filter ``x ~ Normal(mean(s, x), 0.3)``, from ``x ~ Normal(0, 1)`` and ``s = 0``.

    Each regime has its own scale, so no underflow loses it. ``moves(x)`` is (s, new s, new x).
    """
    kernels = [stats.norm.pdf(GRID, mean(s, GRID)[:, None], 0.3) * 0.05 for s in (0, 1)]
    with np.errstate(divide="ignore"):
        logs = np.log([0.05 * stats.norm.pdf(GRID), 0 * GRID])
        log_moves = np.log(np.broadcast_to(moves(GRID), (2, 2, len(GRID))))
        for t, value in enumerate(y):
            if t:
                peaks = np.maximum(logs.max(axis=1), -1e300)[:, None]
                moved = np.stack([np.log(np.exp(logs - peaks) @ k) + peaks for k in kernels], 1)
                logs = logsumexp(moved + log_moves, axis=0)
            logs = logs + [density(value, s, GRID) for s in (0, 1)]
    return logsumexp(logs)


def declared(transition, observation):
    def initial():
        pm.Bernoulli("s", 0)
        pm.Normal("x", 0, 1)

    return sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)


def noise(scale=1.0):
    return scale * np.random.default_rng(2).normal(size=STEPS)


@cache
def hidden_drift(p=1e-8):
    """A lasting switch, which moves the level so slowly that only later data show it."""

    def transition(s, x):
        pm.Normal("x", 0.8 * x + 0.8 * pm.Bernoulli("s", pt.switch(s, 1, p)), 0.3)

    y = noise() + 4 * LATE * (1 - 0.8 ** (np.arange(STEPS) - 14))
    exact = on_grid(
        y,
        lambda x: np.array([[1 - p, p], [0, 1]])[..., None],
        lambda s, x: 0.8 * x + 0.8 * s,
        lambda y, s, x: stats.norm.logpdf(y, x),
    )
    return declared(transition, lambda x: pm.Normal("y", x, 1)), y, exact


@cache
def passing_jump(p=1e-7):
    """A jump lasts one step, and noisy data take several to tell."""

    def transition(x):
        pm.Normal("x", x + 8 * pm.Bernoulli("s", p), 0.3)

    y = noise(1.5) + 8 * LATE
    exact = on_grid(
        y,
        lambda x: np.array([1 - p, p])[:, None],
        lambda s, x: x + 8 * s,
        lambda y, s, x: stats.t.logpdf(y, 3, x, 1.5),
    )
    return declared(transition, lambda x: pm.StudentT("y", nu=3, mu=x, sigma=1.5)), y, exact


@cache
def volatility(p=1e-300):
    """The data need many steps to make up for the switch."""

    def transition(s, x):
        pm.Bernoulli("s", pt.switch(s, 1, p))
        pm.Normal("x", 0.5 * x, 0.3)

    y = noise() + 22 * LATE
    exact = on_grid(
        y,
        lambda x: np.array([[1 - p, p], [0, 1]])[..., None],
        lambda s, x: 0.5 * x,
        lambda y, s, x: stats.norm.logpdf(y, 22 * s, 1 + expit(x)),
    )
    model = declared(transition, lambda s, x: pm.Normal("y", 22 * s, 1 + pm.math.sigmoid(x)))
    return model, y, exact


@cache
def triggered():
    """The chance of a switch depends on the same step's continuous state."""

    def transition(s, x):
        new = pm.Normal("x", 0.8 * x, 0.3)
        pm.Bernoulli("s", pt.switch(s, 0.99, pm.math.sigmoid(new - 14)))

    def moves(x):
        up = np.array([expit(x - 14), 0.99 + 0 * x])
        return np.stack([1 - up, up], axis=1)

    y = noise() + 3 * LATE
    exact = on_grid(y, moves, lambda s, x: 0.8 * x, lambda y, s, x: stats.norm.logpdf(y, x + 3 * s))
    return declared(transition, lambda s, x: pm.Normal("y", x + 3 * s, 1)), y, exact


CASES = [hidden_drift, passing_jump, volatility, triggered]


def estimates(case, **options):
    model, y, exact = case()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        fit = sq.sample(model, y, cores=1, progressbar=False, **{"history": "none", **options})
    return fit, fit.sample_stats["log_marginal_likelihood"].values - exact


def assert_unbiased(errors):
    ratios = np.exp(errors)
    assert stats.sem(ratios) < 0.05
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.parametrize("case", CASES)
def test_the_default_finds_a_rare_switch_that_the_bootstrap_filter_loses(case):
    assert np.median(estimates(case, method="bootstrap", random_seed=0)[1]) < -2
    fit, errors = estimates(case, chains=100, random_seed=1)
    assert fit.attrs["method"] == ("marginalized" if case is hidden_drift else "guided")
    assert_unbiased(errors)


@pytest.mark.parametrize("case", CASES)
def test_the_error_that_a_run_reports_is_that_between_runs(case):
    fit, errors = estimates(case, chains=60, draws=2, history="full", random_seed=2)
    # There the losing regime's weights collapse first, which counts although it is then dropped.
    most = np.inf if case is volatility else 1.6
    assert 0.7 < single_run(fit).sd / errors.std(ddof=1) < most


@pytest.mark.parametrize("method", ["guided", "marginalized"])
def test_variables_with_too_many_joint_values_are_drawn_in_turn(method):
    def transition(s, x):
        pm.Bernoulli("idle", 0.4, shape=7)
        # A draw whose distribution depends on a regime stays one draw.
        spare = pm.Gamma("spare", 1 + pm.Bernoulli("other", 0.3), 1)
        p = pt.switch(s, 1, 1e-8 * spare / 1.3)
        pm.Normal("x", 0.8 * x + 0.8 * pm.Bernoulli("s", p), 0.3)

    _, y, exact = hidden_drift()
    case = declared(transition, lambda x: pm.Normal("y", x, 1)), y, exact
    assert_unbiased(estimates(lambda: case, method=method, chains=100, random_seed=1)[1])
