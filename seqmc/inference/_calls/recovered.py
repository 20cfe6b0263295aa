"""From a result back to the problem that it answers, and to its paths."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr

from seqmc._compat import WHOLE_DATA, Result, groups_of
from seqmc._errors import DataError, ModelError, quoted, warn
from seqmc.inference._base.digests import changed_parts
from seqmc.inference._base.problem import Problem, make_problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._choice import integrated_states
from seqmc.inference._panel.results import is_panel
from seqmc.io._storage.results import result_of
from seqmc.models._model import StateSpaceModel

PATHS = ("chain", "draw", "time")


def is_fit(value: Any) -> bool:
    """Tell whether something is a result of `sample`."""
    return hasattr(value, "sample_stats") and "fixed_params" in getattr(value, "attrs", {})


def posterior_of(problem: Problem, fit: Result) -> xr.Dataset:
    """Return a fit's posterior, with the states that follow from it and that it does not hold."""
    posterior, drawn = groups_of(fit)["posterior"], integrated_states(problem, fit)
    held = {k: posterior[k].to_numpy() for k in problem.program.states if k in posterior}
    if 0 < len(held) < len(problem.program.states):
        steps = problem.series.time.get_indexer(posterior.indexes["time"])
        drawn |= problem.model._implied_states(held, steps)
    return posterior.assign({k: ((*PATHS, *problem.program.dims(k)), v) for k, v in drawn.items()})


def known_states(problem: Problem, posterior: xr.Dataset) -> Arrays:
    """Return the paths of the states, unless the fit's history is too thin to tell them."""
    paths = {name: posterior[name].to_numpy() for name in problem.program.states}
    if unknown := [name for name, path in paths.items() if np.isnan(path[0, 0]).any()]:
        raise DataError(
            f"The states {quoted(unknown)} come from earlier steps, which the fit's history lacks. "
            "Fit with history='full'."
        )
    return paths


def declared(model: StateSpaceModel) -> StateSpaceModel:
    """Return the model for general code. Anything else is refused where its inputs are read."""
    return model._as_declared() if isinstance(model, StateSpaceModel) else model


def _without_lagged(
    model: StateSpaceModel, data: xr.Dataset, inputs: xr.Dataset | None
) -> xr.Dataset | None:
    """Drop a fit's inputs that are only its earlier data, so that the model supplies them."""
    for name, lagged in getattr(model, "_lagged", {}).items():
        if inputs is not None and name in inputs and lagged.observed in data:
            values = data[lagged.observed].to_numpy()
            fits = values.shape[1:] == lagged.shape[1:]
            if fits and np.array_equal(inputs[name], lagged.along(values)[:-1]):
                inputs = inputs.drop_vars(name)
    return inputs


def problem_of(model: StateSpaceModel, fit: Result) -> Problem:
    """Recover the problem that a result answers. Warn if the model is not the one fitted."""
    if not is_fit(fit):
        result_of(fit)  # It has better words for a maximum or a profile.
        raise DataError(f"fit must be a result of sq.sample; got {type(fit).__name__}.")
    if is_panel(fit):
        raise DataError("This needs the fit of one series, and got a panel's. Fit one unit alone.")
    groups, fixed = groups_of(fit), json.loads(fit.attrs["fixed_params"])
    data, inputs = groups.get(WHOLE_DATA, groups["observed_data"]), groups.get("constant_data")
    model = declared(model)
    inputs, start = _without_lagged(model, data, inputs), fit.attrs.get("start")
    problem = make_problem(model, data, inputs, fixed, start=start, as_is=True)
    posterior, latent = posterior_of(problem, fit), problem.binding.latent.shapes
    for name, shape in latent.items():
        axes = 3 if name in problem.program.states else 2
        if name not in posterior and name in json.loads(fit.attrs.get("states", "[]")):
            raise ModelError(
                f"This needs the paths of every state, but the fit, by {fit.attrs.get('method')!r}"
                f", has none of {name!r}. Its posterior has {quoted(posterior.data_vars)}."
            )
        if name not in posterior or posterior[name].shape[axes:] != shape:
            raise ModelError(
                f"The fit does not come from this model: it lacks {name!r} with shape {shape}. Its "
                f"posterior has {quoted(posterior.data_vars)}."
            )
    if changed := changed_parts(problem, fit.attrs):
        warn(
            f"The fit comes from a different model: this one differs in its {' and '.join(changed)}"
            ". The answer mixes this model with the other's posterior. Pass the model that was "
            "fitted, or fit this one with sq.sample."
        )
    return problem
