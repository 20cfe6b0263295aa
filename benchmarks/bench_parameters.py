"""SMC² and PMMH beside particles 0.4, on stochastic volatility with three free parameters.

One core and equal settings. seqmc's times include drawing states, which the peer does not do.
"""

from benchmarks import harness, problems


def rows(workers, quick):
    y, rounds = problems.volatility(20 if quick else 100)["y"], 3
    settings = {
        "smc2": ("log evidence", {"particles": 100, "state_particles": 200, "moves": 3}),
        "pmmh": ("mean of sigma", {"particles": 200, "iterations": 400}),
    }
    for method, (answer, options) in settings.items():
        runs = harness.interleave(workers, method, rounds, y=y, **options)
        ours, theirs = runs["seqmc"], runs["particles"]
        yield [
            f"{method}: " + ", ".join(f"{name} {value}" for name, value in options.items()),
            *(f"{harness.median_seconds(each):.2f}" for each in (ours, theirs)),
            harness.speedup(ours, theirs),
            f"{answer}: {harness.check_agreement(ours, theirs)}",
        ]


def run(quick):
    with (
        harness.Worker("with_seqmc") as ours,
        harness.Worker("with_particles", peer="particles") as theirs,
    ):
        harness.print_table(
            "Free parameters, seconds",
            ["settings", "seqmc", "particles 0.4", "speed-up (quartiles)", "answers"],
            rows({"seqmc": ours, "particles": theirs}, quick),
        )
    steps, particles = (30, 50) if quick else (750, 1000)
    with harness.Worker("with_seqmc", cores=2) as worker:
        y = problems.volatility(steps)["y"]
        large = worker.call("large_smc2", y=y, particles=particles, state_particles=500)
    harness.print_table(
        f"SMC², {particles:,} x 500 particles over {steps} steps with whole paths, two cores",
        ["peak memory (MB)", "seconds"],
        [[f"{large.peak_bytes / 1e6:,.0f}", f"{large.seconds:.0f}"]],
    )
