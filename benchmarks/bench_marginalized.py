"""The marginalized filter with 4 linear states, beside a batch of Kalman filters in NumPy.

One sampled log-volatility scales the noise of the linear states, and there are 2 outputs. All
matrices are dense. One core, systematic resampling at every step, no history.
"""

import numpy as np

from benchmarks import harness

#: Particle counts, and how many rounds each is timed for.
ROUNDS = {1_000: 11, 10_000: 7, 100_000: 3}


def problem(steps):
    rng = np.random.default_rng(0)
    dynamics = 0.9 * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    root, design = np.tril(0.1 * rng.normal(size=(4, 4))) + 0.5 * np.eye(4), rng.normal(size=(2, 4))
    h, x, y = 0.0, rng.normal(size=4), []
    for _ in range(steps):
        y.append(design @ x + 0.5 * rng.normal(size=2))
        h = 0.95 * h + 0.2 * rng.normal()
        x = dynamics @ x + np.exp(h / 2) * root @ rng.normal(size=4)
    arrays = {"y": np.array(y), "dynamics": dynamics, "root": root, "design": design}
    return {name: array.tolist() for name, array in arrays.items()}


def time_rows(workers, steps, rounds_by_size):
    for particles, rounds in rounds_by_size.items():
        runs = harness.interleave(
            workers, "evidence", rounds, particles=particles, **problem(steps)
        )
        ours = runs.pop("seqmc")
        for name, theirs in runs.items():
            times = (1e9 * harness.median_seconds(r) / particles / steps for r in (ours, theirs))
            yield [
                f"{particles:,}",
                name,
                *(f"{each:.0f}" for each in times),
                harness.speedup(ours, theirs),
                harness.check_agreement(ours, theirs),
            ]


def memory_row(particles):
    with harness.Worker("marginalized_seqmc") as worker:
        before, after = (
            worker.call("evidence", particles=n, seed=1, **problem(10)) for n in (100, particles)
        )
    growth = after.peak_bytes - before.peak_bytes
    return [f"{particles:,}", f"{growth / 1e6:,.0f}", f"{growth / particles:.0f}"]


def run(quick):
    steps = 20 if quick else 200
    with (
        harness.Worker("marginalized_seqmc") as ours,
        harness.Worker("marginalized_numpy") as stacked,
        harness.Worker("marginalized_tuned") as tuned,
    ):
        workers = {"seqmc": ours, "stacked matrices": stacked, "tuned to the model": tuned}
        harness.print_table(
            f"Marginalized filter, 4 linear states, {steps} steps, ns per particle-step",
            ["N", "NumPy style", "seqmc", "NumPy", "speed-up (quartiles)", "log-likelihoods"],
            time_rows(workers, steps, {10_000: 4} if quick else ROUNDS),
        )
    harness.print_table(
        "Marginalized filter, peak memory above a tiny run",
        ["N", "MB", "bytes per particle"],
        map(memory_row, [100_000] if quick else [250_000, 1_000_000, 4_000_000]),
    )
