"""Models that nobody chose, against the oracles.

Most take their matrices as parameters, so that a few compiled kernels serve many examples.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import checks
import oracles
import seqmc as sq

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
SEEDS = st.integers(0, 2**32)


def examples(count):
    # Shrinking would compile a kernel for every attempt.
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
    )


def gaps(*shape):
    """Masks of missing values. A series with no value at all is refused, so there is none."""
    return arrays(bool, shape, fill=st.nothing()).filter(lambda mask: not mask.all(axis=0).any())


@st.composite
def linear_systems(draw, n, m, scales=(1.0,)):
    """Draw matrices for n states and m series, and data from them. L0, LQ and LR are factors."""
    rng, steps = np.random.default_rng(draw(SEEDS)), draw(st.sampled_from([6, 3, 1]))
    density = draw(st.sampled_from([0.6, 1.0, 0.3]))

    def matrix(*shape):
        # The compiler folds zeros and ones away.
        values = np.where(rng.random(shape) < 0.2, 1.0, rng.uniform(-0.8, 0.8, shape))
        return values * (rng.random(shape) < density)

    def factor(size, sd):
        lower = np.tril(matrix(size, size), -1) / 2 + np.diag(rng.uniform(0.7, 1.3, size))
        return sd * draw(st.sampled_from(scales)) * lower

    s = {"A": matrix(n, n), "C": matrix(m, n), "b": matrix(n), "d": matrix(m), "m0": matrix(n)}
    s |= {"L0": factor(n, 0.7), "LQ": factor(n, 0.5), "LR": factor(m, 2.0)}
    x, y = s["m0"] + s["L0"] @ rng.normal(size=n), np.empty((steps, m))
    for t in range(steps):
        y[t] = s["C"] @ x + s["d"] + s["LR"] @ rng.normal(size=m)
        x = s["A"] @ x + s["b"] + s["LQ"] @ rng.normal(size=n)
    y[draw(gaps(steps, m))] = np.nan
    return s, y


def solve_linear(s, y):
    P0, Q, R = (s[name] @ s[name].T for name in ("L0", "LQ", "LR"))
    system = {"A": s["A"], "C": s["C"], "m0": s["m0"], "drift": s["b"], "offset": s["d"]}
    return oracles.kalman(y, {"x": slice(None)}, P0=P0, Q=Q, R=R, **system)


@cache
def linear_model(n, m):
    def priors():
        shapes = {"A": (n, n), "C": (m, n), "b": n, "d": m, "m0": n}
        for name, shape in (shapes | {"L0": (n, n), "LQ": (n, n), "LR": (m, m)}).items():
            pm.Normal(name, shape=shape)

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda m0, L0: pm.MvNormal("x", m0, chol=pt.tril(L0)),
        transition=lambda x, A, b, LQ: pm.MvNormal("x", A @ x + b, chol=pt.tril(LQ)),
        observation=lambda x, C, d, LR: pm.MvNormal("y", C @ x + d, chol=pt.tril(LR)),
    )


def gaussian(name, mean, factor, spelling):
    """Declare one distribution in one of the ways that PyMC allows."""
    cov = factor @ factor.T
    if not np.tril(factor, -1).any():
        pm.Normal(name, mean, np.diag(factor))
    else:
        scale = {"chol": factor, "cov": cov, "tau": np.linalg.inv(cov)}[spelling]
        pm.MvNormal(name, mean, **{spelling: scale})


@pytest.mark.parametrize(
    ("method", "n", "m"), [("kalman", 1, 2), ("kalman", 3, 2), ("ekf", 3, 2), ("ukf", 3, 2)]
)
@examples(15)
@given(data=st.data())
def test_gaussian_filters_are_exact_for_any_matrices(method, n, m, data):
    s, y = data.draw(linear_systems(n, m, scales=(1.0, 0.03, 30.0)))
    fit = sq.sample(linear_model(n, m), {"y": y}, method=method, params=s, chains=1, **QUIET)
    checks.assert_exact_filter(fit, solve_linear(s, y), tolerance=1e-7)


@examples(8)
@given(data=st.data(), n=st.integers(1, 4), m=st.integers(1, 3))
def test_any_declaration_with_constant_matrices_is_found_linear(data, n, m):
    s, y = data.draw(linear_systems(n, m))
    first, step, noise = (data.draw(st.sampled_from(["chol", "cov", "tau"])) for _ in range(3))
    model = sq.StateSpaceModel(
        initial=lambda: gaussian("x", s["m0"], s["L0"], first),
        transition=lambda x: gaussian("x", pt.dot(s["A"], x) + s["b"], s["LQ"], step),
        observation=lambda x: gaussian("y", (s["C"] * x).sum(axis=1) + s["d"], s["LR"], noise),
    )
    fit = sq.sample(model, {"y": y}, chains=1, **QUIET)
    assert fit.attrs["evidence"] == "exact"
    checks.assert_exact_filter(fit, solve_linear(s, y))


@pytest.mark.parametrize("method", ["bootstrap", "guided"])
@examples(8)
@given(system=linear_systems(3, 2))
def test_particle_filters_are_unbiased_for_any_matrices(method, system):
    s, y = system
    effort = {"chains": 150, "particles": 400, "history": "none"}
    fit = sq.sample(linear_model(3, 2), {"y": y}, method=method, params=s, **effort, **QUIET)
    checks.assert_unbiased_filter(fit, solve_linear(s, y))


SYMBOLS = 3


@st.composite
def hidden_chains(draw, size):
    """Draw a chain in which some moves are impossible, and symbols that it might emit."""
    rng, steps = np.random.default_rng(draw(SEEDS)), draw(st.sampled_from([6, 3, 1]))
    odds = rng.integers(1, 4, (size + 1, size)) * (rng.random((size + 1, size)) < 0.6)
    odds[np.arange(size + 1), rng.integers(size, size=size + 1)] += 1
    moves, emission = (
        each / each.sum(axis=1, keepdims=True)
        for each in (odds, rng.integers(1, 5, (size, SYMBOLS)))
    )
    y = np.where(draw(gaps(steps)), np.nan, rng.integers(SYMBOLS, size=steps))
    return {"first": moves[0], "moves": moves[1:], "emission": emission}, y


@cache
def chain_model(size):
    def priors():
        pm.Dirichlet("first", np.ones(size))
        pm.Dirichlet("moves", np.ones((size, size)))
        pm.Dirichlet("emission", np.ones((size, SYMBOLS)))

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda first: pm.Categorical("z", first),
        transition=lambda z, moves: pm.Categorical("z", moves[z]),
        observation=lambda z, emission: pm.Categorical("y", emission[z]),
    )


@pytest.mark.parametrize(("method", "size"), [("bootstrap", 2), ("bootstrap", 5), ("guided", 3)])
@examples(10)
@given(data=st.data())
def test_any_hidden_chain_matches_the_forward_algorithm(method, size, data):
    params, y = data.draw(hidden_chains(size))
    log_likelihood = np.log(params["emission"].T[np.nan_to_num(y).astype(int)])
    log_likelihood[np.isnan(y)] = np.nan
    exact = oracles.forward_backward("z", params["first"], params["moves"], log_likelihood)
    effort = {"chains": 150, "particles": 400, "draws": 10}
    fit = sq.sample(chain_model(size), {"y": y}, method=method, params=params, **effort, **QUIET)

    ratio = np.exp(np.cumsum(fit.sample_stats["log_predictive"].values - exact.log_predictive, 1))
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.02)
    error = fit.filtering["z_mean"].values - exact.filtered["z"].mean
    checks.assert_zero_mean(ratio * error, "filtered mean", precision=0.03)
    paths = fit.posterior["z"].values.astype(int)
    assert params["first"][paths[..., 0]].all()
    assert params["moves"][paths[..., :-1], paths[..., 1:]].all()
