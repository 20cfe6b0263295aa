"""The default fit of static dipoles.

A filter gives what concerns the data up to each step. The evidence and the posterior come from the
sampler of the whole window, and owe nothing to that filter.
"""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass

import numpy as np

from seqmc._compat import Result
from seqmc._errors import Doubt
from seqmc._progress import Progress, show_status
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._base.result import Findings
from seqmc.inference._dipoles.batch import scales_at
from seqmc.inference._dipoles.grid.sampler import DipoleSampler
from seqmc.inference._dipoles.scales import Integration
from seqmc.inference._dipoles.window.annealing import Window
from seqmc.inference._dipoles.window.draws import single
from seqmc.inference._dipoles.window.evidence import WindowEvidence, fixed_scales
from seqmc.inference._dipoles.window.free_scales import FreeScales
from seqmc.inference._loop import faults
from seqmc.inference._method.driver import complete
from seqmc.inference._method.estimator import joined
from seqmc.inference._method.fitting import Fitting, Floats
from seqmc.inference._method.request import Request
from seqmc.inference._precision.precise import Precise
from seqmc.inference._precision.wrapped import excess
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.grid import GridDipoles

#: The ``particles`` at which the sampler does its usual work.
_USUAL = 1000
#: An unbiased estimate is this many nats too high in less than one run of a hundred.
_IMPLAUSIBLE = 5.0


class _FirstReplicates(Fitting):
    """The pilot, and the replicates that every fit has."""

    unit = "replicate"

    def __init__(self, problem: Problem, estimator: WindowEvidence, request: Request) -> None:
        self.problem, self._estimator, self._request = problem, estimator, request
        self.length = estimator.first_count(request.chains)
        self._logs: Floats = np.empty(0)

    def begin(self) -> None:
        show_status("pilots")
        self._estimator.tune(self._request.cores)
        show_status("")

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        request = self._request
        while (made := len(self._logs)) < until:
            indices = np.arange(made, min(made + 4 * request.cores, until))
            self._logs = np.append(self._logs, self._estimator.estimate(indices, request.cores))
            if tick:
                tick(len(self._logs))
        return True

    def state(self) -> Tree:
        return {"tuning": self._estimator.state(), "logs": self._logs}

    def restore(self, state: Tree) -> None:
        self._estimator.restore(state["tuning"])
        self._logs = state["logs"]

    def read(self) -> Findings:
        replicates = self._logs.reshape(-1, self._request.chains).T
        return Findings(
            evidence="unbiased", replicates=replicates, kept=np.empty(0, np.int64), paths={}
        )


@dataclass(frozen=True, kw_only=True)
class WholeWindow(Precise):
    """Runs as its filter does, and finishes with the whole window, to any precision asked for."""

    method: DipoleSampler

    def _free_scales(self, problem: Problem, request: Request, window: Window) -> FreeScales:
        model = self.method._original(problem)
        return FreeScales(Integration(self.method, model, problem, request), window)

    def _estimator(self, problem: Problem, request: Request) -> WindowEvidence:
        model = self.method._original(problem)
        assert isinstance(model, GridDipoles)
        # The data may be others than the recording's. A copy shares its neighbours.
        recording = copy.copy(model.recording)
        object.__setattr__(recording, "y", problem.series.observed["y"])
        window, effort = Window([recording], model._dynamics), request.particles / _USUAL
        if problem.binding.free.width:
            free = self._free_scales(problem, request, window)
            return WindowEvidence(window, free.start(), request.seed, effort, free)
        scales = fixed_scales(scales_at(problem.program, problem.fixed, 1)[0], 1)
        return WindowEvidence(window, scales, request.seed, effort)

    def _finish(
        self, problem: Problem, found: Findings, request: Request, spent: float = 0.0
    ) -> Result:
        began, own = time.monotonic(), found.chain_evidence
        rough = _rough_filter(problem, found)
        if not rough and any(isinstance(each, Doubt) for each in found.warnings):
            rough = "the scales lay far from their posterior"
        found = self._smoothed(problem, found, request)
        if request.precision is not None:
            found = self._refined(problem, found, request, spent + time.monotonic() - began)
        assert found.replicates is not None
        gap, error = excess(found.replicates, own)[0], pool_replicates(found.replicates)[1]
        if found.log_predictive is not None:
            found.attrs["log_predictive_shift"] = gap
        if gap > _IMPLAUSIBLE:
            rough = f"{rough} and " * bool(rough) + f"its own evidence is {gap:.2g} nats too low"
        if rough:
            found.attrs[faults.ROUGH_FILTER] = (
                f"The filtered results are rough: in the filter behind them {rough}. More "
                "particles improve them. The evidence and the smoothed results do not rest on it."
            )
        if -gap > _IMPLAUSIBLE + 2 * error:
            message = (
                f"The filter puts the log evidence {-gap:.2g} nats above the sampler of the whole "
                "window, which has therefore missed part of the posterior. Use more particles."
            )
            found.doubts.append(Doubt(message))
        return self.method._finish(problem, found, request)

    def _smoothed(self, problem: Problem, found: Findings, request: Request) -> Findings:
        """Replace the filter's evidence and draws, and what it has said of them."""
        estimator, chains = self._estimator(problem, request), request.chains
        fitting = _FirstReplicates(problem, estimator, request)
        complete(fitting, request, "whole window", lambda _: None)
        replicates = fitting.read().replicates
        assert replicates is not None
        indices = np.arange(replicates.size).reshape(-1, chains).T
        states, at = estimator.states(indices, request.draws, request.cores)
        paths, parameters = single(states), {}
        if problem.binding.free.width:
            # The pilot has changed its own copy of the prior, which a resumed fit lacks.
            free = self._free_scales(problem, request, estimator.window)
            points = estimator.tuning.scales.points[at]
            parameters = free.redraw(paths, points, np.random.default_rng([request.seed, 3]))[0]
        found = joined(found, replicates, None, None)
        found.paths, found.parameters = (
            {k: v.reshape(chains, request.draws, *v.shape[1:]) for k, v in part.items()}
            for part in (paths, parameters)
        )
        found.path_steps, found.checks = np.arange(len(problem.series)), []
        found.tuning = estimator.state()
        found.attrs = found.attrs | estimator.attrs | {"replicates": replicates.size}
        found.warnings = [each for each in found.warnings if not isinstance(each, Doubt)]
        found.doubts = list(estimator.doubts)
        if request.precision is None:
            found.doubts += estimator.too_few(replicates)
        return found


def _rough_filter(problem: Problem, found: Findings) -> str:
    """Say where the filter's weights have collapsed, if they have."""
    if not len(collapsed := faults.collapsed_steps(found)):
        return ""
    return (
        f"the effective sample size fell to {found.statistics['ess'][:, collapsed].min():.1f} of "
        f"{found.attrs['n_particles']} particles at {faults.listed(problem, collapsed)}"
    )
