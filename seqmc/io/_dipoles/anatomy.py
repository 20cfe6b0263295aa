"""Placing a forward's sources on the subject's MRI, or on the template."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import warn
from seqmc.io._dipoles.conductor import conductor_of
from seqmc.io._dipoles.head import Head
from seqmc.io._dipoles.template import fit_template
from seqmc.models._dipoles.anatomy import Anatomy

Array = NDArray[np.float64]


def _to_mni(head: Head, info: Any, notes: list[str]) -> tuple[Array | None, bool, str]:
    """Return the transform to MNI305, whether it is a template's, and a sentence that says so."""
    import mne

    if head.head_to_mri is not None and head.subject == "fsaverage":
        return (
            head.head_to_mri,
            True,
            "The anatomy is a template, fsaverage, not the subject's own.",
        )
    if head.head_to_mri is not None and head.subjects_dir is not None:
        try:
            matrix = mne.read_talxfm(head.subject, head.subjects_dir)["trans"] @ head.head_to_mri
        except (OSError, ValueError, RuntimeError) as error:
            notes.append(
                f"The MNI coordinates are from a template, as the subject {head.subject!r} needs "
                f"mri/T1.mgz and mri/transforms/talairach.xfm for its own: {error}"
            )
            warn(notes[-1])
        else:
            return (
                matrix,
                False,
                f"MNI coordinates are from the MRI of the subject {head.subject!r}.",
            )
    fitted, how = fit_template(info)
    if fitted is None:
        return None, False, f"There are no MNI coordinates: no template fits this head, as {how}."
    text = f"MNI coordinates are from a template head (fsaverage) {how}, and may be 1 cm out."
    return fitted, True, text


def _layout(forward: Any) -> dict[str, Any]:
    """Return the fields of `Anatomy` that describe the source space."""
    import mne

    spaces, fiff = forward["src"], mne.io.constants.FIFF
    sides = {fiff.FIFFV_MNE_SURF_LEFT_HEMI: "lh", fiff.FIFFV_MNE_SURF_RIGHT_HEMI: "rh"}
    vertices = [each["vertno"] for each in spaces]
    if sum(map(len, vertices)) != forward["nsource"]:
        return {}
    return {
        "spaces": tuple(
            sides.get(each["id"], "volume") if each["type"] == "surf" else "volume"
            for each in spaces
        ),
        "space": np.repeat(np.arange(len(spaces)), [len(each) for each in vertices]),
        "vertex": np.concatenate(vertices).astype(np.int64),
    }


def describe_anatomy(
    head: Head, info: Any, forward: Any, names: list[str], notes: list[str]
) -> Anatomy:
    """Return the anatomy of a forward's sources. `names` are the channels that are used."""
    import mne

    with mne.use_log_level("error"):
        to_mni, template, description = _to_mni(head, info, notes)
    return Anatomy(
        conductor=conductor_of(forward, names),
        subject=head.subject,
        subjects_dir=None if head.subjects_dir is None else str(head.subjects_dir),
        head_to_mri=head.head_to_mri,
        head_to_mni=to_mni,
        template=template,
        description=description,
        **_layout(forward),
    )
