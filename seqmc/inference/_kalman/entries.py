"""The recursions for some of many filters. A single one is a batch too, to be compiled once."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._kalman import factored, recursion
from seqmc.inference._kalman.recursion import Track
from seqmc.inference._method.fitting import Floats

Integers = NDArray[np.int64]


@jit()
def _take_up(stages: Any, tracks: Track, fixed: Floats, frame: Integers, k: int) -> Track:
    """Turn to a filter. The matrices that the stages hold may be another's."""
    frame[f.FIXED, 0] = fixed[k].ctypes.data
    for stage in stages:
        for part in range(stage.stale.size):
            stage.stale[part] = True
    return Track(
        tracks.step[k],
        tracks.peaks[k],
        tracks.log_predictive[k],
        tracks.means[k],
        tracks.variances[k],
        tracks.distances[k],
        tracks.angle_variances[k],
        tracks.predictions[k],
        tracks.covariances[k],
        tracks.flats[k],
        tracks.factors[k],
    )


@jit()
def advance_each(stages: Any, tracks: Track, shared: Any, which: Integers, until: int) -> None:
    """Make ordinary steps. ``shared`` is the parameters, statuses, data, frame and work."""
    fixed, statuses, data, frame, work = shared
    for k in which:
        track = _take_up(stages, tracks, fixed, frame, k)
        statuses[k] = recursion.advance(stages, track, data, frame, work, until, work[:0])


@jit()
def advance_factored(
    stages: Any, tracks: Track, shared: Any, which: Integers, until: int, vector: Any
) -> None:
    """As `advance_each`, for steps with a factor."""
    fixed, statuses, data, frame, work = shared
    for k in which:
        track = _take_up(stages, tracks, fixed, frame, k)
        statuses[k] = factored.advance(stages, track, data, frame, work, vector, until)
