"""Starts, discrete parameters, collapses, and one result however the work is spread."""

import sys
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import seqmc as sq
from seqmc.inference._base import checkpoint
from seqmc.inference._maximum import work as _work

cloudpickle.register_pickle_by_value(sys.modules[__name__])

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
RNG = np.random.default_rng(0)
Y = RNG.normal(2.0, 1.5, 40)


def initial():
    pm.Normal("x", 0, 1)


def transition(x):
    pm.Normal("x", 0 * x, 1)


def model_of(priors, observation):
    """The data are independent, with the state's unit variance added to their own."""
    return sq.StateSpaceModel(
        priors=priors, initial=initial, transition=transition, observation=observation
    )


def priors():
    pm.Normal("mean", 0, 5)
    pm.HalfNormal("sd", 2)


def observation(x, mean, sd):
    pm.Normal("y", mean + x, sd)


MODEL = model_of(priors, observation)
TOP = stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()


def flat():
    pm.Flat("mean")
    pm.HalfFlat("sd")


def misplaced():
    pm.Normal("mean", -3, 0.1)
    pm.Gamma("sd", 100, 10)


def untransformed():
    pm.Normal("mean", 0, 5)
    pm.HalfNormal("sd", 2, default_transform=None)


@pytest.mark.parametrize("other", [priors, flat, misplaced, untransformed])
def test_priors_give_only_the_support(other):
    best = sq.maximize(MODEL.replace(priors=other), Y, **QUIET)
    assert best.log_likelihood == pytest.approx(TOP, abs=1e-6)
    assert best.params["mean"] == pytest.approx(Y.mean(), abs=1e-3)
    assert best.params["sd"] == pytest.approx(np.sqrt(Y.var() - 1), abs=1e-3)


def test_a_parameter_above_a_prior_is_not_estimated():
    def above():
        pm.Normal("mean", pm.Normal("centre", 0, 1), 1)
        pm.HalfNormal("sd", 2)

    with pytest.warns(sq.SamplingWarning, match="does not depend on 'centre'"):
        best = sq.maximize(MODEL.replace(priors=above), Y, **QUIET)
    assert best.aic == pytest.approx(4 - 2 * TOP, abs=1e-5)


def test_an_ordered_parameter_stays_in_order():
    def ordered():
        pm.Normal("means", 0, 3, shape=2, transform=pm.distributions.transforms.ordered)

    def two(x, means, t):
        pm.Normal("y", means[0] + (means[1] - means[0]) * (t % 2) + x, 1)

    y = Y + 3 * (np.arange(len(Y)) % 2)
    best = sq.maximize(model_of(ordered, two), y, **QUIET)
    np.testing.assert_allclose(best.params["means"], [y[::2].mean(), y[1::2].mean()], atol=1e-3)


@pytest.mark.parametrize(
    "starts",
    [
        3,
        {"mean": 7},
        [{"mean": 1, "sd": 1}, {"sd": 3}],
        pd.DataFrame({"mean": [0.0, 4.0], "sd": [1.0, 2.0]}),
        pd.Series({"mean": 0.0, "sd": 1.0}),
    ],
)
def test_every_form_of_starts_reaches_the_top(starts):
    best = sq.maximize(MODEL, Y, starts=starts, **QUIET)
    assert best.log_likelihood == pytest.approx(TOP, abs=1e-6)
    again = sq.maximize(MODEL, Y, starts=best, **QUIET)
    assert len(again.starts) == 1
    assert again.log_likelihood == pytest.approx(TOP, abs=1e-6)
    again = sq.maximize(MODEL, Y, starts=best.starts, **QUIET)
    assert len(again.starts) == len(best.starts)


@pytest.mark.parametrize(
    ("starts", "cause"),
    [
        (0, "at least 1"),
        ([], "is empty"),
        ("best", "must be a number of starts"),
        ({"maen": 1}, "Did you mean 'mean'"),
        ({"sd": -1}, "'sd' as -1.0, which is outside the support"),
        ({"sd": 0}, "on its edge"),
        ({"sd": [1, 2]}, r"shape \(\)"),
        ({"sd": "wide"}, "takes numbers"),
    ],
)
def test_bad_starts_are_named(starts, cause):
    with pytest.raises(sq.ModelError, match=cause):
        sq.maximize(MODEL, Y, starts=starts, **QUIET)


def test_starts_that_end_on_different_hills_are_pointed_out():
    def waves(x, mean, t):
        pm.Normal("y", 3 * pm.math.sin(mean * t) + x, 1)

    y = 3 * np.sin(0.5 * np.arange(len(Y))) + Y - 2
    with pytest.warns(sq.SamplingWarning, match="different heights: 1 of 2"):
        best = sq.maximize(
            model_of(lambda: pm.Uniform("mean", 0, 3), waves),
            y,
            starts=[{"mean": 0.51}, {"mean": 2.0}],
            **QUIET,
        )
    assert best.params["mean"] == pytest.approx(0.5, abs=0.02)


def step_change(x, size, when, t):
    pm.Normal("y", size * (t >= when) + x, 1)


def change_priors():
    pm.Normal("size", 0, 5)
    pm.DiscreteUniform("when", 5, 35)


def test_a_discrete_parameter_is_enumerated():
    y, times = Y - 2 + 3 * (np.arange(len(Y)) >= 23), np.arange(len(Y))
    heights = {
        when: stats.norm.logpdf(y, y[when:].mean() * (times >= when), np.sqrt(2)).sum()
        for when in range(5, 36)
    }
    best = sq.maximize(model_of(change_priors, step_change), y, **QUIET)
    assert best.params["when"] == max(heights, key=heights.get)
    assert best.log_likelihood == pytest.approx(max(heights.values()), abs=1e-6)
    assert best.aic == pytest.approx(4 - 2 * best.log_likelihood)


def test_a_discrete_parameter_without_end_is_refused_by_name():
    def unbounded():
        pm.Normal("size", 0, 5)
        pm.Poisson("when", 20)

    with pytest.raises(sq.ModelError, match=r"Cannot maximize over 'when'.*Fix it in params="):
        sq.maximize(model_of(unbounded, step_change), Y, **QUIET)


def bounded(x, width):
    pm.Uniform("y", -width, width + 0 * x)


BOUNDED = model_of(lambda: pm.Uniform("width", 0, 10), bounded)


def test_the_step_at_which_all_starts_collapse_is_named():
    y = pd.Series(Y / 10, pd.RangeIndex(1901, 1941))
    y[1918] = 50.0
    with pytest.raises(sq.CollapseError, match=r"step 17 \(time 1918\)") as raised:
        sq.maximize(BOUNDED, y, **QUIET)
    assert raised.value.step == 17


def test_a_start_that_collapses_is_dropped_and_counted():
    def gated(x, mean, sd):
        pm.Normal("y", mean + x, pm.math.switch(mean > 100, -1.0, sd))

    starts = [{"mean": 1e4, "sd": 1}, {"mean": 1, "sd": 1}]
    with pytest.warns(sq.SamplingWarning, match="1 of 2 starts were dropped"):
        best = sq.maximize(MODEL.replace(observation=gated), Y, starts=starts, **QUIET)
    assert best.log_likelihood == pytest.approx(TOP, abs=1e-6)


def by_particles(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        return sq.maximize(MODEL, Y, inner="bootstrap", **QUIET | {"starts": 2} | options)


@pytest.fixture(scope="module")
def unbroken():
    return by_particles()


def assert_same(one, other):
    assert (one.log_likelihood, one.mcse) == (other.log_likelihood, other.mcse)
    assert one.params == other.params


def test_cores_do_not_change_the_result(unbroken):
    assert_same(by_particles(cores=2), unbroken)


def test_a_cluster_does_not_change_the_result(unbroken, client):
    assert_same(by_particles(client=client), unbroken)


def test_an_interrupted_search_resumes(unbroken, tmp_path, monkeypatch):
    run, calls = _work._run, []

    def counted(shared, task):
        calls.append(task)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return run(shared, task)

    monkeypatch.setattr(_work, "_run", counted)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    path, stop = tmp_path / "search.npz", 4
    with pytest.raises(KeyboardInterrupt):
        by_particles(checkpoint=path)
    stop = 0
    assert_same(by_particles(checkpoint=path, random_seed=None), unbroken)
    calls.clear()
    assert_same(by_particles(checkpoint=path), unbroken)
    assert not calls
    with pytest.raises(sq.DataError, match="another fit"):
        by_particles(checkpoint=path, starts=3)
