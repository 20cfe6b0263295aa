"""Tracks, each with what every draw says of it, and their tables.

Tracks of smoothed static dipoles are made of whole dipoles, in ``whole.py``. Others are linked here
from the estimates of successive steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.peaks import LEVEL, Peak, quantiles

#: A track outlasts an absence of up to this many seconds.
_GAP = 0.02
_PLACE = ["x_mm", "y_mm", "z_mm"]
_MOMENTS = ("amplitude", "qx", "qy", "qz")
_COLUMNS = [
    "time_s",
    "dipole",
    *_PLACE,
    "amplitude_nAm",
    "probability",
    *(f"{name}_nAm" for name in _MOMENTS[1:]),
    *(f"{name}_{end}_nAm" for name in _MOMENTS for end in ("low", "high")),
    "radius_mm",
    "source",
    *(f"signed{end}_nAm" for end in ("", "_low", "_high")),
]
#: A wave is large if it reaches this share of a track's largest.
_LARGE = 0.75


@dataclass(frozen=True)
class Track:
    """One estimated source, in SI units and head coordinates. Draws run chain after chain.

    A track that is not static has its place, radius and draws' places from its strongest step.
    """

    position: Array
    radius: float
    static: bool
    #: (draw,), summing to 1
    weight: Array
    #: Each draw's source (draw,) and place (draw, 3); -1 and NaN in a draw that lacks the track
    source: NDArray[np.int64]
    positions: Array
    #: (draw, time): whether the draw has it alive and within reach
    alive: NDArray[np.bool_]
    #: (draw, time, 3), less what the sensors cannot see; zero where it is not alive
    moments: Array
    #: The estimate at each step at which it is reported
    peaks: dict[int, Peak]
    #: The sd of the amplitude's relative error that the draws do not show, as from the head model
    gain_error: float = 0.0
    #: The orientation, if it is not to come from these moments alone
    axis: Array | None = None
    #: If the place is known to lie between the grid's points, the whitened field (3, component) of
    #: moments along x, y and z there. It then stands for that of every draw's source.
    field: Array | None = None

    @property
    def exists(self) -> NDArray[np.bool_]:
        """Whether each draw has the track."""
        return self.source >= 0

    @property
    def strongest(self) -> int:
        """The step at which its mean moment is longest."""
        return max(self.peaks, key=lambda t: float(np.linalg.norm(self.peaks[t].moment)))

    @cached_property
    def orientation(self) -> Array:
        """The axis of its strongest moments, signed so that its first large wave is positive.

        The largest would not do: of two like waves of opposite sign, noise would choose.
        """
        if self.axis is not None:
            return self.axis
        moments = np.array([self.peaks[t].moment for t in sorted(self.peaks)])
        axis = self.peaks[self.strongest].moment
        if not axis.any():
            return np.array([1.0, 0, 0])
        axis = (moments @ axis / (axis @ axis)) ** 3 @ moments
        signed = moments @ axis
        first = signed[np.argmax(np.abs(signed) >= _LARGE * np.abs(signed).max())]
        return np.asarray(np.sign(first) * axis / np.linalg.norm(axis))

    def widened(self, radius: float, gain_error: float) -> Track:
        """Allow for errors outside the model. All tables and waveforms follow from the result."""
        added = radius**2 - self.radius**2
        peaks = {
            t: replace(peak, radius=float(np.sqrt(max(peak.radius**2 + added, 0))))
            for t, peak in self.peaks.items()
        }
        return replace(self, radius=radius, gain_error=gain_error, peaks=peaks)

    def interval(self, value: Array, ends: Array) -> Array:
        """Widen the ends (2, ...) of intervals of a moment by the error of the gain."""
        factor = np.exp(ndtri((1 + LEVEL) / 2) * self.gain_error)
        changes = np.sort([value / factor - value, value * factor - value], axis=0)
        reach = np.maximum([value - ends[0], ends[1] - value], 0)
        return np.asarray(ends + np.sign(changes) * (np.hypot(reach, changes) - reach))


def link(times: Array, peaks: list[list[Peak]], reach: float) -> list[list[int]]:
    """Return each estimate's track, from 0 in order of appearance and then of strength."""
    latest: dict[int, tuple[int, Peak]] = {}
    numbers, tracks = [], 0
    for t, found in enumerate(peaks):
        latest = {
            track: (then, peak)
            for track, (then, peak) in latest.items()
            if times[t - 1] - times[then] <= 1.001 * _GAP
        }
        own = [-1] * len(found)
        if found and latest:
            distance = cdist([p.position for p in found], [p.position for _, p in latest.values()])
            # All pairs out of reach cost the same, so none of them can break up a close pair.
            for new, old in zip(*linear_sum_assignment(np.minimum(distance, reach)), strict=True):
                if distance[new, old] <= reach:
                    own[new] = list(latest)[old]
        for new in np.argsort([-np.linalg.norm(peak.moment) for peak in found]):
            if own[new] < 0:
                own[new], tracks = tracks, tracks + 1
            latest[own[new]] = t, found[new]
        numbers.append(own)
    return numbers


def linked_tracks(
    times: Array, peaks: list[list[Peak]], reach: float, weight: Callable[[int], Array]
) -> list[Track]:
    """Return the tracks that the steps' estimates make. ``weight`` is the draws' at a step."""
    found: dict[int, dict[int, Peak]] = {}
    for t, numbers in enumerate(link(times, peaks, reach)):
        for number, peak in zip(numbers, peaks[t], strict=True):
            found.setdefault(number, {})[t] = peak
    tracks = []
    for _, own in sorted(found.items()):
        t, top = max(own.items(), key=lambda pair: float(np.linalg.norm(pair[1].moment)))
        assert top.sources is not None
        assert top.positions is not None
        alive = np.zeros((len(top.there), len(times)), bool)
        moments = np.zeros((*alive.shape, 3))
        for step, peak in own.items():
            alive[:, step], moments[:, step] = peak.there, peak.moments
        drawn = weight(t), top.sources, top.positions, alive, moments
        tracks.append(Track(top.position, top.radius, False, *drawn, own))
    return tracks


def _row(time: float, number: int, track: Track, peak: Peak) -> list[float]:
    values = np.array([np.linalg.norm(peak.moment), *peak.moment])
    intervals = track.interval(values, peak.intervals)
    intervals[0, 0] = max(intervals[0, 0], 0)
    signed, levels = np.asarray(peak.moment @ track.orientation), [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    ends = quantiles(peak.moments[peak.there] @ track.orientation, peak.weight[peak.there], levels)
    return [
        time,
        number,
        *1e3 * peak.position,
        1e9 * values[0],
        peak.probability,
        *1e9 * peak.moment,
        *1e9 * intervals.T.ravel(),
        1e3 * peak.radius,
        peak.source,
        1e9 * float(signed),
        *1e9 * track.interval(signed, ends),
    ]


def make_table(times: Array, tracks: list[Track]) -> pd.DataFrame:
    """Return a row for each time and estimate."""
    rows = sorted(
        _row(times[t], number, track, peak)
        for number, track in enumerate(tracks)
        for t, peak in track.peaks.items()
    )
    columns = dict(zip(_COLUMNS, np.reshape(rows, (-1, len(_COLUMNS))).T, strict=True))
    return pd.DataFrame(columns | {k: columns[k].astype(np.int64) for k in ("dipole", "source")})


def summarise_tracks(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each track: its span, and its estimate when it is strongest."""
    tracks = table.groupby("dipole")
    strongest = table.loc[tracks["amplitude_nAm"].idxmax()].set_index("dipole")
    spans = tracks["time_s"].agg(start_s="min", end_s="max").assign(peak_s=strongest["time_s"])
    return spans.join(strongest[[*_PLACE, "amplitude_nAm", "probability", "radius_mm", "source"]])
