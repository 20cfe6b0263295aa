"""Ops without a rule, which run their own Python code on each particle or on all at once."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.tensor.basic import constant
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend import draws, opaque
from seqmc.models._compiler.frontend.opaque import Shape
from seqmc.models._compiler.frontend.values import find, native, static_shape
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, Tensor
from seqmc.models._compiler.scalars.tensors import is_symbolic, settle

#: Particles in the trial of a user's sampler. No length in a model is likely to be its multiple.
_TRIAL = 37


def name_of(op: Any) -> str:
    """Return what a user would call an op."""
    return str(op.name) if isinstance(op, RandomVariable) else str(op)


def takes_rng(node: Any) -> bool:
    """Tell whether an op is given a random generator."""
    return any(isinstance(each.type, RandomType) for each in node.inputs)


def perform(node: Any, inputs: Sequence[Any], rng: Any = None) -> list[Any]:
    """Run an op's own code on constants."""
    if isinstance(node.op, RandomVariable):
        size, *parameters = map(native, inputs[1:], node.inputs[1:])
        size = None if size is None else tuple(size.tolist())
        return [None, settle(np.asarray(node.op.rng_fn(rng, *parameters, size), node.op.dtype))]
    # An op copies its generator, so it gets a new one each time.
    arguments = [
        np.random.default_rng(rng.integers(1 << 63))
        if isinstance(variable.type, RandomType)
        else native(value, variable)
        for value, variable in zip(inputs, node.inputs, strict=True)
    ]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, arguments, storage)
    return [
        None if isinstance(output.type, RandomType) else settle(cell[0])
        for cell, output in zip(storage, node.outputs, strict=True)
    ]


def one_by_one(
    name: str,
    function: Callable[[list[Any], Any], Sequence[Any]],
    inputs: Sequence[Any],
    shapes: Sequence[Shape],
) -> Callable[[Any, int, list[Any]], list[Tensor]]:
    """Turn ``function(inputs, rng)`` for one particle into a function for `opaque.call`."""
    varies = [is_symbolic(each) for each in inputs]

    def run(rng: Any, n: int, arrays: list[Any]) -> list[Tensor]:
        results = [np.full((n, *shape), np.nan) for shape in shapes]
        for i in range(n):
            own = [x[i, ...] if v else x for x, v in zip(arrays, varies, strict=True)]
            try:
                outputs = function(own, rng)
            except np.linalg.LinAlgError:
                continue
            except Exception:
                # A NaN has its own explanation, further up.
                if any(v and np.isnan(x).any() for x, v in zip(own, varies, strict=True)):
                    continue
                raise
            for result, output, shape in zip(results, outputs, shapes, strict=True):
                if np.shape(output) != shape and not np.size(output) == result[i].size == 1:
                    raise ModelError(
                        f"{name} gave a result of shape {np.shape(output)} where {shape} was "
                        "expected. A shape must be the same for all particles and steps."
                    )
                result[i] = np.reshape(output, shape)
        return results

    return run


def _trial_value(value: Any, variable: Any, number: float) -> Any:
    if not is_symbolic(value):
        return value
    filler = np.full(value.shape, number if "float" in variable.type.dtype else np.ceil(number))
    if value.ndim >= 2 and value.shape[-1] == value.shape[-2]:
        filler = filler * np.eye(value.shape[-1])
    return graph.elementwise(lambda x, y: y if isinstance(x, Node) else x, value, filler).astype(
        float
    )


def _trial(node: Any, inputs: Sequence[Any], number: float) -> list[Any]:
    return [_trial_value(x, v, number) for x, v in zip(inputs, node.inputs, strict=True)]


def _declared_shapes(node: Any, inputs: Sequence[Any], inline: Any) -> Iterator[Any]:
    """Yield what an op says about the shapes of its outputs."""
    yield [static_shape(output) for output in node.outputs]
    known = [tuple(map(constant, x.shape)) if hasattr(x, "shape") else None for x in inputs]
    try:
        old_style = len(inspect.signature(node.op.infer_shape).parameters) > 2
        shapes = node.op.infer_shape(*([None] if old_style else []), node, known)
    except Exception:  # infer_shape is optional, and ops decline it in many ways
        return

    def length(x: Any) -> Any:
        return inline(node.inputs, inputs, [x])[0] if hasattr(x, "owner") else settle(x)

    lengths = [[length(x) for x in (() if shape is None else shape)] for shape in shapes]
    if all(isinstance(x, np.ndarray) and not is_symbolic(x) for each in lengths for x in each):
        yield [tuple(map(int, each)) for each in lengths]


def _shapes(node: Any, inputs: Sequence[Any], inline: Any) -> list[Shape]:
    for shapes in _declared_shapes(node, inputs, inline):
        if None not in shapes:
            return list(shapes)
    failure = None
    for number in (0.5, 2.0, 0.0):
        try:
            outputs = perform(node, _trial(node, inputs, number), np.random.default_rng(0))
        except Exception as error:
            failure = error
        else:
            return [np.shape(each) for each in outputs]
    raise ModelError(
        f"Cannot tell the shape of the result of {name_of(node.op)}, which failed on trial values "
        f"({failure}). Give its output type a shape, as in pt.TensorType('float64', shape=(3,))."
    ) from failure


def _with_particle_axis(node: Any, arrays: Sequence[Any], varies: Sequence[bool], ndim: int) -> Any:
    """Convert a random variable's parameters so that they broadcast to particles and batch."""
    parameters = []
    described = zip(arrays[2:], varies[2:], node.inputs[2:], node.op.ndims_params, strict=True)
    for x, has_axis, variable, core in described:
        if has_axis:
            x = x.reshape((len(x), *(1,) * (ndim + core + 1 - x.ndim), *x.shape[1:]))
        parameters.append(native(x, variable))
    return parameters


class _WatchedGenerator(np.random.Generator):
    """A generator that notes how many numbers each of its methods returned."""

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(0))
        self._sizes: list[int] = []

    def __getattribute__(self, name: str) -> Any:
        method = super().__getattribute__(name)
        if name.startswith("_") or not callable(method):
            return method

        def watched(*args: Any, **kwargs: Any) -> Any:
            result = method(*args, **kwargs)
            self._sizes.append(np.size(result))
            return result

        return watched


def _keeps_particles_apart(sample: Any, node: Any, inputs: Sequence[Any], shape: Shape) -> bool:
    """Try whether a sampler gives each particle its own noise and its own parameters.

    One that ignores ``size``, or reduces over a parameter, is right for a single particle and
    would be silently wrong for many.
    """
    base, firsts = _trial(node, inputs, 0.5), []
    for number in (0.5, 0.75, 1.5):
        arrays = [
            np.stack([first, *[other] * (_TRIAL - 1)]) if is_symbolic(x) else x
            for x, first, other in zip(inputs, base, _trial(node, inputs, number), strict=True)
        ]
        rng = _WatchedGenerator()
        try:
            with np.errstate(all="ignore"):
                result = sample(rng, _TRIAL, arrays)
        except Exception:
            return False
        shares_noise = not rng._sizes or any(size % _TRIAL for size in rng._sizes)
        if shares_noise or result.shape != (_TRIAL, *shape):
            return False
        firsts.append(result[0])
    return all(np.array_equal(firsts[0], each) for each in firsts)


def _draw_at_once(node: Any, inputs: Sequence[Any], shape: Shape) -> Any:
    """Return a function that draws for all particles in one call, or None if that is not safe."""
    batch, varies = shape[: len(shape) - node.op.ndim_supp], [is_symbolic(x) for x in inputs]

    def sample(rng: Any, n: int, arrays: Sequence[Any]) -> Tensor:
        parameters = _with_particle_axis(node, arrays, varies, len(batch))
        return np.asarray(node.op.rng_fn(rng, *parameters, (n, *batch)), node.op.dtype)

    def run(rng: Any, n: int, arrays: Sequence[Any]) -> list[Tensor]:
        result, sound = np.full((n, *shape), np.nan), np.ones(n, dtype=bool)
        for x, v in zip(arrays, varies, strict=True):
            if v:
                sound &= ~np.isnan(x).reshape(n, -1).any(axis=1)
        if sound.any():
            kept = [x[sound] if v else x for x, v in zip(arrays, varies, strict=True)]
            result[sound] = sample(rng, int(sound.sum()), kept)
        return [result]

    return run if _keeps_particles_apart(sample, node, inputs, shape) else None


def _ufunc(node: Any) -> Any:
    spec = getattr(node.op.scalar_op, "nfunc_spec", None)
    if spec is None or spec[1:] != (len(node.inputs), 1):
        return None
    module, _, name = spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)

    def run(*arrays: Tensor) -> Tensor:
        result = function(*map(native, arrays, node.inputs))
        return np.where(np.isnan(sum(arrays)), np.nan, result)

    return run


def _expm(node: Any) -> Any:
    import scipy.linalg

    return scipy.linalg.expm


def _eigh(node: Any) -> Any:
    if len(node.inputs) > 1:
        return None
    lower = node.op.UPLO == "L" if hasattr(node.op, "UPLO") else node.op.lower
    return lambda a: tuple(np.linalg.eigh(a, "L" if lower else "U"))


#: For an op, a function of its inputs that broadcasts over a first axis, or None.
_BROADCASTING: dict[str, Callable[[Any], Any]] = {
    "Elemwise": _ufunc,
    "Expm": _expm,
    "Eigh": _eigh,
    "MatrixPinv": lambda node: lambda a: np.linalg.pinv(a, hermitian=node.op.hermitian),
    "SplineWrapper": lambda node: node.op.spline,
}


def _compute_at_once(node: Any, inputs: Sequence[Any], slowly: Any) -> Any:
    make = find(_BROADCASTING, node.op)
    function = None if make is None else make(node)
    if function is None:
        return None
    varies = [is_symbolic(each) for each in inputs]

    def run(rng: Any, n: int, arrays: list[Any]) -> Sequence[Any]:
        try:
            result = function(*(x if v else x[None] for x, v in zip(arrays, varies, strict=True)))
        except (np.linalg.LinAlgError, ValueError):
            return slowly(rng, n, arrays)  # type: ignore[no-any-return]
        return result if isinstance(result, tuple) else [result]

    return run


def lower(node: Any, inputs: Sequence[Any], inline: Any) -> list[Any]:
    """Fold an op that has no rule if it is constant, and otherwise make it a call."""
    op, name, random = node.op, name_of(node.op), takes_rng(node)
    if not random and not any(map(is_symbolic, inputs)):
        return perform(node, inputs)
    if isinstance(op, RandomVariable):
        batch = draws.batch_shape(node, inputs[1], list(inputs[2:]))
    if isinstance(op, RandomVariable) and not op.ndim_supp:
        every = [(), batch]
    else:
        every = _shapes(node, inputs, inline)
    kept = [k for k, each in enumerate(node.outputs) if not isinstance(each.type, RandomType)]
    shapes = [every[k] for k in kept]
    if getattr(getattr(op, "_random_fn", None), "__qualname__", "").startswith("default_not_impl"):
        reason = f"{name} has no sampler; give the CustomDist `dist` or `random`"
        return [None, graph.elementwise(lambda _: graph.undrawable(reason), np.zeros(shapes[0]))]
    whole = [
        k for k, x in enumerate(inputs) if is_symbolic(x) and "float" not in node.inputs[k].dtype
    ]

    def once(values: list[Any], rng: Any) -> list[Any]:
        if any(np.isnan(values[k]).any() for k in whole):
            raise ValueError("an integer is NaN")
        outputs = perform(node, values, rng)
        return [outputs[k] for k in kept]

    slowly = one_by_one(name, once, inputs, shapes)
    if isinstance(op, RandomVariable):
        quickly = _draw_at_once(node, inputs, shapes[0])
    else:
        quickly = _compute_at_once(node, inputs, slowly)
    results = dict(
        zip(kept, opaque.call(name, quickly or slowly, inputs, shapes, random), strict=True)
    )
    return [results.get(k) for k in range(len(node.outputs))]
