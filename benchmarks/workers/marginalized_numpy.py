"""The model of bench_marginalized as a batch of Kalman filters: stacks of matrices in NumPy."""

import numpy as np


def resample(log_weights, rng):
    """Return the log of the mean weight, and systematic ancestors."""
    peak, count = log_weights.max(), len(log_weights)
    edges = np.cumsum(np.exp(log_weights - peak))
    points = (np.arange(count) + rng.random()) * (edges[-1] / count)
    return peak + np.log(edges[-1] / count), np.searchsorted(edges[:-1], points)


def evidence(y, dynamics, root, design, particles, seed):
    y, dynamics, root, design = map(np.array, (y, dynamics, root, design))
    rng, noise, total = np.random.default_rng(seed), root @ root.T, 0.0
    forward, outward = dynamics.T.copy(), design.T.copy()
    h, mean = rng.normal(0, 0.5, particles), np.zeros((particles, 4))
    cov = np.tile(np.eye(4), (particles, 1, 1))
    for t, row in enumerate(y):
        if t:
            h = 0.95 * h + 0.2 * rng.standard_normal(particles)
            mean = mean @ forward
            cov = dynamics @ cov @ forward + np.exp(h)[:, None, None] * noise
        cross, residual = design @ cov, row - mean @ outward
        innovation = cross @ outward + 0.25 * np.eye(2)
        precision = np.linalg.inv(innovation)
        gain = cross.transpose(0, 2, 1) @ precision
        distance = np.einsum("ni,nij,nj->n", residual, precision, residual)
        log_weights = -0.5 * (distance + np.linalg.slogdet(innovation)[1]) - np.log(2 * np.pi)
        mean += np.einsum("nij,nj->ni", gain, residual)
        cov -= gain @ cross
        increment, ancestors = resample(log_weights, rng)
        h, mean, cov, total = h[ancestors], mean[ancestors], cov[ancestors], total + increment
    return total
