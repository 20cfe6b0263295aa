"""A seasonal model of monthly CO2 and dense linear models, in seqmc and in statsmodels."""

from functools import cache

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import seqmc as sq
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.likelihood import Likelihood

CO2 = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
#: About the estimates, in statsmodels' order.
BEST = {"sigma_y": 0.15, "sigma_level": 0.2, "sigma_slope": 0.002, "sigma_season": 0.003}
QUIET = {"cores": 1, "progressbar": False}


@cache
def seasonal(diffuse):
    options = {"trend": True, "seasons": 12, "initial_mean": 315, "scale": 0.5}
    ours = sq.models.structural(**options, diffuse=diffuse)
    theirs = sm.tsa.UnobservedComponents(CO2, "lltrend", seasonal=12, use_exact_diffuse=True)
    if not diffuse:
        theirs.ssm.initialize_known(315 * np.eye(13)[0], np.diag([25, 0.25] + [25] * 11))
    return ours, Likelihood(make_problem(ours, CO2, None, None), "auto", cores=1), theirs


def likelihoods(library, count, diffuse, seed):
    rows = list(BEST.values()) * np.random.default_rng(seed).uniform(0.5, 1.5, (count, 4))
    _, likelihood, theirs = seasonal(diffuse)
    if library == "statsmodels":
        return float(sum(map(theirs.loglike, rows**2)))
    values, keys = dict(zip(BEST, rows.T, strict=True)), np.zeros(count, np.uint64)
    return float(likelihood(likelihood.batch(count, 1), values, keys).sum())


def fit(library, seed):
    if library == "statsmodels":
        return float(sm.tsa.UnobservedComponents(CO2, "lltrend", seasonal=12).fit(disp=False).llf)
    result = sq.sample(seasonal(False)[0], CO2, precision=0.1, random_seed=seed, **QUIET)
    return float(sq.compare({"": result})["log_evidence"].iloc[0])


@cache
def large(states, series):
    rng = np.random.default_rng(states)
    a = 0.5 * np.eye(states) + 0.4 * rng.normal(size=(states, states)) / states**0.5
    c, y = rng.normal(size=(series, states)) / states**0.5, rng.normal(size=(50, series))
    q, r = np.eye(states), np.eye(series)
    theirs = KalmanFilter(series, states, design=c, transition=a, selection=q, state_cov=q)
    theirs["obs_cov"] = r
    theirs.bind(y)
    theirs.initialize_known(np.zeros(states), q)
    ours = sq.models.linear_gaussian(a, c, transition_cov=1, observation_cov=1, initial_cov=1)
    return ours, theirs, y


def dense(library, states, series, seed, steps=None):
    ours, theirs, y = large(states, series)
    if library == "statsmodels":
        return float(theirs.loglike())
    options = {"chains": 1, "draws": 1, "history": "none", "random_seed": seed}
    result = sq.sample(ours, y[:steps], **options, **QUIET)
    return result.sample_stats["log_marginal_likelihood"].item()


def first_fit(states):
    return dense("seqmc", states, states - 1, 0, steps=2)
