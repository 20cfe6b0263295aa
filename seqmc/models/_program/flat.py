"""The ``pm.Flat`` variables of a function, named or not."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.traversal import toposort

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values


def variables(block: Block) -> list[Any]:
    """List a function's flat tensors."""
    nodes = toposort([each.tensor for each in block.variables.values()])
    return [node.outputs[-1] for node in nodes if isinstance(node.op, FlatRV)]


def draw(block: Block, scope: Values) -> tuple[Values, list[Node]]:
    """As `Block.draw`, with a standard normal draw in the place of each flat one. List those."""
    shapes, lowering, draws = block.lowering(scope), block.lowering(scope), []
    for tensor in variables(block):
        value = graph.elementwise(lambda _: graph.normal(), np.zeros(shapes[tensor].shape))
        lowering.bind(tensor, value)
        draws += list(value.flat)
    return {name: lowering[each.tensor] for name, each in block.variables.items()}, draws
