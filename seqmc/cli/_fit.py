"""``seqmc fit``: fit every model that a Python file declares to a table, and compare them."""

from __future__ import annotations

import argparse
import contextlib
import json
import re
import shutil
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from seqmc._errors import ModelError, quoted, suggest
from seqmc._progress import announce
from seqmc.cli._arguments import add_seed_option, assignment, at_least, positive
from seqmc.cli._cluster import add_scheduler_option, connect
from seqmc.cli._fit_data import add_reading_options, read_data
from seqmc.cli._fit_models import declared_models
from seqmc.cli._output import (
    add_output_options,
    noting_warnings,
    one_line,
    prepare_output,
    print_comparison,
    publish,
    resume_folder,
)

_RESULT, _TABLE, _REPORT = _FILES = "result.nc", "comparison.csv", "report.html"
_CHECKPOINTS = "model-*.npz"
#: Names that Windows keeps for devices.
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "fit every model that a Python file declares to a table, and compare them"
    parser = commands.add_parser("fit", help=summary, description=f"F{summary[1:]}.")
    add = parser.add_argument
    add("models", metavar="MODEL.py", type=Path, help="declares sq.StateSpaceModel objects; is run")
    add("data", metavar="DATA", type=Path, help="CSV, TSV, spaced text, xlsx, xls or ods")
    add("--model", metavar="NAME", action="append", help="fit only this model; may repeat")
    add(
        "--param",
        metavar="[MODEL:]NAME=VALUE",
        type=assignment,
        action="append",
        default=[],
        help="fix a parameter, at a number or a list such as [1,2]; may repeat",
    )
    add("--method", metavar="NAME", default="auto", help="the sampler (default: %(default)s)")
    add(
        "--precision",
        metavar="NATS",
        type=positive,
        help="go on until each log evidence has at most this Monte Carlo error",
    )
    add(
        "--budget",
        metavar="SECONDS",
        type=positive,
        help="the time that each model may take to reach the precision (default: 1800)",
    )
    add("--particles", metavar="N", type=at_least(1), help="particles in each chain")
    add("--draws", metavar="N", type=at_least(1), help="posterior draws in each chain")
    add("--chains", metavar="N", type=at_least(1), default=4, help="independent runs (default: 4)")
    add(
        "--history",
        choices=["auto", "full", "none"],
        default="auto",
        help="whether to keep the particles and paths of every step (default: %(default)s)",
    )
    add_seed_option(parser)
    add_scheduler_option(parser)
    add_output_options(parser, f"where to write the results, {_TABLE} and {_REPORT}", required=True)
    add_reading_options(parser.add_argument_group("reading the table"))
    parser.set_defaults(run=run)


def _file_names(names: Iterable[str]) -> dict[str, str]:
    """Give each model a file whose name is plain, and distinct on any file system."""
    files, taken = {}, {_RESULT}
    for name in names:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^\w-]+", "_", letters)[:60].strip("_-") or "model"
        file, count = f"{stem}.nc", 1
        while file.lower() in taken or _DEVICES.fullmatch(file.removesuffix(".nc")):
            count += 1
            file = f"{stem}-{count}.nc"
        taken.add(file.lower())
        files[name] = file
    return files


def _fixed(given: list[tuple[str, str]], declared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each model's fixed parameters. A value for one model beats a value for all."""
    fixed: dict[str, dict[str, Any]] = {name: {} for name in declared}
    for target, text in sorted(given, key=lambda pair: ":" in pair[0]):
        model, colon, name = target.rpartition(":")
        if colon and model not in declared:
            raise ModelError(
                f"--param names the model {model!r}, which is none of {quoted(declared)}."
            )
        among = [model] if colon else list(declared)
        known = sorted({parameter for each in among for parameter in declared[each]})
        if name not in known:
            raise ModelError(
                f"--param names {name!r}, but the parameters are {quoted(known)}."
                f"{suggest(name, known)}"
            )
        try:
            value = json.loads(text) if text.startswith("[") else float(text)
        except ValueError:
            raise ModelError(
                f"--param {target} must be a number, or a list such as [1,2]; got {text!r}."
            ) from None
        for each in among:
            if name in declared[each]:
                fixed[each][name] = value
    return fixed


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


@contextlib.contextmanager
def _keeping_work(folder: Path) -> Iterator[None]:
    """Have Ctrl-C name the folder of checkpoints, even between two fits, if there are any."""
    try:
        yield
    except KeyboardInterrupt:
        if not any(folder.glob(_CHECKPOINTS)):
            raise
        raise KeyboardInterrupt(
            f"The work so far is in {folder}; the same command resumes it."
        ) from None
    finally:
        _remove_if_empty(folder)


def run(arguments: argparse.Namespace) -> None:
    """Fit the models, write their results, the table and the report, and print the table."""
    from seqmc.evaluation._comparison.compare import compare
    from seqmc.evaluation._reports.fit_report import fit_report
    from seqmc.inference._calls.sample_all import sample_all
    from seqmc.inference._choice import check_method
    from seqmc.inference._jobs.resuming import OwnPath
    from seqmc.io._storage.files import write_csv
    from seqmc.io._storage.results import save

    out, overwrite = arguments.out, arguments.overwrite
    check_method(arguments.method)
    if arguments.budget and not arguments.precision:
        raise ModelError("--budget limits the time spent on a precision. Give --precision too.")
    with declared_models(arguments.models, arguments.model) as models, noting_warnings() as noted:
        data = read_data(arguments, models)
        params = _fixed(arguments.param, data.parameters)
        files = _file_names(models)
        written = [*_FILES, *files.values()]
        prepare_output(out, written, overwrite=overwrite)
        resume, doubts = resume_folder(out), list(noted)
        for note in data.notes:
            print(one_line(note), file=sys.stderr)
        announce(f"Fitting {one_line(quoted(models))}")
        with _keeping_work(resume), connect(arguments.scheduler) as client:
            fits = sample_all(
                models,
                data.observed,
                inputs=data.inputs,
                params=params,
                start=arguments.start,
                units=arguments.units,
                method=arguments.method,
                precision=arguments.precision,
                budget=arguments.budget,
                particles=arguments.particles,
                draws=arguments.draws,
                chains=arguments.chains,
                history=arguments.history,
                client=client,
                checkpoint=OwnPath(resume),
                random_seed=arguments.seed,
                progressbar=sys.stderr.isatty(),
            )
        table = compare(fits)
        title = f"{arguments.models.name} fitted to {arguments.data.name}"
        report = fit_report(title, models, fits, data.notes, doubts)
    with publish(out, written, overwrite=overwrite) as staged:
        for name, fit in fits.items():
            save(fit, staged / files[name])
        shutil.copyfile(staged / files[table.index[0]], staged / _RESULT)
        write_csv(staged / _TABLE, table.assign(file=table.index.map(files)).reset_index())
        report.write(staged / _REPORT)
    for checkpoint in resume.glob(_CHECKPOINTS):
        checkpoint.unlink()
    _remove_if_empty(resume)
    print_comparison(table)
    print(f"\nReport: {out / _REPORT}")
