"""A state-space model and its data as an ordinary PyMC model.

Each random state is one variable over time. States may depend on each other's past, which PyMC's
graph of whole variables cannot express, so the last of them carries the density of all::

    log p(x_0) + sum_t log p(x_t | x_{t-1})

The sum is one vectorised graph. Scan serves forward draws and recursive deterministic states.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from seqmc._errors import DataError, ModelError, warn
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._inputs.clock import complete
from seqmc.models._inputs.columns import Declaration, read_inputs, read_observed
from seqmc.models._inputs.params import read_params
from seqmc.models._inputs.series import Series, make_series
from seqmc.models._program import missing, transforms
from seqmc.models._program.block import Block
from seqmc.models._program.program import Program
from seqmc.models._to_pymc import graphs as g
from seqmc.models._to_pymc.graphs import Named, Swaps

#: The dimension of variables that the first step lacks.
_LATER = "time_later"


def _categories(block: Block, name: str) -> int | None:
    """Count the values of a variable that is likely to be used as an index."""
    node, family = block.variables[name].tensor.owner, block.variables[name].family
    if family != "categorical":
        return 2 if family == "bernoulli" else None
    scope = block.argument_layout().symbols()
    return int(block.lowering(scope)[node.op.dist_params(node)[0]].shape[-1])


class _Unroller:
    """Builds graphs from ``given``: the free parameters and the random series, by their labels."""

    def __init__(self, program: Program, series: Series, fixed: Named) -> None:
        self.program, self.series, self.fixed, self.steps = program, series, fixed, len(series)
        self.first, self.later = program.initial, program.transition
        self.known = {"t": np.arange(self.steps), **series.inputs}
        #: The name in the PyMC model of each variable's random part.
        self.labels = {
            name: name if name in self.later.random else f"{name}_initial"
            for name in self.first.random
        } | {
            name: f"{name}_later"
            if name in program.states and name not in self.first.random
            else name
            for name in self.later.random
        }
        for name, label in self.labels.items():
            if label != name and (program.has(label) or label in self.later.variables):
                raise ModelError(
                    f"to_pymc needs the name {label!r} for a part of {name!r}. Rename it."
                )

    def parameters(self, given: Named) -> Named:
        """Return all parameters that are fixed, given, or computed from those."""
        priors, values = self.program.priors, {}
        for name, variable in priors.variables.items():
            if name in self.fixed:
                values[name] = pt.constant(self.fixed[name].astype(variable.tensor.dtype))
            elif variable.random:
                values[name] = given[name]
            else:
                values[name] = g.at(priors.conditional(name), g.swaps_for(priors, {}, values))
        return values

    def _scope(self, given: Named, step: int) -> Named:
        return self.parameters(given) | {name: each[step] for name, each in self.known.items()}

    def _later_swaps(self, given: Named, paths: Named, values: Named) -> tuple[Swaps, Swaps]:
        scope = {k: v[1:] for k, v in self.known.items()} | {k: v[:-1] for k, v in paths.items()}
        return g.swaps_for(self.later, self.parameters(given)), g.swaps_for(
            self.later, scope, values
        )

    def _split(self, name: str, value: Any) -> tuple[Any, Any]:
        """Cut a random series into its first step and the later ones; None where it has none."""
        if name not in self.later.random:
            return value, None
        return (value[0], value[1:]) if name in self.first.random else (None, value)

    def _join(self, name: str, first: Any, later: Any) -> Any:
        if name not in self.later.random:
            return first
        return pt.concatenate([first[None], later]) if name in self.first.random else later

    def _parts(self, given: Named, clipped: bool) -> tuple[Named, Named]:
        parts: tuple[Named, Named] = ({}, {})
        for name, label in self.labels.items():
            pair = self._split(name, given[label])
            for block, part, value in zip((self.first, self.later), parts, pair, strict=True):
                if value is not None:
                    # A proposal outside the support must get density zero, and not an IndexError.
                    count = _categories(block, name) if clipped else None
                    part[name] = pt.clip(value, 0, count - 1) if count else value
        return parts

    def paths(self, given: Named) -> Named:
        """Return every state over all steps."""
        block, (first, later) = self.later, self._parts(given, clipped=True)
        swaps = g.swaps_for(self.first, self._scope(given, 0), first)
        for name in self.first.variables.keys() - first.keys():
            first[name] = g.at(g.inlined(self.first, self.first.conditional(name)), swaps)

        def joined(rest: Named) -> Named:
            return {k: pt.concatenate([first[k][None], v]) for k, v in rest.items() if k in first}

        paths = joined(later)
        left = {
            k: g.inlined(block, block.conditional(k)) for k in self.program.states if k not in paths
        }
        while left:
            unknown = {name: block.arguments[name] for name in left if name in block.arguments}
            both = self._later_swaps(given, paths, later)
            ready = [name for name in left if not g.needs(left[name], unknown.values())]
            if not ready:
                carried = {name: (tensor, first[name]) for name, tensor in unknown.items()}
                return paths | joined(g.scan(left, *both, carried, self.steps - 1))
            paths |= joined({k: g.over(left.pop(k), *both, self.steps - 1) for k in ready})
        return paths

    def _state_density(self, label: str, value: Any, given: Named) -> Any:
        if label != list(self.labels.values())[-1]:
            return pt.zeros(())
        given = given | {label: value}
        (first, later), (safe_first, safe_later) = (
            self._parts(given, each) for each in (False, True)
        )
        scope, paths, terms = self._scope(given, 0), self.paths(given), []
        for name in first:
            density = g.inlined(self.first, self.first.log_density_graph(name))
            swaps = g.swaps_for(self.first, scope, safe_first | {name: first[name]})
            terms.append(g.at(density, swaps).sum())
        for name in later:
            density = g.inlined(self.later, self.later.log_density_graph(name))
            both = self._later_swaps(given, paths, safe_later | {name: later[name]})
            terms.append(g.over(density, *both, self.steps - 1).sum())
        return sum(terms)

    def _start(self, name: str, given: Named) -> Any:
        first = g.typical(self.first, self._scope(given, 0))
        later = g.typical(self.later, self._scope(given, 1) | first)[name]
        shape = (self.steps - 1, *self.later.variables[name].shape)
        return self._join(name, first.get(name), pt.broadcast_to(later, shape))

    def _draws(self, given: Named) -> Named:
        swaps = g.swaps_for(self.first, self._scope(given, 0))
        first: Named = {}
        for name in self.first.variables:
            own = {self.first.placeholders[k]: v for k, v in first.items()}
            first[name] = g.at(self.first.conditional(name), swaps | own)
        tensors = {name: each.tensor for name, each in self.later.variables.items()}
        carried = {k: (v, first[k]) for k, v in self.later.arguments.items() if k in first}
        later = g.scan(tensors, *self._later_swaps(given, {}, {}), carried, self.steps - 1)
        return {name: self._join(name, first.get(name), later[name]) for name in self.labels}

    def _step_transform(self, block: Block, name: str, method: str, value: Any) -> Any:
        """Return a method of one step's transform; None unless it has one free of the states."""
        transform = block.variables[name].transform
        if transform is None:
            return None
        inputs = block.conditional(name).owner.inputs
        result = g.inlined(block, pt.as_tensor(getattr(transform, method)(value, *inputs)))
        states = [tensor for key, tensor in block.arguments.items() if key in self.program.states]
        return None if g.needs(result, [*states, *block.placeholders.values()]) else result

    def _transform(self, name: str, parents: Named) -> g.SeriesTransform | None:
        blocks = [block for block in (self.first, self.later) if name in block.random]
        shape = blocks[0].variables[name].shape
        used = [
            block
            for block in blocks
            if self._step_transform(block, name, "forward", pt.tensor(shape=shape)) is not None
        ]
        shapes = {transforms.unconstrained_shape(b, name) if b in used else shape for b in blocks}
        if not used or len(shapes) > 1:
            return None
        [free] = shapes

        def apply(method: str, value: Any, given: Named) -> Any:
            parts = []
            for block, part in zip((self.first, self.later), self._split(name, value), strict=True):
                if block not in used:
                    parts.append(pt.zeros(()) if method == "log_jac_det" else part)
                    continue
                one = pt.tensor(shape=shape if method == "forward" else free)
                result = self._step_transform(block, name, method, one)
                if block is self.first:
                    parts.append(
                        g.at(result, g.swaps_for(block, self._scope(given, 0)) | {one: part})
                    )
                else:
                    constant, varying = self._later_swaps(given, {}, {})
                    parts.append(g.over(result, constant, varying | {one: part}, self.steps - 1))
            if method == "log_jac_det":
                return parts[0].sum() + parts[1].sum()
            return self._join(name, *parts)

        return g.SeriesTransform(used[-1].variables[name].transform.name, list(parents), apply)

    def _observation_swaps(self, given: Named, steps: Any) -> tuple[Swaps, Swaps]:
        block = self.program.observation
        scope = {k: v[steps] for k, v in (self.known | self.paths(given)).items()}
        values = {k: given[k][steps] for k in block.random if k in given}
        return g.swaps_for(block, self.parameters(given)), g.swaps_for(block, scope, values)

    def _likelihood(self, name: str, gap: bool, value: Any, given: Named) -> Any:
        """Return the log-density of each step and event, which is 0 where that is missing."""
        block, data = self.program.observation, self.series.observed[name]
        density, absent = block.log_density_graph(name), np.isnan(data)
        if not absent.any():
            both = self._observation_swaps(given | {name: value}, slice(None))
            return g.over(g.inlined(block, density), *both, self.steps)
        lost = absent.all(axis=tuple(range(1 + density.ndim, data.ndim)))
        seen = np.flatnonzero(~lost.reshape(self.steps, -1).all(axis=1))
        if not len(seen):
            return pt.zeros(lost.shape)
        # A real event stands in for a missing one, since a NaN would spoil the gradient.
        value = pt.switch(absent, np.nan_to_num(data[~lost][0]), value)
        constant, varying = self._observation_swaps(given | {name: value}, seen)
        if gap:
            mask = pt.tensor(dtype="bool", shape=data.shape[1:])
            density, varying[mask] = g.marginal_density(block, name, mask), absent[seen]
        terms = g.over(g.inlined(block, density), constant, varying, len(seen))
        return pt.set_subtensor(
            pt.zeros(lost.shape)[seen], pt.switch(np.asarray(lost)[seen], 0, terms)
        )

    def add_parameters(self, model: pm.Model) -> Named:
        """Declare the free parameters, and return them."""
        priors, given = self.program.priors, {}
        values: Named = {}
        for name, variable in priors.variables.items():
            if name in self.fixed:
                values[name] = self.fixed[name]
                continue
            value = values[name] = g.at(priors.conditional(name), g.swaps_for(priors, {}, values))
            dims = variable.dims or None
            if variable.random:
                options = {"transform": variable.transform, "default_transform": None}
                given[name] = model.register_rv(value, name, dims=dims, **options)
            elif priors.parents(name) & given.keys():
                values[name] = pm.Deterministic(name, value, model, dims)
        return given

    def add_states(self, model: pm.Model, given: Named) -> None:
        """Declare the random series, which join ``given``, and the states computed from them."""
        for name, draw in self._draws(given).items():
            label, variable = self.labels[name], self.later.variables[name]
            dims = self.program.dims(name) if name in self.program.states else variable.dims
            shape = variable.shape
            if name in self.later.random:
                time = "time" if name in self.first.random else _LATER
                dims, shape = (time, *dims), (len(model.coords[time]), *shape)
            draw = pt.specify_shape(draw, shape) if shape else draw
            density, start = partial(self._state_density, label), partial(self._start, name)
            rv = g.series_rv(draw, given, density, start, len(shape))
            options = {"transform": self._transform(name, given), "default_transform": None}
            given[label] = model.register_rv(rv, label, dims=dims or None, **options)
        for name, path in self.paths(given).items():
            if name not in given:
                pm.Deterministic(name, path, model, ("time", *self.program.dims(name)))

    def add_observations(self, model: pm.Model, given: Named, gaps: frozenset[str]) -> None:
        """Declare the observed variables, which join ``given``."""
        block = self.program.observation
        for name, variable in block.random.items():
            data, tensor = self.series.observed[name], g.inlined(block, block.conditional(name))
            both = self._observation_swaps(given, slice(None))
            dtype = "float64" if np.isnan(data).any() else variable.tensor.dtype
            draw = g.scan({name: tensor}, *both, {}, self.steps)[name].astype(dtype)
            rv = g.series_rv(
                pt.specify_shape(draw, data.shape),
                given,
                partial(self._likelihood, name, name in gaps),
                lambda _, data=data: np.nan_to_num(data),  # type: ignore[misc]
                missing.event_ndim(block, name),
            )
            # As a constant, data keep their NaN, which PyMC would otherwise impute.
            observed, dims = pt.constant(data.astype(dtype)), ("time", *variable.dims)
            given[name] = model.register_rv(rv, name, observed=observed, dims=dims)


def _require_named(block: Block) -> None:
    """Refuse randomness that would not be a variable of the PyMC model."""
    scope = block.argument_layout().symbols()
    values = block.draw(scope, block.layout().symbols())
    for name, value in values.items():
        if name in block.random:
            block.log_density_terms(name, scope, values)
        elif any(graph.is_draw(node) for node in traversal.walk(value.flat)):
            raise ModelError(
                f"{name!r} in {block.name}() depends on an unnamed random variable (a .dist()), so "
                "PyMC would have no density for it. Give that variable a name."
            )


def unroll(source: Declaration, data: Any, params: Any, inputs: Any) -> pm.Model:
    """Build the model that `StateSpaceModel.to_pymc` returns."""
    program, columns = read_inputs(source, inputs)
    fixed = read_params(program, params)
    series = make_series(program, read_observed(program, data), columns)
    for note in series.notes:
        warn(note)
    if len(series) < 2:
        raise DataError("to_pymc needs at least two steps of data.")
    gaps = missing.find_gaps(program.observation, series.observed)
    missing.require_closed_form(program.observation, gaps)
    program, series = complete(program, series)
    program.require_density("to_pymc")
    blocks = (program.initial, program.transition, program.observation)
    for block in blocks:
        _require_named(block)
    coords = {
        dim: np.arange(length)
        for block in (program.priors, *blocks)
        for variable in block.variables.values()
        for dim, length in zip(variable.dims, variable.shape, strict=True)
    }
    coords |= {**program.coords, "time": series.time}
    if program.transition.random.keys() - program.initial.random.keys():
        coords[_LATER] = series.time[1:].rename(_LATER)
    unroller, model = _Unroller(program, series, fixed), pm.Model(coords=coords, model=None)
    given = unroller.add_parameters(model)
    unroller.add_states(model, given)
    unroller.add_observations(model, given, gaps)
    return model
