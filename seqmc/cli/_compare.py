"""``seqmc compare``: rank saved results."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from seqmc._errors import DataError
from seqmc.cli._output import add_output_options, prepare_output, print_comparison

_TABLE, _REPORT = "comparison.csv", "report.html"


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "rank saved fits of the same data by their evidence, or maxima by AIC"
    parser = commands.add_parser("compare", help=summary, description=f"R{summary[1:]}.")
    parser.add_argument("fits", metavar="FIT.nc", type=Path, nargs="+", help="two or more results")
    parser.add_argument(
        "--learning", metavar="STEPS", type=int, help="also score the data after this many steps"
    )
    add_output_options(parser, f"also write {_TABLE} and {_REPORT} here", default=None)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Print the table, and write it and a report if asked."""
    from seqmc.evaluation._comparison.compare import compare
    from seqmc.evaluation._maximum.files import load
    from seqmc.evaluation._maximum.report import add_maximum, add_ranking
    from seqmc.evaluation._reports.report import Report, add_comparison, add_diagnostics, add_runs
    from seqmc.io._storage.files import write_csv
    from seqmc.io._storage.results import read_attrs

    for path in arguments.fits:
        read_attrs(path)
    paths, out, overwrite = _named(arguments.fits), arguments.out, arguments.overwrite
    if out:
        prepare_output(out, [_TABLE, _REPORT], overwrite=overwrite)

    fits = {name: load(path) for name, path in paths.items()}
    table = compare(fits, learning=arguments.learning)
    print_comparison(table)
    if out:
        report = Report("Model comparison", "seqmc compare")
        if "aic" in table:
            add_ranking(report, fits)
            for name, maximum in fits.items():
                report.heading(f"The model {name}")
                add_maximum(report, name, maximum)
        else:
            add_comparison(report, fits, arguments.learning)
            report.heading("Runs")
            add_runs(report, fits)
            report.heading("Diagnostics")
            add_diagnostics(report, fits)
        write_csv(out / _TABLE, table.reset_index(), overwrite=overwrite)
        report.write(out / _REPORT, overwrite=overwrite)
        print(f"\nReport: {out / _REPORT}")


def _named(paths: list[Path]) -> dict[str, Path]:
    """Name each file by its stem, or by its whole path where stems repeat."""
    if len(paths) < 2:
        raise DataError(f"compare needs two or more results, and got only {paths[0]}.")
    files = [path.resolve() for path in paths]
    for path, file in zip(paths, files, strict=True):
        if files.count(file) > 1:
            raise DataError(f"{path} is given more than once. Give each result once.")
    by_stem = {path.stem: path for path in paths}
    return by_stem if len(by_stem) == len(paths) else {str(path): path for path in paths}
