"""Calibration passes for exact samplers and fails for wrong ones."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cases
import seqmc as sq
from seqmc.evaluation._checks.bands import band, counts_below, p_value
from seqmc.evaluation._checks.ranks import _independent

PARAMS = {"rho": 0.8, "sigma": 0.6}


def calibrate(method, model=None, steps=6, **options):
    options = {"params": PARAMS, "repeats": 100, "cores": 1, "random_seed": 1} | options
    model = model or cases.autoregression()
    return sq.calibrate(model, steps, method=method, progressbar=False, **options)


class Tempered(sq.Sampler):
    power = 0.3

    def initial(self, step):
        states, log_weights = super().initial(step)
        return states, self.power * log_weights

    def propose(self, step, previous):
        states, log_weights = super().propose(step, previous)
        return states, self.power * log_weights


class Unweighted(Tempered):
    power = 0.0


class Fragile(sq.Sampler):
    def initial(self, step):
        states, log_weights = super().initial(step)
        return states, np.where(step.data["y"] > 1.5, -np.inf, log_weights)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("kalman", {}),
        ("bootstrap", {"particles": 300, "params": {"rho": 0.8}}),
        ("smc2", {"particles": 200, "params": {"rho": 0.8}, "repeats": 50}),
    ],
)
def test_exact_samplers_pass(method, options):
    found = calibrate(method, **options)
    assert found.passed, found
    assert {"x at step 0", "x at step 3", "x at step 5", "log likelihood"} <= set(found.table.index)
    assert ("sigma" in found.ranks) == ("params" in options)


def test_ties_of_discrete_states_are_broken():
    model = cases.CASES["hidden_markov"]().model
    assert calibrate("bootstrap", model, params=None, particles=200).passed


def test_copies_and_slow_chains_count_for_less():
    rng = np.random.default_rng(0)
    free = rng.normal(size=(2, 1000))
    copied = free[:, :50].repeat(20, axis=1)
    assert _independent(free, False) == 20 * _independent(copied, False)
    assert _independent(free, True) > 10 * _independent(copied, True)


@pytest.mark.parametrize("sampler", [Tempered, Unweighted])
def test_wrong_weights_fail(sampler):
    found = calibrate(sampler(), particles=200, compared=5, repeats=80)
    assert not found.passed
    assert found.table["p_value"].idxmin() == "log likelihood"
    figure = sq.plot_calibration(found)
    assert [ax.lines[-1].get_color() == "C0" for ax in figure.axes] == list(found.table["passed"])
    plt.close(figure)


def test_failed_fits_are_counted_and_spoil_the_verdict():
    with pytest.warns(sq.SamplingWarning, match="of 40 fits failed"):
        found = calibrate(Fragile(), steps=2, particles=100, compared=2, repeats=40)
    assert sorted([*found.failures, *found.ranks.index]) == list(range(40))
    assert found.table["passed"].all()
    assert not found.passed
    assert f"{len(found.failures)} failed" in repr(found)


def test_the_test_is_exact_and_agrees_with_its_band():
    values = np.random.default_rng(0).random((40_000, 60))
    low, high = band(60, 0.1)
    counts = np.array([counts_below(row) for row in values])
    left = ((counts < low) | (counts > high)).any(axis=1)
    pvalues = np.array([p_value(row) for row in values[:400]])
    np.testing.assert_array_equal(pvalues <= 0.1, left[:400])
    size = pvalues[left[:400]].max()
    assert size - 4 * 0.0015 < left.mean() < 0.1 + 4 * 0.0015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [6]}, "at must list"),
        ({"repeats": 3}, "repeats"),
        ({"level": 0}, "level"),
        ({"particles": 0}, "particles"),
        ({"params": None}, "needs a value"),
    ],
)
def test_bad_calls_are_errors_and_not_failed_fits(options, message):
    with pytest.raises(sq.ModelError, match=message):
        calibrate("kalman", **options)
