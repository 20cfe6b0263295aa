"""Problems with no free parameter, which try the filters."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

import seqmc as sq
from benchmarks.honesty import exact
from benchmarks.honesty.problem import Problem, autoregressive_model, observe_counts, simulate_state

VOLATILITY = {"start": (-1.0, 0.6), "step": 0.2, "rho": 0.95, "mean": -1.0}
LOG_RATE = {"start": (1.5, 0.4), "step": 0.2, "rho": 0.85, "mean": 1.5}


def _on_grid(y, state, observation, likelihood, span, easy=False):
    """Pose a Gaussian autoregression, with its observation in PyMC and as `likelihood(y, x)`."""

    def solve(mesh):
        grid = mesh.line(*span)
        return exact.autoregression(grid, likelihood(y[:, None], grid.nodes), **state)

    return Problem(autoregressive_model(observation, **state), y, solve, easy)


def _poisson(y, x):
    return stats.poisson.pmf(y, np.exp(x))


def _counts(y, state, span=(-3, 6, 300), easy=False):
    return _on_grid(y, state, observe_counts, _poisson, span, easy)


def _returns(y, easy=False):
    return _on_grid(
        y,
        VOLATILITY,
        lambda x: pm.Normal("y", 0, pm.math.exp(x / 2)),
        lambda y, x: exact.normal(y, 0, np.exp(x / 2)),
        (-7, 7, 300),
        easy,
    )


def _trials(y, state, easy=False):
    return _on_grid(
        y,
        state,
        lambda x: pm.Bernoulli("y", logit_p=x),
        lambda y, x: expit((2 * y - 1) * x),
        (-18, 10, 400),
        easy,
    )


def _simulate_returns(seed, steps):
    rng = np.random.default_rng(seed)
    return rng.normal(0, np.exp(simulate_state(rng, steps, **VOLATILITY) / 2))


def _simulate_counts(seed, steps):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(simulate_state(rng, steps, **LOG_RATE))).astype(float)


def easy_level():
    rng, state = np.random.default_rng(1), {"start": (0, 1), "step": 0.3}
    y = rng.normal(simulate_state(rng, 40, **state), 0.6)
    model = autoregressive_model(lambda x: pm.Normal("y", x, 0.6), **state)
    return Problem(model, y, lambda mesh: exact.kalman(y, 0.3, 0.6), easy=True)


def easy_volatility():
    return _returns(_simulate_returns(2, 50), easy=True)


def easy_counts():
    return _counts(_simulate_counts(3, 40), LOG_RATE, easy=True)


def easy_trials():
    rng, state = np.random.default_rng(4), {"start": (0, 1), "step": 0.4, "rho": 0.9}
    return _trials(rng.binomial(1, expit(simulate_state(rng, 40, **state))), state, easy=True)


def easy_regimes():
    y = np.random.default_rng(5).normal(np.repeat([0, 1.5, 0, 1.5], [12, 7, 15, 6]), 1)
    model = sq.StateSpaceModel(
        initial=lambda: pm.Bernoulli("high", 0.4),
        transition=lambda high: pm.Bernoulli("high", 0.1 + 0.75 * high),
        observation=lambda high: pm.Normal("y", 1.5 * high, 1),
    )
    transition = np.array([[0.9, 0.1], [0.15, 0.85]])
    likelihoods = exact.normal(y[:, None], np.array([0, 1.5]), 1)
    return Problem(
        model, y, lambda mesh: exact.forward([0.6, 0.4], transition, likelihoods), easy=True
    )


def outlier_return():
    """A crash of some twenty standard deviations: the volatility must have risen before it."""
    y = _simulate_returns(6, 40)
    y[27] = -12.0
    return _returns(y)


def outlier_count():
    y = _simulate_counts(7, 30)
    y[18] = 70
    return _counts(y, LOG_RATE)


def shift_in_counts():
    """The rate more than doubles, under a walk so slow that it must set out long before."""
    y = np.random.default_rng(8).poisson(np.repeat([7, 17], [22, 18]))
    return _counts(y, {"start": (2.2, 0.6), "step": 0.02}, (0, 4.5, 500))


def shift_or_outliers():
    """With heavy-tailed noise, the first values after a shift look like outliers."""
    y = np.repeat([0, 3.0], [15, 25]) + 0.3 * np.random.default_rng(9).standard_t(4, 40)
    return _on_grid(
        y,
        {"start": (0, 1), "step": 0.06},
        lambda x: pm.StudentT("y", nu=4, mu=x, sigma=0.3),
        lambda y, x: stats.t.pdf(y, 4, x, 0.3),
        (-4, 7, 500),
    )


def precise_data():
    rng, state = np.random.default_rng(10), {"start": (0, 0.7), "step": 0.5, "rho": 0.7}
    y = rng.normal(np.sinh(simulate_state(rng, 25, **state)), 0.005)

    def solve(mesh):
        # Each observation confines its state to a sliver, so each step has a grid of its own.
        sliver = mesh.line(-0.05, 0.05, 100)
        x = np.arcsinh(y)[:, None] + sliver.nodes
        return exact.forward(
            exact.normal(x[0], 0, 0.7) * sliver.spacing,
            lambda t: exact.normal(x[t], 0.7 * x[t - 1, :, None], 0.5) * sliver.spacing,
            exact.normal(y[:, None], np.sinh(x), 0.005),
        )

    model = autoregressive_model(lambda x: pm.Normal("y", pm.math.sinh(x), 0.005), **state)
    return Problem(model, y, solve)


def diffuse_start():
    rng = np.random.default_rng(11)
    y = rng.logistic(simulate_state(rng, 25, (40, 1), 0.1), 0.3)
    return _on_grid(
        y,
        {"start": (0, 1000), "step": 0.1},
        lambda x: pm.Logistic("y", x, 0.3),
        lambda y, x: stats.logistic.pdf(y, x, 0.3),
        (33, 47, 400),
    )


def rare_events():
    """A cluster of events, each of which the model expects once in thousands of steps."""
    y = np.isin(np.arange(30), [19, 20, 22, 23, 24, 26]).astype(int)
    return _trials(y, {"start": (-8, 0.9), "step": 0.3, "rho": 0.95, "mean": -8})


def two_signs():
    """Only the square is seen, and the state never crosses zero: both signs count to the end."""
    rng = np.random.default_rng(12)
    y = rng.normal(simulate_state(rng, 40, (2.5, 0.1), 0.08) ** 2, 0.3)
    return _on_grid(
        y,
        {"start": (0.2, 1.2), "step": 0.08},
        lambda x: pm.Normal("y", x**2, 0.3),
        lambda y, x: exact.normal(y, x**2, 0.3),
        (-5, 5, 600),
    )


def late_sign():
    """The prior all but rules out the sign that the last ten values reveal."""
    rng, state = np.random.default_rng(13), {"start": (1.8, 1), "step": 0.05}
    slope = 0.4 * (np.arange(40) >= 30) * np.cos(2 * np.arange(40))
    x = simulate_state(rng, 40, (-2, 0.05), 0.05)
    return _on_grid(
        rng.normal(x**2 + slope * x, 0.4),
        state,
        lambda x, t: pm.Normal("y", x**2 + 0.4 * (t >= 30) * pm.math.cos(2 * t) * x, 0.4),
        lambda y, x: exact.normal(y, x**2 + slope[:, None] * x, 0.4),
        (-4, 4, 500),
    )


def growth():
    """Kitagawa's model, whose filter has two modes at most steps."""

    def drift(x, t, cos=np.cos):
        return x / 2 + 25 * x / (1 + x**2) + 8 * cos(1.2 * t)

    rng, path = np.random.default_rng(14), [1.0]
    for t in range(1, 25):
        path.append(rng.normal(drift(path[-1], t), 3))
    y = rng.normal(np.square(path) / 20, 1)

    def solve(mesh):
        grid = mesh.line(-30, 30, 800)
        x = grid.nodes
        return exact.forward(
            exact.normal(x, 0, 2) * grid.spacing,
            lambda t: exact.normal(x, drift(x[:, None], t), 3) * grid.spacing,
            exact.normal(y[:, None], x**2 / 20, 1),
        )

    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 2),
        transition=lambda x, t: pm.Normal("x", drift(x, t, pm.math.cos), 3),
        observation=lambda x: pm.Normal("y", x**2 / 20, 1),
    )
    return Problem(model, y, solve)


def heavy_tailed_jumps():
    y = np.random.default_rng(15).normal(np.repeat([0, 3, 1], [12, 10, 8]), 0.3)

    def solve(mesh):
        grid = mesh.line(-3, 6, 600)
        x = grid.nodes
        return exact.forward(
            exact.normal(x, 0, 1) * grid.spacing,
            stats.t.pdf(x, 2, x[:, None], 0.05) * grid.spacing,
            exact.normal(y[:, None], x, 0.3),
        )

    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x: pm.StudentT("x", nu=2, mu=x, sigma=0.05),
        observation=lambda x: pm.Normal("y", x, 0.3),
    )
    return Problem(model, y, solve)


def shift_in_a_gap():
    """The first value, the last and twenty between are missing; the rate moves while unseen."""
    y = np.random.default_rng(16).poisson(np.repeat([8, 40], [25, 20])).astype(float)
    y[[0, *range(13, 33), -1]] = np.nan
    return _counts(y, {"start": (2, 0.5), "step": 0.06}, (-1, 6, 400))


def rare_switch():
    """A change of regime with a chance of one in 100,000 a step, on top of a wandering rate."""
    rng, state = np.random.default_rng(17), {"start": (1.5, 0.2), "step": 0.1, "rho": 0.8}
    y = rng.poisson(np.exp(simulate_state(rng, 40, **state, mean=1.5) + (np.arange(40) >= 24)))

    def initial():
        pm.Bernoulli("changed", 1e-5)
        pm.Normal("x", 1.5, 0.2)

    def transition(changed, x):
        pm.Bernoulli("changed", pm.math.switch(changed, 0.99, 1e-5))
        pm.Normal("x", 0.3 + 0.8 * x, 0.1)

    def solve(mesh):
        grid = mesh.line(-0.5, 4, 150)
        x = grid.nodes
        steps = exact.normal(x, 0.3 + 0.8 * x[:, None], 0.1) * grid.spacing
        return exact.forward(
            np.kron([1 - 1e-5, 1e-5], exact.normal(x, 1.5, 0.2) * grid.spacing),
            np.kron([[1 - 1e-5, 1e-5], [0.01, 0.99]], steps),
            _poisson(y[:, None], np.concatenate([x, x + 1])),
        )

    model = sq.StateSpaceModel(
        initial=initial,
        transition=transition,
        observation=lambda changed, x: observe_counts(x + changed),
    )
    return Problem(model, y, solve)


def late_outbreak():
    """An epidemic among 40 people that smoulders, when most would have died out or taken off."""
    y, people = np.array([1, 1, 0, 1, 1, 0, 1, 1, 0, 1, 1, 2, 4, 8, 12, 14, 11, 8, 6, 3, 2, 1]), 40

    def initial():
        pm.Deterministic("S", people - pm.Binomial("I", 3, 0.5))

    def transition(S, I):
        infected = pm.Binomial("infected", S, 1 - pm.math.exp(-0.9 * I / people))
        recovered = pm.Binomial("recovered", I, 0.3)
        pm.Deterministic("S", S - infected)
        pm.Deterministic("I", I + infected - recovered)

    def observation(I):
        pm.Poisson("y", 0.8 * I + 0.05)

    def solve(mesh):
        well, ill = np.array([(s, i) for s in range(people + 1) for i in range(people + 1 - s)]).T
        infected = well[:, None] - well
        steps = stats.binom.pmf(infected, well[:, None], -np.expm1(-0.9 * ill[:, None] / people))
        steps *= stats.binom.pmf(ill[:, None] + infected - ill, ill[:, None], 0.3)
        start = stats.binom.pmf(ill, 3, 0.5) * (well + ill == people)
        return exact.forward(start, steps, stats.poisson.pmf(y[:, None], 0.8 * ill + 0.05))

    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    return Problem(model, y, solve)


def ten_states():
    """Ten independent series of counts as one vector state, so that the evidence is a sum."""
    y = np.column_stack([_simulate_counts(seed, 20) for seed in range(20, 30)])
    model = autoregressive_model(observe_counts, **LOG_RATE).replace(
        initial=lambda: pm.Normal("x", *LOG_RATE["start"], shape=10)
    )
    return Problem(model, y, lambda mesh: sum(_counts(one, LOG_RATE).solve(mesh) for one in y.T))


PROBLEMS = (
    easy_level,
    easy_volatility,
    easy_counts,
    easy_trials,
    easy_regimes,
    outlier_return,
    outlier_count,
    shift_in_counts,
    shift_or_outliers,
    precise_data,
    diffuse_start,
    rare_events,
    two_signs,
    late_sign,
    growth,
    heavy_tailed_jumps,
    shift_in_a_gap,
    rare_switch,
    late_outbreak,
    ten_states,
)
