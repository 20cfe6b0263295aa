"""The time to compile a bootstrap step, against its states or sub-steps, from an empty cache."""

import tempfile

from benchmarks import harness

SIZES = {
    "dense": (10, 100, 200, 500, 1000),
    "dense, scaled": (200, 500),
    "any covariance": (200, 500),
    "Lorenz-96": (40, 400, 1000, 4000),
    "sub-steps": (4, 400, 4000),
    "sub-steps, a covariate": (4, 400, 4000),
    "scan": (4, 400, 4000),
}
PARTICLES = 1024


def measure(kind, size):
    with (
        tempfile.TemporaryDirectory() as cache,
        harness.Worker("compiling", env={"SEQMC_CACHE_DIR": cache}) as worker,
    ):
        before = worker.call("stages", kind=kind, size=3)
        after = worker.call("stages", kind=kind, size=size)
        blas = worker.call("blas_product", size=size).answer if kind == "dense" else None
    *stages, step = after.answer
    return [
        kind,
        f"{size:,}",
        *(f"{seconds:.2f}" for seconds in (*stages, sum(stages))),
        f"{(after.peak_bytes - before.peak_bytes) / 2**20:.0f}",
        f"{1e9 * step / PARTICLES / size:.1f}",
        f"{step / blas:.1f}x" if blas else "",
    ]


def run(quick):
    sizes = {"dense": (110,), "Lorenz-96": (200,), "sub-steps": (400,)} if quick else SIZES
    harness.print_table(
        "Compiling a bootstrap step",
        [
            "transition",
            "states, or turns",
            "trace (s)",
            "lower (s)",
            "emit (s)",
            "in all (s)",
            "memory (MiB)",
            "run (ns per state or turn, and particle)",
            "run / BLAS's product alone",
        ],
        (measure(kind, size) for kind, each in sizes.items() for size in each),
    )
