"""A step as the model declares it, as graphs. Every filter's step starts from this one."""

from __future__ import annotations

from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding, weighted
from seqmc.models._compiler.scalars import queries
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Store, Values


def propagate(binding: Binding, first: bool) -> tuple[Values, Values]:
    """Draw a step from the model. Return what it was drawn from, and that with the new states."""
    block, scope = step_scope(binding, first)
    return scope, scope | {
        k: v for k, v in block.draw(scope).items() if k in binding.program.states
    }


def step_scope(binding: Binding, first: bool) -> tuple[Block, Values]:
    """Return the function that makes a step's states, and the values of its arguments."""
    if first:
        return binding.program.initial, binding.row() | binding.parameters()
    parent = binding.latent.load(frame.PARENT)
    return binding.program.transition, binding.row() | parent | binding.parameters(parent)


def bootstrap_step(binding: Binding, first: bool) -> list[Store]:
    """Return the stores that draw a step from the model and weigh it."""
    _, scope = propagate(binding, first)
    return weighted(binding.latent, scope, binding.log_likelihood(scope))


def plain_draws(values: list[Scalar], ops: tuple[str, ...] = ("uniform", "normal")) -> list[Node]:
    """Return the random numbers that are drawn once, and so can be replaced, earliest first."""
    return queries.single_draws(values, ops)
