"""The Kalman filter and smoother on the 10-dimensional linear model, beside statsmodels."""

import math

from benchmarks import harness, problems


def row(workers, steps, smooth, rounds):
    runs = harness.interleave(workers, "kalman", rounds, smooth=smooth, **problems.linear(steps))
    ours, theirs = runs.values()
    if not math.isclose(ours[0].answer, theirs[0].answer, rel_tol=1e-9):
        raise SystemExit(f"The answers differ: {ours[0].answer} and {theirs[0].answer}.")
    times = (f"{1e6 * harness.median_seconds(each) / steps:.1f}" for each in (ours, theirs))
    return ["smoother" if smooth else "filter", f"{steps:,}", *times, harness.speedup(ours, theirs)]


def run(quick):
    with harness.Worker("with_seqmc") as ours, harness.Worker("with_statsmodels") as theirs:
        workers = {"seqmc": ours, "statsmodels": theirs}
        harness.print_table(
            "Ten states, µs per step",
            ["task", "steps", *workers, "speed-up (quartiles)"],
            (
                row(workers, steps, smooth, 9)
                for smooth in (False, True)
                for steps in ([100] if quick else [1000, 10_000])
            ),
        )
