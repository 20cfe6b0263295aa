"""Maps of where each source is going, for a filter that looks ahead.

Take one dipole, with the others' fields subtracted from the data. Its *site* ``L_t(x)`` is the
predictive density of step ``t`` had it always been at ``x``, over that with no dipole. The Kalman
filter forgets within a few steps, in which a dipole moves little, so that is near to the true
weight of any path through ``x``. On a lattice, the backward recursion of a hidden Markov model::

    ahead_t(x) = sum over x' of walk(x' | x) L_{t+1}(x') ahead_{t+1}(x')

then gives how well each position suits the later data, with every mode that this has. Where
a source is strong, `forms` take the place of both. A poor guide costs precision, and no bias.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, spatial, special

from seqmc._jit import jit
from seqmc.inference._dipoles.moving import forms
from seqmc.inference._dipoles.moving.fields import Setup, lead_fields
from seqmc.inference._dipoles.moving.start import relabellings
from seqmc.models._dipoles.moving import MovingDipoles

Array = NDArray[np.float64]
Maps = NDArray[np.float32]

#: The lattice reaches this many brain radii from the centre, and has this many nodes an axis.
REACH, NODES = 1.25, 41
#: The log of a site is as smooth as a field, so it is found on fewer nodes and interpolated.
_COARSE = 21
#: Log sites are flattened by this factor, since they take the other dipoles as known.
_FLATTENING = 0.9
#: The Kalman filter's covariance is taken to have settled after this many steps.
_SETTLED = 8


class Guide(NamedTuple):
    """What a twisted filter is told of the sources. The first axes are the step and the source."""

    #: The logs of the site and of ``ahead`` at the nodes.
    maps: Maps
    #: Where a source is strong, its site and ``ahead`` are forms around its centre. The step before
    #: has the form of ``ahead`` too.
    strong: NDArray[np.bool_]
    centres: Array
    sites: Array
    aheads: Array
    #: (dipole, source): the log of how well a dipole's prior suits a source.
    suits: Array
    #: (order, dipole): the source that each dipole follows.
    orders: NDArray[np.int64]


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
        self._setup, self._scales = setup, scales
        self._points = head.centre + head.radius * _nodes(axis)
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

    def _as_form(self, table: Maps, centre: Array) -> Array:
        """Return the form that fits a map around a point."""
        offsets = np.diff(self._axes[0, :2]) * forms.stencil(3)
        values = np.array([look_up(self._setup.record, table, x) for x in centre + offsets])
        return forms.fit_form(offsets, values - values[0])

    def guide(self, data: Array, centres: Array, fields: Array, is_path: bool) -> Guide:
        """Return the guide for sources near ``centres``, with ``fields`` (source, time, component).

        ``data`` has the step's number before the components. Forms are made only if the centres
        are a path of the posterior, which filtered means are not.
        """
        (steps, count), motion = centres.shape[:2], self._motion
        strong, sites = np.zeros((steps, count), bool), np.zeros((steps, count, 7, 7))
        if is_path:
            strong, sites = forms.strong_sites(self._setup, data, self._scales, centres)
        maps = np.empty((steps, count, 2, *self._inside.shape), np.float32)
        aheads, suits = np.zeros((steps, count, 4, 4)), np.empty((count, count))
        gaps = (self._axes - motion.start[..., None]) / motion.spread[..., None]
        starts = special.softmax(-0.5 * gaps**2, axis=-1)
        for k, y in enumerate(data[:, 1:] - fields.sum(axis=0) + fields):
            coarse, ahead = _FLATTENING * self._sites(y), np.zeros(self._inside.shape)
            for t in reversed(range(steps)):
                site, centre = _along_axes(self._refine, coarse[t, self._nearest]), centres[t, k]
                maps[t, k, 0], maps[t, k, 1] = site, ahead
                if strong[t, k] and not strong[t + 1 : t + 2, k].any():
                    aheads[t, k] = self._as_form(maps[t, k, 1], centre)
                if strong[t, k] and t:
                    before, walk = centres[t - 1, k], motion.walk_sd
                    form = forms.step_back(sites[t, k], aheads[t, k], centre - before, walk)
                    aheads[t - 1, k] = form
                    ahead = forms.evaluate_each(form, self._points, before).reshape(site.shape)
                    continue
                both = np.where(self._inside, site, 0.0) + ahead
                both = np.exp(np.maximum(both - both.max(), -250))
                ahead = np.log(_along_axes(self._walk, both))
            suits[:, k] = [math.log(both @ c @ b @ a) for a, b, c in starts]
        orders = relabellings(count)[:, ::3] // 3
        return Guide(maps, strong, centres, sites, aheads, suits, orders)
