"""Continue a fitted series into the future."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError
from seqmc.inference._options import suggests_keywords
from seqmc.inference._predictive import problem_of, without_data
from seqmc.inference._result import Labels
from seqmc.inference._seeds import Seed, resolve_seed
from seqmc.inference._simulation import run_forward
from seqmc.models._model import StateSpaceModel


def _continued(past: pd.Index, steps: int) -> pd.Index:
    """Extend a regular index. Any other gives way to step numbers."""
    ahead = np.arange(1, steps + 1)
    if isinstance(past, pd.DatetimeIndex) and len(past) > 2 and past.inferred_freq:
        return pd.date_range(past[-1], periods=steps + 1, freq=past.inferred_freq)[1:]
    if past.dtype.kind in "iufm" and len(past) > 1:
        gaps = np.diff(past.to_numpy())
        if np.allclose(gaps / gaps[0], 1, rtol=1e-6, atol=0):
            return pd.Index(past.to_numpy()[-1] + gaps[-1] * ahead)
    return pd.Index(len(past) - 1 + ahead)


@suggests_keywords
def forecast(
    model: StateSpaceModel,
    fit: Result,
    steps: int | pd.Index,
    *,
    inputs: Any = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draw future states and data, one path from each posterior draw.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted. It runs as declared: a sampler's constraints do not apply.
    fit : InferenceData or DataTree
        Its result, with any ``history``.
    steps : int or pandas.Index
        How many steps to go, or their times. Without times here or in ``inputs``, a regular index
        is continued, and an irregular one gives way to step numbers.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        The model's inputs at the future steps alone.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    xarray.Dataset
        The observed variables and states, with dimensions (chain, draw, time, ...).
    """
    past, posterior = problem_of(model, fit), groups_of(fit)["posterior"]
    needed = past.program.inputs
    if absent := [name for name in needed if inputs is None or name not in inputs]:
        raise DataError(
            f"The model takes the input {absent[0]!r}. Give its future values in inputs=."
        )
    if posterior.indexes["time"][-1] != past.series.time[-1]:
        raise DataError("The fit's posterior lacks the last step, from which a forecast starts.")
    future = without_data(model, steps, inputs, past.fixed)
    for name, spec in future.program.inputs.items():
        if name not in needed or spec.shape != needed[name].shape:
            was = f"shape {needed[name].shape}" if name in needed else "no value"
            raise DataError(f"{name!r} has shape {spec.shape} at a step, but had {was} in the fit.")
    time = future.series.time
    if time.equals(pd.RangeIndex(len(time))):
        time = _continued(past.series.time, len(time)).rename("time")
        future = dataclasses.replace(future, series=dataclasses.replace(future.series, time=time))
    elif time.isin(past.series.time).any():
        raise DataError(f"The forecast's times, from {time[0]}, overlap those of the data.")

    binding, size = future.binding, (posterior.sizes["chain"], posterior.sizes["draw"])
    last = {name: posterior[name].values[:, :, -1] for name in binding.states.shapes}
    last |= {name: posterior[name].values for name in binding.free.shapes}
    start = binding.latent.join(last, size).reshape(-1, binding.latent.width)
    seed = resolve_seed(random_seed)
    values = run_forward(future, len(start), seed, (len(past.series), start))
    names = (*binding.observed.shapes, *binding.states.shapes)
    labels = Labels(future.program, time)
    paths = labels.typed({k: values[k].reshape(*size, *values[k].shape[1:]) for k in names})
    return labels.dataset((("chain", "draw", "time"), paths)).assign_attrs(random_seed=seed)
