"""``precision=``, and the check of a default filter, against exact evidences."""

import json
import sys
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from interrupts import until_done
from scipy import stats

import oracles
import seqmc as sq
from checks import assert_same
from seqmc._compat import groups_of
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters import measured
from seqmc.inference._precision import replicating, stopping

cloudpickle.register_pickle_by_value(sys.modules[__name__])

QUIET = {"progressbar": False, "random_seed": 1, "draws": 100}
COUNTS = sq.StateSpaceModel(
    priors=lambda: pm.Uniform("sigma", 0.1, 0.4),
    initial=lambda: pm.Normal("x", 2, 0.5),
    transition=lambda x, sigma: pm.Normal("x", x, sigma),
    observation=lambda x: pm.Poisson("y", pm.math.exp(x)),
)
SHIFT = np.random.default_rng(1).poisson(np.where(np.arange(40) < 20, 6, 14))
EASY, LOOSE, SLOW = SHIFT[:12], {"sigma": 0.2}, {"sigma": 0.02}
# A fixed value has to lie within its prior.
SLOW_COUNTS = COUNTS.replace(priors=lambda: pm.HalfNormal("sigma"))
SQUARED = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 2),
    transition=lambda x: pm.Normal("x", x, 0.15),
    observation=lambda x: pm.Normal("y", x**2, 0.5),
)


def on_grid(grid, initial, sigma, log_likelihood):
    step = grid[1] - grid[0]
    moves = stats.norm.pdf(grid, grid[:, None], sigma) * step
    return oracles.forward_backward("x", initial.pdf(grid) * step, moves, log_likelihood, grid)


@cache
def exact_counts(steps, sigma):
    grid = np.linspace(-1, 5, int(12 / sigma) + 1)
    terms = stats.poisson.logpmf(SHIFT[:steps, None], np.exp(grid))
    return on_grid(grid, stats.norm(2, 0.5), sigma, terms)


def row_of(fit):
    return sq.compare({"fit": fit}).loc["fit"]


def assert_reaches(fit, exact, precision):
    row = row_of(fit)
    assert 0 < row["mcse"] <= precision
    assert abs(row["log_evidence"] - exact.log_evidence) < 4 * row["mcse"]
    assert json.loads(fit.attrs["doubts"]) == []


@pytest.mark.parametrize("method", ["auto", "bootstrap", "twisted"])
def test_the_precision_is_reached_and_every_group_is_kept(method):
    options = QUIET | {"params": LOOSE, "method": method}
    fit = sq.sample(COUNTS, EASY, precision=0.004, cores=1, **options)
    assert_reaches(fit, exact_counts(12, 0.2), 0.004)
    assert method in ("auto", fit.attrs["evidence_method"])
    for name, group in groups_of(sq.sample(COUNTS, EASY, **options)).items():
        assert set(group) <= set(groups_of(fit)[name])
    found = fit.sample_stats
    np.testing.assert_allclose(
        found["log_predictive"].sum("time"), found["log_marginal_likelihood"]
    )
    assert_same(fit, sq.sample(COUNTS, EASY, precision=0.004, cores=2, **options))


@pytest.mark.parametrize(
    "options", [{}, {"method": "importance"}, {"method": sq.PMMH(tune=60, evidence_draws=40)}]
)
def test_free_parameters(options):
    exact = oracles.integrate("sigma", stats.uniform(0.1, 0.3), lambda x: exact_counts(5, x), 8)
    fit = sq.sample(COUNTS, EASY[:5], precision=0.03, **QUIET | options)
    assert_reaches(fit, exact, 0.03)
    assert fit.attrs["replicates"] == fit.sample_stats["log_evidence_replicates"].size >= 16


def test_a_constraint_keeps_its_kind_of_evidence():
    grid = np.linspace(2.0025, 4.9975, 600)
    terms = stats.poisson.logpmf(EASY[:5, None], np.exp(grid))
    method = sq.Constrained(bounds={"x": (2, 5)})
    fit = sq.sample(COUNTS, EASY[:5], params=LOOSE, method=method, precision=0.01, **QUIET)
    assert fit.attrs["evidence"] == "constrained"
    assert_reaches(fit, on_grid(grid, stats.norm(2, 0.5), 0.2, terms), 0.01)


def test_an_exact_evidence_needs_no_replicates():
    model, params = sq.models.local_level(), {"sigma_y": 1, "sigma_level": 1}
    fit = sq.sample(model, EASY, params=params, precision=1e-9, **QUIET)
    assert row_of(fit)["mcse"] == 0
    assert "log_evidence_replicates" not in fit.sample_stats


@pytest.mark.parametrize("name", ["precision", "budget"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "0.1", True, [0.1]])
def test_bad_values_are_refused(name, value):
    with pytest.raises(sq.ModelError, match=f"{name} must be a positive number"):
        sq.sample_all({"a": COUNTS}, EASY, **{"precision": 0.1, name: value})


def test_what_has_no_meaning_is_refused():
    with pytest.raises(sq.ModelError, match="Give one too"):
        sq.sample(COUNTS, EASY, budget=10)
    with pytest.raises(sq.ModelError, match="got inf"):
        sq.sample(COUNTS, EASY, precision=np.inf)
    with pytest.raises(sq.ModelError, match="evidence_draws=0"):
        sq.sample(COUNTS, EASY, precision=0.1, method=sq.PMMH(evidence_draws=0))


@pytest.mark.parametrize("precision", [1e-7, 1e-300])
def test_the_budget_ends_with_the_result_so_far(precision, tmp_path):
    options = QUIET | {"params": LOOSE, "precision": precision, "checkpoint": tmp_path / "a.npz"}
    counts = []
    for _ in range(2):
        with pytest.warns(sq.SamplingWarning, match=r"ran out at an mcse of .* would take about"):
            fit = sq.sample(COUNTS, EASY, budget=0.2, **options)
        counts.append(fit.attrs["replicates"])
    assert counts[1] > counts[0]
    assert "budget of 0.2 s ran out" in row_of(fit)["warning"]
    checks = sq.diagnose(fit).set_index("check")["status"]
    assert set(checks[["evidence error", "doubt 1 of the evidence"]]) == {"warning"}


@pytest.mark.parametrize(("params", "every"), [(LOOSE, 8), (None, 12)])
def test_ctrl_c_loses_nothing(params, every, tmp_path, monkeypatch):
    monkeypatch.setattr(replicating, "_ROUND", 0)
    options = QUIET | {
        "params": params,
        "precision": 0.004 if params else 0.002,
        "progressbar": True,
    }
    options |= {"cores": 1}
    resumed, calls = until_done(
        lambda: sq.sample(COUNTS, EASY[:4], checkpoint=tmp_path / "a.npz", **options), every
    )
    assert calls > 2
    assert_same(resumed, sq.sample(COUNTS, EASY[:4], **options))


def test_the_bar_shows_the_error(capsys):
    fit = sq.sample(COUNTS, EASY, params=LOOSE, precision=0.02, **QUIET | {"progressbar": True})
    assert f"mcse {row_of(fit)['mcse']:.3g}" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"params": SLOW},
        {"params": SLOW, "precision": 0.05},
        {"precision": 0.05, "data": EASY[:4]},
        {"precision": 0.05, "data": EASY[:4], "method": "bootstrap", "chains": 3},
    ],
)
def test_a_cluster_gives_the_same_result(client, options):
    options = QUIET | {"data": SHIFT} | options
    here, there = (sq.sample(SLOW_COUNTS, client=where, **options) for where in (None, client))
    assert_same(here, there)
    assert here.attrs | {"created_at": ""} == there.attrs | {"created_at": ""}


@pytest.mark.filterwarnings("ignore:.*filter behind:seqmc.SamplingWarning")
@pytest.mark.parametrize("precision", [None, 0.05])
def test_a_level_shift_that_all_chains_miss_is_mended(precision):
    exact = exact_counts(40, 0.02)
    for seed in range(4):
        options = QUIET | {"random_seed": seed, "precision": precision}
        fit = sq.sample(SLOW_COUNTS, SHIFT, params=SLOW, **options)
        assert_reaches(fit, exact, 0.05)
        mean, sd = exact.smoothed["x"].mean, exact.smoothed["x"].sd
        assert (abs(fit.posterior["x"].mean(["chain", "draw"]) - mean) < 0.3 * sd).all()
    assert "twisted" in sq.diagnose(fit).set_index("check").loc["choice for the evidence", "advice"]
    score = sq.compare({"fit": fit}, learning=10).loc["fit"]
    error = score["predictive_score"] - exact.log_predictive[10:].sum()
    assert abs(error) < 4 * score["predictive_mcse"]


@pytest.mark.parametrize("method", ["auto", "twisted"])
def test_a_twisted_filter_that_keeps_to_one_sign_is_passed_over(method):
    rng, grid = np.random.default_rng(0), np.linspace(-8, 8, 641)
    y = (2.5 + 0.15 * rng.normal(size=60).cumsum()) ** 2 + 0.5 * rng.normal(size=60)
    exact = on_grid(grid, stats.norm(0, 2), 0.15, stats.norm.logpdf(y[:, None], grid**2, 0.5))
    for seed in range(3):
        options = QUIET | {"random_seed": seed, "method": method}
        assert_reaches(sq.sample(SQUARED, y, precision=0.05, **options), exact, 0.05)


@pytest.mark.filterwarnings("ignore:.*filter behind:seqmc.SamplingWarning")
def test_pilots_that_collapse_give_the_ordinary_fit_more_particles():
    model = SQUARED.replace(observation=lambda x: pm.Uniform("y", x - 0.002, x + 0.002))
    fit = sq.sample(model, [1.0], precision=0.05, **QUIET)
    row = row_of(fit)
    assert abs(row["log_evidence"] - stats.norm.logpdf(1, 0, 2)) < 4 * row["mcse"] <= 0.2


class TestChoice:
    MODEL, PARAMS = sq.models.stochastic_volatility(), (("mu", -1), ("rho", 0.97), ("sigma", 0.2))
    Y = np.random.default_rng(0).normal(size=750) * np.exp(np.sin(np.arange(750) / 30) - 0.5)

    def test_volatility_gets_the_filters_that_are_best_for_it(self):
        problem = make_problem(self.MODEL, self.Y, None, dict(self.PARAMS))
        assert measured.choose_filter(problem, {}, 1, 1).method == sq.Twisted()
        fit = sq.sample(self.MODEL, self.Y, params=dict(self.PARAMS), chains=1, **QUIET)
        assert fit.attrs["method"] == "sqmc"
        assert np.isfinite(row_of(fit)["mcse"])

    def test_a_checkpoint_goes_on_with_the_filter_that_began_it(self, tmp_path):
        options = QUIET | {"params": dict(self.PARAMS), "checkpoint": tmp_path / "a.npz"}
        options |= {"history": "none"}
        begun = sq.sample(self.MODEL, self.Y, method="bootstrap", **options)
        assert_same(begun, sq.sample(self.MODEL, self.Y, **options))

    def test_a_short_series_compiles_no_other_filter(self, monkeypatch):
        for name in ("sqmc", "guided", "auxiliary", "twisted"):
            monkeypatch.setitem(measured.FILTERS, name, None)
        assert sq.sample(COUNTS, EASY, params=LOOSE, **QUIET).attrs["method"] == "bootstrap"

    def test_a_steady_filter_that_is_too_low_has_lost(self):
        steady, noisy = (
            measured.Choice(sq.Bootstrap(), 1, 1, log_likelihood, variance, 256)
            for log_likelihood, variance in ((-12.0, 1e-6), (-10.0, 1.0))
        )
        assert measured._has_lost(steady, [steady, noisy])
        assert not measured._has_lost(noisy, [steady, noisy])


@pytest.mark.parametrize("sd", [0.3, 1.0, 2.0])
def test_intervals_cover_after_stopping_on_skewed_replicates(sd):
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        logs, count = np.empty(0), 32
        while len(logs) < count:
            logs = np.append(logs, rng.normal(-(sd**2) / 2, sd, count - len(logs)))
            count = stopping.next_count(logs, 0.1)
        scores.append(np.divide(*stopping.pool_replicates(logs)))
    assert np.mean(np.abs(scores) < 1.96) > 0.9
    assert np.abs(scores).max() < 4.5


def test_the_precision_that_compare_names_settles_a_tie():
    def table(**options):
        sigmas = {"a": {"sigma": 0.2}, "b": {"sigma": 0.205}}
        models = dict.fromkeys(sigmas, COUNTS)
        return sq.compare(sq.sample_all(models, EASY, params=sigmas, **QUIET, **options))

    warning = table(particles=300, method="bootstrap")["warning"].iloc[0]
    assert "times the work" in warning
    precision = float(warning.split("precision=")[1].split()[0])
    assert "could change the order" not in table(precision=precision)["warning"].iloc[0]
