"""Stochastic volatility on GBP/USD with all parameters free: NUTS beside smc2, pmmh and pgas.

Each method is timed once, on two cores, warm-up included. A tiny run first fills the compile
caches; what PyMC compiles anew on every call stays in its time. Markov chains' effective sizes are
ArviZ's. That of smc2 is the posterior variance over the variance of its chains' means.
"""

import itertools
import logging
import time
import warnings

import numpy as np
from scipy import stats

from benchmarks import harness
from benchmarks.recordings import DATA

NAMES = ("mu", "rho", "sigma")
CORES = 2
SMC2_CHAINS = 8
#: The chance that one comparison fails although both methods are right.
FALSE_ALARM = 1e-4


def contenders(y, share):
    """Return a function for each method, which does that share of the full work."""
    import pymc as pm

    import seqmc as sq

    logging.getLogger("pymc").setLevel(logging.ERROR)
    model = sq.models.stochastic_volatility()
    common = {"cores": CORES, "random_seed": 1, "progressbar": False}

    def n(count):
        return max(int(share * count), 20)

    def nuts():
        with model.to_pymc(y):
            options = {"var_names": NAMES, "compute_convergence_checks": False, **common}
            return pm.sample(n(4000), tune=n(1000), chains=2, target_accept=0.9, **options)

    def ours(method, **options):
        return lambda: sq.sample(model, y, method=method, history="none", **options, **common)

    return {
        "NUTS": nuts,
        "smc2": ours("smc2", particles=n(300), chains=SMC2_CHAINS),
        "pmmh": ours(sq.PMMH(tune=n(1000), evidence_draws=0), draws=n(5000)),
        "pgas": ours(sq.PGAS(tune=n(1000), evidence_draws=0), draws=n(8000)),
    }


def average(method, values):
    """Return the mean of values (chain, draw), its standard error, and its degrees of freedom."""
    from seqmc._compat import import_arviz

    if method == "smc2":
        return values.mean(), stats.sem(values.mean(axis=1)), len(values) - 1
    size = float(import_arviz().ess(values, method="mean"))
    # The error is itself estimated, about as well as from one batch per ten effective draws.
    return values.mean(), values.std() / np.sqrt(size), max(size / 10, 1)


def summarise(method, values):
    variance, error, freedom = average(method, (values - values.mean()) ** 2)
    sd = np.sqrt(variance)
    return {"mean": average(method, values), "sd": (sd, error / (2 * sd), freedom)}


def disagreements(found):
    for name, what, (a, b) in itertools.product(
        NAMES, ("mean", "sd"), itertools.combinations(found, 2)
    ):
        (x, s, m), (y, t, n) = found[a][name][what], found[b][name][what]
        freedom = (s**2 + t**2) ** 2 / (s**4 / m + t**4 / n)
        if not 2 * stats.t.sf(abs(x - y) / np.hypot(s, t), freedom) > FALSE_ALARM:
            yield f"the {what} of {name} is {x:.3f} by {a} and {y:.3f} by {b}"


def run(quick):
    path = DATA / "series" / "gbp-usd.txt"
    if not path.exists():
        print(f"\nSkipped: no {path}. Set SEQMC_TEST_DATA to the folder that holds series/.")
        return
    y = 100 * np.diff(np.log(np.genfromtxt(path, skip_header=2, skip_footer=1, usecols=3)))
    y = y[:60] if quick else y
    if not quick:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for fit in contenders(y, 0).values():
                fit()
    found, rows = {}, []
    for method, fit in contenders(y, 0.1 if quick else 1).items():
        began = time.perf_counter()
        result = fit()
        seconds = time.perf_counter() - began
        found[method] = {name: summarise(method, result.posterior[name].values) for name in NAMES}
        if method == "NUTS":
            divergences = int(result.sample_stats["diverging"].sum())
        for name, each in found[method].items():
            size = (each["sd"][0] / each["mean"][1]) ** 2
            moments = (f"{value:.3f} ± {error:.3f}" for value, error, _ in each.values())
            rows.append([name, method, *moments, f"{seconds:.1f}", f"{size / seconds:.1f}"])
    harness.print_table(
        f"Stochastic volatility on GBP/USD, {len(y)} steps, three free parameters",
        ["parameter", "method", "mean", "sd", "seconds", "effective draws per second"],
        sorted(rows, key=lambda row: row[0]),
    )
    print(f"\nNUTS had {divergences} divergences.")
    if differing := list(disagreements(found)):
        raise SystemExit(f"The answers differ beyond Monte Carlo error: {'; '.join(differing)}.")
    print("All means and sds agree within Monte Carlo error.")
