"""The model of lorenz_numpy, declared for seqmc."""

from functools import cache

import pymc as pm
import pytensor.tensor as pt
from lorenz_numpy import advance, problem, score

import seqmc as sq


@cache
def model(states, steps):
    guess = problem(states, steps)[2]
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", guess, 1),
        transition=lambda x: pm.Deterministic("x", advance(x, pt.roll)),
        observation=lambda x: pm.Normal("y", x, 1),
    )


def rmse(states, steps, members, seed, history="none", localization=None):
    truth, y, _ = problem(states, steps)
    fit = sq.sample(
        model(states, steps),
        y,
        method=sq.EnKF(localization=localization),
        particles=members,
        chains=1,
        cores=1,
        history=history,
        random_seed=seed,
        progressbar=False,
    )
    return score(fit.filtering["x_mean"].values[0], truth)


def idle():
    """Do nothing, so that the memory after the imports is known."""
