"""One unit's share of an iteration: a swarm of points goes through its perturbed filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._loop.run import Run
from seqmc.inference._loop.view import Floats
from seqmc.inference._maximum.iterated.plan import Reader, perturbed
from seqmc.inference._parameters.likelihood import new_keys


class Sweep(NamedTuple):
    """What a filter made of a swarm. Moments are taken at the end of each stretch of steps."""

    swarm: Floats  # (coordinate, particle), with equal weights
    log_likelihood: float  # of the perturbed model
    means: Floats  # (stretch, coordinate)
    covariances: Floats  # (stretch, coordinate, coordinate)
    #: By how many factors of e resampling alone would have shrunk the swarm's variance.
    drift: float


def sweep(
    reader: Reader, swarm: Floats, root: Floats, stretches: int, rng: np.random.Generator
) -> Sweep | int:
    """Filter a unit's series, or else return the step at which no particle was left."""
    (size, count), steps = swarm.shape, len(reader.problem.series)
    run = Run(
        reader.problem,
        perturbed(reader, root),
        new_keys(1, rng),
        count,
        resampling="systematic",
        ess_threshold=0.5,
        history=_history.NONE,
    )
    labels = np.arange(count)
    run.start_from(np.vstack([swarm, labels]), run.data[:, 0])
    stretches = min(stretches, steps)
    means, covariances = np.empty((stretches, size)), np.empty((stretches, size, size))
    drift, uneven = 0.0, 1 / count
    for k in range(stretches):
        run.advance_alive(steps * (k + 1) // stretches)
        if run.statuses[0] != frame.DONE:
            return run.steps
        rows, weights = run.newest()[0], run.final_weights()[0]
        means[k] = rows[:size] @ weights
        centred = (rows[:size] - means[k, :, None]) * np.sqrt(weights)
        covariances[k] = centred @ centred.T
        # The chance that two particles share an ancestor at the start of the stretch.
        families = np.bincount(rows[size].astype(np.int64), weights)
        drift += max(families @ families - uneven, 0.0)
        rows[size], uneven = labels, weights @ weights
    edges = np.cumsum(weights)
    picks = np.searchsorted(edges, (labels + rng.random()) * (edges[-1] / count))
    # Shuffled, since a panel pairs these with other units' coordinates, which stay as they are.
    picks = rng.permutation(np.minimum(picks, np.flatnonzero(weights)[-1]))
    return Sweep(rows[:size, picks], float(run.log_predictive.sum()), means, covariances, drift)
