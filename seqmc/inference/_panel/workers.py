"""Do something for many units, here or on a cluster's workers."""

from __future__ import annotations

import dataclasses
import threading
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import held_warnings
from seqmc.inference._base.checkpoint import Checkpoint
from seqmc.inference._choice import adapted
from seqmc.inference._jobs.cluster import worker_threads
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._method.fitting import Floats
from seqmc.inference._panel.panel import Panel, make_panel
from seqmc.inference._panel.parameters.fit import make_estimator
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._program.guards import BUILDING

#: The last panel of each of a worker's threads, so that a job's later rounds trace nothing.
_last = threading.local()


@dataclass
class Job:
    """A call of `sample` with units. Wherever it is sent, it makes its panel once."""

    fit: Fit
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __getstate__(self) -> dict[str, Any]:
        request = dataclasses.replace(self.fit.request, checkpoint=Checkpoint(), progressbar=False)
        fit = dataclasses.replace(self.fit, request=request, checkpoint=None)
        return {"fit": fit, "token": self.token}

    def prepare(self) -> Panel:
        """Check the call."""
        fit = self.fit
        with BUILDING:
            model = adapted(fit.model, fit.method)
            self.panel = make_panel(model, fit.data, fit.units, fit.inputs, fit.params, fit.start)
        return self.panel

    @cached_property
    def panel(self) -> Panel:
        """The panel. Its warnings were given where the call was checked."""
        if getattr(_last, "token", None) != self.token:
            with held_warnings():
                _last.panel, _last.token = self.prepare(), self.token
        panel: Panel = _last.panel
        return panel


def _named(function: Callable[[Job, int, Any], Any], job: Job, task: tuple[int, Any]) -> Any:
    with job.panel.named.naming(task[0]):
        return function(job, *task)


def for_units(
    function: Callable[[Job, int, Any], Any],
    job: Job,
    client: Any,
    items: Mapping[int, Any],
    watch: Callable[[int, Any], None] | None = None,
) -> dict[int, Any]:
    """Return ``function(job, unit, item)`` for each unit. ``watch`` is told as each one ends."""
    units = list(items)
    # Here the units take turns, and their chains share the cores.
    found = run_tasks(
        partial(_named, function),
        items.items(),
        shared=job,
        client=client,
        cores=1,
        private=True,
        watch=watch and (lambda index, result: watch(units[index], result)),
    )
    return dict(zip(units, found, strict=True))


def _estimate(job: Job, item: tuple[Tree, NDArray[np.int64]]) -> Floats:
    estimator = make_estimator(job.panel, job.fit.method, job.fit.request)
    estimator.restore(item[0])
    return estimator.estimate(item[1], job.fit.request.cores)


@dataclass(frozen=True)
class Replicators:
    """The `Cluster` of a panel with free parameters."""

    client: Any
    job: Job

    @property
    def threads(self) -> int:
        """How many tasks the workers run at once."""
        return sum(worker_threads(self.client).values())

    def estimate(self, tuning: Tree, indices: NDArray[np.int64]) -> Floats:
        """Give each thread a part of the replicates."""
        items = [(tuning, x) for x in np.array_split(indices, min(self.threads, len(indices)))]
        logs = run_tasks(_estimate, items, shared=self.job, client=self.client, private=True)
        return np.concatenate(logs)
