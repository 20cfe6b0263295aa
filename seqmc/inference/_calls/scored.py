"""Line up a result's data, predictive draws and log-likelihood on the points that were observed.

ArviZ has no notion of a missing value. It scores every entry of ``log_likelihood``, and pairs it
with the entries of ``observed_data`` and ``posterior_predictive`` in the same place. All three
must therefore leave the gaps out. The whole series and its draws move to groups of their own.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from seqmc._compat import WHOLE_DATA, Result, groups_of, set_groups
from seqmc._errors import DataError, ModelError, warn
from seqmc.inference._base.problem import Problem
from seqmc.models._inputs.columns import label
from seqmc.models._program import missing

#: Where the predictive draws of every step go, those at the gaps included.
_WHOLE_DRAWS = "predictions"
_SAMPLES = ("chain", "draw")


def check_terms(problem: Problem, per: str) -> None:
    """Refuse data whose points have no log-density of their own."""
    block = problem.program.observation
    absent = {k: np.isnan(y).reshape(len(y), -1) for k, y in problem.series.observed.items()}
    for name in block.random:
        if per == "value" and missing.event_ndim(block, name):
            raise ModelError(
                f"The components of {name!r} have one joint density, so they cannot be scored one "
                "by one. Use per='step', and sq.predictive_checks for their calibration."
            )
        for parent in sorted(block.parents(name) & absent.keys()):
            if (steps := absent[parent].any(axis=1) & ~absent[name].all(axis=1)).any():
                where = label(problem.series.time, int(steps.argmax()))
                raise DataError(
                    f"{name!r} depends on {parent!r}, which is missing at {where}, so its "
                    f"log-likelihood has no closed form. Fit with {name!r} missing there too, or "
                    "compare the evidences with sq.compare."
                )


def check_coverage(problem: Problem, steps: Any) -> None:
    """Warn if the posterior has states for only some of the steps with data."""
    present = [~np.isnan(y).reshape(len(y), -1) for y in problem.series.observed.values()]
    seen = np.asarray(np.hstack(present).any(axis=1))
    remedy = "Fit with history='full', or use sq.compare, which needs no history."
    if not seen[steps].any():
        raise DataError(f"The fit's history is thinned to steps that have no data. {remedy}")
    if seen[steps].sum() < seen.sum():
        warn(
            f"The fit's history is thinned, so the log-likelihood covers only {seen[steps].sum()} "
            f"of the {seen.sum()} steps with data, and az.loo and az.compare would ignore the "
            f"rest. {remedy}"
        )


def _present(values: xr.DataArray, scored: xr.DataArray) -> xr.DataArray:
    """Mark the points at which anything was observed. A point may span several components."""
    within = [dim for dim in values.dims if dim not in scored.dims]
    return values.notnull().any(within) if within else values.notnull()


def _cut(dataset: xr.Dataset, present: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Keep the points that are present. Variables with different ones cannot share ``time``."""
    present = {name: mask for name, mask in present.items() if mask.any()}
    steps = {k: mask.values.reshape(len(mask), -1).any(axis=1) for k, mask in present.items()}
    shared = all(np.array_equal(each, next(iter(steps.values()))) for each in steps.values())
    variables = {}
    for name, mask in present.items():
        values = dataset[name].sel(time=mask.indexes["time"]).reset_coords(drop=True)
        if mask.values[steps[name]].all():
            values = values.isel(time=steps[name])
            variables[name] = values if shared else values.rename(time=f"{name}_time")
        else:
            leading = [dim for dim in _SAMPLES if dim in values.dims]
            coords = {dim: values.indexes[dim] for dim in leading}
            coords[f"{name}_value"] = np.flatnonzero(mask.values)
            # In a panel a point may be a unit's whole vector.
            coords |= {str(k): values.get_index(k) for k in values.dims[len(leading) + mask.ndim :]}
            index: Any = (*[slice(None)] * len(leading), mask.values)
            variables[name] = xr.DataArray(values.values[index], coords, list(coords))
    return xr.Dataset(variables, attrs=dataset.attrs)


def set_log_likelihood(fit: Result, terms: xr.Dataset, discrete: list[str]) -> None:
    """Add the log-likelihood of the observed points, and cut the other two groups to them."""
    groups = groups_of(fit)
    data = groups.get(WHOLE_DATA, groups["observed_data"])
    kept = data.sel(time=terms.indexes["time"])
    present = {str(name): _present(kept[name], terms[name]) for name in terms.data_vars}
    if "has_time" in terms.coords:
        # A thinned history may hold other steps of one unit than of another.
        present = {k: mask & terms["has_time"].variable for k, mask in present.items()}
    if WHOLE_DATA not in groups and all(mask.all() for mask in present.values()):
        set_groups(fit, {"log_likelihood": terms})
        return
    observed = _cut(data, present)
    for name in discrete:
        if name in observed and observed[name].notnull().all():
            observed[name] = observed[name].astype(np.int64)
    cut = {"log_likelihood": _cut(terms, present), "observed_data": observed, WHOLE_DATA: data}
    draws = groups.get(_WHOLE_DRAWS if WHOLE_DATA in groups else "posterior_predictive")
    if draws is not None:
        cut |= {"posterior_predictive": _cut(draws, present), _WHOLE_DRAWS: draws}
    set_groups(fit, cut)


def _scored(whole: xr.DataArray, cut: xr.DataArray, places: xr.DataArray) -> xr.DataArray:
    """Mark again the points that `_cut` has listed by their places."""
    mask = whole.isel({dim: 0 for dim in whole.dims if dim in cut.dims}, drop=True)
    return mask.copy(data=np.isin(np.arange(mask.size), places).reshape(mask.shape))


def set_predictive(fit: Result, draws: xr.Dataset) -> None:
    """Add predictive draws, cut to the points of the log-likelihood if that leaves any out."""
    groups = groups_of(fit)
    if WHOLE_DATA not in groups or "log_likelihood" not in groups:
        set_groups(fit, {"posterior_predictive": draws})
        return
    data, scored = groups[WHOLE_DATA].sel(time=draws.indexes["time"]), groups["log_likelihood"]
    present = {
        name: _scored(data[name], groups["observed_data"][name], scored[f"{name}_value"])
        if f"{name}_value" in scored.dims
        else _present(data[name], data["time"])
        for name in map(str, scored.data_vars)
    }
    set_groups(fit, {"posterior_predictive": _cut(draws, present), _WHOLE_DRAWS: draws})
