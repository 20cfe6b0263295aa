"""A unit's evidence from replicates, where the filters behind its states are too noisy.

The units' errors add up, so a filter that is good enough for one series may not be for their sum.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from seqmc._errors import Doubt
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._loop import faults
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.measured import Choice
from seqmc.inference._precision.checked import Checked
from seqmc.inference._precision.estimators import FEWEST
from seqmc.inference._precision.wrapped import NEGLIGIBLE, ROUGH, excess, spread, with_replicates

#: The error of a total, in nats, beyond which a default fit looks for steadier filters.
_NOISY = 0.15


def is_noisy(choices: Iterable[Choice | None], request: Request) -> bool:
    """Tell whether pilots expect the sum of the units' ordinary evidences to be noisy."""
    variance = sum(each.variance(request.particles) for each in choices if each)
    return variance / request.chains > _NOISY**2


def refined(
    problem: Problem, found: Findings, estimator: Estimator, logs: Floats, request: Request
) -> Findings:
    """Give a unit's fit the evidence of its replicates, and their paths if its own are poor."""
    first, replicates = found.chain_evidence, logs.reshape(-1, request.chains).T
    gap, error = excess(replicates, first)
    is_poor = len(faults.collapsed_steps(found)) > 0 or spread(first) > ROUGH
    is_poor |= gap > max(3 * error, ROUGH) or estimator.attrs["evidence_method"] == "defensive"
    redraw = is_poor and found.path_steps is None
    found = with_replicates(problem, found, estimator, replicates, request, redraw=redraw)
    found.attrs |= estimator.attrs | {"replicates": logs.size}
    # Among many units, some have chains that agree by chance. Their weights show the error too.
    error = max(error, _error_of_weights(found))
    if len(first) > 1 and -gap > max(6 * error, 3 * NEGLIGIBLE):
        found.doubts.append(
            Doubt(
                f"The ordinary fit puts the log evidence {-gap:.2g} nats above the replicates, "
                "which is more than the errors allow, so they may have missed part of the "
                "posterior. Fit again with a named method and more particles."
            )
        )
    return found


def _error_of_weights(found: Findings) -> float:
    """Return a floor for the error of the chains' mean, from their effective sample sizes."""
    ess, particles = found.statistics.get("ess"), found.attrs.get("n_particles")
    if ess is None or not particles:
        return 0.0
    variances = np.nan_to_num(np.maximum(1 / ess - 1 / particles, 0))
    return min(math.sqrt((variances * found.statistics["resampled"]).sum()) / len(ess), ROUGH / 4)


@dataclass(frozen=True, kw_only=True)
class Steadied(Checked):
    """A checked filter, which leaves the evidence to the check's filters if they are steadier."""

    def _checked(self, problem: Problem, found: Findings, request: Request) -> Findings:
        assert self.choice is not None
        checked = Checked(method=self.method, choice=dataclasses.replace(self.choice, calm=False))
        filters, second = checked._second_route(problem, request)
        name, first = filters.attrs["evidence_method"], found.chain_evidence
        expected = min(math.sqrt(self.choice.variance(request.particles) / len(first)), ROUGH)
        is_steadier = spread(second) < min(ROUGH / 2, expected * math.sqrt(FEWEST) / 2)
        if is_steadier and name != self._name and not self._is_rescue:
            gap, error = excess(second, first)
            if gap > -4 * max(error, expected) and not filters.misses_a_mode(request.cores):
                # Those of the check were selected, so new ones are run.
                count = -(-FEWEST // request.chains) * request.chains
                logs = filters.estimate(np.arange(count), request.cores)
                if spread(logs) < ROUGH:
                    found = refined(problem, found, filters, logs, request)
                    found.attrs["evidence_choice"] = (
                        f"{name}: it is steadier than {self._name}, and the units' errors add up"
                    )
                    return found
        return checked._checked(problem, found, request)
