"""Data for the benchmarks, simulated without any of the contenders."""

import numpy as np


def volatility(steps):
    """Return daily returns, and the parameters that made them, as a worker's arguments."""
    mu, rho, sigma = -1.02, 0.9702, 0.178
    shocks, errors = np.random.default_rng(0).normal(size=(steps, 2)).T
    x = np.empty(steps)
    x[0] = mu + sigma / np.sqrt(1 - rho**2) * shocks[0]
    for t in range(1, steps):
        x[t] = mu + rho * (x[t - 1] - mu) + sigma * shocks[t]
    y = np.exp(x / 2) * errors
    return {"y": y.tolist(), "params": {"mu": mu, "rho": rho, "sigma": sigma}}
