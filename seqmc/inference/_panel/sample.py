"""From calls of `sample` with units to their results."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from seqmc._compat import Result, make_result
from seqmc._errors import Doubt, Held, ModelError, held_warnings, warn
from seqmc._memory import in_units
from seqmc.inference._base import history as _history
from seqmc.inference._base.digests import declared_digest, digest
from seqmc.inference._base.result import Labels, assemble
from seqmc.inference._choice import choose_method
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.fits import naming
from seqmc.inference._jobs.resuming import resuming
from seqmc.inference._method.request import Request
from seqmc.inference._panel.fixed import fit_fixed
from seqmc.inference._panel.panel import Panel
from seqmc.inference._panel.parameters.fit import FreeFit, fit_free, inner_filter
from seqmc.inference._panel.priors import priors_digest
from seqmc.inference._panel.results import join_results, split_attrs, union_of
from seqmc.inference._panel.workers import Job, Replicators
from seqmc.io._storage.checkpoints import Tree

#: ``history="auto"`` saves memory on draws down to this many, and only then on steps.
_FEWEST_DRAWS = 100


@dataclasses.dataclass
class _Ready:
    """A call that has been checked, and what is to be said of it in its result."""

    job: Job
    keeps_particles: bool
    notices: list[str]
    doubts: list[str]


def _within_memory(panel: Panel, request: Request) -> tuple[Request, bool, list[str]]:
    """Apply ``history="auto"`` to the whole result. Also tell whether it keeps particles."""
    times = union_of([problem.series.time for problem in panel.problems], panel.named)
    if getattr(request.history, "store", None):
        raise ModelError(
            "sq.History(store=...) holds one series. For a panel, save memory with "
            "sq.History(every=...) or sq.History(last=...), or fit the units one by one."
        )
    if not (isinstance(request.history, str) and request.history == "auto"):
        return request, True, []
    width = panel.problems[0].binding.states.width
    each = 8 * request.chains * len(times) * len(panel.units)
    paths, budget = each * width * request.draws, _history.BUDGET
    keeps, changes = each * (width + 2) * request.particles <= budget, []
    if paths > budget and not request.draws_given and request.draws > _FEWEST_DRAWS:
        draws = max(budget // (each * width), _FEWEST_DRAWS)
        request = dataclasses.replace(request, draws=draws, chain_draws=draws)
        changes.append(f"each chain has {draws} draws")
    if (every := math.ceil(each * width * request.draws / budget)) > 1:
        request = dataclasses.replace(request, history=_history.History(every=every))
        changes.append(f"one step in {every} is kept")
    notice = (
        f"The paths of all units would take {in_units(paths)}, so {' and '.join(changes)}. Pass "
        "history='full' to keep all."
    )
    notices = [notice] if changes else []
    if not keeps and not panel.free.width:
        notices.append(
            f"The particles of all units would take over {in_units(budget)}, so the result has "
            "none. Pass history='full' to keep them."
        )
    return request, keeps, notices


def panel_identity(panel: Panel) -> Tree:
    """Return what tells a panel's checkpoint from that of another."""
    series = [problem.series for problem in panel.problems]
    return {
        "units": digest([panel.dim, list(map(str, panel.units))]),
        "data": digest([[x.observed, x.inputs, list(map(str, x.time))] for x in series]),
        "params": digest(sorted(panel.fixed.items())),
        "priors": json.loads(priors_digest(panel.joint, panel.fixed))[1],
    }


def _checked(fit: Fit) -> _Ready:
    job, held = Job(fit), Held()
    try:
        with held_warnings() as held:
            panel = job.prepare()
            method = choose_method(fit.method, panel.problems[0])
            if panel.free.width:
                inner_filter(fit.method)
    finally:
        for warning in held:
            warn(*warning)
    request, keeps_particles, notices = _within_memory(panel, fit.request)
    if fit.checkpoint is not None:
        _, request = resuming(
            method,
            panel.problems[0],
            request,
            fit.checkpoint,
            fit.seeded,
            more=panel_identity(panel),
        )
    job.fit = dataclasses.replace(fit, request=request)
    return _Ready(job, keeps_particles, notices, [x for x, _ in held if isinstance(x, Doubt)])


def _unit_results(panel: Panel, found: FreeFit, request: Request) -> list[Result]:
    """Label each unit's part of a fit of free parameters."""
    results = []
    for unit, (problem, own) in enumerate(zip(panel.problems, found.units, strict=True)):
        attrs = found.attrs | own.attrs | {"model_digest": declared_digest(problem)}
        own = dataclasses.replace(
            own,
            parameters={},
            replicates=None,
            log_predictive=None,
            log_evidence=found.unit_log_evidence[:, unit],
            attrs=attrs,
        )
        results.append(assemble(problem, own, request.seed))
    return results


def _joined(
    ready: _Ready, parts: Sequence[Result], warnings: list[str], doubts: list[str], **totals: Any
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups and attributes of a panel's result, but for its total evidence."""
    panel, request = ready.job.panel, ready.job.fit.request
    own = {
        key: panel.named.merged([json.loads(part.attrs[key]) for part in parts])
        for key in ("warnings", "doubts")
    }
    kinds = {part.attrs["evidence"] for part in parts}
    methods = dict.fromkeys(part.attrs.get("method", "") for part in parts)
    totals = {
        "method": ", ".join(methods),
        "evidence": next(k for k in (*sorted(kinds - {"exact"}), "exact") if k in kinds),
        "created_at": parts[-1].attrs["created_at"],
        "random_seed": request.seed,
        "fixed_params": json.dumps({k: value.tolist() for k, value in panel.fixed.items()}),
        "priors_digest": priors_digest(panel.joint, panel.fixed),
        "free_params": json.dumps(list(panel.free.shapes)),
        "warnings": json.dumps([*ready.notices, *doubts, *warnings, *own["warnings"]]),
        "doubts": json.dumps([*ready.doubts, *doubts, *own["doubts"]]),
        **({} if request.precision is None else {"precision": request.precision}),
        **totals,
    }
    if "diffuse_units" in parts[0].attrs:
        totals["diffuse_units"] = digest(sorted(x.attrs.get("diffuse_units", "") for x in parts))
    attrs = split_attrs([part.attrs for part in parts], panel.named, **totals)
    return join_results(parts, panel.named), attrs


def _fit(ready: _Ready, client: Any) -> Result:
    panel, request = ready.job.panel, ready.job.fit.request
    if not panel.free.width:
        parts, doubts = fit_fixed(ready.job, client, ready.keeps_particles)
        groups, attrs = _joined(ready, parts, [], doubts)
        stats = groups["sample_stats"]
        total = stats["unit_log_marginal_likelihood"].sum(panel.dim, skipna=False)
        groups["sample_stats"] = stats.assign(log_marginal_likelihood=total)
    else:
        cluster = None if client is None else Replicators(client, ready.job)
        found = fit_free(panel, ready.job.fit.method, dataclasses.replace(request, cluster=cluster))
        parts = _unit_results(panel, found, request)
        warnings = [x for x in found.warnings if not isinstance(x, Doubt)]
        doubts = list(
            dict.fromkeys([*found.doubts, *(x for x in found.warnings if x not in warnings)])
        )
        groups, attrs = _joined(ready, parts, warnings, doubts, evidence=found.evidence)
        labels = Labels(panel.joint, panel.problems[0].series.time)
        replicates = (
            {} if found.replicates is None else {"log_evidence_replicates": found.replicates}
        )
        added = {
            "posterior": labels.dataset((("chain", "draw"), labels.typed(found.parameters))),
            "sample_stats": labels.dataset(
                (("chain", "replicate"), replicates),
                (("chain",), {"log_marginal_likelihood": np.asarray(found.log_evidence)}),
            ),
        }
        for name, dataset in added.items():
            dataset = dataset.drop_vars(panel.dim, errors="ignore")
            groups[name] = dataset.merge(groups[name], compat="equals", join="exact")
    groups["posterior"].attrs = groups["sample_stats"].attrs = attrs
    return make_result(groups, attrs)


def run_panels(fits: Sequence[Fit], client: Any, cores: int | None) -> list[Result]:
    """Check every fit, and then return their results, which do not depend on the client."""
    checked, results = [], []
    for fit in fits:
        # Each of a worker's threads has a unit to itself.
        request = dataclasses.replace(fit.request, cores=cores or 1) if client else fit.request
        with naming(fit.name):
            checked.append(_checked(dataclasses.replace(fit, request=request)))
    for fit, ready in zip(fits, checked, strict=True):
        with naming(fit.name):
            results.append(_fit(ready, client))
    return results
