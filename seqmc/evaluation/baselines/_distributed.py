"""MNE's distributed estimates, reduced to dipoles at their peaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from seqmc.evaluation.baselines._base import Baseline, Sources, check_counts
from seqmc.evaluation.baselines._problem import Problem
from seqmc.inference._base.options import check_between


@dataclass(frozen=True, kw_only=True)
class DSPM(Baseline):
    """Dynamic statistical parametric mapping, by `mne.minimum_norm.apply_inverse`.

    The ``score`` is the map's rms over the window, and the dipoles are its peaks. A map has no
    moments, so they are fitted at the peaks by least squares.

    Parameters
    ----------
    count : int, optional
        The most peaks. By default those above the threshold.
    snr : float, default 3
        The regularisation is ``1 / snr**2``.
    depth : float, default 0.8
        The exponent of depth weighting. MNE has none for a forward of fixed orientations.
    threshold : float, default 0.5
        The share of the highest score that a peak must exceed, if there is no `count`.
    separation : float, default 0.02
        The least distance between peaks, in metres.
    """

    count: int | None = None
    snr: float = 3.0
    depth: float = 0.8
    threshold: float = 0.5
    separation: float = 0.02

    def __post_init__(self) -> None:
        check_counts(count=self.count)
        check_between("snr", self.snr, 1e-3, 1e3)
        check_between("depth", self.depth, 0, 10)
        check_between("threshold", self.threshold, 0, 1)
        check_between("separation", self.separation, 0, 0.2)

    def _solve(self, problem: Problem) -> Sources:
        from mne.forward import is_fixed_orient
        from mne.minimum_norm import apply_inverse, make_inverse_operator

        evoked, rank = problem.for_mne()
        fixed = is_fixed_orient(problem.forward)
        options = {"fixed": True, "depth": None} if fixed else {"depth": self.depth}
        inverse = make_inverse_operator(
            evoked.info, problem.forward, problem.noise_cov, rank=rank, **options
        )
        activity = np.abs(apply_inverse(evoked, inverse, self.snr**-2, "dSPM").data.T)
        score = np.sqrt(np.mean(activity**2, axis=0))
        sources = problem.peaks(score, self.count, self.threshold, self.separation)
        moments = problem.least_squares(sources)
        return Sources(problem.times, problem.positions[sources], moments, score, activity)


@dataclass(frozen=True, kw_only=True)
class MixedNorm(Baseline):
    """The mixed norm that is L1 over sources and L2 over time, by `mne.inverse_sparse.mixed_norm`.

    The ``score`` is each source's rms moment. The estimate often splits a dipole among neighbours,
    so an active source adds its moment to the nearest stronger dipole within `separation`.

    Parameters
    ----------
    count : int, optional
        The most dipoles. By default all. A lower `alpha` finds more.
    alpha : float or "sure", default 30
        The penalty, in percent of that which leaves no source. ``"sure"`` chooses it by Stein's
        unbiased risk estimate, from 30 fits.
    depth : float, default 0.8
        The exponent of depth weighting.
    separation : float, default 0.02
        The least distance between dipoles, in metres.
    """

    count: int | None = None
    alpha: float | Literal["sure"] = 30.0
    depth: float = 0.8
    separation: float = 0.02

    def __post_init__(self) -> None:
        check_counts(count=self.count)
        if self.alpha != "sure":
            check_between("alpha, unless 'sure',", self.alpha, 0.1, 99.9)
        check_between("depth", self.depth, 0, 10)
        check_between("separation", self.separation, 0, 0.2)

    def _solve(self, problem: Problem) -> Sources:
        from mne.forward import is_fixed_orient
        from mne.inverse_sparse import mixed_norm

        evoked, rank = problem.for_mne()
        active = mixed_norm(
            evoked,
            problem.forward,
            problem.noise_cov,
            self.alpha,
            loose=0.0 if is_fixed_orient(problem.forward) else "auto",
            depth=self.depth,
            rank=rank,
            return_as_dipoles=True,
            random_state=0,
        )
        activity = np.zeros((len(problem.times), len(problem.positions)))
        positions, moments = np.empty((0, 3)), np.empty((len(problem.times), 0, 3))
        for dipole in sorted(active, key=lambda each: -np.linalg.norm(each.amplitude)):
            place, moment = dipole.pos[:1], dipole.amplitude[:, None] * dipole.ori
            activity[:, cdist(place, problem.positions).argmin()] = np.abs(dipole.amplitude)
            distances = cdist(place, positions)[0]
            if (distances < self.separation).any():
                moments[:, distances.argmin()] += moment
            else:
                positions = np.vstack([positions, place])
                moments = np.concatenate([moments, moment[:, None]], axis=1)
        kept = np.argsort(-(moments**2).sum(axis=(0, 2)))[: self.count]
        score = np.sqrt(np.mean(activity**2, axis=0))
        return Sources(problem.times, positions[kept], moments[:, kept], score, activity)
