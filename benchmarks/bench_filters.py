"""The bootstrap filter on five models, beside particles, JAX, cuthbert and C.

One core, systematic resampling at every step, no history. The time is that of a whole warm call,
so seqmc's includes checking the data, the filtered moments and building the result.
"""

import shutil
from contextlib import ExitStack

from benchmarks import harness, problems

#: Particle counts, and how many rounds each is timed for.
VOLATILITY = {100: 21, 1_000: 15, 10_000: 5, 100_000: 3}
OTHERS = {1_000: 7, 10_000: 4}
PEERS = {"particles": "particles", "jax": "jax", "cuthbert": "jax", "c": None}


def row(workers, model, steps, particles, rounds):
    problem = problems.MODELS[model](steps)
    runs = harness.interleave(
        workers, "bootstrap", rounds, model=model, particles=particles, **problem
    )
    ours = runs.pop("seqmc")
    for theirs in runs.values():
        harness.check_agreement(ours, theirs)
    return [
        model,
        f"{particles:,}",
        f"{1e9 * harness.median_seconds(ours) / particles / steps:.1f}",
        *(harness.speedup(ours, theirs) for theirs in runs.values()),
    ]


def table(workers, models, steps, sizes):
    harness.print_table(
        f"{steps} steps: seqmc's ns per particle-step, and each peer's time over seqmc's",
        ["model", "particles", *workers],
        (row(workers, model, steps, *size) for model in models for size in sizes.items()),
    )


def run(quick):
    with ExitStack() as stack:
        workers = {"seqmc": stack.enter_context(harness.Worker("with_seqmc"))}
        for name, peer in PEERS.items():
            if peer or shutil.which("cc"):
                workers[name] = stack.enter_context(harness.Worker(f"with_{name}", peer=peer))
        table(workers, ["volatility"], *((50, {100: 5}) if quick else (750, VOLATILITY)))
        workers.pop("c", None)
        table(workers, list(problems.MODELS)[1:], *((50, {100: 5}) if quick else (300, OTHERS)))
