"""Reading a function as ``offset + A x + G noise`` from its graph, and compiling those parts.

Nothing is assumed from the names of distributions. Each function's draws are traced down to
standard normal noise, and ``offset``, ``A`` and ``G`` may depend on the parameters, the inputs and
``t`` in any way. In ``initial``, some of the noise may be flat.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding
from seqmc.inference._kalman import memory
from seqmc.inference._kalman.stage import Stage, new_stage
from seqmc.models._compiler.backends.kernel import LANES, Kernel
from seqmc.models._compiler.scalars import graph, queries, tangents, traversal
from seqmc.models._compiler.scalars.affine import (
    NotAffineError,
    affine,
    formula,
    gaussian_noises,
    require_affine,
)
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, Tensor
from seqmc.models._compiler.scalars.tensors import is_symbolic, node_mask
from seqmc.models._program import flat
from seqmc.models._program.batch import compile_for
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.summary import describe

_POINT = Buffer(frame.PREVIOUS, shared=True)


class Form(Protocol):
    """One of a model's functions, compiled for the recursion."""

    kernel: Kernel
    #: What the kernel computes.
    scalars: list[Scalar]

    def stage(self) -> Stage:
        """Allocate the memory that one filter needs for it."""


class Parts(NamedTuple):
    """A function's parts. The first ``flats`` columns of the loading are for flat variables."""

    offset: Tensor
    slope: Tensor
    loading: Tensor
    flats: int = 0


def stages_of(binding: Binding) -> list[tuple[Block, Layout]]:
    """List the model's three functions, each with the layout of what it makes."""
    program = binding.program
    return [
        (program.initial, binding.states),
        (program.transition, binding.states),
        (program.observation, binding.observed),
    ]


def scope_at_point(binding: Binding) -> Values:
    """Return the arguments of the model's functions, at the point where they are linearised."""
    return binding.row() | binding.parameters() | binding.states.load(_POINT)


def split(part: Tensor) -> tuple[Any, Any]:
    """Return a matrix's finite constants, with zeros elsewhere, and where those others are."""
    nodes = node_mask(part) if is_symbolic(part) else np.zeros(part.shape, dtype=np.bool_)
    numbers = np.where(nodes, 0.0, part).astype(np.float64)
    others = nodes | ~np.isfinite(numbers)
    return np.where(others, 0.0, numbers), others


class Linearisation:
    """A function's parts: their constants, and one kernel for the other entries.

    Unless it is ``linear``, its offset is its value at the point where the parts are taken.
    """

    def __init__(self, binding: Binding, parts: Parts, linear: bool, angles: Any = False) -> None:
        tables = (parts.offset[:, None], parts.slope, parts.loading)
        self._constants, others = zip(*map(split, tables), strict=True)
        entries = [list(table[where]) for table, where in zip(tables, others, strict=True)]
        self.scalars = [scalar for each in entries for scalar in each]
        stores = [(frame.CHILD, row, scalar) for row, scalar in enumerate(self.scalars)]
        self.kernel = compile_for(binding.program, stores)
        moving = binding.row() | binding.states.load(_POINT)
        sources = [scalar for value in moving.values() for scalar in value.flat]
        varying = traversal.dependents(self.scalars, sources)
        self.present = others[1] | (self._constants[1] != 0)
        #: Where each scalar belongs in its part, and the scalars at which the parts begin and end.
        self.places = np.ascontiguousarray(np.concatenate([np.argwhere(x) for x in others]))
        self.ends = np.cumsum([0, *map(len, entries)])
        self._fields = {
            "address": self.kernel.address,
            "places": self.places,
            "ends": self.ends,
            "varies": np.array([not varying.isdisjoint(each) for each in entries]),
            "linear": linear,
            "diffuse": parts.flats,
            "angles": np.full(len(parts.offset), angles),
        }
        self._noise = self._constants[2] @ self._constants[2].T

    def stage(self) -> Stage:
        """Allocate the parts, with the constant entries filled in."""
        offset, slope, loading = self._constants
        output = np.zeros((len(self.scalars), LANES))
        stage = new_stage(self.present, loading.shape[1], output=output, **self._fields)
        stage.offset[:], stage.loading[:] = offset[:, 0], loading
        stage.slope[:, : slope.shape[1]], stage.noise[:, : len(offset)] = slope, self._noise
        stage.turned[:, : len(offset)] = loading.T
        return stage


def _linear_outputs(
    binding: Binding, block: Block, made: Layout, scope: Values
) -> tuple[list[Any], list[Node]]:
    """Return what a function makes and its flat variables, or raise the reason it is not linear."""
    point = binding.states.scalars(scope)
    is_first = block is binding.program.initial
    values, flats = flat.draw(block, scope) if is_first else (block.draw(scope), [])
    looped = {name for name, value in values.items() if queries.has_loop(value.flat)}
    if looped:
        try:
            outputs = tangents.opened(made.scalars(values), [*point, *flats])
        except NotAffineError:
            raise _loop_obstacle(binding, block, made) from None
        values = {k: v for k, v in values.items() if k not in looped}
        values |= made.split(graph.tensor(outputs))
    for name, value in values.items():
        noises = gaussian_noises(value.flat)
        if sum(map(graph.is_draw, traversal.walk(value.flat))) > len(noises):
            raise ModelError(f"{describe(block, name)} in {block.name}() is not Gaussian")
        try:
            if name in made.shapes:
                require_affine(value.flat, [*point, *noises])  # type: ignore[list-item]
        except NotAffineError as error:
            labels = {
                s: text
                for k, v in scope.items()
                for s, text in zip(v.flat, Layout({k: v.shape}).labels(), strict=True)
            }
            # What is left to NumPy may be linear, but does not show it.
            verdict = "cannot be recognised as" if graph.has_items(error.node) else "is not"
            raise ModelError(
                f"{describe(block, name)} in {block.name}() {verdict} linear in the states "
                f"with Gaussian noise, because of {formula(error.node, labels)}"
            ) from None
    return made.scalars(values), flats


def sub_step_of(binding: Binding, block: Block) -> Block | None:
    """Return the one sub-step that a function repeats, if it repeats any."""
    program = binding.program
    if not program.stepping or program.stepping.room == 1 or block is program.sub_step:
        return None
    repeats = block is program.transition or (block is program.initial and program.stepping.started)
    return program.sub_step if repeats else None


def _loop_obstacle(binding: Binding, block: Block, made: Layout) -> ModelError:
    """Say why a loop is not linear and Gaussian, by a variable if one is to blame."""
    if step := sub_step_of(binding, block):
        try:
            _linear_outputs(binding, step, made, step.argument_layout().symbols() | made.symbols())
        except ModelError as error:
            return ModelError(f"in the sub-steps, {error}")
    return ModelError(
        f"the {'sub-steps' if step else 'steps of a scan'} in {block.name}() cannot be recognised "
        f"as linear, with Gaussian noise, in at most {tangents.MAX_CARRIED} numbers. For more, "
        "only particle filters and method='enkf' will do"
    )


def linear_parts(binding: Binding, block: Block, made: Layout, scope: Values) -> Parts:
    """Return a linear function's parts, or raise the reason that it has none."""
    outputs, flats = _linear_outputs(binding, block, made, scope)
    point = binding.states.scalars(scope)
    noises = dict.fromkeys([*flats, *gaussian_noises(outputs)])
    matrix, offset = affine(outputs, [*point, *noises])  # type: ignore[list-item]
    return Parts(offset, matrix[:, : len(point)], matrix[:, len(point) :], len(flats))


def obstacles(binding: Binding) -> list[str]:
    """Return for each function the reason that it is not linear and Gaussian, or an empty one."""

    def reason(block: Block, made: Layout) -> str:
        try:
            _linear_outputs(binding, block, made, scope_at_point(binding))
        except ModelError as error:
            return str(error)
        return ""

    reasons: list[str] = binding.cached(
        "not linear", lambda: [reason(*stage) for stage in stages_of(binding)]
    )
    return reasons


def is_linear_gaussian(binding: Binding) -> bool:
    """Tell whether the Kalman filter is exact for a model whose parameters are all fixed."""
    return not any(obstacles(binding))


def linear_form(binding: Binding, block: Block, made: Layout) -> Linearisation:
    """Compile a function that is linear."""
    memory.check_state(binding)
    return Linearisation(binding, linear_parts(binding, block, made, scope_at_point(binding)), True)
