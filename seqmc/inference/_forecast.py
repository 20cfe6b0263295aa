"""Continue a fitted series into the future."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, warn
from seqmc.inference._options import suggests_keywords
from seqmc.inference._predictive import problem_of, without_data
from seqmc.inference._problem import Problem
from seqmc.inference._result import Labels
from seqmc.inference._seeds import Seed, resolve_seed
from seqmc.inference._simulation import run_forward
from seqmc.models import _times
from seqmc.models._headers import match_columns
from seqmc.models._model import StateSpaceModel
from seqmc.models._series import Series, evenly_spaced


def _continued(past: pd.Index, steps: int, timed: bool) -> pd.Index:
    """Extend a regular index. Any other gives way to step numbers."""
    if grid := _times.find_grid(past):
        return grid.continued(steps)
    if timed and not past.equals(pd.RangeIndex(1)):
        raise DataError(
            "The model takes dt, and the data's times have no regular step to continue. Give the "
            "future times as steps, in a pandas Index."
        )
    return pd.RangeIndex(len(past), len(past) + steps, name="time")


def _is_timed(past: Problem) -> bool:
    """Tell whether a fit's ``dt`` is that of its time index, and not the caller's own."""
    time, dt = past.series.time, past.series.inputs["dt"]
    asks = "dt" in past.model._required and _times.is_clock(time)
    return asks and np.array_equal(dt, _times.elapsed(time))


def _joined(past: pd.Index, time: pd.Index) -> pd.Index | None:
    """Return the data's times and then the forecast's, if both are on one clock."""
    joined = past.append(time)
    if time.isin(past).any() or (_times.is_clock(joined) and time[0] < past[-1]):
        raise DataError(
            f"The forecast's times, from {_times.shown(time[0])}, overlap or precede those of "
            f"the data, which end at {_times.shown(past[-1])}."
        )
    return joined if _times.is_clock(joined) else None


def _steps_to(time: pd.Index, past: pd.Index, future: Problem) -> Series:
    """Return the steps from the end of the data through the given times."""
    joined, inputs = _joined(past, time), future.series.inputs
    if future.program.timed:
        if joined is None:
            raise DataError(
                f"The model takes dt, so the forecast's times must be of the data's kind, such as "
                f"{_times.shown(past[-1])}; got {_times.shown(time[0])}."
            )
        return Series(time, {}, inputs | {"dt": _times.elapsed(joined)[len(past) :]})
    if joined is None or "dt" in inputs:
        return Series(time, {}, inputs)
    # The data's own spacing was reported when they were fitted.
    before = _times.find_grid(past)
    if len(past) > 1 and (before is None or before.skipped):
        return Series(time, {}, inputs)
    spaced = evenly_spaced(Series(joined, {}, inputs))
    for note in spaced.notes:
        warn(note)
    return Series(spaced.time[spaced.time > past[-1]], {}, inputs)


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
        is continued, and an irregular one gives way to step numbers. Steps that the given times
        skip are made too, unless the model takes ``dt``.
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
    given = match_columns(needed, inputs) if isinstance(inputs, pd.DataFrame) else inputs
    absent = [name for name in needed if given is None or name not in given]
    if absent := [name for name in absent if name != "dt" or not _is_timed(past)]:
        raise DataError(
            f"The model takes the input {absent[0]!r}. Give its future values in inputs=."
        )
    if posterior.indexes["time"][-1] != past.series.time[-1]:
        raise DataError("The fit's posterior lacks the last step, from which a forecast starts.")
    future = without_data(model, steps, inputs, past.fixed, as_is=True)
    for name, spec in future.program.inputs.items():
        if name not in needed or spec.shape != needed[name].shape:
            was = f"shape {needed[name].shape}" if name in needed else "no value"
            raise DataError(f"{name!r} has shape {spec.shape} at a step, but had {was} in the fit.")
    time = future.series.time
    if time.equals(pd.RangeIndex(len(time))):
        time = _continued(past.series.time, len(time), future.program.timed)
    if _times.find_grid(past.series.time) or future.program.timed or time is future.series.time:
        series = _steps_to(time, past.series.time, future)
    else:
        series = Series(time, {}, future.series.inputs)
    future = dataclasses.replace(future, series=series)

    binding, size = future.binding, (posterior.sizes["chain"], posterior.sizes["draw"])
    last = {name: posterior[name].values[:, :, -1] for name in binding.states.shapes}
    last |= {name: posterior[name].values for name in binding.free.shapes}
    start = binding.latent.join(last, size).reshape(-1, binding.latent.width)
    seed = resolve_seed(random_seed)
    values = run_forward(future, len(start), seed, (len(past.series), start))
    names = (*binding.observed.shapes, *binding.states.shapes)
    labels = Labels(future.program, series.time)
    paths = labels.typed({k: values[k].reshape(*size, *values[k].shape[1:]) for k in names})
    drawn = labels.dataset((("chain", "draw", "time"), paths)).assign_attrs(random_seed=seed)
    return drawn if len(series) == len(time) else drawn.isel(time=series.time.get_indexer(time))
