"""A traced model: its blocks, the types of its states and inputs, and what is compiled from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Layout
from seqmc.models._program.snapshot import SharedValues


class Spec(NamedTuple):
    """The type of an argument at one step."""

    shape: tuple[int, ...]
    discrete: bool = False


class Lagged(NamedTuple):
    """An input that holds a series' last values, newest first; 0 before the start."""

    #: An observed variable, or another input.
    observed: str
    #: The number of steps, and then the variable's shape.
    shape: tuple[int, ...]
    #: Whether it only serves `feedback`. It may then have gaps, and a result does not show it.
    hidden: bool = False

    def along(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the input at each step of a series, and at the step after its end."""
        lags = self.shape[0]
        padded = np.concatenate([np.zeros(self.shape), values])
        return padded[np.arange(len(values) + 1)[:, None] + np.arange(lags - 1, -1, -1)]


class Past(NamedTuple):
    """An observed variable that is also an argument, and so stands for its previous value."""

    spec: Spec
    #: Its value before the first step, unless ``initial`` declares that.
    default: Any = 0


class Stepping(NamedTuple):
    """What a program needs to know of a series' clock."""

    #: The most sub-steps that a step may have: a power of 2.
    room: int
    #: Whether ``initial`` is at a time before the first observation.
    started: bool
    #: The inputs that are interpolated.
    curves: tuple[str, ...]


@dataclass(eq=False)
class Program:
    """A traced model. ``cache`` holds whatever is compiled from it."""

    priors: Block
    initial: Block
    transition: Block
    observation: Block
    inputs: dict[str, Spec]
    states: dict[str, Spec]
    coords: dict[str, Any]
    cache: dict[Any, Any] = field(default_factory=dict)
    #: Whether the input ``dt`` comes from the time index, since the caller supplies none.
    timed: bool = False
    #: The values of PyTensor's shared variables, which are constants of this trace.
    shared: SharedValues = field(default_factory=lambda: SharedValues([]))
    #: The inputs that come from the earlier data, since the caller supplies none.
    lagged: dict[str, Lagged] = field(default_factory=dict)
    past: dict[str, Past] = field(default_factory=dict)
    #: The program as traced, if `feedback` has made this one from it; and for which kind of data.
    declared: Program | None = None
    has_gaps: bool = False
    max_step: Any = None
    accumulate: tuple[str, ...] = ()
    #: The inputs that come from the clock, apart from ``dt``.
    own: frozenset[str] = frozenset()
    #: How its steps are made, and from what, if `stepping` has made it from the traced program.
    stepping: Stepping | None = None
    sub_step: Block | None = None

    @property
    def is_continuous(self) -> bool:
        """Whether the model has sub-steps or counters."""
        return self.max_step is not None or bool(self.accumulate)

    @property
    def has_sub_steps(self) -> bool:
        """Whether its transition is a loop."""
        return self.stepping is not None and self.stepping.room > 1

    def require_density(self, user: str) -> None:
        """Refuse what needs the density of a path, if the clock hides part of that."""
        if self.has_sub_steps:
            raise ModelError(
                f"{user} needs the density of a transition, and one made of several sub-steps has "
                "none. Use method='auto', or add rows without data at the sub-steps' times."
            )
        if self.stepping and self.stepping.started:
            raise ModelError(
                f"{user} needs the density of the first states, which a step from start= hides. "
                "Use method='auto', or begin the data with a row of NaN at that time."
            )

    @property
    def supplied(self) -> dict[str, Spec]:
        """The inputs that the caller supplies."""
        own = {*self.lagged, *self.own, *(["dt"] if self.timed else [])}
        return {name: spec for name, spec in self.inputs.items() if name not in own}

    @property
    def state_layout(self) -> Layout:
        """The rows of the states."""
        return Layout({name: spec.shape for name, spec in self.states.items()})

    @property
    def hidden(self) -> set[str]:
        """The inputs that a result does not record, since they follow from what it does."""
        curves = self.stepping.curves if self.stepping else ()
        return {*self.own, *curves, *(name for name, each in self.lagged.items() if each.hidden)}

    def has(self, name: str) -> bool:
        """Tell whether a name is a parameter, a state, an observed variable or an input."""
        groups = (self.priors.variables, self.states, self.observation.variables, self.inputs)
        return any(name in group for group in groups)

    def is_discrete(self, name: str) -> bool:
        """Tell whether a name stands for whole numbers."""
        spec = self.states.get(name) or self.inputs.get(name)
        return spec.discrete if spec else self.has(name) and self.variable(name).discrete

    def variable(self, name: str) -> Variable:
        """Find a parameter, state or observed variable."""
        if name in self.states:
            return self.transition.variables[name]
        return self.priors.variables.get(name) or self.observation.variables[name]

    def dims(self, name: str) -> tuple[str, ...]:
        """Name the dimensions that a variable or input has at one step."""
        if name in self.inputs:
            return named_dims(name, (), len(self.inputs[name].shape))
        dims = self.variable(name).dims
        if name in self.states and dims == named_dims(name, (), len(dims)):
            return self.initial.variables[name].dims
        return dims

    def cached(self, key: Any, build: Callable[[], Any]) -> Any:
        """Return what ``build`` makes, making it only the first time for each key."""
        if key not in self.cache:
            with BUILDING:
                if key not in self.cache:
                    self.cache[key] = build()
        return self.cache[key]


def named_dims(name: str, declared: Any, ndim: int) -> tuple[str, ...]:
    """Name a variable's dimensions, after itself where it has declared none."""
    padded = (None,) * (ndim - len(declared)) + tuple(declared)
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(padded))
