"""Make replicates until their mean is precise enough, or the time is up."""

from __future__ import annotations

import math
import time

import numpy as np

from seqmc._errors import CollapseError, Doubt
from seqmc._progress import Progress, show_status
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._base.result import Findings
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Fitting, Floats, SoFar
from seqmc.inference._method.request import Request
from seqmc.inference._precision import stopping
from seqmc.io._storage.checkpoints import Tree

#: Seconds between looks at the clock, here and on a cluster, where a round is dear to start.
_ROUND, _CLUSTER_ROUND = 0.5, 30.0
#: Replicates that are made even beyond the budget, if they are no more work than about a second.
_SOUND, _CHEAP = 16, 1e8


def _duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


class Replicating(Fitting):
    """An estimator's replicates, dealt to the chains in turn.

    The clock decides only how they are grouped into rounds. The counts at which they are judged
    follow from the replicates alone, so the result depends on nothing else unless the budget ends.
    """

    unit = "replicate"

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        request: Request,
        ordinary: Findings | None,
        fewest: int,
        spent: float,
    ) -> None:
        """Follow any ``ordinary`` fit, which has ``spent`` so many seconds of the budget."""
        self._ordinary = ordinary
        assert request.precision is not None
        self.problem, self.estimator, self.length = problem, estimator, fewest
        self._request, self._precision = request, request.precision
        self._logs: Floats = np.empty(0)
        self._began, self._ended = time.monotonic() - spent, False
        #: Replicates a second, in the last round.
        self._speed = 0.0

    def _whole(self, count: float) -> int:
        """Round up, so that every chain has as many."""
        return math.ceil(count / self._request.chains) * self._request.chains

    def begin(self) -> None:
        ordinary = self._ordinary
        tuning, made = (ordinary.tuning, ordinary.replicates) if ordinary else (None, None)
        if tuning is None or made is None:
            show_status("pilots")
            self.estimator.tune(self._request.cores)
        else:
            self.estimator.restore(tuning)
            self._logs = made.ravel()
        variance = self.estimator.relative_variance
        variance = variance if np.isfinite(variance) else 0.0
        count = stopping.first_count(variance, self._precision, self.length)
        self.length = self._whole(max(count, len(self._logs)))

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        """Go on for as long as is needed: ``until`` was only the first guess at that."""
        request, made = self._request, len(self._logs)
        cluster = request.cluster
        # However short the budget, it takes two for an error, and cheap ones can make that sound.
        fewest = max(made + 1, _SOUND if _SOUND * self.estimator.work < _CHEAP else 2)
        while True:
            if len(self._logs) == self.length:
                self.length = self._whole(stopping.next_count(self._logs, self._precision))
            error = pool_replicates(self._logs)[1] if len(self._logs) else math.nan
            show_status(f"mcse {error:.3g}" if np.isfinite(error) else "", self.length)
            if tick:
                tick(len(self._logs))
            left = request.budget - (time.monotonic() - self._began)
            if len(self._logs) == self.length or (left <= 0 and len(self._logs) >= fewest):
                self._ended = True
                return bool(np.isfinite(self._logs.max()))
            seconds = min(left, _CLUSTER_ROUND if cluster else _ROUND)
            least = cluster.threads * request.chains if cluster else request.cores
            count = self._whole(max(self._speed * seconds, least))
            indices = np.arange(len(self._logs), min(len(self._logs) + count, self.length))
            began = time.perf_counter()
            if cluster:
                logs = cluster.estimate(self.estimator.state(), indices)
            else:
                logs = self.estimator.estimate(indices, request.cores)
            self._logs = np.concatenate([self._logs, logs])
            self._speed = len(indices) / (time.perf_counter() - began)

    def state(self) -> Tree:
        # A call that follows one which has ended has a budget of its own.
        spent = 0.0 if self._ended else time.monotonic() - self._began
        tuning = self.estimator.state()
        return {"tuning": tuning, "logs": self._logs, "next look": self.length, "spent": spent}

    def restore(self, state: Tree) -> None:
        self.estimator.restore(state["tuning"])
        self._logs, self.length = state["logs"], state["next look"]
        self._began -= state["spent"]

    def failure(self, so_far: SoFar) -> Exception:
        return CollapseError(
            f"Every one of {len(self._logs)} replicates estimated a likelihood of zero. Use more "
            "particles, or widen the observation's distribution."
        )

    def read(self) -> Findings:
        """Return the evidence alone, with no draws."""
        estimator, logs = self.estimator, self._logs
        attrs = {**estimator.attrs, "precision": self._precision, "replicates": len(logs)}
        return Findings(
            evidence=getattr(estimator, "evidence", ""),
            replicates=logs.reshape(-1, self._request.chains).T,
            kept=np.empty(0, np.int64),
            paths={},
            attrs=attrs,
            doubts=[*estimator.doubts, *self._out_of_time()],
        )

    def _out_of_time(self) -> list[str]:
        logs, precision = self._logs, self._precision
        if stopping.shortfall(logs, precision) <= 1:
            return []
        more = max(stopping.shortfall(logs, precision) * len(logs), self.length) - len(logs)
        reached = f"an mcse of {pool_replicates(logs)[1]:.2g} nats, where {precision:g} was asked"
        if stopping.tail_shortfall(logs, max(precision, pool_replicates(logs)[1])) > 1:
            reached += (
                f". The mean rests on about {stopping.effective_count(logs):.0f} of {len(logs)} "
                "replicates, too few to trust that error, and the evidence may be too low"
            )
        resumes = "; the checkpoint keeps the work so far" * self._request.checkpoint.resumable
        return [
            Doubt(
                f"The budget of {self._request.budget:g} s ran out at {reached}. The rest would "
                f"take about {_duration(more / self._speed)} more, or {more / len(logs):.2g} times "
                f"the replicates so far. Raise budget, or ask for less precision{resumes}."
            )
        ]
