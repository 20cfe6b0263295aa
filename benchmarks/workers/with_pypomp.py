"""pypomp's own models of cholera and measles, on its own copy of the data."""

from functools import cache
from importlib import metadata

import jax
import numpy as np
import pypomp
from pypomp.models.dacca import dhaka
from pypomp.models.measles.uk_measles import UKMeasles


@cache
def model(place, params):
    if place == "Dhaka":
        return dhaka()
    # Variant 001 is the paper's model, with its exponent alpha and death rate mu.
    return UKMeasles.pomp(place, pypomp.PompParameters(dict(params)), model="001", clean=True)


def log_likelihood(place, params, particles, seed):
    pomp = model(place, tuple(params.items()))
    pomp.pfilter(J=particles, key=jax.random.key(seed))
    return float(np.ravel(pomp.theta.logLik)[0])


def version():
    return metadata.version("pypomp")
