"""Maps of where each source is going, for a filter that looks ahead.

Take one dipole, with the others' fields subtracted from the data. Its *site* ``L_t(x)`` is the
predictive density of step ``t`` had it always been at ``x``, over that with no dipole. The Kalman
filter forgets within a few steps, in which a dipole moves little, so that is near to the true
weight of any path through ``x``. On a lattice, the backward recursion of a hidden Markov model::

    ahead_t(x) = sum over x' of walk(x' | x) L_{t+1}(x') ahead_{t+1}(x')

then gives how well each position suits the later data, with every mode that this has. The maps
only guide: a poor one costs precision, and no bias.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, spatial, special

from seqmc._jit import jit
from seqmc.inference._dipoles.moving.fields import Setup, lead_fields
from seqmc.models._dipoles.moving import MovingDipoles

Array = NDArray[np.float64]
Maps = NDArray[np.float32]

#: The lattice reaches this many brain radii from the centre, and has this many nodes an axis.
REACH, NODES = 1.25, 41
#: The log of a site is as smooth as a field, so it is found on fewer nodes and interpolated.
_COARSE = 21
#: Log sites are flattened by this factor, since they take the other dipoles as known.
_FLATTENING = 0.85
#: The Kalman filter's covariance is taken to have settled after this many steps.
_SETTLED = 8


def map_bytes(steps: int, count: int) -> int:
    """Return the memory that the maps of one chain take."""
    return 8 * steps * count * NODES**3


@jit()
def look_up(c: Any, table: Any, x: Any) -> float:
    """Interpolate a map linearly. Beyond the lattice it stays as at the edge."""
    unit, top = (NODES - 1) / (2 * REACH * c.radius), NODES - 1.000001
    u = min(max((x[0] - c.centre[0]) * unit + (NODES - 1) / 2, 0.0), top)
    v = min(max((x[1] - c.centre[1]) * unit + (NODES - 1) / 2, 0.0), top)
    w = min(max((x[2] - c.centre[2]) * unit + (NODES - 1) / 2, 0.0), top)
    i, j, k, total = int(u), int(v), int(w), 0.0
    for a in range(2):
        for b in range(2):
            low, high = table[i + a, j + b, k], table[i + a, j + b, k + 1]
            share = (u - i if a else 1 + i - u) * (v - j if b else 1 + j - v)
            total += share * (low + (w - k) * (high - low))
    return total


def _along_axes(matrix: Array, cube: Array) -> Array:
    """Apply a matrix along each axis of a cube."""
    for _ in range(3):
        cube = cube.reshape(matrix.shape[1], -1).T @ matrix.T
    return cube.reshape((len(matrix),) * 3)


def _nodes(axis: Array) -> Array:
    return np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)


def _walk(variance: float) -> Array:
    """Return the walk's transition matrix along an axis, given its variance in nodes."""
    gaps = np.abs(np.arange(NODES)[:, None] - np.arange(NODES))
    # A sampled Gaussian that is narrower than the lattice would never move.
    kernel = np.exp(-0.5 * gaps**2 / variance) if variance > 0.5 else special.ive(gaps, variance)
    # Subnormal products are slow.
    kernel = np.where(kernel > 1e-60, kernel, 0.0)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))


class Guides:
    """What the maps of a model at given scales share, whatever the data."""

    def __init__(self, model: MovingDipoles, setup: Setup, scales: Array) -> None:
        head, self._motion, self._noise = model._head, model._motion, model.recording._noise
        coarse, axis = (REACH * np.linspace(-1, 1, n) for n in (_COARSE, NODES))
        self._axes = head.centre[:, None] + head.radius * axis
        self._refine = interpolate.CubicSpline(coarse, np.eye(_COARSE))(axis)
        self._inside = (np.linalg.norm(_nodes(axis), axis=1) < 1).reshape((NODES,) * 3)
        self._walk = _walk((self._motion.walk_sd / np.diff(self._axes[0, :2]).item()) ** 2)
        # Sites go on smoothly past the brain's edge, as those of the nearest point within it.
        nodes = _nodes(coarse)
        lengths = np.linalg.norm(nodes, axis=1)
        near = lengths < 1 + coarse[1] - coarse[0]
        points = nodes[near] / np.maximum(lengths[near, None] / 0.995, 1)
        self._nearest = spatial.KDTree(nodes[near]).query(nodes)[1]
        self._unit = 1 / scales[1]
        self._fields = lead_fields(setup, head.centre + head.radius * points)
        self._fields *= scales[0] * self._unit
        self._filters = self._covariances()

    def _covariances(self) -> list[tuple[Array, Array, Array]]:
        """Return each first step's ``H'H``, posterior covariance and log determinant.

        The state is a dipole's moments at this step and the ``order`` before it, newest first.
        """
        order, fields, motion = self._noise.order, self._fields, self._motion
        size, found = 3 * (order + 1), []
        self._transition = np.eye(size, k=-3)
        self._transition[:3, :3] = motion.kept * np.eye(3)
        prior = np.tile(np.eye(size), (len(fields), 1, 1))
        products = (fields[:, :, None] * fields[:, None]).reshape(-1, fields.shape[2])
        for t in range(order + _SETTLED):
            if t <= order:
                taps = self._noise.filters[t]
                gram = products @ (taps[:, None] * taps).reshape(-1, taps.shape[1]).T
                gram = gram.reshape(-1, 3, 3, order + 1, order + 1).transpose(0, 3, 1, 4, 2)
                gram = gram.reshape(prior.shape)
            widening = np.eye(size) + prior @ gram
            posterior = np.linalg.solve(widening, prior)
            found.append((gram, posterior, np.linalg.slogdet(widening)[1]))
            prior = self._transition @ posterior @ self._transition.T
            prior[:, :3, :3] += motion.step_sd**2 * np.eye(3)
        return found

    def _sites(self, y: Array) -> Array:
        """Return the log sites (time, point) of one dipole."""
        z, count = self._noise.standardise(y) * self._unit, len(self._fields)
        mean, sites = np.zeros((count, len(self._transition))), np.empty((len(y), count))
        taps = self._noise.filters[np.minimum(np.arange(len(y)), self._noise.order)]
        matched = np.tensordot(taps * z[:, None], self._fields, (-1, -1))
        for t, rows in enumerate(matched):
            gram, covariance, log_determinant = self._filters[min(t, len(self._filters) - 1)]
            shift = rows.swapaxes(0, 1).reshape(count, -1)
            left = shift - np.einsum("vij,vj->vi", gram, mean)
            change = np.einsum("vij,vj->vi", covariance, left)
            sites[t] = 0.5 * ((mean * (shift + left) + left * change).sum(axis=1) - log_determinant)
            mean = (mean + change) @ self._transition.T
        return sites

    def maps(self, data: Array) -> tuple[Maps, Array]:
        """Return the maps of some sources, given the data (source, time, component) of each.

        The maps have shape (time, source, 2, *nodes), with the log site and then the log of
        ``ahead``. With them come the logs of how well each dipole's start suits each source.
        """
        count, steps = data.shape[:2]
        maps = np.empty((steps, count, 2, *self._inside.shape), np.float32)
        gaps = (self._axes - self._motion.start[..., None]) / self._motion.spread[..., None]
        starts, suits = special.softmax(-0.5 * gaps**2, axis=-1), np.empty((count, count))
        for k, y in enumerate(data):
            sites, ahead = _FLATTENING * self._sites(y), np.zeros(self._inside.shape)
            for t in reversed(range(steps)):
                site = _along_axes(self._refine, sites[t, self._nearest])
                maps[t, k, 0], maps[t, k, 1] = site, ahead
                both = np.where(self._inside, site, 0.0) + ahead
                both = np.exp(np.maximum(both - both.max(), -250))
                ahead = np.log(_along_axes(self._walk, both))
            suits[:, k] = [math.log(both @ z @ y @ x) for x, y, z in starts]
        return maps, suits
