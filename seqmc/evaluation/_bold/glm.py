"""nilearn's general linear model, as the familiar reference for a map.

The settings are those of ``FirstLevelModel``: Glover's response, cosine drifts slower than 100 s,
AR(1) noise, and fixed effects over runs. All trial types are pooled.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.models._bold.experiment import Experiment

_BLOCK = 10_000
_OVERSAMPLING = 50


def design(experiment: Experiment, run: int, shift: float, response: str = "glover") -> Any:
    """Return a run's design matrix. The columns of the response start with ``stimulus``."""
    from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix

    times = experiment.times[experiment.run == run]
    drifts = make_first_level_design_matrix(times)
    events = experiment.events[experiment.events["run"] == run]
    events = events[(events["onset"] + shift < times[-1]) & (events["amplitude"] != 0)]
    if events.empty:
        return drifts
    onsets = events["onset"].to_numpy(float) + shift
    # nilearn gives an impulse one sample of its fine grid, which is next to nothing beside a block.
    heights = np.where(events["duration"] > 0, 1, _OVERSAMPLING / experiment.tr)
    values, names = compute_regressor(
        np.array([onsets, events["duration"], heights * events["amplitude"]], float),
        response,
        times,
        con_id="stimulus",
        oversampling=_OVERSAMPLING,
        min_onset=min(-24.0, onsets.min() - times[0] - 1),
    )
    if not values.any():
        return drifts
    return pd.concat([pd.DataFrame(values, drifts.index, names), drifts], axis=1)


def split_drifts(matrix: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the response's columns of a design matrix, and the others."""
    is_response = matrix.columns.str.startswith("stimulus")
    return matrix.to_numpy()[:, is_response], matrix.to_numpy()[:, ~is_response]


def z_scores(experiment: Experiment, series: NDArray[Any], shift: float) -> NDArray[np.float64]:
    """Return the z of the response in each row of ``series``; NaN if no run has a stimulus."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    matrices = {run: design(experiment, run, shift) for run in range(len(experiment.volumes))}
    z = np.full(len(series), np.nan)
    for start in range(0, len(series), _BLOCK):
        block, total = series[start : start + _BLOCK], None
        for run, matrix in matrices.items():
            if "stimulus" in matrix:
                data = block[:, experiment.run == run].T.astype(float)
                weights = (matrix.columns == "stimulus").astype(float)
                contrast = compute_contrast(*run_glm(data, matrix.to_numpy()), weights, "t")
                total = contrast if total is None else total + contrast
        if total is not None:
            z[start : start + _BLOCK] = total.z_score()
    return z
