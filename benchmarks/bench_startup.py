"""The wait for a first result: with empty caches, for a further model, and in a second process."""

import tempfile

from benchmarks import harness, problems


def one_round():
    problem = {**problems.volatility(100), "particles": 100, "seed": 1}
    with tempfile.TemporaryDirectory() as cache:
        # Numba's and PyTensor's caches are emptied too, as they are after a new installation.
        env = {
            "SEQMC_CACHE_DIR": f"{cache}/seqmc",
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        }
        with harness.Worker("with_seqmc", env=env) as first:
            first.call("import_pymc")
            cold = first.call("bootstrap", model="volatility", **problem)
            further = first.call("local_level", y=problem["y"], seed=1)
        with harness.Worker("with_seqmc", env=env) as second:
            importing = second.call("import_pymc")
            cached = second.call("bootstrap", model="volatility", **problem)
    if cached.answer != cold.answer:
        raise SystemExit(f"Cached code gave {cached.answer}, and new code {cold.answer}.")
    return {
        "importing PyMC (not counted below)": importing,
        "first result, all caches empty": cold,
        "a different model, in the same process": further,
        "first result in a second process": cached,
    }


def run(quick):
    rounds = [one_round() for _ in range(1 if quick else 3)]
    harness.print_table(
        "Time to a first result, one core",
        ["wait", "seconds"],
        [[name, f"{harness.median_seconds([r[name] for r in rounds]):.2f}"] for name in rounds[0]],
    )
