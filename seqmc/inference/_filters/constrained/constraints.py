"""Users' bounds and constraints, checked and written as rows ``lower <= value <= upper``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, Tensor
from seqmc.models._constraint import Constraint, check_order, read_limits
from seqmc.models._program.block import Block
from seqmc.models._program.guards import call
from seqmc.models._program.layout import Values
from seqmc.models._program.summary import describe
from seqmc.models._program.trace import arguments_of

#: The slot of this step's numeric limits. Kernels read them there, so new ones compile nothing.
LIMITS = frame.OWN


class Row(NamedTuple):
    """One scalar condition, as graphs of the particle in the frame's CURRENT slot."""

    value: Scalar
    lower: Scalar
    upper: Scalar
    label: str

    def substituted(self, swaps: Mapping[Any, Any]) -> Row:
        """Return the condition with some nodes replaced."""
        value, lower, upper = traversal.substitute(self[:3], swaps)
        return Row(value, lower, upper, self.label)


def _trace(label: str, function: Any, binding: Binding, scope: Values) -> Tensor:
    arguments = {}
    for name, required in arguments_of(function).items():
        if name in scope:
            whole = name == "t" or binding.program.is_discrete(name)
            dtype = "int64" if whole else "float64"
            arguments[name] = pt.tensor(name=name, dtype=dtype, shape=scope[name].shape)
        elif required:
            raise ModelError(
                f"The function for {label} cannot take {name!r}.{suggest(name, scope)} It can "
                f"take {quoted(scope)}. If {name!r} is an input, supply it in inputs=."
            )
    output = call(
        f"The function for {label}",
        function,
        lambda function: pt.as_tensor_variable(function(**arguments)),
        " It must return a PyTensor expression; use pm.math.",
    )
    if output.dtype == "bool":
        raise ModelError(
            f"The function for {label} returns a truth value. Return the quantity to be limited, "
            "and give its limits as lower and upper."
        )
    value = Lowering({tensor: scope[name] for name, tensor in arguments.items()})[output]
    if any(graph.is_draw(node) for node in traversal.walk(value.flat)):
        raise ModelError(f"The function for {label} is random. Declare that noise as a state.")
    return value


def _support(block: Block, name: str) -> tuple[Any, Any]:
    """Return limits that a variable keeps to, as far as its PyMC transform shows them."""
    variable, transforms = block.variables[name], pm.distributions.transforms
    if isinstance(variable.transform, type(transforms.log)):
        return 0.0, np.inf
    if isinstance(variable.transform, type(transforms.logodds) | type(transforms.simplex)):
        return 0.0, 1.0
    ends: list[Any] = [-np.inf, np.inf]
    if hasattr(variable.transform, "args_fn"):
        for side, end in enumerate(variable.transform.args_fn(*variable.tensor.owner.inputs)):
            ends[side] = getattr(end, "data", ends[side])
    return ends[0], ends[1]


class Region:
    """The feasible set of one problem.

    Attributes
    ----------
    rows : list of Row
        The conditions.
    lengths : dict of str to int
        The steps in each limit that was given as an array over time.
    boxes : dict of str to list
        The lower and upper bounds of states, where they are the same at every step.
    """

    def __init__(
        self, binding: Binding, bounds: Mapping[str, Any], constraints: tuple[Constraint, ...]
    ) -> None:
        self.binding = binding
        self.rows: list[Row] = []
        self.lengths: dict[str, int] = {}
        self.boxes: dict[str, list[Any]] = {}
        self._columns: list[NDArray[np.float64]] = []
        particle = binding.latent.load(frame.CHILD)
        states = {name: particle[name] for name in binding.states.shapes}
        known = {k: v for k, v in binding.row().items() if k not in binding.observed.shapes}
        self._known = known | binding.parameters(particle)
        for name, pair in bounds.items():
            if name not in states:
                advice = " Limit a parameter by its prior." if name in self._known else ""
                raise ModelError(
                    f"bounds has {name!r}, which is not a state.{suggest(name, states)} The "
                    f"states are {quoted(states)}.{advice}"
                )
            self._add(f"bounds[{name!r}]", states[name], pair, name)
        for index, each in enumerate(constraints):
            label = f"constraints[{index}]"
            value = _trace(label, each.function, binding, self._known | states)
            if not set(traversal.walk(value.flat)) & set(binding.states.scalars(states)):
                raise ModelError(f"{label} depends on no state. The states are {quoted(states)}.")
            self._add(label, value, (each.lower, each.upper))

    def table(self) -> NDArray[np.float64]:
        """Return the numeric limits, as (time, column) or, if none varies, as one row."""
        table = np.empty((min(self.lengths.values(), default=1), max(1, len(self._columns))))
        for index, column in enumerate(self._columns):
            table[:, index] = column[: len(table)]
        return table

    def _numbers(self, label: str, limit: Any, shape: tuple[int, ...]) -> Any:
        """Give a numeric limit the shape (time or 1, *shape)."""
        timed = limit.ndim == len(shape) + 1
        try:
            spread = np.broadcast_to(limit, (len(limit) if timed else 1, *shape))
        except ValueError:
            raise ModelError(
                f"A limit of {label} has shape {limit.shape}. It must broadcast to {shape}, or "
                f"have one more axis in front for time, as in {('time', *shape)}."
            ) from None
        if timed and self.lengths.setdefault(label, len(limit)) != len(limit):
            raise ModelError(f"The limits of {label} have different lengths in time.")
        return spread

    def _add(self, label: str, value: Tensor, pair: Any, state: str | None = None) -> None:
        sides, numbers = [], []
        for limit, absent in zip(read_limits(label, *pair), (-np.inf, np.inf), strict=True):
            if callable(limit):
                traced = _trace(f"a limit of {label}", limit, self.binding, self._known)
                try:
                    sides.append(np.broadcast_to(traced, value.shape).ravel())
                except ValueError:
                    raise ModelError(
                        f"A limit of {label} returns shape {traced.shape}. It must broadcast to "
                        f"{value.shape}."
                    ) from None
                numbers.append(np.array(absent))
                continue
            numbers.append(self._numbers(label, limit, value.shape))
            first, source = len(self._columns), Buffer(LIMITS, shared=True)
            self._columns += list(numbers[-1].reshape(-1, value.size).T)
            sides.append(graph.tensor(graph.load(source, first + i) for i in range(value.size)))
        check_order(label, *numbers)
        if state:
            self._check_support(label, state, *numbers)
            if label not in self.lengths:
                self.boxes[state] = numbers
        self.rows += [Row(x, a, b, label) for x, a, b in zip(value.flat, *sides, strict=True)]

    def _check_support(self, label: str, name: str, lower: Any, upper: Any) -> None:
        program = self.binding.program
        for block, steps in ((program.initial, slice(1)), (program.transition, slice(1, None))):
            low, high = (x[steps] if x.ndim and len(x) > 1 else x for x in (lower, upper))
            least, most = _support(block, name)
            if np.any(low >= most) or np.any(high <= least):
                raise ModelError(
                    f"{label} lies outside the support of {describe(block, name)} in "
                    f"{block.name}(). Change the bounds or the distribution."
                )

    def check_movable(self, strategy: str) -> None:
        """Refuse conditions that moving a particle cannot meet."""
        program, states = self.binding.program, self.binding.states.load(frame.CHILD)
        for row in self.rows:
            nodes: set[Node] = set(traversal.walk([row.value]))
            used = [name for name, value in states.items() if nodes & set(value.flat)]
            discrete = [name for name in used if program.is_discrete(name)]
            # A discrete state may switch a projection, but its mean is no value of it.
            if discrete and (discrete == used or strategy != "pdt"):
                raise ModelError(
                    f"{row.label} is on the discrete state {quoted(discrete)}, which "
                    f"strategy={strategy!r} cannot move. Use strategy='reject'."
                )
