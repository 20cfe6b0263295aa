"""One dipole by least squares. `mne.fit_dipole` needs a conductor and cannot use a forward."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqmc.evaluation.baselines._base import Baseline, Sources
from seqmc.evaluation.baselines._problem import Problem, product


@dataclass(frozen=True)
class DipoleFit(Baseline):
    """The source of the forward that fits the whole window best, with a free moment at each sample.

    The ``score`` is the share of the whitened data's power that each source explains.
    """

    def _solve(self, problem: Problem) -> Sources:
        compact = np.asarray(np.linalg.qr(problem.y, mode="r"))
        explained = (product(problem.bases, compact.T) ** 2).sum(axis=(1, 2))
        score = explained / (np.sum(compact**2) or 1.0)
        best = [int(score.argmax())]
        return Sources(problem.times, problem.positions[best], problem.least_squares(best), score)
