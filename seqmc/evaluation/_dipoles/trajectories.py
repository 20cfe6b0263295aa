"""The evidence of dipoles on smooth paths between the points of a grid, by Laplace's method.

On a grid, a strong source that moves and a relay of static ones both need further dipoles to make
up for the grid's coarseness, and their evidences measure little else. Between the points, one
dipole explains a moving source down to the noise, and cannot so explain two static ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from seqmc.evaluation._base.evidence import Array
from seqmc.io._dipoles.interpolation import Fields
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.recording import Noise

#: The leading components, which see nearly all of a dipole's field.
_COMPONENTS = 100
#: The prior sd, in metres, of each coefficient of a path, and the furthest that one step moves it.
_SPREAD, _STRIDE = 0.02, 0.005
_ITERATIONS, _SETTLED = 20, 0.1


class Course(NamedTuple):
    """A dipole that is at ``basis @ coefficients`` at its steps. A static one has one column."""

    steps: range
    basis: Array
    coefficients: Array

    @classmethod
    def through(cls, steps: range, places: Array, weights: Array, degree: int) -> Course:
        """Return the polynomial nearest to a place at each step."""
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(steps)), degree)
        centre, scaled = np.average(places, axis=0, weights=weights), basis.T * weights
        ridge = 1e-3 * weights.sum() * np.eye(degree + 1)
        coefficients = np.linalg.solve(scaled @ basis + ridge, scaled @ (places - centre))
        coefficients[0] += centre
        return cls(steps, np.asarray(basis, dtype=float), coefficients)


class Stretch:
    """Some steps of a model's recording. Moments are in units of its moment scale."""

    def __init__(self, model: GridDipoles, steps: range) -> None:
        recording, self._prior, self._steps = model.recording, model._dynamics, steps
        size, params = min(recording.y.shape[1], _COMPONENTS), model.params
        self._noise = Noise(recording._noise.filters[..., :size] / params["noise_scale"])
        self._fields = Fields(recording, np.full(size, params["moment_scale"]))
        self._data = self._noise.standardise(recording.y[steps, :size]).ravel()

    def _precision(self, course: Course) -> Array:
        """Return the prior precision of a dipole's moments, and then of its path's shifts."""
        count, prior = len(course.steps), self._prior
        innovations = (np.eye(count) - prior.kept * np.eye(count, k=-1)) / prior.step_sd
        innovations[0, 0] = 1
        moments = np.kron(innovations.T @ innovations, np.eye(3))
        return np.asarray(linalg.block_diag(moments, np.eye(course.coefficients.size) / _SPREAD**2))

    def _slopes(self, course: Course, values: Array) -> Array:
        """Return the slopes (value, datum) of a dipole's standardised field."""
        moments, shifts = np.split(values.reshape(-1, 3), [len(course.steps)])
        places = course.basis @ (course.coefficients + shifts)
        distinct, which = np.unique(places, axis=0, return_inverse=True)
        found = [self._fields.at(place) for place in distinct]
        result = np.zeros((len(values) // 3, 3, len(self._steps), found[0][0].shape[1]))
        for k, step in enumerate(course.steps):
            (field, slopes), at = found[which.flat[k]], step - self._steps.start
            result[k, :, at] = field
            result[len(moments) :, :, at] = course.basis[k, :, None, None] * (moments[k] @ slopes)
        return self._noise.standardise(result).reshape(len(values), -1)

    def fit(self, courses: list[Course]) -> tuple[float, Array]:
        """Return the dipoles' log evidence, but for a constant, and the first one's best path."""
        blocks = [self._precision(course) for course in courses]
        prior, ends = linalg.block_diag(*blocks), np.cumsum([len(block) for block in blocks])
        sizes = [(3 * len(course.steps), course.coefficients.size) for course in courses]
        is_shift = np.concatenate([np.repeat([False, True], size) for size in sizes])
        values, best, path = np.zeros(len(prior)), -np.inf, np.empty(0)
        volume = np.linalg.slogdet(prior)[1]
        for turn in range(_ITERATIONS):
            parts = np.split(values, ends[:-1])
            slopes = np.concatenate(list(map(self._slopes, courses, parts)))
            residual = self._data - (values * ~is_shift) @ slopes
            factor = linalg.cho_factor(slopes @ slopes.T + prior)
            gradient = slopes @ residual - prior @ values
            height = 0.5 * (volume - residual @ residual - values @ prior @ values)
            height -= np.log(np.diag(factor[0])).sum()
            if turn and height > best:
                shifts = parts[0][sizes[0][0] :].reshape(-1, 3)
                best, path = float(height), courses[0].basis @ (courses[0].coefficients + shifts)
            change = linalg.cho_solve(factor, gradient)
            if turn and gradient @ change < _SETTLED:
                break
            values = values + change * _STRIDE / max(np.abs(change[is_shift]).max(), _STRIDE)
        return best, path
