"""Linking the estimates of successive steps into tracks, and laying both out as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.peaks import Peak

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
]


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


def make_table(times: Array, peaks: list[list[Peak]], reach: float) -> pd.DataFrame:
    """Return a row for each time and estimate."""
    rows = [
        [
            time,
            number,
            *1e3 * peak.position,
            1e9 * np.linalg.norm(peak.moment),
            peak.probability,
            *1e9 * peak.moment,
            *1e9 * peak.intervals.T.ravel(),
            1e3 * peak.radius,
            peak.source,
        ]
        for time, found, numbers in zip(times, peaks, link(times, peaks, reach), strict=True)
        for number, peak in sorted(zip(numbers, found, strict=True), key=lambda pair: pair[0])
    ]
    columns = dict(zip(_COLUMNS, np.reshape(rows, (-1, len(_COLUMNS))).T, strict=True))
    return pd.DataFrame(columns | {k: columns[k].astype(np.int64) for k in ("dipole", "source")})


def summarise_tracks(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each track: its span, and its estimate when it is strongest."""
    tracks = table.groupby("dipole")
    strongest = table.loc[tracks["amplitude_nAm"].idxmax()].set_index("dipole")
    spans = tracks["time_s"].agg(start_s="min", end_s="max").assign(peak_s=strongest["time_s"])
    return spans.join(strongest[[*_PLACE, "amplitude_nAm", "probability", "radius_mm", "source"]])
