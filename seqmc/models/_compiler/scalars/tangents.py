"""Loops with Gaussian noise as single Gaussian steps, by carrying moments through their turns.

Near the path without noise, a turn is ``x' = f + F dx + G du + H z``, where ``du`` is a change in
the loop's operands and ``z`` is standard normal. A second loop carries that path, and::

    S' = F S + G        Q' = F Q F' + H H'

The results are then ``x + S du + chol(Q) z``. This is exact if a turn is affine.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from seqmc.models._compiler.scalars import calculus, graph, linalg, loops, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine, gaussian_noises
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._compiler.scalars.loops import Body
from seqmc.models._compiler.scalars.tensors import as_objects, settle

#: What is made linear: nothing that is not so already, the noise of loops, or loops altogether.
Linearise = Literal["nothing", "noise", "all"]
#: The most numbers whose covariance is carried. Its graph grows with their square or cube.
MAX_CARRIED = 64


def opened(
    outputs: Iterable[Any], unknowns: Iterable[Any], linearise: Linearise = "nothing"
) -> list[Scalar]:
    """Rewrite the loops that draw, or that depend on unknowns or normal draws, as above.

    With ``"all"`` they are expanded where those are zero. With ``"noise"`` they stay nonlinear in
    their operands.

    Raises
    ------
    NotAffineError
        For a loop that has no such form.
    """
    outputs = list(outputs)
    nodes = traversal.walk(outputs)
    items: dict[Any, list[int]] = {node: [] for node in nodes if node.op == "loop"}
    if not items:
        return outputs
    for node in nodes:
        if node.op == "item" and node.args[0] in items:
            items[node.args[0]].append(node.attr)
    zeros = dict.fromkeys([*unknowns, *gaussian_noises(outputs)], 0.0)
    moving = traversal.dependents(outputs, [*zeros, *filter(graph.is_draw, items)])
    new: dict[Any, Any] = {}
    for node in nodes:
        if node in items and (node.attr.random if linearise == "noise" else node in moving):
            operands = [new.get(arg, arg) for arg in node.args]
            places = [k for k, arg in enumerate(node.args) if arg in moving]
            zeros |= dict.fromkeys(gaussian_noises(operands), 0.0)
            new[node] = _Tangent(node, items[node], places, linearise).results(operands, zeros)
        elif not new.keys().isdisjoint(node.args):
            new[node] = traversal.rebuild(node, new)
    return [new.get(each, each) for each in outputs]


def expansion(
    outputs: Iterable[Any], unknowns: Sequence[Node], linearise: Linearise = "all"
) -> tuple[Tensor, Tensor, Tensor]:
    """Return outputs where unknowns and normal draws are zero, and their slopes in each kind."""
    outputs = opened(outputs, unknowns, linearise)
    variables = [*unknowns, *gaussian_noises(outputs)]
    try:
        matrix, value = affine(outputs, variables)
    except NotAffineError:
        if linearise == "nothing":
            raise
        columns = [calculus.derivatives(outputs, each) for each in variables]
        flat = [*outputs, *(slope for column in columns for slope in column)]
        table = graph.tensor(traversal.substitute(flat, dict.fromkeys(variables, 0.0)))
        table = table.reshape(1 + len(variables), len(outputs))
        matrix, value = settle(table[1:].T), table[0]
    return value, matrix[:, : len(unknowns)], matrix[:, len(unknowns) :]


def _product(a: Tensor, b: Tensor) -> Tensor:
    if not a.size or not b.size:
        return as_objects(np.zeros((len(a), b.shape[1])))
    return as_objects(linalg.matmul(settle(a), settle(b)))


class _Tangent:
    """A loop of which the results ``wanted`` are used, and whose operands at ``places`` move."""

    def __init__(self, loop: Node, wanted: list[int], places: list[int], linearise: Linearise):
        body: Body = loop.attr
        self._body, self._linearise = body, linearise
        self._symbols = [None, *body.carried, *body.captured]
        is_plain = max(wanted) < len(body.carried) and graph.is_constant(body.turn.stop, 0)
        if not is_plain or any(k == 0 or graph.has_items(self._symbols[k]) for k in places):  # type: ignore[arg-type]
            raise NotAffineError(loop)
        needed = body.needed([body.carried[k] for k in wanted])
        draws = [node for node in body.nodes if node in needed and graph.is_draw(node)]
        self._places = [k for k in places if self._symbols[k] in needed]
        self._inputs = [] if linearise == "noise" else [self._symbols[k] for k in self._places]
        self._updates = {x: update for x, update in body.updates.items() if x in needed}
        reached = body.dependents([*self._inputs, *draws])  # type: ignore[list-item]
        self._moving = [each for each in self._updates if each in reached]
        self._random = bool(draws)
        if len(self._moving) > MAX_CARRIED or any(x.op not in ("normal", "loop") for x in draws):
            raise NotAffineError(loop)

    def results(self, operands: list[Scalar], zeros: dict[Node, float]) -> list[Scalar]:
        """Return what stands for the loop's last values, given its operands."""
        given = [operands[k] for k in self._places]
        centre: Sequence[Scalar] = given if self._linearise == "noise" else [0.0] * len(given)
        if self._linearise == "all":
            centre = traversal.substitute(given, zeros)
        # Outer draws stay out of sight until the turn has been expanded in its own.
        holders = {graph.symbol(): each for each in centre}
        held = dict(zip(self._symbols, operands, strict=True))
        held |= zip((self._symbols[k] for k in self._places), holders, strict=True)
        path, slope, covariance = self._moments(held)
        size, shape = len(self._moving), slope.shape
        flat = traversal.substitute([*path, *slope.flat, *covariance.flat], holders)
        values = dict(zip(self._updates, flat, strict=False))
        slope = graph.tensor(flat[len(path) : len(path) + slope.size], shape)
        changes = [graph.apply("sub", *pair) for pair in zip(given, centre, strict=True)]
        moves = _product(slope, graph.tensor(changes[: shape[1]], (shape[1], 1)))
        if self._random:
            factor = linalg.cholesky_psd(graph.tensor(flat[-size * size :], (size, size)))
            moves += _product(
                factor, graph.tensor((graph.normal() for _ in range(size)), (size, 1))
            )
        for each, move in zip(self._moving, moves.flat, strict=True):
            values[each] = graph.apply("add", values[each], move)
        return [values.get(each, np.nan) for each in self._body.carried]

    def _moments(self, held: dict[Any, Scalar]) -> tuple[list[Scalar], Tensor, Tensor]:
        """Return the last values without noise, and ``S`` and ``Q`` for those that move."""
        body, moving, inputs = self._body, self._moving, self._inputs
        size, width, length = len(moving), len(inputs), len(self._updates)
        rows = [k for k, each in enumerate(self._updates) if each in moving]
        pushed = [k for k, each in enumerate(inputs) if each not in self._updates]
        lower = np.tri(size, dtype=bool) & self._random

        def split(flat: Sequence[Scalar]) -> tuple[list[Scalar], Tensor, Tensor]:
            end, covariance = length + size * width, as_objects(np.zeros((size, size)))
            covariance[lower] = covariance.T[lower] = graph.tensor(flat[end:])
            return list(flat[:length]), graph.tensor(flat[length:end], (size, width)), covariance

        def turn(index: Node, carried: list[Node]) -> list[Scalar]:
            path, slope, covariance = split(carried)
            values = held | dict(zip(self._updates, path, strict=True)) | {body.index: index}
            changes = {each: graph.symbol() for each in (*moving, *(inputs[k] for k in pushed))}
            values |= {each: change + values[each] for each, change in changes.items()}
            del values[None]
            updates = traversal.cut(self._updates.values(), values)
            exact = self._linearise == "nothing"
            value, slopes, loading = expansion(
                updates, list(changes.values()), "nothing" if exact else "all"
            )
            forward, loading = slopes[rows, :size], loading[rows]
            slope = _product(forward, slope)
            slope[:, pushed] += as_objects(slopes[rows, size:])
            spread = _product(_product(forward, covariance), forward.T)
            return [*value, *slope.flat, *(spread + _product(loading, loading.T))[lower]]

        first = [held[each] for each in self._updates]
        first += [float(row is column) for row in moving for column in inputs]
        first += [0.0] * int(lower.sum())
        return split(loops.repeat(held[None], first, turn, body.turns))
