"""Moves whose proposal the user declares, like a transition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._base.problem import Binding
from seqmc.inference._filters.resample_move import moves
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Store, Values
from seqmc.models._program.program import Spec
from seqmc.models._program.trace import trace_block


@dataclass(frozen=True)
class Move:
    """A Metropolis-Hastings move for `ResampleMove`. seqmc works out the acceptance ratio.

    Parameters
    ----------
    proposal : callable
        Declares new values, with PyMC distributions, for some random states or for some free
        parameters. Its arguments are the present values, by name. A move of states is tried at one
        step at a time, and may also take that step's ``t``, inputs and data. A move of parameters
        takes parameters only.
    name : str, optional
        The rate is ``sample_stats["acceptance_<name>"]``. By default the function's name.
    """

    proposal: Callable[..., Any]
    name: str = ""

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            raise ModelError(f"A Move takes a function; got {self.proposal!r}.")
        if self.name == "":
            own = getattr(self.proposal, "__name__", "")
            object.__setattr__(self, "name", own if own.isidentifier() else "move")
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ModelError(f"A Move's name must be an identifier; got {self.name!r}.")

    def __repr__(self) -> str:
        return f"Move({self.name})"


def _trace(binding: Binding, move: Move) -> tuple[Block, bool]:
    """Trace and check a proposal. Also tell whether it moves parameters."""
    program = binding.program
    known = program.priors.variables | program.observation.random
    available = {k: Spec(v.shape, v.discrete) for k, v in known.items()}
    available |= program.inputs | program.states | {"t": Spec((), True)}
    block = trace_block(move.name, move.proposal, available, dict(program.coords))
    states = list(program.initial.random | program.transition.random)
    movable = [*states, *binding.free.shapes]
    if not block.variables:
        raise ModelError(f"{move.name}() proposes nothing. Declare some of {quoted(movable)}.")
    for name, variable in block.variables.items():
        if name not in movable:
            raise ModelError(
                f"{move.name}() declares {name!r}, which is neither a random state nor a free "
                f"parameter.{suggest(name, movable)} It can move {quoted(movable)}."
            )
        if not variable.random:
            raise ModelError(
                f"{name!r} in {move.name}() is deterministic, so the move has no density. Draw it "
                "from a distribution, or leave it out to keep its value."
            )
        if (variable.shape, variable.discrete) != available[name]:
            kinds = ("continuous", "discrete")
            raise ModelError(
                f"{name!r} is {kinds[available[name].discrete]} with shape {available[name].shape} "
                f"in the model, but {kinds[variable.discrete]} with shape {variable.shape} in "
                f"{move.name}(). They must agree."
            )
    moves.require_density(block)
    on_parameters = not block.variables.keys().isdisjoint(binding.free.shapes)
    strays = (block.variables | block.arguments).keys() - program.priors.variables.keys()
    if on_parameters and strays:
        raise ModelError(
            f"{move.name}() moves parameters, which hold for all steps, so it cannot take or "
            f"declare {quoted(sorted(strays))}. Move states in a Move of their own."
        )
    return block, on_parameters


def _propose(
    proposal: Block, block: Block, scope: Values, old: Values
) -> tuple[Values, Scalar, list[Store]]:
    drawn = proposal.draw(scope | old)
    new = block.draw(scope, old | drawn)
    forward: Any = proposal.log_density(scope | old, drawn)
    return new, proposal.log_density(scope | new, old) - forward, []


def compile_move(binding: Binding, move: Move) -> moves.Kernels:
    """Compile a user's move, once for each model."""

    def build() -> moves.Kernels:
        proposal, on_parameters = _trace(binding, move)
        proposer, program = partial(_propose, proposal), binding.program
        follow = moves.followers(binding, on_parameters)
        if on_parameters:
            start = binding.kernel((move, None), lambda: moves.start_parameters(binding, proposer))
            return moves.Kernels(move.name, True, (start, None), follow)

        def applies(block: Block) -> bool:
            return all(
                name in block.random and block.random[name].discrete == each.discrete
                for name, each in proposal.random.items()
            )

        first, later = (
            binding.kernel((move, t), partial(moves.start_states, binding, t, proposer))
            if applies(block)
            else None
            for t, block in ((True, program.initial), (False, program.transition))
        )
        if first is None and later is None:
            raise ModelError(
                f"{move.name}() declares {quoted(proposal.random)}, which are not all random at "
                "any one step. Give each a Move of its own."
            )
        return moves.Kernels(move.name, False, (first, later), follow)

    kernels: moves.Kernels = binding.cached(move, build)
    return kernels
