"""The IR for each op of the graph.

A value is a scalar if all particles share it and a vector otherwise. Truth values stay masks until
arithmetic needs them as numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from seqmc.models._compiler.backends import (
    random_streams,
    variates,
    vector_math,
    vector_special,
    xoshiro,
)
from seqmc.models._compiler.backends.ir import (
    DOUBLES,
    INDICES,
    LANES,
    MASK,
    Function,
    Value,
    routine,
)
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.arrays import Rows
from seqmc.models._compiler.scalars.graph import MAX_RETRIES, Node, Scalar
from seqmc.models._compiler.scalars.schedule import Schedule, schedule

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "ceil", "trunc", "rint")}}


def _gather(row: Value, index: Callable[[int], Value]) -> Value:
    """Load each lane by itself, which most processors do faster than their gather instruction."""
    result = Value(row.function, DOUBLES, "poison")
    for lane in range(LANES):
        value = row.at(index(lane)).load("double")
        result = row.function.emit(DOUBLES, f"insertelement {result}, {value}, i32 {lane}")
    return result


@routine
def _indexed_load(row: Value, index: Value, first: Value, active: Value) -> Value:
    function = row.function
    result = function.allocate(DOUBLES)
    identity = index.cast("ptrtoint", "i64").equals(0)
    with function.when(identity):
        result.store(row.at(first).load(DOUBLES))
    with function.when(~identity):
        indices = function.variable(index.at(first, "i32"))
        with function.when((~active).any()):
            valid = active.choose(indices.load("ptr").load(INDICES), 0)
            indices.store(function.variable(valid))
        start = indices.load("ptr")
        result.store(_gather(row, lambda lane: start.at(lane, "i32").load("i32")))
    return result.load(DOUBLES)


def _is_product(scalar: Scalar) -> bool:
    return isinstance(scalar, Node) and scalar.op == "mul"


class Emitter:
    """Writes nodes into one function.

    Parameters
    ----------
    frame : Value
        Address of the kernel's frame.
    fetch : callable
        Gives the value of a node that another function has computed.
    lanes : (Value, Value, Value), optional
        The first particle of the group, the mask of its lanes that matter, and the random streams.
        Without them the nodes are shared ones, and are computed as scalars.
    """

    def __init__(
        self, frame: Value, fetch: Callable[[Node], Value], lanes: Sequence[Value] = ()
    ) -> None:
        self.function: Function = frame.function
        self._frame = frame
        self._fetch = fetch
        self._vector = bool(lanes)
        if lanes:
            self._first, self._active, self._streams = lanes
        self._kind = DOUBLES if lanes else "double"
        self._values: dict[Node, Value] = {}
        self._frame_words: dict[int, Value] = {}

    def run(self, nodes: Sequence[Node], loops: dict[Node, Schedule]) -> None:
        """Compute nodes, which come operands first."""
        normals = [node for node in nodes if node.op == "normal"]
        partners = dict(zip(normals[::2], normals[1::2], strict=False))
        paired = set(partners.values())
        for node in nodes:
            if node in partners:
                pair = random_streams.normal_pair(self._streams)
                self._values[node], self._values[partners[node]] = pair
            elif node.op == "retry":
                self._values[node] = self._retry(node, loops[node])
            elif node not in paired:
                self._values[node] = self._compute(node)

    def number(self, scalar: Scalar) -> Value:
        """Return a scalar of the graph as doubles."""
        value = self._value(scalar)
        return value if value.is_real else value.choose(1.0, 0.0)

    def store(self, buffer: graph.Buffer, row: int | Value, scalar: Scalar) -> None:
        """Write a scalar of the graph to this group's particles, or once for them all."""
        value = self.number(scalar)
        if buffer.shared:
            self._frame_word(buffer.slot, 0).at(row).store(value.lane(0) if self._vector else value)
        else:
            self._row(buffer, row).at(self._first).store(value)

    def _mask(self, scalar: Scalar) -> Value:
        value = self._value(scalar)
        return value.differs(0.0) if value.is_real else value

    def _value(self, scalar: Scalar) -> Value:
        if not isinstance(scalar, Node):
            return self.function.constant(self._kind, scalar)
        if scalar not in self._values:
            value = self.load(*scalar.attr) if is_shared_load(scalar) else self._fetch(scalar)
            self._values[scalar] = value if value.kind == self._kind else value.broadcast()
        return self._values[scalar]

    def _frame_word(self, slot: int, column: int) -> Value:
        word = 2 * slot + column
        if word not in self._frame_words:
            self._frame_words[word] = self._frame.at(word, "i64").load("i64" if column else "ptr")
        return self._frame_words[word]

    def _row(self, buffer: graph.Buffer, row: int | Value) -> Value:
        address = self._frame_word(buffer.slot, 0)
        if isinstance(row, int) and row == 0:
            return address
        return address.at(self._frame_word(buffer.slot, 1) * row)

    def _compute(self, node: Node) -> Value:
        op, args = node.op, node.args
        if op == "select":
            return self._mask(args[0]).choose(self.number(args[1]), self.number(args[2]))
        if op == "check":
            return self._mask(args[1]).choose(self.number(args[0]), math.nan)
        if op in ("and", "or"):
            return self._mask(args[0]).combine(op, self._mask(args[1]))
        if op == "not":
            return ~self._mask(args[0])
        if op == "load":
            return self.load(*node.attr)
        if op == "uniform":
            return xoshiro.uniform(self._streams)
        if op == "normal":
            return random_streams.normal(self._streams)
        if op == "variate":
            return self._variate(node)
        return self._function_of_numbers(node, [self.number(arg) for arg in args])

    def _function_of_numbers(self, node: Node, args: list[Value]) -> Value:
        op, x = node.op, args[0]
        if op in _ARITHMETIC:
            # Fusing one product of a * b - c * d would keep equal products from cancelling.
            fusable = op == "mul" or (op != "div" and not all(map(_is_product, node.args)))
            flags = " contract" if fusable and self._vector else ""
            return x.combine(_ARITHMETIC[op] + flags, args[1])
        if op in _COMPARISONS:
            return x.compare(_COMPARISONS[op], args[1])
        if op in _INTRINSICS:
            return x.intrinsic(_INTRINSICS[op])
        if op == "neg":
            return -x
        if op in ("min", "max"):
            wins = x < args[1] if op == "min" else x > args[1]
            return (wins | x.differs(x)).choose(x, args[1])
        if op == "table":
            return self._table(node.attr, x)
        if op == "fetch":
            return self._fetched(node.attr, x)
        if op == "special":
            if not self._vector:
                return vector_math.special(*args, name=node.attr)
            if node.attr in vector_special.SPECIAL:
                return vector_special.SPECIAL[node.attr](x)
            return vector_math.special_by_lane(self._active, *args, name=node.attr)
        if op not in graph.FUNCTIONS:
            raise ValueError(f"unknown op {op!r}")
        if not self._vector:
            return vector_math.libm(*args, name=op)
        if op in vector_math.ROUTINES:
            return vector_math.ROUTINES[op](x)
        if op == "pow":
            return vector_math.power(self._active, *args)
        return vector_math.libm_by_lane(self._active, *args, name=op)

    def load(self, buffer: graph.Buffer, row: int | Value) -> Value:
        """Read a row of a buffer."""
        if buffer.shared:
            return self._frame_word(buffer.slot, 0).at(row).load("double")
        address = self._row(buffer, row)
        if buffer.index is None:
            return address.at(self._first).load(DOUBLES)
        return _indexed_load(address, self._frame_word(buffer.index, 0), self._first, self._active)

    def _table(self, table: graph.Table, index: Value) -> Value:
        size = len(table.values)
        name = self.function.module.data(table.padded)
        constants = Value(self.function, "ptr", name)
        index = ((index >= 0.0) & (index < size)).choose(index, size).cast("fptosi", "i32")
        return (
            _gather(constants, index.lane) if self._vector else constants.at(index).load("double")
        )

    def _fetched(self, rows: Rows, index: Value) -> Value:
        inside = (index >= 0.0) & (index < rows.length)
        place = inside.choose(index, 0.0).cast("fptosi", "i64") * rows.step + rows.first
        address = self._frame_word(rows.buffer.slot, 0)
        if not rows.buffer.shared:
            lanes = self._first.broadcast() + self.function.lane_numbers()
            place = place * self._frame_word(rows.buffer.slot, 1).broadcast() + lanes
        found = _gather(address, place.lane) if self._vector else address.at(place).load("double")
        return inside.choose(found, math.nan)

    def _variate(self, node: Node) -> Value:
        parameters = [self.number(arg) for arg in node.args]
        symbols = [graph.symbol() for _ in parameters]
        valid = variates.VARIATES[node.attr].valid(*symbols)
        self._values.update(zip(symbols, parameters, strict=True))
        self.run([each for each in schedule([valid]).order if each.op != "symbol"], {})
        active = self._active & self._mask(valid)
        return random_streams.variate(node.attr, self._streams, active, *parameters)

    def _retry(self, node: Node, attempt: Schedule) -> Value:
        function = self.function
        outer = self._values, self._frame_words, self._active
        self._values, self._frame_words = dict(self._values), dict(self._frame_words)
        result = function.variable(function.constant(DOUBLES, math.nan))
        waiting = function.variable(self._active)
        attempts = function.variable(function.constant("i64", 0))
        updates = graph.updates_of(node)
        variables = {each: function.variable(self.number(each.args[0])) for each in updates}
        with function.loop() as proceed_if:
            self._active, made = waiting.load(MASK), attempts.load("i64")
            proceed_if(self._active.any() & (made < MAX_RETRIES))
            self._values |= {each: address.load(DOUBLES) for each, address in variables.items()}
            self.run([each for each in attempt.order if each not in updates], attempt.loops)
            for each, address in variables.items():
                address.store(self.number(updates[each]))
            value = self.number(node.args[0])
            done = self._active & (self._mask(node.args[1]) | value.differs(value))
            result.store(done.choose(value, result.load(DOUBLES)))
            waiting.store(self._active & ~done)
            attempts.store(made + 1)
        self._values, self._frame_words, self._active = outer
        return result.load(DOUBLES)


def is_shared_load(node: Node) -> bool:
    """Tell whether a node reads a shared buffer. Such a node is read wherever it is used."""
    return node.op == "load" and bool(node.attr[0].shared)
