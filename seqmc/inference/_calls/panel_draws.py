"""Series of units that have no data: simulated panels, and forecasts for new units."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, ModelError, held_warnings
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Labels
from seqmc.inference._calls.simulation import run_forward
from seqmc.inference._panel.choice import unit_seed
from seqmc.inference._panel.fitted import fitted_priors
from seqmc.inference._panel.panel import part_of, unit_inputs, warn_by_unit
from seqmc.inference._panel.priors import fix, joint_program, unit_model
from seqmc.inference._panel.results import join_datasets, units_of
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._inputs import by_unit
from seqmc.models._inputs.units import Units, label_key, listed, make_units
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program

#: Poses one series without data: ``pose(model, steps, inputs, params, start)``.
Pose = Callable[..., Problem]


def steps_and_inputs(
    model: StateSpaceModel, units: Units, steps: Any, inputs: Any
) -> list[tuple[Any, Any]]:
    """Return each unit's steps, and its inputs at those."""
    own = units.pick(steps, "steps") if isinstance(steps, Mapping) else [steps] * len(units)
    times = [each if isinstance(each, pd.Index) else None for each in own]
    lengths = [check_count("steps", len(x) if isinstance(x, pd.Index) else x) for x in own]
    given, found = by_unit.inputs_by_unit(inputs, units, model._arguments, lengths), []
    taken = model._arguments - {"t", "time"}
    for unit, each in enumerate(own):
        with units.naming(unit):
            found.append((each, unit_inputs(given[unit], lengths[unit], times[unit], taken)))
    return found


def draw_parameters(joint: Program, given: Arrays, size: tuple[int, ...], seed: int) -> Arrays:
    """Return every parameter of the joint priors, with those that are not ``given`` drawn."""
    priors = joint.priors
    if not priors.variables:
        return {}
    function = BatchFunction(joint, priors.layout(given).shapes, lambda x: priors.draw({}, x))
    return dict(function(given, size, np.random.default_rng([seed, 5])))


def draw_series(problem: Problem, parameters: Arrays, draws: int, seed: int) -> Arrays:
    """Return states and data (draw, time, ...), each series at its own draw of the parameters."""
    binding, program, series = problem.binding, problem.program, problem.series
    names = (*binding.observed.shapes, *binding.states.shapes)

    def build(given: Values) -> Values:
        made = program.initial.draw(given)
        scope = given | {name: made[name] for name in program.states}
        scope |= program.observation.draw(scope)
        return {name: scope[name] for name in names}

    shapes = program.priors.layout().shapes | binding.data.shapes
    function = binding.cached("first step", lambda: BatchFunction(program, shapes, build))
    row = {name: np.zeros(shape) for name, shape in binding.data.shapes.items()}
    row |= {name: np.full(shape, np.nan) for name, shape in binding.observed.shapes.items()}
    row |= {name: values[0] for name, values in series.inputs.items() if name not in program.lagged}
    first = function(row | parameters, (draws,), np.random.default_rng([seed, 6]))
    if len(series) == 1:
        return {name: first[name][:, None] for name in names}
    earlier = {name: np.zeros((draws, *each.shape)) for name, each in program.lagged.items()}
    for name, each in program.lagged.items():
        earlier[name][:, 0] = (row | first)[each.observed]
    inputs = {name: values[1:] for name, values in series.inputs.items()}
    tail = dataclasses.replace(series, time=series.time[1:], inputs=inputs)
    parents = binding.latent.join(parameters | first, (draws,))
    rest = run_forward(
        dataclasses.replace(problem, series=tail), draws, seed, (1, parents), earlier
    )
    return {name: np.concatenate([first[name][:, None], rest[name]], axis=1) for name in names}


def _posed(
    pose: Pose, single: StateSpaceModel, units: Units, steps: Sequence[Any], start: Any
) -> list[Problem]:
    starts, problems, held = by_unit.starts_by_unit(start, units), [], []
    for unit, (own, given) in enumerate(steps):
        with units.naming(unit), held_warnings() as warnings:
            problems.append(pose(single, own, given, None, starts[unit]))
        held.append(warnings)
    warn_by_unit(units, held)
    return problems


def draw_units(
    problems: Sequence[Problem],
    units: Units,
    joint: Program,
    values: Arrays,
    size: Mapping[str, int],
    seed: int,
) -> list[xr.Dataset]:
    """Draw each unit's states and data at ``values``, which have the draws on their first axis."""
    count, parts = int(np.prod(list(size.values()))), []
    for unit, problem in enumerate(problems):
        names = problem.program.priors.random
        own = {name: part_of(joint, units.dim, name, values[name], unit) for name in names}
        with units.naming(unit):
            drawn = draw_series(problem, own, count, unit_seed(seed, units.labels[unit]))
        labels = Labels(problem.program, problem.series.time)
        drawn = {k: v.reshape(*size.values(), *v.shape[1:]) for k, v in drawn.items()}
        parts.append(labels.dataset(((*size, "time"), labels.typed(drawn))))
    return parts


def simulate_panel(
    pose: Pose, model: StateSpaceModel, steps: Any, given: Any, draws: int | None, **call: Any
) -> xr.Dataset:
    """Do as `simulate` does, for the units ``given``. ``call`` has its other arguments."""
    if isinstance(given, str) and given in (model.coords or {}):
        given = {given: (model.coords or {})[given]}
    if not isinstance(given, Mapping) or len(given) != 1:
        raise ModelError(
            f"units must label one dimension, as in {{'site': ['a', 'b']}}; got {given!r}."
        )
    units, seed = make_units(*next(iter(given.items())), "units"), call["seed"]
    size = {} if draws is None else {"draw": check_count("draws", draws)}
    joint, fixed = fix(joint_program(model, units), call["params"], units)
    single = unit_model(model, joint, units.dim)
    steps = steps_and_inputs(model, units, steps, call["inputs"])
    problems = _posed(pose, single, units, steps, call["start"])
    values = draw_parameters(joint, fixed, (draws or 1,), seed)
    parts = draw_units(problems, units, joint, values, size, seed)
    for unit, problem in enumerate(problems):
        series, labels = problem.series, Labels(problem.program, problem.series.time)
        known = {k: series.inputs[k] for k in problem.program.supplied if k not in series.curves}
        inputs = labels.dataset((("time",), labels.typed(known))).data_vars
        parts[unit] = parts[unit].assign({**inputs, **labels.curves(series)})
    labels = Labels(joint, problems[0].series.time)
    drawn = {k: v if size else v[0] for k, v in values.items() if k not in fixed}
    parameters = labels.dataset((tuple(size), labels.typed(drawn)), ((), labels.typed(fixed)))
    dataset = join_datasets(parts, units)
    return dataset.assign({k: parameters.variables[k] for k in parameters.data_vars})


def draw_prior(
    problems: Sequence[Problem], joint: Program, fixed: Arrays, units: Units, draws: int, seed: int
) -> xr.Dataset:
    """Draw a panel's free parameters, states and data from the prior, as one chain."""
    values, size = draw_parameters(joint, fixed, (draws,), seed), {"chain": 1, "draw": draws}
    made = join_datasets(draw_units(problems, units, joint, values, size, seed), units)
    labels = Labels(joint, problems[0].series.time)
    free = {name: each[None] for name, each in values.items() if name not in fixed}
    parameters = labels.dataset((tuple(size), labels.typed(free)))
    return made.assign({name: parameters.variables[name] for name in free})


def _require_independent(joint: Program, dim: str, held: Sequence[str], names: Any) -> None:
    """Refuse priors under which the last unit shares random draws with the first."""
    priors = joint.priors
    values = priors.draw({}, priors.layout(held).symbols())

    def draws_of(unit: int, among: Any) -> set[Any]:
        parts = (np.ravel(part_of(joint, dim, name, values[name], unit)) for name in among)
        return set(filter(graph.is_draw, traversal.walk([x for part in parts for x in part])))

    others = draws_of(0, priors.variables) | draws_of(-2, priors.variables)
    for name in names:
        if not others.isdisjoint(draws_of(-1, [name])):
            raise ModelError(
                f"Given the shared parameters, a new unit's {name!r} still depends on those of the "
                "other units, so it cannot be drawn from its prior. Declare it unit by unit, as "
                f"pm.Normal({name!r}, centre, spread, dims={dim!r}) does."
            )


def forecast_new(
    pose: Pose, model: StateSpaceModel, fit: Result, steps: Any, new: Units, **call: Any
) -> list[xr.Dataset]:
    """Draw new units' series. Their own parameters come from the priors, given the shared ones."""
    old, posterior, seed = units_of(fit), groups_of(fit)["posterior"], call["seed"]
    if known := [x for x in new.labels.tolist() if old.overlaps([x])]:
        raise DataError(
            f"The {old.dim} {listed(known)} was fitted. Name it in units=, not new_units=."
        )
    fitted, fixed = fitted_priors(model, fit)
    by_own = {k for k, v in fitted.priors.variables.items() if old.dim in v.dims}
    params = by_unit.named_params(call["params"], new, fitted.priors.variables)
    for name in params.keys() - by_own:
        raise ModelError(f"params has {name!r}, which is not a parameter of each unit of the fit.")
    shared = {name: value for name, value in fixed.items() if name not in by_own}
    for name in sorted(fixed.keys() & by_own - params.keys()):
        first = part_of(fitted, old.dim, name, fixed[name], 0)
        if any(
            (part_of(fitted, old.dim, name, fixed[name], k) != first).any() for k in range(len(old))
        ):
            raise ModelError(
                f"The fit fixed {name!r} by unit. Give the new units' value, as in "
                f"params={{{name!r}: ...}}."
            )
        params[name] = first
    free = [name for name in json.loads(fit.attrs["free_params"]) if name not in by_own]
    joint, fixed = fix(joint_program(model, new), shared | params, new)
    single, size = (
        unit_model(model, joint, new.dim),
        {k: posterior.sizes[k] for k in ("chain", "draw")},
    )
    if by_own - fixed.keys():
        keys = pd.Index(list(map(label_key, old.labels.append(new.labels))))
        everyone = joint_program(model, Units(new.dim, keys))
        names = [name for name in joint.priors.variables if name in model._arguments]
        _require_independent(everyone, new.dim, [*free, *fixed], names)
    count = size["chain"] * size["draw"]
    given = {k: posterior[k].to_numpy().reshape(count, *posterior[k].shape[2:]) for k in free}
    values = draw_parameters(joint, fixed | given, (count,), unit_seed(seed, new.labels[0]))
    problems = _posed(pose, single, new, steps, call["start"])
    return draw_units(problems, new, joint, values, size, seed)
