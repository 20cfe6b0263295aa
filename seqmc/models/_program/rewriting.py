"""What the rewrites of a traced program share."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from pytensor.graph.basic import clone_get_equiv

from seqmc.models._program.block import Block
from seqmc.models._program.program import Program, Spec
from seqmc.models._program.trace import placeholder


def cloned(tensors: list[Any], swaps: Mapping[Any, Any]) -> list[Any]:
    """Copy graphs together, with some of their inputs replaced by graphs that are not copied."""
    memo = {old: old.type.filter_variable(new.astype(old.dtype)) for old, new in swaps.items()}
    copies = clone_get_equiv(list(swaps), tensors, copy_inputs=False, copy_orphans=False, memo=memo)
    return [copies[each] for each in tensors]


def copy_variables(block: Block, source: Block, values: Mapping[str, Any]) -> Block:
    """Add another block's variables to one, with ``values`` in place of some of its arguments."""
    swaps = {source.arguments[k]: v for k, v in values.items() if k in source.arguments}
    tensors = cloned([each.tensor for each in source.variables.values()], swaps)
    for each, tensor in zip(source.variables.values(), tensors, strict=True):
        block.variables[each.name] = dataclasses.replace(each, tensor=tensor)
    return block


def argument_types(program: Program) -> dict[str, Spec]:
    """Return the type of everything that a function of a program may take."""
    parameters = {k: Spec(v.shape, v.discrete) for k, v in program.priors.variables.items()}
    past = {name: each.spec for name, each in program.past.items()}
    return {**program.inputs, **parameters, **past, **program.states, "t": Spec((), True)}


def take(block: Block, name: str, types: Mapping[str, Spec]) -> Any:
    """Return a block's placeholder of a name, which becomes its argument if it is not yet."""
    if name not in block.arguments:
        block.arguments[name] = placeholder(name, types[name])
    return block.arguments[name]
