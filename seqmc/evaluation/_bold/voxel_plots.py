"""One voxel's data beside its fitted response."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from seqmc.evaluation._base.axes import literal
from seqmc.evaluation._base.evidence import group
from seqmc.evaluation._bold import glm
from seqmc.evaluation._bold.maps import BoldMaps
from seqmc.inference._bold_draft import draft
from seqmc.models._bold.experiment import Experiment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]
#: The series is shown for whole runs, as far as this many volumes go.
_MOST_VOLUMES = 300
#: Seconds shown before an onset, and after the end of a typical event.
_BEFORE, _AFTER = 5.0, 18.0


def draw_voxel(whole: Axes, locked: Axes, maps: BoldMaps, row: int) -> None:
    """Draw the series of a row of the table, and its mean around the onsets."""
    experiment, place = maps.experiment, tuple(map(int, maps.table.index[row]))
    curves = _responses(maps, row, place)
    data = _without_drift(experiment, maps.series(place), curves.mean(axis=0))
    events = experiment.events.assign(onset=experiment.events["onset"] + maps.shift)

    ends = np.cumsum(experiment.volumes)
    shown = max(int((ends <= _MOST_VOLUMES).sum()), 1)
    for run in range(shown):
        inside, start = experiment.run == run, experiment.tr * (ends[run] - experiment.volumes[run])
        zero = start - experiment.starts[run]
        _draw(whole, zero + experiment.times[inside], data[inside], curves[:, inside], 2)
        for event in events[events["run"] == run].itertuples():
            _shade(whole, zero + event.onset, event.duration)
        if run:
            whole.axvline(start, color="black", linewidth=0.6)
    runs = f", first {shown} of {len(ends)} runs" * (shown < len(ends))
    whole.set(
        xlim=(0, experiment.tr * ends[shown - 1]), xlabel=f"time (s){runs}", ylabel="% change"
    )
    whole.set_title(f"voxel {place}", loc="left", fontsize="medium")

    if (efficacy := maps._values["epsilon_mean"].to_numpy()[row]).ndim:
        kind = experiment.trial_types[np.abs(efficacy).argmax()]
        events = events[events["trial_type"] == kind]
        locked.set_title(literal(kind[:30]), loc="left", fontsize="medium")
    duration = float(events["duration"].median())
    lags = np.arange(-_BEFORE, duration + _AFTER, experiment.tr)
    means = _around(experiment, events, lags, np.vstack([data, curves]))
    _draw(locked, lags, means[0], means[1:], 3.5)
    _shade(locked, 0, duration)
    locked.set_xlabel("time from onset (s)")


def _responses(maps: BoldMaps, row: int, place: tuple[int, ...]) -> Array:
    """Return posterior draws of the response, (draw, time)."""
    if maps._draft:
        pipeline = draft._Pipeline(maps._draft, maps.experiment, maps._options)
        ((_, draws),) = pipeline.voxels(maps._series[[row]], maps._voxels[[row]], maps.random_seed)
        return np.asarray(draws["response"])
    fit = maps.fit_voxel(place, chains=1, draws=400, history="full", progressbar=False)
    return np.asarray(group(fit, "posterior")["bold"][0])


def _without_drift(experiment: Experiment, series: Array, response: Array) -> Array:
    """Subtract the slow cosines that fit what the response leaves."""
    for run in range(len(experiment.volumes)):
        inside, (_, drifts) = (
            experiment.run == run,
            glm.split_drifts(glm.design(experiment, run, 0)),
        )
        series[inside] -= drifts @ np.linalg.lstsq(drifts, (series - response)[inside])[0]
    return series


def _around(experiment: Experiment, events: Any, lags: Array, rows: Array) -> Array:
    """Average each row at lags from the onsets, interpolating between volumes."""
    weights, counts = np.zeros((len(lags), rows.shape[1])), np.zeros(len(lags))
    for event in events.itertuples():
        inside = np.flatnonzero(experiment.run == event.run)
        places = (event.onset - experiment.starts[event.run] + lags) / experiment.tr
        seen = (places >= 0) & (places <= len(inside) - 1)
        nearness = np.maximum(1 - np.abs(places[:, None] - np.arange(len(inside))), 0)
        weights[:, inside] += seen[:, None] * nearness
        counts += seen
    return np.asarray(rows @ weights.T / np.where(counts, counts, np.nan))


def _draw(ax: Axes, times: Array, data: Array, curves: Array, size: float) -> None:
    ax.plot(times, data, "o", color="0.25", markersize=size, markeredgewidth=0)
    ax.fill_between(times, *np.quantile(curves, [0.05, 0.95], axis=0), color="C3", alpha=0.3, lw=0)
    ax.plot(times, curves.mean(axis=0), color="C3", linewidth=1)


def _shade(ax: Axes, start: float, duration: float) -> None:
    # An impulse has only its edge to show.
    ax.axvspan(start, start + duration, color="0.91", linewidth=0.5 if duration else 1.5, zorder=0)
