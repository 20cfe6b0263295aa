"""Declared models with data and exact answers, on which every sampler is checked.

The series are short and noisy, so that even importance sampling without resampling has a small
Monte Carlo error, and a small bias shows. Add a case with ``@case(traits)``.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
from scipy import stats

import oracles
import seqmc as sq

STEPS = 8
TIME = np.arange(STEPS)


@dataclass(frozen=True)
class Case:
    model: object
    data: dict
    exact: oracles.Exact
    params: dict | None = None
    inputs: dict | None = None

    def sample(self, method, **options):
        options = {"random_seed": 1, "progressbar": False, "cores": 1, **options}
        return sq.sample(
            self.model, self.data, method=method, params=self.params, inputs=self.inputs, **options
        )


#: Name -> function that builds the case, once.
CASES = {}
#: Name -> what a sampler may rely on: "linear" (and Gaussian), "fixed" (no free parameter).
TRAITS = {}


def case(*traits):
    def register(build):
        CASES[build.__name__], TRAITS[build.__name__] = cache(build), frozenset(traits)
        return build

    return register


def series(*shape, missing=()):
    """Make data that wander on the scale of every model here. Any data have an exact answer."""
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=(STEPS, *shape)).cumsum(axis=0) + rng.normal(size=(STEPS, *shape))
    for index in missing:
        y[index] = np.nan
    return y


@cache
def autoregression():
    def priors():
        pm.Uniform("rho", -1, 1)
        pm.HalfNormal("sigma", 1)

    def initial():
        pm.Normal("x", 0.5, 1.2)

    def transition(x, rho, sigma):
        pm.Normal("x", rho * x, sigma)

    def observation(x):
        pm.Normal("y", x, 1.1)

    return sq.StateSpaceModel(
        priors=priors, initial=initial, transition=transition, observation=observation
    )


def solve_autoregression(y, sigma):
    return oracles.kalman(y, {"x": 0}, A=0.8, Q=sigma**2, C=1, R=1.1**2, m0=0.5, P0=1.2**2)


@case("linear", "fixed")
def scalar():
    y = series()
    return Case(
        autoregression(), {"y": y}, solve_autoregression(y, 0.6), {"rho": 0.8, "sigma": 0.6}
    )


@case("linear", "fixed")
def missing_first_and_last():
    y = series(missing=[0, 4, -1])
    return Case(
        autoregression(), {"y": y}, solve_autoregression(y, 0.6), {"rho": 0.8, "sigma": 0.6}
    )


@case("linear")
def free_parameter():
    y = series()
    exact = oracles.integrate("sigma", stats.halfnorm(), lambda s: solve_autoregression(y, s))
    return Case(autoregression(), {"y": y}, exact, {"rho": 0.8})


# Nothing is symmetric that need not be, so a transposed matrix changes the answer.
VECTOR = {
    "A": np.array([[0.7, 0.3], [-0.2, 0.6]]),
    "Q": np.array([[0.4, 0.15], [0.15, 0.3]]),
    "C": np.array([[1.0, 0.0], [0.4, -0.7], [0.3, 0.5]]),
    "R": np.array([[2.0, 0.9, -0.5], [0.9, 2.5, 0.6], [-0.5, 0.6, 1.8]]),
    "m0": np.array([0.4, -0.3]),
    "P0": np.array([[1.0, -0.3], [-0.3, 0.7]]),
}


@cache
def vector_model():
    def initial():
        pm.MvNormal("x", VECTOR["m0"], VECTOR["P0"])

    def transition(x):
        pm.MvNormal("x", pm.math.dot(VECTOR["A"], x), VECTOR["Q"])

    def observation(x):
        pm.MvNormal("y", pm.math.dot(VECTOR["C"], x), VECTOR["R"])

    return sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)


@case("linear", "fixed")
def vector_state():
    y = series(3)
    return Case(vector_model(), {"y": y}, oracles.kalman(y, {"x": slice(2)}, **VECTOR))


@case("linear", "fixed")
def missing_correlated_component():
    y = series(3, missing=[(0, 0), (2, 1), (3, 2), (5, 0), (5, 2), 6])
    return Case(vector_model(), {"y": y}, oracles.kalman(y, {"x": slice(2)}, **VECTOR))


@case("linear", "fixed")
def missing_independent_component():
    sds = np.array([1.2, 1.7, 1.4])

    def observation(x):
        pm.Normal("y", pm.math.dot(VECTOR["C"], x), sds)

    y = series(3, missing=[(0, 0), (2, 1), (5, 0), (5, 2), 6])
    exact = oracles.kalman(y, {"x": slice(2)}, **{**VECTOR, "R": np.diag(sds**2)})
    return Case(vector_model().replace(observation=observation), {"y": y}, exact)


@case("linear", "fixed")
def dependent_states():
    def initial():
        slope = pm.Normal("slope", 0.1, 0.5)
        pm.Normal("level", 2 * slope, 0.8)

    def transition(level, slope):
        new_slope = pm.Normal("slope", 0.5 * slope, 0.4)
        pm.Normal("level", 0.7 * level + new_slope, 0.3)

    def observation(level):
        pm.Normal("y", level, 1.3)

    y = series()
    first, step = np.array([[0.5, 0], [1.0, 0.8]]), np.array([[0.4, 0], [0.4, 0.3]])
    system = {"A": [[0.5, 0], [0.5, 0.7]], "Q": step @ step.T, "C": [0, 1], "R": 1.3**2}
    exact = oracles.kalman(y, {"slope": 0, "level": 1}, **system, m0=[0.1, 0.2], P0=first @ first.T)
    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Case(model, {"y": y}, exact)


@case("linear", "fixed")
def deterministic_lag():
    def initial():
        pm.Normal("x", 0.3, 1.0)
        pm.Normal("lag", -0.2, 0.7)

    def transition(x, lag):
        pm.Normal("x", 0.9 * x - 0.4 * lag, 0.6)
        pm.Deterministic("lag", x)

    def observation(x, lag):
        pm.Normal("y", x + 0.3 * lag, 1.4)

    y = series()
    system = {"A": [[0.9, -0.4], [1, 0]], "Q": np.diag([0.36, 0]), "C": [1, 0.3], "R": 1.4**2}
    exact = oracles.kalman(y, {"x": 0, "lag": 1}, **system, m0=[0.3, -0.2], P0=np.diag([1, 0.49]))
    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Case(model, {"y": y}, exact)


@case("linear", "fixed")
def inputs_and_time():
    gain = np.array([0.5, -0.3])

    def initial(v):
        pm.Normal("x", v, 1.0)

    def transition(x, u, t):
        pm.Normal("x", 0.6 * x + pm.math.dot(u, gain) + 0.4 * pm.math.cos(1.3 * t), 0.6)

    def observation(x, v, t):
        pm.Normal("y", x + v - 0.1 * t, 1.3)

    y, u, v = series(), np.stack([np.sin(2.0 * TIME), TIME % 3 - 1.0], axis=1), np.cos(TIME) / 2
    system = {"A": 0.6, "Q": 0.36, "C": 1, "R": 1.3**2, "m0": v[0], "P0": 1}
    drift, offset = u @ gain + 0.4 * np.cos(1.3 * TIME), v - 0.1 * TIME
    exact = oracles.kalman(y, {"x": 0}, **system, drift=drift[:, None], offset=offset[:, None])
    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Case(model, {"y": y}, exact, inputs={"u": u, "v": v})


@case("linear", "fixed")
def several_observed():
    def observation(x):
        pm.Normal("a", x, 1.4)
        pm.Normal("b", 0.3 - 0.5 * x, 1.1)

    y = series(2, missing=[(1, 0), (3, 1), 5])
    system = {"A": 0.8, "Q": 0.36, "C": [[1], [-0.5]], "R": np.diag([1.4**2, 1.1**2])}
    exact = oracles.kalman(y, {"x": 0}, **system, m0=0.5, P0=1.2**2, offset=np.array([0, 0.3]))
    # The data come in another order than the model declares them.
    data = {"b": y[:, 1], "a": y[:, 0]}
    model = autoregression().replace(observation=observation)
    return Case(model, data, exact, {"rho": 0.8, "sigma": 0.6})


@case("fixed")
def hidden_markov():
    first, rates = np.array([0.5, 0.2, 0.3]), np.array([1.5, 2.5, 4.0])
    switching = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.35, 0.0, 0.65]])

    def initial():
        pm.Categorical("z", first)

    def transition(z):
        pm.Categorical("z", pm.math.constant(switching)[z])

    def observation(z):
        pm.Poisson("y", pm.math.constant(rates)[z])

    y = np.array([1, 0, 3, np.nan, 5, 4, 2, 1])
    exact = oracles.forward_backward("z", first, switching, stats.poisson.logpmf(y[:, None], rates))
    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Case(model, {"y": y}, exact)


@case("fixed")
def nonlinear():
    def transition(x, rho, sigma):
        pm.Normal("x", rho * x + pm.math.sin(x), sigma)

    def observation(x):
        pm.StudentT("y", nu=4, mu=0.3 * x, sigma=pm.math.exp(x / 4))

    y = series(missing=[3])
    x, width = np.linspace(-10, 10, 401, retstep=True)
    exact = oracles.forward_backward(
        "x",
        stats.norm.pdf(x, 0.5, 1.2) * width,
        stats.norm.pdf(x, (0.3 * x + np.sin(x))[:, None], 0.7) * width,
        stats.t.logpdf(y[:, None], 4, 0.3 * x, np.exp(x / 4)),
        x,
    )
    model = autoregression().replace(transition=transition, observation=observation)
    return Case(model, {"y": y}, exact, {"rho": 0.3, "sigma": 0.7})
