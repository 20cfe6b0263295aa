"""What conditions on several draws ask of the earlier ones.

A condition is met by the last draw that it depends on. That fails, or costs much weight, unless the
earlier draws leave it the chance. So they keep to what the condition implies for them, and they are
shifted towards the likeliest feasible point.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

from seqmc.inference._filters.constrained.constraints import Row
from seqmc.inference._filters.constrained.draws import Draw, Interval
from seqmc.models._compiler.scalars import calculus, graph, stable, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select

#: The most pairs of conditions that are combined at one draw, and the sweeps of a projection.
_PAIRS, _SWEEPS = 6, 8


def implied(rows: Sequence[Row], draw: Draw) -> list[Row]:
    """Return conditions without a draw that must hold if some value of it is to meet ``rows``."""
    found, lines = [], []
    for row in rows:
        if line := draw.line(row.value):
            slope, offset = line
            slope = select(apply("ne", slope, 0.0), slope, math.nan)
            ends = Interval(*(apply("div", end, slope) for end in (row.lower, row.upper)))
            limits = ends.mapped(lambda end: end, apply("lt", 0.0, slope))
            lines.append((apply("div", offset, slope), limits))
        else:
            least = calculus.least(row.value, traversal.dependents([row.value], [draw.node]))
            found.append(Row(least, -math.inf, row.upper, row.label))
    # Two bands for one draw must overlap (Fourier and Motzkin's elimination).
    for (a, first), (b, second) in list(combinations(lines, 2))[:_PAIRS]:
        found.append(Row(a - b, first.lower - second.upper, first.upper - second.lower, ""))
    return found


def pushes(rows: Sequence[Row], start: dict[Node, Scalar]) -> list[dict[Node, Scalar]]:
    """Find a feasible point that is locally nearest to 0, as the sum of a push by each condition.

    Each condition in turn takes back its push, and makes the shortest one that meets its tangent
    plane. ``start`` gives the unknowns, and decides which part of the feasible set is found.
    """
    gradients = [{z: calculus.derivative(row.value, z) for z in start} for row in rows]
    found: list[dict[Node, Scalar]] = [dict.fromkeys(start, 0.0) for _ in rows]
    at = start
    total: dict[Node, Scalar] = dict.fromkeys(start, 0.0)
    for sweep in range(_SWEEPS):
        for index, (row, gradient) in enumerate(zip(rows, gradients, strict=True)):
            value, *slopes = traversal.substitute([row.value, *gradient.values()], at)
            slope = dict(zip(start, slopes, strict=True))
            rest = {z: total[z] - found[index][z] for z in start}
            value = value + graph.total(slope[z] * (rest[z] - at[z]) for z in start)
            gap = stable.clip(value, row.lower, row.upper) - value
            size = apply("div", gap, graph.total(g * g for g in slopes))
            usable = apply("lt", apply("abs", size), math.inf)
            found[index] = {z: select(usable, size * slope[z], found[index][z]) for z in start}
            total = {z: rest[z] + found[index][z] for z in start}
            at = total if sweep else start
        at = total
    return found
