"""The local level model of the Nile with both scales free, solved on a grid."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import seqmc as sq
from oracles import Moments


def _scales_away_from_zero():
    pm.Gamma("sigma_y", 12, 0.12)
    pm.Gamma("sigma_level", 12, 0.15)


def nile_problem(steps, funnels=True):
    """Return the model, its data, the log evidence and the scales' posterior moments.

    Where either scale can approach zero, the joint density has a funnel in which NUTS sticks.
    """
    data = sq.models.nile().iloc[:steps]
    model = sq.models.local_level(
        initial_mean=1000, initial_sd=300, noise_scale=200, shift_scale=100
    )
    noise, shift = np.meshgrid(*[np.arange(0.5, 600)] * 2)
    log_joint = stats.halfnorm.logpdf(noise, scale=200) + stats.halfnorm.logpdf(shift, scale=100)
    if not funnels:
        model = model.replace(priors=_scales_away_from_zero)
        log_joint = stats.gamma.logpdf(noise, 12, scale=1 / 0.12)
        log_joint += stats.gamma.logpdf(shift, 12, scale=1 / 0.15)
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
