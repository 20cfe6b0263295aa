"""Forecasts averaged over models, each weighted by its posterior probability."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result
from seqmc._errors import DataError, quoted, warn
from seqmc.evaluation._base.evidence import TRUSTED_SPREAD, evidence_of, group
from seqmc.evaluation._comparison.comparable import check_comparable, check_names
from seqmc.evaluation._comparison.compare import compare
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls.fit_constraints import is_constrained
from seqmc.inference._calls.forecast import forecast
from seqmc.inference._method.method import Method
from seqmc.inference._panel.results import is_panel, units_of

if TYPE_CHECKING:
    from seqmc.models._model import StateSpaceModel


def average_forecasts(
    models: Mapping[str, StateSpaceModel],
    fits: Mapping[str, Result],
    steps: int | pd.Index,
    *,
    prior: Mapping[str, float] | None = None,
    inputs: Any = None,
    method: str | Method | Mapping[str, str | Method] | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draw future data, each path from a model picked by its posterior probability.

    Parameters
    ----------
    models : dict of str to StateSpaceModel
        The models that were fitted, by name.
    fits : dict of str to InferenceData or DataTree
        Their results on the same data, by the same names.
    steps : int or pandas.Index
        How many steps to go, or their times, as in `forecast`.
    prior : dict of str to float, optional
        Prior probabilities of the models, as in `compare`.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        The inputs at the future steps. Each model takes those that it needs.
    method : Constrained, "unconstrained" or dict of them, optional
        For constrained fits, as in `forecast`: one for all of them, or one for each by its name.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    xarray.Dataset
        The observed variables, with dimensions (chain, draw, time, ...) and as many chains and
        draws as every fit has. The coordinate ``model`` (chain, draw) names each path's source, and
        ``attrs["probabilities"]`` holds the weights as JSON. States are left out, since one name
        can mean different things in two models.

    Warns
    -----
    SamplingWarning
        If an evidence is too noisy for the weights to be trusted.
    """
    fits = check_comparable(fits)
    check_names("models", models, fits)
    probability = compare(fits, prior=prior)["probability"]
    names, seed = list(probability.index), resolve_seed(random_seed)
    observed = list(group(fits[names[0]], "observed_data"))
    if "model" in observed:
        raise DataError("An observed variable is called 'model', as the result's coordinate is.")
    for name in names:
        if evidence_of(fits[name]).sd > TRUSTED_SPREAD:
            warn(f"The evidence of {name!r} is unreliable, and so its weight. Use more particles.")

    if isinstance(method, Mapping):
        methods: Mapping[str, str | Method | None] = method
        if unknown := sorted(methods.keys() - set(names)):
            raise DataError(f"method names {quoted(unknown)}, but the fits are {quoted(names)}.")
    else:
        # If no fit is constrained, each gets the method, and `forecast` says what is wrong.
        methods = dict.fromkeys([k for k in names if is_constrained(fits[k])] or names, method)
    rng, best_fit = np.random.default_rng(seed), fits[names[0]]
    units = units_of(best_fit).labels if is_panel(best_fit) else None
    paths = [
        forecast(
            models[name],
            fits[name],
            steps,
            inputs=inputs,
            units=units,
            method=methods.get(name),
            random_seed=rng,
        )[observed]
        for name in names
    ]
    shared = {dim: min(each.sizes[dim] for each in paths) for dim in ("chain", "draw")}
    paths = [each.isel({dim: slice(size) for dim, size in shared.items()}) for each in paths]
    source = rng.choice(len(names), tuple(shared.values()), p=probability.to_numpy())
    mixed = {}
    for key, best in paths[0].items():
        stacked = np.stack([each[key].to_numpy().reshape(best.shape) for each in paths])
        mixed[key] = stacked[(source, *np.indices(source.shape))]
    labels = np.array([str(name) for name in names])
    averaged = paths[0].copy(data=mixed).assign_coords(model=(("chain", "draw"), labels[source]))
    weights = json.dumps(dict(zip(labels.tolist(), probability, strict=True)))
    return averaged.assign_attrs(random_seed=seed, probabilities=weights)
