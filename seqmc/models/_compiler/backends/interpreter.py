"""The NumPy back end: the plain twin of the native one, and the home of ``call`` nodes.

A value that is the same for all particles stays a scalar. Any other has shape ``(n,)``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.models._compiler.backends import variates
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import FUNCTIONS, LOGICAL, MAX_RETRIES, Node, Scalar
from seqmc.models._compiler.scalars.loops import Body
from seqmc.models._compiler.scalars.schedule import Schedule, attempt, schedule

#: The values of ``load`` and ``symbol`` nodes: a mapping, or a function of the node.
Leaves: TypeAlias = "Mapping[Node, Any] | Callable[[Node], Any]"
#: Attempts that a ``retry`` makes in one pass, over all the particles that still wait.
_BATCH = 1 << 16


class Program:
    """Outputs that are scheduled once, to be evaluated many times."""

    def __init__(self, outputs: Iterable[Scalar]) -> None:
        self._outputs = list(outputs)
        self._plan = plan = schedule(self._outputs)
        last_use = {operand: node for node in plan.order for operand in plan.operands(node)}
        kept = {output for output in self._outputs if isinstance(output, Node)}
        self._expiring: dict[Node, list[Node]] = {}
        for operand, node in last_use.items():
            if operand not in kept:
                self._expiring.setdefault(node, []).append(operand)

    def __call__(self, leaves: Leaves, n: int, rng: Any) -> NDArray[np.float64]:
        """Return the outputs of ``n`` particles, with shape ``(outputs, n)``."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._plan.order:
                values[node] = _compute(node, self._plan.loops.get(node), values, leaves, n, rng)
                for operand in self._expiring.get(node, ()):
                    del values[operand]
        result = np.empty((len(self._outputs), n))
        for row, value in enumerate(_values_of(self._outputs, values)):
            result[row] = value
        return result


def evaluate(outputs: Iterable[Scalar], leaves: Leaves, n: int, rng: Any) -> NDArray[np.float64]:
    """Compute outputs for ``n`` particles.

    Parameters
    ----------
    outputs : iterable of scalars
    leaves : mapping or callable
        Gives each ``load`` and ``symbol`` node a number, or an array of shape ``(n,)``.
    n : int
    rng : numpy.random.Generator
        May be None if nothing is drawn.

    Returns
    -------
    ndarray, shape (outputs, n)
    """
    return Program(outputs)(leaves, n, rng)


def _values_of(scalars: Iterable[Scalar], values: Mapping[Node, Any]) -> list[Any]:
    return [values[scalar] if isinstance(scalar, Node) else scalar for scalar in scalars]


def _compute(
    node: Node, loop: Schedule | None, values: dict[Node, Any], leaves: Leaves, n: int, rng: Any
) -> Any:
    op = node.op
    if loop is not None:
        return _retry(node, loop, values, n, rng)
    args = _values_of(node.args, values)
    if op == "pow":
        # np.power takes a square root for a shared exponent of 0.5, which differs at -inf.
        return np.asarray(np.float_power(*args))
    if op in FUNCTIONS:
        return np.asarray(FUNCTIONS[op](*args), dtype=float)
    if op in ("load", "symbol", "array symbol"):
        return np.asarray(leaves(node) if callable(leaves) else leaves[node], dtype=float)
    if op == "special":
        import scipy.special

        return np.asarray(getattr(scipy.special, node.attr)(*args), dtype=float)
    if op == "check":
        return np.where(args[1], args[0], np.nan)
    if op == "table":
        size = len(node.attr.values)
        index = np.where((args[0] >= 0) & (args[0] < size), args[0], size).astype(np.intp)
        return np.frombuffer(node.attr.padded)[index]
    if op == "uniform":
        return (rng.integers(1 << 52, size=n) + 0.5) * 2.0**-52
    if op == "normal":
        return rng.standard_normal(n)
    if op == "variate":
        symbols, validity = _validity(node.attr)
        valid = validity(dict(zip(symbols, args, strict=True)), n, None)[0] != 0
        return variates.draw(node.attr, args, valid, rng)
    if op == "call":
        return _call(node.attr, args, n, rng)
    if op == "matrix":
        return node.attr.compute(args)
    if op == "loop":
        return _loop(node.attr, args, n, rng)
    if op == "array":
        return np.array(np.broadcast_arrays(*args) if any(map(np.ndim, args)) else args)
    if op == "pick":
        return _pick(*args)
    if op == "carried":
        return args[0]
    if op == "item":
        return args[0][node.attr]
    if op == "undrawable":
        raise ModelError(node.attr)
    raise ValueError(f"unknown op {op!r}")


@cache
def _validity(name: str) -> tuple[list[Node], Program]:
    variate = variates.VARIATES[name]
    symbols = [graph.symbol() for _ in variate.parameters]
    return symbols, Program([variate.valid(*symbols)])


def _call(opaque: graph.Opaque, args: Sequence[Any], n: int, rng: Any) -> NDArray[np.float64]:
    """Return shape ``(results, n)``, or ``(results,)`` if all particles share them."""
    shared = not opaque.random and not any(np.ndim(arg) for arg in args)
    operands = np.empty((len(args), 1 if shared else n))
    for row, arg in enumerate(args):
        operands[row] = arg
    results = np.asarray(opaque.function(rng, operands), dtype=float)
    return results[:, 0] if shared else results


def _pick(values: NDArray[np.float64], index: Any) -> Any:
    inside = (index >= 0) & (index < len(values))
    rows = np.where(inside, index, 0).astype(np.intp)
    found = values[rows] if values.ndim == 1 else values[rows, np.arange(values.shape[1])]
    return np.where(inside, found, np.nan)


_programs: WeakKeyDictionary[Body, Program] = WeakKeyDictionary()


def _loop(body: Body, args: Sequence[Any], n: int, rng: Any) -> NDArray[np.float64]:
    if body not in _programs:
        _programs[body] = Program(body.outputs)
    program = _programs[body]
    return _turns(body, args, n, lambda leaves, _running: program(leaves, n, rng))


def _turns(
    body: Body, args: Sequence[Any], n: int, turn: Callable[[dict[Node, Any], Any], Any]
) -> NDArray[np.float64]:
    """Run a loop, whose ``turn(leaves, running)`` gives the outputs. Return ``(results, n)``."""
    count, first, captured = body.split(args)
    leaves = dict(zip(body.captured, captured, strict=True))
    carried, kept = np.empty((len(first), n)), []
    for row, value in enumerate(first):
        carried[row] = value
    index, running = 0, np.broadcast_to(np.less(0, count), n)
    while running.any():
        leaves |= {body.index: index, **dict(zip(body.carried, carried, strict=True))}
        outputs = turn(leaves, running)
        carried = np.where(running, outputs[: len(first)], carried)
        if body.turn.kept:
            kept.append(outputs[len(first) : -1])
        index += 1
        running = running & (index < count) & (outputs[-1] == 0)
    return np.concatenate([carried, *kept])


def _retry(node: Node, loop: Schedule, outer: dict[Node, Any], n: int, rng: Any) -> Any:
    result = np.full(n, np.nan)
    waiting = np.arange(n)
    attempts = 0
    updates = graph.updates_of(node)
    carried: dict[Node, Any] = {}
    while waiting.size and attempts < MAX_RETRIES:
        # Stubborn particles get ever more attempts a pass, so that hopeless ones end soon.
        copies = max(1, min(attempts, _BATCH // waiting.size, MAX_RETRIES - attempts))
        copies = 1 if updates else copies
        columns = np.repeat(waiting, copies)
        values = dict(carried)
        for source in loop.inputs:
            shared = np.ndim(outer[source]) == graph.has_items(source)
            values[source] = outer[source] if shared else outer[source][..., columns]
        for inner in loop.order:
            if inner not in carried:
                nested = loop.loops.get(inner)
                values[inner] = _compute(inner, nested, values, {}, columns.size, rng)
        value, condition = (
            np.broadcast_to(each, columns.shape).reshape(-1, copies)
            for each in _values_of(node.args[:2], values)
        )
        ends = (condition != 0) | np.isnan(value)
        done = ends.any(axis=1)
        result[waiting[done]] = value[done, ends[done].argmax(axis=1)]
        for each, update in zip(updates, _values_of(updates.values(), values), strict=True):
            carried[each] = np.broadcast_to(update, done.shape)[~done]
        waiting = waiting[~done]
        attempts += copies
    return result


#: For each requirement, the particles in which its failure has spoilt a value.
_Blame: TypeAlias = "dict[str, Any]"


def failed_checks(outputs: Iterable[Scalar], leaves: Leaves, n: int, rng: Any) -> list[str]:
    """List the requirements of the failed ``check`` nodes that make an output NaN.

    A check in a branch that is not selected is left out, and so is one that fails only because
    an earlier one made its condition meaningless. The arguments are those of `evaluate`.
    """
    nodes = [output for output in outputs if isinstance(output, Node)]
    with np.errstate(all="ignore"):
        values, blames = _traced(traversal.walk(nodes), leaves, {}, n, rng)
    return list(_merge((blames[node], np.isnan(values[node])) for node in nodes))


def _traced(
    nodes: Sequence[Node], leaves: Leaves, given: Mapping[Node, _Blame], n: int, rng: Any
) -> tuple[dict[Node, Any], dict[Any, _Blame]]:
    """Return the value and the blame of each node. Some leaves are ``given`` a blame."""
    values: dict[Node, Any] = {}
    blames: dict[Any, _Blame] = {}
    by_result: dict[Scalar, list[_Blame]] = {}
    for node in nodes:
        inherited = [blames.get(arg, {}) for arg in node.args]
        if node.op == "loop":
            args = _values_of(node.args, values)
            values[node], by_result[node] = _traced_loop(node.attr, args, inherited, n, rng)
            continue
        loop = attempt(node) if node.op == "retry" else None
        values[node] = _compute(node, loop, values, leaves, n, rng)
        if node.op == "item" and node.args[0] in by_result:
            blames[node] = by_result[node.args[0]][node.attr]
        else:
            blames[node] = given[node] if node in given else _blame(node, values, inherited)
    return values, blames


def _traced_loop(
    body: Body, args: Sequence[Any], inherited: list[_Blame], n: int, rng: Any
) -> tuple[NDArray[np.float64], list[_Blame]]:
    """Run a loop, and hand the blames on from turn to turn as if it were unrolled."""
    given = dict(zip((*body.carried, *body.captured), inherited[1:], strict=True))
    kept: list[_Blame] = []

    def turn(leaves: dict[Node, Any], running: Any) -> Any:
        values, blames = _traced(body.nodes, leaves, given, n, rng)
        for each, update in zip(body.carried, body.turn.updates, strict=True):
            given[each] = _merge([(blames.get(update, {}), running), (given[each], ~running)])
        kept.extend(blames.get(each, {}) for each in body.turn.kept)
        return np.array([np.broadcast_to(x, n) for x in _values_of(body.outputs, values)])

    return _turns(body, args, n, turn), [*(given[each] for each in body.carried), *kept]


def _blame(node: Node, values: Mapping[Node, Any], inherited: list[_Blame]) -> _Blame:
    args = _values_of(node.args, values)
    if node.op == "check":
        failed = np.equal(args[1], 0)
        explained = np.False_
        for particles in inherited[1].values():
            explained = explained | particles
        own = {node.attr: ~explained}
        return _merge([(inherited[0], True), (inherited[1], failed), (own, failed)])
    if not any(inherited):
        return {}
    if node.op == "select":
        chosen = np.not_equal(args[0], 0)
        spoilt = np.isnan(values[node])
        return _merge([(inherited[0], spoilt), (inherited[1], chosen), (inherited[2], ~chosen)])
    # A comparison with NaN is not NaN, but it may go on to fail another check.
    spoilt = True if node.op in LOGICAL or graph.has_items(node) else np.isnan(values[node])
    return _merge((blame, spoilt) for blame in inherited)


def _merge(parts: Iterable[tuple[_Blame, Any]]) -> _Blame:
    merged: _Blame = {}
    for blame, where in parts:
        for requirement, particles in blame.items():
            if np.any(particles & where):
                merged[requirement] = merged.get(requirement, False) | (particles & where)
    return merged
