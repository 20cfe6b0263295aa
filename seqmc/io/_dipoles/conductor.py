"""The forward in a head model that is given, and which kind of head model a forward has."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import DataError, warn
from seqmc.io._dipoles.forward import check_spacing, solve_forward, sphere_forward, subsample
from seqmc.io._dipoles.forward_checks import sensor_places
from seqmc.io._dipoles.head import Head

#: The conductor is told from up to this many sources and sensors.
_SOURCES, _SENSORS, _FEWEST = 40, 60, 8
#: A sphere's fields depart from its symmetry by less than this share, through rounding.
_ROUNDING = 1e-3


def _layers(bem: Any) -> int:
    return len(bem if isinstance(bem, list) else bem["layers" if bem["is_sphere"] else "surfs"])


def modelled_channels(head: Head, evoked: Any, names: list[str], notes: list[str]) -> list[str]:
    """Leave out the EEG if the head model has no skull and scalp."""
    if head.bem is None or _layers(head.bem) > 1:
        return names
    kinds = evoked.get_channel_types(names)
    coils = [name for name, kind in zip(names, kinds, strict=True) if kind != "eeg"]
    remedy = "For EEG, pass a bem of three layers, or none for a layered sphere."
    if not coils:
        raise DataError(f"bem has no skull and scalp, so it serves MEG alone. {remedy}")
    if len(coils) < len(names):
        notes.append(
            f"The EEG is left out, as bem has no skull and scalp. {remedy} For MEG alone, pass "
            "picks='meg'."
        )
        warn(notes[-1])
    return coils


def head_forward(
    head: Head, info: Any, names: list[str], spacing: float, notes: list[str]
) -> tuple[Any, Any]:
    """Return a forward on a volume grid, and its sphere if it has one."""
    import mne

    bem = head.bem
    if head.spherical:
        return sphere_forward(info, names, spacing, notes, bem)
    check_spacing(spacing, 0.08)
    if isinstance(bem, list):
        try:
            bem = mne.make_bem_solution(bem)
        except (RuntimeError, ValueError, KeyError) as error:
            raise DataError(
                f"MNE cannot solve this BEM: {error} Make it with mne.make_bem_model."
            ) from error
    # Nearer to the inner skull than this, a BEM's fields are inaccurate.
    grid = mne.setup_volume_source_space(bem=bem, pos=1e3 * spacing, mindist=5)
    grid[0]["subject_his_id"] = head.subject
    trans = mne.Transform("head", "mri", head.head_to_mri)
    remedy = "Check that bem and trans are of this subject and this recording."
    forward = solve_forward(info, names, trans, grid, bem, "in this BEM", remedy)
    notes.append(f"The head is a BEM of {'one layer' if _layers(bem) == 1 else 'three layers'}.")
    return forward, None


def conductor_of(forward: Any, names: list[str]) -> str:
    """Tell "sphere" from "bem" by the symmetry of the fields, since MNE keeps no record of it.

    In a sphere with centre ``c``, a coil's lead field ``L`` at ``r`` has ``L . (r - c) = 0``, and
    that of an electrode at ``e`` has ``L . (e - c) x (r - c) = 0``. Both are linear in ``c``.
    """
    gain, sources = forward["_orig_sol"], subsample(forward["nsource"])
    sources = sources[:: -(-len(sources) // _SOURCES)]
    if gain.shape[1] != 3 * forward["nsource"] or len(sources) < 4:
        return "unknown"
    kinds = dict(zip(forward.ch_names, forward["info"].get_channel_types(), strict=True))
    coils = [name for name in names if kinds[name] != "eeg"]
    used = coils or names
    used = used[:: -(-len(used) // _SENSORS)]
    rows = [forward["sol"]["row_names"].index(name) for name in used]
    fields = gain[np.ix_(rows, (3 * sources[:, None] + np.arange(3)).ravel())].astype(float)
    fields = fields.reshape(len(rows), -1, 3)
    fields /= np.maximum(np.linalg.norm(fields, axis=2).mean(axis=0), 1e-300)[:, None]
    positions = forward["source_rr"][sources]
    if coils:
        slopes, values = fields, (fields * positions).sum(axis=2)
    else:
        electrodes = sensor_places(forward["info"], used, False)[:, None]
        slopes = np.cross(positions - electrodes, fields)
        values = (fields * np.cross(electrodes, positions)).sum(axis=2)
        if len(used) < _FEWEST or not np.isfinite(electrodes).all():
            return "unknown"
        # A reference adds one field to all electrodes, and so a term that is linear in ``e``.
        linear = np.linalg.qr(np.column_stack([electrodes[:, 0], np.ones(len(used))]))[0]
        rest = np.eye(len(used)) - linear @ linear.T
        slopes, values = np.tensordot(rest, slopes, 1), rest @ values
    slopes, values = slopes.reshape(-1, 3), values.ravel()
    if not np.isfinite(values).all():
        return "unknown"
    left = values - slopes @ np.linalg.lstsq(slopes, values)[0]
    return "sphere" if np.median(np.abs(left)) < _ROUNDING * 0.05 ** (1 if coils else 2) else "bem"
