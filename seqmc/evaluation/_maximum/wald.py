"""Standard errors by the delta method, and Wald intervals that stay within the support.

At the top ``u`` of a chart, with covariance ``V``, a quantity ``g(u)`` with gradient ``a`` has the
standard error ``s = sqrt(a' V a)``. Its interval is the range of ``g`` along the line::

    u + z V a / s,    |z| <= 1.96

which to first order is ``g +- 1.96 s``. Its ends are values that ``g`` can take. For a parameter
they are those of the Wald interval on its unconstrained scale, and for a product of positive ones
those of its logarithm.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from seqmc.evaluation._maximum.parts import LEVELS, Array, Estimates, deviations
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import Chart, element_names
from seqmc.inference._maximum.found import Found, Summit

#: The most numbers that one call of a chart returns, and the halvings that find an edge.
_BLOCK, _HALVINGS = 2**22, 40


def labels_of(chart: Chart, names: Sequence[str]) -> list[str]:
    """Label every number of some variables."""
    variables, coords = chart.priors.variables, chart.program.coords
    return [label for name in names for label in element_names(name, variables[name], coords)]


def side_by_side(values: Arrays, names: Sequence[str], count: int) -> Array:
    """Lay the variables at so many points out as (point, number)."""
    columns = [values[name].reshape(count, -1) for name in names]
    return np.concatenate([np.empty((count, 0)), *columns], axis=1)


def _along(own: Callable[[Array], Array], steps: Array) -> Array:
    """Return ``own(steps)``. Where a step leaves the support, take the value at its edge."""
    values = own(steps)
    if not (outside := np.isnan(values)).any():
        return values
    near, far = np.where(outside, 0.0, steps), steps
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        inside = ~np.isnan(own(middle))
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    return own(near)


def _ends(chart: Chart, names: Sequence[str], point: Array, rows: Array, lines: Array) -> Array:
    """Return (row, side, level): the numbers ``rows``, each along its own line."""

    def own(steps: Array) -> Array:
        points = point + steps[..., None] * lines[:, None]
        values = side_by_side(chart.values(points), names, steps.size).reshape(*steps.shape, -1)
        return np.take_along_axis(values, rows[:, None, None], axis=2)[..., 0]

    steps = np.tile(np.outer([-1, 1], deviations(LEVELS)).ravel(), (len(rows), 1))
    return _along(own, steps).reshape(len(rows), 2, -1)


def _notes(summit: Summit, moves: Array, unknown: Array, se: Array) -> list[str]:
    """Say why rows have no standard error. ``moves`` tells which coordinates move each."""
    notes, bound = [], summit.bounds != 0
    for own, error in zip(moves, se, strict=True):
        if not np.isnan(error):
            notes.append("")
        elif summit.information is None:
            notes.append("no curvature")
        elif own[bound].any():
            notes.append("depends on a bound" if own[~bound].any() else "at a bound")
        else:
            notes.append("not identified" if own[unknown].any() else "no slope")
    return notes


def estimates_of(found: Found) -> Estimates:
    """Return rows for the parameters, continuous and then discrete, and then the Deterministics."""
    from seqmc.inference._maximum.curvature import covariance

    chart, summit = found.surface.chart, found.summit
    names = [k for k in chart.priors.random if k in chart.layout.shapes]
    count = len(labels_of(chart, names))
    names += [*found.discrete, *(k for k in chart.estimated if k not in names)]
    labels = labels_of(chart, names)
    value = side_by_side(chart.values(summit.point), names, 1)[0]
    slopes, spread = np.zeros((len(labels), chart.size)), np.full((chart.size,) * 2, np.nan)
    if chart.size:
        known = chart.jacobians(summit.point)
        zeros = {k: np.zeros((v.size, chart.size)) for k, v in found.discrete.items()}
        slopes = np.concatenate([(zeros | known)[k].reshape(-1, chart.size) for k in names])
        spread = spread if summit.information is None else covariance(summit)
    unknown = ~np.isfinite(np.diag(spread)) | (summit.bounds != 0)
    moves = slopes != 0
    usable = ~moves[:, unknown].any(axis=1) & np.isfinite(slopes).all(axis=1)
    slopes = np.where(usable[:, None], slopes, 0)
    lines = slopes @ np.where(unknown | unknown[:, None], 0, spread)
    variance = np.einsum("ij,ij->i", lines, slopes)
    se = np.sqrt(np.where(variance > 0, variance, np.nan))

    ends, rows = np.full((len(labels), 2, len(LEVELS)), np.nan), np.flatnonzero(se > 0)
    width = chart.priors.layout(chart.priors.variables).width + chart.size
    block = max(1, _BLOCK // (ends[:1].size * width or 1))
    for own in (rows[k : k + block] for k in range(0, len(rows), block)):
        ends[own] = _ends(chart, names, summit.point, own, lines[own] / se[own, None])
    # A quantity may turn along its line, as a square does at zero.
    lower = np.minimum.accumulate(np.minimum(ends.min(axis=1), value[:, None]), axis=1)
    upper = np.maximum.accumulate(np.maximum(ends.max(axis=1), value[:, None]), axis=1)

    notes = _notes(summit, moves, unknown, se)
    held = len(labels_of(chart, list(found.discrete)))
    notes[count : count + held] = ["discrete"] * held
    blank = np.isnan(se[:count])
    joint = np.where(blank | blank[:, None], np.nan, lines[:count] @ slopes[:count].T)
    texts = np.array(labels, str)
    return Estimates(
        texts, value, se, np.array(notes, str), LEVELS, lower, upper, texts[:count], joint
    )
