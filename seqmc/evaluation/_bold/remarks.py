"""What a reader of the maps should be told."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from seqmc._errors import DataError
from seqmc.evaluation._bold.maps import BoldMaps
from seqmc.inference._bold import scoring
from seqmc.models._bold.experiment import Experiment

#: With fewer effective draws, a voxel's sds and intervals are rough.
LEAST_ESS = 30
# Another shift is clearly better if it is this many seconds away and gains this many nats.
# Responses differ from the typical one by a second or two even when the onsets are right.
_CLEAR_SECONDS, _CLEAR_GAIN = 3.0, 20.0
#: A given shift is checked on this many of the strongest voxels, and about as many others.
_CHECKED = 1000
#: The canonical response comes this many seconds after the balloon's at the means of its priors.
_CANONICAL_LAG = 2.0


def further_shift(experiment: Experiment, series: Any, shift: float = 0.0) -> tuple[float, float]:
    """Return the seconds to add to a shift of the balloon, and the gain in log evidence.

    The search uses the canonical response, so that is first brought level with the balloon's.
    Otherwise correct onsets would seem late, and the time constants would make up for the shift.
    """
    events = experiment.events.assign(onset=experiment.events["onset"] + shift - _CANONICAL_LAG)
    return scoring.best_shift(replace(experiment, events=events), series)


def check_overlap(experiment: Experiment, shift: float) -> None:
    """Refuse a shift that leaves no stimulus within any run, as one in milliseconds would."""
    events = experiment.events
    onsets = events["onset"] + shift
    last = experiment.times[np.cumsum(experiment.volumes) - 1][events["run"]]
    felt = (onsets >= 0) | (onsets + events["duration"] > 0)
    if shift and not ((onsets < last) & felt).any():
        raise DataError(f"A shift of {shift:g} s moves every event out of its run. Give seconds.")


def about(maps: BoldMaps, gain: float | None) -> tuple[list[str], list[str]]:
    """Return notes and warnings. ``gain`` is that of an estimated shift, in log evidence."""
    notes, warnings, active = [], [], maps._active
    if gain is None:
        warnings += _other_shift(maps)
    else:
        notes.append(
            f"The onsets were moved by an estimated {maps.shift:z.2f} s, which raises the voxels' "
            f"total log evidence by {gain:,.0f}. The maps take this shift as known."
        )
        if abs(maps.shift) >= 1 and gain < _CLEAR_GAIN:
            warnings.append("The data say little about the shift. Give one, such as 0.")

    if "ess" in maps.images and (few := maps._values["ess"].to_numpy() < LEAST_ESS).any():
        warnings.append(
            f"{few.sum():,} of {len(few):,} voxels ({(few & active).sum():,} of them active) "
            f"rest on fewer than {LEAST_ESS} effective draws, so their values are rough. "
            "The 'ess' map shows which."
        )

    if maps._draft:
        notes.append(
            "The draft filter gives no Bayes factors. Its sds are usually too small, so voxels "
            "without a response can count as active."
        )
    if not active.any():
        notes.append("No voxel is active, so the maps of the physiology mean little.")
    elif maps.uninformed:
        notes.append(
            f"The data did not inform {', '.join(maps.uninformed)}: in the typical active voxel "
            "the posterior is much like the prior."
        )
    notes.append(
        "epsilon and V0 trade off: both scale the response, so the map of each depends on the "
        "other's prior. response_amplitude, the peak in percent, is the well-determined size."
    )
    return notes, warnings


def _other_shift(maps: BoldMaps) -> list[str]:
    count = len(maps._voxels)
    rows = np.union1d(
        maps._strength.argsort()[-_CHECKED:], np.arange(0, count, 1 + count // _CHECKED)
    )
    further, gain = further_shift(maps.experiment, maps._series[rows], maps.shift)
    if abs(further) < _CLEAR_SECONDS or gain < _CLEAR_GAIN:
        return []
    return [
        f"The data prefer a shift of {maps.shift + further:z.1f} s to the {maps.shift:zg} s "
        f"that was used, by {gain:,.0f} in log evidence over {len(rows):,} voxels. Mistimed "
        "onsets weaken the map and bias the time constants: check them, or estimate the shift."
    ]
