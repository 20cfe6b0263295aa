"""Small panels with exact answers, for the tests of several folders."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import seqmc as sq

QUIET = {"progressbar": False, "cores": 1}
#: The units, in no order of their names, with their first times and their lengths.
SPANS = {"west": (0, 14), "east": (3, 12), "north": (20, 13)}
LEVELS = {"east": 0.5, "north": 2.0, "west": 1.0}
FIXED = {"centre": 1.0, "level": LEVELS}


def priors():
    pm.Normal("level", pm.Normal("centre", 0, 2), 0.7, dims="site")


gaussian = sq.StateSpaceModel(
    priors=priors,
    initial=lambda: pm.Normal("x", 0, 0.5),
    transition=lambda x: pm.Normal("x", 0.8 * x, 0.3),
    observation=lambda x, level: pm.Normal("y", level + x, 0.4),
)
counts = gaussian.replace(observation=lambda x, level: pm.Poisson("y", pm.math.exp(level + x)))


def table():
    """Return ragged counts, with one missing, whose rows are in order of time."""
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame(
            {"site": k, "time": first + np.arange(n), "y": rng.poisson(np.exp(LEVELS[k]), n)}
        )
        for k, (first, n) in SPANS.items()
    ]
    joined = pd.concat(parts).astype({"y": float}).sort_values("time", kind="stable")
    joined.iloc[5, 2] = np.nan
    return joined.reset_index(drop=True)


def covariance(steps):
    """Return that of one unit's states."""
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    return 0.25 * 0.8**lags


def gaussian_evidence(y, mean):
    seen = ~np.isnan(y)
    cov = (covariance(len(y)) + 0.16 * np.eye(len(y)))[np.ix_(seen, seen)]
    return stats.multivariate_normal(np.broadcast_to(mean, y.shape)[seen], cov).logpdf(y[seen])


def count_evidence(y, level):
    """Filter on a grid."""
    x = np.linspace(-4, 4, 401)
    step = x[1] - x[0]
    moves = stats.norm.pdf(x[:, None], 0.8 * x, 0.3) * step
    mass, total = stats.norm.pdf(x, 0, 0.5) * step, 0.0
    for count in y:
        mass = mass * (1 if np.isnan(count) else stats.poisson.pmf(count, np.exp(level + x)))
        total += np.log(mass.sum())
        mass = moves @ (mass / mass.sum())
    return total


def by_site(data, evidence, levels=LEVELS):
    """Return each unit's exact log evidence."""
    return {k: evidence(own["y"].to_numpy(), levels[k]) for k, own in data.groupby("site")}


def total(fit):
    """Return the log evidence and its error."""
    return tuple(sq.compare({"model": fit}).iloc[0][["log_evidence", "mcse"]])
