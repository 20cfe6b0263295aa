"""``precision=`` for a panel at fixed parameters: replicates of each unit's likelihood.

The total's variance is the sum of the units'. If a replicate of a unit has relative variance ``r``
and takes work ``w``, the least work in all gives that unit a share of the variance in proportion to
``sqrt(r w)`` (Neyman's allocation). Each unit is then judged as one series is, against its share.
"""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

import numpy as np

from seqmc._errors import CollapseError, Doubt
from seqmc._progress import Progress, show_status
from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Fitting, Floats, SoFar
from seqmc.inference._panel.choice import Settled, leaders, unit_request
from seqmc.inference._panel.workers import Job, for_units
from seqmc.inference._parameters.likelihood import FILTERS
from seqmc.inference._precision import stopping
from seqmc.inference._precision.estimators import FEWEST, Filters
from seqmc.inference._precision.precise import Precise
from seqmc.inference._precision.replicating import _duration
from seqmc.io._storage.checkpoints import Tree

#: Seconds between looks at the clock, here and on a cluster.
_ROUND, _CLUSTER_ROUND = 2.0, 30.0


def estimator_of(job: Job, unit: int, settled: Settled, tuning: Tree | None = None) -> Estimator:
    """Return the source of a unit's replicates, with an equal share of the precision to size it."""
    whole, panel = job.fit.request, job.panel
    assert whole.precision is not None
    share = whole.precision / math.sqrt(len(panel.units))
    request = dataclasses.replace(unit_request(panel, whole, unit), precision=share)
    method = Precise(method=settled.method, automatic=settled.choice is not None)
    estimator = method._estimator(panel.problems[unit], request)
    if tuning is not None:
        estimator.restore(tuning)
    return estimator


def _tune(job: Job, unit: int, item: tuple[Settled, Tree | None]) -> Tree:
    (settled, led), request = item, job.fit.request
    if led and settled.borrowed and led["method"] != "defensive":
        own = unit_request(job.panel, request, unit)
        own = dataclasses.replace(own, precision=request.precision, particles=led["particles"])
        filters = Filters(job.panel.problems[unit], FILTERS[led["method"]](), own)
        filters.tune(request.cores)
        tuning = filters.state()
        return tuning | {"reason": led["reason"]} if tuning["method"] == led["method"] else tuning
    estimator = estimator_of(job, unit, settled)
    estimator.tune(request.cores)
    return estimator.state()


def _estimate(job: Job, unit: int, item: tuple[Settled, Tree, int, int]) -> Floats:
    settled, tuning, first, last = item
    estimator = estimator_of(job, unit, settled, tuning)
    return estimator.estimate(np.arange(first, last), job.fit.request.cores)


class UnitReplicates(Fitting):
    """The replicates of all the units that have Monte Carlo error.

    As for one series, the clock decides only how they are grouped into rounds.
    """

    unit = "replicate"

    def __init__(self, job: Job, client: Any, settled: dict[int, Settled], began: float) -> None:
        self._job, self._client, self._settled = job, client, settled
        self._request, self._began, self._ended = job.fit.request, began, False
        assert self._request.precision is not None
        self._precision, self.problem = self._request.precision, job.panel.problems[0]
        self.tunings: dict[int, Tree] = {}
        self.logs: dict[int, Floats] = {unit: np.empty(0) for unit in settled}
        self._wanted = dict.fromkeys(settled, self._whole(FEWEST))
        self.length = sum(self._wanted.values())
        #: Work a second, in the last round.
        self._speed = 0.0

    def _whole(self, count: float) -> int:
        return math.ceil(count / self._request.chains) * self._request.chains

    def begin(self) -> None:
        show_status("pilots")
        leader = leaders(self._job.panel)
        first = {k: (v, None) for k, v in self._settled.items() if not v.borrowed}
        self.tunings = for_units(_tune, self._job, self._client, first)
        rest = {k: (v, self.tunings.get(leader[k])) for k, v in self._settled.items() if v.borrowed}
        self.tunings |= for_units(_tune, self._job, self._client, rest)

    def _work(self, unit: int) -> float:
        particles = self.tunings[unit].get("particles", self._request.particles)
        return float(particles * len(self._job.panel.problems[unit].series))

    def _errors(self) -> dict[int, float]:
        return {k: pool_replicates(x)[1] if len(x) else math.nan for k, x in self.logs.items()}

    def _shares(self) -> dict[int, float]:
        """Return the error that each unit is to reach."""
        errors = {k: error if error >= 0 else 1.0 for k, error in self._errors().items()}
        if math.hypot(*errors.values()) <= self._precision:
            # Only the tails are left to judge.
            equal = self._precision / math.sqrt(len(errors))
            return {unit: max(error, equal) for unit, error in errors.items()}
        costs = {k: x * math.sqrt(len(self.logs[k]) * self._work(k)) for k, x in errors.items()}
        total = sum(costs.values())
        return {k: self._precision * math.sqrt(max(x / total, 1e-18)) for k, x in costs.items()}

    def _left(self) -> dict[int, int]:
        return {k: n - len(self.logs[k]) for k, n in self._wanted.items() if n > len(self.logs[k])}

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        """Go on for as long as is needed: ``until`` was only the first guess at that."""
        while True:
            if not self._left():
                for unit, share in self._shares().items():
                    self._wanted[unit] = self._whole(stopping.next_count(self.logs[unit], share))
            error = math.hypot(*self._errors().values())
            show_status(f"mcse {error:.3g}" if error >= 0 else "", sum(self._wanted.values()))
            if tick:
                tick(sum(map(len, self.logs.values())))
            seconds = self._request.budget - (time.monotonic() - self._began)
            has_error = self._speed and min(map(len, self.logs.values())) > 1
            if not self._left() or (seconds <= 0 and has_error):
                self._ended = True
                return all(np.isfinite(logs.max()) for logs in self.logs.values())
            self._round(min(seconds, _ROUND if self._client is None else _CLUSTER_ROUND))

    def _round(self, seconds: float) -> None:
        """Take every unit the same part of its way, so that a budget cuts them short alike."""
        left, items, work = self._left(), {}, 0.0
        part = self._speed * seconds / sum(count * self._work(k) for k, count in left.items())
        for unit, count in left.items():
            made, more = len(self.logs[unit]), min(self._whole(max(part * count, 8)), count)
            items[unit] = (self._settled[unit], self.tunings[unit], made, made + more)
            work += more * self._work(unit)
        began = time.perf_counter()
        for unit, logs in for_units(_estimate, self._job, self._client, items).items():
            self.logs[unit] = np.concatenate([self.logs[unit], logs])
        self._speed = work / (time.perf_counter() - began)

    def state(self) -> Tree:
        # A call that follows one which has ended has a budget of its own.
        spent = 0.0 if self._ended else time.monotonic() - self._began
        units = [[k, self.tunings[k], self.logs[k], self._wanted[k]] for k in self.logs]
        return {"units": units, "spent": spent}

    def restore(self, state: Tree) -> None:
        for unit, tuning, logs, wanted in state["units"]:
            self.tunings[unit], self.logs[unit], self._wanted[unit] = tuning, logs, wanted
        self._began -= state["spent"]

    def failure(self, so_far: SoFar) -> Exception:
        unit = next(k for k, logs in self.logs.items() if not np.isfinite(logs.max()))
        return CollapseError(
            f"In {self._job.panel.named.name(unit)}: every one of {len(self.logs[unit])} "
            "replicates estimated a likelihood of zero. Use more particles, or widen the "
            "observation's distribution."
        )

    def read(self) -> Any:
        """Return each unit's tuning and replicates."""
        return {unit: (self.tunings[unit], logs) for unit, logs in self.logs.items()}

    def doubts(self) -> list[str]:
        """Say so if the budget has run out."""
        shares, errors = self._shares(), self._errors()
        factors = {k: stopping.shortfall(self.logs[k], share) for k, share in shares.items()}
        if max(factors.values()) <= 1:
            return []
        done = {unit: len(logs) * self._work(unit) for unit, logs in self.logs.items()}
        more = sum(done[unit] * max(factor - 1, 0) for unit, factor in factors.items())
        noisiest = self._job.panel.named.name(max(errors, key=errors.__getitem__))
        reached = f"an mcse of {math.hypot(*errors.values()):.2g} nats"
        reached += f", where {self._precision:g} was asked; {noisiest} has the largest part"
        if any(stopping.tail_shortfall(self.logs[k], max(shares[k], errors[k])) > 1 for k in done):
            reached += ". Some units have too few replicates to trust that error, and the evidence"
            reached += " may be too low"
        resumes = "; the checkpoint keeps the work so far" * self._request.checkpoint.resumable
        return [
            Doubt(
                f"The budget of {self._request.budget:g} s ran out at {reached}. The rest would "
                f"take about {_duration(more / self._speed)} more. Raise budget, or ask for less "
                f"precision{resumes}."
            )
        ]
