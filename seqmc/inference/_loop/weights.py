"""Log weights to weights, evidence, effective sample size and moments.

Particles are handled in blocks that stay in the processor's cache. Each block scales its weights
by its own largest one and leaves its sums in a row of ``partial``; `combine` then puts the blocks
on one scale.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._loop.passes import Pass, block_pass, larger, reduced
from seqmc.models._compiler.backends import vector_math
from seqmc.models._compiler.backends.ir import DOUBLES, Value

#: Columns of ``partial``: the largest log weight, the sums of the scaled weights and of their
#: squares, the factor that normalises them, and the share of all weight that lies before the block
#: and up to its end. Each summarised row then has a mean and a sum of squares about it.
PEAK, TOTAL, SQUARES, SCALE, LEFT, RIGHT, MOMENTS = range(7)
#: A weight further below the largest is zero, which keeps slow subnormal numbers out of the sums.
_NEGLIGIBLE = -300.0


def _weighted_sum(code: Pass, values: Value, centre: Value | None) -> Value:
    weights, total = code.address(f.WEIGHTS), code.variable(DOUBLES, 0)
    with code.groups() as i:
        weight, value = weights.at(i).load(DOUBLES), values.at(i).load(DOUBLES)
        if centre is not None:
            value = (value - centre) * (value - centre)
        total.store(weight.muladd((weight > 0).choose(value, 0), total.load(DOUBLES)))
    return reduced(total.load(DOUBLES))


@block_pass
def weigh(code: Pass) -> None:
    """Add increments to the carried log weights, and sum up. NaN or ``+inf`` gives a NaN total."""
    increments, updated, weights = map(code.address, (f.INCREMENT, f.UPDATED, f.WEIGHTS))
    shift, stop = code.number(f.SHIFT, 0).real().broadcast(), code.stop.broadcast()
    peaks, sums = code.variable(DOUBLES, -math.inf), code.sums()
    with code.groups() as i:
        carried = code.optional(f.LOG_WEIGHTS, 0, i, shift.lift(0))
        value = (carried - shift) + increments.at(i).load(DOUBLES)
        value = (code.indices(i) < stop).choose(value, -math.inf)
        updated.at(i).store(value)
        peaks.store(larger(value, peaks.load(DOUBLES)))
    peak = reduced(peaks.load(DOUBLES), larger)

    origin = peak.equals(-math.inf).choose(0, peak).broadcast()
    totals, squares = code.variable(DOUBLES, 0), code.variable(DOUBLES, 0)
    with code.groups() as i:
        value = updated.at(i).load(DOUBLES) - origin
        small = value < _NEGLIGIBLE
        weight = small.choose(0, vector_math.moderate_exp(small.choose(0, value)))
        weights.at(i).store(weight)
        totals.store(totals.load(DOUBLES) + weight)
        squares.store(weight.muladd(weight, squares.load(DOUBLES)))
    total = reduced(totals.load(DOUBLES))
    sums.at(PEAK).store(peak)
    sums.at(TOTAL).store(total)
    sums.at(SQUARES).store(reduced(squares.load(DOUBLES)))

    with code.function.count(code.zero, code.number(f.BLOCKS)) as row:
        values = code.address(f.CURRENT).at(row * code.number(f.CURRENT))
        mean = (total > 0).choose(_weighted_sum(code, values, None) / total, 0)
        sums.at(2 * row + MOMENTS).store(mean)
        sums.at(2 * row + MOMENTS + 1).store(_weighted_sum(code, values, mean.broadcast()))


@jit()
def combine(partial: Any) -> tuple[float, float]:
    """Put the blocks on one scale. Return the log of the summed weights, and the ESS."""
    peak = -np.inf
    for block in range(len(partial)):
        if np.isnan(partial[block, TOTAL]):
            return np.nan, np.nan
        peak = max(peak, partial[block, PEAK])
    if peak == -np.inf:
        return -np.inf, 0.0
    total = squares = 0.0
    for block in range(len(partial)):
        scale = partial[block, SCALE] = math.exp(partial[block, PEAK] - peak)
        total = partial[block, RIGHT] = total + scale * partial[block, TOTAL]
        squares += scale * scale * partial[block, SQUARES]
    edge = 0.0
    for block in range(len(partial)):
        partial[block, SCALE] /= total
        partial[block, LEFT] = edge
        edge = partial[block, RIGHT] = partial[block, RIGHT] / total
    return peak + math.log(total), total * total / squares


@jit()
def pooled_moments(partial: Any, row: int) -> tuple[float, float]:
    """Return the weighted mean and variance of a summarised row, after `combine`."""
    weight = mean = variance = 0.0
    for block in range(len(partial)):
        share = partial[block, SCALE] * partial[block, TOTAL]
        if share > 0:
            gap, grown = partial[block, MOMENTS + 2 * row] - mean, weight + share
            mean += gap * (share / grown)
            variance += partial[block, SCALE] * partial[block, MOMENTS + 2 * row + 1]
            variance += gap * (weight * share / grown) * gap
            weight = grown
    return mean, variance
