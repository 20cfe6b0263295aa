"""``seqmc dipoles``: find the sources of an evoked response."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from seqmc.cli._cluster import connect
from seqmc.cli._dipole_options import add_fit_options, fit_options
from seqmc.cli._output import add_output_options, noting_warnings, one_line, prepare_output, publish
from seqmc.cli._recording import add_recording_options, read_recording

_RESULT, _TABLE, _REPORT = _FILES = "result.nc", "dipoles.csv", "report.html"


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "find the dipoles in an MEG or EEG evoked response, and write a report"
    parser = commands.add_parser("dipoles", help=summary, description=f"F{summary[1:]}.")
    add = parser.add_argument
    add(
        "evoked",
        metavar="EVOKED",
        type=Path,
        nargs="+",
        help="averages, epochs or a continuous recording; several are fitted as conditions",
    )
    add_recording_options(parser, several=True)
    add_fit_options(parser)
    add_output_options(parser, f"where to write {_RESULT}, {_TABLE} and {_REPORT}", required=True)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Fit the dipoles, write the three files, and print the tracks."""
    import mne

    out, overwrite, options = arguments.out, arguments.overwrite, fit_options(arguments)
    with mne.use_log_level("error"), noting_warnings() as noted:
        recording, notes = read_recording(arguments.evoked, arguments)
        prepare_output(out, _FILES, overwrite=overwrite)

        from seqmc.evaluation._dipoles.fit import fit_dipoles
        from seqmc.evaluation._dipoles.report import dipole_report, summary, track_table
        from seqmc.inference._jobs.resuming import OwnPath
        from seqmc.io._storage.results import save

        resume = out / ".seqmc-checkpoint.npz"
        with connect(arguments.scheduler) as client:
            estimates = fit_dipoles(
                **recording,
                **options,
                client=client,
                checkpoint=OwnPath(resume),
                progressbar=sys.stderr.isatty(),
            )
        title = f"Dipoles in {arguments.evoked[0].name}: {recording['evoked'].comment}"
        report = dipole_report(estimates, title.removesuffix(": "), [*notes, *noted])
    with publish(out, _FILES, overwrite=overwrite) as staged:
        save(estimates.fit, staged / _RESULT)
        estimates.to_csv(staged / _TABLE)
        report.write(staged / _REPORT)
    resume.unlink(missing_ok=True)
    print(*map(one_line, notes), summary(estimates), sep="\n")
    if len(estimates.tracks):
        print(f"\n{track_table(estimates).to_string(index=False)}")
    print(f"\nReport: {out / _REPORT}")
