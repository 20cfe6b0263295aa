"""The extended and unscented filters beside NumPy twins, and the smoother beside statsmodels."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.tensor.fft import rfft
from scipy import stats

import checks
import oracles
import seqmc as sq
from cases import CASES, TRAITS, VECTOR, series
from seqmc.inference._base.problem import make_problem
from seqmc.inference._calls.sample import make_request

Y = series(2, missing=[(2, 0), 4])
ROOT = np.linalg.cholesky(VECTOR["Q"])


def first(e):
    return np.array([0.3 + 0.5 * e[0], np.sin(0.3 + 0.5 * e[0]) + 0.4 * e[1], 0.2 + 0.3 * e[2]])


def move(v, t):
    x = np.array([v[0] + 0.3 * np.sin(v[1]), 0.8 * v[1] * np.cos(v[2]) + 0.1 * t]) + ROOT @ v[3:5]
    return np.append(x, np.tanh(0.5 * v[2] + x[0] + 0.2 * v[5]))


def observe(v):
    return np.array([v[0] * v[2], np.exp(v[1] / 3)]) + np.array([0.7, 1.1]) * v[3:]


def initial():
    a = pm.Normal.dist(0.3, 0.5)
    pm.Deterministic("x", pt.stack([a, pt.sin(a) + pm.Normal.dist(0, 0.4)]))
    pm.Normal("z", 0.2, 0.3)


def transition(x, z, t):
    mean = pt.stack([x[0] + 0.3 * pt.sin(x[1]), 0.8 * x[1] * pt.cos(z) + 0.1 * t])
    new = pm.MvNormal("x", mean, VECTOR["Q"])
    pm.Deterministic("z", pt.tanh(pm.Normal("push", 0.5 * z + new[0], 0.2)))


def observation(x, z):
    pm.Normal("y", pt.stack([x[0] * z, pt.exp(x[1] / 3)]), np.array([0.7, 1.1]))


MODEL = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
WALK = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 1, 1),
    transition=lambda x: pm.Normal("x", x, 0.3),
    observation=lambda x: pm.Normal("y", x, 1),
)


def fit(model, y, method, **options):
    return sq.sample(model, {"y": y}, method=method, random_seed=1, progressbar=False, **options)


def augmented(mean, cov, noises):
    joint = np.eye(len(mean) + noises)
    joint[: len(mean), : len(mean)] = cov
    return np.append(mean, np.zeros(noises)), joint


def extended(g, mean, cov, noises):
    centre, joint = augmented(mean, cov, noises)
    slope = np.array([g(centre + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(centre))]).T
    return g(centre), slope @ joint @ slope.T, (joint @ slope.T)[: len(mean)]


def unscented(alpha, beta, kappa):
    def transform(g, mean, cov, noises):
        centre, joint = augmented(mean, cov, noises)
        n = len(centre)
        c = alpha**2 * (n + kappa)
        axes = np.linalg.cholesky(c * joint).T
        offsets = np.vstack([0 * centre, axes, -axes])
        weights = np.append(1 - n / c, np.full(2 * n, 0.5 / c))
        values = np.array([g(centre + offset) for offset in offsets])
        average = weights @ values
        weights[0] += 1 - alpha**2 + beta
        spread = weights[:, None] * (values - average)
        return average, (values - average).T @ spread, (offsets.T @ spread)[: len(mean)]

    return transform


def twin(transform):
    """Filter and smooth in the textbook's form."""
    filtered, predicted, scores = [], [], []
    for t, y in enumerate(Y):
        if t == 0:
            mean, cov, cross = transform(first, np.zeros(0), np.zeros((0, 0)), 3)
        else:
            mean, cov, cross = transform(lambda v, t=t: move(v, t), *filtered[-1], 3)
        predicted.append((mean, cov, cross))
        value, s, cross = transform(observe, mean, cov, 2)
        seen = ~np.isnan(y)
        s, residual = s[np.ix_(seen, seen)], (y - value)[seen]
        gain = cross[:, seen] @ np.linalg.inv(s)
        scores.append(stats.multivariate_normal(cov=s).logpdf(residual) if seen.any() else 0)
        filtered.append((mean + gain @ residual, cov - gain @ s @ gain.T))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, wide, cross) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain, (later, narrow) = cross @ np.linalg.inv(wide), smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - ahead), cov + gain @ (narrow - wide) @ gain.T))
    return scores, filtered, smoothed


@pytest.mark.parametrize(
    ("method", "transform"),
    [
        ("ekf", extended),
        ("ukf", unscented(1, 2, 0)),
        (sq.UKF(alpha=0.4, beta=1, kappa=1.5), unscented(0.4, 1, 1.5)),
    ],
)
def test_nonlinear_filter_and_smoother_match_their_twin(method, transform):
    result = fit(MODEL, Y, method, chains=1, draws=4000)
    scores, filtered, smoothed = twin(transform)
    assert result.attrs["evidence"] == "approximate"
    assert_allclose(result.sample_stats["log_predictive"][0], scores, atol=1e-9)
    for group, moments in ((result.filtering, filtered), (result.smoothing, smoothed)):
        mean, sd = (np.c_[group[f"x_{k}"][0], group[f"z_{k}"][0]] for k in ("mean", "sd"))
        assert_allclose(mean, [m for m, _ in moments], atol=1e-9)
        assert_allclose(sd**2, [np.diag(p) for _, p in moments], atol=1e-9)
    z = (np.dstack([result.posterior["x"][0], result.posterior["z"][0]]) - mean) / sd
    checks.assert_zero_mean(z, "mean of paths", precision=0.02)
    checks.assert_zero_mean(z**2 - 1, "variance of paths", precision=0.03)


@pytest.mark.parametrize("name", [k for k in CASES if TRAITS[k] >= {"linear", "fixed"}])
def test_smoothing_matches_statsmodels(name):
    case = CASES[name]()
    result = case.sample("ukf", chains=1)
    assert result.attrs["evidence"] == "exact"
    for state, truth in case.exact.smoothed.items():
        assert_allclose(result.smoothing[f"{state}_mean"][0], truth.mean, atol=1e-8)
        assert_allclose(result.smoothing[f"{state}_sd"][0], truth.sd, atol=1e-8)


def test_ekf_with_a_covariance_from_parameters_and_a_noiseless_transition():
    model = sq.StateSpaceModel(
        priors=lambda: pm.HalfNormal("s"),
        initial=lambda: pm.Normal("x", [1, 2], 1),
        transition=lambda x: pm.Deterministic("x", pt.sin(x)),
        observation=lambda x, s: pm.MvNormal("y", x**2, s * VECTOR["Q"]),
    )
    result = fit(model, np.array([[np.nan, np.nan], [0.3, 0.6]]), "ekf", params={"s": 2})
    cov = np.diag(np.sin([2, 4]) ** 2) + 2 * VECTOR["Q"]
    expected = stats.multivariate_normal(np.sin([1, 2]) ** 2, cov).logpdf([0.3, 0.6])
    assert_allclose(result.sample_stats["log_marginal_likelihood"], expected)


def test_thinned_paths_are_those_of_the_full_history():
    y = np.tile(Y[:, 1], 5)
    full = fit(WALK, y, "kalman").posterior["x"]
    thin = fit(WALK, y, "kalman", history=sq.History(every=7)).posterior["x"]
    assert_array_equal(thin, full.sel(time=thin["time"]))


@pytest.mark.parametrize("history", ["full", "none", 3])
def test_a_run_grows_and_survives_a_failed_step(history):
    model = WALK.replace(observation=lambda x, u: pm.Normal("y", pt.sin(x), u))
    problem = make_problem(model, Y[:, 1], {"u": np.ones(len(Y))}, None)
    request = make_request(10, None, 1, 1, history, 1, False)
    expected = sq.UKF()._find(problem, request)
    start = make_problem(model, Y[:1, 1], {"u": np.ones(1)}, None)
    run, table = sq.UKF()._start(start, request), np.vstack([problem.table(), [len(Y), 0, -1]])
    for t in range(len(Y)):
        run.follow(table[: t + 1])
        run.advance(t + 1)
    run.follow(table)
    run.problem = make_problem(model, np.ones(9), {"u": np.ones(9)}, None)
    assert not run.advance(len(Y) + 1)
    assert "sigma >" in str(run.failure())
    found = run.read()
    assert_array_equal(found.log_predictive, expected.log_predictive)
    assert_array_equal(found.paths["x"], expected.paths["x"])


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation": lambda x: pm.Normal("y", 0, pt.exp(x))}, "'x' only through the scale"),
        ({"observation": lambda x: pm.Laplace("y", x, 1)}, "Laplace.*not Gaussian.*bootstrap"),
        ({"observation": lambda x: pm.Normal("y", pt.log(x - 9))}, "step 0.*not finite"),
        ({"priors": lambda: pm.Normal("s")}, "needs a value for 's'"),
        (
            {
                "initial": lambda: pm.Bernoulli("x", 0.5),
                "transition": lambda x: pm.Bernoulli("x", 0.2 + 0.6 * x),
            },
            "'x' is discrete",
        ),
        (
            {
                "initial": lambda: (pm.Normal("x"), pm.Normal("h")),
                "transition": lambda x, h: pm.Normal("x", x, pt.exp(pm.Normal("h", h))),
            },
            "'h' only through the scale",
        ),
    ],
)
def test_models_that_do_not_fit(method, change, message):
    with pytest.raises(sq.ModelError, match=message):
        fit(WALK.replace(**change), Y[:, 1], method)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_scale_that_depends_on_the_state_is_taken_at_the_mean(method):
    model = WALK.replace(observation=lambda x: pm.Normal("y", x, pt.exp(x / 2)))
    with pytest.warns(sq.SamplingWarning, match="scale of y.*depends on the states"):
        result = fit(model, np.array([0.4]), method)
    expected = stats.norm.logpdf(0.4, 1, np.sqrt(1 + np.e))
    assert_allclose(result.sample_stats["log_marginal_likelihood"], expected)


def test_sigma_points_that_could_give_a_negative_variance_are_refused():
    with pytest.raises(sq.ModelError, match="alpha"):
        sq.UKF(alpha=0)
    with pytest.raises(sq.ModelError, match="kappa=-1"):
        fit(MODEL, Y, sq.UKF(beta=0, kappa=-1))


@pytest.mark.parametrize("noise", [1.0, 1e-12], ids=["settles", "drifts slowly"])
def test_reusing_a_settled_gain_changes_nothing(noise):
    a, c = np.array([[1.0, 0.0], [0.3, 0.5]]), np.array([[1.0, 0.4], [0.0, 1.0]])
    q, r = np.diag([noise, 1.0]), np.diag([0.5, 2.0])
    y = np.random.default_rng(0).normal(size=(600, 2))
    y[200], y[400, 1] = np.nan, np.nan
    model = sq.models.linear_gaussian(a, c, transition_cov=q, observation_cov=r, initial_cov=1.0)
    fit = sq.sample(model, y, method="kalman", chains=1, draws=1, progressbar=False)
    exact = oracles.kalman(y, {"x": slice(2)}, A=a, Q=q, C=c, R=r, m0=0, P0=np.eye(2))
    assert_allclose(fit.sample_stats["log_predictive"][0], exact.log_predictive, atol=1e-10)
    for found, moments in ((fit.filtering, exact.filtered), (fit.smoothing, exact.smoothed)):
        assert_allclose(found["x_mean"][0], moments["x"].mean, atol=1e-10)
        assert_allclose(found["x_sd"][0], moments["x"].sd, rtol=1e-9)


def test_a_transition_that_is_left_to_numpy_is_not_called_nonlinear():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1, shape=2),
        transition=lambda x: pm.Normal("x", rfft(x[None])[0, :, 0], 1),
        observation=lambda x: pm.Normal("y", x[0], 1),
    )
    with pytest.raises(sq.ModelError, match="cannot be recognised as linear"):
        sq.sample(model, np.zeros(3), method="kalman")
