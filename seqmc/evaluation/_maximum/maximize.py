"""The front door of maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from seqmc._errors import warn
from seqmc.evaluation._maximum.labelled import Labelled, notes_of
from seqmc.evaluation._maximum.maximum import Maximum
from seqmc.inference._base.options import suggests_keywords
from seqmc.inference._base.seeds import Seed
from seqmc.inference._maximum.found import Found
from seqmc.inference._maximum.job import open_work
from seqmc.inference._maximum.search import find_maximum
from seqmc.inference._method.method import FilterMethod
from seqmc.io._storage.files import PathLike
from seqmc.models._model import StateSpaceModel


def maximum_of(found: Found) -> Maximum:
    """Return what a search found as users see it. Its warnings are not issued."""
    summit = found.summit
    warnings = [*notes_of(found.surface), *summit.warnings]
    parts = Labelled(found, warnings)
    return Maximum(parts, summit.log_likelihood, summit.mcse, found.estimated, warnings)


@suggests_keywords
def maximize(
    model: StateSpaceModel,
    data: Any,
    *,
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
) -> Maximum:
    """Find the parameters at which the likelihood is highest.

    A likelihood without Monte Carlo error is climbed by a quasi-Newton method, and any other by
    iterated filtering. The priors give only each parameter's support and the starting points.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    data : mapping of str to array_like, DataFrame or Dataset
        As for `sample`.
    inputs, start, units
        As for `sample`. ``start`` is the time of the initial states, and no starting point.
    params : mapping of str to array_like, optional
        Parameters to fix. The others are estimated.
    starts : int, dict, list of dict, DataFrame or Maximum, optional
        How many starts to draw from the priors; or the starts themselves, as the parameters of
        one, a list of those, a table with a row for each, or an earlier result. The priors
        supply what a start leaves out.
    inner : str or method object, default "auto"
        The filter that gives the likelihood, such as ``"bootstrap"`` or ``sq.UKF()``. ``"auto"``
        takes an exact one if there is one.
    particles : int, optional
        Particles in each filter. By default the search chooses.
    iterations : int, optional
        The iterations that each start may take. By default the search chooses.
    cores : int, optional
        Threads to use; by default all. It has no effect on the result.
    client : dask.distributed.Client, optional
        Run the starts on a cluster's workers, with the same result.
    checkpoint : str or path-like, optional
        A file in which the search is saved, as in `sample`. The same call resumes from it.
    random_seed : int or Generator, optional
        Source of randomness. ``attrs["random_seed"]`` reproduces the search in any case.
    progressbar : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Maximum
        The estimates with their standard errors, the log-likelihood and AIC, and the starts.

    Raises
    ------
    ModelError
        If the model, a parameter or an option cannot be used, or a free discrete parameter has
        too many values to try.
    DataError
        If the data or inputs do not fit the model, or the checkpoint is damaged or of another fit.
    CollapseError
        If the filter collapses from every start. It says at which step.

    Warns
    -----
    SamplingWarning
        If the starts end at different heights or some collapse, an estimate is on a boundary, or
        parameters are not identified.

    See Also
    --------
    profile : An interval that does not take the log-likelihood for a parabola.
    compare : Rank maxima by AIC.
    plot_starts : How the search went.

    Examples
    --------
    >>> level = sq.models.local_level(initial_mean=1000, initial_sd=300)
    >>> best = sq.maximize(level, sq.models.nile(), random_seed=1)
    >>> fit = sq.sample(level, sq.models.nile(), params=best.params)
    """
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
    ) as work:
        maximum = maximum_of(find_maximum(work))
    for message in maximum.warnings:
        warn(message)
    return maximum
