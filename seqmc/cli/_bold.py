"""``seqmc bold``: map the haemodynamic response in fMRI runs."""

from __future__ import annotations

import argparse
import shutil
import sys
from pathlib import Path
from typing import Any

from seqmc.cli._arguments import add_seed_option, seconds
from seqmc.cli._cluster import add_scheduler_option, connect
from seqmc.cli._output import (
    add_output_options,
    noting_warnings,
    one_line,
    prepare_output,
    publish,
    resume_folder,
)

_RESULT, _REPORT, _MASK = "result.nc", "report.html", "fitted_mask"
_PARAMETERS = ("epsilon", "tau_s", "tau_f", "tau_0", "alpha", "E0", "V0")
_MAPS = (
    "log_bayes_factor",
    "log_bayes_factor_linear",
    "log_bayes_factor_balloon_vs_linear",
    "ess",
    *(
        f"{name}_{k}"
        for name in (*_PARAMETERS, "response_amplitude", "noise_sd")
        for k in ("mean", "sd")
    ),
)
_FILES = (*(f"{name}.nii.gz" for name in (*_MAPS, _MASK)), _RESULT, _REPORT)


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "map the haemodynamic response in fMRI runs, and write a report"
    parser = commands.add_parser("bold", help=summary, description=f"M{summary[1:]}.")
    add = parser.add_argument
    add("bold", metavar="BOLD", nargs="+", type=Path, help="a 4-D NIfTI image for each run")
    add(
        "--events",
        metavar="TSV",
        nargs="+",
        action="extend",
        type=Path,
        required=True,
        help="a BIDS table of events for each run, in the same order",
    )
    add("--mask", metavar="NII", type=Path, help="the voxels to fit (default: bright in all runs)")
    add("--tr", metavar="S", type=seconds, help="seconds between volumes (default: from the files)")
    add(
        "--shift",
        metavar="S",
        type=_shift,
        default=0.0,
        help="seconds to add to every onset, or 'estimate' (default: 0)",
    )
    add("--smooth", metavar="MM", type=float, help="blur the images first: the FWHM in mm")
    add("--per-type", action="store_true", help="fit an efficacy for each type of trial")
    add("--draft", action="store_true", help="use the regularized filter; gives no Bayes factors")
    add_seed_option(parser)
    add_scheduler_option(parser)
    add_output_options(parser, f"where to write the maps, {_RESULT} and {_REPORT}", required=True)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Fit the voxels, write the files, and print what was found."""
    out, overwrite = arguments.out, arguments.overwrite
    prepare_output(out, _FILES, overwrite=overwrite)
    blocks = resume_folder(out)

    from seqmc.evaluation._bold.fit import DraftFilter, fit_bold
    from seqmc.evaluation._bold.report import bold_report, summary
    from seqmc.io._storage.results import save

    with noting_warnings() as noted, connect(arguments.scheduler) as client:
        maps = fit_bold(
            arguments.bold,
            arguments.events,
            mask=arguments.mask,
            tr=arguments.tr,
            shift=arguments.shift,
            smoothing=arguments.smooth,
            method=DraftFilter() if arguments.draft else "exact",
            client=client,
            checkpoint=blocks,
            random_seed=arguments.seed,
            progressbar=sys.stderr.isatty(),
            efficacy="per_type" if arguments.per_type else "pooled",
        )
    others = len(arguments.bold) - 1
    title = f"BOLD response in {arguments.bold[0].name}" + f" and {others} more" * (others > 0)

    with publish(out, _FILES, overwrite=overwrite) as staged:
        for name in filter(maps.images.__contains__, _MAPS):
            maps.images[name].to_filename(staged / f"{name}.nii.gz")
        maps.mask.to_filename(staged / f"{_MASK}.nii.gz")
        save(maps, staged / _RESULT)
        bold_report(maps, title, noted).write(staged / _REPORT)
    shutil.rmtree(blocks)

    for line in (summary(maps), *maps.notes):
        print(one_line(line))
    print(f"\nReport: {out / _REPORT}")


def _shift(text: str) -> float | str:
    try:
        return text if text == "estimate" else seconds(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be seconds or 'estimate', not {text!r}") from None
