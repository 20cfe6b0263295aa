"""Channels that are computed from several sensors.

A forward model gives each channel the field of one sensor, and an MNE recording does not keep the
weights of a combination. So a derived channel cannot be modelled, only recognised.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np

from seqmc._errors import warn

_ELECTRODE = r"(?:Fp|AF|F|FF?[CT]|C|T|C?CP|TP|P|P?PO|O|I|A|M)(?:z|\d+h?)"
#: A lead as clinical files name it, such as ``EEG Fp1-F7``. The group is its reference.
_LEAD = re.compile(rf"(?:EEG\W*)?{_ELECTRODE} ?- ?({_ELECTRODE})\W*", re.IGNORECASE)
#: So many channels of a type are not all positive by chance.
_RECTIFIED = 8


def _other_references(names: list[str]) -> set[str]:
    """Return the electrodes whose names give another reference than the commonest."""
    references = {name: (m := _LEAD.fullmatch(name)) and m[1].lower() for name in names}
    counts = Counter(references.values())
    usual = max(counts, key=counts.__getitem__, default=None)
    return {name for name, reference in references.items() if reference != usual}


def _is_rectified(data: Any) -> bool:
    """Tell whether channels are positive throughout, and too near zero for that to be an offset."""
    data = data[np.isfinite(data).all(axis=1) & data.any(axis=1)]
    if len(data) < _RECTIFIED or np.iscomplexobj(data) or not (data > 0).all():
        return False
    return bool(np.mean(data.min(axis=1) < data.std(axis=1)) > 0.5)


def derived_channels(evoked: Any, names: list[str]) -> dict[str, str]:
    """Return those of the named channels that are derived, each with the name of its kind."""
    from mne.io.constants import FIFF

    info, rows = evoked.info, np.array([evoked.ch_names.index(name) for name in names])
    kinds = np.array(evoked.get_channel_types(rows))
    rectified = {kind for kind in set(kinds) if _is_rectified(evoked.data[rows[kinds == kind]])}
    transformed = info["custom_ref_applied"] == FIFF.FIFFV_MNE_CUSTOM_REF_CSD
    found, electrodes = {}, []
    for name, row, kind in zip(names, rows, kinds, strict=True):
        if kind == "csd" or (kind == "eeg" and transformed):
            found[name] = "current source densities"
        elif info["chs"][row]["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR:
            found[name] = "bipolar leads"
        elif kind in rectified:
            found[name] = "magnitudes, such as the RMS of gradiometer pairs"
        elif kind == "eeg":
            electrodes.append(name)
        elif name.endswith(("_v", "_virtual")):
            found[name] = "virtual sensors from as_type"
        elif re.search(r"\d\+(MEG ?)?\d", name):
            found[name] = "combined gradiometers"
    leads = _other_references(electrodes)
    return found | {n: "leads with differing references" for n in electrodes if n in leads}


def _shows_one_reference(data: Any) -> bool:
    """Tell whether the mean of all these electrodes, of one or of two is zero."""
    data = data[np.isfinite(data).all(axis=1)].astype(float)
    if len(data) < 2:
        return True
    products = data @ data.T
    power = np.diag(products)
    least = 1e-8 * np.median(power)
    if products.sum() <= least * len(data):
        return True
    # Two zero channels, or two such pairs, are two references.
    zeros = np.triu(power + power[:, None] + 2 * products <= least)
    return int(zeros.sum()) == 1


def check_reference(evoked: Any, notes: list[str]) -> None:
    """Warn if EEG was re-referenced in a way that may differ between channels.

    The average reference removes any reference that all channels share. MNE sets one flag for that
    and for a reference of each channel's own, so only the data can tell the two apart.
    """
    from mne.io.constants import FIFF

    info = evoked.info
    # Bipolar leads set the flag too, and leave the other electrodes as they were.
    bipolar = any(each["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR for each in info["chs"])
    if not info["custom_ref_applied"] or bipolar:
        return
    eeg = np.array(evoked.get_channel_types()) == "eeg"
    good = eeg & ~np.isin(evoked.ch_names, info["bads"])
    if not (_shows_one_reference(evoked.data[good]) or _shows_one_reference(evoked.data[eeg])):
        notes.append(
            "The EEG has a custom reference, which is taken to be the same for all channels. If it "
            "is, confirm that with evoked.set_eeg_reference(projection=True). If channels have "
            "references of their own, the dipoles are wrong: fit the recording from before."
        )
        warn(notes[-1])
