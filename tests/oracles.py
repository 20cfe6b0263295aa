"""Exact answers, from code that shares nothing with seqmc."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


@dataclass(frozen=True)
class Moments:
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Exact:
    """The truth about one model and data set. Time is the first axis."""

    log_predictive: np.ndarray
    filtered: dict[str, Moments]
    smoothed: dict[str, Moments]
    #: E[x[t] x[t+1] | all data] per component. It tells joint paths from stacked marginals.
    lag_products: dict[str, np.ndarray]
    parameters: dict[str, Moments] = field(default_factory=dict)

    @property
    def log_evidence(self):
        return self.log_predictive.sum()


def kalman(y, states, *, A, Q, C, R, m0, P0, drift=0.0, offset=0.0):
    """Run statsmodels' filter and smoother.

    Here x[0] ~ N(m0, P0), x[t] ~ N(A x[t-1] + drift[t], Q), y[t] ~ N(C x[t] + offset[t], R).
    `states` maps each name to its index or slice in x. `drift` and `offset` broadcast to
    (time, size).
    """
    y = np.array(y, dtype=float).reshape(len(y), -1)
    A, Q, C, R, P0 = (np.atleast_2d(np.array(matrix, dtype=float)) for matrix in (A, Q, C, R, P0))
    steps, size = len(y), len(A)
    # With tolerance 0, statsmodels never switches to its approximate steady state.
    system = KalmanSmoother(k_endog=y.shape[1], k_states=size, tolerance=0)
    system.bind(y)
    system["transition"], system["state_cov"], system["selection"] = A, Q, np.eye(size)
    system["design"], system["obs_cov"] = C, R
    # statsmodels indexes a state intercept by the step it leaves, not the step it makes.
    system["state_intercept"] = np.roll(drift + np.zeros((steps, size)), -1, axis=0).T
    system["obs_intercept"] = (offset + np.zeros(y.shape)).T
    system.initialize_known(m0 + np.zeros(size), P0)
    run = system.smooth()

    def named(mean, cov):
        sd = np.sqrt(np.diagonal(cov))
        return {name: Moments(mean.T[:, at], sd[:, at]) for name, at in states.items()}

    path = run.smoothed_state.T
    products = np.diagonal(run.smoothed_state_autocov)[:-1] + path[:-1] * path[1:]
    return Exact(
        run.llf_obs,
        named(run.filtered_state, run.filtered_state_cov),
        named(run.smoothed_state, run.smoothed_state_cov),
        {name: products[:, at] for name, at in states.items()},
    )


def forward_backward(name, initial, transition, log_likelihood, values=None):
    """Solve a finite chain. With `values` on a fine grid, this is quadrature over a real state.

    `transition` is (from, to), or a function of the step being made that returns such a matrix.
    `log_likelihood` is (time, state), with NaN where nothing was observed.
    """
    likelihood = np.exp(np.where(np.isnan(log_likelihood), 0.0, log_likelihood))
    steps, size = likelihood.shape
    values = np.arange(size) if values is None else values
    matrix = transition if callable(transition) else lambda t: np.asarray(transition)

    filtered, predictive = np.empty((steps, size)), np.empty(steps)
    for t in range(steps):
        joint = (filtered[t - 1] @ matrix(t) if t else np.asarray(initial)) * likelihood[t]
        predictive[t] = joint.sum()
        filtered[t] = joint / predictive[t]

    backward, products = np.ones((steps, size)), np.empty(steps - 1)
    for t in range(steps - 1, 0, -1):
        onward = matrix(t) * (likelihood[t] * backward[t] / predictive[t])
        backward[t - 1] = onward.sum(axis=1)
        products[t - 1] = (filtered[t - 1] * values) @ onward @ values

    def moments(probability):
        mean = probability @ values
        return {name: Moments(mean, np.sqrt((probability * (values - mean[:, None]) ** 2).sum(1)))}

    return Exact(
        np.log(predictive), moments(filtered), moments(filtered * backward), {name: products}
    )


def integrate(name, prior, solve, nodes=80):
    """Integrate a parameter out of `solve(value) -> Exact`, by Gauss-Legendre quadrature.

    `prior` is a frozen SciPy distribution.
    """
    low, high = prior.ppf([1e-12, 1 - 1e-12])
    points, weights = np.polynomial.legendre.leggauss(nodes)
    values = low + (high - low) * (points + 1) / 2
    answers = [solve(value) for value in values]
    log_joint = np.cumsum([answer.log_predictive for answer in answers], axis=1)
    log_joint += (np.log(weights * (high - low) / 2) + prior.logpdf(values))[:, None]
    log_evidence = logsumexp(log_joint, axis=0)
    running = np.exp(log_joint - log_evidence)  # (node, time): the posterior after each step
    final = running[:, -1]

    def mix(parts, probability):
        means, sds = np.array([p.mean for p in parts]), np.array([p.sd for p in parts])
        probability = np.expand_dims(probability, tuple(range(probability.ndim, means.ndim)))
        mean = (probability * means).sum(0)
        return Moments(mean, np.sqrt((probability * (sds**2 + (means - mean) ** 2)).sum(0)))

    states = answers[0].filtered
    return Exact(
        np.diff(log_evidence, prepend=0.0),
        {s: mix([answer.filtered[s] for answer in answers], running) for s in states},
        {s: mix([answer.smoothed[s] for answer in answers], final) for s in states},
        {s: np.tensordot(final, [answer.lag_products[s] for answer in answers], 1) for s in states},
        {name: mix([Moments(value, 0.0) for value in values], final)},
    )
