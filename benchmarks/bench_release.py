"""This checkout beside the last release, on one core: no ratio should be far above 1."""

import contextlib
import subprocess
import tempfile

import numpy as np

from benchmarks import harness, problems, recordings

RELEASE = "4d68c21"


@contextlib.contextmanager
def released_source():
    """Yield the environment in which a worker imports the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", harness.HERE.parent, "archive", RELEASE, "seqmc"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
        yield {"PYTHONPATH": folder}


@contextlib.contextmanager
def both(module, release):
    with harness.Worker(module) as ours, harness.Worker(module, env=release) as theirs:
        yield {"now": ours, "release": theirs}


def row(title, workers, function, rounds, **arguments):
    runs = harness.interleave(workers, function, rounds, **arguments)
    ratios = [a.seconds / b.seconds for a, b in zip(runs["now"], runs["release"], strict=True)]
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    seconds = (f"{harness.median_seconds(each):.3g}" for each in runs.values())
    return [title, *seconds, f"{middle:.2f} ({low:.2f} to {high:.2f})"]


def rows(release, quick):
    rounds, returns = 3 if quick else 15, problems.volatility(30 if quick else 750)
    with both("with_seqmc", release) as workers:
        for particles in (100, 1000, 10_000):
            options = {"model": "volatility", "particles": particles, **returns}
            yield row(
                f"bootstrap, {particles:,} particles", workers, "bootstrap", rounds, **options
            )
        for method in ("bootstrap", "guided", "sqmc", "resample_move"):
            options = {"model": "volatility", "method": method, "history": "full", **returns}
            yield row(f"{method}, with paths", workers, "evidence", rounds, **options)
        yield row(
            "Kalman smoother", workers, "kalman", rounds, smooth=True, **problems.linear(1000)
        )
        options = {"y": returns["y"][:100], "particles": 200}
        yield row("smc2", workers, "smc2", rounds // 2, state_particles=200, moves=3, **options)
        yield row("pmmh", workers, "pmmh", rounds // 2, iterations=400, **options)
    if recordings.available():
        with both("dipoles_seqmc", release) as workers:
            for worker in workers.values():
                worker.call("load", **recordings.meg_files(quick))
            yield row("fit_dipoles", workers, "locate", 3, **recordings.WINDOW)


def run(quick):
    header = ["work", "seconds", f"at {RELEASE}", "ratio (quartiles)"]
    with released_source() as release:
        harness.print_table("Beside the release", header, rows(release, quick))
