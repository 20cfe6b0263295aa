"""Filter data as they arrive."""

from __future__ import annotations

import copy
import dataclasses
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from seqmc._compat import Result
from seqmc._errors import DataError, warn
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._base.history import History
from seqmc.inference._base.options import suggests_keywords
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.seeds import Seed
from seqmc.inference._calls.sample import make_request, report
from seqmc.inference._calls.stream_steps import Reader
from seqmc.inference._calls.stream_times import (
    WINDOW,
    check_follows,
    check_spacing,
)
from seqmc.inference._choice import adapted, check_method, choose_method, earlier_default
from seqmc.inference._jobs.identity import check_same_fit, describe_fit
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Filtering, Floats
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import (
    Tree,
    pack_times,
    read_checkpoint,
    unpack_times,
    write_checkpoint,
)
from seqmc.io._storage.files import PathLike
from seqmc.models._inputs import series as _series
from seqmc.models._inputs.clock import write_start
from seqmc.models._inputs.columns import Column, common_time, read_inputs
from seqmc.models._inputs.interpolated import Interpolated
from seqmc.models._inputs.params import read_params
from seqmc.models._inputs.series import Series
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import feedback
from seqmc.models._program.program import Spec, Stepping
from seqmc.models._program.stepping import stepped
from seqmc.models._program.trace import UnknownArgumentError
from seqmc.models._time import grids

_FIRST_CAPACITY = 64
_NO_TIME = f"{_series.INVENTED_DT} Give every update its time=, or supply dt in inputs=."


@dataclass(frozen=True)
class Update:
    """What one observation has told a `Filter`.

    Attributes
    ----------
    step : int
        Its index, from 0.
    mean, sd : dict of str to ndarray
        The filtered moments of each state, with shape (chain, ...).
    log_predictive : ndarray
        Its log-density given the earlier data, with shape (chain,).
    log_marginal_likelihood : ndarray
        The log evidence of all data so far, with shape (chain,).
    ess : ndarray
        The effective sample size, with shape (chain,); NaN for the Kalman family.
    """

    step: int
    mean: dict[str, NDArray[np.float64]]
    sd: dict[str, NDArray[np.float64]]
    log_predictive: NDArray[np.float64]
    log_marginal_likelihood: NDArray[np.float64]
    ess: NDArray[np.float64]


class Filter:
    """A filter that takes one observation at a time, at a cost that does not grow.

    For one seed it gives what `sample` gives on the same data.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    method, params, particles, draws, chains, cores, random_seed
        As for `sample`.
    inputs : mapping of str to Interpolated, optional
        Inputs with times of their own, which then serve every update.
    start : number, date or str, optional
        The time of the initial states, if it is before the first update.
    history : {"auto", "full", "none"}, int or History, default "auto"
        As for `sample`, except that ``"auto"`` keeps as many last steps as fit in 1 GiB.

    Examples
    --------
    >>> stream = sq.Filter(model, params=params, random_seed=1)
    >>> for y in measurements:
    ...     print(stream.update(y).mean["x"])
    >>> fit = stream.result()
    """

    @suggests_keywords
    def __init__(
        self,
        model: StateSpaceModel,
        *,
        method: str | Method = "auto",
        params: Mapping[str, ArrayLike] | None = None,
        inputs: Mapping[str, Interpolated] | None = None,
        start: Any = None,
        particles: int = 1000,
        draws: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        history: str | int | History = "auto",
        random_seed: Seed = None,
    ) -> None:
        check_method(method)
        model = adapted(model, method)
        _history.read_history(history, 1, 1)
        self._automatic = isinstance(history, str) and history == "auto"
        kept = _history.RECENT if self._automatic else history
        self._request = make_request(particles, draws, chains, cores, kept, random_seed, False)
        self._model, self._choice = model, method
        if not isinstance(inputs, Mapping | None) or not all(
            isinstance(each, Interpolated) for each in (inputs or {}).values()
        ):
            raise DataError("A Filter's own inputs must be sq.Interpolated. Give others to update.")
        self._reader = Reader(model, copy.deepcopy(params), dict(inputs or {}), start)
        try:  # noqa: SIM105
            read_params(read_inputs(model, self._reader.curves)[0], params)
        except UnknownArgumentError:
            pass  # The inputs come with the first update.
        self._times: list[Any] = []
        self._total = np.zeros(chains)
        self._uneven = self._numbered = False
        self._fitting: Filtering
        self._table = np.zeros((0, 0))
        self._seeded = random_seed is not None

    def __repr__(self) -> str:
        return f"<seqmc.Filter after {self.steps} steps>"

    @property
    def steps(self) -> int:
        """The number of observations taken."""
        return len(self._times)

    def update(
        self,
        data: Any,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        time: Hashable | None = None,
    ) -> Update:
        """Take the next observation. If this raises, the filter is as it was before.

        Parameters
        ----------
        data : mapping of str to array_like, or array_like
            The value of each observed variable, with NaN where missing. A model with one
            observed variable also takes the bare value.
        inputs : mapping of str to array_like, optional
            The inputs at this step. Labelled components, here and in ``data``, are matched by
            name to those of the earlier updates.
        time : number, date or str, optional
            The time of this step. By default, its index, with a warning if the model takes
            ``dt``. For other models a time that skips steps is refused: update with NaN for each
            of them first.

        Returns
        -------
        Update
            The filtered moments and the evidence.
        """
        t, numbered, time = self.steps, time is None, self.steps if time is None else time
        check_follows(self._times, time)
        before, times = self._fitting.problem if t else None, [*self._times[-WINDOW:], time]
        step = self._reader.read(data, inputs, times, before, self._table[:t])
        numbered = numbered and step.program.timed
        if numbered and not self._numbered:
            warn(_NO_TIME)
        uneven = None if "dt" in step.program.inputs else check_spacing(self._times, time)
        if uneven and not self._uneven:
            warn(uneven)
            self._uneven = True
        if not t or step.binding is not self._fitting.problem.binding:
            self._restart(step)
        fitting = self._fitting
        if t == len(self._table):
            self._table = lengthened(self._table, 2 * t, axis=0)
            fitting.follow(self._table)
        self._table[t] = step.table(t)[0]
        self._times.append(time)
        try:
            if not fitting.advance(t + 1):
                fitting.problem = self._problem(t + 1)
                raise fitting.failure(self._result)
        except BaseException:
            self._times.pop()
            fitting.rewind(t)
            raise
        self._numbered |= numbered
        self._reader.latest = step.series
        if self._automatic and t == fitting.history.last:
            warn(f"The history has filled its 1 GiB, so it keeps the last {t} steps from now on.")
        log_predictive, ess, means, variances, revised = fitting.latest()
        log_predictive, ess = self._by_chain(log_predictive), self._by_chain(ess)
        means = {name: self._by_chain(value) for name, value in means.items()}
        self._total = (fitting.log_evidence(t) if revised else self._total) + log_predictive
        sds = {
            name: self._by_chain(np.sqrt(np.maximum(value, 0))) for name, value in variances.items()
        }
        return Update(t, means, sds, log_predictive, self._total.copy(), ess)

    def result(self) -> Result:
        """Return the run so far, as `sample` would. The filter can go on afterwards."""
        if not self.steps:
            raise DataError("The filter has no data yet. Call update first.")
        return report(self._result(self.steps))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint, from which `restore` goes on. The filter can go on as well.

        Parameters
        ----------
        path : str or path-like
            The file to write, by convention ending in ``.npz``.
        overwrite : bool, default False
            Replace an existing file.
        """
        if not self.steps:
            raise DataError("The filter has no data yet. Call update first.")
        problem, latest = self._fitting.problem, self._reader.latest
        stream = {
            "inputs": problem.program.supplied,
            "gaps": sorted(problem.binding.gaps),
            "stepping": problem.program.stepping,
            "start": None if latest.start is None else write_start(latest.start),
            "data": self._table[: self.steps],
            "capacity": len(self._table),
            "times": pack_times(self._times),
            "total": self._total,
            "numbered": self._numbered,
            "labels": json.dumps(latest.labels),
            "run": self._fitting.state(),
        }
        tree = {"fit": self._describe(self._method, problem, self._request), "stream": stream}
        write_checkpoint(Path(path), tree, overwrite=overwrite)

    def restore(self, path: PathLike) -> None:
        """Go on from a checkpoint, as if the filter that saved it had never stopped.

        Parameters
        ----------
        path : str or path-like
            A file written by `save`, for the same model and arguments. If this filter was given
            no ``random_seed``, it takes that of the file.

        Raises
        ------
        DataError
            If the file is damaged, in a newer format, or of another filter. Nothing has changed.
        """
        tree = read_checkpoint(Path(path).expanduser())
        if "stream" not in tree:
            raise DataError(f"{path} is a checkpoint of sq.sample. Pass it as checkpoint= there.")
        saved, request = tree["stream"], self._request
        if not self._seeded:
            request = dataclasses.replace(request, seed=tree["fit"]["settings"]["seed"])
        specs = {k: Spec(tuple(shape), whole) for k, (shape, whole) in saved["inputs"].items()}
        program = self._model._program(specs)
        if saved.get("stepping"):
            room, started, curves = saved["stepping"]
            program = stepped(program, Stepping(room, started, tuple(curves)))
        fixed = read_params(program, self._reader.params)
        binding = bind(program, fixed, frozenset(saved["gaps"]))
        if binding.data.width != saved["data"].shape[1]:
            raise DataError(f"The checkpoint {path} is of a model with other data or inputs.")
        program = feedback.for_data(program, binding.data.split(saved["data"]))
        binding = bind(program, fixed, binding.gaps)
        first = binding.data.split(saved["data"][:1])
        observed, inputs = (
            {k: first[k] for k in each} for each in (binding.observed.shapes, program.inputs)
        )
        times, series = unpack_times(saved["times"]), Series(pd.RangeIndex(1), observed, inputs)
        step = Problem(self._model, binding, series, fixed)
        latest = self._reader.restored(saved, program, times[0])
        method = choose_method(self._choice, step, streaming=True)
        earlier = earlier_default(self._choice, method, step)
        if earlier and earlier._name == tree["fit"]["settings"]["method"]:
            method = earlier
        check_same_fit(tree["fit"], self._describe(method, step, request), path)
        table = lengthened(saved["data"].copy(), saved["capacity"], axis=0)
        fitting = _following(method, step, request, table)
        fitting.restore(saved["run"])
        self._method, self._fitting, self._table, self._request = method, fitting, table, request
        self._times, self._total, self._reader.latest = times, saved["total"], latest
        self._numbered = bool(saved.get("numbered", False))

    def _describe(self, method: Method, problem: Problem, request: Request) -> Tree:
        fit = describe_fit(method, problem, request, "auto" if self._automatic else request.history)
        fit["settings"]["seed"] = request.seed
        return fit

    def _by_chain(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Repeat what the Kalman family computes once for all chains."""
        return np.repeat(values, self._request.chains // len(values), axis=0)

    def _result(self, steps: int) -> Result:
        fitting = self._fitting
        fitting.rewind(steps)
        fitting.problem = self._problem(steps)
        # The findings are views of memory that later updates overwrite.
        return self._method._finish(fitting.problem, copy.deepcopy(fitting.read()), self._request)

    def _problem(self, steps: int) -> Problem:
        """Rebuild the first steps of the series from the run's table."""
        problem, latest = self._fitting.problem, self._reader.latest
        columns = problem.binding.data.split(self._table[:steps].copy())
        clock = Column(columns["t"], pd.Index(self._times[:steps]), whole=True)
        times, inputs = common_time({"time": clock}), problem.program.inputs
        uneven = None if "dt" in inputs else grids.unevenness(times.index, times.calendar)
        series = Series(
            times.index,
            {name: columns[name] for name in problem.series.observed},
            {name: columns[name] for name in problem.series.inputs},
            (uneven,) if uneven else (_NO_TIME,) * self._numbered,
            times.calendar,
            labels={name: axes for name, axes in latest.labels.items() if name in inputs},
            curves=latest.curves,
            start=latest.start,
        )
        return dataclasses.replace(problem, series=series)

    def _restart(self, step: Problem) -> None:
        """Start, or start again because the data need other kernels, and catch up.

        That happens at most once for each variable: when it is first partly missing, or missing
        and an argument, or when an input is first not a whole number. It also happens each time
        that the most sub-steps in a step have doubled.
        """
        method = choose_method(self._choice, step, streaming=True)
        table = np.zeros((max(len(self._table), _FIRST_CAPACITY), step.binding.data.width))
        if self.steps:
            columns = step.binding.data.split(table)
            for name, old in self._fitting.problem.binding.data.split(self._table).items():
                columns[name][tuple(map(slice, old.shape))] = old
        fitting = _following(method, step, self._request, table)
        if self.steps:
            if not fitting.advance(self.steps):
                series = self._problem(self.steps).series
                fitting.problem = dataclasses.replace(step, series=series)
                raise fitting.failure(lambda _: None)
            self._total = self._by_chain(fitting.log_evidence(self.steps))
        self._method, self._fitting, self._table = method, fitting, table


def _following(method: Method, step: Problem, request: Request, table: Floats) -> Filtering:
    """Start a fit that reads its data from a table as it is filled."""
    method._require(Feature.STREAM)
    fitting = method._start(step, request)
    assert isinstance(fitting, Filtering)
    fitting.follow(table)
    return fitting
