"""The Gibbs move of one dipole at one step: its source, and then its moment."""

from __future__ import annotations

import math

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.workspace import gaussian, random
from seqmc.inference._dipoles.walk import chain as ch
from seqmc.inference._dipoles.walk.chain import Chain
from seqmc.inference._dipoles.walk.paths import jumps_from


@jit()
def _candidates(chain: Chain, before: int, after: int) -> int:
    """List the sources that can come between two, of which one may be -1, with their priors."""
    sources, weights = chain.scratch + 8 * chain.sources, chain.scratch + 16 * chain.sources
    found, priors = (
        array_at(sources, chain.sources, np.int64),
        array_at(weights, chain.sources, np.float64),
    )
    reached, count = array_at(chain.scratch, chain.sources, np.float64), 0
    targets, chances = jumps_from(chain, max(before, 0))
    if after < 0:
        while count < chain.jumps and chances[count] > 0:
            found[count], priors[count], count = targets[count], chances[count], count + 1
        return count
    for k in range(chain.jumps):
        reached[targets[k]] += chances[k]
    entry = reached if before >= 0 else array_at(chain.places, chain.sources, np.float64)
    starts = array_at(chain.arrival_starts, chain.sources + 1, np.int64)
    arriving = array_at(chain.arrival_sources, starts[after + 1], np.int64)
    arrivals = array_at(chain.arrival_chances, starts[after + 1], np.float64)
    for k in range(starts[after], starts[after + 1]):
        if entry[arriving[k]] > 0:
            found[count], priors[count] = arriving[k], entry[arriving[k]] * arrivals[k]
            count += 1
    for k in range(chain.jumps):
        reached[targets[k]] = 0.0
    return count


@jit(fastmath=ch.FAST)
def _eliminate(chain: Chain, source: int, step: int, precision: float) -> tuple[float, ...]:
    """Factor a moment's precision as ``L D L'``; return ``1 / D``, ``L`` and ``L^-1 linear``.

    The prior's part of the linear term is in ``solved``.
    """
    x, y, z = ch.project(chain, source, ch.step_row(chain, chain.left, step))
    gram, power, prior = ch.self_gram(chain, source, step), chain.power, chain.solved
    xy, xz = power * gram[1], power * gram[3]
    first = 1 / (power * gram[0] + precision)
    second = 1 / (power * gram[2] + precision - xy * xy * first)
    yz = power * gram[4] - xy * xz * first
    third = 1 / (power * gram[5] + precision - xz * xz * first - yz * yz * second)
    x = power * x + prior[0]
    y = power * y + prior[1] - xy * first * x
    z = power * z + prior[2] - xz * first * x - yz * second * y
    return first, second, third, xy * first, xz * first, yz * second, x, y, z


@jit()
def move_site(chain: Chain, track: int, step: int) -> None:
    """Redraw a dipole's source and moment at a step, given all else. It must live longer."""
    row, path, q = (
        tr.tracks_of(chain)[track],
        ch.paths_of(chain)[track],
        ch.moments_of(chain)[track],
    )
    older, lasts, stiffness = step > row[tr.BIRTH], step + 1 < row[tr.END], 1 / chain.step_sd**2
    precision = (stiffness if older else 1.0) + lasts * chain.kept**2 * stiffness
    for axis in range(3):
        beside = (q[step - 1, axis] if older else 0.0) + (q[step + 1, axis] if lasts else 0.0)
        chain.solved[axis] = chain.kept * stiffness * beside
    ch.add_dipole(chain, track, step, -1)

    count = _candidates(chain, path[step - 1] if older else -1, path[step + 1] if lasts else -1)
    found = array_at(chain.scratch + 8 * chain.sources, count, np.int64)
    weights = array_at(chain.scratch + 16 * chain.sources, count, np.float64)
    fits, peak, total = array_at(chain.scratch + 24 * chain.sources, count, np.float64), 0.0, 0.0
    for k in range(count):
        a, b, c, _, _, _, x, y, z = _eliminate(chain, found[k], step, precision)
        fits[k] = 0.5 * (a * x * x + b * y * y + c * z * z)
        weights[k], peak = weights[k] * math.sqrt(a * b * c), max(peak, fits[k])
    for k in range(count):
        total = weights[k] = total + weights[k] * math.exp(fits[k] - peak)
    point, k = random(chain) * total, 0
    while k + 1 < count and weights[k] <= point:
        k += 1

    path[step] = found[k]
    a, b, c, xy, xz, yz, x, y, z = _eliminate(chain, found[k], step, precision)
    z = c * z + math.sqrt(c) * gaussian(chain)
    y = b * y + math.sqrt(b) * gaussian(chain) - yz * z
    q[step, 0] = a * x + math.sqrt(a) * gaussian(chain) - xy * y - xz * z
    q[step, 1], q[step, 2] = y, z
    ch.add_dipole(chain, track, step, 1)
