"""The twisted filter where ordinary ones do badly, against filters on a grid."""

import numpy as np
import pymc as pm
import pytest
from interrupts import until_done
from numpy.testing import assert_allclose
from scipy import stats

import checks
import oracles
import seqmc as sq
from cases import CASES, TRAITS
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.likelihood import Likelihood, new_keys

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")


def declare(initial, transition, observation):
    return sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)


def on_grid(x, first, moving, log_likelihood):
    """Solve a model given its densities: ``moving(new, old)`` and ``log_likelihood(x)``."""
    width = x[1] - x[0]
    steps = moving(x, x[:, None]) * width
    return oracles.forward_backward("x", first(x) * width, steps, log_likelihood(x), x)


def fit(model, y, method="twisted", **options):
    options = {"random_seed": 1, "progressbar": False, "cores": 1, "particles": 256} | options
    return sq.sample(model, y, method=method, **options)


def evidences(result):
    return result.sample_stats["log_marginal_likelihood"].values


def counts(start_sd, step_sd, y, transition=None):
    model = declare(
        lambda: pm.Normal("x", 2, start_sd),
        transition or (lambda x: pm.Normal("x", x, step_sd)),
        lambda x: pm.Poisson("y", pm.math.exp(x)),
    )
    exact = on_grid(
        np.linspace(-2, 7, 1200),
        stats.norm(2, start_sd).pdf,
        lambda new, old: stats.norm.pdf(new, old, step_sd),
        lambda x: stats.poisson.logpmf(y[:, None], np.exp(x)),
    )
    return model, y, exact


def level_shift():
    return counts(0.5, 0.02, np.random.default_rng(1).poisson(np.repeat([6, 14], 20)))


def diffuse_start():
    return counts(30, 0.1, np.random.default_rng(2).poisson(np.full(20, 40)))


def precise_counts():
    rng = np.random.default_rng(3)
    return counts(2, 0.4, rng.poisson(np.exp(5 + 0.3 * rng.normal(size=30))))


def log_normal():
    _, y, exact = level_shift()
    model = declare(
        lambda: pm.LogNormal("x", 2, 0.5),
        lambda x: pm.LogNormal("x", pm.math.log(x), 0.02),
        lambda x: pm.Poisson("y", x),
    )
    return model, y, exact


def multiplied_noise():
    model, y, exact = log_normal()

    def transition(x):
        pm.Deterministic("x", x * pm.math.exp(pm.Normal("shock", 0, 0.02)))

    return model.replace(transition=transition), y, exact


def nonlinear_mean():
    y = np.random.default_rng(4).poisson(np.exp(2 + np.sin(np.arange(40) / 3))).astype(float)
    y[[0, 17, 39]] = np.nan
    model = declare(
        lambda: pm.Normal("x", 2, 0.5),
        lambda x: pm.Normal("x", x + 0.3 * (1 - pm.math.exp(x - 2)), 0.2),
        lambda x: pm.Poisson("y", pm.math.exp(x)),
    )
    exact = on_grid(
        np.linspace(-2, 5, 700),
        stats.norm(2, 0.5).pdf,
        lambda new, old: stats.norm.pdf(new, old + 0.3 * (1 - np.exp(old - 2)), 0.2),
        lambda x: stats.poisson.logpmf(y[:, None], np.exp(x)),
    )
    return model, y, exact


GAUSSIAN = [
    level_shift,
    diffuse_start,
    precise_counts,
    log_normal,
    multiplied_noise,
    nonlinear_mean,
]


@pytest.mark.parametrize("problem", GAUSSIAN)
def test_hard_problems_become_easy(problem):
    model, y, exact = problem()
    fits = [fit(model, y, chains=1, history="none", random_seed=seed) for seed in range(30)]
    assert {each.attrs["policy"] for each in fits} == {"quadratic"}
    errors = np.concatenate([evidences(each) for each in fits]) - exact.log_evidence
    checks.assert_zero_mean(np.exp(errors) - 1, "evidence", precision=0.01)
    reported = np.array([sq.compare({"m": each})["mcse"].item() for each in fits])
    assert np.mean(np.abs(errors) < 1.96 * reported) >= 0.8
    assert np.median(reported) < 3 * errors.std()


@pytest.mark.parametrize("smoother", ["auto", "backward"])
def test_paths_follow_all_the_data_and_filtering_only_the_past(smoother):
    model, y, exact = nonlinear_mean()
    result = fit(model, y, sq.Twisted(smoother=smoother), chains=40, particles=1000, draws=200)
    checks.assert_posterior(result, exact)
    filtered, terms = exact.filtered["x"], result.sample_stats["log_predictive"]
    assert_allclose(terms.sum("time"), evidences(result))
    assert_allclose(terms.mean("chain"), exact.log_predictive, atol=0.1)
    assert_allclose(terms[:, [0, 17, 39]], 0, atol=1e-9)
    assert_allclose(
        (result.filtering["x_mean"].mean("chain") - filtered.mean) / filtered.sd, 0, atol=0.1
    )


@pytest.mark.parametrize("name", [name for name in CASES if "fixed" in TRAITS[name]])
def test_the_oracle_cases(name):
    case = CASES[name]()
    result = case.sample("twisted", chains=400, particles=256, draws=100)
    if "linear" in TRAITS[name]:
        assert_allclose(evidences(result), case.exact.log_evidence, atol=1e-6)
    else:
        ratios = np.exp(evidences(result) - case.exact.log_evidence)
        checks.assert_zero_mean(ratios - 1, "evidence", precision=0.01)
    checks.assert_posterior(result, case.exact)


def heavy_steps():
    y = np.random.default_rng(5).poisson(np.repeat([9, 18, 11], 8))
    model = declare(
        lambda: pm.Normal("x", 2, 1),
        lambda x: pm.StudentT("x", nu=3, mu=x, sigma=0.15),
        lambda x: pm.Poisson("y", pm.math.exp(x)),
    )
    exact = on_grid(
        np.linspace(-4, 7, 800),
        stats.norm(2, 1).pdf,
        lambda new, old: stats.t.pdf(new, 3, old, 0.15),
        lambda x: stats.poisson.logpmf(y[:, None], np.exp(x)),
    )
    return model, y, exact


def compartment():
    """Survivors and arrivals, counted rarely. The last count says that few have left."""
    y, n = np.full(16, np.nan), np.arange(120)
    y[[3, 7, 11, 15]] = 26, 30, 33, 36

    def transition(x):
        pm.Deterministic("x", pm.Binomial("stay", x, 0.9) + pm.Poisson("arrive", 3))

    model = declare(lambda: pm.Poisson("x", 30), transition, lambda x: pm.Poisson("y", 0.7 * x + 1))
    steps = stats.binom.pmf(n, n[:, None], 0.9) @ stats.poisson.pmf(n - n[:, None], 3)
    scores = stats.poisson.logpmf(y[:, None], 0.7 * n + 1)
    return model, y, oracles.forward_backward("x", stats.poisson.pmf(n, 30), steps, scores)


@pytest.mark.parametrize("problem", [heavy_steps, compartment])
def test_other_transitions_learn_a_look_ahead(problem):
    model, y, exact = problem()
    variances = []
    for method in (sq.Twisted(policy_particles=256), sq.Bootstrap()):
        likelihood = Likelihood(make_problem(model, y, None, None), method, 1)
        logs = likelihood(likelihood.batch(600, 256), {}, new_keys(600, np.random.default_rng(0)))
        checks.assert_zero_mean(np.exp(logs - exact.log_evidence) - 1, "evidence", precision=0.03)
        variances.append(logs.var())
    assert variances[0] < 0.85 * variances[1]
    assert fit(model, y).attrs["policy"] in ("look-ahead", "dropped")


def test_a_policy_that_has_lost_a_mode_is_dropped():
    """Learnt from few particles, a policy often knows only one of the two signs."""
    y = 4 + 0.3 * np.random.default_rng(6).normal(size=25)
    model = declare(
        lambda: pm.Normal("x", 0, 2),
        lambda x: pm.Normal("x", x, 0.1),
        lambda x: pm.Normal("y", x**2, 0.5),
    )
    exact = on_grid(
        np.linspace(-4, 4, 800),
        stats.norm(0, 2).pdf,
        lambda new, old: stats.norm.pdf(new, old, 0.1),
        lambda x: stats.norm.logpdf(y[:, None], x**2, 0.5),
    )
    method = sq.Twisted(policy_particles=16)
    for seed in range(25):
        result = fit(model, y, method, particles=1000, history="none", random_seed=seed)
        row = sq.compare({"m": result}).iloc[0]
        assert abs(row["log_evidence"] - exact.log_evidence) < 4 * row["mcse"]


@pytest.mark.parametrize(
    "method",
    [
        sq.SMC2(inner="twisted", state_particles=16, ess_threshold=0.9, moves=1),
        sq.PMMH(inner="twisted", tune=40, evidence_draws=40),
    ],
    ids=["smc2", "pmmh"],
)
def test_it_serves_as_an_inner_filter(method):
    case = CASES["free_parameter"]()
    result = case.sample(method, chains=30, particles=32, draws=40)
    ratios = np.exp(evidences(result) - case.exact.log_evidence)
    checks.assert_zero_mean(ratios - 1, "evidence", precision=0.04)


def test_it_resumes_and_does_not_depend_on_the_cores(tmp_path):
    model, y, _ = level_shift()
    resumed, calls = until_done(
        lambda: fit(model, y, checkpoint=tmp_path / "a.npz", progressbar=True), 25
    )
    assert calls > 2
    checks.assert_same(resumed, fit(model, y, cores=2))


def test_filtering_that_lags_behind_a_surprise_is_reported():
    model, y, _ = level_shift()
    with pytest.warns(sq.SamplingWarning, match="filter behind 'filtering'"):
        fit(model, y, particles=200, chains=8)


def test_an_invalid_parameter_is_blamed_on_the_model():
    model = counts(1, 1, np.ones(5), lambda x, t: pm.Normal("x", x, 2.5 - t))[0]
    with pytest.raises(sq.ModelError, match=r"step 3: transition\(\) drew NaN.*sigma"):
        fit(model, np.ones(5))
