"""The replicates of an evidence, spread over the workers of a cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._jobs.cluster import worker_threads
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._method.fitting import Floats
from seqmc.inference._precision.precise import Precise
from seqmc.io._storage.checkpoints import Tree


def _estimate(shared: tuple[Fit, Tree, int], indices: NDArray[np.int64]) -> Floats:
    fit, tuning, cores = shared
    problem, method = fit.prepare()
    assert isinstance(method, Precise)
    estimator = method._estimator(problem, fit.request)
    estimator.restore(tuning)
    return estimator.estimate(indices, cores)


@dataclass(frozen=True)
class Workers:
    """The `Cluster` of one fit. ``cores`` are those of each task."""

    client: Any
    fit: Fit
    cores: int

    @property
    def threads(self) -> int:
        """How many tasks the workers run at once."""
        return sum(worker_threads(self.client).values())

    def estimate(self, tuning: Tree, indices: NDArray[np.int64]) -> Floats:
        """Give each thread a task. A replicate of every chain stays together, as one fit may."""
        rows = indices.reshape(-1, self.fit.request.chains)
        parts = [part.ravel() for part in np.array_split(rows, min(self.threads, len(rows)))]
        shared = (self.fit, tuning, self.cores)
        logs = run_tasks(_estimate, parts, shared=shared, client=self.client, private=True)
        return np.concatenate(logs)
