"""Log weights to weights, evidence, effective sample size and moments.

Particles are handled in blocks that stay in the processor's cache. Each block scales its weights
by its own largest one and leaves its sums in a row of ``partial``; `combine` then puts the blocks
on one scale. The loops are written so that LLVM vectorises them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import bits_of, from_bits, jit

#: Particles per block. Each block has its own random stream, so changing this changes results.
BLOCK = 1024
#: Columns of ``partial``. Each summarised row then has a mean and a sum of squares.
PEAK, TOTAL, SQUARES, SCALE, MOMENTS = range(5)

_ROUND = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIGNLESS = 2**63 - 1


@jit(fastmath={"contract"})
def exp_nonpositive(x: float) -> float:
    """Return ``exp(x)`` for ``x <= 0`` without a branch or a call; 0 below the normal range."""
    shifted = x * 1.4426950408889634 + _ROUND
    k = shifted - _ROUND
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    c = _TAYLOR
    high = (((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]) * r + c[6]
    value = ((((((high * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]) * r) * r + r
    power = from_bits((bits_of(shifted) + 1023) << 52)
    return 0.0 if x < -708.0 else float((value + 1.0) * power)


@jit()
def accumulate(out: Any, carried: Any, shift: float, increment: Any, carry: bool) -> float:
    """Set ``out = carried - shift + increment``, ``carried`` only if ``carry``; return max."""
    # Floats order like these integers, and an integer maximum vectorises without assuming no NaN.
    peak = -_SIGNLESS
    for i in range(out.size):
        out[i] = ((carried[i] if carry else 0.0) - shift) + increment[i]
        bits = bits_of(out[i])
        peak = max(peak, bits ^ ((bits >> 63) & _SIGNLESS))
    return float(from_bits(peak ^ ((peak >> 63) & _SIGNLESS)))


@jit(fastmath={"reassoc", "contract"})
def exponentiate(weights: Any, log_weights: Any, peak: float, sums: Any) -> None:
    """Fill one block's weights and sums. A NaN or ``+inf`` log weight makes the total NaN."""
    shift = 0.0 if peak == -np.inf else peak
    total = squares = 0.0
    for i in range(weights.size):
        weight = exp_nonpositive(log_weights[i] - shift)
        weights[i] = weight
        total += weight
        squares += weight * weight
    sums[PEAK], sums[TOTAL], sums[SQUARES] = peak, total, squares


@jit(fastmath={"reassoc", "contract"})
def block_moments(values: Any, weights: Any, sums: Any, row: int) -> None:
    """Leave one block's weighted mean, and its sum of squares about that mean, in ``sums``."""
    first = second = 0.0
    for i in range(weights.size):
        first += weights[i] * values[i]
    mean = first / sums[TOTAL] if sums[TOTAL] > 0 else 0.0
    for i in range(weights.size):
        second += weights[i] * (values[i] - mean) * (values[i] - mean)
    sums[MOMENTS + 2 * row], sums[MOMENTS + 2 * row + 1] = mean, second


@jit()
def combine(partial: Any) -> tuple[float, float]:
    """Return the log of the summed weights and the effective sample size.

    Each block's ``SCALE`` becomes the factor that normalises its weights.
    """
    peak = -np.inf
    for block in range(partial.shape[0]):
        if np.isnan(partial[block, TOTAL]):
            return np.nan, np.nan
        peak = max(peak, partial[block, PEAK])
    if peak == -np.inf:
        return -np.inf, 0.0
    total = squares = 0.0
    for block in range(partial.shape[0]):
        scale = partial[block, SCALE] = math.exp(partial[block, PEAK] - peak)
        total += scale * partial[block, TOTAL]
        squares += scale * scale * partial[block, SQUARES]
    for block in range(partial.shape[0]):
        partial[block, SCALE] /= total
    return peak + math.log(total), total * total / squares


@jit()
def combine_moments(partial: Any, means: Any, variances: Any) -> None:
    """Pool the blocks' moments, after `combine`."""
    for row in range(means.size):
        column = MOMENTS + 2 * row
        mean = variance = 0.0
        for block in range(partial.shape[0]):
            mean += partial[block, SCALE] * partial[block, TOTAL] * partial[block, column]
        for block in range(partial.shape[0]):
            if partial[block, SCALE] > 0:
                between = partial[block, TOTAL] * (partial[block, column] - mean) ** 2
                variance += partial[block, SCALE] * (partial[block, column + 1] + between)
        means[row], variances[row] = mean, variance
