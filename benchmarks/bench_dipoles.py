"""Speed and memory of dipole fits to a real MEG recording, with the forward model excluded.

The recording is the Right Auditory average, on a 5 mm grid. Timed runs have one core.
"""

from contextlib import contextmanager

from benchmarks import harness, recordings
from benchmarks.recordings import WINDOW


@contextmanager
def loaded(files, module="dipoles_seqmc", **options):
    with harness.Worker(module, **options) as worker:
        worker.sources = worker.call("load", **files).answer
        yield worker


def places(run):
    return ", ".join("({:.0f}, {:.0f}, {:.0f})".format(*place) for place in run.answer) or "none"


def beside_rap_music(ours, files, rounds):
    with loaded(files, "dipoles_mne") as theirs:
        runs = harness.interleave({"seqmc": ours, "rap_music": theirs}, "locate", rounds, **WINDOW)
    harness.print_table(
        f"Dipoles from 55 to 135 ms, {ours.sources:,} sources, default settings",
        ["method", "seconds", "time over seqmc's (quartiles)", "positions (mm; seqmc's at 93 ms)"],
        (
            [
                name,
                f"{harness.median_seconds(timed):.2f}",
                harness.speedup(runs["seqmc"], timed),
                places(timed[0]),
            ]
            for name, timed in runs.items()
        ),
    )


def method_rows(worker, particles, rounds):
    worker.call("prepare", **WINDOW)
    runs = {"bootstrap": [], "resample_move": [], "auto": []}
    for seed in range(rounds + 1):
        for method, timed in runs.items():
            timed.append(worker.call("evidence", seed=seed, method=method, particles=particles))
    for method, (_, *timed) in runs.items():
        seconds = harness.median_seconds(timed)
        yield [method, f"{seconds:.3f}", harness.speedup(runs["bootstrap"][1:], timed)]


def length_rows(worker, rounds):
    first = None
    for repeats in (1, 10):
        steps = worker.call("prepare", repeats=repeats).answer
        worker.call("evidence", seed=0, particles=1)  # Derive the model's tables.
        runs = [worker.call("evidence", seed=seed) for seed in range(max(rounds // repeats, 1))]
        seconds = harness.median_seconds(runs)
        first = first or seconds
        yield [steps, f"{seconds:.2f}", f"{seconds / first:.1f}"]


def stream_rows(worker):
    worker.call("prepare", step=None)
    for method in ("auto", "marginalized", "resample_move"):
        worker.call("start_stream", method=method, particles=1000)
        run = worker.call("stream")
        yield [method, f"{1e3 * run.seconds / run.answer:.2f}", f"{run.answer / run.seconds:,.0f}"]


def memory_rows(files, particles):
    with loaded(files, cores=2) as worker:
        run = worker.call("locate", tmin=None, tmax=None, seed=1, particles=particles)
    yield ["fit_dipoles: 4 chains on two cores", run]


def run(quick):
    if not recordings.available():
        return
    files, rounds, many = recordings.meg_files(quick), 1 if quick else 2, 200 if quick else 10_000
    with loaded(files) as worker:
        beside_rap_music(worker, files, rounds)
        harness.print_table(
            f"Samplers from 55 to 135 ms, one chain of {many:,} particles",
            ["method", "seconds", "time over the bootstrap's (quartiles)"],
            method_rows(worker, many, rounds),
        )
        harness.print_table(
            "The whole epoch, once and ten times in a row, one chain of 1,000 particles",
            ["steps", "seconds", "ratio"],
            length_rows(worker, rounds),
        )
        harness.print_table(
            "A stream of whitened samples through sq.Filter, one chain of 1,000 particles",
            ["method", "ms per sample", "keeps up with (Hz)"],
            stream_rows(worker),
        )
    harness.print_table(
        f"The whole epoch with {many:,} particles; the process holds the forward model too",
        ["run", "peak memory (MB)", "seconds, with start-up"],
        (
            [name, f"{run.peak_bytes / 1e6:,.0f}", f"{run.seconds:.1f}"]
            for name, run in memory_rows(files, many)
        ),
    )
