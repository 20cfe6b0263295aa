"""The general linear model for fMRI, from the same inputs as `fit_bold`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import DataError
from seqmc.evaluation._bold.glm import z_scores
from seqmc.inference._base.options import check_between
from seqmc.io._bold.nifti import read_runs


@dataclass(frozen=True, kw_only=True)
class GLM:
    """The GLM of nilearn: Glover's response, cosine drifts, AR(1) noise and fixed effects.

    All trial types are pooled.

    Parameters
    ----------
    smoothing : float, optional
        As for `fit_bold`.
    """

    smoothing: float | None = None

    def __post_init__(self) -> None:
        if self.smoothing is not None:
            check_between("smoothing", self.smoothing, 0, 100)

    def fit(
        self, bold: Any, events: Any, *, mask: Any = None, tr: float | None = None, shift: float = 0
    ) -> Any:
        """Map the response to the events.

        Parameters
        ----------
        bold, events, mask, tr
            As for `fit_bold`.
        shift : float, default 0
            Seconds that are added to every onset, as for `fit_bold`.

        Returns
        -------
        nibabel.Nifti1Image
            The z score of the response; NaN at voxels that are left out.

        Raises
        ------
        DataError
            If the runs cannot be used, or no event falls within them.
        """
        check_between("shift", shift, -1e4, 1e4)
        runs = read_runs(bold, events, mask=mask, tr=tr, smoothing=self.smoothing)
        z = z_scores(runs.experiment, runs.series, runs.net_shift(shift, []))
        if np.isnan(z).all():
            raise DataError(f"With a shift of {shift} s, no event has a response within its run.")
        return runs.image(z)
