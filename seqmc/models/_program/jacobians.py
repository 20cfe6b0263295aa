"""Differentiate a function whose noise is Gaussian or von Mises, with PyTensor's gradients."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, VonMisesRV

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend.python_ops import takes_rng
from seqmc.models._compiler.scalars import graph, linalg, tangents
from seqmc.models._compiler.scalars.graph import Tensor
from seqmc.models._program import angles
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.stepping import SubSteps


def _nodes(block: Block, names: Iterable[str]) -> list[Any]:
    return list(toposort([block.variables[name].tensor for name in names]))


def has_gaussian_form(block: Block, name: str) -> bool:
    """Tell whether every draw behind a variable is from a Normal, an MvNormal or a VonMises."""
    nodes = _nodes(block, [name])
    for op in [node.op for node in nodes if isinstance(node.op, SubSteps)]:
        nodes += _nodes(op.block, op.states)
    draws = (node for node in nodes if takes_rng(node))
    return all(isinstance(node.op, NormalRV | MvNormalRV | VonMisesRV) for node in draws)


def has_sub_steps(block: Block) -> bool:
    """Tell whether a function repeats sub-steps, which PyTensor cannot differentiate."""
    return any(isinstance(node.op, SubSteps) for node in _nodes(block, block.variables))


def has_random_scale(block: Block, name: str, states: Iterable[str]) -> bool:
    """Tell whether the scale of a Gaussian variable depends on states or on other draws."""
    node = block.variables[name].tensor.owner
    above = set(ancestors([node.op.dist_params(node)[1]]))
    return any(block.arguments.get(state) in above for state in states) or any(
        each.owner is not None and takes_rng(each.owner) for each in above
    )


def _scaled(slopes: Tensor, scale: Tensor, op: Any) -> Tensor:
    """Turn derivatives in a draw's deviation into those in its standard normal noise.

    ``slopes`` has a first axis for the outputs, and then the draw's shape.
    """
    if isinstance(op, VonMisesRV):
        return np.asarray(slopes * graph.elementwise(angles.deviation, scale), dtype=object)
    if not isinstance(op, MvNormalRV):
        sigma = graph.elementwise(
            lambda s: graph.check(s, graph.apply("le", 0, s), "sigma >= 0"), scale
        )
        return np.asarray(slopes * sigma, dtype=object)
    scale, result = np.broadcast_to(scale, slopes.shape[1:] + slopes.shape[-1:]), slopes.copy()
    for index in np.ndindex(slopes.shape[1:-1]):
        rows = (slice(None), *index)
        result[rows] = linalg.matmul(slopes[rows], linalg.cholesky_psd(scale[index]))
    return result


def expand(block: Block, made: Layout, states: Layout, scope: Values) -> tuple[Tensor, ...]:
    """Return the variables of ``made`` at zero noise, and their Jacobians in states and noise.

    Each draw becomes its mean plus a deviation, which is its scale times standard normal noise.
    At zero noise the scale's own derivative drops out, so it is applied afterwards.
    """
    drawn, lowering = block.lowering(scope), block.lowering(scope)
    new: dict[Any, Any] = {}
    noises = []
    for node in _nodes(block, made.shapes):
        if takes_rng(node):
            mean, scale = (new.get(each, each) for each in node.op.dist_params(node))
            deviation = pt.tensor(dtype="float64", shape=drawn[node.outputs[-1]].shape)
            lowering.bind(deviation, np.zeros(deviation.type.shape))
            new[node.outputs[-1]] = mean + deviation
            noises.append((deviation, scale, node.op))
        elif any(each in new for each in node.inputs):
            inputs = [new.get(each, each) for each in node.inputs]
            clone = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, clone.outputs, strict=True))

    tensors = (block.variables[name].tensor for name in made.shapes)
    outputs = pt.concatenate([new.get(each, each).astype("float64").ravel() for each in tensors])
    selector = pt.tensor(dtype="float64", shape=(made.width,))
    taken = [name for name in states.shapes if name in block.arguments]
    unknowns = [block.arguments[name] for name in taken] + [each[0] for each in noises]
    try:
        gradients = pytensor.grad(
            (selector * outputs).sum(), unknowns, disconnected_inputs="ignore"
        )
    except (NullTypeGradError, NotImplementedError) as error:
        raise ModelError(
            f"PyTensor cannot differentiate {block.name}() ({error}). Use method='ukf', which "
            "needs no derivatives."
        ) from error

    slope = np.full((made.width, states.width), 0.0, dtype=object)
    by_noise: list[list[Tensor]] = [[] for _ in noises]
    for row, unit in enumerate(np.eye(made.width)):
        lowering.bind(selector, unit)
        for name, gradient in zip(taken, gradients, strict=False):
            slope[row, states.rows[name]] = lowering[gradient].ravel()
        for rows, gradient in zip(by_noise, gradients[len(taken) :], strict=True):
            rows.append(lowering[gradient])
    loadings = [
        _scaled(np.stack(rows), lowering[scale], op).reshape(made.width, -1)
        for rows, (_, scale, op) in zip(by_noise, noises, strict=True)
    ]
    return lowering[outputs], slope, np.hstack([slope[:, :0], *loadings])


def expand_loops(block: Block, made: Layout, states: Layout, scope: Values) -> tuple[Tensor, ...]:
    """`expand` a function with sub-steps, by differentiating its scalar graph."""
    changes = states.symbols()
    near = scope | {name: np.asarray(change + scope[name]) for name, change in changes.items()}
    outputs = angles.unwrapped(made.scalars(block.draw(near)))
    return tangents.expansion(outputs, states.scalars(changes))  # type: ignore[arg-type]
