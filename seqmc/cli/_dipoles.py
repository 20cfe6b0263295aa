"""``seqmc dipoles``: find the sources of an evoked response."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import DataError, quoted, suggest
from ._output import add_output_options, one_line, prepare_output

_RESULT, _TABLE, _REPORT = "result.nc", "dipoles.csv", "report.html"


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "find the dipoles in an MEG or EEG evoked response, and write a report"
    parser = commands.add_parser("dipoles", help=summary, description=f"F{summary[1:]}.")
    add = parser.add_argument
    add("evoked", metavar="EVOKED", type=Path, help="an MNE file of averages (-ave.fif)")
    add("--condition", metavar="NAME", help="which average, if the file has several")
    add("--cov", metavar="FILE", type=Path, help="noise covariance (default: from the baseline)")
    add("--fwd", metavar="FILE", type=Path, help="forward model (default: a fitted sphere)")
    add("--tmin", metavar="S", type=seconds, help="start of the window, in seconds")
    add("--tmax", metavar="S", type=seconds, help="end of the window, in seconds")
    add("--meg", action="store_true", help="use the MEG channels (default: MEG and EEG)")
    add("--eeg", action="store_true", help="use the EEG channels")
    add("--bad", metavar="NAME", action="append", default=[], help="drop a channel; may repeat")
    add(
        "--model",
        choices=["static", "random-walk"],
        default="static",
        help="whether dipoles stay in place (default: %(default)s)",
    )
    add("--particles", metavar="N", type=_at_least(1), help="particles in each chain")
    add("--seed", metavar="N", type=_at_least(0), help="makes the run repeatable")
    add_output_options(parser, f"where to write {_RESULT}, {_TABLE} and {_REPORT}", required=True)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Fit the dipoles, write the three files, and print the tracks."""
    import mne

    out, overwrite = arguments.out, arguments.overwrite
    with mne.use_log_level("error"), _noting_warnings() as noted:
        averages = _read(arguments.evoked, "evoked responses", mne.read_evokeds)
        evoked = _choose(averages, arguments.condition, arguments.evoked)
        _mark_bad(evoked, arguments.bad)
        noise_cov = _read(arguments.cov, "a noise covariance", mne.read_cov)
        forward = _read(arguments.fwd, "a forward model", mne.read_forward_solution)
        prepare_output(out, [_RESULT, _TABLE, _REPORT], overwrite=overwrite)

        from ..evaluation._dipoles.fit import fit_dipoles
        from ..evaluation._dipoles.report import dipole_report, summary, track_table
        from ..io._results import save

        picks = [kind for kind in ("meg", "eeg") if getattr(arguments, kind)]
        options = {
            "tmin": arguments.tmin,
            "tmax": arguments.tmax,
            "picks": picks[0] if len(picks) == 1 else None,
            "particles": arguments.particles,
        }
        estimates = fit_dipoles(
            evoked,
            forward,
            noise_cov,
            model=arguments.model.replace("-", "_"),
            random_seed=arguments.seed,
            progressbar=sys.stderr.isatty(),
            **{name: value for name, value in options.items() if value is not None},
        )
        title = f"Dipoles in {arguments.evoked.name}: {evoked.comment}".removesuffix(": ")
        report = dipole_report(estimates, title, noted)
    save(estimates.fit, out / _RESULT, overwrite=overwrite)
    estimates.to_csv(out / _TABLE, overwrite=overwrite)
    report.write(out / _REPORT, overwrite=overwrite)
    print(summary(estimates))
    if len(estimates.tracks):
        print(f"\n{track_table(estimates).to_string(index=False)}")
    print(f"\nReport: {out / _REPORT}")


def seconds(text: str) -> float:
    """Read a time. Argparse shows this function's name when the text is not one."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Show warnings as they come, and keep their text."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *details: Any, **options: Any) -> None:
        noted.append(str(message))
        show(message, *details, **options)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


def _read(path: Path | None, what: str, reader: Callable[[Path], Any]) -> Any:
    if path is None:
        return None
    with path.open("rb"):  # The system says best why a file cannot be opened.
        pass
    try:
        return reader(path)
    except MemoryError:
        raise
    except Exception as error:  # MNE meets a foreign or damaged file with any kind of error.
        raise DataError(
            f"Cannot read {what} from {path}. Give a FIF file that MNE can read as that. "
            f"MNE says: {one_line(str(error))[:200]}"
        ) from error


def _choose(evokeds: list[Any], condition: str | None, path: Path) -> Any:
    """Return the average with that name, or failing that, at that position."""
    averages = [evoked for evoked in evokeds if evoked.kind == "average"]
    names = [evoked.comment for evoked in averages]
    if not averages:
        raise DataError(f"{path} holds no average. Give a file that mne.write_evokeds wrote.")
    if condition is None:
        if len(averages) == 1:
            return averages[0]
        raise DataError(f"{path} has several conditions. Give --condition one of {quoted(names)}.")
    if names.count(condition) == 1:
        return averages[names.index(condition)]
    if condition in names:
        places = [place for place, name in enumerate(names) if name == condition]
        raise DataError(
            f"{path} has several conditions named {condition!r}. Give --condition the position "
            f"of one: {quoted(places)}."
        )
    if condition in map(str, range(len(averages))):
        return averages[int(condition)]
    raise DataError(
        f"{path} has no condition {condition!r}; it has {quoted(names)}.{suggest(condition, names)}"
    )


def _mark_bad(evoked: Any, names: list[str]) -> None:
    for name in names:
        if name not in evoked.ch_names:
            raise DataError(f"--bad names no channel: {name!r}.{suggest(name, evoked.ch_names)}")
    evoked.info["bads"] = list(dict.fromkeys([*evoked.info["bads"], *names]))
