"""Fit several models to the same data."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqmc._compat import Result
from seqmc._errors import ModelError, quoted, suggest, warn
from seqmc.inference._base.digests import digest
from seqmc.inference._base.history import History
from seqmc.inference._base.options import suggests_keywords
from seqmc.inference._base.seeds import Seed
from seqmc.inference._calls.sample import make_request
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.fits import naming, run_fits
from seqmc.inference._jobs.resuming import OwnPath, check_checkpoint
from seqmc.inference._method.method import Method
from seqmc.inference._panel.priors import joint_program
from seqmc.inference._panel.sample import run_panels
from seqmc.io._storage.files import PathLike
from seqmc.models._inputs.by_unit import named_params
from seqmc.models._inputs.columns import read_inputs
from seqmc.models._inputs.units import read_units
from seqmc.models._model import StateSpaceModel


def _params_by_model(models: Mapping[str, StateSpaceModel], params: Any, inputs: Any) -> Any:
    if params is None:
        return dict.fromkeys(models)
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a mapping; got {type(params).__name__}.")
    if any(isinstance(value, Mapping) or value is None for value in params.values()):
        for name in params.keys() - models.keys():
            raise _no_such_model(name, models)
        return {name: params.get(name) for name in models}
    declared = {}
    for name, model in models.items():
        with naming(name):
            declared[name] = read_inputs(model, inputs)[0].priors.variables
    return _dealt(params, declared)


def _panel_params_by_model(
    models: Mapping[str, StateSpaceModel], params: Any, data: Any, dim: str
) -> Any:
    """Do the same for a panel, where a mapping may also be a parameter's values by unit."""
    if params is None:
        return dict.fromkeys(models)
    declared = {}
    for name, model in models.items():
        with naming(name):
            units = read_units(data, dim, model.coords or {})[0]
            declared[name] = joint_program(model, units).priors.variables
    known = {parameter for each in declared.values() for parameter in each}
    if isinstance(params, Mapping) and params.keys() & (models.keys() - known):
        for name in params.keys() - models.keys():
            raise _no_such_model(name, models)
        return {name: params.get(name) for name in models}
    return _dealt(named_params(params, units, known), declared)


def _no_such_model(name: Any, models: Mapping[str, StateSpaceModel]) -> ModelError:
    return ModelError(
        f"params holds a mapping for each model, but {name!r} is none of {quoted(models)}."
        f"{suggest(name, map(str, models))}"
    )


def _dealt(params: Mapping[str, Any], declared: Mapping[str, Any]) -> Any:
    """Give each model the parameters that it declares."""
    known = {parameter for each in declared.values() for parameter in each}
    for name in params.keys() - known:
        raise ModelError(f"params has {name!r}, which no model declares.{suggest(name, known)}")
    return {name: {k: v for k, v in params.items() if k in own} for name, own in declared.items()}


def _file_of(folder: PathLike | None, name: str) -> PathLike | None:
    """Return a model's checkpoint. Its name is only hashed, so that it cannot steer the path."""
    if folder is None:
        return None
    path = Path(folder).expanduser() / f"model-{digest(str(name))[:16]}.npz"
    path.parent.mkdir(exist_ok=True)
    return OwnPath(path) if isinstance(folder, OwnPath) else path


@suggests_keywords
def sample_all(
    models: Mapping[str, StateSpaceModel],
    data: Any,
    *,
    method: str | Method = "auto",
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    start: Any = None,
    units: str | None = None,
    precision: float | None = None,
    budget: float | None = None,
    particles: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    client: Any = None,
    history: str | int | History = "auto",
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> dict[str, Result]:
    """Fit variants of a model to the same data, ready for `compare`.

    Every model is checked against the data before any is fitted.

    Parameters
    ----------
    models : mapping of str to StateSpaceModel
        The variants, by name.
    data : mapping of str to array_like, DataFrame or Dataset
        As for `sample`.
    params : mapping, optional
        Parameters to fix: ``{"sigma": 1}`` for every model that has a ``sigma``, or
        ``{"smooth": {"sigma": 1}}`` for the models named.
    precision, budget : float, optional
        As for `sample`, for each model. The error of a log Bayes factor is then at most 1.4 times
        ``precision``.
    client : dask.distributed.Client, optional
        Run all chains of all models on a cluster's workers, with the same results. Without one the
        models take turns on this machine's cores.
    checkpoint : str or path-like, optional
        A folder for each model's checkpoint, as in `sample`. The same call resumes from it.
    method, inputs, start, units, particles, draws, chains, cores, history, random_seed, progressbar
        As for `sample`. With an integer seed, each result is the one that `sample` gives.

    Returns
    -------
    dict
        The result of each model, by name.

    Raises
    ------
    ModelError, DataError, CollapseError, ConnectionError
        As `sample` does, with a note that names the model.

    Warns
    -----
    SamplingWarning
        As `sample` does, with the model's name.
    """
    if not isinstance(models, Mapping) or not models:
        got = "an empty one" if isinstance(models, Mapping) else type(models).__name__
        raise ModelError(f"models must be a dict such as {{'name': model}}; got {got}.")
    for name, model in models.items():
        if not isinstance(model, StateSpaceModel):
            raise ModelError(
                f"models[{name!r}] must be a sq.StateSpaceModel; got {type(model).__name__}."
            )
    check_client(client)
    check_checkpoint(checkpoint)
    if getattr(history, "store", None):
        raise ModelError("A stored history holds one fit. Call sq.sample for each model.")
    if units is None:
        fixed = _params_by_model(models, params, inputs)
    else:
        fixed = _panel_params_by_model(models, params, data, units)
    options = (
        particles,
        draws,
        chains,
        cores,
        history,
        random_seed,
        progressbar,
        precision,
        budget,
    )
    seeded = random_seed is not None
    fits = [
        Fit(
            model,
            data,
            inputs,
            fixed[name],
            method,
            make_request(*options),
            name,
            _file_of(checkpoint, name),
            seeded,
            start=start,
            units=units,
        )
        for name, model in models.items()
    ]
    results = (run_fits if units is None else run_panels)(fits, client, cores)
    for name, result in zip(models, results, strict=True):
        for message in json.loads(result.attrs["warnings"]):
            warn(f"In {name!r}: {message}")
    return dict(zip(models, results, strict=True))
