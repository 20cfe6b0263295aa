"""Write a pass over a block of particles in vector code, for what a graph cannot say.

Graphs treat each particle alone. Sums, running totals and copies to the history are written here
with the compiler's IR builder instead of Numba, which compiles them a hundred times more slowly
and vectorises them only sometimes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps

from seqmc.inference._base import frame
from seqmc.models._compiler.backends import ir
from seqmc.models._compiler.backends.ir import LANES, Value
from seqmc.models._compiler.backends.kernel import Kernel


class Pass:
    """The arguments of a piece, and shorthand for its code."""

    def __init__(self) -> None:
        self.function = ir.Function(ir.Module(), "block_pass", ["ptr", "i64", "i64", "i64"])
        self.frame, self.start, self.stop, self.seed = self.function.args
        self.zero = self.function.constant("i64", 0)

    def address(self, slot: int, entry: int = 0) -> Value:
        """Read an entry of the frame as an address."""
        return self.frame.at(2 * slot + entry, "i64").load("ptr")

    def number(self, slot: int, entry: int = 1) -> Value:
        """Read an entry of the frame as an integer."""
        return self.frame.at(2 * slot + entry, "i64").load("i64")

    def sums(self) -> Value:
        """Return the address of this block's row of partial sums."""
        block = self.start / self.number(frame.BLOCKS, 0)
        return self.address(frame.PARTIAL).at(block * self.number(frame.PARTIAL))

    def variable(self, kind: str, number: float) -> Value:
        """Make a variable with a starting value."""
        return self.function.variable(self.function.constant(kind, number))

    def indices(self, first: Value) -> Value:
        """Return the particle numbers of a group of lanes."""
        return first.broadcast() + self.function.lane_numbers()

    @contextmanager
    def groups(self) -> Iterator[Value]:
        """Repeat the block for the first particle of each group of lanes."""
        with self.function.count(self.start, self.stop, LANES) as first:
            yield first

    def optional(self, slot: int, entry: int, first: Value, default: Value) -> Value:
        """Load a group from an array of the frame, or take ``default`` if its address is 0."""
        result = self.function.variable(default)
        with self.function.when(self.number(slot, entry).differs(0)):
            place = self.address(slot, entry).at(first, ir.lane_type(default.kind))
            result.store(place.load(default.kind))
        return result.load(default.kind)


def shuffled(vector: Value, lanes: list[int]) -> Value:
    """Rearrange the lanes of a vector; a negative lane is zero."""
    picks = ", ".join(f"i32 {lane if lane >= 0 else LANES}" for lane in lanes)
    text = f"shufflevector {vector}, {vector.kind} zeroinitializer, {ir.INDICES} <{picks}>"
    return vector.function.emit(vector.kind, text)


def larger(a: Value, b: Value) -> Value:
    """Return the larger of two values, and ``b`` if either is NaN."""
    return (a > b).choose(a, b)


def running(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Combine each lane with those before it. Zero must be neutral."""
    for distance in (1, 2, 4):
        vector = combine(vector, shuffled(vector, [i - distance for i in range(LANES)]))
    return vector


def reduced(vector: Value, combine: Callable[[Value, Value], Value] = Value.__add__) -> Value:
    """Combine all lanes into a scalar, in a fixed order."""
    for distance in (4, 2, 1):
        vector = combine(vector, shuffled(vector, [i ^ distance for i in range(LANES)]))
    return vector.lane(0)


def block_pass(write: Callable[..., None]) -> Callable[..., Kernel]:
    """Turn ``write(code, *options)`` into a function of the options that returns its kernel."""

    @cache
    @wraps(write)
    def build(*options: object) -> Kernel:
        from seqmc.models._compiler.backends import jit

        code = Pass()
        write(code, *options)
        code.function.finish(code.function.constant("i32", frame.DONE))
        name = code.function.name
        return Kernel(jit.load(code.function.module.text(name), name, ()))

    return build
