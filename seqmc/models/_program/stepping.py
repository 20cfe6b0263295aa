"""Models on a clock: sub-steps, counters that return to zero, a start, and interpolated inputs.

As traced, ``transition`` makes one sub-step. Samplers get an ordinary program instead, whose
transition goes from one observation to the next. Its row of the data says how many sub-steps that
takes, when they begin, and what each interpolated input is at each of them, so other times compile
nothing. Where one sub-step is enough the transition keeps its variables, and so its density.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend.values import rule
from seqmc.models._compiler.scalars import graph, loops
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._program import feedback
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout
from seqmc.models._program.program import Program, Spec, Stepping
from seqmc.models._program.rewriting import argument_types, copy_variables, take

#: The inputs that describe a step. No argument can have such a name.
COUNT, LENGTH, BEGINNING = "sub-steps", "length of a sub-step", "beginning of the step"


def along(name: str) -> str:
    """Name the input that holds an interpolated one at the start of each sub-step."""
    return f"{name} at each sub-step"


class SubSteps(Op):
    """The states after a step's sub-steps. Only seqmc's compiler can run it."""

    def __init__(self, program: Program, stepping: Stepping, names: list[str]) -> None:
        self.block, self.states, self.names = program.transition, program.states, names
        self.stepping, self.has_time = stepping, "time" in program.own

    def make_node(self, *inputs: Any) -> Apply[Any]:
        """Take a value for each of ``names``."""
        kinds = ("float64", "int64")
        made = [pt.tensor(dtype=kinds[v.discrete], shape=v.shape) for v in self.states.values()]
        return Apply(self, list(inputs), made)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        """Refuse, since PyTensor has no loop for it."""
        raise NotImplementedError("sub-steps run only in seqmc's samplers")


@rule("SubSteps")
def _lower(node: Any, *inputs: Tensor) -> list[Tensor]:
    op = node.op
    given = dict(zip(op.names, (np.asarray(each, dtype=object) for each in inputs), strict=True))
    layout = Layout({name: spec.shape for name, spec in op.states.items()})

    def body(index: Node, carried: list[Node]) -> list[Scalar]:
        scope = given | layout.split(graph.tensor(carried)) | {"dt": given[LENGTH]}
        if op.has_time:
            scope["time"] = graph.tensor(
                [given[BEGINNING].item() + index * given[LENGTH].item()], ()
            )
        for name in (name for name in op.stepping.curves if name in op.block.arguments):
            values = given[along(name)]
            picked = (loops.pick(list(each), index) for each in values.reshape(len(values), -1).T)
            scope[name] = graph.tensor(picked, values.shape[1:])
        return layout.scalars(op.block.draw(scope))

    last = loops.repeat(given[COUNT].item(), layout.scalars(given), body, typical=op.stepping.room)
    return list(layout.split(graph.tensor(last)).values())


class _Rewriter:
    def __init__(self, program: Program, stepping: Stepping) -> None:
        self.source, self.stepping = program, stepping
        self.added = {COUNT: Spec((), True), LENGTH: Spec(()), BEGINNING: Spec(())}
        for name in stepping.curves:
            spec = program.inputs[name]
            self.added[along(name)] = Spec((stepping.room, *spec.shape), spec.discrete)
        self.types = argument_types(program) | self.added
        #: The arguments that differ between the sub-steps of a step.
        self.moving = {"dt", *stepping.curves, *program.own} & program.inputs.keys()

    def _at_beginning(self, block: Block, name: str) -> Any:
        """Return a moving argument's value in the first sub-step."""
        if name in self.stepping.curves:
            return take(block, along(name), self.types)[0]
        return take(block, LENGTH if name == "dt" else BEGINNING, self.types)

    def _one_step(self, block: Block, given: Mapping[str, Any]) -> Block:
        """Return the transition's variables for one sub-step, on the arguments of ``block``."""
        source, values = self.source.transition, dict(given)
        for name in (name for name in source.arguments if name not in given):
            moves = name in self.moving
            values[name] = (
                self._at_beginning(block, name) if moves else take(block, name, self.types)
            )
        return copy_variables(Block(block.name), source, values)

    def _advance(self, block: Block, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the states at the end of a step, from the ``given`` ones at its beginning."""
        source = self.source
        if self.stepping.room == 1:
            made = self._one_step(block, given).variables
            return {name: made[name].tensor for name in source.states}
        still = [name for name in source.transition.arguments if name not in self.moving]
        names = list(dict.fromkeys([*self.added, *source.states, *still]))
        values = [given[k] if k in given else take(block, k, self.types) for k in names]
        outputs = SubSteps(source, self.stepping, names)(*values, return_list=True)
        return dict(zip(source.states, outputs, strict=True))

    def _as_states(self, block: Block, like: Block, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            variable = dataclasses.replace(like.variables[name], random=False, transform=None)
            dtype = "int64" if self.source.states[name].discrete else "float64"
            block.variables[name] = dataclasses.replace(variable, tensor=value.astype(dtype).copy())

    def transition(self) -> Block:
        source, block = self.source, Block("transition")
        zeros = {name: pt.zeros(source.states[name].shape) for name in source.accumulate}
        if self.stepping.room == 1:
            block.variables = self._one_step(block, zeros).variables
        else:
            self._as_states(block, source.transition, self._advance(block, zeros))
        return block

    def _before(self, name: str, first: Block) -> Any:
        """Return the data before the first step, which the sub-steps from the start read."""
        source = self.source
        if name in first.variables:
            return first.variables[name].tensor
        if name not in source.observation.arguments:
            raise ModelError(
                f"transition() takes {name!r}, the data of the step before, and with start= it "
                f"runs before there are any. Declare {name!r} in initial() for a value there."
            )
        return pt.as_tensor(np.array(source.past[name].default, dtype=float))

    def initial(self) -> Block:
        source = self.source
        if not self.stepping.started:
            return source.initial
        moving = self.moving & source.initial.arguments.keys()
        block = Block(
            "initial", {k: v for k, v in source.initial.arguments.items() if k not in moving}
        )
        values = {
            k: pt.zeros(()) if k == "dt" else self._at_beginning(block, k) for k in sorted(moving)
        }
        first = copy_variables(Block("initial"), source.initial, values)
        given = {name: first.variables[name].tensor for name in source.states}
        given |= {
            k: self._before(k, first) for k in source.past if k in source.transition.arguments
        }
        block.variables = {k: v for k, v in first.variables.items() if k in source.past}
        self._as_states(block, source.initial, self._advance(block, given))
        return block

    def program(self) -> Program:
        return dataclasses.replace(
            self.source,
            initial=self.initial(),
            transition=self.transition(),
            inputs=self.source.inputs | self.added,
            own=self.source.own | frozenset(self.added),
            stepping=self.stepping,
            sub_step=self.source.transition,
            cache={},
        )


def stepped(program: Program, stepping: Stepping) -> Program:
    """Return the program for samplers, of a model that keeps to a clock in this way."""
    traced = program.declared or program
    found: Program = traced.cached(
        stepping, lambda: feedback.for_samplers(_Rewriter(traced, stepping).program())
    )
    return found
