"""The layout of a large native kernel: a loop for each template, driven by a tape.

The code knows no sizes and no constants. They come with a last argument, the header of
`Tape.arrays`. Values wait on the heap, since a thread's stack may be small.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from seqmc.models._compiler.backends import externals, matrix_code, random_streams
from seqmc.models._compiler.backends.codegen import ENTRY, Store
from seqmc.models._compiler.backends.instructions import Emitter
from seqmc.models._compiler.backends.ir import DOUBLES, LANES, Function, Module, Value
from seqmc.models._compiler.backends.matrix_code import Numbers
from seqmc.models._compiler.backends.tape import DENSE, SPARSE, Tape
from seqmc.models._compiler.backends.templates import (
    OWN,
    PRODUCTS,
    ROW,
    SHARED,
    Forest,
    Template,
)
from seqmc.models._compiler.scalars.graph import Node
from seqmc.models._compiler.scalars.schedule import schedule

#: More take too long to compile. Only thousands of different tables or loops make so many.
MOST_TEMPLATES = 2000
#: The words of the header.
_ONCE, _EACH, _CONSTANTS, _ENTRIES, _INDICES, _N_CONSTANTS, _N_SCALARS, _N_VECTORS = range(8)
_VECTOR_BYTES = 8 * LANES


class _Memory(NamedTuple):
    """What every template is called with, beside its turns."""

    frame: Value
    header: Value
    scalars: Value
    vectors: Value

    def slots(self, kind: int) -> Numbers:
        if kind in (DENSE, SPARSE):
            return Numbers(self.header.at(_ENTRIES, "ptr").load("ptr"), "double")
        return Numbers(self.vectors, DOUBLES) if kind == OWN else Numbers(self.scalars, "double")


def generate(forest: Forest, stores: Sequence[Store]) -> tuple[str, list[str], list[NDArray[Any]]]:
    """Return the IR of a kernel, the symbols of `externals` that it calls, and its data."""
    tape = Tape(forest, stores)

    module = Module()
    kernel = Function(module, ENTRY, ["ptr", "i64", "i64", "i64", "ptr"])
    frame, start, stop, seed, header = kernel.args

    def word(index: int, kind: str = "i64") -> Value:
        return header.at(index, kind).load(kind)

    def play(stretch: int, memory: _Memory, *lanes: Value) -> None:
        position = kernel.variable(word(stretch, "ptr"))
        with kernel.loop() as proceed_if:
            run = position.load("ptr")
            case = run.load("i32")
            proceed_if(case.differs(0))
            args = (run.at(2, "i32"), _word(run, 1), *memory, *lanes)
            cases = {k: each for each, k in tape.cases.items() if each.shared != bool(lanes)}
            for number in kernel.switch(case, list(cases)):
                function = Function(module, f"case{number}", [arg.kind for arg in args])
                _write_run(function, cases[number], forest.templates)
                position.store(kernel.call(function, *args))

    vector_bytes = word(_N_VECTORS) * _VECTOR_BYTES
    size = vector_bytes + word(_N_SCALARS) * 8 + _VECTOR_BYTES
    heap = kernel.external("ptr", externals.libc("malloc"), size)
    address = heap.cast("ptrtoint", "i64")
    with kernel.when(address.differs(0)):
        vectors = heap.at((0 - address) & (_VECTOR_BYTES - 1), "i8")
        memory = _Memory(frame, header, vectors.at(vector_bytes, "i8"), vectors)
        constants = word(_CONSTANTS, "ptr"), word(_N_CONSTANTS) * 8
        kernel.external("ptr", externals.libc("memcpy"), memory.scalars, *constants)
        play(_ONCE, memory)
        streams = random_streams.seeded(seed)
        with kernel.count(start, stop, LANES) as first:
            play(_EACH, memory, first, kernel.lane_numbers() < (stop - first).broadcast(), streams)
        kernel.external("void", externals.libc("free"), heap)
    kernel.finish(address.equals(0).cast("zext", "i32"))
    symbols = [name for name in module.declarations if name.startswith(externals.PREFIX)]
    return module.text(ENTRY), symbols, tape.arrays()


def _word(words: Value, index: int) -> Value:
    return words.at(index, "i32").load("i32").cast("sext", "i64")


def _write_run(function: Function, template: Template, templates: Sequence[Template]) -> None:
    """Write the loop over a run's turns, which returns the address of the next run."""
    function.inline = False
    turns, count, *rest = function.args
    memory, lanes = _Memory(*rest[:4]), rest[4:]
    position = function.variable(turns)
    with function.count(count.lift(0), count):
        turn, read = position.load("ptr"), 0

        def words() -> Iterator[Value]:
            nonlocal read
            while True:
                read += 1
                yield _word(turn, read - 1)

        if template.op == "matrix":
            _write_matrix(template, memory, words())
        else:
            _write_tree(template, templates, memory, lanes, words())
        position.store(turn.at(read, "i32"))
    function.finish(position.load("ptr"))


def _write_tree(
    root: Template,
    templates: Sequence[Template],
    memory: _Memory,
    lanes: Sequence[Value],
    words: Iterator[Value],
) -> None:
    place = next(words)
    leaves: dict[Node, Value] = {}
    emitter = Emitter(memory.frame, lambda leaf: leaves[leaf], lanes)

    def leaf(value: Value, op: str = "symbol") -> Node:
        node = Node(op)
        leaves[node] = value
        return node

    def operand(kind: int, is_product: bool) -> Node:
        if kind >= 0:
            return build(templates[kind])
        slots = memory.slots(kind)
        return leaf(slots.get(next(words), slots.kind), "mul" if is_product else "symbol")

    def build(template: Template) -> Node:
        if template.operands == (ROW,):
            return leaf(emitter.load(template.attr, next(words)))
        args = tuple(operand(kind, template.attr is PRODUCTS) for kind in template.operands)
        if template.op in ("copy", "store"):
            return args[0]
        if template.op == "retry":
            return template.attr.on(args)  # type: ignore[no-any-return]
        return Node(template.op, args, template.attr)

    result = build(root)
    plan = schedule([result])
    emitter.run([node for node in plan.order if node not in leaves], plan.loops)
    if root.op == "store":
        emitter.store(root.attr, place, result)
    else:
        memory.slots(SHARED if root.shared else OWN).put(place, emitter.number(result))


def _write_matrix(template: Template, memory: _Memory, words: Iterator[Value]) -> None:
    first, start, indices, given, rows, columns, count = (next(words) for _ in range(7))
    matrix, numbers = (memory.slots(kind) for kind in template.operands)
    matrix, results = matrix.after(start), numbers.after(first)
    if template.attr.startswith("cholesky"):
        matrix_code.cholesky(results, matrix, rows, template.attr == "cholesky_psd")
        return
    with count.function.count(count.lift(0), count) as k:
        result, vector = results.after(k * rows), numbers.after(given + k * columns)
        if template.attr == "solve":
            matrix_code.solve(result, matrix, vector, rows)
        elif template.operands[0] == SPARSE:
            indices_at = memory.header.at(_INDICES, "ptr").load("ptr").at(indices, "i32")
            matrix_code.sparse_product(result, matrix, vector, rows, indices_at)
        else:
            matrix_code.product(result, matrix, vector, rows, columns)
