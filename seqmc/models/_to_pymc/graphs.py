"""PyTensor graphs of one step, carried over all steps, and random variables made of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.traversal import ancestors

from seqmc.models._program.block import Block

#: Tensors by name, and the tensors to put in place of placeholders.
Named = dict[str, Any]
Swaps = dict[Any, Any]


def _fitted(swaps: Swaps, leading: tuple[int, ...] = ()) -> Swaps:
    """Give each replacement the type of its placeholder, after any leading axes."""
    fitted = {}
    for old, new in swaps.items():
        value, shape = pt.as_tensor(new).astype(old.dtype), (*leading, *old.type.shape)
        fitted[old] = pt.specify_shape(value, shape) if shape else value
    return fitted


def _copied(tensors: list[Any], swaps: Swaps) -> list[Any]:
    # clone_replace would copy the replacements too, and a copy of a random variable is another one.
    memo = clone_get_equiv(list(swaps), tensors, False, False, dict(swaps))
    return [memo[tensor] for tensor in tensors]


def swaps_for(block: Block, scope: Named, values: Named | None = None) -> Swaps:
    """Pair a block's placeholders with what is known of its arguments and of its own variables."""
    swaps = {tensor: scope[name] for name, tensor in block.arguments.items() if name in scope}
    return swaps | {block.placeholders[k]: v for k, v in (values or {}).items()}


def inlined(block: Block, tensor: Any) -> Any:
    """Write a graph in terms of the block's arguments and random variables alone."""
    for name in reversed(block.variables):
        if name not in block.random and block.placeholders[name] in ancestors([tensor]):
            tensor = at(tensor, {block.placeholders[name]: block.conditional(name)})
    return tensor


def needs(tensor: Any, placeholders: Any) -> bool:
    """Tell whether a graph depends on any of some placeholders."""
    return not set(placeholders).isdisjoint(ancestors([tensor]))


def at(tensor: Any, swaps: Swaps) -> Any:
    """Return a copy of a graph at one step."""
    return _copied([tensor], _fitted(swaps))[0]


def over(tensor: Any, constant: Swaps, varying: Swaps, steps: int) -> Any:
    """Return a graph at all steps at once, with time first, as it is in ``varying``."""
    # A check of parameters would become a loop of assertions, where PyMC expects -inf.
    copy = FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False, copy_orphans=False)
    out2in(local_check_parameter_to_ninf_switch).rewrite(copy)
    result = vectorize_graph(copy.outputs[0], _fitted(constant) | _fitted(varying, (steps,)))
    if result.ndim == tensor.ndim:
        return pt.broadcast_to(result, (steps, *result.shape))
    return result


def scan(
    tensors: Named, constant: Swaps, varying: Swaps, carried: Mapping[str, Any], steps: int
) -> Named:
    """Return graphs step after step, with new draws at each.

    ``carried`` gives, for an output that the next step reads, its placeholder and first value.
    """
    updates = collect_default_updates(list(tensors.values()))
    constant, varying = _fitted(constant), _fitted(varying, (steps,))
    starts = _fitted(dict(carried.values()))
    names = [*carried, *(name for name in tensors if name not in carried)]
    outputs = [tensors[name] for name in names]

    def step(*inner: Any) -> list[Any]:
        swaps = dict(zip([*varying, *starts, *updates, *constant], inner, strict=True))
        generators = {rng: swaps.pop(rng) for rng in updates}
        new = _copied([*outputs, *updates.values()], _fitted(swaps) | generators)
        kept = _fitted(dict(zip(starts, new, strict=False)))
        return [*kept.values(), *new[len(starts) :]]

    results = pytensor.scan(
        step,
        sequences=list(varying.values()),
        outputs_info=[*starts.values(), *[None] * (len(names) - len(starts)), *updates],
        non_sequences=list(constant.values()),
        n_steps=steps,
        return_list=True,
        return_updates=False,
    )
    return dict(zip(names, results, strict=False))


def marginal_density(block: Block, name: str, absent: Any) -> Any:
    """Return the density of the present components of a multivariate normal or Student-t."""
    node, y = block.conditional(name).owner, block.placeholders[name]
    *degrees, mean, scale = node.op.dist_params(node)
    either = absent[..., None] | absent[..., None, :]
    identity = pt.eye(block.variables[name].shape[-1])
    factor = pt.linalg.cholesky(pt.switch(either, identity, scale))
    white = pt.linalg.solve_triangular(factor, pt.switch(absent, 0, y - mean), lower=True, b_ndim=1)
    distance, count = (white**2).sum(axis=-1), (~absent).sum(axis=-1)
    log_scale = pt.log((factor * identity).sum(axis=-1)).sum(axis=-1)
    if not degrees:
        return -0.5 * (distance + count * math.log(2 * math.pi)) - log_scale
    nu = degrees[0]
    constant = pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count / 2 * pt.log(nu * math.pi)
    return constant - log_scale - (nu + count) / 2 * pt.log1p(distance / nu)


class SeriesRV(SymbolicRandomVariable):
    """A variable over time. Its first input is its draw, and its density reads only the others."""

    default_output = 0
    _print_name = ("Series", "\\operatorname{Series}")


@_logprob.register(SeriesRV)
def _series_density(op: Any, values: Any, _draw: Any, *parents: Any, **_: Any) -> Any:
    return op.density(values[0], dict(zip(op.parents, parents, strict=True)))


@_support_point.register(SeriesRV)
def _series_start(op: Any, rv: Any, _draw: Any, *parents: Any) -> Any:
    start = op.start(dict(zip(op.parents, parents, strict=True)))
    return pt.broadcast_to(start, rv.type.shape).astype(rv.dtype)


def series_rv(
    draw: Any,
    parents: Named,
    density: Callable[[Any, Named], Any],
    start: Callable[[Named], Any],
    ndim_supp: int,
) -> Any:
    """Make a random variable from its draw, its log-density and a point inside its support."""
    members = {"density": staticmethod(density), "start": staticmethod(start)}
    kind = type("SeriesRV", (SeriesRV,), {"parents": tuple(parents), **members})
    inner = [each.type() for each in (draw, *parents.values())]
    return kind(inputs=inner, outputs=[inner[0].copy()], ndim_supp=ndim_supp)(
        draw, *parents.values()
    )


class SeriesTransform(Transform):
    """The transforms of the steps of a `SeriesRV`, as ``apply(method, value, parents)``."""

    def __init__(
        self, name: str, parents: Sequence[str], apply: Callable[[str, Any, Named], Any]
    ) -> None:
        self.name, self._parents, self._apply = name, tuple(parents), apply

    def _call(self, method: str, value: Any, inputs: Sequence[Any]) -> Any:
        return self._apply(method, value, dict(zip(self._parents, inputs[1:], strict=True)))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._call("forward", value, inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._call("backward", value, inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._call("log_jac_det", value, inputs).sum()


def typical(block: Block, scope: Named) -> Named:
    """Return a point inside the support of each variable of a block."""
    values: Named = {}
    for name in block.variables:
        tensor = block.conditional(name)
        point = support_point(tensor) if name in block.random else tensor
        values[name] = at(point, swaps_for(block, scope, values))
    return values
