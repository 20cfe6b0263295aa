"""A model together with the series of several units.

Given the parameters the units are independent, so the likelihood is a product, and each factor has
a filter of its own. The priors are traced once for all units. Each unit has an ordinary `Problem`,
whose model takes that unit's parameters as they are handed to it.
"""

from __future__ import annotations

import dataclasses
from collections import UserDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._errors import Held, ModelError, held_warnings, warn
from seqmc.inference._base.problem import Problem, bind, make_problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._panel.priors import fix, joint_program, settled_values, unit_model
from seqmc.models._inputs import by_unit
from seqmc.models._inputs.units import Units, read_units
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout
from seqmc.models._program.program import Program
from seqmc.models._time.times import check_order


@dataclass(frozen=True)
class Panel:
    """Everything that a sampler is asked about a panel.

    Attributes
    ----------
    model : StateSpaceModel
        The model as it was declared.
    dim, units
        The name of the units' dimension, and their labels.
    joint : Program
        A program with only the priors, for all units together.
    fixed : dict
        The joint parameters that the user has fixed.
    problems : list of Problem
        Each unit's. Its parameters are those that the other three functions take, Deterministics
        too. They are free there if they depend on a free one, and their priors mean nothing.
    """

    model: StateSpaceModel
    dim: str
    units: pd.Index
    joint: Program
    fixed: Arrays
    problems: list[Problem]

    @property
    def priors(self) -> Block:
        """The priors, traced with the units as the coordinates of ``dim``."""
        return self.joint.priors

    @property
    def coords(self) -> dict[str, Any]:
        """The coordinates of the priors."""
        return self.joint.coords

    @property
    def free(self) -> Layout:
        """The joint random variables that are not fixed."""
        return self.priors.layout(k for k in self.priors.random if k not in self.fixed)

    @property
    def named(self) -> Units:
        """The units, as messages name them."""
        return Units(self.dim, self.units)

    def own(self, values: Arrays, unit: int) -> Arrays:
        """Return a unit's part of those joint parameters that its model takes.

        The values may have any leading axes.
        """
        taken = self.model._arguments
        return {k: self.part(k, v, unit) for k, v in values.items() if k in taken}

    def part(self, name: str, values: Any, unit: int) -> Any:
        """Return a unit's part of one joint parameter."""
        return part_of(self.joint, self.dim, name, values, unit)


def part_of(joint: Program, dim: str, name: str, values: Any, unit: int) -> Any:
    """Return a unit's part of a parameter's values, which may have any leading axes."""
    dims = joint.priors.variables[name].dims
    if dim not in dims:
        return values
    index: Any = (..., unit, *[slice(None)] * (len(dims) - dims.index(dim) - 1))
    return np.asarray(values)[index]


def warn_by_unit(units: Units, held: Sequence[Held]) -> None:
    """Issue each unit's warnings, once for all the units that share one."""
    for category in dict.fromkeys(kind for own in held for _, kind in own):
        for message in units.merged([[x for x, kind in own if kind is category] for own in held]):
            warn(message, category)


def _length(data: Any) -> int:
    if isinstance(data, dict | xr.Dataset):
        arrays = [each for each in data.values() if np.ndim(each)]
        timed = [each for each in arrays if "time" in getattr(each, "dims", ())]
        data = (timed or arrays or [()])[0]
    return int(data.sizes["time"] if "time" in getattr(data, "dims", ()) else len(data))


def _times(parts: Sequence[Any], units: Units, taken: set[str]) -> list[pd.Index | None]:
    """Return each unit's times. A column that is one unit's time is every unit's."""
    found = []
    for unit, part in enumerate(parts):
        with units.naming(unit):
            found.append(by_unit.times_of(part, taken))
    column = next((each[0] for _, each in found if len(each) == 1), None)
    for unit, (time, _) in enumerate(found):
        if column is not None and time is None:
            with units.naming(unit):
                check_order(pd.Index(parts[unit].iloc[:, column]))
    return [time for time, _ in found]


def _without_padding(data: Any, inputs: Any, dim: str, taken: set[str]) -> Any:
    """Mark the cells of arrays in which a unit has neither data nor inputs: they are no steps."""

    def arrays(named: Any) -> dict[Any, xr.DataArray]:
        named = {"": named} if isinstance(named, xr.DataArray) else named
        items = named.items() if isinstance(named, dict | xr.Dataset) else ()
        return {k: v for k, v in items if {dim, "time"} <= set(getattr(v, "dims", ()))}

    given = [values for name, values in arrays(inputs).items() if name in taken]
    is_array = isinstance(data, xr.Dataset | xr.DataArray) and "has_time" not in data.coords
    if not (is_array and arrays(data) and any(each.isnull().any() for each in given)):
        return data
    masks = [x.notnull() for x in (*arrays(data).values(), *given)]
    masks = [x.any([k for k in x.dims if k not in (dim, "time")]) for x in masks]
    if "time" not in data.indexes or any(dim not in x.indexes for x in masks):
        return data
    present = sum(x.reindex_like(masks[0], fill_value=False).astype(int) for x in masks)
    return data.assign_coords(has_time=present > 0)


def unit_inputs(given: Any, steps: int, time: pd.Index | None, taken: set[str]) -> Any:
    """Return a unit's inputs as one series has them: with a value for each of its steps."""
    if isinstance(given, pd.DataFrame):
        return by_unit.at_times(given, time, taken, "inputs")
    if not isinstance(given, dict | UserDict):
        return given
    own = {
        name: np.full(steps, value.value)
        if isinstance(value, by_unit.Constant)
        else by_unit.at_times(value, time, [name], f"inputs[{name!r}]")
        for name, value in given.items()
    }
    return own if isinstance(given, dict) else UserDict(own)


def make_panel(
    model: StateSpaceModel, data: Any, units: Any, inputs: Any, params: Any, start: Any = None
) -> Panel:
    """Check everything that a user passed for a panel, and put it together."""
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"model must be a sq.StateSpaceModel; got {type(model).__name__}.")
    if isinstance(units, str):
        data = _without_padding(data, inputs, units, model._arguments)
    named, parts = read_units(data, units, model.coords or {})
    joint, fixed = fix(joint_program(model, named), params, named)
    single, known = unit_model(model, joint, named.dim), settled_values(joint, fixed)
    taken = model._arguments - {"t", "time"} - joint.priors.variables.keys()
    lengths, starts = list(map(_length, parts)), by_unit.starts_by_unit(start, named)
    times = _times(parts, named, taken)
    if inputs is data and isinstance(data, pd.DataFrame):
        given, times = parts, [None] * len(named)
    else:
        rows = None if inputs is None else by_unit.Rows.of(data, named)
        given = by_unit.inputs_by_unit(inputs, named, model._arguments, lengths, rows)
    panel, held = Panel(model, named.dim, named.labels, joint, fixed, []), []
    for unit, part in enumerate(parts):
        with named.naming(unit), held_warnings() as warnings:
            own = unit_inputs(given[unit], lengths[unit], times[unit], taken)
            problem = make_problem(single, part, own, None, start=starts[unit])
        values = {k: np.array(v, np.float64) for k, v in panel.own(known, unit).items()}
        binding = bind(problem.program, values, problem.binding.gaps)
        panel.problems.append(dataclasses.replace(problem, binding=binding, fixed=values))
        held.append(warnings)
    warn_by_unit(named, held)
    return panel
