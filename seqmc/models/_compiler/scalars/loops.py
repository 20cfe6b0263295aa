"""Loops, whose graphs do not grow with the number of turns.

A ``loop`` node's operands are the count, the first carried values, and whatever the body takes from
outside. The body is a closed graph on symbols of its own, which `traversal.walk` does not enter. So
no sampler can take one of its draws for a single draw: to them, a loop that draws is one draw of
an unknown law. What is the same at every turn is outside the body, and so is computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from seqmc.models._compiler.scalars import arrays, graph, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply
from seqmc.models._compiler.scalars.room import collector_paused

#: The guess at a count that is not a constant, for the measure of work.
_TYPICAL = 16
#: Beyond this a float no longer counts.
_MOST_TURNS = 2.0**53
_TURNING = "in a loop"


class Turn(NamedTuple):
    """What one turn makes: the next carried values, values to keep, and whether it is the last."""

    updates: Sequence[Scalar]
    kept: Sequence[Scalar] = ()
    stop: Scalar = 0.0


@dataclass(frozen=True, eq=False)
class Body:
    """One turn of a loop, as a function of the symbols ``index``, ``carried`` and ``captured``.

    The loop's results are the last carried values, and then the kept values of each turn.
    ``turns`` is their number if that is fixed, and otherwise a guess.
    """

    index: Node
    carried: tuple[Node, ...]
    captured: tuple[Node, ...]
    turn: Turn
    turns: int
    name = "loop"

    @property
    def outputs(self) -> list[Scalar]:
        """The updates, the kept values and the condition to stop, end to end."""
        return [*self.turn.updates, *self.turn.kept, self.turn.stop]

    @cached_property
    def nodes(self) -> list[Node]:
        """The body's nodes, operands first."""
        return traversal.walk(self.outputs)

    @cached_property
    def random(self) -> bool:
        """Whether a turn draws anything."""
        return any(map(graph.is_draw, self.nodes))

    @property
    def updates(self) -> dict[Node, Scalar]:
        """The next value of each carried one."""
        return dict(zip(self.carried, self.turn.updates, strict=True))

    def needed(self, outputs: Sequence[Scalar]) -> set[Node]:
        """Return the nodes that outputs need, in this turn or an earlier one."""
        needed: set[Node] = set()
        updates = self.updates
        while new := traversal.walk(outputs, needed):
            needed.update(new)
            outputs = [updates[node] for node in new if node in updates]
        return needed

    def dependents(self, sources: Iterable[Node]) -> set[Node]:
        """Return the nodes that depend on ``sources``, in this turn or a later one."""
        found: set[Node] = set()
        new = list(sources)
        while new:
            found = traversal.dependents(self.outputs, [*found, *new])
            new = [x for x, update in self.updates.items() if update in found and x not in found]
        return found

    def split(self, operands: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
        """Return the count, the first values and the captured ones among a node's operands."""
        end = 1 + len(self.carried)
        return operands[0], operands[1:end], operands[end:]


def turning(label: Any = None) -> Node:
    """Make a symbol for something that changes from turn to turn."""
    return graph.symbol((_TURNING, label))


def is_turning(scalar: Scalar) -> bool:
    """Tell whether a scalar changes from turn to turn of a loop that is being built."""
    labels = (node.attr for node in traversal.walk([scalar]) if node.op == "symbol")
    return any(isinstance(label, tuple) and label[0] == _TURNING for label in labels)


def repeat(
    count: Scalar,
    first: Sequence[Scalar],
    body: Callable[[Node, list[Node]], Sequence[Scalar]],
    typical: int | None = None,
) -> list[Scalar]:
    """Apply ``body`` ``count`` times to some values, and return the last ones.

    ``body(index, carried)`` is called once, and gives the next carried values. The index counts
    from 0. It may use any outer node. Draws that it makes are fresh at each turn; outer ones are
    not. ``typical`` is the usual size of a count that is not a constant, for the measure of work.
    """
    return iterate(count, first, lambda index, carried: Turn(body(index, carried)), typical)[0]


def pick(values: Sequence[Scalar], index: Scalar) -> Scalar:
    """Return the value at a computed index, which counts from 0. Outside the values it is NaN."""
    return arrays.picked(arrays.array(values), graph.as_scalars([index])[0])


@collector_paused()
def iterate(
    count: Scalar,
    first: Sequence[Scalar],
    body: Callable[[Node, list[Node]], Turn],
    typical: int | None = None,
) -> tuple[list[Scalar], list[list[Scalar]]]:
    """`repeat`, for a body that may stop early or keep values. Also return those, by turn.

    Only a loop with a constant count that does not stop early may keep values.
    """
    count, *starts = graph.as_scalars([count, *first])
    index, carried = turning("index"), [turning(k) for k in range(len(first))]
    began = graph.new_epoch()
    made = body(index, list(carried))
    updates, kept = graph.as_scalars(made.updates), graph.as_scalars(made.kept)
    if len(updates) != len(carried):
        raise ValueError(f"a loop carries {len(carried)} values, but its body gave {len(updates)}")
    if kept and (isinstance(count, Node) or not graph.is_constant(made.stop, 0)):
        raise ValueError("only a loop of fixed length can keep the values of its turns")
    if graph.is_constant(count, 0):
        return starts, []

    # A value that no turn changes is an outer one, which may make more of the body invariant.
    moving = [k for k, each in enumerate(carried) if updates[k] is not each]
    fixed = {each: starts[k] for k, each in enumerate(carried) if updates[k] is each}
    outputs = list(graph.as_scalars([*(updates[k] for k in moving), *kept, made.stop]))
    outputs = traversal.cut(outputs, fixed) if fixed else outputs
    own = tuple(carried[k] for k in moving)
    captured, outputs = _closed(outputs, {index, *own}, began)

    valid = apply("and", apply("le", 0.0, count), apply("lt", count, _MOST_TURNS))
    count = graph.select(valid, count, 0.0)
    turns = (typical or _TYPICAL) if isinstance(count, Node) else int(count)
    if not graph.is_constant(outputs[-1], 0):
        turns = min(turns, typical or _TYPICAL)
    turn = Turn(outputs[: len(own)], outputs[len(own) : -1], outputs[-1])
    node = Node(
        "loop",
        (count, *(starts[k] for k in moving), *captured),
        Body(index, own, tuple(captured.values()), turn, turns),
    )
    items = [Node("item", (node,), k) for k in range(len(own) + turns * len(kept))]
    for k, item in zip(moving, items, strict=False):
        starts[k] = graph.check(item, valid, "a number of steps >= 0")
    rows = range(len(own), len(items), len(kept) or 1)
    return starts, [list(items[row : row + len(kept)]) for row in rows]


def _closed(
    outputs: list[Scalar], symbols: set[Node], began: int
) -> tuple[dict[Node, Node], list[Scalar]]:
    """Put a symbol for each outer node that the body reads. Return those, and the new outputs."""
    within, order = set(symbols), []
    for node in traversal.walk(outputs):
        # What cannot be drawn stays in sight of those who ask why.
        fresh = node.epoch >= began and graph.is_draw(node) and node.op != "undrawable"
        if fresh or not within.isdisjoint(node.args):
            within.add(node)
            order.append(node)
    read = [*(arg for node in order for arg in node.args), *outputs]
    outer = dict.fromkeys(x for x in read if isinstance(x, Node) and x not in within)
    captured = {
        node: Node("array symbol" if graph.has_items(node) else "symbol", (), f"captured {k}")
        for k, node in enumerate(outer)
    }
    return captured, traversal.cut(outputs, captured)


def inside(nodes: list[Node]) -> list[Node]:
    """Add the nodes of each loop's body to a walk, just before the loop."""
    if not any(node.op == "loop" for node in nodes):
        return nodes
    found: dict[Node, None] = {}
    for node in nodes:
        if node.op == "loop":
            found |= dict.fromkeys(inside(node.attr.nodes))
        found[node] = None
    return list(found)


def walk_inside(outputs: Iterable[Any]) -> list[Node]:
    """`traversal.walk`, into the bodies of loops too."""
    return inside(traversal.walk(outputs))
