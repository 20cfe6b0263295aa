"""Maximum likelihood by particles, at the defaults, against the optimum of a filter on a grid.

To choose sections and seeds, see `python -m benchmarks.bench_maximum_particles --help`.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import optimize, special

import seqmc as sq
from benchmarks import harness, problems
from benchmarks.bench_precision import returns
from benchmarks.honesty import exact
from benchmarks.workers.models_seqmc import declared

SECTIONS = ("volatility", "counts", "sir")
NAMES = ("mu", "rho", "sigma")
SEEDS, STEPS, GOAL = 20, {"volatility": 750, "counts": 300}, 0.1
#: Daily reports of a made-up outbreak among 763 people.
CASES = [1, 3, 7, 25, 72, 111, 98, 64, 33, 17, 9, 4, 2, 1]


def on_grid(model, y, mu, rho, sigma):
    """Return the log-likelihood from a grid that resolves both a step and an observation."""
    sd, y = sigma / np.sqrt(1 - rho**2), np.asarray(y)[:, None]
    count = int(np.clip(24 * sd / min(sigma, 0.2), 100, 600))
    grid = exact.Mesh().line(mu - 8 * sd, mu + 8 * sd, count)
    if model == "counts":
        likelihoods = np.exp(y * grid.nodes - np.exp(grid.nodes) - special.gammaln(y + 1))
    else:
        likelihoods = exact.normal(y, 0, np.exp(grid.nodes / 2))
    return exact.autoregression(grid, likelihoods, (mu, sd), sigma, rho, mu)


def optimum(model, y):
    """Return the grid's maximum, its place, and the standard errors from its Hessian."""

    def loss(params):
        return -on_grid(model, y, *params)

    level = np.log(np.mean(y if model == "counts" else np.square(y)))
    limits = [(level - 3, level + 3), (1e-4, 0.995), (0.01, 2)]
    starts = [level, 0.3, 0.6], [level, 0.95, 0.15]
    best = min((optimize.minimize(loss, x, bounds=limits) for x in starts), key=lambda x: x.fun)
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(i * j * loss(best.x + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    return -best.fun, best.x, np.sqrt(np.linalg.inv(hessian).diagonal())


def maximized(model, data, seed, **options):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sq.SamplingWarning)
        best = sq.maximize(model, data, random_seed=seed, cores=1, progressbar=False, **options)
    return best, time.process_time() - start, sum(w.category is sq.SamplingWarning for w in caught)


def against_grid(model, steps, seeds):
    title, data = f"{steps} Poisson counts", problems.counts(steps)
    if model == "volatility":
        title, data = returns(steps)
    y = np.array(data["y"])
    top, place, errors = optimum(model, y)
    rows = []
    for seed in range(seeds):
        best, seconds, warned = maximized(declared(model), y, seed)
        there = on_grid(model, y, *(float(best.params[name]) for name in NAMES))
        ratios = np.sqrt([best.covariance.loc[name, name] for name in NAMES]) / errors
        rows.append([top - there, (best.log_likelihood - there) / best.mcse, best.mcse, seconds])
        rows[-1] += [warned, *ratios]
    short, z, mcse, seconds, warned, *ratios = np.array(rows).T
    figures = [
        [f"within {GOAL} of the optimum", f"{(short < GOAL).sum()} of {seeds}", "19 of 20"],
        ["shortfall: median, largest", f"{np.median(short):.3f}, {short.max():.3f}", ""],
        ["log-likelihood within 2 mcse of the grid's", f"{(abs(z) < 2).sum()} of {seeds}", "95%"],
        ["its error over mcse: root mean square", f"{np.sqrt(np.mean(z**2)):.2f}", "1"],
        ["median mcse", f"{np.median(mcse):.3f}", ""],
        *(
            [f"standard error of {name}, over the grid's", f"{x.min():.2f} to {x.max():.2f}", "1"]
            for name, x in zip(NAMES, ratios, strict=True)
        ),
        ["seeds with a warning", np.count_nonzero(warned), ""],
        ["median seconds", f"{np.median(seconds):.1f}", ""],
    ]
    at = ", ".join(f"{name} = {value:.3f}" for name, value in zip(NAMES, place, strict=True))
    harness.print_table(f"{title}; {top:.3f} at {at}", ["measure", "found", "goal"], figures)


def outbreak(seeds):
    model, rows = sq.models.sir(population=763, R0=3, infectious_period=2, I0=1), []
    for seed in range(seeds):
        best, seconds, _ = maximized(model, {"cases": np.array(CASES)}, seed, params={"I0": 1})
        figures = best.log_likelihood, best.mcse, float(best.params["R0"]), seconds
        rows.append([seed, *(f"{each:.2f}" for each in figures)])
    header = ["seed", "log-likelihood", "mcse", "R0", "seconds"]
    harness.print_table("A small SIR model, five free parameters", header, rows)


def run(quick, sections=SECTIONS, seeds=SEEDS):
    for section in sections:
        if section == "sir":
            outbreak(1 if quick else min(seeds, 4))
        else:
            against_grid(section, 100 if quick else STEPS[section], 1 if quick else seeds)


def main():
    parser = argparse.ArgumentParser(f"python -m {__spec__.name}", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--seeds", type=int, default=SEEDS, help="fits of each model (default: %(default)s)")
    add("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    print(harness.describe_machine())
    run(options.quick, options.sections or SECTIONS, options.seeds)


if __name__ == "__main__":
    main()
