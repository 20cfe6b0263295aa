"""``seqmc study``: run a paper's experiments again."""

from __future__ import annotations

import argparse
import shutil
import sys
from pathlib import Path
from typing import Any

from seqmc._errors import DataError
from seqmc.cli._arguments import add_seed_option, seconds
from seqmc.cli._cluster import add_scheduler_option, connect
from seqmc.cli._output import add_output_options, one_line, prepare_output, publish, resume_folder
from seqmc.cli._recording import OPTIONS, add_recording_options, read_recording

_RESULT, _TABLE, _REPORT = _FILES = "result.nc", "summary.csv", "report.html"


def register(commands: Any) -> None:
    """Add the command's parser."""
    from seqmc.evaluation._studies.catalogue import STUDIES

    summary = "run a paper's experiments again, and set the figures side by side"
    parser = commands.add_parser(
        "study",
        help=summary,
        description=f"R{summary[1:]}.",
        epilog="studies:\n" + "\n".join(f"  {name:12}{what}" for name, what in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("name", metavar="NAME", help="the study; see below")
    add("--quick", action="store_true", help="use few repeats and particles, to see that it runs")
    add("--part", metavar="NAME", action="append", help="run only this experiment; may repeat")
    add_seed_option(parser, default=0)
    add_scheduler_option(parser)
    add_output_options(parser, f"where to write {_RESULT}, {_TABLE} and {_REPORT}", required=True)

    group = parser.add_argument_group("real MEG or EEG, as for 'seqmc dipoles'")
    group.add_argument("--recording", metavar="FILE", type=Path, help="averages, epochs or raw")
    add_recording_options(group)

    add = parser.add_argument_group("real fMRI, as for 'seqmc bold'").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "type": Path}
    add("--bold", metavar="NII", help="a 4-D NIfTI image for each run", **several)
    add("--events", metavar="TSV", help="a table of events for each run", **several)
    add("--mask", metavar="NII", type=Path, help="the voxels to fit (default: from the images)")
    add("--tr", metavar="S", type=seconds, help="seconds between volumes (default: from the files)")
    add("--shift", metavar="S", type=seconds, default=0.0, help="seconds to add to every onset")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run the study, write the three files, and print the summary."""
    from seqmc.evaluation._studies.catalogue import check_name

    check_name(arguments.name)
    out, overwrite = arguments.out, arguments.overwrite
    data = {name: getattr(arguments, name) for name in ("bold", "events", "mask", "tr", "shift")}
    notes: list[str] = []
    if arguments.recording:
        recording, notes = read_recording([arguments.recording], arguments)
        data |= recording
    elif stray := [name for name in OPTIONS if getattr(arguments, name) not in (None, [])]:
        raise DataError(f"--{stray[0]} was given without --recording, to which it belongs.")
    prepare_output(out, _FILES, overwrite=overwrite)
    blocks = resume_folder(out)

    from seqmc.evaluation._studies.run import run_study
    from seqmc.io._storage.results import save

    with connect(arguments.scheduler) as client:
        result = run_study(
            arguments.name,
            parts=arguments.part,
            quick=arguments.quick,
            client=client,
            checkpoint=blocks,
            random_seed=arguments.seed,
            progressbar=sys.stderr.isatty(),
            **data,
        )
    with publish(out, _FILES, overwrite=overwrite) as staged:
        save(result, staged / _RESULT)
        result.to_csv(staged / _TABLE)
        result.to_html(staged / _REPORT)
    shutil.rmtree(blocks, ignore_errors=True)
    print(result, *map(one_line, notes), f"\nReport: {out / _REPORT}", sep="\n")
