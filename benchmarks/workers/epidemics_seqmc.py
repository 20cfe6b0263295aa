"""Measles in English towns and cholera in Dhaka, as their papers write them. Times are in years.

The models are those of He, Ionides and King (2010) and King, Ionides, Pascual and Bouma (2008). The
data are not part of the repository. The tests use this module too.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import seqmc as sq
from seqmc.models import exits, gamma_noise, rounded_normal

ROOT = Path(__file__).resolve().parents[2]
FOLDER = Path(os.environ.get("SEQMC_TEST_DATA", ROOT.parent / "shared" / "data")) / "epidemics"
DAY = 1 / 365.25
SCHOOL_TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]


def measles_priors():
    """The papers have no priors. These cover the towns' estimates."""
    medians = {"R0": 33, "sigma": 50, "gamma": 100, "iota": 0.15, "sigmaSE": 0.06, "psi": 0.3}
    spreads = {"R0": 0.4, "sigma": 0.4, "gamma": 0.8, "iota": 1.5, "sigmaSE": 0.4, "psi": 1.0}
    medians |= {"mu": 0.02, "alpha": 1, "S_0": 0.035, "E_0": 3e-5, "I_0": 3e-5, "R_0": 0.96}
    spreads |= {"mu": 0.1, "alpha": 0.05, "S_0": 0.4, "E_0": 1.0, "I_0": 1.5, "R_0": 0.02}
    for name, median in medians.items():
        pm.LogNormal(name, np.log(median), spreads[name])
    for name in ("rho", "amplitude", "cohort"):
        pm.Beta(name, 2, 2)


def measles_initial(S_0, E_0, I_0, R_0, population):
    for name, share in {"S": S_0, "E": E_0, "I": I_0, "C": 0}.items():
        pm.Deterministic(name, pm.math.round(population * share / (S_0 + E_0 + I_0 + R_0)))


def measles_transition(
    S, E, I, C, R0, sigma, gamma, mu, alpha, iota, sigmaSE, amplitude, cohort,
    population, births, time, dt,
):  # fmt: skip
    year = time - pm.math.floor(time)
    in_term = pm.math.sum([(year >= a * DAY) & (year <= b * DAY) for a, b in SCHOOL_TERMS])
    season = pm.math.switch(in_term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)
    beta = R0 * season * (1 - pm.math.exp(-(gamma + mu) * dt)) / dt
    force = beta * (I + iota) ** alpha / population * gamma_noise("noise", sigmaSE, dt)
    school_starts = abs(year - 251 / 365) < dt / 2
    born = pm.Poisson("born", births * ((1 - cohort) * dt + cohort * school_starts))
    infected, died_S = exits(S, dt, infected=force, died_S=mu)
    onsets, died_E = exits(E, dt, onsets=sigma, died_E=mu)
    recovered, died_I = exits(I, dt, recovered=gamma, died_I=mu)
    pm.Deterministic("S", S + born - infected - died_S)
    pm.Deterministic("E", E + infected - onsets - died_E)
    pm.Deterministic("I", I + onsets - recovered - died_I)
    pm.Deterministic("C", C + recovered)


def measles_observation(C, rho, psi):
    m = rho * C
    rounded_normal("cases", m, pm.math.sqrt(m * (1 - rho + psi**2 * m)), floor=1e-18)


CHOLERA = {
    "gamma": 20.8,
    "waning": 57.3,
    "mortality": 0.06,
    "sigma": 3.13,
    "tau": 0.23,
    "beta_trend": -0.00498,
    "log_beta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
CHOLERA_SHARES = {"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7, "M": 0}
DEATH_RATE = 0.02


def cholera_priors():
    for name in ("gamma", "waning", "mortality", "sigma", "tau"):
        pm.LogNormal(name, np.log(CHOLERA[name]), 0.5)
    pm.Normal("beta_trend", 0, 0.01)
    pm.Normal("log_beta", 3, 3, shape=6)
    pm.Normal("log_omega", -4, 2, shape=6)


def cholera_initial(population):
    for name, share in CHOLERA_SHARES.items():
        pm.Deterministic(name, population * share / sum(CHOLERA_SHARES.values()))


def cholera_transition(
    S, I, R1, R2, R3, M, gamma, waning, mortality, sigma, beta_trend, log_beta, log_omega,
    population, growth, trend, seasons, dt,
):  # fmt: skip
    beta = pm.math.exp(beta_trend * trend + seasons @ log_beta)
    noise = pm.Normal("noise", 0, sigma / pm.math.sqrt(dt))
    new = (pm.math.exp(seasons @ log_omega) + (beta + noise) * I / population) * S
    slopes = {
        "S": (S, growth + DEATH_RATE * (population - S) - new + waning * R3),
        "I": (I, new - (mortality + DEATH_RATE + gamma) * I),
        "R1": (R1, gamma * I - (waning + DEATH_RATE) * R1),
        "R2": (R2, waning * R1 - (waning + DEATH_RATE) * R2),
        "R3": (R3, waning * R2 - (waning + DEATH_RATE) * R3),
        "M": (M, mortality * I),
    }
    for name, (now, slope) in slopes.items():
        pm.Deterministic(name, pm.math.maximum(now + slope * dt, 0))


@cache
def model(disease, refinement=1):
    if disease == "cholera":
        return sq.StateSpaceModel(
            priors=cholera_priors,
            initial=cholera_initial,
            transition=cholera_transition,
            observation=lambda M, tau: pm.Normal("deaths", M, tau * M),
            max_step=1 / 240 / refinement,
            accumulate=["M"],
        )
    return sq.StateSpaceModel(
        priors=measles_priors,
        initial=measles_initial,
        transition=measles_transition,
        observation=measles_observation,
        max_step=DAY / refinement,
        accumulate=["C"],
    )


@cache
def table(name, *index):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col=list(index))


@cache
def problem(place):
    """Return the arguments of `sq.sample` for Dhaka or a town, at the published estimates."""
    if place == "Dhaka":
        known = table("cholera-covariates", "time")
        inputs = {name: known[name] for name in ("population", "growth", "trend")}
        inputs["seasons"] = known.filter(like="season")
        data, params, start = table("cholera-deaths", "time"), CHOLERA, 1891.0
    else:
        inputs = table("measles-covariates", "town", "time").loc[place]
        data = table("measles-cases", "town", "time").loc[place][["cases"]]
        params = table("measles-estimates", "town").loc[place].drop(["loglik", "loglik.sd"])
        start = data.index[0] - 7 * DAY
    inputs = {name: sq.Interpolated(series) for name, series in inputs.items()}
    return {"data": data, "params": dict(params), "inputs": inputs, "start": start}


def listed(town):
    """Return a town's published log-likelihood and its standard error."""
    return table("measles-estimates", "town").loc[town, ["loglik", "loglik.sd"]].tolist()


def log_likelihoods(place, particles, seed, chains=1, refinement=1, params=None):
    given = problem(place)
    fit = sq.sample(
        model("cholera" if place == "Dhaka" else "measles", refinement),
        **given | {"params": params or given["params"]},
        method="bootstrap",
        particles=particles,
        chains=chains,
        cores=1,
        history="none",
        random_seed=seed,
        progressbar=False,
    )
    return fit.sample_stats["log_marginal_likelihood"].values.ravel().tolist()


def log_likelihood(**arguments):
    return log_likelihoods(**arguments)[0]


def maximize_cholera(starts, seed, **sizes):
    given = {name: value for name, value in problem("Dhaka").items() if name != "params"}
    best = sq.maximize(
        model("cholera"),
        **given,
        starts=starts,
        cores=1,
        random_seed=seed,
        progressbar=False,
        **sizes,
    )
    return {name: np.asarray(value).tolist() for name, value in best.params.items()}
