"""A particle's recent path, and the moves that shift it.

A particle's rows are six vectors of ``size``, a correction to its weight, a trail of positions, and
then either a trail of moments or Kalman states. With moves there are three of those: the newest,
and those at the last two multiples of ``window``, from the older of which a move runs again.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._dipoles.moving import kalman, places
from seqmc.inference._dipoles.moving.kalman import Work, copy, normal

#: The vectors. The last four are relabelled to match the reference.
POSITION, MOMENT, SHOWN_POSITION, SHOWN_MOMENT, MEAN, VARIANCE, VECTORS = range(7)
#: The shares of moves that go to a place, and whose shift ends early, which evens out a leap.
_RELOCATING, _ENDING = 0.35, 0.25
#: The share of particles that are led to a source as it sets in.
_ANTICIPATING = 0.3


@jit()
def _log_prior(c: Any, trail: Any, first: int, last: int) -> float:
    start, spread = array_at(c.start, c.size, np.float64), array_at(c.spread, c.size, np.float64)
    total = 0.0
    for t in range(first, last + 1):
        now, before = trail[t % len(trail)], trail[(t - 1) % len(trail)] if t else start
        for j in range(c.size):
            total -= 0.5 * ((now[j] - before[j]) / (c.walk_sd if t else spread[j])) ** 2
    return total


@jit()
def allowed(c: Any, position: Any) -> bool:
    """Tell whether every dipole is within the limit."""
    for j in range(0, c.size, 3):
        square = 0.0
        for axis in range(3):
            square += (position[j + axis] - c.centre[axis]) ** 2
        if math.sqrt(square) > c.limit:
            return False
    return True


@jit()
def parts(c: Any, particle: Any) -> tuple[Any, Any, Any]:
    """Return a particle's trails of positions and moments, and its states, which overlay those."""
    trail = particle.ctypes.data + 8 * (VECTORS * c.size + 1)
    rest, shape = trail + 8 * c.trail * c.size, (c.trail, c.size)
    states = array_at(rest, (3, c.state), np.float64)
    return array_at(trail, shape, np.float64), array_at(rest, shape, np.float64), states


@jit()
def _stretch(c: Any, last: int, seed: Any) -> tuple[int, int, int]:
    """Choose a dipole's first coordinate, and the first step and length of a shift's ramp."""
    first = max((last // c.window - 1) * c.window, 0)
    ramp = min(1 + int(1.5 * uniform(seed, -1) * (last - first + 1)), last - first + 1)
    if first == 0 and uniform(seed, -2) < 0.4:
        ramp = 1
    return 3 * int(uniform(seed, -3) * (c.size // 3)), first, ramp


@jit()
def _rerun(c: Any, w: Work, particle: Any, first: int, last: int) -> float:
    """Filter a shifted path again from ``first``, and return its log-likelihood."""
    trail, _, states = parts(c, particle)
    copy(states[2], states[0])
    for t in range(first, last + 1):
        if not allowed(c, trail[t % c.trail]):
            return -np.inf
        if t == last // c.window * c.window:
            copy(states[0], states[1])
        kalman.kalman_step(c, w, trail, states[0], t)
    return float(states[0, 0])


@jit()
def move(c: Any, w: Work, particle: Any, spare: Any, last: int, seed: Any) -> None:
    """Offer one dipole a shift that builds up over the start of the window.

    The shift is random, and stays or ends there; or it takes the newest position to one of the
    places. Either way the opposite shift undoes it, and the Jacobian is 1.
    """
    copy(particle, spare)
    before, _, states = parts(c, particle)
    trail, kind = parts(c, spare)[0], uniform(seed, -6)
    j, first, ramp = _stretch(c, last, seed)
    # The next step writes the shown vectors anew, so one of them can hold the shift.
    shift, ratio = spare[SHOWN_POSITION * c.size :][:3], 0.0
    if c.places and kind < _RELOCATING:
        newest = before[last % c.trail, j : j + 3]
        ratio = places.relocate(c, last, newest, derive(seed, -7), shift)
        for axis in range(3):
            shift[axis] -= newest[axis]
    else:
        for axis in range(3):
            shift[axis] = 0.5 * c.radius * 0.01 ** uniform(seed, -4) * normal(seed, axis)
    for t in range(first, first + ramp if kind > 1 - _ENDING else last + 1):
        for axis in range(3):
            trail[t % c.trail, j + axis] += shift[axis] * min((t - first + 1) / ramp, 1.0)
    ratio += _rerun(c, w, spare, first, last) + _log_prior(c, trail, first, last)
    ratio -= states[0, 0] + _log_prior(c, before, first, last)
    if math.log(uniform(seed, -5)) < ratio:
        copy(spare, particle)


@jit()
def anticipate(c: Any, w: Work, particle: Any, last: int, seed: Any) -> float:
    """If a source sets in at the next step, perhaps lead a path there. Return a log weight.

    The data so far give no Metropolis move a reason to go there, so this is an importance step, as
    in an SMC sampler. Its backward kernel undoes a shift with probability ``share``, and draws that
    shift from the prior, given the rest of the path. The old path's prior then cancels.
    """
    table = array_at(c.places, (last + 2, c.size // 3, places.ROWS, 3), np.float64)[last + 1]
    place, share = table[0], 0.0
    for k in range(len(table)):
        if table[k, places.GAIN, places.SHARE] > share:
            place, share = table[k], table[k, places.GAIN, places.SHARE]
    # The backward kernel knows of no limit, and would lose the paths that break one.
    if share == 0 or c.limit < np.inf:
        return 0.0
    if uniform(seed, -4) > _ANTICIPATING:
        return math.log((1 - share) / (1 - _ANTICIPATING))
    start, spread = array_at(c.start, c.size, np.float64), array_at(c.spread, c.size, np.float64)
    trail, _, states = parts(c, particle)
    j, first, ramp = _stretch(c, last, seed)
    end = particle[SHOWN_POSITION * c.size :][:3]
    weight = math.log(share / _ANTICIPATING) - places.approach(c, place, derive(seed, -5), end)
    for i in range(j, j + 3):
        shift, precision, slope = end[i - j] - trail[last % c.trail, i], 0.0, 0.0
        for t in range(first, last + 1):
            trail[t % c.trail, i] += shift * min((t - first + 1) / ramp, 1.0)
            if t < first + ramp:
                step = trail[t % c.trail, i] - (trail[(t - 1) % c.trail, i] if t else start[i])
                variance = (c.walk_sd if t else spread[i]) ** 2
                precision += 1 / (ramp**2 * variance)
                slope += step / (ramp * variance)
        weight += 0.5 * (math.log(precision / (2 * math.pi)) - slope**2 / precision)
    weight -= states[0, 0]
    return float(weight + _rerun(c, w, particle, first, last))
