"""Variants of the BOLD models, and what is done with their fits, against dense Gaussian algebra."""

import dataclasses

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

import seqmc as sq
from seqmc._compat import groups_of, set_groups
from seqmc.inference._base.problem import make_problem
from seqmc.inference._bold.method import BoldFitting
from seqmc.inference._choice import choose_method
from seqmc.models._bold import physiology
from seqmc.models._bold.hrf import canonical_response
from seqmc.models._bold.noise import BASELINE, COLOURS, DRIFTS, declare_noise_priors

QUIET = {"progressbar": False, "random_seed": 1}
EVENTS = pd.DataFrame(
    [(run, onset, 6.0, 1.0, "a") for run, onset in [(0, 4), (1, 6), (1, 26), (1, 34)]],
    columns=["run", "onset", "duration", "amplitude", "trial_type"],
)
EXPERIMENT = sq.Experiment(1.0, (24, 30), EVENTS)
NOISE = {"noise_variance": 0.09, "drift_class": 2, "colour_class": 7}


def regressor(volumes=EXPERIMENT.volumes):
    runs = [canonical_response(EXPERIMENT, k, np.arange(n), True) for k, n in enumerate(volumes)]
    return np.vstack(runs)[:, 0]


def covariances(drift=2, colour=7, volumes=EXPERIMENT.volumes):
    """Return those of the drift, the correlated noise and the white noise, at unit variance."""
    (correlation, share), runs = COLOURS[colour], [np.arange(count) for count in volumes]
    walks = [BASELINE**2 + DRIFTS[drift] ** 2 * np.minimum.outer(t, t) for t in runs]
    colours = [share * correlation ** abs(t - t[:, None]) for t in runs]
    return (
        linalg.block_diag(*walks),
        linalg.block_diag(*colours),
        (1 - share) * np.eye(sum(volumes)),
    )


X = regressor()
Y = 1.5 * X + np.linalg.cholesky(0.09 * sum(covariances())) @ np.random.default_rng(1).normal(
    size=54
)


def evidence(fit):
    assert fit.attrs["method"] == "collapsed_bold"
    chains = fit["sample_stats"]["log_marginal_likelihood"].to_numpy()
    return special.logsumexp(chains) - np.log(len(chains))


@pytest.fixture(scope="module")
def linear():
    return sq.models.linear_response(EXPERIMENT)


@pytest.fixture(scope="module")
def balloon():
    return sq.models.balloon(EXPERIMENT, substep=1)


@pytest.fixture(scope="module")
def known_noise(linear):
    return sq.sample(linear, Y, params=NOISE, chains=2, draws=2000, **QUIET)


@pytest.mark.parametrize("replace", [dataclasses.replace, lambda m, **new: m.replace(**new)])
def test_an_equal_variant_has_the_same_evidence(linear, replace):
    def priors():
        pm.Normal("amplitude", 0, 2.0)
        declare_noise_priors()

    def observation(bold, drift, noise, noise_sd, drift_sd, correlation, correlated_share):
        pm.Normal("y", bold + drift + noise, noise_sd * pt.sqrt(1 - correlated_share))

    expected = evidence(sq.sample(linear, Y, draws=5, **QUIET))
    for change in ({"name": "other"}, {"priors": priors, "observation": observation}):
        fit = sq.sample(replace(linear, **change), Y, draws=5, **QUIET)
        assert evidence(fit) == pytest.approx(expected, abs=1e-9)
    moved = replace(linear, experiment=dataclasses.replace(EXPERIMENT, volumes=(20, 40)))
    drawn = sq.simulate(moved, 60, params={"amplitude": 1.0}, random_seed=1)
    np.testing.assert_allclose(drawn["bold"], regressor((20, 40)), atol=1e-12)


def test_other_priors_are_read(linear):
    def priors():
        pm.Normal("amplitude", 1, 0.1)
        sd = pm.Uniform("noise_sd", 0.2, 0.5)
        drift = pm.Categorical("drift_class", [0, 0.3, 0.7])
        colour = pm.DiscreteUniform("colour_class", 6, 7)
        pm.Deterministic("drift_sd", sd * pt.constant(DRIFTS)[drift])
        pm.Deterministic("correlation", pt.constant(COLOURS[:, 0])[colour])
        pm.Deterministic("correlated_share", pt.constant(COLOURS[:, 1])[colour])

    terms = [
        stats.multivariate_normal(X, 0.01 * np.outer(X, X) + sd**2 * sum(covariances(k, c))).logpdf(
            Y
        )
        + np.log(chance / 2 / 30)
        for sd in np.arange(0.205, 0.5, 0.01)
        for k, chance in ((1, 0.3), (2, 0.7))
        for c in (6, 7)
    ]
    fit = sq.sample(dataclasses.replace(linear, priors=priors), Y, chains=2, draws=50, **QUIET)
    assert evidence(fit) == pytest.approx(special.logsumexp(terms), abs=0.04)


def test_fixed_parameters(linear, known_noise):
    dense = stats.multivariate_normal(0 * X, 4 * np.outer(X, X) + 0.09 * sum(covariances()))
    assert evidence(known_noise) == pytest.approx(dense.logpdf(Y), abs=0.03)
    stats_of = known_noise.sample_stats
    np.testing.assert_allclose(
        stats_of["log_predictive"].sum("time"), stats_of["log_marginal_likelihood"]
    )
    last, drawn = known_noise.filtering["amplitude_mean"][:, -1], known_noise.posterior["amplitude"]
    assert abs(last.mean() - drawn.mean()) < 0.5 * drawn.std()
    fit = sq.sample(linear, Y, params={"amplitude": 1.4, "noise_variance": 0.09}, draws=5, **QUIET)
    terms = [
        stats.multivariate_normal(1.4 * X, 0.09 * sum(covariances(*each))).logpdf(Y)
        for each in np.ndindex(len(DRIFTS), len(COLOURS))
    ]
    assert evidence(fit) == pytest.approx(special.logsumexp(terms) - np.log(66), abs=1e-6)


def test_the_balloon_under_a_prior_that_is_only_written_otherwise(balloon):
    def priors():
        pm.Normal("epsilon", 0, 0.5)
        for name, (mean, sd) in physiology.PUBLISHED.items():
            family = pm.Beta if name in ("alpha", "E0") else pm.Gamma
            if name == "V0":
                pm.Deterministic(name, family("percent", mu=100 * mean, sigma=200 * sd) / 100)
            else:
                family(name, mu=mean, sigma=2 * sd)
        declare_noise_priors()

    options = {"chains": 2, "draws": 20, **QUIET}
    expected = evidence(sq.sample(balloon, Y, **options))
    assert evidence(sq.sample(balloon.replace(name="other"), Y, **options)) == expected
    fit = sq.sample(balloon.replace(priors=priors), Y, **options)
    assert fit.attrs["importance_ess"] > 500
    assert evidence(fit) == pytest.approx(expected, abs=0.15)


def test_the_balloon_with_fixed_physiology(balloon):
    params = {k: mean for k, (mean, _) in physiology.PUBLISHED.items() if k != "V0"}
    drawn = sq.simulate(balloon, 54, params=params | {"V0": 1}, draws=1000, random_seed=1)
    order = drawn["epsilon"].to_numpy().argsort()
    efficacies, units = drawn["epsilon"].to_numpy()[order], drawn["bold"].to_numpy()[order]
    gains, terms = np.arange(0.00025, 0.07, 0.0005), []
    for each in np.ndindex(len(DRIFTS), len(COLOURS)):
        root = np.linalg.cholesky(0.002 * sum(covariances(*each)))
        y, white = np.linalg.solve(root, Y), np.linalg.solve(root, units.T)
        squares = (
            y @ y - 2 * np.outer(gains, y @ white) + np.outer(gains**2, (white**2).sum(axis=0))
        )
        constant = stats.multivariate_t(0 * Y, root @ root.T, df=1).logpdf(0 * Y)
        terms.append(constant - 27.5 * np.log1p(squares))
    joint = special.logsumexp(terms, axis=0) + stats.norm(0, 0.5).logpdf(efficacies)
    joint += stats.gamma(6.25, scale=0.0032).logpdf(gains)[:, None]
    expected = special.logsumexp(joint, b=0.0005 / 66 * np.gradient(efficacies))
    fit = sq.sample(balloon, Y, params=params, chains=2, draws=20, **QUIET)
    assert evidence(fit) == pytest.approx(expected, abs=0.06)


def test_losing_the_method_is_told(linear):
    heavy = dataclasses.replace(
        linear, observation=lambda bold, drift: pm.StudentT("y", nu=4, mu=bold + drift)
    )
    with pytest.warns(sq.SamplingWarning, match=r"observation\(\).*too low"):
        assert choose_method("auto", make_problem(heavy, Y, None, None))._name == "tempered"


def assert_moments(draws, mean, covariance):
    draws, sd = draws.to_numpy().reshape(-1, len(mean)), np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(abs(draws.mean(axis=0) - mean), 0.1 * sd)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.06)


def test_drift_and_noise_are_drawn_from_their_posterior(known_noise):
    total = 4 * np.outer(X, X) + 0.09 * sum(covariances())
    for name, part in zip(("drift", "noise"), covariances(), strict=False):
        gain = 0.09 * part @ np.linalg.inv(total)
        assert_moments(known_noise["posterior"][name], gain @ Y, 0.09 * (part - gain @ part))


@pytest.mark.parametrize("released", [False, True])
def test_a_forecast_continues_the_last_run(linear, known_noise, released):
    fit = known_noise.copy()
    if released:
        set_groups(fit, {"posterior": groups_of(fit)["posterior"].drop_vars(["drift", "noise"])})
    x = regressor((24, 45))
    total = 4 * np.outer(x, x) + 0.09 * sum(covariances(volumes=(24, 45)))
    gain = total[54:, :54] @ np.linalg.inv(total[:54, :54])
    ahead = sq.forecast(linear, fit, 15, random_seed=1)
    assert_moments(ahead["y"], gain @ Y, total[54:, 54:] - gain @ total[:54, 54:])
    assert sq.compute_log_likelihood(linear, fit)["log_likelihood"]["y"].shape == (2, 2000, 54)
    again = sq.sample_posterior_predictive(linear, fit, random_seed=1)["posterior_predictive"]["y"]
    assert abs(again.mean(("chain", "draw")) - Y).max() < 0.8


def test_checks_and_forecasts_of_the_balloon(balloon):
    fit = sq.sample(balloon, Y, chains=1, draws=1, particles=1000, **QUIET)
    posterior = fit["posterior"]
    params = {k: posterior[k].item() for k in balloon._program({}).priors.random}
    longer = sq.models.balloon(dataclasses.replace(EXPERIMENT, volumes=(24, 40)), substep=1)
    truth = sq.simulate(longer, 64, params=params, random_seed=1)
    ahead = sq.forecast(balloon, fit, 10, random_seed=1)
    for name in ("bold", "s", "f", "v", "q"):
        np.testing.assert_allclose(np.append(posterior[name], ahead[name]), truth[name], atol=1e-9)
    noise = sum(covariances(int(params["drift_class"]), int(params["colour_class"])))
    root = np.linalg.cholesky(params["noise_variance"] * noise)
    scores = np.linalg.solve(root, Y - truth["bold"].to_numpy()[:54])
    checks = sq.predictive_checks(balloon, fit, random_seed=1)
    np.testing.assert_allclose(checks["y_pit"], special.ndtr(scores), atol=0.04)


def test_a_checkpoint_resumes_between_chains(linear, tmp_path, monkeypatch):
    options = {"params": NOISE, "chains": 3, "draws": 10, "particles": 200, **QUIET}
    whole = sq.sample(linear, Y, **options)

    chain, calls = BoldFitting._any_priors, []

    def failing(self, rng):
        calls.append(rng)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return chain(self, rng)

    monkeypatch.setattr("seqmc.inference._base.checkpoint.INTERVAL", 0)
    monkeypatch.setattr("seqmc.inference._base.checkpoint._PATIENCE", 0)
    monkeypatch.setattr(BoldFitting, "_any_priors", failing)
    with pytest.raises(KeyboardInterrupt):
        sq.sample(linear, Y, checkpoint=tmp_path / "fit", **options)
    resumed = sq.sample(linear, Y, checkpoint=tmp_path / "fit", **options)
    assert len(calls) == 4
    assert groups_of(resumed)["posterior"].equals(groups_of(whole)["posterior"])
