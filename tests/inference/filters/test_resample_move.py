"""What Resample-Move does beyond the oracle suite."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import checks
import oracles
import seqmc as sq
from cases import CASES, Case, autoregression, series, solve_autoregression

HARD = sq.ResampleMove(window=2, sweeps=4, parameter_sweeps=8, ess_threshold=1)


def assert_right(case, method, **options):
    fit = case.sample(method, **{"chains": 200, "particles": 128, **options})
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)
    return fit


def test_recovers_a_parameter_where_the_bootstrap_collapses():
    rng, x, y = np.random.default_rng(0), 0.0, np.empty(300)
    for t in range(len(y)):
        x = 0.8 * x + 0.6 * rng.normal()
        y[t] = x + 1.1 * rng.normal()
    exact = oracles.integrate(
        "sigma", stats.halfnorm(), lambda s: solve_autoregression(y, s), nodes=120
    )
    case, truth = Case(autoregression(), {"y": y}, exact, {"rho": 0.8}), exact.parameters["sigma"]
    options = {"chains": 12, "particles": 500, "history": "none"}
    with pytest.warns(sq.SamplingWarning, match="collapsed to about"):
        case.sample("bootstrap", **options)
    fit = case.sample("resample_move", **options)
    z = (fit.posterior["sigma"].values - truth.mean) / truth.sd
    assert min(len(np.unique(chain)) for chain in z) > 450
    checks.assert_zero_mean(z.mean(axis=1), "mean", precision=0.1)
    checks.assert_zero_mean((z**2 - 1).mean(axis=1), "variance", precision=0.1)
    rates = fit.sample_stats["acceptance_parameter_walk"].values[:, 100:]
    assert np.isnan(rates).mean() > 0.95
    assert 0.15 < np.nanmean(rates) < 0.45
    assert 0.2 < fit.sample_stats["acceptance_state_walk"].values[:, 100:].mean() < 0.4


def test_bounded_parameter():
    y = series()
    system = {"Q": 0.36, "C": 1, "R": 1.1**2, "m0": 0.5, "P0": 1.2**2}
    exact = oracles.integrate(
        "rho", stats.uniform(-1, 2), lambda rho: oracles.kalman(y, {"x": 0}, A=rho, **system)
    )
    assert_right(Case(autoregression(), {"y": y}, exact, {"sigma": 0.6}), HARD)


def test_discrete_parameter():
    def priors():
        pm.Binomial("k", 3, 0.3)

    def transition(x, k):
        pm.Normal("x", 0.8 * x, 0.3 + 0.5 * k)

    y, k = series(), np.arange(4)
    answers = [solve_autoregression(y, 0.3 + 0.5 * each) for each in k]
    joint = stats.binom.pmf(k, 3, 0.3) * np.exp([each.log_evidence for each in answers])
    model = autoregression().replace(priors=priors, transition=transition)
    fit = Case(model, {"y": y}, None).sample(HARD, chains=100, particles=128)
    evidence = np.exp(fit.sample_stats["log_marginal_likelihood"].values)[:, None]
    shares = (fit.posterior["k"].values[..., None] == k).mean(axis=1)
    checks.assert_zero_mean((evidence * shares - joint) / joint.sum(), "k", precision=0.02)
    assert np.nanmean(fit.sample_stats["acceptance_parameter_jump"]) > 0.05


def test_integrated_noise_is_replayed_to_the_end():
    def initial():
        pm.Deterministic("x", 0.5 + 1.2 * pm.Normal("noise"))

    def transition(x, sigma):
        pm.Deterministic("x", 0.8 * x + sigma * pm.Normal("noise"))

    case = CASES["free_parameter"]()
    model = case.model.replace(initial=initial, transition=transition)
    fit = assert_right(Case(model, case.data, case.exact, case.params), HARD)
    x, noise, sigma = (fit.posterior[name].values for name in ("x", "noise", "sigma"))
    assert np.allclose(x[..., 1:], 0.8 * x[..., :-1] + sigma[..., None] * noise[..., 1:])


def test_asymmetric_moves_of_the_user():
    def drift(x, y):
        pm.Normal("x", 0.5 * x + 0.2 * y + 0.6, 0.7)

    def grow(sigma):
        pm.LogNormal("sigma", pm.math.log(sigma) + 0.2, 0.4)

    method = sq.ResampleMove(moves=[sq.Move(drift), sq.Move(grow, name="up")])
    found = assert_right(CASES["free_parameter"](), method).sample_stats
    for name in ("acceptance_drift", "acceptance_up"):
        assert np.isnan(found[name].values[:, 0]).all()
        assert 0.1 < np.nanmean(found[name]) < 0.9


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_five_particles_are_still_unbiased():
    case = CASES["scalar"]()
    fit = case.sample(sq.ResampleMove(window=2), chains=6000, particles=5, history="none")
    checks.assert_unbiased_filter(fit, case.exact)


@pytest.mark.parametrize("name", ["scalar", "free_parameter"])
@pytest.mark.parametrize("history", ["none", 5, sq.History(every=3), sq.History(last=6, every=2)])
def test_history_and_cores_only_select_from_the_same_paths(name, history):
    case, method = CASES[name](), sq.ResampleMove(window=1)
    full = case.sample(method, particles=300).posterior["x"]
    thin = case.sample(method, particles=300, history=history, cores=2).posterior["x"]
    assert_array_equal(thin, full.sel(time=thin["time"]))


def test_student_states_follow_their_scale_and_keep_their_prior_under_idle_data():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Gamma("scale", 4, 4),
        initial=lambda scale: pm.StudentT("x", nu=4, mu=1, sigma=scale),
        transition=lambda x, scale: pm.StudentT("x", nu=4, mu=x / 2, sigma=scale),
        observation=lambda: pm.Normal("y"),
    )
    fit = Case(model, {"y": np.zeros(4)}, None).sample(HARD, chains=40, particles=128)
    assert np.nanmean(fit.sample_stats["acceptance_parameter_noncentered"]) > 0.1
    scale, x = fit.posterior["scale"].values, fit.posterior["x"].values
    noise = (x[..., 1:] - x[..., :-1] / 2) / scale[..., None]
    errors = {"scale": scale - 1, "noise": stats.t.cdf(abs(noise), 4) - 0.75}
    for name, error in errors.items():
        checks.assert_zero_mean(error.mean(axis=1), name, precision=0.04)


def test_constrained_and_vector_variables_keep_their_prior_under_idle_data():
    def priors():
        pm.Dirichlet("share", [1.0, 2.0, 3.0])
        pm.Gamma("scale", 4, 4)

    def states(share, scale):
        top = pm.Gamma("top", 3, 3)
        pm.Uniform("below", 0, top)
        pm.MvNormal("pair", share[:2], scale * np.array([[1.0, 0.5], [0.5, 2.0]]))

    def observation():
        pm.Normal("y")

    model = sq.StateSpaceModel(
        priors=priors, initial=states, transition=states, observation=observation
    )
    fit = Case(model, {"y": np.zeros(4)}, None).sample(HARD, chains=40, particles=128)
    draws = fit.posterior
    noise = draws["pair"].values - draws["share"].values[:, :, None, :2]
    errors = {
        "share": draws["share"].values - np.array([1, 2, 3]) / 6,
        "scale": draws["scale"].values - 1,
        "top": draws["top"].values - 1,
        "below": draws["below"].values - 0.5,
        "pair": noise**2 / [1, 2] - 1,
    }
    for name, error in errors.items():
        checks.assert_zero_mean(error.mean(axis=1), name, precision=0.04)
    assert np.nanmean(fit.sample_stats["acceptance_parameter_noncentered"]) > 0.1


@pytest.mark.parametrize("params", [{"rho": 0.8}, {"rho": 0.8, "sigma": 0.6}])
def test_stream_equals_batch_even_after_a_failed_step(params):
    y = np.random.default_rng(0).normal(size=150)
    options = {"method": "resample_move", "params": params, "particles": 150, "chains": 2}
    options |= {"history": 9, "random_seed": 1}
    batch = sq.sample(autoregression(), y, progressbar=False, **options)
    stream = sq.Filter(autoregression(), **options)
    for t, value in enumerate(y):
        if t in (1, 20):
            with pytest.raises(sq.CollapseError):
                stream.update(1e200)
        stream.update(value)
    for group in ("posterior", "sample_stats"):
        for name, values in stream.result()[group].data_vars.items():
            assert_array_equal(values, batch[group][name])


def misspelt(x):
    pm.Normal("xx", x)


def frozen(rho):
    pm.Normal("rho", rho)


def mixed(x, sigma):
    pm.Normal("sigma", sigma + x)


def whole_numbers(x):
    pm.Poisson("x", 3)


def mirrored(x):
    pm.Deterministic("x", -x)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (misspelt, "Did you mean 'x'"),
        (frozen, "neither a random state nor a free parameter"),
        (mixed, "cannot take or declare 'x'"),
        (whole_numbers, "continuous with shape"),
        (mirrored, "is deterministic"),
        (lambda: None, "proposes nothing"),
    ],
)
def test_bad_moves(proposal, message):
    with pytest.raises(sq.ModelError, match=message):
        CASES["free_parameter"]().sample(sq.ResampleMove(moves=[sq.Move(proposal)]))


@pytest.mark.parametrize("options", [{"window": 0}, {"sweeps": 1.5}, {"moves": [misspelt]}])
def test_bad_options(options):
    with pytest.raises(sq.ModelError, match=f"{next(iter(options))} must be"):
        sq.ResampleMove(**options)


def censored(x):
    pm.Censored("x", pm.Normal.dist(x), lower=0, upper=None)


def clipped(x):
    pm.CustomDist("x", x, dist=lambda x, size: pm.math.clip(pm.Normal.dist(x, size=size), 0, 9))


def unnamed(x):
    pm.Deterministic("x", x + pm.Normal.dist())


@pytest.mark.parametrize("transition", [censored, clipped, unnamed])
def test_models_without_a_density(transition):
    case = CASES["scalar"]()
    model = case.model.replace(transition=transition)
    with pytest.raises(sq.ModelError, match=r"'x' in transition.*method='bootstrap'"):
        Case(model, case.data, None, case.params).sample("resample_move")
