"""From NIfTI runs and their events to voxel series in percent signal change.

The masked float32 series is the only large array. It is filled a few volumes at a time, and
thinned, smoothed and scaled in place.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from seqmc._errors import DataError, warn
from seqmc._memory import require
from seqmc.io._bold.events import check_counts, per_run, read_experiment
from seqmc.io._bold.images import BLOCK, Scan, require_fmri
from seqmc.io._bold.masks import automatic_mask, given_mask
from seqmc.io._bold.sidecars import Sidecars
from seqmc.io._bold.steady import count_unsteady, without_first
from seqmc.io._bold.tr import repetition_time
from seqmc.models._bold.experiment import Experiment

#: Why a voxel is left out. It is counted under the first that holds in any run.
REASONS = ("NaN or infinite", "constant", "not positive")


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """The usable voxels of an experiment.

    Attributes
    ----------
    experiment : Experiment
        The timing of the volumes that are kept.
    series : ndarray of float32, shape (voxels, time)
        Percent change from each run's mean, with the runs end to end.
    voxels : ndarray of int
        Each row's index into the grid, flattened in C order; ascending.
    left_out : dict
        The number of voxels in the mask that were left out, for each reason that arose.
    notes : tuple of str
        What was assumed or left out, the experiment's notes included.
    mean_image : Nifti1Image
        The mean over time on the whole grid, before smoothing; 0 where it is not finite.
    start_times : tuple of float
        When the sidecars say that each run starts.
    """

    experiment: Experiment
    series: NDArray[np.float32]
    voxels: NDArray[np.intp]
    left_out: dict[str, int]
    notes: tuple[str, ...]
    mean_image: Any
    start_times: tuple[float, ...]

    def __repr__(self) -> str:
        return (
            f"<Runs: {len(self.voxels)} voxels, {self.series.shape[1]} volumes in "
            f"{len(self.experiment.volumes)} run(s)>"
        )

    def net_shift(self, shift: float, notes: list[str]) -> float:
        """Return the shift of the onsets, or 0 if it is the correction that the sidecars made."""
        if not shift or not np.allclose(self.start_times, -shift, rtol=1e-5, atol=0):
            return shift
        notes.append(
            f"The shift of {shift:g} s makes up for the sidecars' StartTime, which is applied "
            "already, so it was not applied again. Leave it out; or, if the onsets are off by "
            "that much as well, correct them in the events."
        )
        warn(notes[-1])
        return 0.0

    def image(self, values: ArrayLike) -> Any:
        """Put values of shape (voxels,) or (voxels, k) on the input's grid, as float32."""
        import nibabel as nib

        values, like = np.asarray(values), self.mean_image
        if values.ndim not in (1, 2) or len(values) != len(self.voxels):
            raise DataError(
                f"values must have a row for each of the {len(self.voxels)} voxels; got the shape "
                f"{values.shape}."
            )
        data = np.full(like.shape + values.shape[1:], np.nan, dtype=np.float32)
        data[np.unravel_index(self.voxels, like.shape)] = values
        return nib.Nifti1Image(data, like.affine, like.header)


def _open_runs(sources: Sequence[Any]) -> list[Scan]:
    scans = [Scan.open(source, f"bold[{run}]") for run, source in enumerate(sources)]
    for scan in scans:
        shape = scan.image.shape
        if len(shape) != 4 or shape[3] < 2:
            kind = "a single volume" if len(shape) == 4 else f"a {len(shape)}-D image"
            raise DataError(
                f"{scan.name} is {kind} of shape {shape}, but a run is 4-D, with time last. Join "
                "separate volumes with nilearn.image.concat_imgs."
            )
        if difference := scan.grid_difference(scans[0]):
            raise DataError(
                f"{scan.name} is on another grid than {scans[0].name}: {difference}. Register "
                "the runs and resample them to one grid, or fit them separately."
            )
    return scans


def _note_pairing(scans: Sequence[Scan], events: Sequence[Any], notes: list[str]) -> None:
    """Warn of a run that is given twice, or with events whose name has another run number."""

    def number(path: Any) -> int | None:
        is_path = isinstance(path, str | os.PathLike)
        found = re.search(r"(?:^|_)run-(\d+)", Path(path).name) if is_path else None
        return int(found[1]) if found else None

    seen = set()
    for scan, source in zip(scans, events, strict=True):
        identity = scan.path.resolve() if scan.path else id(scan.image)
        if identity in seen:
            notes.append(f"{scan.name} is given more than once, which overstates the evidence.")
            warn(notes[-1])
        seen.add(identity)
        numbers = {number(scan.path), number(source)}
        if len(numbers) == 2 and None not in numbers:
            notes.append(f"{scan.name} is paired with {source}, whose run number differs.")
            warn(notes[-1])


def _faults(series: NDArray[np.float32], name: str) -> NDArray[np.bool_]:
    """Return which of the `REASONS` hold for each voxel of a run, with shape (reasons, voxels)."""
    low, high = series.min(axis=1), series.max(axis=1)
    finite = np.isfinite(low) & np.isfinite(high)
    varying = finite & (low < high)
    if varying.any() and np.mean(low[varying] < 0) > 0.9 and np.mean(high[varying] > 0) > 0.9:
        raise DataError(
            f"{name} varies about zero, as demeaned or z-scored data do, so percent signal change "
            "has no meaning. Give the run from before that step, or add its mean image back."
        )
    faults = np.array([~finite, low == high, low <= 0])
    if faults.any(axis=0).all():
        raise DataError(f"{name} has no usable voxel in the mask: {_listed(_count(faults))}.")
    return faults


def _count(faults: NDArray[np.bool_]) -> dict[str, int]:
    counts = np.bincount(faults.argmax(axis=0)[faults.any(axis=0)], minlength=len(REASONS))
    return {reason: int(count) for reason, count in zip(REASONS, counts, strict=True) if count}


def _listed(left_out: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in left_out.items())


def _keep_rows(series: NDArray[np.float32], rows: NDArray[np.intp]) -> NDArray[np.float32]:
    """Return ``series[rows]`` for ascending rows, in the memory of `series`."""
    kept, step = series[: len(rows)], max(1, BLOCK // series.shape[1])
    for start in range(0, len(rows), step):
        kept[start : start + step] = series[rows[start : start + step]]
    return kept


def _smooth(series: NDArray[np.float32], voxels: NDArray[np.intp], run: Scan, fwhm: float) -> None:
    """Replace each value by a Gaussian-weighted mean over the usable voxels alone."""
    sigma = fwhm / math.sqrt(8 * math.log(2)) / run.voxel_mm
    volume = np.zeros(math.prod(run.grid))

    def blurred(values: ArrayLike) -> NDArray[np.float64]:
        volume[voxels] = values
        result = ndimage.gaussian_filter(volume.reshape(run.grid), sigma, mode="constant")
        return result.ravel()[voxels]

    weight = blurred(1.0)
    for values in series.T:
        values[:] = blurred(values) / weight


def read_runs(
    bold: Any,
    events: Any,
    *,
    mask: Any = None,
    tr: float | None = None,
    smoothing: float | None = None,
) -> Runs:
    """Read the runs of an experiment, without first volumes that are not at steady state.

    Parameters
    ----------
    bold : path or NIfTI image, or a list with one for each run
        4-D images on one grid.
    events
        As for `read_experiment`.
    mask : path or NIfTI image, optional
        By default, the voxels that are bright in every run.
    tr : float, optional
        Seconds between volumes. By default from the JSON sidecars, else from the headers.
    smoothing : float, optional
        The full width at half maximum of a Gaussian kernel, in mm.
    """
    require_fmri()
    if smoothing is not None and (
        isinstance(smoothing, bool)
        or not isinstance(smoothing, Real)
        or not 0 <= float(smoothing) <= 100
    ):
        raise DataError(f"smoothing must be a FWHM from 0 to 100 mm; got {smoothing!r}.")
    several = isinstance(bold, Iterable) and not isinstance(bold, str | np.ndarray)
    sources, events = list(bold) if several else [bold], per_run(events)
    scans, notes = _open_runs(sources), list[str]()
    check_counts(len(scans), events)
    _note_pairing(scans, events, notes)
    sidecars = [Sidecars.read(scan) for scan in scans]
    tr = repetition_time(sidecars, tr, notes)
    starts = tuple(each.start_time(tr, notes) for each in sidecars)
    whole = read_experiment(events, [scan.image.shape[3] for scan in scans], tr, starts=starts)
    notes += whole.notes
    first = scans[0]
    inside = np.ones(first.grid, dtype=bool) if mask is None else given_mask(mask, first, notes)
    skips = [count_unsteady(scan, inside, whole, run, notes) for run, scan in enumerate(scans)]
    experiment = without_first(whole, skips)
    volumes = experiment.volumes
    if mask is None:
        inside = automatic_mask(scans, skips, notes)

    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *volumes]))]
    what = f"{inside.sum():,} voxels of {sum(volumes):,} volumes"
    remedy = "Give a smaller mask, or fit the brain in parts."
    require((4 * int(inside.sum()) * sum(volumes), what, remedy), error=DataError)
    series = np.empty((inside.sum(), sum(volumes)), dtype=np.float32)
    total, faults = np.zeros(first.grid), np.zeros((len(REASONS), len(series)), dtype=bool)
    for scan, skip, span in zip(scans, skips, spans, strict=True):
        for start, block in scan.blocks(skip):
            series[:, span][:, start : start + block.shape[3]] = block[inside]
            with np.errstate(invalid="ignore"):
                total += block.sum(axis=3, dtype=np.float64)
        faults |= _faults(series[:, span], scan.name)

    left_out, usable = _count(faults), np.flatnonzero(~faults.any(axis=0))
    if not len(usable):
        names = ", ".join(scan.name for scan in scans)
        raise DataError(f"No voxel is usable in all of {names}: {_listed(left_out)}.")
    if left_out:
        notes.append(f"Voxels left out, of {len(series)} in the mask: {_listed(left_out)}.")
        series = _keep_rows(series, usable)
    voxels = np.flatnonzero(inside)[usable]
    if smoothing:
        _smooth(series, voxels, first, smoothing)
        notes.append(f"The usable voxels were smoothed with a FWHM of {smoothing:g} mm.")
    for span in spans:
        run = series[:, span]
        baseline = run.mean(axis=1, keepdims=True, dtype=np.float64)
        run -= baseline
        run *= 100 / baseline

    import nibabel as nib

    mean = np.where(np.isfinite(total), total / sum(volumes), 0).astype(np.float32)
    mean_image = nib.Nifti1Image(mean, first.affine, first.blank_header())
    noted = tuple(dict.fromkeys(notes))
    return Runs(experiment, series, voxels, left_out, noted, mean_image, starts)
