"""The Lorenz-96 ring, declared and in NumPy, with a Runge-Kutta step of 0.05."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import seqmc as sq


def advance(x, forcing, roll=lambda x, shift: np.roll(x, shift, axis=-1)):
    def rate(x):
        return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + forcing

    k1 = rate(x)
    k2 = rate(x + 0.025 * k1)
    k3 = rate(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + 0.05 * k3))


@cache
def model(size=40):
    """Return the model. With ``noise`` at 0 its transition is deterministic."""

    def priors():
        pm.Normal("forcing", 7, 1)
        pm.HalfNormal("noise", 0.5)

    def transition(x, forcing, noise):
        pm.Normal("x", advance(x, forcing, pt.roll), noise)

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 2.3, 3.6, shape=size),
        transition=transition,
        observation=lambda x: pm.Normal("y", x, 1),
    )


@cache
def series(steps, noise=0.0, seed=0, size=40):
    """Return true states on the attractor, and their observations."""
    rng = np.random.default_rng(seed)
    states = [8 + rng.normal(size=size)]
    for _ in range(200 + steps):
        states.append(advance(states[-1], 8) + noise * rng.normal(size=size))
    truth = np.array(states[-steps:])
    return truth, truth + rng.normal(size=truth.shape)


def fit(y, noise=0.0, method="enkf", **options):
    options = {"particles": 40, "chains": 1, "random_seed": 1, "progressbar": False} | options
    params = options.pop("params", {"forcing": 8, "noise": noise})
    return sq.sample(model(y.shape[1]), y, method=method, params=params, **options)
