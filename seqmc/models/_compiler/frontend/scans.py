"""``Scan``: unrolled if it is short, and otherwise a loop.

Unrolled, constants fold and samplers see each draw. A scan whose length is not a constant is a loop
if only its last values are used, and otherwise `ragged`. The argument ``lowering`` is the
``Lowering`` class, which lowers the inner graph.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend import opaque, ragged
from seqmc.models._compiler.frontend.ragged import Ragged
from seqmc.models._compiler.frontend.values import RandomShapeError, integers, nodes_of, regroup
from seqmc.models._compiler.scalars import calculus, graph, loops, queries, traversal
from seqmc.models._compiler.scalars.graph import MAX_NODES, Node, Scalar, Tensor, apply
from seqmc.models._compiler.scalars.tensors import is_symbolic, settle

#: The most steps that are unrolled, if they also fit in ``MAX_NODES``.
MAX_UNROLLED = 256


class _Operands(NamedTuple):
    """A scan's inputs. ``starts`` begin the outputs with taps; ``carried`` have no history."""

    count: Any
    sequences: list[Any]
    starts: list[Any]
    carried: list[Any]
    fixed: list[Any]

    @classmethod
    def of(cls, node: Any, inputs: Sequence[Any]) -> _Operands:
        info, tapped, rest = node.op.info, len(_taps(node.op)), iter(inputs[1:])
        counts = info.n_seqs, tapped, len(node.outputs) - tapped - info.n_nit_sot, info.n_nit_sot
        sequences, starts, carried, _ = ([next(rest) for _ in range(count)] for count in counts)
        return cls(inputs[0], sequences, starts, carried, list(rest))


def _taps(op: Any) -> list[tuple[int, ...]]:
    return [*op.info.mit_mot_in_slices, *op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]


def _lags(op: Any) -> list[int]:
    return [-lag for lag in op.mintaps[: len(_taps(op))]]


def _too_large(nodes: int, results: int) -> bool:
    # A loop has a node for each result too, so it saves nothing if its body is light.
    return nodes > max(MAX_NODES, 5 * results)


def scan(
    lowering: Any, node: Any, inputs: Sequence[Any], rng: Any, roots: Sequence[Any]
) -> list[Any]:
    """Lower a scan. With ``rng``, its inputs are constant and each step is run as it is made."""
    operands, count = _Operands.of(node, inputs), integers(inputs[0])[0]
    may_loop = rng is None and not node.op.info.as_while and count > 1
    if may_loop and (step := _Step.tried(lowering, node, operands)):
        # Exact filters can carry moments to a loop's last values, but not to its whole path.
        is_long = count > MAX_UNROLLED and (not step.linear or _last_rows(node, roots))
        is_large = _too_large(count * step.size, count * step.width)
        if (is_long or is_large) and (step.random or nodes_of(inputs)):
            return step.whole(count)
    return _hidden_if_large(inputs, _unrolled(lowering, node, operands, rng))


def _unrolled(lowering: Any, node: Any, operands: _Operands, rng: Any) -> list[Any]:
    op, info = node.op, node.op.info
    count, sequences, starts, carried, fixed = operands
    taps, lags = _taps(op), _lags(op)
    histories = [[settle(row) for row in start] for start in starts]
    writes = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - len(info.mit_mot_out_slices))]
    collected: list[list[Any]] = [[] for _ in range(info.n_nit_sot)]

    for step in range(integers(count)[0]):
        past = [
            h[step + lag + k] for h, lag, ks in zip(histories, lags, taps, strict=True) for k in ks
        ]
        arguments = [*(settle(each[step]) for each in sequences), *past, *carried, *fixed]
        results = lowering.inline(op.inner_inputs, arguments, op.inner_outputs)
        if any(isinstance(each, Ragged) for each in results):
            raise RandomShapeError
        made = iter(results if rng is None else ragged.realise(results, rng))
        for history, lag, offsets in zip(histories, lags, writes, strict=True):
            for offset in offsets:
                history[step + lag + offset] = next(made)
        for rows in collected:
            rows.append(next(made))
        carried = [next(made) for _ in carried]
        if info.as_while and integers(next(made))[0]:
            histories = [h[: step + lag + 1] for h, lag in zip(histories, lags, strict=True)]
            break

    stacked = [
        settle(np.stack(rows)) if rows else np.zeros((0,) * output.ndim)
        for rows, output in zip(histories + collected, node.outputs, strict=False)
    ]
    return stacked + carried


def _hidden_if_large(inputs: Sequence[Any], outputs: list[Any]) -> list[Any]:
    results = nodes_of(outputs)
    added = set(traversal.walk(results)).difference(traversal.walk(nodes_of(inputs)))
    if not _too_large(len(added), len(results)):
        return outputs
    hidden = iter(opaque.interpreted("a long scan", inputs, list(filter(is_symbolic, outputs))))
    return [next(hidden) if is_symbolic(each) else each for each in outputs]


def _flat(values: Iterable[Tensor]) -> list[Scalar]:
    return [scalar for value in values for scalar in graph.as_scalars(value.flat)]


def _symbols(shape: tuple[int, ...]) -> Tensor:
    return graph.tensor((loops.turning() for _ in range(math.prod(shape))), shape)


class _Step:
    """One step of a scan as the body of a loop, which carries a window on each output with taps.

    Attributes
    ----------
    size, width : int
        The nodes of a step, and the numbers that it adds to the outputs.
    random, linear : bool
        Whether it draws, and whether it is affine in the earlier outputs and normal draws.
    """

    def __init__(self, lowering: Any, node: Any, operands: _Operands) -> None:
        self._lowering, self._op, self._operands = lowering, node.op, operands
        windows = zip(operands.starts, _lags(node.op), strict=True)
        self._windows = [start[:lag] for start, lag in windows]
        self._first = [*self._windows, *(x for x in operands.carried if x is not None)]

        rows = [_symbols(each.shape[1:]) for each in operands.sequences]
        state = [_symbols(each.shape) for each in self._first]
        following, made, stop = self._turn(rows, state)
        nodes = traversal.walk([*_flat([*following, *made]), stop], nodes_of(operands.fixed))
        draws = list(filter(graph.is_draw, nodes))
        moving = traversal.dependents(nodes, [*nodes_of([*rows, *state]), *draws])
        # Unrolled, an operation that only Python can run may meet constants and vanish.
        if any(map(queries.is_opaque, moving)):
            raise RandomShapeError
        self._shapes = [each.shape for each in made]
        self.size = sum(not queries.is_symbol(each) for each in moving)
        self.width, self.random = len(_flat(made)), bool(draws)
        degrees = calculus.degrees(nodes, [*nodes_of(state), *draws])
        self.linear = 2 not in degrees.values() and all(x.op == "normal" for x in draws)

    @classmethod
    def tried(cls, lowering: Any, node: Any, operands: _Operands) -> _Step | None:
        """Return a scan's step, unless it can be lowered only at each index by itself."""
        tensors = [*operands.sequences, *operands.starts]
        tensors += [each for each in operands.carried if each is not None]
        if node.op.info.n_mit_mot or not all(isinstance(each, np.ndarray) for each in tensors):
            return None
        try:
            return cls(lowering, node, operands)
        except (RandomShapeError, ModelError):
            return None

    def _turn(
        self, rows: list[Tensor], state: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor], Scalar]:
        """Return the next state, a row for each output with a history, and whether to stop."""
        op, operands, tapped = self._op, self._operands, len(self._windows)
        windows, rest = state[:tapped], iter(state[tapped:])
        past = [settle(x[k]) for x, taps in zip(windows, _taps(op), strict=True) for k in taps]
        carried = [None if each is None else next(rest) for each in operands.carried]
        arguments = [*rows, *past, *carried, *operands.fixed]
        results = self._lowering.inline(op.inner_inputs, arguments, op.inner_outputs)
        results = [each for each in results if each is not None]
        if not all(isinstance(each, np.ndarray) for each in results):
            raise RandomShapeError
        stop = _flat([results.pop()])[0] if op.info.as_while else 0.0
        made, others = results[: tapped + op.info.n_nit_sot], results[tapped + op.info.n_nit_sot :]
        shapes = [each.shape[1:] for each in windows] + [each.shape for each in state[tapped:]]
        if shapes != [each.shape for each in (*made[:tapped], *others)]:
            raise RandomShapeError
        moved = [np.concatenate([x[1:], row[None]]) for x, row in zip(windows, made, strict=False)]
        return [*moved, *others], made, stop

    def _run(self, count: Scalar, keep: bool, typical: int | None = None) -> tuple[Any, ...]:
        """Return the last row of each output, the values without a history, and all the rows."""
        tapped, sequences = len(self._windows), self._operands.sequences
        first = [*self._first, *(np.full(shape, np.nan) for shape in self._shapes[tapped:])]
        shapes, own = [each.shape for each in first], len(self._first)

        def body(index: Node, carried: list[Node]) -> loops.Turn:
            rows = [_row(each, index) for each in sequences]
            state = list(map(settle, regroup(carried, shapes[:own])))
            following, made, stop = self._turn(rows, state)
            return loops.Turn(_flat([*following, *made[tapped:]]), _flat(made) * keep, stop)

        last, kept = loops.iterate(count, _flat(first), body, typical)
        values = regroup(last, shapes)
        rest = iter(values[tapped:own])
        carried = [None if each is None else settle(next(rest)) for each in self._operands.carried]
        return [*(each[-1, ...] for each in values[:tapped]), *values[own:]], carried, kept

    def whole(self, count: int) -> list[Any]:
        """Return the outputs of a scan of fixed length."""
        last, carried, kept = self._run(float(count), True)
        # The last row is a carried value, so that nothing need be kept if only that is used.
        table = graph.tensor([*(x for row in kept[:-1] for x in row), *_flat(last)], (count, -1))
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = zip(np.split(table, ends[:-1], axis=1), self._shapes, strict=False)
        outputs = [part.reshape(count, *shape) for part, shape in parts]
        for k, start in enumerate(self._operands.starts):
            lag = len(self._windows[k])
            outputs[k] = np.concatenate([start[:lag], outputs[k], start[lag + count :]])
        return [*outputs, *carried]

    def ends(self) -> list[Any]:
        """Return the last row of each output, or the output itself if it has no history."""
        count = _flat([self._operands.count])[0]
        count = graph.check(count, apply("le", 1.0, count), "n_steps >= 1")
        for each in self._operands.sequences:
            count = graph.check(count, apply("le", count, len(each)), "n_steps <= len(sequence)")
        last, carried, _ = self._run(count, False)
        return [*map(settle, last), *carried]


def _row(sequence: Tensor, index: Node) -> Tensor:
    columns = sequence.reshape(len(sequence), -1).T.tolist()
    return settle(graph.tensor((loops.pick(x, index) for x in columns), sequence.shape[1:]))  # type: ignore[no-any-return]


def _index_of(node: Any) -> str:
    """Tell whether a node is ``x[-1]``, ``x[k:]`` or ``x[:k]``, in those words."""
    name = type(node.op).__name__
    if name not in ("Subtensor", "IncSubtensor") or len(node.inputs) != 2 + (name != "Subtensor"):
        return ""
    entry, *others = node.op.idx_list
    if others:
        return ""
    if isinstance(entry, slice):
        return "k:" if entry.start is not None else ":k" if entry.stop is not None else ""
    index = node.inputs[-1]
    return "-1" if name == "Subtensor" and isinstance(index, Constant) and index.data == -1 else ""


def _filled(value: Any) -> Any:
    """Return the tensor that PyTensor has cut, or has put in a buffer, for a number of steps."""
    while isinstance(value, Ragged) and _index_of(value.step.node) == ":k":
        node, inputs = value.step.node, value.step.inputs
        if type(node.op).__name__ == "Subtensor":
            value = inputs[0]
        elif node.inputs[0].owner and type(node.inputs[0].owner.op).__name__ == "AllocEmpty":
            return inputs[1]
        else:
            break
    return value


def _last_rows(node: Any, roots: Sequence[Any]) -> dict[Any, int] | None:
    """Map each ``output[-1]`` under ``roots`` to its output's number, if there is no other use."""
    histories = len(_taps(node.op)) + node.op.info.n_nit_sot
    outputs = {each: k for k, each in enumerate(node.outputs[:histories])}
    lags, found = _lags(node.op), {}
    for user in toposort(list(roots)):
        if outputs.keys().isdisjoint(user.inputs):
            continue
        source, kind = user.inputs[0], _index_of(user)
        if type(user.op).__name__ != "Subtensor" or source not in outputs:
            return None
        k, index = outputs[source], user.inputs[-1]
        # PyTensor cuts the first values off. A longer cut might leave no last row.
        is_cut = source.owner is node and k < len(lags) and isinstance(index, Constant)
        if kind == "-1":
            found[user.outputs[0]] = k
        elif kind == "k:" and is_cut and index.data == lags[k]:
            outputs[user.outputs[0]] = k
        else:
            return None
    return found if outputs.keys().isdisjoint(roots) else None


def of_any_length(
    lowering: Any, node: Any, inputs: Sequence[Any], roots: Sequence[Any]
) -> list[Any]:
    """Record a scan whose length varies, as a loop if ``roots`` use only its last values."""
    given = _Operands.of(node, inputs)
    operands = given._replace(
        sequences=list(map(_filled, given.sequences)), starts=list(map(_filled, given.starts))
    )
    is_fixed = not any(isinstance(each, Ragged) for each in (given.count, *given.fixed))
    rows = _last_rows(node, roots) if is_fixed else None
    step = None if rows is None else _Step.tried(lowering, node, operands)
    if rows is None or step is None:
        return ragged.record(node, inputs, lowering.apply)
    ends = step.ends()
    known = ragged.Known({variable: ends[k] for variable, k in rows.items()}, step.random)
    outputs = ragged.record(node, inputs, lowering.apply, known)
    histories = len(_taps(node.op)) + node.op.info.n_nit_sot
    return [*outputs[:histories], *ends[histories:]]
