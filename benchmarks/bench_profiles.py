"""How often 95% profile intervals hold the truth, over 100 simulated series.

Each series is an AR(1) seen through noise, with all three parameters free. The quantity is the
state's stationary sd, a Deterministic of two of them. Its exact intervals come from the Kalman
filter. A right method covers 91 to 98 times in about 93% of such experiments.

The particle intervals are for the same series and quantity, by the bootstrap filter, with the
noise's sd fixed to save time. They are compared with the exact intervals of that case.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np

from benchmarks import harness

TRUTH, STEPS, SERIES = {"rho": 0.7, "sigma": 0.8, "tau": 0.7}, 80, 100
SD = TRUTH["sigma"] / np.sqrt(1 - TRUTH["rho"] ** 2)
CASES = {
    "exact, 3 free": {},
    "exact, 2 free": {"params": {"tau": TRUTH["tau"]}},
    "particles, 2 free": {"params": {"tau": TRUTH["tau"]}, "inner": "bootstrap", "starts": 1},
}


@cache
def declare():
    import pymc as pm

    import seqmc as sq

    def priors():
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 1)
        pm.HalfNormal("tau", 1)
        pm.Deterministic("sd", sigma / pm.math.sqrt(1 - rho**2))

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda sd: pm.Normal("x", 0, sd),
        transition=lambda x, rho, sigma: pm.Normal("x", rho * x, sigma),
        observation=lambda x, tau: pm.Normal("y", x, tau),
    )


def simulate(seed):
    rng = np.random.default_rng(seed)
    x = np.empty(STEPS)
    x[0] = rng.normal(0, SD)
    for t in range(1, STEPS):
        x[t] = rng.normal(TRUTH["rho"] * x[t - 1], TRUTH["sigma"])
    return {"y": rng.normal(x, TRUTH["tau"])}


def intervals(seed):
    """Return (case, 4): the ends, the cut-off and the processor's seconds."""
    import seqmc as sq

    rows, common = [], {"cores": 1, "random_seed": seed, "progressbar": False}
    for options in CASES.values():
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sq.SamplingWarning)
            found = sq.profile(declare(), simulate(seed), "sd", **options, **common)
        rows.append([*found.interval, found.cutoff, time.process_time() - began])
    return rows


def run(quick):
    count = 2 if quick else SERIES
    with ProcessPoolExecutor(1 if quick else None, get_context("spawn")) as pool:
        low, high, cutoff, seconds = np.array(list(pool.map(intervals, range(count)))).T
    harness.print_table(
        f"95% profile intervals over {count} series",
        [
            "likelihood",
            "covered",
            "too low",
            "too high",
            "median length",
            "cut-off",
            "seconds",
        ],
        [
            [
                name,
                np.count_nonzero((low[k] <= SD) & (high[k] >= SD)),
                np.count_nonzero(high[k] < SD),
                np.count_nonzero(low[k] > SD),
                *(f"{np.median(each[k]):.3g}" for each in (high - low, cutoff, seconds)),
            ]
            for k, name in enumerate(CASES)
        ],
    )
    length = high[1] - low[1]
    shares = {
        "length": (high[2] - low[2]) / length,
        "shift of the lower end": (low[2] - low[1]) / length,
        "shift of the upper end": (high[2] - high[1]) / length,
    }
    harness.print_table(
        "Particle intervals, in lengths of the exact interval of the same series",
        ["", "least", "5%", "median", "95%", "most"],
        [
            [name, *(f"{each:.3f}" for each in np.percentile(share, [0, 5, 50, 95, 100]))]
            for name, share in shares.items()
        ],
    )
