"""The layout of a small native kernel, which has code for every node.

What all particles share is computed once, as scalars. The rest runs in a loop over groups of
``LANES`` particles, with the stores last. LLVM's time grows faster than the size of a function, so
both stretches are cut into parts, each a function, which pass values through the stack. The parts
of a small graph are inlined again, and its values end up in registers.

A kernel in one part is cut into short loops instead, which take turns on a few groups: the draws,
and each ``exp`` or ``log`` apart from the arithmetic around it. One long chain of dependent
operations would overflow the processor's window, where the turns of a short loop overlap.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from seqmc.models._compiler.backends import externals, random_streams, vector_math
from seqmc.models._compiler.backends.instructions import Emitter, is_shared_load
from seqmc.models._compiler.backends.ir import DOUBLES, LANES, Function, Module, Value
from seqmc.models._compiler.backends.variates import VARIATES
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, is_draw
from seqmc.models._compiler.scalars.schedule import Schedule

Store: TypeAlias = "tuple[Buffer, int, Scalar]"
_Step: TypeAlias = "Node | Store"

#: The name of the kernel in its module.
ENTRY = "seqmc_kernel"
#: Nodes and stores in one part of a large kernel. Parts three times as long run faster and compile
#: more slowly, so a kernel of up to ten such parts has those.
PART_SIZE = 160
#: Nodes and stores beyond which a kernel is `rolled` if it is regular, and whatever it is like.
SMALL_SIZE, MAX_SIZE = 8_000, 50_000
#: The most constants of a table, which are written out in the kernel's text.
MAX_TABLE = 2**21
#: About this many vectors wait between the short loops, which keeps them in the nearest cache.
_WAITING = 128


def obstacles(nodes: Sequence[Node]) -> list[str]:
    """Name whatever keeps these nodes from being compiled."""
    found = []
    for node in nodes:
        if node.op == "call":
            found.append(node.attr.name)
        elif node.op == "table" and len(node.attr.values) > MAX_TABLE:
            found.append(f"a lookup among {len(node.attr.values):,} constants")
        elif node.op == "special":
            if not externals.address(externals.special(node.attr, len(node.args))):
                found.append(f"scipy.special.{node.attr}")
        elif node.op == "variate" and node.attr not in random_streams.VECTOR_VARIATES:
            symbol = externals.sampler(VARIATES[node.attr].entry)
            if not externals.address(symbol):
                found.append(f"numpy.random.Generator.{node.attr}")
    return list(dict.fromkeys(found))


def generate(plan: Schedule, shared: set[Node], stores: Sequence[Store]) -> tuple[str, list[str]]:
    """Return the IR of a kernel, and the symbols of `externals` that it calls."""
    early, late = shared_stores(stores, shared)
    once = _split([*(x for x in plan.order if x in shared and not is_shared_load(x)), *early])
    each = _split([*(node for node in plan.order if node not in shared), *late])
    stages = _stages(each, plan)
    crossing = _crossing([*once, *(part for stage in stages for part in stage)], plan)
    scalar_slots = _numbered(node for node in crossing if node in shared)
    vector_slots = _numbered(node for node in crossing if node not in shared)

    groups = max(_WAITING // max(len(vector_slots), 1), 2) if len(stages) > 1 else 1

    module = Module()
    kernel = Function(module, ENTRY, ["ptr", "i64", "i64", "i64"])
    frame, start, stop, seed = kernel.args
    scalars = kernel.allocate("double", len(scalar_slots))
    vectors = kernel.allocate(DOUBLES, groups * len(vector_slots))

    def run(parts: list[list[_Step]], vectors: Value, *lanes: Value) -> None:
        for steps in parts:
            args = (frame, scalars, vectors, *lanes)
            part = Function(module, f"part{len(module.functions)}", [arg.kind for arg in args])
            part.inline = len(parts) == 1
            _write_part(part, steps, plan, scalar_slots, vector_slots)
            kernel.call(part, *args)

    run(once, vectors)
    draws = any(map(is_draw, plan.order))
    streams = random_streams.seeded(seed) if draws else Value(kernel, "ptr", "null")
    with kernel.count(start, stop, groups * LANES) as low:
        high = (low + groups * LANES < stop).choose(low + groups * LANES, stop)
        for stage in stages:
            with kernel.count(low, high, LANES) as first:
                own = vectors.at((first - low) * len(vector_slots))
                run(stage, own, first, kernel.lane_numbers() < (stop - first).broadcast(), streams)
    kernel.finish(kernel.constant("i32", 0))
    symbols = [name for name in module.declarations if name.startswith(externals.PREFIX)]
    return module.text(ENTRY), symbols


def _stages(parts: list[list[_Step]], plan: Schedule) -> list[list[list[_Step]]]:
    """Return the parts of each loop. Draws that depend on what is computed keep it all in one."""
    nodes = [step for part in parts for step in part if isinstance(step, Node)]
    if len(parts) != 1 or any(is_draw(n) and n.op not in ("uniform", "normal") for n in nodes):
        return [parts]
    # Loop 0 draws. Odd loops do arithmetic, and even ones the routines. All loads are in loop 1.
    loop: dict[Scalar, int] = {}
    for node in nodes:
        ready = max([1, *(loop.get(each, 1) for each in plan.operands(node))]) | 1
        loop[node] = 0 if is_draw(node) else ready + (node.op in vector_math.ROUTINES)
    stages: dict[int, list[_Step]] = {}
    for step in parts[0]:
        number = loop[step] if isinstance(step, Node) else max(loop.get(step[2], 1), 1)
        stages.setdefault(number, []).append(step)
    return [[stages[number]] for number in sorted(stages)]


def shared_nodes(plan: Schedule) -> set[Node]:
    """Return the nodes that are the same for all particles."""
    shared: set[Node] = set()
    for node in plan.order:
        if node.op == "load":
            if is_shared_load(node):
                shared.add(node)
        elif node.op in ("rows", "fetch") and not node.attr.buffer.shared:
            continue
        elif not is_draw(node):
            for arg in node.args:
                if arg not in shared and isinstance(arg, Node):
                    break
            else:
                shared.add(node)
    return shared


def shared_stores(stores: Sequence[Store], shared: set[Node]) -> tuple[list[Store], list[Store]]:
    """Return the stores that are made once for all particles, and the others."""
    early: list[Store] = []
    late: list[Store] = []
    for buffer, row, value in stores:
        once = buffer.shared and (value in shared or not isinstance(value, Node))
        (early if once else late).append((buffer, row, value))
    return early, late


def _split(steps: Iterable[_Step]) -> list[list[_Step]]:
    listed = list(steps)
    size = PART_SIZE if len(listed) > 30 * PART_SIZE else 3 * PART_SIZE
    return [listed[start : start + size] for start in range(0, len(listed), size)]


def _numbered(nodes: Iterable[Node]) -> dict[Node, int]:
    return {node: slot for slot, node in enumerate(nodes)}


def _crossing(parts: list[list[_Step]], plan: Schedule) -> list[Node]:
    """List the nodes that one part computes and another reads."""
    crossing: dict[Node, None] = {}
    for steps in parts:
        own = {step for step in steps if isinstance(step, Node)}
        for step in steps:
            for operand in plan.operands(step) if isinstance(step, Node) else step[2:]:
                if isinstance(operand, Node) and operand not in own and not is_shared_load(operand):
                    crossing[operand] = None
    return list(crossing)


def _write_part(
    part: Function,
    steps: list[_Step],
    plan: Schedule,
    scalar_slots: dict[Node, int],
    vector_slots: dict[Node, int],
) -> None:
    frame, scalars, vectors, *lanes = part.args

    def slot(node: Node) -> Value:
        if node in scalar_slots:
            return scalars.at(scalar_slots[node])
        return vectors.at(vector_slots[node], DOUBLES)

    def fetch(node: Node) -> Value:
        return slot(node).load("double" if node in scalar_slots else DOUBLES)

    emitter = Emitter(frame, fetch, lanes)
    nodes = [step for step in steps if isinstance(step, Node)]
    emitter.run(nodes, plan.loops)
    for step in steps:
        if not isinstance(step, Node):
            emitter.store(*step)
        elif step in scalar_slots or step in vector_slots:
            slot(step).store(emitter.number(step))
    part.finish()
