"""Models whose functions take the data of the step before.

As traced, such a function has the observed variable as an argument. Samplers get a program that is
an ordinary state-space model instead, in which that argument has become:

- an input that holds the last row of the data, so that complete data cost nothing;
- where that row is missing, a draw from ``observation`` at the last states. The draw is noise of
  the transition, so a filter integrates it out as it does any other;
- a state, ``<name>_previous``, if ``observation`` reads a value that can be random.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from seqmc._errors import DataError
from seqmc.models._program import missing
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.program import Lagged, Program, Spec
from seqmc.models._program.rewriting import argument_types, cloned, copy_variables, take


def _sources(block: Block, names: Any) -> list[str]:
    """Name some observed variables and those that they depend on, parents first."""
    above = {parent for name in names for parent in block.parents(name)}
    return [name for name in block.variables if name in above or name in names]


class _Rewriter:
    """Makes the program for samplers. With ``gaps``, the data that are fed back may be missing."""

    def __init__(self, declared: Program, gaps: bool) -> None:
        self.declared, self.gaps, self.past = declared, gaps, declared.past
        observation = declared.observation
        self.sources = _sources(observation, self.past)
        read = set(ancestors([observation.variables[name].tensor for name in self.sources]))
        columns = {k: v.shape for k, v in observation.random.items() if k in self.sources}
        columns |= {
            name: spec.shape
            for name, spec in declared.inputs.items()
            if observation.arguments.get(name) in read
        }
        # Both programs have the same inputs, so a stream can change from one to the other.
        self.lags = {name: self._unused(f"{name}_lagged") for name in columns}
        self.lagged = {self.lags[k]: Lagged(k, (1, *shape), True) for k, shape in columns.items()}
        self.inputs = declared.inputs | {k: Spec(v.shape) for k, v in self.lagged.items()}
        self.held = {k: self._unused(f"{k}_previous") for k in self.past if self._is_state(k)}
        self.states = declared.states | {new: self.past[k].spec for k, new in self.held.items()}

    def _unused(self, name: str) -> str:
        declared = self.declared
        taken = declared.has(name) or name in declared.transition.variables
        return self._unused(f"{name}_") if taken else name

    def _is_state(self, name: str) -> bool:
        initial = self.declared.initial
        if name in initial.variables:
            tensors = [initial.variables[name].tensor]
            if any(
                each.owner and hasattr(each.owner.op, "ndim_supp") for each in ancestors(tensors)
            ):
                return True
        # A filter needs something to carry.
        alone = not self.declared.states
        return alone or (self.gaps and name in self.declared.observation.arguments)

    def _take(self, block: Block, name: str) -> Any:
        return take(block, name, argument_types(self.declared) | self.inputs | self.states)

    def _start(self, source: Block) -> Block:
        return Block(source.name, {k: v for k, v in source.arguments.items() if k not in self.past})

    def _state(self, name: str, value: Any) -> Variable:
        like = self.declared.observation.variables[name]
        value = value.astype("int64" if self.past[name].spec.discrete else "float64")
        return Variable(self.held[name], value.copy(), False, like.shape, like.dims)

    def _before(self, block: Block, name: str) -> Any:
        """Return the value before the first step, which is not random."""
        initial, past = self.declared.initial, self.past[name]
        if name not in initial.variables:
            return pt.constant(np.broadcast_to(past.default, past.spec.shape).astype(float))
        tensor = initial.variables[name].tensor
        read = set(ancestors([tensor]))
        swaps = {v: self._take(block, k) for k, v in initial.arguments.items() if v in read}
        return cloned([tensor], swaps)[0]

    def initial(self) -> Block:
        source = self.declared.initial
        block = Block(source.name, dict(source.arguments))
        for name, variable in source.variables.items():
            if name in self.held:
                block.variables[self.held[name]] = dataclasses.replace(
                    variable, name=self.held[name]
                )
            elif name not in self.past:
                block.variables[name] = variable
        for name in self.held:
            if name not in source.variables:
                block.variables[self.held[name]] = self._state(name, self._before(block, name))
        return block

    def _as_last_step(self, block: Block, name: str) -> Any:
        """Return, within the transition, what an argument of ``observation`` was a step ago."""
        if name in self.past:
            return self._take(block, self.held[name])
        if name in self.declared.inputs:
            return self._take(block, self.lags[name])[0]
        return self._take(block, name) - 1 if name == "t" else self._take(block, name)

    def _filled(self, block: Block) -> dict[str, Any]:
        """Return the last step's data, with draws for what is missing."""
        source, values = self.declared.observation, dict[str, Any]()
        for name in self.sources:
            variable, tensor = source.variables[name], source.conditional(name)
            read = set(ancestors([tensor]))
            swaps = {
                v: self._as_last_step(block, k) for k, v in source.arguments.items() if v in read
            }
            swaps |= {source.placeholders[k]: value for k, value in values.items()}
            [value] = cloned([tensor], swaps)
            if variable.random:
                noise = self._unused(f"{name}_missing")
                block.variables[noise] = dataclasses.replace(variable, name=noise, tensor=value)
                data = self._take(block, self.lags[name])[0]
                if variable.family == "multivariate_normal":
                    value = _given_present(value, data)
                value = pt.switch(pt.isnan(data), value, data)
            values[name] = value
        return values

    def transition(self) -> Block:
        source = self.declared.transition
        block = self._start(source)
        if self.gaps:
            values = self._filled(block)
        else:
            values = {name: self._take(block, self.lags[name])[0] for name in self.past}
        for name in self.held:
            block.variables[self.held[name]] = self._state(name, values[name])
        return copy_variables(block, source, {name: values[name] for name in self.past})

    def observation(self) -> Block:
        source = self.declared.observation
        block, values = self._start(source), {}
        for name in (name for name in self.past if name in source.arguments):
            if name in self.held:
                values[name] = self._take(block, self.held[name])
            else:
                first, last = pt.eq(self._take(block, "t"), 0), self._take(block, self.lags[name])
                values[name] = pt.switch(first, self._before(block, name), last[0])
        return copy_variables(block, source, values)

    def program(self) -> Program:
        return dataclasses.replace(
            self.declared,
            initial=self.initial(),
            transition=self.transition(),
            observation=self.observation(),
            inputs=self.inputs,
            states=self.states,
            lagged=self.declared.lagged | self.lagged,
            cache={},
            declared=self.declared,
            has_gaps=self.gaps,
        )


def _given_present(draw: Any, data: Any) -> Any:
    """Turn a multivariate normal draw into one given the components of ``data`` that are present.

    Adding the regression on their residuals does that exactly (Matheron's rule).
    """
    covariance, absent = draw.owner.op.dist_params(draw.owner)[1], pt.isnan(data)
    either = absent[..., None] | absent[..., None, :]
    factor = pt.linalg.cholesky(pt.switch(either, pt.eye(data.shape[-1]), covariance))
    solve = partial(pt.linalg.solve_triangular, b_ndim=1)
    white = solve(factor, pt.switch(absent, 0.0, data - draw), lower=True)
    weights = solve(factor.swapaxes(-1, -2), white, lower=False)
    return draw + (covariance * weights[..., None, :]).sum(axis=-1)


def for_samplers(declared: Program) -> Program:
    """Return the program for complete data. That of a model without feedback is the traced one."""
    return _Rewriter(declared, gaps=False).program() if declared.past else declared


def with_gaps(program: Program) -> Program:
    """Return the program for data in which what is fed back may be missing."""
    declared = program.declared
    if declared is None:
        return program
    found: Program = declared.cached("gaps", lambda: _Rewriter(declared, gaps=True).program())
    return found


def for_data(program: Program, data: Mapping[str, NDArray[np.float64]]) -> Program:
    """Return the program that some data need; refuse gaps that it would fill wrongly."""
    if not any(np.isnan(data[name]).any() for name in program.past if name in data):
        return program
    block = program.observation
    absent = {name: np.isnan(y).reshape(len(y), -1) for name, y in data.items()}
    for fed in program.past:
        lost = np.asarray(absent[fed].any(axis=1))
        for name in (name for name in _sources(block, [fed]) if name in block.random):
            _check_gaps(block, name, fed, absent, lost & absent[name].any(axis=1), data[name])
    return with_gaps(program)


def _check_gaps(
    block: Block,
    name: str,
    fed: str,
    absent: Mapping[str, NDArray[np.bool_]],
    steps: NDArray[np.bool_],
    values: NDArray[np.float64],
) -> None:
    """Refuse data at the same step that tell of a missing value, since its draw ignores them."""
    remedy = (
        f"The next step takes {fed!r}, which would have to be drawn given that. Mark the rest as "
        f"missing there too, or make {name!r} a state that observation() reports."
    )
    for child in (each for each in block.random if name in block.parents(each)):
        if (found := steps & ~absent[child].all(axis=1)).any():
            raise DataError(
                f"{name!r} is missing at step {found.argmax()}, but {child!r}, which depends on "
                f"it, is not. {remedy}"
            )
    if steps.any() and block.variables[name].family != "multivariate_normal":
        event, gaps = tuple(range(-missing.event_ndim(block, name), 0)), np.isnan(values)
        partly = (gaps.any(axis=event) & ~gaps.all(axis=event)).reshape(len(values), -1)
        if (found := steps & partly.any(axis=1)).any():
            raise DataError(f"Part of {name!r} is missing at step {found.argmax()}. {remedy}")
