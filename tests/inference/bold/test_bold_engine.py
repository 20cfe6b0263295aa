"""The evidences and posteriors of the BOLD engine, against oracles that share none of its code."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, signal, special, stats

import seqmc as sq
from seqmc.inference._base.problem import make_problem
from seqmc.inference._base.weighted import effective_size
from seqmc.inference._bold import scoring
from seqmc.inference._bold.adaptive import refine
from seqmc.inference._bold.noise import Noise
from seqmc.inference._bold.weights import GainPrior
from seqmc.inference._choice import choose_method
from seqmc.models._bold.hrf import canonical_response
from seqmc.models._bold.noise import BASELINE, COLOURS, DRIFTS, SCALE, SHAPE

QUIET = {"progressbar": False, "random_seed": 1}
CLASSES = [(drift, *colour) for drift in DRIFTS for colour in COLOURS]
PARAMETERS = ("epsilon", "tau_s", "tau_f", "tau_0", "alpha", "E0", "V0", "noise_sd")


def design(onsets, volumes):
    rows = [
        (run, onset, (8.0, 2.0)[k % 2], 1.0, "ab"[k % 2])
        for run, each in enumerate(onsets)
        for k, onset in enumerate(each)
    ]
    columns = ["run", "onset", "duration", "amplitude", "trial_type"]
    return sq.Experiment(1.0, volumes, pd.DataFrame(rows, columns=columns))


# The first and last runs are alike, so they are simulated once.
EXPERIMENT = design([(4, 30), (9, 27), (4, 30)], (50, 44, 50))
VOLUMES = sum(EXPERIMENT.volumes)


def covariance(drift, correlation, share):
    blocks = []
    for count in EXPERIMENT.volumes:
        t = np.arange(count)
        walk = BASELINE**2 + drift**2 * np.minimum.outer(t, t)
        blocks.append(
            walk + share * correlation ** abs(t - t[:, None]) + (1 - share) * np.eye(count)
        )
    return linalg.block_diag(*blocks)


ROOTS = np.array([np.linalg.cholesky(covariance(*each)) for each in CLASSES])


def dense_likelihood(y, responses):
    """Return p(y | response) as a mixture of multivariate Student-t distributions."""
    terms, origin = [], stats.multivariate_t(0 * y, SCALE / SHAPE, df=2 * SHAPE).logpdf(0 * y)
    # The differences span few dimensions, which saves time.
    differences = np.atleast_2d(y - responses)
    values, basis = np.linalg.eigh(differences.T @ differences)
    basis = basis[:, values > 1e-13 * values[-1]]
    coordinates = differences @ basis
    for root in ROOTS:
        white = linalg.solve_triangular(root, basis, lower=True)
        distances = (coordinates @ (white.T @ white) * coordinates).sum(axis=1)
        decay = (SHAPE + VOLUMES / 2) * np.log1p(distances / (2 * SCALE))
        terms.append(origin - np.log(np.diag(root)).sum() - decay)
    return special.logsumexp(terms, axis=0) - np.log(len(ROOTS))


def regressors(shift, pooled):
    return np.vstack(
        [
            canonical_response(EXPERIMENT, run, np.arange(count) - shift, pooled)
            for run, count in enumerate(EXPERIMENT.volumes)
        ]
    )


def prior_responses(model, count, seed):
    prior = sq.simulate(model, VOLUMES, draws=count, random_seed=seed)
    return {name: values.to_numpy() for name, values in prior.data_vars.items()}


def with_noise(responses, sd, rng):
    roots = ROOTS[rng.integers(len(ROOTS), size=len(responses))]
    noise = np.einsum("vst,vt->vs", roots, rng.standard_normal(responses.shape))
    return responses + np.reshape(sd, (-1, 1)) * noise


def evidence(fit):
    return fit["sample_stats"]["log_marginal_likelihood"].to_numpy()


@pytest.fixture(scope="module")
def model():
    return sq.models.balloon(EXPERIMENT, substep=0.25)


@pytest.fixture(scope="module")
def shared(model):
    return scoring.prepare(model, 1, size=8192)


@pytest.fixture(scope="module")
def prior(model):
    return prior_responses(model, 2000, 2)


@pytest.fixture(scope="module")
def weak():
    rng = np.random.default_rng(3)
    return 1.5 * regressors(-1, True)[:, 0] + 1.0 * ROOTS[13] @ rng.standard_normal(VOLUMES)


def test_noise_is_that_of_the_declared_program(model, weak, prior):
    noise, params = (
        Noise(EXPERIMENT, True),
        {k: prior[k][0] for k in model._program({}).priors.random},
    )
    params |= {"noise_variance": 0.3, "drift_class": 2, "colour_class": 8}
    fit = sq.sample(model, weak, params=params, method="marginalized", particles=8, **QUIET)
    voxel, c = noise.voxel(weak), 2 * len(COLOURS) + 8
    short = prior["bold"][0, noise.volumes]
    assert len(short) == 94
    residual = voxel.total - 2 * SCALE - 2 * short @ voxel.solved + noise.norms(short[None])[0]
    own = VOLUMES * np.log(2 * np.pi * 0.3) + noise.log_determinants[c] + residual[c] / 0.3
    np.testing.assert_allclose(evidence(fit), -own / 2, rtol=1e-8)


def test_evidences_without_a_balloon_equal_dense_algebra(shared, weak):
    found = scoring.score_block(shared, weak[None], [0], 1)
    none = dense_likelihood(weak, np.zeros(VOLUMES))[0]
    assert found["log_evidence_none"][0] == pytest.approx(none, abs=1e-7)
    grid = np.arange(-4, 8, 0.05)
    terms = dense_likelihood(weak, grid[:, None] * regressors(0, True).T) + stats.norm.logpdf(
        grid, 0, 2
    )
    assert found["log_evidence_linear"][0] == pytest.approx(
        special.logsumexp(terms, b=0.05), abs=1e-5
    )


@pytest.mark.parametrize("option", [{"shift": "estimate"}, {"efficacy": "per_type"}])
def test_linear_variants_equal_a_dense_grid(weak, option):
    amplitudes = np.arange(-5, 6, 0.125)
    if "shift" in option:
        name, others = "shift", np.arange(-12, 12.1, 0.125)
        means = [amplitudes[:, None] * regressors(shift, True).T for shift in others]
        log_prior = stats.truncnorm.logpdf(others, -3, 3, scale=4)
    else:
        name, others, x = "amplitude", np.arange(-7, 9, 0.125), regressors(0, False)
        means = [amplitudes[:, None] * x[:, 0] + second * x[:, 1] for second in others]
        log_prior = stats.norm.logpdf(others, 0, 2)
    terms = dense_likelihood(weak, np.vstack(means)).reshape(len(others), -1)
    terms = special.logsumexp(terms + stats.norm.logpdf(amplitudes, 0, 2), axis=1) + log_prior
    fit = sq.sample(sq.models.linear_response(EXPERIMENT, **option), weak, chains=1, **QUIET)
    assert evidence(fit)[0] == pytest.approx(special.logsumexp(terms, b=0.125**2), abs=2e-3)
    draws, weights = (
        fit["posterior"][name].to_numpy().reshape(1000, -1)[:, -1],
        special.softmax(terms),
    )
    sd = np.sqrt(np.cov(others, aweights=weights, ddof=0))
    assert draws.mean() == pytest.approx(weights @ others, abs=4 * sd / np.sqrt(1000))
    assert draws.std() == pytest.approx(sd, rel=4 / np.sqrt(1000))


@pytest.mark.parametrize("priors", ["informative", "flat"])
def test_balloon_equals_plain_importance_sampling(model, weak, priors):
    model = (
        model
        if priors == "informative"
        else sq.models.balloon(EXPERIMENT, priors=priors, substep=0.5)
    )
    plain = prior_responses(model, 10000, 4)
    terms = dense_likelihood(weak, plain["bold"])
    exact, weights = special.logsumexp(terms) - np.log(len(terms)), special.softmax(terms)
    shared = scoring.prepare(model, 5, size=8192)
    bank, voxel = shared.bank, shared.bank.noise.voxel(weak)
    banked = bank.score(voxel)
    refined = refine(bank, shared.simulator(), voxel, banked, np.random.default_rng(6), 4000)
    for draws, count in (banked, refined):
        error = np.sqrt(1 / effective_size(terms) + 1 / effective_size(draws.log_weights))
        assert error < 0.15
        found = special.logsumexp(draws.log_weights) - np.log(count)
        assert found == pytest.approx(exact, abs=3.5 * error)
        sd = np.sqrt(np.cov(plain["V0"], aweights=weights))
        assert draws.weights() @ draws.gains == pytest.approx(
            weights @ plain["V0"], abs=4 * sd * error
        )


@pytest.mark.parametrize(
    "options", [{"spread": 4}, {"priors": "flat"}, {"priors": "flat", "spread": 1}]
)
def test_the_prior_of_the_gain_is_the_declared_one(options):
    model = sq.models.balloon(EXPERIMENT, substep=1, **options)
    gains = np.array([0.001, 0.005, 0.01, 0.02, 0.04, 0.05])
    declared = pm.logp(model._program({}).priors.variables["V0"].tensor, gains).eval(
        mode="FAST_COMPILE"
    )
    own = GainPrior.of(model._options).log_density(gains) - np.log(gains)
    np.testing.assert_allclose(own, declared, rtol=1e-5)


def test_intervals_cover_the_truth(shared, prior):
    # Given the noise's size, the other parameters still follow their priors.
    rng, count = np.random.default_rng(7), 500
    truth = {name: values[:count] for name, values in prior.items()}
    truth["noise_sd"] = rng.uniform(0.5, 2, count)
    peaks = abs(truth["bold"]).argmax(axis=1)
    truth["response_amplitude"] = truth["bold"][np.arange(count), peaks]
    series = with_noise(truth["bold"], truth["noise_sd"], rng)
    found = scoring.score_block(shared, series, np.arange(count), 1)
    for name in (*PARAMETERS, "response_amplitude"):
        inside = (found[f"{name}_lower"] < truth[name]) & (truth[name] < found[f"{name}_upper"])
        assert 0.85 <= inside.mean() <= 0.95, name


def test_null_voxels_are_not_found_active(shared):
    rng, count = np.random.default_rng(8), 600
    off_grid = np.empty((count, VOLUMES))
    for row in off_grid:
        correlated = signal.lfilter([1], [1, -rng.uniform(0, 0.8)], rng.standard_normal(VOLUMES))
        trend = np.cos(EXPERIMENT.times * rng.uniform(0.01, 0.05) + rng.uniform(0, 6))
        walk = rng.uniform(0, 0.3) * rng.standard_normal(VOLUMES).cumsum()
        row[:] = 0.5 * (correlated + rng.random() * rng.standard_normal(VOLUMES) + 2 * trend + walk)
    for series in (with_noise(np.zeros((count, VOLUMES)), 0.7, rng), off_grid):
        found = scoring.score_block(shared, series, np.arange(count), 1)
        assert np.mean(found["log_evidence_balloon"] - found["log_evidence_none"] > 3) < 0.01


def test_the_reported_error_is_the_actual_one(model, shared, prior):
    rng = np.random.default_rng(9)
    series = with_noise(prior["bold"][:24], np.geomspace(0.1, 1, 24), rng)
    runs = [
        scoring.score_block(scoring.prepare(model, seed, size=2048), series, np.arange(24), seed)
        for seed in range(4)
    ]
    evidences, errors = (
        np.array([run[k] for run in runs]) for k in ("log_evidence_balloon", "mcse")
    )
    ratio = np.sqrt(np.mean(evidences.var(axis=0, ddof=1) / (errors**2).mean(axis=0)))
    assert 0.65 < ratio < 1.5


def test_a_voxel_depends_only_on_its_series_and_index(shared, prior):
    series = with_noise(prior["bold"][:4], [0.1, 0.2, 1, 3], np.random.default_rng(10))
    whole, copy = (
        scoring.score_block(shared, series, range(4), 1),
        pickle.loads(pickle.dumps(shared)),
    )
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda v: scoring.score_block(copy, series[[v]], [v], 1), range(4)))
    for name, values in whole.items():
        np.testing.assert_array_equal(values, np.concatenate([part[name] for part in parts]))


def test_compare_ranks_the_variants(model, prior):
    models = {
        "none": sq.models.no_response(EXPERIMENT),
        "linear": sq.models.linear_response(EXPERIMENT),
        "balloon": model,
    }
    noise = 0.15 * ROOTS[13] @ np.random.default_rng(11).standard_normal(VOLUMES)
    responses = {
        "none": np.zeros(VOLUMES),
        "linear": 2 * regressors(0, True)[:, 0],
        "balloon": prior["bold"][np.abs(prior["epsilon"] - 0.4).argmin()],
    }
    for name, response in responses.items():
        options = {"chains": 2, "particles": 1000, "draws": 200, **QUIET}
        fits = {k: sq.sample(each, response + noise, **options) for k, each in models.items()}
        assert sq.compare(fits).index[0] == name
        posterior = fits[name]["posterior"]
        assert fits[name].attrs["method"] == "collapsed_bold"
        assert abs(posterior["bold"].mean(("chain", "draw")) - response).max() < 0.25
        assert float(posterior["noise_sd"].mean()) == pytest.approx(0.15, rel=0.25)


def test_efficacies_and_shift_are_recovered():
    model = sq.models.balloon(EXPERIMENT, efficacy="per_type", shift="estimate", substep=0.5)
    params = {"epsilon": [0.3, -0.2], "shift": 3.0}
    drawn = sq.simulate(model, VOLUMES, params=params, draws=1, random_seed=12)
    y = drawn["bold"].to_numpy() + 0.2 * np.random.default_rng(12).standard_normal(VOLUMES)
    found = scoring.score_block(scoring.prepare(model, 1, size=4096), y, [0], 1)
    assert found["ess"][0] > 30
    assert found["epsilon_lower"][0, 0] > 0 > found["epsilon_upper"][0, 1]
    assert abs(found["shift_mean"][0] - 3) < 4 * found["shift_sd"][0] < 4


def test_prediction_of_another_experiment(model, shared, prior):
    other, row = design([(12, 35)], (60,)), np.abs(prior["epsilon"] - 0.3).argmin()
    y = prior["bold"][[row]] + 0.1 * np.random.default_rng(13).standard_normal(VOLUMES)
    params = {name: prior[name][row] for name in model._program({}).priors.random}
    truth = sq.simulate(sq.models.balloon(other, substep=0.25), 60, params=params, draws=1)
    predicted = scoring.predict(shared, y, [0], 1, other)
    np.testing.assert_allclose(predicted, truth["bold"].to_numpy(), atol=0.15)
    np.testing.assert_allclose(scoring.predict(shared, y, [0], 1), prior["bold"][[row]], atol=0.15)


def test_one_shift_for_all_voxels():
    responses = np.outer(np.arange(100) < 20, 2 * regressors(-3, True))
    rng = np.random.default_rng(14)
    shift, gain = scoring.best_shift(EXPERIMENT, with_noise(responses, 0.5, rng))
    assert shift == -3
    assert gain > 20
    assert scoring.best_shift(EXPERIMENT, with_noise(0 * responses, 0.5, rng))[1] < 3


def test_prior_summary(shared, prior):
    summary = scoring.prior_summary(shared)
    for name in PARAMETERS[:-1]:
        error = 4 * prior[name].std() * np.sqrt(1 / 2000 + 1 / 4900)
        assert summary[name][0] == pytest.approx(prior[name].mean(), abs=error)
        assert summary[name][1] == pytest.approx(prior[name].std(), abs=2 * error)


@pytest.mark.parametrize("option", [{"state_noise": 0.1}, {"noise": "laplace"}])
def test_other_noise_is_left_to_the_general_method(weak, option):
    model = sq.models.balloon(EXPERIMENT, substep=1, **option)
    assert choose_method("auto", make_problem(model, weak, None, None)) == sq.Tempered()
    with pytest.raises(sq.ModelError, match=f"cannot be mapped.*{next(iter(option))}"):
        scoring.prepare(model, 1)


def test_bad_series(model, shared, weak):
    with pytest.raises(sq.DataError, match="144 volumes"):
        sq.sample(model, weak[:100], **QUIET)
    with pytest.raises(sq.DataError, match="shape"):
        scoring.score_block(shared, weak[None, :100], [0], 1)
    gap = np.where(np.arange(VOLUMES) == 5, np.nan, weak)
    with pytest.raises(sq.DataError, match="NaN"):
        scoring.score_block(shared, gap[None], [0], 1)
    assert choose_method("auto", make_problem(model, gap, None, None)) == sq.Tempered()
    odd = np.array([0 * weak, 1e3 * weak, 1e-6 * weak])
    assert all(np.isfinite(x).all() for x in scoring.score_block(shared, odd, range(3), 1).values())


def test_a_series_of_pure_loud_noise_returns_the_prior(shared, weak, prior, monkeypatch):
    # This sees the weights that undo the bank's wide draws, which evidences barely feel.
    monkeypatch.setattr("seqmc.inference._bold.bank.ENOUGH", np.inf)
    found = scoring.score_block(shared, 1e4 * weak[None], [0], 1)
    error = np.sqrt(1 / found["ess"][0] + 1 / 2000)
    assert found["log_evidence_balloon"] == pytest.approx(found["log_evidence_none"], abs=4 * error)
    for name in ("epsilon", "alpha", "E0", "V0"):
        assert found[f"{name}_sd"][0] == pytest.approx(prior[name].std(), rel=3 * error)
