"""pypomp's own models of cholera and measles, on its own copy of the data."""

import time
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


#: pypomp's names of the free parameters of cholera. It splits the waning among three stages.
SCALARS = {"gamma": "gamma", "waning": "epsilon", "mortality": "m", "sigma": "sigma", "tau": "tau"}
SCALARS |= {"beta_trend": "beta_trend"}
VECTORS = {"log_beta": "bs", "log_omega": "omegas"}
#: The settings of the comparison that its authors publish (github.com/pypomp/quant, tests/dacca).
WALK, COOLING, RATE, WARM_UP = 0.02, 0.8, 0.1, 10
SLOWER = {"gamma", "beta_trend", "sigma", "tau"}


def to_theirs(params):
    theta = {theirs: params[ours] for ours, theirs in SCALARS.items()}
    for ours, stem in VECTORS.items():
        theta |= {f"{stem}{k}": value for k, value in enumerate(params[ours], 1)}
    return theta | {"epsilon": theta["epsilon"] / 3}


def to_ours(theta):
    params = {ours: float(theta[theirs]) for ours, theirs in SCALARS.items()}
    params |= {k: [float(theta[f"{stem}{i}"]) for i in range(1, 7)] for k, stem in VECTORS.items()}
    return params | {"waning": 3 * params["waning"]}


@cache
def cholera():
    pomp = dhaka(dt=None, nstep=20)
    return pomp, pomp.theta.params(as_list=True)[0]


def searched(method, starts, seed, **options):
    """Run a search. Return its estimates, and its seconds without those of compiling."""
    pomp, published = cholera()
    theta = pypomp.PompParameters([published | to_theirs(each) for each in starts])
    compiling = []

    def note(event, seconds, **_):
        compiling.append(seconds if event.endswith("backend_compile_duration") else 0)

    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    getattr(pomp, method)(theta=theta, key=jax.random.key(seed), **options)
    estimates = [to_ours(each) for each in pomp.theta.params(as_list=True)]
    return {"estimates": estimates, "seconds": time.perf_counter() - began - sum(compiling)}


def mif_cholera(starts, particles, iterations, done):
    """Go on with iterated filtering, as cool as it is after ``done`` iterations."""
    free, walk = to_theirs(starts[0]), WALK * COOLING ** (done / 50)
    sigmas = pypomp.RWSigma({name: walk * (name in free) for name in cholera()[1]})
    options = {"J": particles, "M": iterations, "rw_sd": sigmas.geometric_cooling(a=COOLING)}
    return searched("mif", starts, done, **options)


def train_cholera(starts, particles, iterations, done):
    ramp = np.interp(np.arange(iterations), [0, WARM_UP - 1], [RATE / 10, RATE])
    rates = dict.fromkeys(cholera()[1], 0.0)
    rates |= {name: ramp / (2 if name in SLOWER else 1) for name in to_theirs(starts[0])}
    eta = pypomp.LearningRate(rates).cosine_decay(final_factor=0.05, M=iterations)
    options = {"J": particles, "M": iterations, "eta": eta, "optimizer": pypomp.Adam()}
    return searched("train", starts, 1000 + done, n_monitors=0, **options)


def version():
    return metadata.version("pypomp")
