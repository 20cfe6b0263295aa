"""Values whose shape differs between particles, such as ``x[x > 0]`` or a while-loop's history.

Ops on them are only recorded. Where a result has a fixed shape again, the record becomes one call
that replays it for each particle.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor.random.type import RandomType

from seqmc._errors import ModelError
from seqmc.models._compiler.backends.interpreter import evaluate
from seqmc.models._compiler.frontend import opaque, python_ops
from seqmc.models._compiler.frontend.values import regroup, static_shape
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.tensors import is_symbolic, settle


@dataclass(frozen=True, eq=False)
class Known:
    """Variables made from an op's outputs that need no replay, and whether they hold its draws."""

    values: Mapping[Any, Any]
    random: bool


@dataclass(frozen=True, eq=False)
class Step:
    """A recorded op. Its last input is its seed, if it draws, so that all replays agree."""

    node: Any
    inputs: Sequence[Any]
    known: Known | None = None


@dataclass(frozen=True, eq=False)
class Ragged:
    """One output of a recorded op."""

    step: Step
    index: int


def realise(values: Sequence[Any], rng: Any) -> list[Any]:
    """Make the draws and checks in values that depend on nothing else."""
    pending = list(filter(is_symbolic, values))
    if not pending:
        return list(values)
    numbers = evaluate([each for x in pending for each in x.flat], {}, 1, rng)[:, 0]
    made = iter(regroup(numbers, [x.shape for x in pending]))
    return [settle(next(made)) if is_symbolic(each) else each for each in values]


def _draws(node: Any) -> bool:
    inner = getattr(node.op, "fgraph", None)
    return python_ops.takes_rng(node) or (inner is not None and any(map(_draws, inner.apply_nodes)))


def _history(last: Step) -> list[Step]:
    """List the steps that one needs, in an order in which they can run."""
    done: dict[Step, None] = {}
    stack = [last]
    while stack:
        needed = [x.step for x in stack[-1].inputs if isinstance(x, Ragged) and x.step not in done]
        if needed:
            stack.extend(needed)
        else:
            done[stack.pop()] = None
    return list(done)


def error(value: Ragged, label: str) -> ModelError:
    """Explain why a value cannot be used."""
    return ModelError(
        f"The shape of {label} depends on random values or on the step, through "
        f"{_history(value.step)[0].node.op}. Shapes must be fixed: use pm.math.switch in place of "
        "a mask, and x[start + pt.arange(length)] in place of a moving slice."
    )


def record(
    node: Any, inputs: Sequence[Any], apply: Callable[..., list[Any]], known: Known | None = None
) -> list[Any]:
    """Record an op; ``apply(node, inputs, rng)`` will run it on constants."""
    last = Step(node, [*inputs, settle(graph.uniform()) if _draws(node) else None], known)
    steps = _history(last)
    earlier = [step.known for step in steps[:-1] if step.known]
    for each in earlier:
        if node.outputs[0] in each.values:
            return [each.values[node.outputs[0]]]
    outputs: list[Any] = [Ragged(last, k) for k in range(len(node.outputs))]
    shapes = {}
    for k, output in enumerate(node.outputs):
        if isinstance(output.type, RandomType):
            outputs[k] = None
        elif hasattr(output.type, "dtype") and (shape := static_shape(output)) is not None:
            shapes[k] = shape
    # A while-loop may stop before the length that its type states.
    if not shapes or type(node.op).__name__ == "Scan":
        return outputs
    if any(each.random for each in earlier):
        # A replay would make other draws than those behind the last values.
        raise ModelError(
            "A scan that draws, and whose length varies, is used for more than its last values "
            "here. Give it a fixed n_steps and no until(), or carry what is needed as an output."
        )
    operands = [x for step in steps for x in step.inputs if not isinstance(x, Ragged)]

    def replay(values: list[Any], _rng: Any) -> list[Any]:
        given, results = iter(values), {}  # type: ignore[var-annotated]
        for step in steps:
            *arguments, seed = (
                results[x.step][x.index] if isinstance(x, Ragged) else next(given)
                for x in step.inputs
            )
            rng = np.random.default_rng(0 if seed is None else int(seed * 2**53))
            results[step] = realise(apply(step.node, arguments, rng), rng)
        return [results[last][k] for k in shapes]

    name = f"{steps[0].node.op}, whose shape varies"
    run = python_ops.one_by_one(name, replay, operands, list(shapes.values()))
    for k, tensor in zip(
        shapes, opaque.call(name, run, operands, list(shapes.values())), strict=True
    ):
        outputs[k] = tensor
    return outputs
