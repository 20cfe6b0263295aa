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
from seqmc.cli import _fit_maximum
from seqmc.cli._arguments import add_seed_option, assignment, at_least, positive
from seqmc.cli._cluster import add_scheduler_option, connect
from seqmc.cli._fit_data import Data, add_reading_options, read_data
from seqmc.cli._fit_maximum import Target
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
    add(
        "--method",
        metavar="NAME",
        default="auto",
        help="the sampler, or with --maximize the filter (default: %(default)s)",
    )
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
    add("--chains", metavar="N", type=at_least(1), help="independent runs (default: 4)")
    add(
        "--history",
        choices=["auto", "full", "none"],
        help="whether to keep the particles and paths of every step (default: auto)",
    )
    add_seed_option(parser)
    add_scheduler_option(parser)
    add_output_options(parser, f"where to write the results, {_TABLE} and {_REPORT}", required=True)
    _fit_maximum.add_maximum_options(parser.add_argument_group("maximum likelihood"))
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


def _profile_files(targets: list[Target], files: Mapping[str, str]) -> dict[Target, str]:
    """Name each profile's file after its model's. The dot keeps it apart from any of those."""
    own = _file_names(dict.fromkeys(f"profile-{name}" for _, name in targets))
    return {
        (model, name): files[model].removesuffix("nc") + own[f"profile-{name}"]
        for model, name in targets
    }


def _sample_all(
    arguments: argparse.Namespace,
    models: Mapping[str, Any],
    data: Data,
    params: Mapping[str, Any],
    client: Any,
    resume: Path,
) -> dict[str, Any]:
    from seqmc.inference._calls.sample_all import sample_all
    from seqmc.inference._jobs.resuming import OwnPath

    announce(f"Fitting {one_line(quoted(models))}")
    return sample_all(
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
        chains=arguments.chains or 4,
        history=arguments.history or "auto",
        client=client,
        checkpoint=OwnPath(resume),
        random_seed=arguments.seed,
        progressbar=sys.stderr.isatty(),
    )


def run(arguments: argparse.Namespace) -> None:
    """Fit the models, write their results, the tables and the report, and print the tables."""
    from seqmc.evaluation._comparison.compare import compare
    from seqmc.evaluation._maximum.report import maximum_report
    from seqmc.evaluation._reports.fit_report import fit_report
    from seqmc.inference._choice import check_method
    from seqmc.io._storage.files import write_csv
    from seqmc.io._storage.results import save

    out, overwrite, maximize = arguments.out, arguments.overwrite, arguments.maximize
    _fit_maximum.check_options(arguments)
    if not maximize:
        check_method(arguments.method)
    if arguments.budget and not arguments.precision:
        raise ModelError("--budget limits the time spent on a precision. Give --precision too.")
    with declared_models(arguments.models, arguments.model) as models, noting_warnings() as noted:
        data = read_data(arguments, models)
        params = _fixed(arguments.param, data.parameters)
        targets = _fit_maximum.profile_targets(arguments.profile, data.parameters, params)
        files = _file_names(models)
        profile_files = _profile_files(targets, files)
        written = [*_FILES, *files.values(), *profile_files.values()]
        written += _fit_maximum.TABLES * maximize
        prepare_output(out, written, overwrite=overwrite)
        resume, doubts = resume_folder(out), list(noted)
        for note in data.notes:
            print(one_line(note), file=sys.stderr)
        with _keeping_work(resume), connect(arguments.scheduler) as client:
            if maximize:
                fits, profiles = _fit_maximum.maximize_all(
                    arguments, models, data, params, targets, client, resume
                )
            else:
                fits, profiles = _sample_all(arguments, models, data, params, client, resume), {}
        table = compare(fits)
        tables = {_TABLE: table.assign(file=table.index.map(files)).reset_index()}
        title = f"{arguments.models.name} fitted to {arguments.data.name}"
        if maximize:
            tables |= _fit_maximum.tables_of(fits, profiles, profile_files)
            report = maximum_report(title, models, fits, profiles, data.notes, doubts)
        else:
            report = fit_report(title, models, fits, data.notes, doubts)
    with publish(out, written, overwrite=overwrite) as staged:
        for name, fit in fits.items():
            save(fit, staged / files[name])
        for target, profile in profiles.items():
            save(profile, staged / profile_files[target])
        shutil.copyfile(staged / files[table.index[0]], staged / _RESULT)
        for file, each in tables.items():
            write_csv(staged / file, each)
        report.write(staged / _REPORT)
    for checkpoint in resume.glob(_CHECKPOINTS):
        checkpoint.unlink()
    _remove_if_empty(resume)
    print_comparison(table)
    if maximize:
        _fit_maximum.print_estimates(fits, profiles)
    print(f"\nReport: {out / _REPORT}")
