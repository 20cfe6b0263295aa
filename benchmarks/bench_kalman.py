"""The Kalman filter beside statsmodels: ten states, a seasonal model, and hundreds of states."""

import math
from functools import partial
from types import SimpleNamespace

from benchmarks import harness, problems


def row(workers, steps, smooth, rounds):
    runs = harness.interleave(workers, "kalman", rounds, smooth=smooth, **problems.linear(steps))
    ours, theirs = runs.values()
    if not math.isclose(ours[0].answer, theirs[0].answer, rel_tol=1e-9):
        raise SystemExit(f"The answers differ: {ours[0].answer} and {theirs[0].answer}.")
    times = (f"{1e6 * harness.median_seconds(each) / steps:.1f}" for each in (ours, theirs))
    return ["smoother" if smooth else "filter", f"{steps:,}", *times, harness.speedup(ours, theirs)]


def goal(workers, label, function, rounds, same=True, **arguments):
    ours, theirs = harness.interleave(workers, function, rounds, **arguments).values()
    if same and not math.isclose(ours[0].answer, theirs[0].answer, rel_tol=1e-7):
        raise SystemExit(f"The answers differ: {ours[0].answer} and {theirs[0].answer}.")
    times = [harness.median_seconds(each) for each in (ours, theirs)]
    ratio = harness.speedup(ours, theirs) if same else f"{times[0] / times[1]:.1f} times as long"
    return [label, *(f"{seconds:.3f}" for seconds in times), ratio]


def goals(worker, quick):
    workers = {
        name: SimpleNamespace(call=partial(worker.call, library=name))
        for name in ("seqmc", "statsmodels")
    }
    rounds, count = (1, 10) if quick else (7, 500)
    for diffuse in (False, True):
        label = f"CO2, 13 states, {'diffuse' if diffuse else 'proper'} start: {count} likelihoods"
        yield goal(workers, label, "likelihoods", rounds, count=count, diffuse=diffuse)
    if not quick:
        label = "CO2: evidence to 0.1 nats and posterior, beside maximum likelihood"
        yield goal(workers, label, "fit", 3, same=False)
    for states in [50] if quick else [200, 500]:
        for series in (states, 10):
            label = f"{states} dense states, {series} series, 50 steps"
            yield goal(workers, label, "dense", min(rounds, 5), states=states, series=series)
        seconds = worker.call("first_fit", states=states).seconds
        yield [f"{states} dense states: declare, compile and fit 2 steps", f"{seconds:.3f}", "", ""]


def run(quick):
    with harness.Worker("with_kalman") as worker:
        header = ["work", "seqmc", "statsmodels", "speed-up (quartiles)"]
        harness.print_table("Seasonal and large models, seconds", header, goals(worker, quick))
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
