"""What is done with one series' result, done for each unit of a panel's."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from typing import Any

import xarray as xr

from seqmc._compat import Result
from seqmc._errors import Held, ModelError, held_warnings, warn
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._panel.choice import unit_seed
from seqmc.inference._panel.panel import warn_by_unit
from seqmc.inference._panel.priors import fix, joint_program, priors_digest, unit_model
from seqmc.inference._panel.results import Cutter, join_datasets, split_attrs, units_of
from seqmc.models._inputs.units import Units
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.program import Program


def fitted_priors(model: StateSpaceModel, fit: Result) -> tuple[Program, Arrays]:
    """Recover a panel's joint priors and fixed parameters. Warn if they are not those fitted."""
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"model must be a sq.StateSpaceModel; got {type(model).__name__}.")
    units = units_of(fit)
    joint, fixed = fix(joint_program(model, units), json.loads(fit.attrs["fixed_params"]), units)
    versions, stored = json.loads(fit.attrs["priors_digest"])
    now, given = json.loads(priors_digest(joint, fixed))
    if versions == now and stored != given:
        warn(
            "The fit comes from a different model: this one differs in its priors(). The answer "
            "mixes this model with the other's posterior. Pass the model that was fitted."
        )
    return joint, fixed


def join_with_attrs(parts: list[xr.Dataset], units: Units, **totals: Any) -> xr.Dataset:
    """Join datasets so that a `Cutter` gives each one back."""
    attrs = split_attrs([part.attrs for part in parts], units, **totals)
    return join_datasets(parts, units).assign_attrs(attrs)


def over_units(
    function: Callable[[StateSpaceModel, Result, int, int], Any],
    model: StateSpaceModel,
    fit: Result,
    random_seed: Seed,
    chosen: Iterable[int] | None = None,
) -> list[Any]:
    """Return ``function(model, result, seed, position)`` of each unit, or of those ``chosen``."""
    cutter, seed = Cutter(fit), resolve_seed(random_seed)
    units, found = cutter.units, []
    single = unit_model(model, fitted_priors(model, fit)[0], units.dim)
    held: list[Held] = [[] for _ in units.labels]
    for unit in range(len(units)) if chosen is None else chosen:
        with units.naming(unit), held_warnings() as held[unit]:
            found.append(function(single, cutter[unit], unit_seed(seed, units.labels[unit]), unit))
    warn_by_unit(units, held)
    return found
