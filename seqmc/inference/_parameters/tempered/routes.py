"""Hold an evidence from tempering against one that took the data in order."""

from __future__ import annotations

import math

import numpy as np

from seqmc._errors import CollapseError
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool, pool_replicates
from seqmc.inference._base.result import Findings
from seqmc.inference._base.weighted import effective_size
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._parameters.tempered.estimator import TemperedEvidence

#: Routes disagree beyond so many errors. They always do beyond so many nats, by which an unbiased
#: estimate is too high less than once in a hundred times.
_ERRORS, _NATS = 4, 5.0
#: The replicates of a check.
_CHECKS = 8


def _gap(stepwise: Findings, replicates: Floats) -> tuple[Floats, float, float]:
    """Return how far each chain and their pool lie above the replicates, and the pool's error."""
    assert stepwise.log_predictive is not None
    chains, statistics = stepwise.log_predictive.sum(axis=1), stepwise.statistics
    (ours, our_error), (theirs, their_error) = pool_replicates(replicates), pool(chains)
    # A few chains may agree by chance, but each resampling adds at least this much.
    stages = (statistics["stages"] - 1 + statistics["resampled"]).sum(axis=1).mean()
    floor = math.sqrt((1 + stages) / stepwise.attrs["n_particles"] / len(chains))
    error = math.hypot(np.nan_to_num(our_error), np.fmax(their_error, floor))
    return chains - ours, float(theirs - ours), error


def reconcile(stepwise: Findings, replicates: Floats) -> tuple[list[str], list[str]]:
    """Return the doubts of the replicates' evidence, and the warnings about a fit of SMC²."""
    gaps, gap, error = _gap(stepwise, replicates)
    more = 4 * stepwise.attrs["n_particles"]
    if gap > min(max(_ERRORS * error, 0.5), _NATS):
        return [
            f"Taking the data in order gives a log evidence {gap:.1f} nats higher than tempering "
            f"does, so one of them is wrong by more than its error. Run again with "
            f"particles={more}, which steadies both."
        ], []
    if gap < -max(_ERRORS * error, 1.0) or gaps.min() < -_NATS:
        return [], [
            "'filtering' and 'log_predictive' are unreliable: a chain that took the data in order "
            f"missed {-gaps.min():.1f} nats of the evidence, as when later data favour parameters "
            "that earlier data ruled out. The evidence and the posterior do not rest on them. "
            "Those two need many more particles, enough to keep some where the later data lead."
        ]
    return [], []


def unsteady(replicates: Floats) -> list[str]:
    """Return a doubt if a few replicates carry the mean, since larger ones may not have come up."""
    effective = effective_size(replicates.ravel())
    if effective >= replicates.size / 3:
        return []
    return [
        f"The evidence rests on about {effective:.0f} of {replicates.size} replicates, so it may "
        "be too low by more than its error. Pass precision= to make as many as it needs."
    ]


def check_by_tempering(
    inner: FilterMethod, particles: int, seed: int, problem: Problem, found: Findings
) -> list[str]:
    """Add a doubt to a fit of SMC² if a small tempered run finds evidence that it has lost."""
    most = max(found.attrs["n_particles"], 32)
    estimator = TemperedEvidence(problem, inner, seed, particles=particles, most=most)
    try:
        estimator.tune(1)
    except CollapseError:
        return []
    _, gap, error = _gap(found, estimator.estimate(np.arange(_CHECKS), 1))
    if gap < -min(max(_ERRORS * error, 0.3), _NATS):
        found.doubts.append(
            f"Tempering the whole likelihood gives a log evidence {-gap:.1f} nats higher, so SMC² "
            "has lost parameters that only later data favour, and its evidence and posterior are "
            "unreliable. Use method='tempered'."
        )
    return []
