"""What a dipole fit says: how many sources, where, when, how strong and how certain."""

from __future__ import annotations

import html
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import DataError, warn
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles import export, places, stored
from seqmc.evaluation._dipoles.coarseness import grid_doubts
from seqmc.evaluation._dipoles.draws import Draws
from seqmc.evaluation._dipoles.latencies import with_latencies
from seqmc.evaluation._dipoles.peaks import REACH, Peak, find_peaks
from seqmc.evaluation._dipoles.regions import with_errors
from seqmc.evaluation._dipoles.tracks import Track, linked_tracks, make_table, summarise_tracks
from seqmc.evaluation._dipoles.waveforms import Reading, as_dataset, read_with_turns, samples_of
from seqmc.evaluation._dipoles.whole import whole_tracks
from seqmc.inference._loop.faults import ROUGH_FILTER
from seqmc.io._dipoles.spaces import source_space_of
from seqmc.io._storage.files import PathLike, write_csv
from seqmc.models._model import StateSpaceModel

_CSV_DECIMALS = {
    "time_s": 6,
    "dipole": 0,
    "x_mm": 2,
    "y_mm": 2,
    "z_mm": 2,
    "amplitude_nAm": 3,
    "probability": 4,
}
#: Chains disagree materially if their agreement is below the first number at more than the second's
#: share of the steps with a dipole. A birth that comes a step earlier in one chain is not material.
_LEAST_AGREEMENT, _MOST_DISPUTED = 0.5, 0.2


class DipoleEstimates:
    """Dipoles estimated from a fit. Get them from `fit_dipoles` or `estimate_dipoles`.

    Positions and moments are in head coordinates. `compare` and `save` accept this object.

    Attributes
    ----------
    kind : {"smoothed", "filtered"}
        Whether each step's estimates use all the data, or those up to that step.
    times : ndarray
        The steps, in seconds.
    count : DataArray, (time, count)
        The posterior probability of each number of dipoles.
    table : DataFrame
        A row per time and estimated dipole, with the columns

        ``time_s``, ``dipole``
            The time, and the number of the track, from 0.
        ``x_mm``, ``y_mm``, ``z_mm``
            The mean location around a peak of the intensity.
        ``amplitude_nAm``
            The length of the mean moment.
        ``probability``
            That a dipole lies within 20 mm of the location, or 1.5 grid spacings if that is more.
        ``qx_nAm``, ``qy_nAm``, ``qz_nAm``
            The mean moment of such a dipole, less any part that the sensors cannot see.
        ``amplitude_low_nAm``, ``amplitude_high_nAm``, ``qx_low_nAm``, ...
            90% credible intervals.
        ``radius_mm``
            The dipole, if it exists, is this near the location with probability 90%. On a grid it
            is at least 0.7 spacings, since a real source may lie between the points.
        ``source``
            The nearest source that the draws visit, as an index into ``recording.positions``.
        ``signed_nAm``, ``signed_low_nAm``, ``signed_high_nAm``
            The mean moment along the track's orientation (see `waveforms`), and its interval.
        ``mni_x_mm``, ``mni_y_mm``, ``mni_z_mm``
            The location in MNI space: from a template head if ``recording.anatomy.template``.
        ``label``, ``label_probability``
            With a subject: the nearest grey matter, and the probability that it is the dipole's.
        ``hemisphere``, ``vertex``
            On a cortical forward: those of ``source``.
    covariances : ndarray, (track, 3, 3)
        Of each track's place, in square metres, with the errors of the head model and the grid.
    gof : DataArray, (time,)
        The share of the whitened data's power that the posterior mean field explains, at most 1.
    agreement : DataFrame
        By time, from 0 to 1; NaN for one chain. ``count`` is the overlap of the count's posteriors
        in the two chains that differ most. ``location`` is 1 less the largest difference between
        chains in an estimated dipole's ``probability``.
    warnings : tuple of str
        Reasons to doubt these estimates.
    model : StateSpaceModel
        The model.
    recording : Recording
        The prepared data.
    """

    def __init__(self, model: StateSpaceModel, fit: Result, kind: str = "smoothed") -> None:
        self._draws = draws = Draws(model, fit, kind)
        self.model, self.recording, self.kind, self._fit = model, draws.recording, kind, fit
        self.times = np.asarray(self.recording.times)[draws.steps]
        spacing = draws.spacing
        reach = max(REACH, 1.5 * spacing)

        counts = np.empty((len(self.times), draws.chains, draws.slots + 1))
        self._field = np.empty((len(self.times), self.recording.y.shape[1]))
        peaks: list[list[Peak]] = []
        for t in range(len(self.times)):
            cloud = draws.cloud(t)
            numbers = cloud.used.sum(axis=1).reshape(draws.chains, -1, 1)
            counts[t] = (numbers == np.arange(draws.slots + 1)).mean(axis=1)
            if not draws.static:
                mode = int(np.argmax(draws.weights[:, t] @ counts[t]))
                peaks.append(find_peaks(cloud, mode, draws.chains, reach, spacing))
            self._field[t] = cloud.field

        self.count = xr.DataArray(
            np.einsum("ct,tck->tk", draws.weights, counts),
            {"time": self.times, "count": np.arange(draws.slots + 1)},
            ("time", "count"),
            "probability",
        )
        if draws.static:
            tracks = whole_tracks(draws, reach)
        else:
            # Moving dipoles are never born and never die, so their tracks never break.
            link = 1.5 * reach if draws.on_grid else np.inf
            tracks = linked_tracks(self.times, peaks, link, draws.weight)
        # Errors outside the model enter here, by `Track.widened`; all else is made from these.
        self._tracks, self.covariances = with_errors(tracks, self.recording, spacing)
        self.table = make_table(self.times, self._tracks)
        self.table = places.with_anatomy(
            self.recording, self.times, self._tracks, self.covariances, self.table
        )
        y = self.recording.y[draws.steps]
        power = np.maximum((y**2).sum(axis=1), 1e-300)
        explained = (power - ((y - self._field) ** 2).sum(axis=1)) / power
        self.gof = xr.DataArray(explained, {"time": self.times}, ("time",), "gof")
        self.agreement = _agreement(self.times, counts, tracks)
        self.warnings = _doubts(self.agreement, counts, draws, self.count.to_numpy())
        self.warnings += grid_doubts(self.recording, self.table, spacing)
        if kind == "filtered" and ROUGH_FILTER in fit.attrs:
            self.warnings += (fit.attrs[ROUGH_FILTER],)

    @cached_property
    def fit(self) -> Result:
        """The result of `sample`, with the groups ``recording`` and ``estimates``.

        The first has the sources' positions and axes, and the second is for `load_dipoles`.
        """
        fit = export.with_recording(self._fit, self._draws.model)
        return make_result(groups_of(fit) | {stored.GROUP: stored.as_group(self)}, fit.attrs)

    def _as_result(self) -> Result:
        return self.fit

    @cached_property
    def filtered(self) -> DipoleEstimates:
        """The estimates from the data up to each step."""
        return (
            self if self.kind == "filtered" else estimate_dipoles(self.model, self._fit, "filtered")
        )

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """A row per track: its place when it is strongest, and what its waveform says.

        ``onset_s`` is when the first wave that is distinguishable from noise reaches a fifth of
        the peak. ``peak_s`` and ``amplitude_nAm`` are the peak's, and ``signed_nAm`` is that
        amplitude along ``orientation_x``, ``_y`` and ``_z``. Columns with ``low`` and ``high``
        hold 90% intervals. ``start_s`` and ``end_s`` are its first step from the onset on, and
        its last step.
        """
        summary = summarise_tracks(self.table).join(places.at_strongest(self.table))
        return with_latencies(
            summary, self._tracks, self._readings, self.times, self.recording.step
        )

    @cached_property
    def _readings(self) -> list[Reading]:
        return read_with_turns(self._draws, self._tracks, samples_of(self.recording))

    @cached_property
    def waveforms(self) -> xr.Dataset:
        """Each track's moment at the recording's own rate, over the whole window.

        ``signed_nAm`` (dipole, time) is along ``orientation`` (dipole, xyz), whose sign makes the
        track's first large wave positive. It is read from the data at the fitted places, and is
        neither shrunk nor smoothed. ``signed_low_nAm`` and ``signed_high_nAm`` are a 90% interval
        at each sample, with the uncertainty of the places and of the other dipoles. If a track
        plainly turns, ``across_nAm`` is its moment along ``across_orientation``; else it is NaN.
        """
        return as_dataset(self._tracks, self._readings, samples_of(self.recording).times)

    @cached_property
    def intensity(self) -> xr.DataArray:
        """The expected number of dipoles at each source, (time, source).

        A moving dipole counts at its nearest source.
        """
        sources = len(self.recording.positions)
        values = np.empty((len(self.times), sources))
        for t, row in enumerate(values):
            weight = np.repeat(self._draws.weight(t), self._draws.slots)
            row[:] = np.bincount(self._draws.sources(t).ravel() + 1, weight, sources + 1)[1:]
        coords = {"time": self.times, "source": np.arange(sources)}
        return xr.DataArray(values, coords, ("time", "source"), "intensity")

    @cached_property
    def predicted(self) -> Any:
        """The posterior mean of the dipoles' field at the sensors, as an ``mne.EvokedArray``."""
        return export.to_evoked(self.recording, self.times, self._field, "predicted")

    @cached_property
    def residual(self) -> Any:
        """The prepared data less `predicted`, as an ``mne.EvokedArray``."""
        left = self.recording.y[np.searchsorted(self.recording.times, self.times)] - self._field
        return export.to_evoked(self.recording, self.times, left, "residual")

    def at(self, time: float) -> pd.DataFrame:
        """Return the rows of `table` at the step nearest to a time.

        Parameters
        ----------
        time : float
            In seconds.

        Raises
        ------
        DataError
            If the time is more than a step outside the estimates.
        """
        first, last, step = self.times[0], self.times[-1], self.recording.step
        if not first - step <= time <= last + step:
            raise DataError(f"time must be in seconds, from {first:.4g} to {last:.4g}; got {time}.")
        nearest = self.times[np.abs(self.times - time).argmin()]
        return self.table[self.table["time_s"] == nearest]

    def to_dipoles(self) -> list[Any]:
        """Return an ``mne.Dipole`` for each track.

        A static dipole has one orientation and a signed amplitude. ``conf`` holds 95% limits, as
        from ``mne.fit_dipole``, and ``gof`` is that of all dipoles together.
        """
        return export.to_dipoles(self.recording, self._tracks, self.covariances, self.gof)

    @cached_property
    def source_space(self) -> Any:
        """The ``mne.SourceSpaces`` of `to_source_estimate`, for its ``as_volume`` and ``plot``."""
        return source_space_of(self.recording)

    def to_source_estimate(self) -> Any:
        """Return `intensity` as a surface, volume or mixed source estimate, as the forward is."""
        return export.to_source_estimate(self.recording, self.times, self.intensity.to_numpy())

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the first seven columns of `table`, from ``time_s`` to ``probability``.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, default False
            Replace an existing file.
        """
        write_csv(path, self._csv_table, overwrite=overwrite)

    @property
    def _csv_table(self) -> pd.DataFrame:
        return self.table[list(_CSV_DECIMALS)].round(_CSV_DECIMALS)

    def _summary(self) -> tuple[str, pd.DataFrame]:
        tracks = len(self.tracks)
        title = (
            f"{self.kind.capitalize()} estimates of {self.model.name}, "
            f"{1e3 * self.times[0]:.0f} to {1e3 * self.times[-1]:.0f} ms: "
            f"{tracks or 'no'} track{'s' * (tracks != 1)}"
        )
        decimals = dict.fromkeys(self.tracks, 1) | {"probability": 2, "label_probability": 2}
        decimals |= dict.fromkeys(self.tracks.filter(regex="_s$"), 3)
        hidden = self.tracks.filter(regex="^(source|signed|orientation)|_(low|high)_").columns
        shown = self.tracks.round(decimals).drop(columns=hidden)
        shown.insert(0, "onset_s", shown.pop("onset_s"))
        return title, shown.drop(columns="start_s").reset_index()

    def __repr__(self) -> str:
        title, tracks = self._summary()
        rows = [tracks.to_string(index=False, max_rows=20)] if len(tracks) else []
        if len(tracks) and self.recording.anatomy.template:
            rows.append(self.recording.anatomy.description)
        return "\n".join([title, *rows, *(f"Warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        title, tracks = self._summary()
        rows = tracks.to_html(index=False, max_rows=20, border=0) if len(tracks) else ""
        if len(tracks) and self.recording.anatomy.template:
            rows += f"<p>{html.escape(self.recording.anatomy.description)}</p>"
        doubts = "".join(f"<p>Warning: {html.escape(each)}</p>" for each in self.warnings)
        return f"<div><p><b>{html.escape(title)}</b></p>{rows}{doubts}</div>"


def _agreement(times: Array, counts: Array, tracks: list[Track]) -> pd.DataFrame:
    peaks = [[each.peaks[t] for each in tracks if t in each.peaks] for t in range(len(times))]
    overlap = np.minimum(counts[:, :, None], counts[:, None]).sum(axis=-1).min(axis=(1, 2))
    location = [1 - max((np.ptp(peak.by_chain) for peak in found), default=0.0) for found in peaks]
    table = pd.DataFrame({"count": overlap, "location": location}, pd.Index(times, name="time_s"))
    return table if counts.shape[1] > 1 else table * np.nan


def _doubts(agreement: pd.DataFrame, counts: Array, draws: Draws, pooled: Array) -> tuple[str, ...]:
    doubts = []
    active = int(counts.argmax(axis=2).any(axis=1).sum())
    disputed = agreement.index[agreement.to_numpy().min(axis=1) < _LEAST_AGREEMENT]
    if len(disputed) > _MOST_DISPUTED * active:
        doubts.append(
            f"The chains disagree on the number or place of the dipoles at {len(disputed)} of "
            f"{len(agreement)} steps, between {1e3 * disputed[0]:.0f} and {1e3 * disputed[-1]:.0f} "
            "ms. Use more particles or a shorter window."
        )
    free = draws.on_grid and draws.model._dynamics.count is None
    if free and draws.slots > 1 and (full := (pooled[:, -1] > 0.5).sum()):
        doubts.append(
            f"The number of dipoles is at its limit of {draws.slots} at {full} of {len(pooled)} "
            "steps. Check the noise covariance and bad channels, or raise max_dipoles."
        )
    return tuple(doubts)


def estimate_dipoles(
    model: StateSpaceModel, fit: Result, kind: str = "smoothed"
) -> DipoleEstimates:
    """Turn the draws of a dipole fit into a count, an intensity map and tracks of point estimates.

    Parameters
    ----------
    model : StateSpaceModel
        From `models.static_dipoles`, `models.random_walk_dipoles` or `models.moving_dipoles`.
    fit : InferenceData or DataTree
        The result of `sample` for that model and its recording's data.
    kind : {"smoothed", "filtered"}, default "smoothed"
        Whether to use all the data at each step, or only those up to it.

    Returns
    -------
    DipoleEstimates
        The estimates.

    Raises
    ------
    DataError
        If the fit is of other data, or lacks that kind of draws.

    Warns
    -----
    SamplingWarning
        If the chains disagree materially, the count reaches the model's limit, or a source is too
        strong for the grid.
    """
    estimates = DipoleEstimates(model, fit, kind)
    for message in estimates.warnings:
        warn(message)
    return estimates
