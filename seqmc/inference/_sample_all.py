"""Fit several models to the same data."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqmc._compat import Result
from seqmc._errors import ModelError, quoted, suggest, warn
from seqmc.inference._cluster import check_client
from seqmc.inference._cluster_fits import Fit, fit_on_cluster, naming
from seqmc.inference._history import History
from seqmc.inference._identity import digest
from seqmc.inference._options import suggests_keywords
from seqmc.inference._resuming import OwnPath, check_checkpoint, fit_resuming
from seqmc.inference._sample import make_request
from seqmc.inference._sampler import Method
from seqmc.inference._seeds import Seed
from seqmc.io._files import PathLike
from seqmc.models._model import StateSpaceModel
from seqmc.models._series import read_inputs


def _params_by_model(models: Mapping[str, StateSpaceModel], params: Any, inputs: Any) -> Any:
    if params is None:
        return dict.fromkeys(models)
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a mapping; got {type(params).__name__}.")
    if any(isinstance(value, Mapping) or value is None for value in params.values()):
        for name in params.keys() - models.keys():
            raise ModelError(
                f"params holds a mapping for each model, but {name!r} is none of {quoted(models)}."
                f"{suggest(name, map(str, models))}"
            )
        return {name: params.get(name) for name in models}
    declared = {}
    for name, model in models.items():
        with naming(name):
            declared[name] = read_inputs(model, inputs)[0].priors.variables
    known = {parameter for each in declared.values() for parameter in each}
    for name in params.keys() - known:
        raise ModelError(f"params has {name!r}, which no model declares.{suggest(name, known)}")
    return {name: {k: v for k, v in params.items() if k in declared[name]} for name in models}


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
    client : dask.distributed.Client, optional
        Run all chains of all models on a cluster's workers, with the same results. Without one the
        models take turns on this machine's cores.
    checkpoint : str or path-like, optional
        A folder for each model's checkpoint, as in `sample`. The same call resumes from it.
    method, inputs, particles, draws, chains, cores, history, random_seed, progressbar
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
    check_checkpoint(checkpoint, client)
    if getattr(history, "store", None):
        raise ModelError("A stored history holds one fit. Call sq.sample for each model.")
    fixed = _params_by_model(models, params, inputs)
    options = (particles, draws, chains, cores, history, random_seed, progressbar)
    fits = [
        Fit(model, data, inputs, fixed[name], method, make_request(*options), name)
        for name, model in models.items()
    ]
    if client is not None:
        results = fit_on_cluster(client, fits, cores)
    else:
        prepared, results = [], []
        for fit in fits:
            with naming(fit.name):
                prepared.append(fit.prepare())
        for fit, (problem, chosen) in zip(fits, prepared, strict=True):
            with naming(fit.name):
                file, seeded = _file_of(checkpoint, fit.name), random_seed is not None
                results.append(fit_resuming(chosen, problem, fit.request, file, seeded))
    for name, result in zip(models, results, strict=True):
        for message in json.loads(result.attrs["warnings"]):
            warn(f"In {name!r}: {message}")
    return dict(zip(models, results, strict=True))
