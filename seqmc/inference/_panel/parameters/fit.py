"""Fit a panel that has free parameters."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import ModelError, check_choice
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import stack
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import effective_size, log_sum, mix
from seqmc.inference._method.driver import complete
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.request import Request
from seqmc.inference._panel.panel import Panel
from seqmc.inference._panel.parameters.estimator import PanelEvidence, Weighted
from seqmc.inference._parameters.default import Tempered
from seqmc.inference._parameters.likelihood import FILTERS, Likelihood, check_inner
from seqmc.inference._precision.estimators import FEWEST
from seqmc.inference._precision.replicating import Replicating

#: The error at which a fit without ``precision`` may stop.
_PRECISION = 0.2
#: The draws of a chain whose filters give the filtering moments, and their fewest particles.
_FILTERED, _PARTICLES = 32, 256
#: The effective draws below which a unit's evidence, or the posterior, is called rough.
_FEW = 15


@dataclass(frozen=True, kw_only=True)
class FreeFit:
    """What is found of a panel with free parameters, before it has labels."""

    #: (chain, draw, ...), for all units together and with the Deterministics.
    parameters: Arrays
    #: (chain,), and the independent estimates (chain, replicate) whose mean it is.
    log_evidence: Floats
    replicates: Floats
    #: (chain, unit): the log evidence of a unit's data given those of all other units. These add
    #: up to ``log_evidence`` only if no free parameter is shared.
    unit_log_evidence: Floats
    #: Each unit's paths, which belong to the draws of ``parameters``; and the moments of its states
    #: given its data up to each step, averaged over those draws.
    units: list[Findings]
    evidence: str
    attrs: dict[str, Any]
    warnings: list[str]
    doubts: list[str]


def inner_filter(method: str | Method) -> str | FilterMethod:
    """Return the filter that a ``method`` argument gives the units, or refuse it."""
    if isinstance(method, Tempered):
        return method.inner
    if isinstance(method, FilterMethod):
        check_inner(method)
        return method
    name = method._name if isinstance(method, Method) else method
    if isinstance(method, Method) or name in ("pgas", "pmmh", "smc2"):
        raise ModelError(
            f"method={name!r} cannot fit a panel with free parameters: it would move all units' "
            "parameters in one step, which is hardly ever accepted. Use method='auto', or name "
            "the units' filter, as in method='bootstrap'."
        )
    check_choice("method", name, ("auto", "tempered", *FILTERS))
    return "auto" if name == "tempered" else name


def make_estimator(panel: Panel, method: str | Method, request: Request) -> PanelEvidence:
    """Return the source of a fit's replicates, not yet tuned. A cluster's workers call it too."""
    particles = request.particles if request.particles_given else None
    return PanelEvidence(panel, inner_filter(method), request.seed, particles)


class _Replicates(Replicating):
    """Replicates enough for the draws, as well as for the precision."""

    estimator: PanelEvidence

    def begin(self) -> None:
        super().begin()
        request = self._request
        self.length = max(self.length, request.chains * self.estimator.enough_for(request.draws))


def _read_history(panel: Panel, request: Request) -> tuple[History, list[str]]:
    lengths = [len(each.series) for each in panel.problems]
    size = 8 * request.chains * request.draws * panel.problems[0].binding.states.width
    return _history.read_history(request.history, max(lengths), size * sum(lengths) // max(lengths))


def _filtering(
    likelihood: Likelihood, values: Arrays, keys: Keys, particles: int
) -> tuple[Arrays, Arrays]:
    """Return moments (chain, time, ...), from a filter at each (chain, draw) of the keys."""
    batch = likelihood.batch(keys.size, particles)
    likelihood.start(batch, values, keys.ravel())
    steps = []
    for t in range(len(likelihood.problem.series)):
        batch.advance(t + 1)
        steps.append(batch.moments(t))
    means, variances = (
        {k: v.swapaxes(0, 1) for k, v in stack(each).items()} for each in zip(*steps, strict=True)
    )
    alive = batch.statuses == frame.DONE
    chains = np.repeat(np.eye(len(keys)), keys.shape[1], axis=1) * alive
    chains[~chains.any(axis=1)] = alive
    mixed = [mix(weights / weights.sum(), means, variances) for weights in chains]
    return stack([each[0] for each in mixed]), stack([each[1] for each in mixed])


def _unit(
    estimator: PanelEvidence, unit: int, parameters: Arrays, keys: Keys, history: History
) -> Findings:
    target = estimator.target
    likelihood, particles = target.likelihoods[unit], target.particles[unit]
    paths = estimator.paths(unit, parameters, keys, history)
    chains, draws = keys.shape
    columns = np.arange(0, draws, math.ceil(draws / _FILTERED))
    values = target.space.taken_by(
        parameters, unit, (draws * np.arange(chains)[:, None] + columns).ravel()
    )
    # Twisted particles have seen the later data.
    stepwise = likelihood.by("auto") if likelihood.method._name == "twisted" else likelihood
    if not stepwise.deterministic and stepwise.evidence != "approximate":
        particles = max(particles, _PARTICLES)
    means, variances = _filtering(stepwise, values, keys[:, columns], particles)
    return Findings(
        evidence=estimator.evidence,
        kept=_history.kept_steps(history, len(likelihood.problem.series)),
        paths=paths,
        means=means,
        variances=variances,
        attrs=dict(likelihood.attrs),
        warnings=list(likelihood.warnings),
    )


def _by_unit(panel: Panel, pools: list[Weighted]) -> tuple[Floats, list[str]]:
    """Return each unit's evidence given the others, and a warning if some are rough."""
    logs = np.array([log_sum(x.log_weights) - log_sum(x.log_weights_without) for x in pools])
    without = np.concatenate([each.log_weights_without for each in pools])
    rough = [k for k, column in enumerate(without.T) if effective_size(column) < _FEW]
    if not rough:
        return logs, []
    others = f" and {len(rough) - 1} more" * (len(rough) > 1)
    return logs, [
        f"The evidence by unit of {panel.named.name(rough[0])}{others} is rough, and probably too "
        "high: without that unit's data, the shared parameters would lie elsewhere. The panel's "
        "evidence and the posterior do not rest on it. Fit the panel without the unit to settle it."
    ]


def fit_free(panel: Panel, method: str | Method, request: Request) -> FreeFit:
    """Return the posterior and the evidence of a panel that has free parameters."""
    estimator = make_estimator(panel, method, request)
    history, notices = _read_history(panel, request)
    estimator.target.likelihoods[0].check_history(history)
    asked = dataclasses.replace(request, precision=request.precision or _PRECISION)
    replicating = _Replicates(panel.problems[0], estimator, asked, None, FEWEST, 0.0)
    complete(replicating, asked, "tempered", lambda _: None)
    made = replicating.read()
    assert made.replicates is not None
    indices = np.arange(made.replicates.size).reshape(-1, request.chains).T
    estimator.target.use(request.cores)
    pools = [estimator.pool(each, request.draws) for each in indices]
    parameters, keys = estimator.resample(pools, request.draws)
    by_unit, warnings = _by_unit(panel, pools)
    units = []
    for unit in range(len(panel.units)):
        with panel.named.naming(unit):
            found = _unit(estimator, unit, parameters, keys[..., unit], history)
        units.append(dataclasses.replace(found, log_evidence=by_unit[:, unit]))
    attrs = made.attrs | {
        "method": "tempered",
        "history": _history.describe(history),
        "effective_draws": round(sum(effective_size(each.log_weights) for each in pools)),
    }
    if request.precision is None:
        del attrs["precision"]
    return FreeFit(
        parameters=parameters,
        log_evidence=log_sum(made.replicates.T) - math.log(indices.shape[1]),
        replicates=made.replicates,
        unit_log_evidence=by_unit,
        units=units,
        evidence=estimator.evidence,
        attrs=attrs,
        warnings=[*notices, *warnings],
        doubts=made.doubts,
    )
