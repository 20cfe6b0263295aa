"""A proposal for the first positions: the prior, mixed with Gaussians at the posterior's modes.

The modes are found by scanning the recording's grid for one dipole after another, and climbing from
there. The weights correct for the proposal exactly, and the prior's share bounds them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from seqmc._jit import jit
from seqmc.inference._dipoles import moving_kalman as kalman
from seqmc.inference._dipoles.moving_fields import Setup
from seqmc.models._dipoles.moving import MovingDipoles

_PRIOR_SHARE, _STARTS, _SCANNED, _MOST_PARTS = 0.25, 6, 400, 240
#: Each mode has a Gaussian of these widths, in units of Laplace's, with these shares.
_WIDTHS = {1.1: 0.7, 2.0: 0.3}
#: Positions are climbed in millimetres.
_UNIT = 1e-3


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
    head, start, spread = model._head, model._motion.start.ravel(), model._motion.spread.ravel()
    data, scales = np.append(0.0, y)[None], np.array([model.params["moment_scale"], 1.0])
    count, rng = len(start) // 3, np.random.default_rng(0)

    def log_prior(points: Any) -> Any:
        return -0.5 * (((points - start) / spread) ** 2).sum(axis=-1)

    def score(points: Any) -> Any:
        points = np.ascontiguousarray(points)
        return _log_likelihoods(setup.record, data, scales, points) + log_prior(points)

    grid, orders, modes = model.recording.positions, relabellings(count), []
    grid = grid[np.linalg.norm(grid - head.centre, axis=1) < head.radius]
    found: list[Any] = []
    for attempt in range(_STARTS):
        point = start + spread * rng.normal(size=len(start)) * (attempt > 0)
        for dipole in np.tile(rng.permutation(count), min(count, 2)):
            places = rng.permutation(grid)[: _SCANNED // count]
            points = np.tile(point, (len(places) + 1, 1))
            points[1:, 3 * dipole : 3 * dipole + 3] = places
            point = points[np.argmax(score(points))]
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
