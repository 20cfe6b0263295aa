"""The front door of profile likelihoods."""

from __future__ import annotations

import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from seqmc._errors import ModelError, quoted, warn
from seqmc.evaluation._maximum.labelled import Labelled, notes_of
from seqmc.evaluation._maximum.maximum import Maximum
from seqmc.evaluation._maximum.parts import Array, listed
from seqmc.evaluation._maximum.profile_result import Profile
from seqmc.evaluation._maximum.wald import labels_of
from seqmc.inference._base.options import suggests_keywords
from seqmc.inference._base.seeds import Seed
from seqmc.inference._maximum.job import open_work
from seqmc.inference._maximum.profiles.profiled import Earlier, Profiled, find_profile
from seqmc.inference._maximum.starts import read_starts
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._method.method import FilterMethod
from seqmc.io._storage.files import PathLike
from seqmc.models._model import StateSpaceModel


def _read_values(values: ArrayLike | None) -> Array | None:
    if values is None:
        return None
    try:
        grid = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise ModelError(
            "values must be a list of finite numbers, such as np.linspace(1, 3, 20); got "
            f"{values!r:.80}."
        )
    return np.unique(grid)


def _read_best(best: Maximum, surface: Surface) -> Earlier:
    """Check that a maximum has the same free and fixed parameters, and return its places."""
    subject, free = surface.subject, list(surface.chart.layout.shapes)
    theirs = listed(best.attrs, "free_params")
    if set(theirs) != set(free):
        raise ModelError(
            f"best has estimated {quoted(theirs)}, but here {quoted(free)} are free. Give profile "
            "the same model and params= as maximize had."
        )
    for name, value in json.loads(best.attrs["fixed_params"]).items():
        own = subject.fixed.get(name, value)
        if np.shape(own) != np.shape(value) or not np.allclose(own, value, 1e-12, 0):
            raise ModelError(
                f"best has {name!r} fixed at {value}, but params gives {np.asarray(own).tolist()}. "
                "Give the same params=, or leave best out."
            )
    ends, params = best.starts, best.params
    ends = ends[np.isfinite(ends.iloc[:, 0])]
    labels = [label for label in labels_of(surface.chart, free) if label in ends]
    rows: Any = read_starts(
        [{k: params[k] for k in free}, *ends[labels].to_dict("records")], subject
    )
    return Earlier(
        [rows[0] | row for row in rows],
        np.append(best.log_likelihood, ends.iloc[:, 0]),
        np.append(best.mcse, ends.iloc[:, 1]),
    )


def _labelled(profiled: Profiled, level: float) -> Profile:
    found, reading, points = profiled.found, profiled.reading, profiled.points
    chart, warnings = found.surface.chart, [*notes_of(found.surface), *profiled.warnings]
    names = [*chart.layout.shapes, *found.discrete]
    labels = np.array(labels_of(chart, names), str)
    table = np.array([np.concatenate([row[k].ravel() for k in names]) for row in profiled.values])
    table[[each.height == -np.inf for each in points]] = np.nan
    others = labels != profiled.target.label
    parts = Labelled(found, warnings)
    groups: dict[str, dict[str, Any]] = {
        "points": {
            "value": ("point", [each.value for each in points]),
            "log_likelihood": ("point", [each.height for each in points]),
            "mcse": ("point", [each.mcse for each in points]),
            "label": ("other", labels[others]),
            "others": (("point", "other"), table[:, others]),
        },
        "curve": {"value": ("place", reading.values), "log_likelihood": ("place", reading.heights)},
        "pieces": {"value": (("piece", "end"), np.array(reading.pieces))},
    }
    attrs = parts.attrs | {
        "kind": "profile",
        "name": profiled.target.label,
        "level": level,
        "estimate": reading.estimate,
        "log_likelihood": reading.height,
        "cutoff": reading.cutoff,
        "se_stat": float(reading.se_stat),
        "se_mc": float(reading.se_mc),
        "scale": reading.scale,
        "ends": json.dumps(reading.ends),
    }
    return Profile({k: xr.Dataset(v) for k, v in groups.items()} | {"params": parts.values}, attrs)


@suggests_keywords
def profile(
    model: StateSpaceModel,
    data: Any,
    name: str,
    *,
    level: float = 0.95,
    values: ArrayLike | None = None,
    best: Maximum | None = None,
    inputs: Any = None,
    params: Mapping[Any, Any] | pd.DataFrame | None = None,
    start: Any = None,
    units: str | None = None,
    starts: Any = None,
    inner: str | FilterMethod = "auto",
    particles: int | None = None,
    iterations: int | None = None,
    cores: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Profile:
    """Find a confidence interval for one quantity from its profile likelihood.

    The quantity is held at each of some values while the likelihood is maximized over all else.
    The interval has the values at which that maximum is within a cut-off of the highest. If
    particles estimate the likelihood, the points are smoothed and the cut-off is widened for their
    error (Ionides, Bretó, Park, Smith and King, 2017).

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    data : mapping of str to array_like, DataFrame or Dataset
        As for `sample`.
    name : str
        A continuous parameter, or a ``pm.Deterministic`` of ``priors``. Of an array, one element,
        as in ``"beta[1]"`` or ``"level[London]"``.
    level : float, default 0.95
        The interval's confidence.
    values : array_like, optional
        Where to hold the quantity. By default points are placed outward from the maximum until the
        interval closes. The maximum is added in any case, and so are an exact profile's crossings.
    best : Maximum, optional
        The result of `maximize` for the same model, data and ``params``, which saves its search.
    inputs, params, start, units, inner, particles, iterations
        As for `maximize`.
    starts : int, dict, list of dict, DataFrame or Maximum, optional
        The starts of the search for the maximum, as for `maximize`.
    cores, client, checkpoint, random_seed, progressbar
        As for `maximize`. The points are spread over the cores or the cluster.

    Returns
    -------
    Profile
        The ``interval``, the points and the curve.

    Raises
    ------
    ModelError
        If the quantity is unknown, fixed or discrete, or the likelihood does not depend on it; and
        as for `maximize`.
    DataError, CollapseError
        As for `maximize`.

    Warns
    -----
    SamplingWarning
        If the interval runs into a bound, does not close or is in several pieces; if a point is
        higher than the maximum was; and as for `maximize`.

    See Also
    --------
    maximize : Estimates and standard errors of all parameters at once.
    plot_profile : The points, the curve and the cut-off.

    Examples
    --------
    >>> level = sq.models.local_level(initial_mean=1000, initial_sd=300)
    >>> low, high = sq.profile(level, sq.models.nile(), "sigma_y", random_seed=1).interval
    """
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    if best is not None and not isinstance(best, Maximum):
        raise ModelError(
            f"best must be a result of sq.maximize; got {type(best).__name__}. Parameters to start "
            "from go in starts=."
        )
    if best is not None and starts is not None:
        raise ModelError("best takes the place of the search from starts. Give only one of them.")
    grid = _read_values(values)
    with open_work(
        model,
        data,
        inputs=inputs,
        params=params,
        start=start,
        units=units,
        starts=starts,
        inner=inner,
        particles=particles,
        iterations=iterations,
        cores=cores,
        client=client,
        checkpoint=checkpoint,
        random_seed=random_seed,
        progressbar=progressbar,
        title="profile",
        purpose=[name, float(level), grid, best and best.log_likelihood],
    ) as work:
        earlier = best and _read_best(best, work.surface)
        result = _labelled(find_profile(work, name, float(level), grid, earlier), float(level))
    for message in result.warnings:
        warn(message)
    return result
