"""Lower the PyTensor graph of one particle, as PyMC built it, to the scalar graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.scalar import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend import (
    blended,
    draws,
    indexing,
    inner_graphs,
    linalg_ops,
    python_ops,
    ragged,
    scalar_ops,
    scans,
    tensor_ops,
)
from seqmc.models._compiler.frontend.python_ops import takes_rng
from seqmc.models._compiler.frontend.ragged import Ragged
from seqmc.models._compiler.frontend.values import RULES, RandomShapeError, find, static_shape
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import MAX_NODES, Tensor
from seqmc.models._compiler.scalars.room import collector_paused, require_room
from seqmc.models._compiler.scalars.tensors import as_objects, is_symbolic, settle

_EXPONENTIALS = frozenset({"Exp", "Sigmoid", "Softmax", "Erf", "Erfc", "I0", "I1"})
#: Importing these modules registers their rules.
_RULE_MODULES = (indexing, linalg_ops, scalar_ops, tensor_ops)


class Lowering:
    """The values of PyTensor variables as tensors of scalar nodes.

    Each variable is lowered once, so a random variable that is used twice is one draw.

    Parameters
    ----------
    givens : mapping of Variable to Tensor
        Values, numeric or symbolic, at which the graph is cut.
    roots : sequence of Variable, optional
        Those that will be asked for, which tell how much of a scan's history is needed.
    """

    def __init__(self, givens: Mapping[Any, Any], roots: Sequence[Any] = ()) -> None:
        self._roots = dict.fromkeys(roots)
        self._values: dict[Any, Any] = {}
        self._bound: set[Any] = set()
        for variable, tensor in givens.items():
            self.bind(variable, tensor)

    def bind(self, variable: Any, tensor: Any) -> None:
        """Set a variable's value. What was lowered from an earlier value is forgotten."""
        value = settle(np.array(tensor))
        declared = getattr(variable.type, "shape", ())
        if len(declared) != value.ndim or any(
            length not in (None, found) for length, found in zip(declared, value.shape, strict=True)
        ):
            raise ModelError(f"{_label(variable)} has shape {declared}, but got {value.shape}.")
        if variable in self._values:
            stale = {variable}
            for known in list(self._values):
                derived = known.owner is not None and known not in self._bound
                derived = derived and not isinstance(known.type, RandomType)
                if derived and not stale.isdisjoint(known.owner.inputs):
                    stale.add(known)
                    del self._values[known]
        self._values[variable] = value
        self._bound.add(variable)

    def __getitem__(self, variable: Any) -> Tensor:
        """Return a variable's value: an object array of nodes and floats."""
        # An unnamed variable may be a large constant, which takes no nodes.
        if variable.name and variable not in self._values:
            require_room(static_shape(variable) or ())
        with collector_paused():
            value = self._value(variable)
        if isinstance(value, Ragged):
            raise ragged.error(value, _label(variable))
        return as_objects(blended.written_out(value))

    def _value(self, variable: Any) -> Any:
        values, stack = self._values, [variable]
        self._roots[variable] = None
        while stack:
            top = stack[-1]
            node = top.owner
            if top in values:
                stack.pop()
            elif isinstance(top.type, RandomType):
                values[top] = None
            elif node is None:
                values[top] = _leaf(top)
            elif missing := [each for each in node.inputs if each not in values]:
                stack.extend(reversed(missing))
            else:
                outputs = self._lower(node, [values[each] for each in node.inputs])
                for output, value in zip(node.outputs, outputs, strict=True):
                    values.setdefault(output, value)
        return values[variable]

    def _lower(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        if any(isinstance(each, Ragged) for each in inputs):
            return self._recorded(node, inputs)
        try:
            outputs = self.apply(node, inputs, roots=self._roots)
        except ModelError:
            raise
        except RandomShapeError:
            return self._recorded(node, inputs)
        except (ValueError, IndexError) as error:
            shapes = ", ".join(str(each.shape) for each in inputs if hasattr(each, "shape"))
            raise ModelError(
                f"Cannot compute {_label(node.outputs[-1])} from values of shape {shapes}: {error}"
            ) from error
        if _kind(node) in ("Log", "Log1p") and _may_have_lost_digits(outputs[0]):
            return [self._refolded(node, outputs[0])]
        return outputs

    def _recorded(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        inputs = list(map(blended.written_out, inputs))
        if isinstance(node.op, Scan):
            return scans.of_any_length(type(self), node, inputs, list(self._roots))
        return ragged.record(node, inputs, self.apply)

    def _refolded(self, node: Any, folded: Tensor) -> Tensor:
        """Fold a logarithm again, now letting it see the exponentials that it is taken of."""
        between: dict[Any, bool] = {}
        cuts: dict[Any, Tensor] = {}

        def leads_to_exponential(variable: Any, depth: int) -> bool:
            owner = variable.owner
            if variable not in between and owner and depth and variable not in self._bound:
                arguments = [self._values.get(each) for each in owner.inputs]
                if _kind(owner) in _EXPONENTIALS and isinstance(arguments[0], np.ndarray):
                    cuts[owner.inputs[0]] = arguments[0]
                    between[variable] = True
                elif all(each in self._values for each in owner.inputs) and not takes_rng(owner):
                    found = [leads_to_exponential(each, depth - 1) for each in owner.inputs]
                    between[variable] = any(found)
            return between.get(variable, False)

        if not leads_to_exponential(node.inputs[0], 8):
            return folded
        inner = Lowering({})
        inner._values = {v: x for v, x in self._values.items() if not between.get(v)}
        numbers: dict[Any, Any] = {}
        for variable, value in cuts.items():
            inner._values[variable] = graph.elementwise(lambda _: graph.symbol(), value)
            numbers.update(zip(inner._values[variable].flat, value.flat, strict=True))
        argument = inner._value(node.inputs[0])
        if isinstance(argument, Ragged):
            return folded
        scalars = traversal.substitute(self.apply(node, [argument])[0].flat, numbers)
        result = settle(graph.tensor(scalars, folded.shape))
        return folded if is_symbolic(result) else result

    @classmethod
    def apply(
        cls, node: Any, inputs: Sequence[Any], rng: Any = None, roots: Iterable[Any] = ()
    ) -> list[Any]:
        """Lower one application of an op. ``rng`` lets a loop on constants make its draws."""
        if type(node.op).__module__.startswith("pytensor.xtensor"):
            raise ModelError(
                "Variables from pymc.dims and pytensor.xtensor cannot be compiled. Use the "
                "distributions in pymc itself, with dims=."
            )
        if (result := blended.lower(node, inputs)) is NotImplemented:
            result = cls._by_rule(node, inputs, rng, roots)
        if result is NotImplemented:
            result = python_ops.lower(node, list(map(blended.written_out, inputs)), cls.inline)
        return [settle(each) for each in (result if isinstance(result, list) else [result])]

    @classmethod
    def _by_rule(cls, node: Any, inputs: Sequence[Any], rng: Any, roots: Iterable[Any]) -> Any:
        op = node.op
        if isinstance(op, Blockwise):
            return inner_graphs.blockwise(cls, node, inputs)
        inputs = list(map(blended.written_out, inputs))
        if (function := find(RULES, op)) is not None:
            return function(node, *inputs)
        if isinstance(op, RandomVariable):
            return draws.draw(node, *inputs)
        if isinstance(op, ScalarOp):
            return scalar_ops.elemwise(node, *inputs)
        if isinstance(op, OpFromGraph):
            return inner_graphs.op_from_graph(cls, node, inputs)
        if isinstance(op, Scan):
            return scans.scan(cls, node, inputs, rng, list(roots))
        return NotImplemented

    @classmethod
    def inline(
        cls, variables: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> list[Any]:
        """Lower an inner graph afresh."""
        inner = cls({}, outputs)
        inner._values.update(zip(variables, inputs, strict=True))
        return [blended.written_out(inner._value(output)) for output in outputs]


def _kind(node: Any) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__


def _may_have_lost_digits(logarithm: Tensor) -> bool:
    if is_symbolic(logarithm) or logarithm.size > MAX_NODES:
        return False
    return not ((logarithm > -12) & (logarithm < np.inf)).all()


def _label(variable: Any) -> str:
    if variable.name:
        return repr(variable.name)
    return f"the result of {variable.owner.op}" if variable.owner else "an unnamed variable"


def _leaf(variable: Any) -> Any:
    if isinstance(variable, Constant):
        return settle(variable.data)
    if isinstance(variable, SharedVariable):
        return settle(variable.get_value())
    raise ModelError(f"The model uses {_label(variable)}, which has no value.")
