"""Affine changes of the units' coordinates, under which their posterior may stand still.

A unit with weak data follows its prior, so its non-centred coordinates do not depend on the shared
point. One with strong data keeps the values that its likelihood takes, the centred ones
(Papaspiliopoulos, Roberts and Sköld, 2007). Both are found here, whichever was declared. They only
shape a proposal, so a poor one costs time and leaves no bias.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from seqmc.inference._method.fitting import Floats
from seqmc.inference._panel.parameters.space import PanelSpace
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values

DECLARED, NON_CENTRED, CENTRED = range(3)
#: The draws from which a prior's quartiles are taken, and the columns of their common noise.
_DRAWS, _COLUMNS = 32, 31
#: The bend over the width of the prior, relative to the rise, up to which a value is linear.
_STRAIGHT = 0.01
_LINKS: tuple[Callable[[Floats], Floats], ...] = (np.positive, np.log, logit)


class Affine(NamedTuple):
    """``own = shift + matrix @ w``, for each (point, unit)."""

    shift: Floats
    matrix: Floats

    def of(self, unit: int) -> Affine:
        """Return one unit's."""
        return Affine(self.shift[:, unit], self.matrix[:, unit])

    def forward(self, w: Floats) -> Floats:
        """Return a unit's declared coordinates (point, draw, width)."""
        return np.asarray(self.shift[:, None] + w @ self.matrix.swapaxes(1, 2))

    def backward(self, own: Floats) -> tuple[Floats, Floats]:
        """Undo `forward`. Also return the log of the volume (point, 1) by which it stretches."""
        w = (own - self.shift[:, None]) @ np.linalg.inv(self.matrix).swapaxes(1, 2)
        return w, np.linalg.slogdet(self.matrix)[1][:, None]


def _sound(shift: Floats, matrix: Floats) -> Affine:
    """Put the identity where a map cannot be undone."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    bad = ~(np.abs(np.linalg.slogdet(matrix)[1]) < 200) | ~np.isfinite(shift).all(axis=-1)
    identity = np.eye(shift.shape[-1])
    return Affine(
        np.where(bad[..., None], 0, shift), np.where(bad[..., None, None], identity, matrix)
    )


class Centrings:
    """The ``kinds`` of coordinates that differ in a panel, and their maps at shared points."""

    def __init__(self, space: PanelSpace) -> None:
        self.space, priors, rng = space, space.priors, np.random.default_rng(0)
        levels = rng.permuted(np.tile(np.arange(0.5, _DRAWS) / _DRAWS, (_COLUMNS, 1)), axis=1).T
        self._noise = {"/uniform": levels, "/normal": ndtri(levels)}
        shapes = space.given | dict.fromkeys(self._noise, (_COLUMNS,))
        self._draw = BatchFunction(space.panel.joint, shapes, self._with_common_noise)
        self.kinds = [DECLARED]
        if any(priors.parents(name) & space.shared.shapes.keys() for name in space.local):
            self.kinds.append(NON_CENTRED)
        size = sum(np.prod(priors.variables[name].shape) for name in space.moved)
        is_derived = not priors.random.keys() >= set(space.moved)
        if is_derived and size == space.width * len(space.panel.units):
            bends = self._bends(space.draw(_DRAWS, rng), rng)
            self._links = bends.argmin(axis=0).tolist()
            # Where a slope can vanish, its inverse is wild, and the fit would shun those points.
            self.kinds += [CENTRED] * bool(bends.min(axis=0).max() < _STRAIGHT)

    def _with_common_noise(self, given: Values) -> Values:
        """Draw from the prior with the same noise at every point, so that its scale is smooth."""
        drawn, layout = self.space.joint.points_graph(given), self.space.joint.layout
        outputs = layout.scalars(drawn)
        swaps = {
            node: given[f"/{kind}"][index % _COLUMNS]
            for kind in ("uniform", "normal")
            for index, node in enumerate(queries.single_draws(outputs, [kind]))
        }
        return layout.split(graph.tensor(traversal.substitute(outputs, swaps)))

    def _quartiles(self, points: Points, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the middle and the scale (point, unit, width) of the units' prior."""
        space = self.space
        drawn = self._draw(space.fixed | space.values(points[:, None])[0] | self._noise, rng=rng)
        own = np.sort(space.own_of(drawn, (len(points), _DRAWS), rng), axis=1)
        # Means of the two halves, less their tails: steadier than quartiles, and as robust.
        low, high = (half.mean(axis=1) for half in np.split(own[:, 3:-3], 2, axis=1))
        return (low + high) / 2, (high - low) * 0.85

    def _taken(self, points: Points, own: Floats) -> Floats:
        """Return what the likelihoods take that moves with ``own``, in the shape of that."""
        space, values = self.space, self.space.unit_values(points, own)[0]
        parts = []
        for name in space.moved:
            shape = values[name].shape[2:]
            columns = space.by_unit(name, np.arange(np.prod(shape)).reshape(shape))
            parts.append(values[name].reshape(*own.shape[:2], -1)[..., columns])
        return np.concatenate(parts, axis=-1)

    def _bends(self, points: Points, rng: np.random.Generator) -> Floats:
        """Return how far each taken value is from linear under each link, (link, value)."""
        middle, scale = self._quartiles(points, rng)
        steps = np.array([-0.5, 0, 0.5])[:, None, None]
        taken, bends = self._taken(points, middle[:, None] + steps * scale[:, None]), []
        with np.errstate(all="ignore"):
            for link in _LINKS:
                low, mid, high = link(taken).swapaxes(0, 1)
                bend = np.nan_to_num(np.abs((high + low - 2 * mid) / (high - low)), nan=1)
                # At a few points of a wide prior, the values overflow.
                bends.append(np.quantile(np.minimum(bend, 1), 0.9, axis=(0, 1)))
        return np.array(bends)

    def _centred(self, points: Points, middle: Floats, scale: Floats) -> Affine:
        """Invert what the likelihoods take, as linearised over the prior."""
        steps = np.eye(self.space.width + 1, self.space.width, -1)[:, None]
        taken = self._taken(points, middle[:, None] + steps * scale[:, None])
        linked = np.stack([_LINKS[k](taken[..., j]) for j, k in enumerate(self._links)], axis=-1)
        slopes = np.moveaxis(linked[:, 1:] - linked[:, :1], 1, -1) / scale[..., None, :]
        start, slopes = _sound(linked[:, 0], slopes)
        matrix = np.asarray(np.linalg.inv(slopes), np.float64)
        return _sound(middle - (matrix @ start[..., None])[..., 0], matrix)

    def at(
        self, points: Points, kinds: Collection[int], rng: np.random.Generator
    ) -> dict[int, Affine]:
        """Return the maps of these kinds."""
        shape, identity = (len(points), *self.space.own_discrete.shape), np.eye(self.space.width)
        maps = {DECLARED: Affine(np.zeros(shape), np.ones((*shape, 1)) * identity)}
        if set(kinds) - {DECLARED}:
            with np.errstate(all="ignore"):
                middle, scale = self._quartiles(points, rng)
                maps[NON_CENTRED] = _sound(middle, scale[..., None] * identity)
                if CENTRED in kinds:
                    maps[CENTRED] = self._centred(points, middle, scale)
        return {kind: maps[kind] for kind in kinds}
