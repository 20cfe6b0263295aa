"""What a recording knows of the error of its forward model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ForwardError:
    """The errors that a posterior on the prepared data does not show. Units are SI.

    The arrays have a row for each source that is strong enough for the error to matter.
    """

    #: For any other source, the sd of its place along an axis, and of the log of its amplitude.
    shift: float
    gain: float
    #: The best place, which may lie between the grid's points, and whether it plainly does.
    places: NDArray[np.float64]
    between: NDArray[np.bool_]
    #: The place's covariance (source, 3, 3) with every error, and as a posterior will show it.
    whole: NDArray[np.float64]
    shown: NDArray[np.float64]
    #: The variance of the log of the amplitude that a posterior will not show at a fixed place.
    gains: NDArray[np.float64]
    #: The whitened fields (source, 3, components) of moments along x, y and z at the best place.
    fields: NDArray[np.float64]
