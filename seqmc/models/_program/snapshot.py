"""Copies of a model's functions that keep the values they referred to when it was declared.

Python looks up a closure's variables, and a module's, when a function runs. A model's functions
may run long after it was declared: once its inputs are known, or once PyMC asks a ``CustomDist``
for its density. By then a loop has moved on. So the copies run in their place.
"""

from __future__ import annotations

import copy
import dis
import enum
import functools
import random
import sys
import sysconfig
from collections.abc import Callable, Iterator
from numbers import Number
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from seqmc._errors import ModelError

_INSTALLED = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
#: What NumPy's and SciPy's functions draw from, and those of `random`.
GLOBAL_GENERATORS = (np.random.mtrand._rand, random._inst)  # type: ignore[attr-defined]
#: Attributes by which code reaches the first without referring to it.
_DRAWING = frozenset({"random", "rvs", "sample", "resample"})
#: A larger array is a data set, which is not copied or compared.
_LARGEST = 2**22


def package_of(module: str | None) -> str:
    """Return the first part of a module's name."""
    return (module or "").partition(".")[0]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _nested(each)


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """Return the globals that code reads, the outer variables that it sets, and all its names."""
    steps = [step for each in _nested(code) for step in dis.get_instructions(each)]
    return (
        frozenset(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")),
        frozenset(s.argval for s in steps if s.opname == "STORE_DEREF"),
        frozenset(name for each in _nested(code) for name in each.co_names),
    )


def _held(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) and value.size <= _LARGEST else value


def _same(before: Any, now: Any) -> bool:
    if before is now or not isinstance(before, np.ndarray | float):
        return before is now or before == now
    return np.shape(before) == np.shape(now) and np.array_equal(before, now, equal_nan=True)


class SharedValues:
    """The values that some of PyTensor's shared variables have now."""

    def __init__(self, variables: list[Any]) -> None:
        arrays = {each: each.get_value(borrow=True) for each in variables}
        self._values = {k: _held(v) for k, v in arrays.items() if isinstance(v, np.ndarray)}

    def changed(self) -> bool:
        """Tell whether any has since been given another value."""
        return not all(_same(x, each.get_value(borrow=True)) for each, x in self._values.items())


def shared_above(tensors: list[Any]) -> list[Any]:
    """List the shared variables on which tensors depend."""
    return [each for each in graph_inputs(tensors) if isinstance(each, SharedVariable)]


class _Globals(dict[str, Any]):
    """A copy's globals. A name that was defined after the model is copied when first read."""

    def __init__(self, live: dict[str, Any], keep: Callable[[Any], Any]) -> None:
        super().__init__({k: live[k] for k in ("__builtins__", "__name__") if k in live})
        self._live, self._keep = live, keep

    def __missing__(self, name: str) -> Any:
        value = self[name] = self._keep(self._live[name])
        return value

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._live


class Snapshot:
    """A function as it is now, with what it reaches through closures, globals and defaults.

    Attributes
    ----------
    function : callable
        The copy.
    shared : list
        PyTensor's shared variables. These are meant to change, so they are not copied.
    generators : list
        Sources of random numbers, from which the function must not draw.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.shared: list[Any] = []
        self.generators: list[Any] = []
        self._package = package_of(getattr(function, "__module__", None))
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._names: set[str] = set()
        self._owners: list[Any] = []
        self.function: Callable[..., Any] = self._copy(function)
        call = getattr(self.function, "__dict__", {}).get("__call__")
        self.function = call if isinstance(call, MethodType) else self.function
        if not _DRAWING.isdisjoint(self._names):
            self.generators.append(GLOBAL_GENERATORS[0])
        # A module or a class cannot be copied, so a change in one can only be noticed.
        self._watched = [
            (owner, name, kept)
            for owner in self._owners
            for name in sorted(self._names & vars(owner).keys())
            if isinstance(kept := self._copy(vars(owner)[name]), Number | str | np.ndarray)
        ]

    def __getstate__(self) -> dict[str, Any]:
        # What a module holds in another process is no change.
        state = {**self.__dict__, "_copies": {}, "_owners": [], "_watched": []}
        own = [x for x in self.generators if not isinstance(x, random.SystemRandom)]
        return state | {"generators": own}

    def check_unchanged(self, role: str) -> None:
        """Refuse to run the copy if an attribute of a module or class that it reads has changed."""
        for owner, name, kept in self._watched:
            if not _same(kept, getattr(owner, name, None)):
                raise ModelError(
                    f"{role}() reads {owner.__name__}.{name}, which has changed since the model "
                    "was declared. Declare the model again, or give the function the value as a "
                    f"default argument: {name}={owner.__name__}.{name}."
                )

    def _is_users(self, module: str | None) -> bool:
        package = package_of(module)
        if package in ("seqmc", "builtins", "functools"):
            return False
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        installed = package in sys.stdlib_module_names or file.startswith(_INSTALLED)
        return package in (self._package, "__main__") or not installed

    def _copy(self, value: Any) -> Any:
        if value is None or isinstance(value, Number | str | bytes | enum.Enum):
            return value
        if id(value) not in self._copies:
            # The original stands in for its copy while that is made, which ends any cycle.
            self._copies[id(value)] = (value, value)
            self._copies[id(value)] = (value, self._new_copy(value))
        return self._copies[id(value)][1]

    def _new_copy(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, FunctionType):
            own = package_of(value.__module__) == "seqmc" and value.__closure__ is not None
            return self._function(value) if own or self._is_users(value.__module__) else value
        if isinstance(value, MethodType):
            return MethodType(self._copy(value.__func__), self._copy(value.__self__))
        if isinstance(value, functools.partial):
            parts = self._copy([value.func, *value.args])
            return functools.partial(*parts, **self._copy(value.keywords))
        if isinstance(value, np.ndarray):
            return _held(value)
        if package_of(kind.__module__) in ("pandas", "xarray") and hasattr(value, "copy"):
            return value.copy(deep=True) if np.size(value) <= _LARGEST else value
        if isinstance(value, list | tuple | set | dict):
            return self._container(value)
        if isinstance(value, _GENERATORS):
            self.generators.append(value)
        elif value is random or value is np.random:
            self.generators.append(GLOBAL_GENERATORS[value is random])
        elif isinstance(value, BuiltinMethodType) and isinstance(value.__self__, _GENERATORS):
            self.generators.append(value.__self__)
        elif isinstance(value, Variable):
            self.shared += shared_above([value])
        elif isinstance(value, ModuleType | type):
            if self._is_users(value.__module__ if isinstance(value, type) else value.__name__):
                self._owners.append(value)
        elif package_of(kind.__module__) == "scipy":
            self._copy(getattr(value, "random_state", None))
        elif kind is SimpleNamespace or kind.__module__ == "argparse":
            return kind(**{name: self._copy(each) for name, each in vars(value).items()})
        elif hasattr(value, "__dict__") and self._is_users(kind.__module__):
            return self._instance(value)
        return value

    def _container(self, value: Any) -> Any:
        # An empty one is yet to be filled, perhaps by the function itself.
        if not value:
            return value
        if isinstance(value, set):
            return value.copy()
        if isinstance(value, tuple):
            items = [self._copy(each) for each in value]
            return getattr(type(value), "_make", tuple)(items)
        kept = copy.copy(value)
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            kept[key] = self._copy(value[key])
        return kept

    def _instance(self, value: Any) -> Any:
        try:
            kept = copy.copy(value)
        except (TypeError, copy.Error):
            return value
        if kept is value:
            return value
        self._copies[id(value)] = (value, kept)
        for base in reversed(type(value).__mro__):
            self._copy(base)
            for name, method in vars(base).items() if self._is_users(base.__module__) else ():
                if isinstance(method, FunctionType) and (name == "__call__" or name[:2] != "__"):
                    vars(kept)[name] = MethodType(self._copy(method), kept)
        vars(kept).update({name: self._copy(each) for name, each in vars(value).items()})
        return kept

    def _function(self, function: FunctionType) -> FunctionType:
        code, live = function.__code__, function.__globals__
        read, written, names = _names(code)
        self._names |= names
        users = self._is_users(function.__module__)
        scope = _Globals(live, self._copy) if users else live
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        held = {k: cell for k, cell in cells.items() if k not in written and cell != CellType()}
        cells |= {name: CellType() for name in held}
        kept = FunctionType(code, scope, function.__name__, None, tuple(cells.values()))
        self._copies[id(function)] = (function, kept)
        for name, cell in held.items():
            cells[name].cell_contents = self._copy(cell.cell_contents)
        for name in read & live.keys() if users else ():
            scope[name] = self._copy(live[name])
        kept.__defaults__ = self._copy(function.__defaults__)
        kept.__kwdefaults__ = self._copy(function.__kwdefaults__)
        kept.__qualname__, kept.__module__ = function.__qualname__, function.__module__
        vars(kept).update(vars(function))
        return kept
