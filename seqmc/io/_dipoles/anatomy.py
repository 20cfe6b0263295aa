"""Placing a forward's sources on the subject's MRI, or on the template."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from seqmc._errors import warn
from seqmc.io._dipoles.atlas import read_labels
from seqmc.io._dipoles.conductor import conductor_of
from seqmc.io._dipoles.head import Head
from seqmc.io._dipoles.spaces import layout_of, volume_fields
from seqmc.io._dipoles.template import disagreement, fit_template
from seqmc.models._dipoles.anatomy import Anatomy

#: A coregistration is in doubt if it is this many metres from a template's, twice the usual.
_DOUBTFUL = 0.03


def _own_frames(head: Head, notes: list[str]) -> dict[str, Any]:
    """Return the transforms that the subject's files give."""
    from mne._freesurfer import _read_mri_info
    from mne.transforms import read_ras_mni_t

    frames: dict[str, Any] = {}
    if head.head_to_mri is None or head.subjects_dir is None or head.subject is None:
        return frames
    folder = head.subjects_dir / head.subject / "mri"
    # FreeSurfer's volumes share one header, and mne.read_talxfm takes it from the first two.
    images = [folder / f"{name}.mgz" for name in ("orig", "T1", "brain", "aparc+aseg", "aseg")]
    try:
        image = next((path for path in images if path.is_file()), images[1])
        frames["mri_to_scanner"] = _read_mri_info(image)[2]["trans"]
        to_mni = read_ras_mni_t(head.subject, head.subjects_dir)["trans"]
    except Exception as error:  # A missing or damaged file, which the fit does not need.
        if head.subject != "fsaverage":
            notes.append(
                f"The MNI coordinates are from a template, as the subject {head.subject!r} needs "
                f"mri/T1.mgz and mri/transforms/talairach.xfm for its own: {error}"
            )
            warn(notes[-1])
        return frames
    to_mni[:3, 3] /= 1e3
    return frames | {"head_to_mni": to_mni @ frames["mri_to_scanner"] @ head.head_to_mri}


def _frames(head: Head, info: Any, notes: list[str]) -> dict[str, Any]:
    """Return the fields of `Anatomy` that place the head, with a sentence on their origin."""
    frames = _own_frames(head, notes) | {"head_to_mri": head.head_to_mri}
    if head.subject == "fsaverage" and head.head_to_mri is not None:
        said = "The anatomy is a template (fsaverage), not the subject's own."
        return frames | {"head_to_mni": head.head_to_mri, "template": True, "description": said}
    if "head_to_mni" in frames:
        said = f"MNI coordinates are from the MRI of the subject {head.subject!r}."
        return frames | {"description": said}
    fitted, how = fit_template(info)
    if fitted is None:
        return frames | {"description": f"No template fits this head, as {how}."}
    if head.subject == "fsaverage":
        frames["head_to_mri"] = fitted
    said = f"MNI coordinates are from a template head (fsaverage) {how}; they may be 1 to 2 cm out."
    return frames | {"head_to_mni": fitted, "template": True, "description": said}


def _check_coregistration(info: Any, head_to_mni: Any, notes: list[str]) -> None:
    if (apart := disagreement(info, head_to_mni)) > _DOUBTFUL:
        notes.append(
            f"The transform puts the brain {1e3 * apart:.0f} mm from where the fiducials and the "
            "head shape suggest, so MNI coordinates, labels and figures may be wrong. Check that "
            "trans is of this subject and this recording, with mne.viz.plot_alignment."
        )
        warn(notes[-1])


def describe_anatomy(
    head: Head, info: Any, forward: Any, names: list[str], notes: list[str]
) -> Anatomy:
    """Return the anatomy of a forward's sources. `names` are the channels that are used."""
    import mne

    made = "sphere" if head.spherical else "bem"
    with mne.use_log_level("error"):
        anatomy = Anatomy(
            conductor=conductor_of(forward, names) if head.given else made,
            subject=head.subject,
            subjects_dir=None if head.subjects_dir is None else str(head.subjects_dir),
            **_frames(head, info, notes),
            **layout_of(forward),
        )
        anatomy = replace(anatomy, **read_labels(anatomy, notes))
    if head.head_to_mri is not None and anatomy.head_to_mni is not None:
        _check_coregistration(info, anatomy.head_to_mni, notes)
    if not head.given and anatomy.grid_to_head is not None:
        # Without an MRI, MNE leaves a grid as loose points, of which it makes no image.
        forward["src"][0].update(volume_fields(anatomy))
    return anatomy
