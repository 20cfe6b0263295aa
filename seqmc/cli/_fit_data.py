"""The options that say how to read a table, and matching its columns to the models' names."""

from __future__ import annotations

import argparse
import math
import shlex
from collections import UserDict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from seqmc._errors import DataError, ModelError, quoted, suggest, warn
from seqmc.cli._arguments import assignment, at_least
from seqmc.cli._fit_covariates import Covariates

if TYPE_CHECKING:
    from seqmc.io._tables.series import SeriesFile
    from seqmc.models._model import StateSpaceModel
    from seqmc.models._program.program import Program


class Data(NamedTuple):
    """What `sample_all` is given, the models as traced for a unit, and notes for the user."""

    observed: dict[str, Any]
    inputs: Mapping[str, Any]
    programs: dict[str, Program]
    parameters: dict[str, list[str]]
    notes: list[str]


def add_reading_options(parser: Any) -> None:
    """Add an option for each argument of `read_series`."""
    add = parser.add_argument
    add(
        "--column",
        metavar="NAME=COLUMN",
        type=assignment,
        action="append",
        default=[],
        help="the column of an observed variable or input, or a,b,c for a vector; may repeat",
    )
    add("--units", metavar="COLUMN", help="fit a panel, whose units this column tells apart")
    add("--start", metavar="TIME", help="the time of the initial states, if before the first row")
    add(
        "--interpolate",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="a table of inputs at times of their own, for those that DATA lacks; may repeat",
    )
    add(
        "--hold",
        metavar="NAME",
        action="append",
        default=[],
        help="hold this interpolated input at its last value; may repeat",
    )
    add("--time", metavar="COLUMN", help="the column of times (default: found by dates or name)")
    add("--no-time", dest="time", action="store_const", const=False, help="number the rows instead")
    add("--sort", action="store_true", help="sort the rows by time")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%y; or excel, or number")
    add("--missing", metavar="MARK", action="append", default=[], help="means no value; may repeat")
    add("--header", metavar="LINE", type=at_least(1), help="the line that names the columns")
    add("--no-header", dest="header", action="store_const", const=False, help="no line does")
    add("--separator", metavar="CHAR", help="the character between cells")
    add("--encoding", metavar="NAME", help="for text that is not Unicode or Windows-1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _as_flag(option: str, value: Any) -> str:
    flag = option.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag}={shlex.quote(str(value))}"


class _Matcher:
    """Finds the columns of the models' variables, and remembers which it has taken."""

    def __init__(
        self, file: SeriesFile, chosen: list[tuple[str, str]], time: Any, covariates: Covariates
    ) -> None:
        self.file, self.covariates = file, covariates
        # The unnamed first column that pandas and R write may only number the rows.
        header = file.table.header
        self.numbered = time is None and file.clock == [0] and header is not None and not header[0]
        self.chosen = {name: self._listed(text) for name, text in chosen}
        self.taken: dict[str, list[int]] = {}

    def _listed(self, text: str) -> list[int]:
        return self._named([text]) or [self.file.position(each) for each in text.split(",")]

    def _named(self, names: list[Any]) -> list[int]:
        """Return the columns with these names, or none unless all are there."""
        from seqmc.models._time.headers import match_columns

        matched = match_columns(names, self.file.names)
        return (
            [self.file.names.index(matched[k]) for k in names] if len(matched) == len(names) else []
        )

    def _values(self, name: str, columns: list[int]) -> Any:
        self.taken[name] = columns
        frame = self.file.frame({str(k): column for k, column in enumerate(columns)}, numeric=True)
        if self.numbered and frame.index.dtype.kind == "i":
            frame = frame.rename_axis(None)
        return frame["0"] if len(columns) == 1 else frame

    def _absent(self, fault: str, name: str) -> DataError:
        names = self.file.names
        return DataError(
            f"{fault}, but {self.file.table.name} has the columns {quoted(names)}."
            f"{suggest(name, names)} Choose with --column {name}=COLUMN."
        )

    def trace(self, label: str, model: StateSpaceModel, inputs: dict[str, Any]) -> Program:
        """Trace a model, adding the inputs that it takes to ``inputs``."""
        from seqmc.models._inputs.columns import read_inputs
        from seqmc.models._program.trace import UnknownArgumentError

        # A column may also bear the name of a state, as the truth of a simulation does.
        optional = (model._arguments - model._required | {"dt"}) & model._arguments - {"time"}
        wanted = sorted((optional | model._arguments & self.chosen.keys()) - {"t"})
        while True:
            for name in wanted:
                if name not in inputs and (found := self.chosen.get(name) or self._named([name])):
                    inputs[name] = self._values(name, found)
                elif name not in inputs and self.covariates.has(name):
                    inputs[name] = self.covariates.take(name)
            try:
                examples = {k: self.covariates.example(v) for k, v in inputs.items()}
                return read_inputs(model, UserDict(examples))[0]
            except UnknownArgumentError as error:
                wanted = [name := error.argument]
                if name in inputs:
                    raise ModelError(f"In {label!r}: {error}") from error
                if not self._named([name]) and not self.covariates.has(name):
                    fault = f"The model {label!r} takes {name!r}, which is no state or parameter"
                    raise self._absent(fault, name) from error
            except ModelError as error:
                raise ModelError(f"In {label!r}: {error}") from error

    def observed(self, program: Program) -> dict[str, Any]:
        """Return the data of each observed variable."""
        variables, data = program.observation.random, {}
        for name, variable in variables.items():
            size = math.prod(variable.shape)
            labels = list(program.coords.get(variable.dims[0], ())) if variable.dims else []
            spellings = [[name]]
            if variable.dims:
                suffixes = (labels, range(size), range(1, size + 1))
                spellings += [labels, *([f"{name}_{k}" for k in each] for each in suffixes)]
            found = self.chosen.get(name) or next(filter(None, map(self._named, spellings)), [])
            used = {
                *self.file.clock,
                *self.file.units,
                *(i for each in self.taken.values() for i in each),
            }
            spare = [i for i, x in enumerate(self.file.kinds) if x == "number" and i not in used]
            if not found and (len(variables) > 1 or len(spare) != size):
                raise self._absent(f"The models observe {name!r}", name)
            if len(found := found or spare) != size or len(variable.shape) > 1:
                raise DataError(
                    f"{name!r} has shape {variable.shape} at a step, and {len(found)} column(s). "
                    f"List a vector's columns as in --column {name}=a,b; matrices need sq.sample."
                )
            data[name] = self._values(name, found)
        return data


def _check_comparable(programs: Mapping[str, Program]) -> None:
    (first, observed), *others = (
        (name, sorted(f"{k}{list(v.shape) or ''}" for k, v in program.observation.random.items()))
        for name, program in programs.items()
    )
    for name, other in others:
        if other != observed:
            raise ModelError(
                f"{first!r} observes {quoted(observed)} and {name!r} observes {quoted(other)}, so "
                "they cannot be compared. Choose among them with --model."
            )


def _on_common_steps(data: Data) -> Data:
    """Fill gaps for all models unless all take ``dt``, since a comparison is step by step."""
    import pandas as pd

    from seqmc.models._inputs import series
    from seqmc.models._inputs.interpolated import Interpolated

    timed = [name for name, program in data.programs.items() if "dt" in program.inputs]
    time = next(iter(data.observed.values())).index
    if len(timed) == len(data.programs):
        return data
    by_row = {k: v for k, v in data.inputs.items() if not isinstance(v, Interpolated)}
    observed, inputs = (
        {k: v.to_numpy(float) for k, v in each.items()} for each in (data.observed, by_row)
    )
    spaced = series.evenly_spaced(series.Series(time, observed, inputs))
    if len(spaced) == len(time):
        return data
    shared = f" To be comparable, those that take dt ({quoted(timed)}) get the added steps too."
    warn(f"{spaced.notes[0]} --no-time drops the index.{shared * bool(timed)}")
    filled = {name: pd.DataFrame(values, spaced.time) for name, values in spaced.observed.items()}
    return data._replace(observed=filled)


def _for_a_unit(
    models: Mapping[str, StateSpaceModel], file: SeriesFile, dim: str
) -> tuple[dict[str, StateSpaceModel], dict[str, list[str]]]:
    """Return the models as one unit of a panel sees them, and the names of their parameters."""
    from seqmc.inference._panel.priors import joint_program, unit_model
    from seqmc.models._inputs.units import read_units

    rows, singles, parameters = file.frame({"row": file.position(dim)}), {}, {}
    for name, model in models.items():
        joint = joint_program(model, read_units(rows, dim, model.coords or {})[0])
        singles[name], parameters[name] = (
            unit_model(model, joint, dim),
            list(joint.priors.variables),
        )
    return singles, parameters


def read_data(arguments: argparse.Namespace, models: Mapping[str, StateSpaceModel]) -> Data:
    """Read what the models observe and take from the table, and nothing else."""
    from dataclasses import fields

    from seqmc.io._tables.series import Reading, SeriesFile
    from seqmc.models._time.ambiguity import offering

    reading = Reading(**{each.name: getattr(arguments, each.name) for each in fields(Reading)})
    with offering(_as_flag):
        file, inputs = SeriesFile(arguments.data, reading, arguments.units), dict[str, Any]()
        covariates = Covariates(arguments, reading)
        matcher = _Matcher(file, arguments.column, arguments.time, covariates)
        if arguments.units:
            models, parameters = _for_a_unit(models, file, arguments.units)
        programs = {name: matcher.trace(name, model, inputs) for name, model in models.items()}
        if not arguments.units:
            parameters = {name: list(each.priors.variables) for name, each in programs.items()}
        _check_comparable(programs)
        program = next(iter(programs.values()))
        inputs = {k: v for k, v in inputs.items() if any(k in p.inputs for p in programs.values())}
        known = [*program.observation.random, *inputs]
        for name in sorted(matcher.chosen.keys() - known):
            raise DataError(
                f"--column names {name!r}, but the models observe and take {quoted(known)}."
                f"{suggest(name, known)}"
            )
        observed = matcher.observed(program)
        covariates.check_used(inputs)
    doubts = [doubt for each in (file, *covariates.files) for doubt in each.doubts()]
    timed = [name for name, each in programs.items() if each.timed]
    if timed and not file.units and next(iter(observed.values())).index.name is None:
        doubts.append(
            f"{file.table.name} has no column named as the time, so dt was counted in rows for "
            f"{quoted(timed)}. Name the times with --time COLUMN."
        )
        # Said once here, in the command's own terms, it need not come again with each fit.
        observed = {name: values.rename_axis("time") for name, values in observed.items()}
    for doubt in doubts:
        warn(doubt)
    sources = {name: matcher.taken.get(name, []) for name in known}
    sources |= {"the time": file.clock, "the units": file.units}
    read = [f"{k} from {quoted(file.names[i] for i in v)}" for k, v in sources.items() if v]
    notes = [f"{file.table.name}: {len(file.table):,} rows, with {'; '.join(read)}."]
    notes += [note for note in file.notes() if note not in file.doubts()]
    data = Data(observed, UserDict(inputs), programs, parameters, notes + covariates.notes(inputs))
    return data if file.units else _on_common_steps(data)
