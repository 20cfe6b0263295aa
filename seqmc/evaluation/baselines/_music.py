"""Recursively applied and projected MUSIC (Mosher and Leahy, 1999), with pairs of dipoles.

The next source is the one whose fields come closest to the signal subspace, once the topographies
found so far are projected out of both. Two sources with one time course span one dimension, which
no single dipole fits, so a pair is sought if the best dipole falls short of the threshold.

MNE's version has neither pairs nor a rule to stop, and scans the sources in a Python loop.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from seqmc._errors import ModelError
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation.baselines._base import Baseline, Sources, check_counts
from seqmc.evaluation.baselines._problem import SILENT, Problem, gram_of, inverse_root, product
from seqmc.inference._base.options import check_between

#: All pairs of this many sources are tried, and the best few are improved on the whole grid.
_COARSE, _STARTS = 150, 3


@dataclass(frozen=True, kw_only=True)
class RapMusic(Baseline):
    """RAP-MUSIC, for dipoles of fixed position and orientation.

    The ``score`` is each source's correlation with the whole signal subspace.

    Parameters
    ----------
    count : int, optional
        The number of dipoles. By default, as many as reach the threshold.
    rank : int, optional
        The dimension of the signal subspace. By default `count`, or else the number of singular
        values that exceed those of noise.
    threshold : float, default 0.9
        The subspace correlation that a dipole or a pair must reach.
    pairs : bool, default True
        Look for two dipoles with one time course where no single one reaches the threshold.
    separation : float, default 0.02
        The least distance within a pair, in metres.
    """

    count: int | None = None
    rank: int | None = None
    threshold: float = 0.9
    pairs: bool = True
    separation: float = 0.02

    def __post_init__(self) -> None:
        check_counts(count=self.count, rank=self.rank)
        check_between("threshold", self.threshold, 0, 1)
        check_between("separation", self.separation, 0, 0.2)
        if not isinstance(self.pairs, bool | np.bool_):
            raise ModelError(f"pairs must be True or False; got {self.pairs!r}.")

    def _solve(self, problem: Problem) -> Sources:
        signal, bases = problem.subspace(self.rank or self.count), problem.bases
        topographies = np.empty((0, bases.shape[2]))
        score, sources, along = np.zeros(len(bases)), list[int](), np.empty((0, 3))
        for _ in signal:
            if len(sources) == self.count:
                break
            known = _orthonormal(topographies)
            # As in MNE, this is not normalised again: that would blow up the error that is left
            # of each found topography into a dimension of its own.
            left = _without(signal, known)
            correlations = _scan(bases, left, known)
            score = score if sources else correlations
            chosen = [int(correlations.argmax())]
            mix, reached = _orient(bases[chosen], left, known)
            if reached < self.threshold and self.pairs and len(sources) + 1 != self.count:
                pair = self._best_pair(problem, left, known)
                joint, together = _orient(bases[pair], left, known)
                if together >= self.threshold:
                    chosen, mix, reached = pair, joint, together
            if reached < self.threshold and self.count is None:
                break
            # A pair's dipoles are projected out one by one, so that neither is found again.
            sources += chosen
            along = np.vstack([along, mix.reshape(-1, 3)])
            topographies = np.einsum("db,dbc->dc", along, bases[sources])
        amplitudes = problem.y @ np.linalg.pinv(topographies)
        moments = problem.moments(sources, amplitudes[:, :, None] * along)
        return Sources(problem.times, problem.positions[sources], moments, score)

    def _best_pair(self, problem: Problem, signal: Array, known: Array) -> list[int]:
        def partner(first: int, among: Any) -> tuple[float, int]:
            own = _orthonormal(_without(problem.bases[first], known))
            values = _scan(problem.bases[among], signal, np.vstack([known, own]), own)
            distances = np.linalg.norm(problem.positions[among] - problem.positions[first], axis=1)
            values[distances < self.separation] = 0
            return float(values.max()), int(values.argmax())

        coarse = _spread(problem.positions, _COARSE)
        starts = sorted(coarse, key=lambda first: -partner(first, coarse)[0])[: 2 * _STARTS : 2]
        results = []
        for first in starts:
            pair, best = [first, first], 0.0
            while (found := partner(pair[1], slice(None)))[0] > best + 1e-9:
                pair, best = [pair[1], found[1]], found[0]
            results.append((pair, best))
        return max(results, key=lambda result: result[1])[0]


def _without(rows: Array, known: Array) -> Array:
    return rows - rows @ known.T @ known


def _orthonormal(rows: Array) -> Array:
    return np.asarray(linalg.orth(rows.T, SILENT**0.5).T) if len(rows) else rows


def _scan(bases: Array, signal: Array, known: Array, fixed: Array | None = None) -> Array:
    """Return each source's subspace correlation, with `known` projected out and `fixed` joined."""
    overlaps = product(bases, np.vstack([_without(signal, known), known]).T)
    seen, shared = np.split(overlaps, [len(signal)], axis=2)
    # A silent direction has no overlap with anything, so its length does not matter.
    seen = inverse_root(np.eye(3) - gram_of(shared), SILENT) @ seen
    if fixed is None:
        squares = gram_of(seen)
    else:
        squares = gram_of(seen.swapaxes(1, 2)) + gram_of(signal @ fixed.T)
    return np.asarray(np.sqrt(np.clip(np.linalg.eigvalsh(squares)[:, -1], 0, 1)))


def _orient(bases: Array, signal: Array, known: Array) -> tuple[Array, float]:
    """Return the mix of some sources' bases that fits best, and its subspace correlation."""
    rest = _without(np.concatenate(bases), known)
    root = inverse_root(gram_of(rest), SILENT)
    mix = np.linalg.svd(root @ rest @ signal.T)[0][:, 0] @ root
    return mix, float(np.linalg.norm(_orthonormal(signal) @ (mix @ rest)))


def _spread(positions: Array, count: int) -> list[int]:
    """Return sources of which each is the farthest from those before it."""
    chosen, distances = [0], np.full(len(positions), np.inf)
    while len(chosen) < min(count, len(positions)):
        distances = np.minimum(distances, ((positions - positions[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distances.argmax()))
    return chosen
