"""The scalar graph: what one particle computes, number by number.

Every value is a float64. Integers are whole floats and truth values are 0 and 1. A tensor is a
NumPy object array of scalars, so NumPy's own indexing, broadcasting and ``@`` build graphs. Equal
expressions are one node, and constants fold as the graph is built.

======================  ==========================  ==========================================
op                      args                        attr
======================  ==========================  ==========================================
a key of ``FUNCTIONS``  its operands
``special``             its operands                name in ``scipy.special``
``check``               value, condition            what must hold; the value is NaN otherwise
``table``               index                       ``Table``; NaN outside it
``load``                                            ``(Buffer, row)``
``symbol``                                          a label; replaced before compiling
``uniform``, ``normal``                             a draw on (0, 1), or from N(0, 1)
``variate``             its parameters              name of a ``numpy.random.Generator`` method
``retry``               value, condition, updates   the ``carried`` nodes, and the draws to repeat
``carried``             its first value             a variable of a ``retry``
``undrawable``                                      why this variable cannot be drawn
``call``                its operands                ``Opaque``
``matrix``              its operands                ``matrices.MatrixOp``
``loop``                count, first, captured      ``loops.Body``
``item``                one of the last three       index into its results
``array``               its values
``array symbol``                                    a label; an array that a loop captures
``pick``                an ``array``, index
======================  ==========================  ==========================================
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: The meaning of each arithmetic op, as a NumPy function.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
    "fmod": np.fmod,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
}
#: Ops whose value is 0 or 1.
LOGICAL = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
#: Ops that simplify only if an operand is 0 or 1.
_PLAIN = frozenset({"add", "sub", "mul"})
#: Attempts after which a ``retry`` gives up and is NaN.
MAX_RETRIES = 100_000
#: One operation on tensors is not written out in more nodes than this, unless it is sparse.
MAX_NODES = 20_000

_epoch = 0
_epoch_lock = threading.Lock()


def new_epoch() -> int:
    """Return a number above the ``epoch`` of every node so far, and of no later one."""
    global _epoch  # noqa: PLW0603
    with _epoch_lock:
        _epoch += 1
        return _epoch


class Node:
    """One scalar operation. Nodes are compared by identity; see the module for their kinds."""

    __slots__ = ("__weakref__", "args", "attr", "epoch", "op")

    def __init__(self, op: str, args: tuple[Scalar, ...] = (), attr: Any = None) -> None:
        self.op = op
        self.args = args
        self.attr = attr
        self.epoch = _epoch

    def __repr__(self) -> str:
        return f"<{self.op}>" if self.attr is None else f"<{self.op} {self.attr}>"

    def __bool__(self) -> bool:
        raise TypeError("a graph node has no truth value; use select")

    def __add__(self, other: Any) -> Any:
        return _operator("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _operator("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _operator("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _operator("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return _operator("mul", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _operator("mul", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _operator("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _operator("div", other, self)

    def __pow__(self, other: Any) -> Any:
        return _operator("pow", self, other)

    def __neg__(self) -> Any:
        return apply("neg", self)


Scalar: TypeAlias = "Node | float"
#: An array of scalars: of dtype object, or numeric if it is constant.
Tensor: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Buffer:
    """Memory that a kernel reads or writes, found through the kernel's frame.

    A frame is an int64 array with a row ``(address, stride)`` per slot. Row ``r`` of a ``shared``
    buffer is the float64 at ``address + 8 r``, the same for all particles. Otherwise particle
    ``i`` has its own at ``address + 8 (r stride + i)``. With ``index``, the slot of an int32
    array, it reads that of particle ``index[i]``; an index at address 0 is the identity.
    """

    slot: int
    shared: bool = False
    index: int | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """Constants, float64 and one-dimensional, to be looked up at a computed index."""

    values: NDArray[np.float64]

    @cached_property
    def padded(self) -> bytes:
        """The values, and a NaN for every index outside them. Many lookups share this one copy."""
        return np.append(self.values, np.nan).astype(float, copy=False).tobytes()


@dataclass(frozen=True, eq=False)
class Opaque:
    """An operation that only Python can run.

    ``function(rng, operands)`` maps shape ``(len(args), n)`` to ``(results, n)``, a column for
    each particle. ``name`` tells the user which operation it is.
    """

    name: str
    function: Callable[[np.random.Generator, NDArray[np.float64]], NDArray[np.float64]]
    random: bool = False


_interned: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def as_scalars(args: Iterable[Any]) -> tuple[Scalar, ...]:
    """Keep nodes, and turn any other number into a float."""
    return tuple([arg if isinstance(arg, Node) else float(arg) for arg in args])


def intern(
    op: str, args: tuple[Scalar, ...], attr: Any = None, make: Callable[..., Node] = Node
) -> Node:
    """Return the one node with these parts."""
    key = (op, attr, *[id(arg) if isinstance(arg, Node) else arg.hex() for arg in args])
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = make(op, args, attr)
    return node


class _Arithmetic:
    """`intern` for the ops of two operands, which make up most of a large graph.

    Entries of dead nodes are swept out now and then, at a third of the cost of a weak dictionary.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, Any, Any], weakref.ref[Node]] = {}
        self._limit = 1 << 14

    def node(self, op: str, a: Scalar, b: Scalar) -> Node:
        key = (op, a.hex() if type(a) is float else id(a), b.hex() if type(b) is float else id(b))
        known = self._nodes.get(key)
        node = known() if known else None
        if node is None:
            node = Node(op, (a, b))
            self._nodes[key] = weakref.ref(node)
            if len(self._nodes) > self._limit:
                self._sweep()
        return node

    def _sweep(self) -> None:
        for key, known in self._nodes.copy().items():
            if known() is None and self._nodes.get(key) is known:
                self._nodes.pop(key, None)
        self._limit = max(2 * len(self._nodes), 1 << 14)


_binary = _Arithmetic().node


def _operator(op: str, left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return NotImplemented
    return apply(op, left, right)


def is_constant(value: Any, number: float) -> bool:
    """Tell whether a scalar is the given constant."""
    return not isinstance(value, Node) and bool(value == number)


def _power(base: Scalar, exponent: float) -> Scalar | None:
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    if exponent == 0.5:
        return apply("sqrt", base)
    if exponent == -0.5 or exponent in range(-8, 0):
        return apply("div", 1.0, apply("pow", base, -exponent))
    if exponent in range(2, 9):
        half = exponent // 2
        return apply("mul", apply("pow", base, half), apply("pow", base, exponent - half))
    return None


def _simplify(op: str, args: tuple[Scalar, ...]) -> Scalar | None:
    first, last = args[0], args[-1]
    if op == "add" and is_constant(first, 0):
        return last
    if op in ("add", "sub") and is_constant(last, 0):
        return first
    if op == "sub" and is_constant(first, 0):
        return apply("neg", last)
    # As in PyTensor, a literal zero annihilates even NaN. It keeps sparse matrices sparse.
    if op in ("mul", "and") and (is_constant(first, 0) or is_constant(last, 0)):
        return 0.0
    if op == "mul" and is_constant(first, 1):
        return last
    if op in ("mul", "div") and is_constant(last, 1):
        return first
    if op == "div" and not isinstance(last, Node) and abs(np.frexp(last)[0]) == 0.5:
        return apply("mul", first, 1 / last) if abs(last) > 1e-300 else None
    if op == "pow" and not isinstance(last, Node):
        return _power(first, last)
    if op in ("and", "or") and not (isinstance(first, Node) and isinstance(last, Node)):
        constant, other = (last, first) if isinstance(first, Node) else (first, last)
        return 1.0 if op == "or" and constant != 0 else truth(other)
    if op == "select" and not isinstance(first, Node):
        return args[1] if first != 0 else last
    if op == "select" and args[1] == last:
        return last
    return None


def apply(op: str, *operands: Any) -> Scalar:
    """Apply one of ``FUNCTIONS`` to scalars."""
    if len(operands) == 2:
        # A short cut for the commonest cases, in which nothing simplifies.
        a, b = operands
        if type(a) is Node:
            if type(b) is Node or (type(b) is float and op in _PLAIN and b not in (0, 1)):
                return _binary(op, a, b)
        elif type(b) is Node and type(a) is float and op in _PLAIN and a not in (0, 1):
            return _binary(op, a, b)
    args = as_scalars(operands)
    if Node not in map(type, args):
        with np.errstate(all="ignore"):
            return float(FUNCTIONS[op](*args))
    if (simpler := _simplify(op, args)) is not None:
        return simpler
    return _binary(op, *args) if len(args) == 2 else intern(op, args)


def truth(value: Scalar) -> Scalar:
    """Return 1 where a scalar is not zero, else 0."""
    return value if isinstance(value, Node) and value.op in LOGICAL else apply("ne", value, 0.0)


def select(condition: Any, if_true: Any, if_false: Any) -> Scalar:
    """Choose between two scalars. Both are computed; a NaN in the other one does no harm."""
    return apply("select", condition, if_true, if_false)


def is_nan(value: Any) -> Scalar:
    """Return 1 where a scalar is NaN, else 0."""
    return apply("ne", value, value)


def special(name: str, *operands: Any) -> Scalar:
    """Apply the function of that name in ``scipy.special``."""
    args = as_scalars(operands)
    if any(isinstance(arg, Node) for arg in args):
        return intern("special", args, name)
    import scipy.special

    return float(getattr(scipy.special, name)(*args))


def check(value: Any, condition: Any, requirement: str) -> Scalar:
    """Return ``value`` where ``condition`` holds and NaN elsewhere, remembering why."""
    args = as_scalars((value, condition))
    if not isinstance(args[1], Node) and args[1] != 0:
        return args[0]
    return intern("check", args, requirement)


def table(constants: Table, index: Any) -> Scalar:
    """Look up a constant. The index counts from 0 and does not wrap."""
    if isinstance(index, Node):
        return intern("table", (index,), constants)
    return float(constants.values[int(index)]) if 0 <= index < len(constants.values) else np.nan


def load(buffer: Buffer, row: int) -> Node:
    """Read one row of a buffer."""
    return intern("load", (), (buffer, row))


def symbol(label: Any = None) -> Node:
    """Make a new unknown."""
    return Node("symbol", (), label)


def uniform() -> Node:
    """Make a new draw on the open interval (0, 1)."""
    return Node("uniform")


def normal() -> Node:
    """Make a new standard normal draw."""
    return Node("normal")


def variate(name: str, *parameters: Any) -> Node:
    """Make a new draw from a key of ``variates.VARIATES``; it is NaN for invalid parameters."""
    return Node("variate", as_scalars(parameters), name)


def carried(first: Any) -> Node:
    """Make a variable that each attempt of a `retry` hands to the next."""
    return Node("carried", as_scalars((first,)))


def retry(
    value: Any, condition: Any, draws: Iterable[Node], updates: Mapping[Node, Any] | None = None
) -> Node:
    """Repeat ``draws`` until ``condition`` holds or ``value`` is NaN; return ``value``.

    ``updates`` gives each `carried` node its next value. Nothing else may use those or the draws.
    """
    updates = updates or {}
    return Node("retry", as_scalars((value, condition, *updates.values())), (*updates, *draws))


def updates_of(loop: Node) -> dict[Node, Scalar]:
    """Return the ``updates`` of a `retry`."""
    return dict(zip(loop.attr, loop.args[2:], strict=False))


def undrawable(reason: str) -> Node:
    """Stand for a variable that has no sampler."""
    return Node("undrawable", (), reason)


def call(opaque: Opaque, operands: Iterable[Any], results: int) -> list[Node]:
    """Apply an opaque operation and return its results."""
    node = Node("call", as_scalars(operands), opaque)
    return [intern("item", (node,), index) for index in range(results)]


def has_items(node: Node) -> bool:
    """Tell whether a node is no number itself, but has several that other nodes pick."""
    return node.op in ("call", "matrix", "loop", "array", "array symbol", "rows")


def is_draw(node: Node) -> bool:
    """Tell whether a node is itself a source of randomness."""
    if node.op in ("call", "loop"):
        return bool(node.attr.random)
    return node.op in ("uniform", "normal", "variate", "retry", "carried", "undrawable")


def tensor(scalars: Iterable[Any], shape: tuple[int, ...] = (-1,)) -> Tensor:
    """Arrange scalars as a tensor."""
    return np.fromiter(as_scalars(scalars), dtype=object).reshape(shape)


def elementwise(function: Callable[..., Any], *tensors: Any) -> Tensor:
    """Apply a function of scalars to tensors, with broadcasting."""
    arrays = np.broadcast_arrays(*(np.asarray(each, dtype=object) for each in tensors))
    return tensor(map(function, *(array.ravel().tolist() for array in arrays)), arrays[0].shape)


def total(scalars: Iterable[Any]) -> Scalar:
    """Add scalars up."""
    result: Scalar = 0.0
    for scalar in scalars:
        result = apply("add", result, scalar)
    return result
