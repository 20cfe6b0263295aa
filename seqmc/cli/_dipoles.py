"""``seqmc dipoles``: find the sources of evoked responses, or show a saved result again."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from seqmc._errors import DataError
from seqmc.cli._cluster import connect
from seqmc.cli._dipole_options import add_fit_options, fit_options
from seqmc.cli._output import add_output_options, noting_warnings, one_line, prepare_output, publish
from seqmc.cli._recording import OPTIONS, add_recording_options, read_recording

_RESULT, _TABLE, _REPORT = "result.nc", "dipoles.csv", "report.html"
_TRACKS, _WAVEFORMS, _DIFFERENCES = "tracks.csv", "waveforms.csv", "differences.csv"
_SHOWN = _TABLE, _TRACKS, _WAVEFORMS, _DIFFERENCES, _REPORT
_FIGURES, _RESUME = "figures", ".seqmc-checkpoint"


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "find the dipoles in an MEG or EEG evoked response, and write a report"
    parser = commands.add_parser("dipoles", help=summary, description=f"F{summary[1:]}.")
    parser.add_argument(
        "evoked",
        metavar="EVOKED",
        type=Path,
        nargs="+",
        help="averages, epochs or a continuous recording; several are fitted as conditions. "
        f"An earlier {_RESULT} is only shown again",
    )
    add_recording_options(parser, several=True)
    add_fit_options(parser)
    parser.add_argument(
        "--figures", choices=["svg", "pdf", "png"], help=f"also write each figure in DIR/{_FIGURES}"
    )
    add_output_options(parser, f"where to write {_RESULT}, tables and {_REPORT}", required=True)
    parser.set_defaults(run=run)


def _prepare(arguments: argparse.Namespace, files: Sequence[str]) -> None:
    prepare_output(arguments.out, files, overwrite=arguments.overwrite)
    if arguments.figures:
        folder = arguments.out / _FIGURES
        there = [path.name for path in folder.glob(f"*.{arguments.figures}")]
        prepare_output(folder, there, overwrite=arguments.overwrite)


def _fitted(arguments: argparse.Namespace, options: dict[str, Any]) -> tuple[Any, str, list[str]]:
    """Return the estimates, a title, and the notes on reading."""
    recording, notes = read_recording(arguments.evoked, arguments)
    _prepare(arguments, [_RESULT, *_SHOWN])

    from seqmc.evaluation._dipoles.fit import fit_dipoles
    from seqmc.inference._jobs.resuming import OwnPath

    with connect(arguments.scheduler) as client:
        estimates = fit_dipoles(
            **recording,
            **options,
            client=client,
            checkpoint=OwnPath(arguments.out / f"{_RESUME}.npz"),
            progressbar=sys.stderr.isatty(),
        )
    evoked = recording["evoked"]
    what = ", ".join(evoked) if isinstance(evoked, dict) else evoked.comment
    where = f" in {arguments.evoked[0].name}" * (len(arguments.evoked) == 1)
    return estimates, f"Dipoles{where}: {what}".removesuffix(": "), notes


def _loaded(arguments: argparse.Namespace, options: dict[str, Any]) -> tuple[Any, str, list[str]]:
    from seqmc.evaluation._dipoles.saved import load_dipoles

    path, *others = arguments.evoked
    if others or options or any(getattr(arguments, name) not in (None, []) for name in OPTIONS):
        raise DataError(
            "A result is only shown again, so give one, with --out and perhaps --figures. To fit "
            "with other options, give the recording."
        )
    estimates = load_dipoles(path)
    _prepare(arguments, _SHOWN)
    return estimates, f"Dipoles in {path}", json.loads(estimates.fit.attrs["warnings"])


def _write_tables(estimates: Any, folder: Path) -> None:
    import pandas as pd

    from seqmc.evaluation._dipoles.estimates import DipoleEstimates
    from seqmc.io._storage.files import write_csv

    def tables(one: DipoleEstimates) -> dict[str, pd.DataFrame]:
        signed = one.waveforms[["signed_nAm", "signed_low_nAm", "signed_high_nAm"]]
        waveforms = signed.to_dataframe(["dipole", "time"]).reset_index()
        return {
            _TABLE: one._csv_table,
            _TRACKS: one.tracks.round(6).reset_index(),
            _WAVEFORMS: waveforms.rename(columns={"time": "time_s"}).round(6),
        }

    if isinstance(estimates, DipoleEstimates):
        found = tables(estimates)
    else:
        parts = {name: tables(each) for name, each in estimates.items()}
        found = {
            file: pd.concat([own[file].assign(condition=name) for name, own in parts.items()])
            for file in (_TABLE, _TRACKS, _WAVEFORMS)
        }
        estimates.to_csv(folder / _DIFFERENCES)
    for file, table in found.items():
        write_csv(folder / file, table, overwrite=False)


def run(arguments: argparse.Namespace) -> None:
    """Fit or load the dipoles, write the files, and print the tracks."""
    import mne

    out, options = arguments.out, fit_options(arguments)
    again = any(path.suffix == ".nc" for path in arguments.evoked)
    with mne.use_log_level("error"), noting_warnings() as noted:
        estimates, title, notes = (_loaded if again else _fitted)(arguments, options)

        from seqmc.evaluation._dipoles import conditions_report, report
        from seqmc.evaluation._dipoles.estimates import DipoleEstimates
        from seqmc.io._storage.results import save

        is_one = isinstance(estimates, DipoleEstimates)
        make_page = report.dipole_report if is_one else conditions_report.conditions_report
        page = make_page(estimates, title, [*notes, *noted])
    with publish(out, [_RESULT] * (not again) + [*_SHOWN], overwrite=arguments.overwrite) as staged:
        if not again:
            save(estimates, staged / _RESULT)
        _write_tables(estimates, staged)
        page.write(staged / _REPORT)
    for path in () if again else out.glob(f"{_RESUME}*"):
        path.unlink()
    if arguments.figures:
        write = report.write_figures if is_one else conditions_report.write_condition_figures
        write(estimates, out / _FIGURES, arguments.figures)
    if is_one:
        print(*map(one_line, notes), report.summary(estimates), sep="\n")
        shown = (report.track_table(estimates), report.anatomy_table(estimates))
        for table in (each for each in shown if each is not None and len(each)):
            print("", *map(_printable, table.to_string(index=False).splitlines()), sep="\n")
    else:
        print(*map(one_line, notes), *map(_printable, repr(estimates).splitlines()), sep="\n")
    print(f"\nReport: {out / _REPORT}")


def _printable(line: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in line)
