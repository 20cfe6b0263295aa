"""Data for the benchmarks, simulated without any of the contenders.

Each worker writes these five models in its own library's terms:

volatility  x ~ N(mu + rho (x - mu), sigma^2),  y ~ N(0, exp(x))
growth      x ~ N(x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 t), 10),  y ~ N(x^2 / 20, 1)
linear      x ~ N(F x, I) in 10 dimensions with F_ij = 0.4^(1 + |i - j|),  y ~ N(x, 9 I)
counts      x as for volatility,  y ~ Poisson(exp(x))
switching   a Markov chain of calm and wild steps,  x ~ N(0.9 x, 0.3^2 or 1.5^2),  y ~ N(x, 0.3^2)
"""

import numpy as np


def _autoregression(shocks, mu, rho, sigma):
    x = np.empty(len(shocks))
    x[0] = mu + sigma / np.sqrt(1 - rho**2) * shocks[0]
    for t in range(1, len(x)):
        x[t] = mu + rho * (x[t - 1] - mu) + sigma * shocks[t]
    return x


def volatility(steps):
    """Return daily returns, and the parameters that made them, as a worker's arguments."""
    params = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}
    shocks, errors = np.random.default_rng(0).normal(size=(steps, 2)).T
    y = np.exp(_autoregression(shocks, **params) / 2) * errors
    return {"y": y.tolist(), "params": params}


def counts(steps):
    params, rng = {"mu": 1.5, "rho": 0.9, "sigma": 0.25}, np.random.default_rng(0)
    y = rng.poisson(np.exp(_autoregression(rng.normal(size=steps), **params)))
    return {"y": y.tolist(), "params": params}


def growth(steps):
    shocks, errors = np.random.default_rng(0).normal(size=(2, steps))
    x = [np.sqrt(5) * shocks[0]]
    for t in range(1, steps):
        mean = x[-1] / 2 + 25 * x[-1] / (1 + x[-1] ** 2) + 8 * np.cos(1.2 * t)
        x.append(mean + np.sqrt(10) * shocks[t])
    return {"y": (np.square(x) / 20 + errors).tolist(), "params": {}}


def linear(steps):
    x, errors = np.random.default_rng(0).normal(size=(2, steps, 10))
    matrix = 0.4 ** (1 + np.abs(np.subtract.outer(range(10), range(10))))
    for t in range(1, steps):
        x[t] += matrix @ x[t - 1]
    return {"y": (x + 3 * errors).tolist(), "params": {"F": matrix.tolist()}}


def switching(steps):
    rng = np.random.default_rng(0)
    wild, x = rng.random() < 0.2, [rng.normal()]
    for _ in range(1, steps):
        wild = rng.random() < (0.8 if wild else 0.05)
        x.append(rng.normal(0.9 * x[-1], 1.5 if wild else 0.3))
    return {"y": rng.normal(x, 0.3).tolist(), "params": {}}


MODELS = {each.__name__: each for each in (volatility, growth, linear, counts, switching)}
