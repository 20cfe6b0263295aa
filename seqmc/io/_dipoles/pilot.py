"""A quick fit of the strong sources, in continuous space and with the forward's error.

The window is reduced to the few time courses that stand out of the noise. The data ``z`` are then
(course, component), with unit noise. A source with moments ``Q`` (course, 3) adds ``Q L``, and an
error that follows its own time course. The fit is linearised, so that places and moments can be
integrated out (Laplace).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from seqmc.io._dipoles.field_errors import Modality
from seqmc.io._dipoles.interpolation import Fields
from seqmc.models._dipoles.recording import Noise

Array = NDArray[np.float64]

#: Dipoles can explain next to nothing in later components than these.
_COMPONENTS = 110
_COURSES = 5
#: A course stands out if, in this many components, its singular value is beyond those of noise.
_LEADING = 50
#: The prior sd of a place in the linearised fit, in metres.
_NEAR = 0.02
_VAGUE = 10.0
#: A source's further orientation counts if its field has this chi-square.
_TURNING = 40.0
#: The further sources with which a search leaves a poor fit.
_SPARE = 2


def strong_courses(y: Array, noise: Noise) -> tuple[Array, Array] | None:
    """Return ``z`` and the weights that give its components unit noise, or None if all is weak."""
    size = min(y.shape[1], _COMPONENTS)
    y, noise = y[:, :size], Noise(noise.filters[..., :size])
    white = noise.standardise(y)
    leading = white[:, :_LEADING]
    values, maps = np.linalg.svd(leading, full_matrices=False)[1:]
    count = min(int((values > np.sqrt(leading.shape).sum()).sum()), _COURSES)
    if not count:
        return None
    courses = np.linalg.qr((y * noise.filters[-1, 0])[:, :_LEADING] @ maps[:count].T)[0]
    # Each component has its own filter, and so its own least-squares fit of the courses.
    filtered = noise.standardise(np.repeat(courses.T[:, :, None], size, axis=2)).transpose(2, 0, 1)
    precision = filtered @ filtered.swapaxes(1, 2)
    z = np.linalg.solve(precision, filtered @ white.T[:, :, None])[..., 0].T
    root = np.linalg.cholesky(np.tensordot(maps[0] ** 2, precision[:_LEADING], 1)).T
    z = root @ z
    strength = z @ z.T / (z**2).sum()
    weights = np.einsum("cij,ij->c", root @ np.linalg.inv(precision) @ root.T, strength) ** -0.5
    return z * weights, weights


@dataclass(frozen=True)
class Source:
    """A place, its field (3, components) with its slopes, and moments (course, 3)."""

    place: Array
    field: Array
    slopes: Array
    moments: Array

    def orientations(self) -> list[tuple[Array, Array]]:
        """Return unit time courses, each with the moment that follows it."""
        courses, values, _ = np.linalg.svd(self.moments @ self.field, full_matrices=False)
        kept = courses.T[: max(int((values**2 > _TURNING).sum()), 1)]
        return [(course, course @ self.moments) for course in kept]


@dataclass(frozen=True)
class Solution:
    """The linearised posterior. Each source has three parameters of place, and then its moments."""

    #: Minus twice the log evidence, up to a constant
    cost: float
    mean: Array
    covariance: Array
    #: The residual (course, component), times the inverse covariance of noise and error
    noise: Array


class Pilot:
    """Fits of some sources to ``z``."""

    def __init__(self, z: Array, fields: Fields) -> None:
        self.z, self.fields = z, fields
        self._some = fields.on_grid(fields.some)
        gains = (self._some**2).sum(axis=(1, 2))
        #: The prior sd of a moment, which keeps silent directions from blowing up.
        self._scale = float(np.linalg.norm(z) / np.sqrt(len(z) * np.median(gains[gains > 0])))

    def _best(self, fields: Array, others: Sequence[Source]) -> int:
        """Return which of some fields adds most to the other sources' fit."""
        flat = fields.reshape(-1, fields.shape[2])
        if others:
            taken = np.vstack([each.field for each in others])
            gram = taken @ taken.T + np.eye(len(taken)) / self._scale**2
            taken = np.linalg.solve(np.linalg.cholesky(gram), taken)
            left = flat - (flat @ taken.T) @ taken
        else:
            left = flat
        gram = left.reshape(fields.shape) @ fields.swapaxes(1, 2) + np.eye(3) / self._scale**2
        matched = (left @ self.z.T).reshape(len(fields), 3, -1)
        return int((matched * np.linalg.solve(gram, matched)).sum(axis=(1, 2)).argmax())

    def _scan(self, others: Sequence[Source]) -> Array:
        fields = self.fields
        near = fields.around(fields.positions[fields.some[self._best(self._some, others)]], 80)
        return np.asarray(fields.positions[near[self._best(fields.on_grid(near), others)]])

    def _at(self, places: Sequence[Array]) -> list[Source]:
        local = [self.fields.at(place) for place in places]
        rows = np.vstack([field for field, _ in local])
        gram = rows @ rows.T + np.eye(len(rows)) / self._scale**2
        moments: Any = np.linalg.solve(gram, rows @ self.z.T).reshape(len(places), 3, -1)
        return [Source(p, *f, q.T) for p, f, q in zip(places, local, moments, strict=True)]

    def with_another(self, sources: list[Source]) -> list[Source]:
        """Return the least-squares fit of one source more."""
        sources = self._at([*(each.place for each in sources), self._scan(sources)])
        # One dipole settles between two sources, and must be free to leave when another comes.
        for k in [*range(len(sources)), *range(len(sources) - 1)] if len(sources) > 1 else []:
            places = [each.place for each in sources]
            places[k] = self._scan(sources[:k] + sources[k + 1 :])
            sources = min(sources, self._at(places), key=self._misfit)
        for _ in range(4 * self.fields.smooth):
            sources = self.moved(sources, self.solve(sources))
        return sources

    def escaped(self, sources: list[Source]) -> list[Source]:
        """Return a fit of as many sources that is far better, if there is one, or these.

        Sources with much the same time course trap a search that moves one at a time, and what it
        leaves would pass for the forward's error. Spare sources open a way out.
        """
        misfit, more = self._misfit(sources), sources
        if len(sources) < 2 or misfit < 2 * self.z.size:
            return sources
        for _ in range(_SPARE):
            more = self.with_another(more)
        while len(more) > len(sources):
            places = [each.place for each in more]
            fewer = (self._at(places[:k] + places[k + 1 :]) for k in range(len(places)))
            more = min(fewer, key=self._misfit)
            more = self.with_another(more[1:])
        excess = self._misfit(more) - self.z.size
        return more if excess < 0.25 * (misfit - self.z.size) else sources

    def _misfit(self, sources: list[Source]) -> float:
        return float(((self.z - sum(each.moments @ each.field for each in sources)) ** 2).sum())

    def solve(
        self, sources: list[Source], error: Array | None = None, *, vague: bool = False
    ) -> Solution:
        """Fit places and moments, given the covariance of the error of the flattened ``z``.

        An estimate takes a ``vague`` prior, or part of a moment would pass for an error of gain.
        """
        courses, rows, sds = len(self.z), [], []
        for each in sources:
            rows += [(each.moments @ each.slopes).reshape(3, -1)]
            rows += [np.asarray(np.kron(np.eye(courses), each.field), float)]
            sds += [_NEAR] * 3 + [self._scale * (_VAGUE if vague else 1)] * (3 * courses)
        sd, cost = np.array(sds), 0.0
        both = np.vstack([np.vstack(rows) * sd[:, None], self.z.ravel()])
        weighed = both
        if error is not None:
            factor = linalg.cho_factor(error + np.eye(len(error)), check_finite=False)
            weighed = linalg.cho_solve(factor, both.T, check_finite=False).T
            cost = 2 * np.log(np.diag(factor[0])).sum()
        gram = weighed @ both.T
        precision = gram[:-1, :-1] + np.eye(len(sd))
        covariance = np.linalg.inv(precision)
        mean = covariance @ gram[-1, :-1]
        cost += gram[-1, -1] - mean @ gram[-1, :-1] + np.linalg.slogdet(precision)[1]
        noise = (weighed[-1] - mean @ weighed[:-1]).reshape(self.z.shape)
        return Solution(
            cost, (mean * sd).reshape(len(sources), -1), covariance * np.outer(sd, sd), noise
        )

    def moved(self, sources: list[Source], solution: Solution) -> list[Source]:
        """Take a Gauss-Newton step, no further than the fields can be interpolated."""
        fields, result = self.fields, []
        for each, mean in zip(sources, solution.mean, strict=True):
            place = each.place + at_most(mean[:3], 0.005)
            nearest = fields.positions[fields.around(place, 1)[0]]
            place = nearest + at_most(place - nearest, 1.2 * fields.spacing)
            result.append(Source(place, *fields.at(place), mean[3:].reshape(-1, 3)))
        return result


def at_most(vector: Array, length: float) -> Array:
    """Return a vector, shortened to a length if it is longer."""
    return vector * (length / max(float(np.linalg.norm(vector)), length))


class Errors:
    """The errors of some sources' fields: one for each orientation of each, with its own course."""

    def __init__(self, sources: list[Source], modalities: list[Modality]) -> None:
        courses, parts, powers = [], [], []
        for each in sources:
            spreads = [modality.spread(each.place) for modality in modalities]
            for course, moment in each.orientations():
                pairs = zip(modalities, spreads, strict=True)
                parts.append([m.covariance(s, moment, each.field, each.slopes) for m, s in pairs])
                courses.append(course)
                powers.append(((moment @ each.field) ** 2).sum())
        #: The chi-square of the field that each is the error of
        self.powers = np.array(powers)
        self.courses, self._parts = np.array(courses), np.array(parts)

    def covariances(self, levels: Array) -> Array:
        """Return each error's covariance, given squared multiples (modality, 2) of the sizes."""
        return np.einsum("mk,emkab->eab", levels, self._parts)

    def flattened(self, levels: Array) -> Array:
        """Return the covariance of the errors' sum in the flattened ``z``."""
        outer = self.courses[:, :, None] * self.courses[:, None]
        blocks = np.tensordot(outer, self.covariances(levels), (0, 0)).swapaxes(1, 2)
        return blocks.reshape(blocks.shape[0] * blocks.shape[1], -1)
