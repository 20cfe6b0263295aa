"""Fits to one step's data, for proposals: scan the grid for one dipole after another, and climb.

The first positions come from the prior, mixed with Gaussians at the posterior's modes. The weights
correct for that exactly, and the prior's share bounds them. Every step also has `moving_places`.
"""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from seqmc._jit import jit
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._dipoles.moving import kalman
from seqmc.inference._dipoles.moving.fields import Setup
from seqmc.inference._dipoles.moving.places import CENTRE, GAIN, PRECISIONS, ROWS, SHARE
from seqmc.models._dipoles.moving import MovingDipoles

_PRIOR_SHARE, _STARTS, _SCANNED, _MOST_PARTS = 0.25, 6, 400, 240
#: Each mode has a Gaussian of these widths, in units of Laplace's, with these shares.
_WIDTHS = {1.1: 0.7, 2.0: 0.3}
#: Positions are climbed in millimetres.
_UNIT = 1e-3
#: A place's log-likelihood is flattened by this factor, since it comes from one step alone.
_FLATTENING = 0.7
#: A dipole that adds no more than this to the log-likelihood marks no place.
_LEAST_GAIN = 1.0
#: A source sets in if its gain exceeds twice that of the step before by the first number. Paths
#: that are led to it get the second as their share; a false alarm loses at most that much evidence.
_ONSET, _ONSET_SHARE = 7.0, 0.05


def relabellings(count: int) -> NDArray[np.int64]:
    """List the orders of the dipoles, as indices into their flattened coordinates."""
    orders = np.array(list(itertools.permutations(range(count))), dtype=np.int64)
    return (3 * orders[:, :, None] + np.arange(3)).reshape(len(orders), -1)


@jit(allocates=True)
def _log_likelihoods(c: Any, data: Any, scales: Any, points: Any) -> Any:
    w, state, out = kalman.new_work(c, data, scales), np.zeros(c.state), np.empty(len(points))
    for i in range(len(points)):
        out[i] = kalman.kalman_step(c, w, points[i : i + 1], state, np.int64(0))
    return out


def _grid(model: MovingDipoles) -> Any:
    grid, head = model.recording.positions, model._head
    return grid[np.linalg.norm(grid - head.centre, axis=1) < head.radius]


def _scan(score: Callable[[Any], Any], point: Any, dipole: int, candidates: Any) -> Any:
    """Move one dipole to the best of the candidates, unless it is better where it is."""
    points = np.tile(point, (len(candidates) + 1, 1))
    points[1:, 3 * dipole : 3 * dipole + 3] = candidates
    return points[np.argmax(score(points))]


def _climb(score: Callable[[Any], Any], point: Any) -> Any:
    steps = 1e-4 * np.eye(len(point) + 1, len(point), -1)

    def cost(x: Any) -> tuple[float, Any]:
        values = -score((x + steps) * _UNIT)
        return values[0], (values[1:] - values[0]) / 1e-4

    options = {"maxfun": 150, "gtol": 1e-2}
    found = optimize.minimize(cost, point / _UNIT, jac=True, method="L-BFGS-B", options=options)
    return found.x * _UNIT


def _precision(score: Callable[[Any], Any], point: Any, floor: float) -> Any:
    size, steps = len(point), 0.01 * _UNIT * np.eye(len(point))
    hessian = sum(
        a * b * score((point + a * steps[:, None] + b * steps).reshape(-1, size))
        for a, b in itertools.product((1, -1), repeat=2)
    )
    values, vectors = np.linalg.eigh(-np.reshape(hessian, (size, size)) / (0.02 * _UNIT) ** 2)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T


def _modes(model: MovingDipoles, setup: Setup, y: Any) -> list[tuple[float, Any, Any]]:
    """Return the log mass, place and precision of each mode, in every order of the dipoles."""
    start, spread = model._motion.start.ravel(), model._motion.spread.ravel()
    data, scales = np.append(0.0, y)[None], np.array([model.params["moment_scale"], 1.0])
    count, rng = len(start) // 3, np.random.default_rng(0)

    def log_prior(points: Any) -> Any:
        return -0.5 * (((points - start) / spread) ** 2).sum(axis=-1)

    def score(points: Any) -> Any:
        points = np.ascontiguousarray(points)
        return _log_likelihoods(setup.record, data, scales, points) + log_prior(points)

    grid, orders, modes = _grid(model), relabellings(count), []
    found: list[Any] = []
    for attempt in range(_STARTS):
        point = start + spread * rng.normal(size=len(start)) * (attempt > 0)
        for dipole in np.tile(rng.permutation(count), min(count, 2)):
            point = _scan(score, point, dipole, rng.permutation(grid)[: _SCANNED // count])
        point = _climb(score, point)
        precision = _precision(score, point, spread.max() ** -2)
        gaps = [point[orders] - other for other in found]
        if any((np.einsum("ki,ij,kj->k", gap, precision, gap) < 1).any() for gap in gaps):
            continue
        found.append(point)
        mass = score(point[None])[0] - log_prior(point) - 0.5 * np.linalg.slogdet(precision)[1]
        modes += [(mass + log_prior(point[k]), point[k], precision[np.ix_(k, k)]) for k in orders]
    return sorted(modes, key=lambda mode: -mode[0])[:_MOST_PARTS]


def first_proposal(model: MovingDipoles, setup: Setup, y: Any | None) -> NDArray[np.float64]:
    """Return a Gaussian mixture for the first data ``y``; without them, the prior alone.

    A part's rows are the upper factor of its precision, its mean, and a row that starts with the
    cumulative share, the log share and the factor's log determinant. The prior comes first.
    """
    motion = model._motion
    parts, shares = [(motion.start.ravel(), np.diag(1 / motion.spread.ravel()))], [1.0]
    if y is not None:
        modes = _modes(model, setup, y)
        # Laplace's masses are rough, so they are flattened.
        masses, shares = special.softmax([0.5 * mode[0] for mode in modes]), [_PRIOR_SHARE]
        for mass, (_, point, precision) in zip(masses, modes, strict=True):
            for width, share in _WIDTHS.items() if mass > 1e-4 else ():
                parts.append((point, np.linalg.cholesky(precision).T / width))
                shares.append((1 - _PRIOR_SHARE) * mass * share)
    weights, table = np.divide(shares, sum(shares)), []
    for (mean, factor), weight, edge in zip(parts, weights, np.cumsum(weights), strict=True):
        numbers = np.resize([edge, np.log(weight), np.log(np.diag(factor)).sum()], len(mean))
        table.append(np.vstack([factor, mean, numbers]))
    return np.array(table)


class Scanner:
    """Finds the places of each step as its data arrive, starting from those of the step before."""

    def __init__(self, model: MovingDipoles, setup: Setup) -> None:
        self._model, self._setup, self._grid = model, setup, _grid(model)
        self.places = np.zeros((0, len(model._motion.start), ROWS, 3))
        self._outside = model._head.centre + model._head.radius
        self._hashes: list[int] = []
        self._lock = threading.Lock()

    def reserve(self, steps: int) -> None:
        """Make room for this many steps."""
        self.places = lengthened(self.places, steps, axis=0)
        self._setup.set(places=self.places)

    def take_as_scanned(self, data: Any) -> None:
        """Note that `places` already has those of these first steps."""
        self._hashes = [hash(row.tobytes()) for row in data]

    def scan(self, data: Any, start: int, stop: int) -> None:
        """Find the places of these steps, unless they have been found for the same data."""
        with self._lock:
            for t in range(min(start, len(self._hashes)), stop):
                key = hash(data[t].tobytes())
                if self._hashes[t : t + 1] != [key]:
                    self._fit(data, t)
                    self._hashes[t:] = [key]

    def _likelihood(self, row: Any, points: Any) -> Any:
        scales = np.array([self._model.params["moment_scale"], 1.0])
        return _log_likelihoods(self._setup.record, row[None].copy(), scales, points.copy())

    def _gain(self, row: Any, point: Any, dipole: int) -> float:
        """Return how much the log-likelihood owes to one dipole."""
        pair = np.tile(point, (2, 1))
        pair.reshape(2, -1, 3)[0, dipole] = self._outside
        return float(np.diff(self._likelihood(row, pair))[0])

    def _prune(self, row: Any, point: Any) -> list[int]:
        """Silence dipoles that add nothing, such as one of two on a source, and list the rest."""
        useful = []
        for dipole in range(len(point) // 3):
            if self._gain(row, point, dipole) > _LEAST_GAIN:
                useful.append(dipole)
            else:
                point.reshape(-1, 3)[dipole] = self._outside
        return useful

    def _score(self, row: Any, point: Any, dipoles: list[int]) -> Callable[[Any], Any]:
        """Return the log posterior of some dipoles' positions, under a wide prior."""
        head = self._model._head

        def score(some: Any) -> Any:
            points, some = np.tile(point, (len(some), 1)), some.reshape(len(some), -1, 3)
            points.reshape(len(points), -1, 3)[:, dipoles] = some
            prior = -0.5 * (((some - head.centre) / head.radius) ** 2).sum(axis=(1, 2))
            return self._likelihood(row, points) + prior

        return score

    def _fit(self, data: Any, t: int) -> None:
        head, places, row = self._model._head, self.places[t], data[t]
        # A dipole that the data do not need has a place as wide as the head, with no gain.
        places[:] = *np.eye(3), head.centre, np.full(3, head.radius**-2), np.zeros(3)
        point, rng = np.tile(self._outside, len(places)), np.random.default_rng(t)
        if not np.isfinite(self._likelihood(row, point[None])[0]):
            return  # The step will fail, and say why.
        for dipole, place in enumerate(self.places[t - 1] if t else ()):
            if place[GAIN, 0] > 0:
                point.reshape(-1, 3)[dipole] = place[CENTRE]
        for dipole in range(len(places)):
            chosen = rng.choice(self._grid, min(_SCANNED // 2, len(self._grid)), replace=False)
            point = _scan(functools.partial(self._likelihood, row), point, dipole, chosen)
        rows = point.reshape(-1, 3)
        if useful := self._prune(row, point):
            score = self._score(row, point, useful)
            rows[useful] = _climb(score, rows[useful].ravel()).reshape(-1, 3)
        if not (useful := self._prune(row, point)):
            return
        score = self._score(row, point, useful)
        precision = _precision(score, rows[useful].ravel(), head.radius**-2)
        covariance, rises = np.linalg.inv(_FLATTENING * precision), {}
        for k, dipole in enumerate(useful):
            variances, axes = np.linalg.eigh(covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3])
            place, gain = places[dipole], self._gain(row, point, dipole)
            place[:3], place[CENTRE], place[GAIN, 0] = axes.T, rows[dipole], _FLATTENING * gain
            # At the brain's edge, where the field ends, the curvature has no bound.
            place[PRECISIONS] = 1 / np.maximum(variances, (0.01 * _UNIT) ** 2)
            rises[dipole] = gain - 2 * max(self._gain(data[max(t - 1, 0)], point, dipole), 0)
        if max(rises.values()) > _ONSET:
            places[max(rises, key=rises.__getitem__), GAIN, SHARE] = _ONSET_SHARE
