"""How seqmc's own numerical code is compiled with Numba."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from seqmc._errors import ModelError
from seqmc._jit_cache import JitCache
from seqmc._jit_linking import Function, Pipeline

_WORD = ir.IntType(64)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ModelError(
        "NUMBA_DISABLE_JIT is set, but seqmc's samplers call machine code and cannot run as plain "
        "Python. Unset it, in the environment or in .numba_config.yaml, and start Python again."
    )


def jit(*, allocates: bool = False, fastmath: set[str] | None = None) -> Callable[[Any], Any]:
    """Compile a function: cached on disk, without the GIL, and dividing by zero as NumPy does.

    One that neither allocates nor returns an array skips reference counting, which outweighs a
    step of a hundred particles.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}

    def decorate(function: Any) -> Any:
        if numba.config.DISABLE_JIT:
            # Only a call fails, so that results can still be loaded and plotted.
            refusing: Any = partial(_refuse)
            refusing.py_func, refusing.overloads = function, {}
            return refusing
        compiled = Function(
            function, targetoptions={"nopython": True, "fastmath": fastmath or False, **options}
        )
        compiled._cache = JitCache(function, (options, sorted(fastmath or ())))
        return compiled

    return decorate


def c_function(function: Callable[..., int]) -> Any:
    """Compile a function with the signature of a kernel."""
    if numba.config.DISABLE_JIT:
        _refuse()
    signature = ((types.int64, types.int64, types.int64, types.uint64), types.int32)
    options = {"error_model": "numpy"}
    compiled = CFunc(function, signature, locals={}, options=options, pipeline_class=Pipeline)
    compiled._cache = JitCache(function, ("cfunc", dict(options)))
    compiled.compile()
    return compiled


@intrinsic
def call_kernel(_: Any, address: Any, frame: Any, start: Any, stop: Any, seed: Any) -> Any:
    """Call the kernel at ``address`` with the frame at address ``frame``; return its status."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_WORD] * 4)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int32(types.int64, types.int64, types.int64, types.int64, types.uint64), generate


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """Read a float64 as an int64."""
    return types.int64(types.float64), lambda _c, b, _s, args: b.bitcast(args[0], _WORD)


@intrinsic
def array_at(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Return a C-ordered array over memory that something else keeps alive."""
    ndim = len(shape) if isinstance(shape, types.BaseTuple) else 0
    kind = types.Array(dtype.dtype, ndim or 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, args[1]) if ndim else [args[1]]
        item = context.get_data_type(kind.dtype)
        strides = [_WORD(context.get_abi_sizeof(item))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(args[0], item.as_pointer())
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    sizes = types.UniTuple(types.int64, ndim) if ndim else types.int64
    return kind(types.int64, sizes, dtype), generate


def _word(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


@intrinsic
def atomic_load(_: Any, address: Any) -> Any:
    """Read an int64, and see everything written before it was stored."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load_atomic(_word(builder, args[0]), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def atomic_store(_: Any, address: Any, value: Any) -> Any:
    """Write an int64 after everything written so far."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store_atomic(args[1], _word(builder, args[0]), "release", 8)

    return types.none(types.int64, types.int64), generate


@intrinsic
def atomic_swap_if(_: Any, address: Any, expected: Any, value: Any) -> Any:
    """Write an int64 if it has the expected value, and tell whether it had."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.extract_value(
            builder.cmpxchg(_word(builder, args[0]), *args[1:], "seq_cst"), 1
        )

    return types.boolean(types.int64, types.int64, types.int64), generate


@intrinsic
def atomic_add(_: Any, address: Any, value: Any) -> Any:
    """Add to an int64, and return what it was."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _word(builder, args[0]), args[1], "monotonic")

    return types.int64(types.int64, types.int64), generate
