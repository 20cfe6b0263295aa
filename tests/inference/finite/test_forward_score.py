"""The forward algorithm's gradient, against differences of its own likelihood."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import seqmc as sq
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.likelihood import Likelihood


def regimes():
    """A chain whose start, moves and data all read both parameters and a carried state."""

    def priors():
        pm.Uniform("p", 0, 1)
        pm.Normal("a", 0, 1, shape=2)
        pm.HalfNormal("w", 1)

    def initial(p, w):
        pm.Bernoulli("s", p)
        pm.Deterministic("h", w)
        pm.Deterministic("m", 0.3 * w)

    def transition(s, h, y, p, a, w):
        s = pm.Bernoulli("s", pm.math.sigmoid(a[s] + h))
        pm.Deterministic("m", s * h * p)
        pm.Deterministic("h", w + p * h * pt.tanh(y) ** 2)

    return sq.StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=lambda s, m, h, a: pm.Normal("y", a[s] + m, pt.sqrt(h)),
    )


def skeleton():
    def transition(x, p, a, dt):
        pm.Deterministic("x", x + dt * p * x * (1 - x / pt.exp(a.sum())))

    return sq.StateSpaceModel(
        priors=regimes().priors,
        initial=lambda w: pm.Deterministic("x", w),
        transition=transition,
        observation=lambda x, w: pm.Normal("y", x, w),
        max_step=0.2,
    )


@pytest.mark.parametrize("make", [regimes, skeleton])
def test_the_gradient_is_that_of_the_likelihood(make):
    rng = np.random.default_rng(0)
    y = pd.Series(rng.normal(size=30), pd.Index(np.cumsum(rng.uniform(0.2, 1, 30)), name="time"))
    # Only logarithms can hold the probability that this leaves one of the regimes.
    y.iloc[10] = 900.0 if make is regimes else np.nan
    likelihood = Likelihood(make_problem(make(), y, None, None), "forward", 1)
    layout = likelihood.problem.binding.fixed
    score = likelihood.method._score(likelihood.problem, ["p", "a", "w"])
    # More rows than run together, and one that is not valid.
    rows = layout.join({"p": 0.6, "a": [-0.7, 0.8], "w": 0.9}) * rng.uniform(0.8, 1.2, (20, 4))
    rows[3, layout.rows["w"]] = -1.0
    heights, gradients = score(rows)

    def plain(rows):
        return likelihood(likelihood.batch(20, 1), layout.split(rows), np.zeros(20, np.uint64))

    np.testing.assert_allclose(heights, plain(rows), rtol=1e-12)
    valid = np.isfinite(heights)
    assert np.flatnonzero(~valid).tolist() == [3]
    for column, step in enumerate(1e-5 * np.eye(4)):
        slopes = (plain(rows + step)[valid] - plain(rows - step)[valid]) / 2e-5
        np.testing.assert_allclose(gradients[valid, column], slopes, rtol=1e-6, atol=1e-4)
