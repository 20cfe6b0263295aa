"""Simulation-based calibration.

Parameters and states that were drawn from the prior are a draw from the posterior of the data that
they generated. So if a method is right, any function of them and the data has a uniform rank among
its values at independent posterior draws.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from seqmc._errors import CollapseError, DataError, ModelError, quoted, warn
from seqmc.evaluation._checks.bands import p_value
from seqmc.evaluation._checks.ranks import ranks_of
from seqmc.inference._base.options import check_between, check_count, suggests_keywords
from seqmc.inference._base.problem import make_problem
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls.predictive import simulate
from seqmc.inference._calls.sample import make_request
from seqmc.inference._choice import adapted, check_method, choose_method
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._method.method import Method
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.guards import BUILDING

#: The share of fits that may fail in a calibration that passes.
_MOST_FAILED = 0.05
#: If this many first fits all fail, the fault is in the call.
_FEWEST_REPEATS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` has found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per quantity: its ``mean_rank`` (0.5 if right), the share of ranks ``in_tails`` (the
        outer tenths; 0.2 if right), the mean number of draws ``compared``, the ``p_value`` times
        the number of quantities, and whether it ``passed``.
    ranks : pandas.DataFrame
        The ranks, on (0, 1), with a row for each fit that succeeded.
    failures, warnings : dict
        By repeat, the error of each failed fit and the warnings of each fit that had any.
    method : str
        The method's name.
    level : float
        The most often that a right method fails the test.
    random_seed : int
        Reproduces the run.
    """

    table: pd.DataFrame
    ranks: pd.DataFrame
    failures: dict[int, str]
    warnings: dict[int, list[str]]
    method: str
    level: float
    random_seed: int

    @property
    def passed(self) -> bool:
        """Whether every quantity passed, and at most 5% of the fits failed."""
        few = len(self.failures) <= _MOST_FAILED * (len(self.ranks) + len(self.failures))
        return bool(few and self.table["passed"].all())

    def __repr__(self) -> str:
        return (
            f"Calibration of {self.method}: {'passed' if self.passed else 'FAILED'} at level "
            f"{self.level:g}. Of {len(self.ranks) + len(self.failures)} fits, "
            f"{len(self.failures)} failed and {len(self.warnings)} warned.\n"
            + self.table.to_string(float_format="{:.3g}".format)
        )


def _steps_to_rank(at: Sequence[int] | None, length: int) -> list[int]:
    steps = np.atleast_1d([0, length // 2, length - 1] if at is None else at)
    if (
        steps.ndim > 1
        or steps.dtype.kind not in "iu"
        or not np.isin(steps, range(-length, length)).all()
    ):
        raise ModelError(f"at must list steps from {-length} to {length - 1}; got {at!r}.")
    return sorted({int(step) % length for step in steps})


def _table(ranks: pd.DataFrame, compared: pd.DataFrame, level: float) -> pd.DataFrame:
    adjusted = (ranks.apply(lambda column: p_value(column.to_numpy())) * ranks.shape[1]).clip(0, 1)
    columns = {
        "mean_rank": ranks.mean(),
        "in_tails": ((ranks - 0.5).abs() > 0.4).mean(),
        "compared": compared.mean(),
        "p_value": adjusted,
        "passed": adjusted > level,
    }
    return pd.DataFrame(columns).rename_axis("quantity")


@dataclass(frozen=True)
class _Repeats:
    """What the fits have in common. The options are those of `calibrate`."""

    model: StateSpaceModel
    truths: xr.Dataset
    method: str | Method
    params: Mapping[str, ArrayLike] | None
    inputs: Any
    start: Any
    particles: int | None
    draws: int | None
    chains: int | None
    cores: int | None
    ranked: list[int]
    compared: int
    seed: int


class _Ranked(NamedTuple):
    ranks: dict[str, tuple[float, int]]
    method: str
    warnings: list[str]


def _fit_and_rank(job: _Repeats, repeat: int) -> _Ranked | Exception:
    truth = job.truths.isel(draw=repeat, drop=True)
    rng = np.random.default_rng([job.seed, 5, repeat])
    chains, draws = job.chains, job.draws
    try:
        with BUILDING:
            # The simulation has settled the steps, by a calendar that its times do not show.
            model = adapted(job.model, job.method)
            problem = make_problem(
                model, truth, job.inputs, job.params, start=job.start, as_is=True
            )
            method = choose_method(job.method, problem)
        if chains is None:
            filters = isinstance(method, ParticleMethod)
            chains, draws = (job.compared, draws or 1) if filters else (2, draws)
        request = make_request(job.particles, draws, chains, job.cores, "full", rng, False)
        fit = method._fit(problem, request)
    except (CollapseError, DataError, ModelError) as error:
        # The frames of its traceback would keep the whole run alive.
        return error.with_traceback(None)
    ranks = ranks_of(problem, truth, fit, job.ranked, job.compared, rng)
    return _Ranked(ranks, fit.attrs["method"], json.loads(fit.attrs["warnings"]))


@suggests_keywords
def calibrate(
    model: StateSpaceModel,
    steps: int | pd.Index,
    *,
    method: str | Method = "auto",
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Any = None,
    start: Any = None,
    repeats: int = 200,
    particles: int | None = None,
    draws: int | None = None,
    chains: int | None = None,
    compared: int = 20,
    at: Sequence[int] | None = None,
    level: float = 0.01,
    cores: int | None = None,
    client: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Calibration:
    """Test whether a method finds a model's posterior, on series simulated from that model.

    Parameters
    ----------
    model : StateSpaceModel
        The model. Free parameters are drawn from their priors.
    steps : int or pandas.Index
        The length of each series, or its time index.
    method, params, inputs, start, particles, draws, cores
        As for `sample`.
    repeats : int, default 200
        Series to simulate and fit.
    chains : int, optional
        By default a particle filter runs ``compared`` chains and gives one draw from each, which
        makes them independent. Other methods run 2, whose draws are thinned.
    compared : int, default 20
        The posterior draws among which a true value is ranked; fewer if they are not independent.
    at : sequence of int, optional
        The steps whose states are ranked. By default the first, the middle and the last.
    level : float, default 0.01
        The most often that a right method fails, over all quantities together.
    client : dask.distributed.Client, optional
        Run the repeats on a cluster's workers, with the same result.
    random_seed : int or Generator, optional
        Source of randomness.
    progressbar : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Calibration
        The verdict in ``passed``, and a row per quantity in ``table``.

    Warns
    -----
    SamplingWarning
        If some fits failed. If the first ten all do, the error is raised instead.
    """
    check_method(method)
    check_client(client)
    repeats = check_count("repeats", repeats, least=_FEWEST_REPEATS)
    compared, seed = check_count("compared", compared), resolve_seed(random_seed)
    check_between("level", level, 1e-6, 0.5)
    rng = np.random.default_rng([seed, 4])
    truths = simulate(
        model, steps, params=params, inputs=inputs, start=start, draws=repeats, random_seed=rng
    )
    ranked = _steps_to_rank(at, truths.sizes["time"])
    sizing = particles, draws, chains, 1 if client is not None and cores is None else cores
    job = _Repeats(model, truths, method, params, inputs, start, *sizing, ranked, compared, seed)
    errors: dict[int, Exception] = {}

    def watch(repeat: int, outcome: _Ranked | Exception) -> None:
        if isinstance(outcome, Exception) and repeat < _FEWEST_REPEATS:
            errors[repeat] = outcome
            if len(errors) == _FEWEST_REPEATS:
                raise errors[_FEWEST_REPEATS - 1]

    # On this machine the repeats take turns, and each one's chains share the cores.
    outcomes = run_tasks(
        _fit_and_rank,
        range(repeats),
        shared=job,
        client=client,
        cores=1,
        progressbar=progressbar,
        title="calibrate",
        private=True,
        watch=watch,
    )
    fitted = {k: each for k, each in enumerate(outcomes) if isinstance(each, _Ranked)}
    failures = {k: str(each) for k, each in enumerate(outcomes) if k not in fitted}
    rows = {repeat: each.ranks for repeat, each in fitted.items()}
    cautions = {repeat: each.warnings for repeat, each in fitted.items() if each.warnings}
    name = next(iter(fitted.values())).method
    if failures:
        warn(
            f"{len(failures)} of {repeats} fits failed and have no ranks; see .failures. The first "
            f"said {quoted(list(failures.values())[:1])}"
        )
    ranks, sizes = (
        pd.DataFrame.from_dict(
            {repeat: {k: v[part] for k, v in row.items()} for repeat, row in rows.items()}, "index"
        ).rename_axis("repeat")
        for part in (0, 1)
    )
    return Calibration(_table(ranks, sizes, level), ranks, failures, cautions, name, level, seed)
