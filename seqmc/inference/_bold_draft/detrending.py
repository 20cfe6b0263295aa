"""Two ways to rid a series of its drift before it is filtered."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.hrf import canonical_response

#: A volume is at rest if the canonical response is below this share of its peak in the run. At
#: least this share of the volumes, the quietest, count as at rest.
_REST = 0.1


def differences(experiment: Experiment, series: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the change since the volume before, which is missing at the start of a run."""
    return np.where(experiment._steps == 0, np.nan, np.diff(series, prepend=np.nan))


class SplineDetrender:
    """Subtracts a least-squares cubic spline from each run, and then the mean at rest.

    A spline takes the mean of the response away with the drift, but the balloon model rests at 0.
    """

    def __init__(self, experiment: Experiment, knot_spacing: float, shift: float) -> None:
        self.runs = []
        for run, count in enumerate(experiment.volumes):
            times = experiment.tr * np.arange(count)
            end = max(times[-1], experiment.tr)
            # With few volumes to a piece, the spline would pass through them all.
            pieces = max(1, min(round(end / knot_spacing), count // 4))
            degree = min(3, (count - 1) // 4)
            knots = np.pad(np.linspace(0, end, pieces + 1), degree, mode="edge")
            basis = BSpline.design_matrix(times, knots, degree).toarray()
            moved = experiment.starts[run] + times - shift
            size = np.abs(canonical_response(experiment, run, moved, True)[:, 0])
            rest = size <= max(_REST * size.max(), np.quantile(size, _REST))
            self.runs.append((experiment.run == run, basis, rest))

    def __call__(self, series: NDArray[np.float64]) -> NDArray[np.float64]:
        """Detrend one series. A missing value stays missing."""
        out = np.full(len(series), np.nan)
        for volumes, basis, rest in self.runs:
            y = series[volumes]
            seen = ~np.isnan(y)
            if (rest & seen).any():
                y = y - basis @ np.linalg.lstsq(basis[seen], y[seen], rcond=None)[0]
                out[volumes] = y - y[rest & seen].mean()
        return out
