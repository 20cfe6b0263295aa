"""Each ready-made model is the one that its docstring writes down."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from statsmodels.datasets import nile

import checks
import oracles
import seqmc as sq
from cases import TIME, VECTOR, Case, series
from seqmc import models


def check_bootstrap(model, y, params, exact, particles=500):
    case = Case(model, {"y": y}, exact, params)
    fit = case.sample("bootstrap", chains=200, particles=particles, history="none")
    checks.assert_unbiased_filter(fit, exact)


def check_kalman(model, y, params, exact, inputs=None):
    checks.assert_exact_filter(Case(model, {"y": y}, exact, params, inputs).sample("kalman"), exact)


def test_nile_is_the_published_series():
    ours, theirs = models.nile(), nile.load().data
    assert (ours.index.name, list(ours.columns)) == ("year", ["y"])
    assert_array_equal(ours.index, theirs["year"])
    assert_array_equal(ours["y"], theirs["volume"])


def test_local_level():
    y = series()
    exact = oracles.kalman(y, {"level": 0}, A=1, Q=0.09, C=1, R=1.21, m0=0.7, P0=4)
    model = models.local_level(initial_mean=0.7, initial_sd=2)
    check_kalman(model, y, {"sigma_y": 1.1, "sigma_level": 0.3}, exact)


def test_local_level_with_student_shifts():
    y = series()
    x, width = np.linspace(-15, 15, 601, retstep=True)
    exact = oracles.forward_backward(
        "level",
        stats.norm.pdf(x, 0.7, 2) * width,
        stats.t.pdf(x, 3, x[:, None], 0.3) * width,
        stats.norm.logpdf(y[:, None], x, 1.1),
        x,
    )
    model = models.local_level("student", initial_mean=0.7, initial_sd=2, nu=3)
    check_bootstrap(model, y, {"sigma_y": 1.1, "sigma_level": 0.3}, exact)


def test_constant_level():
    y = series()
    exact = oracles.kalman(y, {"level": 0}, A=1, Q=0, C=1, R=1.21, m0=0.7, P0=4)
    model = models.constant_level(initial_mean=0.7, initial_sd=2)
    check_kalman(model, y, {"sigma_y": 1.1}, exact)
    check_bootstrap(model, y, {"sigma_y": 1.1}, exact)


@pytest.mark.parametrize(("errors", "law"), [("gaussian", stats.norm()), ("student", stats.t(4))])
def test_stochastic_volatility(errors, law):
    y = series()
    x, width = np.linspace(-8, 8, 321, retstep=True)
    exact = oracles.forward_backward(
        "x",
        stats.norm.pdf(x, -0.4, 0.5 / 0.6) * width,
        stats.norm.pdf(x, -0.4 + 0.8 * (x[:, None] + 0.4), 0.5) * width,
        law.logpdf(y[:, None] / np.exp(x / 2)) - x / 2,
        x,
    )
    params = {"mu": -0.4, "rho": 0.8, "sigma": 0.5}
    check_bootstrap(models.stochastic_volatility(errors, nu=4), y, params, exact)


def test_nonlinear_growth():
    y = np.array([0.5, 9.0, 1.0, 4.5, 3.0, 1.5])
    x, width = np.linspace(-40, 40, 1001, retstep=True)
    pull = (x / 2 + 25 * x / (1 + x**2))[:, None]
    exact = oracles.forward_backward(
        "x",
        stats.norm.pdf(x, 0, 2) * width,
        lambda t: stats.norm.pdf(x, pull + 8 * np.cos(1.2 * t), 3) * width,
        stats.norm.logpdf(y[:, None], x**2 / 20, 2),
        x,
    )
    check_bootstrap(models.nonlinear_growth(), y, {"sigma_x": 3, "sigma_y": 2}, exact, 2000)


def test_regime_switching():
    y, level, sigma = series(), np.array([-1.0, 0.2, 1.0]), np.array([0.7, 1.5, 1.0])
    switching = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])
    log_likelihood = stats.norm.logpdf(y[:, None], level, sigma)
    exact = oracles.forward_backward("regime", np.full(3, 1 / 3), switching, log_likelihood)
    params = {"level": level, "sigma_y": sigma, "switching": switching}
    check_bootstrap(models.regime_switching(3), y, params, exact)


def test_linear_gaussian_with_covariances_and_inputs():
    y, u = series(3), np.stack([np.sin(TIME), np.cos(TIME), TIME % 2], axis=1)
    gain = np.array([[0.5, -0.2, 0.1], [0.0, 0.3, 0.7]])
    model = models.linear_gaussian(
        VECTOR["A"],
        VECTOR["C"],
        transition_cov=VECTOR["Q"],
        observation_cov=VECTOR["R"],
        input_matrix=gain,
        initial_mean=VECTOR["m0"],
        initial_cov=VECTOR["P0"],
    )
    exact = oracles.kalman(y, {"x": slice(2)}, **VECTOR, drift=u @ gain.T)
    check_kalman(model, y, None, exact, {"u": u})


def singular(**changes):
    """Return a case of the vector model with some covariances changed."""
    m, y = VECTOR | changes, series(3)
    model = models.linear_gaussian(
        m["A"],
        m["C"],
        transition_cov=m["Q"],
        observation_cov=m["R"],
        initial_mean=m["m0"],
        initial_cov=m["P0"],
    )
    return Case(model, {"y": y}, oracles.kalman(y, {"x": slice(2)}, **m), None)


RANK_ONE = np.outer([0.3, 0.7], [0.3, 0.7])


@pytest.mark.parametrize(
    "changes",
    [
        {"Q": RANK_ONE, "P0": RANK_ONE},
        {"Q": np.diag([0.5, 0.0])},
        {"Q": np.zeros((2, 2)), "P0": np.zeros((2, 2))},
        {"R": np.diag([1.0, 0.0, 2.0])},
        {"R": np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])},
    ],
)
def test_linear_gaussian_with_singular_covariances(changes):
    case = singular(**changes)
    checks.assert_exact_filter(case.sample("kalman"), case.exact)


@pytest.mark.parametrize("method", ["bootstrap", "guided"])
def test_particle_filters_take_singular_state_noise(method):
    case = singular(Q=RANK_ONE, P0=RANK_ONE)
    fit = case.sample(method, chains=200, particles=500, history="none")
    checks.assert_unbiased_filter(fit, case.exact)


def test_singular_noise_is_simulated_along_its_one_direction():
    x = sq.simulate(singular(Q=RANK_ONE).model, 4000, random_seed=0)["x"].to_numpy()
    shocks = (x[1:] - x[:-1] @ np.transpose(VECTOR["A"])) / [0.3, 0.7]
    np.testing.assert_allclose(shocks[:, 0], shocks[:, 1], atol=1e-9)
    assert stats.kstest(shocks[:, 0], "norm").pvalue > 1e-3


def test_methods_that_need_a_density_name_one_that_does_not():
    with pytest.raises(sq.ModelError, match=r"not part of the path.*method='auto'"):
        singular(Q=RANK_ONE).sample("resample_move")
    case = singular(R=np.diag([1.0, 0.0, 2.0]))
    with pytest.raises(sq.ModelError, match="no noise, use method='auto'"):
        case.sample("bootstrap")
    with pytest.raises(sq.ModelError, match="no noise of its own"):
        sq.compute_log_likelihood(case.model, case.sample("kalman"))


def test_linear_gaussian_with_noise_parameters():
    y, sigma_x, sigma_y = series(3), np.array([0.3, 0.6]), np.array([1.0, 1.5, 0.7])
    noise = {"Q": np.diag(sigma_x**2), "R": np.diag(sigma_y**2), "m0": 0, "P0": 100 * np.eye(2)}
    exact = oracles.kalman(y, {"x": slice(2)}, **{**VECTOR, **noise})
    model = models.linear_gaussian(VECTOR["A"], VECTOR["C"])
    check_kalman(model, y, {"sigma_x": sigma_x, "sigma_y": sigma_y}, exact)


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"transition_cov": [0.09, 0.36]}, {"sigma_y": 1.5}),
        ({"observation_cov": 2.25}, {"sigma_x": [0.3, 0.6]}),
    ],
)
def test_linear_gaussian_with_one_series_and_one_input(options, params):
    y, u, gain = series(), np.sin(TIME), np.array([0.5, -0.2])
    system = {"A": VECTOR["A"], "Q": np.diag([0.09, 0.36]), "C": [1, 0.4], "R": 2.25}
    exact = oracles.kalman(
        y, {"x": slice(2)}, **system, m0=0, P0=2 * np.eye(2), drift=np.outer(u, gain)
    )
    model = models.linear_gaussian(
        VECTOR["A"], [1, 0.4], input_matrix=gain, initial_cov=2, **options
    )
    check_kalman(model, y, params, exact, {"u": u})


PRIORS = {
    "local_level": (
        {"noise_scale": 3, "shift_scale": 0.2},
        {"sigma_y": stats.halfnorm(0, 3), "sigma_level": stats.halfnorm(0, 0.2)},
    ),
    "constant_level": ({"noise_scale": 3}, {"sigma_y": stats.halfnorm(0, 3)}),
    "stochastic_volatility": (
        {"mu_mean": -1, "mu_sd": 0.5, "rho_alpha": 4, "rho_beta": 3, "sigma_scale": 0.2},
        {"mu": stats.norm(-1, 0.5), "rho": stats.beta(4, 3), "sigma": stats.halfnorm(0, 0.2)},
    ),
    "nonlinear_growth": (
        {"state_scale": 3, "noise_scale": 0.5},
        {"sigma_x": stats.halfnorm(0, 3), "sigma_y": stats.halfnorm(0, 0.5)},
    ),
    "regime_switching": (
        {"level_mean": [-2, 5], "level_sd": 0.5, "noise_scale": [1, 3], "persistence": 4},
        {
            "level": stats.norm([-2, 5], 0.5),
            "sigma_y": stats.halfnorm(0, [1, 3]),
            "switching": stats.beta([[4, 1], [1, 4]], [[1, 4], [4, 1]]),
        },
    ),
    "linear_gaussian": (
        {
            "transition_matrix": VECTOR["A"],
            "observation_matrix": [1, 0],
            "state_scale": [0.2, 2],
            "noise_scale": 3,
        },
        {"sigma_x": stats.halfnorm(0, [0.2, 2]), "sigma_y": stats.halfnorm(0, 3)},
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_arguments_set_the_priors(name):
    options, laws = PRIORS[name]
    model = getattr(models, name)(**options)
    with pm.Model(coords=model.coords) as declared:
        model.priors()
    assert {variable.name for variable in declared.free_RVs} == set(laws)
    draws = pm.draw([declared[key] for key in laws], 500, random_seed=1, mode="FAST_COMPILE")
    for values, law in zip(draws, laws.values(), strict=True):
        assert np.min(stats.kstest(law.cdf(values), "uniform", axis=0).pvalue) > 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.local_level("studnet"), "Did you mean 'student'"),
        (lambda: models.local_level(noise_scale=0), "noise_scale must be positive"),
        (lambda: models.local_level(initial_mean=[1, 2]), "initial_mean must be one number"),
        (lambda: models.constant_level(initial_sd=np.inf), "initial_sd must be finite"),
        (lambda: models.stochastic_volatility("t"), "errors must be one of"),
        (lambda: models.nonlinear_growth(state_scale="wide"), "state_scale must be numeric"),
        (lambda: models.regime_switching(1), "at least 2"),
        (lambda: models.regime_switching(3, level_mean=[0, 1]), "one number or 3"),
        (lambda: models.linear_gaussian([[1, 0]], [1, 0]), "must be square"),
        (lambda: models.linear_gaussian(np.eye(2), [1, 0, 0]), "one column for each of the 2"),
        (lambda: models.linear_gaussian(np.eye(2), [1, 0], input_matrix=[1]), "one row for each"),
        (lambda: models.linear_gaussian(np.eye(2), [1, 0], initial_cov=np.eye(3)), r"\(2, 2\)"),
        (lambda: models.linear_gaussian(np.eye(2), [1, 0], initial_cov=np.tri(2)), "symmetric"),
        (
            lambda: models.linear_gaussian(np.eye(2), [1, 0], transition_cov=[[1, 2], [2, 1]]),
            "positive semi-definite",
        ),
        (lambda: models.linear_gaussian(np.eye(2), [1, 0], initial_cov=[1, -1]), "negative"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(sq.ModelError, match=message):
        build()
