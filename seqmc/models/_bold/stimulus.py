"""The stimulus as a model reads it: tables by volume, moved by a given or an estimated shift."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from seqmc.models._bold.experiment import Experiment

#: An estimated shift has this prior sd, in seconds, and is cut off at three times that.
SHIFT_SD = 4.0
_RESOLUTION = 0.05
#: Seconds after which the balloon has forgotten a stimulus.
_MEMORY = 30.0


def lookup(
    experiment: Experiment, shift: Any, curve: Callable[[int, Any], Any], offsets: Any
) -> Any:
    """Return ``at(p)``: ``curve(run, times)``, (times, types), at offsets from volume ``p["t"]``.

    The offsets are the same for all volumes, or have a row for each. The events are moved by the
    shift. An estimated one interpolates a table of the curve.
    """
    runs = range(len(experiment.volumes))
    if shift != "estimate":
        times = experiment.times[:, None] + offsets - shift
        values = np.concatenate([curve(run, times[experiment.run == run].ravel()) for run in runs])
        table = pt.constant(values.reshape(*times.shape, -1))
        return lambda p: table[p["t"]]
    margin = 3 * SHIFT_SD + experiment.tr + 1 + np.abs(experiment.starts).max()
    grid = np.arange(-margin, max(experiment.volumes) * experiment.tr + margin, _RESOLUTION)
    table = pt.constant(np.concatenate([curve(run, grid) for run in runs]))
    places = pt.constant((experiment.times + margin) / _RESOLUTION + len(grid) * experiment.run)

    def at(p: dict[str, Any]) -> Any:
        own = offsets if offsets.ndim == 1 else pt.constant(offsets)[p["t"]]
        place = places[p["t"]] + (own - p["shift"]) / _RESOLUTION
        index = pt.floor(place).astype("int64")
        return table[index] + (place - index)[:, None] * (table[index + 1] - table[index])

    return at


def declare_shift(shift: Any) -> None:
    """Declare the shift, if it is to be estimated."""
    if shift == "estimate":
        pm.TruncatedNormal("shift", 0, SHIFT_SD, lower=-3 * SHIFT_SD, upper=3 * SHIFT_SD)


def lead_times(experiment: Experiment, shift: Any, width: float) -> NDArray[np.float64]:
    """Return for how many seconds each run has been stimulated when its first volume is taken.

    A run is at rest at time 0. `width` is that of an impulse, which reaches back by half of it.
    """
    low, high = (-3 * SHIFT_SD, 3 * SHIFT_SD) if shift == "estimate" else (shift, shift)
    leads = np.zeros(len(experiment.volumes))
    for event in experiment.events.itertuples():
        start, reach = experiment.starts[event.run], 0.0 if event.duration else width / 2
        rest = max(min(start, 0), start - _MEMORY) - reach
        if event.onset + event.duration + high + reach > rest:
            leads[event.run] = max(leads[event.run], start - max(event.onset + low - reach, rest))
    return leads
