"""The birth map: where a step proposes new dipoles.

Both maps score a source by the length of ``A_v r``, for a dictionary ``A`` and a vector ``r``.

``tikhonov``
    ``r`` is the data and ``A`` the depth-weighted minimum-norm inverse (Sorrentino et al., 2013,
    equations 3.10 and 3.11). The map is the same for all particles, so it keeps pointing at
    sources that they already have.
``residual``
    ``r`` is what a particle's dipoles leave unexplained, and ``|A_v r|^2 / 2 + offset_v`` is the
    log Bayes factor of one more dipole at ``v``. The map is a mixture over a few particles.

The weights correct for the map exactly, so it may be rough: it uses single precision, and only the
components that see most of the fields.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import likelihood as lk
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._dipoles.grid.workspace import Workspace
from seqmc.models._dipoles.recording import Recording

REDUCED = 64
_DEPTH_EXPONENT, _ASSUMED_SNR = 0.8, 3.0
#: The residual map's shares: as it is, flattened by this power, and as the prior has it.
_SHARP, _FLAT, _POWER, _ANYWHERE = 0.55, 0.35, 0.25, 0.1


def tikhonov_dictionary(recording: Recording) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Return the rows of ``R G' (G R G' + lambda I)^-1``, and offsets that are not used."""
    gain = recording.leadfield[:, :, :REDUCED] / np.abs(recording.leadfield[:, :, 0]).max()
    power = np.einsum("vam,vam->v", gain, gain)
    weighted = gain * (np.maximum(power, 0.01 * power.max()) ** -_DEPTH_EXPONENT)[:, None, None]
    weighted, size = weighted.reshape(-1, gain.shape[2]), gain.shape[2]
    gram = gain.reshape(-1, size).T @ weighted
    ridge = np.trace(gram) / recording.y.shape[1] / _ASSUMED_SNR**2
    inverse = weighted @ np.linalg.inv(gram + ridge * np.eye(size))
    return inverse.astype(np.float32), np.zeros(len(gain))


def residual_dictionary(
    recording: Recording, scale: float
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Return the dictionary and offsets of the Bayes factor, for a ratio of moment to noise."""
    gain = recording.leadfield[:, :, :REDUCED] * (scale * recording._noise.filters[-1, 0, :REDUCED])
    factor = np.linalg.cholesky(gain @ gain.transpose(0, 2, 1) + np.eye(3))
    rows = (np.linalg.inv(factor) @ gain).reshape(-1, gain.shape[2])
    return rows.astype(np.float32), -np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)


@jit(allocates=True, fastmath={"reassoc", "contract"})
def _squared_lengths(work: Workspace) -> NDArray[np.float64]:
    rows = array_at(work.dictionary, (work.sources, 3, work.reduced), np.float32)
    vector, out = (
        array_at(work.vector, work.reduced, np.float32),
        array_at(work.scratch, work.sources, np.float64),
    )
    for source in range(work.sources):
        x = y = z = np.float32(0)
        for m in range(work.reduced):
            x += rows[source, 0, m] * vector[m]
            y += rows[source, 1, m] * vector[m]
            z += rows[source, 2, m] * vector[m]
        out[source] = x * x + y * y + z * z
    return out


@jit()
def _favour(work: Workspace, source: int) -> float:
    return math.exp(ws.log_place(work, source)) if work.log_places else 1.0


@jit()
def _add_residual_map(work: Workspace, count: int, edges: NDArray[np.float64]) -> int:
    """Add the map of what the workspace's dipoles leave, once refitted; return its peak."""
    for i in range(count):
        lk.place(work, i)
    lk.integrated(work, count, count)
    lk.draw_moments(work, count, 0.0)
    size, lags = work.components, work.order + 1
    leadfield = array_at(work.leadfield, (work.sources, 3, size), np.float64)
    filters = array_at(work.filters, (lags, lags, size), np.float64)[work.stage]
    data = array_at(work.innovations, (work.t + 1, size + 2), np.float64)[work.t]
    vector = array_at(work.vector, work.reduced, np.float32)
    for m in range(work.reduced):
        fitted = 0.0
        for axis in range(3):
            for i in range(count):
                fitted += filters[0, m] * leadfield[work.source[i], axis, m] * work.moment[i, axis]
            for a in range(work.atoms):
                gain = filters[work.atom_lag[a], m] * leadfield[work.atom_source[a], axis, m]
                fitted += gain * work.atom_moment[a, axis]
        vector[m] = (data[m] - work.moment_scale * fitted) / work.noise_scale
    scores, offsets, best = (
        _squared_lengths(work),
        array_at(work.offsets, work.sources, np.float64),
        0,
    )
    for source in range(work.sources):
        scores[source] = 0.5 * scores[source] + offsets[source]
        best = source if scores[source] > scores[best] else best
    peak, flat, sharp = scores[best], 0.0, 0.0
    for source in range(work.sources):
        gap = _POWER * (scores[source] - peak)
        scores[source] = math.exp(gap) if gap > -30 else 0.0
        flat, sharp = flat + scores[source], sharp + scores[source] ** 4
    flat, sharp, anywhere = _FLAT / flat, _SHARP / sharp, _ANYWHERE / work.sources
    for source in range(work.sources):
        prior = anywhere * _favour(work, source)
        edges[source + 1] += flat * scores[source] + sharp * scores[source] ** 4 + prior
    return best


@jit()
def make_map(work: Workspace, data: NDArray[np.float64], best: int, other: int) -> None:
    """Fill the filter's map as cumulative weights, from the raw data and two particles' nodes."""
    edges = array_at(work.birth_map, work.sources + 1, np.float64)
    for source in range(work.sources + 1):
        edges[source] = 0.0
    if work.births == ws.TIKHONOV:
        vector, total = array_at(work.vector, work.reduced, np.float32), 1e-30
        for m in range(work.reduced):
            vector[m] = data[m]
        lengths = _squared_lengths(work)
        for source in range(work.sources):
            edges[source + 1] = math.sqrt(lengths[source])
            total += edges[source + 1]
        # No source may be out of reach, even one that the sensors cannot see.
        for source in range(work.sources):
            edges[source + 1] += 1e-3 * total / work.sources
            edges[source + 1] *= _favour(work, source)
    else:
        # The first step has no particles yet, and needs several dipoles at once: add them greedily.
        for round_ in range(2 if work.t else min(work.most, 3)):
            count = (
                lk.begin(work, other if round_ else best)
                if work.t
                else round_ + lk.begin(work, best)
            )
            for i in range(count):
                work.precision[i] = work.precision[i] if work.t else 1.0
                for axis in range(3):
                    work.moment[i, axis] = work.kept * work.moment[i, axis] if work.t else 0.0
            work.source[count] = _add_residual_map(work, count, edges)
    for source in range(work.sources):
        edges[source + 1] += edges[source]
