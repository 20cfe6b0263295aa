"""The model of bench_marginalized in NumPy that is tuned for this model alone.

Particles are on the last axis, one BLAS product makes all predictions, and scalar updates need no
solve.
"""

import numpy as np
from marginalized_numpy import resample


def evidence(y, dynamics, root, design, particles, seed):
    y, dynamics, root, design = map(np.array, (y, dynamics, root, design))
    rng, total = np.random.default_rng(seed), 0.0
    both_sides, noise = np.kron(dynamics, dynamics), (root @ root.T).reshape(16, 1)
    h, mean = rng.normal(0, 0.5, particles), np.zeros((4, particles))
    cov = np.tile(np.eye(4).reshape(16, 1), particles)
    for t, row in enumerate(y):
        if t:
            h = 0.95 * h + 0.2 * rng.standard_normal(particles)
            mean, cov = dynamics @ mean, both_sides @ cov
            cov += noise * np.exp(h)
        log_weights = np.full(particles, -np.log(2 * np.pi))
        for value, slope in zip(row, design, strict=True):
            cross = (slope @ cov.reshape(4, -1)).reshape(4, -1)
            variance, residual = slope @ cross + 0.25, value - slope @ mean
            gain = cross / variance
            log_weights -= 0.5 * (residual**2 / variance + np.log(variance))
            mean += gain * residual
            cov -= (gain[:, None] * cross).reshape(16, -1)
        increment, ancestors = resample(log_weights, rng)
        h, mean, cov = (each.take(ancestors, axis=-1) for each in (h, mean, cov))
        total += increment
    return total
