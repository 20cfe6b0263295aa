"""The likelihood of one step, for given moments or with the moments integrated out.

Given the dipoles of earlier steps, the log-likelihood of this step's moments ``q`` is
``base + q . linear - q . gram . q / 2``. Under the prior ``N(m, 1 / precision)`` the posterior has
precision ``A = gram + diag(precision)``, and with ``b = linear + precision m`` the integral is::

    base + b' A^-1 b / 2 - log|A| / 2 + sum(3 log(precision) - precision |m|^2) / 2
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles import store as s
from seqmc.inference._dipoles.products import field, lagged, times
from seqmc.inference._dipoles.workspace import gaussian

_FAST = {"reassoc", "contract"}
#: Lag 0. For a Python integer, Numba would compile each callee once more.
_NOW = np.int64(0)


@jit()
def drive(w: Any, v: int, lag: int, atoms: int) -> tuple[float, float, float]:
    """Return the linear term of a dipole at a source and lag, given the first earlier dipoles."""
    x = y = z = 0.0
    for a in range(atoms):
        matrix = lagged(w, v, w.atom_source[a], lag, w.atom_lag[a])
        dx, dy, dz = times(matrix, w.atom_moment[a, 0], w.atom_moment[a, 1], w.atom_moment[a, 2])
        x, y, z = x + dx, y + dy, z + dz
    b = array_at(field(w, v, w.t) + 24 * lag, 3, np.float64)
    one, two = w.field_unit, w.gram_unit
    return one * b[0] - two * x, one * b[1] - two * y, one * b[2] - two * z


@jit()
def begin(w: Any, node: int) -> int:
    """Continue a path: set ``base``, and the dipoles as they last were. Return their number."""
    nodes = s.nodes_of(w)
    count = int(nodes[node + s.COUNT]) if node >= 0 else 0
    for i in range(count):
        at = node + s.HEAD + s.WIDTH * i
        w.label[i], w.source[i] = nodes[at + s.LABEL], nodes[at + s.SOURCE]
        w.precision[i], w.jump_ratio[i] = 1 / w.step_sd**2, 0.0
        for axis in range(3):
            w.moment[i, axis] = nodes[at + s.MOMENT + axis]
    # The row of innovations ends with their squared length, and the rest of the log-density.
    row = array_at(w.innovations, (w.t + 1, w.components + 2), np.float64)[w.t]
    w.base = row[w.components + 1] - 0.5 * row[w.components] / w.noise_scale**2
    w.atoms = 0
    for lag in range(1, w.stage + 1):
        for i in range(int(nodes[node + s.COUNT])):
            at, a = node + s.HEAD + s.WIDTH * i, w.atoms
            v, x = int(nodes[at + s.SOURCE]), nodes[at + s.MOMENT]
            y, z = nodes[at + s.MOMENT + 1], nodes[at + s.MOMENT + 2]
            hx, hy, hz = drive(w, v, lag, a)
            cx, cy, cz = times(lagged(w, v, v, lag, lag), x, y, z)
            w.base += x * hx + y * hy + z * hz - 0.5 * w.gram_unit * (x * cx + y * cy + z * cz)
            w.atom_source[a], w.atom_lag[a], w.atoms = v, lag, a + 1
            w.atom_moment[a, 0], w.atom_moment[a, 1], w.atom_moment[a, 2] = x, y, z
        node = int(nodes[node + s.PARENT])
    return count


@jit()
def place(w: Any, i: int) -> None:
    """Fill ``linear`` and ``gram`` for dipole ``i``, against itself and those before it."""
    v = w.source[i]
    w.linear[i, 0], w.linear[i, 1], w.linear[i, 2] = drive(w, v, _NOW, w.atoms)
    for j in range(i + 1):
        c = array_at(lagged(w, v, w.source[j], _NOW, _NOW), (3, 3), np.float64)
        for a in range(3):
            for b in range(3):
                w.gram[3 * i + a, 3 * j + b] = w.gram[3 * j + b, 3 * i + a] = w.gram_unit * c[a, b]


@jit(fastmath=_FAST)
def given_moments(w: Any, count: int, absent: int) -> float:
    """Return the log-likelihood of the first ``count`` dipoles, without dipole ``absent``."""
    total = w.base
    for i in range(count):
        for a in range(3 * (i != absent)):
            term = w.linear[i, a]
            for j in range(count):
                for b in range(3 * (j != absent)):
                    term -= 0.5 * w.gram[3 * i + a, 3 * j + b] * w.moment[j, b]
            total += term * w.moment[i, a]
    return float(total)


@jit(fastmath=_FAST)
def integrated(w: Any, count: int, absent: int) -> float:
    """As `given_moments`, with ``moment`` as the prior mean. It leaves the factor of ``A``."""
    total, kept = w.base, 0
    for i in range(count):
        if i == absent:
            continue
        w.chosen[kept], precision, volume = i, w.precision[i], 1.0
        for a in range(3):
            row, mean = 3 * kept + a, w.moment[i, a]
            rest, pivot = (
                w.linear[i, a] + precision * mean,
                w.gram[3 * i + a, 3 * i + a] + precision,
            )
            for column in range(row):
                entry = w.gram[3 * i + a, 3 * w.chosen[column // 3] + column % 3]
                for k in range(column):
                    entry -= w.factor[row, k] * w.factor[column, k]
                # The diagonal holds reciprocals.
                entry = w.factor[row, column] = entry * w.factor[column, column]
                pivot, rest = pivot - entry * entry, rest - entry * w.solved[column]
            w.factor[row, row] = 1 / math.sqrt(pivot)
            w.solved[row] = rest * w.factor[row, row]
            total += 0.5 * (w.solved[row] ** 2 - precision * mean * mean)
            volume *= precision / pivot
        total, kept = total + 0.5 * math.log(volume), kept + 1
    return float(total)


@jit()
def draw_moments(w: Any, kept: int, spread: float) -> None:
    """After `integrated`, set the moments to a posterior draw, or with ``spread`` 0 to the mean."""
    for row in range(3 * kept - 1, -1, -1):
        value = w.solved[row] + spread * gaussian(w)
        for k in range(row + 1, 3 * kept):
            value -= w.factor[k, row] * w.solved[k]
        w.solved[row] = w.moment[w.chosen[row // 3], row % 3] = value * w.factor[row, row]


@jit()
def alone(w: Any, i: int, v: int, count: int, integrate: bool) -> float:
    """Return the log-likelihood, up to a constant, of dipole ``i`` at ``v`` given the others."""
    hx, hy, hz = drive(w, v, _NOW, w.atoms)
    unit = w.gram_unit
    for j in range(count):
        if j != i:
            matrix = lagged(w, v, w.source[j], _NOW, _NOW)
            dx, dy, dz = times(matrix, w.moment[j, 0], w.moment[j, 1], w.moment[j, 2])
            hx, hy, hz = hx - unit * dx, hy - unit * dy, hz - unit * dz
    x, y, z, matrix = w.moment[i, 0], w.moment[i, 1], w.moment[i, 2], lagged(w, v, v, _NOW, _NOW)
    cx, cy, cz = times(matrix, x, y, z)
    total = x * hx + y * hy + z * hz - 0.5 * unit * (x * cx + y * cy + z * cz)
    if integrate:
        # Eliminate the 3 x 3 system for the departure from the prior mean.
        c, precision = array_at(matrix, (3, 3), np.float64), w.precision[i]
        hx, hy, hz = hx - unit * cx, hy - unit * cy, hz - unit * cz
        xx, xy, xz = unit * c[0, 0] + precision, unit * c[0, 1], unit * c[0, 2]
        yy, yz = unit * c[1, 1] + precision - xy * xy / xx, unit * c[1, 2] - xy * xz / xx
        zz = unit * c[2, 2] + precision - xz * xz / xx - yz * yz / yy
        hy = hy - xy / xx * hx
        hz = hz - xz / xx * hx - yz / yy * hy
        total += 0.5 * (hx * hx / xx + hy * hy / yy + hz * hz / zz - math.log(xx * yy * zz))
    return float(total)
