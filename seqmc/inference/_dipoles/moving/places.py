"""Proposals that lead dipoles to the *places* where a step's data put a source.

There is a place for each dipole and step, from `moving_start.Scanner`. It stands for a likelihood
of ``1 + exp(gain) g(x)``, where ``g`` is a Gaussian bump of height 1. Places depend on the data
alone, and weights and Metropolis ratios correct for them exactly, so a poor one only wastes draws.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._dipoles.moving.kalman import normal

#: A place has rows of three: first its principal axes, and then these.
CENTRE, PRECISIONS, GAIN, ROWS = range(3, 7)
#: Beside the gain, at an onset: the share of the weight for paths that are led to the place.
SHARE = 1
#: The share of draws that ignore the places. It bounds the weights, and lets a move be undone.
_BLIND = 0.2


@jit()
def _offset(place: Any, axis: int, x: Any) -> float:
    total = 0.0
    for i in range(3):
        total += place[axis, i] * (x[i] - place[CENTRE, i])
    return total


@jit()
def _log_bump(place: Any, x: Any, variance: float) -> float:
    """Return the log of the mean of ``g`` over a Gaussian around ``x``."""
    total = 0.0
    for axis in range(3):
        precision = place[PRECISIONS, axis]
        widening = 1 + variance * precision
        total -= 0.5 * (precision * _offset(place, axis, x) ** 2 / widening + math.log(widening))
    return total


@jit()
def _draw(place: Any, x: Any, precision: float, seed: Any, out: Any) -> None:
    """Draw from the product of ``g`` and a Gaussian around ``x``."""
    for i in range(3):
        out[i] = x[i]
    for axis in range(3):
        total = precision + place[PRECISIONS, axis]
        length = normal(seed, axis) / math.sqrt(total)
        length -= _offset(place, axis, x) * place[PRECISIONS, axis] / total
        for i in range(3):
            out[i] += length * place[axis, i]


@jit()
def _nearest(place: Any, positions: Any) -> int:
    """Return where the coordinates of the dipole nearest to a place start."""
    best, least = 0, np.inf
    for j in range(0, len(positions), 3):
        square = 0.0
        for i in range(3):
            square += (positions[j + i] - place[CENTRE, i]) ** 2
        if square < least:
            best, least = j, square
    return best


@jit()
def guided_step(c: Any, t: int, before: Any, seed: Any, out: Any) -> float:
    """Draw each dipole from its walk times the likelihood of the places that it is nearest to.

    Return the log of walk / proposal.
    """
    places = array_at(c.places, (t + 1, c.size // 3, ROWS, 3), np.float64)[t]
    variance, weight = c.walk_sd**2, 0.0
    for j in range(0, c.size, 3):
        old, new, own = before[j : j + 3], out[j : j + 3], derive(seed, j)
        # One pass sums the masses and picks among them; -1 is the plain walk.
        chosen, total = -1, 0.0
        for k in range(len(places)):
            if _nearest(places[k], before) == j:
                mass = places[k, GAIN, 0] + _log_bump(places[k], old, variance)
                total = np.logaddexp(total, mass)
                if math.log(uniform(own, -2 - k)) < mass - total:
                    chosen = k
        if chosen < 0 or uniform(own, -1) < _BLIND:
            for i in range(3):
                new[i] = old[i] + c.walk_sd * normal(own, i)
        else:
            _draw(places[chosen], old, 1 / variance, own, new)
        here = 0.0
        for k in range(len(places)):
            if _nearest(places[k], before) == j:
                here = np.logaddexp(here, places[k, GAIN, 0] + _log_bump(places[k], new, 0.0))
        weight -= np.logaddexp(math.log(_BLIND), math.log(1 - _BLIND) + here - total)
    return float(weight)


@jit()
def approach(c: Any, place: Any, seed: Any, out: Any) -> float:
    """Draw a position one step of the walk away from a place, and return its log-density."""
    _draw(place, place[CENTRE], 0.0, seed, out)
    density = 0.0
    for i in range(3):
        out[i] += c.walk_sd * normal(seed, 3 + i)
        density += 0.5 * math.log(place[PRECISIONS, i] / (2 * math.pi))
    return float(density + _log_bump(place, out, c.walk_sd**2))


@jit()
def _log_destination(c: Any, places: Any, x: Any) -> float:
    """Return the log-density of `relocate`'s draws, up to a constant."""
    total = math.log(_BLIND) - 3 * math.log(c.radius)
    for i in range(3):
        total -= 0.5 * ((x[i] - c.centre[i]) / c.radius) ** 2
    for k in range(len(places)):
        density = math.log((1 - _BLIND) / len(places)) + _log_bump(places[k], x, 0.0)
        for axis in range(3):
            density += 0.5 * math.log(places[k, PRECISIONS, axis])
        total = np.logaddexp(total, density)
    return float(total)


@jit()
def relocate(c: Any, t: int, old: Any, seed: Any, new: Any) -> float:
    """Draw a position at any place of step ``t``. Return the log density ratio of old to new."""
    places = array_at(c.places, (t + 1, c.size // 3, ROWS, 3), np.float64)[t]
    if uniform(seed, -1) < _BLIND:
        for i in range(3):
            new[i] = c.centre[i] + c.radius * normal(seed, i)
    else:
        _draw(places[int(uniform(seed, -2) * len(places))], old, 0.0, seed, new)
    return float(_log_destination(c, places, old) - _log_destination(c, places, new))
