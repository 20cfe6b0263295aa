"""Faults of a recording that a fit survives, but that its owner should hear of."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import warn
from seqmc.io._dipoles.channels import listed

#: A channel is plainly bad if its sd is this many times the median of its kind, while no other
#: channel has this correlation with it. A source or a blink is seen by its neighbours too.
_LOUD, _ALONE = 6.0, 0.7
_FEWEST_CHANNELS, _FEWEST_SAMPLES = 5, 20


def _loud_channels(evoked: Any, samples: Any) -> dict[str, float]:
    """Return the channels that are loud by themselves, with their sd over the usual one."""
    kinds, found = np.array(evoked.get_channel_types()), {}
    for kind in dict.fromkeys(kinds):
        rows = np.flatnonzero(kinds == kind)
        data = evoked.data[rows][:, samples].astype(float)
        if len(rows) < _FEWEST_CHANNELS or data.shape[1] < _FEWEST_SAMPLES:
            continue
        data -= data.mean(axis=1, keepdims=True)
        if kind == "eeg":
            # An average reference would spread one electrode's noise over all.
            data -= np.median(data, axis=0)
        sizes = np.linalg.norm(data, axis=1)
        if not (usual := np.median(sizes)):
            continue
        shapes = data / np.where(sizes > 0, sizes, 1)[:, None]
        for row in np.flatnonzero(sizes > _LOUD * usual):
            if np.abs(np.delete(shapes @ shapes[row], row)).max() < _ALONE:
                found[evoked.ch_names[rows[row]]] = float(sizes[row] / usual)
    return found


def check_unmarked(evoked: Any, stretches: list[slice], notes: list[str]) -> None:
    """Warn of channels that are fitted though they are plainly bad in one of some stretches."""
    found: dict[str, float] = {}
    for samples in stretches:
        found = _loud_channels(evoked, samples) | found
    if found:
        notes.append(
            f"Plainly bad, but not marked: {listed(list(found))}, with up to "
            f"{max(found.values()):.0f} times the usual amplitude, which no other channel shares. "
            "Unless the covariance has the same noise, that can make false dipoles. Add such "
            "channels to evoked.info['bads'], or give --bad on the command line."
        )
        warn(notes[-1])


def check_coregistration(info: Any, notes: list[str]) -> None:
    """Warn if nothing says where the head was among the MEG sensors."""
    transform = info["dev_head_t"]
    is_meg = bool({"mag", "grad"} & set(info.get_channel_types()))
    if is_meg and (transform is None or np.allclose(transform["trans"], np.eye(4))):
        notes.append(
            "The recording has no coregistration: its device-to-head transform is "
            f"{'missing' if transform is None else 'the identity'}, as in an empty room or where "
            "the head was not localised. Unless the sensors' positions are in head coordinates "
            "already, the head is misplaced by centimetres, and dipoles are misplaced or false. "
            "Set evoked.info['dev_head_t'] from the head-position coils."
        )
        warn(notes[-1])
