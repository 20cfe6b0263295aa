"""Find what repeats in a large graph.

The graph is cut into small trees, and trees of one shape share a *template*. Their leaves are
numbers that an earlier tree has left in memory, or the rows that they load. Code is then written
for each template and not for each node, so it does not grow with the graph.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, Scalar
from seqmc.models._compiler.scalars.schedule import Schedule

#: What a template's operand is if it is not another template: a number that all particles share,
#: one that each has for itself, or the row of a load.
SHARED, OWN, ROW = -1, -2, -3
#: The most nodes in a tree, and in all the templates that have more than one.
_LARGEST, _BUDGET = 24, 600
#: A tree that occurs less often than this is taken apart.
_REPEATS = 8
#: The mean length of a run from which loops are about as fast as code for every node.
_LONG_RUN = 24
#: Trees end at these ops. Draws and routines run faster in short loops of their own.
_ALONE = frozenset(
    {"uniform", "normal", "variate", "retry", "matrix", "item", "exp", "expm1", "log", "log1p"}
)
#: Stands for the attribute of a sum of two products, which must not be fused with either.
PRODUCTS = "products"


class Template(NamedTuple):
    """A node whose operands are leaves, or the numbers of other templates."""

    op: str
    attr: Any
    operands: tuple[int, ...]
    shared: bool


class Retry(NamedTuple):
    """A ``retry`` with symbols for its ``leaves``, which can be rebuilt on any others.

    Each of the ``nodes`` is an op, an attribute and the places of its operands among the leaves
    and the nodes. A ``retry`` has places as its attribute too.
    """

    leaves: int
    nodes: tuple[tuple[str, Any, tuple[int, ...]], ...]

    @classmethod
    def of(cls, node: Node, attempt: Schedule) -> tuple[Retry, list[Scalar]]:
        """Return the shape of a loop, and its leaves."""

        def inside(loop: Schedule) -> list[Node]:
            return [x for each in loop.order for x in (*nested(loop, each), each)]

        def nested(loop: Schedule, each: Node) -> list[Node]:
            return inside(loop.loops[each]) if each in loop.loops else []

        nodes = dict.fromkeys([*inside(attempt), node])
        leaves = [arg for each in nodes for arg in each.args if arg not in nodes]
        place: dict[Any, int] = {each: k for k, each in enumerate(nodes, len(leaves))}
        outer = iter(range(len(leaves)))
        written = [
            (
                each.op,
                tuple(place.get(x, -1) for x in each.attr) if each.op == "retry" else each.attr,
                tuple(place[arg] if arg in nodes else next(outer) for arg in each.args),
            )
            for each in nodes
        ]
        return cls(len(leaves), tuple(written)), leaves

    def on(self, leaves: Sequence[Node]) -> Node:
        """Build the loop."""
        made = list(leaves)
        for op, attr, places in self.nodes:
            if op == "retry":
                attr = tuple(made[k] if k >= 0 else graph.carried(0) for k in attr)
            made.append(Node(op, tuple(made[k] for k in places), attr))
        return made[-1]


class Forest:
    """A graph as trees, in an order that has those of one template next to each other.

    Attributes
    ----------
    templates : list of Template
    trees : dict
        For each root, its template's number and its leaves from left to right.
    once, each : list of Node
        The roots that all particles share, and the others. ``matrix`` nodes are among them, with
        their operands as leaves, and their items are not.
    """

    def __init__(self, plan: Schedule, shared: set[Node], outputs: Sequence[Scalar]) -> None:
        self.templates: list[Template] = []
        self.trees: dict[Node, tuple[int, Sequence[Any]]] = {}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._sizes: list[int] = []
        self.shared = shared
        nodes = [node for node in plan.order if node.op != "item"]
        for node, attempt in plan.loops.items():
            shape, leaves = Retry.of(node, attempt)
            self.trees[node] = self._number("retry", shape, self._kinds(leaves), False), leaves
        uses = Counter(outputs)
        uses.update(outputs)
        uses.update([arg for node in nodes if node not in plan.loops for arg in node.args])
        uses.update([leaf for _, leaves in self.trees.values() for leaf in leaves])
        inner = self._grow(nodes, {node for node in nodes if uses[node] == 1})
        self._take_apart_rare(nodes, inner)
        order = self._sorted([node for node in nodes if node not in inner])
        self.once = [node for node in order if node in shared]
        self.each = [node for node in order if node not in shared]

    @property
    def is_regular(self) -> bool:
        """Whether trees of one template come in long runs, as those of a vector do."""
        runs = sum(1 for _ in groupby(self.trees[root][0] for root in (*self.once, *self.each)))
        return len(self.once) + len(self.each) >= _LONG_RUN * runs

    @property
    def variety(self) -> int:
        """The number of templates that need code."""
        roots = (root for root in (*self.once, *self.each) if root.op != "matrix")
        return len({self.trees[root][0] for root in roots})

    def _kinds(self, leaves: Sequence[Any]) -> tuple[int, ...]:
        shared = self.shared
        return tuple([OWN if type(x) is Node and x not in shared else SHARED for x in leaves])

    def _number(self, op: str, attr: Any, operands: tuple[int, ...], shared: bool) -> int:
        key = (op, attr, operands, shared)
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = len(self.templates)
            self.templates.append(Template(*key))
            self._sizes.append(1 + sum(self._sizes[k] for k in operands if k >= 0))
        return number

    def _grow(self, nodes: Sequence[Node], single: set[Node]) -> set[Node]:
        """Give each node the tree of the ``single`` ones under it. Return those in such a tree."""
        trees, sizes, everywhere = self.trees, self._sizes, self.shared
        inner: set[Node] = set()
        for node in nodes:
            op, args, attr, shared = node.op, node.args, node.attr, node in everywhere
            if op == "load":
                trees[node] = self._number(op, attr[0], (ROW,), shared), (attr[1],)
                continue
            if op == "check":
                attr = None
            elif op in ("add", "sub") and all(getattr(arg, "op", "") == "mul" for arg in args):
                attr = PRODUCTS
            if op in _ALONE:
                single.discard(node)
                if op == "matrix":
                    trees[node] = self._number(op, attr, (), shared), args
                elif op != "retry":
                    trees[node] = self._number(op, attr, self._kinds(args), shared), args
                continue
            operands: list[int] = []
            leaves: list[Any] = []
            size = 1
            # The last operand comes first, so that a long sum is cut and its terms stay whole.
            for arg in args[::-1]:
                if type(arg) is not Node or (arg in everywhere and not shared):
                    kind = SHARED
                elif arg in single and size + sizes[(tree := trees[arg])[0]] <= _LARGEST:
                    size += sizes[tree[0]]
                    inner.add(arg)
                    operands.append(tree[0])
                    leaves[:0] = tree[1]
                    continue
                else:
                    kind = SHARED if shared else OWN
                operands.append(kind)
                leaves.insert(0, arg)
            trees[node] = self._number(op, attr, tuple(operands[::-1]), shared), leaves
        return inner

    def _take_apart_rare(self, nodes: Sequence[Node], inner: set[Node]) -> None:
        trees, sizes = self.trees, self._sizes
        kept = {number for number, size in enumerate(sizes) if size == 1}
        left = _BUDGET
        for number, count in Counter(trees[x][0] for x in nodes if x not in inner).most_common():
            if number not in kept and count >= _REPEATS and sizes[number] <= left:
                kept.add(number)
                left -= sizes[number]
        for node in reversed(nodes):
            if node not in inner and trees[node][0] not in kept:
                op, attr, _, shared = self.templates[trees[node][0]]
                trees[node] = self._number(op, attr, self._kinds(node.args), shared), node.args
                inner.difference_update(node.args)

    def _sorted(self, roots: Sequence[Node]) -> list[Node]:
        """Order roots by their depth, within which none needs another, and then by template."""
        trees = self.trees
        depths: dict[Any, int] = {}
        for root in roots:
            depth = 0
            for leaf in trees[root][1]:
                if type(leaf) is Node:
                    below = depths[leaf.args[0] if leaf.op == "item" else leaf]
                    if below > depth:
                        depth = below
            depths[root] = depth + 1
        count = len(self.templates)
        return sorted(roots, key=lambda root: depths[root] * count + trees[root][0])
