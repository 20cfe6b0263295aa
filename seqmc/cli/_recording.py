"""The options that say which MEG or EEG response to read, and how."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from seqmc.cli._arguments import seconds

#: Where `add_recording_options` puts its values.
OPTIONS = ("condition", "montage", "band", "cov", "fwd", "tmin", "tmax", "bad")


def add_recording_options(parser: Any) -> None:
    """Add the options to a parser or a group."""
    add = parser.add_argument
    add("--condition", "--event", metavar="NAME", help="which average, epochs or event to take")
    add("--montage", metavar="NAME", help="EEG positions: one of MNE's montages, or a file")
    add(
        "--band",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=float,
        help="filter a continuous recording to this band, in Hz (default: 1 40)",
    )
    add("--cov", metavar="FILE", type=Path, help="noise covariance (default: from the baseline)")
    add("--fwd", metavar="FILE", type=Path, help="forward model (default: a fitted sphere)")
    add("--tmin", metavar="S", type=seconds, help="start of the window, in seconds")
    add("--tmax", metavar="S", type=seconds, help="end of the window, in seconds")
    add("--bad", metavar="NAME", action="append", default=[], help="drop a channel; may repeat")


def read_recording(path: Path, arguments: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `fit_dipoles` that the options stand for, and notes for the user."""
    import mne

    from seqmc.io._dipoles.recordings import read_response, read_with

    with mne.use_log_level("error"):
        evoked, of_trials, notes = read_response(
            path,
            condition=arguments.condition,
            montage=arguments.montage,
            bad=arguments.bad,
            band=arguments.band,
        )
        noise_cov = read_with(arguments.cov, "a noise covariance", mne.read_cov)
        forward = read_with(arguments.fwd, "a forward model", mne.read_forward_solution)
    return {
        "evoked": evoked,
        "forward": forward,
        "noise_cov": of_trials if noise_cov is None else noise_cov,
        "tmin": arguments.tmin,
        "tmax": arguments.tmax,
    }, notes
