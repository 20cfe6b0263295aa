"""The Metropolis-Hastings moves of Resample-Move, as graphs of one step of one particle.

A move has a *start* kernel, which proposes and writes ``log(1/u)`` plus its share of the log
acceptance ratio, and a *follow* kernel, which is run over the later steps that the proposal affects
and adds theirs. The proposal is accepted if the sum is positive and finite.

The target is the density of the random variables. Deterministic states are functions of them, so
the follow kernels compute those anew.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars import graph, linalg, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Scalar, Tensor
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Layout, Store, Values
from seqmc.models._program.transforms import (
    from_unconstrained,
    is_circular,
    to_unconstrained,
    unconstrained_shape,
)

(
    OLD_BEFORE,  # the states of the step before, on the present path
    OLD_HERE,
    OLD_THETA,  # the free parameters
    NEW_BEFORE,  # the same on the proposed path
    NEW_HERE,
    NEW_THETA,
    RATIO,
    FACTOR,  # shared: this move's multiple of the spreads
    SPREADS,  # shared: a step size for each row of `spread_layout`
    SEEN,  # where random walks leave their starting points, in the rows of `spread_layout`
) = range(frame.OWN, frame.OWN + 10)

#: ``proposer(block, scope, values)`` returns new values, and the log of q(old|new) / q(new|old).
Proposer = Callable[[Block, Values, Values], tuple[Values, Scalar, list[Store]]]

#: Each proposal's step size is the adapted one times a log-normal with this spread.
_JITTER = 0.5


@dataclass(frozen=True)
class Kernels:
    """A compiled move. Each pair is for the first step and for later ones; None skips the step."""

    name: str
    on_parameters: bool
    start: tuple[Kernel | None, Kernel | None]
    follow: tuple[Kernel | None, Kernel | None]
    #: The rows of the spreads that it uses, if it is a random walk.
    spreads: tuple[int, ...] = ()


def require_density(block: Block, names: Any = None) -> None:
    """Refuse variables whose density cannot stand in an acceptance ratio."""
    for name in block.random if names is None else names:
        if block.has_point_masses(name):
            raise ModelError(
                f"{name!r} in {block.name}() mixes point masses with a density, which "
                "Metropolis-Hastings moves cannot compare. Draw continuous and discrete variables "
                "apart and combine them in a pm.Deterministic, or use method='bootstrap'."
            )


def _complete(block: Block, scope: Values, given: Values) -> Values:
    """Compute the deterministic variables from the random ones."""
    return _require_named(block, block.draw(scope, given), scope, given)


def _require_named(block: Block, values: Values, *sources: Values) -> Values:
    known = set(traversal.walk(s for each in sources for t in each.values() for s in t.flat))
    for name, value in values.items():
        if any(graph.is_draw(node) and node not in known for node in traversal.walk(value.flat)):
            if name in block.random and not any(name in each for each in sources):
                raise ModelError(
                    f"{name!r} in {block.name}() is noise that is not part of the path, so a path "
                    "has no density to move by. Declare it in initial() too, which makes it a "
                    "state, or use method='auto'."
                )
            raise ModelError(
                f"{name!r} in {block.name}() depends on an unnamed random variable (a .dist()), so "
                "a path has no density to move by. Give that variable a name, or use "
                "method='bootstrap'."
            )
    return values


def _walkers(binding: Binding, block: Block, discrete: bool = False) -> list[str]:
    if block is binding.program.priors:
        return [k for k in binding.free.shapes if block.variables[k].discrete == discrete]
    return [name for name, each in block.random.items() if each.discrete == discrete]


def spread_layout(binding: Binding) -> Layout:
    """Lay out the unconstrained values of all that takes a random walk, as ``block.name``."""
    program = binding.program
    shapes = {
        f"{block.name}.{name}": unconstrained_shape(block, name)
        for block in (program.priors, program.initial, program.transition)
        for name in _walkers(binding, block)
    }
    for name in _walkers(binding, program.priors, True):
        shapes[f"priors.{name}"] = binding.free.shapes[name]
    return Layout(shapes)


def _seen(layout: Layout, key: str, value: Tensor) -> list[Store]:
    return [(Buffer(SEEN), layout.rows[key].start + i, s) for i, s in enumerate(value.flat)]


def _walk(
    binding: Binding, block: Block, scope: Values, old: Values
) -> tuple[Values, Scalar, list[Store]]:
    """Take a Gaussian step on the unconstrained scale in all continuous variables."""
    layout, names = spread_layout(binding), _walkers(binding, block)
    spreads = layout.load(Buffer(SPREADS, shared=True))
    size = graph.load(Buffer(FACTOR, shared=True), 0) * graph.apply("exp", _JITTER * graph.normal())
    new: Values = {}
    terms: list[Any] = []
    stores: list[Store] = []

    def revise(variable: Variable, value: Tensor) -> Tensor:
        name, key = variable.name, f"{block.name}.{variable.name}"
        if name in names:
            u = to_unconstrained(block, name, scope, old)
            stepped = graph.elementwise(lambda a, b: a + size * b * graph.normal(), u, spreads[key])
            value, forward = from_unconstrained(block, name, scope, old | new, stepped)
            terms.append(forward - from_unconstrained(block, name, scope, old, u)[1])
            stores.extend(_seen(layout, key, u))
            if is_circular(block, name):
                # Steps wrap into [-pi, pi], so none could return to an angle outside it.
                inside = (graph.apply("le", graph.apply("abs", s), np.pi) for s in old[name].flat)
                terms.extend(graph.select(each, 0.0, -np.inf) for each in inside)
        new[name] = value
        return value

    block.draw(scope, old, revise)
    return new, graph.total(terms), stores


def _jump(
    binding: Binding, block: Block, scope: Values, old: Values
) -> tuple[Values, Scalar, list[Store]]:
    """Step up or down by a whole number, in one discrete parameter on average."""
    layout, names = spread_layout(binding), _walkers(binding, block, True)
    spreads = layout.load(Buffer(SPREADS, shared=True))
    factor, chance = graph.load(Buffer(FACTOR, shared=True), 0), 1 / block.layout(names).width

    def step(value: Any, spread: Any) -> Scalar:
        z = graph.normal()
        # The 1 keeps values that are not neighbours within reach, however small the spread.
        length: Any = graph.apply("ceil", graph.apply("abs", z * (1 + factor * spread)))
        moved = value + graph.select(graph.apply("lt", z, 0.0), -length, length)
        return graph.select(graph.apply("lt", graph.uniform(), chance), moved, value)

    new = {k: graph.elementwise(step, old[k], spreads[f"priors.{k}"]) for k in names}
    return old | new, 0.0, [s for k in names for s in _seen(layout, f"priors.{k}", old[k])]


def _side(binding: Binding, first: bool, before: int, theta: int) -> tuple[Block, Values]:
    """Return a step's function and its arguments, on the old or the new path."""
    scope = binding.row() | binding.parameters(binding.free.load(Buffer(theta)))
    if first:
        return binding.program.initial, scope
    return binding.program.transition, scope | binding.states.load(Buffer(before))


def _log_target(binding: Binding, block: Block, scope: Values, states: Values) -> Any:
    return block.log_density(scope, states) + binding.log_likelihood(scope | states)


def _finish(layout: Layout, slot: int, new: Values, ratio: Any) -> list[Store]:
    poison = graph.total(graph.apply("sub", s, s) for s in layout.scalars(new))
    return [*layout.store(Buffer(slot), new), (Buffer(RATIO), 0, ratio + poison)]


def _threshold() -> Any:
    return -graph.apply("log", graph.uniform())


def start_states(binding: Binding, first: bool, proposer: Proposer) -> list[Store]:
    """Propose the states of one step."""
    block, scope = _side(binding, first, OLD_BEFORE, OLD_THETA)
    old = binding.states.load(Buffer(OLD_HERE))
    proposed, hastings, stores = proposer(block, scope, old)
    new = _complete(block, scope, proposed)
    gain = _log_target(binding, block, scope, new) - _log_target(binding, block, scope, old)
    return stores + _finish(binding.states, NEW_HERE, new, _threshold() + gain + hastings)


def _redraw(binding: Binding, first: bool) -> list[Store]:
    """Propose the states of one step from the model, whose density then cancels."""
    block, scope = _side(binding, first, OLD_BEFORE, OLD_THETA)
    old, new = binding.states.load(Buffer(OLD_HERE)), block.draw(scope)
    ratio = _threshold() + binding.log_likelihood(scope | new) - binding.log_likelihood(scope | old)
    return _finish(binding.states, NEW_HERE, new, ratio)


def start_parameters(binding: Binding, proposer: Proposer) -> list[Store]:
    """Propose the free parameters."""
    priors, free = binding.program.priors, list(binding.free.shapes)
    old = binding.parameters(binding.free.load(Buffer(OLD_THETA)))
    proposed, hastings, stores = proposer(priors, {}, old)
    new = _complete(priors, {}, {k: proposed[k] for k in priors.random})
    ratio = _threshold() + priors.log_density({}, new, free) - priors.log_density({}, old, free)
    return stores + _finish(binding.free, NEW_THETA, new, ratio + hastings)


def is_location_scale(variable: Variable) -> bool:
    """Tell whether a variable is of a location-scale family whose noise can be held."""
    if variable.family == "multivariate_normal":
        return len(variable.shape) == 1
    return variable.family in ("normal", "t", "laplace", "logistic")


def _location_scale(block: Block, name: str, scope: Values, values: Values) -> tuple[Any, Any]:
    node, lowering = block.conditional(name).owner, block.lowering_at(scope, values)
    location, scale = (lowering[each] for each in node.op.dist_params(node)[-2:])
    return location, scale


def _follow(binding: Binding, first: bool, hold_noise: bool) -> list[Store]:
    """Carry a proposal through a step, holding its random variables or their standardised noise."""
    block, old_scope = _side(binding, first, OLD_BEFORE, OLD_THETA)
    _, new_scope = _side(binding, first, NEW_BEFORE, NEW_THETA)
    old = binding.states.load(Buffer(OLD_HERE))
    new: Values = {}
    stretches: list[Any] = []

    def revise(variable: Variable, value: Tensor) -> Tensor:
        if hold_noise and is_location_scale(variable):
            a, b = _location_scale(block, variable.name, old_scope, old)
            c, d = _location_scale(block, variable.name, new_scope, old | new)
            if variable.family == "multivariate_normal":
                b, d = linalg.cholesky(b), linalg.cholesky(d)
                value = c + d @ linalg.solve_triangular(b, value - a)
                stretch = np.diagonal(d) / np.diagonal(b)
            else:
                stretch = graph.elementwise(lambda _, p, q: graph.apply("div", q, p), value, b, d)
                value = graph.elementwise(lambda x, p, q, s: q + s * (x - p), value, a, c, stretch)
            stretches.extend(stretch.flat)
        new[variable.name] = value
        return value

    _require_named(block, block.draw(new_scope, old, revise), new_scope, old)
    gain = _log_target(binding, block, new_scope, new) - _log_target(binding, block, old_scope, old)
    jacobian = graph.total(graph.apply("log", stretch) for stretch in stretches)
    return _finish(binding.states, NEW_HERE, new, graph.load(Buffer(RATIO), 0) + gain + jacobian)


def followers(
    binding: Binding, on_parameters: bool, hold_noise: bool = False
) -> tuple[Kernel | None, Kernel | None]:
    """Compile the follow kernels. Only a move of parameters is followed through the first step."""

    def kernel(first: bool) -> Kernel:
        key = ("move follow", first, hold_noise)
        return binding.kernel(key, partial(_follow, binding, first, hold_noise))

    return kernel(True) if on_parameters else None, kernel(False)


def reach(binding: Binding) -> int:
    """Count the later steps whose density a change of one step affects; -1 if there is no end."""
    block, scope = _side(binding, False, OLD_BEFORE, OLD_THETA)
    held = _complete(block, scope, binding.states.load(Buffer(OLD_HERE)))
    before: list[Any] = binding.states.scalars(scope)
    after, changed = binding.states.scalars(held), before
    for steps in range(1, len(before) + 2):
        affected = traversal.dependents(after, changed)
        changed = [old for old, new in zip(before, after, strict=True) if new in affected]
        if not changed:
            return steps
    return -1


def built_in_moves(binding: Binding) -> list[Kernels]:
    """Compile the moves that apply to a model."""
    program, layout = binding.program, spread_layout(binding)
    priors, steps = program.priors, ((True, program.initial), (False, program.transition))
    require_density(priors, binding.free.shapes)
    for _, block in steps:
        require_density(block)

    def rows(block: Block, discrete: bool = False) -> tuple[int, ...]:
        parts = (layout.rows[f"{block.name}.{k}"] for k in _walkers(binding, block, discrete))
        return tuple(row for part in parts for row in range(part.start, part.stop))

    def kernel(name: str, build: Callable[..., list[Store]], *arguments: Any) -> Kernel:
        variant = [each for each in arguments if isinstance(each, bool)]
        return binding.kernel(("move", name, *variant), partial(build, binding, *arguments))

    walk, follow = partial(_walk, binding), followers(binding, False)
    first, later = (kernel("redraw", _redraw, t) if b.random else None for t, b in steps)
    moves = [Kernels("state_redraw", False, (first, later), follow)]
    if used := rows(program.transition) or rows(program.initial):
        first, later = (
            kernel("walk", start_states, t, walk) if rows(b) else None for t, b in steps
        )
        moves.append(Kernels("state_walk", False, (first, later), follow, used))
    if used := rows(priors):
        start = (kernel("parameters", start_parameters, walk), None)
        moves.append(Kernels("parameter_walk", True, start, followers(binding, True), used))
        if any(is_location_scale(each) for _, block in steps for each in block.random.values()):
            follow = followers(binding, True, hold_noise=True)
            moves.append(Kernels("parameter_noncentered", True, start, follow, used))
    if used := rows(priors, True):
        start = (kernel("jump", start_parameters, partial(_jump, binding)), None)
        moves.append(Kernels("parameter_jump", True, start, followers(binding, True), used))
    return moves
