"""System (3.11): its paths under three readings of the bounds, and the exact filter of each.

::

    x[k + 1] = x[k] / 2 + 25 x[k] / (1 + x[k]^2) + 8 cos(1.2 k) + w,   -5 <= x <= 5
    y[k]     = x[k]^3 / 25 + x[k] + v

Left alone, the state is outside its bounds most of the time, and the thesis does not say what keeps
it in. Under each reading the path is a Markov chain, which is held here on a fine grid:

    clipped       a step that leaves the bounds ends on them, as PDT's particles do
    redrawn       w is drawn again until the step stays inside
    conditioned   a path that ever leaves is thrown away, as rejection's particles are
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from seqmc.evaluation._base.evidence import Array
from seqmc.models._model import StateSpaceModel

BOUND, STEPS, INITIAL_VARIANCE = 5.0, 50, 2.0
READINGS = ("clipped", "redrawn", "conditioned")
GRID = np.linspace(-BOUND, BOUND, 201)


def _drift(x: Any, forcing: Any) -> Any:
    return x / 2 + 25 * x / (1 + x**2) + 8 * forcing


def _sensor(x: Any) -> Any:
    return x**3 / 25 + x


def declare() -> StateSpaceModel:
    """Return the system without its bounds, as the filters see it."""

    def priors() -> None:
        pm.HalfNormal("sigma_x", 10)
        pm.HalfNormal("sigma_y", 10)

    return StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, INITIAL_VARIANCE**0.5),
        transition=lambda x, t, sigma_x: pm.Normal(
            "x", _drift(x, pm.math.cos(1.2 * (t - 1))), sigma_x
        ),
        observation=lambda x, sigma_y: pm.Normal("y", _sensor(x), sigma_y),
    )


def kernels(reading: str, variance: float, steps: int = STEPS) -> Array:
    """Return the transition matrices (step, from, to). All rows of the first are the same."""
    means = _drift(GRID, np.cos(1.2 * np.arange(-1, steps - 1))[:, None])[..., None]
    sds = np.full((steps, 1, 1), variance**0.5)
    means[0], sds[0] = 0, INITIAL_VARIANCE**0.5
    if reading == "clipped":
        below = special.ndtr(((GRID[1:] + GRID[:-1]) / 2 - means) / sds)
        return np.diff(below, prepend=0, append=1)
    logs = -0.5 * ((GRID - means) / sds) ** 2
    logs[..., [0, -1]] -= np.log(2)  # The cells at the ends are half as wide.
    if reading == "conditioned":
        # Weigh each state by the chance that the rest of a path from it stays inside.
        for step in range(steps - 2, -1, -1):
            logs[step] += special.logsumexp(logs[step + 1], axis=1)
    return np.asarray(special.softmax(logs, axis=2))


def simulate(
    chain: Array, variance: float, runs: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the states and their observations, each of shape (run, step)."""
    cells, states = np.zeros(runs, dtype=int), []
    for kernel in chain:
        cells = (kernel[cells].cumsum(axis=1)[:, :-1] < rng.random((runs, 1))).sum(axis=1)
        states.append(GRID[cells])
    x = np.transpose(states)
    return x, _sensor(x) + variance**0.5 * rng.standard_normal(x.shape)


def exact_means(chain: Array, variance: float, y: Array) -> Array:
    """Return the filtered means (run, step) under the chain. No filter has a lower expected MSE."""
    belief, means = np.full((len(y), len(GRID)), 1 / len(GRID)), []
    for kernel, seen in zip(chain, y.T, strict=True):
        belief = belief @ kernel * np.exp(-0.5 * (seen[:, None] - _sensor(GRID)) ** 2 / variance)
        belief /= belief.sum(axis=1, keepdims=True)
        means.append(belief @ GRID)
    return np.transpose(means)
