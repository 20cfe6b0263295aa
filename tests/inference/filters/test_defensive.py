"""The defensive filter, on switches too rare for another filter to draw."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import seqmc as sq

CHANCE, TOP = 1e-6, 12
Y = np.random.default_rng(0).normal(np.repeat([0, 1], 12), 0.5)
JUMPS = {
    "bernoulli": (lambda: pm.Bernoulli("jump", CHANCE), stats.bernoulli(CHANCE)),
    "poisson": (lambda: pm.Poisson("jump", CHANCE), stats.poisson(CHANCE)),
    "binomial": (lambda: pm.Binomial("jump", 10, CHANCE / 10), stats.binom(10, CHANCE / 10)),
    "normal tail": (
        lambda: pm.Normal("jump", 0, 1) > stats.norm.isf(CHANCE),
        stats.bernoulli(CHANCE),
    ),
    "thinned": (
        lambda: pm.Binomial("jump", pm.Poisson("tries", 0.5), 2 * CHANCE),
        stats.poisson(CHANCE),
    ),
    "common": (
        lambda: pm.Binomial("jump", pm.Poisson("tries", 0.2), 0.4),
        stats.poisson(0.08),
    ),
}


def staircase(name):
    """Return a level that rises by whole jumps, and its exact log evidence."""
    draw, law = JUMPS[name]

    def transition(level):
        pm.Deterministic("level", level + draw())

    model = sq.StateSpaceModel(
        initial=lambda: pm.Bernoulli("level", 0.5),
        transition=transition,
        observation=lambda level: pm.Normal("y", level, 0.4),
    )
    levels = np.arange(TOP)
    steps, mass = law.pmf(levels - levels[:, None]), np.where(levels < 2, 0.5, 0.0)
    for t, y in enumerate(Y):
        mass = (mass @ steps if t else mass) * stats.norm.pdf(y, levels, 0.4)
    return model, np.log(mass.sum())


def fitted(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        return sq.sample(model, {"y": Y}, progressbar=False, **options)


@pytest.mark.parametrize("name", JUMPS)
def test_the_evidence_is_unbiased(name):
    model, exact = staircase(name)
    fit = fitted(model, method="defensive", particles=500, chains=200, draws=1, random_seed=1)
    ratios = np.exp(fit.sample_stats["log_marginal_likelihood"].to_numpy().ravel() - exact)
    assert stats.sem(ratios) < 0.05
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.parametrize("name", ["bernoulli", "poisson", "normal tail"])
def test_the_default_finds_what_the_bootstrap_filter_cannot(name):
    model, exact = staircase(name)
    blind = fitted(model, method="bootstrap", random_seed=0)
    assert logsumexp(blind.sample_stats["log_marginal_likelihood"]) < exact - 3
    for seed in range(3):
        row = sq.compare({name: fitted(model, precision=0.05, random_seed=seed)}).iloc[0]
        assert abs(row["log_evidence"] - exact) < 4 * row["mcse"] <= 0.2
        fit = fitted(model, random_seed=seed)
        assert abs(sq.compare({name: fit}).iloc[0]["log_evidence"] - exact) < 1
        level = fit.posterior["level"].mean(("chain", "draw")).to_numpy()
        np.testing.assert_allclose(level[[3, -1]], [0, 1], atol=0.05)
