"""The default fit at fixed parameters: a filter, and a second one that would fail differently.

A filter that has not seen the later data can lose the states that those favour, in all chains
alike. It is then too low, by more than its error. The twisted filter works back from the later
data, and so finds them. An unbiased estimate is rarely far too high, so the higher is believed.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from seqmc._compat import Result
from seqmc._errors import Doubt, ModelError, held_warnings
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._loop import faults
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.measured import challengers
from seqmc.inference._precision import stopping
from seqmc.inference._precision.estimators import CHECK, FEWEST, Filters
from seqmc.inference._precision.wrapped import (
    NEGLIGIBLE,
    ROUGH,
    Wrapped,
    excess,
    spread,
    with_replicates,
)

#: The check's filters, and their particles.
_FILTERS, _PARTICLES = 6, 256


@dataclass(frozen=True, kw_only=True)
class Checked(Wrapped):
    """A filter that pilots chose, whose evidence is checked, and mended if it is found wanting."""

    def _finish(self, problem: Problem, found: Findings, request: Request) -> Result:
        return self.method._finish(problem, self._checked(problem, found, request), request)

    def _second_route(self, problem: Problem, request: Request) -> tuple[Filters, Floats]:
        assert self.choice is not None
        small = dataclasses.replace(request, particles=min(request.particles, _PARTICLES))
        # A policy is learnt from the unevenness of the weights. Where there is next to none, it
        # would find nothing, and is not worth compiling. Fewer particles still show a bias.
        routes = [] if self.choice.calm else challengers(problem, self.choice.method)
        for method in routes:
            filters = Filters(problem, method, small)
            try:
                with held_warnings():
                    return filters, filters.run(CHECK, np.arange(_FILTERS), request.cores)
            except ModelError:
                continue
        filters = Filters(problem, self.choice.method, small)
        return filters, filters.run(CHECK, np.arange(_FILTERS), request.cores)

    def _checked(self, problem: Problem, found: Findings, request: Request) -> Findings:
        filters, second = self._second_route(problem, request)
        first, name = found.chain_evidence, filters.attrs["evidence_method"]
        if not np.isfinite(second.max()):
            found.attrs["check"] = f"{name}: all of its filters collapsed, so it says nothing"
            return found
        gap, error = excess(second, first)
        if len(first) == 1:
            assert self.choice is not None
            error = np.hypot(error, min(np.sqrt(self.choice.variance(request.particles)), ROUGH))
        is_rough = spread(first) > ROUGH / 2 or len(faults.collapsed_steps(found)) > 0
        is_rough |= self._is_rescue
        is_steadier = spread(second) < min(ROUGH, spread(first) / 2 or ROUGH)
        differs = abs(gap) > max(3 * error, NEGLIGIBLE)
        found.attrs["check"] = (
            f"{name}: {gap:+.2g} +- {error:.2g} nats from the {self._name} filter"
        )
        if name == self._name:
            # With fewer particles it can only be worse, unless it is higher by luck.
            return found
        is_better = (differs and gap > 0) or (is_rough and is_steadier and gap > -3 * error)
        # The error of a few chains is itself uncertain, so it takes more to doubt than to mend.
        is_lower = is_steadier and -gap > max(6 * error, NEGLIGIBLE)
        is_lower &= not self._is_rescue
        if (is_better or is_lower) and filters.misses_a_mode(request.cores):
            found.attrs["check"] += ", but it misses a mode of the states"
            if differs and gap > 0:
                found.doubts.append(
                    Doubt(
                        f"The evidence is probably too low: the {name} filter finds {gap:.2g} nats "
                        "more, though it keeps to one of several modes of the states. Pass "
                        "precision= to have the filters sized for this problem."
                    )
                )
        elif is_better:
            return self._mended(problem, found, filters, request)
        elif is_lower:
            found.doubts.append(
                Doubt(
                    f"A check by the {name} filter puts the log evidence {-gap:.2g} nats lower, "
                    "which is more than the errors allow. The higher value, given here, is the "
                    "likelier. Pass precision= to settle it."
                )
            )
        return found

    def _mended(
        self, problem: Problem, found: Findings, filters: Filters, request: Request
    ) -> Findings:
        """Take the evidence and the paths from new filters: those of the check were selected."""
        each = -(-FEWEST // request.chains)
        logs = filters.estimate(np.arange(each * request.chains), request.cores)
        if not np.isfinite(logs.max()):
            return found
        name, replicates = filters.attrs["evidence_method"], logs.reshape(each, -1).T
        found = with_replicates(problem, found, filters, replicates, request, redraw=True)
        reason = f"{name}: it checked the {self._name} filter, and found it too low or too rough"
        found.attrs |= filters.attrs | {"evidence_choice": reason, "replicates": logs.size}
        if spread(logs) > ROUGH or stopping.effective_count(logs) < logs.size / 3:
            found.doubts.append(
                Doubt(
                    f"The {self._name} filter misses likelihood that the {name} filter finds, and "
                    "that one is rough too, so the evidence may still be too low. Pass precision= "
                    "to have the filters sized for this problem."
                )
            )
        return found
