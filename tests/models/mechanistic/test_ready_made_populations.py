"""The ready-made epidemics and the predators are the models that their docstrings write down."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("error::seqmc.PerformanceWarning")
PARAMS = {"R0": 2.5, "infectious_period": 2.0, "I0": 4, "noise": 0.6}
PARAMS |= {"reporting": 0.6, "dispersion": 0.3}
CASES = pd.DataFrame({"cases": [4, 5, np.nan, 9, 3]}, index=[1.0, 2.0, 3.0, 5.0, 5.5])


def plain_likelihood(latent_period, reports, population=60, paths=200_000):
    """Average the reports' probability over outbreaks simulated by NumPy, from time 0."""
    rng, ones = np.random.default_rng(0), np.ones(paths, int)
    S, E, I, C, weights = (population - 4) * ones, 0 * ones, 4 * ones, 4 * ones, 1.0
    for gap, y in zip(np.diff(CASES.index, prepend=0), CASES["cases"], strict=True):
        for _ in range(round(gap / 0.5)):
            dw = rng.gamma(0.5 / 0.6**2, 0.6**2, paths)
            onsets = infected = rng.binomial(S, 1 - np.exp(-2.5 / 2 * I / population * dw))
            if latent_period:
                onsets = rng.binomial(E, 1 - np.exp(-0.5 / latent_period))
            I = I + onsets - rng.binomial(I, 1 - np.exp(-0.5 / 2))
            S, E, C = S - infected, E + infected - onsets, C + onsets
        m = 0.6 * np.arange(population + 1) + 0.1
        variance = m + (0.3 * m) ** 2
        if reports == "normal":
            law = stats.norm(m, np.sqrt(variance))
            p = law.cdf(y + 0.5) - law.cdf(y - 0.5)
        else:
            p = stats.nbinom.pmf(y, m**2 / (variance - m), m / variance)
        weights, C = weights * (1.0 if np.isnan(y) else p[C]), 0 * C
    return weights.mean(), stats.sem(weights)


@pytest.mark.parametrize(("latent_period", "reports"), [(0, "negative_binomial"), (1.5, "normal")])
def test_epidemics_have_the_likelihood_of_a_plain_simulation(latent_period, reports):
    build, params, inputs = sq.models.sir, PARAMS, None
    if latent_period:
        build, params = sq.models.seir, PARAMS | {"latent_period": latent_period}
        inputs = {"population": np.full(len(CASES), 60)}
    model = build(1000 if inputs else 60, reports=reports, max_step=0.5)
    fit = sq.sample(
        model,
        CASES,
        params=params,
        inputs=inputs,
        start=0,
        method="bootstrap",
        particles=2000,
        chains=40,
        random_seed=1,
        progressbar=False,
    )
    ours = np.exp(fit.sample_stats["log_marginal_likelihood"].values.ravel())
    expected, error = plain_likelihood(latent_period, reports)
    error = np.hypot(error, stats.sem(ours))
    assert error < 0.02 * expected
    assert ours.mean() == pytest.approx(expected, abs=4 * error)
    assert_array_equal(sum(fit.posterior[k] for k in "SEIR" if k in fit.posterior), 60)


def test_predators_without_noise_follow_their_equations():
    params = {"growth": 0.5, "death": 0.8, "prey_level": 35, "predator_level": 20}
    model = sq.models.predator_prey().replace(
        initial=lambda: [
            pm.Deterministic(k, pm.math.log(9.0)) for k in ("log_prey", "log_predators")
        ]
    )
    times = np.array([0, 1, 2, 4.3, 9, 15])
    data = pd.DataFrame({"prey": 10 + times, "predators": 30 - times}, index=times)
    fit = sq.sample(
        model,
        data,
        params=params | {"noise": 0, "sigma_y": 2},
        method="bootstrap",
        particles=8,
        progressbar=False,
    )
    exact = integrate.solve_ivp(
        lambda _, z: [0.5 * z[0] * (1 - z[1] / 20), 0.8 * z[1] * (z[0] / 35 - 1)],
        (0, 15),
        [9, 9],
        t_eval=times,
        rtol=1e-11,
    ).y
    assert_allclose(np.exp(fit.filtering["log_prey_mean"][0]), exact[0], rtol=1e-3)
    expected = stats.lognorm.logpdf(data.T, 2, scale=exact).sum()
    assert_allclose(fit.sample_stats["log_marginal_likelihood"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (sq.models.sir, {"population": 5}, "I0 is 10.0, more than the population"),
        (sq.models.sir, {"reports": "poisson"}, "negative_binomial"),
        (sq.models.seir, {"latent_period": 0}, "latent_period must be positive"),
        (sq.models.predator_prey, {"period": -1}, "period must be positive"),
    ],
)
def test_bad_arguments_are_named(build, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


@pytest.mark.parametrize("build", [sq.models.sir, sq.models.seir, sq.models.predator_prey])
def test_defaults_serve_a_panel(build):
    model, times = build(), pd.Index([0.0, 1.0, 2.0, 4.0], name="time")
    params = model.compile({"dt": 1.0}).draw_priors(random_seed=1)
    made = sq.simulate(model, times, params=params, units={"site": ["a", "b"]}, random_seed=1)
    data = made[["cases"] if "cases" in made else ["prey", "predators"]]
    options = {"params": params, "method": "bootstrap", "particles": 20_000, "history": "none"}
    options |= {"random_seed": 1, "progressbar": False}
    together = sq.sample(model, data, units="site", **options).sample_stats
    alone = sq.sample(model, data.sel(site="b", drop=True), **options).sample_stats
    ours = together["unit_log_marginal_likelihood"].sel(site="b").values.mean()
    assert ours == pytest.approx(alone["log_marginal_likelihood"].values.mean(), abs=0.2)
