"""Draws of counts and rates beside NumPy's Generator, alone and in a daily model of measles."""

from functools import partial
from types import SimpleNamespace

from benchmarks import harness

CASES = [
    *(("poisson", [mean]) for mean in (0.01, 3, 30, 150, 1e9)),
    *(("binomial", [n, 0.08]) for n in (0, 3, 300, 3000, 1e9)),
    ("binomial", [1e9, 1e-9]),
    *(("standard_gamma", [shape]) for shape in (1e-3, 0.35, 20)),
    *(("negative_binomial", [5, p]) for p in (0.5, 0.01)),
    *(("gammaln", [x]) for x in (5, 500)),
    ("pow", [500, 0.97]),
]
BLOCK, PARTICLES = 4096, 2000


def compare(workers, function, rounds, count, **arguments):
    """Return the nanoseconds of each library for one of ``count`` items, and their ratio."""
    ours, theirs = harness.interleave(workers, function, rounds, **arguments).values()
    if function == "likelihood":
        harness.check_agreement(ours, theirs)
    times = (f"{1e9 * harness.median_seconds(each) / count:.1f}" for each in (ours, theirs))
    return [*times, harness.speedup(ours, theirs)]


def run(quick):
    rounds, blocks, weeks = (3, 2, 10) if quick else (7, 100, 208)
    with harness.Worker("drawing") as worker:
        workers = {
            name: SimpleNamespace(call=partial(worker.call, library=name))
            for name in ("seqmc", "NumPy")
        }
        draws = partial(compare, workers, "draws", rounds, blocks * BLOCK, blocks=blocks)
        harness.print_table(
            "Draws and functions, ns for each",
            ["family", "parameters", *workers, "speed-up (quartiles)"],
            (
                [name, ", ".join(f"{x:g}" for x in values), *draws(name=name, parameters=values)]
                for name, values in CASES
            ),
        )
        filters = partial(compare, workers, "likelihood", rounds, 7 * weeks * PARTICLES)
        harness.print_table(
            f"A bootstrap filter of measles, {PARTICLES:,} particles, ns per particle and day",
            ["place", *workers, "speed-up (quartiles)"],
            (
                [town, *filters(town=town, weeks=weeks, particles=PARTICLES)]
                for town in ("city", "small town")
            ),
        )
