"""Large files and models, each in a new process whose data may take 2 GiB (Linux)."""

import tempfile

from benchmarks import harness

#: What is tried, the worker's function, and its size in a full and in a quick run.
TRIALS = [
    ("steps, 100 particles, default history", "steps", 1_000_000, 1000),
    ("particles, 100 steps, no history", "particles", 10_000_000, 1000),
    ("particles, 100 steps, no history", "particles", 100_000_000, 2000),
    ("particles, 1,500 steps stored in Zarr, then diagnosed and plotted", "stored", 100_000, 100),
    ("independent states", "independent", 1000, 10),
    ("states with a dense transition, Kalman filter", "kalman", 100, 5),
    ("states with a dense transition", "dense", 100, 5),
    ("states with a dense transition", "dense", 1000, 10),
    ("rows of a CSV file with a date and 10 numbers", "table", 1_000_000, 1000),
    ("sources under 306 sensors, 100 ms", "sources", 20_000, 400),
    ("seconds of a raw file, 306 channels at 1 kHz", "raw", 300, 20),
    ("volumes of a 2 mm image, read through a mask of 230,000 voxels", "image", 1200, 20),
]


def attempt(label, function, size):
    with tempfile.TemporaryDirectory() as folder:
        with harness.Worker("under_cap") as maker:
            maker.call("prepare", trial=function, size=size, folder=folder)
        with harness.Worker("under_cap") as worker:
            worker.call("cap", size=2 * 2**30)
            done = worker.call("attempt", trial=function, size=size, folder=folder)
    return f"{size:,} {label}", f"{done.peak_bytes / 2**20:,.0f}", done.answer


def run(quick):
    harness.print_table(
        "One chain under a cap of 2 GiB",
        ["trial", "peak, MiB", "outcome"],
        (attempt(label, name, small if quick else size) for label, name, size, small in TRIALS),
    )
