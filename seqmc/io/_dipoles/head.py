"""Reading ``bem``, ``trans``, ``subject`` and ``subjects_dir``, and holding them to a forward."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, quoted, suggest, warn
from seqmc.io._dipoles import template
from seqmc.models._dipoles.anatomy import transformed

Array = NDArray[np.float64]

#: Two transforms are the same if they move the sources apart by less than this many metres.
_SAME = 5e-4
_TRANS = (
    "Pass trans, the -trans.fif file of mne.gui.coregistration, or trans='fsaverage' for the "
    "template."
)


@dataclass(frozen=True)
class Head:
    """What is known of a head before its forward is made."""

    #: An ``mne.bem.ConductorModel``, or BEM surfaces that are yet to be solved.
    bem: Any = None
    head_to_mri: Array | None = None
    subject: str | None = None
    #: Set only if it holds the subject.
    subjects_dir: Path | None = None
    #: Whether the forward is the user's, and so must be left as it is.
    given: bool = False

    @property
    def spherical(self) -> bool:
        """Whether a forward would be made in a sphere."""
        return self.bem is None or (not isinstance(self.bem, list) and self.bem["is_sphere"])


def _file(name: str, path: Any) -> Path:
    found = Path(path).expanduser()
    if not found.is_file():
        raise DataError(f"{name} names the file {str(path)!r}, which does not exist.")
    return found


def _read_bem(bem: Any) -> Any:
    import mne

    if isinstance(bem, str | os.PathLike):
        path = _file("bem", bem)
        for reader in (mne.read_bem_solution, mne.read_bem_surfaces):
            try:
                return _read_bem(reader(path))
            except Exception as error:  # MNE's readers fail in many ways on a file of another kind.
                cause = error
        raise DataError(
            f"bem must be a -bem.fif or -bem-sol.fif file; {str(path)!r} is neither: {cause}"
        ) from cause
    if bem is None or isinstance(bem, mne.bem.ConductorModel):
        return bem
    surfaces = [bem] if isinstance(bem, dict) else bem
    if not isinstance(surfaces, list | tuple) or not all(
        isinstance(each, dict) and {"id", "rr", "tris"} <= set(each) for each in surfaces
    ):
        raise DataError(
            "bem must be as from mne.make_bem_solution, mne.make_bem_model or "
            f"mne.make_sphere_model, or the path of a BEM file; got {type(bem).__name__}."
        )
    brain = mne.io.constants.FIFF.FIFFV_BEM_SURF_ID_BRAIN
    if len(surfaces) not in (1, 3) or brain not in [each["id"] for each in surfaces]:
        raise DataError(
            "bem must have the inner skull, alone or with the outer skull and the scalp, as from "
            "mne.make_bem_model."
        )
    return list(surfaces)


def _read_trans(trans: Any) -> Array | None:
    """Return the matrix from the head to the MRI, whichever way round it is given."""
    import mne

    if trans is None:
        return None
    if isinstance(trans, str) and trans == "fsaverage":
        return template.standard_transform()
    if isinstance(trans, str | os.PathLike):
        path = _file("trans", trans)
        try:
            if path.suffix == ".txt":
                trans = mne.Transform("head", "mri", np.loadtxt(path))
            else:
                trans = mne.read_trans(path)
        except Exception as error:
            raise DataError(f"No transform can be read from {str(path)!r}. {_TRANS}") from error
    if not isinstance(trans, mne.Transform):
        raise DataError(
            "trans must be as from mne.read_trans, the path of a -trans.fif file, or 'fsaverage'; "
            f"got {type(trans).__name__}."
        )
    frames, fiff = (trans["from"], trans["to"]), mne.io.constants.FIFF
    if set(frames) != {fiff.FIFFV_COORD_HEAD, fiff.FIFFV_COORD_MRI}:
        raise DataError(
            f"trans must join the head and the MRI; it goes from {trans.from_str} to "
            f"{trans.to_str}. {_TRANS}"
        )
    matrix = np.array(trans["trans"], dtype=float)
    if not (np.abs(matrix[:3, 3]).max() < 0.5 and 0.3 < np.linalg.det(matrix[:3, :3]) < 3):
        raise DataError(f"trans must be a rotation and a shift in metres. {_TRANS}")
    return matrix if frames[0] == fiff.FIFFV_COORD_HEAD else np.linalg.inv(matrix)


def _with_forward(forward: Any, matrix: Array | None, subject: str | None) -> tuple[Any, Any]:
    """Return the transform and the subject, which are the forward's own if it has them."""
    theirs = forward["src"][0].get("subject_his_id")
    if subject and theirs and subject != theirs:
        raise DataError(
            f"The forward was made for the subject {theirs!r}; got subject={subject!r}. Leave "
            "subject out, or pass that subject's forward."
        )
    own = np.linalg.inv(forward["mri_head_t"]["trans"])
    # A forward that was made with trans=None holds the identity, which is no coregistration.
    if np.allclose(own, np.eye(4), atol=1e-6):
        return matrix, subject or theirs
    if matrix is not None:
        points = forward["source_rr"]
        apart = np.linalg.norm(transformed(own, points) - transformed(matrix, points), axis=1).max()
        if apart > _SAME:
            raise DataError(
                f"The forward was made with another trans, which moves its sources by up to "
                f"{1e3 * apart:.1f} mm. Leave trans out, or make the forward again with this one."
            )
    return own, subject or theirs


def _subject_folder(subject: str | None, subjects_dir: Any, named: bool) -> tuple[Any, Path | None]:
    """Return the subject and the folder that holds it. `named` is whether the user gave it."""
    import mne

    if subjects_dir is not None and not isinstance(subjects_dir, str | os.PathLike):
        raise DataError(f"subjects_dir must be a path; got {type(subjects_dir).__name__}.")
    given = subjects_dir is not None
    if not given and subject is not None:
        subjects_dir = mne.get_config("SUBJECTS_DIR")
    if subjects_dir is None:
        if named and subject != "fsaverage":
            raise DataError(f"subject={subject!r} needs subjects_dir, the folder that holds it.")
        return subject, None
    folder = Path(subjects_dir).expanduser().resolve()
    if given and not folder.is_dir():
        raise DataError(f"subjects_dir names {str(subjects_dir)!r}, which is not a folder.")
    if subject is not None and (folder / subject).is_dir():
        return subject, folder
    if subject == "fsaverage" or not (given or named):
        return subject, None
    known = sorted(
        {each.parent.name for part in ("mri", "surf") for each in folder.glob(f"*/{part}")}
    )
    if subject is None and len(known) == 1:
        return known[0], folder
    raise DataError(
        f"subject must be one of the FreeSurfer subjects in {str(folder)!r}, which are "
        f"{quoted(known[:12])}; got {subject!r}.{suggest(subject, known) if subject else ''}"
    )


def read_head(forward: Any, bem: Any, trans: Any, subject: Any, subjects_dir: Any) -> Head:
    """Read the arguments, and refuse those that contradict one another."""
    if subject is not None and not isinstance(subject, str):
        raise DataError(f"subject must be a FreeSurfer subject's name; got {subject!r}.")
    if forward is not None and bem is not None:
        warn("bem is not used, as the forward has its own head model. Pass only one of them.")
        bem = None
    bem, matrix, named = _read_bem(bem), _read_trans(trans), subject is not None
    if forward is not None:
        matrix, subject = _with_forward(forward, matrix, subject)
    if matrix is not None and np.allclose(matrix, template.standard_transform(), atol=1e-5):
        # A forward may have been made for a copy of the template under another name.
        copy = forward is not None and subject == forward["src"][0].get("subject_his_id")
        if named and subject != "fsaverage" and not copy:
            raise DataError(
                f"trans='fsaverage' fits the template alone; got subject={subject!r}. Pass that "
                "subject's own -trans.fif file, or leave subject out."
            )
        subject = subject or "fsaverage"
    if matrix is None and subject != "fsaverage" and (named or subjects_dir is not None):
        raise DataError(f"Nothing says where the head lies in the subject's MRI. {_TRANS}")
    if matrix is None and not Head(bem).spherical:
        raise DataError(f"A BEM is in the MRI's coordinates, so it needs a transform. {_TRANS}")
    return Head(bem, matrix, *_subject_folder(subject, subjects_dir, named), forward is not None)
