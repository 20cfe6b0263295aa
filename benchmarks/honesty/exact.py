"""Exact log evidences, in NumPy alone: nothing here is shared with seqmc."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp


@dataclass(frozen=True)
class Grid:
    """The nodes of a midpoint rule, and the distance between them."""

    nodes: np.ndarray
    spacing: float


@dataclass(frozen=True)
class Mesh:
    """Makes grids that are `scale` times finer, and as many times wider, than was asked.

    An answer that does not change with the scale has converged in both respects.
    """

    scale: float = 1.0

    def interval(self, low, high, count):
        """Cover a variable that cannot leave these bounds."""
        count = round(count * self.scale)
        spacing = (high - low) / count
        return Grid(low + spacing * (np.arange(count) + 0.5), spacing)

    def line(self, low, high, count):
        """Cover the part of the real line that matters."""
        margin = (self.scale - 1) * (high - low) / 2
        return self.interval(low - margin, high + margin, count * self.scale)


def normal(value, mean, sd):
    """Return a normal density. SciPy's is several times slower on large grids."""
    return np.exp(-0.5 * ((value - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def forward(initial, transition, likelihoods):
    """Filter a finite chain.

    `transition` is (from, to), or a function of the step being made that returns such a matrix.
    `likelihoods` is (time, state), with NaN where nothing was observed.
    """
    probability, total = np.asarray(initial), 0.0
    for t, likelihood in enumerate(likelihoods):
        if t:
            probability = probability @ (transition(t) if callable(transition) else transition)
        if not np.isnan(likelihood).all():
            probability = probability * likelihood
        total += np.log(probability.sum())
        probability = probability / probability.sum()
    return total


def autoregression(grid, likelihoods, start, step, rho=1.0, mean=0.0):
    """Filter x[0] ~ N(*start), x[t] ~ N(mean + rho (x[t-1] - mean), step) on a grid."""
    x = grid.nodes
    transition = normal(x, mean + rho * (x[:, None] - mean), step) * grid.spacing
    return forward(normal(x, *start) * grid.spacing, transition, likelihoods)


def kalman(y, step, noise, offset=lambda t: 0.0):
    """Filter x[0] ~ N(0, 1), x[t] ~ N(x[t-1], step), y[t] ~ N(x[t] + offset(t), noise).

    The scales and the offset broadcast, so one call serves a whole grid of parameters.
    """
    mean, variance, total = 0.0, 1.0, 0.0
    for t, value in enumerate(y):
        if t:
            variance = variance + step**2
        residual, spread = value - offset(t) - mean, variance + noise**2
        total = total - 0.5 * (np.log(2 * np.pi * spread) + residual**2 / spread)
        mean, variance = mean + variance / spread * residual, variance * noise**2 / spread
    return total


def integrate(log_joint, *grids):
    """Integrate the parameters out of the log of prior times likelihood."""
    return logsumexp(log_joint) + sum(np.log(grid.spacing) for grid in grids)
