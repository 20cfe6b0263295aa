"""The parts of mechanistic models have their laws, also at the edges, in machine code."""

import math
from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import seqmc as sq
from seqmc.models import exits, gamma_noise, rounded_normal, runge_kutta

pytestmark = pytest.mark.filterwarnings("error::seqmc.PerformanceWarning")
DRAWS = 40_000


def stepping(transition, **examples):
    """Compile a transition, whose arguments other than the state x are inputs."""
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x"),
        transition=transition,
        observation=lambda x: pm.Normal("y", x),
    )
    return model.compile(examples)


@cache
def leaving():
    def transition(n, rates, dt):
        pm.Deterministic("x", sum(exits(n, dt, a=rates[0], b=rates[1], c=rates[2])))

    return stepping(transition, n=1, rates=np.ones(3), dt=1.0)


def shares(rates, dt):
    total = sum(rates)
    taken = [-math.expm1(-total * dt) * rate / total if rate else 0.0 for rate in rates]
    return [*taken, math.exp(-total * dt)]


@pytest.mark.parametrize(
    ("n", "rates", "dt"),
    [
        (20, (1.0, 0.3, 2.0), 0.4),
        (20, (0.0, 3.0, 0.0), 0.1),
        (20, (0.0, 0.0, 0.0), 0.1),
        (20, (1.0, 2.0, 3.0), 0.0),
        (0, (1.0, 2.0, 3.0), 1.0),
        (20, (4e4, 1e4, 0.0), 1.0),
        (10**9, (1e-9, 2.0, 1e-8), 0.5),
    ],
)
def test_exits_are_multinomial(n, rates, dt):
    given = {"n": n, "rates": rates, "dt": dt}
    drawn = leaving().draw_transition(given, size=DRAWS, random_seed=1)
    counts = np.array([drawn["a"], drawn["b"], drawn["c"], n - drawn["x"]])
    p = np.array(shares(rates, dt))
    assert counts.min() >= 0
    assert (abs(counts.mean(1) - n * p) <= 4.5 * np.sqrt(n * p * (1 - p) / DRAWS)).all()
    if n < 100:
        expected = (special.xlogy(counts.T, p) - special.gammaln(counts.T + 1)).sum(1)
        found = leaving().logp_transition(drawn, given)
        assert_allclose(found, expected + special.gammaln(n + 1), atol=1e-10)


def test_exits_keep_their_digits_at_tiny_rates():
    given = {"n": 5, "rates": (1e-20, 3e-20, 1e-30), "dt": 1e-3}
    found = leaving().logp_transition({"a": 0, "b": 1, "c": 1}, given)
    assert found == pytest.approx(math.log(5 * 4 * 3e-23 * 1e-33), rel=1e-13)


def test_exits_of_several_compartments_are_independent():
    def transition(n, dt):
        first, second = exits(n, dt, first=np.array([1.0, 0.0, 1.0]), second=0.5)
        pm.Deterministic("x", (first + second).sum() + exits(7, dt, alone=2))

    given = {"n": np.array([30, 30, 30]), "dt": 0.5}
    drawn = stepping(transition, **given).draw_transition(given, size=DRAWS, random_seed=1)
    p = np.array([shares((rate, 0.5), 0.5)[1] for rate in (1, 0, 1)])
    assert_allclose(drawn["second"].mean(0), 30 * p, atol=4.5 * math.sqrt(7.5 / DRAWS))
    assert abs(np.corrcoef(drawn["first"][:, [0, 2]].T)[0, 1]) < 4.5 / math.sqrt(DRAWS)
    assert drawn["alone"].mean() == pytest.approx(-7 * math.expm1(-1), abs=6 / math.sqrt(DRAWS))


def test_a_negative_rate_is_named():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Poisson("n", 30),
        transition=lambda n: pm.Deterministic("n", n - sum(exits(n, 1, cured=2, died=-0.1 * n))),
        observation=lambda n: pm.Normal("y", n, 5),
    )
    with pytest.raises(sq.ModelError, match="the rate of died >= 0"):
        sq.sample(model, [30.0, 4.0], method="bootstrap", particles=8, progressbar=False)


def test_a_printed_model_names_the_parts():
    printed = repr(sq.models.sir())
    assert "recovered ~ Binomial(I[t-1], exit_chance(dt, 1 / infectious_period))" in printed
    assert max(map(len, printed.splitlines())) < 200


@cache
def noisy():
    return stepping(
        lambda sigma, dt: pm.Deterministic("x", gamma_noise("w", sigma, dt)), sigma=1.0, dt=1.0
    )


@pytest.mark.parametrize(("sigma", "dt"), [(0.5, 2.0), (0.09, 1 / 365), (1.0, 0.05), (1e-6, 0.1)])
def test_gamma_noise_is_an_increment_of_a_gamma_process(sigma, dt):
    factor = noisy().draw_transition({"sigma": sigma, "dt": dt}, size=DRAWS, random_seed=1)["x"]
    law = (
        stats.gamma(dt / sigma**2, scale=sigma**2)
        if sigma > 1e-3
        else stats.norm(dt, sigma * dt**0.5)
    )
    assert stats.kstest(factor * dt, law.cdf).pvalue > 1e-4


def test_gamma_noise_vanishes_with_sigma():
    sigma = np.array([0, 1e-300, 1e-160, 1e-20, 1e-12, 1e-10, 1e-8])
    given = {"sigma": np.tile(sigma, (200, 1)), "dt": 0.25}
    assert (abs(noisy().draw_transition(given, random_seed=1)["x"] - 1) <= 12 * sigma).all()
    assert noisy().draw_transition({"sigma": 1.0, "dt": 0.0})["x"] == 1
    assert np.isnan(noisy().draw_transition({"sigma": -0.1, "dt": 1.0})["x"])


def test_runge_kutta_is_of_fourth_order_in_states_and_time():
    def slopes(u, v, time, cos=pm.math.cos):
        return v, cos(3 * time) - u**3

    def transition(u, v, time, dt):
        apart = runge_kutta(slopes, (u, v), dt, time=time)
        joined = runge_kutta(
            lambda z, s: slopes(z[0], z[1], s), pm.math.stack([u, v]), dt, time=time
        )
        pm.Deterministic("ends", pm.math.stack([pm.math.stack(apart), joined]))
        pm.Deterministic("x", runge_kutta(lambda z: -z, 1, dt))

    dt, given = np.array([0.1, 0.05]), {"u": 1.0, "v": 0.5, "time": 0.7}
    drawn = stepping(transition, **given, dt=1.0).draw_transition(given | {"dt": dt})
    assert_allclose(drawn["x"], 1 - dt + dt**2 / 2 - dt**3 / 6 + dt**4 / 24, rtol=1e-14)
    assert_allclose(drawn["ends"][:, 0], drawn["ends"][:, 1], rtol=1e-14)
    exact = integrate.solve_ivp(
        lambda s, z: slopes(*z, s, np.cos),
        (0.7, 0.8),
        [1, 0.5],
        t_eval=[0.75, 0.8],
        rtol=1e-13,
        atol=1e-13,
    ).y.T[::-1]
    errors = np.linalg.norm(drawn["ends"][:, 0] - exact, axis=1)
    assert errors[0] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(2**5, rel=0.15)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda x: exits(5, 1), "a rate for each route"),
        (lambda x: runge_kutta(lambda a, b: a, (x, x), 1), "a tuple of 2 slopes"),
        (lambda x: runge_kutta(lambda a: (a, a), x, 1), "several states as a tuple"),
        (lambda x: runge_kutta(lambda a: None, x, 1), "must return the slopes"),
        (lambda x: rounded_normal("x", x, 1, floor=-1e-18), "floor must be"),
    ],
)
def test_misuse_is_explained(declare, message):
    with pytest.raises(sq.ModelError, match=message):
        stepping(declare)


@cache
def reporting(floor=0.0):
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("mu"),
        transition=lambda mu: pm.Normal("mu", mu),
        observation=lambda mu, sigma: rounded_normal("y", mu, sigma, floor=floor),
    )


def log_probability(y, mu, sigma, floor=0.0):
    compiled = reporting(floor).compile({"sigma": 1.0})
    return compiled.logp_observation({"y": y}, {"mu": mu, "sigma": sigma})


def by_quadrature(y, mu, sigma):
    """Integrate the density relative to its peak in the interval, so that nothing underflows."""
    if y == 0:
        return special.log_ndtr((0.5 - mu) / sigma)
    peak = np.clip(mu - y, -0.5, 0.5)
    gap = y + peak - mu
    reach = min(40 * sigma, 60 * sigma**2 / max(abs(gap), 1e-300))
    area, _ = integrate.quad(
        lambda u: math.exp(-u * (u + 2 * gap) / (2 * sigma**2)),
        max(-0.5 - peak, -reach),
        min(0.5 - peak, reach),
        epsabs=0,
        epsrel=1e-12,
    )
    return stats.norm.logpdf(gap, 0, sigma) + math.log(area)


def test_rounded_normal_is_accurate_at_any_distance_and_scale():
    y, mu, sigma = np.reshape(
        np.meshgrid(
            [0, 1, 3, 40, 5000, 1e9, 1e15],
            [-30, 0, 0.5, 2.5, 3.2, 4990, 1e9],
            [1e-9, 0.01, 0.4, 3, 900, 1100, 1e5, 1e8, 1e17],
        ),
        (3, -1),
    )
    expected = np.vectorize(by_quadrature)(y, mu, sigma)
    assert_allclose(log_probability(y, mu, sigma), expected, rtol=1e-11, atol=1e-11)


def test_rounded_normal_without_spread_and_with_a_floor():
    y, mu = [0, 0, 1, 3, 2, -1], [0, -4, 0, 2.5, 2.5, -1]
    assert_array_equal(np.exp(log_probability(y, mu, 0.0)), [1, 1, 0, 1, 0, 0])
    assert_array_equal(log_probability([2, 3], 2.2, 1e-200), [0, -np.inf])
    assert np.isnan(log_probability(1, 1, -1.0))
    y, sigma = np.array([3, 12, 3, 500]), np.array([1, 1, 0, 1])
    expected = np.log(np.exp(log_probability(y, 2.0, sigma)) + 1e-18)
    assert_allclose(log_probability(y, 2.0, sigma, floor=1e-18), expected, rtol=1e-13)


def test_rounded_normal_draws_what_its_density_says():
    compiled = reporting().compile({"sigma": 1.0})
    y = compiled.draw_observation({"mu": 1.3, "sigma": 2.0}, size=DRAWS, random_seed=1)["y"]
    p = np.exp(log_probability(np.arange(40), 1.3, 2.0))
    assert p.sum() == pytest.approx(1, abs=1e-13)
    expected = DRAWS * np.append(p[:7], p[7:].sum())
    assert stats.chisquare(np.bincount(np.minimum(y, 7)), expected).pvalue > 1e-4
    certain = compiled.draw_observation({"mu": [-4, 0, 2.5, 7.2], "sigma": 0.0})["y"]
    assert_array_equal(certain, [0, 0, 3, 7])


def test_rounded_normal_in_pymc_itself():
    with pm.Model(coords={"town": list("abc")}):
        y = rounded_normal("y", [1.0, 4.0, 90.0], 2.0, dims="town")
    mu, value = np.array([1.0, 4.0, 90.0]), np.array([0, 5, 3])
    assert y.dtype == "int64"
    found = pm.math.stack([pm.logp(y, value), pm.logcdf(y, value)]).eval(mode="FAST_COMPILE")
    assert_allclose(found[0], np.vectorize(by_quadrature)(value, mu, 2.0), rtol=1e-10)
    assert_allclose(found[1], stats.norm.logcdf(value + 0.5, mu, 2), rtol=1e-10)
