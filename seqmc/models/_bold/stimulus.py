"""The stimulus as a model reads it: tables by volume, moved by a given or an estimated shift."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from seqmc.models._bold.experiment import Experiment

#: An estimated shift has this prior sd, in seconds, and is cut off at three times that.
SHIFT_SD = 4.0
_RESOLUTION = 0.05


def lookup(
    experiment: Experiment, shift: Any, curve: Callable[[int, Any], Any], offsets: Any
) -> Any:
    """Return ``at(p)``: ``curve(run, times)``, (times, types), at offsets from volume ``p["t"]``.

    The events are moved by the shift. An estimated one interpolates a table of the curve.
    """
    runs = range(len(experiment.volumes))
    if shift != "estimate":
        times = [
            (experiment.times[experiment.run == run, None] + offsets - shift).ravel()
            for run in runs
        ]
        values = np.concatenate([curve(run, times[run]) for run in runs])
        table = pt.constant(values.reshape(len(experiment.run), len(offsets), -1))
        return lambda p: table[p["t"]]
    margin = 3 * SHIFT_SD + experiment.tr + 1
    grid = np.arange(-margin, max(experiment.volumes) * experiment.tr + margin, _RESOLUTION)
    table = pt.constant(np.concatenate([curve(run, grid) for run in runs]))
    places = pt.constant((experiment.times + margin) / _RESOLUTION + len(grid) * experiment.run)

    def at(p: dict[str, Any]) -> Any:
        place = places[p["t"]] + (offsets - p["shift"]) / _RESOLUTION
        index = pt.floor(place).astype("int64")
        return table[index] + (place - index)[:, None] * (table[index + 1] - table[index])

    return at


def declare_shift(shift: Any) -> None:
    """Declare the shift, if it is to be estimated."""
    if shift == "estimate":
        pm.TruncatedNormal("shift", 0, SHIFT_SD, lower=-3 * SHIFT_SD, upper=3 * SHIFT_SD)


def canonical_response(experiment: Experiment, run: int, times: Any, pooled: bool) -> Any:
    """Convolve a run's stimulus with SPM's two-gamma response, scaled to a plateau of 1."""

    def step_response(lag: Any) -> Any:
        return (stats.gamma.cdf(lag, 6) - stats.gamma.cdf(lag, 16) / 6) * 1.2

    types = experiment.trial_types
    total = np.zeros((len(times), 1 if pooled else len(types)))
    for event in experiment.events[experiment.events["run"] == run].itertuples():
        lag = times - event.onset
        near = (lag > 0) & (lag < event.duration + 60)
        shape = step_response(lag[near]) - step_response(lag[near] - event.duration)
        total[near, 0 if pooled else types.index(event.trial_type)] += event.amplitude * shape
    return total
