"""A dipole fit beside sesameeg, on one core. That takes minutes, so it runs once, on request."""

from benchmarks import harness, recordings
from benchmarks.bench_dipoles import loaded, places


def run(quick):
    if not recordings.available():
        return
    files = recordings.meg_files(quick)
    window = {"tmin": 0.09, "tmax": 0.095} if quick else recordings.WINDOW
    with loaded(files) as worker:
        ours = harness.interleave({"seqmc": worker}, "locate", 3, **window)["seqmc"]
    offscreen = {"QT_QPA_PLATFORM": "offscreen", "MPLBACKEND": "Agg"}
    with loaded(files, "dipoles_sesameeg", peer="sesameeg", env=offscreen) as peer:
        # Its default neighbourhood is too small for the quick run's coarse grid.
        theirs = peer.call("locate", seed=1, **window, **({"radius": 0.03} if quick else {}))
    seconds = harness.median_seconds(ours)
    harness.print_table(
        f"Dipoles from {1e3 * window['tmin']:g} to {1e3 * window['tmax']:g} ms, "
        f"{peer.sources:,} sources",
        ["method", "seconds", "time over seqmc's", "positions (mm; seqmc's at 93 ms)"],
        [
            ["seqmc", f"{seconds:.2f}", "1x", places(ours[0])],
            [
                "sesameeg",
                f"{theirs.seconds:.0f}",
                f"{theirs.seconds / seconds:.0f}x",
                places(theirs),
            ],
        ],
    )
