"""Every sampler's cost, and what it buys: the variance of the log evidence times the time.

One core, no history, default options. The product does not depend on the number of particles once
that is large enough, so the smaller it is, the sooner a method reaches a given precision.
"""

import time
import warnings

import numpy as np

import seqmc as sq
from benchmarks import harness, problems
from benchmarks.workers import models_seqmc

PARTICLES = 1000
METHODS = ["bootstrap", "importance", "guided", "auxiliary", "marginalized", "resample_move"]
METHODS += ["regularized", "sqmc"]


def measure(model, y, params, method, chains):
    options = {"params": params, "cores": 1, "history": "none", "progressbar": False, "draws": 1}
    sq.sample(model, y[:3], method=method, **options)
    began = time.perf_counter()
    fit = sq.sample(model, y, method=method, chains=chains, random_seed=1, **options)
    seconds = (time.perf_counter() - began) / chains
    values = fit.sample_stats["log_marginal_likelihood"].values
    return seconds, values.mean(), values.var(ddof=1)


def rows(model, y, params, chains):
    wide = {"x": (-20, 20)}
    constrained = [sq.Constrained(bounds=wide, strategy=each) for each in ("reject", "pdt", "mdt")]
    reference = None
    for method in [*METHODS, *constrained]:
        try:
            seconds, mean, variance = measure(model, y, params, method, chains)
        except sq.ModelError:
            continue
        reference = reference or variance * seconds
        name = method if isinstance(method, str) else f"constrained, {method.strategy}"
        cost, relative = 1e9 * seconds / PARTICLES / len(y), variance * seconds / reference
        yield [name, f"{cost:.0f}", f"{mean:.1f}", f"{variance:.2g}", f"{relative:.2g}"]


def stream_rows(model, y, params):
    stream = sq.Filter(model, method="bootstrap", params=params, chains=1, history=100)
    for first in (100, 1000, 10_000):
        times = []
        while stream.steps < first + 100:
            began = time.perf_counter()
            stream.update(y[stream.steps % len(y)])
            times.append(time.perf_counter() - began)
        yield [f"{first:,}", f"{1e6 * np.median(times[-100:]):.0f}"]


def run(quick):
    warnings.simplefilter("ignore", sq.SamplingWarning)
    steps, chains = (30, 4) if quick else (300, 100)
    returns, switching = problems.volatility(steps), models_seqmc.switching()
    volatility = sq.models.stochastic_volatility(), np.array(returns["y"]), returns["params"]
    levels = sq.simulate(switching, steps, random_seed=0)["y"].values
    header = ["method", "ns per particle-step", "log evidence", "variance", "variance x time"]
    for title, problem in (("Volatility", volatility), ("Switching", (switching, levels, None))):
        harness.print_table(f"{title}, {steps} steps", header, rows(*problem, chains))
    harness.print_table("A stream", ["after steps", "µs per update"], stream_rows(*volatility))
