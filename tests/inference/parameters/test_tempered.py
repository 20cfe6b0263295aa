"""The evidence from tempering, and its checks of the other methods, against quadrature."""

import json
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import checks
import seqmc as sq
from seqmc._compat import groups_of
from seqmc.evaluation._base.evidence import evidence_of
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.tempered import pilots
from seqmc.inference._parameters.tempered.estimator import TemperedEvidence
from seqmc.inference._parameters.tempered.mixture import Mixture

QUIET = {"progressbar": False, "random_seed": 1, "cores": 1, "draws": 200}
STEPS = np.arange(42)
COVARIANCE = 1 + 0.2**2 * np.minimum.outer(STEPS, STEPS) + 0.5**2 * np.eye(len(STEPS))
NOISE = stats.multivariate_normal(cov=COVARIANCE)
WALK = np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(3).normal(size=len(STEPS))


def walk(priors, observation):
    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x: pm.Normal("x", x, 0.2),
        observation=observation,
    )


@cache
def late_mode():
    """The first third of the data has one frequency, and the rest another."""
    y, grid = WALK + 1.4 * np.sin(np.where(STEPS < 15, 0.6, 2.1) * STEPS), np.arange(5e-4, 3, 1e-3)
    model = walk(
        lambda: pm.Uniform("w", 0, 3), lambda x, w, t: pm.Normal("y", x + pm.math.sin(w * t), 0.5)
    )
    return model, y, special.logsumexp(NOISE.logpdf(y - np.sin(np.outer(grid, STEPS))), b=1 / 3000)


@cache
def two_roots():
    """Also return the posterior probability of the positive root."""
    y, grid = WALK + 4 * np.cos(STEPS), np.linspace(-3, 3, 3001)
    model = walk(
        lambda: pm.Normal("b", 0.5, 2),
        lambda x, b, t: pm.Normal("y", x + b**2 * pm.math.cos(t), 0.5),
    )
    joint = NOISE.logpdf(y - np.outer(grid**2, np.cos(STEPS))) + stats.norm.logpdf(grid, 0.5, 2)
    return model, y, special.logsumexp(joint, b=0.002), special.softmax(joint)[grid > 0].sum()


def assert_right(fit, truth, largest):
    found = evidence_of(fit)
    assert found.mcse < largest
    assert abs(found.value - truth) < 4 * found.mcse


def test_the_default_finds_a_mode_that_only_later_data_favour():
    model, y, truth = late_mode()
    with pytest.warns(sq.SamplingWarning, match="'filtering' and 'log_predictive' are unreliable"):
        fit = sq.sample(model, y, **QUIET)
    assert_right(fit, truth, 0.01)
    assert abs(fit.posterior["w"] - 2.1).max() < 0.1
    assert not json.loads(fit.attrs.get("doubts", "[]"))


def test_smc2_doubts_an_evidence_that_has_lost_that_mode():
    model, y, truth = late_mode()
    with pytest.warns(sq.SamplingWarning, match="only later data favour"):
        fit = sq.sample(model, y, method="smc2", particles=200, **QUIET)
    assert evidence_of(fit).value < truth - 3
    assert "only later data favour" in sq.compare({"late": fit})["warning"].iloc[0]


def test_the_default_has_all_that_smc2_has_and_draws_from_both_roots():
    model, y, truth, positive = two_roots()
    fit, smc2 = (sq.sample(model, y, method=m, particles=200, **QUIET) for m in ("auto", "smc2"))
    for name, group in groups_of(smc2).items():
        for variable, values in group.items():
            assert groups_of(fit)[name][variable].shape == values.shape
    assert_right(fit, truth, 0.01)
    assert (fit.posterior["b"] > 0).mean() == pytest.approx(positive, abs=0.06)
    assert len(np.unique(fit.posterior["b"])) > 700
    totals = fit.sample_stats["log_predictive"].sum("time")
    np.testing.assert_allclose(totals, fit.sample_stats["log_marginal_likelihood"])


@pytest.mark.parametrize("method", [sq.PMMH(tune=300), sq.PGAS(tune=50)], ids=["pmmh", "pgas"])
def test_a_chain_in_one_mode_has_the_evidence_of_both_and_says_so(method):
    model, y, truth, _ = two_roots()
    with pytest.warns(sq.SamplingWarning) as caught:
        fit = sq.sample(model, y, method=method, chains=1, **QUIET)
    assert any("where no chain went" in str(each.message) for each in caught)
    assert fit.sample_stats["log_marginal_likelihood"].item() == pytest.approx(truth, abs=0.1)


def test_sixteen_parameters():
    inputs = np.random.default_rng(4).normal(size=(len(STEPS), 16))
    y = WALK + inputs @ np.linspace(-1, 1, 16)
    model = walk(
        lambda: pm.Normal("b", 0, 3, shape=16), lambda x, b, u: pm.Normal("y", x + b @ u, 0.5)
    )
    estimator = TemperedEvidence(make_problem(model, y, {"u": inputs}, None), "auto", 1)
    estimator.tune(1)
    truth = stats.multivariate_normal(cov=COVARIANCE + 9 * inputs @ inputs.T).logpdf(y)
    ratios = np.exp(estimator.estimate(np.arange(32), 1) - truth)
    checks.assert_zero_mean(ratios - 1, "evidence", precision=0.05)


@pytest.mark.parametrize("whole_runs", [False, True])
def test_replicates_of_noisy_filters_are_unbiased_and_can_be_made_elsewhere(
    whole_runs, monkeypatch
):
    if whole_runs:
        monkeypatch.setattr(pilots, "_USABLE", 2)
    model, y, truth, _ = two_roots()
    problem = make_problem(model, y, None, None)
    one, two = (TemperedEvidence(problem, "bootstrap", 1, particles=48, most=512) for _ in range(2))
    one.tune(1)
    assert bool(one.stages) == whole_runs
    logs = one.estimate(np.arange(40), 1)
    checks.assert_zero_mean(np.exp(logs - truth) - 1, "evidence", precision=0.15)
    two.restore(one.state())
    np.testing.assert_array_equal(two.estimate(np.array([7, 3]), 2), logs[[7, 3]])


def test_the_pilots_cover_a_mode_that_another_sampler_has_found():
    def observation(x, b):
        pm.Normal("y", x + 4 * pm.math.exp(-(((b - 1) / 1e-6) ** 2)), 0.5)

    # Only a sliver of the prior explains the data, and nothing leads to it.
    y, grid = np.full(len(STEPS), 9.0), np.linspace(-4, 4, 801)
    shifts = 4 * np.exp(-(grid**2))
    truth = np.logaddexp(
        special.logsumexp(NOISE.logpdf(y - shifts[:, None]), b=1e-8 * stats.norm.pdf(1)),
        NOISE.logpdf(y),
    )
    problem = make_problem(walk(lambda: pm.Normal("b"), observation), y, None, None)
    estimator, hints = TemperedEvidence(problem, "auto", 1), 1 + 1e-7 * grid[300:500, None]
    estimator.tune(1)
    assert estimator.guess < truth - 3
    assert estimator.neglects(hints)
    estimator.tune(1, hints)
    ratios = np.exp(estimator.estimate(np.arange(32), 1) - truth)
    checks.assert_zero_mean(ratios - 1, "evidence", precision=0.05)


def test_a_step_leaves_its_mixture_as_it_was():
    rng = np.random.default_rng(1)
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[0.0], [2.0]]), np.array([[[0.3]], [[2.0]]]))
    points = mixture.draw(20_000, rng)
    for _ in range(5):
        points = mixture.step(points, 0.7, rng)
    parts = stats.t(5, 0, 0.3), stats.t(5, 2, 2)
    found = stats.kstest(points[:, 0], lambda x: 0.3 * parts[0].cdf(x) + 0.7 * parts[1].cdf(x))
    assert found.pvalue > 1e-3


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_the_twisted_filter_is_the_inner_one_where_parameters_are_free():
    model, y, truth, _ = two_roots()
    fit = sq.sample(model, y, method="twisted", particles=32, **QUIET)
    assert (fit.attrs["method"], fit.attrs["inner"]) == ("tempered", "twisted")
    assert_right(fit, truth, 0.05)


def test_a_named_twisted_filter_that_loses_a_sign_raises_a_doubt():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Uniform("noise", 0.4, 0.6),
        initial=lambda: pm.Normal("x", 0, 2),
        transition=lambda x: pm.Normal("x", x, 0.1),
        observation=lambda x, noise: pm.Normal("y", x**2, noise),
    )
    y = np.random.default_rng(0).normal(4, 0.5, 20)
    with pytest.warns(sq.SamplingWarning) as caught:
        fit = sq.sample(model, y, method="twisted", particles=32, **QUIET)
    assert any("several modes" in str(each.message) for each in caught)
    assert "several modes" in sq.compare({"signs": fit}).loc["signs", "warning"]
