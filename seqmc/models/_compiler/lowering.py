"""Lower the PyTensor graph of one particle, as PyMC built it, to the scalar graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from seqmc._errors import ModelError
from seqmc.models._compiler import draws, indexing, linalg_ops, opaque, scalar_ops, tensor_ops
from seqmc.models._compiler.graph import Tensor
from seqmc.models._compiler.values import RULES, RandomShapeError, as_objects, find, settle

#: Importing these modules registers their rules.
_RULE_MODULES = (indexing, linalg_ops, scalar_ops, tensor_ops)


class Lowering:
    """The values of PyTensor variables as tensors of scalar nodes.

    Each variable is lowered once, so a random variable that is used twice is one draw.

    Parameters
    ----------
    givens : mapping of Variable to Tensor
        Values, numeric or symbolic, at which the graph is cut.
    """

    def __init__(self, givens: Mapping[Any, Any]) -> None:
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
                if derived and not stale.isdisjoint(known.owner.inputs):
                    stale.add(known)
                    del self._values[known]
        self._values[variable] = value
        self._bound.add(variable)

    def __getitem__(self, variable: Any) -> Tensor:
        """Return a variable's value: an object array of nodes and floats."""
        return as_objects(self._value(variable))

    def _value(self, variable: Any) -> Any:
        values, stack = self._values, [variable]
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
        try:
            return self.apply(node, inputs)
        except ModelError:
            raise
        except RandomShapeError:
            raise ModelError(
                f"The shape of {_label(node.outputs[-1])} depends on random values."
            ) from None
        except (ValueError, IndexError) as error:
            shapes = ", ".join(str(each.shape) for each in inputs if isinstance(each, np.ndarray))
            raise ModelError(
                f"Cannot compute {_label(node.outputs[-1])} from values of shape {shapes}: {error}"
            ) from error

    def apply(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        """Lower one application of an op."""
        op = node.op
        if (function := find(RULES, op)) is not None:
            result = function(node, *inputs)
        elif isinstance(op, RandomVariable):
            result = draws.draw(node, *inputs)
        elif isinstance(op, ScalarOp):
            result = scalar_ops.elemwise(node, *inputs)
        elif isinstance(op, OpFromGraph):
            result = self.inline(op.inner_inputs, inputs, op.inner_outputs)
        elif isinstance(op, Blockwise):
            core = op._create_dummy_core_node(node.inputs)
            k = op.batch_ndim(node)
            batch = np.broadcast_shapes(*(each.shape[:k] for each in inputs))
            full = [np.broadcast_to(each, batch + each.shape[k:]) for each in inputs]
            parts = [self.apply(core, [settle(x[i]) for x in full]) for i in np.ndindex(batch)]
            result = [
                np.stack(each).reshape(batch + each[0].shape) for each in zip(*parts, strict=True)
            ]
        else:
            result = NotImplemented
        if result is NotImplemented:
            result = opaque.fallback(node, inputs)
        return [settle(each) for each in (result if isinstance(result, list) else [result])]

    def inline(
        self, variables: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> list[Any]:
        """Lower an inner graph afresh."""
        inner = Lowering({})
        inner._values.update(zip(variables, inputs, strict=True))
        return [inner._value(output) for output in outputs]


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
