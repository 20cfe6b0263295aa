"""A method whose ordinary fit is followed by further work on its evidence."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._method.estimator import Estimator, joined
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.measured import Choice

#: A difference between two routes, in nats, that is of no consequence however sure it is.
NEGLIGIBLE = 0.1
#: The standard deviation of log estimates beyond which their mean is apt to be far too low.
ROUGH = 1.0


@dataclass(frozen=True, kw_only=True)
class Wrapped(Method):
    """Runs as ``method`` does, so its chains can be spread and saved. Only the finish differs."""

    method: Method
    #: What the pilots found, if they chose the method.
    choice: Choice | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_name", self.method._name)

    @property
    def _is_rescue(self) -> bool:
        """Whether pilots found the usual filters too low. Few particles then carry the weight."""
        return self.choice is not None and self._name == "defensive"

    def _separable(self, problem: Problem) -> bool:
        return self.method._separable(problem)

    def _find(self, problem: Problem, request: Request) -> Findings:
        found = self.method._find(problem, request)
        if self.choice:
            found.attrs["method_choice"] = self.choice.reason
            if self.choice.method._name == "sqmc":
                # Its particles are not independent, so a run does not show its own error.
                found.attrs["pilot_sd"] = math.sqrt(self.choice.variance(request.particles))
        return found


def spread(logs: Floats) -> float:
    """Return the standard deviation of log estimates: 0 for one, infinite if one is zero."""
    if not np.isfinite(logs).all():
        return math.inf
    return float(logs.std(ddof=1)) if logs.size > 1 else 0.0


def excess(logs: Floats, others: Floats) -> tuple[float, float]:
    """Return by how much one pooled log evidence exceeds another, and the error of that."""
    gap = float(pool(logs.ravel())[0] - pool(others.ravel())[0])
    errors = (min(spread(each), 10.0) / math.sqrt(each.size) for each in (logs, others))
    return gap, math.hypot(*errors)


def with_replicates(
    problem: Problem,
    found: Findings,
    estimator: Estimator,
    replicates: Floats,
    request: Request,
    *,
    redraw: bool,
) -> Findings:
    """Give a fit the evidence of (chain, replicate) estimates, and if asked for, their draws."""
    parameters: Arrays = {}
    paths: Arrays = {}
    if redraw:
        if isinstance(request.history, str) and request.history == "auto":
            every = np.diff(found.kept)[:1].tolist()
            history = _history.History(every=every[0]) if every else _history.NONE
        else:
            history = _history.interpret(request.history, len(problem.series), 1)[0]
        history = dataclasses.replace(history, store=None) if history.store else history
        indices = np.arange(replicates.size).reshape(-1, len(replicates)).T
        parameters, paths = estimator.draws(
            indices, replicates, request.draws, history, request.cores
        )
    shift = excess(replicates, found.chain_evidence)[0]
    found = joined(found, replicates, parameters, paths or None)
    if found.log_predictive is not None:
        found.attrs = found.attrs | {"log_predictive_shift": shift}
    return found
