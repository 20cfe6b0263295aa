"""The models of benchmarks/problems.py, declared as a user would."""

from functools import cache

import numpy as np
import pymc as pm

import seqmc as sq


def growth():
    def transition(x, t):
        pm.Normal("x", x / 2 + 25 * x / (1 + x**2) + 8 * pm.math.cos(1.2 * t), np.sqrt(10))

    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, np.sqrt(5)),
        transition=transition,
        observation=lambda x: pm.Normal("y", x**2 / 20, 1),
    )


def linear():
    return sq.StateSpaceModel(
        priors=lambda: pm.Normal("F", shape=(10, 10)),
        initial=lambda: pm.Normal("x", shape=10),
        transition=lambda x, F: pm.Normal("x", F @ x, 1),
        observation=lambda x: pm.Normal("y", x, 3),
    )


def counts():
    return sq.models.stochastic_volatility().replace(
        observation=lambda x: pm.Poisson("y", pm.math.exp(x))
    )


def switching():
    def initial():
        pm.Bernoulli("wild", 0.2)
        pm.Normal("x", 0, 1)

    def transition(x, wild):
        now = pm.Bernoulli("wild", pm.math.switch(wild, 0.8, 0.05))
        pm.Normal("x", 0.9 * x, pm.math.switch(now, 1.5, 0.3))

    return sq.StateSpaceModel(
        initial=initial, transition=transition, observation=lambda x: pm.Normal("y", x, 0.3)
    )


@cache
def declared(name):
    others = {each.__name__: each for each in (growth, linear, counts, switching)}
    return others.get(name, sq.models.stochastic_volatility)()
