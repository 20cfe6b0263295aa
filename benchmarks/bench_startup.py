"""The wait for a first result: with empty caches, for a further model, and in a second process."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks import harness, problems


def empty_caches(folder):
    # PyTensor's cache is emptied too, as it is after a new installation.
    return {
        "SEQMC_CACHE_DIR": f"{folder}/seqmc",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
    }


def one_round():
    problem = {**problems.volatility(100), "particles": 100, "seed": 1}
    with tempfile.TemporaryDirectory() as cache:
        env = empty_caches(cache)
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


def dipole_seconds(env):
    with harness.Worker("first_dipoles", env=env) as worker:
        return worker.call("fit").seconds


def demo_seconds(env):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "seqmc", "demo", "--out", out]
        began = time.perf_counter()
        subprocess.run(command, env=os.environ | env, check=True, capture_output=True)
        return time.perf_counter() - began


def first_and_second(measure):
    with tempfile.TemporaryDirectory() as cache:
        return [f"{measure(empty_caches(cache)):.1f}" for _ in range(2)]


def run(quick):
    rounds = [one_round() for _ in range(1 if quick else 3)]
    harness.print_table(
        "Time to a first result, one core",
        ["wait", "seconds"],
        [[name, f"{harness.median_seconds([r[name] for r in rounds]):.2f}"] for name in rounds[0]],
    )
    if not quick:
        harness.print_table(
            "Seconds for the longest first runs",
            ["run", "all caches empty", "a second process"],
            [
                ["a dipole fit, one core, after imports", *first_and_second(dipole_seconds)],
                ["`seqmc demo`, all cores, with imports", *first_and_second(demo_seconds)],
            ],
        )
