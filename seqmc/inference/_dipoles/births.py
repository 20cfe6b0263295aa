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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles import likelihood as lk
from seqmc.inference._dipoles import workspace as ws
from seqmc.models._dipoles.recording import Recording

REDUCED = 64
_DEPTH_EXPONENT, _ASSUMED_SNR = 0.8, 3.0
#: The residual map's shares: as it is, flattened by this power, and uniform.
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
def _squared_lengths(w: Any) -> Any:
    rows = array_at(w.dictionary, (w.sources, 3, w.reduced), np.float32)
    vector, out = (
        array_at(w.vector, w.reduced, np.float32),
        array_at(w.scratch, w.sources, np.float64),
    )
    for v in range(w.sources):
        x = y = z = np.float32(0)
        for m in range(w.reduced):
            x += rows[v, 0, m] * vector[m]
            y += rows[v, 1, m] * vector[m]
            z += rows[v, 2, m] * vector[m]
        out[v] = x * x + y * y + z * z
    return out


@jit()
def _add_residual_map(w: Any, count: int, edges: Any) -> int:
    """Add the map of what the workspace's dipoles leave, once refitted; return its peak."""
    for i in range(count):
        lk.place(w, i)
    lk.integrated(w, count, count)
    lk.draw_moments(w, count, 0.0)
    size, lags = w.components, w.order + 1
    leadfield = array_at(w.leadfield, (w.sources, 3, size), np.float64)
    filters = array_at(w.filters, (lags, lags, size), np.float64)[w.stage]
    data = array_at(w.innovations, (w.t + 1, size + 2), np.float64)[w.t]
    vector = array_at(w.vector, w.reduced, np.float32)
    for m in range(w.reduced):
        fitted = 0.0
        for axis in range(3):
            for i in range(count):
                fitted += filters[0, m] * leadfield[w.source[i], axis, m] * w.moment[i, axis]
            for a in range(w.atoms):
                gain = filters[w.atom_lag[a], m] * leadfield[w.atom_source[a], axis, m]
                fitted += gain * w.atom_moment[a, axis]
        vector[m] = (data[m] - w.moment_scale * fitted) / w.noise_scale
    scores, offsets, best = _squared_lengths(w), array_at(w.offsets, w.sources, np.float64), 0
    for v in range(w.sources):
        scores[v] = 0.5 * scores[v] + offsets[v]
        best = v if scores[v] > scores[best] else best
    peak, flat, sharp = scores[best], 0.0, 0.0
    for v in range(w.sources):
        gap = _POWER * (scores[v] - peak)
        scores[v] = math.exp(gap) if gap > -30 else 0.0
        flat, sharp = flat + scores[v], sharp + scores[v] ** 4
    flat, sharp, anywhere = _FLAT / flat, _SHARP / sharp, _ANYWHERE / w.sources
    for v in range(w.sources):
        edges[v + 1] += flat * scores[v] + sharp * scores[v] ** 4 + anywhere
    return best


@jit()
def make_map(w: Any, data: Any, best: int, other: int) -> None:
    """Fill the filter's map as cumulative weights, from the raw data and two particles' nodes."""
    edges = array_at(w.birth_map, w.sources + 1, np.float64)
    for v in range(w.sources + 1):
        edges[v] = 0.0
    if w.births == ws.TIKHONOV:
        vector, total = array_at(w.vector, w.reduced, np.float32), 1e-30
        for m in range(w.reduced):
            vector[m] = data[m]
        lengths = _squared_lengths(w)
        for v in range(w.sources):
            edges[v + 1] = math.sqrt(lengths[v])
            total += edges[v + 1]
        # No source may be out of reach, even one that the sensors cannot see.
        for v in range(w.sources):
            edges[v + 1] += 1e-3 * total / w.sources
    else:
        # The first step has no particles yet, and needs several dipoles at once: add them greedily.
        for round_ in range(2 if w.t else min(w.most, 3)):
            count = lk.begin(w, other if round_ else best) if w.t else round_ + lk.begin(w, best)
            for i in range(count):
                w.precision[i] = w.precision[i] if w.t else 1.0
                for axis in range(3):
                    w.moment[i, axis] = w.kept * w.moment[i, axis] if w.t else 0.0
            w.source[count] = _add_residual_map(w, count, edges)
    for v in range(w.sources):
        edges[v + 1] += edges[v]
