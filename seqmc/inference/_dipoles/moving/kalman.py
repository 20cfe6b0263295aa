"""The likelihood of moving dipoles, given their moments or with those integrated out.

Filtered and divided by ``noise_scale``, the data are ``z = H x + N(0, I)``. Here ``x`` stacks the
moments of this step and of the ``max(order, 1)`` before it, oldest first, in units of
``moment_scale``. The Kalman filter (Ebinger's 4.12 and 4.13) is kept in information form, so no
matrix has the size of the sensors. A step appends the new moments, and adds::

    precision += H' H + the transition's        shift += H' z

With ``precision = U' U`` and ``U' u = shift``, the integral is ``exp(|u|^2 / 2) / det U``.
The weight (4.15) is the ratio of that to the same integral before the step. What is left of the
precision once the oldest moments are eliminated is the next step's, and the rows of ``U`` that
eliminated them give their distribution given the later ones, for sampling backwards.

A filter's *state* is its log-likelihood, the log of that integral, and then the upper triangle of
``[precision, shift]`` by rows. A *trail* is a ring that has step ``t`` in row ``t % len``.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._base.seeds import uniform
from seqmc.inference._dipoles.moving.fields import FAST, lead_field


class Work(NamedTuple):
    """The memory of one call."""

    data: Any  # (time, 1 + components)
    scales: Any  # moment_scale, noise_scale
    raw: Any
    places: Any  # (order + 1, size), a trail of the positions whose fields are at hand
    fields: Any  # (order + 1, size, components)
    design: Any  # (unknowns + 1, components): H', and then z
    factor: Any  # (unknowns, unknowns + 1): U, and then u


def state_size(size: int, order: int) -> int:
    """Return the length of a filter's state."""
    kept = size * max(order, 1)
    return 2 + kept * (kept + 3) // 2


@jit(allocates=True)
def new_work(c: Any, data: Any, scales: Any) -> Work:
    """Allocate the memory of one call."""
    n, lags = c.size * (max(c.order, 1) + 1), c.order + 1
    return Work(
        data,
        scales,
        np.zeros((5, c.sensors)),
        np.full((lags, c.size), np.nan),
        np.zeros((lags, c.size, c.components)),
        np.zeros((n + 1, c.components)),
        np.zeros((n, n + 1)),
    )


@jit()
def normal(seed: Any, index: int) -> float:
    """Return draw ``index`` of a stream of standard normal numbers."""
    length = math.sqrt(-2 * math.log(uniform(seed, 2 * index)))
    return length * math.cos(2 * math.pi * uniform(seed, 2 * index + 1))


@jit()
def copy(source: Any, target: Any) -> None:
    """Copy a vector."""
    for i in range(len(target)):
        target[i] = source[i]


@jit(fastmath=FAST)
def _design(c: Any, w: Work, trail: Any, t: int) -> float:
    """Fill in ``H`` and ``z``, and return the constant of the data's log-density."""
    size, lags, stage, n = c.size, c.order + 1, min(t, c.order), len(w.factor)
    filters = array_at(c.filters, (lags, lags, c.components), np.float64)[stage]
    z, unit, gain = w.design[n], 1 / w.scales[1], w.scales[0] / w.scales[1]
    for m in range(len(z)):
        z[m] = 0.0
    for lag in range(stage + 1):
        position, taps, y = trail[(t - lag) % len(trail)], filters[lag], w.data[t - lag]
        held, fields = w.places[(t - lag) % lags], w.fields[(t - lag) % lags]
        for j in range(0, size, 3):
            # Neighbouring particles mostly share their past, and so its fields.
            if (held[j], held[j + 1], held[j + 2]) != (
                position[j],
                position[j + 1],
                position[j + 2],
            ):
                lead_field(c, position[j : j + 3], w.raw, fields[j : j + 3])
                copy(position[j : j + 3], held[j : j + 3])
        for j in range(size):
            row, field = w.design[n - size * (lag + 1) + j], fields[j]
            for m in range(len(z)):
                row[m] = gain * taps[m] * field[m]
        for m in range(len(z)):
            z[m] += unit * taps[m] * y[1 + m]
    log_gain = array_at(c.log_gains, lags, np.float64)[stage]
    return float(log_gain + c.components * (math.log(unit) - 0.5 * math.log(2 * math.pi)))


@jit(fastmath=FAST)
def log_density(c: Any, w: Work, trail: Any, moments: Any, t: int) -> float:
    """Return the log-density of step ``t``, given trails of positions and moments."""
    total, n = _design(c, w, trail, t), len(w.factor)
    z = w.design[n]
    for lag in range(min(t, c.order) + 1):
        for j in range(c.size):
            q = moments[(t - lag) % len(moments), j] / w.scales[0]
            row = w.design[n - c.size * (lag + 1) + j]
            for m in range(len(z)):
                z[m] -= q * row[m]
    for m in range(len(z)):
        total -= 0.5 * z[m] * z[m]
    return float(total)


@jit(fastmath=FAST)
def kalman_step(c: Any, w: Work, trail: Any, state: Any, t: int) -> float:
    """Take a state through step ``t``, and return that step's log predictive density."""
    size, a, h, n = c.size, w.factor, w.design, len(w.factor)
    total, old, at = _design(c, w, trail, t), n - size, 2
    if t == 0:
        state[0] = state[1] = 0.0
    # Before the first step, the earlier moments are standard normal and touch nothing.
    for i in range(n):
        for j in range(i, n + 1):
            a[i, j] = 1.0 if t == 0 and i == j else 0.0
            if t > 0 and i < old and (j < old or j == n):
                a[i, j], at = state[at], at + 1
    if t > 0:
        total -= size * math.log(c.step_sd)
        for i in range(old, n):
            a[i, i] = 1 / c.step_sd**2
            a[i - size, i] = -c.kept * a[i, i]
            a[i - size, i - size] += c.kept**2 * a[i, i]
    for i in range(n - size * (min(t, c.order) + 1), n, 3):
        first, second, third = h[i], h[i + 1], h[i + 2]
        for j in range(i, n + 1):
            x, y, z, other = 0.0, 0.0, 0.0, h[j]
            for m in range(len(other)):
                x, y, z = x + first[m] * other[m], y + second[m] * other[m], z + third[m] * other[m]
            a[i, j], a[i + 1, j], a[i + 2, j] = a[i, j] + x, a[i + 1, j] + y, a[i + 2, j] + z
    for m in range(h.shape[1]):
        total -= 0.5 * h[n, m] * h[n, m]

    total, state[1], at = total - state[1], 0.0, 2
    for k in range(n):
        for i in range(size if k == size else n, n):
            for j in range(i, n + 1):
                state[at], at = a[i, j], at + 1
        pivot = math.sqrt(a[k, k])
        for j in range(k, n + 1):
            a[k, j] /= pivot
        for i in range(k + 1, n):
            factor, source, target = a[k, i], a[k, i:], a[i, i:]
            for j in range(len(target)):
                target[j] -= factor * source[j]
        term = 0.5 * a[k, n] ** 2 - math.log(pivot)
        total, state[1] = total + term, state[1] + (term if k >= size else 0.0)
    state[0] += total
    return float(total)


@jit()
def newest_moments(w: Work, seed: Any, out: Any) -> None:
    """After a step, write a draw of its moments, their mean and their variance, as rows."""
    a, size, n, scale = w.factor, out.shape[1], len(w.factor), w.scales[0]
    old, column = n - size, w.design[:, 0]
    for i in range(size - 1, -1, -1):
        mean = a[old + i, n] * scale
        for j in range(i + 1, size):
            mean -= a[old + i, old + j] * out[1, j]
        out[0, i] = out[1, i] = mean / a[old + i, old + i]
        out[2, i] = 0.0
    for k in range(size):
        noise = normal(seed, k)
        for i in range(k, -1, -1):
            value = scale if i == k else 0.0
            for j in range(i + 1, k + 1):
                value -= a[old + i, old + j] * column[j]
            column[i] = value / a[old + i, old + i]
            out[0, i] += noise * column[i]
            out[2, i] += column[i] ** 2


@jit(allocates=True)
def draw_moments(c: Any, data: Any, scales: Any, path: Any, seed: Any, out: Any) -> None:
    """Draw moments (draw, time, size) given one path of positions and all the data."""
    w, state, steps, size = new_work(c, data, scales), np.zeros(c.state), len(path), c.size
    n = len(w.factor)
    rows = np.empty((steps * size + n - size, n + 1))
    for t in range(steps):
        kalman_step(c, w, path, state, t)
        for i in range(n if t == steps - 1 else size):
            copy(w.factor[i], rows[t * size + i])
    x = np.empty(len(rows))
    for draw in range(len(out)):
        for i in range(len(x) - 1, -1, -1):
            first = min(i // size, steps - 1) * size
            value = rows[i, n] + normal(seed, draw * len(x) + i)
            for j in range(i - first + 1, n):
                value -= rows[i, j] * x[first + j]
            x[i] = value / rows[i, i - first]
        for i in range(steps * size):
            out[draw, i // size, i % size] = scales[0] * x[n - size + i]
