"""seqmc, used as the README uses it."""

from functools import cache

import numpy as np

import seqmc as sq


@cache
def volatility_model():
    return sq.models.stochastic_volatility()


def import_pymc():
    import pymc

    return pymc.__version__


def volatility(y, params, particles, seed):
    fit = sq.sample(
        volatility_model(),
        {"y": np.array(y)},
        method=sq.Bootstrap(resampling="systematic", ess_threshold=1.0),
        params=params,
        particles=particles,
        chains=1,
        cores=1,
        history="none",
        random_seed=seed,
        progressbar=False,
    )
    return fit.sample_stats["log_marginal_likelihood"].item()


def local_level(y, seed):
    fit = sq.sample(
        sq.models.local_level("student"),
        {"y": np.array(y)},
        method="bootstrap",
        params={"sigma_y": 1.0, "sigma_level": 0.1},
        chains=1,
        history="none",
        random_seed=seed,
        progressbar=False,
    )
    return fit.sample_stats["log_marginal_likelihood"].item()
