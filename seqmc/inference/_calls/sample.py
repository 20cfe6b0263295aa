"""The front door: fit a model to data."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from seqmc._compat import Result
from seqmc._errors import ModelError, warn
from seqmc.inference._base.history import History
from seqmc.inference._base.options import check_count, count_cores, suggests_keywords
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.fits import run_fits
from seqmc.inference._jobs.resuming import check_checkpoint
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import BUDGET, Request
from seqmc.inference._panel.sample import run_panels
from seqmc.io._storage.files import PathLike
from seqmc.models._model import StateSpaceModel

_PARTICLES = _MOST_DRAWS = 1000
_MOST_PARTICLES = 2**31 - 16


def _positive(name: str, value: Any, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ModelError(f"{name} must be a positive number of {unit}; got {value!r}.")
    return float(value)


def make_request(
    particles: int | None,
    draws: int | None,
    chains: int,
    cores: int | None,
    history: Any,
    random_seed: Seed,
    progressbar: bool,
    precision: float | None = None,
    budget: float | None = None,
) -> Request:
    """Check the arguments that concern every method."""
    given = particles is not None
    particles = check_count("particles", particles) if given else _PARTICLES
    if particles > _MOST_PARTICLES:
        raise ModelError(f"particles can be at most {_MOST_PARTICLES}; got {particles}.")
    if precision is None and budget is not None:
        raise ModelError(
            "budget limits the time spent on reaching a precision. Give one too, such as "
            "precision=0.05, or leave out budget."
        )
    if precision is not None and math.isinf(precision := _positive("precision", precision, "nats")):
        raise ModelError("precision must be a positive number of nats; got inf.")
    return Request(
        precision=precision,
        budget=BUDGET if budget is None else _positive("budget", budget, "seconds"),
        particles=particles,
        draws=min(particles, _MOST_DRAWS) if draws is None else check_count("draws", draws),
        chains=check_count("chains", chains),
        cores=count_cores(cores),
        history=history,
        seed=resolve_seed(random_seed),
        progressbar=bool(progressbar),
        particles_given=given,
        draws_given=draws is not None,
        chain_draws=_MOST_DRAWS if draws is None else draws,
    )


@suggests_keywords
def sample(
    model: StateSpaceModel,
    data: Any,
    *,
    method: str | Method = "auto",
    params: Mapping[Any, Any] | pd.DataFrame | None = None,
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
) -> Result:
    """Filter a series with a model, and estimate the model's evidence.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    data : mapping of str to array_like, DataFrame or Dataset
        A series for each observed variable, with time on the first axis and NaN where a value is
        missing. A model with one observed variable also takes a bare array, a Series or
        a table of one column. The index gives the times, which must be sorted and distinct. Steps
        that a regular index skips are added as missing, with a warning, unless the model takes
        ``dt``.
    method : str or method object, default "auto"
        A name such as ``"bootstrap"``, or an object such as ``sq.Bootstrap(ess_threshold=1)``.
        ``"auto"`` chooses from the model's structure and from pilot runs, and checks a filter's
        evidence by a second one; ``attrs["method"]`` records the choice.
    params : mapping of str to array_like, optional
        Parameters to fix. The others are integrated over their priors.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        Known covariates, with time on the first axis. Those that the model does not take are
        ignored, so variants can share them. One that has times of its own is an `Interpolated`.
    start : number, date or str, optional
        The time of the states that ``initial`` declares, if it is before the first observation.
    units : str, optional
        For a panel: the column of a long table, the level of its index, or the dimension of a
        Dataset that tells its series apart. They are independent given the parameters, and each
        has a filter of its own. A parameter with this dimension has a value for each unit.
        ``params``, ``inputs`` and ``start`` may be given by unit, and are matched by label.
    precision : float, optional
        The Monte Carlo error wanted of the log evidence, in nats. The run goes on until the
        ``mcse`` of `compare` is at most this. Pilots choose its sizes, and with ``"auto"`` its
        method; `diagnose` says what they chose.
    budget : float, default 1800
        Seconds after which to stop short of ``precision``, with a warning and the result so far.
    particles : int, optional
        Particles in each chain: by default 1000, or for ``pmmh`` and ``pgas`` what suits them.
        For ``smc2`` these are the particles of parameters.
    draws : int, optional
        Posterior draws per chain. By default 1000, or for a filter its particles if fewer.
    chains : int, default 4
        Independent runs. Their spread gives the Monte Carlo error of the evidence.
    cores : int, optional
        Threads to use; by default all. With a client, those of each task. It has no effect on the
        result.
    client : dask.distributed.Client, optional
        Run the chains on a cluster's workers, with the same result. Methods whose chains are not
        separate runs, such as ``pmmh``, ``pgas`` and ``kalman``, run whole on one worker. The
        replicates that ``precision`` calls for are spread over all of them.
    history : {"auto", "full", "none"}, int or History, default "auto"
        The steps at which particles and posterior paths are kept. An integer keeps that many last
        steps. ``"auto"`` keeps all that fit in 1 GiB, and warns if it has to thin.
        ``sq.History(store=...)`` writes them to disk.
    checkpoint : str or path-like, optional
        A file in which the run is saved every minute, on Ctrl-C and at its end. If the file exists,
        the run goes on from there, to the result that an unbroken run gives, with a client or
        without.
    random_seed : int or Generator, optional
        Source of randomness. ``attrs["random_seed"]`` reproduces the run in any case.
    progressbar : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    InferenceData or DataTree
        The groups ``posterior``, ``filtering``, ``particles``, ``sample_stats``, ``observed_data``
        and ``constant_data``, in the result type of the installed ArviZ.

    Raises
    ------
    ModelError
        If the model, a parameter or an option cannot be used, a log-density is NaN, or the run
        cannot fit in memory.
    DataError
        If the data or inputs do not fit the model, or the checkpoint is damaged or of another fit.
    CollapseError
        If every weight is zero at some step. It carries the run so far.
    ConnectionError
        If the cluster has no workers, or their seqmc, Python, PyMC or PyTensor differs.

    Warns
    -----
    SamplingWarning
        If part of the result is unreliable or was thinned, or the budget ran out.
    """
    request = make_request(
        particles, draws, chains, cores, history, random_seed, progressbar, precision, budget
    )
    check_client(client)
    check_checkpoint(checkpoint)
    seeded = random_seed is not None
    fit = Fit(
        model,
        data,
        inputs,
        params,
        method,
        request,
        checkpoint=checkpoint,
        seeded=seeded,
        start=start,
        units=units,
    )
    run = run_fits if units is None else run_panels
    return report(run([fit], client, cores)[0])


def report(result: Result) -> Result:
    """Issue the warnings that a result records."""
    for message in json.loads(result.attrs["warnings"]):
        warn(message)
    return result
