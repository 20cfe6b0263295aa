"""A graph with loops as a *script*: graphs without them, which hand values on through memory.

A loop's body becomes a kernel of its own, called once a turn for all the particles. So it is laid
out like any other kernel, and what the particles share is computed once a turn. One more kernel
before each loop computes its operands, and a last one makes the stores.

The script has three slots beyond the caller's frame: rows for each particle, shared rows, and a
window on the first that moves on at each turn, for the values that a loop keeps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from seqmc.models._compiler.backends.codegen import Store
from seqmc.models._compiler.scalars import arrays, graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, apply
from seqmc.models._compiler.scalars.loops import Body
from seqmc.models._compiler.scalars.schedule import Schedule
from seqmc.models._compiler.scalars.tensors import has_nodes


class Repetition(NamedTuple):
    """How a step is repeated: while the load ``running`` is not 0 for some particle.

    A turn writes the next values of the ``shared`` rows just after them, since it reads them
    throughout. It keeps ``kept.step`` rows, from ``kept.start`` on.
    """

    running: Node
    shared: range
    kept: range
    turns: int


class Step(NamedTuple):
    """The stores of one kernel."""

    stores: list[Store]
    repetition: Repetition | None = None


def without_picks(stores: Sequence[Store], nodes: Sequence[Node]) -> list[Store]:
    """Turn each pick into a fetch if its values lie in shared memory, and otherwise into choices.

    A particle's own rows are not fetched here, since the kernel may be updating them in place.
    """
    new: dict[Scalar, Scalar] = {}
    for node in nodes:
        if node.op == "array" and (rows := arrays.as_rows(node)) and rows.buffer.shared:
            new[node] = arrays.rows(rows)
            continue
        if not new.keys().isdisjoint(node.args):
            new[node] = traversal.rebuild(node, new)
        if (
            node.op == "pick"
            and isinstance(made := new.get(node, node), Node)
            and made.op == "pick"
        ):
            new[node] = arrays.selected(*made.args)  # type: ignore[arg-type]
    return [(buffer, row, new.get(value, value)) for buffer, row, value in stores]


def _buffer(node: Node) -> Buffer | None:
    return node.attr[0] if node.op in ("load", "rows", "fetch") else None


def _is_at_hand(scalar: Scalar) -> bool:
    """Tell whether any step can read a scalar as cheaply as a copy of it."""
    if not isinstance(scalar, Node) or scalar.op == "rows":
        return True
    if scalar.op == "array":
        return not has_nodes(scalar.args)
    return scalar.op == "load" and scalar.attr[0].index is None


def _is_shared(scalar: Scalar) -> bool:
    """Tell whether all particles share a scalar that is at hand."""
    buffer = _buffer(scalar) if isinstance(scalar, Node) else None
    return buffer is None or buffer.shared


class Script:
    """The steps of a kernel with loops.

    Attributes
    ----------
    steps : list of Step
    slots : list of int
        Those of the caller's frame that the steps use.
    own, common, window : Buffer
        The script's own buffers.
    heights : dict
        The rows of ``own`` and of ``common``.
    """

    def __init__(self, plan: Schedule, shared: set[Node], stores: Sequence[Store]) -> None:
        nodes = traversal.walk(store[2] for store in stores)
        buffers = {*filter(None, map(_buffer, nodes)), *(store[0] for store in stores)}
        self.slots = sorted({k for x in buffers for k in (x.slot, x.index) if k is not None})
        free = self.slots[-1] + 1
        self.own, self.common, self.window = Buffer(free), Buffer(free + 1, True), Buffer(free + 2)
        self.heights = {self.own: 0, self.common: 0}
        self.steps: list[Step] = []
        self._shared = shared
        #: The loads that stand for what earlier steps have computed.
        self._places: dict[Node, Scalar] = {}
        self._pending: list[Store] = []
        self._saved: dict[Node, Scalar] = {}

        loops = [node for node in plan.order if node.op == "loop"]
        items: dict[Scalar, list[Node]] = {loop: [] for loop in loops}
        for node in plan.order:
            if node.op == "item" and node.args[0] in items:
                items[node.args[0]].append(node)
        for loop, lasting in zip(loops, _lasting(plan, loops, stores), strict=False):
            for node in lasting:
                self._place(node)
            self._add_loop(loop, items[loop])
        self._pending = list(stores)
        self._end_step()

    def _end_step(self) -> None:
        values = traversal.cut((store[2] for store in self._pending), self._places)
        made = zip(self._pending, values, strict=True)
        self.steps.append(Step([(buffer, row, value) for (buffer, row, _), value in made]))
        self._places |= self._saved
        self._pending, self._saved = [], {}

    def _reserve(self, buffer: Buffer, count: int = 1) -> int:
        self.heights[buffer] += count
        return self.heights[buffer] - count

    def _save(self, scalar: Scalar, shared: bool) -> Node:
        """Have the present step write a scalar to a new row, and return the load of that."""
        buffer = self.common if shared else self.own
        row = self._reserve(buffer)
        self._pending.append((buffer, row, scalar))
        return graph.load(buffer, row)

    def _is_common(self, scalar: Scalar) -> bool:
        if isinstance(scalar, Node) and scalar in self._places:
            return _is_shared(self._places[scalar])
        return not isinstance(scalar, Node) or scalar in self._shared

    def _place(self, scalar: Scalar) -> Scalar:
        """Return what stands for a scalar in later steps."""
        if not isinstance(scalar, Node) or _is_at_hand(scalar):
            return scalar
        if scalar in self._places:
            return self._places[scalar]
        if scalar not in self._saved:
            if scalar.op != "array":
                self._saved[scalar] = self._save(scalar, self._is_common(scalar))
            elif rows := arrays.as_rows(scalar):
                self._saved[scalar] = arrays.rows(rows)
            else:
                shared = all(map(self._is_common, scalar.args))
                loads = [self._save(each, shared) for each in scalar.args]
                buffer, first = loads[0].attr
                self._saved[scalar] = arrays.rows(arrays.Rows(buffer, first, 1, len(loads)))
        return self._saved[scalar]

    def _add_loop(self, loop: Node, items: list[Node]) -> None:
        body: Body = loop.attr
        count, first, captured = body.split(loop.args)
        size, width = len(first), len(body.turn.kept)
        columns = sorted({(item.attr - size) % width for item in items if item.attr >= size})
        kept = [body.turn.kept[k] for k in columns]
        wanted = [body.carried[item.attr] for item in items if item.attr < size]
        needed = body.needed([*wanted, *kept, body.turn.stop])
        updates = {each: update for each, update in body.updates.items() if each in needed}

        limit = graph.symbol()
        outer = [(limit, count), *zip(body.captured, captured, strict=True)]
        given = {x: self._place(value) for x, value in outer if x in needed or x is limit}
        starts = dict(zip(body.carried, first, strict=True))
        running = graph.symbol()
        goes_on = apply("and", apply("lt", body.index + 1, limit), apply("not", body.turn.stop))
        starts |= {running: apply("lt", 0.0, count), body.index: 0.0}

        sources = [x for x, value in given.items() if not _is_shared(value)]
        sources += [x for x in updates if not self._is_common(starts[x])]
        varying = body.dependents([*sources, *filter(graph.is_draw, body.nodes)])
        if limit in varying or body.turn.stop in varying:
            # A particle that has finished waits for the others.
            updates = {x: graph.select(running, update, x) for x, update in updates.items()}
            goes_on = apply("and", running, goes_on)
            varying |= {running, *updates}
        updates |= {running: goes_on, body.index: body.index + 1}

        low = self.heights[self.common]
        loads = {x: self._save(starts[x], x not in varying) for x in updates}
        shared = range(low, self.heights[self.common])
        self._reserve(self.common, len(shared))
        self._end_step()

        values = traversal.cut([*updates.values(), *kept], given | loads)
        places = [each.attr for each in loads.values()]
        rows = [(buffer, row + len(shared) * buffer.shared) for buffer, row in places]
        rows += [(self.window, k) for k in range(len(kept))]
        top = self._reserve(self.own, body.turns * len(kept))
        window = range(top, self.heights[self.own], len(kept) or 1)
        stores = [(*row, value) for row, value in zip(rows, values, strict=True)]
        self.steps.append(Step(stores, Repetition(loads[running], shared, window, body.turns)))

        for item in items:
            if item.attr < size:
                self._places[item] = loads[body.carried[item.attr]]
            else:
                turn, column = divmod(item.attr - size, width)
                self._places[item] = graph.load(self.own, window[turn] + columns.index(column))


def _lasting(plan: Schedule, loops: list[Node], stores: Sequence[Store]) -> list[list[Node]]:
    """List, for the step before each loop, the nodes that it computes and later steps read."""

    def operands(node: Node) -> Iterator[Node]:
        for each in plan.operands(node):
            if each.op == "array":
                yield from plan.operands(each)
            elif each.op != "loop":
                yield each

    # A node is computed in the first step that needs it.
    first = {value: len(loops) for *_, value in stores if isinstance(value, Node)}
    last = dict(first)
    first |= {loop: number for number, loop in enumerate(loops)}
    for node in reversed(plan.order):
        if node.op != "array":
            step = first[node]
            for each in operands(node):
                first[each], last[each] = (
                    min(first.get(each, step), step),
                    max(last.get(each, 0), step),
                )

    lasting: list[list[Node]] = [[] for _ in loops]
    for node in plan.order:
        if graph.has_items(node) or _is_at_hand(node):
            continue
        # The results of a matrix node are all made at once, and those of a loop are in memory.
        maker = node.args[0] if node.op == "item" else node
        if isinstance(maker, Node) and maker.op != "loop" and first[maker] < last[node]:
            lasting[first[maker]].append(node)
    return lasting
