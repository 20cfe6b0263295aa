"""Kernels: graphs as C functions, which compiled code calls through a pointer.

Every kernel is ``int32 f(int64* frame, int64 start, int64 stop, uint64 seed)`` and returns 0 on
success. It handles particles ``start`` to ``stop``, where ``start`` is a multiple of ``LANES``,
and may read and write up to ``padded(stop)``. A group of lanes is loaded before it is stored, so a
buffer may be updated in place. `graph.Buffer` describes the frame.
"""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from seqmc._errors import ModelError
from seqmc.models._compiler.backends import codegen, driver, ir, rolled, script
from seqmc.models._compiler.backends.interpreter import Program
from seqmc.models._compiler.backends.templates import Forest
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar
from seqmc.models._compiler.scalars.loops import inside
from seqmc.models._compiler.scalars.room import collector_paused
from seqmc.models._compiler.scalars.schedule import Schedule, schedule
from seqmc.models._compiler.scalars.traversal import walk

LANES = ir.LANES
#: The operations that cost far more than an addition, and how much slower NumPy is.
_COSTS = {
    **dict.fromkeys(("div", "sqrt", "load", "table", "fetch"), 4),
    **dict.fromkeys(("uniform", "exp", "expm1", "log", "log1p"), 12),
    **dict.fromkeys(("normal", "pow", "sin", "cos", "tan", "tanh", "atan", "atan2"), 30),
    **dict.fromkeys(("special", "retry"), 100),
    **dict.fromkeys(("variate", "call"), 300),
}
_INTERPRETED = 10

_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint64
)


def padded(n: int) -> int:
    """Round up to a multiple of ``LANES``."""
    return -(-n // LANES) * LANES


def view(address: int, shape: int | Sequence[int], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return a writable array over memory that something else owns and keeps alive."""
    shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    # One array type serves all sizes, since ctypes is slow to make a new one.
    memory = memoryview(_Memory.from_address(int(address))).cast("B")[:size]
    return np.frombuffer(memory, dtype).reshape(shape) if size else np.empty(shape, dtype)


_Memory = ctypes.c_char * (1 << 46)


class Callback:
    """A Python ``function(frame_address, start, stop, seed)`` with the C signature of a kernel.

    An exception cannot cross compiled code, so it is kept for `raise_error` and the status is 1.

    Attributes
    ----------
    address : int
        The C function, valid for as long as this object lives.
    """

    def __init__(self, function: Callable[[int, int, int, int], object]) -> None:
        errors: dict[int, BaseException] = {}

        def guarded(frame: int | None, start: int, stop: int, seed: int) -> int:
            try:
                function(frame or 0, start, stop, seed)
            except BaseException as error:
                errors[threading.get_ident()] = error
                return 1
            return 0

        self._errors = errors
        self._pointer = _SIGNATURE(guarded)
        self.address: int = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def raise_error(self) -> None:
        """Raise and forget the exception of a failed call, this thread's first, if there is one."""
        error = self._errors.pop(threading.get_ident(), None)
        if error is None:
            others = list(self._errors.values())
            self._errors.clear()
            error = others[0] if others else None
        if error is not None:
            raise error


class Kernel:
    """A compiled graph. It may be called from several threads at once.

    Attributes
    ----------
    address : int
        The C function, valid for as long as this object lives.
    native : bool
        Whether it is machine code. If not, it calls back into Python and runs through NumPy.
    obstacles : tuple of str
        What kept it from being native.
    operations : float
        About what a particle costs, in additions.
    """

    def __init__(
        self,
        code: int | Callback,
        obstacles: Sequence[str] = (),
        operations: float = 0.0,
        data: Any = None,
    ) -> None:
        self._data = data  # The code reads these arrays.
        self.operations = operations
        self._callback = code if isinstance(code, Callback) else None
        self.address = code.address if isinstance(code, Callback) else code
        self.native = self._callback is None
        self.obstacles = tuple(obstacles)
        self._function = _SIGNATURE(self.address)

    def __call__(self, frame: NDArray[np.int64], start: int, stop: int, seed: int = 0) -> None:
        """Run particles ``start`` to ``stop`` without the GIL, and raise any failure."""
        frame = np.ascontiguousarray(frame, dtype=np.int64)
        if self._function(frame.ctypes.data, int(start), int(stop), int(seed)):
            if self.native:
                raise MemoryError("a kernel found no room for its intermediate values")
            self.raise_error()
            raise RuntimeError("a kernel failed, and its error was raised in another thread")

    def raise_error(self) -> None:
        """Raise the exception of a failed call, if there is one."""
        if self._callback is not None:
            self._callback.raise_error()


@collector_paused()
def compile_kernel(stores: Sequence[tuple[Buffer, int, Scalar]]) -> Kernel:
    """Compile a graph, to machine code if it can be.

    Parameters
    ----------
    stores : sequence of (Buffer, int, scalar)
        What to write to which row of which buffer. The buffers are per particle, without index.

    Raises
    ------
    ModelError
        If the graph needs a variable that cannot be drawn.
    """
    stores = [
        (buffer, int(row), value if isinstance(value, Node) else float(value))
        for buffer, row, value in stores
    ]
    if any(buffer.shared or buffer.index is not None for buffer, _, _ in stores):
        raise ValueError("a kernel stores only to per-particle buffers without an index")
    values = [value for _, _, value in stores]
    nodes = walk(values)
    for node in nodes:
        if node.op == "undrawable":
            raise ModelError(node.attr)
        if node.op == "symbol":
            raise ValueError(f"{node!r} must be replaced before compiling")
    try:
        if obstacles := codegen.obstacles(inside(nodes)):
            raise _ObstacleError(*obstacles)
        return _native(stores, nodes)
    except _ObstacleError as error:
        operations = _operations(nodes, codegen.shared_nodes(_plan(values, nodes)))
        return Kernel(interpreted(stores), error.args, _INTERPRETED * operations)


class _ObstacleError(Exception):
    """Its arguments name what keeps a graph from being compiled."""


def _plan(values: Sequence[Scalar], nodes: list[Node]) -> Schedule:
    return schedule(values) if any(node.op == "retry" for node in nodes) else Schedule(nodes)


def _native(stores: Sequence[codegen.Store], nodes: list[Node] | None = None) -> Kernel:
    from seqmc.models._compiler.backends import jit

    values = [value for _, _, value in stores]
    nodes = nodes or walk(values)
    if any(node.op == "array" for node in nodes):
        stores = script.without_picks(stores, nodes)
        values = [value for _, _, value in stores]
        nodes = walk(values)
    if obstacles := codegen.obstacles(nodes):
        raise _ObstacleError(*obstacles)
    plan = _plan(values, nodes)
    shared = codegen.shared_nodes(plan)
    matrices, loops = ({node for node in nodes if node.op == op} for op in ("matrix", "loop"))
    if matrices.difference(plan.order):
        raise _ObstacleError("a large matrix operation inside a rejection sampler")
    if loops.difference(plan.order):
        raise _ObstacleError("a loop inside a rejection sampler")
    if loops:
        return _scripted(script.Script(plan, shared, stores))

    operations = _operations(nodes, shared)
    size = math.inf if matrices else len(nodes) + len(stores)
    forest = Forest(plan, shared, values) if size > codegen.SMALL_SIZE else None
    # Where little repeats, loops run much more slowly than code for every node.
    if forest is None or (size <= codegen.MAX_SIZE and not forest.is_regular):
        text, symbols = codegen.generate(plan, shared, stores)
        return Kernel(jit.load(text, codegen.ENTRY, symbols), operations=operations)
    if forest.variety > rolled.MOST_TEMPLATES:
        raise _ObstacleError(
            f"a graph too large to compile ({forest.variety:,} kinds of operation)"
        )
    text, symbols, data = rolled.generate(forest, stores)
    address = jit.with_data(jit.load(text, codegen.ENTRY, symbols), data[0].ctypes.data)
    return Kernel(address, operations=operations, data=data)


def _scripted(whole: script.Script) -> Kernel:
    from seqmc.models._compiler.backends import jit

    kernels = [_native(step.stores) for step in whole.steps]
    turns = [step.repetition.turns if step.repetition else 1 for step in whole.steps]
    operations = sum(n * kernel.operations for n, kernel in zip(turns, kernels, strict=True))
    addresses = np.array([kernel.address for kernel in kernels], dtype=np.int64)
    text, symbols = driver.generate(whole)
    address = jit.with_data(jit.load(text, codegen.ENTRY, symbols), addresses.ctypes.data)
    return Kernel(address, operations=operations, data=(addresses, kernels))


def _operations(nodes: Sequence[Node], shared: set[Node]) -> float:
    """Count the work of the nodes that differ between particles. The others are computed once."""
    own = [node for node in nodes if node not in shared]
    large = sum(node.attr.operations for node in own if node.op == "matrix")
    bodies = [node.attr for node in own if node.op == "loop"]
    repeated = sum(body.turns * _operations(body.nodes, set()) for body in bodies)
    return float(large + repeated + sum(_COSTS.get(node.op, 1) for node in own))


def interpreted(stores: Sequence[tuple[Buffer, int, Scalar]]) -> Callback:
    """Return the NumPy twin of the native kernel for these stores."""
    program = Program(value for _, _, value in stores)

    def run(frame: int, start: int, stop: int, seed: int) -> None:
        if stop <= start:
            return

        def locate(slot: int, row: int = 0) -> int:
            address, stride = view(frame + 16 * slot, 2, np.int64).tolist()
            return int(address + 8 * row * stride)

        def read(node: Node) -> Any:
            buffer, row = node.attr
            if buffer.shared:
                return view(locate(buffer.slot) + 8 * row, 1)[0]
            if buffer.index is None or not locate(buffer.index):
                return view(locate(buffer.slot, row), stop)[start:]
            index = view(locate(buffer.index), stop, np.int32)[start:]
            return view(locate(buffer.slot, row), int(index.max()) + 1)[index]

        results = program(read, stop - start, np.random.default_rng(seed))
        for (buffer, row, _), result in zip(stores, results, strict=True):
            view(locate(buffer.slot, row), stop)[start:] = result

    return Callback(run)
