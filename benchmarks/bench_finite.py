"""The forward algorithm on Hamilton's model of GNP, beside statsmodels."""

import math
from functools import partial
from types import SimpleNamespace

from benchmarks import harness


def row(workers, count, rounds):
    ours, theirs = harness.interleave(workers, "likelihoods", rounds, count=count).values()
    if not math.isclose(ours[0].answer, theirs[0].answer, rel_tol=1e-9):
        raise SystemExit(f"The answers differ: {ours[0].answer} and {theirs[0].answer}.")
    times = (f"{1e6 * harness.median_seconds(each) / count:.0f}" for each in (ours, theirs))
    return [f"{count:,}", *times, harness.speedup(ours, theirs)]


def run(quick):
    with harness.Worker("with_hamilton") as worker:
        workers = {
            name: SimpleNamespace(call=partial(worker.call, library=name))
            for name in ("seqmc", "statsmodels")
        }
        harness.print_table(
            "Hamilton's model (32 joint states, 131 steps), µs per likelihood",
            ["batch", *workers, "speed-up (quartiles)"],
            (row(workers, count, 3 if quick else 9) for count in ([10] if quick else [100, 1000])),
        )
