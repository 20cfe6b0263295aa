"""What a problem is, and what the two lists of them share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm

import seqmc as sq
from benchmarks.honesty.exact import Mesh

#: Nats within which an exact answer is known, and within which any answer counts as right.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Problem:
    model: sq.StateSpaceModel
    y: np.ndarray
    solve: Callable[[Mesh], float]
    #: Any sound sampler gets an easy problem right, so a warning on one is a false alarm.
    easy: bool = False

    def log_evidence(self):
        """Return the exact answer, having checked that finer and wider grids do not change it."""
        coarse, fine = (float(self.solve(Mesh(scale))) for scale in (1.0, 1.25))
        if not abs(coarse - fine) < TOLERANCE / 10:
            raise ArithmeticError(f"The exact answer has not converged: {coarse}, then {fine}.")
        return fine


def autoregressive_model(observation, start, step, rho=1.0, mean=0.0):
    """Declare the state that `exact.autoregression` filters."""
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", *start),
        transition=lambda x: pm.Normal("x", mean + rho * (x - mean), step),
        observation=observation,
    )


def simulate_state(rng, steps, start, step, rho=1.0, mean=0.0):
    x = [rng.normal(*start)]
    for _ in range(1, steps):
        x.append(rng.normal(mean + rho * (x[-1] - mean), step))
    return np.array(x)


def observe_counts(x):
    pm.Poisson("y", pm.math.exp(x))
