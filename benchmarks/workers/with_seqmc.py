"""seqmc, used as the README uses it."""

import warnings

import numpy as np

import seqmc as sq

warnings.simplefilter("ignore", sq.SamplingWarning)


def declared(name):
    import models_seqmc  # Not at the top, since importing PyMC is timed by itself.

    return models_seqmc.declared(name)


def import_pymc():
    import pymc

    return pymc.__version__


def evidence(model, y, params, seed, **options):
    options = {"chains": 1, "cores": 1, "history": "none", "progressbar": False, **options}
    fit = sq.sample(declared(model), np.array(y), params=params, random_seed=seed, **options)
    return float(fit.sample_stats["log_marginal_likelihood"].values[0])


def bootstrap(model, y, params, seed, **options):
    return evidence(model, y, params, seed, method=sq.Bootstrap(ess_threshold=1.0), **options)


def kalman(y, params, smooth, seed):
    history = "full" if smooth else "none"
    return evidence("linear", y, params, seed, method="kalman", history=history, draws=1)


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


def with_free_parameters(y, method, seed, **options):
    options = {"chains": 1, "cores": 1, "history": "none", "progressbar": False, **options}
    return sq.sample(
        declared("volatility"), np.array(y), method=method, random_seed=seed, **options
    )


def compared(y, seed, **options):
    """Make a user's call with free parameters, and return its method and row of the comparison."""
    options = {"cores": 1, "random_seed": seed, "progressbar": False, **options}
    fit = sq.sample(declared("volatility"), np.array(y), **options)
    return {"method": fit.attrs["method"], **sq.compare({"fit": fit}).iloc[0].to_dict()}


def smc2(y, particles, state_particles, moves, seed):
    method = sq.SMC2(state_particles=state_particles, moves=moves, tempering=False)
    fit = with_free_parameters(y, method, seed, particles=particles)
    return fit.sample_stats["log_marginal_likelihood"].item()


def pmmh(y, particles, iterations, seed):
    method = sq.PMMH(tune=iterations // 2, evidence_draws=0)
    fit = with_free_parameters(y, method, seed, particles=particles, draws=iterations // 2)
    return fit.posterior["sigma"].mean().item()


def large_smc2(y, particles, state_particles):
    method = sq.SMC2(state_particles=state_particles)
    fit = with_free_parameters(y, method, 1, particles=particles, history="auto", cores=2)
    return fit.sample_stats["log_marginal_likelihood"].item()
