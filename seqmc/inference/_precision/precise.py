"""``precision=``: an ordinary fit for the course over time, and replicates for the evidence."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from functools import partial

from seqmc._compat import Result
from seqmc._errors import Doubt, ModelError
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._loop import faults
from seqmc.inference._method.driver import complete
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.default import Tempered
from seqmc.inference._parameters.tempered.estimator import TemperedEvidence
from seqmc.inference._precision.estimators import FEWEST, Chains, Filters
from seqmc.inference._precision.replicating import Replicating
from seqmc.inference._precision.wrapped import (
    NEGLIGIBLE,
    ROUGH,
    Wrapped,
    excess,
    spread,
    with_replicates,
)

#: Whole chains are dear, and each is steadier than a filter.
_FEWEST_CHAINS = 16
#: The factor on the ordinary fit's particles where some of the pilots collapsed.
_SURVIVAL = 8


@dataclass(frozen=True, kw_only=True)
class Precise(Wrapped):
    """A method whose evidence is made as precise as the request says."""

    #: Whether the replicates may come from another method.
    automatic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if getattr(self.method, "evidence_draws", None) == 0:
            raise ModelError(
                "precision is that of the evidence, but with evidence_draws=0 there is none. Give "
                "evidence_draws above 0, or leave out precision."
            )

    def _estimator(self, problem: Problem, request: Request) -> Estimator:
        """Return the source of replicates, not yet tuned."""
        if (
            not problem.binding.free.width
            and isinstance(self.method, FilterMethod)
            and self.method._is_as_batch(problem)
        ):
            return Filters(problem, None if self.automatic else self.method, request)
        if isinstance(self.method, Tempered):
            return TemperedEvidence(problem, self.method.inner, request.seed)
        return Chains(problem, self.method, request)

    def _find(self, problem: Problem, request: Request) -> Findings:
        if self.choice and self.choice.died and not request.particles_given:
            # Replicates may die, but the ordinary fit must not.
            factor = _SURVIVAL if self.choice.died < 1 else _SURVIVAL**2
            request = dataclasses.replace(request, particles=factor * request.particles)
        if not isinstance(self.method, Tempered) or getattr(request.history, "store", None):
            return super()._find(problem, request)
        # Its replicates are of the kind wanted, so further ones only have to be added.
        fitting = self.method._start(problem, request)
        complete(fitting, request, self._name, partial(self.method._fit_head, problem, request))
        return dataclasses.replace(fitting.read(), tuning=fitting.estimator.state())

    def _fit(self, problem: Problem, request: Request) -> Result:
        began = time.monotonic()
        found = self._find(problem, request)
        return self._finish(problem, found, request, time.monotonic() - began)

    def _finish(
        self, problem: Problem, found: Findings, request: Request, spent: float = 0.0
    ) -> Result:
        found.attrs["precision"] = request.precision
        is_certain = found.evidence == "exact" or (
            found.evidence == "approximate" and found.attrs.get("n_particles") == 0
        )
        if not is_certain:
            found = self._refined(problem, found, request, spent)
        return self.method._finish(problem, found, request)

    def _refined(
        self, problem: Problem, found: Findings, request: Request, spent: float
    ) -> Findings:
        estimator = self._estimator(problem, request)
        whole = isinstance(estimator, Chains)
        fewest = _FEWEST_CHAINS if whole else FEWEST
        replicating = Replicating(problem, estimator, request, found, fewest, spent)
        complete(replicating, request, "precision", lambda _: None)
        made, first = replicating.read(), found.chain_evidence
        assert made.replicates is not None
        gap, error = excess(made.replicates, first)
        # The draws of a fit that has replicates of its own do not come from its filter.
        collapsed = found.replicates is None and len(faults.collapsed_steps(found)) > 0
        is_poor = collapsed or spread(first) > ROUGH or gap > max(3 * error, ROUGH)
        # Paths that a plan keeps for itself come with more than a replicate could supply.
        redraw = (is_poor or self._is_rescue) and found.path_steps is None
        doubts = [*found.doubts, *made.doubts]
        if len(first) > 1 and -gap > max(6 * error, 3 * NEGLIGIBLE):
            doubts.append(
                Doubt(
                    f"The ordinary {self._name} fit puts the log evidence {-gap:.2g} nats above "
                    "the replicates, which is more than the errors allow, so they may have missed "
                    f"part of the posterior. Fit it again with method={self._name!r} and more "
                    "particles."
                )
            )
        found = with_replicates(problem, found, estimator, made.replicates, request, redraw=redraw)
        found.attrs, found.doubts = found.attrs | made.attrs, list(dict.fromkeys(doubts))
        return found
