"""The model of bench_marginalized, declared for seqmc."""

import json
from functools import cache

import numpy as np
import pymc as pm

import seqmc as sq


@cache
def model(matrices):
    dynamics, root, design = map(np.array, json.loads(matrices))

    def initial():
        pm.Normal("h", 0, 0.5)
        pm.Normal("x", np.zeros(4), 1)

    def transition(h, x):
        h = pm.Normal("h", 0.95 * h, 0.2)
        pm.MvNormal("x", pm.math.dot(dynamics, x), chol=pm.math.exp(h / 2) * root)

    def observation(x):
        pm.Normal("y", pm.math.dot(design, x), 0.5)

    return sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)


def evidence(y, dynamics, root, design, particles, seed):
    fit = sq.sample(
        model(json.dumps([dynamics, root, design])),
        {"y": np.array(y)},
        method=sq.Marginalized(ess_threshold=1.0),
        particles=particles,
        chains=1,
        cores=1,
        history="none",
        random_seed=seed,
        progressbar=False,
    )
    return fit.sample_stats["log_marginal_likelihood"].item()
