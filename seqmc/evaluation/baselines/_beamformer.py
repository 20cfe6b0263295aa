"""The eigenspace vector beamformer (Sekihara et al., 2002), with suppression (Dalal et al., 2006).

With ``R`` the data's regularised second moments and ``G`` a source's fields, the LCMV weights are
``W = K G (G' K G)^-1`` with ``K = R^-1``. They are then projected on the signal subspace.
A source that is coherent with another is cancelled, unless the weights must also null the other's
fields ``C``. That is the same formula with ``K = R^-1 - R^-1 C (C' R^-1 C)^-1 C' R^-1``.

MNE's LCMV has neither the projection nor the nulls.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from seqmc._errors import DataError, ModelError
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation.baselines._base import Baseline, Sources, check_counts
from seqmc.evaluation.baselines._problem import Problem, gram_of, inverse_root, product
from seqmc.inference._base.options import check_between
from seqmc.models._classic.arguments import finite_array

#: The nulls of a region cover this share of its fields' power. At 0.99, enough leaks to cancel.
_NULLED = 0.999


@dataclass(frozen=True, kw_only=True)
class Beamformer(Baseline):
    """The eigenspace LCMV beamformer, with the data covariance taken from the window.

    The ``score`` is the rms output over that of noise, in the best orientation. The dipoles are
    its peaks, and their moments the output at unit gain.

    Parameters
    ----------
    count : int, optional
        The most peaks. By default those above the threshold, and at most one for each dimension
        of the signal subspace and each suppressed region beyond the first.
    rank : int, optional
        The dimension of the signal subspace. By default `count`, or else the number of singular
        values that exceed those of noise.
    regularization : float, optional
        What is added to the covariance's diagonal, in units of the noise variance. By default the
        geometric mean of the last eigenvalue of the signal subspace and the next. With much less,
        the filter of a short window cancels most of its own source.
    suppress : array_like, shape (regions, 3), optional
        The centres of regions that may hold coherent sources. Each source's filter nulls every
        region but its own.
    radius : float, default 0.02
        The radius of those regions, in metres.
    threshold : float, default 0.25
        The share of the highest score that a peak must exceed, if there is no `count`.
    separation : float, default 0.02
        The least distance between peaks, in metres.
    """

    count: int | None = None
    rank: int | None = None
    regularization: float | None = None
    suppress: Any = None
    radius: float = 0.02
    threshold: float = 0.25
    separation: float = 0.02

    def __post_init__(self) -> None:
        check_counts(count=self.count, rank=self.rank)
        if self.regularization is not None:
            check_between("regularization", self.regularization, 1e-6, 1e6)
        check_between("threshold", self.threshold, 0, 1)
        for name in ("radius", "separation"):
            check_between(name, getattr(self, name), 0, 0.2)
        if self.suppress is not None:
            centres = np.atleast_2d(finite_array("suppress", self.suppress))
            if centres.shape[1:] != (3,):
                raise ModelError(f"suppress must have shape (regions, 3); got {centres.shape}.")
            object.__setattr__(self, "suppress", tuple(map(tuple, centres.tolist())))

    def _solve(self, problem: Problem) -> Sources:
        y, bases = problem.y, problem.bases
        signal = problem.subspace(self.rank or self.count)
        score = np.zeros(len(bases))
        if not len(signal):
            return Sources(problem.times, np.empty((0, 3)), np.empty((len(y), 0, 3)), score)
        covariance = y.T @ y / len(y)
        border = np.linalg.eigvalsh(covariance)[-len(signal) - 1 :][:2]
        added = self.regularization or np.sqrt(np.maximum(border, 1).prod())
        inverse = np.linalg.inv(covariance + added * np.eye(y.shape[1]))
        courses = y @ signal.T
        patterns = signal.T * np.sqrt(np.mean(courses**2, axis=0))
        inside = self._regions(problem)
        nulls = [_leading(bases[members]) for members in inside.T]
        memberships, group = np.unique(inside, axis=0, return_inverse=True)
        group, kernels = group.ravel(), []
        for index, own in enumerate(memberships):
            others = [null for null, mine in zip(nulls, own, strict=True) if not mine]
            kernels.append(_nulling(inverse, np.concatenate(others)) if others else inverse)
            weights = product(bases[group == index], kernels[-1])
            gains = gram_of(weights)
            root = inverse_root(gains, 1e-12 * np.einsum("sii->s", gains)[:, None])
            powers = np.linalg.eigvalsh(gram_of(root @ product(weights, patterns)))
            score[group == index] = np.sqrt(np.maximum(powers[:, -1], 0))

        sources = problem.peaks(score, self.count, self.threshold, self.separation)
        sources = sources[: self.count or len(signal) + max(len(nulls) - 1, 0)]
        outputs = np.zeros((len(y), len(sources), 3))
        for column, source in enumerate(sources):
            weights = bases[source] @ kernels[group[source]]
            weights = np.linalg.pinv(weights @ bases[source].T, 1e-10) @ weights
            outputs[:, column] = courses @ signal @ weights.T
        moments = problem.moments(sources, outputs)
        return Sources(problem.times, problem.positions[sources], moments, score)

    def _regions(self, problem: Problem) -> Any:
        """Return which sources lie in each region, with shape (sources, regions)."""
        centres = np.reshape(self.suppress or (), (-1, 3))
        inside = cdist(problem.positions, centres) <= self.radius
        for centre in centres[~inside.any(axis=0)]:
            raise DataError(
                f"No source is within {self.radius} m of {centre.tolist()}. The centres of "
                "suppress are in metres and head coordinates."
            )
        return inside


def _leading(bases: Array) -> Array:
    """Return the few patterns, as rows, that span most of these sources' fields."""
    _, values, patterns = np.linalg.svd(np.concatenate(bases), full_matrices=False)
    return patterns[: np.searchsorted(np.cumsum(values**2), _NULLED * np.sum(values**2)) + 1]


def _nulling(inverse: Array, nulls: Array) -> Array:
    if len(nulls) > len(inverse) - 3:
        raise DataError(
            f"Suppression takes {len(nulls)} of the data's {len(inverse)} dimensions, which leaves "
            "too few for a dipole. Use fewer regions, or a smaller radius."
        )
    seen = nulls @ inverse
    return np.asarray(inverse - seen.T @ np.linalg.pinv(seen @ nulls.T, 1e-12) @ seen)
