"""The Monte Carlo error of an evidence, from the inside of a single run.

Cut a run into epochs, each ending where it resampled. To first order the error of ``log Z`` is a
sum over epochs and particles of the gain ``W - 1/N``: a particle's weight at the end of the epoch,
less its weight at the start. Gains are correlated within a family, the descendants of one particle,
and nearly independent between families. So the variance is the sum of the squares of the families'
total gains (Chan and Lai, 2013; Lee and Whiteley, 2018). Taking gains epoch by epoch leaves out
the chance variation in the number of children, whatever the resampling scheme.

Families that are founded at the first step die out until one is left, whose gain is zero. As in
Olsson and Douc (2019), the founders are therefore taken a limited lag back. Here the lag is as long
as leaves about `FAMILIES` of them. Two sets of founders take turns, so it takes a single pass.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, groups_of
from seqmc.evaluation._base.steps import Steps

Array = NDArray[np.float64]

#: The effective number of families that the lag aims to keep.
FAMILIES = 20


@dataclass(frozen=True)
class SingleRun:
    """The standard deviation of one chain's log evidence, as the chains estimate it themselves.

    A ``crude`` one knows only the effective sample sizes, and treats all particles as unrelated.
    """

    sd: float
    crude: bool


class _Families:
    """Each particle's founder, and what each founder's family has gained so far."""

    def __init__(self, particles: int) -> None:
        self.founders, self.gained = np.arange(particles), np.zeros(particles)

    def add(self, gains: Array) -> float:
        """Add the particles' gains, and return how much the sum of squares grew."""
        totals = np.bincount(self.founders, gains, len(gains))
        growth = totals @ (totals + 2 * self.gained)
        self.gained += totals
        return float(growth)

    def kinship(self, weights: Array | None = None) -> float:
        """Return the chance that two particles, drawn with replacement, share a founder."""
        sizes = np.bincount(self.founders, weights)
        return float(sizes @ sizes / sizes.sum() ** 2)


def genealogy_variance(
    log_weights: Any, ancestors: Any, resampled: Any, start: int = 0, tilted: bool = False
) -> float:
    """Estimate the variance of one chain's summed log predictive densities from step ``start``.

    Parameters
    ----------
    log_weights, ancestors : ndarray or Steps, shape (time, particle)
    resampled : ndarray of bool, shape (time,)
    tilted : bool
        Resampling used other weights than those stored. The numbers of children then stand in for
        them, which errs on the high side.
    """
    steps, particles = len(log_weights), len(log_weights[0])
    old, young = _Families(particles), _Families(particles)
    variance, first = 0.0, 0
    for last in [*np.flatnonzero(resampled[:-1]), steps - 1]:
        if last >= start:
            if tilted and last < steps - 1:
                gains = np.bincount(ancestors[last + 1], minlength=particles) / particles
            else:
                gains = np.exp(log_weights[last], dtype=float)
            gains -= np.exp(log_weights[start - 1]) if first < start else 1 / particles
            young.add(gains)
            # Gains sum to zero, which costs a degree of freedom as a sample mean does.
            variance += old.add(gains) / max(1 - old.kinship(), 1 / particles)
        if last < steps - 1:
            for families in (old, young):
                families.founders = families.founders[ancestors[last + 1]]
            if young.kinship() > 1 / (2 * FAMILIES):
                old, young = young, _Families(particles)
        first = last + 1
    return variance


def stratified_variance(log_weights: Any, ancestors: Any, resampled: Any, start: int = 0) -> float:
    """As `genealogy_variance`, for a filter whose children start with unequal weights.

    Those are not stored. So a gain is a parent's: its children's weight, less its own.
    """
    steps, particles = len(log_weights), len(log_weights[0])
    old, young = _Families(particles), _Families(particles)
    variance, first, before = 0.0, 0, np.full(particles, 1 / particles)
    for last in [*np.flatnonzero(resampled[:-1]), steps - 1]:
        parents = ancestors[first] if first else np.arange(particles)
        weights = np.exp(log_weights[last], dtype=float)
        if last >= start:
            if first < start:
                before = np.bincount(parents, np.exp(log_weights[start - 1]), particles)
            gains = np.bincount(parents, weights, particles) - before
            young.add(gains)
            variance += old.add(gains) / max(1 - old.kinship(before), 1 / particles)
        for families in (old, young):
            families.founders = families.founders[parents]
        if young.kinship(weights) > 1 / (2 * FAMILIES):
            old, young = young, _Families(particles)
        first, before = last + 1, weights
    return variance


def single_run(fit: Result, start: int = 0) -> SingleRun | None:
    """Estimate the error of a chain's log evidence from step ``start``, if the method allows."""
    groups, particles = groups_of(fit), fit.attrs.get("n_particles", 0)
    stats, history = groups["sample_stats"], groups.get("particles", xr.Dataset())
    if "pilot_sd" in fit.attrs and not start:
        return SingleRun(float(fit.attrs["pilot_sd"]), crude=False)
    # Quasi-random particles are not independent, which both estimates assume.
    if particles < 2 or fit.attrs.get("method") == "sqmc" or not {"ess", "resampled"} <= set(stats):
        return None
    ess, resampled = (stats[k].transpose("chain", "time").to_numpy() for k in ("ess", "resampled"))
    if np.isnan(ess).any():
        return None
    if {"log_weight", "ancestor"} <= set(history) and history.sizes["time"] == ess.shape[1]:
        options = json.loads(fit.attrs.get("method_options", "{}"))
        tilted = fit.attrs.get("method") == "auxiliary" or bool(options.get("look_ahead"))
        weights, ancestors = history["log_weight"], history["ancestor"]
        chains = (
            (Steps(weights.isel(chain=k)), Steps(ancestors.isel(chain=k)), own)
            for k, own in enumerate(resampled)
        )
        estimate = partial(genealogy_variance, tilted=tilted)
        estimate = partial(stratified_variance) if "regimes" in fit.attrs else estimate
        variance = np.mean([estimate(*chain, start) for chain in chains])
        if variance > 0:  # with very few particles, the covariances can outweigh the squares
            return SingleRun(float(np.sqrt(variance)), crude=False)

    excess, ends = np.maximum(1 / ess - 1 / particles, 0), resampled.astype(bool)
    ends[:, -1] = True
    variances = (excess * ends)[:, start:].sum(axis=1)
    if start:
        variances -= excess[:, start - 1] * ~ends[:, start - 1]
    return SingleRun(float(np.sqrt(max(variances.mean(), 0))), crude=True)
