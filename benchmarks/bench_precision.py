"""Accuracy for the time, on one core: filters at fixed parameters, and the evidence over free ones.

To choose sections and sizes, see `python -m benchmarks.bench_precision --help`.
"""

import argparse
import contextlib
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from benchmarks import harness, problems, recordings
from benchmarks.bench_release import RELEASE, both, released_source
from benchmarks.honesty import exact

SECTIONS = ("volatility", "counts", "free", "variants")
FILTERS = ("bootstrap", "sqmc", "twisted", "auto", "particles")
STEPS, PARTICLES, ROUNDS, FREE_ROUNDS, PRECISION = 750, 4096, 60, 2, 0.05
RATES = recordings.DATA / "series" / "gbp-usd.txt"


def returns(steps):
    """Return a title and a worker's arguments, for the pound's returns if they are at hand."""
    simulated = problems.volatility(steps)
    if not RATES.exists():
        return f"{steps} simulated returns", simulated
    rates = np.loadtxt(RATES, skiprows=2, usecols=3, comments="(C)")
    y = 100 * np.diff(np.log(rates))[:steps]
    return f"{len(y)} GBP/USD returns", {**simulated, "y": y.tolist()}


def exact_log_likelihood(model, y, params):
    mu, rho, sigma = (params[name] for name in ("mu", "rho", "sigma"))
    sd, y = sigma / np.sqrt(1 - rho**2), np.array(y)[:, None]
    grid = exact.Mesh().line(mu - 10 * sd, mu + 10 * sd, 400)
    if model == "counts":
        likelihoods = stats.poisson.pmf(y, np.exp(grid.nodes))
    else:
        likelihoods = exact.normal(y, 0, np.exp(grid.nodes / 2))
    return exact.autoregression(grid, likelihoods, (mu, sd), sigma, rho, mu)


def _filter_runs(filters, rounds, **arguments):
    """Let the filters take turns, each with its default resampling, after a round to warm up."""
    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(harness.Worker("with_seqmc"))
        calls = {name: partial(ours.call, "evidence", method=name) for name in filters}
        if "particles" in filters:
            peer = stack.enter_context(harness.Worker("with_particles", peer="particles"))
            calls["particles"] = partial(peer.call, "bootstrap", ess_threshold=0.5)
        runs = {name: [] for name in filters}
        for seed in range(rounds + 1):
            for name in filters[:: -1 if seed % 2 else 1]:
                runs[name].append(calls[name](seed=seed, **arguments))
    return {name: timed[1:] for name, timed in runs.items()}


def fixed(model, steps, filters, particles, rounds):
    title, data = (f"{steps} Poisson counts", problems.counts(steps))
    if model == "volatility":
        title, data = returns(steps)
    truth = exact_log_likelihood(model, **data)
    runs = _filter_runs(filters, rounds, model=model, particles=particles, **data)
    answers = {name: np.array([run.answer for run in runs[name]]) for name in filters}
    seconds = {name: harness.median_seconds(runs[name]) for name in filters}
    cost = {name: answers[name].var(ddof=1) * seconds[name] for name in filters}
    rivals = [name for name in ("bootstrap", "particles") if name in filters]
    rows = [
        [
            name,
            f"{each.mean():.4f}",
            # It is the likelihood that is unbiased, not its log.
            f"{logsumexp(each) - np.log(rounds) - truth:+.4f} ± {stats.sem(each):.4f}",
            *(f"{value:.3g}" for value in (each.var(ddof=1), seconds[name], cost[name])),
            *(f"{cost[rival] / cost[name]:,.1f}x" for rival in rivals),
        ]
        for name, each in answers.items()
    ]
    header = ["filter", "mean", "pooled, less exact", "variance", "seconds", "variance x seconds"]
    header += [f"gain on {rival}" for rival in rivals]
    harness.print_table(f"{title}, {particles:,} particles; exactly {truth:.4f}", header, rows)
    print(
        "\nSeconds are those of a whole call, with any learning. Goals: 100x on bootstrap, and "
        f"1,000x on particles. From {rounds} runs, a gain has a standard error of about "
        f"{2 / np.sqrt(rounds - 1):.0%}."
    )


def _seconds_to_precision(run):
    return run.seconds * (run.answer["mcse"] / PRECISION) ** 2


def _free_rows(workers, y, rounds):
    def row(title, run, gain="", goal=""):
        found = run.answer
        figures = f"{found['log_evidence']:.3f}", f"{found['mcse']:.3f}", f"{run.seconds:.1f}"
        scaled = f"{_seconds_to_precision(run):.1f}"
        return [title, found["method"], *figures, scaled, gain, goal, found["warning"]]

    # A short series compiles what the whole one needs. The release is too slow to run twice.
    for worker in workers.values():
        worker.call("compared", y=y[:20], seed=0)
    old = workers["release"].call("compared", y=y, seed=1)
    yield row(f"default at {RELEASE}", old)
    ours = partial(workers["now"].call, "compared")
    for seed in range(1, rounds + 1):
        new = ours(y=y, seed=seed)
        yield row("default", new, f"{old.seconds / new.seconds:.1f}x", "4x, with no larger mcse")
    ours(y=y[:20], seed=0, precision=PRECISION)
    for seed in range(1, rounds + 1):
        new = ours(y=y, seed=seed, precision=PRECISION)
        gain = f"{_seconds_to_precision(old) / new.seconds:.1f}x"
        yield row(f"precision={PRECISION}", new, gain, "20x, on the release's scaled time")


def free(steps, rounds):
    title, data = returns(steps)
    header = ["call", "method", "log evidence", "mcse", "seconds", f"scaled to {PRECISION} nats"]
    header += ["gain", "goal", "warning"]
    with released_source() as release, both("with_seqmc", release) as workers:
        rows = _free_rows(workers, data["y"], rounds)
        harness.print_table(f"{title}, three free parameters", header, rows)


def variants(steps):
    title, data = returns(steps)
    with harness.Worker("volatility_variants") as worker:
        worker.call("compared", y=data["y"][:20], precision=0.5)  # Compile.
        run = worker.call("compared", y=data["y"], precision=PRECISION)
    header = ["model", "log evidence", "mcse", "log Bayes factor", "seconds", "warning"]
    harness.print_table(f"{title}, three variants to {PRECISION} nats", header, run.answer)


def run(quick, sections=SECTIONS, filters=FILTERS, particles=PARTICLES, rounds=None):
    steps = 30 if quick else STEPS
    for section in sections:
        if section == "free":
            free(steps, 1 if quick else FREE_ROUNDS)
        elif section == "variants":
            variants(steps)
        else:
            fixed(section, steps, filters, particles, rounds or (5 if quick else ROUNDS))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.bench_precision", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--filters", nargs="+", default=FILTERS, help="seqmc's methods, or the peer, 'particles'")
    add("--particles", type=int, default=PARTICLES, help="of each filter (default: %(default)s)")
    add("--rounds", type=int, help=f"runs of each filter (default: {ROUNDS})")
    add("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    if options.rounds is not None and options.rounds < 2:
        parser.error("a variance needs at least 2 rounds")
    print(harness.describe_machine())
    sections = options.sections or SECTIONS
    run(options.quick, sections, options.filters, options.particles, options.rounds)


if __name__ == "__main__":
    main()
