"""The C functions that kernels call: from libm, SciPy's special functions and NumPy's samplers.

Code names them by symbol, ``seqmc.<library>.<name>``, and never by address, so that it can be kept
on disk and linked again in another process.
"""

from __future__ import annotations

import ctypes
import os
import re
from functools import cache

PREFIX = "seqmc."


def libm(name: str) -> str:
    """Return the symbol of a function of the C maths library."""
    return f"{PREFIX}libm.{name}"


def libc(name: str) -> str:
    """Return the symbol of a function of the C library."""
    return f"{PREFIX}libc.{name}"


def special(name: str, arity: int) -> str:
    """Return the symbol of a function in ``scipy.special``. It takes a last argument, int 0."""
    return f"{PREFIX}special.{name}.{arity}"


def sampler(entry: str) -> str:
    """Return the symbol of one of NumPy's C samplers."""
    return f"{PREFIX}sampler.{entry}"


@cache
def address(symbol: str) -> int | None:
    """Find a symbol in this process; return None if its library does not offer it."""
    library, name, *arity = symbol.removeprefix(PREFIX).split(".")
    if library == "special":
        return _special_address(name, int(arity[0]))
    if library == "sampler":
        from numpy.random import _generator

        return _exported(_generator.__file__, name)
    return _exported("ucrtbase" if os.name == "nt" else None, name)


def _exported(path: str | None, name: str) -> int | None:
    try:
        return ctypes.cast(getattr(ctypes.CDLL(path), name), ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def _special_address(name: str, arity: int) -> int | None:
    import scipy.special
    from scipy.special import cython_special

    # An alias, such as digamma, has an entry only under the name of its ufunc. A function that is
    # not a ufunc may differ from the entry of the same name.
    ufunc = getattr(scipy.special, name, None)
    if getattr(ufunc, "nin", arity) != arity:
        return None
    pattern = re.compile(rf"(__pyx_fuse_[\d_]+)?{re.escape(getattr(ufunc, '__name__', name))}")
    signature = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    is_valid, pointer = (
        ctypes.PYFUNCTYPE(result, ctypes.py_object, ctypes.c_char_p)((entry, ctypes.pythonapi))
        for result, entry in [
            (ctypes.c_int, "PyCapsule_IsValid"),
            (ctypes.c_void_p, "PyCapsule_GetPointer"),
        ]
    )
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if pattern.fullmatch(key) and is_valid(capsule, signature):
            return int(pointer(capsule, signature))
    return None
