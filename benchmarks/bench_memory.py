"""Peak memory with history="none" as the series grows tenfold."""

from benchmarks import harness, problems


def measure(particles, steps):
    with harness.Worker("with_seqmc") as worker:
        before = worker.call(
            "bootstrap", model="volatility", particles=100, seed=1, **problems.volatility(10)
        )
        after = worker.call(
            "bootstrap",
            model="volatility",
            particles=particles,
            seed=1,
            **problems.volatility(steps),
        )
    sizes = after.peak_bytes, after.peak_bytes - before.peak_bytes, 8 * particles * steps
    return [f"{steps:,}", *(f"{size / 1e6:,.0f}" for size in sizes)]


def run(quick):
    particles, steps = (2_000, 100) if quick else (100_000, 750)
    measure(100, 10)  # Fill the cache, so that the compiler's peak hides nothing below.
    harness.print_table(
        f"Peak memory without history, {particles:,} particles, MB",
        ["steps", "whole process", "above a tiny run", "storing every state would take"],
        (measure(particles, length) for length in (steps, 10 * steps)),
    )
