"""A scale for the dipoles' moments, from the data in the window.

Each step is taken to hold no dipole or one, anywhere, with a moment ``N(0, scale**2 I)``, and the
most likely scale is chosen. Since the moment is integrated out, deep and radial sources, whose
least-squares moments blow up, count for little.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc.io._dipoles.forward import subsample
from seqmc.models._dipoles.recording import Noise

Array = NDArray[np.float64]

#: At the least scale, a dipole at the median source has a field this long, in sds of the noise.
#: Much weaker dipoles could not be told from noise, so the data would not count against them.
_FLOOR = 6.0
#: Of a long window, about this many steps are used.
_STEPS = 64


def choose_moment_scale(y: Array, leadfield: Array, noise: Noise) -> float:
    """Return the sd of a moment's components, in A m."""
    fields = leadfield[subsample(len(leadfield))] * noise.filters[0, 0]
    data = y * noise.filters[0, 0]
    strongest = np.argsort((data**2).sum(axis=1))[::-1]
    data = data[strongest[:: -(-len(data) // _STEPS)]]
    gains, axes = np.linalg.eigh(fields @ fields.swapaxes(1, 2))
    gains, power = np.maximum(gains, 0), gains.sum(axis=1)
    matched = (fields.reshape(-1, y.shape[1]) @ data.T).reshape(len(fields), 3, -1)
    matched = (axes.swapaxes(1, 2) @ matched) ** 2

    def log_likelihood(scale: float) -> float:
        shrunk = scale**2 / (1 + scale**2 * gains)
        factors = np.einsum("va,vat->vt", shrunk, matched)
        factors = (factors - np.log1p(scale**2 * gains).sum(axis=1)[:, None]) / 2
        best = factors.max(axis=0)
        return float(np.logaddexp(0, best + np.log(np.exp(factors - best).mean(axis=0))).sum())

    floor = _FLOOR / np.sqrt(np.median(power[power > 0]))
    coarse = max(floor * 2.0 ** np.arange(14), key=log_likelihood)
    return float(max(np.maximum(coarse * 2 ** (np.arange(-4, 5) / 6), floor), key=log_likelihood))
