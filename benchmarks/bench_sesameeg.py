"""A dipole fit beside sesameeg, on one core. That takes minutes, so it runs once, on request."""

import threading

from benchmarks import harness, recordings
from benchmarks.bench_dipoles import loaded, places

#: sesameeg is stopped once it has taken this many times as long as seqmc.
PATIENCE = 120


def locate(peer, seconds, **options):
    """Return the peer's run, or None if it is unfinished after that long."""
    timer = threading.Timer(seconds, peer.process.kill)
    timer.start()
    try:
        return peer.call("locate", seed=1, **options)
    except RuntimeError:
        if peer.process.wait() != -9:
            raise
        return None
    finally:
        timer.cancel()


def run(quick):
    if not recordings.available():
        return
    files = recordings.meg_files(quick)
    window = {"tmin": 0.09, "tmax": 0.095} if quick else recordings.WINDOW
    with loaded(files) as worker:
        ours = harness.interleave({"seqmc": worker}, "locate", 3, **window)["seqmc"]
    offscreen = {"QT_QPA_PLATFORM": "offscreen", "MPLBACKEND": "Agg"}
    seconds = harness.median_seconds(ours)
    limit = max(PATIENCE * seconds, 120)
    with loaded(files, "dipoles_sesameeg", peer="sesameeg", env=offscreen) as peer:
        # Its default neighbourhood is too small for the quick run's coarse grid.
        theirs = locate(peer, limit, **window, **({"radius": 0.03} if quick else {}))
    took, more = (theirs.seconds, "") if theirs else (limit, "over ")
    harness.print_table(
        f"Dipoles from {1e3 * window['tmin']:g} to {1e3 * window['tmax']:g} ms, "
        f"{peer.sources:,} sources",
        ["method", "seconds", "time over seqmc's", "positions (mm; seqmc's at 93 ms)"],
        [
            ["seqmc", f"{seconds:.2f}", "1x", places(ours[0])],
            [
                "sesameeg",
                f"{more}{took:.0f}",
                f"{more}{took / seconds:.0f}x",
                places(theirs) if theirs else "stopped unfinished",
            ],
        ],
    )
