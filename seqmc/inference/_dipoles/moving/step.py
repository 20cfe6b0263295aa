"""One step of a filter on moving dipoles: shift a stretch of path, propose, and weigh."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._dipoles.moving import kalman, places
from seqmc.inference._dipoles.moving.fields import SETUP
from seqmc.inference._dipoles.moving.kalman import copy, normal
from seqmc.inference._dipoles.moving.paths import (
    MOMENT,
    POSITION,
    SHOWN_MOMENT,
    SHOWN_POSITION,
    VECTORS,
    allowed,
    anticipate,
    move,
    parts,
)
from seqmc.inference._filters.constrained.kernels import DRAFT
from seqmc.inference._filters.constrained.step import TRIAL
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at

#: Slots, after those of a constrained step. KERNELS holds its graphs that weigh (first step, later
#: steps) and that draw first.
CONSTANTS, LINEAGES, FILTERED, REFERENCE, KERNELS = range(TRIAL + 1, TRIAL + 6)


@jit()
def _first_positions(c: Any, seed: Any, out: Any) -> float:
    """Draw from the mixture, whose first part is the prior. Return the log of prior / mixture."""
    size = c.size
    table = array_at(c.mixture, (c.modes, size + 2, size), np.float64)
    chosen, point = 0, uniform(seed, -1)
    while chosen < c.modes - 1 and table[chosen, size + 1, 0] < point:
        chosen += 1
    part = table[chosen]
    for i in range(size - 1, -1, -1):
        value = normal(seed, i)
        for j in range(i + 1, size):
            value -= part[i, j] * (out[j] - part[size, j])
        out[i] = part[size, i] + value / part[i, i]
    prior, total = 0.0, -np.inf
    for k in range(c.modes):
        part = table[k]
        density = part[size + 1, 2]
        for i in range(size):
            value = 0.0
            for j in range(i, size):
                value += part[i, j] * (out[j] - part[size, j])
            density -= 0.5 * value * value
        prior = density if k == 0 else prior
        total = np.logaddexp(total, density + part[size + 1, 1])
    return float(prior - total)


@jit()
def _show(c: Any, vectors: Any, moments: Any, reference: Any) -> None:
    """Write the shown vectors, in the order of dipoles that is nearest to the reference.

    Distances count by their logs, or an idle dipole that roams far would outvote one on a source.
    """
    orders, best, least = array_at(c.permutations, (c.orders, c.size), np.int64), 0, np.inf
    for k in range(c.orders):
        distance = 0.0
        for first in range(0, c.size, 3):
            square = c.walk_sd**2
            for j in range(first, first + 3):
                square += (vectors[POSITION, orders[k, j]] - reference[j]) ** 2
            distance += math.log(square)
        if distance < least:
            best, least = k, distance
    for j in range(c.size):
        vectors[SHOWN_POSITION, j] = vectors[POSITION, orders[best, j]]
        for row in range(3):
            vectors[SHOWN_MOMENT + row, j] = moments[row, orders[best, j]]


@jit()
def _propose(c: Any, scale: float, particle: Any, t: int, seed: Any) -> float:
    """Draw the sampled states, and return the log of their prior over their proposal."""
    size, trail = c.size, parts(c, particle)[0]
    for j in range(0 if c.marginalize else size):
        noise = scale * normal(seed, size + j)
        particle[size + j] = c.kept * particle[size + j] + c.step_sd * noise if t else noise
    if t == 0:
        return float(_first_positions(c, seed, particle))
    if c.places:
        return places.guided_step(c, t, trail[(t - 1) % c.trail], derive(seed, -1), particle)
    for j in range(size):
        particle[j] = trail[(t - 1) % c.trail, j] + c.walk_sd * normal(seed, j)
    return 0.0


@jit(allocates=True)
def _advance(address: int, start: int, stop: int, seed: Any, drawn: bool) -> None:
    """Make and weigh particles. If ``drawn``, their sampled states and a weight are there."""
    frame = frame_at(address)
    c = array_at(frame[CONSTANTS, 0], 1, SETUP)[0]
    size, columns, t = c.size, frame[f.DATA, 1], int(array_at(frame[f.DATA, 0], 1, np.float64)[0])
    data = array_at(frame[f.DATA, 0] - 8 * t * columns, (t + 1, columns), np.float64)
    w = kalman.new_work(c, data, array_at(frame[f.FIXED, 0], 2, np.float64))
    previous, current = rows_at(frame, f.PREVIOUS, c.width), rows_at(frame, f.CURRENT, c.width)
    increments = array_at(frame[f.INCREMENT, 0], stop, np.float64)
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    memory, moments = np.zeros((2, c.width)), np.zeros((3, size))
    particle, sampled = memory[0], size if c.marginalize else 2 * size
    vectors = array_at(particle.ctypes.data, (VECTORS, size), np.float64)
    trail, moment_trail, states = parts(c, particle)
    for i in range(start, stop):
        own, parent = derive(seed, i), np.int64(ancestors[i]) if frame[f.ANCESTORS, 0] else i
        for row in range(c.width if t else 0):
            particle[row] = previous[row, parent]
        weight = 0.0
        if t > 0 and c.window:
            for k in range(int(c.moves + uniform(own, 0))):
                move(c, w, particle, memory[1], t - 1, derive(own, 3 + k))
            if c.places:
                weight = anticipate(c, w, particle, t - 1, derive(own, -1))
            if t % c.window == 0:
                copy(states[1], states[2])
                copy(states[0], states[1])
        if drawn:
            weight = increments[i] + (current[VECTORS * size, i] if t == 0 else 0.0)
            for row in range(sampled):
                particle[row] = current[row, i]
            particle[VECTORS * size] = current[VECTORS * size, i]
        else:
            weight += _propose(c, w.scales[0], particle, t, derive(own, 1))
        copy(vectors[POSITION], trail[t % c.trail])
        if c.marginalize:
            weight += kalman.kalman_step(c, w, trail, states[0], t)
            kalman.newest_moments(w, derive(own, 2), moments)
            copy(moments[0], vectors[MOMENT])
        else:
            copy(vectors[MOMENT], moment_trail[t % c.trail])
            copy(vectors[MOMENT], moments[0])
            copy(vectors[MOMENT], moments[1])
            weight += kalman.log_density(c, w, trail, moment_trail, t)
        increments[i] = weight if allowed(c, vectors[POSITION]) else -np.inf
        _show(c, vectors, moments, array_at(frame[REFERENCE, 0], size, np.float64))
        for row in range(c.width):
            current[row, i] = particle[row]
        if frame[LINEAGES, 0]:
            # The position that no later move can reach, a sampled moment, and the parent.
            shape = (t + 1, frame[f.STEP, 1], sampled + 1)
            entry = array_at(frame[LINEAGES, 0], shape, np.float64)[t, i]
            copy(particle, entry)
            copy(trail[(t - 2 * c.window) % c.trail], entry[:size])
            entry[sampled] = parent


@NumbaPiece
def propose(address: int, start: int, stop: int, seed: Any) -> int:
    """Make and weigh a block of particles."""
    _advance(address, start, stop, seed, np.bool_(False))
    return f.DONE


@NumbaPiece
def weigh_drafts(address: int, start: int, stop: int, seed: Any) -> int:
    """Let a constrained step's graph turn drafts into states, and add the likelihood."""
    frame = frame_at(address)
    later = array_at(frame[f.DATA, 0], 1, np.float64)[0] > 0
    kernel = array_at(frame[KERNELS, 0], 3, np.int64)[1 if later else 0]
    status = call_kernel(kernel, address, start, stop, seed)
    if not status:
        _advance(address, start, stop, seed, np.bool_(True))
    return status


@NumbaPiece
def first_drafts(address: int, start: int, stop: int, seed: Any) -> int:
    """Draw a constrained filter's first drafts, with their positions from the mixture."""
    frame = frame_at(address)
    c = array_at(frame[CONSTANTS, 0], 1, SETUP)[0]
    status = call_kernel(array_at(frame[KERNELS, 0], 3, np.int64)[2], address, start, stop, seed)
    drafts, current = rows_at(frame, DRAFT, 1 + c.size), rows_at(frame, f.CURRENT, c.width)
    position = np.empty(c.size)
    for i in range(start, stop):
        current[VECTORS * c.size, i] = _first_positions(c, derive(seed, -1 - i), position)
        for j in range(c.size):
            drafts[1 + j, i] = position[j]
    return status


@NumbaPiece
def prepare(address: int, start: int, n: int, seed: Any) -> int:
    """Keep equally weighted draws of the step before, and make its mean the reference."""
    frame = frame_at(address)
    c, t = array_at(frame[CONSTANTS, 0], 1, SETUP)[0], frame[f.STEP, 0]
    if t == 0:
        return f.DONE
    shown = rows_at(frame, f.PREVIOUS, c.width)[SHOWN_POSITION * c.size :]
    log_weights = array_at(frame[f.LOG_WEIGHTS, 0], n, np.float64)
    out = array_at(frame[FILTERED, 0], (t, c.draws, 2 * c.size), np.float64)[t - 1]
    reference = array_at(frame[REFERENCE, 0], c.size, np.float64)
    peak, total, edges = -np.inf, 0.0, np.empty(n)
    for i in range(n):
        peak = max(peak, log_weights[i])
    for j in range(c.size):
        reference[j] = 0.0
    for i in range(n):
        weight = math.exp(log_weights[i] - peak)
        edges[i] = total = total + weight
        for j in range(c.size if weight > 0 else 0):
            reference[j] += weight / total * (shown[j, i] - reference[j])
    i = 0
    for draw in range(c.draws):
        while i < n - 1 and edges[i] < (draw + uniform(seed, 0)) / c.draws * total:
            i += 1
        for j in range(2 * c.size):
            out[draw, j] = shown[j, i]
    return f.DONE
