"""The local level model of the Nile with both scales free, solved on a grid."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import seqmc as sq
from oracles import Moments


def nile_problem(steps):
    """Return the model, its data, the log evidence and the scales' posterior moments."""
    data = sq.models.nile().iloc[:steps]
    model = sq.models.local_level(
        initial_mean=1000, initial_sd=300, noise_scale=200, shift_scale=100
    )
    noise, shift = np.meshgrid(*[np.arange(0.5, 600)] * 2)
    log_joint = stats.halfnorm.logpdf(noise, scale=200) + stats.halfnorm.logpdf(shift, scale=100)
    mean, variance = 1000.0, 300.0**2
    for y in data["y"]:
        total = variance + noise**2
        log_joint -= 0.5 * (np.log(2 * np.pi * total) + (y - mean) ** 2 / total)
        mean = mean + variance / total * (y - mean)
        variance = variance * noise**2 / total + shift**2
    log_evidence = logsumexp(log_joint)
    weights, moments = np.exp(log_joint - log_evidence), {}
    for name, grid in {"sigma_y": noise, "sigma_level": shift}.items():
        centre = (weights * grid).sum()
        moments[name] = Moments(centre, np.sqrt((weights * (grid - centre) ** 2).sum()))
    return model, data, log_evidence, moments
