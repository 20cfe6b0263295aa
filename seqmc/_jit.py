"""How seqmc's own numerical code is compiled with Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def jit(*, allocates: bool = False, fastmath: set[str] | None = None) -> Callable[[Any], Any]:
    """Compile a function: cached on disk, without the GIL, and dividing by zero as NumPy does.

    A function that does not allocate skips reference counting, which otherwise costs more than a
    step of a hundred particles.
    """
    return numba.njit(  # type: ignore[no-any-return]
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath=fastmath or False,
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )


@intrinsic
def call_kernel(_: Any, address: Any, frame: Any, start: Any, stop: Any, seed: Any) -> Any:
    """Call the kernel at ``address`` with the frame at address ``frame``; return its status."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * 4)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int32(types.int64, types.int64, types.int64, types.int64, types.uint64), generate


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """Read a float64 as an int64."""
    return types.int64(types.float64), lambda _c, b, _s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """Read an int64 as a float64."""
    return types.float64(types.int64), lambda _c, b, _s, args: b.bitcast(args[0], ir.DoubleType())


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """Turn an address into a pointer that ``numba.carray`` takes."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate
