"""A small writer of LLVM IR text, in which arithmetic on values reads as it does in Python.

llvmlite's own builder is several times slower, which shows on graphs of many thousand nodes. The
text depends on the graph alone, so that it can be the key of the cache.
"""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

#: Particles that are computed at once.
LANES = 8
DOUBLES, INTEGERS, INDICES, MASK = (
    f"<{LANES} x {lane}>" for lane in ("double", "i64", "i32", "i1")
)
#: A routine that is called from more places than this is not inlined, to bound compile time.
_MAX_INLINED_CALLS = 12


def lane_type(kind: str) -> str:
    """Return the type of one lane of a vector type, or a scalar type as it is."""
    return kind[:-1].rpartition(" ")[2] if kind.startswith("<") else kind


def bits_of(number: float) -> int:
    """Return the bit pattern of a double."""
    return int.from_bytes(struct.pack("<d", number), "little")


def _like(kind: str, lane: str) -> str:
    return f"<{LANES} x {lane}>" if kind.startswith("<") else lane


def _binary(real: str, whole: str, swap: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        left, right = (self.lift(other), self) if swap else (self, self.lift(other))
        return left.combine(real if self.is_real else whole, right)

    return method


def _comparison(real: str, whole: str) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        return self.compare(real if self.is_real else whole, other)

    return method


class Value:
    """A typed value in a function. Comparisons of reals are false for NaN; ``>>`` fills with 0."""

    __slots__ = ("function", "kind", "name")

    def __init__(self, function: Function, kind: str, name: str) -> None:
        self.function = function
        self.kind = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("an IR value has no truth value")

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__ = _binary("fsub", "sub")
    __rsub__ = _binary("fsub", "sub", swap=True)
    __truediv__ = _binary("fdiv", "sdiv")
    __rtruediv__ = _binary("fdiv", "sdiv", swap=True)
    __and__ = _binary("", "and")
    __or__ = _binary("", "or")
    __xor__ = _binary("", "xor")
    __lshift__ = _binary("", "shl")
    __rshift__ = _binary("", "lshr")
    __lt__ = _comparison("olt", "slt")
    __le__ = _comparison("ole", "sle")
    __gt__ = _comparison("ogt", "sgt")
    __ge__ = _comparison("oge", "sge")
    equals = _comparison("oeq", "eq")
    differs = _comparison("une", "ne")

    def __neg__(self) -> Value:
        return self.function.emit(self.kind, f"fneg {self}")

    def __invert__(self) -> Value:
        return self ^ 1

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    @property
    def is_real(self) -> bool:
        """Whether the lanes are doubles."""
        return self.kind in (DOUBLES, "double")

    def lift(self, other: Value | float) -> Value:
        """Turn a Python number into a constant of this value's type."""
        return other if isinstance(other, Value) else self.function.constant(self.kind, other)

    def combine(self, opcode: str, other: Value) -> Value:
        """Apply a binary instruction."""
        return self.function.emit(self.kind, f"{opcode} {self}, {other.name}")

    def compare(self, predicate: str, other: Value | float) -> Value:
        """Compare by one of LLVM's predicates."""
        text = f"{'fcmp' if self.is_real else 'icmp'} {predicate} {self}, {self.lift(other).name}"
        return self.function.emit(_like(self.kind, "i1"), text)

    def choose(self, if_true: Value | float, if_false: Value | float) -> Value:
        """Select by this condition. Two plain numbers are taken as doubles."""
        typed = [each.kind for each in (if_true, if_false) if isinstance(each, Value)]
        like = self.function.constant(typed[0] if typed else _like(self.kind, "double"), 0)
        text = f"select {self}, {like.lift(if_true)}, {like.lift(if_false)}"
        return self.function.emit(like.kind, text)

    def cast(self, opcode: str, lane: str) -> Value:
        """Convert every lane to another type."""
        kind = _like(self.kind, lane)
        return self.function.emit(kind, f"{opcode} {self} to {kind}")

    def bits(self) -> Value:
        """Reinterpret doubles as integers."""
        return self.cast("bitcast", "i64")

    def real(self) -> Value:
        """Reinterpret integers as doubles."""
        return self.cast("bitcast", "double")

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """Call an LLVM intrinsic whose operands and result all have this value's type."""
        suffix = ("v8" if self.kind.startswith("<") else "") + ("f64" if self.is_real else "i64")
        return self.function.external(
            self.kind, f"llvm.{name}.{suffix}", self, *map(self.lift, others)
        )

    def muladd(self, factor: Value | float, term: Value | float) -> Value:
        """Return ``self * factor + term``, fused where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def any(self) -> Value:
        """Tell whether any lane of a mask is set."""
        return self.function.emit("i8", f"bitcast {self} to i{LANES}").differs(0)

    def sum(self) -> Value:
        """Add up the lanes of a vector of doubles, in any order."""
        zero = self.function.constant("double", -0.0)
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        return self.function.external("double", name, zero, self, flags="reassoc ")

    def lane(self, index: int) -> Value:
        """Return one lane of a vector."""
        return self.function.emit(lane_type(self.kind), f"extractelement {self}, i32 {index}")

    def broadcast(self) -> Value:
        """Copy a scalar to every lane."""
        kind, emit = f"<{LANES} x {self.kind}>", self.function.emit
        first = emit(kind, f"insertelement {kind} poison, {self}, i32 0")
        return emit(kind, f"shufflevector {first}, {kind} poison, {INDICES} zeroinitializer")

    def at(self, index: Value | int, kind: str = "double") -> Value:
        """Return the address of an element, or a vector of addresses for a vector of indices."""
        index = index if isinstance(index, Value) else self.function.constant("i64", index)
        return self.function.emit(
            _like(index.kind, "ptr"), f"getelementptr {kind}, {self}, {index}"
        )

    def load(self, kind: str) -> Value:
        """Read from this address, which need only be aligned for one lane."""
        return self.function.emit(kind, f"load {kind}, {self}, align {_alignment(kind)}")

    def store(self, value: Value) -> None:
        """Write to this address."""
        self.function.lines.append(f"store {value}, {self}, align {_alignment(value.kind)}")


def _alignment(kind: str) -> int:
    return {"i1": 1, "i32": 4}.get(lane_type(kind), 8)


class Function:
    """A function that is being written."""

    def __init__(self, module: Module, name: str, kinds: Sequence[str]) -> None:
        self.module = module
        self.name = name
        self.args = [Value(self, kind, f"%a{index}") for index, kind in enumerate(kinds)]
        self.result = "void"
        #: True or False, or None to decide by the number of calls.
        self.inline: bool | None = None
        self.lines: list[str] = []
        self._allocations: list[str] = []
        self._names = 0

    def _fresh(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def constant(self, kind: str, number: float) -> Value:
        """Make a constant, the same in every lane."""
        lane = lane_type(kind)
        if lane == "double":
            text = f"0x{bits_of(number):016X}"
        else:
            text = str((int(number) + 2**63) % 2**64 - 2**63)
        return Value(self, kind, text if lane == kind else f"splat ({lane} {text})")

    def constants(self, numbers: Sequence[float]) -> Value:
        """Return the address of a constant array of doubles."""
        return Value(self, "ptr", self.module.data(struct.pack(f"{len(numbers)}d", *numbers)))

    def lane_numbers(self) -> Value:
        """Make the vector 0, 1, 2, ..."""
        return Value(self, INTEGERS, f"<{', '.join(f'i64 {lane}' for lane in range(LANES))}>")

    def emit(self, kind: str, instruction: str) -> Value:
        """Append an instruction and return its result."""
        name = self._fresh("%v")
        self.lines.append(instruction if kind == "void" else f"{name} = {instruction}")
        return Value(self, kind, name)

    def allocate(self, kind: str, count: int = 1) -> Value:
        """Reserve stack memory and return its address."""
        name = self._fresh("%m")
        self._allocations.append(f"{name} = alloca [{count} x {kind}], align 64")
        return Value(self, "ptr", name)

    def variable(self, value: Value) -> Value:
        """Return the address of a new variable that holds ``value``."""
        address = self.allocate(value.kind)
        address.store(value)
        return address

    def call(self, callee: Function, *args: Value) -> Value:
        """Call a function of this module."""
        self.module.calls[callee.name] += 1
        return self._call(callee.result, callee.name, args)

    def external(self, kind: str, name: str, *args: Value, flags: str = "") -> Value:
        """Call a function that is defined elsewhere."""
        if name not in self.module.declarations:
            kinds = ", ".join(arg.kind for arg in args)
            self.module.declarations[name] = f"declare {kind} @{name}({kinds}) nounwind"
        return self._call(kind, name, args, flags)

    def _call(self, kind: str, name: str, args: Sequence[Value], flags: str = "") -> Value:
        return self.emit(kind, f"call {flags}{kind} @{name}({', '.join(map(str, args))})")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Run the block only if a scalar condition holds."""
        then, after = self._fresh("then"), self._fresh("after")
        self.lines += [f"br {condition}, label %{then}, label %{after}", f"{then}:"]
        yield
        self.lines += [f"br label %{after}", f"{after}:"]

    def switch(self, value: Value, cases: Sequence[int]) -> Iterator[int]:
        """Yield each case. What is written for it runs only if a scalar has that value."""
        after, labels = self._fresh("after"), {case: self._fresh("case") for case in cases}
        targets = " ".join(f"{value.lift(case)}, label %{name}" for case, name in labels.items())
        self.lines.append(f"switch {value}, label %{after} [{targets}]")
        for case, name in labels.items():
            self.lines.append(f"{name}:")
            yield case
            self.lines.append(f"br label %{after}")
        self.lines.append(f"{after}:")

    @contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """Repeat the block, which is given a function that leaves unless a condition holds."""
        top, after = self._fresh("loop"), self._fresh("after")

        def proceed_if(condition: Value) -> None:
            rest = self._fresh("rest")
            self.lines += [f"br {condition}, label %{rest}, label %{after}", f"{rest}:"]

        self.lines += [f"br label %{top}", f"{top}:"]
        yield proceed_if
        self.lines += [f"br label %{top}", f"{after}:"]

    @contextmanager
    def count(self, start: Value, stop: Value | int, step: int = 1) -> Iterator[Value]:
        """Repeat the block for each index of a range."""
        counter = self.variable(start)
        with self.loop() as proceed_if:
            index = counter.load(start.kind)
            proceed_if(index < stop)
            yield index
            counter.store(index + step)

    def finish(self, result: Value | None = None) -> None:
        """Return from the function, and add it to its module."""
        self.result = "void" if result is None else result.kind
        self.lines.append("ret void" if result is None else f"ret {result}")
        self.module.functions[self.name] = self

    def text(self, exported: bool) -> str:
        """Return the definition."""
        few_calls = self.module.calls[self.name] <= _MAX_INLINED_CALLS
        inline = not exported and (few_calls if self.inline is None else self.inline)
        attributes = "nounwind alwaysinline" if inline else "nounwind noinline"
        head = (
            f"define {'' if exported else 'internal '}{self.result} @{self.name}"
            f"({', '.join(map(str, self.args))}) {attributes}"
        )
        return "\n".join([head + " {", *self._allocations, *self.lines, "}"])


class Module:
    """Functions, the declarations that they need, and constant data."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self.declarations: dict[str, str] = {}
        self.calls: Counter[str] = Counter()
        self._data: dict[bytes, str] = {}

    def data(self, content: bytes) -> str:
        """Return the name of a constant with this content."""
        return self._data.setdefault(content, f"@data{len(self._data)}")

    def text(self, entry: str) -> str:
        """Return the module, in which only the function ``entry`` is visible from outside."""
        data = []
        for content, name in self._data.items():
            escaped = "\\" + content.hex("\\")
            data.append(f'{name} = private constant [{len(content)} x i8] c"{escaped}", align 8')
        functions = [each.text(each.name == entry) for each in self.functions.values()]
        return "\n".join([*data, *self.declarations.values(), *functions, ""])


def routine(write: Callable[..., Value | None]) -> Callable[..., Value]:
    """Make a function of values an IR function, written once for each module that calls it.

    Positional arguments are values. Keyword arguments are strings, and each choice of them gives
    a separate IR function.
    """

    @wraps(write)
    def call(*args: Value, **options: str) -> Value:
        caller = args[0].function
        name = ".".join(["routine", write.__name__, *options.values()])
        if name not in caller.module.functions:
            function = Function(caller.module, name, [arg.kind for arg in args])
            function.finish(write(*function.args, **options))
        return caller.call(caller.module.functions[name], *args)

    return call


def by_lane(active: Value, args: Sequence[Value], compute: Callable[..., Value]) -> Value:
    """Apply a function of scalars to each active lane; the others are NaN.

    This is a loop around a call, so the enclosing routine gains nothing from being inlined.
    """
    function = active.function
    function.inline = False
    flags = function.variable(active.cast("zext", "i32"))
    inputs = [function.variable(arg) for arg in args]
    result = function.variable(function.constant(DOUBLES, float("nan")))
    with (
        function.count(function.constant("i64", 0), LANES) as lane,
        function.when(flags.at(lane, "i32").load("i32").differs(0)),
    ):
        result.at(lane).store(compute(*(each.at(lane).load("double") for each in inputs)))
    return result.load(DOUBLES)
