"""Compiled graphs as Python functions of arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, PerformanceWarning, warn
from seqmc.models._compiler.backends.kernel import Kernel, compile_kernel, padded
from seqmc.models._compiler.scalars import queries
from seqmc.models._compiler.scalars.graph import Buffer
from seqmc.models._program import flat
from seqmc.models._program.layout import Layout, Store, Values
from seqmc.models._program.program import Program

_SHARED, _VARYING, _OUTPUT = Buffer(0, shared=True), Buffer(1), Buffer(2)


def compile_for(program: Program, stores: Sequence[Store]) -> Kernel:
    """Compile a kernel, and warn once per model about each operation that stays in Python."""
    try:
        kernel = compile_kernel(stores)
    except ModelError as error:
        if not (flat.variables(program.initial) and queries.why_undrawable(x for *_, x in stores)):
            raise
        raise ModelError(
            "initial() starts from pm.Flat, which is improper, so neither particles nor "
            "simulations can be drawn from it. If the model is linear and Gaussian, fit it with "
            "method='kalman', or with sq.SMC2(inner='kalman') if parameters are free. Otherwise "
            "give those states a proper prior, such as pm.Normal."
        ) from error
    reported = program.cached("obstacles", set)
    if new := [name for name in kernel.obstacles if name not in reported]:
        reported.update(new)
        warn(
            f"Cannot compile {', '.join(new)}, so this part of the model runs through NumPy. "
            "That is slower. It also hides the model's structure, so method='auto' may choose a "
            "noisier filter: see attrs['method'].",
            PerformanceWarning,
        )
    return kernel


class BatchFunction:
    """A graph over named arrays, evaluated for a whole batch of arguments in one call.

    Arguments may have leading batch axes, which broadcast. ``build`` makes the outputs from the
    arguments. It is compiled once for each set of arguments that come without batch axes.
    """

    def __init__(
        self,
        program: Program,
        shapes: Mapping[str, tuple[int, ...]],
        build: Callable[[Values], Values],
    ) -> None:
        self.program = program
        self.shapes = dict(shapes)
        self._build = build
        self._compiled: dict[frozenset[str], tuple[Kernel, Layout, Layout, Layout]] = {}

    def _compile(self, batched: frozenset[str]) -> tuple[Kernel, Layout, Layout, Layout]:
        if batched not in self._compiled:
            shared = Layout({k: v for k, v in self.shapes.items() if k not in batched})
            varying = Layout({k: v for k, v in self.shapes.items() if k in batched})
            values = self._build(shared.load(_SHARED) | varying.load(_VARYING))
            outputs = Layout({name: value.shape for name, value in values.items()})
            kernel = compile_for(self.program, outputs.store(_OUTPUT, values))
            self._compiled[batched] = kernel, shared, varying, outputs
        return self._compiled[batched]

    def __call__(
        self,
        arguments: Mapping[str, Any],
        size: tuple[int, ...] = (),
        rng: np.random.Generator | None = None,
    ) -> dict[str, NDArray[np.float64]]:
        """Return the outputs, with the batch axes of the arguments and ``size`` first."""
        batches = {
            name: np.shape(arguments[name])[: np.ndim(arguments[name]) - len(shape)]
            for name, shape in self.shapes.items()
        }
        batch = np.broadcast_shapes(size, *batches.values())
        kernel, shared, varying, outputs = self._compile(
            frozenset(k for k in batches if batches[k])
        )
        count = math.prod(batch)
        stride = padded(count)
        buffers = (
            shared.join(arguments),
            np.zeros((varying.width, stride)),
            np.empty((outputs.width, stride)),
        )
        columns = buffers[1][:, :count].reshape(varying.width, *batch)
        for name, part in varying.split(columns, axis=0).items():
            part[...] = arguments[name]
        frame = np.array([(buffer.ctypes.data, stride) for buffer in buffers], dtype=np.int64)
        if count:
            kernel(frame, 0, count, 0 if rng is None else int(rng.integers(2**63)))
        return outputs.split(buffers[2][:, :count].reshape(outputs.width, *batch), axis=0)
