"""One of the model's functions, as ``value + A (x - m) + e`` with ``e ~ N(0, Q)`` around a mean.

For a linear function that is exact. The extended filter takes ``A`` and ``Q`` from derivatives at
``m``. The unscented one evaluates the function at ``Y_0``, the centre of the ``n`` states and
noises, and at ``Y_j+`` and ``Y_j-``, which lie ``sqrt(c)`` standard deviations along each of their
axes. With ``P = L L'``::

    D_j = (Y_j+ - Y_j-) / (2 sqrt(c))       B_j = (Y_j+ + Y_j-) / 2 - Y_0       b = sum(B_j) / c
    value = Y_0 + b                         A = D_states L^-1
    Q = D_noises D_noises' + B B' / c + (beta - alpha^2) b b'

These are the usual weighted sums, arranged so that no covariance is subtracted from another.
For an angle, ``Y_j - Y_0`` is taken the short way round the circle.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.dense import add_outer, solve_lower
from seqmc.inference._kalman.matrices import (
    SYMMETRIC,
    Pattern,
    factorise,
    multiply,
    padded_zeros,
    pattern_of,
)

#: The largest size of an observed angle: pi, even if it was rounded to single precision.
HALF_TURN = math.pi + 1e-6
#: A pivot this small, relative to its diagonal entry, is rounding error.
SINGULAR = 1e-14
#: The parts of a function.
OFFSET, SLOPE, LOADING = range(3)


class Stage(NamedTuple):
    """A function's kernel, which reads a point or sigma points in PREVIOUS, and what it has given.

    At a point it writes those entries of the three parts that are not constants.
    """

    address: int
    output: Any  # (rows, lanes)
    places: Any  # (rows, 2), where each belongs in its part
    ends: Any  # (4,), the rows at which the parts begin and end
    offset: Any  # (outputs,), the value; of a linear function, at zero
    value: Any  # (outputs,)
    slope: Any  # A, (outputs, states), padded
    pattern: Pattern  # of A
    loading: Any  # G with Q = G G', (outputs, noises); with sigma points, room for D_noises and B
    turned: Any  # G', padded
    noise: Any  # Q, (outputs, outputs), padded
    varies: Any  # (3,), which parts can differ between steps
    stale: Any  # (3,), which must be read again
    linear: bool
    diffuse: int  # how many of the first columns of G stand for flat variables
    points: Any  # (n, lanes), sigma points, states first; no rows if there are none
    inputs: int  # how many states it reads
    spread: float  # c
    excess: float  # beta - alpha^2
    angles: Any  # (outputs,), which are angles
    cuts: Any  # (outputs,), which angles may jump by a turn between sigma points


def new_stage(present: NDArray[np.bool_], noises: int, **fields: Any) -> Stage:
    """Allocate a stage whose slope can be other than zero where ``present`` is true."""
    outputs, states = present.shape
    plain = {
        "places": np.zeros((0, 2), dtype=np.int64),
        "ends": np.zeros(4, dtype=np.int64),
        "offset": np.zeros(outputs),
        "value": np.zeros(outputs),
        "slope": padded_zeros(outputs, states),
        "pattern": pattern_of(present),
        "loading": np.zeros((outputs, noises)),
        "turned": padded_zeros(noises, outputs),
        "noise": padded_zeros(outputs, outputs),
        "varies": np.ones(3, dtype=np.bool_),
        "stale": np.ones(3, dtype=np.bool_),
        "linear": False,
        "diffuse": 0,
        "points": np.zeros((0, 1)),
        "inputs": states,
        "spread": 0.0,
        "excess": 0.0,
        "cuts": np.zeros(outputs, dtype=np.bool_),
    }
    return Stage(**plain | fields)


@jit()
def wrap(angle: float) -> float:
    """Bring an angle into [-pi, pi]."""
    return float(angle - 2 * math.pi * np.rint(angle / (2 * math.pi)))


@jit()
def _read_parts(stage: Stage) -> float:
    """Copy what the kernel wrote. Return 0, or NaN if any of it is not finite."""
    (outputs, noises), poison = stage.loading.shape, 0.0
    for part in range(3):
        for row in range(stage.ends[part], stage.ends[part + 1] if stage.stale[part] else 0):
            i, j, entry = stage.places[row, 0], stage.places[row, 1], stage.output[row, 0]
            # A variance that overflows would pass for zero once it is factorised.
            poison += 0.0 * (entry * entry if part == LOADING else entry)
            if part == OFFSET:
                stage.offset[i] = entry
            elif part == SLOPE:
                stage.slope[i, j] = entry
            else:
                stage.loading[i, j] = stage.turned[j, i] = entry
    if stage.stale[LOADING] and stage.ends[LOADING] < stage.ends[LOADING + 1]:
        shape = (outputs, noises, outputs)
        multiply(stage.noise, stage.loading, stage.turned, shape, 0.0, SYMMETRIC)
    for part in range(3 if poison == 0 else 0):
        stage.stale[part] = stage.varies[part]
    return poison


@jit()
def _place_points(stage: Stage, mean: Any, cov: Any, factor: Any) -> None:
    """Set the states' rows of the sigma points, and leave ``L`` in ``factor``."""
    n, d, reach = stage.points.shape[0], stage.inputs, math.sqrt(stage.spread)
    factorise(factor, cov, d, SINGULAR)
    for i in range(d):
        for j in range(2 * n + 1):
            stage.points[i, j] = mean[i]
        for j in range(i + 1):
            stage.points[i, 1 + j] += reach * factor[i, j]
            stage.points[i, 1 + n + j] -= reach * factor[i, j]


@jit()
def _regress(stage: Stage, factor: Any) -> float:
    """Fit a line to the values at the sigma points. Return 0, or NaN if one is not finite."""
    n, d, reach = stage.points.shape[0], stage.inputs, math.sqrt(stage.spread)
    outputs, y, value, poison = stage.value.size, stage.output, stage.offset, 0.0
    for i in range(outputs):
        for j in range(1, 2 * n + 1 if stage.cuts[i] else 0):
            y[i, j] = y[i, 0] + wrap(y[i, j] - y[i, 0])
        shift = 0.0
        for j in range(n):
            slope = (y[i, 1 + j] - y[i, 1 + n + j]) / (2 * reach)
            bend = 0.5 * (y[i, 1 + j] + y[i, 1 + n + j]) - y[i, 0]
            if j < d:
                stage.slope[i, j] = slope
            else:
                stage.loading[i, n + j - d] = slope
            stage.loading[i, j] = bend / reach
            shift += bend / stage.spread
        solve_lower(factor, stage.slope[i], d, d >= 0)
        value[i] = y[i, 0] + shift
        poison += 0.0 * value[i]
        for j in range(i + 1):
            product = stage.excess * (value[i] - y[i, 0]) * (value[j] - y[j, 0])
            stage.noise[i, j] = stage.noise[j, i] = product
    add_outer(stage.noise, stage.loading, stage.loading, outputs, outputs, 2 * n - d, 1.0)
    return poison


@jit()
def _call(stage: Stage, frame: Any, mean: Any, cov: Any, factor: Any) -> int:
    n = stage.points.shape[0]
    frame[f.PREVIOUS, 0], frame[f.CURRENT, 0] = mean.ctypes.data, stage.output.ctypes.data
    frame[f.PREVIOUS, 1] = frame[f.CURRENT, 1] = stage.output.shape[1]
    if n:
        _place_points(stage, mean, cov, factor)
        frame[f.PREVIOUS, 0] = stage.points.ctypes.data
    status = call_kernel(stage.address, frame.ctypes.data, 0, 2 * n + 1, 0)
    if status != f.DONE:
        return int(status)
    poison = _regress(stage, factor) if n else _read_parts(stage)
    return f.DONE if poison == 0 else f.INVALID


@jit(fastmath={"contract", "reassoc"})
def evaluate(stage: Stage, mean: Any) -> int:
    """Set the value at ``mean``, from parts that have been read."""
    starts, columns, poison = stage.pattern.starts, stage.pattern.columns, 0.0
    for i in range(stage.value.size):
        value = stage.offset[i]
        if stage.linear and starts[i + 1] - starts[i] == stage.inputs:
            for j in range(stage.inputs):
                value += stage.slope[i, j] * mean[j]
        elif stage.linear:
            for n in range(starts[i], starts[i + 1]):
                value += stage.slope[i, columns[n]] * mean[columns[n]]
        stage.value[i] = value
        poison += 0.0 * value
    return f.DONE if poison == 0 else f.INVALID


@jit()
def is_stale(stage: Stage) -> bool:
    """Tell whether the kernel must be called."""
    return bool(stage.stale[OFFSET] | stage.stale[SLOPE] | stage.stale[LOADING])


@jit()
def linearise(stage: Stage, frame: Any, mean: Any, cov: Any, factor: Any) -> int:
    """Set the value, ``A`` and ``Q`` around these moments. ``factor`` is room to work in."""
    if is_stale(stage):
        status = _call(stage, frame, mean, cov, factor)
        if status != f.DONE:
            return int(status)
    return int(evaluate(stage, mean))
