"""Quadratic guides, for the steps at which a source is too strong for the lattice.

There the data fix a position more closely than the nodes lie. Under autoregressive noise they also
measure the step that it takes, so a site depends on the position before. A *form* is a symmetric
matrix ``F`` that stands for the function ``v' F v``, where ``v`` has offsets from a pilot's path
and then a 1.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._dipoles.moving import kalman
from seqmc.inference._dipoles.moving.fields import Setup

Array = NDArray[np.float64]

#: Forms are fitted at offsets of this many metres, and trusted up to the second distance.
_OFFSET, _TRUSTED = 0.0015, 0.012
#: A source is strong if a step's data give its position an sd below this in some direction.
_SHARP = 0.003
#: The earlier steps that are shifted along with the one before.
_MEMORY = 4
#: The most that a step out of the brain is taken to lose.
_MOST_LOST = 10.0


def stencil(size: int) -> Array:
    """Return offsets that determine a quadratic: none, along each axis, and along each pair."""
    axes = np.eye(size)
    half = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return np.concatenate([np.zeros((1, size)), half, -half])


def fit_form(offsets: Array, values: Array) -> Array:
    """Return the form that fits values at some offsets, without any upward curvature."""
    unit = np.append(np.full(offsets.shape[1], np.abs(offsets).max()), 1.0)
    v = np.column_stack([offsets, np.ones(len(offsets))]) / unit
    products = (v[:, :, None] * v[:, None]).reshape(len(v), -1)
    # The solution of least norm is symmetric.
    form = np.linalg.lstsq(products, values, rcond=1e-10)[0].reshape(len(unit), -1)
    curvatures, axes = np.linalg.eigh(form[:-1, :-1])
    form[:-1, :-1], form[-1, -1] = axes * np.minimum(curvatures, 0) @ axes.T, 0.0
    return np.asarray(form / unit / unit[:, None])


def step_back(site: Array, ahead: Array, drift: Array, walk_sd: float) -> Array:
    """Integrate a step's position out of walk times site times ahead, given the path's step."""
    total, own = site.copy(), np.ix_([0, 1, 2, 6], [0, 1, 2, 6])
    total[own] += ahead
    step = np.column_stack([np.eye(3), -np.eye(3), drift]) / walk_sd
    total -= 0.5 * step.T @ step
    form = total[3:, 3:] - total[3:, :3] @ np.linalg.solve(total[:3, :3], total[:3, 3:])
    form[-1, -1] = 0.0
    return np.asarray(form)


@jit()
def evaluate(form: Any, x: Any, centre: Any) -> float:
    """Return a form of one position. Far from its centre it may fall, but rises no further.

    Making it fall there would cut off the tails of a wide posterior, and so some of the evidence.
    """
    slope, curve, square = 0.0, 0.0, 0.0
    for i in range(3):
        square += (x[i] - centre[i]) ** 2
        slope += 2 * form[i, 3] * (x[i] - centre[i])
        for j in range(3):
            curve += form[i, j] * (x[i] - centre[i]) * (x[j] - centre[j])
    share = _TRUSTED / max(math.sqrt(square), _TRUSTED)
    return min(slope + curve, share * slope + share**2 * curve)


@jit(allocates=True)
def evaluate_each(form: Any, points: Any, centre: Any) -> Any:
    """Return a form at each of some points."""
    out = np.empty(len(points))
    for i in range(len(points)):
        out[i] = evaluate(form, points[i], centre)
    return out


@jit(allocates=True)
def _states(c: Any, w: kalman.Work, path: Any) -> Any:
    """Return the Kalman filter's state before each step."""
    states = np.zeros((len(path) + 1, c.state))
    for t in range(len(path)):
        kalman.copy(states[t], states[t + 1])
        kalman.kalman_step(c, w, path, states[t + 1], t)
    return states


@jit(allocates=True)
def _weights(c: Any, w: kalman.Work, path: Any, states: Any, t: int, j: int, offsets: Any) -> Any:
    """Return the log weights of step ``t``, with offsets for one dipole then and before."""
    out, state, moved = np.empty(len(offsets)), np.empty(c.state), path.copy()
    for n in range(len(offsets)):
        first = max(t - _MEMORY, 0) if offsets.shape[1] > 3 else t
        for s in range(first, t + 1):
            for i in range(3):
                moved[s, j + i] = path[s, j + i] + offsets[n, i if s == t else 3 + i]
        kalman.copy(states[first], state)
        for s in range(first, t + 1):
            out[n] = kalman.kalman_step(c, w, moved, state, s)
    return out


def strong_sites(
    setup: Setup, data: Array, scales: Array, centres: Array
) -> tuple[NDArray[np.bool_], Array]:
    """Tell where sources on a path (time, source, axis) are strong, and return their sites' forms.

    Those are of the position and the one before, with the other sources held on the path. In place
    of its constant, each has what the log weight loses if the dipole steps out of the brain.
    """
    c = np.array([setup.record])[0]
    inside = np.linalg.norm(centres - c["centre"], axis=-1) < c["radius"]
    # A source at the brain's edge must keep its field at the offsets.
    c["radius"] += 2 * _OFFSET
    path, work = centres.reshape(len(centres), -1).copy(), kalman.new_work(c, data, scales)
    states, now, both = _states(c, work, path), _OFFSET * stencil(3), _OFFSET * stencil(6)
    strong, forms = np.zeros(inside.shape, bool), np.zeros((*inside.shape, 7, 7))
    sharp = np.zeros((len(path) + 1, inside.shape[1]), bool)
    for t, k in np.argwhere(inside).tolist():
        values = _weights(c, work, path, states, t, 3 * k, now)
        if np.isfinite(values).all():
            curvature = -2 * np.linalg.eigvalsh(fit_form(now, values - values[0])[:3, :3])[0]
            sharp[t, k] = curvature > _SHARP**-2
        # A step is also weighed by where a strong source was, whose field the noise remembers.
        if sharp[t, k] or (c["order"] and sharp[t - 1, k]):
            values = _weights(c, work, path, states, t, 3 * k, both)
            if np.isfinite(values).all():
                strong[t, k], forms[t, k] = True, fit_form(both, values - values[0])
                silent = _weights(c, work, path, states, t, 3 * k, np.ones((1, 3)))[0]
                forms[t, k, 6, 6] = np.clip(values[0] - silent, 0, _MOST_LOST)
    return strong, forms
