"""A panel's joint priors, and the stand-ins for them that one unit's model has."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from seqmc import __version__
from seqmc._errors import ModelError, quoted
from seqmc.inference._base.digests import function_digest
from seqmc.inference._base.result import Arrays
from seqmc.models._inputs.by_unit import named_params, param_by_unit, without_units
from seqmc.models._inputs.params import read_params
from seqmc.models._inputs.units import Units
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.block import Block
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program
from seqmc.models._program.summary import describe
from seqmc.models._program.trace import RESERVED, trace_block

_LARGEST_COUNT = 2**52


def _alone(priors: Block, coords: dict[str, Any]) -> Program:
    initial, transition, observation = map(Block, ("initial", "transition", "observation"))
    return Program(priors, initial, transition, observation, {}, {}, coords)


def joint_program(model: StateSpaceModel, units: Units) -> Program:
    """Return a program that has only the priors, traced with the units as coordinates."""
    if units.dim in RESERVED:
        raise ModelError(f"units={units.dim!r} is a name that results reserve. Rename it.")
    coords = {**(model.coords or {}), units.dim: tuple(units.labels.tolist())}
    if snapshot := model._snapshots["priors"]:
        snapshot.check_unchanged("priors")
    priors = trace_block("priors", snapshot, {}, coords)
    for name, variable in priors.variables.items():
        if variable.dims.count(units.dim) > 1 and name in model._arguments:
            raise ModelError(
                f"{name!r} has the dim {units.dim!r} twice, so no unit has a part of its own. "
                "Take a Deterministic with that dim once."
            )
        if name in model._arguments and units.dim not in variable.dims:
            _check_shared(priors, name, units)
    return _alone(priors, coords)


def _check_shared(priors: Block, name: str, units: Units) -> None:
    """Refuse a parameter that has a value for each unit, but does not say so."""
    variable = priors.variables[name]
    parents = [k for k in priors.parents(name) if units.dim in priors.variables[k].dims]
    for dim, length in zip(variable.dims, variable.shape, strict=True):
        if parents and length == len(units) > 1 and dim.startswith(f"{name}_dim_"):
            raise ModelError(
                f"{name!r} comes from {parents[0]!r} and has {length} values, one for each "
                f"{units.dim}, but no dims. Declare it with dims={units.dim!r}, so that each unit "
                "sees its own; or give that axis another dim, if all are to see all."
            )


def _check_support(joint: Program, fixed: Arrays, spread: Arrays, units: Units) -> None:
    """Name the unit whose value is impossible under the prior, where that can be told."""
    priors, given = joint.priors, fixed | spread
    names = [k for k in given if k in spread or units.dim in priors.variables[k].dims]

    def build(known: Values) -> Values:
        values, found = priors.draw({}, known), {}
        for name in names:
            # One that depends on free parameters may have no draw of them to be judged by.
            if given.keys() >= priors.parents(name) & priors.random.keys():
                try:
                    found[name] = priors.log_density_terms(name, {}, values)
                except ModelError:
                    continue
        return found

    function = BatchFunction(joint, priors.layout(given).shapes, build)
    for name, density in function(given, (len(units) if spread else 1,)).items():
        variable, bad = priors.variables[name], ~(density > -np.inf)
        axis = 0 if name in spread else 1 + variable.dims.index(units.dim)
        if bad.any() and axis < bad.ndim:
            unit = int(np.argwhere(bad)[0][axis])
            value = np.take(given[name], unit, max(axis - 1, 0)).tolist()
            raise ModelError(
                f"params[{name!r}] = {value} for {units.name(unit)} is outside the support of its "
                f"prior, {describe(priors, name)}. Change the value or the prior."
            )


def _spread(joint: Program, names: set[str], fixed: Arrays, units: Units) -> Program:
    """Give the units' dim to fixed parameters that lack it, and to what is computed from them."""
    priors, dim = joint.priors, units.dim
    below = {k: v for k, v in priors.variables.items() if k in names or names & priors.parents(k)}
    for name, variable in below.items():
        if name not in fixed and (variable.random or dim in variable.dims):
            above = quoted(sorted(names & priors.parents(name)))
            raise ModelError(
                f"params gives {above} by unit, but priors() declares one value for all, on which "
                f"{name!r} depends. Declare it with dims={dim!r}."
            )
    # These are never drawn, so any distribution of their shape will do.
    tensors = {k: _stand_in((len(units), *below[k].shape), below[k].discrete) for k in names}
    held = [k for k in below if k in fixed and k not in names]
    tensors |= {k: _stand_in(below[k].shape, below[k].discrete) for k in held}
    computed = [name for name in below if name not in tensors]
    swaps = {below[name].tensor: tensor for name, tensor in tensors.items()}
    graphs = vectorize_graph([below[k].tensor for k in computed], swaps) if computed else []
    variables = dict(priors.variables)
    for name, tensor in (tensors | dict(zip(computed, graphs, strict=True))).items():
        old = below[name]
        variables[name] = dataclasses.replace(old, tensor=tensor)
        if tensor.ndim > len(old.shape):
            shape, dims = (len(units), *old.shape), (dim, *old.dims)
            variables[name] = dataclasses.replace(variables[name], shape=shape, dims=dims)
    return _alone(Block("priors", variables=variables), joint.coords)


def _stand_in(shape: tuple[int, ...], discrete: bool) -> Any:
    return pm.Poisson.dist(1, shape=shape) if discrete else pm.Normal.dist(shape=shape)


def fix(joint: Program, params: Any, units: Units) -> tuple[Program, Arrays]:
    """Check ``params``. One that differs by unit gains that dim, if its prior lacks it."""
    priors, shared, spread, by_unit = joint.priors, {}, {}, {}
    for name, given in named_params(params, units, priors.variables).items():
        variable = priors.random.get(name)
        values = param_by_unit(given, variable, units, joint.coords) if variable else None
        if variable is None or values is None:
            shared[name] = given
        elif units.dim in variable.dims:
            by_unit[name] = np.moveaxis(values, 0, variable.dims.index(units.dim))
        elif (values == values[0]).all():
            shared[name] = values[0]
        else:
            spread[name] = values
    fixed = read_params(joint, shared) | by_unit
    if by_unit or spread:
        _check_support(joint, fixed, spread, units)
    fixed |= spread
    return _spread(joint, set(spread), fixed, units) if spread else joint, fixed


def settled_values(joint: Program, fixed: Arrays) -> Arrays:
    """Return the fixed parameters, and the Deterministics that depend on no free one."""
    priors = joint.priors
    computed = [k for k in priors.variables if k not in fixed and not _is_free(priors, k, fixed)]
    if not computed:
        return dict(fixed)

    def build(given: Values) -> Values:
        values = priors.draw({}, given)
        return {name: values[name] for name in computed}

    found = BatchFunction(joint, priors.layout(fixed).shapes, build)(fixed)
    return fixed | {name: np.array(value) for name, value in found.items()}


def _is_free(priors: Block, name: str, fixed: Mapping[str, Any]) -> bool:
    """Tell whether a parameter depends on a draw, other than through a fixed parameter."""
    held = [priors.variables[k].tensor for k in fixed]
    above = ancestors([priors.variables[name].tensor], held)
    return any(isinstance(each.type, RandomType) for each in above)


def priors_digest(joint: Program, fixed: Arrays) -> str:
    """Return, as JSON text, the versions that build graphs and a digest of the priors' graph."""
    priors = joint.priors
    names = sorted(priors.variables.keys() - fixed.keys())
    with BUILDING:
        found = function_digest(priors, names, {}, priors.layout(sorted(fixed)).symbols())
    return json.dumps([[__version__, pm.__version__, pytensor.__version__], found])


def _declare(parameters: tuple[tuple[str, Any, Any, bool], ...]) -> None:
    for name, shape, dims, discrete in parameters:
        if discrete:
            pm.DiscreteUniform(name, -_LARGEST_COUNT, _LARGEST_COUNT, shape=shape, dims=dims)
        else:
            pm.Normal(name, shape=shape, dims=dims)


def unit_model(model: StateSpaceModel, joint: Program, dim: str) -> StateSpaceModel:
    """Return the model of one unit, with a stand-in for each parameter that its functions take."""
    coords = {name: labels for name, labels in joint.coords.items() if name != dim}
    parameters = []
    for name, variable in joint.priors.variables.items():
        if name in model._arguments:
            own = without_units(variable, dim)
            dims = tuple(each if each in coords else None for each in own.dims)
            parameters.append((name, own.shape, dims if any(dims) else None, own.discrete))
    # Panels of any size share it, and so its programs and kernels.
    key = frozenset({f"/{dim}", f"/{parameters}"})
    if key not in model._variants:
        variant = model.replace(priors=partial(_declare, tuple(parameters)), coords=coords)
        model._variants[key] = variant._taking(model._arguments)
    return model._variants[key]
