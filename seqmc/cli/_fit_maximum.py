"""``seqmc fit --maximize``: each model's maximum likelihood, and profiles."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqmc._errors import ModelError, check_choice, held_warnings, quoted, suggest, warn
from seqmc._progress import announce
from seqmc.cli._arguments import at_least
from seqmc.cli._fit_data import Data
from seqmc.cli._output import one_line

if TYPE_CHECKING:
    import pandas as pd

    from seqmc.evaluation._maximum.maximum import Maximum
    from seqmc.evaluation._maximum.profile_result import Profile
    from seqmc.models._model import StateSpaceModel

ESTIMATES, STARTS, PROFILES = TABLES = "estimates.csv", "starts.csv", "profiles.csv"
#: The options that only sampling has, and those that only maximizing has.
_SAMPLING = ("precision", "budget", "draws", "chains", "history")
_MAXIMIZING = ("profile", "starts", "iterations")
#: A model's name, and that of one of its parameters.
Target = tuple[str, str]


def add_maximum_options(parser: Any) -> None:
    """Add ``--maximize`` and the options that go with it."""
    add = parser.add_argument
    add("--maximize", action="store_true", help="maximize each likelihood, and compare by AIC")
    add(
        "--profile",
        metavar="[MODEL:]NAME",
        action="append",
        help="also profile this parameter or Deterministic, for a 95%% interval; may repeat",
    )
    add("--starts", metavar="N", type=at_least(1), help="the number of starting points")
    add("--iterations", metavar="N", type=at_least(1), help="the most iterations of each start")


def check_options(arguments: argparse.Namespace) -> None:
    """Refuse the options of the other way to fit."""
    foreign = _SAMPLING if arguments.maximize else _MAXIMIZING
    for name in (each for each in foreign if getattr(arguments, each) is not None):
        if arguments.maximize:
            raise ModelError(
                f"--{name} is for sampling, and does not apply with --maximize. Leave it out; "
                "--starts, --iterations and --particles set the effort of a search."
            )
        hint = " The time of the initial states is --start." * (name == "starts")
        raise ModelError(f"--{name} is for maximum likelihood. Give --maximize too.{hint}")
    if arguments.maximize:
        from seqmc.inference._parameters.likelihood import FILTERS

        check_choice("With --maximize, --method", arguments.method, ("auto", *FILTERS))


def profile_targets(
    given: list[str] | None, declared: Mapping[str, list[str]], fixed: Mapping[str, Any]
) -> list[Target]:
    """Return the profiles to make: each name in every model that estimates it, or in one."""
    targets = []
    for text in given or ():
        # A label in brackets may hold a colon too, and so may a model's name.
        model = max((k for k in declared if text.startswith(f"{k}:")), key=len, default=None)
        name = text if model is None else text[len(model) + 1 :]
        among, variable = list(declared) if model is None else [model], name.partition("[")[0]
        known = sorted({parameter for each in among for parameter in declared[each]})
        if variable not in known and ":" in variable:
            raise ModelError(
                f"--profile names the model {variable.rpartition(':')[0]!r}, which is none of "
                f"{quoted(declared)}."
            )
        if variable not in known:
            raise ModelError(
                f"--profile names {name!r}, but the parameters are {quoted(known)}."
                f"{suggest(name, known)}"
            )
        free = [k for k in among if variable in declared[k] and variable not in fixed[k]]
        if not free:
            raise ModelError(f"--profile names {name!r}, which --param fixes. Leave out one.")
        targets += [(each, name) for each in free]
    return list(dict.fromkeys(targets))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Say in errors and warnings which model they concern."""
    from seqmc.inference._jobs.fits import naming

    with naming(name), held_warnings() as held:
        yield
    for message, category in held:
        warn(f"In {name!r}: {message}", category)


def maximize_all(
    arguments: argparse.Namespace,
    models: Mapping[str, StateSpaceModel],
    data: Data,
    params: Mapping[str, Any],
    targets: list[Target],
    client: Any,
    resume: Path,
) -> tuple[dict[str, Maximum], dict[Target, Profile]]:
    """Find every model's maximum, and then the profiles. Each has a checkpoint in ``resume``."""
    from seqmc.evaluation._maximum.maximize import maximize
    from seqmc.evaluation._maximum.profile import profile
    from seqmc.inference._base.digests import digest
    from seqmc.inference._jobs.resuming import OwnPath

    def options(name: str, *task: str) -> dict[str, Any]:
        resume.mkdir(exist_ok=True)
        return {
            "inputs": data.inputs,
            "params": params[name],
            "start": arguments.start,
            "units": arguments.units,
            "inner": arguments.method,
            "particles": arguments.particles,
            "iterations": arguments.iterations,
            "client": client,
            "checkpoint": OwnPath(resume / f"model-{digest([name, *task])[:16]}.npz"),
            "random_seed": arguments.seed,
            "progressbar": sys.stderr.isatty(),
        }

    maxima, profiles = {}, {}
    for name, model in models.items():
        announce(f"Maximizing {one_line(repr(name))}")
        with _naming(name):
            own = options(name, "maximum")
            maxima[name] = maximize(model, data.observed, starts=arguments.starts, **own)
    for name, target in targets:
        announce(one_line(f"Profiling {target!r} in {name!r}"))
        with _naming(name):
            own = options(name, "profile", target)
            profiles[name, target] = profile(
                models[name], data.observed, target, best=maxima[name], **own
            )
    return maxima, profiles


def tables_of(
    maxima: Mapping[str, Maximum], profiles: Mapping[Target, Profile], files: Mapping[Target, str]
) -> dict[str, pd.DataFrame]:
    """Return the tables that are written beside the comparison, by their files."""
    import pandas as pd

    from seqmc.evaluation._maximum.report import interval_table

    # Only the columns that all models have; their parameters differ.
    parts = {
        ESTIMATES: {name: each.summary() for name, each in maxima.items()},
        STARTS: {name: each.starts.iloc[:, :5] for name, each in maxima.items()},
    }
    tables = {file: pd.concat(own, names=["model"]).reset_index() for file, own in parts.items()}
    if profiles:
        tables[PROFILES] = interval_table(profiles).assign(file=[files[k] for k in profiles])
    return tables


def print_estimates(maxima: Mapping[str, Maximum], profiles: Mapping[Target, Profile]) -> None:
    """Print each model's estimates, and the profiles' intervals."""
    from seqmc.evaluation._maximum.maximum import aligned
    from seqmc.evaluation._maximum.report import interval_cells

    tables = {f"Estimates of {name}": each._shown()[0] for name, each in maxima.items()}
    if profiles:
        tables["Profile intervals"] = interval_cells(profiles)
    for title, cells in tables.items():
        if len(cells):
            lines = aligned(cells.map(one_line), ("model", "parameter", "note"))
            print(f"\n{one_line(title)}", *lines, sep="\n")
