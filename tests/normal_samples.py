"""Independent normal observations as a state-space model, whose maximum is known in closed form."""

import numpy as np
import pymc as pm
from scipy import stats

import seqmc as sq

Y = np.array([1.9, 0.4, 3.1, 2.2, np.nan, 1.1, 4.0, 2.6, 0.9, 2.8, 1.5, 3.3])


def priors():
    pm.Normal("mu", 0, 3)
    pm.Deterministic("variance", 2 * pm.HalfNormal("sigma", 2) ** 2)


#: Half of the variance is the state's, and half the noise's.
MODEL = sq.StateSpaceModel(
    priors=priors,
    initial=lambda sigma: pm.Normal("x", 0, sigma),
    transition=lambda sigma: pm.Normal("x", 0, sigma),
    observation=lambda x, mu, sigma: pm.Normal("y", mu + x, sigma),
)


def height(y, mean=None):
    """Return the highest log-likelihood, at a fixed mean or at the best."""
    y = y[~np.isnan(y)]
    mean = y.mean() if mean is None else mean
    return stats.norm(mean, np.sqrt(np.mean((y - mean) ** 2))).logpdf(y).sum()
