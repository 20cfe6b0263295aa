"""Run a user's function on symbolic arguments, so that no part of it turns into a constant unseen.

Two kinds of Python would. PyTensor's ``==`` compares objects, not values, so ``t == 3`` is
``False``. And a random number from outside PyMC is drawn once, while the function is traced.
"""

from __future__ import annotations

import contextlib
import dis
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from types import FrameType
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable

from seqmc._errors import ModelError, warn
from seqmc.models._program.snapshot import GLOBAL_GENERATORS, Snapshot, package_of, shared_above

T = TypeVar("T")

#: Held while graphs are traced or compiled, which two threads cannot safely do at once.
BUILDING = threading.RLock()
#: Code that knows what a tensor is, or whose random numbers are no part of a model.
_OWN = frozenset(
    {"pytensor", "pymc", "pymc_extras", "pytensor_distributions", "seqmc", "importlib", "uuid"}
)
#: These act for whoever called them.
_HELPERS = frozenset({"numpy", "scipy", "pandas", "xarray", *sys.stdlib_module_names})
_SEEDING = frozenset({"default_rng", "RandomState", "Random", "seed"})
_NO_TRUTH = (
    "A state, a parameter, an input or t has no value while the function is traced, so `if`, `in`, "
    "`and`, `or`, `not`, `min` and `max` cannot ask for one. Write pm.math.switch(x == 0, a, b) "
    "for a branch or np.where, (x == 1) | (x == 2) or pm.math.eq for a test, and "
    "pm.math.maximum for max."
)
_NO_NUMBER = (
    " The arguments are symbolic: use pm.math in place of math, and pm.math.constant(values)[x] to "
    "index by one."
)
_NUMBER_WANTED = ("TensorVariable", "only integers, slices", "an array element with a sequence")
_NOISE = (
    "Such a number would be drawn once, and be the same for every particle and step. Declare noise "
    'with a PyMC distribution, as in pm.Normal("noise", 0, 1). Draw a constant outside the '
    "function."
)


class _Untraceable(Exception):
    """Python asked for something that a symbolic value does not have."""


class _Tracing(threading.local):
    active = False
    #: Whether the function drew from a source that has no state to compare.
    drew = False


_tracing = _Tracing()


def _users_frame() -> FrameType | None:
    """Return the frame of the user's code that is calling a guard, unless it is PyMC's own."""
    frame: FrameType | None = sys._getframe(2) if _tracing.active else None
    while frame and type(frame.f_globals) is dict:
        package = package_of(frame.f_globals.get("__name__"))
        if package in _OWN:
            return None
        if package not in _HELPERS:
            break
        frame = frame.f_back
    return frame


def _compare(operation: Callable[[Any, Any], Any], x: Any, other: Any) -> Any:
    if isinstance(other, str):
        raise _Untraceable(f"It compares a number with the text {other!r}. Use the label's index.")
    if not isinstance(other, Number | np.generic | np.ndarray | list | tuple | TensorVariable):
        return NotImplemented
    truth = operation(x, other)
    truth.tag.from_python = True
    return truth


def _eq(x: Any, other: Any) -> Any:
    return _compare(pt.eq, x, other) if _users_frame() else x is other or NotImplemented


def _ne(x: Any, other: Any) -> Any:
    if _users_frame():
        return _compare(pt.neq, x, other)
    return False if x is other else NotImplemented


def _add(x: Any, other: Any) -> Any:
    # In Python two true comparisons add up to 2, and in PyTensor to True.
    if x.dtype == "bool" and any(hasattr(getattr(a, "tag", 0), "from_python") for a in (x, other)):
        x = x.astype("int64")
    return super(TensorVariable, x).__add__(other)


def _bool(x: Any) -> bool:
    if _users_frame():
        raise _Untraceable(_NO_TRUTH)
    return bool(super(TensorVariable, x).__bool__())


def _looks_up(frame: FrameType) -> bool:
    """Tell whether a frame is at ``x in table``, ``table[x]`` or ``table.get(x)``."""
    steps = list(dis.get_instructions(frame.f_code))
    now = next(step for step in reversed(steps) if step.offset <= frame.f_lasti)
    if "CALL" not in now.opname:
        return now.opname in ("CONTAINS_OP", "BINARY_SUBSCR") or now.argrepr == "[]"

    def start(step: dis.Instruction) -> Any:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    return any(
        s.argval == "get" and s.opname[:4] == "LOAD" and start(s) == start(now) for s in steps
    )


def _hash(x: Any) -> int:
    caller = sys._getframe(1)
    if _users_frame() is caller:
        # A tensor may key a dict, as for PyTensor's replacements. Its value cannot be looked up.
        if not _looks_up(caller):
            x.tag.is_key = True
        elif not hasattr(x.tag, "is_key"):
            raise _Untraceable(f"{_NO_TRUTH} For a table, write pm.math.constant(values)[x].")
    return object.__hash__(x)


def _eval(x: Any, *arguments: Any, **options: Any) -> Any:
    if _users_frame() and any(isinstance(each.type, RandomType) for each in shared_above([x])):
        _tracing.drew = True
    return super(TensorVariable, x).eval(*arguments, **options)


def _urandom(size: int, draw: Callable[[int], bytes] = random._urandom) -> bytes:  # type: ignore[attr-defined]
    """Notice a new generator that has no seed, which is the user's or that of ``pm.draw``."""
    frame: FrameType | None = sys._getframe(1) if _tracing.active else None
    while frame and frame.f_code is not guarded.__code__:
        name = (frame.f_globals.get("__name__"), frame.f_code.co_name)
        _tracing.drew |= name == ("pymc.sampling.forward", "draw")
        frame = frame.f_back
    _tracing.drew |= _users_frame() is not None
    return draw(size)


_PATCHES = [
    *((TensorVariable, f"__{f.__name__[1:]}__", f) for f in (_eq, _ne, _add, _bool, _hash)),
    (TensorVariable, "eval", _eval),
    (random, "_urandom", _urandom),
]


@contextlib.contextmanager
def _patched() -> Iterator[None]:
    """Put the guards in place. To other threads, and to PyMC itself, nothing changes."""
    with BUILDING:
        if _tracing.active:
            yield
            return
        before = [vars(owner).get(name) for owner, name, _ in _PATCHES]
        try:
            _tracing.active = True
            for owner, name, guard in _PATCHES:
                setattr(owner, name, guard)
            yield
        finally:
            _tracing.active = False
            for (owner, name, _), original in zip(_PATCHES, before, strict=True):
                if original is not None:
                    setattr(owner, name, original)
                elif name in vars(owner):
                    delattr(owner, name)


def _states(generators: Sequence[Any]) -> bytes:
    return pickle.dumps([each for each in generators if not isinstance(each, random.SystemRandom)])


def guarded(label: str, run: Callable[[], T], generators: Sequence[Any] = ()) -> T:
    """Return what ``run`` does, which calls a user's function. ``label`` names that in errors."""
    # Other threads draw from the global generators too. Beside them, only those that the function
    # refers to are watched, and they must move during every try.
    generators = [*generators, *(GLOBAL_GENERATORS if threading.active_count() == 1 else ())]
    for _ in range(3):
        before = _states(generators)
        with _patched():
            _tracing.drew = False
            try:
                result = run()
            except _Untraceable as error:
                raise ModelError(f"{label} cannot be traced. {error}") from error
            if not _tracing.drew and _states(generators) == before:
                return result
    raise ModelError(f"{label} draws a random number from outside its PyMC variables. {_NOISE}")


def call(
    label: str,
    function: Callable[..., Any] | Snapshot,
    run: Callable[[Callable[..., Any]], T],
    advice: str = "",
) -> T:
    """Have ``run`` call a user's function under the guards, and report its failure as ours."""
    snapshot = function if isinstance(function, Snapshot) else Snapshot(function)

    def attempt() -> T:
        try:
            return run(snapshot.function)
        except _Untraceable:
            raise
        except Exception as error:
            if isinstance(error.__cause__, _Untraceable):  # NumPy passes it on inside its own.
                raise error.__cause__ from None
            hint = _NO_NUMBER if any(word in str(error) for word in _NUMBER_WANTED) else advice
            said = f"{str(error).rstrip('.')}.{hint}" if hint else error
            raise ModelError(f"{label} failed with {type(error).__name__}: {said}") from error

    result = guarded(label, attempt, snapshot.generators)
    code = getattr(snapshot.function, "__code__", None)
    if code and not _SEEDING.isdisjoint(code.co_names):
        warn(f"{label} seeds a generator, whose numbers become constants of the model. {_NOISE}")
    return result
