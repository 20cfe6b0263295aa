"""The Kalman filter's gradient, beside complex steps of the joint density of all the data."""

from functools import cache

import long_digits
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import seqmc as sq
from seqmc.inference._base import history
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import make_problem


def scored(model, y, params, inputs=None, names=None, **options):
    """Return the log-likelihood, its gradient by name, and the problem with its score."""
    problem = make_problem(model, y, inputs, params, **options)
    score = sq.Kalman()._score(problem, names or list(params))
    heights, gradients = score(problem.binding.fixed.join(problem.fixed)[None])
    return heights[0], problem.binding.fixed.split(gradients[0]), problem, score


def joint(y, m, root, b, a, g, e, c, h, flats=0):
    """Return the density of ``y = e + c x + h noise`` for ``x = b + a x + g noise``."""
    steps, width = len(y), root.shape[1] + len(y) * g.shape[-1]
    b, e = (np.broadcast_to(x, (steps, x.shape[-1])) for x in (b, e))
    a, g, c, h = (np.broadcast_to(x, (steps, *x.shape[-2:])) for x in (a, g, c, h))
    x = np.zeros((len(m), 1 + width), complex)
    x[:, 0], x[:, 1 : 1 + root.shape[1]], rows = m, root, []
    for t in range(steps):
        if t:
            x, first = a[t] @ x, 1 + root.shape[1] + t * g.shape[-1]
            x[:, 0] += b[t]
            x[:, first : first + g.shape[-1]] = g[t]
        rows.append(c[t] @ x)
        rows[-1][:, 0] += e[t] - y[t]
    table = np.hstack([np.vstack(rows), block_diag(*h)])[~np.isnan(y).ravel()]
    # A flat variable is as flat with a normal one added, which keeps the covariance regular.
    fixed, cov = table[:, : 1 + flats], table[:, 1:] @ table[:, 1:].T
    gram = fixed.T @ np.linalg.solve(cov, fixed)
    distance = gram[0, 0] - gram[0, 1:] @ np.linalg.solve(gram[1:, 1:], gram[1:, 0])
    logs = [size + np.log(sign) for sign, size in map(np.linalg.slogdet, (cov, gram[1:, 1:]))]
    return -0.5 * (distance + sum(logs) + len(cov) * np.log(2 * np.pi))


def assert_gradient(found, density, params, rng):
    """Compare along a random direction in each parameter."""
    assert_allclose(found[0], density(**params).real, rtol=1e-9)
    for name, value in params.items():
        direction = rng.normal(size=np.shape(value))
        right = density(**params | {name: value + 1e-8j * direction}).imag / 1e-8
        assert_allclose((found[1][name] * direction).sum(), right, 2e-5, 2e-5, err_msg=name)


def shapes(d, p):
    k = min(d - 1, 2)
    matrices = {"root": (d, d), "a": (d, d), "g": (d, k), "c": (p, d), "h": (p, max(p - 1, 1))}
    return {"m": (d,), "b": (d,), "e": (p,)} | matrices


@cache
def general(d, p, flats, varying):
    """Every matrix is a parameter. Those that are ``varying`` are scaled by an input."""

    def priors():
        for name, shape in shapes(d, p).items():
            pm.Normal(name, shape=shape)

    def scaled(u, **parts):
        return [part * u if name in varying else part for name, part in parts.items()]

    def initial(m, root):
        x = m + root[:, flats:] @ pm.Normal.dist(shape=d - flats)
        pm.Deterministic("x", x + root[:, :flats] @ pm.Flat.dist(shape=flats) if flats else x)

    def transition(x, b, a, g, u):
        b, a, g = scaled(u, b=b, a=a, g=g)
        pm.Deterministic("x", b + a @ x + g @ pm.Normal.dist(shape=shapes(d, p)["g"][1]))

    def observation(x, e, c, h, u):
        e, c, h = scaled(u, e=e, c=c, h=h)
        pm.MvNormal("y", e + c @ x, cov=h @ h.T + 0.1 * np.eye(p))

    return sq.StateSpaceModel(
        priors=priors, initial=initial, transition=transition, observation=observation
    )


@pytest.mark.parametrize(
    ("d", "p", "flats", "varying", "steps"),
    [
        (3, 2, 0, "", 70),
        (3, 2, 0, "", 1),
        (3, 2, 0, "", 2),
        (3, 2, 3, "be", 70),
        (3, 2, 3, "be", 2),
        (4, 1, 2, "baegch", 20),
        (2, 9, 0, "ah", 8),
    ],
)
def test_random_matrices(d, p, flats, varying, steps):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        params = {name: rng.normal(size=shape) for name, shape in shapes(d, p).items()}
        params["a"] *= (1.05 if seed % 2 else 0.5) / np.abs(np.linalg.eigvals(params["a"])).max()
        y, u = rng.normal(size=(steps, p)), rng.uniform(0.5, 1.2, steps)
        if steps > 2:
            y[rng.random(y.shape) < (0.3 if seed < 2 else 0.01)] = y[steps // 2] = np.nan

        def density(y=y, u=u, **parts):
            parts |= {name: np.multiply.outer(u, parts[name]) for name in varying}
            extra = np.broadcast_to(0.1**0.5 * np.eye(p), (*parts["h"].shape[:-1], p))
            return joint(y, **parts | {"h": np.concatenate([parts["h"], extra], -1)}, flats=flats)

        found = scored(general(d, p, flats, varying), {"y": y}, params, {"u": u})
        assert_gradient(found, density, params, rng)


def test_large_dense_matrices():
    rng, size = np.random.default_rng(0), 41
    a, c = rng.normal(size=(2, size, size)) / size**0.5
    y, eye = rng.normal(size=(4, size)), np.eye(size)
    y[2, :5] = np.nan

    def priors():
        pm.Normal("w", shape=4)

    model = sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", shape=size),
        transition=lambda x, w: pm.Normal("x", w[0] * (a @ x), w[1]),
        observation=lambda x, w: pm.Normal("y", w[2] * (c @ x), w[3]),
    )

    def density(w):
        return joint(
            y, 0 * y[0], eye, 0 * y[0], w[0] * a, w[1] * eye, 0 * y[0], w[2] * c, w[3] * eye
        )

    params = {"w": np.array([0.7, 0.5, 1.2, 0.4])}
    assert_gradient(scored(model, {"y": y}, params), density, params, rng)


def differences(function, point, step=1e-3):
    def change(h):
        return np.array([function(point * (1 + x)) - function(point * (1 - x)) for x in h])

    steps = step * np.eye(len(point))
    return (8 * change(steps) - change(2 * steps)) / (12 * step * point)


STEPS = 40
WAVE = 7.3 + 0.1 * np.sin(np.arange(STEPS)) + 0.06 * np.random.default_rng(0).normal(size=STEPS)
WAVE[[0, 1, 4, 17]] = np.nan
SEASONAL = block_diag([[1, 1], [0, 1]], [[-1, -1], [1, 0]], 0.6), np.array([1.0, 0, 1, 0, 1])
AWKWARD = np.column_stack(
    [np.ones(STEPS), 2000 + np.arange(STEPS) / 12, np.arange(STEPS) > 30, np.eye(STEPS, 2, -9)]
)


@cache
def wide(flats):
    def priors():
        pm.Normal("w", shape=7)

    def initial(w, sd):
        x = w[0] * sd * pm.Normal.dist(shape=5)
        pm.Deterministic("x", x + np.eye(5, flats) @ pm.Flat.dist(shape=flats) if flats else x)

    def transition(x, w, a):
        noise = np.eye(5)[:, ::2] @ (w[1:4] * pm.Normal.dist(shape=3))
        pm.Deterministic("x", a @ (x * w[4] ** np.arange(5)) + noise)

    return sq.StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=lambda x, w, c, noise: pm.Normal(
            "y", (c * w[5] ** np.arange(5)) @ x, noise * w[6]
        ),
    )


@pytest.mark.parametrize("start", [1e3, 1e10, np.inf])
@pytest.mark.parametrize(
    ("a", "c", "noise"), [(*SEASONAL, 1.0), (*SEASONAL, 0.0), (np.eye(5), AWKWARD, 1.0)]
)
def test_wide_starts_and_data_without_noise(start, a, c, noise):
    w, sd = np.array([1.1, 0.03, 0.001, 0.02, 0.97, 1.1, 0.06]), np.array([start] * 4 + [1.0])
    flat, c = np.isinf(sd), np.broadcast_to(c, (STEPS, 5))

    def density(w):
        root = np.diag(np.where(flat, long_digits.FLAT**0.5, w[0] * sd))
        parts = a * w[4] ** np.arange(5), np.eye(5)[:, ::2] * w[1:4], c * w[5] ** np.arange(5)
        return long_digits.answer(WAVE, *parts[:2], parts[2][:, None], noise * w[6], root)[0]

    constants = {"a": a, "sd": np.where(flat, 0, sd), "noise": noise}
    inputs = {
        k: np.broadcast_to(x, (STEPS, *np.shape(x))).astype(float) for k, x in constants.items()
    }
    height, gradient, *_ = scored(wide(int(flat.sum())), {"y": WAVE}, {"w": w}, inputs | {"c": c})
    assert_allclose(height, density(w), atol=1e-6)
    # The first is apart, since its error would grow with the width of the start.
    for along in (w * np.eye(7)[0], w * np.random.default_rng(0).normal(size=7)):
        right = (density(w + 1e-6 * along) - density(w - 1e-6 * along)) / 2e-6
        assert_allclose(gradient["w"] @ along, right, rtol=1e-6, atol=1e-5)


def test_seasonal_co2_as_in_statsmodels():
    y = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
    params = {"sigma_y": 0.15, "sigma_level": 0.2, "sigma_slope": 0.002, "sigma_season": 0.003}
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    ours = sq.models.structural(trend=True, seasons=12, diffuse=True)
    height, gradient, *_ = scored(ours, y, params)
    sd = np.array(list(params.values()))
    assert_allclose(height, theirs.loglike(sd**2), rtol=1e-9)
    assert_allclose([gradient[name] for name in params], 2 * sd * theirs.score(sd**2), rtol=1e-6)


def assert_slope_of_the_filter(model, y, params, inputs=None, **options):
    """Other tests hold the filter itself to oracles, for each of these features."""
    height, gradient, problem, _ = scored(model, y, params, inputs, **options)
    layout = problem.binding.fixed
    batch = sq.Kalman()._batch(problem, 1, 1, History(), 1)

    def density(row):
        batch.start(row[None], None)
        batch.advance(len(problem.series))
        return batch.log_predictive.sum()

    row = layout.join(problem.fixed)
    assert_allclose(height, density(row), rtol=1e-12)
    assert_allclose(layout.join(gradient), differences(density, row, 1e-4), rtol=1e-6, atol=1e-6)


def test_a_stationary_autoregression_with_regressors():
    rng = np.random.default_rng(1)
    model = sq.models.structural(seasons=12, ar=2, regressors=1, diffuse=True)
    params = dict.fromkeys(("sigma_y", "sigma_level", "sigma_season", "sigma_ar"), 0.4)
    inputs = {"X": rng.normal(size=(60, 1))}
    assert_slope_of_the_filter(
        model, rng.normal(size=60), params | {"partial": [0.7, -0.4]}, inputs
    )


def test_sub_steps_feedback_and_correlated_noise():
    def priors():
        pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False)
        pm.Normal("drift", shape=(2, 2))
        pm.Normal("echo")

    def transition(x, drift, packed, dt):
        root = pm.math.expand_packed_triangular(2, packed) * pt.sqrt(dt)
        pm.MvNormal("x", x + dt * drift @ x, chol=root)

    model = sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", shape=2),
        transition=transition,
        observation=lambda x, echo: pm.Normal("y", x[0] + echo * x[1], 0.3),
        max_step=0.25,
    )
    rng = np.random.default_rng(2)
    y = pd.Series(rng.normal(size=12), pd.Index(np.cumsum(rng.uniform(0.1, 2, 12)), name="time"))
    y.iloc[[3, 4, 8]] = np.nan
    params = {"packed": [0.8, -0.3, 0.5], "drift": [[-0.5, 0.3], [-0.2, -0.1]], "echo": 0.4}
    assert_slope_of_the_filter(model, y, params, start=0.0)

    def fed(x, y, drift, packed, echo):
        pm.MvNormal("x", drift @ x + echo * y, chol=pm.math.expand_packed_triangular(2, packed))

    model = sq.StateSpaceModel(
        priors=priors, initial=model.initial, transition=fed, observation=model.observation
    )
    assert_slope_of_the_filter(model, y.to_numpy(), params)


def level(noise):
    def priors():
        pm.HalfNormal("s")
        pm.HalfNormal("q")

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, 100),
        transition=lambda x, q: pm.Normal("x", x, q),
        observation=lambda x, s: pm.Normal("y", x, noise(s)),
    )


def test_rows_do_not_affect_one_another():
    *_, score = scored(level(lambda s: s), WAVE, {"s": 1.0, "q": 1.0})
    # The second is invalid, the fourth is strained, and the fifth has no density.
    rows = np.array([[1, 0.1], [np.nan, 1], [0.2, 2], [1e-4, 1e-4], [0, 0], [1, 0.1]])
    heights, gradients = score(rows)
    assert_array_equal(np.isfinite(heights), [1, 0, 1, 1, 0, 1])
    assert_array_equal(heights[[1, 4]], -np.inf)
    for row, height, gradient in zip(rows[::-1], heights[::-1], gradients[::-1], strict=True):
        assert_array_equal(np.append(*score(row[None])), [height, *gradient])
    right = differences(lambda row: score(row[None])[0][0], rows[3])
    assert_allclose(gradients[3], right, rtol=1e-7)


def test_a_flat_state_that_the_data_leave_flat_has_no_likelihood():
    model = sq.models.structural(trend=True, diffuse=True)
    params = dict.fromkeys(("sigma_y", "sigma_level", "sigma_slope"), 1.0)
    assert scored(model, np.array([1.0, np.nan, np.nan]), params)[0] == -np.inf


def test_there_is_no_score_without_a_formula_or_without_room(monkeypatch):
    problem = make_problem(level(lambda s: pt.gammainc(s, 1.0)), WAVE, None, {"s": 1.0, "q": 1.0})
    assert sq.Kalman()._score(problem, ["s", "q"]) is None
    assert sq.Kalman()._score(problem, ["q"]) is not None
    monkeypatch.setattr(history, "BUDGET", 1000)
    assert sq.Kalman()._score(problem, ["q"]) is None
