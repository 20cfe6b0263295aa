"""A panel at fixed parameters: an ordinary fit of each unit."""

from __future__ import annotations

import dataclasses
import time
from typing import Any, NamedTuple

import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc._progress import Progress, progress_bar
from seqmc.inference._base import checkpoint
from seqmc.inference._base.checkpoint import Checkpoint, Paused, Shift
from seqmc.inference._method.driver import complete
from seqmc.inference._method.fitting import Fitting, Floats
from seqmc.inference._panel.choice import Settled, leaders, settle_unit, unit_request
from seqmc.inference._panel.evidence import Steadied, is_noisy, refined
from seqmc.inference._panel.replicating import UnitReplicates, estimator_of
from seqmc.inference._panel.workers import Job, for_units
from seqmc.inference._precision.checked import Checked
from seqmc.inference._precision.precise import Precise
from seqmc.io._storage.checkpoints import Tree


class _Task(NamedTuple):
    """A unit's fit. With ``loops`` it goes on from them, for one shift."""

    settled: Settled
    #: The tuning of its replicates, and their logs.
    replicates: tuple[Tree, Floats] | None
    is_noisy: bool
    keeps_particles: bool
    loops: Tree | None
    seconds: float


def _settle(job: Job, unit: int, leader: Settled | None) -> Settled:
    request = unit_request(job.panel, job.fit.request, unit)
    return settle_unit(job.fit.method, job.panel.problems[unit], request, leader)


def _settle_all(job: Job, client: Any) -> dict[int, Settled]:
    leader, done = leaders(job.panel), set()
    shown = job.fit.request.progressbar and job.fit.method == "auto"
    with progress_bar(shown, len(leader), "pilots", "unit") as bar:

        def count(unit: int, _: Settled) -> None:
            done.add(unit)
            if bar:
                bar(len(done))

        first = for_units(_settle, job, client, dict.fromkeys(leader), count)
        led = {unit: first[each] for unit, each in enumerate(leader) if unit not in first}
        return dict(sorted((first | for_units(_settle, job, client, led, count)).items()))


def _fit(job: Job, unit: int, task: _Task) -> tuple[Result | None, Tree]:
    """Return a unit's result, or else the states in which its shift has left it."""
    problem, (method, choice, _) = job.panel.problems[unit], task.settled
    shift = Checkpoint() if task.loops is None else Shift(task.loops, task.seconds)
    request = unit_request(job.panel, job.fit.request, unit)
    request = dataclasses.replace(request, checkpoint=shift)
    try:
        if task.replicates is None:
            kind = Steadied if task.is_noisy else Checked
            checked = method if choice is None else kind(method=method, choice=choice)
            result = checked._fit(problem, request)
        else:
            tuning, logs = task.replicates
            found = Precise(method=method, choice=choice)._find(problem, request)
            if found.evidence != "exact":
                estimator = estimator_of(job, unit, task.settled, tuning)
                found = refined(problem, found, estimator, logs, request)
            result = method._finish(problem, found, request)
    except Paused:
        return None, shift.loops
    if not task.keeps_particles:
        groups = {name: x for name, x in groups_of(result).items() if name != "particles"}
        result = make_result(groups, result.attrs)
    return result, {}


def _packed(result: Result) -> Tree:
    def arrays(variables: Any) -> Tree:
        packed = {}
        for name, each in variables.items():
            values = each.to_numpy()
            packed[name] = [each.dims, values.astype(str) if values.dtype == object else values]
        return packed

    groups = {k: [arrays(v.data_vars), arrays(v.coords)] for k, v in groups_of(result).items()}
    return {"attrs": dict(result.attrs), "groups": groups}


def _unpacked(tree: Tree) -> Result:
    groups = {
        name: xr.Dataset(*({k: tuple(v) for k, v in part.items()} for part in parts))
        for name, parts in tree["groups"].items()
    }
    return make_result(groups, tree["attrs"])


class _UnitFits(Fitting):
    """The units' fits. A checkpoint has the results of those that have ended."""

    unit = "unit"

    def __init__(self, job: Job, client: Any, tasks: dict[int, _Task]) -> None:
        self._job, self._client, self._tasks = job, client, tasks
        self.problem, self.length = job.panel.problems[0], len(tasks)
        self._results: dict[int, Result] = {}

    def _replicates(self, unit: int) -> int:
        made = self._tasks[unit].replicates
        return len(made[1]) if made else 0

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        def keep(unit: int, outcome: tuple[Result | None, Tree]) -> None:
            self._tasks[unit] = self._tasks[unit]._replace(loops=outcome[1])
            if outcome[0] is not None:
                self._results[unit] = outcome[0]
            if tick:
                tick(len(self._results))

        if tick:
            tick(len(self._results))
        while left := {k: task for k, task in self._tasks.items() if k not in self._results}:
            for_units(_fit, self._job, self._client, left, keep)
        return True

    def state(self) -> Tree:
        return {
            "ended": [[k, self._replicates(k), _packed(v)] for k, v in self._results.items()],
            "begun": [[k, task.loops] for k, task in self._tasks.items() if task.loops],
        }

    def restore(self, state: Tree) -> None:
        for unit, replicates, result in state["ended"]:
            if replicates == self._replicates(unit):
                self._results[unit] = _unpacked(result)
        for unit, loops in state["begun"]:
            self._tasks[unit] = self._tasks[unit]._replace(loops=loops)

    def read(self) -> Any:
        return [self._results[unit] for unit in range(self.length)]


def fit_fixed(job: Job, client: Any, keeps_particles: bool) -> tuple[list[Result], list[str]]:
    """Return each unit's result, and the doubts that concern their total."""
    began, request = time.monotonic(), job.fit.request
    settled, made, doubts = _settle_all(job, client), {}, list[str]()
    noisy = {k: v for k, v in settled.items() if not getattr(v.method, "_deterministic", False)}
    if request.precision is not None and noisy:
        replicates = UnitReplicates(job, client, noisy, began)
        complete(replicates, request, "precision", lambda _: None)
        made, doubts = replicates.read(), replicates.doubts()
    loops: Tree | None = {} if request.checkpoint.resumable else None
    steady = is_noisy((each.choice for each in settled.values()), request)
    tasks = {
        unit: _Task(each, made.get(unit), steady, keeps_particles, loops, checkpoint.INTERVAL)
        for unit, each in settled.items()
    }
    fits = _UnitFits(job, client, tasks)
    complete(fits, request, "units", lambda _: None)
    return fits.read(), doubts
