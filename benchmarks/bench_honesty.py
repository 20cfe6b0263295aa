"""Whether the evidence is as accurate as it claims, on problems whose answers are exact.

A run is silently wrong if it is more than 4 mcse out, and neither the fit nor `sq.compare` warns.
To choose problems, modes and seeds, see `python -m benchmarks.bench_honesty --help`.
"""

import argparse
import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import cache, partial

import numpy as np

from benchmarks import harness
from benchmarks.honesty import PROBLEMS
from benchmarks.honesty.trials import attempt, solved

MODES = ("default", "precision")
PRECISION, BUDGET, SEEDS = 0.1, 3.0, 50
HEADER = ["problem", "method", "runs", "silently wrong", "their worst error", "covered", "warned"]
HEADER += ["failed", "median error", "median mcse", "median seconds"]


@cache
def _compile(name):
    """Keep compiling from using up the budget of a run that counts."""
    attempt(name, 0, precision=10 * PRECISION, budget=BUDGET)


def _trial(name, options, seed):
    if "budget" in options:
        _compile(name)
    return attempt(name, seed, **options)


def _share(flags):
    return np.mean(flags) if len(flags) else np.nan


def _coverage(trials):
    return _share([trial.is_within(1.96) for trial in trials])


def _silent_errors(trials):
    return [abs(trial.error) for trial in trials if trial.is_silently_wrong]


def _row(title, trials):
    silent, done = _silent_errors(trials), [trial for trial in trials if not trial.failure]
    figures = [(trial.error, trial.mcse, trial.seconds) for trial in done] or [[np.nan] * 3]
    return [
        title,
        ", ".join(method for method, _ in Counter(trial.method for trial in done).most_common()),
        len(trials),
        len(silent),
        f"{max(silent):.2f}" if silent else "",
        f"{_coverage(trials):.0%}",
        f"{_share([bool(trial.doubts) for trial in trials]):.0%}",
        len(trials) - len(done),
        *(f"{median:.3f}" for median in np.median(figures, axis=0)),
    ]


def _goals(results, mode):
    everything = [trial for trials in results.values() for trial in trials]
    silent = _silent_errors(everything)
    yield "silently wrong", f"{len(silent)} in {len(everything)}", "at most 1 in 500"
    yield "their worst error", f"{max(silent, default=0):.2f}", "at most 1 nat"
    yield "ended in an exception", sum(bool(trial.failure) for trial in everything), "none"
    if mode == "precision":
        worst = min(results, key=lambda name: _coverage(results[name]))
        yield "95% intervals that cover", f"{_coverage(everything):.1%}", "92% or more"
        yield "on the worst problem", f"{_coverage(results[worst]):.0%} ({worst})", "80% or more"
        reached = _share([trial.mcse <= PRECISION for trial in everything])
        yield "precision reached within the budget", f"{reached:.1%}", ""
    if easy := [trial for name in results if PROBLEMS[name]().easy for trial in results[name]]:
        warned = _share([bool(trial.doubts) for trial in easy])
        yield "warnings on easy problems", f"{warned:.1%}", "under 5%"
    yield "seconds in all", f"{sum(trial.seconds for trial in everything):.0f}", ""


def _offences(results, every):
    for name, trials in results.items():
        easy = PROBLEMS[name]().easy
        for trial in trials:
            if every or trial.failure or trial.is_silently_wrong or (easy and trial.doubts):
                said = " ".join((trial.failure or "; ".join(trial.doubts) or "nothing").split())
                yield name, trial.seed, f"{trial.error:.3f}", f"{trial.mcse:.3f}", said[:200]


def measure(names, modes, seeds, processes=2, budget=BUDGET, listing=None):
    """Print each mode's tables. `listing` may be "offending" or "all", to show single runs."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        spread = pool.map if processes > 1 else map
        for mode in modes:
            options = {"precision": PRECISION, "budget": budget} if mode == "precision" else {}
            pending = {name: spread(partial(_trial, name, options), seeds) for name in names}
            results = {}

            def rows(pending=pending, results=results):
                for name, trials in pending.items():
                    results[name] = list(trials)
                    yield _row(name, results[name])
                yield _row("all", [trial for trials in results.values() for trial in trials])

            title = f"precision={PRECISION}, budget={budget:g}" if options else "by default"
            harness.print_table(f"Honesty, {title}", HEADER, rows())
            header = ["measure", "found", "goal"]
            harness.print_table(f"Goals, {title}", header, _goals(results, mode))
            if listing:
                header = ["problem", "seed", "error", "mcse", "what it said"]
                harness.print_table(f"Runs, {title}", header, _offences(results, listing == "all"))


def run(quick):
    if quick:
        measure(["easy_counts", "two_roots"], MODES, range(2), processes=1)
    else:
        measure(list(PROBLEMS), MODES, range(SEEDS))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.bench_honesty", description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", help=f"names, or patterns such as 'easy_*': {', '.join(PROBLEMS)}")
    add("--modes", nargs="+", choices=MODES, default=MODES)
    add("--seeds", type=int, default=SEEDS, help="how many seeds, from 0 (default: %(default)s)")
    add("--seed", type=int, nargs="+", help="these seeds instead")
    add("--processes", type=int, default=2)
    add("--budget", type=float, default=BUDGET, help="seconds for each call with a precision")
    add("--list", nargs="?", const="offending", choices=["offending", "all"], help="single runs")
    add("--exact", action="store_true", help="only check and print the exact answers")
    options = parser.parse_args()
    patterns = options.problems or ["*"]
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in PROBLEMS):
            parser.error(f"no problem {pattern!r}; choose from {', '.join(PROBLEMS)}")
    if min(options.seeds, options.processes) < 1:
        parser.error("--seeds and --processes must be at least 1")
    names = [name for name in PROBLEMS if any(fnmatch(name, pattern) for pattern in patterns)]
    if options.exact:
        rows = ((name, f"{solved(name)[1]:.4f}") for name in names)
        harness.print_table("Exact answers", ["problem", "log evidence"], rows)
        return
    print(harness.describe_machine())
    seeds = options.seed or range(options.seeds)
    measure(names, options.modes, seeds, options.processes, options.budget, options.list)


if __name__ == "__main__":
    main()
