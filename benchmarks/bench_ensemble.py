"""The ensemble Kalman filter on Lorenz-96: beside a NumPy filter, and as the states grow."""

import numpy as np

from benchmarks import harness

TASKS = {"filter": "none", "filter, smoother and paths": "full"}


def beside_numpy(workers, task, steps, rounds):
    sizes = {"states": 40, "steps": steps, "members": 40}
    ours, theirs = harness.interleave(
        workers, "rmse", rounds, history=TASKS[task], **sizes
    ).values()
    times = (f"{1e6 * harness.median_seconds(each) / steps:.0f}" for each in (ours, theirs))
    errors = " / ".join(f"{max(run.answer for run in each):.3f}" for each in (ours, theirs))
    return [task, *times, harness.speedup(ours, theirs), errors]


def localised(states, steps):
    """Measure one size in a process of its own, so that the peak of its memory is its own."""
    sizes = {"states": states, "steps": steps, "members": 40, "localization": 6}
    with harness.Worker("lorenz_seqmc") as worker:
        idle, first = worker.call("idle"), worker.call("rmse", seed=0, **sizes)
        row = [f"{states:,}", f"{first.seconds:.1f}"]
        for history in TASKS.values():
            runs = [worker.call("rmse", seed=k, history=history, **sizes) for k in range(3)]
            row.append(f"{1e6 * harness.median_seconds(runs) / steps / states:.2f}")
            row.append(f"{(runs[-1].peak_bytes - idle.peak_bytes) / 2**20:,.0f}")
    return [*row, f"{np.mean([run.answer for run in runs]):.3f}"]


def run(quick):
    with harness.Worker("lorenz_seqmc") as ours, harness.Worker("lorenz_numpy") as theirs:
        workers = {"seqmc": ours, "NumPy filter": theirs}
        harness.print_table(
            "Lorenz-96, 40 states and 40 members, µs per step",
            ["task", *workers, "speed-up (quartiles)", "worst RMSE"],
            (beside_numpy(workers, task, *((200, 2) if quick else (5000, 7))) for task in TASKS),
        )
    harness.print_table(
        "Lorenz-96, localised, 40 members, 200 steps; µs per state and step",
        ["states", "first fit, s", "filter, µs", "MiB", "with paths, µs", "MiB", "RMSE"],
        (localised(states, 200) for states in ([100] if quick else [500, 1000, 2000, 4000])),
    )
