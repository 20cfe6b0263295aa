"""A recording's window at its own rate, from which waveforms are read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Samples:
    """The whitened data before they are binned.

    Attributes
    ----------
    times : ndarray, shape (samples,)
        In seconds.
    rate : float
        Samples per second.
    y : ndarray, shape (samples, components)
        The data, less the baseline's mean.
    autocovariance : ndarray, shape (samples, components)
        Of the noise, by lag. It includes the error of the baseline's mean.
    """

    times: NDArray[np.float64]
    rate: float
    y: NDArray[np.float64]
    autocovariance: NDArray[np.float64]
