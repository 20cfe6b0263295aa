"""The layout of a native kernel with loops: it calls the kernels of a `Script` in turn.

Their addresses come with a last argument, so that the code can be kept on disk.
"""

from __future__ import annotations

from seqmc.models._compiler.backends import externals
from seqmc.models._compiler.backends.codegen import ENTRY
from seqmc.models._compiler.backends.ir import LANES, Function, Module, Value
from seqmc.models._compiler.backends.script import Repetition, Script
from seqmc.models._compiler.scalars.graph import Buffer

#: The most particles that go through the script together, and the numbers that they should hold.
_PARTICLES, _NUMBERS = 1024, 1 << 20
_VECTOR_BYTES = 8 * LANES
#: Spreads seeds out, so that the runs of consecutive ones that steps take do not overlap.
_SPREAD = 0xD1342543DE82EF95


class _Writer:
    """Writes the steps, for the particles from ``low`` to ``high``."""

    def __init__(self, kernel: Function, script: Script) -> None:
        self._kernel, self._script = kernel, script
        given, _, _, seed, self._addresses = kernel.args
        self._frame = kernel.allocate("i64", 2 * script.window.slot + 2)
        for word in (2 * slot + column for slot in script.slots for column in (0, 1)):
            self._frame.at(word, "i64").store(given.at(word, "i64").load("i64"))
        self._seed = kernel.variable((seed ^ _SPREAD) * _SPREAD)
        self.status = kernel.variable(kernel.constant("i32", 0))

    def _point(self, buffer: Buffer, address: Value) -> None:
        self._frame.at(2 * buffer.slot, "i64").store(address)
        self._frame.at(2 * buffer.slot + 1, "i64").store(self._stride)

    def _is_sound(self) -> Value:
        return self.status.load("i32").equals(0)

    def _call(self, number: int) -> None:
        address, seed = self._addresses.at(number, "ptr").load("ptr"), self._seed.load("i64")
        args = ", ".join(map(str, (self._frame, self._low, self._high, seed)))
        self.status.store(self._kernel.emit("i32", f"call i32 {address.name}({args})"))
        self._seed.store(seed + 1)

    def _is_running(self, repetition: Repetition) -> Value:
        kernel, (buffer, row) = self._kernel, repetition.running.attr
        if buffer.shared:
            return self._common.at(row).load("double").differs(0.0)
        flags, place = self._own.at(self._stride * row), kernel.variable(self._low)
        with kernel.loop() as proceed_if:
            particle = place.load("i64")
            proceed_if(particle < self._high)
            proceed_if(flags.at(particle).load("double").equals(0.0))
            place.store(particle + 1)
        return place.load("i64") < self._high

    def _repeat(self, number: int, repetition: Repetition) -> None:
        kernel, shared, kept = self._kernel, repetition.shared, repetition.kept
        window = kernel.variable(self._stride * kept.start)
        with kernel.loop() as proceed_if:
            proceed_if(self._is_sound() & self._is_running(repetition))
            if kept:
                offset = window.load("i64")
                self._point(self._script.window, self._own.at(offset))
                window.store(offset + self._stride * kept.step)
            self._call(number)
            with kernel.count(kernel.constant("i64", shared.start), shared.stop) as row:
                self._common.at(row).store(self._common.at(row + len(shared)).load("double"))

    def run(self, memory: Value, stride: Value, low: Value, high: Value) -> None:
        script = self._script
        self._stride, self._low, self._high = stride, low, high
        self._own = memory.at(0 - low)
        self._common = memory.at(stride * script.heights[script.own])
        self._point(script.own, self._own)
        self._point(script.common, self._common)
        for number, step in enumerate(script.steps):
            if step.repetition:
                self._repeat(number, step.repetition)
            else:
                with self._kernel.when(self._is_sound()):
                    self._call(number)


def generate(script: Script) -> tuple[str, list[str]]:
    """Return the IR of a kernel, and the symbols of `externals` that it calls."""
    module = Module()
    kernel = Function(module, ENTRY, ["ptr", "i64", "i64", "i64", "ptr"])
    _, start, stop, _, _ = kernel.args
    writer = _Writer(kernel, script)
    rows = script.heights[script.own]
    most = max(min(_NUMBERS // max(rows, 1), _PARTICLES) // LANES, 4) * LANES
    wanted = (stop > start).choose(stop - start, 0)
    # An odd number of vectors keeps the rows from competing for the same lines of the cache.
    stride = (((wanted < most).choose(wanted, most) + LANES - 1) & -LANES) | LANES
    size = (stride * rows + script.heights[script.common]) * 8 + _VECTOR_BYTES
    heap = kernel.external("ptr", externals.libc("malloc"), size)
    address = heap.cast("ptrtoint", "i64")
    with kernel.when(address.differs(0)):
        memory = heap.at((0 - address) & (_VECTOR_BYTES - 1), "i8")
        with kernel.count(start, stop, most) as low:
            writer.run(memory, stride, low, (low + most < stop).choose(low + most, stop))
        kernel.external("void", externals.libc("free"), heap)
    kernel.finish(address.equals(0).cast("zext", "i32") | writer.status.load("i32"))
    symbols = [name for name in module.declarations if name.startswith(externals.PREFIX)]
    return module.text(ENTRY), symbols
