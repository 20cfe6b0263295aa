"""The names of the studies. This module is light, so that the command line can list them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from seqmc._errors import ModelError, quoted, suggest

if TYPE_CHECKING:
    from seqmc.evaluation._studies.base import Study

#: Each is a module or package beside this one that defines ``STUDY``.
STUDIES = {
    "campi": "the Rao-Blackwellised filter for MEG dipoles (Campi et al., 2008)",
    "pascarella": "a particle filter, RAP-MUSIC and a beamformer (Pascarella et al., 2010)",
    "sorrentino": "static dipoles and Resample-Move (Sorrentino et al., 2013)",
    "ebinger": "constrained filters and moving EEG dipoles (Ebinger, 2015)",
    "bold": "the regularized filter for the balloon model (an unsigned draft)",
    "robustness": "dipole accuracy off the grid, in a wrong head model and in real noise",
}


def check_name(name: object) -> None:
    """Raise `ModelError` unless there is such a study."""
    if not isinstance(name, str) or name not in STUDIES:
        raise ModelError(
            f"There is no study {name!r}.{suggest(name, STUDIES)} Choose from {quoted(STUDIES)}."
        )


def find(name: str) -> Study:
    """Return a study."""
    check_name(name)
    study: Study = importlib.import_module(f"seqmc.evaluation._studies.{name}").STUDY
    return study
