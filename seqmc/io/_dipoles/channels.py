"""Which channels of an evoked response can be used."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import DataError, quoted, warn
from seqmc.io._dipoles.derived import check_reference, derived_channels

#: Current source densities are picked only so that the user hears why they cannot be used.
_KINDS = ("mag", "grad", "eeg", "csd")


def listed(names: list[str]) -> str:
    """Return the first few names, for a message."""
    return quoted(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def leave_out(names: list[str], dropped: list[str], why: str, notes: list[str]) -> list[str]:
    """Return the names that remain, with a note of the others."""
    if dropped:
        notes.append(f"Left out, {why}: {listed(dropped)}.")
    gone = set(dropped)
    kept = [name for name in names if name not in gone]
    if not kept:
        raise DataError(f"No channel is left to fit. {' '.join(notes)}")
    return kept


def _picked(evoked: Any, picks: Any) -> list[str]:
    try:
        chosen = evoked if picks is None else evoked.copy().pick(picks)
    except (ValueError, TypeError, IndexError, RuntimeError) as error:
        kinds = quoted(sorted(set(evoked.get_channel_types())))
        raise DataError(
            f"picks must be channel types, names or indices of the recording, whose types are "
            f"{kinds}; got {picks!r}."
        ) from error
    kind = dict(zip(chosen.ch_names, chosen.get_channel_types(), strict=True))
    names = [name for name in evoked.ch_names if kind.get(name) in _KINDS]
    if not names:
        raise DataError(
            f"Dipoles need MEG or EEG channels; got only {quoted(sorted(set(kind.values())))}."
        )
    return names


def _located(info: Any, names: list[str], notes: list[str]) -> list[str]:
    at = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    lost = [name for name in names if not (np.isfinite(at[name]).all() and at[name].any())]
    if len(lost) == len(names):
        raise DataError(
            "The recording has no sensor positions. For EEG, set them with evoked.set_montage(...),"
            " or with --montage on the command line. Means over sensors, as from combine_channels, "
            "have none: fit the sensors themselves."
        )
    names = leave_out(names, lost, "with no position", notes)
    if lost:
        warn(notes[-1])
    return names


def _measured(evoked: Any, names: list[str], notes: list[str]) -> list[str]:
    """Leave out derived channels, unless the fit would rest on little else."""
    bads = set(evoked.info["bads"])
    good = [name for name in names if name not in bads]
    derived = derived_channels(evoked, good) if good else {}
    if not derived:
        return names
    what = " and ".join(dict.fromkeys(derived.values()))
    others = [name for name in good if name not in derived]
    if len(others) <= len(derived):
        rest = f", or pick only the other channels: {listed(others)}" if others else ""
        raise DataError(
            f"The recording has {what}: {listed(list(derived))}. A forward model has the field of "
            "single sensors, and of electrodes with one common reference. Fit the recording that "
            f"these channels were derived from{rest}."
        )
    names = leave_out(names, list(derived), f"as a forward model has no field for {what}", notes)
    warn(notes[-1])
    return names


def usable_channels(
    evoked: Any, forward: Any, noise_cov: Any, picks: Any, used: Any, notes: list[str]
) -> list[str]:
    """Return the good channels that all three share. `used` marks the samples that matter."""
    names, bads = _measured(evoked, _picked(evoked, picks), notes), set(evoked.info["bads"])
    others = {}
    if forward is not None:
        others["forward"] = forward["sol"]["row_names"]
        bads |= set(forward["info"]["bads"])
    if noise_cov is not None:
        others["covariance"] = noise_cov.ch_names
        bads |= set(noise_cov["bads"])
    for what, theirs in others.items():
        known = set(theirs)
        if known.isdisjoint(names):
            raise DataError(
                f"The recording and the {what} have no channels in common. The recording has "
                f"{listed(names)}; the {what} has {listed(list(theirs))}."
            )
        names = leave_out(names, [n for n in names if n not in known], f"not in the {what}", notes)
    names = leave_out(names, [name for name in names if name in bads], "marked bad", notes)
    if forward is None:
        names = _located(evoked.info, names, notes)

    row = {name: i for i, name in enumerate(evoked.ch_names)}
    data = evoked.data[[row[name] for name in names]]
    if np.iscomplexobj(data):
        raise DataError("The recording is complex. Pass the real signal.")
    broken = ~np.isfinite(data) & used
    if broken.any():
        which = [names[i] for i in np.flatnonzero(broken.any(axis=1))]
        raise DataError(
            f"The recording has NaN or infinite samples in {listed(which)}, first at "
            f"{evoked.times[broken.any(axis=0)][0]:.4g} s. Mark those channels bad, or choose a "
            "window and a baseline without them."
        )
    data = data[:, np.isfinite(data).all(axis=0)]
    if data.shape[1] > 1:
        spread, kinds = data.std(axis=1), np.array(evoked.get_channel_types(names))
        flat = np.ptp(data, axis=1) == 0
        for kind in set(kinds):
            flat |= (kinds == kind) & (spread < 1e-6 * np.median(spread[kinds == kind]))
        names = leave_out(names, [names[i] for i in np.flatnonzero(flat)], "flat", notes)
        # One flat electrode is the reference.
        if kinds[flat].tolist() not in ([], ["eeg"]):
            warn(notes[-1])
    if noise_cov is not None:
        variances = noise_cov.data if noise_cov["diag"] else np.diag(noise_cov.data)
        silent = {n for n, v in zip(noise_cov.ch_names, variances, strict=True) if v == 0}
        names = leave_out(names, [n for n in names if n in silent], "flat in the covariance", notes)
    if "eeg" in evoked.get_channel_types(names):
        check_reference(evoked, notes)
    return names


def restricted(evoked: Any, names: list[str]) -> Any:
    """Return a copy with only these channels, and a projector for the EEG's average reference."""
    import mne

    evoked = evoked.copy().pick(names)
    eeg = [n for n, kind in zip(names, evoked.get_channel_types(), strict=True) if kind == "eeg"]
    for projector in evoked.info["projs"]:
        vectors = projector["data"]
        if set(eeg) <= set(vectors["col_names"]) and np.ptp(vectors["data"]) == 0:
            return evoked
    if eeg:
        mean = np.full((1, len(eeg)), len(eeg) ** -0.5)
        vectors = {"nrow": 1, "ncol": len(eeg), "row_names": None, "col_names": eeg, "data": mean}
        kind = mne.io.constants.FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        evoked.add_proj(mne.Projection(data=vectors, desc="Average of the EEG used", kind=kind))
    return evoked
