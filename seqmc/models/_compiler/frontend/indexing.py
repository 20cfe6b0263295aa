"""Rules for reading and writing parts of tensors, at constant or computed indices."""

from __future__ import annotations

import hashlib
import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from seqmc.models._compiler.frontend.values import RandomShapeError, integers, rule
from seqmc.models._compiler.scalars import graph, loops
from seqmc.models._compiler.scalars.graph import (
    MAX_NODES,
    Node,
    Table,
    Tensor,
    apply,
    check,
    select,
)
from seqmc.models._compiler.scalars.stable import all_of
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic

#: A computed index along one axis: the index, the axis's length and its stride in elements.
Choice = tuple[Any, int, int]

_IN_RANGE = "the index is in range"
#: Along an axis of up to this length, an element is always found by comparisons.
_SHORT = 16
_tables: weakref.WeakValueDictionary[bytes, Table] = weakref.WeakValueDictionary()


def _table(x: Tensor) -> Table:
    """Return one table for equal constants, so that equal look-ups are one node."""
    values = np.array(x, dtype=np.float64).ravel()
    return _tables.setdefault(hashlib.sha256(values.tobytes()).digest(), Table(values))


@rule("MakeSlice")
def _make_slice(node: Any, *bounds: Any) -> Any:
    return slice(*(None if each is None else integers(each)[0] for each in bounds))


def _index(value: Any, variable: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if variable.type.dtype == "bool":
        if is_symbolic(value):
            raise RandomShapeError
        return value.astype(bool)
    if not is_symbolic(value) and not np.isfinite(value).all():
        raise IndexError("an index is not a finite number")
    return value if is_symbolic(value) else value.astype(np.intp)


def _indices(node: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """Rebuild the NumPy index from an op's template and its last inputs."""
    variables = node.inputs[len(node.inputs) - len(values) :]
    given = map(_index, values, variables)
    template = getattr(node.op, "idx_list", None)
    if template is None or type(node.op).__name__.endswith("1"):
        return tuple(given)

    def entry(each: Any) -> Any:
        if not isinstance(each, slice):
            return next(given)
        parts = (each.start, each.stop, each.step)
        return slice(*(None if part is None else _bound(next(given)) for part in parts))

    return tuple(map(entry, template))


def _bound(value: Tensor) -> int:
    return integers(value)[0]


def _places(shape: tuple[int, ...], indices: Sequence[Any]) -> tuple[Tensor, list[list[Choice]]]:
    """Find each indexed element's flat position if computed indices were 0, and those indices."""
    zeroed = [np.zeros(i.shape, np.intp) if is_symbolic(i) else i for i in indices]
    starts = np.asarray(np.arange(math.prod(shape)).reshape(shape)[tuple(zeroed)])
    choices: list[list[Choice]] = [[] for _ in range(starts.size)]
    axis = 0
    for position, index in enumerate(indices):
        if is_symbolic(index):
            # NumPy itself says which element of the index each result uses.
            counter = np.arange(index.size)
            before, after = shape[:axis], shape[axis + 1 :]
            grid = np.broadcast_to(
                counter.reshape((-1,) + (1,) * len(after)), (*before, index.size, *after)
            )
            probe = (*zeroed[:position], counter.reshape(index.shape), *zeroed[position + 1 :])
            for found, which in zip(choices, np.ravel(grid[probe]), strict=True):
                found.append((index.flat[which], shape[axis], math.prod(after)))
        if index is not None:
            axis += index.ndim if getattr(index, "dtype", None) == np.bool_ else 1
    return starts, choices


def _wrapped(index: Any, length: int) -> Any:
    return select(apply("lt", index, 0), index + length, index)


def _valid(choices: Sequence[Choice]) -> Any:
    for index, length, _ in choices:
        if not isinstance(index, Node) and not -length <= index < length:
            raise IndexError(f"index {index:g} is out of bounds for an axis of length {length}")
    return all_of(apply("and", apply("le", -n, i), apply("lt", i, n)) for i, n, _ in choices)


def _candidates(start: int, choices: Sequence[Choice]) -> Iterator[tuple[int, Any]]:
    """Yield each position that an element may have, with the condition that it has it."""
    options = [
        [(k * stride, apply("eq", _wrapped(index, length), k)) for k in range(length)]
        for index, length, stride in choices
    ]
    for picks in itertools.product(*options):
        yield start + sum(offset for offset, _ in picks), all_of(hit for _, hit in picks)


def _choose(flat: Tensor, start: int, choices: Sequence[Choice]) -> Any:
    if not choices:
        return flat[start]
    (index, length, stride), *rest = choices
    wrapped = _wrapped(index, length)

    def between(low: int, high: int) -> Any:
        if high - low == 1:
            return _choose(flat, start + low * stride, rest)
        middle = (low + high) // 2
        return select(apply("lt", wrapped, middle), between(low, middle), between(middle, high))

    return between(0, length)


def _is_long_in_loop(choices: Sequence[Choice]) -> bool:
    (index, length, _), *others = choices
    return not others and length > _SHORT and loops.is_turning(index)


def _picked(flat: Tensor, start: int, choice: Choice) -> Any:
    """Look an element up in memory, which in a loop costs the same however long the axis is."""
    index, length, stride = choice
    values = flat[start : start + length * stride : stride].tolist()
    return check(loops.pick(values, _wrapped(index, length)), _valid([choice]), _IN_RANGE)


def _too_many(choices: Sequence[Sequence[Choice]]) -> bool:
    return sum(math.prod(length for _, length, _ in each) for each in choices) > MAX_NODES


def take(x: Tensor, indices: Sequence[Any]) -> Any:
    """Return ``x[indices]``; the elements at a computed index out of range are NaN."""
    if not any(map(is_symbolic, indices)):
        return x[tuple(indices)]
    starts, choices = _places(x.shape, indices)
    places = zip(starts.ravel().tolist(), choices, strict=True)
    if is_symbolic(x):
        flat = x.ravel()
        if choices and _is_long_in_loop(choices[0]):
            return graph.tensor((_picked(flat, s, c[0]) for s, c in places), starts.shape)
        if _too_many(choices):
            return NotImplemented
        found = (check(_choose(flat, s, c), _valid(c), _IN_RANGE) for s, c in places)
        return graph.tensor(found, starts.shape)
    table = _table(x)

    def look_up(start: int, each: Sequence[Choice]) -> Any:
        offset = graph.total(_wrapped(index, length) * stride for index, length, stride in each)
        return check(graph.table(table, offset + start), _valid(each), _IN_RANGE)

    return graph.tensor(itertools.starmap(look_up, places), starts.shape)


@rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _subtensor(node: Any, x: Tensor, *values: Any) -> Any:
    return take(x, _indices(node, values))


@rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _inc_subtensor(node: Any, x: Tensor, y: Tensor, *values: Any) -> Any:
    indices = _indices(node, values)
    starts, choices = _places(x.shape, indices)
    if any(map(is_symbolic, indices)) and _too_many(choices):
        return NotImplemented
    original = as_objects(x).ravel()
    result = original.copy()
    base = original if getattr(node.op, "ignore_duplicates", False) else result
    updates = np.broadcast_to(as_objects(y), starts.shape).flat
    for start, each, update in zip(starts.ravel().tolist(), choices, updates, strict=True):
        for position, hit in _candidates(start, each):
            new = update if node.op.set_instead_of_inc else base[position] + update
            result[position] = select(hit, new, result[position])
    valid = all_of(map(_valid, choices))
    return graph.tensor((check(each, valid, _IN_RANGE) for each in result), x.shape)
