"""How the responses of a shared track differ between conditions.

The moments of the fit exist only while a dipole lives, in bins, and are shrunk by their prior. So
each condition's waveform is read from its samples over the whole window, at the shared places.
Given those places the conditions are independent. What the places' uncertainty and the error of the
head model do to a waveform is common to all, and so mostly leaves a difference.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from seqmc._errors import quoted
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.latencies import _POINTS, find_latencies
from seqmc.evaluation._dipoles.peaks import LEVEL
from seqmc.evaluation._dipoles.tracks import Track, make_table
from seqmc.evaluation._dipoles.waveforms import Reading, interval, samples_of

QUANTITIES = ("amplitude_nAm", "peak_ms", "onset_ms")
_ENDS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
_DRAWS = 4000
#: A peak of so many sds is a response, and one of the second many shows its own orientation.
_RESPONDS, _CLEAR = 3.0, 6.0
#: Orientations that are further apart than this, in degrees, are not those of one patch of cortex.
_TURNED = 35.0


@dataclass(frozen=True)
class Response:
    """One track in one condition."""

    track: Track
    reading: Reading
    #: The waveform's peak, with its sign, in sds of its error.
    score: float
    #: (quantity, draw), in the units of `QUANTITIES`. Conditions pair up draw by draw.
    draws: Array


@dataclass(frozen=True)
class Responses:
    """Every track's response in each condition, at the times that all conditions have."""

    names: list[str]
    times: Array
    tracks: list[list[Response]]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each pair of conditions, the earlier first."""
        return list(itertools.combinations(range(len(self.names)), 2))


def _common_axis(tracks: list[Track]) -> Array:
    """Return the axis of a track's moments in all conditions, signed as in the strongest."""
    moments = np.array([[peak.moment for peak in track.peaks.values()] for track in tracks])
    axis = np.linalg.svd(moments.reshape(-1, 3), full_matrices=False)[2][0]
    strongest = replace(tracks[np.abs(moments @ axis).max(axis=1).argmax()], axis=None)
    return np.asarray(axis * (np.sign(axis @ strongest.orientation) or 1))


def _response(track: Track, reading: Reading, number: int, condition: int) -> Response:
    times, rng = reading.times, np.random.default_rng([number, condition + 1])
    found = find_latencies(reading, times[0], times[-1])
    top = int(np.abs(times - found.peak[0]).argmin())
    sign = np.sign(found.height or reading.mean[top]) or 1
    # Draws of the places, and of the gain, are the same in every condition.
    of_places = sign * (reading.values[:, top] - reading.mean[top])
    own_sd = np.sqrt(max(found.height_sd**2 - of_places.var(), 0))
    normal = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    height = abs(found.height) + np.resize(of_places, _DRAWS) + own_sd * rng.permutation(normal)
    height *= np.exp(track.gain_error * np.random.default_rng([number, 0]).permutation(normal))
    score = found.height / found.height_sd
    peak, onset = (rng.permutation(np.resize(x, _DRAWS)) for x in (found.peaks, found.onsets))
    # A time at the window's edge is only a bound on the true one.
    slack = 1.5 * (times[-1] - times[0]) / max(min(len(times), _POINTS) - 1, 1)
    for drawn in (peak, onset):
        at_edge = np.mean((drawn < times[0] + slack) | (drawn > times[-1] - slack))
        if abs(score) < _RESPONDS or at_edge > 0.5:
            drawn[:] = np.nan
    return Response(track, reading, score, np.array([1e9 * height, 1e3 * peak, 1e3 * onset]))


def _orient(estimates: DipoleEstimates, axes: list[Array]) -> None:
    """Turn a condition's tracks to the same side as the common axes, and weak ones onto them."""

    def along(chosen: list[Array]) -> None:
        pairs = zip(estimates._tracks, chosen, strict=True)
        estimates._tracks = [replace(track, axis=axis) for track, axis in pairs]
        for name in ("_readings", "waveforms", "tracks", "fit"):
            vars(estimates).pop(name, None)

    own = [replace(track, axis=None).orientation for track in estimates._tracks]
    own = [each * (np.sign(each @ axis) or 1) for each, axis in zip(own, axes, strict=True)]
    along(own)
    # The axis of a weak response would be that of its noise, and make it look stronger.
    clear = [np.abs(x.mean / np.sqrt(x.variance)).max() > _CLEAR for x in estimates._readings]
    if not all(clear):
        along([a if k else b for a, b, k in zip(own, axes, clear, strict=True)])
    signed = make_table(estimates.times, estimates._tracks).filter(like="signed")
    estimates.table = estimates.table.assign(**signed)


def responses_of(estimates: Mapping[str, DipoleEstimates]) -> Responses:
    """Give the conditions' tracks orientations that can be compared, and read them."""
    by_track = zip(*(each._tracks for each in estimates.values()), strict=True)
    axes = [_common_axis(list(tracks)) for tracks in by_track]
    for each in estimates.values():
        # Those that were saved have been turned already.
        if any(track.axis is None for track in each._tracks):
            _orient(each, axes)
    clocks = [samples_of(each.recording) for each in estimates.values()]
    start = max(each.times[0] for each in clocks) - 0.5 / clocks[0].rate
    firsts = [int(np.searchsorted(each.times, start)) for each in clocks]
    count = min(len(each.times) - first for each, first in zip(clocks, firsts, strict=True))
    rows: list[list[Response]] = [[] for _ in axes]
    for condition, (each, first) in enumerate(zip(estimates.values(), firsts, strict=True)):
        kept = slice(first, first + count)
        for number, (track, x) in enumerate(zip(each._tracks, each._readings, strict=True)):
            cut = replace(
                x, times=x.times[kept], values=x.values[:, kept], variance=x.variance[kept]
            )
            rows[number].append(_response(track, cut, number, condition))
    return Responses(list(estimates), clocks[0].times[firsts[0] :][:count].round(12), rows)


def _described(draws: Array) -> list[float]:
    return [float(draws.mean()), *np.quantile(draws, _ENDS).tolist()]


def response_table(found: Responses) -> pd.DataFrame:
    """Return a row for each track and condition."""
    ends = ("_", "_low_", "_high_")
    columns = [name.replace("_", end) for name in QUANTITIES for end in ends]
    rows = []
    for number, row in enumerate(found.tracks):
        for name, each in zip(found.names, row, strict=True):
            amplitude, *times = map(_described, each.draws)
            values = [*np.maximum(amplitude, 0), *itertools.chain(*times)]
            rows.append([number, name, abs(each.score) >= _RESPONDS, *values])
    return pd.DataFrame(rows, columns=["dipole", "condition", "responds", *columns])


def difference_table(found: Responses) -> pd.DataFrame:
    """Return a row for each track, pair of conditions and quantity."""
    rows = [
        [number, found.names[a], found.names[b], name, *_described(x), np.mean(np.sign(x) + 1) / 2]
        for number, row in enumerate(found.tracks)
        for a, b in found.pairs
        for name, x in zip(QUANTITIES, row[a].draws - row[b].draws, strict=True)
    ]
    keys = ["dipole", "first", "second", "quantity"]
    return pd.DataFrame(rows, columns=[*keys, "mean", "low", "high", "probability_positive"])


def as_text(differences: pd.DataFrame) -> pd.DataFrame:
    """Return the differences as text, with a row for each track and pair."""
    titles = dict(zip(QUANTITIES, ("amplitude (nAm)", "peak (ms)", "onset (ms)"), strict=True))
    rows: dict[tuple[int, str, str], dict[str, str]] = {}
    for each in differences.to_dict("records"):
        text = "{mean:+z.1f} ({low:z.1f} to {high:z.1f})".format_map(each)
        row = rows.setdefault((each["dipole"], each["first"], each["second"]), {})
        row |= {"dipole": str(each["dipole"]), "difference": f"{each['first']} - {each['second']}"}
        row[titles[each["quantity"]]] = "unknown" if np.isnan(each["mean"]) else text
    return pd.DataFrame(list(rows.values()), columns=["dipole", "difference", *titles.values()])


def waveform_dataset(found: Responses) -> xr.Dataset:
    """Return the waveforms by track, condition and time."""
    shape = len(found.tracks), len(found.names)
    values, axes = np.empty((3, *shape, len(found.times))), np.empty((*shape, 3))
    for number, k in np.ndindex(shape):
        track, reading = found.tracks[number][k].track, found.tracks[number][k].reading
        values[:, number, k] = reading.mean, *interval(track, reading.mean, reading.sd)
        axes[number, k] = track.orientation
    names, dims = ("signed_nAm", "signed_low_nAm", "signed_high_nAm"), ("dipole", "condition")
    return xr.Dataset(
        {name: ((*dims, "time"), 1e9 * each) for name, each in zip(names, values, strict=True)}
        | {"orientation": ((*dims, "xyz"), axes)},
        {
            "dipole": np.arange(shape[0]),
            "condition": found.names,
            "time": found.times,
            "xyz": list("xyz"),
        },
    )


def difference_dataset(found: Responses) -> xr.Dataset:
    """Return the differences of the waveforms by track, pair of conditions and time."""
    shape = len(found.tracks), len(found.pairs)
    values = np.empty((4, *shape, len(found.times)))
    for number, k in np.ndindex(shape):
        one, other = (found.tracks[number][each] for each in found.pairs[k])
        drawn = one.reading.values - other.reading.values
        mean = drawn.mean(axis=0)
        sd = np.sqrt(one.reading.variance + other.reading.variance + drawn.var(axis=0))
        values[:, number, k] = 1e9 * mean, *1e9 * interval(one.track, mean, sd), ndtr(mean / sd)
    names = ("mean_nAm", "low_nAm", "high_nAm", "probability_positive")
    first, second = ([found.names[pair[side]] for pair in found.pairs] for side in (0, 1))
    return xr.Dataset(
        {k: (("dipole", "pair", "time"), each) for k, each in zip(names, values, strict=True)},
        {
            "dipole": np.arange(shape[0]),
            "time": found.times,
            "first": ("pair", first),
            "second": ("pair", second),
        },
    )


def doubts(found: Responses) -> Iterator[str]:
    """Yield what makes a track's differences compare unlike things."""
    for number, row in enumerate(found.tracks):
        pairs = list(zip(found.names, row, strict=True))
        for k, what in ((1, "peak"), (2, "onset")):
            if cut := [
                n for n, x in pairs if abs(x.score) >= _RESPONDS and np.isnan(x.draws[k, 0])
            ]:
                low = ", and its amplitude may be too low" * (what == "peak")
                yield (
                    f"The {what} of dipole {number} in {quoted(cut)} lies at the window's edge, so "
                    f"its time is unknown{low}. Widen the window, or check the baseline."
                )
        if turning := [name for name, each in pairs if each.reading.across is not None]:
            yield (
                f"Dipole {number} turns during the window in {quoted(turning)}, and is compared "
                "only along its main orientation. Choose one wave with tmin and tmax."
            )
    for (number, row), (a, b) in itertools.product(enumerate(found.tracks), found.pairs):
        one, other, pair = row[a], row[b], f"{found.names[a]!r} and {found.names[b]!r}"
        if min(abs(one.score), abs(other.score)) < _RESPONDS:
            continue
        cosine = abs(float(one.track.orientation @ other.track.orientation))
        angle = np.degrees(np.arccos(min(cosine, 1.0)))
        if angle > _TURNED:
            yield (
                f"Dipole {number} points {angle:.0f} degrees apart in {pair}, so it may stand for "
                "two sources. Each waveform lies along its own orientation."
            )
        elif one.score * other.score < 0:
            yield (
                f"The peaks of dipole {number} have opposite signs in {pair}, so its differences "
                "may be between two waves. Look at the waveforms, and choose one wave with tmin "
                "and tmax."
            )
