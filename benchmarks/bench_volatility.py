"""The bootstrap filter on stochastic volatility, beside particles 0.4.

One core, systematic resampling at every step, no history. The time is that of a whole warm call,
so seqmc's includes checking the data and building the result.
"""

from benchmarks import harness, problems

#: Particle counts, and how many rounds each is timed for.
ROUNDS = {100: 21, 1_000: 15, 10_000: 7, 100_000: 5}


def rows(workers, steps, rounds_by_size):
    problem = problems.volatility(steps)
    for particles, rounds in rounds_by_size.items():
        runs = harness.interleave(workers, "volatility", rounds, particles=particles, **problem)
        ours, theirs = runs["seqmc"], runs["particles"]
        yield [
            f"{particles:,}",
            *(f"{1e9 * harness.median_seconds(r) / particles / steps:.1f}" for r in (ours, theirs)),
            harness.speedup(ours, theirs),
            harness.check_agreement(ours, theirs),
        ]


def run(quick):
    with (
        harness.Worker("with_seqmc") as ours,
        harness.Worker("with_particles", peer="particles") as theirs,
    ):
        steps = 100 if quick else 750
        harness.print_table(
            f"Stochastic volatility, {steps:,} steps, ns per particle-step",
            ["N", "seqmc", "particles 0.4", "speed-up (quartiles)", "log-likelihoods"],
            rows({"seqmc": ours, "particles": theirs}, steps, {100: 5} if quick else ROUNDS),
        )
