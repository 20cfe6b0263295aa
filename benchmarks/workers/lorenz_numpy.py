"""Lorenz-96 and an ensemble transform Kalman filter in NumPy, with a tuned inflation."""

from functools import cache

import numpy as np

INFLATION, BURN_IN = 1.02, 100


def advance(x, roll=lambda x, shift: np.roll(x, shift, axis=-1)):
    """Take a Runge-Kutta step of 0.05 at a forcing of 8."""

    def rate(x):
        return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + 8

    k1 = rate(x)
    k2 = rate(x + 0.025 * k1)
    k3 = rate(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + 0.05 * k3))


@cache
def problem(states, steps):
    """Return the truth, the data, and a first guess that is off by unit noise."""
    rng = np.random.default_rng(0)
    path = [8 + rng.normal(size=states)]
    for _ in range(200 + steps):
        path.append(advance(path[-1]))
    truth = np.array(path[-steps:])
    return truth, truth + rng.normal(size=truth.shape), truth[0] + rng.normal(size=states)


def score(means, truth):
    return float(np.sqrt(((means - truth)[BURN_IN:] ** 2).mean(axis=1)).mean())


def rmse(states, steps, members, seed, **_):
    truth, y, guess = problem(states, steps)
    ensemble = guess + np.random.default_rng(seed).normal(size=(members, states))
    means, prior = np.empty_like(y), (members - 1) * np.eye(members)
    shifts = {shift: np.roll(np.arange(states), shift) for shift in (-1, 1, 2)}
    for t, row in enumerate(y):
        if t:
            ensemble = advance(ensemble, lambda x, shift: x.take(shifts[shift], axis=1))
        mean = ensemble.mean(axis=0)
        deviations = ensemble - mean
        values, vectors = np.linalg.eigh(deviations @ deviations.T + prior)
        means[t] = mean + (deviations @ (row - mean) @ vectors / values) @ vectors.T @ deviations
        root = (vectors * np.sqrt((members - 1) / values)) @ vectors.T
        ensemble = means[t] + INFLATION * root @ deviations
    return score(means, truth)
