"""The *tape* of a large kernel: which template to run, how often, and on which numbers.

It is an int32 array of runs. A run is a template's case and a count, and then for each turn the
slot of the result and a word for each leaf. Case 0 ends a stretch. There are two stretches: what
all particles share, and what is done for each group of them.

Shared numbers have slots of one double, the first of which hold the graph's constants. The others
have slots of one vector, which are used again once their value is dead.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.backends.codegen import shared_stores
from seqmc.models._compiler.backends.templates import OWN, SHARED, Forest, Template
from seqmc.models._compiler.scalars import matrices
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar

#: Where a constant matrix lies: whole among the kernel's data, or there without its zeros.
DENSE, SPARSE = -4, -5
#: A constant matrix with a smaller share of entries than this is kept without its zeros.
_SPARSE_SHARE = 0.25


class Tape:
    """The data of a kernel, and the templates that they call for.

    Attributes
    ----------
    cases : dict
        The case of each template, counted from 1. Beside the graph's ops there are ``copy`` and
        ``store``, and ``matrix`` has the kind of operation as its attribute.
    scalars, vectors : int
        The slots of each kind.
    """

    def __init__(self, forest: Forest, stores: Sequence[tuple[Buffer, int, Scalar]]) -> None:
        self.cases: dict[Template, int] = {}
        self._forest, self._shared = forest, forest.shared
        self._words: list[int] = []
        self._indices: list[NDArray[Any]] = []
        self._matrices: list[NDArray[np.float64]] = []
        self._places: dict[tuple[Any, ...], list[int]] = {}
        self._slots: dict[Any, int] = {}
        self._free: list[int] = []
        values = [value for _, _, value in stores]
        leaves = [leaf for root in (*forest.once, *forest.each) for leaf in forest.trees[root][1]]
        # Constants are known by their bits, since 0.0 equals -0.0 and NaN equals nothing.
        bits = dict.fromkeys(x.hex() for x in (*leaves, *values) if type(x) is float)
        self._slots.update(zip(bits, range(len(bits)), strict=True))
        self._constants = np.array([float.fromhex(each) for each in bits], dtype=float)
        self.scalars, self.vectors = len(bits), 0

        last = {leaf: root for root in forest.each for leaf in forest.trees[root][1]}
        self._expiring: dict[Node, list[Node]] = {}
        for leaf in set(forest.each).difference(values).intersection(last):
            self._expiring.setdefault(last[leaf], []).append(leaf)

        early, late = shared_stores(stores, forest.shared)
        self._write(forest.once, True)
        self._store(early, True)
        self._words.append(0)
        self._second = len(self._words)
        self._write(forest.each, False)
        self._store(late, False)
        self._words.append(0)

    def arrays(self) -> list[NDArray[Any]]:
        """Return a header of sizes and addresses, and then the arrays that it points to."""
        words = np.array(self._words, dtype=np.int32)
        entries = np.concatenate([np.empty(0), *self._matrices])
        indices = np.concatenate([np.empty(0), *self._indices]).astype(np.int32)
        arrays = [words, words[self._second :], self._constants, entries, indices]
        sizes = [len(self._constants), self.scalars, self.vectors]
        return [np.array([*(x.ctypes.data for x in arrays), *sizes], dtype=np.int64), *arrays]

    def _begin(self, template: Template, count: int) -> None:
        self._words += [self.cases.setdefault(template, len(self.cases) + 1), count]

    def _words_of(self, leaves: Sequence[Any]) -> list[int]:
        slots = self._slots
        return [
            slots[x] if type(x) is Node else x if type(x) is int else slots[x.hex()] for x in leaves
        ]

    def _reserve(self, count: int, shared: bool) -> int:
        if shared:
            self.scalars += count
            return self.scalars - count
        self.vectors += count
        return self.vectors - count

    def _release(self, root: Node) -> None:
        # Sorted, since sets of nodes have no fixed order.
        self._free += sorted([self._slots[leaf] for leaf in self._expiring[root]])

    def _write(self, roots: Sequence[Node], shared: bool) -> None:
        trees, words, free = self._forest.trees, self._words, self._free
        for number, group in groupby(roots, key=lambda root: trees[root][0]):
            template, run = self._forest.templates[number], list(group)
            if template.op != "matrix":
                self._begin(template, len(run))
            for root in run:
                if template.op == "matrix":
                    self._matrix(root, shared)
                # A turn reads all its leaves before it writes, so it may take one's slot.
                if root in self._expiring:
                    self._release(root)
                if template.op != "matrix":
                    slot = self._slots[root] = free.pop() if free else self._reserve(1, shared)
                    words.append(slot)
                    words += self._words_of(trees[root][1])

    def _is_own(self, scalars: Sequence[Scalar]) -> NDArray[np.bool_]:
        return np.array([type(x) is Node and x not in self._shared for x in scalars], dtype=bool)

    def _moves(self, op: str, attr: Any, places: Any, values: Sequence[Scalar], once: bool) -> None:
        """Write the runs that take values to slots, or to the rows of a buffer."""
        turns, own = np.column_stack([places, self._words_of(values)]), self._is_own(values)
        for kind, chosen in ((SHARED, turns[~own]), (OWN, turns[own])):
            if len(chosen):
                self._begin(Template(op, attr, (kind,), once), len(chosen))
                self._words += chosen.ravel().tolist()

    def _store(self, stores: Sequence[tuple[Buffer, int, Scalar]], once: bool) -> None:
        buffers: dict[Buffer, dict[int, Scalar]] = {}
        for buffer, row, value in stores:
            buffers.setdefault(buffer, {})[row] = value
        for buffer, rows in buffers.items():
            self._moves("store", buffer, list(rows), list(rows.values()), once)

    def _gathered(self, values: Sequence[Scalar], shared: bool) -> int:
        """Return the first of some slots that hold the values next to each other."""
        slots = np.array(self._words_of(values), dtype=np.int64)
        if (np.diff(slots) == 1).all() and (shared or self._is_own(values).all()):
            return int(slots[0])
        first = self._reserve(len(values), shared)
        self._moves("copy", None, first + np.arange(len(values)), values, shared)
        return first

    def _constant(self, operation: matrices.MatrixOp) -> list[int]:
        """Return how a matrix is kept, where its entries begin, and where its indices do."""
        assert operation.constant
        key = (operation.constant, operation.kind, operation.rows)
        if key not in self._places:
            values, kind = operation.constant.values, DENSE
            starts = [sum(map(len, self._matrices)), sum(map(len, self._indices))]
            if operation.kind == "product" and operation.density < _SPARSE_SHARE:
                rows, columns = np.nonzero(operation.matrix(values))
                self._indices += [np.searchsorted(rows, np.arange(operation.rows + 1)), columns]
                values, kind = values[values != 0], SPARSE
            self._matrices.append(values)
            self._places[key] = [kind, *starts]
        return self._places[key]

    def _matrix(self, node: Node, shared: bool) -> None:
        operation, own = node.attr, SHARED if shared else OWN
        entries, vectors = node.args[: operation.split], node.args[operation.split :]
        if operation.constant:
            kind, start, indices = self._constant(operation)
        else:
            kind, indices = OWN if self._is_own(entries).any() else SHARED, 0
            if kind == SHARED and not shared:
                start = self._shared_operand(entries)
            else:
                start = self._gathered(entries, shared)
        given = self._gathered(vectors, shared) if vectors else 0
        first = self._reserve(operation.results, shared)
        self._begin(Template("matrix", operation.kind, (kind, own), shared), 1)
        self._words += [first, start, indices, given]
        self._words += [operation.rows, operation.columns, operation.vectors]
        items = matrices.items_of(node).tolist()
        self._slots.update(zip(items, range(first, first + len(items)), strict=True))

    def _shared_operand(self, entries: Sequence[Scalar]) -> int:
        """Gather a shared matrix for a group's use, at the end of the first stretch."""
        before = len(self._words)
        start = self._gathered(entries, True)
        moves = self._words[before:]
        del self._words[before:]
        self._words[self._second - 1 : self._second - 1] = moves
        self._second += len(moves)
        return start
