"""The likelihood of one step, for given moments or with the moments integrated out.

Given the dipoles of earlier steps, the log-likelihood of this step's moments ``q`` is
``base + q . linear - q . gram . q / 2``. Under the prior ``N(m, 1 / precision)`` the posterior has
precision ``A = gram + diag(precision)``, and with ``b = linear + precision m`` the integral is::

    base + b' A^-1 b / 2 - log|A| / 2 + sum(3 log(precision) - precision |m|^2) / 2
"""

from __future__ import annotations

import math

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import store as s
from seqmc.inference._dipoles.grid.products import field, lagged, times
from seqmc.inference._dipoles.grid.workspace import Workspace, gaussian

_FAST = {"reassoc", "contract"}


@jit()
def linear_term(work: Workspace, source: int, lag: int, atoms: int) -> tuple[float, float, float]:
    """Return the linear term of a dipole at a source and lag, given the first earlier dipoles."""
    x = y = z = 0.0
    for a in range(atoms):
        matrix = lagged(work, source, work.atom_source[a], lag, work.atom_lag[a])
        dx, dy, dz = times(
            matrix, work.atom_moment[a, 0], work.atom_moment[a, 1], work.atom_moment[a, 2]
        )
        x, y, z = x + dx, y + dy, z + dz
    b = array_at(field(work, source, work.t) + 24 * lag, 3, np.float64)
    one, two = work.field_unit, work.gram_unit
    return one * b[0] - two * x, one * b[1] - two * y, one * b[2] - two * z


@jit()
def begin(work: Workspace, node: int) -> int:
    """Continue a path: set ``base``, and the dipoles as they last were. Return their number."""
    nodes = s.nodes_of(work)
    count = int(nodes[node + s.COUNT]) if node >= 0 else 0
    for i in range(count):
        at = node + s.HEAD + s.WIDTH * i
        work.label[i], work.source[i] = nodes[at + s.LABEL], nodes[at + s.SOURCE]
        work.precision[i], work.jump_ratio[i] = 1 / work.step_sd**2, 0.0
        for axis in range(3):
            work.moment[i, axis] = nodes[at + s.MOMENT + axis]
    # The row of innovations ends with their squared length, and the rest of the log-density.
    row = array_at(work.innovations, (work.t + 1, work.components + 2), np.float64)[work.t]
    work.base = row[work.components + 1] - 0.5 * row[work.components] / work.noise_scale**2
    work.atoms = 0
    for lag in range(1, work.stage + 1):
        for i in range(int(nodes[node + s.COUNT])):
            at, a = node + s.HEAD + s.WIDTH * i, work.atoms
            source, x = int(nodes[at + s.SOURCE]), nodes[at + s.MOMENT]
            y, z = nodes[at + s.MOMENT + 1], nodes[at + s.MOMENT + 2]
            hx, hy, hz = linear_term(work, source, lag, a)
            cx, cy, cz = times(lagged(work, source, source, lag, lag), x, y, z)
            work.base += (
                x * hx + y * hy + z * hz - 0.5 * work.gram_unit * (x * cx + y * cy + z * cz)
            )
            work.atom_source[a], work.atom_lag[a], work.atoms = source, lag, a + 1
            work.atom_moment[a, 0], work.atom_moment[a, 1], work.atom_moment[a, 2] = x, y, z
        node = int(nodes[node + s.PARENT])
    return count


@jit()
def place(work: Workspace, slot: int) -> None:
    """Fill ``linear`` and ``gram`` for a slot's dipole, against itself and those before it."""
    source = work.source[slot]
    work.linear[slot, 0], work.linear[slot, 1], work.linear[slot, 2] = linear_term(
        work, source, 0, work.atoms
    )
    for j in range(slot + 1):
        c = array_at(lagged(work, source, work.source[j], 0, 0), (3, 3), np.float64)
        for a in range(3):
            for b in range(3):
                work.gram[3 * slot + a, 3 * j + b] = work.gram[3 * j + b, 3 * slot + a] = (
                    work.gram_unit * c[a, b]
                )


@jit(fastmath=_FAST)
def given_moments(work: Workspace, count: int, absent: int) -> float:
    """Return the log-likelihood of the first ``count`` dipoles, without dipole ``absent``."""
    total = work.base
    for i in range(count):
        for a in range(3 * (i != absent)):
            term = work.linear[i, a]
            for j in range(count):
                for b in range(3 * (j != absent)):
                    term -= 0.5 * work.gram[3 * i + a, 3 * j + b] * work.moment[j, b]
            total += term * work.moment[i, a]
    return float(total)


@jit(fastmath=_FAST)
def integrated(work: Workspace, count: int, absent: int) -> float:
    """As `given_moments`, with ``moment`` as the prior mean. It leaves the factor of ``A``."""
    total, kept = work.base, 0
    for i in range(count):
        if i == absent:
            continue
        work.chosen[kept], precision, volume = i, work.precision[i], 1.0
        for a in range(3):
            row, mean = 3 * kept + a, work.moment[i, a]
            rest, pivot = (
                work.linear[i, a] + precision * mean,
                work.gram[3 * i + a, 3 * i + a] + precision,
            )
            for column in range(row):
                entry = work.gram[3 * i + a, 3 * work.chosen[column // 3] + column % 3]
                for k in range(column):
                    entry -= work.factor[row, k] * work.factor[column, k]
                # The diagonal holds reciprocals.
                entry = work.factor[row, column] = entry * work.factor[column, column]
                pivot, rest = pivot - entry * entry, rest - entry * work.solved[column]
            work.factor[row, row] = 1 / math.sqrt(pivot)
            work.solved[row] = rest * work.factor[row, row]
            total += 0.5 * (work.solved[row] ** 2 - precision * mean * mean)
            volume *= precision / pivot
        total, kept = total + 0.5 * math.log(volume), kept + 1
    return float(total)


@jit()
def draw_moments(work: Workspace, kept: int, spread: float) -> None:
    """After `integrated`, set the moments to a posterior draw, or with ``spread`` 0 to the mean."""
    for row in range(3 * kept - 1, -1, -1):
        value = work.solved[row] + spread * gaussian(work)
        for k in range(row + 1, 3 * kept):
            value -= work.factor[k, row] * work.solved[k]
        work.solved[row] = work.moment[work.chosen[row // 3], row % 3] = (
            value * work.factor[row, row]
        )


@jit()
def alone(work: Workspace, slot: int, source: int, count: int, integrate: bool) -> float:
    """Return the log-likelihood, up to a constant, of a dipole at ``source``, given the others."""
    hx, hy, hz = linear_term(work, source, 0, work.atoms)
    unit = work.gram_unit
    for j in range(count):
        if j != slot:
            matrix = lagged(work, source, work.source[j], 0, 0)
            dx, dy, dz = times(matrix, work.moment[j, 0], work.moment[j, 1], work.moment[j, 2])
            hx, hy, hz = hx - unit * dx, hy - unit * dy, hz - unit * dz
    x, y, z, matrix = (
        work.moment[slot, 0],
        work.moment[slot, 1],
        work.moment[slot, 2],
        lagged(work, source, source, 0, 0),
    )
    cx, cy, cz = times(matrix, x, y, z)
    total = x * hx + y * hy + z * hz - 0.5 * unit * (x * cx + y * cy + z * cz)
    if integrate:
        # Eliminate the 3 x 3 system for the departure from the prior mean.
        c, precision = array_at(matrix, (3, 3), np.float64), work.precision[slot]
        hx, hy, hz = hx - unit * cx, hy - unit * cy, hz - unit * cz
        xx, xy, xz = unit * c[0, 0] + precision, unit * c[0, 1], unit * c[0, 2]
        yy, yz = unit * c[1, 1] + precision - xy * xy / xx, unit * c[1, 2] - xy * xz / xx
        zz = unit * c[2, 2] + precision - xz * xz / xx - yz * yz / yy
        hy = hy - xy / xx * hx
        hz = hz - xz / xx * hx - yz / yy * hy
        total += 0.5 * (hx * hx / xx + hy * hy / yy + hz * hz / zz - math.log(xx * yy * zz))
    return float(total)
