"""Errors of the regularized filter's options on the Nile series, with both scales free.

The reference is quadrature over the Kalman likelihood. Run: python benchmarks/regularized.py
"""

import warnings

import numpy as np
import pymc as pm
from scipy import special, stats

import seqmc as sq

NILE = np.asarray(sq.models.nile(), dtype=float).ravel()
MODEL = sq.StateSpaceModel(
    priors=lambda: (pm.LogNormal("noise", 4.5, 1), pm.LogNormal("step", 4, 1)),
    initial=lambda: pm.Normal("x", 1000, 300),
    transition=lambda x, step: pm.Normal("x", x, step),
    observation=lambda x, noise: pm.Normal("y", x, noise),
)
METHODS = {"bootstrap": sq.Bootstrap()} | {
    f"{kernel}, shrink={shrink}": sq.Regularized(kernel=kernel, shrink=shrink)
    for kernel in ("epanechnikov", "gaussian")
    for shrink in (True, False)
}


def reference() -> tuple[float, float, float]:
    """Return the log evidence, and the posterior mean and sd of log(step)."""
    grid, width = np.linspace(-2, 9, 551, retstep=True)
    noise, step = np.meshgrid(grid, grid)
    score = stats.norm.logpdf(noise, 4.5) + stats.norm.logpdf(step, 4) + 2 * np.log(width)
    mean, variance = 1000.0, 300.0**2
    for y in NILE:
        total = variance + np.exp(2 * noise)
        score += stats.norm.logpdf(y, mean, np.sqrt(total))
        mean = mean + variance / total * (y - mean)
        variance = variance * (1 - variance / total) + np.exp(2 * step)
    weights = special.softmax(score)
    centre = (weights * step).sum()
    return special.logsumexp(score), centre, np.sqrt((weights * (step - centre) ** 2).sum())


def run(quick):
    """Print a row of root mean square errors for each method."""
    warnings.simplefilter("ignore", sq.SamplingWarning)
    evidence, mean, sd = reference()
    for name, method in METHODS.items():
        fit = sq.sample(
            MODEL,
            NILE,
            method=method,
            chains=4 if quick else 200,
            history="none",
            random_seed=1,
            progressbar=False,
        )
        draws = np.log(fit.posterior["step"].values)
        errors = (
            fit.sample_stats["log_marginal_likelihood"].values - evidence,
            (draws.mean(axis=1) - mean) / sd,
            draws.std(axis=1) / sd - 1,
        )
        print(f"| {name} |", " | ".join(f"{np.sqrt(np.mean(e**2)):.2f}" for e in errors), "|")
