"""Keep Numba's compiled functions in seqmc's cache.

Numba's own cache is unsafe here. It does not notice that a callee or a constant in another file
has changed, two processes that write at once can file one function's code under another's
signature, and a damaged file or a read-only installation is an error. Here an entry is named by a
hash of everything that the function reaches, is written atomically, and carries a checksum.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from seqmc import _cache

#: Part of every key. Change it when `_jit_linking` is to make other code of the same function.
_RECIPE = 1


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _describe(value: Any, names: list[str]) -> str:
    """Describe a global that a function reads; ``names`` are the attributes that it may take."""
    # A Numba function keeps its Python function in py_func, and an intrinsic in _defn.
    function = getattr(value, "py_func", None) or getattr(value, "_defn", None) or value
    if isinstance(function, FunctionType) and function.__module__.startswith("seqmc"):
        options = getattr(value, "targetoptions", {})
        flags = {k: sorted(v) if isinstance(v, set) else v for k, v in sorted(options.items())}
        return f"{fingerprint(function)} {flags}"
    if isinstance(value, ModuleType) and value.__name__.startswith("seqmc"):
        members = {name: vars(value)[name] for name in names if name in vars(value)}
        return repr({k: _describe(v, []) for k, v in members.items()})
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, int | float | str | tuple | np.generic | np.dtype):
        return repr(value)
    return repr((getattr(value, "__name__", ""), getattr(value, "_fields", ())))


@cache
def fingerprint(function: FunctionType) -> str:
    """Hash a function's code, with that of the functions and constants that it reads."""
    codes = list(_codes(function.__code__))
    names = [name for code in codes for name in code.co_names]
    parts: list[Any] = [function.__module__, function.__qualname__, function.__defaults__, names]
    for code in codes:
        constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
        parts += [code.co_code, code.co_varnames]
        parts += ["" if c is function.__doc__ and c else c for c in constants]
    scope = function.__globals__
    parts += [_describe(scope[name], names) for name in dict.fromkeys(names) if name in scope]
    parts += [_describe(cell.cell_contents, names) for cell in function.__closure__ or ()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class JitCache(caching.NullCache):
    """The cache of one Numba function."""

    def __init__(self, function: Any, options: Any) -> None:
        self._function, self._options = function, options

    def _key(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, np.__version__)
        build = (_RECIPE, codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT))
        parts = (versions, build, fingerprint(self._function), self._options, str(signature))
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the function as compiled before for a signature, or None."""
        target_context.refresh()
        entry = _cache.read(self._key(sig, target_context.codegen()))
        return entry and compiler.CompileResult._rebuild(target_context, *pickle.loads(entry))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a function that has just been compiled."""
        if not cres.library.has_dynamic_globals:
            _cache.write(self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))
