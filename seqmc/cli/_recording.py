"""The options that say which MEG or EEG response to read, and how."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqmc._errors import DataError
from seqmc.cli._arguments import seconds

if TYPE_CHECKING:
    from seqmc.io._dipoles.recordings import Response

#: Where `add_recording_options` puts its values.
OPTIONS = ("condition", "montage", "band", "cov", "fwd", "tmin", "tmax", "bad")


def add_recording_options(parser: Any, several: bool = False) -> None:
    """Add the options to a parser or a group. With ``several``, conditions make a list."""
    add = parser.add_argument
    add(
        "--condition",
        "--event",
        metavar="NAME",
        action="append" if several else "store",
        help="which average, epochs or event to take" + "; repeat it to fit several" * several,
    )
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


def _named_responses(paths: Sequence[Path], arguments: argparse.Namespace) -> dict[str, Response]:
    """Read each condition of each file. It is named by what tells it from the others."""
    from seqmc.io._dipoles.recordings import read_responses

    given = arguments.condition
    conditions, named = given if isinstance(given, list) else [given], {}
    options = {name: getattr(arguments, name) for name in ("montage", "bad", "band")}
    stems = [path.name.partition(".")[0] for path in paths]
    stems = stems if len(set(stems)) == len(stems) else list(map(str, paths))
    for path, stem in zip(paths, stems, strict=True):
        found = read_responses(path, conditions=conditions, **options)
        own = [each.evoked.comment for each in found]
        own = own if all(own) and len(set(own)) == len(own) else conditions
        for condition, response in zip(own, found, strict=True):
            parts = [stem] * (len(paths) > 1) + [condition] * (len(conditions) > 1)
            if (name := ": ".join(parts)) in named:
                raise DataError(f"{name!r} is given twice. Give each condition once.")
            named[name] = response
    return named


def read_recording(
    paths: Sequence[Path], arguments: argparse.Namespace
) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `fit_dipoles` that the options stand for, and notes for the user."""
    import mne

    from seqmc.io._dipoles.recordings import read_with

    with mne.use_log_level("error"):
        named = _named_responses(paths, arguments)
        noise_cov = read_with(arguments.cov, "a noise covariance", mne.read_cov)
        forward = read_with(arguments.fwd, "a forward model", mne.read_forward_solution)
    of_trials = [each.noise_cov for each in named.values() if each.noise_cov is not None]
    if noise_cov is None and of_trials:
        alike = (each for each in of_trials[1:] if each.ch_names == of_trials[0].ch_names)
        noise_cov = sum(alike, of_trials[0])
    evokeds = {name: each.evoked for name, each in named.items()}
    return {
        "evoked": evokeds if len(evokeds) > 1 else evokeds[""],
        "forward": forward,
        "noise_cov": noise_cov,
        "tmin": arguments.tmin,
        "tmax": arguments.tmax,
    }, list(dict.fromkeys(note for each in named.values() for note in each.notes))
